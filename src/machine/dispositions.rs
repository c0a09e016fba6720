//! Keeping the program's own actions for the two signals that we make it raise.
//!
//! When a trap of ours, or a trapped `rdtsc`, comes while its signal is blocked or ignored, the kernel
//! unblocks that and resets its action.

use super::Machine;
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::model::bit;
use crate::schedule::ThreadId;
use crate::tracee::SignalSets;

/// A `struct sigaction` as the kernel has it: the handler, the flags, the restorer and the mask.
pub type SignalAction = [u64; 4];

impl Machine {
    /// What the program has last set for SIGTRAP or SIGSEGV, unless that is the default.
    pub fn chosen_action(&self, thread: ThreadId, number: i32) -> Option<SignalAction> {
        self.world.process_of(thread).signals.actions.get(&number).copied()
    }

    pub fn choose_action(&mut self, thread: ThreadId, number: i32, action: SignalAction) {
        let actions = &mut self.world.process_of_mut(thread).signals.actions;
        if action[0] == libc::SIG_DFL as u64 {
            actions.remove(&number)
        } else {
            actions.insert(number, action)
        };
    }

    /// Our traps are too many to repair each, so SIGTRAP's action counts as it was chosen, and is put back
    /// only to be delivered.
    pub(super) fn with_chosen_trap_action(
        &self,
        thread: ThreadId,
        mut sets: SignalSets,
    ) -> SignalSets {
        if let Some([handler, ..]) = self.chosen_action(thread, libc::SIGTRAP) {
            *(if handler == libc::SIG_IGN as u64 {
                &mut sets.ignored
            } else {
                &mut sets.caught
            }) |= bit(libc::SIGTRAP);
        }
        sets
    }

    /// Returns the action, if the kernel had lost it.
    pub(super) fn restore_action(
        &mut self,
        thread: ThreadId,
        number: i32,
    ) -> Result<Option<SignalAction>> {
        let is_lost = |_: &SignalAction| {
            let sets = self.procfs_of(thread).signals(self.tid(thread));
            (sets.caught | sets.ignored) & bit(number) == 0
        };
        let Some(action) = self.chosen_action(thread, number).filter(is_lost) else {
            return Ok(None);
        };
        self.procfs_of(thread).write_words(abi::SCRATCH, &action);
        self.call(
            thread,
            &Call::new(libc::SYS_rt_sigaction, &[number as u64, abi::SCRATCH, 0, 8]),
        )?;
        Ok(Some(action))
    }

    /// To be called after a trapped `rdtsc`. A handler is lost only if its signal was blocked.
    pub fn undo_time_stamp_trap(&mut self, thread: ThreadId) -> Result<()> {
        if self
            .restore_action(thread, libc::SIGSEGV)?
            .is_some_and(|[handler, ..]| handler != libc::SIG_IGN as u64)
        {
            self.procfs_of(thread).write_words(abi::SCRATCH, &[bit(libc::SIGSEGV)]);
            self.call(
                thread,
                &Call::new(libc::SYS_rt_sigprocmask, &[libc::SIG_BLOCK as u64, abi::SCRATCH, 0, 8]),
            )?;
        }
        Ok(())
    }
}
