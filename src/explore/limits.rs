//! How long one run of a search may take.

use std::time::{Duration, Instant};

use crate::core::liveness::Spent;
use crate::observe::Knowledge;

/// A run is given up, with no verdict, once it has taken this long and so many times its budget of work.
const BACKSTOP: Duration = Duration::from_secs(100);
const MARGIN: u32 = 20;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Beyond this, it has hung.
    pub budget: Spent,
    /// In real time.
    pub backstop: Duration,
    /// When the whole search ends.
    pub deadline: Option<Instant>,
    /// From this time on, a run that has taken this long is let finish, past the deadline too: it may have hung.
    pub follow_up: Option<(Instant, Duration)>,
}

impl Limits {
    pub fn new(timeout: Option<Duration>, knowledge: &Knowledge) -> Self {
        let nanoseconds = timeout.map(|timeout| timeout.as_nanos().min(1 << 62) as u64);
        let budget = Spent::budget(knowledge.spent, nanoseconds);
        let work = Some(budget.work).filter(|&work| work < u64::MAX).unwrap_or(0);
        Self {
            budget,

            backstop: BACKSTOP + Duration::from_nanos(work) * MARGIN,
            deadline: None,
            follow_up: None,
        }
    }
}
