//! The GDB target: stock GDB, attached to the program, with scheduler-locking on.
//!
//! What GDB does that is in the way, and our answer to each:
//!
//! - Writes a byte at a time if `PYTHONUNBUFFERED` is set, and always reads so. The variable is removed, and
//!   commands are kept short.
//! - Steps other threads over a thread-specific breakpoint. Those on a system call or a tick are for every
//!   thread.
//! - Without `mi-async`, reads no command while the program runs. A thread is interrupted with SIGSTOP. The
//!   register request is sent with the `continue`, and a reply before any stop means that the thread never ran.
//! - Lets a new thread run, despite scheduler-locking. The `clone` is made in a stub, where the child sleeps
//!   until it is adopted.
//! - Catches no system call and no `int3` while it steps. Those places get hidden breakpoints during a user's
//!   step.
//! - Steps over a breakpoint only if the thread last stopped at it. A hit that repeats after a stub is dropped.
//! - Names the oldest of several breakpoints at one address. Ours are deleted at every prompt, and so are
//!   always the youngest. The user's are numbered apart.
//! - Passes signals 32 and 33 silently once it has loaded libthread_db. They are claimed again for each new
//!   thread.
//! - Can take longer to resume a thread than an alarm allows. The alarm waits until the thread has run, or it
//!   would be stopped at the same place for ever.
//! - From version 15, numbers the threads that it attaches to from the youngest. The threads change kernel
//!   tasks first.
//! - Reads a condition in the language of the code that it is set on, and numbers in the user's radix. The
//!   language is C for that one command, and our numbers are in hex.
//! - Does not pass SIGTRAP on. It is told to, for the one step that delivers it.
//! - Gives no reason, or no thread, when the only running thread exits. Any stop without a signal or call
//!   counts as the exit.
//! - Deletes a thread's breakpoints and a frame's watchpoints with them. They are set again after going back.
//! - Reads the libraries' debug information again at each attach. A second, empty inferior holds those files
//!   until it has attached.
//! - Before version 14, cannot write the vector registers of a processor with AMX, and so cannot restore them
//!   after a function call. On such a processor, the prompt's GDB gets a preloaded `ptrace` that completes the
//!   write.
//! - Would run the `continue` of a script behind the engine's back. The prompt interprets `define`, `commands`,
//!   `if`, `while` and `source`.

mod attach;
mod handling;
mod libraries;
mod run;
mod session;
mod settings;

use std::ops::Range;

use nix::sys::signal::Signal;
use rustc_hash::FxHashMap;

pub use self::session::{Session, SharedSession, WatchedMemory};
pub use self::settings::FULL_LISTS;
use super::capabilities::Debugging;
use super::filter::Filter;
use super::procfs::Procfs;
use super::ptrace::Tracer;
use super::{Breakpoint, Event, Resume, StopKind, Target};
use crate::arch::{Registers, abi};
use crate::error::{Error, Result};
use crate::mapping::{ThreadMap, Threadnum, Tid};
use crate::mi::{Command, Fields, Token};
use crate::schedule::SignalInfo;
use crate::schedule::{Outcome, ThreadId};
use crate::sys::ptrace::{self, Status, Waited};

struct GdbThread {
    stop: StopKind,
    /// GDB's copy, once read, and what the engine has made of it.
    registers: Option<(Registers, Registers)>,
    /// GDB would deliver a signal to it when it next runs.
    holds_signal: bool,
    /// Its registers when the program's own code last stopped, and whether it has run a stub since.
    /// After a stub, GDB no longer knows that a breakpoint there has been reported.
    reported: Option<(Registers, bool)>,
}

impl GdbThread {
    fn stopped() -> Self {
        Self { stop: StopKind::Signal, registers: None, holds_signal: false, reported: None }
    }
}

pub struct Gdb {
    session: SharedSession,
    process: Procfs,
    filter: &'static Filter,
    /// It holds the run's other processes.
    tracer: Tracer,
    names: ThreadMap,
    threads: FxHashMap<ThreadId, GdbThread>,
    /// GDB's numbers for [`Registers::NAMES`].
    register_numbers: Vec<usize>,
    /// The engine's breakpoints, with their numbers while GDB has them.
    breakpoints: FxHashMap<u64, (Breakpoint, Option<u32>)>,
    /// Commands whose replies are only checked, after the next stop.
    unanswered: Vec<Token>,
    /// The thread that GDB has announced last.
    newest: Option<Threadnum>,
    /// The thread that last stopped, which GDB has selected unless a user has chosen another.
    selected: Option<ThreadId>,
    catchpoints: Vec<u32>,
    /// The user's settings that are set aside for as long as the catchpoints are there.
    set_aside: Vec<(&'static str, String)>,
    /// Our own SIGCONT, which ended the hand-over, has not been seen yet.
    expects_continue: bool,
    death: Option<Outcome>,
}

impl Gdb {
    fn thread(&mut self, thread: ThreadId) -> Result<&mut GdbThread> {
        self.threads.get_mut(&thread).ok_or_else(|| Error::new(format!("thread {thread} has gone")))
    }

