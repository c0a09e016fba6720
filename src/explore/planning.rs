//! Planning a batch: what each of its runs is for, and how it is steered.

use super::batches::{FIRST_PROFILES, Searching};
use std::time::Duration;

use super::failure::Failure;
use super::limits::Limits;
use super::plan::{Role, RunPlan};
use super::planners;
use super::tree::{self};
use crate::core::choice::Random;
use crate::core::strategies::Strategy;
use crate::core::strategies::pct::Pct;
use crate::core::window::{Steering, Window};
use crate::core::{Buffering, Pace};
use crate::observe::Knowledge;
use crate::schedule::Freedom;

/// A profile of a heavy program costs several plain runs, so only one run in so many is one.
const RUNS_BETWEEN_PROFILES: u64 = 16;
/// In a program with few accesses it costs little more than a plain run, so this many first runs are all profiles.
const LIGHT_PROFILES: u64 = 64;
/// Nothing is known yet of what the first runs' loops wait for, so they yield soon. An exhaustive search yields as
/// late as it can afford, since every such yield leaves schedules out.
const FIRST_PACE: Pace = Pace::Fixed { patience: 16, quantum: Pace::QUANTUM.0 };
const SYSTEMATIC_PACE: Pace = Pace::Fixed { patience: 40, quantum: Pace::QUANTUM.1 };
/// A window that is to cover a whole run is asked up to this often. Beyond that, a thread is most likely spinning.
const WHOLE_WINDOW: u64 = 1 << 14;
const SYSTEMATIC_WINDOW: u64 = 1 << 18;
/// The runs of one batch cannot learn from each other, so larger batches would search worse.
const MAX_BATCH: u64 = 256;

