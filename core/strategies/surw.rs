//! SURW, after Zhao, Wolff, Mathur and Roychoudhury, "Selectively Uniform Concurrency Testing"
//! (ASPLOS 2025).
//!
//! A run has one shared object, and samples the orders of the accesses to it evenly: the next thread to touch
//! it is drawn in proportion to the accesses that it has left, and the others are held back. Everything else
//! runs by random priority.
//!
//! A thread that does not exist yet can be drawn. Its parent is then not held back, which is the same
//! as the parent carrying its weight.

use super::{Candidate, ChoicePoint, Draw, Op, Random, ThreadId, Threads, highest};

/// Further users of the object are only held back.
const MAX_USERS: usize = 256;
/// The weights of alike threads are divided among them, so they are scaled up first.
const SCALE: u64 = 1 << 16;

#[derive(Clone, Copy)]
pub struct User {
    pub thread: ThreadId,
    pub accesses: u32,
    /// Threads with the same one share their weight.
    pub likeness: u64,
}

#[derive(Clone, Copy)]
pub struct Surw {
    object: u64,
    /// The first `count`, in order of likeness.
    users: [User; MAX_USERS],
    count: usize,
    intended: Option<ThreadId>,
}

impl Surw {
    pub fn new(object: u64, given: impl Iterator<Item = User>) -> Self {
        let mut users = [User { thread: ThreadId::MAIN, accesses: 0, likeness: 0 }; MAX_USERS];
        let count = users.iter_mut().zip(given).map(|(slot, user)| *slot = user).count();
        users[..count].sort_unstable_by_key(|user| (user.likeness, user.thread));
        Self { object, users, count, intended: None }
    }

    fn touches(&self, op: &Op) -> bool {
        op.object == self.object && op.contends()
    }

    fn draw(
        &self,
        random: &mut Random,
        allowed: impl Fn(ThreadId) -> bool + Copy,
    ) -> Option<ThreadId> {
        let weights = || {
            self.users[..self.count].chunk_by(|a, b| a.likeness == b.likeness).flat_map(|alike| {
                let open =
                    alike.iter().filter(move |user| user.accesses > 0 && allowed(user.thread));
                let count = open.clone().count() as u64;
                open.map(move |user| (user.thread, u64::from(user.accesses) * SCALE / count))
            })
        };
        let mut lot = random.below(weights().map(|(_, weight)| weight).sum());
        let drawn =
            weights().find(|(_, weight)| lot.checked_sub(*weight).map(|rest| lot = rest).is_none());
        drawn.map(|(thread, _)| thread)
    }

    pub(super) fn pick(
        &mut self,
        point: &ChoicePoint,
        threads: &mut Threads,
        random: &mut Random,
    ) -> Option<ThreadId> {
        self.intended = self.intended.or_else(|| self.draw(random, |_| true));
        let is_free = |next: &&Candidate| {
            !self.touches(&next.op) || self.intended.is_none_or(|intended| intended == next.thread)
        };
        let is_here = |thread: ThreadId| point.candidates.iter().any(|next| next.thread == thread);
        // If the intended thread cannot come, the draw is made again among those that are here.
        highest(point.candidates.iter().filter(is_free), threads, random)
            .or_else(|| self.draw(random, is_here))
            .or_else(|| highest(point.candidates.iter(), threads, random))
    }

    pub(super) fn ran(&mut self, thread: ThreadId, op: &Op) {
        if self.touches(op) {
            for user in self.users[..self.count].iter_mut().filter(|user| user.thread == thread) {
                user.accesses = user.accesses.saturating_sub(1);
            }
            self.intended = None;
        }
    }
}
