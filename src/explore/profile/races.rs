//! Finding the instructions that race, with vector clocks, after Lamport's happens-before.
//!
//! Two accesses to the same bytes from different threads, one of them writing, race unless something
//! orders them: creation, a join, a pthread object, a wake, or a read that has seen a racing write.
//! That last rule covers atomics and locks of any make, since on x86-64 a store releases and a load
//! acquires. It hides no bug from a search, which switches threads at the accesses that gave the order.

use super::recent::Recent;

use super::shadow::{PastAccess, Shadow};
use crate::explore::op::{Kind, Op};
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
    pub arrivals: u32,
    /// How many of those have raced, and the first few.
    raced: usize,
    occasions: [u32; FEW_RACES],
}

const FEW_RACES: usize = 4;

impl Sharing {
    fn note_race(&mut self, nth: u32) {
        self.races = true;
        if !self.occasions.contains(&nth) {
            self.occasions.get_mut(self.raced).into_iter().for_each(|slot| *slot = nth);
            self.raced += 1;
        }
    }

    /// The arrivals that have raced, if they are few.
    pub fn few_races(&self) -> &[u32] {
        self.occasions.get(..self.raced).unwrap_or_default()
    }
}

#[derive(Default)]
pub struct Detector {
    shadow: Shadow,
    threads: Vec<ThreadClocks>,
    /// By word: what came before its releases.
    /// Forgetting some only adds races.
    released: Recent<VectorClock>,
    /// By site.
    pub sharing: Vec<Sharing>,
}

impl Detector {
    fn clocks(&mut self, thread: ThreadId) -> &mut ThreadClocks {
        if self.threads.len() <= thread.index() {
            self.threads.resize(thread.index() + 1, ThreadClocks::default());
        }
        &mut self.threads[thread.index()]
    }

