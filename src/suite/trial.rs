//! Coming to a verdict on one test: its saved failures first, then one plain run, and then a search.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::cache::{Cache, Memory};
use super::races::Races;
use super::result::{TestResult, TestVerdict};
use super::settings::{FILE, Settings};
use super::test::{Test, TestRole};
use crate::check::{Check, Conclusion};
use crate::engine::{Live, Setup};
use crate::error::Result;
use crate::explain::silent_bugs;
use crate::explain::{Examiner, SHRINK_TIME};
use crate::explore::native;
use crate::explore::{Bug, Found, Search, Size, summary};
use crate::files::{SharedOverlay, dropped_change};
use crate::machine::{InputSource, SharedStdin};
use crate::observe::Knowledge;
use crate::peers::PeerPlan;
use crate::replay::Subject;
use crate::schedule::{Freedoms, Outcome, Schedule};
use crate::sys::requests;

/// A busy machine holds a thread up for this long every day. A test that needs this much to fail only trusts a sleep.
const USUAL_DELAY: Duration = Duration::from_millis(100);
/// A test with so many causes of failure has had enough said of it.
const MOST_FAILURES: usize = 4;
/// If none of this many runs passes, the test fails whatever the schedule.
const RUNS_FOR_A_PASS: u64 = 20;
/// A test without threads gets this many runs, if it asks for something that varies.
const RUNS_WITHOUT_THREADS: u64 = 100;
/// A test that is slower than its budget gets one run of up to this long. On real threads, a stress test that only passes
/// control between them takes twenty times its native time, so this is enough for one of a few seconds.
const LONGEST_RUN: Duration = Duration::from_secs(90);
/// For a test that prepares or clears up, and has no time-out of its own.
const LONGEST_FIXTURE: Duration = Duration::from_secs(1500);

pub const USUAL_TIME: Duration = Duration::from_secs(2);
/// No share of `--total` is less.
pub const LEAST_SEARCH: Duration = Duration::from_millis(300);

pub struct SuiteOptions {
    /// For the search of each test, and for all.
    pub time: Option<Duration>,
    pub deadline: Option<Instant>,
    pub seed: u64,
    pub max_delay: Option<Duration>,
    pub vary: Freedoms,
    /// For one run of a test that has no time-out of its own.
    pub timeout: Option<Duration>,
    pub live: Live,
    pub races: Races,
    pub settings: Settings,
    pub cache: Cache,
}

impl SuiteOptions {
    /// Of `--total`.
    pub fn time_left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// What the user has allowed for its search, if anything.
    pub fn time_of(&self, test: &Test) -> Option<Duration> {
        self.settings.budget_of(test).time.or(self.time).or(self.settings.usual.time)
    }
}

/// What the rest of the suite means for a test.
#[derive(Default)]
pub struct SuiteContext {
    /// Its part of `--total`.
    pub share: Option<Duration>,
    /// How many runs it may make at once.
    pub jobs: usize,
    /// What the tests before it have left, and afterwards what it has, if it `leaves_files` to a later one.
    pub files: Option<SharedOverlay>,
    pub leaves_files: bool,
    pub failed_setup: Option<String>,
}

pub(super) struct TestFailure {
    pub bug: Box<Bug>,
    pub origin: Origin,
}

#[derive(PartialEq)]
pub(super) enum Origin {
    Search,
    /// An exact replay of this file.
    Saved(PathBuf),
    /// A saved race of another build.
    CarriedOver,
}

pub(super) struct TestTrial<'a> {
    pub test: &'a Test,
    pub options: &'a SuiteOptions,
    pub around: &'a SuiteContext,
    peers: PeerPlan,
    /// All but its verdict and its failures.
    pub result: TestResult,
    memory: Memory,
}

/// Such a failure does not change the status.
fn is_mild(bug: &Bug) -> bool {
    needs_long_delay(bug) || bug.is_fragile()
}

pub(super) fn needs_long_delay(bug: &Bug) -> bool {
    Size::of(bug).delay >= USUAL_DELAY
}

