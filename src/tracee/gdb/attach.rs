//! Handing a stopped process from ptrace to GDB.

use nix::sys::signal::Signal;
use rustc_hash::FxHashMap;

use super::session::SharedSession;
use super::{Gdb, GdbThread};
use crate::arch::{Registers, SYSTEM_CALL_LENGTH, abi};
use crate::error::{Error, Result};
use crate::mapping::{Threadnum, Tid};
use crate::mi::Command;
use crate::schedule::ThreadId;
use crate::tracee::Target;
use crate::tracee::capabilities::Debugging;
use crate::tracee::procfs::Procfs;

impl Gdb {
    /// Every thread of `from` must be at a signal stop, and it must have no breakpoints.
    pub fn take_over(from: &mut dyn Target, session: SharedSession) -> Result<Self> {
        let process = Procfs::open(from.procfs().pid)?;
        let (names, tracer) =
            from.releasing().ok_or_else(|| Error::new("GDB has the process already"))?.release()?;

        let mut target = Self {
            session,
            process,
            filter: from.filter(),
            tracer,
            threads: names
                .threads()
                .into_iter()
                .map(|thread| (thread, GdbThread::stopped()))
                .collect(),
            names,
            register_numbers: Vec::new(),
            breakpoints: FxHashMap::default(),
            unanswered: Vec::new(),
            newest: None,
            selected: None,
            catchpoints: Vec::new(),
            set_aside: Vec::new(),
            expects_continue: true,
            death: None,
        };
        target.attach()?;
        Ok(target)
    }

    /// GDB lets every thread go when it detaches, so all but `spared` are sent to sleep in the page.
    /// Returns their true registers.
    pub(super) fn detach(
        &mut self,
        spared: Option<ThreadId>,
    ) -> Result<Vec<(ThreadId, Registers)>> {
        let mut saved = Vec::new();
        for thread in self.names.threads().into_iter().filter(|&thread| Some(thread) != spared) {
            let registers = self.registers(thread)?;
            self.set_registers(
                thread,
                registers.at(abi::CLONE_STUB + SYSTEM_CALL_LENGTH).with_result(0),
            )?;
            saved.push((thread, registers));
        }
        for thread in self.names.threads() {
            self.drop_held_signal(thread)?;
        }
        self.yield_to_user()?;
        self.session.borrow_mut().execute(Command::console("detach"))?;
        Ok(saved)
    }

    fn attach(&mut self) -> Result<()> {
        let mut session = self.session.borrow_mut();
        session.keep_news();
        let set_aside = session.change(super::settings::FOR_RUNNING, &mut self.unanswered);
        if let Err(why) = session.attach(self.process.pid)? {
            return Err(Error::new(format!("GDB cannot attach to the program: {}", why.trim()))
                .help("`prep-gdb doctor` checks what this machine allows"));
        }
        let threads = session.execute(Command::thread_info())?;
        session.undo(&set_aside, &mut self.unanswered);
        // This ends the group stop, which new threads would otherwise join. GDB still holds them all.
        self.process.signal(Signal::SIGCONT);
        session.enforce_settings()?;
        let reply = session.execute(Command::register_names())?;
        let known: Vec<_> = reply.texts("register-names").collect();
        for name in Registers::NAMES {
            let number = known.iter().position(|known| known == name);
            self.register_numbers
                .push(number.ok_or_else(|| Error::new(format!("GDB has no register ${name}")))?);
        }
        for row in threads.rows("threads") {
            let tid = row.text("target-id").and_then(|name| tid_in(&name));
            if let (Some(thread), Some(number)) =
                (tid.and_then(|tid| self.names.thread(tid)), row.number("id"))
            {
                self.names.set_threadnum(thread, Threadnum(number as u32));
            }
        }
        session.mi.take_records();
        let numbers = self
            .names
            .threads()
            .into_iter()
            .map(|thread| self.names.threadnum(thread).map(|number| number.0));
        if session.interactive && !numbers.is_sorted() {
            return Err(Error::new(
                "this GDB has numbered the threads in an order that prep-gdb does not know",
            )
            .help("name another with --gdb; `continue` and `next-switch` work with any"));
        }
        Ok(())
    }
}

/// The tid in `Thread 0x7ffff7d8a740 (LWP 4711)`, `LWP 4711` or `process 4711`.
fn tid_in(target_id: &str) -> Option<Tid> {
    let (_, rest) = target_id.split_once("LWP ").or_else(|| target_id.split_once("process "))?;
    rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok().map(Tid)
}
