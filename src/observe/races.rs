//! Finding the instructions that race, with vector clocks, after Lamport's happens-before.
//!
//! Two accesses to the same bytes from different threads, one of them writing, race unless something
//! orders them: creation, a join, a pthread object, a wake, or a read that has seen a racing write.
//! That last rule covers atomics and locks of any make, since on x86-64 a store releases and a load
//! acquires. It hides no bug from a search, which switches threads at the accesses that gave the order.
//!
//! Once bytes have been raced for, every access to them races. A rare one would seldom be seen to, since its own
//! thread's next access takes its place before another thread runs.

use super::recent::Recent;
use super::shadow::{PastAccess, Shadow, Slots, Touch};
use crate::core::Kind;
use crate::schedule::ThreadId;

/// For each thread, how many of its accesses come before.
#[derive(Clone, Default)]
struct VectorClock(Vec<u32>);

impl VectorClock {
    fn get(&self, thread: usize) -> u32 {
        self.0.get(thread).copied().unwrap_or(0)
    }

    fn raise(&mut self, thread: usize, time: u32) {
        if self.0.len() <= thread {
            self.0.resize(thread + 1, 0);
        }
        self.0[thread] = self.0[thread].max(time);
    }

    fn join(&mut self, other: &Self) {
        if self.0.len() < other.0.len() {
            self.0.resize(other.0.len(), 0);
        }
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own = (*own).max(*other));
    }
}

#[derive(Clone, Default)]
struct ThreadClocks {
    all: VectorClock,
    /// By creation and joins alone, which are the same in every schedule.
    structural: VectorClock,
}

/// What is known of a site.
#[derive(Clone, Copy, Default)]
pub struct Sharing {
    /// It conflicts with another thread's access, which could have come on its other side.
    pub is_shared: bool,
    /// And nothing ordered the two.
    pub races: bool,
}

pub struct Detector {
    shadow: Shadow,
    threads: Vec<ThreadClocks>,
    /// By word: what came before its releases.
    /// Forgetting some only adds races.
    released: Recent<VectorClock>,
    /// The thread that runs, and its count of accesses: when it began to, and now. Its own clock is
    /// brought up to that only when it is needed.
    running: usize,
    began: u32,
    time: u32,
    /// By site.
    pub sharing: Vec<Sharing>,
}

impl Default for Detector {
    fn default() -> Self {
        let (shadow, released, running, began, time, sharing) = Default::default();
        let threads = vec![ThreadClocks::default()];
        Self { shadow, threads, released, running, began, time, sharing }
    }
}

impl Detector {
    /// The accesses, releases and acquisitions from here on are this thread's.
    pub fn switch_to(&mut self, thread: ThreadId) {
        self.time = self.clocks(thread).all.get(thread.index());
        (self.running, self.began) = (thread.index(), self.time);
    }

    fn clocks(&mut self, thread: ThreadId) -> &mut ThreadClocks {
        let most = thread.index().max(self.running);
        if self.threads.len() <= most {
            self.threads.resize(most + 1, ThreadClocks::default());
        }
        self.threads[self.running].all.raise(self.running, self.time);
        &mut self.threads[thread.index()]
    }

    /// All that `earlier` has done comes before what `later` does next. `always` says that this is so
    /// in every schedule.
    pub fn order(&mut self, earlier: ThreadId, later: ThreadId, always: bool) {
        let ThreadClocks { all, mut structural } = self.clocks(earlier).clone();
        structural.raise(earlier.index(), all.get(earlier.index()));
        let clocks = self.clocks(later);
        clocks.all.join(&all);
        if always {
            clocks.structural.join(&structural);
        }
    }

    pub fn release(&mut self, object: u64) {
        let (released, is_known) = self.released.claim(object >> 3);
        if !is_known {
            released.0.clear();
        }
        released.join(&self.threads[self.running].all);
        released.raise(self.running, self.time);
    }

    pub fn acquire(&mut self, object: u64) {
        if let Some(released) = self.released.get(object >> 3) {
            self.threads[self.running].all.join(released);
        }
    }

