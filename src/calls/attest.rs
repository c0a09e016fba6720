//! Checking what a call is given against the recording.
//!
//! Output and paths are *attested*: those of each call have a digest in the schedule, so that the first
//! call that differs can be named.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::CallContext;
use crate::machine::EndReason;
use crate::schedule::{Answer, Feature, Outcome};

/// Fourteen bits take two bytes in the file. They miss one difference in 16,384, which the slice's
/// own check then catches.
const SHORT_DIGEST: u32 = 0x3fff;

impl CallContext<'_> {
    /// Writes a digest down, and returns whether the recording has another for this call.
    fn digest_differs(&mut self, digest: u32) -> bool {
        if !self.has(Feature::Digests) {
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
}
