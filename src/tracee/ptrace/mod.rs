//! The ptrace target. It belongs to the thread that made it.
//!
//! A seccomp filter stops the calls that the engine needs and no others. A filter cannot be removed
//! and GDB does not answer its stops, so a process that is meant for GDB runs without one, under
//! `PTRACE_SYSEMU`. So does any process on a kernel that has no seccomp.

mod copying;
mod guard;
mod inspecting;
mod lifetime;
mod rest;
mod seccomp;
mod tasks;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use self::lifetime::GRACE;
use self::tasks::Tasks;
use super::capabilities::{Copying, Filtering, Guarding, Inspecting, Releasing, Terminating};
use super::filter::{Filter, is_unfiltered};
use super::inject::Returned;
use super::launch::Launch;
use super::procfs::Procfs;
use super::{Breakpoint, Event, Resume, StopKind, Target};
use crate::arch::abi;
use crate::arch::{Call, Registers, TRAP, jump_slot};
use crate::error::{Context, Error, Result};
use crate::mapping::{ThreadMap, Tid};
use crate::schedule::{Outcome, SignalInfo, ThreadId};
use crate::sys::ptrace::{self, Go, Status, Stopped, Waited};
use crate::sys::time_stamps;

const LOST: &str = "lost control of the program";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Interception {
    FilterWanted,
    Filter,
    Emulation,
}

/// What all the processes of a run have in common, wherever each is held now.
#[derive(Clone)]
pub struct Tracer {
    tasks: Rc<RefCell<Tasks>>,
    filter: &'static Filter,
    interception: Interception,
}

impl Tracer {
    fn new(filter: &'static Filter, interception: Interception) -> Self {
        Self { tasks: Rc::default(), filter, interception }
    }

    /// A target that has no thread yet.
    fn target(&self, pid: i32) -> Result<Ptrace> {
        let process = Procfs::open(pid).inspect_err(|_| lifetime::destroy(pid))?;
        self.tasks.borrow_mut().deaths.insert(pid, None);
        Ok(self.target_for(process))
    }

    fn target_for(&self, process: Procfs) -> Ptrace {
        Ptrace {
            process,
            tracer: self.clone(),
            names: ThreadMap::default(),
            breakpoints: FxHashMap::default(),
            is_gone: false,
            watchpoint_hit: None,
            _trap: time_stamps::Trap::take(),
        }
    }

    /// Takes charge of a process that nobody traces. Its threads must be spinning in the engine's page.
    pub fn attach(&self, pid: i32, threads: &[(ThreadId, Tid)]) -> Result<Ptrace> {
        let mut target = self.target(pid)?;
        for &(thread, Tid(tid)) in threads {
            ptrace::attach(tid).context("cannot take a process over from GDB")?;
            target.adopt(thread, tid)?;
        }
        target.set_options().map(|()| target)
    }
}

pub struct Ptrace {
    process: Procfs,
    tracer: Tracer,
    names: ThreadMap,
    /// The bytes that breakpoints replace.
    breakpoints: FxHashMap<u64, u8>,
    /// It has been reaped, or GDB has taken it over.
    is_gone: bool,
    watchpoint_hit: Option<usize>,
    _trap: time_stamps::Trap,
}

impl Ptrace {
    pub fn of_new(
        pid: i32,
        launch: &Launch,
        filter: &'static Filter,
        may_filter: bool,
    ) -> Result<Self> {
        // A signal can come between `PTRACE_TRACEME` and `exec`.
        let task = loop {
            match ptrace::wait(Some(pid), true).context(LOST)? {
                Some(Waited {
                    status: Status::Signal(libc::SIGTRAP), task: Some(task), ..
                }) => break task,
                Some(Waited { task: Some(task), .. }) => task.go(Go::Continue, 0).context(LOST)?,
                _ => {
                    let file = launch.file.display();
                    return Err(Error::new(format!("{file} ended before it could start")));
                }
            }
        };
        let interception =
            if may_filter { Interception::FilterWanted } else { Interception::Emulation };
        Self::with_task(ThreadId::MAIN, task, &Tracer::new(filter, interception))
    }

    /// A target for the process whose only thread is `task`.
    fn with_task(main: ThreadId, task: Stopped, tracer: &Tracer) -> Result<Self> {
        let pid = task.tid();
        let mut target = tracer.target(pid)?;
        target.names.insert(main, Tid(pid));
        target.tasks().adopt(main, pid, pid, Some(task))?;
        target.set_options().map(|()| target)
    }

