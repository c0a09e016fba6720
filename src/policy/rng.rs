//! The seeded choices of `record`. A seed must mean the same for ever, so they are made from ChaCha's raw output by
//! integer arithmetic, not by a library whose methods may change.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::core::choice::Draw;

#[derive(Clone)]
pub struct SeededRng(ChaCha8Rng);

impl SeededRng {
    /// Different streams of one seed are independent.
    pub fn new(seed: u64, stream: u64) -> Self {
        let mut key = [0; 32];
        key[..16].copy_from_slice([seed, stream].map(u64::to_le_bytes).as_flattened());
        Self(ChaCha8Rng::from_seed(key))
    }
}

impl Draw for SeededRng {
    fn word(&mut self) -> u64 {
        self.0.next_u64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_keeps_its_meaning() {
        // The first bytes of ChaCha8 with a key and nonce of zeros are 3e 00 ef 2f 89 5f 40 d6.
        assert_eq!(SeededRng::new(0, 0).word(), 0xd640_5f89_2fef_003e);
        assert_eq!(SeededRng::new(0, 0).below(100), 83);
    }
}
