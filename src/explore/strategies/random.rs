//! A random walk: the "controlled random scheduler" of Thomson, Donaldson and Betts, "Concurrency
//! Testing Using Controlled Schedulers: An Empirical Study" (TOPC 2016).
//!
//! Each run draws how eager it is to switch, because some bugs need a switch at every
//! step and others need one thread to get far ahead.

use super::{ChoicePoint, Planner, Strategy, pick_by_place};
use crate::policy::SeededRng;
use crate::schedule::ThreadId;

/// A run stays with the running thread for up to about this many steps at a time. Longer stretches
/// are left to PCT.
const MAX_STICKINESS: u64 = 8;

pub struct WalkPlanner;

impl Planner for WalkPlanner {
    fn plan(&mut self, _: u64, rng: SeededRng) -> Option<Box<dyn Strategy>> {
        Some(Box::new(Walk::new(rng)))
    }
}

pub struct Walk {
    rng: SeededRng,
    stickiness: u64,
}

impl Walk {
    pub fn new(mut rng: SeededRng) -> Self {
        Self { stickiness: if rng.one_in(2) { 1 } else { rng.any_size(MAX_STICKINESS) }, rng }
    }
}

impl Strategy for Walk {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let staying = step.running.filter(|_| !self.rng.one_in(self.stickiness));
        staying
            .or_else(|| pick_by_place(&mut self.rng, step.candidates))
            .unwrap_or(step.candidates[0].thread)
    }
}
