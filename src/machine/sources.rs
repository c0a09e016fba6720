//! Where a run in virtual time gets its standard input and its random bytes.

use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::error::{Context, Result};
use crate::schedule::{Answer, Schedule, Turn};

/// Standard input for many runs. It is read when the first of them asks.
#[derive(Clone, Default)]
pub struct SharedStdin(Arc<Mutex<StdinSoFar>>);

impl SharedStdin {
    pub fn new(source: impl Read + Send + 'static) -> Self {
        Self(Arc::new(Mutex::new(StdinSoFar { bytes: Vec::new(), source: Some(Box::new(source)) })))
    }

    /// The bytes that have been read so far, by any run.
    pub fn so_far(&self) -> Vec<u8> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).bytes.clone()
    }

    fn read(&self, offset: usize, length: usize) -> Vec<u8> {
        let mut guard = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let StdinSoFar { bytes, source } = &mut *guard;
        let end = offset.saturating_add(length);
        let missing = end.saturating_sub(bytes.len());
        if let Some(reader) = source
            && reader.take(missing as u64).read_to_end(bytes).unwrap_or(0) < missing
        {
            *source = None;
        }
        bytes[offset.min(bytes.len())..end.min(bytes.len())].to_vec()
    }
}

#[derive(Default)]
struct StdinSoFar {
    bytes: Vec<u8>,
    source: Option<Box<dyn Read + Send>>,
}

/// Where a run in virtual time gets what the world would have given it.
#[derive(Clone, Default)]
pub struct InputSource {
    /// `None` leaves standard input to the kernel.
    pub stdin: Option<SharedStdin>,
    /// Random bytes come from here first, and then from a fixed seed.
    random: Arc<Vec<u8>>,
}

impl InputSource {
    /// Stands in for a standard input that the engine supplies: always ready, and at its end.
    pub fn empty_stream() -> Result<OwnedFd> {
        Ok(UnixStream::pair().context("cannot make a socket")?.0.into())
    }

    pub fn with_stdin(stdin: SharedStdin) -> Self {
        Self { stdin: Some(stdin), random: Arc::default() }
    }

    /// The standard input and random bytes of a recording, for a run that may leave it.
    pub fn of(schedule: &Schedule) -> Self {
        let (mut stdin, mut random) = (Vec::new(), Vec::new());
        // A search's random bytes follow from its choices.
        let is_searched =
            schedule.provenance().is_some_and(|known| known.variation.random_seed() != 0);
        for turn in schedule.turns() {
            let Turn::Slice(slice) = turn else { continue };
            for input in slice.inputs {
                match input.answer {
                    Answer::Stream(bytes) => stdin.extend(bytes),
                    Answer::Random(bytes) if !is_searched => random.extend(bytes),
                    _ => {}
                }
            }
        }
        let recorded = schedule.header.is_some();
        Self {
            stdin: recorded.then(|| SharedStdin::new(std::io::Cursor::new(stdin))),
            random: random.into(),
        }
    }
}

/// How far a run has got with its inputs.
#[derive(Clone, Default)]
pub struct InputCursor {
    source: InputSource,
    pub stdin_used: usize,
    pub random_used: usize,
    /// Clock reads since the last call of another kind.
    pub clock_streak: u32,
}

impl InputCursor {
    pub fn new(source: InputSource) -> Self {
        Self { source, ..Self::default() }
    }

    /// The next bytes of standard input, unless that is live.
    pub fn peek_stdin(&self, length: usize) -> Option<Vec<u8>> {
        Some(self.source.stdin.as_ref()?.read(self.stdin_used, length))
    }

    /// The next random bytes, which are the same in every run with this seed.
    pub fn peek_random(&self, seed: u32, bytes: &mut [u8]) {
        ChaCha8Rng::seed_from_u64(u64::from(seed) << 32 ^ self.random_used as u64)
            .fill_bytes(bytes);
        let supplied = self.source.random.iter().skip(self.random_used).filter(|_| seed == 0);
        bytes.iter_mut().zip(supplied).for_each(|(byte, supplied)| *byte = *supplied);
    }
}
