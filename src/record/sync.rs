//! The `sync` scheduler: a step list that is made up as it is followed.

use crate::core::choice::Draw;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::machine::HEARTBEAT;
use crate::policy::{PauseLimit, SeededRng, Stepper};
use crate::schedule::{Slice, ThreadId};

/// These sleeps are real, so a thread that polls must give way soon.
const PAUSE_LIMIT: PauseLimit = PauseLimit { pauses: 50, sleep: 5_000_000_000 };
/// What a step costs in logical nanoseconds, about what it really takes.
const STEP_COST: u64 = 20_000;

pub struct Sync {
    rng: SeededRng,
    stepper: Stepper,
}

impl Sync {
    pub fn new(seed: u64) -> Self {
        Self { rng: SeededRng::new(seed, 0), stepper: Stepper::new(PAUSE_LIMIT) }
    }
}

impl Policy for Sync {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        if let Some(choice) = self.stepper.go_on(view)? {
            return Ok(choice);
        }
        view.refresh(true)?;
        let able: Vec<ThreadId> =
            view.runnable().filter(|&thread| !self.stepper.is_held_up(view, thread)).collect();
        let chosen = if able.len() > 1 { self.rng.pick(&able) } else { able.first().copied() };
        // Once they are really blocked, the engine can wait for time, or see a deadlock.
        let held_up = || self.stepper.last_resort(view).or(view.runnable().next());
        Ok(match chosen.or_else(held_up) {
            Some(thread) => {
                view.spend_time(STEP_COST);
                self.stepper.begin(thread)
            }
            None => Choice::Idle,
        })
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        // A loop without a clock spends no logical time, and must be seen to starve a sleeper too.
        if point == Point::Halted && view.has_stalled() {
            view.spend_time(HEARTBEAT.as_nanos() as u64);
        }
        self.stepper.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        self.stepper.closed(view, slice)
    }
}
