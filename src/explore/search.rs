//! The search: batches of runs, until one fails or the budget is spent.
//!
//! All the runs of a batch are planned from what was known before it, and are learned from in the
//! order of their numbers. So the result depends on the seed, and not on the number of jobs.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::bug::Bug;
use super::failure::{Failure, Judge, Verdict};
use super::overtime::Limits;
use super::plan::RunPlan;
use super::profile::Knowledge;
use super::progress::Progress;
use super::runner::Runner;
use super::strategies::{self, Coverage, InOrder, Planner};
use super::watcher::Watcher;
use super::worker::{self, Finished, Job};
use crate::engine::Setup;
use crate::error::{Error, Result};
use crate::machine::Fact;
use crate::policy::SeededRng;
use crate::schedule::{Outcome, Place, Source};
use crate::sys::{requests, time_stamps};
use crate::tracee::pin_to_cpu;

/// Every shard makes the first runs, which profile the program: one in order, and two at random.
const FIRST_PROFILES: u64 = 3;
/// A profile of a heavy program costs several plain runs, so only one run in so many is one.
const RUNS_BETWEEN_PROFILES: u64 = 16;
/// That of a light program costs little more than a plain run, so this many of its first runs all are.
const LIGHT_PROFILES: u64 = 64;
/// See [`RunPlan::has_leeway`].
const RUNS_PER_LEEWAY: u64 = 3;
/// A batch is planned without what its own runs find, so a larger one would learn too slowly.
const MAX_BATCH: u64 = 256;
/// If nothing has passed by the first failure, the search goes on for this many runs to find out
/// whether anything does.
const RUNS_FOR_A_PASS: u64 = 60;
/// A run under way is given this long past the end of the search's time, since most are nearly done.
const GRACE: Duration = Duration::from_secs(1);
/// While no run has been judged, each that is too slow doubles the time of the next, this often.
const MAX_DOUBLINGS: u64 = 3;
/// A search has become dull when half of its runs, and at least this many, have shown nothing new.
/// It gets this part of its time in any case, so that a larger budget always searches deeper.
const DULL_RUNS: u64 = 500;
const LEAST_SHARE: u32 = 10;
/// A run that is no longer than this does not change the limits.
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
    /// Only this failure counts.
    pub wanted: Option<Failure>,
    /// What is known beforehand.
    pub knowledge: Arc<Knowledge>,
    /// Whether it matters if any run passes.
    pub wants_a_pass: bool,
    /// The main thread belongs to a test harness, and only starts the test's own thread and waits for it.
    pub has_harness: bool,
    /// It ends before its time once runs have stopped showing new interleavings.
    pub ends_when_dull: bool,
    /// Until a run has been judged, one may go on at full speed for this long past the search's time.
    pub extension: Duration,
}

/// The first run that passed.
pub struct Pass {
    pub outcome: Outcome,
    pub output: Vec<u8>,
    /// By the program's own clock.
    pub length: Duration,
}

pub struct FailedRun {
    pub number: u64,
    pub bug: Bug,
    pub(super) took: Duration,
}

#[derive(Default)]
pub struct Found {
    pub progress: Progress,
    /// The first failure that a replay confirmed.
    pub failure: Option<FailedRun>,
    /// The first that none did, with what happened instead, and how many there were.
    pub unconfirmed: Option<(FailedRun, String)>,
    pub unconfirmed_runs: u64,
    /// How long a failing run would take natively, at most.
    pub longest_failure: Duration,

    pub knowledge: Arc<Knowledge>,
    pub reference: Option<(Outcome, u64)>,
    pub first_pass: Option<Pass>,
    /// The program has no two threads of its own, and so one run has told all.
    pub is_sequential: bool,
    pub coverage: Option<Coverage>,
    /// The strategy has nothing left to try.
    pub exhausted: bool,
    pub facts: BTreeSet<Fact>,
    pub unwatched_code: BTreeSet<String>,
    /// The instructions of which only some hits were looked at.
    pub sampled: BTreeSet<Place>,
    /// A run of an exhaustive search has made a thread yield that may have been at work.
    pub cut_loops: bool,
    /// Where the last run that starved was stuck.
    pub starved_at: Option<Source>,
    pub notes: Vec<String>,
}

struct Pool<'a> {
    jobs: Sender<Job>,
    results: Receiver<Result<Option<Finished>>>,
    limit: &'a AtomicU64,
}

