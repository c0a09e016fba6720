//! A replay that may leave its schedule at one preemption, to see what the thread was about to do.

use std::rc::Rc;

use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::replay::Follow;
use crate::schedule::{Outcome, Schedule, Slice, ThreadId, Turn};

/// The thread goes on for this many arrivals at probes, or until it blocks.
const SEQUEL: u64 = 2000;

pub struct Excerpt {
    pub follow: Follow,
    /// The thread that goes on, and how many of its slices are still to come before that.
    sequel: Option<(ThreadId, usize)>,
    is_over: bool,
}

impl Excerpt {
    /// With `goes_on`, that thread runs on after its last slice, and then the run ends.
    pub fn new(schedule: &Schedule, goes_on: Option<ThreadId>) -> Self {
        let slices = |thread: ThreadId| {
            schedule
                .turns()
                .filter(|turn| matches!(turn, Turn::Slice(slice) if slice.thread == thread))
                .count()
        };
        Self {
            follow: Follow::new(Rc::new(schedule.clone())),
            sequel: goes_on.map(|thread| (thread, slices(thread))),
            is_over: false,
        }
    }

    pub fn has_left(&self) -> bool {
        matches!(self.sequel, Some((_, 0)))
    }
}

impl Policy for Excerpt {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        match self.sequel {
            _ if self.is_over => Ok(Choice::End(Outcome::Stopped)),
            Some((thread, 0)) => {
                view.stop_replaying();
                Ok(Choice::Run(thread))
            }
            _ => self.follow.choose(view),
        }
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        if !self.has_left() {
            return self.follow.review(view, point);
        }
        let arrivals = view.arrivals();
        view.allow_work(SEQUEL);
        view.allow_steps(Some(SEQUEL));
        view.look_for_spins();
        Ok(if arrivals.work + arrivals.steps >= SEQUEL { Decision::Switch } else { Decision::Go })
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.is_over = self.has_left();
        if let Some((_, left)) =
            self.sequel.as_mut().filter(|(thread, left)| *thread == slice.thread && *left > 0)
        {
            *left -= 1;
        }
        if self.is_over { Ok(()) } else { self.follow.closed(view, slice, address) }
    }
}
