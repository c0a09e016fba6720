//! Learning which instructions race, in a binary that was not rebuilt.
//!
//! A function's memory instructions get short-lived breakpoints when it is first entered. Two that
//! touch the same bytes from different threads, one of them writing, race unless a common lock, or
//! the creation or joining of a thread, orders them.

use rustc_hash::FxHashMap;

use super::code::{candidates, function_of, functions};
use super::discoveries::{Discoveries, Targets};
use super::knowledge::Knowledge;
use crate::arch::RED_ZONE;
use crate::engine::View;
use crate::error::Result;
use crate::explore::op::{Kind, Op};
use crate::explore::watched::Watched;
use crate::mapping::SyncKind;
use crate::schedule::{Place, ThreadId};

/// In a profiling run, an instruction is watched for this many hits in a thread, and in all. Each hit
/// is a stop, and the first few mostly show whether its memory is shared.
const HITS_EACH: u32 = 6;
const HITS_IN_ALL: u32 = 60;
/// The accesses that are remembered for one word. Each new one is compared with all of them.
const MAX_SIGHTINGS: usize = 24;
/// An address this far above a thread's stack pointer counts as on its stack. Few threads use more.
const STACK_REACH: u64 = 1 << 20;

struct Sighting {
    /// `None` for `free`.
    place: Option<Place>,
    op: Op,
    thread: ThreadId,
    /// How many threads it had created by then.
    era: u32,
    locks: Vec<u64>,
}

#[derive(Clone, Default)]
struct Past {
    /// For each thread, the first era that does not come wholly before this thread's present.
    eras: Vec<u32>,
    locks: Vec<u64>,
    joining: Option<u64>,
}

pub struct Profiler {
    profiling: bool,
    targets: Targets,
    hits: FxHashMap<(u64, Option<ThreadId>), u32>,
    /// Unwatched for the running thread, and to be watched again for another.
    resting: Vec<u64>,
    sightings: FxHashMap<u64, Vec<Sighting>>,
    pasts: Vec<Past>,
    pub found: Discoveries,
}

impl Profiler {
    /// `sentinels` are already watched.
    pub fn new(profiling: bool, sentinels: Targets) -> Self {
        let (hits, resting, sightings, pasts, found) = Default::default();
        Self { profiling, targets: sentinels, hits, resting, sightings, pasts, found }
    }

    pub fn is_profiling(&self) -> bool {
        self.profiling
    }

    /// Starts to watch the modules that have been loaded from the `first` on.
    pub fn survey(&mut self, view: &mut View, knowledge: &Knowledge, first: usize) -> Result<()> {
        let Some(thread) = view.current().filter(|_| self.profiling) else { return Ok(()) };
        let is_new = |entry: &u64| {
            view.space().locate(*entry).is_some_and(|(module, _)| module.index as usize >= first)
        };
        let mut entries: Vec<u64> = functions(view.space()).filter(is_new).collect();
        entries.sort_unstable();
        view.watch_all(&entries)?;
        self.targets.functions.extend(entries);
        for frame in view.backtrace(thread)? {
            if let Some(entry) = function_of(view.space(), frame.inside())
                .filter(|entry| self.targets.functions.contains(entry))
            {
                self.enter(view, knowledge, entry, false)?;
            }
        }
        Ok(())
    }

    fn enter(
        &mut self,
        view: &mut View,
        knowledge: &Knowledge,
        entry: u64,
        at_entry: bool,
    ) -> Result<()> {
        self.targets.functions.remove(&entry);
        self.found.entered.insert(view.space().place(entry));
        let candidates = candidates(view.space(), entry, &knowledge.escaping);
        let addresses: Vec<u64> = candidates.iter().map(|candidate| candidate.0).collect();
        self.targets.instructions.extend(candidates);
        if at_entry { view.watch_unvisited(&addresses) } else { view.watch_all(&addresses) }
    }

    pub fn wants(&self, address: u64) -> bool {
        self.targets.functions.contains(&address)
            || (self.targets.instructions.contains_key(&address)
                && !self.resting.contains(&address))
    }

    pub fn begin_slice(&mut self, view: &mut View) -> Result<()> {
        self.resting.sort_unstable();
        view.watch_all(&std::mem::take(&mut self.resting))
    }

    /// The thread has come to a watched address. Returns its operation, if that is the last time that
    /// the profiler will see it in this thread.
    pub fn visit(
        &mut self,
        view: &mut View,
        knowledge: &Knowledge,
        thread: ThreadId,
        address: u64,
    ) -> Result<Option<Op>> {
        if self.targets.functions.contains(&address) {
            self.enter(view, knowledge, address, true)?;
        }
        let Some(&watched) =
            self.targets.instructions.get(&address).filter(|_| self.wants(address))
        else {
            return Ok(None);
        };
        let mut count = |whose: Option<ThreadId>| {
            *self.hits.entry((address, whose)).and_modify(|hits| *hits += 1).or_insert(1)
        };
        let (own, all, place) = (count(Some(thread)), count(None), view.space().place(address));
        self.found.visited.extend((all == 1).then_some(place));
        self.found.sampled.extend((all == HITS_IN_ALL || own == HITS_EACH).then_some(place));
        if all >= HITS_IN_ALL || !self.profiling {
            self.targets.instructions.remove(&address);
        } else if own >= HITS_EACH {
            self.resting.push(address);
        }
        let registers = view.registers(thread)?;
        let Some(op) = watched.sight(view, &registers) else { return Ok(None) };
        let on_own_stack = op.object.wrapping_sub(registers.sp() - RED_ZONE) < STACK_REACH;
        if !on_own_stack {
            self.look_for_owner(view, thread, op.object)?;
            self.found.touched.push((op.object >> 3, place, op.kind != Kind::Read));
        }
        if self.profiling {
            self.note(thread, Some(place), op);
        } else if !on_own_stack {
            // New code, and no profile of this run to compare it with: earlier ones must do.
            let others = knowledge
                .touched
                .get(&(op.object >> 3))
                .into_iter()
                .flatten()
                .filter(|(_, writes)| *writes || op.kind != Kind::Read);
            let racing: Vec<Place> = others
                .flat_map(|&(other, _)| [other, place])
                .chain((op.kind == Kind::Atomic).then_some(place))
                .collect();
            self.found.shared.extend(&racing);
            self.found.racing.extend(racing);
        }
        Ok(Some(op).filter(|_| self.profiling && own == HITS_EACH))
    }

