//! Judging a test that has no concurrency, with one run and no probe.

use std::time::{Duration, Instant};

use super::bug::Bug;
use super::failure::Verdict;
use super::overtime::Limits;
use super::runner::Runner;
use super::search::{FailedRun, Found, Pass, Search};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::machine::EndReason;
use crate::policy::RoundRobin;
use crate::schedule::{Outcome, Provenance, Slice};

/// Gives the run up as soon as it would have more threads than this.
struct Sequential {
    most_threads: usize,
    is_concurrent: bool,
    round_robin: RoundRobin,
}

impl Policy for Sequential {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.round_robin.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        if view.threads().len() > self.most_threads {
            self.is_concurrent = true;
            view.conclude(Outcome::Stopped);
        }
        self.round_robin.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, _: &mut Slice, _: u64) -> Result<()> {
        // A `vfork` blocks, and so comes to no point.
        self.is_concurrent |= view.threads().len() > self.most_threads;
        Ok(())
    }
}

impl Search {
    /// The result of a whole search, or `None` if the program has threads or children to search.
    pub fn run_if_sequential(&self) -> Result<Option<Found>> {
        let (began, usual) = (Instant::now(), self.limits(&self.knowledge));
        let overtime = self.timeout.unwrap_or(usual.overtime.max(self.extension));
        let mut runner =
            Runner::new(&self.setup, self.judge.clone(), Limits { overtime, ..usual })?;
        let most_threads = 1 + usize::from(self.has_harness);
        let mut policy =
            Sequential { most_threads, is_concurrent: false, round_robin: RoundRobin::default() };
        let mut engine = runner.fresh()?;
        let ran = runner.finish(&mut engine, &mut policy)?;
        if engine.end_reason() == Some(&EndReason::NeedsRealFiles) {
            drop(engine);
            return self.run_if_sequential();
        }
        if policy.is_concurrent || engine.threads().len() > most_threads {
            return Ok(None);
        }
        let (took, length) = (began.elapsed(), Duration::from_nanos(engine.now()));
        let mut found = Found {
            is_sequential: true,
            facts: engine.facts().clone(),
            longest_failure: took + length,
            ..Found::default()
        };
        let progress = &mut found.progress;
        (progress.runs, progress.elapsed, progress.size) = (1, took, engine.tally());
        match &ran.verdict {
            Verdict::Passed => {
                (progress.judged, progress.passes) = (1, 1);
                found.first_pass = engine.outcome().map(|outcome| Pass {
                    outcome,
                    output: runner.output(),
                    length,
                });
            }
            Verdict::Failed(failure) => {
                (progress.judged, progress.released) = (1, ran.released_at.is_some().into());
                let bug = Bug::of_run(&runner, &mut engine, &ran, failure, Provenance::default())?;
                found.failure = Some(FailedRun { number: 1, bug, took });
            }
            Verdict::Interrupted => (progress.runs, progress.cut_short) = (0, true),
            Verdict::TooSlow | Verdict::Starved(_) => progress.too_slow = 1,
        }
        Ok(Some(found))
    }
}