pub fn judge(test: &Test, options: &SuiteOptions, around: &mut SuiteContext) -> TestResult {
    let (began, peers) = (Instant::now(), PeerPlan::once_unless(options.live.network));
    let mut trial = TestTrial {
        test,
        options,
        around,
        peers,
        result: TestResult::default(),
        memory: Memory::default(),
    };
    let mut left = None;
    let result = match (&test.role, trial.obstacle()) {
        (TestRole::Skipped(why), _) => Ok(TestResult::new(TestVerdict::Skipped, *why)),
        _ if options.settings.budget_of(test).skip => {
            Ok(TestResult::new(TestVerdict::Skipped, format!("left out by {FILE}")))
        }
        (TestRole::Broken(why), _) => Ok(TestResult::new(TestVerdict::Unjudged, why)),
        (TestRole::Cleanup, None) => requests::set_aside(|| trial.run_fixture()),
        _ if requests::pending().is_some() => Ok(interrupted()),
        (_, Some(why)) => Ok(TestResult::new(TestVerdict::Unjudged, why)),
        (TestRole::Setup, None) => trial.run_fixture(),
        (TestRole::Searched, None) => trial.run().and_then(|result| {
            left = trial.leave_files()?;
            Ok(result)
        }),
    };
    let mut result =
        result.unwrap_or_else(|error| TestResult::new(TestVerdict::Unjudged, error.to_string()));
    if let Some((first, rest)) = result.reason.clone().split_once('\n') {
        (result.reason, result.details) = (first.to_owned(), format!("{rest}\n{}", result.details));
    }
    let TestTrial { result: gathered, peers, memory, .. } = trial;
    around.files = left.or(around.files.take());
    let runs = gathered.runs.max(peers.has_been_heard().into());
    TestResult {
        runs,
        total_runs: memory.runs.max(runs),
        shows_new_orders: gathered.shows_new_orders && result.cause.is_none(),
        took: began.elapsed(),
        ..gathered
    }
    .judged_as(result)
}

pub fn interrupted() -> TestResult {
    TestResult::new(
        TestVerdict::Unjudged,
        if requests::pending() == Some(libc::SIGALRM) {
            "the time of --total was up"
        } else {
            "interrupted"
        },
    )
}

