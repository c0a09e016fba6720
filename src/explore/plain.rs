//! Runs without steps, in which each thread goes on for as long as it can.
//!
//! One such run judges a program that has no concurrency. Of a program whose other runs have all failed, it
//! tells a race that nearly every schedule loses from a failure that needs no race.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bug::Bug;
use super::failure::{Failure, Judge, Verdict};
use super::found::{FailedRun, Found, Pass};
use super::native::Printed;
use super::pacer::Pacer;
use super::questions::Questions;
use super::runner::{Runner, memory_file, read_output};
use super::search::Search;
use crate::core::Pace;
use crate::engine::{Engine, Observed, Point, Setup, SliceView, View};
use crate::error::{Context, Result};
use crate::files::Overlay;
use crate::observe::{Footprint, Tracker};
use crate::observe::{Knowledge, Probes, Purpose, Stream};
use crate::schedule::{Freedoms, Outcome, Provenance};

const POINTS_TRACKED: i32 = 200;

pub struct PlainRun {
    runner: Runner,
    engine: Engine,
    pub verdict: Verdict,
    pub took: Duration,
}

impl PlainRun {
    pub fn as_pass(&self) -> Option<Pass> {
        let outcome = self.engine.outcome().filter(|_| self.verdict == Verdict::Passed)?;
        Some(Pass {
            outcome,
            output: self.runner.output(),
            length: Duration::from_nanos(self.engine.now()),
        })
    }

    /// The run, as one that has ended in this failure.
    pub fn into_bug(mut self, failure: Failure) -> Result<Bug> {
        Bug::of_run(&self.runner, &mut self.engine, &failure, Provenance::default())
    }

    pub fn into_files(mut self) -> Overlay {
        self.engine.take_overlay()
    }
}

/// Runs a program once, as isolated as its setup says, only for what it prints.
pub fn output_of(mut setup: Setup, limit: Duration) -> Result<Printed> {
    let errors = Arc::new(memory_file("prep-gdb-errors").context("cannot make a file in memory")?);
    setup.launch.errors = Some(Arc::clone(&errors));
    let run = Search::new(setup, Judge::default(), None)
        .run_without_probes(None, Some(limit), &mut Questions::default())?
        .0;
    let outcome =
        run.engine.outcome().filter(|end| matches!(end, Outcome::Exit(_) | Outcome::Signal(_)));
    Ok(Printed { outcome, output: run.runner.output(), errors: read_output(&errors) })
}

impl Search {
    /// Also says whether it has been given up for having more than `most_threads`, or signals.
    fn run_without_probes(
        &self,
        most_threads: Option<usize>,
        time: Option<Duration>,
        questions: &mut Questions,
    ) -> Result<(PlainRun, bool)> {
        let (began, mut limits) = (Instant::now(), self.limits(&self.knowledge));
        limits.backstop = time.unwrap_or(limits.backstop);
        let mut runner = Runner::new(&self.setup, self.judge.clone(), limits)?;
        let mut engine = runner.fresh_asking(questions)?;
        let has_concurrency = |view: &View| {
            most_threads.is_some_and(|most| view.threads().len() > most || view.has_async_signals())
        };
        // What a test shares with others is mostly touched soon after its first thread.
        let (mut is_concurrent, mut points_left) =
            (false, if questions.tracker.is_some() { POINTS_TRACKED } else { 0 });
        let give_up = |view: &mut SliceView, point: Point| {
            questions.hear(view, point)?;
            is_concurrent |= has_concurrency(view);
            // A peer that has heard the start of a run must hear its end.
            points_left -= i32::from(is_concurrent);
            if points_left < 0 && view.heard_by().is_none() {
                view.conclude(Outcome::Stopped);
            }
            Ok(())
        };
        let verdict = runner.finish(&mut engine, &mut Observed(runner.pacer(), give_up))?;
        is_concurrent |= has_concurrency(&engine);
        Ok((PlainRun { runner, engine, verdict, took: began.elapsed() }, is_concurrent))
    }

    /// One run with no preemption, but of a thread that would keep the others waiting for ever.
    pub fn run_plainly(&self, knowledge: &Arc<Knowledge>) -> Result<PlainRun> {
        let (began, limits) = (Instant::now(), self.limits(knowledge));
        let mut runner = Runner::new(&self.setup, self.judge.clone(), limits)?;
        let mut engine = runner.fresh()?;
        engine.reserve_numbers(&knowledge.modules);
        let mut stream = Stream::new(Probes::new(Purpose::Follow), Arc::clone(knowledge));
        engine.slice().map_or(Ok(()), |mut slice| stream.plant(&mut slice))?;
        let pacer = Pacer::plain(Pace::UNPREEMPTED, knowledge, limits.budget, None);
        let probe_loops = |view: &mut SliceView, point: Point| stream.review(view, point).map(drop);
        let verdict = runner.finish(&mut engine, &mut Observed(pacer, probe_loops))?;
        Ok(PlainRun { runner, engine, verdict, took: began.elapsed() })
    }

    /// The result of one run, and what the program has asked for that could vary. `None` if it has threads, children or signals to search.
    pub fn run_if_sequential(
        &self,
        footprint: Option<&mut Footprint>,
    ) -> Result<Option<(Found, Freedoms)>> {
        let most_threads = 1 + usize::from(self.knowledge.has_harness);
        let mut questions = Questions::of(self.vary, self.knowledge.has_harness);
        questions.tracker = footprint.is_some().then(Tracker::default);
        let ran = self.run_without_probes(Some(most_threads), None, &mut questions)?;
        footprint
            .into_iter()
            .zip(questions.tracker.take())
            .for_each(|(footprint, tracker)| *footprint = tracker.footprint);
        let (mut run, false) = ran else {
            return Ok(None);
        };
        let (first_pass, PlainRun { runner, engine, verdict, took }) = (run.as_pass(), &mut run);
        let mut found = Found {
            is_sequential: true,
            first_pass,
            facts: engine.facts().clone(),
            copied_fifo: engine.files().copied_fifo.clone(),
            notes: engine.take_notes(),
            longest_failure: *took + Duration::from_nanos(engine.now()),
            ..Found::default()
        };
        let progress = &mut found.progress;
        (progress.runs, progress.elapsed, progress.size) = (1, *took, engine.tally());
        match &*verdict {
            Verdict::Passed => (progress.judged, progress.passes, progress.survivors) = (1, 1, 1),
            Verdict::Failed(failure) => {
                progress.judged = 1;
                let bug = Bug::of_run(runner, engine, failure, Provenance::default())?;
                found.failure = Some(FailedRun { number: 1, bug, took: *took });
                found.fails_unpreempted = true;
            }
            Verdict::Interrupted | Verdict::Cut => (progress.runs, progress.cut_short) = (0, true),
            Verdict::TooSlow | Verdict::Starved(_) => progress.too_slow = 1,
        }
        Ok(Some((found, questions.asked())))
    }
}
