//! The deciding pair of a run that is too long to observe whole.
//!
//! A shrunk schedule needs each of its preemptions. So the pair is something that a preempted thread
//! was about to do, and an operation of another thread that has overtaken it. Two replays show them:
//! one in which the thread goes on, and one that is observed for as long as the thread is held up.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::rc::Rc;

use super::observer::{Observation, ObservedPart, Observer};
use super::pair::dullness;
use crate::engine::{Advance, Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::profile::{Knowledge, RARE};
use crate::explore::runner::Runner;
use crate::replay::Follow;
use crate::schedule::{Place, Schedule, Slice, ThreadId, Turn};

/// How many operations are observed of the thread that goes on, and of the others. Each is two stops.
const NEXT_OPERATIONS: usize = 48;
const OVERTAKING_OPERATIONS: usize = 30_000;
/// Some preemptions only keep a loop from starving the others. So a few are tried: those at places that
/// seldom run, and then the latest.
const PREEMPTIONS_TRIED: usize = 3;

/// Follows a schedule for so many preemptions, and then notes what becomes of the preempted thread.
struct Excerpt {
    follow: Follow,
    preemptions: u64,
    /// The thread goes on, in the place of the rest of the schedule.
    goes_on: bool,
    held: Option<ThreadId>,
    /// It has run again.
    is_over: bool,
}

impl Excerpt {
    fn has_left(&self) -> bool {
        self.goes_on && self.held.is_some()
    }
}

impl Policy for Excerpt {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        match self.held.filter(|_| self.goes_on) {
            Some(thread) => Ok(Choice::Run(thread)),
            None => self.follow.choose(view),
        }
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.is_over |= !self.goes_on && self.held == Some(view.running());
        if self.has_left() { Ok(Decision::Go) } else { self.follow.review(view, point) }
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        if self.has_left() {
            self.is_over = true;
            return Ok(());
        }
        if self.held.is_none() && slice.end.is_preemption() {
            self.preemptions -= 1;
            self.held = (self.preemptions == 0).then_some(slice.thread);
        }
        self.follow.closed(view, slice, address)
    }
}

/// The operations after the nth preemption: the preempted thread's if it `goes_on`, and else the others'.
fn operations_after(
    runner: &Runner,
    schedule: &Schedule,
    shared: &BTreeSet<Place>,
    preemptions: u64,
    goes_on: bool,
) -> Result<Vec<Observation>> {
    let follow = Follow::new(Rc::new(schedule.clone()));
    let mut observer =
        Observer::new(Excerpt { follow, preemptions, goes_on, held: None, is_over: false }, shared);
    let events = if goes_on { NEXT_OPERATIONS } else { OVERTAKING_OPERATIONS };
    observer.window = Some(ObservedPart { preemptions, events });
    let mut engine = runner.for_replay(schedule)?;
    engine.options_mut().follows_exec = false;
    while !observer.inner.is_over
        && !observer.is_full()
        && !matches!(engine.step(&mut observer)?, Advance::Ended(_))
    {}
    observer.events.retain(|event| (Some(event.thread) == observer.inner.held) == goes_on);
    Ok(observer.events)
}

/// The overtaking operation, and then the overtaken one.
pub fn overtaken_pair(
    runner: &Runner,
    schedule: &Schedule,
    knowledge: &Knowledge,
) -> Result<Option<[Observation; 2]>> {
    let shared = &knowledge.shared;
    let is_hot = |slice: &Slice| {
        knowledge
            .visits
            .get(&schedule.sites[slice.site as usize].place)
            .is_none_or(|&visits| visits > RARE)
    };
    let hotness = schedule.turns().filter_map(|turn| match turn {
        Turn::Slice(slice) if slice.end.is_preemption() => Some(is_hot(&slice)),
        _ => None,
    });
    let mut preemptions: Vec<(bool, u64)> = hotness.zip(1..).collect();
    preemptions.sort_by_key(|&(is_hot, nth)| (is_hot, Reverse(nth)));
    let mut best: Option<[Observation; 2]> = None;
    let rank = |[first, second]: &[Observation; 2]| {
        (
            !(first.op.is_access() && knowledge.racing.contains(&second.site.place)),
            dullness(first) + dullness(second),
        )
    };
    for (_, nth) in preemptions.into_iter().take(PREEMPTIONS_TRIED) {
        let next = operations_after(runner, schedule, shared, nth, true)?;
        let others = operations_after(runner, schedule, shared, nth, false)?;
        let overtaken = |second: Observation| {
            Some([
                others.iter().rfind(|first| first.op.conflicts_with(&second.op))?.clone(),
                second,
            ])
        };
        best = best.into_iter().chain(next.into_iter().filter_map(overtaken)).min_by_key(rank);
        if best.as_ref().is_some_and(|pair| pair[1].op.is_access()) {
            break;
        }
    }
    Ok(best)
}
