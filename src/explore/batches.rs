//! The search: batches of runs, until one fails or the budget is spent.
//!
//! All the runs of a batch are planned from what was known before it, and are learned from in the
//! order of their numbers. So the result depends on the seed, and not on the number of jobs.

use super::search::Search;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::aims::Aims;
use super::failure::{Failure, Verdict};
use super::found::{FailedRun, Found};
use super::limits::Limits;
use super::plan::RunPlan;
use super::planners::{self, Planner};
use super::progress::Progress;
use super::runner::Runner;
use super::tree::Tree;
use super::variation::Varier;
use super::watcher::Watcher;
use super::worker::{self, Finished};
use crate::error::{Error, Result};
use crate::schedule::Freedoms;
use crate::sys::{requests, time_stamps};
use crate::tracee::pin_to_cpu;

/// Every shard makes the first runs, which profile the program: one in order, and two at random.
pub(super) const FIRST_PROFILES: u64 = 3;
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

struct Pool<'a> {
    jobs: Sender<RunPlan>,
    results: Receiver<Result<Option<Finished>>>,
    limit: &'a AtomicU64,
}

pub(super) struct Searching<'a> {
    pub search: &'a Search,
    pub watcher: &'a mut dyn Watcher,
    pub planner: Box<dyn Planner>,
    pub tree: Tree,
    pub varier: Varier,
    pub aims: Aims,
    pub found: Found,
    pub began: Instant,
    /// The number of the last run that was planned, by any shard.
    pub planned: u64,
    pub profile_wanted: bool,
    /// A run that was cut short when it had printed this much, which is more than usual. It may have been about to fail.
    pub loud: Option<(u64, RunPlan)>,
    /// In real time.
    pub longest_pass: Duration,
    pub one_at_a_time: bool,
}

impl Search {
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
            loud: None,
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
    pub(super) fn is_late(&self) -> bool {
        self.search.time.is_some_and(|time| self.began.elapsed() >= time && self.planned > 0)
    }

    /// Runs that are cut short give no verdict, so there must be one that is not.
    pub(super) fn lacks_whole_run(&self) -> bool {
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

    pub(super) fn limits(&self) -> Limits {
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

    pub(super) fn is_wanted(&self, run: &Finished) -> bool {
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
}