    /// Some of the run has been left out, so nothing before that can be told to race with what comes.
    pub fn forget(&mut self) {
        self.shadow = Shadow::default();
    }

    /// An allocator has handed this memory out, so it has no past.
    pub fn renew(&mut self, start: u64, size: u64) {
        self.shadow.forget(start >> 3..start.saturating_add(size).div_ceil(8));
    }

    /// Returns whether the thread has not used the first word lately.
    #[inline(always)]
    pub fn access(&mut self, site: u32, kind: Kind, object: u64, size: u64) -> bool {
        self.time = self.time.saturating_add(1);
        let is_first = match size {
            1..=8 if (object & 7) + size <= 8 => {
                self.access_word(site, kind, object >> 3, (((1 << size) - 1) << (object & 7)) as u8)
            }
            _ => self.access_words(site, kind, object, size),
        };
        if kind == Kind::Atomic || (kind != Kind::Read && self.sharing[site as usize].races) {
            self.release(object);
        }
        is_first
    }

    fn access_words(&mut self, site: u32, kind: Kind, object: u64, size: u64) -> bool {
        let last = object.saturating_add(size.max(1) - 1);
        let (mut word, mut bytes) = (last >> 3, 0xff >> (7 - (last & 7)));
        while word > object >> 3 {
            self.access_word(site, kind, word, bytes);
            (word, bytes) = (word - 1, 0xff);
        }
        self.access_word(site, kind, word, bytes & 0xff << (object & 7))
    }

    /// Most accesses repeat one from the same slice. No other thread has run since, so they can find
    /// nothing that it has not found.
    #[inline(always)]
    fn access_word(&mut self, site: u32, kind: Kind, word: u64, bytes: u8) -> bool {
        let slots = self.shadow.slots(word);
        let how = Touch::new(self.running, bytes, kind != Kind::Read);
        let new = PastAccess { site, time: self.time, how, contested: 0 };
        if let Some(old) = slots.iter_mut().find(|old| old.site == site && old.how == how)
            && old.time > self.began
        {
            old.time = new.time;
            return false;
        }
        let clocks = &mut self.threads[self.running];
        let (is_first, seen_write) = compare(slots, new, clocks, &mut self.sharing);
        if let Some(write) =
            seen_write.filter(|_| !matches!(kind, Kind::Write | Kind::Free | Kind::Return))
        {
            clocks.all.raise(write.how.thread(), write.time);
            self.acquire(word << 3);
        }
        is_first
    }
}

