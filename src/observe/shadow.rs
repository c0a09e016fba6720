//! The latest accesses to each word of the program's memory, much as ThreadSanitizer keeps them.

use std::ops::Range;

use rustc_hash::FxHashMap;

/// Accesses that are kept for a word: a write and a few reads, or writes to its several fields.
const SLOTS: usize = 4;
/// Small, because threads' stacks and heaps are used sparsely.
const WORDS_PER_PAGE: u64 = 64;
/// With 64 bytes for a word, this is 128 MB for 16 MB of the program's. Then everything is forgotten,
/// and only races between accesses that lie so far apart are missed.
const MAX_PAGES: usize = 32 << 10;
/// The pages that are found without hashing.
const WAYS: usize = 256;

/// Who has used which bytes of a word, and how. It is packed, so that two are compared at once.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Touch(u32);

impl Touch {
    /// `bytes` has a bit for each byte of the word.
    pub fn new(thread: usize, bytes: u8, writes: bool) -> Self {
        Self((thread as u32) << 9 | u32::from(writes) << 8 | u32::from(bytes))
    }

    pub fn thread(self) -> usize {
        (self.0 >> 9) as usize
    }

    pub fn bytes(self) -> u8 {
        self.0 as u8
    }

    pub fn writes(self) -> bool {
        self.0 >> 8 & 1 == 1
    }

    pub fn conflicts_with(self, other: Self) -> bool {
        self.thread() != other.thread()
            && self.bytes() & other.bytes() != 0
            && (self.writes() || other.writes())
    }

    /// Whether all that conflicts with the other's bytes and way conflicts with this one's too.
    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 & 0x1ff == 0
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
pub struct PastAccess {
    pub site: u32,
    /// Its thread's count of accesses. An empty slot has 0.
    pub time: u32,
    pub how: Touch,
    /// The bytes of its word that had been raced for by then.
    pub contested: u8,
}

pub type Slots = [PastAccess; SLOTS];

/// Aligned, so that a word's slots are one line of the cache.
#[repr(align(64))]
struct Page([Slots; WORDS_PER_PAGE as usize]);

pub struct Shadow {
    pages: Vec<Page>,
    index: FxHashMap<u64, usize>,
    /// Part of that index, by the low bits of a page's number. It holds the number plus one.
    recent: [(u64, usize); WAYS],
}

impl Default for Shadow {
    fn default() -> Self {
        Self { pages: Vec::new(), index: FxHashMap::default(), recent: [(0, 0); WAYS] }
    }
}

impl Shadow {
    /// `word` is an address divided by 8.
    #[inline]
    pub fn slots(&mut self, word: u64) -> &mut Slots {
        let number = word / WORDS_PER_PAGE;
        // Threads' stacks and heaps lie at round distances from each other.
        let way = (number ^ number >> 12) as usize % WAYS;
        if self.recent[way].0 != number + 1 {
            self.recent[way] = (number + 1, self.page(number));
        }
        &mut self.pages[self.recent[way].1].0[(word % WORDS_PER_PAGE) as usize]
    }

    #[cold]
    fn page(&mut self, number: u64) -> usize {
        if self.pages.len() == MAX_PAGES {
            *self = Self::default();
        }
        *self.index.entry(number).or_insert_with(|| {
            self.pages.push(Page([Slots::default(); WORDS_PER_PAGE as usize]));
            self.pages.len() - 1
        })
    }

    pub fn forget(&mut self, words: Range<u64>) {
        let most = MAX_PAGES as u64;
        for number in
            (words.start / WORDS_PER_PAGE..words.end.div_ceil(WORDS_PER_PAGE)).take(most as usize)
        {
            let (first, Some(&page)) = (number * WORDS_PER_PAGE, self.index.get(&number)) else {
                continue;
            };
            let within =
                words.start.max(first) - first..words.end.min(first + WORDS_PER_PAGE) - first;
            self.pages[page].0[within.start as usize..within.end as usize].fill(Slots::default());
        }
    }
}