    fn threadnum(&self, thread: ThreadId) -> Result<u32> {
        let known = self.names.threadnum(thread).map(|number| number.0);
        known.ok_or_else(|| Error::new(format!("GDB does not know thread {thread}")))
    }

    fn send(&mut self, command: Command) {
        self.unanswered.push(self.session.borrow_mut().mi.send(command));
    }

    fn check_replies(&mut self) -> Result<()> {
        let mut session = self.session.borrow_mut();
        self.unanswered.drain(..).try_for_each(|token| session.mi.reply(token).map(drop))?;
        Ok(())
    }

    /// GDB reads its commands a byte at a time, so naming the thread is worth leaving out.
    fn in_thread(&mut self, thread: ThreadId, command: Command) -> Result<Command> {
        // In some versions, naming another thread selects it.
        self.selected.take_if(|selected| *selected != thread || self.session.borrow().interactive);
        Ok(if self.selected.is_some() {
            command
        } else {
            command.in_thread(self.threadnum(thread)?)
        })
    }

    fn ask_registers(&mut self, thread: ThreadId) -> Result<Token> {
        let command = self.in_thread(thread, Command::register_values(&self.register_numbers))?;
        Ok(self.session.borrow_mut().mi.send(command))
    }

    fn store_registers(&mut self, thread: ThreadId, reply: &Fields) -> Result<Registers> {
        let values: Vec<u64> =
            reply.rows("register-values").filter_map(|row| row.number("value")).collect();
        let registers = Registers::from(
            <[u64; Registers::NAMES.len()]>::try_from(values)
                .map_err(|_| Error::new("GDB did not give all the registers"))?,
        );
        self.thread(thread)?.registers = Some((registers, registers));
        Ok(registers)
    }

    /// Queues the assignment of the registers that the engine has changed.
    fn write_registers(&mut self, thread: ThreadId) -> Result<()> {
        let Some((known, wanted)) = self.thread(thread)?.registers else { return Ok(()) };
        let all = Registers::NAMES.iter().zip(known.values()).zip(wanted.values());
        let assignments: Vec<_> = all
            .filter(|((_, known), wanted)| known != wanted)
            .map(|((name, _), wanted)| match wanted as i64 {
                small @ -7..8 => format!("${name}={small}"),
                value => format!("${name}={value:#x}"),
            })
            .collect();
        if !assignments.is_empty() {
            // The last operand keeps GDB from looking up a symbol to print.
            let expression = assignments.join(",") + ",0";
            let command = match self.session.borrow().interactive {
                true => Command::evaluate_c(&expression),
                false => Command::evaluate(&expression),
            };
            let command = self.in_thread(thread, command)?;
            self.send(command);
            self.thread(thread)?.registers = Some((wanted, wanted));
        }
        Ok(())
    }

    /// Gives GDB the breakpoints and the catchpoints that it does not have.
    fn arm(&mut self) -> Result<()> {
        let mut session = self.session.borrow_mut();
        if self.catchpoints.is_empty() {
            self.set_aside = session.change(settings::FOR_RUNNING, &mut self.unanswered);
            self.catchpoints = session.catch_calls(self.filter)?;
        }
        for (breakpoint, number) in self.breakpoints.values_mut().filter(|entry| entry.1.is_none())
        {
            let threadnum = breakpoint.thread.and_then(|thread| self.names.threadnum(thread));
            let condition = breakpoint.clock.map(|(pointer, ticks)| {
                let word = |offset: u64| format!("*(long*){:#x}", pointer + offset);
                format!("{}-{}=={ticks:#x}", word(abi::DEADLINE), word(abi::REMAINING))
            });
            let command =
                Command::break_at(breakpoint.address, threadnum.map(|n| n.0), condition.as_deref());
            let settings = if condition.is_some() { &settings::IN_C[..] } else { &[] };
            let planted = session.attempt_with(settings, command.clone())?;
            let planted =
                planted.map_err(|why| Error::new(format!("GDB refused `{command}`: {why}")))?;
            *number = Some(session.hide(&planted)?);
        }
        Ok(())
    }

