//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

use crate::core::choice::Draw;
use crate::policy::SeededRng;

/// Every run of a property test tries the same cases.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Gives `read` seeded mutations of the samples. `PREP_GDB_FUZZ_CASES` says how many, and a reader
/// that is `quicker` than that of schedules gets so many times more.
pub fn fuzz(samples: &[Vec<u8>], quicker: u64, read: impl Fn(&[u8])) {
    const EDGES: [&[u8]; 10] = [
        b"18446744073709551615",
        b"4294967296",
        b"-1",
        b"0",
        b"0x",
        b"\xff\xfe",
        b"\xc3\xa9",
        b"\"",
        b"\\",
        b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    ];
    let cases: u64 =
        std::env::var("PREP_GDB_FUZZ_CASES").map_or(3000, |cases| cases.parse().unwrap());
    let mut rng = SeededRng::new(1, 0);
    let mut below = |bound: usize| rng.below(bound as u64) as usize;
    for case in 0..cases * quicker {
        let mut bytes = samples[below(samples.len())].clone();
        for _ in 0..=below(4) {
            let (donor, at) = (&samples[below(samples.len())], below(bytes.len() + 1));
            let from = below(donor.len());
            let piece = match below(4) {
                0 => Vec::new(),
                1 => (0..=below(3)).map(|_| below(256) as u8).collect(),
                2 => EDGES[below(EDGES.len())].to_vec(),
                _ => donor[from..donor.len().min(from + below(60))].to_vec(),
            };
            let removed = if below(16) == 0 { bytes.len() } else { below(4) };
            bytes.splice(at..bytes.len().min(at + removed), piece);
        }
        let survived = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| read(&bytes)));
        assert!(survived.is_ok(), "case {case}: b\"{}\"", bytes.escape_ascii());
    }
}
