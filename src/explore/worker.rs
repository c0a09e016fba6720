//! Making the runs of a search, on as many threads as there are jobs.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::bug::{Bug, provenance_of};
use super::driver::{Driver, Steering};
use super::failure::{Judge, Verdict};
use super::guide::Guide;
use super::plan::{Course, Role, RunPlan};
use super::runner::{Runner, Threads, schedule_of};
use super::snapshots::anchors;
use super::trace::Trace;
use super::trials::TrialMode;
use crate::core::liveness::{Spent, Trust};
use crate::core::window::{GRAIN, Window};
use crate::engine::{Advance, Engine};
use crate::error::{Error, Result};
use crate::machine::Fact;
use crate::observe::{CLOCK, Discoveries, Purpose, libc_locks};
use crate::schedule::ThreadId;
use crate::schedule::Witness;
use crate::schedule::{Outcome, Place, Schedule, Tally};

pub struct Finished {
    pub plan: RunPlan,
    pub verdict: Verdict,
    pub trace: Trace,
    pub found: Discoveries,
    pub result: (Outcome, u64),
    /// Kept only of a failure, and until a run has passed.
    pub output: Vec<u8>,
    pub tally: Tally,
    /// Set if the run failed on real threads.
    pub bug: Option<Bug>,
    /// Set if the run passed under a guide.
    pub schedule: Option<Schedule>,
    pub facts: BTreeSet<Fact>,
    pub copied_fifo: Option<std::path::PathBuf>,
    pub has_effects: bool,
    pub has_async_signals: bool,
    /// Where such a signal could find libc holding a lock, if that is not known yet.
    pub in_libc: Vec<Place>,
    /// The loaded code whose accesses are not watched. Only a profiling run lists it.
    pub unwatched_code: Vec<String>,
    /// Why it has been made on real threads, if that is news.
    pub needs_tasks: Option<String>,
    /// Its switches and its calls in all, the switches since it has branched off, and how often its window has been asked.
    pub switches: u64,
    pub calls: u64,
    pub own_switches: u64,
    pub asks: u64,
    /// The bytes of memory that it has begun with, if it is a branch.
    pub resident: u64,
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
            Ok(runner) => catch_unwind(AssertUnwindSafe(|| runner.run_quickly(plan).map(Some)))
                .unwrap_or_else(|_| {
                    Err(Error::new("a thread of the search has ended unexpectedly"))
                }),
        };
        if results.send(result).is_err() {
            return;
        }
    }
}

/// A run that sits through a wait takes seconds, and needs its steps for no longer than a short run lasts.
const SITTING_STEERED: u64 = 1 << 12;
/// A snapshot is taken when a trunk has come within this much work of its anchor. It is of no use within the second
/// distance, where the window that follows may already have changed the run.
const APPROACH: (u64, u64) = (5 * GRAIN, 2 * GRAIN);

impl Runner {
    /// On one task if the program allows that, and otherwise on real threads.
    pub(super) fn run_quickly(&mut self, plan: RunPlan) -> Result<Finished> {
        let may_have_effects = plan.number == 1 && !self.setup.files.is_private();
        if plan.knowledge.needs_tasks.is_some() || may_have_effects {
            return self.run(plan, None);
        }
        // The program can write over the memory that we share with it.
        let attempt = AssertUnwindSafe(|| self.run_on(Threads::OneTask, plan.clone(), None));
        match catch_unwind(attempt).unwrap_or_else(|_| Err(Error::new("it writes over our memory")))
        {
            Err(error) if !self.setup.peers.has_been_heard() => {
                self.branches = Default::default();
                let run = self.run(RunPlan { branch: None, ..plan }, None)?;
                // What goes wrong in a run that fails anyway says nothing about the others.
                let needs_tasks =
                    (!matches!(run.verdict, Verdict::Failed(_))).then(|| error.to_string());
                Ok(Finished { needs_tasks, ..run })
            }
            Ok(run) if std::env::var_os("PREP_GDB_BOTH_WAYS").is_some() => {
                self.compare_on_real_threads(run)
            }
            result => result,
        }
    }

    /// For tests of prep-gdb: the same run on real threads must take the same steps.
    fn compare_on_real_threads(&mut self, run: Finished) -> Result<Finished> {
        let real = self.run(RunPlan { branch: None, ..run.plan.clone() }, None)?;
        let course = |Finished { trace, verdict, found, switches, virtual_time, .. }: &Finished| {
            // A profile's `steps` also has an estimate for later runs.
            let count = if run.plan.role.is_profile() { found.logged } else { found.steps };
            let steps = trace.ops.iter().enumerate().map(|step| format!("{step:x?}"));
            Vec::from_iter(steps.chain([format!(
                "{verdict:?}, {count} steps, {switches} switches, {virtual_time:?}"
            )]))
        };
        let is_whole = ![&run, &real].iter().any(|run| run.verdict == Verdict::Interrupted);
        match course(&run)
            .into_iter()
            .zip(course(&real))
            .find(|(own, real)| own != real && is_whole)
        {
            Some((own, real)) => Err(Error::new(format!(
                "run {} ({:?}) has {own} on one task, and {real} on real threads",
                run.plan.number, run.plan.role
            ))),
            None => Ok(run),
        }
    }