    fn reap(&mut self, block: bool) -> Option<Outcome> {
        while self.death.is_none() {
            self.death = match ptrace::wait(Some(self.process.pid), block) {
                Ok(Some(Waited { status: Status::Exited(status), .. })) => {
                    Some(Outcome::Exit(status))
                }
                Ok(Some(Waited { status: Status::Killed(signal), .. })) => {
                    Some(Outcome::Signal(signal as u8))
                }
                Ok(Some(_)) => None,
                Ok(None) => break,
                Err(_) => Some(Outcome::Signal(libc::SIGKILL as u8)),
            };
        }
        self.death
    }
}

impl Target for Gdb {
    fn procfs(&self) -> &Procfs {
        &self.process
    }

    fn threads(&self) -> &ThreadMap {
        &self.names
    }

    fn filter(&self) -> &'static Filter {
        self.filter
    }

    fn registers(&mut self, thread: ThreadId) -> Result<Registers> {
        if let Some((_, registers)) = self.thread(thread)?.registers {
            return Ok(registers);
        }
        let token = self.ask_registers(thread)?;
        let reply = self.session.borrow_mut().mi.reply(token)?;
        self.store_registers(thread, &reply)
    }

    fn set_registers(&mut self, thread: ThreadId, registers: Registers) -> Result<()> {
        self.registers(thread)?;
        let state = self.thread(thread)?;
        if let Some((_, wanted)) = &mut state.registers {
            *wanted = registers;
        }
        state.stop = state.stop.after_setting(&registers);
        Ok(())
    }

    fn stop(&self, thread: ThreadId) -> StopKind {
        self.threads.get(&thread).map_or(StopKind::Signal, |state| state.stop)
    }

    fn resume(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        self.run(thread, how)
    }

    fn plant(&mut self, breakpoint: Breakpoint) -> Result<()> {
        self.breakpoints.entry(breakpoint.address).or_insert((breakpoint, None));
        Ok(())
    }

    fn lift(&mut self, address: u64) -> Result<()> {
        if let Some((_, Some(number))) = self.breakpoints.remove(&address) {
            self.send(Command::break_delete(&[number]));
        }
        Ok(())
    }

    fn lift_all(&mut self, sorted: &[u64]) -> Result<()> {
        sorted.iter().try_for_each(|&address| self.lift(address))?;
        self.check_replies()
    }

    fn adopt(&mut self, thread: ThreadId, tid: i32) -> Result<()> {
        let threadnum =
            self.newest.take().ok_or_else(|| Error::new("GDB did not announce a new thread"))?;
        self.names.insert(thread, Tid(tid));
        self.names.set_threadnum(thread, threadnum);
        // GDB may have stopped it on the way into its sleep.
        self.threads.insert(thread, GdbThread { stop: StopKind::Kernel, ..GdbThread::stopped() });
        self.session.borrow_mut().reclaim_thread_signals()
    }

    /// GDB has let the child go by the time that its parent stops.
    fn adopt_child(&mut self, thread: ThreadId, pid: i32) -> Result<Box<dyn Target>> {
        Ok(Box::new(self.tracer.attach(pid, &[(thread, Tid(pid))])?))
    }

    fn retire(&mut self, thread: ThreadId) -> Result<()> {
        self.let_exit(thread)
    }

