//! Checking what a call is given against the recording.
//!
//! Output and paths are *attested*: those of each call have a digest in the schedule, so that the first
//! call that differs can be named.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::CallContext;
use crate::machine::{EndReason, Fact};
use crate::schedule::{Answer, Outcome, Version};

/// Fourteen bits take two bytes in the file. They miss one difference in 16,384, which the slice's
/// own check then catches.
const SHORT_DIGEST: u32 = 0x3fff;

impl CallContext<'_> {
    /// Writes a digest down, and returns whether the recording has another for this call.
    fn digest_differs(&mut self, digest: u32) -> bool {
        if self.version() == Version::V1 {
            return false;
        }
        let recorded = self.answer(|answer| match answer {
            Answer::Digest(recorded) => Some(*recorded),
            _ => None,
        });
        self.log(Answer::Digest(digest));
        recorded.is_some_and(|recorded| recorded != digest)
    }

    /// `hash` stands for what the call was given, which must be in the slice's check too. If that is
    /// not as recorded, the run ends, and `describe` says what it is now. Returns whether it goes on.
    pub(super) fn attest(
        &mut self,
        number: i64,
        hash: u64,
        describe: impl FnOnce(&Self) -> String,
    ) -> bool {
        let digest = xxh3_64_with_seed(&number.to_le_bytes(), hash) as u32;
        let differs = self.digest_differs(digest & SHORT_DIGEST);
        if differs {
            self.machine.give_up(Outcome::Diverged, EndReason::OtherCall(describe(self)));
        }
        !differs
    }

    /// The same for bytes sent over the network, which are not in the slice's check: they may hold a
    /// port that the kernel picked. If the program knows such a port, a difference is only a warning.
    pub(super) fn attest_sent(&mut self, hash: u64, describe: impl FnOnce(&Self) -> String) {
        if !self.digest_differs(hash as u32) {
            return;
        }
        let what = describe(self);
        if !self.machine.state.facts.contains(&Fact::KnowsPort) {
            self.machine.give_up(Outcome::Diverged, EndReason::OtherCall(what));
        } else if !std::mem::replace(&mut self.machine.state.evidence.told_of_socket, true) {
            self.machine.warn(&format!(
                "this replay is not exact: the program {what}, which is not what it sent in the recording. The kernel has picked another port, which may be why"
            ));
            self.machine
                .note_changed_result(format!("the program {what}, unlike in the recording"));
        }
    }
}
