//! What the words that were used lately have held. It tells a loop that waits from one that works.

use super::{Kind, Step, SyncKind, ThreadId};

/// Far more than a loop that waits reads, so that two of its words seldom share a slot.
const SLOTS: usize = 1 << 11;
/// A thread that waits is released by a write to any of this many words that were last read again.
const POLLED: usize = 32;

#[derive(Clone, Copy, Default)]
struct Word {
    object: u64,
    value: u32,
    user: ThreadId,
    /// How often in a row that thread has found the value again, and how many changes the run had had by then.
    rounds: u32,
    changes: u32,
    is_shared: bool,
    /// A thread has yielded after reading it again and again.
    is_polled: bool,
}

/// What a step has found.
#[derive(Clone, Copy, Default)]
pub struct Finding {
    /// How often in a row its thread has read this value here, while nothing shared has changed.
    pub rounds: u32,
    /// Threads share the word, and it has changed since it was last used.
    pub has_changed: bool,
    /// A thread waits for the word.
    pub is_polled: bool,
}

#[derive(Clone, Copy)]
pub struct Words {
    /// A new word takes the place of any other in its slot.
    slots: [Word; SLOTS],
    changes: u32,
    /// The slots that were last read again, in a ring.
    repeated: [u16; POLLED],
    repeats: usize,
}

impl Default for Words {
    fn default() -> Self {
        Self { slots: [Word::default(); SLOTS], changes: 0, repeated: [0; POLLED], repeats: 0 }
    }
}

impl Words {
    #[inline]
    pub fn see(&mut self, &Step { thread, op, value }: &Step) -> Finding {
        // A lock that is taken and given back changes, and one that is tried in vain does not.
        let (value, is_try) = match op.kind {
            Kind::Sync(kind) => (kind as u32, kind == SyncKind::Acquire),
            kind => (value, matches!(kind, Kind::Read | Kind::Atomic)),
        };
        // Neighbours get different slots, and so do words that lie a round distance apart.
        let slot = (op.object ^ op.object >> 11 ^ op.object >> 22) as usize % SLOTS;
        let (word, changes) = (&mut self.slots[slot], self.changes);
        if word.object != op.object {
            *word = Word { object: op.object, value, user: thread, changes, ..Word::default() };
            return Finding::default();
        }
        word.is_shared |= word.user != thread;
        let (has_changed, is_polled) = (word.is_shared && word.value != value, word.is_polled);
        let is_again = word.value == value && word.user == thread && word.changes == changes;
        word.rounds = if is_again { word.rounds.saturating_add(is_try.into()) } else { 0 };
        self.changes = changes.wrapping_add(has_changed.into());
        (word.value, word.user, word.changes) = (value, thread, self.changes);
        word.is_polled &= !has_changed;
        if is_again && is_try {
            self.repeated[self.repeats % POLLED] = slot as u16;
            self.repeats += 1;
        }
        Finding { rounds: word.rounds, has_changed, is_polled: is_polled && word.is_shared }
    }

    /// The thread that has taken the last steps waits for the words that it has read again.
    pub fn mark_polled(&mut self) {
        let count = core::mem::take(&mut self.repeats).min(POLLED);
        self.repeated[..count].iter().for_each(|&slot| self.slots[slot as usize].is_polled = true);
    }
}
