//! Which pairs of conflicting steps have been seen, and in which orders.

use rustc_hash::FxHashSet;

use super::recent::Recent;
use crate::core::Op;
use crate::schedule::{Place, ThreadId};

/// A bound on what is remembered, so that memory stays flat.
const MAX_ORDERS: usize = 1 << 16;

/// A step's site and, for a synchronisation call, the return address that tells its callers apart.
pub type StepKey = (Place, u64);

/// Pairs of steps on one object, one of them writing, of which the second came next in another thread.
#[derive(Clone, Default)]
pub struct Orders(FxHashSet<(StepKey, StepKey)>);

impl Orders {
    pub fn absorb(&mut self, other: &Self) {
        if self.0.len() < MAX_ORDERS {
            self.0.extend(&other.0);
        }
    }

    fn one_sided(&self) -> impl Iterator<Item = &(StepKey, StepKey)> {
        self.0.iter().filter(|&&(first, second)| !self.0.contains(&(second, first)))
    }

    /// How many pairs there are, and how many of them have come in both orders.
    pub fn coverage(&self) -> (usize, usize) {
        let both = self
            .0
            .iter()
            .filter(|&&(first, second)| first <= second && self.0.contains(&(second, first)))
            .count();
        (both + self.one_sided().count(), both)
    }

    /// The sites at which a thread would have to be held up, for an order that has not been seen.
    pub fn wanted(&self) -> FxHashSet<Place> {
        self.one_sided().map(|((place, _), _)| *place).collect()
    }
}

/// A [`StepKey`] within one run, with the number of its site.
type NumberedStep = (u32, u64);

/// Collects the orders of one run.
#[derive(Default)]
pub struct OrderWatch {
    /// By object: its last step, with the thread's number and whether it wrote.
    last: Recent<(NumberedStep, u32, bool)>,
    seen: FxHashSet<(NumberedStep, NumberedStep)>,
}

impl OrderWatch {
    #[inline]
    pub fn note(&mut self, thread: ThreadId, step: NumberedStep, op: &Op) {
        let (last, is_known) = self.last.claim(op.object.rotate_right(2));
        let (before, other, wrote) = std::mem::replace(last, (step, thread.0, op.writes()));
        if is_known && other != thread.0 && (wrote || op.writes()) {
            self.seen.insert((before, step));
        }
    }

    pub fn finish(self, place_of: impl Fn(u32) -> Place) -> Orders {
        let key = |(site, caller): NumberedStep| (place_of(site), caller);
        Orders(self.seen.into_iter().map(|(first, second)| (key(first), key(second))).collect())
    }
}
