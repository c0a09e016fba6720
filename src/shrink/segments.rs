//! A schedule in a form that survives editing: who runs, until its nth arrival at which address.
//!
//! Positions count from the start of their slice, so taking one slice out moves all the others. These
//! count from the start of the thread.

use std::rc::Rc;
use std::sync::Arc;

use crate::arch::SYSTEM_CALL_LENGTH;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::{Runner, Verdict};
use crate::observe::{Counts, Probes, Purpose};
use crate::replay::Follow;
use crate::schedule::{End, Place, Schedule, Slice, ThreadId, Turn};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Preemption {
    pub place: Place,
    pub nth: u64,
    pub split: bool,
    /// Unless it is 0, the thread goes on from there until so many loads have passed its stores.
    pub passes: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Segment {
    pub thread: ThreadId,
    /// Without one, it runs until it blocks or exits.
    pub stop: Option<Preemption>,
    /// The segment may begin by ending its thread's timed wait early.
    pub timed_out: bool,
}

impl Segment {
    /// One that runs until it blocks or exits.
    pub fn whole(thread: ThreadId) -> Self {
        Self { thread, stop: None, timed_out: false }
    }
}

/// A thread that is about to make a call stands at the transition address before its site.
fn stop_place(schedule: &Schedule, slice: &Slice) -> Place {
    let place = schedule.sites[slice.site as usize].place;
    let offset =
        place.offset.back(if slice.end == End::BeforeCall { SYSTEM_CALL_LENGTH } else { 0 });
    Place { offset, ..place }
}

pub fn preempted_places(schedule: &Schedule) -> impl Iterator<Item = Place> {
    schedule.turns().filter_map(|turn| match turn {
        Turn::Slice(slice) if slice.end.is_preemption() => Some(stop_place(schedule, &slice)),
        _ => None,
    })
}

/// Replays a schedule and counts arrivals at the places where it preempts.
struct Converter {
    follow: Follow,
    counts: Counts,
    segments: Vec<Segment>,
    /// The first thread has been created, which is where edited runs begin.
    begun: bool,
}

impl Policy for Converter {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.follow.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.begun |= matches!(point, Point::BeforeCall(call) if view.begins_concurrency(&call));
        if self.begun {
            self.counts.review(view, point)?;
        }
        self.follow.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        if let Some(recorded) = self.follow.slice().filter(|_| self.begun) {
            self.counts.closed(view, slice.end, address);
            let place = stop_place(&self.follow.schedule, recorded);
            let is_counted =
                slice.end == End::BeforeCall || self.counts.stream.present(view, address).1;
            let nth = self.counts.stream.count(slice.thread, place) + u64::from(!is_counted);
            let stop =
                Preemption { place, nth, split: matches!(slice.end, End::Split { .. }), passes: 0 };
            // A slice that was only cut in two is one segment.
            let cut = self.segments.pop_if(|last| {
                last.thread == slice.thread && last.stop.is_some_and(|stop| !stop.split)
            });
            let buffered = cut
                .and_then(|cut| Some(Preemption { passes: slice.withheld()?.loads, ..cut.stop? }));
            let stop = buffered.unwrap_or(stop);
            let timed_out = cut.map_or(slice.timed_out, |cut| cut.timed_out);
            self.segments.push(Segment {
                thread: slice.thread,
                stop: slice.end.is_preemption().then_some(stop),
                timed_out,
            });
        }
        self.follow.closed(view, slice, address)
    }
}

/// `None` if the replay that counts the arrivals does not get to the end.
pub fn segments_of(runner: &Runner, schedule: &Schedule) -> Result<Option<Vec<Segment>>> {
    let counts =
        Counts::new(Arc::default(), Probes::new(Purpose::Count), preempted_places(schedule), &[]);
    let mut converter = Converter {
        follow: Follow::new(Rc::new(schedule.clone())),
        counts,
        segments: Vec::new(),
        begun: false,
    };
    let verdict = runner.finish_replay(&mut runner.for_replay(schedule)?, &mut converter)?;
    Ok(matches!(verdict, Verdict::Passed | Verdict::Failed(_)).then_some(converter.segments))
}
