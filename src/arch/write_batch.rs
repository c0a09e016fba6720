//! Taking a thread out of the page's routine that makes a `write` without a stop.

use super::abi;
use super::instruction::SYSTEM_CALL_LENGTH;
use super::registers::{Reg, Registers};

/// The registers that the routine changes, in their order at [`abi::WRITE_SAVED`].
pub(super) const SAVED: [Reg; 5] = [Reg::Rax, Reg::Rcx, Reg::Rsi, Reg::Rdi, Reg::R11];

/// How far a thread has come that has stopped in the routine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteProgress {
    NotMade,
    Made { result: i64 },
}

impl Registers {
    /// `None` outside the routine. A call that would have had to wait has done nothing, and counts as not made.
    pub fn write_progress(&self) -> Option<WriteProgress> {
        let (pc, result) = (self.pc(), self.result());
        let must_wait = self.will_restart()
            || [libc::EAGAIN, libc::EINTR].map(i64::from).contains(&result.wrapping_neg());
        let has_returned = pc == abi::WRITE_CALL + SYSTEM_CALL_LENGTH
            || (abi::WRITE_RETURNED..abi::WRITE_END).contains(&pc);
        let is_inside = (abi::WRITE_CHECK..=abi::WRITE_CALL).contains(&pc)
            || (abi::WRITE..abi::WRITE_END).contains(&pc);
        match has_returned && !must_wait {
            true => Some(WriteProgress::Made { result }),
            false => (is_inside || has_returned).then_some(WriteProgress::NotMade),
        }
    }

    /// As they were at the call's transition address, from the words at [`abi::WRITE_SAVED`].
    #[must_use]
    pub fn before_write(self, transition: u64, saved: [u64; SAVED.len()]) -> Self {
        SAVED
            .into_iter()
            .zip(saved)
            .fold(self.at(transition), |all, (one, word)| all.with(one, word))
    }
}
