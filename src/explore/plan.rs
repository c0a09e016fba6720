//! Everything that decides one run of a search.

use std::sync::Arc;
use std::time::Duration;

use super::limits::Limits;
use crate::core::Pace;
use crate::core::choice::{Choice, Random};
use crate::core::strategies::Strategy;
use crate::observe::Knowledge;
use crate::schedule::Outcome;

/// What a run is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// One of the first runs, which profile the program and which no planner has planned.
    FirstProfile,
    /// A planner's run that logs every access too.
    Profile,
    Search,
}

/// How a run picks its threads: as it is `given` while that lasts, and then by its strategy.
#[derive(Clone)]
pub struct Course {
    pub given: Vec<Choice>,
    pub strategy: Box<Strategy>,
}

impl From<Strategy> for Course {
    fn from(strategy: Strategy) -> Self {
        Self { given: Vec::new(), strategy: strategy.into() }
    }
}

#[derive(Clone)]
pub struct RunPlan {
    pub number: u64,
    pub role: Role,
    pub random: Random,
    pub course: Course,
    pub pace: Pace,
    pub knowledge: Arc<Knowledge>,
    pub reference: Option<(Outcome, u64)>,
    pub limits: Limits,
    pub max_delay: Option<Duration>,
}

impl RunPlan {
    /// Whether it is one of an exhaustive search's runs, which must be alike but for what they are given.
    pub fn is_systematic(&self) -> bool {
        matches!(*self.course.strategy, Strategy::Unpreempted)
    }
}
