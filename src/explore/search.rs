//! The search: batches of runs, until one fails or the budget is spent.
//!
//! All the runs of a batch are planned from what was known before it, and are learned from in the
//! order of their numbers. So the result depends on the seed, and not on the number of jobs.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::failure::{Failure, Judge, Verdict};
use super::found::{FailedRun, Found, Pass};
use super::limits::Limits;

use super::aims::Aims;
use super::plan::{Role, RunPlan};
use super::planners::{self, Planner};
use super::progress::Progress;
use super::runner::Runner;
use super::tree::{self, Tree};
use super::variation::Varier;
use super::watcher::Watcher;
use super::worker::{self, Finished};
use crate::core::choice::Random;
use crate::core::strategies::Strategy;
use crate::core::strategies::pct::Pct;
use crate::core::window::{Coasting, Steering, Window};
use crate::core::{Buffering, Pace};
use crate::engine::Setup;
use crate::error::{Error, Result};
use crate::observe::Knowledge;
use crate::schedule::{Freedom, Freedoms};
use crate::sys::{requests, time_stamps};
use crate::tracee::pin_to_cpu;

/// Every shard makes the first runs, which profile the program: one in order, and two at random.
const FIRST_PROFILES: u64 = 3;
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
/// If nothing has passed by the first failure, the search goes on for this many runs to find out
/// whether anything does.
const RUNS_FOR_A_PASS: u64 = 60;
/// A run under way is given this long past the end of the search's time, since most are nearly done.
const GRACE: Duration = Duration::from_secs(1);
/// A search has become dull when half of its runs, and at least this many, have shown nothing new.
/// It gets this part of its time in any case, so that a larger budget always searches deeper.
const DULL_RUNS: u64 = 500;
const LEAST_SHARE: u32 = 10;
/// A run that is no longer than this is never taken for one that may have hung.
const SHORT_RUN: Duration = Duration::from_millis(150);

#[derive(Clone)]
pub struct Search {
    pub setup: Setup,
    pub judge: Judge,
    pub strategy: String,
    pub bound: u32,
    pub seed: u64,
    pub jobs: usize,
    /// Which part, from 0, of how many.
    pub shard: (u64, u64),
    pub runs: Option<u64>,
    pub time: Option<Duration>,
    pub timeout: Option<Duration>,
    pub max_delay: Option<Duration>,
    /// What it varies, on top of the choices in its setup.
    pub vary: Freedoms,
    /// Only this failure counts.
    pub wanted: Option<Failure>,
    /// Failures with these [causes](Failure::cause) do not.
    pub ignored: Vec<String>,
    /// What is known beforehand.
    pub knowledge: Arc<Knowledge>,
    /// Whether it matters if any run passes.
    pub wants_a_pass: bool,
    /// It ends before its time once runs have stopped showing new interleavings.
    pub ends_when_dull: bool,
    /// Until a run has been judged, one may go on for this long past the search's time.
    pub extension: Duration,
}

struct Pool<'a> {
    jobs: Sender<RunPlan>,
    results: Receiver<Result<Option<Finished>>>,
    limit: &'a AtomicU64,
}

struct Searching<'a> {
    search: &'a Search,
    watcher: &'a mut dyn Watcher,
    planner: Box<dyn Planner>,
    tree: Tree,
    varier: Varier,
    aims: Aims,
    found: Found,
    began: Instant,
    /// The number of the last run that was planned, by any shard.
    planned: u64,
    profile_wanted: bool,
    /// In real time.
    longest_pass: Duration,
    one_at_a_time: bool,
}

impl Search {
    /// The portfolio, on one processor, with no budget.
    pub fn new(setup: Setup, judge: Judge, timeout: Option<Duration>) -> Self {
        let strategy = "portfolio".to_owned();
        Self {
            setup,
            judge,
            strategy,
            bound: 0,
            seed: 0,
            jobs: 1,
            shard: (0, 1),
            runs: None,
            time: None,
            timeout,
            max_delay: None,
            vary: Freedoms::default(),
            wanted: None,
            ignored: Vec::new(),
            knowledge: Arc::default(),
            wants_a_pass: false,
            ends_when_dull: false,
            extension: Duration::ZERO,
        }
    }

