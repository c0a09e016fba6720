//! Finding a use of memory whose life has ended: a block that has been freed, or a stack frame that is returning.
//!
//! A block is dead from the entry of the allocator's own `free`, so a project's pools are never blamed. An allocation
//! whose result is not logged may have handed any block out again, so then all are forgotten.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::allocators::size_asked;
use super::probes::ProbeSite;
use super::step::{Arrival, Step};
use super::watched::{Extent, Watched};
use crate::core::{Kind, RETURNING_FRAME, shadow_of, shadowed_by};
use crate::engine::View;
use crate::schedule::{Misuse, ThreadId};

/// Bounds on the dead blocks that are kept, and on how much of each. A larger one may go back to the kernel.
const MAX_BLOCKS: usize = 1 << 12;
const MAX_SIZE: u64 = 1 << 16;
/// What AddressSanitizer's shadow memory says of a block that has been freed.
const FREED: u8 = 0xfd;

/// A use of dead memory.
#[derive(Clone, Copy, Debug)]
pub struct BadUse {
    pub misuse: Misuse,
    /// The free or the return, the use, and the address that is used.
    pub end: Arrival,
    pub at: Arrival,
    pub address: u64,
}

/// What a thread is in the middle of.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Call {
    #[default]
    None,
    /// An allocation, with its size if that is known.
    Allocating(Option<u64>),
    /// One of its functions has returned, and the one that has called that may return another block.
    Allocated(u64),
    /// A free of this block that watched code has asked for, and one that has reached the allocator.
    Asking(u64),
    Freeing(u64),
}

#[derive(Clone, Default)]
pub struct Lifetimes {
    /// By their starts: their ends, and their frees.
    dead: BTreeMap<u64, (u64, Arrival)>,
    sizes: FxHashMap<u64, u64>,
    calls: FxHashMap<ThreadId, Call>,
    /// The frames of the other threads that stand at a return.
    returning: Vec<(Range<u64>, Arrival)>,
    running: ThreadId,
    call: Call,
}

