//! POS, after Yuan, Yang and Gu, "Partial Order Aware Concurrency Sampling" (CAV 2018).
//!
//! Each pending operation has a random priority, and the highest runs.
//! When one has run, those that conflict with it draw again, so orders that can make a difference are
//! sampled far more evenly than by a random walk.
//!
//! In half the runs, operations at the same place share one priority.

use rustc_hash::FxHashMap;

use super::{Candidate, ChoicePoint, Planner, Strategy};
use crate::explore::op::Op;
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

pub struct PosPlanner;

impl Planner for PosPlanner {
    fn plan(&mut self, _: u64, mut rng: SeededRng) -> Option<Box<dyn Strategy>> {
        Some(Box::new(Pos { by_place: rng.one_in(2), rng, priorities: FxHashMap::default() }))
    }
}

struct Pos {
    rng: SeededRng,
    by_place: bool,
    /// By place, and by thread unless that is shared.
    priorities: FxHashMap<(u64, Option<ThreadId>), (u64, Op)>,
}

impl Pos {
    fn key(&self, thread: ThreadId, op: &Op) -> (u64, Option<ThreadId>) {
        (op.place, (!self.by_place).then_some(thread))
    }

    fn priority(&mut self, candidate: &Candidate) -> (u64, u64) {
        let key = self.key(candidate.thread, &candidate.op);
        let shared =
            self.priorities.entry(key).or_insert_with(|| (self.rng.word(), candidate.op)).0;
        (shared, if self.by_place { self.rng.word() } else { 0 })
    }
}

impl Strategy for Pos {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        step.candidates
            .iter()
            .max_by_key(|candidate| self.priority(candidate))
            .unwrap_or(&step.candidates[0])
            .thread
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        let own = self.key(thread, op);
        self.priorities.retain(|key, (_, pending)| *key != own && !pending.conflicts_with(op));
    }
}
