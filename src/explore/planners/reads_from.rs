//! Choosing the constraints of reads-from fuzzing. Those that have led to a pair of a read and a write that was
//! never seen before are kept and mutated.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Course, Draw, Planner, Random, Strategy, Trace};
use crate::core::strategies::reads_from::{Constraint, MAX_CONSTRAINTS, ReadsFrom};
use crate::core::{Op, ThreadId};

/// Bounds on what is remembered, so that memory stays flat.
const MAX_PAIRS: usize = 1 << 14;
const MAX_CORPUS: usize = 256;
const PLACES_PER_OBJECT: usize = 16;

#[derive(Default)]
pub struct Fuzzer {
    /// Places that have touched the same object from different threads. The second writes.
    pairs: BTreeSet<(u64, u64)>,
    seen: FxHashSet<(u64, u64)>,
    corpus: Vec<Vec<Constraint>>,
    under_way: FxHashMap<u64, Vec<Constraint>>,
}

impl Fuzzer {
    fn new_constraint(&self, rng: &mut Random) -> Option<Constraint> {
        let &(read, write) = self.pairs.iter().nth(rng.below(self.pairs.len() as u64) as usize)?;
        Some(Constraint {
            read,
            write,
            sees: rng.one_in(2),
            skip: if rng.one_in(4) { rng.any_size(4) } else { 0 },
            writer: None,
        })
    }
}

impl Planner for Fuzzer {
    fn plan(&mut self, run: u64, mut rng: Random) -> Option<Course> {
        let parent = self.corpus.get(rng.below(2 * self.corpus.len() as u64) as usize);
        let mut constraints = parent.cloned().unwrap_or_default();
        let index = rng.below(constraints.len() as u64) as usize;
        match rng.below(4) {
            0 if !constraints.is_empty() => constraints[index].sees ^= true,
            1 if !constraints.is_empty() => {
                constraints[index] = self.new_constraint(&mut rng).unwrap_or(constraints[index])
            }
            _ => constraints.extend(self.new_constraint(&mut rng)),
        }
        if parent.is_none() && rng.one_in(2) {
            constraints.extend(self.new_constraint(&mut rng));
        }
        constraints.drain(..constraints.len().saturating_sub(MAX_CONSTRAINTS));
        self.under_way.insert(run, constraints.clone());
        let constraints = std::array::from_fn(|index| constraints.get(index).copied());
        Some(Strategy::ReadsFrom(ReadsFrom { constraints, by_priority: rng.one_in(2) }).into())
    }

    fn learn(&mut self, run: u64, trace: &Trace) {
        let mut users: FxHashMap<u64, Vec<(ThreadId, Op)>> = FxHashMap::default();
        let mut last_write: FxHashMap<u64, u64> = FxHashMap::default();
        let known = self.seen.len();
        for &(thread, op) in trace.ops.iter().filter(|(_, op)| op.contends()) {
            let earlier = users.entry(op.object).or_default();
            for (_, other) in earlier.iter().filter(|(user, _)| *user != thread) {
                let both_ways =
                    [(other.place, op.place, op.writes()), (op.place, other.place, other.writes())];
                let room = MAX_PAIRS - self.pairs.len();
                self.pairs.extend(
                    both_ways
                        .into_iter()
                        .filter(|pair| pair.2)
                        .map(|pair| (pair.0, pair.1))
                        .take(room),
                );
            }
            if earlier.len() < PLACES_PER_OBJECT
                && earlier.iter().all(|(_, other)| other.place != op.place)
            {
                earlier.push((thread, op));
            }
            if self.seen.len() < MAX_PAIRS {
                self.seen.insert((op.place, last_write.get(&op.object).copied().unwrap_or(0)));
            }
            last_write.extend(op.writes().then_some((op.object, op.place)));
        }
        if let Some(constraints) = self.under_way.remove(&run).filter(|_| self.seen.len() > known) {
            self.corpus.push(constraints);
            self.corpus.drain(..self.corpus.len().saturating_sub(MAX_CORPUS));
        }
    }
}
