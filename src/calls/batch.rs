//! Batches of clock readings. A thread that reads the clock again and again would stop each time, so
//! the stand-ins in the engine's page collect its readings, or hand recorded ones out, without a stop.

use super::context::CallContext;
use crate::arch::abi;
use crate::core::time::WATCHING;
use crate::model::{Base, SECOND};
use crate::schedule::{Answer, Input};

#[derive(Clone)]
pub(super) struct Batch {
    call: u64,
    base: Option<Base>,
    /// How many nanoseconds the second word of a reading counts in.
    unit: i128,
}

impl CallContext<'_> {
    /// After a clock read: lets the reads that follow go through the page without a stop.
    pub(super) fn open_batch(&mut self, base: Option<Base>, unit: i128) {
        let recorded = self.answer(|answer| match answer {
            Answer::Batch(differences) => Some(differences.clone()),
            _ => None,
        });
        let process = self.procfs();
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
        } else if !self.is_virtual() && self.machine.state.inputs.clock_streak >= WATCHING {
            process.write_words(
                abi::BATCH_NEXT,
                &[abi::BATCH, abi::BATCH + 16 * abi::BATCH_CAPACITY, 0],
            );
        } else {
            return;
        }
        self.tape.batch = Some(Batch { call: self.call_index(), base, unit });
    }

    fn batch_readings(&self) -> Vec<[i64; 2]> {
        let process = self.procfs();
        let used = process.word(abi::BATCH_NEXT).unwrap_or(0).saturating_sub(abi::BATCH);
        let bytes = process.read_some(abi::BATCH, used.min(16 * abi::BATCH_CAPACITY) as usize);
        let words: Vec<i64> =
            bytes.as_chunks().0.iter().map(|word| i64::from_le_bytes(*word)).collect();
        words.as_chunks().0.to_vec()
    }

    pub fn batch_so_far(&self) -> Option<Input> {
        let call = self.tape.batch.as_ref()?.call;
        let differences = self.batch_readings().into_iter().scan([0_i64; 2], |last, next| {
            let last = std::mem::replace(last, next);
            Some((next[0].wrapping_sub(last[0]), next[1].wrapping_sub(last[1])))
        });
        Some(Input { call, answer: Answer::Batch(differences.collect()) })
    }

    /// Must come before the clock's next call is counted.
    pub fn close_batch(&mut self) {
        let Some(input) = self.batch_so_far() else { return };
        if let (Some(Batch { base: Some(base), unit, .. }), Some(&[seconds, rest])) =
            (self.tape.batch.take(), self.batch_readings().last())
        {
            // The last reading may be of another clock than the first.
            let reading = i128::from(seconds) * i128::from(SECOND) + i128::from(rest) * unit;
            if (0..10 * i128::from(SECOND)).contains(&(reading - self.time().reading(Some(base)))) {
                self.machine.world.note_reading(self.thread, base, reading);
            }
        }
        self.procfs().write_words(abi::BATCH_NEXT, &[0, 0]);
        self.log(input.answer);
    }
}
