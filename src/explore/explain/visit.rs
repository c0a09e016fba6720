//! A replay that stops at chosen arrivals, to see the stacks and the memory there.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::excerpt::Excerpt;
use super::glimpse::{Errand, Glimpse};
use super::outset::Outset;
use crate::engine::{Advance, Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::profile::{Probes, Purpose};
use crate::explore::runner::Runner;
use crate::explore::shrink::{Counts, Occasion, preempted_places};
use crate::explore::watched::Reading;

use crate::schedule::{Schedule, Slice, ThreadId};

struct Visit {
    excerpt: Excerpt,
    counts: Counts,
    outset: Outset,
    wants_names: bool,
    left: Vec<Errand>,
    seen: FxHashMap<Occasion, Glimpse>,
    /// For each thread, the last errand, if the thread has not gone on from it.
    standing: FxHashMap<ThreadId, Errand>,
    /// The running thread's countdowns are set for this many modules.
    armed: usize,
}

impl Visit {
    /// Sets each of the running thread's countdowns to its next errand or, with `clear`, takes them away.
    fn aim(&self, view: &mut SliceView, clear: bool) {
        let thread = view.running();
        // The nearest comes last, and so stays.
        let countdown = |Errand { at, .. }: &Errand| {
            let left = at
                .nth
                .checked_sub(self.counts.arrivals(thread, at.place))
                .filter(|&left| left > 0 && at.thread == thread)?;
            Some((view.space().address_of(at.place)?, if clear { 0 } else { left }))
        };
        let countdowns: Vec<(u64, u64)> = self.left.iter().filter_map(countdown).collect();
        view.set_countdowns(&countdowns);
    }

    /// Returns whether the running thread stands at an errand.
    fn look(&mut self, view: &mut SliceView) -> Result<bool> {
        let thread = view.running();
        let pc = view.pc(thread)?;
        let place = view.space().place(pc);
        let at = Occasion { thread, place, nth: self.counts.arrivals(thread, place) };
        self.standing.retain(|&other, errand| other != thread || errand.at == at);
        let Some(index) = self
            .left
            .iter()
            .position(|errand| errand.at == at)
            .filter(|_| Counts::includes_present(view, pc))
        else {
            return Ok(false);
        };
        let errand = self.left.remove(index);
        self.seen.insert(at, Glimpse::of(view, &errand, self.wants_names)?);
        self.standing.insert(thread, errand);
        Ok(true)
    }
}

impl Policy for Visit {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.excerpt.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let thread = view.running();
        self.counts.review(view, point)?;
        let begins = self.outset.is_here(view, point)?;
        if begins {
            self.counts.plant_now(view)?;
        }
        // Others have run since it was preempted there.
        if let Some(errand) = self.standing.remove(&thread).filter(|_| point == Point::Begun) {
            let value =
                Reading::of(view, thread, errand.object, errand.size).map(|reading| reading.value);
            self.seen.entry(errand.at).and_modify(|glimpse| glimpse.value = value);
        }
        let has_arrived = !view.is_in_call() && self.look(view)?;
        let modules = view.space().modules().len();
        if std::mem::replace(&mut self.armed, modules) != modules
            || begins
            || has_arrived
            || matches!(point, Point::Begun | Point::BeforeCall(_))
        {
            self.aim(view, false);
        }
        self.excerpt.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.counts.catch_up(view);
        self.aim(view, true);
        if !slice.end.is_preemption() {
            self.standing.remove(&slice.thread);
        }
        self.excerpt.closed(view, slice, address)
    }
}

/// Those that are not reached in time are missing from the result. Names take a search of the debug information.
pub fn visit(
    runner: &Runner,
    schedule: &Schedule,
    goes_on: Option<ThreadId>,
    mut errands: Vec<Errand>,
    wants_names: bool,
) -> Result<FxHashMap<Occasion, Glimpse>> {
    if errands.is_empty() {
        return Ok(FxHashMap::default());
    }
    errands.sort_by_key(|errand| {
        (std::cmp::Reverse(errand.at.nth), errand.at.thread, errand.at.place)
    });
    errands.dedup_by_key(|errand| errand.at);
    let places = errands.iter().map(|errand| errand.at.place).chain(preempted_places(schedule));
    let mut visit = Visit {
        excerpt: Excerpt::new(schedule, goes_on),
        counts: Counts::new(Arc::default(), Probes::new(Purpose::Count), places, &[]),
        outset: Outset::default(),
        wants_names,
        left: errands,
        seen: FxHashMap::default(),
        standing: FxHashMap::default(),
        armed: 0,
    };
    let mut engine = runner.for_replay(schedule)?;
    engine.options_mut().follows_exec = false;
    while (!visit.left.is_empty() || !visit.standing.is_empty())
        && !matches!(engine.step(&mut visit)?, Advance::Ended(_))
    {}
    Ok(visit.seen)
}