    /// If the address is in another thread's frame, that function's own accesses are wanted too.
    fn look_for_owner(&mut self, view: &mut View, thread: ThreadId, object: u64) -> Result<()> {
        if view.space().locate(object).is_some()
            || self
                .sightings
                .get(&(object >> 3))
                .is_some_and(|seen| seen.iter().any(|s| s.thread == thread))
        {
            return Ok(());
        }
        for owner in view.live().to_vec().into_iter().filter(|&owner| owner != thread) {
            if object.wrapping_sub(view.registers(owner)?.sp() - RED_ZONE) < STACK_REACH {
                let frames = view.backtrace(owner)?;
                let holder = frames
                    .windows(2)
                    .find(|pair| object < pair[1].sp)
                    .and_then(|pair| function_of(view.space(), pair[0].inside()));
                self.found.escaping.extend(holder.map(|entry| view.space().place(entry)));
            }
        }
        Ok(())
    }

    fn past(&mut self, thread: ThreadId) -> &mut Past {
        if self.pasts.len() <= thread.index() {
            self.pasts.resize(thread.index() + 1, Past::default());
        }
        let past = &mut self.pasts[thread.index()];
        past.eras.resize(past.eras.len().max(thread.index() + 1), 0);
        past
    }

    pub fn created(&mut self, parent: ThreadId, child: ThreadId) {
        if self.profiling {
            self.past(parent).eras[parent.index()] += 1;
            self.past(child).eras = self.past(parent).eras.clone();
        }
    }

    /// The thread is making one of the standard calls.
    pub fn call(&mut self, thread: ThreadId, watched: Watched, op: Op) {
        match watched {
            _ if !self.profiling => {}
            Watched::Free => self.note(thread, None, op),
            Watched::Sync((name, kind))
                if kind == SyncKind::Lock
                    || name.ends_with("_wrlock")
                    || name == "pthread_spin_lock" =>
            {
                self.past(thread).locks.push(op.object)
            }
            Watched::Sync((_, SyncKind::Unlock)) => {
                let locks = &mut self.past(thread).locks;
                locks.iter().rposition(|&lock| lock == op.object).map(|index| locks.remove(index));
            }
            Watched::Sync((_, SyncKind::Join)) => self.past(thread).joining = Some(op.object),
            _ => {}
        }
    }

    /// Called at each of the thread's points: a join that it has made has now returned.
    pub fn catch_up(&mut self, view: &View, thread: ThreadId) {
        let Some(handle) = self.pasts.get(thread.index()).and_then(|past| past.joining) else {
            return;
        };
        let joined = (0..view.threads().len())
            .rev()
            .map(ThreadId::from_index)
            .find(|&other| view.thread(other).has_handle(handle));
        if let Some(joined) = joined.filter(|&joined| view.thread(joined).has_exited()) {
            self.past(joined).eras[joined.index()] += 1;
            let theirs = self.past(joined).eras.clone();
            let past = self.past(thread);
            past.joining = None;
            past.eras.resize(past.eras.len().max(theirs.len()), 0);
            past.eras.iter_mut().zip(theirs).for_each(|(own, theirs)| *own = theirs.max(*own));
        }
    }

    fn note(&mut self, thread: ThreadId, place: Option<Place>, op: Op) {
        let op = if op.kind == Kind::Load { op.store() } else { op };
        let Past { eras, locks, .. } = self.past(thread).clone();
        for word in op.object >> 3..=op.object.saturating_add(op.size - 1) >> 3 {
            let seen = self.sightings.entry(word).or_default();
            for other in
                seen.iter().filter(|other| other.thread != thread && other.op.conflicts_with(&op))
            {
                if eras.get(other.thread.index()).is_none_or(|&era| other.era >= era) {
                    let both = || place.into_iter().chain(other.place);
                    self.found.shared.extend(both());
                    if !locks.iter().any(|lock| other.locks.contains(lock)) {
                        self.found.racing.extend(both());
                    }
                }
            }
            let sighting =
                Sighting { place, op, thread, era: eras[thread.index()], locks: locks.clone() };
            let alike = |other: &Sighting| other.place == place && other.locks == locks;
            // Two threads are as good as a hundred for showing that an instruction is shared.
            match seen.iter().position(|other| alike(other) && other.thread == thread) {
                Some(index) => seen[index] = sighting,
                None if seen.iter().filter(|other| alike(other)).count() >= 2
                    || seen.len() >= MAX_SIGHTINGS =>
                {
                    let oldest = seen.iter().position(alike).unwrap_or(0);
                    seen.remove(oldest);
                    seen.push(sighting);
                }
                None => seen.push(sighting),
            }
        }
    }
}
