//! From a failure on one task to the same on real threads.
//!
//! Real threads stop at each step that is steered and at each switch. So a long run is first reduced, on one task, to the
//! few switches that its failure needs, and those are moved to the earliest round that shows it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::failure::{Failure, Verdict};
use super::plan::{Role, RunPlan, Script};
use super::runner::{Runner, Threads};
use super::tree::{holding, is_long};
use super::worker::Finished;
use crate::core::script::{Moment, Naming, Switch};
use crate::core::window::{Coasting, Window};
use crate::core::{Buffering, Pace};
use crate::error::Result;
use crate::schedule::Variation;
use crate::sys::requests;

/// A run with no more stops than this takes real threads under 0.1 s as it is.
const FEW_STOPS: u64 = 1 << 13;
/// In a long program, one with more switches than this takes more edits than real threads have time for.
const FEW_SWITCHES: u64 = 64;
/// Reducing ends after this long, with the best that it has.
const TIME: Duration = Duration::from_secs(10);
/// It ends sooner if real threads would not stop often anyway.
const WORTH_PER_STOP: Duration = Duration::from_micros(200);
/// A script with no more switches than this is short.
const LAST_SWITCHES: usize = 8;
/// How many places of the last preemptions are each tried alone in the first rounds, and how much work those rounds are.
const LAST_PLACES: usize = 48;
const FIRST_ROUNDS: u64 = 1 << 21;
/// It lets a worker go through the rounds in which it looks for work before it sleeps.
const CALM_PACE: Pace = Pace::Fixed { patience: 256, quantum: u32::MAX };

struct Reducer<'a> {
    runner: &'a mut Runner,
    /// A plan that follows a script and otherwise preempts no thread, and the verdict that is wanted of it.
    plan: RunPlan,
    verdict: &'a Verdict,
    /// One without the failing run's pace, and with all that that has shown.
    calm: RunPlan,
    until: Instant,
    /// The fewest switches that have led to that verdict, and the work of their run.
    best: Option<Vec<Switch>>,
    work: u64,
}

fn in_round(switch: Switch, nth: u64) -> Switch {
    Switch { at: Moment { nth, ..switch.at }, ..switch }
}

