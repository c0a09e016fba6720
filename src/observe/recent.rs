//! A table of bounded size, for what is known about the addresses that were used lately.

/// Neighbouring addresses have neighbouring slots, which keeps a program that streams through memory
/// in our caches.
const SLOTS: usize = 1 << 16;
/// Clearing all those would be a twentieth of a small program's run, so they come at the first collision.
const FIRST_SLOTS: usize = 1 << 10;

/// A new key takes the place of an older one with the same low bits.
pub struct Recent<T> {
    /// For each slot, its index in `entries` plus one.
    slots: Vec<u32>,
    entries: Vec<(u64, T)>,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self { slots: vec![0; FIRST_SLOTS], entries: Vec::new() }
    }
}

impl<T: Default> Recent<T> {
    fn slot_of(&self, key: u64) -> usize {
        // Threads' stacks and heaps lie at round distances from each other.
        (key ^ key >> 16 ^ key >> 32) as usize & (self.slots.len() - 1)
    }

    pub fn get(&self, key: u64) -> Option<&T> {
        let (known, value) =
            self.entries.get((self.slots[self.slot_of(key)] as usize).checked_sub(1)?)?;
        (*known == key).then_some(value)
    }

    /// The value for a key, and whether that was known. If not, it is any value at all.
    #[inline]
    pub fn claim(&mut self, key: u64) -> (&mut T, bool) {
        let index = (self.slots[self.slot_of(key)] as usize).wrapping_sub(1);
        let is_known = self.entries.get(index).is_some_and(|entry| entry.0 == key);
        let index = if is_known { index } else { self.admit(key) };
        (&mut self.entries[index].1, is_known)
    }

    /// Returns the index of the entry that a new key now has.
    fn admit(&mut self, key: u64) -> usize {
        if self.slots.len() < SLOTS && self.slots[self.slot_of(key)] != 0 {
            self.slots = vec![0; SLOTS];
            for (index, (known, _)) in self.entries.iter().enumerate() {
                let slot = self.slot_of(*known);
                self.slots[slot] = index as u32 + 1;
            }
        }
        let slot = self.slot_of(key);
        if self.slots[slot] == 0 {
            self.entries.push((key, T::default()));
            self.slots[slot] = self.entries.len() as u32;
        }
        let index = self.slots[slot] as usize - 1;
        self.entries[index].0 = key;
        index
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_gives_way_only_once_the_table_is_full_grown() {
        let mut recent = Recent::<u64>::default();
        let keys = 0..SLOTS as u64;
        keys.clone().for_each(|key| *recent.claim(key).0 = key);
        assert!(keys.clone().all(|key| recent.get(key) == Some(&key)));
        assert!(!recent.claim(keys.end).1 && recent.claim(keys.end).1);
        assert_eq!(keys.filter(|&key| recent.get(key).is_none()).count(), 1);
    }
}
