//! Making the runs of a search, on as many threads as there are jobs.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::bug::Bug;
use super::driver::Driver;
use super::failure::{Judge, Verdict};
use super::liveness::Trials;
use super::plan::RunPlan;
use super::profile::{Discoveries, Purpose, WaitFindings};
use super::runner::Runner;
use super::strategies::{ChoicePoint, InOrder, Strategy};
use super::trace::Trace;
use crate::error::Result;
use crate::machine::{EndReason, Fact};
use crate::schedule::{Outcome, Provenance, Schedule, Tally, ThreadId};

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
    /// Set if the run passed and its plan has `keeps_pass`.
    pub schedule: Option<Schedule>,
    pub facts: BTreeSet<Fact>,
    pub has_effects: bool,
    /// The loaded code whose accesses are not watched. Only a profiling run lists it.
    pub unwatched_code: Vec<String>,
    /// The run outlasted its limit, and finished without being steered.
    pub released: bool,
    /// What the program's own clock has measured.
    pub virtual_time: Duration,

    pub notes: Vec<String>,
    pub took: Duration,
}

pub type Job = (RunPlan, Box<dyn Strategy>);

/// Works until the jobs end. A job above `limit` is no longer wanted, and is answered with `None`.
pub fn serve(
    runner: Result<Runner>,
    jobs: &Mutex<Receiver<Job>>,
    results: &Sender<Result<Option<Finished>>>,
    limit: &AtomicU64,
) {
    let mut worker = runner.map(Worker::new);
    loop {
        let job = jobs.lock().unwrap_or_else(PoisonError::into_inner).recv();
        let Ok((plan, mut strategy)) = job else { return };
        let result = match &mut worker {
            Err(error) => Err(error.clone()),
            Ok(_) if plan.number > limit.load(Ordering::Relaxed) => Ok(None),
            Ok(worker) => worker.run(plan, strategy.as_mut()).map(Some),
        };
        if results.send(result).is_err() {
            return;
        }
    }
}

/// A run that checks a trial may wait this long at most, on top of its usual limit.
const LONGEST_VERIFICATION: Duration = Duration::from_secs(60);

/// Makes the same picks as an earlier run, for as long as there are any.
struct Repetition<'a>(&'a [ThreadId]);

impl Strategy for Repetition<'_> {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        self.0.get(step.index).copied().unwrap_or_else(|| InOrder.pick(step))
    }
}

pub struct Worker {
    pub runner: Runner,
}

impl Worker {
    pub fn new(runner: Runner) -> Self {
        Self { runner }
    }

    /// A failure after a wait was let run out on trial stands only if a second run, which gives that wait
    /// its full length, shows the threads to loop until it ends. Otherwise the run is made again.
    pub fn run(&mut self, plan: RunPlan, strategy: &mut dyn Strategy) -> Result<Finished> {
        let purpose = if plan.profiling { Purpose::Profile } else { Purpose::Search };
        let mut first = self.run_once(plan, purpose, strategy, Trials::Any)?;
        if first.found.waits.skipped.is_empty() || !matches!(first.verdict, Verdict::Failed(_)) {
            return Ok(first);
        }
        let mut plan = first.plan.clone();
        plan.limits.steered += LONGEST_VERIFICATION;
        let picks = &first.trace.picks;
        let unsteered =
            self.run_once(plan.clone(), Purpose::Follow, &mut InOrder, Trials::Verifying)?;
        let verified = unsteered.found.waits.verified;
        if first.found.waits.skipped.iter().all(|&kind| verified.contains(&(kind, true))) {
            first.found.waits = WaitFindings { verified, ..WaitFindings::default() };
            return Ok(first);
        }
        Arc::make_mut(&mut plan.knowledge).awaited.extend(verified.iter().copied());
        let again = self.run_once(plan, purpose, &mut Repetition(picks), Trials::Verifying)?;
        let verified = [verified, again.found.waits.verified].concat();
        let waited = again.found.waits.waited;
        let waits = WaitFindings { verified, waited, ..WaitFindings::default() };
        Ok(Finished {
            plan: first.plan,
            found: Discoveries { waits, ..first.found },
            trace: first.trace,
            took: first.took,
            ..again
        })
    }

    fn run_once(
        &mut self,
        plan: RunPlan,
        purpose: Purpose,
        strategy: &mut dyn Strategy,
        trials: Trials,
    ) -> Result<Finished> {
        let (began, runner) = (Instant::now(), &mut self.runner);
        (runner.limits, runner.judge.reference) = (plan.limits, plan.reference);
        let (mut engine, probes) = runner.probed(purpose, &plan.knowledge)?;
        let mut driver = Driver::new(&plan, probes, strategy, trials);
        let ran = runner.finish(&mut engine, &mut driver)?;
        if engine.end_reason() == Some(&EndReason::NeedsRealFiles) {
            drop((driver, engine));
            return self.run_once(plan, purpose, strategy, trials);
        }

        let (mut bug, mut schedule) = (None, None);
        match &ran.verdict {
            Verdict::Failed(failure) => {
                let provenance =
                    Provenance { delay: driver.longest_delay(&engine), ..Provenance::default() };
                bug = Some(Bug::of_run(runner, &mut engine, &ran, failure, provenance)?);
            }
            Verdict::Passed if plan.keeps_pass => schedule = Some(ran.schedule(&mut engine)?),
            _ => {}
        }
        let output = if plan.reference.is_none() { runner.output() } else { Vec::new() };
        let (trace, found) = driver.finish(&engine);
        let found = Discoveries { modules: engine.numbered_modules().to_vec(), ..found };
        Ok(Finished {
            verdict: ran.verdict,
            bug,
            schedule,
            facts: engine.facts().clone(),
            unwatched_code: if plan.is_first {
                super::unwatched::code(&engine)
            } else {
                Vec::new()
            },
            released: ran.released_at.is_some(),
            virtual_time: Duration::from_nanos(engine.now()),
            trace,
            found,
            result: Judge::result_of(engine.outcome().unwrap_or(Outcome::Stopped), &output),
            output,
            tally: engine.tally(),
            has_effects: engine.has_effects(),
            notes: engine.take_notes(),
            took: began.elapsed(),
            plan,
        })
    }
}
