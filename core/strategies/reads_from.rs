//! Reads-from fuzzing, after Wolff, Shi, Duck, Mathur and Roychoudhury, "Greybox Fuzzing for
//! Concurrency Testing" (ASPLOS 2024).
//!
//! A run has a few constraints of the form "this read sees, or does not see, that write", and delays or hastens
//! threads to meet them. Constraints are about places, not threads, so they are as few with a hundred threads as
//! with two. Taking a lock counts as reading and writing it.

use super::super::SyncKind;
use super::{Candidate, ChoicePoint, Kind, Op, Random, ThreadId, Threads, highest, pick_by_place};

/// Few bugs need more, and more of them mostly contradict each other.
pub const MAX_CONSTRAINTS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Constraint {
    pub read: u64,
    pub write: u64,
    pub sees: bool,
    /// How many times the write goes ahead before the constraint applies.
    pub skip: u64,
    /// The thread that has made the write.
    pub writer: Option<ThreadId>,
}

impl Constraint {
    /// Above 0 to hasten, below to delay.
    fn preference(&self, &Candidate { thread, op }: &Candidate) -> i32 {
        match (self.sees, self.writer) {
            _ if self.skip > 0 => 0,
            (true, None) if op.place == self.read && op.place != self.write => -1,
            (true, Some(writer)) if op.place == self.read && writer != thread => 1,
            // The writer must not go on and overwrite it, or finish what it has begun.
            (true, Some(writer)) if writer == thread && op.kind != Kind::Sync(SyncKind::Unlock) => {
                -1
            }
            (false, _) if op.place == self.write => -1,
            _ => 0,
        }
    }

    /// Returns whether the operation meets it.
    fn ran(&mut self, thread: ThreadId, op: &Op) -> bool {
        if self.skip > 0 {
            self.skip -= u64::from(op.place == self.write);
            return false;
        }
        let is_met = op.place == self.read && self.writer.is_some_and(|writer| writer != thread);
        if op.place == self.write && self.sees {
            self.writer = Some(thread);
        }
        is_met
    }
}

#[derive(Clone, Copy)]
pub struct ReadsFrom {
    /// Those that are still open.
    pub constraints: [Option<Constraint>; MAX_CONSTRAINTS],
    /// Priorities decide among the threads that no constraint concerns. Otherwise a random walk does.
    pub by_priority: bool,
}

impl ReadsFrom {
    pub(super) fn pick(
        &self,
        point: &ChoicePoint,
        threads: &mut Threads,
        random: &mut Random,
    ) -> Option<ThreadId> {
        let preference = |candidate: &Candidate| -> i32 {
            self.constraints.iter().flatten().map(|open| open.preference(candidate)).sum()
        };
        let most = point.candidates.iter().map(preference).max()?;
        let favoured = point.candidates.iter().filter(|candidate| preference(candidate) == most);
        if self.by_priority {
            highest(favoured, threads, random)
        } else {
            pick_by_place(favoured, random)
        }
    }

    pub(super) fn ran(&mut self, thread: ThreadId, op: &Op) {
        for constraint in &mut self.constraints {
            constraint.take_if(|open| open.ran(thread, op));
        }
    }
}
