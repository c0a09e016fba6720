//! Aiming runs at a use after free: a thread is held before its last access to memory that another then frees.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::trace::Trace;
use crate::core::choice::{Draw, Random};
use crate::core::strategies::Strategy;
use crate::core::strategies::ambush::Ambush;
use crate::core::{Kind, Op, ThreadId};

/// Bounds on the places that are kept, and on the steps before a free among which its block's accesses are looked for.
const MAX_AIMS: usize = 256;
const LOOK_BACK: usize = 256;
/// Once each place has had its run, one profiling run in so many is aimed.
const REPEATS: u64 = 4;

/// By their places: how often threads had come there before, and whether a run has been aimed at it.
#[derive(Default)]
pub struct Aims(BTreeMap<u64, (u64, bool)>);

impl Aims {
    pub fn learn(&mut self, trace: &Trace) {
        let ends = |op: &Op| matches!(op.kind, Kind::Free | Kind::Return);
        for (index, (freer, free)) in trace.ops.iter().enumerate().filter(|(_, (_, op))| ends(op)) {
            let mut last = FxHashMap::<ThreadId, usize>::default();
            for (earlier, (thread, op)) in
                trace.ops[..index].iter().enumerate().rev().take(LOOK_BACK)
            {
                if thread != freer && op.kind != Kind::Resume && op.overlaps(free) {
                    last.entry(*thread).or_insert(earlier);
                }
            }
            let mut last = Vec::from_iter(last.into_values());
            last.sort_unstable();
            for index in last.into_iter().take(MAX_AIMS - self.0.len()) {
                let place = trace.ops[index].1.place;
                let before =
                    || trace.ops[..index].iter().filter(|(_, op)| op.place == place).count() as u64;
                self.0.entry(place).or_insert_with(|| (before(), false));
            }
        }
    }

    pub fn has_untried(&self) -> bool {
        self.0.values().any(|(_, is_tried)| !is_tried)
    }

    /// For a run that watches every access.
    pub fn next(&mut self, mut random: Random) -> Option<Strategy> {
        if let Some((&place, (before, is_tried))) =
            self.0.iter_mut().find(|(_, (_, is_tried))| !is_tried)
        {
            *is_tried = true;
            return Some(Strategy::Ambush(Ambush::before_free(place, *before)));
        }
        let (&place, &(before, _)) =
            self.0.iter().nth(random.below(self.0.len() as u64) as usize)?;
        let before = random.any_size(before + 1) - 1;
        random.one_in(REPEATS).then(|| Strategy::Ambush(Ambush::before_free(place, before)))
    }
}