struct Searching<'a> {
    search: &'a Search,
    watcher: &'a mut dyn Watcher,
    planner: Box<dyn Planner>,
    found: Found,
    began: Instant,
    /// The number of the last run that was planned, by any shard.
    planned: u64,
    profile_wanted: bool,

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
            wanted: None,
            knowledge: Arc::default(),
            wants_a_pass: false,
            has_harness: false,
            ends_when_dull: false,
            extension: Duration::ZERO,
        }
    }

    pub fn limits(&self, knowledge: &Knowledge) -> Limits {
        Limits {
            own_length: knowledge.own_length,
            ..Limits::new(self.timeout, knowledge.longest_pass)
        }
    }

    /// A few runs to learn what the program does. Crashes and deadlocks do not cut them short.
    pub fn survey(&self, runs: u64) -> Result<Found> {
        Self { runs: Some(runs), wanted: Some(Failure::Output), ..self.clone() }.run(&mut ())
    }

    pub fn is_systematic(&self) -> bool {
        strategies::named(&self.strategy).is_some_and(|(name, _)| name == "exhaustive")
    }

    pub fn run(&self, watcher: &mut dyn Watcher) -> Result<Found> {
        let (_, make) = strategies::named(&self.strategy).ok_or_else(|| {
            Error::new(format!("there is no strategy `{}`", self.strategy)).help(format!(
                "the strategies are: {}",
                strategies::ALL.map(|(name, _)| name).join(", ")
            ))
        })?;
        let (knowledge, reference) = (Arc::clone(&self.knowledge), self.judge.reference);
        let found = Found { knowledge, reference, ..Found::default() };
        let planner = make(strategies::Settings { bound: self.bound, shard: self.shard });
        let mut searching = Searching {
            search: self,
            watcher,
            planner,
            found,
            began: Instant::now(),
            planned: 0,
            profile_wanted: false,

            one_at_a_time: false,
        };
        let ((jobs, queue), (answers, results), limit) =
            (mpsc::channel(), mpsc::channel(), AtomicU64::new(u64::MAX));
        let queue = Mutex::new(queue);
        pin_to_cpu();
        let _trap = time_stamps::Trap::take();
        std::thread::scope(|scope| {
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
        })?;
        searching.found.coverage = searching.planner.coverage();

        searching.found.progress.elapsed = searching.began.elapsed();
        Ok(searching.found)
    }
}

