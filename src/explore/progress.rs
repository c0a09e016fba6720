//! How far a search has got. Its size does not grow with the number of runs.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::trace::Trace;
use crate::core::Kind;
use crate::schedule::Tally;

/// Distinct interleavings are counted exactly up to here. Beyond, they are estimated from the
/// smallest hashes, to within about 2 per cent.
const SKETCH: usize = 4096;

#[derive(Clone, Default)]
pub struct Progress {
    pub runs: u64,
    /// The runs that have passed, or have got far beyond the point at which another has failed.
    pub survivors: u64,
    pub elapsed: Duration,
    /// When the failure had been seen, before it was made again on real threads.
    pub failed_after: Option<Duration>,
    /// The most threads, and the most processes, of any run.
    pub size: Tally,
    pub passes: u64,
    /// The runs that came to a verdict, and how many of those were not there to profile the program.
    pub judged: u64,
    pub searched: u64,
    /// The runs that were ended once they had searched their part of a long program. They count as searched, and not as judged.
    pub cut: u64,
    /// Of all runs. A beginning that several share counts once.
    pub switches: u64,
    /// The runs without a verdict, by their reasons.
    pub too_slow: u64,
    pub starved: u64,
    /// Those that were too slow although others had passed in a fraction of their time. They may have hung.
    pub overdue: u64,
    /// The end of the search has cut a run short. It is not among [`Self::runs`].
    pub cut_short: bool,
    /// The last run whose interleaving was new, as far as the sketch can tell.
    pub last_new: u64,
    /// The smallest hashes of the orders of conflicting operations.
    smallest: BTreeSet<u64>,
}

impl Progress {
    pub fn interleavings(&self) -> u64 {
        match self.smallest.last() {
            Some(&largest) if self.smallest.len() == SKETCH => {
                (((SKETCH as u128) << 64) / u128::from(largest)).min(self.runs.into()) as u64
            }
            _ => self.smallest.len() as u64,
        }
    }

    pub(super) fn count(&mut self, trace: &Trace) {
        // Each operation is hashed with the write that came before it on the same object.
        let (mut last_write, mut sum): (FxHashMap<u64, u64>, u64) = Default::default();
        for (thread, op) in trace.ops.iter().filter(|(_, op)| op.kind != Kind::Resume) {
            let before = last_write.get(&op.object).copied().unwrap_or(0);
            let hash =
                xxh3_64([before, thread.0.into(), op.place].map(u64::to_le_bytes).as_flattened());
            sum = sum.wrapping_add(hash);
            last_write.extend(op.writes().then_some((op.object, hash)));
        }
        if self.smallest.insert(sum) {
            self.last_new = self.runs;
        }
        if self.smallest.len() > SKETCH {
            self.smallest.pop_last();
        }
    }
}
