//! From what a test's runs have shown to its verdict.

use super::trial::{Origin, TestFailure, TestTrial, interrupted, needs_long_delay};
use std::path::PathBuf;
use std::sync::Arc;

use super::frameworks::without_colours;
use super::races::Races;
use super::result::{TestResult, TestVerdict};
use super::test::Word;
use crate::error::Result;
use crate::explain::{bug_on_one_screen, failure_on_one_screen};
use crate::explore::native;
use crate::explore::{Bug, Failure, Found, Search, summary};
use crate::replay::find_images;
use crate::report::{count, phrases, seconds};
use crate::sys::requests;

impl TestTrial<'_> {
    /// With its cause, and whether that is known.
    fn failed(&self, verdict: TestVerdict, reason: String, bug: &Bug) -> TestResult {
        let cause = self.cause_of(bug);
        TestResult {
            is_known: self.options.settings.knows_failure(self.test, &cause),
            cause: Some(cause),
            ..TestResult::new(verdict, reason)
        }
    }

    /// `nth` counts the test's failures from 1.
    pub(super) fn failure(
        &self,
        TestFailure { bug, origin }: TestFailure,
        nth: u32,
    ) -> Result<TestResult> {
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
            Origin::Search if !self.test.is_group => self.options.races.next_path(self.test),
            Origin::Saved(path) => path.clone(),
            _ => self.options.races.latest_path(self.test, nth),
        };
        let images = find_images(&bug.schedule, Some(&self.test.launch.file), &path);
        let result = TestResult {
            details: bug_on_one_screen(&bug, &images),
            ..self.failed(verdict, reason, &bug)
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
                self.result.runs += 1;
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
            // A report of a race is one, however often it comes.
            _ if !found.fails_unpreempted
                || bug.headline().contains("ThreadSanitizer")
                || matches!(native, native::Native::Passes(_)) =>
            {
                return self.failure(
                    TestFailure { bug: Box::new(bug.clone()), origin: Origin::Search },
                    1,
                );
            }
            _ => self.failed(
                TestVerdict::AlwaysFails,
                format!("{}\n  {opinion}", bug.headline()),
                bug,
            ),
        };
        let result = TestResult { details: failure_on_one_screen(bug), ..result };
        Ok(self.with_schedule(
            result,
            Box::new(bug.clone()),
            self.options.races.latest_path(self.test, 1),
        ))
    }

    /// The verdict on a test whose runs have all passed, all failed, or not ended.
    pub(super) fn without_race(&mut self, search: &Search, found: &Found) -> Result<TestResult> {
        let progress = &found.progress;
        if requests::pending().is_some() && (!found.is_sequential || progress.passes == 0) {
            return Ok(interrupted());
        }
        if let Some(run) = found.failed_run() {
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

                let bug = Box::new(search.run_plainly(&found.knowledge)?.into_bug(Failure::Timeout)?);
                return Ok(self.with_schedule(self.failed(TestVerdict::AlwaysFails, reason, &bug), bug,
                    self.options.races.latest_path(self.test, 1),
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
