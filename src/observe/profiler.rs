//! Giving the arrivals of a profiling run their meaning: accesses, synchronisation and allocation.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::discoveries::Discoveries;
use super::probes::ProbeSite;
use super::races::{Detector, Sharing};
use super::stream::{Step, Stream};
use super::watched::{MAX_BLOCK, Watched};
use crate::arch::{FrameRegisters, RED_ZONE, shadowed_by};
use crate::core::SyncKind;
use crate::core::{Kind, Op};
use crate::engine::{SliceView, View};
use crate::error::Result;
use crate::policy::PerMemory;
use crate::schedule::{Place, ThreadId};

/// An address this far above a thread's stack pointer counts as on its stack. Few threads use more.
const STACK_REACH: u64 = 1 << 20;

/// A call or a shared access is rare if it comes no more often than this, in a function where something
/// else comes at least as often as the second number.
pub const RARE: u64 = 8;
const HOT: u64 = 32;
/// Each makes every vector clock longer, and a few show what a handler touches.
const HANDLERS_PROFILED: u64 = 8;
/// Set in an address, it stands for AddressSanitizer's knowledge of that memory.
const CHECKED: u64 = 1 << 62;

/// A call that a thread has begun. It takes effect when the thread next shows up, since it has then returned.
#[derive(Clone, Copy, Default)]
enum Unfinished {
    #[default]
    Nothing,
    Acquire([u64; 2]),
    Join(u64),
    /// Of this size.
    Allocation(u64),
}

#[derive(Default)]
pub struct Profiler {
    detector: Detector,
    /// What the detector knows each thread as. After a signal that is a new one, so that what its handler does races
    /// with what the thread has done.
    lanes: FxHashMap<ThreadId, ThreadId>,
    lane_count: usize,
    interruptions: u64,
    unfinished: Vec<Unfinished>,
    /// The threads that have been ordered after their wakers, and have not run since.
    woken: FxHashSet<ThreadId>,
    /// The rwlocks that each thread has last taken for reading.
    reading: FxHashSet<(ThreadId, u64)>,
    /// The sizes of the blocks that are allocated.
    blocks: FxHashMap<u64, u64>,
    /// In this slice: the other threads by their stack pointers, and the frames of those that were needed.
    stacks: Option<Vec<(u64, ThreadId)>>,
    frames: FxHashMap<ThreadId, Vec<FrameRegisters>>,
    escaping: BTreeSet<Place>,
    is_sanitized: PerMemory<Option<bool>>,
}

impl Profiler {
    fn new_lane(&mut self, thread: ThreadId) -> ThreadId {
        self.lane_count += 1;
        *self.lanes.entry(thread).insert_entry(ThreadId::from_index(self.lane_count - 1)).get()
    }

    fn lane(&mut self, thread: ThreadId) -> ThreadId {
        self.lanes.get(&thread).copied().unwrap_or_else(|| self.new_lane(thread))
    }

    fn order(&mut self, earlier: ThreadId, later: ThreadId, always: bool) {
        let (earlier, later) = (self.lane(earlier), self.lane(later));
        self.detector.order(earlier, later, always);
    }

    pub fn created(&mut self, parent: ThreadId, child: ThreadId) {
        self.order(parent, child, true);
        self.stacks = None;
    }

    /// To be called after each of the running thread's calls. What it does from here on does not come
    /// before what the threads do that it has woken.
    pub fn note_wakes(&mut self, view: &SliceView) {
        let waker = view.running();
        for thread in view.runnable() {
            if view.thread(thread).wait().is_some_and(|wait| wait.woken_by == Some(waker))
                && self.woken.insert(thread)
            {
                self.order(waker, thread, false);
            }
        }
    }

    pub fn begin_slice(&mut self, view: &SliceView) {
        let (thread, waker) = (view.running(), view.woken_by());
        let is_interrupted =
            std::mem::replace(&mut self.interruptions, view.interruptions) != view.interruptions;
        if is_interrupted && view.interruptions <= HANDLERS_PROFILED {
            self.new_lane(thread);
        }
        let is_ordered = self.woken.remove(&thread);
        waker
            .into_iter()
            .filter(|_| !is_ordered)
            .for_each(|waker| self.order(waker, thread, false));
        let lane = self.lane(thread);
        self.detector.switch_to(lane);
        self.stacks = None;
        self.frames.clear();
    }

