//! Coming to a verdict on one test: its saved failures first, then one plain run, and then a search.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::races::Races;
use super::result::{TestResult, TestVerdict};
use super::test::{RunOutput, Test, TestRole};
use crate::check::{Check, Conclusion};
use crate::engine::Setup;
use crate::error::Result;
use crate::explore::native::{self, NativeRun};
use crate::explore::{
    Bug, Examiner, Found, SHRINK_TIME, Search, Size, bug_on_one_screen, failure_on_one_screen,
    summary,
};
use crate::files::FilePlan;
use crate::machine::{InputSource, SharedStdin};
use crate::replay::{Subject, find_images};
use crate::report::{count, phrases, seconds};
use crate::schedule::{Outcome, Schedule};
use crate::sys::requests;

/// A busy machine holds a thread up for this long every day. A test that needs more to fail only trusts a sleep.
const USUAL_DELAY: Duration = Duration::from_millis(100);
/// If none of this many runs passes, the test fails whatever the schedule.
const RUNS_FOR_A_PASS: u64 = 20;
/// A test that is slower than its budget gets one run of up to this long. A stress test that only passes control
/// between threads takes twenty times its native time, so this is enough for one of a few seconds.
const LONGEST_RUN: Duration = Duration::from_secs(90);
/// For a test that prepares or clears up, and has no time-out of its own.
const LONGEST_FIXTURE: Duration = Duration::from_secs(1500);

pub struct SuiteOptions {
    /// For the search of each test.
    pub time: Duration,
    pub seed: u64,
    pub max_delay: Option<Duration>,
    /// For one run of a test that has no time-out of its own.
    pub timeout: Option<Duration>,
    pub live_files: bool,
    pub races: Races,
}

/// A failure, and the file that holds an earlier form of it.
struct TestFailure {
    bug: Box<Bug>,
    earlier: Option<PathBuf>,
    is_saved: bool,
}

struct TestTrial<'a> {
    test: &'a Test,
    options: &'a SuiteOptions,
    jobs: usize,
    runs: u64,
    notes: Vec<String>,
}

fn needs_long_delay(bug: &Bug) -> bool {
    Size::of(bug).delay > USUAL_DELAY
}

/// `jobs` is the number of runs that it may make at once.
pub fn judge(test: &Test, options: &SuiteOptions, jobs: usize) -> TestResult {
    let (began, mut trial) =
        (Instant::now(), TestTrial { test, options, jobs, runs: 0, notes: Vec::new() });
    let result = match &test.role {
        TestRole::Skipped(why) => Ok(TestResult::new(TestVerdict::Skipped, *why)),
        TestRole::Broken(why) => Ok(TestResult::new(TestVerdict::Unjudged, why)),
        TestRole::Cleanup => requests::set_aside(|| trial.run_fixture()),
        _ if requests::pending().is_some() => Ok(interrupted()),
        TestRole::Setup => trial.run_fixture(),
        TestRole::Searched => trial.run(),
    };
    let mut result =
        result.unwrap_or_else(|error| TestResult::new(TestVerdict::Unjudged, error.to_string()));
    if let Some((first, rest)) = result.reason.clone().split_once('\n') {
        (result.reason, result.details) = (first.to_owned(), format!("{rest}\n{}", result.details));
    }
    TestResult { runs: trial.runs, took: began.elapsed(), notes: trial.notes, ..result }
}

pub fn interrupted() -> TestResult {
    TestResult::new(TestVerdict::Unjudged, "interrupted")
}