    pub fn limits(&self, knowledge: &Knowledge) -> Limits {
        Limits::new(self.timeout, knowledge)
    }

    /// A few runs to learn what the program does. Crashes and deadlocks do not cut them short.
    pub fn survey(&self, runs: u64) -> Result<Found> {
        Self {
            runs: Some(runs),
            time: None,
            wanted: Some(Failure::Output),
            vary: Freedoms::default(),
            ..self.clone()
        }
        .run(&mut ())
    }

    pub fn is_systematic(&self) -> bool {
        planners::named(&self.strategy).is_some_and(|(name, _)| name == "exhaustive")
    }

    pub fn run(&self, watcher: &mut dyn Watcher) -> Result<Found> {
        let (found, ended) = self.run_until_error(watcher)?;
        ended.map(|()| found)
    }

    /// Also gives what has been found if a run ends the search with an error. That run is counted.
    pub fn run_until_error(&self, watcher: &mut dyn Watcher) -> Result<(Found, Result<()>)> {
        let (_, make) = planners::named(&self.strategy).ok_or_else(|| {
            Error::new(format!("there is no strategy `{}`", self.strategy)).help(format!(
                "the strategies are: {}",
                planners::ALL.map(|(name, _)| name).join(", ")
            ))
        })?;
        let (knowledge, reference) = (Arc::clone(&self.knowledge), self.judge.reference);
        let found = Found { knowledge, reference, ..Found::default() };
        let planner = make(planners::Settings { bound: self.bound, shard: self.shard });
        let mut searching = Searching {
            search: self,
            watcher,
            planner,
            tree: Tree::default(),
            aims: Aims::default(),
            varier: Varier::new(
                self.setup.variation,
                if self.is_systematic() { Freedoms::default() } else { self.vary },
                self.seed,
            ),
            found,
            began: Instant::now(),
            planned: 0,
            profile_wanted: false,
            longest_pass: SHORT_RUN,
            one_at_a_time: false,
        };
        let ((jobs, queue), (answers, results), limit) =
            (mpsc::channel(), mpsc::channel(), AtomicU64::new(u64::MAX));
        let queue = Mutex::new(queue);
        pin_to_cpu();
        let _trap = time_stamps::Trap::take();
        let ended = std::thread::scope(|scope| {
            for job in 0..self.jobs {
                let (answers, queue, limit) = (answers.clone(), &queue, &limit);
                scope.spawn(move || {
                    // The first shares the processor of this thread, which mostly waits.
                    if job > 0 {
                        pin_to_cpu();
                    }
                    worker::serve(
                        Runner::new(&self.setup, self.judge.clone(), self.limits(&self.knowledge)),
                        queue,
                        &answers,
                        limit,
                    );
                });
            }
            drop(answers);
            let searched = searching.run(&Pool { jobs, results, limit: &limit });
            limit.store(0, Ordering::Relaxed);
            searched
        });
        searching.found.progress.runs += u64::from(ended.is_err());
        searching.found.coverage = searching.planner.coverage();
        searching.found.progress.elapsed = searching.began.elapsed();
        Ok((searching.found, ended))
    }
}