    /// Takes in the running thread's latest steps.
    pub fn add(&mut self, view: &mut SliceView, stream: &Stream) -> Result<()> {
        let sites = stream.sites();
        let thread = view.running();
        self.unfinished.resize(view.threads().len(), Unfinished::Nothing);
        self.detector.sharing.resize(sites.len(), Sharing::default());
        let is_sanitized = *self
            .is_sanitized
            .current(view)
            .get_or_insert_with(|| view.space().function_named("__asan_init").is_some());
        let (tag, mut is_in_call) = (view.private_tag().filter(|_| !is_sanitized), true);
        for step in stream.steps().iter().filter(|step| step.halves[1]) {
            if std::mem::take(&mut is_in_call) {
                self.finish_call(view, thread, step);
            }
            let Some(number) = step.site else { continue };
            let (site, address) = (&sites[number as usize], step.values[0]);
            let sharing = &mut self.detector.sharing[number as usize];
            sharing.arrivals = step.overall;
            // Nearly all are like this.
            if let Some(((kind, size), tag)) = site.operand.zip(tag) {
                if site.is_step {
                    sharing.races = true;
                }
                if self.detector.access(number, kind, address ^ tag, size.into()) {
                    self.look_for_owner(view, address)?;
                }
            } else {
                self.interpret(view, (number, site), step.values, is_sanitized)?;
                is_in_call = true;
            }
        }
        Ok(())
    }

