//! Moving a run from ptrace to GDB, and lending it to the user.

use super::Engine;
use crate::arch::Call;
use crate::error::Result;
use crate::tracee::gdb::{Gdb, SharedSession};
use crate::tracee::{Debugging, StopKind};

impl Engine {
    /// Goes on under GDB. Threads that have exited were kept until now, so that GDB numbers every
    /// thread as we do.
    pub fn hand_over(&mut self, session: SharedSession) -> Result<()> {
        self.complete_passing_call()?;
        let watched = self.model.watches.addresses();
        self.target.lift_all(&watched)?;
        if session.borrow().numbers_backwards && self.target.releasing().is_some() {
            self.reverse_tasks()?;
        }
        for thread in self.target.threads().threads() {
            self.settle(thread)?;
        }
        if self.target.releasing().is_some() {
            self.target = Box::new(Gdb::take_over(self.target.as_mut(), session)?);
        }
        self.options.for_gdb = false;
        self.alarm.wait_for_resumption();
        for thread in std::mem::take(&mut self.model.lingering) {
            self.retire(thread, &Call::new(libc::SYS_exit, &[]))?;
        }
        self.target.plant_all(&watched)
    }

    /// Leaves every thread where GDB can look at it and call functions in it, none of which counts.
    pub fn yield_to_user(&mut self) -> Result<()> {
        self.complete_passing_call()?;
        if let Some(running) = &mut self.model.running
            && let Some((call, registers)) = running.entering.take()
        {
            let thread = running.thread;
            self.park(thread, &call, &registers)?;
        }
        for thread in self.live().to_vec() {
            // A signal that is on its way would interrupt a function that the user calls.
            let sets = self.signal_sets(thread);
            if self.target.stop(thread) != StopKind::Signal || sets.pending & !sets.blocked != 0 {
                self.settle(thread)?;
            }
            if self.thread(thread).armed.is_some() {
                self.suspend_clock(thread)?;
            }
        }
        self.target.debugging().map_or(Ok(()), Debugging::yield_to_user)
    }
}