    fn tasks(&self) -> RefMut<'_, Tasks> {
        self.tracer.tasks.borrow_mut()
    }

    fn set_options(&mut self) -> Result<()> {
        let mut options = libc::PTRACE_O_EXITKILL
            | libc::PTRACE_O_TRACESYSGOOD
            | libc::PTRACE_O_TRACECLONE
            | libc::PTRACE_O_TRACEEXEC;
        let mut tasks = self.tasks();
        if self.tracer.interception == Interception::Filter {
            options |=
                libc::PTRACE_O_TRACESECCOMP | libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK;
        }
        if tasks.adopts_processes {
            options |= libc::PTRACE_O_TRACEFORK;
        }
        self.names
            .threads()
            .into_iter()
            .try_for_each(|thread| tasks.get(thread)?.stopped()?.set_options(options).context(LOST))
    }

    fn go(&self, thread: ThreadId, how: Go, signal: i32) -> Result<()> {
        self.tasks().get(thread)?.go(how, signal)
    }

    fn wait_for(&self, thread: ThreadId, freely: bool) -> Result<Status> {
        self.tasks().wait_for(thread, freely)
    }

    fn run(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        rest::rest_if_due();
        self.tasks().may_clone = how == Resume::Stub;
        let emulated = self.tracer.interception == Interception::Emulation;
        let (go, mut signal) = match how {
            Resume::Continue if emulated => (Go::Emulate, 0),
            Resume::Continue | Resume::Stub => (Go::Continue, 0),
            Resume::Step => (Go::Step, 0),
            Resume::Return => (Go::Syscall, 0),
            Resume::Deliver(signal) => (Go::Step, signal),
        };
        loop {
            self.go(thread, go, std::mem::take(&mut signal))?;
            if how == Resume::Continue {
                self.tasks().arm_guards()?;
            }
            let mut status = self.wait_for(thread, how == Resume::Continue)?;
            if status == Status::Syscall && go == Go::Emulate {
                let registers = self.registers(thread)?;
                if self.tracer.filter.stops(&Call::entering(&registers))
                    && !is_unfiltered(registers.pc())
                {
                    self.tasks().get(thread)?.stop = StopKind::Kernel;
                    return Ok(Event::Call);
                }
                status = self.make_after_all(thread, registers)?;
                if status == Status::Syscall {
                    continue;
                }
            }
            let (stop, event) = match status {
                Status::Event(libc::PTRACE_EVENT_SECCOMP) => (StopKind::Entry, Event::Call),
                Status::Event(libc::PTRACE_EVENT_EXEC) => return self.follow_exec(thread),
                Status::Syscall => (StopKind::Kernel, Event::Done),
                Status::Signal(number) => self.classify(thread, number, how)?,
                _ => continue,
            };
            self.tasks().get(thread)?.stop = stop;
            return Ok(event);
        }
    }

    /// Makes a call that `PTRACE_SYSEMU` has just suppressed.
    fn make_after_all(&mut self, thread: ThreadId, entry: Registers) -> Result<Status> {
        self.set_registers(thread, entry.restarted())?;
        let mut entered = false;
        loop {
            self.go(thread, Go::Syscall, 0)?;
            let status = self.wait_for(thread, false)?;
            if status != Status::Syscall || entered {
                return Ok(status);
            }
            entered = self.registers(thread)?.pc() == entry.pc();
        }
    }

    fn classify(
        &mut self,
        thread: ThreadId,
        number: i32,
        how: Resume,
    ) -> Result<(StopKind, Event)> {
        if number == libc::SIGSTOP {
            return Ok((StopKind::Signal, Event::Interrupted));
        }
        let registers = self.registers(thread)?;
        let behind = registers.pc().wrapping_sub(1);
        // Anywhere else, a stub's thread has met a SIGTRAP that the program sent.
        if number == libc::SIGTRAP
            && how == Resume::Stub
            && [abi::STUB + 2, abi::GUARD].contains(&behind)
        {
            return Ok((StopKind::Signal, Event::Trap));
        }
        let info = self.tasks().get(thread)?.signal_info()?;
        if number == libc::SIGTRAP && [libc::TRAP_TRACE, libc::TRAP_HWBKPT].contains(&info.code) {
            self.note_watchpoint_hit(thread)?;
        }
        let event = match info.code {
            _ if number != libc::SIGTRAP => Event::Signal(info),
            libc::SI_KERNEL
                if how == Resume::Continue && self.breakpoints.contains_key(&behind) =>
            {
                self.set_registers(thread, registers.at(behind))?;
                Event::Breakpoint
            }
            libc::SI_KERNEL => Event::Trap,
            libc::TRAP_HWBKPT if how == Resume::Continue => Event::Accessed,
            // Entering a handler is reported as a notification, which can carry no signal.
            1.. if how != Resume::Step => return Ok((StopKind::Kernel, Event::Done)),
            1.. => Event::Done,
            _ => Event::Signal(info),
        };
        Ok((StopKind::Signal, event))
    }

    /// Where a `jmp [rip + n]` leads, as each interposer has after its tick. Following it here saves
    /// a single step, the dearest kind of stop.
    fn jump_at(&self, pc: u64, first: u8) -> Option<u64> {
        self.process.word(jump_slot(pc, first, |rest| self.process.read_into(pc + 1, rest))?)
    }

    /// Edits code with two accesses for each page, however many addresses are in it.
    fn edit_pages(&mut self, sorted: &[u64], edit: impl Fn(&mut FxHashMap<u64, u8>, u64, &mut u8)) {
        for page in sorted.chunk_by(|a, b| a >> 12 == b >> 12) {
            let mut bytes = vec![0; (page[page.len() - 1] - page[0]) as usize + 1];
            // Code that has been unloaded needs no breakpoint, and has none to lift.
            let mapped = self.process.read_into(page[0], &mut bytes).is_some();
            for &address in page {
                edit(&mut self.breakpoints, address, &mut bytes[(address - page[0]) as usize]);
            }
            if mapped {
                self.process.write(page[0], &bytes);
            }
        }
    }
}

