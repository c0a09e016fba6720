//! Moving a process from ptrace to GDB, and lending it to the user.

use super::Machine;
use crate::arch::Call;
use crate::error::Result;
use crate::tracee::gdb::{Gdb, SharedSession};
use crate::tracee::{Debugging, StopKind};

impl Machine {
    /// Goes on with the current process under GDB. Threads that have exited were kept until now, so
    /// that GDB numbers every thread as we do.
    pub fn hand_over(&mut self, session: SharedSession) -> Result<()> {
        self.complete_passing_call()?;
        let watched = self.watches().addresses();
        self.target().lift_all(&watched)?;
        if session.borrow().numbers_backwards {
            self.reverse_tasks()?;
        }
        for thread in self.target().threads().threads() {
            self.settle(thread)?;
        }
        let gdb = Gdb::take_over(self.target(), session)?;
        self.targets[self.world.current_process().0] = Box::new(gdb);
        self.options.for_gdb = false;
        self.alarm.wait_for_resumption();
        for thread in std::mem::take(&mut self.state.lingering) {
            self.retire(thread, &Call::new(libc::SYS_exit, &[]))?;
        }
        self.target().plant_all(&watched)
    }

    /// Leaves every thread where GDB can look at it and call functions in it, without moving its clock.
    pub fn yield_to_user(&mut self) -> Result<()> {
        self.complete_passing_call()?;
        if let Some(thread) = self.world.current()
            && let Some((call, registers)) = self.world.thread_mut(thread).take_entering()
        {
            self.park(thread, &call, &registers)?;
        }
        for thread in self.world.live().to_vec() {
            // A signal that is on its way would interrupt a function that the user calls.
            let sets = self.signal_sets(thread);
            if self.stop_kind(thread) != StopKind::Signal || sets.pending & !sets.blocked != 0 {
                self.settle(thread)?;
            }
            if self.world.thread(thread).armed.is_some() {
                self.suspend_clock(thread)?;
            }
        }
        self.target().debugging().map_or(Ok(()), Debugging::yield_to_user)
    }
}
