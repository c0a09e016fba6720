//! A random walk. Each run draws how eager it is to switch, because some bugs need a switch at every
//! step and others need one thread to get far ahead.

use super::{Planner, Step, Strategy, pick_by_place};
use crate::dice::Dice;
use crate::schedule::ThreadId;

/// A run stays with the running thread for up to about this many steps at a time.
const MAX_STICKINESS: u64 = 8;

pub struct Walks;

impl Planner for Walks {
    fn plan(&mut self, _: u64, dice: Dice) -> Option<Box<dyn Strategy>> {
        Some(Box::new(Walk::new(dice)))
    }
}

pub struct Walk {
    dice: Dice,
    stickiness: u64,
}

impl Walk {
    pub fn new(mut dice: Dice) -> Self {
        Self { stickiness: if dice.one_in(2) { 1 } else { dice.any_size(MAX_STICKINESS) }, dice }
    }
}

impl Strategy for Walk {
    fn pick(&mut self, step: &Step) -> ThreadId {
        let staying = step.running.filter(|_| !self.dice.one_in(self.stickiness));
        staying
            .or_else(|| pick_by_place(&mut self.dice, step.candidates))
            .unwrap_or(step.candidates[0].thread)
    }
}
