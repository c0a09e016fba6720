//! Giving the arrivals of a profiling run their meaning: accesses, synchronisation and allocation.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::allocators::size_asked;
use super::discoveries::Discoveries;
use super::probes::ProbeSite;
use super::races::{Detector, Sharing};
use super::step::Step;
use super::stream::Stream;
use super::watched::Watched;
use crate::arch::Instruction;
use crate::arch::{FrameRegisters, RED_ZONE, shadowed_by};
use crate::core::log::{ALLOCATED, BEGUN, CREATED, Entry, INTERRUPTED, WOKE};
use crate::core::{Kind, Op, SyncKind};
use crate::engine::View;
use crate::error::Result;
use crate::policy::PerMemory;
use crate::schedule::{Place, ThreadId};

/// An address this far above a thread's stack pointer counts as on its stack. Few threads use more.
const STACK_REACH: u64 = 1 << 20;

/// A call or a shared access is rare in a function where something else comes at least `HOT` times, if it comes no more
/// than `RARE` times or once in `SELDOM` of those. So is one that races, and is that seldom among all of a run's.
const RARE: u64 = 8;
const HOT: u64 = 32;
const SELDOM: u64 = 1 << 10;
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
    running: ThreadId,
    unfinished: Vec<Unfinished>,
    /// The threads that have been ordered after their wakers, and have not run since.
    woken: FxHashSet<ThreadId>,
    /// The rwlocks that each thread has last taken for reading.
    reading: FxHashSet<(ThreadId, u64)>,
    /// As of the last stop: the threads by their stack pointers, and the frames of those that were needed.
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

    /// Goes on with this thread, after a part of the run that has been left out.
    pub fn restart(&mut self, thread: ThreadId) {
        self.detector.forget();
        (self.unfinished, self.woken) = Default::default();
        self.switch_to(thread);
    }

    fn switch_to(&mut self, thread: ThreadId) {
        let lane = self.lane(thread);
        self.detector.switch_to(lane);
        self.running = thread;
    }

    fn note(&mut self, mark: &Entry) {
        let (running, thread) = (self.running, ThreadId(mark.value as u32));
        match mark.tag {
            CREATED => self.order(running, thread, true),
            // What the running thread does from here on does not come before what the other does.
            WOKE if self.woken.insert(thread) => self.order(running, thread, false),
            BEGUN => {
                self.woken.remove(&thread);
                self.switch_to(thread);
            }
            INTERRUPTED if self.interruptions < HANDLERS_PROFILED => {
                self.interruptions += 1;
                self.new_lane(running);
                self.switch_to(running);
            }
            _ => {}
        }
    }

    /// Takes in more of the current process's log.
    pub fn read(&mut self, view: &mut View, stream: &mut Stream, entries: &[Entry]) -> Result<()> {
        (self.stacks, self.frames) = Default::default();
        let is_mark = |entry: &Entry| !entry.is_arrival() && entry.tag < ALLOCATED;
        for part in entries.split_inclusive(is_mark) {
            let end = part.last().filter(|last| is_mark(last));
            stream.read_part(
                view,
                self.running,
                &part[..part.len() - usize::from(end.is_some())],
                end,
            );
            self.add(view, stream)?;
            end.into_iter().for_each(|mark| self.note(mark));
        }
        Ok(())
    }

    fn add(&mut self, view: &mut View, stream: &Stream) -> Result<()> {
        let (sites, thread) = (stream.sites(), self.running);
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

            // Nearly all are like this.
            if let Some(((kind, size), tag)) = site.operand.zip(tag) {
                if site.is_step {
                    self.detector.sharing[number as usize].races = true;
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
        view: &mut View,
        (number, site): (u32, &ProbeSite),
        values @ [first, ..]: [u64; 3],
        is_sanitized: bool,
    ) -> Result<()> {
        let thread = self.running;
        match site.watched {
            Some(Watched::Sync((name, kind))) => {
                self.synchronise(thread, name, kind, values.map(|address| view.object(address)))
            }
            Some(Watched::Allocate(factors)) => {
                self.unfinished[thread.index()] =
                    size_asked(factors, values).map_or(Unfinished::Nothing, Unfinished::Allocation);
            }
            Some(Watched::Landmark | Watched::Descriptors | Watched::Exit) | None => {}
            Some(watched) => {
                self.detector.sharing[number as usize].races |= site.is_step && watched.is_access();
                for local in watched.accesses(values).into_iter().flatten() {
                    let Op { kind, object, size, .. } = local.across_processes(view);
                    // AddressSanitizer sees a use after free only if the switch comes before its check.
                    // So a free conflicts with checks too, at addresses that nothing else has.
                    let is_check =
                        shadowed_by(first).is_some() || !matches!(watched, Watched::Memory(_));
                    if is_sanitized && is_check {
                        self.detector.access(number, kind, object | CHECKED, size);
                    }
                    if self.detector.access(number, kind, object, size) {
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
    fn look_for_owner(&mut self, view: &mut View, object: u64) -> Result<()> {
        if self.stacks.is_none() {
            let others = Vec::from_iter(view.live_in(view.current_process()));
            let bottom =
                |other: ThreadId| Ok((view.registers(other)?.sp().saturating_sub(RED_ZONE), other));
            let mut stacks = others.into_iter().map(bottom).collect::<Result<Vec<_>>>()?;
            stacks.sort_unstable();
            self.stacks = Some(stacks);
        }
        let stacks = self.stacks.as_deref().unwrap_or_default();
        let below = stacks[..stacks.partition_point(|&(bottom, _)| bottom <= object)].last();
        let Some(&(_, owner)) = below
            .filter(|&&(bottom, owner)| object - bottom < STACK_REACH && owner != self.running)
        else {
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

    /// `counts` are the arrivals at each site.
    pub fn report(
        mut self,
        view: &View,
        sites: &[ProbeSite],
        mut counts: Vec<u64>,
        found: &mut Discoveries,
    ) {
        self.detector.sharing.resize(sites.len(), Sharing::default());
        counts.resize(sites.len(), 0);
        (found.logged, found.sites) = (counts.iter().sum(), sites.len() as u64);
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
                // What such a call returns is libc's own, and is used by code that has no step.
                let call = view.space().instruction(site.address).filter(|_| {
                    sharing.races && matches!(site.watched, Some(Watched::Stateful(_)))
                });
                found.racing.extend(
                    call.filter(Instruction::is_call).map(|call| view.space().place(call.end())),
                );
                found.steps += if sharing.races && !site.is_step { count } else { 0 };
            }
        }
        let counted = || sites.iter().zip(counts.iter().copied());
        let with_races = BTreeSet::from_iter(
            sites
                .iter()
                .filter(|site| found.racing.contains(&site.place))
                .map(|site| site.function),
        );
        let mut hottest = FxHashMap::<u64, u64>::default();
        for (site, count) in counted() {
            hottest
                .entry(site.function)
                .and_modify(|most| *most = count.max(*most))
                .or_insert(count);
        }
        for (site, count) in counted().filter(|&(_, count)| count > 0) {
            let (most, is_call) =
                (hottest[&site.function], matches!(site.watched, Some(Watched::Landmark)));
            let stands_out = most >= HOT
                && count <= RARE.max(most / SELDOM)
                && (is_call
                    || found.shared.contains_key(&site.place)
                    || (site.operand.is_some() && with_races.contains(&site.function)));
            // The order that a racing load gives hides the race of a store that follows it.
            let is_contended = found.shared.contains_key(&site.place)
                || matches!(site.operand, Some((Kind::Atomic, _)));
            let may_race = is_contended && with_races.contains(&site.function);
            if stands_out || (count <= found.logged / SELDOM / HOT && may_race) {
                found.rare.push(site.place);
            } else if count > HOT {
                found.frequent.push(site.place);
            }
        }
        found.escaping = self.escaping;
    }
}
