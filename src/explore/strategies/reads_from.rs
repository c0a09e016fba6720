//! Reads-from fuzzing, after Wolff, Shi, Duck, Mathur and Roychoudhury, "Greybox Fuzzing for
//! Concurrency Testing" (ASPLOS 2024).
//!
//! A run has a few constraints of the form "this read sees, or does not see, that
//! write", and delays or hastens threads to meet them. Constraints that led to a pair never seen before are
//! kept and mutated.
//!
//! Constraints are about places, not threads, so they are as few with a hundred threads as with two. Taking
//! a lock counts as reading and writing it.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Candidate, ChoicePoint, Planner, Priorities, Strategy, pick_by_place};
use crate::explore::op::{Kind, Op};
use crate::explore::trace::Trace;
use crate::mapping::SyncKind;
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

/// Few bugs need more constraints, and more of them mostly contradict each other.
const MAX_CONSTRAINTS: usize = 4;
/// Bounds on what is remembered, so that memory stays flat.
const MAX_PAIRS: usize = 1 << 14;
const MAX_CORPUS: usize = 256;
const PLACES_PER_OBJECT: usize = 16;

#[derive(Clone, Copy, Debug)]
struct Constraint {
    read: u64,
    write: u64,
    sees: bool,
    /// How many times the delayed operation goes ahead before the constraint applies.
    skip: u64,
}

#[derive(Default)]
pub struct Fuzzer {
    /// Places that have touched the same object from different threads. The second writes.
    pairs: BTreeSet<(u64, u64)>,
    seen: FxHashSet<(u64, u64)>,
    corpus: Vec<Vec<Constraint>>,
    under_way: FxHashMap<u64, Vec<Constraint>>,
}

impl Fuzzer {
    fn new_constraint(&self, rng: &mut SeededRng) -> Option<Constraint> {
        let &(read, write) = self.pairs.iter().nth(rng.below(self.pairs.len() as u64) as usize)?;
        Some(Constraint {
            read,
            write,
            sees: rng.one_in(2),
            skip: if rng.one_in(4) { rng.any_size(4) } else { 0 },
        })
    }
}

impl Planner for Fuzzer {
    fn plan(&mut self, run: u64, mut rng: SeededRng) -> Option<Box<dyn Strategy>> {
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
        let priorities = rng.one_in(2).then(|| Priorities::new(SeededRng::new(rng.word(), 0)));
        Some(Box::new(Steering {
            rng,
            priorities,
            constraints: constraints.into_iter().map(|constraint| (constraint, None)).collect(),
        }))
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

struct Steering {
    rng: SeededRng,
    /// What decides among the threads that no constraint concerns. Without it, a random walk does.
    priorities: Option<Priorities>,
    /// The constraints that are still open, each with the thread that has made its write.
    constraints: Vec<(Constraint, Option<ThreadId>)>,
}

impl Steering {
    /// Above 0 to hasten, below to delay.
    fn preference(&self, candidate: &Candidate) -> i32 {
        let place = candidate.op.place;
        let of =
            |(constraint, writer): &(Constraint, Option<ThreadId>)| match (constraint.sees, writer)
            {
                _ if constraint.skip > 0 => 0,
                (true, None) if place == constraint.read && place != constraint.write => -1,
                (true, Some(writer)) if place == constraint.read && *writer != candidate.thread => {
                    1
                }
                // The writer must not go on and overwrite it, or finish what it has begun.
                (true, Some(writer))
                    if *writer == candidate.thread
                        && candidate.op.kind != Kind::Sync(SyncKind::Unlock) =>
                {
                    -1
                }
                (false, _) if place == constraint.write => -1,
                _ => 0,
            };
        self.constraints.iter().map(of).sum()
    }
}

impl Strategy for Steering {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let most = step.candidates.iter().map(|candidate| self.preference(candidate)).max();
        let favoured: Vec<Candidate> = step
            .candidates
            .iter()
            .copied()
            .filter(|candidate| Some(self.preference(candidate)) == most)
            .collect();
        let picked = match &mut self.priorities {
            Some(priorities) => priorities.highest(favoured.iter()),
            None => pick_by_place(&mut self.rng, &favoured),
        };
        picked.unwrap_or(step.candidates[0].thread)
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        self.constraints.retain_mut(|(constraint, writer)| {
            if constraint.skip > 0 {
                constraint.skip -= u64::from(op.place == constraint.write);
                return true;
            }
            let met = op.place == constraint.read
                && constraint.sees
                && writer.is_some_and(|writer| writer != thread);
            if op.place == constraint.write && constraint.sees {
                *writer = Some(thread);
            }
            !met
        });
    }

    fn gave_way(&mut self, thread: ThreadId) {
        self.priorities.iter_mut().for_each(|priorities| priorities.drop_to_bottom(thread));
    }
}
