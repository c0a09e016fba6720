//! SURW, after Zhao, Wolff, Mathur and Roychoudhury, "Selectively Uniform Concurrency Testing"
//! (ASPLOS 2025).
//!
//! A run picks one shared object, and samples the orders of
//! the accesses to it evenly: the next thread to touch it is drawn in proportion to the accesses that
//! it has left, and the others are held back. Everything else runs by random priority.
//!
//! A thread that does not exist yet can be drawn. Its parent is then not held back, which is the same
//! as the parent carrying its weight.

use std::collections::BTreeMap;

use super::{ChoicePoint, Planner, Priorities, Strategy};
use crate::explore::op::Op;
use crate::explore::trace::Trace;
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

/// The weights of alike threads are divided among them, so they are scaled up first.
const SCALE: u64 = 1 << 16;
/// Counting a run's accesses costs about as much as a short run. They change while the racing
/// instructions are still being found, and little afterwards, so later runs are only sampled.
const EARLY_RUNS: u64 = 16;
const RUNS_BETWEEN_COUNTS: u64 = 8;

#[derive(Clone, Default)]
struct Use {
    accesses: u64,
    /// A hash of the places that it used the object from.
    likeness: u64,
}

#[derive(Default)]
pub struct SurwPlanner {
    /// The objects that several threads used in a recent run, one of them writing.
    objects: Vec<(u64, BTreeMap<ThreadId, Use>)>,
}

impl Planner for SurwPlanner {
    fn plan(&mut self, _: u64, mut rng: SeededRng) -> Option<Box<dyn Strategy>> {
        let (object, left) = self
            .objects
            .get(rng.below(self.objects.len() as u64) as usize)
            .cloned()
            .unwrap_or_default();
        let (by_likeness, priorities) =
            (rng.one_in(2), Priorities::new(SeededRng::new(rng.word(), 0)));
        Some(Box::new(Surw { rng, priorities, object, left, by_likeness, intended: None }))
    }

    fn learn(&mut self, run: u64, trace: &Trace) {
        if run > EARLY_RUNS && !run.is_multiple_of(RUNS_BETWEEN_COUNTS) {
            return;
        }
        let mut objects: BTreeMap<u64, (bool, BTreeMap<ThreadId, Use>)> = BTreeMap::new();
        for (thread, op) in trace.ops.iter().filter(|(_, op)| op.contends()) {
            let (written, uses) = objects.entry(op.object).or_default();
            let usage = uses.entry(*thread).or_default();
            (*written, usage.accesses) = (*written || op.writes(), usage.accesses + 1);
            usage.likeness = usage.likeness.max(op.place);
        }
        let shared: Vec<_> = objects
            .into_iter()
            .filter(|(_, (written, uses))| *written && uses.len() > 1)
            .map(|(object, (_, uses))| (object, uses))
            .collect();
        if !shared.is_empty() {
            self.objects = shared;
        }
    }
}

struct Surw {
    rng: SeededRng,
    priorities: Priorities,
    object: u64,
    left: BTreeMap<ThreadId, Use>,
    by_likeness: bool,
    intended: Option<ThreadId>,
}

impl Surw {
    fn touches(&self, op: &Op) -> bool {
        op.object == self.object && op.contends()
    }

    fn draw(&mut self, allowed: impl Fn(ThreadId) -> bool) -> Option<ThreadId> {
        let open =
            || self.left.iter().filter(|(thread, usage)| usage.accesses > 0 && allowed(**thread));
        let mut alike: BTreeMap<u64, u64> = BTreeMap::new();
        open().for_each(|(_, usage)| *alike.entry(usage.likeness).or_insert(0) += 1);
        let weight = |usage: &Use| {
            usage.accesses * SCALE / if self.by_likeness { alike[&usage.likeness] } else { 1 }
        };
        let mut lot = self.rng.below(open().map(|(_, usage)| weight(usage)).sum());
        open()
            .find(|(_, usage)| lot.checked_sub(weight(usage)).map(|rest| lot = rest).is_none())
            .map(|(thread, _)| *thread)
    }
}

impl Strategy for Surw {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        if self.intended.is_none() {
            self.intended = self.draw(|_| true);
        }
        let free: Vec<_> = step
            .candidates
            .iter()
            .filter(|c| {
                !self.touches(&c.op) || self.intended.is_none_or(|intended| intended == c.thread)
            })
            .collect();
        // If the intended thread cannot come, the draw is made again among those that are here.
        let picked = self
            .priorities
            .highest(free.into_iter())
            .or_else(|| self.draw(|thread| step.candidates.iter().any(|c| c.thread == thread)));
        picked
            .or_else(|| self.priorities.highest(step.candidates.iter()))
            .unwrap_or(step.candidates[0].thread)
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        if self.touches(op) {
            self.left
                .entry(thread)
                .and_modify(|usage| usage.accesses = usage.accesses.saturating_sub(1));
            self.intended = None;
        }
    }

    fn gave_way(&mut self, thread: ThreadId) {
        self.priorities.drop_to_bottom(thread);
    }
}