impl Reducer<'_> {
    /// The run, if it fails in the same way within this much work. Only one that records is still made after its time.
    fn run(&mut self, script: Script, work: u64) -> Option<Finished> {
        (script.records || !self.is_out_of_time()).then_some(())?;
        let plan = RunPlan { script, window: Window::ending(work), ..self.plan.clone() };
        let run = self.runner.run_on(Threads::OneTask, plan, None).ok()?;
        (run.verdict == *self.verdict).then_some(run)
    }

    fn is_out_of_time(&self) -> bool {
        Instant::now() >= self.until || requests::pending().is_some()
    }

    fn keep(&mut self, switches: Vec<Switch>, work: u64) {
        tracing::info!(work, "reducing: {} switches do", switches.len());
        (self.best, self.work) = (Some(switches), work);
    }

    /// Returns whether these switches do, and then keeps them.
    fn attempt(&mut self, switches: Vec<Switch>, work: u64) -> bool {
        let script = Script { switches: switches.clone(), naming: Naming::ByPlace, records: false };
        self.run(script, work).map(|run| self.keep(switches, run.found.spent.work)).is_some()
    }

    /// The same, for an edit that leaves the run about as long as it is.
    fn attempt_edit(&mut self, switches: Vec<Switch>) -> bool {
        self.attempt(switches, 2 * self.work + FIRST_ROUNDS)
    }

    /// Makes some attempts under the calm plan, and stays with that if they succeed.
    fn calmly(&mut self, attempts: impl FnOnce(&mut Self) -> bool) -> bool {
        let own = std::mem::replace(&mut self.plan, self.calm.clone());
        let succeeds = attempts(self);
        if !succeeds {
            self.plan = own;
        }
        succeeds
    }

    /// Tries the last preemptions alone, each in its first rounds, and with its thread held while the others go on. The
    /// failure must show within `work`.
    fn try_first_rounds(&mut self, all: &[Switch], holds: u64, work: u64) -> bool {
        let mut places = FxHashSet::default();
        let last = all.iter().rev().filter(|switch| {
            switch.is_preemption() && places.insert((switch.at.place, switch.splits))
        });
        let last = Vec::from_iter(last.take(LAST_PLACES));
        self.calmly(|own| {
            (1..=2).any(|nth| {
                let held = |switch: Switch| Switch { holds, ..in_round(switch, nth) };
                last.iter().any(|&&switch| own.attempt(vec![held(switch)], work))
            })
        })
    }

    /// Tries runs whose only preemption holds a thread at a rare place. That finds the thread that comes there in a calm
    /// run, which is another where work moves between threads.
    fn try_rare_places(&mut self) -> bool {
        let work = 2 * self.work + FIRST_ROUNDS;
        let calm = RunPlan { window: Window::ending(work), ..self.calm.clone() };
        let marks = self
            .runner
            .run_on(Threads::OneTask, calm, None)
            .map_or(Vec::new(), |run| run.trace.marks);
        self.calmly(|own| {
            let mut scripts = marks.iter().take(LAST_SWITCHES).map(|mark| holding(mark.step, work));
            scripts
                .find(|script| own.run(script.clone(), work).is_some())
                .and_then(|script| own.run(Script { records: true, ..script }, work))
                .map(|run| own.keep(run.trace.switches, run.found.spent.work))
                .is_some()
        })
    }

    /// Tries the last switch, the last eight, and so on, up to `most` of them.
    fn try_last(&mut self, all: &[Switch], most: usize) -> bool {
        std::iter::successors(Some(1), |&length| {
            (length < most.min(all.len())).then_some(8 * length)
        })
        .any(|length| self.attempt_edit(all[all.len().saturating_sub(length)..].to_vec()))
    }

    /// The switches up to the one that settles the failure, which may show only long after that.
    fn up_to_the_harm<'a>(&mut self, all: &'a [Switch]) -> &'a [Switch] {
        let (mut passing, mut failing) = (0, all.len());
        while failing - passing > 1 {
            let middle = passing.midpoint(failing);
            *if self.attempt_edit(all[..middle].to_vec()) { &mut failing } else { &mut passing } =
                middle;
        }
        &all[..failing]
    }

    /// Takes out runs of switches, from half of them down to one at a time.
    fn drop_chunks(&mut self) {
        let mut length = self.best.as_ref().map_or(0, Vec::len);
        while length > 0 && !self.is_out_of_time() {
            let mut start = 0;
            while let Some(best) =
                self.best.as_ref().filter(|best| start < best.len() && !self.is_out_of_time())
            {
                let rest = [&best[..start], &best[(start + length).min(best.len())..]].concat();
                start += if self.attempt_edit(rest) { 0 } else { length };
            }
            length = if length == 1 {
                0
            } else {
                length.min(self.best.as_ref().map_or(0, Vec::len)).div_ceil(2)
            };
        }
    }

    /// Moves all the switches to an earlier round together.
    fn move_earlier(&mut self) {
        let Some(best) = self.best.clone().filter(|best| best.len() <= LAST_SWITCHES) else {
            return;
        };
        let least = best.iter().map(|switch| switch.at.nth).min().unwrap_or(0);
        let earlier = |nth: u64| {
            Vec::from_iter(best.iter().map(|&switch| in_round(switch, switch.at.nth - least + nth)))
        };
        let rounds = std::iter::successors(Some(1), |nth| Some(4 * nth));
        rounds
            .take_while(|&nth| 4 * nth <= least)
            .any(|nth| self.attempt(earlier(nth), self.work / 2));
    }

    /// A plan for the same failure in which real threads stop only where they switch.
    fn reduce(&mut self, all: &[Switch]) -> Option<RunPlan> {
        if !self.try_first_rounds(all, FIRST_ROUNDS / 4, FIRST_ROUNDS) && !self.try_rare_places() {
            if !self.try_last(all, LAST_SWITCHES) {
                let first = self.up_to_the_harm(all);
                self.try_last(first, usize::MAX);
            }
            self.drop_chunks();
            let best = self.best.clone()?;
            if !self.try_first_rounds(&best, self.work, self.work + FIRST_ROUNDS) {
                self.move_earlier();
            }
        }
        // Each time that a thread is made to yield is a preemption too.
        let script =
            Script { switches: self.best.clone()?, naming: Naming::ByPlace, records: true };
        let run =
            [Pace::patient(u64::MAX, u64::MAX), self.plan.pace].into_iter().find_map(|pace| {
                self.plan.pace = pace;
                self.run(script.clone(), self.work + self.work / 8 + FIRST_ROUNDS)
            })?;
        Some(RunPlan {
            script: Script { switches: run.trace.switches, ..Script::default() },
            ..run.plan
        })
    }
}

