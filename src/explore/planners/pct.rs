//! Choosing PCT's change points. Half the runs spread them evenly over the steps, and the others over the places.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{Course, Draw, Planner, Random, Strategy, Trace};
use crate::core::strategies::pct::{Change, Pct};
use crate::schedule::ThreadId;

/// How many change points a run has. Most bugs need one or two.
const CHANGES: [usize; 8] = [0, 1, 1, 1, 2, 2, 3, 4];
/// Keeps memory flat in a long search. Places that are seen later are reached by step instead.
const MAX_PLACES: usize = 4096;

#[derive(Default)]
pub struct PctPlanner {
    /// About how many steps a run has: an average that favours the latest runs.
    steps: u64,
    /// The most times that one thread has come to each place.
    visits: BTreeMap<u64, u64>,
}

impl Planner for PctPlanner {
    fn plan(&mut self, _: u64, mut rng: Random) -> Option<Course> {
        let (count, by_place, mut pct) = (rng.pick(&CHANGES)?, rng.one_in(2), Pct::default());
        for change in &mut pct.0[..count] {
            let place = self.visits.iter().nth(rng.below(self.visits.len() as u64) as usize);
            *change = Some(match place.filter(|_| by_place) {
                Some((&place, &most)) => {
                    let nth = if rng.one_in(2) {
                        rng.any_size(most).min(most)
                    } else {
                        1 + rng.below(most)
                    };
                    Change::AtPlace { place, nth: nth as u32, for_all: rng.one_in(2) }
                }
                None => Change::AtStep(rng.below(self.steps.max(4)) as usize),
            });
        }
        Some(Strategy::Pct(pct).into())
    }

    fn learn(&mut self, _: u64, trace: &Trace) {
        self.steps = (3 * self.steps + trace.choices.len() as u64)
            .div_ceil(4)
            .max(trace.choices.len() as u64 / 2);
        let mut counts: FxHashMap<(ThreadId, u64), u64> = FxHashMap::default();
        for (thread, op) in &trace.ops {
            let count =
                *counts.entry((*thread, op.place)).and_modify(|count| *count += 1).or_insert(1);
            if self.visits.len() < MAX_PLACES {
                self.visits
                    .entry(op.place)
                    .and_modify(|most| *most = count.max(*most))
                    .or_insert(count);
            }
        }
    }
}