/// Notes the conflicts of an access with the earlier ones to its word, and puts it among them. Returns
/// whether none of those is its thread's, and a write that it races with.
#[inline(always)]
fn compare(
    slots: &mut Slots,
    mut new: PastAccess,
    clocks: &ThreadClocks,
    sites: &mut [Sharing],
) -> (bool, Option<PastAccess>) {
    let (mut is_first, mut racing_write) = (true, None);
    // The slot to take: its own last visit, an empty one, one that it makes redundant, or any.
    let mut best = (0, new.time as usize % slots.len());
    for (index, old) in slots.iter().enumerate() {
        let (thread, covered) = (old.how.thread(), new.how.covers(old.how));
        new.contested |= old.contested;
        let fitness = if old.time == 0 {
            2
        } else if thread == new.how.thread() {
            is_first = false;
            u8::from(covered) * if old.site == new.site { 3 } else { 1 }
        } else {
            let is_ordered = old.time <= clocks.all.get(thread);
            if new.how.conflicts_with(old.how) && old.time > clocks.structural.get(thread) {
                for access in [old, &new] {
                    let sharing = &mut sites[access.site as usize];
                    (sharing.is_shared, sharing.races) = (true, sharing.races || !is_ordered);
                }
                new.contested |= if is_ordered { 0 } else { old.how.bytes() & new.how.bytes() };
                racing_write = racing_write.or((old.how.writes() && !is_ordered).then_some(*old));
            }
            u8::from(is_ordered && covered)
        };
        best = if fitness > best.0 { (fitness, index) } else { best };
    }
    if new.contested & new.how.bytes() != 0 {
        sites[new.site as usize] = Sharing { is_shared: true, races: true };
    }
    slots[best.1] = new;
    (is_first, racing_write)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: ThreadId = ThreadId(1);
    const SECOND_THREAD: ThreadId = ThreadId(2);
    const DATA: u64 = 0x1000;
    const FLAG: u64 = 0x2000;

    fn access(
        detector: &mut Detector,
        thread: ThreadId,
        site: u32,
        (kind, object, size): (Kind, u64, u64),
    ) {
        if detector.running != thread.index() {
            detector.switch_to(thread);
        }
        detector.sharing.resize(4, Sharing::default());

        detector.access(site, kind, object, size);
    }

    /// The racing and the shared sites, when site 0 writes the data and site 1 reads it later.
    fn after(between: impl FnOnce(&mut Detector)) -> [Vec<usize>; 2] {
        let detector = &mut Detector::default();
        access(detector, FIRST, 0, (Kind::Write, DATA, 4));
        between(detector);
        access(detector, SECOND_THREAD, 1, (Kind::Read, DATA, 4));
        let sites = |wanted: fn(&Sharing) -> bool| {
            (0..detector.sharing.len()).filter(|&site| wanted(&detector.sharing[site])).collect()
        };
        [sites(|site| site.races), sites(|site| site.is_shared)]
    }

    #[test]
    fn only_accesses_that_nothing_orders_race() {
        assert_eq!(after(|_| {}), [[0, 1], [0, 1]]);
        assert_eq!(after(|detector| detector.order(FIRST, SECOND_THREAD, true)), [[0; 0]; 2]);
        assert_eq!(after(|detector| detector.renew(DATA, 16)), [[0; 0]; 2]);
        let by_lock = |taken: u64| {
            after(|detector| {
                detector.release(FLAG);
                detector.switch_to(SECOND_THREAD);
                detector.acquire(taken);
            })
        };
        assert_eq!(by_lock(FLAG), [vec![], vec![0, 1]]);
        assert_eq!(by_lock(FLAG + 64), [[0, 1], [0, 1]]);
    }

    #[test]
    fn a_flag_races_and_what_it_publishes_does_not() {
        let published = after(|detector| {
            access(detector, FIRST, 2, (Kind::Write, FLAG, 1));
            access(detector, SECOND_THREAD, 3, (Kind::Read, FLAG, 1));
        });
        assert_eq!(published, [vec![2, 3], vec![0, 1, 2, 3]]);
    }

    #[test]
    fn a_repeat_counts_from_its_own_time() {
        let repeated_outside_the_lock = after(|detector| {
            detector.release(FLAG);
            access(detector, FIRST, 0, (Kind::Write, DATA, 4));
            detector.switch_to(SECOND_THREAD);
            detector.acquire(FLAG);
        });
        assert_eq!(repeated_outside_the_lock, [[0, 1], [0, 1]]);
    }

    #[test]
    fn a_repeat_in_a_later_slice_meets_what_came_between() {
        let found = after(|detector| {
            detector.order(FIRST, SECOND_THREAD, true);
            access(detector, SECOND_THREAD, 2, (Kind::Read, DATA, 4));
            access(detector, FIRST, 0, (Kind::Write, DATA, 4));
        });
        assert_eq!(found[0], [0, 1, 2]);
    }

    #[test]
    fn an_access_between_two_of_its_own_threads_races_if_those_do() {
        let detector = &mut Detector::default();
        access(detector, FIRST, 0, (Kind::Atomic, DATA, 4));
        access(detector, SECOND_THREAD, 0, (Kind::Atomic, DATA, 4));
        access(detector, SECOND_THREAD, 1, (Kind::Read, DATA, 4));
        access(detector, SECOND_THREAD, 2, (Kind::Read, DATA + 4, 4));
        assert_eq!([1, 2].map(|site| detector.sharing[site].races), [true, false]);
    }

    #[test]
    fn neighbours_in_one_word_do_not_conflict() {
        let found = after(|detector| {
            access(detector, SECOND_THREAD, 2, (Kind::Write, DATA + 4, 8));
            access(detector, SECOND_THREAD, 3, (Kind::Write, DATA - 3, 3));
        });
        assert_eq!(found[0], [0, 1]);
    }
}
