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

#[derive(Clone, Copy, Default)]
pub struct PastAccess {
    pub site: u32,
    /// Its thread's count of accesses. An empty slot has 0.
    pub time: u32,
    /// Which arrival at its site it was.
    pub nth: u32,
    pub thread: u16,
    /// A bit for each byte of the word.
    pub bytes: u8,
    pub writes: bool,
}

pub type Slots = [PastAccess; SLOTS];

#[derive(Default)]
pub struct Shadow {
    pages: Vec<[Slots; WORDS_PER_PAGE as usize]>,
    index: FxHashMap<u64, usize>,
    /// Part of that index, by the low bits of a page's number. It holds the number plus one.
    recent: [(u64, usize); 32],
}

impl Shadow {
    /// `word` is an address divided by 8.
    #[inline]
    pub fn slots(&mut self, word: u64) -> &mut Slots {
        let number = word / WORDS_PER_PAGE;
        let way = number as usize % self.recent.len();
        if self.recent[way].0 != number + 1 {
            self.recent[way] = (number + 1, self.page(number));
        }
        &mut self.pages[self.recent[way].1][(word % WORDS_PER_PAGE) as usize]
    }

    fn page(&mut self, number: u64) -> usize {
        if self.pages.len() == MAX_PAGES {
            *self = Self::default();
        }
        *self.index.entry(number).or_insert_with(|| {
            self.pages.push([Slots::default(); WORDS_PER_PAGE as usize]);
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
            self.pages[page][within.start as usize..within.end as usize].fill(Slots::default());
        }
    }
}