impl Runner {
    /// The same failure, with as many of its run's choices as can be back at their `usual` values.
    pub(super) fn with_usual_choices(
        &mut self,
        mut run: Finished,
        usual: Variation,
    ) -> Result<Finished> {
        let own = run.plan.variation.unwrap_or(usual);
        let kinds = own.kinds().filter(|&kind| own[kind] != usual[kind]).map(Some);
        for kind in [None].into_iter().chain(kinds) {
            let Some(before) =
                run.plan.variation.filter(|&before| before != usual && !run.has_effects)
            else {
                break;
            };
            let variation = Some(kind.map_or(usual, |kind| before.with(kind, usual[kind])));
            let mut plan = RunPlan { variation, branch: None, ..run.plan.clone() };
            plan.course.given.clone_from(&run.trace.choices);
            plan.limits.follow_up = None;
            // Without the choice, a long program may run to its end.
            plan.limits.deadline = Some(Instant::now() + TIME / 20 + 4 * run.took);
            let other = self.run_quickly(plan)?;
            if other.verdict == run.verdict {
                let plan = RunPlan { limits: run.plan.limits, ..other.plan.clone() };
                run = Finished {
                    verdict: other.verdict,
                    bug: other.bug,
                    trace: other.trace,
                    plan,
                    ..run
                };
            }
        }
        Ok(run)
    }

    /// Makes a run that has failed on one task again on real threads, or else a smaller one with the same failure.
    pub(super) fn on_real_threads(&mut self, run: &Finished) -> Result<Finished> {
        let mut plan = RunPlan { branch: None, may_cut: false, ..run.plan.clone() };
        (plan.limits.deadline, plan.limits.follow_up) = (None, None);
        // A run under a script has no profile, which alone sees dead memory.
        let is_reducible =
            !matches!(run.verdict, Verdict::Failed(Failure::Timeout | Failure::Misuse(_)));
        if ((run.switches > FEW_SWITCHES && is_long(&plan.knowledge))
            || run.asks + run.switches > FEW_STOPS
            || run.found.spent.work > 4 * FIRST_ROUNDS)
            && is_reducible
            && plan.buffering == Buffering::default()
            && !run.has_effects
            && !plan.is_systematic()
        {
            let recording =
                RunPlan { script: Script { records: true, ..plan.script.clone() }, ..plan.clone() };
            let all = self
                .run_on(Threads::OneTask, recording, None)
                .map_or(Vec::new(), |run| run.trace.switches);
            let role = if plan.role.is_profile() { Role::WholeProfile } else { Role::Search };
            let scripted =
                RunPlan { role, coasting: Coasting::default(), may_cut: true, ..plan.clone() };
            let time =
                TIME.min(TIME / 4 + WORTH_PER_STOP * (run.asks + run.switches).min(1 << 20) as u32);
            let (until, work) = (Instant::now() + time, run.found.spent.work);
            let mut knowledge = Arc::clone(&plan.knowledge);
            Arc::make_mut(&mut knowledge).absorb(&run.found, false);
            let mut reducer = Reducer {
                runner: self,
                calm: RunPlan {
                    role: Role::Trunk,
                    pace: CALM_PACE,
                    script: Script::default(),
                    knowledge,
                    ..scripted.clone()
                },
                plan: scripted,
                verdict: &run.verdict,
                until,
                best: None,
                work,
            };
            if let Some(smaller) = reducer.reduce(&all) {
                let is_done = !reducer.is_out_of_time();
                let mut real = self.run(RunPlan { may_cut: false, ..smaller }, None)?;
                if let Some(bug) = &mut real.bug {
                    // Further edits on real threads would cost far more than they could gain.
                    let is_slow = bug.schedule.tally.switches > FEW_STOPS || real.took > TIME / 40;
                    bug.provenance.shrunk = is_slow && is_done;
                    bug.found_with.switches = run.switches;
                    return Ok(real);
                }
            }
        }
        self.run(plan, None)
    }
}