impl Searching<'_> {
    fn is_out_of_time(&self) -> bool {
        requests::pending().is_some()
            || self.search.time.is_some_and(|time| self.began.elapsed() >= time && self.planned > 0)
    }

    fn is_dull(&self) -> bool {
        let Progress { runs, last_new, .. } = self.found.progress;
        self.search.ends_when_dull
            && runs - last_new >= DULL_RUNS.max(last_new)
            && self.search.time.is_none_or(|time| self.began.elapsed() >= time / LEAST_SHARE)
    }

    fn is_settled(&self) -> bool {
        let Found { failure, progress, .. } = &self.found;
        // Each run that times out takes seconds.
        let is_hopeless = progress.judged == 0 && progress.too_slow > MAX_DOUBLINGS;
        let patience = |failure: &FailedRun| {
            if failure.took > Duration::from_secs(1) { FIRST_PROFILES + 1 } else { RUNS_FOR_A_PASS }
        };
        is_hopeless
            || failure.as_ref().is_some_and(|failure| {
                !self.search.wants_a_pass
                    || progress.passes > 0
                    || progress.runs >= patience(failure)
            })
    }

    fn limits(&self) -> Limits {
        let (search, progress) = (self.search, &self.found.progress);
        let mut limits = search.limits(&self.found.knowledge);
        limits.deadline = search.time.map(|time| self.began + time + GRACE);
        if progress.judged == 0 && search.timeout.is_none() {
            limits.overtime *= 1 << progress.too_slow.min(MAX_DOUBLINGS);
        }
        // A verdict on a run that is partly searched is better than none.
        if let Some(deadline) = limits.deadline.filter(|_| progress.judged == 0) {
            limits.steered =
                limits.steered.min(deadline.saturating_duration_since(Instant::now()) / 2);
            limits.deadline = Some(deadline + search.extension);
            limits.overtime =
                limits.overtime.max(search.timeout.map_or(search.extension, |_| Duration::ZERO));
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
            if self.found.knowledge.points() != points {
                self.planner.start_again();
            }
        }
        Ok(())
    }

    fn plan_batch(&mut self) -> Vec<Job> {
        let (search, (part, parts)) = (self.search, self.search.shard);
        let size = if self.planned < FIRST_PROFILES {
            1
        } else {
            (self.found.progress.runs / 2).clamp(2, MAX_BATCH)
        };
        let limits = self.limits();
        let mut batch = Vec::new();
        while (batch.len() as u64) < size && search.runs.is_none_or(|runs| self.planned < runs) {
            let number = self.planned + 1;
            if number > FIRST_PROFILES && number % parts != part && !search.is_systematic() {
                self.planned = number;
                continue;
            }
            // Later profiles find what only other schedules reach. An exhaustive search needs runs that are all alike.
            let is_due = (self.found.progress.runs + batch.len() as u64)
                .is_multiple_of(RUNS_BETWEEN_PROFILES);
            let is_wanted =
                (is_due || std::mem::take(&mut self.profile_wanted)) && !search.is_systematic();
            let is_first = number <= FIRST_PROFILES;
            // Even the first run preempts a long loop, and so may fail where a native run passes.
            let is_gentle = number == FIRST_PROFILES + 1
                && self.found.progress.passes == 0
                && self.found.failure.is_some();
            let profiling = !is_gentle
                && (is_first
                    || is_wanted
                    || (number <= LIGHT_PROFILES && self.found.knowledge.is_light()));
            let rng = SeededRng::new(search.seed, number);
            let strategy = match number {
                _ if number == 1 || is_gentle => Box::new(InOrder),
                _ if is_first => strategies::walk(rng),
                _ => match self.planner.plan(number, rng) {
                    Some(strategy) => strategy,
                    None => {
                        self.found.exhausted = batch.is_empty();
                        break;
                    }
                },
            };
            let plan = RunPlan {
                number,
                seed: search.seed,
                profiling,
                is_first,
                is_gentle,
                has_leeway: !is_first
                    && !search.is_systematic()
                    && SeededRng::new(!search.seed, number).one_in(RUNS_PER_LEEWAY),
                systematic: search.is_systematic(),
                knowledge: Arc::clone(&self.found.knowledge),
                reference: self.found.reference,
                limits,
                max_delay: if number == 1 { Some(Duration::ZERO) } else { search.max_delay },
                keeps_pass: false,
                has_harness: search.has_harness,
            };
            self.planned = number;
            batch.push((plan, strategy));
        }
        batch
    }

    fn is_wanted(&self, run: &Finished) -> bool {
        matches!(&run.verdict, Verdict::Failed(failure) if self.search.wanted.as_ref().is_none_or(|wanted| wanted == failure))
    }

    fn make_runs(&mut self, batch: Vec<Job>, pool: &Pool) -> Result<Vec<Finished>> {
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
            let conclusive = (self.found.progress.passes > 0 || !self.search.wants_a_pass)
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

    /// Tells of a failure at once, and then replays it. One that does not repeat ends nothing.
    fn examine(&mut self, run: FailedRun, limits: Limits) -> Result<()> {
        if self.found.unconfirmed.is_none() {
            self.watcher.found(run.number, &run.bug)?;
        }
        let mut judge = self.search.judge.clone();
        judge.reference = self.found.reference;
        let runner = Runner::new(&self.search.setup, judge, Limits { deadline: None, ..limits })?;
        match run.bug.confirm(&runner)? {
            Ok(bug) => {
                self.watcher.improved(&bug)?;
                self.found.failure = Some(FailedRun { bug, ..run });
            }
            Err(why) => {
                self.found.unconfirmed_runs += 1;
                self.found.unconfirmed.get_or_insert((run, why));
            }
        }
        Ok(())
    }

    fn learn(&mut self, mut run: Finished) -> Result<()> {
        if run.verdict == Verdict::Interrupted {
            self.found.progress.cut_short = true;
            return Ok(());
        }
        let Finished { plan, verdict, took, trace, .. } = &run;
        let steps = trace.ops.len();
        tracing::info!(
            profile = plan.profiling,
            steps,
            ?took,
            ?verdict,
            switches = run.tally.switches,
            "run {}:",
            plan.number
        );
        let (is_wanted, found) = (self.is_wanted(&run), &mut self.found);
        found.progress.runs += 1;
        let size = &mut found.progress.size;
        (size.threads, size.processes) =
            (size.threads.max(run.tally.threads), size.processes.max(run.tally.processes));
        found.progress.count(&run.trace);

        found.sampled.extend(&run.found.sampled);
        found.cut_loops |= run.found.has_guessed && run.plan.systematic && !run.plan.is_first;
        found.facts.append(&mut run.facts);
        found.unwatched_code.extend(run.unwatched_code.drain(..));
        self.planner.learn(run.plan.number, &run.trace);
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
        let (knowledge, has_passed) =
            (Arc::make_mut(&mut found.knowledge), run.verdict == Verdict::Passed);
        let has_new_code = !run.plan.profiling
            && run.found.entered.iter().any(|place| !knowledge.entered.contains(place));
        self.profile_wanted |= has_new_code || !run.found.escaping.is_subset(&knowledge.escaping);
        knowledge.absorb(&run.found, has_passed);
        if has_passed
            && knowledge.longest_pass.is_none_or(|longest| run.took > SHORT_RUN.max(2 * longest))
        {
            knowledge.longest_pass = Some(run.took);
        }
        if has_passed && !run.released {
            knowledge.own_length = knowledge.own_length.max(run.virtual_time);
        }
        let progress = &mut found.progress;
        match &run.verdict {
            Verdict::Starved(at) => {
                (progress.starved, found.starved_at) = (progress.starved + 1, Some(at.clone()))
            }
            Verdict::TooSlow | Verdict::Interrupted => progress.too_slow += 1,
            Verdict::Passed | Verdict::Failed(_) => {
                progress.judged += 1;
                progress.searched += u64::from(!run.plan.is_first);
                progress.released += u64::from(run.released);
            }
        }
        if run.verdict == Verdict::Passed {
            progress.passes += 1;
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
                )?;
            }
        }
        Ok(())
    }
}
