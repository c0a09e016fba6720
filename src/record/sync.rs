//! The `sync` scheduler: a step list that is made up as it is followed.

use crate::dice::Dice;
use crate::engine::{Choice, Engine, Point, Policy, Verdict};
use crate::error::Result;
use crate::schedule::{Slice, ThreadId};
use crate::stepping::{Patience, Stepper};

/// These sleeps are real, so a thread that polls must give way soon.
const PATIENCE: Patience = Patience { pauses: 50, sleep: 5_000_000_000 };
/// What a step costs in logical time.
const STEP_COST: u64 = 20_000;

pub struct Sync {
    dice: Dice,
    stepper: Stepper,
}

impl Sync {
    pub fn new(seed: u64) -> Self {
        Self { dice: Dice::new(seed, 0), stepper: Stepper::new(PATIENCE) }
    }
}

impl Policy for Sync {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice> {
        if let Some(choice) = self.stepper.go_on(engine)? {
            return Ok(choice);
        }
        engine.refresh(true)?;
        let able: Vec<ThreadId> =
            engine.runnable().filter(|&thread| !self.stepper.is_held_up(engine, thread)).collect();
        let chosen = if able.len() > 1 { self.dice.pick(&able) } else { able.first().copied() };
        // Once they are really blocked, the engine can wait for time, or see a deadlock.
        let held_up = || self.stepper.last_resort(engine).or(engine.runnable().next());
        Ok(match chosen.or_else(held_up) {
            Some(thread) => {
                engine.spend_time(STEP_COST);
                self.stepper.begin(thread)
            }
            None => Choice::Idle,
        })
    }

    fn review(&mut self, engine: &mut Engine, point: Point) -> Result<Verdict> {
        self.stepper.review(engine, point)
    }

    fn closed(&mut self, engine: &mut Engine, slice: &mut Slice, _: u64) -> Result<()> {
        self.stepper.closed(engine, slice)
    }
}