impl Lifetimes {
    /// This thread runs, and the others in its memory stand before these steps.
    pub fn switch_to<'a>(
        &mut self,
        thread: ThreadId,
        sites: &[ProbeSite],
        ahead: impl Iterator<Item = (&'a ThreadId, &'a Step)> + Clone,
    ) {
        if thread == self.running {
            return;
        }
        // Unless the thread stands at the allocator's entry, that may have handed a block out.
        let last = ahead.clone().find(|(other, _)| **other == self.running);
        let stands_at = last.and_then(|(_, step)| sites[step.site? as usize].watched);
        if matches!(self.call, Call::Allocating(_))
            && !matches!(stands_at, Some(Watched::Allocate(_)))
        {
            self.forget();
        }
        self.calls.extend((self.call != Call::None).then_some((self.running, self.call)));
        (self.running, self.call) = (thread, self.calls.remove(&thread).unwrap_or_default());
        let frame = |(&owner, step): (&ThreadId, &Step)| {
            let site = &sites[step.site? as usize];
            let at = Arrival { thread: owner, place: site.place, nth: step.nth };
            (site.meaning.kind == Kind::Return && owner != thread)
                .then(|| (step.values[0]..step.values[0] + u64::from(RETURNING_FRAME), at))
        };
        self.returning = ahead.filter_map(frame).collect();
    }

    fn forget(&mut self) {
        self.dead.clear();
        self.sizes.clear();
    }

    /// Takes in an arrival of the running thread's.
    #[inline]
    pub fn arrive(&mut self, view: &View, sites: &[ProbeSite], step: &Step) -> Option<BadUse> {
        let (site, [first, second, _]) = (step.site.map(|site| &sites[site as usize]), step.values);
        let watched = site.and_then(|site| site.watched);
        let before = std::mem::take(&mut self.call);
        match (before, watched) {
            (Call::Allocating(Some(size)) | Call::Allocated(size), _) if site.is_none() => {
                self.call = Call::Allocated(size);
                self.allocate(first, size);
            }
            (Call::Allocating(_), Some(Watched::Allocate(_))) => {}
            // The allocator may have locks of its own.
            (Call::Allocating(size), Some(Watched::Sync(_))) => {
                self.call = before;
                if size.is_none() {
                    self.forget();
                }
                return None;
            }
            (Call::Allocating(_), _) => self.forget(),
            // One way of freeing may call another.
            (call @ Call::Freeing(block), Some(Watched::Release(_))) if block == first => {
                self.call = call;
                return None;
            }
            _ => {}
        }
        match watched? {
            Watched::Allocate(factors) => {
                self.call = Call::Allocating(size_asked(factors, step.values));
                None
            }
            Watched::Free => {
                self.call = Call::Asking(first);
                None
            }
            Watched::Release(extent) if first != 0 => {
                self.call = Call::Freeing(first);
                let at = Arrival { thread: self.running, place: site?.place, nth: step.nth };
                // As a thread ends, glibc itself frees the blocks in its cache once more.
                self.release(view, extent, [first, second], at)
                    .filter(|_| before == Call::Asking(first))
            }
            _ => self.check(site?, step),
        }
    }

    fn allocate(&mut self, start: u64, size: u64) {
        let overlapping = self.dead.range(..start.saturating_add(size.max(1))).rev();
        for old in Vec::from_iter(
            overlapping.take_while(|(_, (end, _))| *end > start).map(|(&old, _)| old),
        ) {
            self.dead.remove(&old);
        }
        if self.sizes.len() < MAX_BLOCKS {
            self.sizes.insert(start, size);
        } else {
            self.sizes.remove(&start);
        }
    }

    fn release(
        &mut self,
        view: &View,
        extent: Extent,
        [start, second]: [u64; 2],
        at: Arrival,
    ) -> Option<BadUse> {
        const IS_MAPPED: u64 = 2;
        if let Some(&(_, end)) = self.dead.get(&start) {
            return Some(BadUse { misuse: Misuse::DoubleFree, end, at, address: start });
        }
        let is_freed =
            |&at: &u64| view.int(shadow_of(start + at)).is_some_and(|shadow| shadow as u8 == FREED);
        let size = match (self.sizes.remove(&start), extent) {
            (Some(size), _) => size,
            (_, Extent::Header) if second & IS_MAPPED == 0 => (second & !7).saturating_sub(8),
            (_, Extent::Argument) => second,
            (_, Extent::Shadow) => 8 * (0..256).step_by(8).take_while(is_freed).count() as u64,
            (_, Extent::Header) => 0,
            (_, Extent::Unknown) => 8,
        };
        if (1..=MAX_SIZE).contains(&size) {
            self.dead.insert(start, (start + size, at));
        }
        if self.dead.len() > MAX_BLOCKS {
            self.dead.pop_first();
        }
        None
    }

    /// Whether the running thread is about to use dead memory.
    #[inline]
    pub fn check(&self, site: &ProbeSite, step: &Step) -> Option<BadUse> {
        if self.dead.is_empty() && self.returning.is_empty() {
            return None;
        }
        let at = Arrival { thread: self.running, place: site.place, nth: step.nth };
        let use_of = |address: u64| {
            let block =
                self.dead.range(..=address).next_back().filter(|(_, (end, _))| address < *end);
            let frame = || self.returning.iter().find(|(frame, _)| frame.contains(&address));
            let (misuse, end) = (block.map(|(_, (_, end))| (Misuse::UseAfterFree, *end)))
                .or_else(|| frame().map(|(_, end)| (Misuse::UseAfterReturn, *end)))?;
            Some(BadUse { misuse, end, at, address })
        };
        match site.watched? {
            Watched::Memory(_) => {
                shadowed_by(step.values[0]).is_none().then(|| use_of(step.values[0]))?
            }
            // A thread's handle is no memory of the caller's.
            Watched::Sync(_) if site.meaning.kind == Kind::Sync(crate::core::SyncKind::Join) => {
                None
            }
            watched @ (Watched::Sync(_) | Watched::Passed { .. } | Watched::Transfer { .. }) => {
                watched.accesses(step.values).into_iter().flatten().find_map(|op| use_of(op.object))
            }
            _ => None,
        }
    }
}
