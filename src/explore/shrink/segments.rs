//! A schedule in a form that survives editing: who runs, until its nth arrival at which address.
//!
//! Positions count from the start of their slice, so taking one slice out moves all the others. These
//! count from the start of the thread.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::arch::SYSTEM_CALL_LENGTH;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::failure::Verdict;
use crate::explore::runner::Runner;
use crate::replay::Follow;
use crate::schedule::{End, Place, Schedule, Slice, ThreadId, Turn};

/// Counting an arrival takes a stop. At an address with more than this many, they are not counted
/// from the start, but from a reading of the clock.
const MAX_ARRIVALS: u64 = 2_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Preemption {
    pub place: Place,
    /// If this is above 0, only the arrivals from this reading of the clock on are counted.
    pub from_ticks: u64,
    pub nth: u64,
    pub split: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Segment {
    pub thread: ThreadId,
    /// Without one, it runs until it blocks or exits.
    pub stop: Option<Preemption>,
    /// The segment may begin by ending its thread's timed wait early.
    pub timed_out: bool,
}

/// A thread that is about to make a call stands two bytes before its site.
fn stop_place(schedule: &Schedule, slice: &Slice) -> Place {
    let place = schedule.sites[slice.site as usize].place;
    Place {
        offset: place.offset.back(if slice.end == End::BeforeCall {
            SYSTEM_CALL_LENGTH
        } else {
            0
        }),
        ..place
    }
}

fn is_hot(arrivals: &FxHashMap<(ThreadId, Place), u64>, thread: ThreadId, place: Place) -> bool {
    arrivals.get(&(thread, place)).is_some_and(|&count| count > MAX_ARRIVALS)
}

/// Replays a schedule and counts arrivals at the places where it preempts.
struct Counter {
    follow: Follow,
    unplanted: FxHashSet<Place>,
    modules: usize,
    arrivals: FxHashMap<(ThreadId, Place), u64>,
    segments: Vec<Segment>,
    /// The first thread has been created, which is where edited runs begin.
    begun: bool,
}

impl Policy for Counter {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.follow.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.begun |= matches!(point, Point::BeforeCall(call) if view.creates_thread(&call));
        let thread = view.running();
        if self.begun
            && (std::mem::replace(&mut self.modules, view.space().modules().len()) != self.modules
                || point == Point::Begun)
        {
            let is_due = |place: &Place| {
                view.space().address_of(*place).is_some() && !is_hot(&self.arrivals, thread, *place)
            };
            for place in self.unplanted.extract_if(is_due).collect::<Vec<_>>() {
                let address = view.space().address_of(place).unwrap_or_default();
                view.observe(address)?;
            }
        }
        if let Point::Watch(address) = point {
            let place = view.space().place(address);
            *self.arrivals.entry((thread, place)).or_insert(0) += 1;
            if is_hot(&self.arrivals, thread, place) {
                self.unplanted.insert(place);
                view.unobserve(address)?;
            }
        }
        self.follow.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        if let Some(recorded) = self.follow.slice().filter(|_| self.begun) {
            let (place, split) = (
                stop_place(&self.follow.schedule, recorded),
                matches!(slice.end, End::Split { .. }),
            );
            let untold = slice.end != End::BeforeCall && !view.thread(slice.thread).told_of_watch;
            let stop = match slice.end {
                End::Reached { hits } | End::Split { hits }
                    if is_hot(&self.arrivals, slice.thread, place) =>
                {
                    Preemption { place, from_ticks: view.clock().ticks, nth: hits, split }
                }
                _ if is_hot(&self.arrivals, slice.thread, place) => {
                    Preemption { place, from_ticks: view.clock().ticks, nth: 1, split }
                }
                _ => Preemption {
                    place,
                    from_ticks: 0,
                    nth: self.arrivals.get(&(slice.thread, place)).unwrap_or(&0)
                        + u64::from(untold),
                    split,
                },
            };
            // A slice that was only cut in two is one segment.
            let cut = self.segments.pop_if(|last| {
                last.thread == slice.thread && last.stop.is_some_and(|stop| !stop.split)
            });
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
    let preemption = |turn: Turn| match turn {
        Turn::Slice(slice) if slice.end.is_preemption() => Some(stop_place(schedule, &slice)),
        _ => None,
    };
    let mut counter = Counter {
        follow: Follow::new(Rc::new(schedule.clone())),
        unplanted: schedule.turns().filter_map(preemption).collect(),
        modules: 0,
        arrivals: FxHashMap::default(),
        segments: Vec::new(),
        begun: false,
    };
    let ran = runner.finish_replay(&mut runner.for_replay(schedule)?, &mut counter)?;
    Ok(matches!(ran.verdict, Verdict::Passed | Verdict::Failed(_)).then_some(counter.segments))
}