impl Searching<'_> {
    fn is_late(&self) -> bool {
        self.search.time.is_some_and(|time| self.began.elapsed() >= time && self.planned > 0)
    }

    /// Runs that are cut short give no verdict, so there must be one that is not.
    fn lacks_whole_run(&self) -> bool {
        let progress = &self.found.progress;
        progress.cut > 0 && progress.cut == progress.runs && !progress.cut_short
    }

    fn is_out_of_time(&self) -> bool {
        requests::pending().is_some()
            || (self.is_late() && (!self.lacks_whole_run() || self.search.extension.is_zero()))
    }

    fn is_dull(&self) -> bool {
        let Progress { runs, last_new, .. } = self.found.progress;
        self.search.ends_when_dull
            && !self.lacks_whole_run()
            && runs - last_new >= DULL_RUNS.max(last_new)
            && self.search.time.is_none_or(|time| self.began.elapsed() >= time / LEAST_SHARE)
    }

    fn is_settled(&self) -> bool {
        let Found { failure, progress, .. } = &self.found;
        let is_hopeless = progress.judged == 0 && progress.too_slow >= FIRST_PROFILES;
        let patience = |failure: &FailedRun| {
            if failure.took > Duration::from_secs(1) { FIRST_PROFILES + 1 } else { RUNS_FOR_A_PASS }
        };
        is_hopeless
            || failure.as_ref().is_some_and(|failure| {
                !self.search.wants_a_pass
                    || progress.survivors > 0
                    || progress.runs >= patience(failure)
            })
    }

    fn limits(&self) -> Limits {
        let (search, progress) = (self.search, &self.found.progress);
        let mut limits = search.limits(&self.found.knowledge);
        limits.deadline = search.time.map(|time| self.began + time + GRACE);
        if progress.judged == 0 {
            limits.deadline = limits.deadline.map(|deadline| deadline + search.extension);
        } else if progress.passes > 0 && search.wanted.is_none() {
            limits.follow_up = limits.deadline.map(|end| (end - GRACE / 2, 2 * self.longest_pass));
        }
        limits
    }

    fn run(&mut self, pool: &Pool) -> Result<()> {
        while !self.is_settled() && !self.is_out_of_time() && !self.is_dull() {
            let batch = self.plan_batch();
            if batch.is_empty() {
                break;
            }
            let mut finished = self.make_runs(batch, pool)?;
            finished.sort_by_key(|run| run.plan.number);
            let points = self.found.knowledge.points();
            for run in finished {
                if !self.is_settled() {
                    self.learn(run)?;
                }
            }
            self.tree.end_batch();
            if self.found.knowledge.points() != points {
                self.planner.start_again();
            }
        }
        Ok(())
    }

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

    fn plan_batch(&mut self) -> Vec<RunPlan> {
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
                let role = self.role(number, batch.len() as u64);
                let Some(plan) = self.plan(number, role, limits) else {
                    self.found.exhausted = batch.is_empty();
                    break;
                };
                batch.push(plan);
            }
            self.planned = number;
        }
        batch
    }

    fn is_wanted(&self, run: &Finished) -> bool {
        let (Verdict::Failed(failure), Search { wanted, ignored, setup, .. }) =
            (&run.verdict, self.search)
        else {
            return false;
        };
        let is_ignored = !ignored.is_empty()
            && ignored.contains(&failure.cause(&run.output, setup.launch.folder.as_deref()));
        wanted.as_ref().is_none_or(|wanted| wanted == failure) && !is_ignored
    }

    fn make_runs(&mut self, batch: Vec<RunPlan>, pool: &Pool) -> Result<Vec<Finished>> {
        let (mut waiting, mut under_way, mut finished) = (batch.into_iter(), 0, Vec::new());
        pool.limit.store(u64::MAX, Ordering::Relaxed);
        let lost = || Error::new("a thread of the search has ended unexpectedly");
        loop {
            for job in
                waiting.by_ref().take(if self.one_at_a_time { 1 - under_way } else { usize::MAX })
            {
                pool.jobs.send(job).map_err(|_| lost())?;
                under_way += 1;
            }
            if under_way == 0 {
                return Ok(finished);
            }
            match pool.results.recv_timeout(Duration::from_millis(100)) {
                Ok(run) => {
                    under_way -= 1;
                    finished.extend(run?);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err(lost()),
            }
            let conclusive = (self.found.progress.survivors > 0 || !self.search.wants_a_pass)
                && self.found.unconfirmed.is_none();
            if let Some(failed) = finished.last().filter(|run| conclusive && self.is_wanted(run)) {
                pool.limit.fetch_min(failed.plan.number, Ordering::Relaxed);
            }
            if self.is_out_of_time() {
                pool.limit.store(0, Ordering::Relaxed);
            }
            self.found.progress.elapsed = self.began.elapsed();
            self.watcher.searching(&self.found.progress);
        }
    }

    fn runner(&self, limits: Limits) -> Result<Runner> {
        let mut judge = self.search.judge.clone();
        judge.reference = self.found.reference;
        Runner::new(&self.search.setup, judge, Limits { deadline: None, ..limits })
    }

    /// Only a failure on real threads counts. If they do not show it, the fault is ours, and the search keeps to them.
    fn on_real_threads(&self, run: Finished) -> Result<Finished> {
        let real = self.runner(run.plan.limits)?.on_real_threads(&run)?;
        let differs = !matches!(real.verdict, Verdict::Failed(_) | Verdict::Interrupted);
        let needs_tasks = differs.then(|| "it behaves differently on one".to_owned());
        Ok(Finished {
            needs_tasks,
            verdict: real.verdict,
            bug: real.bug,
            output: real.output,
            result: real.result,
            ..run
        })
    }

    /// Tells of a failure at once, and then replays it. One that does not repeat ends nothing.
    fn examine(&mut self, run: FailedRun, limits: Limits, work: u64) -> Result<()> {
        if self.found.unconfirmed.is_none() {
            self.watcher.found(run.number, &run.bug)?;
        }
        match run.bug.confirm(&self.runner(limits)?)? {
            Ok(bug) => {
                self.watcher.improved(&bug)?;
                self.found.failure = Some(FailedRun { bug, ..run });
                if self.search.wants_a_pass && self.found.progress.survivors == 0 {
                    self.try_without_preemption(work)?;
                }
            }
            Err(why) => {
                self.found.unconfirmed_runs += 1;
                self.found.unconfirmed.get_or_insert((run, why));
            }
        }
        Ok(())
    }

    /// Even the first run preempts a long loop, and so may fail where a native run passes.
    fn try_without_preemption(&mut self, failed_at: u64) -> Result<()> {
        let limits = Limits { deadline: None, ..self.search.limits(&self.found.knowledge) };
        // A long program's loops may wait for each other thousands of times.
        let is_long = tree::is_long(&self.found.knowledge);
        let pace = if is_long {
            Pace::Fixed { patience: 16, quantum: u32::MAX }
        } else {
            Pace::UNPREEMPTED
        };
        let window =
            if is_long { Window::ending(4 * failed_at + tree::FIRST_TRUNK) } else { Window::NONE };
        let plan = RunPlan {
            role: Role::Trunk,
            may_cut: is_long,
            coasting: Coasting::default(),
            max_delay: Some(Duration::ZERO),
            variation: Some(self.search.setup.variation),
            reference: self.found.reference,
            ..RunPlan::new(&self.found.knowledge, limits, pace, window)
        };
        let run = self.runner(limits)?.run_quickly(plan)?;
        let has_failed = matches!(run.verdict, Verdict::Failed(_));
        // A signal preempts a thread too, but at no racing instruction in a run without steps.
        let passes_plainly = has_failed
            && run.has_async_signals
            && self.search.run_plainly(&self.found.knowledge)?.verdict == Verdict::Passed;
        self.found.fails_unpreempted = has_failed && !passes_plainly;
        self.found.progress.survivors += u64::from(run.verdict == Verdict::Cut || passes_plainly);
        self.learn(run)
    }

    fn learn(&mut self, mut run: Finished) -> Result<()> {
        let is_first = self.is_wanted(&run) && self.found.failure.is_none();
        if is_first {
            self.found.progress.failed_after = Some(self.began.elapsed());
            if run.plan.variation.is_some_and(|variation| variation != self.search.setup.variation)
            {
                run = self
                    .runner(run.plan.limits)?
                    .with_usual_choices(run, self.search.setup.variation)?;
            }
        }
        if is_first && run.bug.is_none() {
            tracing::info!(role = ?run.plan.role, "run {} has failed on one task", run.plan.number);
            run = self.on_real_threads(run)?;
        }
        if run.verdict == Verdict::Interrupted {
            self.found.progress.cut_short = true;
            return Ok(());
        }
        let Finished { plan, verdict, took, asks, switches, found, .. } = &run;
        tracing::info!(role = ?plan.role, steps = found.steps, work = found.spent.work, from = plan.window.from, asks, ?took, ?verdict, switches, "run {}:", plan.number);
        self.tree.learn(&run);
        self.varier.learn(&run.trace);
        self.aims.learn(&run.trace);
        let (is_wanted, found) = (self.is_wanted(&run), &mut self.found);
        found.progress.runs += 1;
        let size = &mut found.progress.size;
        self.profile_wanted |= run.tally.threads > size.threads && !run.plan.role.is_profile();
        (size.threads, size.processes) =
            (size.threads.max(run.tally.threads), size.processes.max(run.tally.processes));
        found.progress.count(&run.trace);

        found.progress.switches += run.own_switches;
        found.orders.add(&run.trace.ops);
        if matches!(run.verdict, Verdict::Passed | Verdict::Cut) {
            found.suspects.add(&run.trace.suspects, &run.plan);
        }
        found.has_coasted |= run.found.has_coasted;
        found.cut_loops |= run.found.has_guessed && run.plan.is_systematic();
        found.has_async_signals |= run.has_async_signals;
        found.copied_fifo = found.copied_fifo.take().or(run.copied_fifo.take());
        found.facts.append(&mut run.facts);
        found.unwatched_code.extend(run.unwatched_code.drain(..));
        if !run.trace.ops.is_empty() || run.plan.is_systematic() {
            self.planner.learn(run.plan.number, &run.trace);
        }
        let note = |why: &String| {
            format!(
                "the program runs on real threads, which is slower than on one kernel task: {why}"
            )
        };
        run.notes.extend(
            run.needs_tasks.as_ref().filter(|_| found.knowledge.needs_tasks.is_none()).map(note),
        );
        if run.has_effects {
            run.notes.push(
                "the program changes files, ports or other things that its runs share, so they are made one at a time"
                    .to_owned(),
            );
        }
        self.one_at_a_time |= run.has_effects;
        for note in run.notes.drain(..) {
            found.notes.extend(Some(note).filter(|note| !found.notes.contains(note)));
        }
        let has_passed = run.verdict == Verdict::Passed;
        let knowledge = Arc::make_mut(&mut found.knowledge);
        knowledge.has_only_cut_runs = (knowledge.has_only_cut_runs || run.verdict == Verdict::Cut)
            && knowledge.spent.is_none()
            && !has_passed;
        // A failure could not be made again from the same start.
        run.needs_tasks = run.needs_tasks.or(run.has_effects.then(String::new));
        if knowledge.needs_tasks.is_none() && run.needs_tasks.is_some() {
            (knowledge.needs_tasks, self.tree) = (run.needs_tasks.take(), Tree::default());
        }
        let has_new_code = !run.plan.role.is_profile()
            && run.found.entered.iter().any(|place| !knowledge.entered.contains(place));
        self.profile_wanted |= has_new_code || !run.found.escaping.is_subset(&knowledge.escaping);
        knowledge.absorb(&run.found, has_passed);
        if self.search.vary.has(Freedom::Signals) {
            knowledge.add_steps_in_libc(&run.in_libc);
        }
        self.longest_pass =
            self.longest_pass.max(if has_passed { run.took } else { Duration::ZERO });
        let progress = &mut found.progress;
        match &run.verdict {
            Verdict::Starved(at) => {
                (progress.starved, found.starved_at) = (progress.starved + 1, Some(at.clone()))
            }
            Verdict::TooSlow | Verdict::Interrupted => {
                progress.too_slow += 1;
                progress.overdue +=
                    u64::from(run.plan.knowledge.spent.is_some() && self.search.timeout.is_none());
            }
            Verdict::Cut => progress.cut += 1,
            Verdict::Passed | Verdict::Failed(_) => progress.judged += 1,
        }
        let has_searched =
            matches!(run.verdict, Verdict::Passed | Verdict::Failed(_) | Verdict::Cut);
        progress.searched +=
            u64::from(has_searched && !matches!(run.plan.role, Role::FirstProfile | Role::Trunk));
        if run.verdict == Verdict::Passed {
            (progress.passes, progress.survivors) = (progress.passes + 1, progress.survivors + 1);
            found.reference.get_or_insert(run.result);
            found.first_pass.get_or_insert(Pass {
                outcome: run.result.0,
                output: run.output,
                length: run.virtual_time,
            });
        } else if let Some(bug) = run.bug.filter(|_| is_wanted) {
            found.longest_failure =
                found.longest_failure.max(run.took.saturating_add(run.virtual_time));
            if found.failure.is_none() {
                self.examine(
                    FailedRun { number: run.plan.number, bug, took: run.took },
                    run.plan.limits,
                    run.found.spent.work,
                )?;
            }
        }
        Ok(())
    }
}