    fn interpret(
        &mut self,
        view: &mut SliceView,
        (number, site): (u32, &ProbeSite),
        values @ [first, second, _]: [u64; 3],
        is_sanitized: bool,
    ) -> Result<()> {
        let thread = view.running();
        match site.watched {
            Some(Watched::Sync((name, kind))) => {
                self.synchronise(thread, name, kind, values.map(|address| view.object(address)))
            }
            Some(Watched::Allocate(factors)) => {
                let size = if factors.len() == 2 { first.saturating_mul(second) } else { first };
                self.unfinished[thread.index()] = Unfinished::Allocation(size);
            }
            Some(Watched::Landmark | Watched::Descriptors | Watched::Exit) | None => {}
            Some(watched) => {
                self.detector.sharing[number as usize].races |= site.is_step && watched.is_access();
                for local in watched.accesses(values).into_iter().flatten() {
                    let Op { kind, object, mut size, .. } = local.across_processes(view);
                    if kind == Kind::Free {
                        size = self.blocks.remove(&object).map_or(size, |size| size.min(MAX_BLOCK));
                    }
                    // AddressSanitizer sees a use after free only if the switch comes before its check.
                    // So a free conflicts with checks alone, at addresses that nothing else has.
                    let is_check =
                        shadowed_by(first).is_some() || !matches!(watched, Watched::Memory(_));
                    if is_sanitized && is_check {
                        self.detector.access(number, kind, object | CHECKED, size);
                    }
                    if !(is_sanitized && kind == Kind::Free)
                        && self.detector.access(number, kind, object, size)
                    {
                        self.look_for_owner(view, local.object)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn finish_call(&mut self, view: &View, thread: ThreadId, next: &Step) {
        match std::mem::take(&mut self.unfinished[thread.index()]) {
            Unfinished::Acquire(objects) => {
                objects.into_iter().for_each(|object| self.detector.acquire(object))
            }
            Unfinished::Join(handle) => {
                let (handle, process) = (view.address_of(thread, handle), view.current_process());
                let joined = view.threads().iter().rposition(|other| {
                    other.process == process && other.has_handle(handle) && other.has_exited()
                });
                joined
                    .into_iter()
                    .for_each(|joined| self.order(ThreadId::from_index(joined), thread, true));
            }
            Unfinished::Allocation(size) if next.site.is_none() => {
                let block = view.object(next.values[0]);
                self.detector.renew(block, size);
                if *self.is_sanitized.current(view) == Some(true) {
                    self.detector.renew(block | CHECKED, size);
                }
                self.blocks.insert(block, size);
            }
            _ => {}
        }
    }

    fn synchronise(
        &mut self,
        thread: ThreadId,
        name: &str,
        kind: SyncKind,
        [object, _, mutex]: [u64; 3],
    ) {
        // Readers do not order each other, so they release a word of the lock that only writers acquire.
        let for_writers = object.wrapping_add(8);
        if name.ends_with("rdlock") {
            self.reading.insert((thread, object));
        }
        match kind {
            SyncKind::Unlock
                if name.contains("rwlock") && self.reading.remove(&(thread, object)) =>
            {
                self.detector.release(for_writers)
            }
            SyncKind::ConditionWait => self.detector.release(mutex),
            SyncKind::Unlock | SyncKind::Notify => self.detector.release(object),
            _ if name == "pthread_barrier_wait" => self.detector.release(object),
            _ => {}
        }
        self.unfinished[thread.index()] = match kind {
            SyncKind::Join => Unfinished::Join(object),
            SyncKind::ConditionWait => Unfinished::Acquire([object, mutex]),
            _ if name.ends_with("wrlock") => Unfinished::Acquire([object, for_writers]),
            SyncKind::Lock | SyncKind::Acquire => Unfinished::Acquire([object, 0]),
            _ => Unfinished::Nothing,
        };
    }

    /// If the address is in another thread's frame, that function's own accesses to its frame are wanted too.
    fn look_for_owner(&mut self, view: &mut SliceView, object: u64) -> Result<()> {
        if self.stacks.is_none() {
            let others: Vec<_> = view
                .live_in(view.current_process())
                .filter(|&other| other != view.running())
                .collect();
            let bottom =
                |other: ThreadId| Ok((view.registers(other)?.sp().saturating_sub(RED_ZONE), other));
            let mut stacks = others.into_iter().map(bottom).collect::<Result<Vec<_>>>()?;
            stacks.sort_unstable();
            self.stacks = Some(stacks);
        }
        let stacks = self.stacks.as_deref().unwrap_or_default();
        let below = stacks[..stacks.partition_point(|&(bottom, _)| bottom <= object)].last();
        let Some(&(_, owner)) = below.filter(|(bottom, _)| object - bottom < STACK_REACH) else {
            return Ok(());
        };
        let frames = match self.frames.entry(owner) {
            std::collections::hash_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::hash_map::Entry::Vacant(new) => new.insert(view.backtrace(owner)?),
        };
        let holder = frames.windows(2).find(|pair| object < pair[1].sp);
        let entry = holder.and_then(|pair| view.space().function_entry(pair[0].inside()));
        self.escaping.extend(entry.map(|entry| view.space().place(entry)));
        Ok(())
    }

    pub fn report(mut self, view: &View, stream: &Stream, found: &mut Discoveries) {
        let sites = stream.sites();
        self.detector.sharing.resize(sites.len(), Sharing::default());
        let mut counts = Vec::from_iter((0..sites.len() as u32).map(|site| stream.total(site)));
        found.logged = counts.iter().sum();
        for (site, count) in sites.iter().zip(&mut counts) {
            if matches!(site.watched, Some(Watched::Landmark)) && !site.is_step {
                *count = if view.space().place(site.address) == site.place {
                    view.probe_total(site.address)
                } else {
                    0
                };
            }
        }
        for ((site, sharing), &count) in sites.iter().zip(&self.detector.sharing).zip(&counts) {
            if sharing.is_shared {
                found.shared.insert(site.place, count);
                found.racing.extend(sharing.races.then_some(site.place));
                let aims = sharing.few_races().iter().filter(|_| count >= HOT);
                found.aims.extend(aims.map(|&nth| (site.place, u64::from(nth))));
            }
        }
        let counted = || sites.iter().zip(counts.iter().copied());
        let hot: BTreeSet<u64> =
            counted().filter(|(_, count)| *count >= HOT).map(|(site, _)| site.function).collect();
        for (site, count) in counted()
            .filter(|(site, count)| (1..=RARE).contains(count) && hot.contains(&site.function))
        {
            if matches!(site.watched, Some(Watched::Landmark))
                || found.shared.contains_key(&site.place)
            {
                found.rare.push((site.place, count));
            }
        }
        found.escaping = self.escaping;
    }
}
