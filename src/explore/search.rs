//! What a search is asked to do.

use std::sync::Arc;
use std::time::Duration;

use super::failure::{Failure, Judge};
use super::limits::Limits;
use super::planners::{self};
use crate::engine::Setup;
use crate::observe::Knowledge;
use crate::schedule::Freedoms;

#[derive(Clone)]
pub struct Search {
    pub setup: Setup,
    pub judge: Judge,
    pub strategy: String,
    pub bound: u32,
    pub seed: u64,
    pub jobs: usize,
    /// Which part, from 0, of how many.
    pub shard: (u64, u64),
    pub runs: Option<u64>,
    pub time: Option<Duration>,
    pub timeout: Option<Duration>,
    pub max_delay: Option<Duration>,
    /// What it varies, on top of the choices in its setup.
    pub vary: Freedoms,
    /// Only this failure counts.
    pub wanted: Option<Failure>,
    /// Failures with these [causes](Failure::cause) do not.
    pub ignored: Vec<String>,
    /// What is known beforehand.
    pub knowledge: Arc<Knowledge>,
    /// Whether it matters if any run passes.
    pub wants_a_pass: bool,
    /// It ends before its time once runs have stopped showing new interleavings.
    pub ends_when_dull: bool,
    /// Until a run has been judged, one may go on for this long past the search's time.
    pub extension: Duration,
}

impl Search {
    /// The portfolio, on one processor, with no budget.
    pub fn new(setup: Setup, judge: Judge, timeout: Option<Duration>) -> Self {
        let strategy = "portfolio".to_owned();
        Self {
            setup,
            judge,
            strategy,
            bound: 0,
            seed: 0,
            jobs: 1,
            shard: (0, 1),
            runs: None,
            time: None,
            timeout,
            max_delay: None,
            vary: Freedoms::default(),
            wanted: None,
            ignored: Vec::new(),
            knowledge: Arc::default(),
            wants_a_pass: false,
            ends_when_dull: false,
            extension: Duration::ZERO,
        }
    }

    pub fn limits(&self, knowledge: &Knowledge) -> Limits {
        Limits::new(self.timeout, knowledge)
    }

    pub fn is_systematic(&self) -> bool {
        planners::named(&self.strategy).is_some_and(|(name, _)| name == "exhaustive")
    }
}