    fn run_out(&mut self, thread: ThreadId) -> Result<Outcome> {
        self.detach(Some(thread))?;
        self.names = ThreadMap::default();
        while crate::sys::requests::pending().is_none() && self.reap(false).is_none() {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Ok(self.death.unwrap_or(Outcome::Stopped))
    }

    fn finish(&mut self, _: bool) -> usize {
        if self.death.is_some() {
            return 0;
        }
        if self.session.borrow().interactive {
            let _ = self.yield_to_user();
            let _ = self.session.borrow_mut().note_libraries();
        }
        let mut session = self.session.borrow_mut();
        // Its tracer must collect the threads before we can collect the process.
        let collected = session.interactive && session.mi.attempt(Command::console("kill")).is_ok();
        self.process.signal(Signal::SIGKILL);
        if !collected {
            session.mi.kill();
        }
        drop(session);
        self.reap(true);
        0
    }

    fn death(&mut self) -> Option<Outcome> {
        let leader = Tid(self.process.pid);
        let killed = self.process.signals(leader).pending >> (libc::SIGKILL - 1) & 1 == 1;
        let gone =
            self.process.thread_activity(leader).is_none_or(|(state, _)| "ZX".contains(state));
        if (killed || gone) && self.session.borrow_mut().mi.is_alive() {
            self.finish(false);
        }
        self.death
    }

    fn lift_now(&mut self, address: u64) -> Result<()> {
        self.lift(address)?;
        self.check_replies()
    }

    /// GDB would write a breakpoint into the jump, and would end a step in the trampoline.
    fn may_patch(&mut self, code: Range<u64>) -> Result<bool> {
        let mut session = self.session.borrow_mut();
        if !session.interactive {
            return Ok(true);
        }
        if session.motion.as_ref().is_some_and(|motion| !motion.to_string().contains("finish")) {
            return Ok(false);
        }
        let listed = session.attempt_with(&FULL_LISTS, Command::break_list())?.unwrap_or_default();
        let table = listed.nested("BreakpointTable").cloned().unwrap_or_default();
        let is_ours = |row: &Fields| {
            self.breakpoints
                .values()
                .any(|(_, number)| number.map(u64::from) == row.number("number"))
        };
        let is_in_the_way = |row: &Fields| {
            let mut places =
                row.rows("locations").chain([row]).filter_map(|place| place.number("addr"));
            row.text("type").is_some_and(|kind| kind == "watchpoint")
                || places.any(|address| code.contains(&address))
        };
        let enabled = |row: &&Fields| row.text("enabled").is_some_and(|enabled| enabled == "y");
        Ok(!table.rows("body").filter(enabled).any(|row| !is_ours(row) && is_in_the_way(row)))
    }

    fn has_slow_stops(&self) -> bool {
        true
    }

    fn leaves_breakpoints_in_children(&self) -> bool {
        false
    }

    fn debugging(&mut self) -> Option<&mut dyn Debugging> {
        Some(self)
    }
}

impl Drop for Gdb {
    fn drop(&mut self) {
        self.finish(false);
    }
}

impl Debugging for Gdb {
    fn give_back(&mut self) -> Result<Box<dyn Target>> {
        let saved = self.detach(None)?;
        let tids = self
            .names
            .threads()
            .into_iter()
            .filter_map(|thread| Some((thread, self.names.tid(thread)?)));
        let mut target = self.tracer.attach(self.process.pid, &Vec::from_iter(tids))?;
        // It is no longer this target's to end.
        self.death = Some(Outcome::Stopped);
        for (thread, registers) in saved {
            target.set_registers(thread, registers.at(registers.pc()))?;
        }
        Ok(Box::new(target))
    }

    fn show_registers(&mut self, thread: ThreadId) -> Result<()> {
        self.write_registers(thread)?;
        self.check_replies()
    }

    fn stop_in_place(&mut self, thread: ThreadId) -> Result<()> {
        let (Some(Tid(tid)), before) = (self.names.tid(thread), self.registers(thread)?) else {
            return Ok(());
        };
        crate::sys::signal_thread(self.process.pid, tid, libc::SIGSTOP);
        self.run(thread, Resume::Continue)?;
        debug_assert!(self.registers(thread)?.same_state(&before));
        Ok(())
    }

    fn show_signal(
        &mut self,
        thread: ThreadId,
        SignalInfo { number, code, fields }: SignalInfo,
    ) -> Result<()> {
        let values = [number as u64, code as u64, fields[0], fields[1]];
        for (member, value) in run::SIGNAL_MEMBERS.into_iter().zip(values) {
            let assignment = Command::evaluate_c(&format!("$_siginfo.{member}={value:#x}"))
                .in_thread(self.threadnum(thread)?);
            let _ = self.session.borrow_mut().mi.attempt(assignment)?;
        }
        Ok(())
    }

    /// Our breakpoints are thereby always younger than the user's. Of several that stop a thread
    /// together GDB names the oldest, so the user's is never hidden behind one of ours.
    fn yield_to_user(&mut self) -> Result<()> {
        for thread in self.names.threads() {
            self.write_registers(thread)?;
            self.thread(thread)?.registers = None;
        }
        self.session.borrow_mut().undo(&std::mem::take(&mut self.set_aside), &mut self.unanswered);
        let planted = self.breakpoints.values_mut().filter_map(|entry| entry.1.take());
        let planted: Vec<u32> = planted.chain(self.catchpoints.drain(..)).collect();
        if !planted.is_empty() {
            self.send(Command::break_delete(&planted));
        }
        self.check_replies()
    }
}
