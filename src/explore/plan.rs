//! Everything that decides one run of a search, except its strategy.

use std::sync::Arc;
use std::time::Duration;

use super::overtime::Limits;
use super::profile::Knowledge;
use crate::schedule::Outcome;

/// Everything that decides a run, except its strategy.
#[derive(Clone)]
pub struct RunPlan {
    pub number: u64,
    pub seed: u64,
    pub profiling: bool,
    /// It is one of the first runs, which no strategy has planned.
    pub is_first: bool,
    pub systematic: bool,
    /// It is to preempt as little as fairness allows.
    pub is_gentle: bool,
    /// For a while, the strategy alone decides: a loop that only seems to wait does not yield.
    pub has_leeway: bool,
    pub knowledge: Arc<Knowledge>,
    pub reference: Option<(Outcome, u64)>,
    pub limits: Limits,
    pub max_delay: Option<Duration>,
    /// The main thread belongs to a test harness, and runs whenever it can.
    pub has_harness: bool,
    /// If the run passes, its schedule is to be kept, for comparison with a failing one.
    pub keeps_pass: bool,
}