impl Searching<'_> {
    fn role(&mut self, number: u64, in_batch: u64) -> Role {
        let (search, knowledge) = (self.search, &self.found.knowledge);
        let is_last = search.runs.is_some_and(|runs| number + search.shard.1 > runs);
        // Later profiles find what only other schedules reach. An exhaustive search needs runs that are all alike.
        let is_due = (self.found.progress.runs + in_batch).is_multiple_of(RUNS_BETWEEN_PROFILES);
        match number {
            _ if self.lacks_whole_run()
                && (is_last || self.is_late())
                && !search.is_systematic() =>
            {
                Role::Trunk
            }
            ..=FIRST_PROFILES => Role::FirstProfile,
            ..=LIGHT_PROFILES if knowledge.is_light() && !tree::is_long(knowledge) => Role::Profile,
            // No other run can see such a failure.
            _ if matches!(search.wanted, Some(Failure::Misuse(_))) => Role::Profile,
            _ if search.is_systematic() => Role::Search,
            _ if self.aims.has_untried() && number.is_multiple_of(2) => Role::Profile,
            _ if tree::is_long(knowledge) => self.tree.next_role(knowledge),
            _ if is_due || std::mem::take(&mut self.profile_wanted) => Role::Profile,
            _ => Role::Search,
        }
    }

    /// `None` if the planner has nothing to try.
    fn plan(&mut self, number: u64, role: Role, limits: Limits) -> Option<RunPlan> {
        let (search, knowledge) = (self.search, &self.found.knowledge);
        let (rng, (steps, work)) =
            (Random::new(search.seed, number), (knowledge.steps(), knowledge.work()));
        // In a long run, a random walk never lets one thread get far ahead of its creator.
        let is_far_ahead = number == FIRST_PROFILES && knowledge.has_long_runs();
        let course = match role {
            _ if number == 1 => Strategy::InOrder.into(),
            Role::FirstProfile if is_far_ahead => Strategy::Pct(Pct::CREATOR_LAST).into(),
            Role::FirstProfile | Role::WholeProfile | Role::Trunk => planners::walk(rng).into(),
            _ => {
                let aimed =
                    (role == Role::Profile && !search.is_systematic()).then(|| self.aims.next(rng));
                aimed.flatten().map(Into::into).or_else(|| self.planner.plan(number, rng))?
            }
        };
        let whole = Window::whole(WHOLE_WINDOW.min(4 * tree::most_asks(knowledge)));
        let (pace, window, stream) = match role {
            Role::FirstProfile if is_far_ahead => (Pace::patient(steps, work), whole, !number),
            Role::FirstProfile => (FIRST_PACE, whole, !number),
            _ if search.is_systematic() => (
                SYSTEMATIC_PACE,
                Window { steering: Steering::Everywhere, ..Window::whole(SYSTEMATIC_WINDOW) },
                0,
            ),
            _ => (Pace::Drawn { steps, work }, whole, !number),
        };
        let mut rng = Random::new(!search.seed, stream);
        let is_only = (search.runs.is_some_and(|runs| number + search.shard.1 > runs)
            || self.is_late())
            && self.found.progress.judged == 0;
        let mut plan = RunPlan {
            number,
            role,
            random: Random::new(search.seed, stream),
            course,
            coasting: tree::coasting(&mut rng),
            // A long run of a short program may have hung.
            may_cut: !is_only
                && !search.is_systematic()
                && (knowledge.spent.is_none() || tree::is_long(knowledge)),
            reference: self.found.reference,
            max_delay: if number == 1 { Some(Duration::ZERO) } else { search.max_delay },
            ..RunPlan::new(knowledge, limits, pace, window)
        };
        (plan.variation, plan.buffering) = match role {
            _ if number == 1 => (Some(search.setup.variation), Buffering::default()),
            Role::FirstProfile if self.found.has_concurrency() => {
                (Some(search.setup.variation), Buffering::default())
            }
            Role::FirstProfile | Role::Profile | Role::Search => {
                let (variation, buffering) = self.varier.next(&self.found, &mut rng);
                (Some(variation), buffering)
            }
            _ => (Some(self.varier.for_trunk(&mut rng)), Buffering::default()),
        };
        // A program may have a thread for each processor, and the same work for each.
        let more_work = plan.variation.map_or(0, |variation| variation[Freedom::Cpus] / 2).max(1);
        plan.limits.budget =
            plan.limits.budget.times(if search.timeout.is_none() { more_work } else { 1 });
        plan.coasting.gap *= u64::from(!is_far_ahead);
        if role != Role::FirstProfile && tree::is_long(knowledge) && !search.is_systematic() {
            self.tree.shape(&mut plan, &mut rng);
        }
        Some(plan)
    }

    pub(super) fn plan_batch(&mut self) -> Vec<RunPlan> {
        let (search, (part, parts)) = (self.search, self.search.shard);
        let is_single = self.planned < FIRST_PROFILES || self.is_late();
        let size = if is_single { 1 } else { (self.found.progress.runs / 2).clamp(2, MAX_BATCH) };
        let (limits, mut batch) = (self.limits(), Vec::new());
        while (batch.len() as u64) < size
            && (batch.len() < 2 || !self.tree.is_batch_full())
            && search.runs.is_none_or(|runs| self.planned < runs)
        {
            let number = self.planned + 1;
            if number <= FIRST_PROFILES || number % parts == part || search.is_systematic() {
                let Knowledge { spent, printed: usual, .. } = *self.found.knowledge;
                let loud =
                    self.loud.take_if(|_| spent.is_some()).filter(|(printed, _)| *printed > usual);
                let plan = match loud {
                    Some((_, plan)) => Some(RunPlan {
                        number,
                        may_cut: false,
                        limits: Limits { budget: plan.limits.budget, ..limits },
                        ..plan
                    }),
                    None => {
                        let role = self.role(number, batch.len() as u64);
                        self.plan(number, role, limits)
                    }
                };
                let Some(plan) = plan else {
                    self.found.exhausted = batch.is_empty();
                    break;
                };
                batch.push(plan);
            }
            self.planned = number;
        }
        batch
    }
}
