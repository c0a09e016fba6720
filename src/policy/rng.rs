//! Seeded choices. A seed must mean the same for ever, so they are made from ChaCha's raw output by
//! integer arithmetic, not by a library whose methods may change.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

#[derive(Clone)]
pub struct SeededRng(ChaCha8Rng);

impl SeededRng {
    /// Different streams of one seed are independent.
    pub fn new(seed: u64, stream: u64) -> Self {
        let mut key = [0; 32];
        key[..16].copy_from_slice([seed, stream].map(u64::to_le_bytes).as_flattened());
        Self(ChaCha8Rng::from_seed(key))
    }

    pub fn word(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// From 0 up to but not including `bound`; 0 if that is 0.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.word()) * u128::from(bound)) >> 64) as u64
    }

    pub fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == 0
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> Option<T> {
        items.get(self.below(items.len() as u64) as usize).copied()
    }

    /// From 1 to about `most`, with every power of two as likely as any other.
    pub fn any_size(&mut self, most: u64) -> u64 {
        let least = 1 << self.below(u64::from(most.max(1).ilog2()) + 1);
        least + self.below(least)
    }
}

#[cfg(test)]
mod tests {
    use super::SeededRng;

    #[test]
    fn a_seed_keeps_its_meaning() {
        // The first bytes of ChaCha8 with a key and nonce of zeros are 3e 00 ef 2f 89 5f 40 d6.
        assert_eq!(SeededRng::new(0, 0).word(), 0xd640_5f89_2fef_003e);
        assert_eq!(SeededRng::new(0, 0).below(100), 83);
    }
}
