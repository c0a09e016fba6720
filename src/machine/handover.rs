//! Moving a process between ptrace and GDB, and lending it to the user.

use super::Machine;
use crate::arch::Call;
use crate::error::Result;
use crate::schedule::{ProcessId, ThreadId};
use crate::tracee::gdb::{Gdb, SharedSession};
use crate::tracee::{Debugging, StopKind};

/// The one process that GDB is to hold, from the time when it has called `exec` so often.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Debuggee {
    pub process: ProcessId,
    pub execs: u32,
}

impl Machine {
    /// Has GDB take a process over, now or as soon as it has come that far.
    pub fn debug(&mut self, session: SharedSession, debuggee: Debuggee) -> Result<()> {
        self.debuggee = Some((session, debuggee));
        self.hand_over_if_due()
    }

    /// The process that GDB holds.
    pub fn debugged(&self) -> Option<ProcessId> {
        let (_, Debuggee { process, .. }) = self.debuggee.as_ref()?;
        self.targets.get(process.0)?.has_slow_stops().then_some(*process)
    }

    pub fn debugger(&mut self) -> Option<&mut dyn Debugging> {
        let process = self.debugged()?;
        self.targets[process.0].debugging()
    }

    pub fn hand_over_if_due(&mut self) -> Result<()> {
        let Some((session, Debuggee { process, execs })) = self.debuggee.clone() else {
            return Ok(());
        };
        let is_due =
            self.world.processes().get(process.0).is_some_and(|state| state.execs >= execs)
                && self.world.live_in(process).next().is_some();
        if !is_due || self.debugged().is_some() {
            return Ok(());
        }
        self.complete_passing_call()?;
        self.in_process(process, |machine| machine.hand_over(session))
    }

    /// Goes on with the current process under GDB. Threads that have exited were kept until now, so
    /// that GDB numbers every thread as we do.
    fn hand_over(&mut self, session: SharedSession) -> Result<()> {
        let process = self.world.current_process();
        self.withdraw_breakpoints()?;
        if session.borrow().numbers_backwards {
            super::reorder::reverse_tasks(self)?;
        }
        let host = self.world.live_in(process).next();
        if let Some(host) = host {
            // Under Yama, this lets the GDB that we have started attach.
            self.call(
                host,
                &Call::new(
                    libc::SYS_prctl,
                    &[libc::PR_SET_PTRACER as u64, std::process::id().into()],
                ),
            )?;
        }
        self.settle_all()?;
        self.targets[process.0] = Box::new(Gdb::take_over(self.target(), session)?);
        self.options.for_gdb = false;
        self.alarm.wait_for_resumption();
        let own: Vec<ThreadId> = self
            .state
            .lingering
            .extract_if(.., |thread| self.world.thread(*thread).process == process)
            .collect();
        own.into_iter()
            .try_for_each(|thread| self.retire(thread, &Call::new(libc::SYS_exit, &[])))?;
        self.enter_process(process)
    }

    fn settle_all(&mut self) -> Result<()> {
        self.target().threads().threads().into_iter().try_for_each(|thread| self.settle(thread))
    }

    /// Leaves the current process under ptrace, and without breakpoints.
    pub(super) fn take_back_from_gdb(&mut self) -> Result<()> {
        let process = self.world.current_process();
        self.withdraw_breakpoints()?;
        if self.debugged() == Some(process) {
            self.settle_all()?;
        }
        if let Some(target) = self.target().debugging().map(Debugging::give_back).transpose()? {
            self.targets[process.0] = target;
        }
        Ok(())
    }

    /// Leaves every thread where GDB can look at it and call functions in it, without moving its clock.
    pub fn yield_to_user(&mut self) -> Result<()> {
        self.complete_passing_call()?;
        if let Some(thread) = self.world.current()
            && let Some((call, registers)) = self.world.thread_mut(thread).take_entering()
        {
            self.park(thread, &call, &registers)?;
        }
        let threads = self.debugged().into_iter().flat_map(|process| self.world.live_in(process));
        for thread in threads.collect::<Vec<_>>() {
            // A signal that is on its way would interrupt a function that the user calls.
            let sets = self.signal_sets(thread);
            if self.stop_kind(thread) != StopKind::Signal || sets.pending & !sets.blocked != 0 {
                self.settle(thread)?;
            }
            if self.world.thread(thread).armed.is_some() {
                self.suspend_clock(thread)?;
            }
        }
        self.debugger().map_or(Ok(()), Debugging::yield_to_user)
    }
}
