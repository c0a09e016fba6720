//! Keeping the program's own actions and masks for the two signals that we make it raise.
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

    /// Our traps are too many to repair each. So the masks and SIGTRAP's action count as they were
    /// chosen, and that action is put back only to be delivered.
    pub(super) fn as_chosen(&self, thread: ThreadId, mut sets: SignalSets) -> SignalSets {
        sets.blocked =
            self.own_mask(thread).unwrap_or(sets.blocked) | self.world.thread(thread).blocked_traps;
        if let Some([handler, ..]) = self.chosen_action(thread, libc::SIGTRAP) {
            *(if handler == libc::SIG_IGN as u64 {
                &mut sets.ignored
            } else {
                &mut sets.caught
            }) |= bit(libc::SIGTRAP);
        }
        sets
    }

    /// Corrects a mask that the kernel has written to the program's memory.
    pub fn add_to_mask_at(&self, thread: ThreadId, address: u64, signals: u64) {
        let procfs = self.procfs_of(thread);
        procfs.word(address).and_then(|mask| procfs.write_words(address, &[mask | signals]));
    }

    /// Sets the chosen action again, if the kernel has lost it.
    pub(super) fn restore_action(&mut self, thread: ThreadId, number: i32) -> Result<()> {
        let is_lost = |_: &SignalAction| {
            let sets = self.procfs_of(thread).signals(self.tid(thread));
            (sets.caught | sets.ignored) & bit(number) == 0
        };
        let Some(action) = self.chosen_action(thread, number).filter(is_lost) else {
            return Ok(());
        };
        self.procfs_of(thread).write_words(abi::SCRATCH, &action);
        self.call(
            thread,
            &Call::new(libc::SYS_rt_sigaction, &[number as u64, abi::SCRATCH, 0, 8]),
        )?;
        Ok(())
    }

    /// To be called after a SIGSEGV that is the engine's doing, such as a trapped `rdtsc`. The kernel must
    /// know that the signal is blocked, since a real fault is then fatal.
    pub fn undo_own_fault(&mut self, thread: ThreadId) -> Result<()> {
        self.restore_action(thread, libc::SIGSEGV)?;
        if self.world.thread(thread).blocked_traps & bit(libc::SIGSEGV) != 0 {
            self.procfs_of(thread).write_words(abi::SCRATCH, &[bit(libc::SIGSEGV)]);
            self.call(
                thread,
                &Call::new(libc::SYS_rt_sigprocmask, &[libc::SIG_BLOCK as u64, abi::SCRATCH, 0, 8]),
            )?;
        }
        Ok(())
    }
}
