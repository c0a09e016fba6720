//! Inputs: written down as the world gives them, and fed back in replay.
//!
//! Replay is driven by the recording. A call that has an answer there gets it, and any other call is
//! made as it would be live. So it does not matter that standard output is a terminal in one run and
//! a pipe in the next.

use std::collections::VecDeque;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::Engine;
use super::time::{Base, SECOND, TimeMode};
use crate::arch::abi;
use crate::error::{Context, Result};
use crate::schedule::{Answer, Input, Schedule, Turn};

/// A thread that reads the clock this many times in a row is given a batch.
const BATCH_AFTER: u32 = 8;

/// An address and a length in the program's memory.
pub(super) type Buffer = (u64, u64);

/// Standard input for many runs. It is read when the first of them asks.
#[derive(Clone, Default)]
pub struct SharedStdin(Arc<Mutex<StdinSoFar>>);

#[derive(Default)]
struct StdinSoFar {
    bytes: Vec<u8>,
    source: Option<Box<dyn Read + Send>>,
}

impl SharedStdin {
    pub fn new(source: impl Read + Send + 'static) -> Self {
        Self(Arc::new(Mutex::new(StdinSoFar { bytes: Vec::new(), source: Some(Box::new(source)) })))
    }

    /// As much as any run has asked for.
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

/// Where a run in virtual time gets what the world would have given it.
#[derive(Clone, Default)]
pub struct InputSource {
    /// Without it, standard input is live.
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
        for turn in schedule.turns() {
            let Turn::Slice(slice) = turn else { continue };
            for input in slice.inputs {
                match input.answer {
                    Answer::Stream(bytes) => stdin.extend(bytes),
                    Answer::Random(bytes) => random.extend(bytes),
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

#[derive(Clone)]
struct Batch {
    call: u64,
    base: Option<Base>,
    /// How many nanoseconds the second word of a reading counts in.
    unit: i128,
}

#[derive(Clone, Default)]
pub(super) struct Inputs {
    /// The latest slice came from a recording.
    pub replaying: bool,
    pub supply: InputSource,
    pub stdin_used: usize,
    pub random_used: usize,
    /// Clock reads since the last call of another kind.
    pub clock_streak: u32,
    batch: Option<Batch>,
}

impl Engine {
    pub(super) fn is_replaying(&self) -> bool {
        self.model.inputs.replaying
    }

    /// Whether the last many calls have all been reads of a clock.
    pub fn is_watching_the_clock(&self) -> bool {
        let streak = self.model.inputs.clock_streak;
        streak > 0 && streak.is_multiple_of(BATCH_AFTER)
    }

    /// From here on the running slice gets live inputs.
    pub fn leave_recording(&mut self) {
        self.model.inputs.replaying = false;
        if self.model.running.is_some() {
            self.close_batch();
            self.running_mut().feed = None;
        }
    }

    /// The next recorded answer to the present call, if `wanted` can use it.
    pub(super) fn answer<T>(&mut self, wanted: impl FnOnce(&Answer) -> Option<T>) -> Option<T> {
        let call = self.span().calls;
        let feed: &mut VecDeque<Input> = self.running_mut().feed.as_mut()?;
        while feed.front()?.call < call {
            feed.pop_front();
        }
        let taken = wanted(&feed.front().filter(|input| input.call == call)?.answer)?;
        feed.pop_front();
        Some(taken)
    }

    pub(super) fn log(&mut self, answer: Answer) {
        let size = match &answer {
            Answer::Stream(bytes) | Answer::Random(bytes) => bytes.len(),
            Answer::Fed { data, .. } => data.iter().map(Vec::len).sum(),
            Answer::Batch(readings) => 16 * readings.len(),
            _ => 0,
        };
        let (call, kept) = (self.span().calls, self.journal.is_kept());
        let running = self.running_mut();
        running.input_bytes += size + size_of::<Input>();
        if kept {
            running.inputs.push(Input { call, answer });
        }
    }

    /// Gives the call its recorded result and fills its output `buffers`, never past their ends.
    pub(super) fn feed(&mut self, buffers: &[Buffer]) -> Option<i64> {
        let (result, data) = self.answer(|answer| match answer {
            Answer::Fed { result, data } => Some((*result, data.clone())),
            _ => None,
        })?;
        for (&(address, length), bytes) in buffers.iter().zip(&data) {
            self.target.procfs().write(address, &bytes[..bytes.len().min(length as usize)]);
        }
        self.log(Answer::Fed { result, data });
        Some(result)
    }

    /// Writes down a result and what it left in the call's output `buffers`.
    pub(super) fn keep(&mut self, result: i64, buffers: &[Buffer]) -> i64 {
        let read =
            |&(address, length): &Buffer| self.target.procfs().read_some(address, length as usize);
        let data = if result < 0 { Vec::new() } else { buffers.iter().map(read).collect() };
        self.log(Answer::Fed { result, data });
        result
    }

    /// A call whose whole effect is its result and its output buffers.
    pub(super) fn input(
        &mut self,
        buffers: &[Buffer],
        live: impl FnOnce(&mut Self) -> Result<i64>,
    ) -> Result<i64> {
        if let Some(result) = self.feed(buffers) {
            return Ok(result);
        }
        let result = live(self)?;
        Ok(self.keep(result, buffers))
    }

    pub(super) fn recorded_value(&mut self) -> Option<i64> {
        self.answer(|answer| match answer {
            Answer::Live(value) => Some(*value),
            _ => None,
        })
    }

    /// A number that the program is to see: the recorded one, or else `live`.
    pub(super) fn agree(&mut self, live: i64) -> i64 {
        let value = self.recorded_value().unwrap_or(live);
        self.log(Answer::Live(value));
        value
    }

    /// Whether the recording says that the call blocked here.
    pub(super) fn blocked_in_recording(&mut self) -> bool {
        self.answer(|answer| (*answer == Answer::Blocked).then_some(())).is_some()
    }

    /// At most `length` random bytes.
    pub(super) fn random_bytes(&mut self, length: usize) -> Vec<u8> {
        let recorded = self.answer(|answer| match answer {
            Answer::Random(bytes) => Some(bytes[..bytes.len().min(length)].to_vec()),
            _ => None,
        });
        let bytes = recorded.unwrap_or_else(|| {
            let mut bytes = vec![0; length];
            let inputs = &self.model.inputs;
            if self.time_mode() == TimeMode::Virtual {
                ChaCha8Rng::seed_from_u64(inputs.random_used as u64).fill_bytes(&mut bytes);
                let supplied = inputs.supply.random.iter().skip(inputs.random_used);
                bytes.iter_mut().zip(supplied).for_each(|(byte, supplied)| *byte = *supplied);
            } else {
                let _ = std::fs::File::open("/dev/urandom")
                    .and_then(|mut file| file.read_exact(&mut bytes));
            }
            bytes
        });
        self.model.inputs.random_used += bytes.len();
        self.log(Answer::Random(bytes.clone()));
        bytes
    }

    pub(super) fn supplied_stdin(&self, length: usize) -> Option<Vec<u8>> {
        let inputs = &self.model.inputs;
        Some(inputs.supply.stdin.as_ref()?.read(inputs.stdin_used, length))
    }

    /// After a clock read: lets the reads that follow go through the page without a stop.
    pub(super) fn open_batch(&mut self, base: Option<Base>, unit: i128) {
        let recorded = self.answer(|answer| match answer {
            Answer::Batch(differences) => Some(differences.clone()),
            _ => None,
        });
        let process = self.target.procfs();
        if let Some(differences) = recorded {
            let sums = differences.iter().take(abi::BATCH_CAPACITY as usize).scan(
                [0_u64; 2],
                |sum, (a, b)| {
                    *sum = [sum[0].wrapping_add_signed(*a), sum[1].wrapping_add_signed(*b)];
                    Some(*sum)
                },
            );
            let words: Vec<u64> = sums.flatten().collect();
            process.write_words(abi::BATCH, &words);
            process.write_words(
                abi::BATCH_NEXT,
                &[abi::BATCH, abi::BATCH + 8 * words.len() as u64, 1],
            );
        } else if self.time_mode() != TimeMode::Virtual
            && self.model.inputs.clock_streak >= BATCH_AFTER
        {
            process.write_words(
                abi::BATCH_NEXT,
                &[abi::BATCH, abi::BATCH + 16 * abi::BATCH_CAPACITY, 0],
            );
        } else {
            return;
        }
        self.model.inputs.batch = Some(Batch { call: self.span().calls, base, unit });
    }

    fn batch_readings(&self) -> Vec<[i64; 2]> {
        let process = self.target.procfs();
        let used = process.word(abi::BATCH_NEXT).unwrap_or(0).saturating_sub(abi::BATCH);
        let bytes = process.read_some(abi::BATCH, used.min(16 * abi::BATCH_CAPACITY) as usize);
        let words: Vec<i64> =
            bytes.as_chunks().0.iter().map(|word| i64::from_le_bytes(*word)).collect();
        words.as_chunks().0.to_vec()
    }

    pub(super) fn batch_so_far(&self) -> Option<Input> {
        let call = self.model.inputs.batch.as_ref()?.call;
        let differences = self.batch_readings().into_iter().scan([0_i64; 2], |last, next| {
            let last = std::mem::replace(last, next);
            Some((next[0].wrapping_sub(last[0]), next[1].wrapping_sub(last[1])))
        });
        Some(Input { call, answer: Answer::Batch(differences.collect()) })
    }

    /// Must come before the clock's next call is counted.
    pub(super) fn close_batch(&mut self) {
        let Some(input) = self.batch_so_far() else { return };
        if let (Some(Batch { base: Some(base), unit, .. }), Some(&[seconds, rest])) =
            (self.model.inputs.batch.take(), self.batch_readings().last())
        {
            // The last reading may be of another clock than the first.
            let reading = i128::from(seconds) * i128::from(SECOND) + i128::from(rest) * unit;
            if (0..10 * i128::from(SECOND))
                .contains(&(reading - self.model.time.reading(Some(base))))
            {
                self.note_reading(base, reading);
            }
        }
        self.target.procfs().write_words(abi::BATCH_NEXT, &[0, 0]);
        self.log(input.answer);
    }
}
