//! A replay that stops at chosen arrivals, to see the stacks and the memory there.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::entry_point::EntryPoint;
use super::excerpt::Excerpt;
use super::observation::{Observation, Query};
use crate::engine::Engine;
use crate::engine::{Advance, Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::Runner;
use crate::observe::Arrival;
use crate::observe::Counts;
use crate::observe::value_of;
use crate::observe::{Probes, Purpose};
use crate::shrink::preempted_places;

use crate::schedule::{Schedule, Slice, ThreadId};

struct Visit {
    excerpt: Excerpt,
    counts: Counts,
    entry_point: EntryPoint,
    wants_names: bool,
    left: Vec<Query>,
    seen: FxHashMap<Arrival, Observation>,
    /// For each thread, the last query, if the thread has not gone on from it.
    standing: FxHashMap<ThreadId, Query>,
    /// The running thread's countdowns are set for this many modules.
    armed: usize,
}

impl Visit {
    /// Sets each of the running thread's countdowns to its next query or, with `clear`, takes them away.
    fn aim(&self, view: &mut SliceView, clear: bool) {
        let thread = view.running();
        // The nearest comes last, and so stays.
        let countdown = |Query { at, .. }: &Query| {
            let left = at
                .nth
                .checked_sub(self.counts.stream.count(thread, at.place))
                .filter(|&left| left > 0 && at.thread == thread)?;
            Some((view.space().address_of(at.place)?, if clear { 0 } else { left }))
        };
        let countdowns: FxHashMap<u64, u64> = self.left.iter().filter_map(countdown).collect();
        view.set_countdowns(&Vec::from_iter(countdowns));
    }

    /// Returns whether the running thread stands at a query.
    fn look(&mut self, view: &mut SliceView) -> Result<bool> {
        let thread = view.running();
        let pc = view.pc(thread)?;
        let (at, is_counted) = self.counts.stream.present(view, pc);
        self.standing.retain(|&other, query| other != thread || query.at == at);
        let Some(index) = self.left.iter().position(|query| is_counted && query.at == at) else {
            return Ok(false);
        };
        let query = self.left.remove(index);
        self.seen.insert(at, Observation::of(view, &query, self.wants_names)?);
        self.standing.insert(thread, query);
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
        let begins = self.entry_point.is_here(view, point)?;
        if begins {
            self.counts.plant_now(view)?;
        }
        // Others have run since it was preempted there.
        if let Some(query) = self.standing.remove(&thread).filter(|_| point == Point::Begun) {
            let value = value_of(view, thread, query.object, query.size);
            self.seen.entry(query.at).and_modify(|observation| observation.value = value);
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
        self.counts.closed(view, slice.end, address);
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
    queries: Vec<Query>,
    wants_names: bool,
) -> Result<FxHashMap<Arrival, Observation>> {
    if queries.is_empty() {
        return Ok(FxHashMap::default());
    }
    Ok(visit_until(runner, schedule, goes_on, queries, wants_names, None)?.0)
}

/// The same, with the run as it stands afterwards. That is as soon as all have been seen, and the `last` thread runs.
pub fn visit_until(
    runner: &Runner,
    schedule: &Schedule,
    goes_on: Option<ThreadId>,
    mut queries: Vec<Query>,
    wants_names: bool,
    last: Option<ThreadId>,
) -> Result<(FxHashMap<Arrival, Observation>, Engine)> {
    queries.sort_by_key(|query| (std::cmp::Reverse(query.at.nth), query.at.thread, query.at.place));
    queries.dedup_by_key(|query| query.at);
    let places = queries.iter().map(|query| query.at.place).chain(preempted_places(schedule));
    let mut visit = Visit {
        excerpt: Excerpt::new(schedule, goes_on),
        counts: Counts::new(Arc::default(), Probes::new(Purpose::Count), places, &[]),
        entry_point: EntryPoint::default(),
        wants_names,
        left: queries,
        seen: FxHashMap::default(),
        standing: FxHashMap::default(),
        armed: 0,
    };
    let mut engine = runner.for_replay(schedule)?;
    engine.options_mut().follows_exec = false;
    let is_done = |visit: &Visit, running: Option<ThreadId>| {
        visit.left.is_empty()
            && last.map_or(visit.standing.is_empty(), |last| running == Some(last))
    };
    while !is_done(&visit, engine.current())
        && !matches!(engine.step(&mut visit)?, Advance::Ended(_))
    {}
    Ok((visit.seen, engine))
}