impl Terminating for Ptrace {
    fn execute(
        &mut self,
        thread: ThreadId,
        call: &Call,
        met: &mut Vec<SignalInfo>,
    ) -> Result<Returned> {
        self.recall_all()?;
        self.tasks().doomed = Some(self.process.pid);
        let returned = (self as &mut dyn Target).inject(thread, call, abi::STUB, met);
        self.tasks().doomed = None;
        returned
    }

    fn end_process(&mut self, thread: ThreadId, outcome: Outcome) -> Result<()> {
        self.let_end(thread, outcome)
    }
}

impl Target for Ptrace {
    fn procfs(&self) -> &Procfs {
        &self.process
    }

    fn threads(&self) -> &ThreadMap {
        &self.names
    }

    fn filter(&self) -> &'static Filter {
        self.tracer.filter
    }

    fn registers(&mut self, thread: ThreadId) -> Result<Registers> {
        self.tasks().get(thread)?.registers()
    }

    fn set_registers(&mut self, thread: ThreadId, registers: Registers) -> Result<()> {
        self.tasks().get(thread)?.set_registers(registers)
    }

    fn stop(&self, thread: ThreadId) -> StopKind {
        self.tasks().tracees.get(&thread).map_or(StopKind::Signal, |tracee| tracee.stop)
    }

    fn resume(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        self.tasks().recall(thread)?;
        let pc = if how == Resume::Step { self.registers(thread)?.pc() } else { 0 };
        let Some(&original) = self.breakpoints.get(&pc) else { return self.run(thread, how) };
        if let Some(goal) =
            self.jump_at(pc, original).filter(|_| self.stop(thread) == StopKind::Signal)
        {
            let registers = self.registers(thread)?;
            return self.set_registers(thread, registers.at(goal)).map(|()| Event::Done);
        }
        self.process.write(pc, &[original]);
        let event = self.run(thread, how);
        self.process.write(pc, &[TRAP]);
        event
    }

    fn plant(&mut self, breakpoint: Breakpoint) -> Result<()> {
        self.plant_all(&[breakpoint.address])
    }

    fn plant_all(&mut self, sorted: &[u64]) -> Result<()> {
        self.edit_pages(sorted, |breakpoints, address, byte| {
            breakpoints.entry(address).or_insert(*byte);
            *byte = TRAP;
        });
        Ok(())
    }

    fn lift_all(&mut self, sorted: &[u64]) -> Result<()> {
        self.edit_pages(sorted, |breakpoints, address, byte| {
            *byte = breakpoints.remove(&address).unwrap_or(*byte);
        });
        Ok(())
    }

    fn lift(&mut self, address: u64) -> Result<()> {
        if let Some(original) = self.breakpoints.remove(&address) {
            self.process.write(address, &[original]);
        }
        Ok(())
    }

    fn adopt(&mut self, thread: ThreadId, tid: i32) -> Result<()> {
        self.names.insert(thread, Tid(tid));
        self.tasks().adopt(thread, self.process.pid, tid, None)
    }

    fn expect_child(&mut self) -> Result<()> {
        self.expect_processes()
    }

    fn adopt_child(&mut self, thread: ThreadId, pid: i32) -> Result<Box<dyn Target>> {
        let mut child = self.tracer.target(pid)?;
        child.adopt(thread, pid)?;
        Ok(Box::new(child))
    }

    fn retire(&mut self, thread: ThreadId) -> Result<()> {
        self.let_exit(thread)
    }

    fn run_out(&mut self, thread: ThreadId) -> Result<Outcome> {
        self.let_run_out(thread)
    }

    fn finish(&mut self, wait_for_children: bool) -> usize {
        self.end(wait_for_children)
    }

    fn death(&mut self) -> Option<Outcome> {
        self.notice_death()
    }

    fn has_slow_stops(&self) -> bool {
        false
    }

    fn leaves_breakpoints_in_children(&self) -> bool {
        true
    }

    fn guarding(&mut self) -> Option<&mut dyn Guarding> {
        Some(self)
    }

    fn filtering(&mut self) -> Option<&mut dyn Filtering> {
        Some(self)
    }

    fn copying(&mut self) -> Option<&mut dyn Copying> {
        Some(self)
    }

    fn inspecting(&mut self) -> Option<&mut dyn Inspecting> {
        Some(self)
    }

    fn terminating(&mut self) -> Option<&mut dyn Terminating> {
        Some(self)
    }

    fn releasing(&mut self) -> Option<&mut dyn Releasing> {
        Some(self)
    }
}
