//! What probes have logged in the running slice, on its way from the program's memory to the policy.

use crate::core::log::Entry;
use crate::schedule::Place;

pub const ENTRY_SIZE: usize = size_of::<Entry>();

#[derive(Default)]
pub struct Log {
    /// It never shrinks, so that it is neither allocated nor cleared for each reading.
    buffer: Vec<u8>,
    filled: usize,
    /// How many of its entries the scheduler inside the program has had already.
    pub passed: usize,
    /// The calls that have stopped a thread although that scheduler could have answered them.
    pub offered: Vec<Place>,
    /// The probes that log no more, because they had no room for a jump and ran often.
    pub retired: Vec<Place>,
}

impl Log {
    /// Adds the bytes that `read` puts in this much room, unless it fails.
    pub(super) fn append(&mut self, length: usize, read: impl FnOnce(&mut [u8]) -> Option<()>) {
        if self.buffer.len() < self.filled + length {
            self.buffer.resize(self.filled + length, 0);
        }
        self.filled += read(&mut self.buffer[self.filled..][..length]).map_or(0, |()| length);
    }

    pub fn clear(&mut self) {
        (self.filled, self.passed) = (0, 0);
    }

    #[inline]
    pub fn drain(&mut self) -> impl Iterator<Item = Entry> {
        let entry = |bytes: &[u8; ENTRY_SIZE]| {
            let both = u128::from_le_bytes(*bytes);
            Entry { value: both as u64, tag: (both >> 64) as u32, held: (both >> 96) as u32 }
        };
        self.buffer[..std::mem::take(&mut self.filled)].as_chunks().0.iter().map(entry)
    }
}
