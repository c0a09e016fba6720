//! What probes have logged in the running slice, on its way from the program's memory to the policy.

use crate::arch::{CONTROL, LOG};
use crate::tracee::Procfs;

pub const ENTRY_SIZE: usize = 16;
/// This many entries come with the words of control, which spares a short stretch a second reading.
const FIRST_ENTRIES: usize = 12;
const LOG_OFFSET: usize = (LOG.start - CONTROL) as usize;

#[derive(Clone, Copy, Debug)]
pub struct LogEntry {
    pub tag: u32,
    pub value: u64,
}

#[derive(Default)]
pub struct Log {
    /// It never shrinks, so that it is neither allocated nor cleared for each reading.
    buffer: Vec<u8>,
    filled: usize,
}

impl Log {
    /// Adds what a process has logged. Returns what is left of its budgets of work and of steps.
    pub(super) fn fetch(&mut self, procfs: &Procfs) -> Option<[u64; 2]> {
        let words = procfs.words::<{ (LOG_OFFSET + FIRST_ENTRIES * ENTRY_SIZE) / 8 }>(CONTROL)?;
        let [_, work, steps, end, ..] = words;
        let length = (end.clamp(LOG.start, LOG.end) - LOG.start) as usize;
        if self.buffer.len() < self.filled + length {
            self.buffer.resize(self.filled + length, 0);
        }
        let room = &mut self.buffer[self.filled..][..length];
        self.filled += if length <= FIRST_ENTRIES * ENTRY_SIZE {
            room.copy_from_slice(
                &words.map(u64::to_le_bytes).as_flattened()[LOG_OFFSET..][..length],
            );
            length
        } else {
            procfs.fill(LOG.start, room)
        };
        Some([work, steps])
    }

    pub fn clear(&mut self) {
        self.filled = 0;
    }

    pub fn drain(&mut self) -> impl Iterator<Item = LogEntry> {
        let entry = |bytes: &[u8; ENTRY_SIZE]| {
            let both = u128::from_le_bytes(*bytes);
            LogEntry { value: both as u64, tag: (both >> 64) as u32 }
        };
        self.buffer[..std::mem::take(&mut self.filled)].as_chunks().0.iter().map(entry)
    }
}