    pub fn site(&mut self, site: u32) -> &mut Sharing {
        if self.sharing.len() <= site as usize {
            self.sharing.resize(site as usize + 1, Sharing::default());
        }
        &mut self.sharing[site as usize]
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

    pub fn release(&mut self, thread: ThreadId, object: u64) {
        self.clocks(thread);
        let (released, is_known) = self.released.claim(object >> 3);
        if !is_known {
            released.0.clear();
        }
        released.join(&self.threads[thread.index()].all);
    }

    pub fn acquire(&mut self, thread: ThreadId, object: u64) {
        self.clocks(thread);
        if let Some(released) = self.released.get(object >> 3) {
            self.threads[thread.index()].all.join(released);
        }
    }

    /// An allocator has handed this memory out, so it has no past.
    pub fn renew(&mut self, start: u64, size: u64) {
        self.shadow.forget(start >> 3..start.saturating_add(size).div_ceil(8));
    }

    /// The quick way for most accesses: a plain one, within a word that this thread has used in the same
    /// way before, and no other has. Returns whether this was one.
    #[inline]
    pub fn access_alone(
        &mut self,
        thread: ThreadId,
        site: u32,
        nth: u32,
        address: u64,
        (size, writes): (u8, bool),
    ) -> bool {
        let Ok(bytes) = u8::try_from(((1_u32 << size) - 1) << (address & 7)) else { return false };
        let (slots, own) = (self.shadow.slots(address >> 3), thread.index() as u16);
        let (mut is_alone, mut same) = (true, usize::MAX);
        for (index, old) in slots.iter().enumerate() {
            is_alone &= (old.time == 0) | (old.thread == own);
            same = if (old.bytes == bytes) & (old.writes == writes) { index } else { same };
        }
        let time = self
            .threads
            .get_mut(thread.index())
            .and_then(|clocks| clocks.all.0.get_mut(thread.index()));
        let (Some(slot), Some(time), true) = (slots.get_mut(same), time, is_alone) else {
            return false;
        };
        *time = time.saturating_add(1);
        (slot.site, slot.time, slot.nth) = (site, *time, nth);
        true
    }

    /// Returns whether the thread has not used the first word lately.
    pub fn access(&mut self, thread: ThreadId, site: u32, op: &Op) -> bool {
        let (index, end) = (thread.index(), op.object.saturating_add(op.size.max(1)));
        let nth = self.site(site).arrivals;
        let clock = &mut self.clocks(thread).all;
        let time = clock.get(index).saturating_add(1);
        clock.raise(index, time);
        let (writes, reads) = (op.kind != Kind::Read, !matches!(op.kind, Kind::Write | Kind::Free));
        let mut is_first = false;
        for word in (op.object >> 3..end.div_ceil(8)).rev() {
            let within =
                op.object.max(word << 3) & 7..=(end.min((word << 3).saturating_add(8)) - 1) & 7;
            let bytes = (0xff_u16 >> (7 - within.end())) as u8 & (0xff_u16 << within.start()) as u8;
            let new = PastAccess { site, time, nth, thread: index as u16, bytes, writes };
            is_first = self.access_word(thread, word, new, reads);
        }
        if op.kind == Kind::Atomic || (writes && self.sharing[site as usize].races) {
            self.release(thread, op.object);
        }
        is_first
    }

    fn access_word(&mut self, thread: ThreadId, word: u64, new: PastAccess, reads: bool) -> bool {
        let (slots, clocks) = (self.shadow.slots(word), &mut self.threads[thread.index()]);
        let (mut is_first, mut seen_write) = (true, None);
        // The slot to take: its own last visit, an empty one, one that it makes redundant, or any.
        let mut best = (0, new.time as usize % slots.len());
        for (index, old) in slots.iter().enumerate() {
            let is_own = old.time > 0 && old.thread == new.thread;
            let is_ordered = old.time <= clocks.all.get(old.thread.into());
            let covered = old.bytes & !new.bytes == 0 && (new.writes || !old.writes);
            let fitness = match () {
                () if is_own && old.site == new.site && covered => 3,
                () if old.time == 0 => 2,
                () => u8::from(is_ordered && covered),
            };
            best = if fitness > best.0 { (fitness, index) } else { best };
            is_first &= !is_own;
            let conflicts = !is_own && old.bytes & new.bytes != 0 && (old.writes || new.writes);
            if conflicts && old.time > clocks.structural.get(old.thread.into()) {
                for access in [old, &new] {
                    let sharing = &mut self.sharing[access.site as usize];
                    sharing.is_shared = true;
                    if !is_ordered {
                        sharing.note_race(access.nth);
                    }
                }
                seen_write = seen_write.or((reads && old.writes && !is_ordered).then_some(*old));
            }
        }
        slots[best.1] = new;
        if let Some(write) = seen_write {
            clocks.all.raise(write.thread.into(), write.time);
            self.acquire(thread, word << 3);
        }
        is_first
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: ThreadId = ThreadId(1);
    const SECOND_THREAD: ThreadId = ThreadId(2);
    const DATA: u64 = 0x1000;
    const FLAG: u64 = 0x2000;

    fn op(kind: Kind, object: u64, size: u64) -> Op {
        Op { kind, place: 0, object, size }
    }

    /// The racing and the shared sites, when site 0 writes the data and site 1 reads it later.
    fn after(between: impl FnOnce(&mut Detector)) -> [Vec<usize>; 2] {
        let mut detector = Detector::default();
        detector.access(FIRST, 0, &op(Kind::Write, DATA, 4));
        between(&mut detector);
        detector.access(SECOND_THREAD, 1, &op(Kind::Read, DATA, 4));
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
                detector.release(FIRST, FLAG);
                detector.acquire(SECOND_THREAD, taken);
            })
        };
        assert_eq!(by_lock(FLAG), [vec![], vec![0, 1]]);
        assert_eq!(by_lock(FLAG + 64), [[0, 1], [0, 1]]);
    }

    #[test]
    fn a_flag_races_and_what_it_publishes_does_not() {
        let published = after(|detector| {
            detector.access(FIRST, 2, &op(Kind::Write, FLAG, 1));
            detector.access(SECOND_THREAD, 3, &op(Kind::Read, FLAG, 1));
        });
        assert_eq!(published, [vec![2, 3], vec![0, 1, 2, 3]]);
    }

    #[test]
    fn neighbours_in_one_word_do_not_conflict() {
        let found = after(|detector| {
            detector.access(SECOND_THREAD, 2, &op(Kind::Write, DATA + 4, 8));
            detector.access(SECOND_THREAD, 3, &op(Kind::Write, DATA - 3, 3));
        });
        assert_eq!(found[0], [0, 1]);
    }
}
