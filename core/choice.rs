//! The choices of a run: drawn from one seeded source, and written to one log.

use super::ThreadId;

/// Seeded draws, all made from a source's words by integer arithmetic.
pub trait Draw {
    fn word(&mut self) -> u64;

    /// From 0 up to but not including `bound`; 0 if that is 0.
    fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.word()) * u128::from(bound)) >> 64) as u64
    }

    fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == 0
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> Option<T> {
        items.get(self.below(items.len() as u64) as usize).copied()
    }

    /// From 1 to about `most`, with every power of two as likely as any other.
    fn any_size(&mut self, most: u64) -> u64 {
        let least = 1 << self.below(u64::from(most.max(1).ilog2()) + 1);
        least + self.below(least)
    }
}

/// SplitMix64, after Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators" (OOPSLA 2014).
#[derive(Clone, Copy)]
pub struct Random(u64);

impl Random {
    /// Different streams of one seed are independent.
    pub fn new(seed: u64, stream: u64) -> Self {
        Self(scramble(scramble(seed) ^ stream))
    }
}

/// SplitMix64's function from its state to a word.
#[inline]
pub fn scramble(state: u64) -> u64 {
    let word = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

impl Draw for Random {
    fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        scramble(self.0)
    }
}

/// An entry of a run's log. A run that is given the start of another's log makes the same choices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// The rounds after which a thread that reads nothing new yields, and its quantum.
    Pace { patience: u32, quantum: u32 },
    /// The thread that has gone next, where several could.
    Thread(ThreadId),
}
