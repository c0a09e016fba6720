//! The steps of a run, from the log of its probes.
//!
//! A probe logs an arrival before its instruction runs, so a thread that is preempted there has not yet taken
//! that step. The stream counts each arrival at once, and hands it on as a step when it has been carried out.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::knowledge::Knowledge;
use super::lifetimes::{BadUse, Lifetimes};
use super::probes::{ProbeSite, Probes, Purpose};
use super::step::{Arrival, Step};
use super::watched::Watched;
use crate::core::log::{ALLOCATED, BEGUN, EXTRA, Entry, LEFT};
use crate::engine::View;
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::model::MemoryId;
use crate::schedule::{End, Outcome, Place, ThreadId};

#[derive(Clone)]
pub struct Stream {
    pub probes: Probes,
    knowledge: Arc<Knowledge>,
    /// Since the last point: `old` that had arrived before it, and then the new ones. The first `done` have run.
    steps: Vec<Step>,
    old: usize,
    done: usize,
    /// The step that each preempted thread stands before.
    ahead: FxHashMap<ThreadId, Step>,
    /// Arrivals by thread and [`ProbeSite::counter`].
    by_thread: Vec<Vec<u64>>,
    /// The values that belong to the next site's entry, and how many of them there are so far.
    extras: ([u64; 2], usize),
    /// The last thread to exit, whose counts are kept until the next does.
    exited: Option<ThreadId>,
    /// A child begins with none, since the log may be read later than the fork.
    lifetimes: FxHashMap<MemoryId, Lifetimes>,
    /// The first, if the probes are those of a profile.
    pub bad_use: Option<BadUse>,
}

/// Whether the running thread stands at this address, and its arrival there has been counted.
fn is_counted(view: &SliceView, address: u64) -> bool {
    let thread = view.thread(view.running());
    thread.probed_at == Some(address) || (thread.told_of_watch && !view.has_step_probe(address))
}

/// Whether a slice that ends at `address` leaves its thread before the operation at `place`.
pub fn stands_before(
    view: &SliceView,
    end: End,
    address: u64,
    place: Place,
    is_sync: bool,
) -> bool {
    let space = view.space();
    // A thread is preempted past our interposer, at the function itself.
    let is_entering = || {
        is_sync && space.sync_function_at(address).is_some() && space.runtime_at(address).is_none()
    };
    (end.is_preemption() || end == End::Spinning)
        && ((space.place(address) == place && is_counted(view, address)) || is_entering())
}

impl Stream {
    pub fn new(probes: Probes, knowledge: Arc<Knowledge>) -> Self {
        let (steps, old, done, ahead, by_thread, extras, exited, lifetimes, bad_use) =
            Default::default();
        Self {
            probes,
            knowledge,
            steps,
            old,
            done,
            ahead,
            by_thread,
            extras,
            exited,
            lifetimes,
            bad_use,
        }
    }

    pub fn sites(&self) -> &[ProbeSite] {
        self.probes.sites()
    }

    /// What the running thread has carried out since the last point.
    pub fn steps(&self) -> &[Step] {
        &self.steps[..self.done]
    }

    /// Where it has arrived since then.
    pub fn arrivals(&self) -> &[Step] {
        &self.steps[self.old..]
    }

    pub fn count(&self, thread: ThreadId, place: Place) -> u64 {
        let count = |counter: usize| self.by_thread.get(thread.index())?.get(counter).copied();
        self.probes.counter_of(place).and_then(count).unwrap_or(0)
    }

    /// A thread's arrivals at every place.
    pub fn counts_of(&self, thread: ThreadId) -> impl Iterator<Item = (Place, u64)> {
        self.sites().iter().map(move |site| (site.place, self.count(thread, site.place)))
    }

    /// The arrival at which the running thread stands, and whether that has been counted.
    pub fn present(&self, view: &SliceView, address: u64) -> (Arrival, bool) {
        let (thread, place) = (view.running(), view.space().place(address));
        let is_counted = is_counted(view, address);
        (
            Arrival { thread, place, nth: self.count(thread, place) + u64::from(!is_counted) },
            is_counted,
        )
    }

    /// Adds an arrival of the running thread's.
    #[inline]
    fn add(&mut self, thread: ThreadId, site: Option<u32>, values: [u64; 3]) {
        let nth = site.map_or(0, |site| {
            let (counter, counts) =
                (self.probes.sites()[site as usize].counter, &mut self.by_thread[thread.index()]);
            if counts.len() <= counter {
                counts.resize(counter + 1, 0);
            }
            counts[counter] += 1;
            counts[counter]
        });
        self.steps.push(Step { site, nth, values, halves: [true; 2] });
    }

    /// Counts the running thread's arrival at a site whose probe has come too late for it. Returns its place.
    pub(super) fn add_missed(&mut self, view: &SliceView, site: u32) -> Place {
        self.by_thread.resize(view.threads().len(), Vec::new());
        self.add(view.running(), Some(site), [0; 3]);
        self.sites()[site as usize].place
    }

    fn read(&mut self, thread: ThreadId, entries: impl Iterator<Item = Entry>) {
        self.by_thread.resize(self.by_thread.len().max(thread.index() + 1), Vec::new());
        self.steps.clear();
        self.steps.extend(self.ahead.remove(&thread));
        self.old = self.steps.len();
        for Entry { tag, value, .. } in entries {
            let (values, count) = &mut self.extras;
            if tag == EXTRA {
                (values[*count % 2], *count) = (value, *count + 1);
            } else {
                let ([second, third], _) = std::mem::take(&mut self.extras);
                self.add(thread, (tag != ALLOCATED).then_some(tag), [value, second, third]);
            }
        }
    }