impl TestTrial<'_> {
    fn timeout(&self) -> Option<Duration> {
        self.test.timeout.or(self.options.timeout)
    }

    /// For all its searches together.
    fn time(&self) -> Duration {
        let (given, share) = (
            self.options.time_of(self.test),
            self.around.share.map(|share| share.max(LEAST_SEARCH)),
        );
        let own = self
            .test
            .spent
            .map_or(Some(given.unwrap_or(USUAL_TIME)), |spent| Some(given?.saturating_sub(spent)));
        own.into_iter().chain(share).min().unwrap_or(USUAL_TIME)
    }

    /// No test may take more than a quarter of what is left of `--total` beyond its share.
    fn within_total(&self, time: Duration) -> Duration {
        self.options.time_left().map_or(time, |left| time.min(left / 4))
    }

    fn max_delay(&self) -> Option<Duration> {
        let SuiteOptions { settings, max_delay, .. } = self.options;
        settings.budget_of(self.test).max_delay.or(*max_delay).or(settings.usual.max_delay)
    }

    pub fn cause_of(&self, bug: &Bug) -> String {
        bug.failure.cause(&bug.output, self.test.launch.folder.as_deref())
    }

    /// Why its runner would not start it.
    fn obstacle(&self) -> Option<String> {
        let is_missing = |path: &&PathBuf| match &self.around.files {
            Some(files) => {
                !files.lock().unwrap_or_else(PoisonError::into_inner).place_of(path).exists()
            }
            None => !path.exists(),
        };
        let missing = self.test.relations.required_files.iter().find(is_missing);
        let setup = self
            .around
            .failed_setup
            .as_ref()
            .map(|setup| format!("its fixture {setup} has not passed"));
        setup.or(missing
            .map(|path| format!("the file {}, which it requires, is missing", path.display())))
    }

    /// The files of one more run, for the tests that come after this one.
    fn leave_files(&mut self) -> Result<Option<SharedOverlay>> {
        if !self.around.leaves_files || self.options.live.files || requests::pending().is_some() {
            return Ok(None);
        }
        self.result.runs += 1;
        Ok(Some(Arc::new(Mutex::new(self.search().run_plainly(&Arc::default())?.into_files()))))
    }

    fn run_fixture(&mut self) -> Result<TestResult> {
        let run =
            native::run(&self.test.launch, &[], self.timeout().unwrap_or(LONGEST_FIXTURE), None)?;
        self.result.runs = 1;
        let (judge, outcome, output) =
            (&self.test.judge, run.outcome.unwrap_or(Outcome::Timeout), run.all_output());
        let follows_tests = !self.test.relations.after.is_empty();
        Ok(match judge.failure(outcome, &output, || Ok(Default::default()))? {
            _ if judge.expectations.is_skip(outcome, &output) => {
                TestResult::new(TestVerdict::Skipped, "it skips itself")
            }
            None => TestResult::new(TestVerdict::Passes, "a fixture, run once and natively"),
            Some(_) if requests::pending().is_some() => interrupted(),
            Some(failure) if dropped_change().is_some() && follows_tests => TestResult::new(
                TestVerdict::Unjudged,
                format!(
                    "a fixture, which ended with {failure}; it does not find the files that tests have made, unless --live-files is given"
                ),
            ),
            Some(failure) => {
                let (cause, reason) =
                    (failure.to_string(), format!("a fixture, which ended with {failure}"));
                TestResult {
                    is_known: self.options.settings.knows_failure(self.test, &cause),
                    cause: Some(cause),
                    ..TestResult::new(TestVerdict::AlwaysFails, reason)
                }
            }
        })
    }

    fn search(&self) -> Search {
        let (test, options) = (self.test, self.options);
        let launch = test.launch.clone().without_backtraces();
        let mut setup = Setup {
            environment: launch.environment.clone(),
            launch,
            seed: Some(options.seed),
            supply: InputSource::with_stdin(SharedStdin::default()),
            ..Setup::default()
        }
        .isolated(options.live);
        (setup.peers, setup.files.start) = (self.peers.clone(), self.around.files.clone());
        Search {
            seed: options.seed,
            jobs: self.around.jobs,
            time: Some(self.time()),
            max_delay: self.max_delay(),
            vary: options.vary,
            wants_a_pass: true,
            knowledge: Arc::new(Knowledge::new(test.has_harness)),
            ends_when_dull: true,
            extension: self.within_total(LONGEST_RUN + 2 * self.timeout().unwrap_or_default()),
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
            jobs: self.around.jobs,
            timeout: self.timeout(),
            max_delay: self.max_delay(),
            search_time: self.time() / 4,
            vary: self.options.vary,
            live: self.options.live,
            peers: self.peers.clone(),
            start: self.around.files.clone(),
            stdin_file: None,
        };
        let checked = check.run(Schedule::open(path)?)?;
        self.result.runs += 1;
        let standing = match checked.conclusion {
            Conclusion::Fails(bug) => {
                let origin = if checked.carried_over {
                    Origin::CarriedOver
                } else {
                    Origin::Saved(path.to_owned())
                };
                return Ok(Some(TestFailure { bug, origin }));
            }
            Conclusion::Passes(_) => "passes",
            Conclusion::Stale => "is stale",
        };
        self.result.notes.push(format!("{} {standing}: {}", path.display(), checked.reason));
        Ok(None)
    }

    fn run(&mut self) -> Result<TestResult> {
        let mut search = self.search();
        (self.memory, self.result.has_changed) =
            self.options.cache.recall(self.test, Arc::make_mut(&mut search.knowledge));
        let footprint = self.test.together.map(|_| &mut self.result.footprint);
        let sequential = self
            .test
            .spent
            .is_none()
            .then(|| search.run_if_sequential(footprint))
            .transpose()?
            .flatten();
        if let Some((found, _)) = sequential
            .as_ref()
            .filter(|(_, asked)| *asked == Freedoms::default() || self.test.is_group)
        {
            self.take_note(&search, found)?;
            return self.without_race(&search, found);
        } else if let Some((_, asked)) = sequential {
            (search.vary, search.runs) = (asked, Some(RUNS_WITHOUT_THREADS));
        }
        let (began, mut failures) = (Instant::now(), Vec::new());
        for path in
            self.options.races.of(self.test).into_iter().filter(|_| self.test.spent.is_none())
        {
            match self.check(&path) {
                // A saved race is no news if the test has come to fail whatever the schedule.
                Ok(Some(failure))
                    if failure.origin != Origin::CarriedOver
                        || is_mild(&failure.bug)
                        || !self.never_passes(&search)? =>
                {
                    self.add_if_new(&mut failures, failure)
                }
                Ok(_) => {}
                Err(error) if self.peers.has_been_heard() => return Err(error),
                Err(error) => self
                    .result
                    .notes
                    .push(format!("{} could not be checked: {error}", path.display())),
            }
        }
        let time = self.time().saturating_sub(began.elapsed()).max(self.time() / 2);
        if let Some(verdict) = self.search_for_failures(search, time, &mut failures)? {
            return Ok(verdict);
        }
        let mut result = TestResult::default();
        for (nth, failure) in (1..).zip(failures) {
            result.add_failures(self.failure(failure, nth)?);
        }
        Ok(result)
    }

    fn add_if_new(&self, failures: &mut Vec<TestFailure>, failure: TestFailure) {
        let kind = |bug: &Bug| (self.cause_of(bug), is_mild(bug));
        if failures.iter().all(|known| kind(&known.bug) != kind(&failure.bug)) {
            failures.push(failure);
        }
    }

    /// Goes on after a failure, so that none hides another. Returns the verdict if there is no race.
    fn search_for_failures(
        &mut self,
        mut search: Search,
        mut time: Duration,
        failures: &mut Vec<TestFailure>,
    ) -> Result<Option<TestResult>> {
        // Shrinking can turn a failure into one that is known, so not every round adds one.
        for _ in failures.len().min(MOST_FAILURES - 1)..MOST_FAILURES {
            let (mild, grave): (Vec<&Bug>, Vec<&Bug>) =
                failures.iter().map(|failure| &*failure.bug).partition(|bug| is_mild(bug));
            // One mild failure is enough, and a grave one with the same cause is news.
            if !mild.is_empty() {
                let most = USUAL_DELAY - Size::RESOLUTION;
                (search.max_delay, search.vary) = (
                    Some(search.max_delay.map_or(most, |own| own.min(most))),
                    search.vary.retain(|kind| !kind.is_rare()),
                );
            }
            if !failures.is_empty() {
                (search.wants_a_pass, search.extension) = (false, Duration::ZERO);
            }
            (search.ignored, search.time) =
                (grave.into_iter().map(|bug| self.cause_of(bug)).collect(), Some(time));
            search.seed = self.options.seed.wrapping_add(self.memory.searches << 32);
            let (found, ended) = search.run_until_error(&mut ())?;
            self.take_note(&search, &found)?;
            if failures.is_empty() {
                ended?;
            }
            let failed =
                if failures.is_empty() { found.failed_run() } else { found.failure.as_ref() };
            let Some(run) = failed.filter(|_| found.progress.survivors > 0 || !failures.is_empty())
            else {
                return failures.is_empty().then(|| self.without_race(&search, &found)).transpose();
            };
            let bug = if found.failure.is_some() && requests::pending().is_none() {
                self.examine(&search, &found, run.bug.clone())?
            } else {
                run.bug.clone()
            };
            self.add_if_new(failures, TestFailure { bug: Box::new(bug), origin: Origin::Search });
            time = time.saturating_sub(found.progress.failed_after.unwrap_or(time));
            if time.is_zero() || found.failure.is_none() || requests::pending().is_some() {
                break;
            }
            search.knowledge = Arc::clone(&found.knowledge);
        }
        Ok(None)
    }

    /// Only a grave failure is worth much more time than its search.
    fn examine(&self, search: &Search, found: &Found, bug: Bug) -> Result<Bug> {
        let time = self.within_total(if is_mild(&bug) { self.time() / 2 } else { SHRINK_TIME });
        let mut examiner = Examiner::new(search, found)?;
        examiner.explain_time = examiner.explain_time.min(time);
        examiner.examine(bug, Some(time), &mut ())
    }

    fn take_note(&mut self, search: &Search, found: &Found) -> Result<()> {
        let (result, progress) = (&mut self.result, &found.progress);
        (result.runs, result.switches) =
            (result.runs + progress.runs, result.switches + progress.switches);
        let is_clean = found.failure.is_none() && progress.judged > 0;
        let dropped = if is_clean { summary::unjudged(found) } else { Vec::new() };
        for note in found.notes.iter().cloned().chain(dropped) {
            result.notes.extend(Some(note).filter(|note| !result.notes.contains(note)));
        }
        result.unwatched = summary::unwatched(found);
        result.add_findings(&silent_bugs(search, found)?);
        (self.memory.searches, self.memory.runs) =
            (self.memory.searches + 1, self.memory.runs + progress.runs);
        let new = self.options.cache.keep(
            self.test,
            &mut self.memory,
            &found.knowledge,
            found.orders.hashes(),
        );
        result.shows_new_orders = found.has_concurrency()
            && (progress.searched == 0 || (new > 0 && progress.last_new > progress.runs / 2));
        Ok(())
    }

    fn never_passes(&mut self, search: &Search) -> Result<bool> {
        let progress =
            Search { runs: Some(RUNS_FOR_A_PASS), ..search.clone() }.run(&mut ())?.progress;
        self.result.runs += progress.runs;
        Ok(progress.judged > 0 && progress.survivors == 0)
    }
}