    /// On real threads.
    pub fn run(&mut self, plan: RunPlan, guide: Option<&mut dyn Guide>) -> Result<Finished> {
        self.run_on(Threads::Real, plan, guide)
    }

    /// The run of a plan on real threads, as it stands at a step or else at its end, and any panic that is not collected by then.
    pub fn run_until(
        &mut self,
        plan: &RunPlan,
        step: Option<u64>,
        deadline: Instant,
    ) -> Result<(Engine, Option<Witness>)> {
        let mut plan = RunPlan { branch: None, may_cut: false, ..plan.clone() };
        (plan.limits.deadline, plan.limits.follow_up) = (Some(deadline), None);
        let (mut engine, mut driver) = self.start(Threads::Real, &plan, None, TrialMode::Any)?;
        driver.last_step = step;
        let has_passed = self.finish(&mut engine, &mut driver)? == Verdict::Passed;
        Ok((engine, driver.panics.uncollected().filter(|_| has_passed)))
    }

    /// A failure after a trial stands only if another run, which sits through that wait, shows the threads to
    /// loop until it ends. Otherwise the run is made again without the trial.
    pub(super) fn run_on(
        &mut self,
        threads: Threads,
        plan: RunPlan,
        guide: Option<&mut dyn Guide>,
    ) -> Result<Finished> {
        let mut run = self.run_once(threads, plan, guide, TrialMode::Any)?;
        let mut settled = Vec::new();
        while matches!(run.verdict, Verdict::Failed(_)) && !run.found.waits.tried.is_empty() {
            let (mut plan, tried) = (run.plan.clone(), std::mem::take(&mut run.found.waits.tried));
            let mut awaited =
                Vec::from_iter(plan.awaited.iter().map(|&kind| (kind, Trust::Awaited)));
            if tried.iter().any(|kind| *kind != CLOCK && !plan.awaited.contains(kind)) {
                let mut sitting = RunPlan::new(
                    &plan.knowledge,
                    plan.limits,
                    plan.pace,
                    Window::whole(SITTING_STEERED),
                );
                (sitting.max_delay, sitting.limits.deadline) = (Some(Duration::ZERO), None);
                sitting.variation = plan.variation;
                (sitting.limits.budget, sitting.reference) =
                    (Spent::budget(None, None), plan.reference);
                awaited = self
                    .run_once(threads, sitting, None, TrialMode::SitThrough)?
                    .found
                    .waits
                    .settled;
            }
            tracing::info!(?tried, ?awaited, "run {} has failed after a trial", plan.number);
            let is_awaited = |kind| awaited.contains(&(kind, Trust::Awaited));
            settled.extend(
                tried.iter().map(|&kind| {
                    (kind, if is_awaited(kind) { Trust::Awaited } else { Trust::Firm })
                }),
            );
            if !tried.iter().copied().all(is_awaited) {
                Arc::make_mut(&mut plan.knowledge).waits.extend(settled.iter().copied());
                (plan.course, plan.branch) =
                    (Course { given: run.trace.choices, ..plan.course }, None);
                run = self.run_once(threads, plan, None, TrialMode::Any)?;
            }
        }
        run.plan.awaited.extend(
            settled.iter().filter(|(_, trust)| *trust == Trust::Awaited).map(|&(kind, _)| kind),
        );
        run.found.waits.settled = settled;
        Ok(run)
    }