    /// Looks for a use of dead memory among the steps that have just been read.
    fn check_lifetimes(&mut self, view: &View, thread: ThreadId) {
        // Steps in libc let a thread be switched out inside the allocator.
        if self.probes.purpose != Purpose::Profile
            || self.bad_use.is_some()
            || self.knowledge.has_steps_in_libc()
        {
            return;
        }
        let (memory, sites) = (view.process_of(thread).memory, self.probes.sites());
        let lifetimes = self.lifetimes.entry(memory).or_default();
        let neighbours =
            self.ahead.iter().filter(|(other, _)| view.process_of(**other).memory == memory);
        lifetimes.switch_to(thread, sites, neighbours);
        let (old, new) = self.steps.split_at(self.old);
        self.bad_use =
            (old.iter().find_map(|step| lifetimes.check(&sites[step.site? as usize], step)))
                .or_else(|| new.iter().find_map(|step| lifetimes.arrive(view, sites, step)));
    }

    /// Ends the run if it has used dead memory. A slice that has only begun would be left out of its schedule.
    pub fn end_if_misused(&self, view: &mut View, point: Point) {
        if let Some(bad_use) =
            self.bad_use.filter(|_| view.outcome().is_none() && point != Point::Begun)
        {
            view.conclude(Outcome::Misuse(bad_use.misuse));
        }
    }

    /// A part of the run has been left out.
    pub(super) fn skip(&mut self) {
        (self.lifetimes, self.ahead) = Default::default();
    }

    /// Takes in a part of one thread's turn from a log that has marks. `end` is the mark after it, if that has come.
    pub(super) fn read_part(
        &mut self,
        view: &View,
        thread: ThreadId,
        entries: &[Entry],
        end: Option<&Entry>,
    ) {
        self.read(thread, entries.iter().copied());
        self.check_lifetimes(view, thread);
        let stands_at = |last: &ProbeSite| {
            end.is_none_or(|end| end.tag == BEGUN || (end.tag == LEFT && end.value == last.address))
        };
        self.hold_back(thread, self.last_site().is_some_and(stands_at));
        if end.is_some_and(|end| end.tag == LEFT && end.held != 0) {
            self.split(thread);
        }
    }

    /// The thread has done the load of the step that it stands before.
    fn split(&mut self, thread: ThreadId) {
        if let Some(step) = self.steps.get_mut(self.done) {
            self.ahead.insert(thread, Step { halves: [false, true], ..*step });
            step.halves[1] = false;
            self.done += 1;
        }
    }

    fn last_site(&self) -> Option<&ProbeSite> {
        Some(&self.sites()[self.steps.last()?.site? as usize])
    }

    fn hold_back(&mut self, thread: ThreadId, is_ahead: bool) {
        self.done = self.steps.len() - usize::from(is_ahead);
        self.ahead.extend(self.steps.get(self.done).map(|&step| (thread, step)));
    }

    /// What a probe would have logged for the running thread, which has stopped at a site that has none.
    pub fn entry_at(&self, view: &mut SliceView, site: u32) -> Result<Entry> {
        let value = self.values_at(view, site)?[0];
        Ok(Entry { value, tag: site, held: view.int(value).unwrap_or(0) })
    }

    fn values_at(&self, view: &mut SliceView, site: u32) -> Result<[u64; 3]> {
        let (thread, watched) = (view.running(), self.sites()[site as usize].watched);
        let registers = view.registers(thread)?;
        Ok(watched.and_then(|watched| watched.values_in(view, &registers)).unwrap_or_default())
    }

    /// To be called at each point. Returns the site of the step that the thread has stopped for, if it has.
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Option<u32>> {
        self.read(view.running(), view.drain_log());
        let (thread, site) = (view.running(), self.probes.review(view, &self.knowledge, point)?);
        if let (Point::Watch(_), Some(number)) = (point, site) {
            let values = self.values_at(view, number)?;
            self.add(thread, site, values);
        }
        self.check_lifetimes(view, thread);
        let (pc, is_at_call) =
            (view.pc(thread)?, matches!(point, Point::BeforeCall(_) | Point::AfterCall(_)));
        let is_ahead = self.last_site().filter(|_| !is_at_call).is_some_and(|last| {
            (last.address == pc && is_counted(view, pc))
                || (last.is_sync() && view.space().sync_function_at(pc).is_some())
        });
        self.hold_back(thread, is_ahead);
        Ok(site)
    }

    /// To be called when a slice has ended at this address.
    pub fn closed(&mut self, view: &mut SliceView, end: End, address: u64) {
        self.read(view.running(), view.drain_log());
        let thread = view.running();
        self.check_lifetimes(view, thread);
        let is_before =
            |last: &ProbeSite| stands_before(view, end, address, last.place, last.is_sync());
        self.hold_back(thread, self.last_site().is_some_and(is_before));
        if matches!(end, End::Split { .. }) {
            self.split(thread);
        }
        if let Some(earlier) = (end == End::Exited).then(|| self.exited.replace(thread)).flatten() {
            self.by_thread[earlier.index()] = Vec::new();
        }
    }

    /// Plants the probes that its knowledge calls for now, and not at the next call.
    pub fn plant(&mut self, view: &mut SliceView) -> Result<()> {
        self.probes.update(view, &self.knowledge)
    }

    /// Makes steps of these places. Those that `has_values` log what they act on.
    pub fn add_steps(
        &mut self,
        view: &mut SliceView,
        places: impl Iterator<Item = Place>,
        has_values: impl Fn(Place) -> bool,
    ) -> Result<()> {
        let steps = places.filter_map(|place| {
            let address = view.space().address_of(place)?;
            Some((address, has_values(place).then(|| Watched::at(view.space(), address)).flatten()))
        });
        let steps = steps.collect();
        self.probes.add_steps(view, steps)
    }
}