impl TestTrial<'_> {
    fn timeout(&self) -> Option<Duration> {
        self.test.timeout.or(self.options.timeout)
    }

    fn run_fixture(&mut self) -> Result<TestResult> {
        let run = NativeRun::of(&self.test.launch, &[], self.timeout().unwrap_or(LONGEST_FIXTURE))?;
        self.runs = 1;
        let failure = self.test.judge.failure(
            run.outcome.unwrap_or(Outcome::Timeout),
            &run.all_output(),
            || Ok(Default::default()),
        )?;
        Ok(match failure {
            None => TestResult::new(TestVerdict::Passes, "a fixture, run once and natively"),
            Some(_) if requests::pending().is_some() => interrupted(),
            Some(failure) => TestResult::new(
                TestVerdict::AlwaysFails,
                format!("a fixture, which ended with {failure}"),
            ),
        })
    }

    fn search(&self) -> Search {
        let (test, options) = (self.test, self.options);
        let setup = Setup {
            launch: test.launch.clone(),
            environment: test.launch.environment.clone(),
            seed: Some(options.seed),
            supply: InputSource::with_stdin(SharedStdin::default()),
            files: FilePlan::new(!options.live_files, Arc::default()),
            ..Setup::default()
        };
        Search {
            seed: options.seed,
            jobs: self.jobs,
            time: Some(options.time),
            max_delay: options.max_delay,
            wants_a_pass: true,
            has_harness: test.has_harness,
            ends_when_dull: true,
            extension: self.timeout().unwrap_or(LONGEST_RUN),
            ..Search::new(setup, test.judge.clone(), self.timeout())
        }
    }

    /// The saved failure in a file, if this build still has it.
    fn check(&mut self, path: &Path) -> Result<Option<TestFailure>> {
        let launch = &self.test.launch;
        let subject = Subject {
            program: launch.file.clone(),
            arguments: Some(launch.arguments[1..].to_vec()),
            environment: launch.environment.clone(),
            folder: launch.folder.clone(),
        };
        let check = Check {
            subject: &subject,
            judge: self.test.judge.clone(),
            searches_everywhere: false,
            jobs: self.jobs,
            timeout: self.timeout(),
            max_delay: self.options.max_delay,
            live_files: self.options.live_files,
            stdin_file: None,
        };
        let checked = check.run(Schedule::open(path)?)?;
        self.runs += 1;
        let standing = match checked.conclusion {
            Conclusion::Fails(bug) => {
                return Ok(Some(TestFailure {
                    bug,
                    earlier: Some(path.to_owned()),
                    is_saved: !checked.carried_over,
                }));
            }
            Conclusion::Passes(_) => "passes",
            Conclusion::Stale => "is stale",
        };
        self.notes.push(format!("{} {standing}: {}", path.display(), checked.reason));
        Ok(None)
    }

    fn run(&mut self) -> Result<TestResult> {
        let mut search = self.search();
        if let Some(found) = search.run_if_sequential()? {
            self.runs += found.progress.runs;
            return self.without_race(&search, &found);
        }
        let mut timing = None;
        for path in self.options.races.of(self.test) {
            match self.check(&path) {
                Ok(Some(failure)) if needs_long_delay(&failure.bug) => {
                    timing = timing.or(Some(failure))
                }
                // A saved race is no news if the test has come to fail whatever the schedule.
                Ok(Some(failure)) if failure.is_saved || !self.never_passes(&search)? => {
                    return self.failure(failure);
                }
                Ok(_) => {}
                Err(error) => {
                    self.notes.push(format!("{} could not be checked: {error}", path.display()))
                }
            }
        }
        let began = Instant::now();
        loop {
            // One failure that needs a long delay is enough, and must not hide a worse one.
            if timing.is_some() {
                search.max_delay = Some(USUAL_DELAY);
                search.time = Some(
                    self.options.time.saturating_sub(began.elapsed()).max(self.options.time / 2),
                );
            }
            let found = search.run(&mut ())?;
            self.runs += found.progress.runs;
            let failed = found.failure.as_ref().or(found.unconfirmed.as_ref().map(|(run, _)| run));
            let Some(run) = failed.filter(|_| found.progress.passes > 0) else {
                return match timing {
                    Some(failure) if failed.is_none() => self.failure(failure),
                    _ => self.without_race(&search, &found),
                };
            };
            let mut bug = run.bug.clone();
            if found.failure.is_some() && requests::pending().is_none() {
                let time = if needs_long_delay(&bug) { self.options.time / 2 } else { SHRINK_TIME };
                bug = Examiner::new(&search, &found)?.examine(bug, Some(time), &mut ())?;
            }
            let failure = TestFailure { bug: Box::new(bug), earlier: None, is_saved: false };
            if !needs_long_delay(&failure.bug) || timing.is_some() || requests::pending().is_some()
            {
                return self.failure(failure);
            }
            search.knowledge = Arc::clone(&found.knowledge);
            timing = Some(failure);
        }
    }

    fn never_passes(&mut self, search: &Search) -> Result<bool> {
        let progress =
            Search { runs: Some(RUNS_FOR_A_PASS), ..search.clone() }.run(&mut ())?.progress;
        self.runs += progress.runs;
        Ok(progress.judged > 0 && progress.passes == 0)
    }

    fn failure(&self, TestFailure { bug, earlier, is_saved }: TestFailure) -> Result<TestResult> {
        let (verdict, mut reason) =
            match bug.provenance.delay.as_ref().filter(|_| needs_long_delay(&bug)) {
                Some(delay) => (TestVerdict::Timing, phrases::delay(delay)),
                None => (TestVerdict::Fails, bug.headline()),
            };
        reason += match () {
            () if !bug.provenance.confirmed => "; it did not repeat in a replay",
            () if earlier.is_some() => "; a saved race",
            () => "",
        };
        let path = earlier.unwrap_or_else(|| self.options.races.next_path(self.test));
        let mut details = bug_on_one_screen(
            &bug,
            &find_images(&bug.schedule, Some(&self.test.launch.file), &path),
        );
        // A failure stays one even if it cannot be saved.
        let saved = if is_saved { Ok(()) } else { Races::save(&bug.schedule, &path) };
        details.extend(saved.as_ref().err().map(|error| format!("It was not saved: {error}\n")));
        Ok(TestResult {
            details,
            saved: saved.is_ok().then_some((bug, path)),
            ..TestResult::new(verdict, reason)
        })
    }

    /// The verdict on a test whose runs have all passed, all failed, or not ended.
    fn without_race(&self, search: &Search, found: &Found) -> Result<TestResult> {
        let progress = &found.progress;
        if requests::pending().is_some() && (!found.is_sequential || progress.passes == 0) {
            return Ok(interrupted());
        }
        if let Some(run) = found.failure.as_ref().or(found.unconfirmed.as_ref().map(|(run, _)| run))
        {
            let (bug, native) = (&run.bug, native::compare(search, found, &run.bug.failure)?);
            let opinion = summary::second_opinion(&native, progress.judged);
            let result = match native {
                _ if native.blames_us(search, found, &bug.failure) => {
                    TestResult::new(TestVerdict::Unjudged, opinion.to_string())
                }
                // It is too slow for more than a few runs, and all of those have lost a race that the native one has won.
                native::Native::Passes(_) => {
                    return self.failure(TestFailure {
                        bug: Box::new(bug.clone()),
                        earlier: None,
                        is_saved: false,
                    });
                }
                _ => TestResult::new(
                    TestVerdict::AlwaysFails,
                    format!("{}\n  {opinion}", bug.headline()),
                ),
            };
            return Ok(TestResult { details: failure_on_one_screen(bug), ..result });
        }
        let Some(pass) = &found.first_pass else {
            let details =
                summary::nothing_judged(found, false).details.into_iter().map(|(_, line)| line);
            return Ok(TestResult::new(
                TestVerdict::Unjudged,
                details.collect::<Vec<_>>().join("\n"),
            ));
        };
        let (verdict, reason) = match (
            (self.test.read_output)(&String::from_utf8_lossy(&pass.output)),
            self.test.timeout,
        ) {
            (RunOutput::NotFound, _) => (
                TestVerdict::Unjudged,
                "its framework has listed it, but runs nothing by that name".to_owned(),
            ),
            (RunOutput::SkippedItself, _) => (TestVerdict::Skipped, "it skips itself".to_owned()),
            _ if self.test.judge.expectations.is_skip(pass.outcome, &pass.output) => {
                (TestVerdict::Skipped, "it skips itself".to_owned())
            }
            (_, Some(limit)) if pass.length > limit => (
                TestVerdict::AlwaysFails,
                format!(
                    "it takes {}, and its time-out is {}",
                    seconds(pass.length),
                    seconds(limit)
                ),
            ),
            _ if found.is_sequential => (TestVerdict::Passes, "no concurrency".to_owned()),
            _ if progress.searched == 0 => (
                TestVerdict::Passes,
                format!(
                    "{} only: too slow to search in this --time",
                    count(progress.judged, "run")
                ),
            ),
            _ => (
                TestVerdict::Passes,
                format!(
                    "{}, {}",
                    count(progress.runs, "run"),
                    count(progress.interleavings(), "interleaving")
                ),
            ),
        };
        Ok(TestResult::new(verdict, reason))
    }
}
