//! Coming to a verdict on one test: its saved failures first, then one plain run, and then a search.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::frameworks::without_colours;
use super::races::Races;
use super::result::{TestResult, TestVerdict};
use super::test::{Test, TestRole, Word};
use crate::check::{Check, Conclusion};
use crate::engine::{Live, Setup};
use crate::error::Result;
use crate::explain::{Examiner, SHRINK_TIME, bug_on_one_screen, failure_on_one_screen};
use crate::explore::native;
use crate::explore::{Bug, Failure, Found, Search, Size, summary};
use crate::files::{SharedOverlay, dropped_change};
use crate::machine::{InputSource, SharedStdin};
use crate::observe::Knowledge;
use crate::peers::PeerPlan;
use crate::replay::{Subject, find_images};
use crate::report::{count, phrases, seconds};
use crate::schedule::{Freedoms, Outcome, Schedule};
use crate::sys::requests;

/// A busy machine holds a thread up for this long every day. A test that needs this much to fail only trusts a sleep.
const USUAL_DELAY: Duration = Duration::from_millis(100);
/// If none of this many runs passes, the test fails whatever the schedule.
const RUNS_FOR_A_PASS: u64 = 20;
/// A test without threads gets this many runs, if it asks for something that varies.
const RUNS_WITHOUT_THREADS: u64 = 100;
/// A test that is slower than its budget gets one run of up to this long. On real threads, a stress test that only passes
/// control between them takes twenty times its native time, so this is enough for one of a few seconds.
const LONGEST_RUN: Duration = Duration::from_secs(90);
/// For a test that prepares or clears up, and has no time-out of its own.
const LONGEST_FIXTURE: Duration = Duration::from_secs(1500);

pub struct SuiteOptions {
    /// For the search of each test.
    pub time: Duration,
    pub seed: u64,
    pub max_delay: Option<Duration>,
    pub vary: Freedoms,
    /// For one run of a test that has no time-out of its own.
    pub timeout: Option<Duration>,
    pub live: Live,
    pub races: Races,
}

/// What the rest of the suite means for a test.
pub struct SuiteContext {
    /// How many runs it may make at once.
    pub jobs: usize,
    /// What the tests before it have left, and afterwards what it has, if it `leaves_files` to a later one.
    pub files: Option<SharedOverlay>,
    pub leaves_files: bool,
    pub failed_setup: Option<String>,
}

struct TestFailure {
    bug: Box<Bug>,
    origin: Origin,
}

#[derive(PartialEq)]
enum Origin {
    Search,
    /// An exact replay of this file.
    Saved(PathBuf),
    /// A saved race of another build.
    CarriedOver,
}

struct TestTrial<'a> {
    test: &'a Test,
    options: &'a SuiteOptions,
    around: &'a SuiteContext,
    peers: PeerPlan,
    runs: u64,
    switches: u64,
    notes: Vec<String>,
    unwatched: Vec<String>,
}

/// Such a failure does not change the status.
fn is_mild(bug: &Bug) -> bool {
    needs_long_delay(bug) || bug.is_fragile()
}

fn needs_long_delay(bug: &Bug) -> bool {
    Size::of(bug).delay >= USUAL_DELAY
}

