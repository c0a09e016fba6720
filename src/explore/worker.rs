//! Making the runs of a search, on as many threads as there are jobs.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::bug::Bug;
use super::driver::Driver;
use super::failure::{Judge, Verdict};
use super::guide::Guide;
use super::plan::{Course, Role, RunPlan};
use super::runner::{Runner, schedule_of};
use super::trace::Trace;
use super::trials::TrialMode;
use crate::core::liveness::{Spent, Trust};
use crate::core::strategies::Strategy;
use crate::error::Result;
use crate::machine::Fact;
use crate::observe::{CLOCK, Discoveries, Purpose};
use crate::schedule::{Outcome, Provenance, Schedule, Tally};

pub struct Finished {
    pub plan: RunPlan,
    pub verdict: Verdict,
    pub trace: Trace,
    pub found: Discoveries,
    pub result: (Outcome, u64),
    /// Kept only until a run has passed.
    pub output: Vec<u8>,
    pub tally: Tally,
    /// Set if the run failed.
    pub bug: Option<Bug>,
    /// Set if the run passed under a guide.
    pub schedule: Option<Schedule>,
    pub facts: BTreeSet<Fact>,
    pub copied_fifo: Option<std::path::PathBuf>,
    pub has_effects: bool,
    pub has_async_signals: bool,
    /// The loaded code whose accesses are not watched. Only a profiling run lists it.
    pub unwatched_code: Vec<String>,
    /// It cost too much to steer, and finished at full speed.
    pub released: bool,
    /// What the program's own clock has measured.
    pub virtual_time: Duration,
    pub notes: Vec<String>,
    pub took: Duration,
}

/// Works until the jobs end. A job above `limit` is no longer wanted, and is answered with `None`.
pub fn serve(
    mut runner: Result<Runner>,
    jobs: &Mutex<Receiver<RunPlan>>,
    results: &Sender<Result<Option<Finished>>>,
    limit: &AtomicU64,
) {
    loop {
        let job = jobs.lock().unwrap_or_else(PoisonError::into_inner).recv();
        let Ok(plan) = job else { return };
        let result = match &mut runner {
            Err(error) => Err(error.clone()),
            Ok(_) if plan.number > limit.load(Ordering::Relaxed) => Ok(None),
            Ok(runner) => runner.run(plan, None).map(Some),
        };
        if results.send(result).is_err() {
            return;
        }
    }
}

/// A run that sits through a wait takes seconds, and needs its steps for no longer than a short run lasts.
const SITTING_STEERED: Duration = Duration::from_millis(500);

impl Runner {
    /// A failure after a trial stands only if another run, which sits through that wait, shows the threads to
    /// loop until it ends. Otherwise the run is made again without the trial.
    pub fn run(&mut self, plan: RunPlan, guide: Option<&mut dyn Guide>) -> Result<Finished> {
        let mut run = self.run_once(plan, guide, TrialMode::Any)?;
        let mut settled = Vec::new();
        while matches!(run.verdict, Verdict::Failed(_)) && !run.found.waits.tried.is_empty() {
            let (mut plan, tried) = (run.plan.clone(), std::mem::take(&mut run.found.waits.tried));
            let mut awaited = Vec::new();
            if tried.iter().any(|&kind| kind != CLOCK) {
                let mut sitting = RunPlan {
                    role: Role::Search,
                    course: Strategy::InOrder.into(),
                    ..plan.clone()
                };
                (sitting.max_delay, sitting.limits.deadline) = (Some(Duration::ZERO), None);
                (sitting.limits.budget, sitting.limits.steering) =
                    (Spent::budget(None, None), SITTING_STEERED);
                awaited = self.run_once(sitting, None, TrialMode::SitThrough)?.found.waits.settled;
            }
            let is_awaited = |kind| awaited.contains(&(kind, Trust::Awaited));
            settled.extend(
                tried.iter().map(|&kind| {
                    (kind, if is_awaited(kind) { Trust::Awaited } else { Trust::Firm })
                }),
            );
            if !tried.into_iter().all(is_awaited) {
                Arc::make_mut(&mut plan.knowledge).waits.extend(settled.iter().copied());
                plan.course = Course { given: run.trace.choices, ..plan.course };
                run = self.run_once(plan, None, TrialMode::Any)?;
            }
        }
        run.found.waits.settled = settled;
        Ok(run)
    }

    fn run_once(
        &mut self,
        plan: RunPlan,
        guide: Option<&mut dyn Guide>,
        mode: TrialMode,
    ) -> Result<Finished> {
        let purpose = if plan.role == Role::Search { Purpose::Search } else { Purpose::Profile };
        let is_guided = guide.is_some();
        let began = Instant::now();
        (self.limits, self.judge.reference) = (plan.limits, plan.reference);
        let (mut engine, probes) = self.probed(purpose, &plan.knowledge)?;
        let mut driver = Driver::new(&plan, probes, guide, mode);
        let verdict = self.finish(&mut engine, &mut driver)?;
        let (mut bug, mut schedule, released) = (None, None, driver.is_released);
        match &verdict {
            Verdict::Failed(failure) => {
                let delay = driver.pacer.delays.longest(&engine);
                let provenance = Provenance { delay, ..Provenance::default() };
                bug = Some(Bug::of_run(self, &mut engine, failure, provenance)?);
            }
            Verdict::Passed if is_guided => schedule = Some(schedule_of(&mut engine)?),
            _ => {}
        }
        let output = if plan.reference.is_none() { self.output() } else { Vec::new() };
        let beats_time_out = driver.beats_time_out.then_some(Fact::BeatsTimeOut);
        let (trace, found) = driver.finish(&engine);
        let found = Discoveries { modules: engine.numbered_modules().to_vec(), ..found };
        Ok(Finished {
            verdict,
            bug,
            schedule,
            facts: engine.facts().iter().copied().chain(beats_time_out).collect(),
            unwatched_code: if plan.role == Role::FirstProfile {
                super::unwatched::code(&engine)
            } else {
                Vec::new()
            },
            released,
            virtual_time: Duration::from_nanos(engine.now()),
            trace,
            found,
            result: Judge::result_of(engine.outcome().unwrap_or(Outcome::Stopped), &output),
            output,
            tally: engine.tally(),
            has_async_signals: engine.interruptions > 0,
            copied_fifo: engine.files().copied_fifo.clone(),
            has_effects: engine.has_effects(),
            notes: engine.take_notes(),
            took: began.elapsed(),
            plan,
        })
    }
}
