//! Guards: how the kernel's own choice of thread becomes visible.
//!
//! A guarded thread is runnable as far as the kernel knows, but its program counter points at a trap
//! and its true registers are kept here. If the kernel runs it, it traps before it can do anything.

use super::tasks::Tasks;
use super::{LOST, Ptrace};
use crate::arch::{Registers, abi};
use crate::error::{Context, Result};
use crate::schedule::{SignalInfo, ThreadId};
use crate::sys;
use crate::sys::ptrace::{Go, Status};
use crate::tracee::StopKind;
use crate::tracee::capabilities::Guarding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    Off,
    /// To be armed as soon as another thread is running, so that the kernel has a choice.
    Wanted,
    Armed,
    /// The kernel has chosen it.
    Trapped,
}

#[derive(Default)]
pub(super) struct Guards {
    wanted: Vec<ThreadId>,
    /// Their tids.
    pub armed: Vec<i32>,
    /// In the order of their traps.
    trapped: std::collections::VecDeque<ThreadId>,
    /// Whether a trap interrupts the running thread.
    urgent: bool,
    pub met: Vec<(ThreadId, SignalInfo)>,
}

impl Guards {
    pub fn any_armed(&self) -> bool {
        !self.armed.is_empty()
    }

    pub fn forget(&mut self, thread: ThreadId, tid: i32) {
        self.wanted.retain(|&other| other != thread);
        self.trapped.retain(|&other| other != thread);
        self.armed.retain(|&other| other != tid);
    }
}

impl Tasks {
    pub(super) fn arm_guards(&mut self) -> Result<()> {
        for thread in std::mem::take(&mut self.guards.wanted) {
            let tracee = self.get(thread)?;
            let registers = tracee.registers()?;
            let (Some((raw, wanted)), Some(task)) = (&mut tracee.registers, tracee.task.take())
            else {
                continue;
            };
            *wanted = registers.at(registers.pc());
            registers.at(abi::GUARD).store_in(raw);
            task.set_registers(raw).context(LOST)?;
            // That is where the trap leaves it. Registers are written only if they differ from these.
            registers.at(abi::GUARD + 1).store_in(raw);
            task.go(Go::Continue, 0).context(LOST)?;
            (tracee.guard, tracee.stop) = (Guard::Armed, StopKind::Signal);
            let tid = tracee.tid;
            self.guards.armed.push(tid);
        }
        Ok(())
    }

    pub(super) fn guard_stopped(
        &mut self,
        thread: ThreadId,
        status: Status,
        running: Option<(i32, i32)>,
    ) -> Result<()> {
        let tracee = self.get(thread)?;
        let tid = tracee.tid;
        if tracee.guard != Guard::Armed {
            return Ok(());
        }
        tracee.guard = Guard::Trapped;
        debug_assert!(
            tracee.registers.is_some_and(|(raw, true_ones)| Registers::from_raw(&raw) != true_ones)
        );
        self.guards.armed.retain(|&other| other != tid);
        self.guards.trapped.push_back(thread);
        if !matches!(status, Status::Signal(libc::SIGTRAP | libc::SIGSTOP)) {
            let info = self.get(thread)?.signal_info()?;
            self.guards.met.push((thread, info));
        }
        if let Some((pid, tid)) = running.filter(|_| self.guards.urgent) {
            self.guards.urgent = false;
            sys::signal_thread(pid, tid, libc::SIGSTOP);
        }
        Ok(())
    }

    /// Takes a thread's guard off, so that it can really run.
    pub(super) fn recall(&mut self, thread: ThreadId) -> Result<()> {
        loop {
            match self.get(thread)?.guard {
                Guard::Off => return Ok(()),
                Guard::Armed => drop(self.wait_once(None, false)?),
                Guard::Wanted => break self.guards.wanted.retain(|&other| other != thread),
                Guard::Trapped => break self.guards.trapped.retain(|&other| other != thread),
            }
        }
        self.get(thread)?.guard = Guard::Off;
        Ok(())
    }
}

impl Guarding for Ptrace {
    fn guard(&mut self, thread: ThreadId) {
        let Tasks { tracees, guards, .. } = &mut *self.tasks();
        if let Some(tracee) = tracees.get_mut(&thread).filter(|tracee| tracee.guard == Guard::Off) {
            tracee.guard = Guard::Wanted;
            guards.wanted.push(thread);
        }
    }

    fn unguard(&mut self, thread: ThreadId) -> Result<()> {
        self.tasks().recall(thread)
    }

    fn set_guards_urgent(&mut self, urgent: bool) {
        self.tasks().guards.urgent = urgent;
    }

    fn kernel_choice(&self) -> Option<ThreadId> {
        self.tasks().guards.trapped.front().copied()
    }

    fn await_kernel_choice(&mut self) -> Result<Option<ThreadId>> {
        let mut tasks = self.tasks();
        if let ([only], true) =
            (&tasks.guards.wanted[..], tasks.guards.trapped.is_empty() && !tasks.guards.any_armed())
        {
            return Ok(Some(*only));
        }
        if tasks.guards.trapped.is_empty() {
            tasks.arm_guards()?;
        }
        while tasks.guards.trapped.is_empty() && tasks.guards.any_armed() {
            tasks.wait_once(None, false)?;
        }
        Ok(tasks.guards.trapped.front().copied())
    }

    fn take_guard_signals(&mut self) -> Vec<(ThreadId, SignalInfo)> {
        std::mem::take(&mut self.tasks().guards.met)
    }
}