pub fn judge(test: &Test, options: &SuiteOptions, around: &mut SuiteContext) -> TestResult {
    let (began, peers) = (Instant::now(), PeerPlan::once_unless(options.live.network));
    let (notes, unwatched) = Default::default();
    let mut trial =
        TestTrial { test, options, around, peers, runs: 0, switches: 0, notes, unwatched };
    let mut left = None;
    let result = match (&test.role, trial.obstacle()) {
        (TestRole::Skipped(why), _) => Ok(TestResult::new(TestVerdict::Skipped, *why)),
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
    let TestTrial { runs, switches, notes, unwatched, peers, .. } = trial;
    around.files = left.or(around.files.take());
    let runs = runs.max(peers.has_been_heard().into());
    TestResult { runs, switches, took: began.elapsed(), notes, unwatched, ..result }
}

pub fn interrupted() -> TestResult {
    TestResult::new(TestVerdict::Unjudged, "interrupted")
}

impl TestTrial<'_> {
    fn timeout(&self) -> Option<Duration> {
        self.test.timeout.or(self.options.timeout)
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
        self.runs += 1;
        Ok(Some(Arc::new(Mutex::new(self.search().run_plainly(&Arc::default())?.into_files()))))
    }

    fn run_fixture(&mut self) -> Result<TestResult> {
        let run =
            native::run(&self.test.launch, &[], self.timeout().unwrap_or(LONGEST_FIXTURE), None)?;
        self.runs = 1;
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
            Some(failure) => TestResult::new(
                TestVerdict::AlwaysFails,
                format!("a fixture, which ended with {failure}"),
            ),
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
            time: Some(options.time),
            max_delay: options.max_delay,
            vary: options.vary,
            wants_a_pass: true,
            knowledge: Arc::new(Knowledge::new(test.has_harness)),
            ends_when_dull: true,
            extension: LONGEST_RUN + 2 * self.timeout().unwrap_or_default(),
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
            max_delay: self.options.max_delay,
            vary: self.options.vary,
            live: self.options.live,
            peers: self.peers.clone(),
            start: self.around.files.clone(),
            stdin_file: None,
        };
        let checked = check.run(Schedule::open(path)?)?;
        self.runs += 1;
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
        self.notes.push(format!("{} {standing}: {}", path.display(), checked.reason));
        Ok(None)
    }

    fn run(&mut self) -> Result<TestResult> {
        let mut search = self.search();
        let sequential = search.run_if_sequential()?;
        if let Some((found, _)) =
            sequential.as_ref().filter(|(_, asked)| *asked == Freedoms::default())
        {
            self.take_note(found);
            return self.without_race(&search, found);
        } else if let Some((_, asked)) = sequential {
            (search.vary, search.runs) = (asked, Some(RUNS_WITHOUT_THREADS));
        }
        let mut mild = None;
        for path in self.options.races.of(self.test) {
            match self.check(&path) {
                Ok(Some(failure)) if is_mild(&failure.bug) => mild = mild.or(Some(failure)),
                // A saved race is no news if the test has come to fail whatever the schedule.
                Ok(Some(failure))
                    if failure.origin != Origin::CarriedOver || !self.never_passes(&search)? =>
                {
                    return self.failure(failure);
                }
                Ok(_) => {}
                Err(error) if self.peers.has_been_heard() => return Err(error),
                Err(error) => {
                    self.notes.push(format!("{} could not be checked: {error}", path.display()))
                }
            }
        }
        let began = Instant::now();
        loop {
            // One mild failure is enough, and must not hide a worse one.
            if mild.is_some() {
                let most = USUAL_DELAY - Size::RESOLUTION;
                (search.max_delay, search.vary) = (
                    Some(search.max_delay.map_or(most, |own| own.min(most))),
                    search.vary.retain(|kind| !kind.is_rare()),
                );
                search.time = Some(
                    self.options.time.saturating_sub(began.elapsed()).max(self.options.time / 2),
                );
            }
            let (found, ended) = search.run_until_error(&mut ())?;
            self.take_note(&found);
            ended?;
            let failed = found.failure.as_ref().or(found.unconfirmed.as_ref().map(|(run, _)| run));
            let Some(run) = failed.filter(|_| found.progress.survivors > 0) else {
                return match mild {
                    Some(failure) if failed.is_none() => self.failure(failure),
                    _ => self.without_race(&search, &found),
                };
            };
            let mut bug = run.bug.clone();
            if found.failure.is_some() && requests::pending().is_none() {
                let time = if is_mild(&bug) { self.options.time / 2 } else { SHRINK_TIME };
                bug = Examiner::new(&search, &found)?.examine(bug, Some(time), &mut ())?;
            }
            let failure = TestFailure { bug: Box::new(bug), origin: Origin::Search };
            if !is_mild(&failure.bug) || mild.is_some() || requests::pending().is_some() {
                return self.failure(failure);
            }
            search.knowledge = Arc::clone(&found.knowledge);
            mild = Some(failure);
        }
    }

    fn take_note(&mut self, found: &Found) {
        (self.runs, self.switches) =
            (self.runs + found.progress.runs, self.switches + found.progress.switches);
        let is_clean = found.failure.is_none() && found.progress.judged > 0;
        let dropped = if is_clean { summary::unjudged(found) } else { Vec::new() };
        for note in found.notes.iter().cloned().chain(dropped) {
            self.notes.extend(Some(note).filter(|note| !self.notes.contains(note)));
        }
        self.unwatched = summary::unwatched(found);
    }

    fn never_passes(&mut self, search: &Search) -> Result<bool> {
        let progress =
            Search { runs: Some(RUNS_FOR_A_PASS), ..search.clone() }.run(&mut ())?.progress;
        self.runs += progress.runs;
        Ok(progress.judged > 0 && progress.survivors == 0)
    }

    fn failure(&self, TestFailure { bug, origin }: TestFailure) -> Result<TestResult> {
        let needs = phrases::needs(&bug.provenance, bug.schedule.tally);
        let (verdict, mut reason) =
            match bug.provenance.delay.as_ref().filter(|_| needs_long_delay(&bug)) {
                Some(delay) => (TestVerdict::Timing, phrases::delay(delay)),
                None if bug.is_fragile() => (TestVerdict::Fragile, needs.unwrap_or_default()),
                None => (
                    TestVerdict::Fails,
                    Vec::from_iter([bug.headline()].into_iter().chain(needs)).join("; "),
                ),
            };
        reason += match origin {
            _ if !bug.provenance.confirmed => "; it did not repeat in a replay",
            Origin::Search => "",
            _ => "; a saved race",
        };
        let path = match &origin {
            Origin::Search => self.options.races.next_path(self.test),
            Origin::Saved(path) => path.clone(),
            Origin::CarriedOver => self.options.races.latest_path(self.test),
        };
        let images = find_images(&bug.schedule, Some(&self.test.launch.file), &path);
        let result = TestResult {
            details: bug_on_one_screen(&bug, &images),
            ..TestResult::new(verdict, reason)
        };
        Ok(match origin {
            Origin::Saved(_) => TestResult { saved: Some((bug, path)), ..result },
            _ => self.with_schedule(result, bug, path),
        })
    }

    /// A failure stays one even if it cannot be saved.
    fn with_schedule(&self, mut result: TestResult, bug: Box<Bug>, path: PathBuf) -> TestResult {
        if self.around.files.is_some() {
            result.details += "It starts from the files that the tests before it leave. Run those before you open it.\n";
        }
        match Races::save(&bug.schedule, &path) {
            Ok(()) => result.saved = Some((bug, path)),
            Err(error) => result.details += &format!("It was not saved: {error}\n"),
        }
        result
    }

    /// What the framework says of the test in a run that has passed, or in one more where it has been silenced.
    fn word(&mut self, search: &Search, output: &[u8]) -> Result<Word> {
        let read = |output: &[u8]| (self.test.read_word)(&without_colours(output));
        match (read(output), self.test.insisting) {
            (Word::Nothing, Some(argument)) => {
                let mut search = search.clone();
                search.setup.launch.arguments.push(argument.into());
                self.runs += 1;
                Ok(search
                    .run_plainly(&Arc::default())?
                    .as_pass()
                    .map_or(Word::Nothing, |pass| read(&pass.output)))
            }
            (word, _) => Ok(word),
        }
    }

    /// The verdict on a test whose runs have all failed.
    fn always_failing(&self, search: &Search, found: &Found, bug: &Bug) -> Result<TestResult> {
        if let Word::RanOthers(ran) = (self.test.read_word)(&without_colours(&bug.output)) {
            return Ok(not_alone(ran));
        }
        let native = native::compare(search, found, &bug.failure)?;
        let is_ours = native.blames_us(search, found, &bug.failure);
        let opinion = summary::second_opinion(&native, found, is_ours);
        let result = match native {
            _ if requests::pending().is_some() => return Ok(interrupted()),
            _ if is_ours => TestResult::new(TestVerdict::Unjudged, opinion.to_string()),
            // It is too slow for more than a few runs, so those may all have lost a race.
            _ if !found.fails_unpreempted || matches!(native, native::Native::Passes(_)) => {
                return self
                    .failure(TestFailure { bug: Box::new(bug.clone()), origin: Origin::Search });
            }
            _ => TestResult::new(
                TestVerdict::AlwaysFails,
                format!("{}\n  {opinion}", bug.headline()),
            ),
        };
        let result = TestResult { details: failure_on_one_screen(bug), ..result };
        Ok(self.with_schedule(
            result,
            Box::new(bug.clone()),
            self.options.races.latest_path(self.test),
        ))
    }

    /// The verdict on a test whose runs have all passed, all failed, or not ended.
    fn without_race(&mut self, search: &Search, found: &Found) -> Result<TestResult> {
        let progress = &found.progress;
        if requests::pending().is_some() && (!found.is_sequential || progress.passes == 0) {
            return Ok(interrupted());
        }
        if let Some(run) = found.failure.as_ref().or(found.unconfirmed.as_ref().map(|(run, _)| run))
        {
            return self.always_failing(search, found, &run.bug);
        }
        let unsearched = summary::unsearched(search, found, false);
        let Some(pass) = &found.first_pass else {
            let details = unsearched.into_iter().flat_map(|why| why.details).map(|(_, line)| line);
            return Ok(TestResult::new(TestVerdict::Unjudged, Vec::from_iter(details).join("\n")));
        };
        let skips = self.test.judge.expectations.is_skip(pass.outcome, &pass.output);
        let word = if skips { Word::Skipped } else { self.word(search, &pass.output)? };
        let (verdict, reason) = match (word, self.test.timeout, unsearched) {
            (Word::RanOthers(ran), ..) => return Ok(not_alone(ran)),
            (Word::Nothing, ..) => (
                TestVerdict::Unjudged,
                "the program ends well, but its framework does not say that it has run this test to its end"
                    .to_owned(),
            ),
            (Word::Skipped, ..) => (TestVerdict::Skipped, "it skips itself".to_owned()),
            (_, Some(limit), _) if pass.length > limit => {
                let reason = format!(
                    "it takes {}, and its time-out is {}",
                    seconds(pass.length),
                    seconds(limit)
                );
                let result = TestResult::new(TestVerdict::AlwaysFails, reason);
                let bug = Box::new(search.run_plainly(&found.knowledge)?.into_bug(Failure::Timeout)?);
                return Ok(self.with_schedule(
                    result,
                    bug,
                    self.options.races.latest_path(self.test),
                ));
            }
            (.., Some(why)) => (TestVerdict::Unjudged, why.to_string()),
            _ if found.is_sequential => (TestVerdict::Passes, "no concurrency".to_owned()),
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

fn not_alone(ran: usize) -> TestResult {
    let instead = match ran {
        0 => "nothing".to_owned(),
        1 => "another".to_owned(),
        _ => count(ran as u64, "test"),
    };
    TestResult::new(
        TestVerdict::Unjudged,
        format!("its framework has listed it, but runs {instead} when it is asked for it"),
    )
}
