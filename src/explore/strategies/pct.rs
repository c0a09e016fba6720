//! PCT, probabilistic concurrency testing, after Burckhardt, Kothari, Musuvathi and Nagarakatte,
//! "A Randomized Scheduler with Probabilistic Guarantees of Finding Bugs" (ASPLOS 2010).
//!
//! Threads get random priorities, the highest runs, and at a few random change points the running
//! thread drops to the bottom. With n threads and k steps, a run without a change point meets any one
//! ordering constraint with a probability of at least 1/n, and a run with one meets any two with at
//! least 1/(nk). The paper extends that to more constraints by ranking the dropped threads at random.
//! Here the latest is always the lowest, so that a thread that spins gives way to all the others.
//!
//! Half the runs choose their change points evenly over the steps, as the paper does. The others
//! choose a place first, and drop every thread that comes there, which does not dilute with the number
//! of threads that are alike.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{ChoicePoint, Planner, Priorities, Strategy};
use crate::explore::op::Op;
use crate::explore::trace::Trace;
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

/// How many change points a run has. Most bugs need one or two.
const CHANGES: [u64; 8] = [0, 1, 1, 1, 2, 2, 3, 4];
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
    fn plan(&mut self, _: u64, mut rng: SeededRng) -> Option<Box<dyn Strategy>> {
        let changes = rng.pick(&CHANGES)?;
        let (by_place, mut at_steps, mut at_places) = (rng.one_in(2), Vec::new(), Vec::new());
        for _ in 0..changes {
            match self
                .visits
                .iter()
                .nth(rng.below(self.visits.len() as u64) as usize)
                .filter(|_| by_place)
            {
                Some((&place, &most)) => {
                    let visit = if rng.one_in(2) {
                        rng.any_size(most).min(most)
                    } else {
                        1 + rng.below(most)
                    };
                    at_places.push(Change { place, visit, for_all: rng.one_in(2) });
                }
                None => at_steps.push(rng.below(self.steps.max(4)) as usize),
            }
        }
        Some(Box::new(Pct { at_places, ..Pct::new(rng, at_steps) }))
    }

    fn learn(&mut self, _: u64, trace: &Trace) {
        self.steps = (3 * self.steps + trace.picks.len() as u64)
            .div_ceil(4)
            .max(trace.picks.len() as u64 / 2);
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

struct Change {
    place: u64,
    visit: u64,
    /// It applies to every thread, not only to the first that gets there.
    for_all: bool,
}

pub struct Pct {
    priorities: Priorities,
    at_steps: Vec<usize>,
    at_places: Vec<Change>,
    visits: FxHashMap<(ThreadId, u64), u64>,
    dropped: Vec<(ThreadId, u64, u64)>,
}

impl Pct {
    /// The algorithm of the paper, with its change points at these steps.
    pub fn new(rng: SeededRng, at_steps: Vec<usize>) -> Self {
        let (at_places, visits, dropped) = Default::default();
        Self { priorities: Priorities::new(rng), at_steps, at_places, visits, dropped }
    }
}

impl Strategy for Pct {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        if let Some(running) = step.running.filter(|_| self.at_steps.contains(&step.index)) {
            self.priorities.drop_to_bottom(running);
        }
        if let Some(running) =
            step.candidates.iter().find(|candidate| Some(candidate.thread) == step.running)
        {
            let (thread, place) = (running.thread, running.op.place);
            let visit = self.visits.get(&(thread, place)).map_or(1, |done| done + 1);
            let is_spent = |change: &Change| {
                self.dropped.iter().any(|drop| {
                    (drop.1, drop.2) == (place, visit) && (!change.for_all || drop.0 == thread)
                })
            };
            if self
                .at_places
                .iter()
                .any(|change| (change.place, change.visit) == (place, visit) && !is_spent(change))
            {
                self.dropped.push((thread, place, visit));
                self.priorities.drop_to_bottom(thread);
            }
        }
        self.priorities.highest(step.candidates.iter()).unwrap_or(step.candidates[0].thread)
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        if !self.at_places.is_empty() {
            *self.visits.entry((thread, op.place)).or_insert(0) += 1;
        }
    }

    fn gave_way(&mut self, thread: ThreadId) {
        self.priorities.drop_to_bottom(thread);
    }
}
