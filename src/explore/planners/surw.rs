//! Choosing SURW's object, and counting each thread's accesses to it.

use std::collections::BTreeMap;

use super::{Course, Draw, Planner, Random, Strategy, Trace};
use crate::core::strategies::surw::{Surw, User};
use crate::schedule::ThreadId;

/// Counting a run's accesses costs about as much as a short run. They change while the racing
/// instructions are still being found, and little afterwards, so later runs are only sampled.
const EARLY_RUNS: u64 = 16;
const RUNS_BETWEEN_COUNTS: u64 = 8;

#[derive(Default)]
pub struct SurwPlanner {
    /// The objects that several threads used in a recent run, one of them writing.
    objects: Vec<(u64, BTreeMap<ThreadId, User>)>,
}

impl Planner for SurwPlanner {
    fn plan(&mut self, _: u64, mut rng: Random) -> Option<Course> {
        let Some((object, users)) = self.objects.get(rng.below(self.objects.len() as u64) as usize)
        else {
            return Some(Strategy::Surw(Surw::new(0, std::iter::empty())).into());
        };
        // In half the runs, no two threads count as alike.
        let by_likeness = rng.one_in(2);
        let apart = |user: &User| User { likeness: user.thread.0.into(), ..*user };
        let users = users.values().map(|user| if by_likeness { *user } else { apart(user) });
        Some(Strategy::Surw(Surw::new(*object, users)).into())
    }

    fn learn(&mut self, run: u64, trace: &Trace) {
        if run > EARLY_RUNS && !run.is_multiple_of(RUNS_BETWEEN_COUNTS) {
            return;
        }
        let mut objects: BTreeMap<u64, (bool, BTreeMap<ThreadId, User>)> = BTreeMap::new();
        for (thread, op) in trace.ops.iter().filter(|(_, op)| op.contends()) {
            let (written, uses) = objects.entry(op.object).or_default();
            let usage =
                uses.entry(*thread).or_insert(User { thread: *thread, accesses: 0, likeness: 0 });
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
