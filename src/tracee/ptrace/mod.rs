//! The ptrace target. It belongs to the thread that made it.
//!
//! A seccomp filter stops the calls that the engine needs and no others. A filter cannot be removed
//! and GDB does not answer its stops, so a process that is meant for GDB runs without one, under
//! `PTRACE_SYSEMU`. So does any process on a kernel that has no seccomp.

mod guard;
mod lifetime;
mod rest;
mod seccomp;
mod wait;

use std::os::fd::OwnedFd;

use rustc_hash::{FxHashMap, FxHashSet};

pub use self::guard::Guard;
use super::capabilities::{Copying, Filtering, Guarding, Releasing};
use super::filter::{Filter, is_unfiltered};
use super::launch::Launch;
use super::procfs::Procfs;
use super::{Breakpoint, Event, Resume, StopKind, Target};
use crate::arch::{Call, Registers, TRAP, jump_slot};
use crate::error::{Context, Error, Result};
use crate::mapping::{ThreadMap, Tid};
use crate::schedule::{Outcome, SignalInfo, ThreadId};
use crate::sys::ptrace::{self, Go, RawRegisters, Status, Stopped, Waited};
use crate::sys::time_stamps;

const LOST: &str = "lost control of the program";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Interception {
    FilterWanted,
    Filter,
    Emulation,
}

struct Tracee {
    tid: i32,
    /// `None` while it runs.
    task: Option<Stopped>,
    stop: StopKind,
    /// The kernel's copy, once read, and what the engine has made of it.
    registers: Option<(RawRegisters, Registers)>,
    guard: Guard,
}

impl Tracee {
    fn stopped(&self) -> Result<&Stopped> {
        self.task.as_ref().ok_or_else(|| Error::new(LOST))
    }

    fn go(&mut self, how: Go, signal: i32) -> Result<()> {
        self.task.take().ok_or_else(|| Error::new(LOST))?.go(how, signal).context(LOST)
    }

    fn signal_info(&self) -> Result<SignalInfo> {
        let [number, code, first, second, ..] = self.stopped()?.signal_info().context(LOST)?;
        Ok(SignalInfo { number: number as i32, code: code as i32, fields: [first, second] })
    }
}

pub struct Ptrace {
    process: Procfs,
    filter: &'static Filter,
    interception: Interception,
    names: ThreadMap,
    tracees: FxHashMap<ThreadId, Tracee>,
    /// The bytes that breakpoints replace.
    breakpoints: FxHashMap<u64, u8>,
    guards: guard::Guards,
    /// A new thread whose first stop came before its parent's.
    newborn: Option<Stopped>,
    /// The tasks of child processes. They inherit the filter, so their stops must be answered.
    children: FxHashSet<i32>,
    has_forked: bool,
    /// It is a snapshot: what it forks are copies, not children.
    duplicating: bool,
    /// Set once the process has been reaped.
    death: Option<Outcome>,
    /// GDB has taken the process over.
    released: bool,
    _trap: time_stamps::Trap,
}

impl Ptrace {
    pub fn launch(
        launch: &Launch,
        streams: (Option<OwnedFd>, Option<OwnedFd>),
        filter: &'static Filter,
        may_filter: bool,
    ) -> Result<Self> {
        let pid = launch.spawn(streams.0, streams.1)?;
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
        let mut target = Self::around(task, filter, interception)?;
        target.set_options()?;
        Ok(target)
    }

    /// A target for the process whose only thread is `task`.
    fn around(task: Stopped, filter: &'static Filter, interception: Interception) -> Result<Self> {
        let pid = task.tid();
        let mut target = Self {
            process: Procfs::open(pid).inspect_err(|_| lifetime::destroy(pid))?,
            filter,
            interception,
            names: ThreadMap::default(),
            tracees: FxHashMap::default(),
            breakpoints: FxHashMap::default(),
            guards: guard::Guards::default(),
            newborn: None,
            children: FxHashSet::default(),
            has_forked: false,
            duplicating: false,
            death: None,
            released: false,
            _trap: time_stamps::Trap::take(),
        };
        target.add(ThreadId::MAIN, pid, Some(task));
        Ok(target)
    }

    fn add(&mut self, thread: ThreadId, tid: i32, task: Option<Stopped>) {
        self.names.insert(thread, Tid(tid));
        self.tracees.insert(
            thread,
            Tracee { tid, task, stop: StopKind::Signal, registers: None, guard: Guard::Off },
        );
    }

    fn set_options(&mut self) -> Result<()> {
        let mut options = libc::PTRACE_O_EXITKILL
            | libc::PTRACE_O_TRACESYSGOOD
            | libc::PTRACE_O_TRACECLONE
            | libc::PTRACE_O_TRACEEXEC;
        if self.interception == Interception::Filter {
            options |=
                libc::PTRACE_O_TRACESECCOMP | libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK;
        }
        if self.duplicating {
            options |= libc::PTRACE_O_TRACEFORK;
        }
        self.tracee(ThreadId::MAIN)?.stopped()?.set_options(options).context(LOST)
    }

