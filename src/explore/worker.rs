//! Making the runs of a search, on as many threads as there are jobs.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::bug::Bug;
use super::driver::{Driver, Layout};
use super::failure::{Judge, Verdict};
use super::overtime::Limits;
use super::profile::{Discoveries, Knowledge, Lesson};
use super::runner::Runner;
use super::strategies::Strategy;
use super::trace::Trace;
use crate::engine::Engine;
use crate::error::Result;
use crate::machine::Fact;
use crate::policy::SeededRng;
use crate::schedule::{Outcome, Provenance, Schedule, Tally};

/// Everything that decides a run, except its strategy.
#[derive(Clone)]
pub struct RunPlan {
    pub number: u64,
    pub seed: u64,
    pub profiling: bool,
    pub systematic: bool,
    pub knowledge: Arc<Knowledge>,
    pub reference: Option<(Outcome, u64)>,
    pub limits: Limits,
    pub max_delay: Option<Duration>,
    /// If the run passes, its schedule is to be kept, for comparison with a failing one.
    pub keeps_pass: bool,
}

pub struct Finished {
    pub plan: RunPlan,
    pub verdict: Verdict,
    pub trace: Trace,
    pub found: Discoveries,
    pub result: (Outcome, u64),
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
    /// Set if the run went wrong because of an assumption of ours. Its verdict then does not count.
    pub lesson: Option<Lesson>,
    pub notes: Vec<String>,
    pub took: Duration,
}

pub struct Worker {
    pub runner: Runner,
    layout: Rc<Layout>,
    /// The runner's snapshot is watching that layout.
    is_planted: bool,
}

impl Worker {
    pub fn new(runner: Runner) -> Self {
        Self { runner, layout: Rc::default(), is_planted: false }
    }

    fn prepare(&mut self, plan: &RunPlan) -> Result<Engine> {
        (self.runner.limits, self.runner.judge.reference) = (plan.limits, plan.reference);
        let is_current = self.layout.version == Some(plan.knowledge.version);
        if let Some(original) = self.runner.original()? {
            if !is_current || !self.is_planted {
                original.unwatch_everything()?;
                self.layout = Rc::new(Layout::new(&plan.knowledge, original.space()));
                original.watch_all(&self.layout.addresses())?;
            }
            self.is_planted = true;
            return self.runner.quick();
        }
        let mut engine = self.runner.quick()?;
        if !is_current {
            self.layout = Rc::new(Layout::new(&plan.knowledge, engine.space()));
        }
        engine.watch_all(&self.layout.addresses())?;
        Ok(engine)
    }

    pub fn run(&mut self, plan: RunPlan, strategy: &mut dyn Strategy) -> Result<Finished> {
        let began = Instant::now();
        let (mut engine, layout) = (self.prepare(&plan)?, Rc::clone(&self.layout));
        // An exhaustive search needs the same deadlines in every run.
        let rng = SeededRng::new(plan.seed, if plan.systematic { 0 } else { !plan.number });
        let mut driver = Driver::new(
            Arc::clone(&plan.knowledge),
            layout,
            strategy,
            rng,
            plan.profiling,
            plan.max_delay,
        );
        let ran = self.runner.finish(&mut engine, &mut driver)?;
        let (mut bug, mut schedule) = (None, None);
        match &ran.verdict {
            Verdict::Failed(failure) => {
                let provenance =
                    Provenance { delay: driver.longest_delay(&engine), ..Provenance::default() };
                bug = Some(Bug::of_run(
                    &self.runner,
                    &mut engine,
                    &ran,
                    failure,
                    provenance,
                    Vec::new(),
                )?);
            }
            Verdict::Passed if plan.keeps_pass => schedule = Some(ran.schedule(&mut engine)?),
            _ => {}
        }
        let output = if plan.reference.is_none() { self.runner.output() } else { Vec::new() };
        let guesses = driver.guesses();
        let mut finished = Finished {
            verdict: ran.verdict,
            bug,
            schedule,
            facts: engine.facts().clone(),
            unwatched_code: if plan.profiling {
                super::unwatched::code(engine.space())
            } else {
                Vec::new()
            },
            released: ran.released_at.is_some(),
            virtual_time: Duration::from_nanos(engine.now()),
            trace: driver.trace,
            found: driver.profiler.found,
            result: Judge::result_of(engine.outcome().unwrap_or(Outcome::Stopped), &output),
            tally: engine.tally(),
            has_effects: engine.has_effects(),
            lesson: None,
            notes: engine.take_notes(),
            took: began.elapsed(),
            plan,
        };
        if finished.verdict == Verdict::Passed {
            let kinds = guesses.awaited.iter();
            finished.found.guessed =
                kinds.map(|kind| (*kind, guesses.answered.contains(kind))).collect();
        }
        let known = &finished.plan.knowledge;
        finished.lesson = Lesson::of(&mut engine, &finished.verdict, &guesses, known)?;
        Ok(finished)
    }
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
