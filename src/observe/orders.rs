//! Which pairs of conflicting steps have been seen, and in which orders.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::core::{Op, ThreadId};

/// A bound on what is remembered, so that memory stays flat.
const MAX_ORDERS: usize = 1 << 16;

/// The places of pairs of steps on one object, one of them writing, of which the second came next in another thread.
#[derive(Clone, Default)]
pub struct Orders(FxHashSet<(u64, u64)>);

impl Orders {
    /// Takes in the operations of a run.
    pub fn add(&mut self, ops: &[(ThreadId, Op)]) {
        let mut last: FxHashMap<u64, &(ThreadId, Op)> = FxHashMap::default();
        for step @ (thread, op) in ops.iter().filter(|(_, op)| op.contends()) {
            if let Some((other, before)) = last.insert(op.object, step)
                && (other != thread && (before.writes() || op.writes()))
                && self.0.len() < MAX_ORDERS
            {
                self.0.insert((before.place, op.place));
            }
        }
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|(first, second)| first ^ second.rotate_left(1))
    }

    /// How many pairs there are, and how many of them have come in both orders.
    pub fn coverage(&self) -> (usize, usize) {
        let is_mirrored = |&&(first, second): &&(u64, u64)| self.0.contains(&(second, first));
        let both =
            self.0.iter().filter(is_mirrored).filter(|(first, second)| first <= second).count();
        (both + self.0.iter().filter(|pair| !is_mirrored(pair)).count(), both)
    }
}
