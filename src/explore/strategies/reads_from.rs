//! Reads-from fuzzing. A run has a few wishes of the form "this read sees, or does not see, that
//! write", and delays or hastens threads to meet them. Wishes that led to a pair never seen before are
//! kept and mutated.
//!
//! Wishes are about places, not threads, so they are as few with a hundred threads as with two. Taking
//! a lock counts as reading and writing it.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Candidate, ChoicePoint, Planner, Priorities, Strategy, pick_by_place};
use crate::explore::op::{Kind, Op};
use crate::explore::trace::Trace;
use crate::mapping::SyncKind;
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

const MAX_WISHES: usize = 4;
/// Bounds on what is remembered, so that memory stays flat.
const MAX_PAIRS: usize = 1 << 14;
const MAX_CORPUS: usize = 256;
const PLACES_PER_OBJECT: usize = 16;

#[derive(Clone, Copy, Debug)]
struct Wish {
    read: u64,
    write: u64,
    sees: bool,
    /// How many times the delayed operation goes ahead before the wish applies.
    skip: u64,
}

#[derive(Default)]
pub struct Fuzzer {
    /// Places that have touched the same object from different threads. The second writes.
    pairs: BTreeSet<(u64, u64)>,
    seen: FxHashSet<(u64, u64)>,
    corpus: Vec<Vec<Wish>>,
    under_way: FxHashMap<u64, Vec<Wish>>,
}

impl Fuzzer {
    fn new_wish(&self, rng: &mut SeededRng) -> Option<Wish> {
        let &(read, write) = self.pairs.iter().nth(rng.below(self.pairs.len() as u64) as usize)?;
        Some(Wish {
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
        let mut wishes = parent.cloned().unwrap_or_default();
        let index = rng.below(wishes.len() as u64) as usize;
        match rng.below(4) {
            0 if !wishes.is_empty() => wishes[index].sees ^= true,
            1 if !wishes.is_empty() => {
                wishes[index] = self.new_wish(&mut rng).unwrap_or(wishes[index])
            }
            _ => wishes.extend(self.new_wish(&mut rng)),
        }
        if parent.is_none() && rng.one_in(2) {
            wishes.extend(self.new_wish(&mut rng));
        }
        wishes.drain(..wishes.len().saturating_sub(MAX_WISHES));
        self.under_way.insert(run, wishes.clone());
        let priorities = rng.one_in(2).then(|| Priorities::new(SeededRng::new(rng.word(), 0)));
        Some(Box::new(Steering {
            rng,
            priorities,
            wishes: wishes.into_iter().map(|wish| (wish, None)).collect(),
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
        if let Some(wishes) = self.under_way.remove(&run).filter(|_| self.seen.len() > known) {
            self.corpus.push(wishes);
            self.corpus.drain(..self.corpus.len().saturating_sub(MAX_CORPUS));
        }
    }
}

struct Steering {
    rng: SeededRng,
    /// What decides among the threads that no wish concerns. Without it, a random walk does.
    priorities: Option<Priorities>,
    /// The wishes that are still open, each with the thread that has made its write.
    wishes: Vec<(Wish, Option<ThreadId>)>,
}

impl Steering {
    /// Above 0 to hasten, below to delay.
    fn urge(&self, candidate: &Candidate) -> i32 {
        let place = candidate.op.place;
        let of = |(wish, writer): &(Wish, Option<ThreadId>)| match (wish.sees, writer) {
            _ if wish.skip > 0 => 0,
            (true, None) if place == wish.read && place != wish.write => -1,
            (true, Some(writer)) if place == wish.read && *writer != candidate.thread => 1,
            // The writer must not go on and overwrite it, or finish what it has begun.
            (true, Some(writer))
                if *writer == candidate.thread
                    && candidate.op.kind != Kind::Sync(SyncKind::Unlock) =>
            {
                -1
            }
            (false, _) if place == wish.write => -1,
            _ => 0,
        };
        self.wishes.iter().map(of).sum()
    }
}

impl Strategy for Steering {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let most = step.candidates.iter().map(|candidate| self.urge(candidate)).max();
        let favoured: Vec<Candidate> = step
            .candidates
            .iter()
            .copied()
            .filter(|candidate| Some(self.urge(candidate)) == most)
            .collect();
        let picked = match &mut self.priorities {
            Some(priorities) => priorities.highest(favoured.iter()),
            None => pick_by_place(&mut self.rng, &favoured),
        };
        picked.unwrap_or(step.candidates[0].thread)
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        self.wishes.retain_mut(|(wish, writer)| {
            if wish.skip > 0 {
                wish.skip -= u64::from(op.place == wish.write);
                return true;
            }
            let met =
                op.place == wish.read && wish.sees && writer.is_some_and(|writer| writer != thread);
            if op.place == wish.write && wish.sees {
                *writer = Some(thread);
            }
            !met
        });
    }

    fn gave_way(&mut self, thread: ThreadId) {
        self.priorities.iter_mut().for_each(|priorities| priorities.drop_to_bottom(thread));
    }
}