    fn tracee(&mut self, thread: ThreadId) -> Result<&mut Tracee> {
        self.tracees
            .get_mut(&thread)
            .ok_or_else(|| Error::new(format!("{LOST}: thread {thread} has gone")))
    }

    fn go(&mut self, thread: ThreadId, how: Go, signal: i32) -> Result<()> {
        let tracee = self.tracee(thread)?;
        if let Some((mut raw, wanted)) = tracee.registers.take()
            && Registers::from_raw(&raw) != wanted
        {
            wanted.store_in(&mut raw);
            tracee.stopped()?.set_registers(&raw).context(LOST)?;
        }
        tracee.go(how, signal)
    }

    fn run(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        rest::rest_if_due();
        let emulated = self.interception == Interception::Emulation;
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
                self.arm_guards()?;
            }
            let mut status = self.wait_for(thread, how == Resume::Continue)?;
            if status == Status::Syscall && go == Go::Emulate {
                let registers = self.registers(thread)?;
                if self.filter.stops(&Call::entering(&registers)) && !is_unfiltered(registers.pc())
                {
                    self.tracee(thread)?.stop = StopKind::Kernel;
                    return Ok(Event::Call);
                }
                status = self.make_after_all(thread, registers)?;
                if status == Status::Syscall {
                    continue;
                }
            }
            let (stop, event) = match status {
                Status::Event(libc::PTRACE_EVENT_SECCOMP) => (StopKind::Entry, Event::Call),
                Status::Event(libc::PTRACE_EVENT_EXEC) => return self.follow_exec(),
                Status::Syscall => (StopKind::Kernel, Event::Done),
                Status::Signal(number) => self.classify(thread, number, how)?,
                _ => continue,
            };
            self.tracee(thread)?.stop = stop;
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
        if number == libc::SIGTRAP && how == Resume::Stub {
            return Ok((StopKind::Signal, Event::Trap));
        }
        let info = self.tracee(thread)?.signal_info()?;
        let event = match info.code {
            _ if number != libc::SIGTRAP => Event::Signal(info),
            libc::SI_KERNEL
                if how == Resume::Continue && self.breakpoints.contains_key(&behind) =>
            {
                self.set_registers(thread, registers.at(behind))?;
                Event::Breakpoint
            }
            libc::SI_KERNEL => Event::Trap,
            // Entering a handler is reported as a notification, which can carry no signal.
            1.. if how != Resume::Step => return Ok((StopKind::Kernel, Event::Done)),
            1.. => Event::Done,
            _ => Event::Signal(info),
        };
        Ok((StopKind::Signal, event))
    }

    fn follow_exec(&mut self) -> Result<Event> {
        self.process = Procfs::open(self.process.pid)?;
        self.breakpoints.clear();
        self.go(ThreadId::MAIN, Go::Syscall, 0)?;
        self.wait_for(ThreadId::MAIN, false)?;
        self.tracee(ThreadId::MAIN)?.stop = StopKind::Kernel;
        Ok(Event::Exec)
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

impl Target for Ptrace {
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
        let tracee = self.tracee(thread)?;
        if let Some((_, registers)) = tracee.registers {
            return Ok(registers);
        }
        let raw = tracee.stopped()?.registers().context(LOST)?;
        Ok(tracee.registers.insert((raw, Registers::from_raw(&raw))).1)
    }

    fn set_registers(&mut self, thread: ThreadId, registers: Registers) -> Result<()> {
        self.registers(thread)?;
        let tracee = self.tracee(thread)?;
        if let Some((_, wanted)) = &mut tracee.registers {
            *wanted = registers;
        }
        tracee.stop = tracee.stop.after_setting(&registers);
        Ok(())
    }

    fn stop(&self, thread: ThreadId) -> StopKind {
        self.tracees.get(&thread).map_or(StopKind::Signal, |tracee| tracee.stop)
    }

    fn resume(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        self.recall(thread)?;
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
        let task = self.newborn.take().filter(|task| task.tid() == tid);
        let is_running = task.is_none();
        self.add(thread, tid, task);
        if is_running {
            self.wait_for(thread, false)?;
        }
        Ok(())
    }

    fn retire(&mut self, thread: ThreadId) -> Result<()> {
        self.let_exit(thread)
    }

    fn run_out(&mut self, thread: ThreadId) -> Result<Outcome> {
        self.let_exec(thread)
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

    fn releasing(&mut self) -> Option<&mut dyn Releasing> {
        Some(self)
    }
}
