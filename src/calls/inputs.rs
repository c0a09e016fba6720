//! Inputs: written down as the world gives them, and fed back in replay.
//!
//! Replay is driven by the recording. A call that has an answer there gets it, and any other call is
//! made as it would be live. So it does not matter that standard output is a terminal in one run and
//! a pipe in the next.

use std::collections::VecDeque;
use std::io::Read;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::batch::Batch;
use super::context::CallContext;
use crate::error::Result;
use crate::schedule::{Answer, Input};

/// An address and a length in the program's memory.
pub(super) type Buffer = (u64, u64);

/// The inputs of the slice in progress, and the hash of what it has done.
#[derive(Clone, Default)]
pub struct Tape {
    /// The thread's count of calls when the slice began. Inputs are numbered from there.
    pub first_call: u64,
    /// Whether the schedule is being kept. If not, inputs are only measured.
    pub is_kept: bool,
    pub inputs: Vec<Input>,
    /// Roughly how much room they take.
    pub bytes: usize,
    /// The recorded inputs that are still to come, when the slice is being replayed.
    pub recorded: VecDeque<Input>,
    pub(super) batch: Option<Batch>,
    /// What replay compares: a hash of the calls, their output and their paths.
    pub check: u64,
    /// It has finished a call that it was blocked in, or got further with it.
    pub progressed: bool,
}

impl Tape {
    pub fn new(first_call: u64, is_kept: bool, recorded: Vec<Input>) -> Self {
        Self { first_call, is_kept, recorded: recorded.into(), ..Self::default() }
    }
}

impl CallContext<'_> {
    /// The number of the present call in its slice.
    pub(super) fn call_index(&self) -> u64 {
        self.own().clock.calls - self.tape.first_call
    }

    /// Adds to what replay will check.
    pub fn mix(&mut self, bytes: &[u8]) {
        self.tape.check = xxh3_64_with_seed(bytes, self.tape.check);
    }

    /// The next recorded answer to the present call, if `wanted` can use it.
    pub(super) fn answer<T>(&mut self, wanted: impl FnOnce(&Answer) -> Option<T>) -> Option<T> {
        let call = self.call_index();
        let feed = &mut self.tape.recorded;
        while feed.front()?.call < call {
            feed.pop_front();
        }
        let taken = wanted(&feed.front().filter(|input| input.call == call)?.answer)?;
        feed.pop_front();
        Some(taken)
    }

    /// Writes down an answer to the present call.
    pub fn log(&mut self, answer: Answer) {
        let size = match &answer {
            Answer::Stream(bytes) | Answer::Random(bytes) => bytes.len(),
            Answer::Fed { data, .. } => data.iter().map(Vec::len).sum(),
            Answer::Batch(readings) => 16 * readings.len(),
            _ => 0,
        };
        let call = self.call_index();
        self.tape.bytes += size + size_of::<Input>();
        if self.tape.is_kept {
            self.tape.inputs.push(Input { call, answer });
        }
    }

    /// Gives the call its recorded result and fills its output `buffers`, never past their ends.
    pub(super) fn feed(&mut self, buffers: &[Buffer]) -> Option<i64> {
        let (result, data) = self.answer(|answer| match answer {
            Answer::Fed { result, data } => Some((*result, data.clone())),
            _ => None,
        })?;
        for (&(address, length), bytes) in buffers.iter().zip(&data) {
            self.procfs().write(address, &bytes[..bytes.len().min(length as usize)]);
        }
        self.log(Answer::Fed { result, data });
        Some(result)
    }

    /// Writes down a result and what it left in the call's output `buffers`.
    pub(super) fn keep(&mut self, result: i64, buffers: &[Buffer]) -> i64 {
        let read = |&(address, length): &Buffer| self.procfs().read_some(address, length as usize);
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
    pub fn random_bytes(&mut self, length: usize) -> Vec<u8> {
        let recorded = self.answer(|answer| match answer {
            Answer::Random(bytes) => Some(bytes[..bytes.len().min(length)].to_vec()),
            _ => None,
        });
        let bytes = recorded.unwrap_or_else(|| {
            let mut bytes = vec![0; length];
            if self.is_virtual() {
                self.machine
                    .state
                    .inputs
                    .peek_random(self.machine.state.choices.variation.random_seed(), &mut bytes);
            } else {
                let _ = std::fs::File::open("/dev/urandom")
                    .and_then(|mut file| file.read_exact(&mut bytes));
            }
            bytes
        });
        self.machine.state.inputs.random_used += bytes.len();
        self.log(Answer::Random(bytes.clone()));
        bytes
    }
}
