//! A table of bounded size, for what is known about the addresses that were used lately.

/// Neighbouring addresses have neighbouring slots, which keeps a program that streams through memory
/// in our caches.
const SLOTS: usize = 1 << 16;

/// A new key takes the place of an older one with the same low bits.
pub struct Recent<T> {
    /// For each slot, its index in `entries` plus one. A short run touches little of it.
    slots: Vec<u32>,
    entries: Vec<(u64, T)>,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self { slots: vec![0; SLOTS], entries: Vec::new() }
    }
}

impl<T: Default> Recent<T> {
    fn slot_of(key: u64) -> usize {
        // Threads' stacks and heaps lie at round distances from each other.
        (key ^ key >> 16 ^ key >> 32) as usize % SLOTS
    }

    pub fn get(&self, key: u64) -> Option<&T> {
        let (known, value) =
            self.entries.get((self.slots[Self::slot_of(key)] as usize).checked_sub(1)?)?;
        (*known == key).then_some(value)
    }

    /// The value for a key, and whether that was known. If not, it is any value at all.
    pub fn claim(&mut self, key: u64) -> (&mut T, bool) {
        let slot = &mut self.slots[Self::slot_of(key)];
        if *slot == 0 {
            self.entries.push((!key, T::default()));
            *slot = self.entries.len() as u32;
        }
        let (known, value) = &mut self.entries[*slot as usize - 1];
        (value, std::mem::replace(known, key) == key)
    }
}