    /// A run under its driver, as far on as a snapshot can bring it. If it passes a place where one is wanted, that is taken.
    fn start<'a>(
        &mut self,
        threads: Threads,
        plan: &RunPlan,
        guide: Option<&'a mut dyn Guide>,
        mode: TrialMode,
    ) -> Result<(Engine, Driver<'a>)> {
        (self.limits, self.judge.reference) = (plan.limits, plan.reference);
        plan.variation.into_iter().for_each(|variation| self.vary(variation));
        let snapshot = plan.branch.and_then(|branch| self.branches.before(branch));
        let reached = snapshot.as_ref().map(|&(anchor, _)| anchor);
        let (mut engine, steering) = match snapshot {
            Some((_, snapshot)) => {
                let (output, (mut engine, steering)) = (snapshot.output.clone(), snapshot.thaw()?);
                self.begin_copy(&mut engine, &output)?;
                (engine, steering)
            }
            None => {
                let purpose =
                    if plan.role.is_profile() { Purpose::Profile } else { Purpose::Search };
                let (engine, probes) = self.probed(purpose, threads, &plan.knowledge)?;
                let steering = Steering::new(&engine, plan, probes, mode)?;
                (engine, steering)
            }
        };
        (engine.options_mut().ignores_ticks, engine.options_mut().follows_exec) = (true, false);
        let mut driver = Driver::new(steering, plan, guide, reached.is_none());
        // A trunk stops at each anchor, and a branch at those on the way to its own.
        let (trunk, own) = plan.branch.unwrap_or_default();
        let wanted = anchors().take_while(|&anchor| anchor < own).chain([own]);
        let mut wanted =
            wanted.filter(|&anchor| Some(anchor) > reached && anchor > APPROACH.0).peekable();
        driver.pause = wanted.peek().map_or(u64::MAX, |anchor| anchor - APPROACH.0);
        engine.slice().map_or(Ok(()), |mut slice| driver.begin(&mut slice, reached.is_none()))?;
        while let Some(anchor) = wanted.next().filter(|_| engine.outcome().is_none()) {
            while driver.pacer.core.spent().work < driver.pause
                && !matches!(engine.step(&mut driver)?, Advance::Ended(_))
            {}
            if driver.pacer.core.spent().work < anchor - APPROACH.1 && engine.outcome().is_none() {
                let output = self.output();
                self.branches.keep((trunk, anchor), &mut engine, &driver.steering, output)?;
            }
            driver.pause = wanted.peek().map_or(u64::MAX, |anchor| anchor - APPROACH.0);
        }
        Ok((engine, driver))
    }

    fn run_once(
        &mut self,
        threads: Threads,
        plan: RunPlan,
        guide: Option<&mut dyn Guide>,
        mode: TrialMode,
    ) -> Result<Finished> {
        let (is_guided, began) = (guide.is_some(), Instant::now());

        let (mut engine, mut driver) = self.start(threads, &plan, guide, mode)?;
        let resident = plan.branch.map_or(0, |_| engine.procfs_of(ThreadId::MAIN).resident_bytes());
        let shared_switches = driver.pacer.core.run.switches;
        let verdict = self.finish(&mut engine, &mut driver)?;
        let verdict = if driver.is_cut { Verdict::Cut } else { verdict };
        self.offered.extend(engine.offered_calls());
        let (mut bug, mut schedule) = (None, None);
        match &verdict {
            Verdict::Failed(failure) if engine.sharing().is_none() => {
                let provenance = provenance_of(&engine, driver.pacer.delays.longest(&engine));
                bug = Some(Bug::of_run(self, &mut engine, failure, provenance)?);
            }
            Verdict::Passed if is_guided => schedule = Some(schedule_of(&mut engine)?),
            _ => {}
        }
        let output = if (plan.reference.is_none() && verdict != Verdict::Cut)
            || matches!(verdict, Verdict::Failed(_))
        {
            self.output()
        } else {
            Vec::new()
        };
        let core = &driver.pacer.core;
        let (switches, calls, asks) =
            (core.run.switches, core.run.calls, plan.window.asks - core.asks_left());
        let beats_time_out = core.run.beats_time_out.then_some(Fact::BeatsTimeOut);
        let has_signals = engine.interruptions > 0;
        let (trace, found) = driver.finish(&mut engine, &mut self.is_plain)?;
        let in_libc = if has_signals && !plan.knowledge.has_steps_in_libc() {
            libc_locks(engine.space())
        } else {
            Vec::new()
        };
        let found = Discoveries { modules: engine.numbered_modules().to_vec(), ..found };
        let is_first = matches!(plan.role, Role::FirstProfile | Role::WholeProfile);
        Ok(Finished {
            verdict,
            bug,
            schedule,
            facts: engine.facts().iter().copied().chain(beats_time_out).collect(),
            unwatched_code: if is_first { super::unwatched::code(&engine) } else { Vec::new() },
            needs_tasks: None,
            resident,
            own_switches: switches - shared_switches,
            switches,
            calls,
            asks,
            virtual_time: Duration::from_nanos(engine.now()),
            trace,
            found,
            result: Judge::result_of(engine.outcome().unwrap_or(Outcome::Stopped), &output),
            output,
            tally: engine.tally(),
            has_async_signals: has_signals,
            in_libc,
            copied_fifo: engine.files().copied_fifo.clone(),
            has_effects: engine.has_effects(),
            notes: engine.take_notes(),
            took: began.elapsed(),
            plan,
        })
    }
}
