//! Everything that decides one run of a search.

use std::sync::Arc;
use std::time::Duration;

use super::limits::Limits;
use crate::core::choice::{Choice, Random};
use crate::core::script::{Naming, Switch};
use crate::core::strategies::Strategy;
use crate::core::threads::WaitKind;
use crate::core::window::{Coasting, Window};
use crate::core::{Buffering, Pace};
use crate::observe::Knowledge;
use crate::schedule::{Outcome, Variation};

/// What a run is for. The last six are for long programs, as [`tree`](super::tree) describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// One of the first runs, which profile the program and which no planner has planned.
    FirstProfile,
    /// A planner's run that logs every access too.
    Profile,
    Search,
    WholeProfile,
    Trunk,
    Sweep,
    Middle,
    Rare,
    Last,
}

impl Role {
    pub fn is_profile(self) -> bool {
        matches!(self, Self::FirstProfile | Self::Profile | Self::WholeProfile)
    }
}

/// See [`Scheduler::follow`](crate::core::Scheduler::follow).
#[derive(Clone, Default)]
pub struct Script {
    pub switches: Vec<Switch>,
    pub naming: Naming,
    pub records: bool,
}

impl Script {
    pub fn is_used(&self) -> bool {
        self.records || !self.switches.is_empty()
    }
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
    pub window: Window,
    pub coasting: Coasting,
    pub script: Script,
    /// With `None`, it has the choices of its runner.
    pub variation: Option<Variation>,
    pub buffering: Buffering,
    /// The number of the run that it is a branch of, and the work up to which it may begin as a copy of that.
    pub branch: Option<(u64, u64)>,
    /// It may end before the program does.
    pub may_cut: bool,
    pub knowledge: Arc<Knowledge>,
    /// The waits that an earlier run of this plan has had sat through, and found to be awaited.
    pub awaited: Vec<WaitKind>,
    pub reference: Option<(Outcome, u64)>,
    pub limits: Limits,
    pub max_delay: Option<Duration>,
}

/// Outside its window, a run is preempted about this often, so that all its threads get on.
pub const USUAL_GAP: u64 = 1 << 9;

impl RunPlan {
    /// One in which the threads go in order, and that is followed to its end.
    pub fn new(knowledge: &Arc<Knowledge>, limits: Limits, pace: Pace, window: Window) -> Self {
        let (variation, buffering) = Default::default();
        let (awaited, number, script, branch, may_cut, reference, max_delay) = Default::default();
        let (random, course, knowledge) =
            (Random::new(0, 0), Strategy::InOrder.into(), Arc::clone(knowledge));
        let (role, coasting) = (Role::Search, Coasting { gap: USUAL_GAP, seed: 0 });
        Self {
            number,
            role,
            random,
            course,
            pace,
            window,
            coasting,
            script,
            variation,
            buffering,
            branch,
            may_cut,
            knowledge,
            awaited,
            reference,
            limits,
            max_delay,
        }
    }

    /// Whether it is one of an exhaustive search's runs, which must be alike but for what they are given.
    pub fn is_systematic(&self) -> bool {
        matches!(*self.course.strategy, Strategy::Unpreempted)
    }
}
