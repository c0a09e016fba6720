//! What counts as a failure, and when two failures are the same.

use std::fmt;

use regex::bytes::{Regex, RegexBuilder};

use crate::engine::View;
use crate::error::{Context, Result};
use crate::machine::EndReason;
use crate::mapping::AddressSpace;
use crate::report::complaint::has_sanitizer_report;
use crate::schedule::Misuse;
use crate::schedule::{Criteria, Outcome, Source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Signal(u8, Source),
    Misuse(Misuse),
    /// Its report has not changed the exit status.
    Sanitizer,
    Deadlock,
    Timeout,
    Exit(u8),
    Output,
    OtherOutput,
    MissingOutput,
    UnexpectedPass,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signal(number, at) if *at == Source::default() => Outcome::Signal(*number).fmt(f),
            Self::Signal(number, at) => write!(f, "{} at {at}", Outcome::Signal(*number)),
            Self::Misuse(misuse) => Outcome::Misuse(*misuse).fmt(f),
            Self::Sanitizer => f.write_str("a sanitizer's report"),
            Self::Deadlock => f.write_str("a deadlock"),
            Self::Timeout => f.write_str("a livelock or time-out"),
            Self::Exit(status) => write!(f, "exit status {status}"),
            Self::Output => f.write_str("output that matches --fail-on-output"),
            Self::MissingOutput => f.write_str("output that lacks what the test must print"),
            Self::UnexpectedPass => f.write_str("success, where the test is expected to fail"),
            Self::OtherOutput => f.write_str("a result that differs from the first run's"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed(Failure),
    /// A thread kept the others from running, in a loop that could not be preempted. That says
    /// nothing about the program.
    Starved(Source),
    /// It had not ended when its time was up, and may only have been slow under prep-gdb.
    TooSlow,
    /// It has been ended once it had searched its part of a long run. Nothing had failed, but that is no pass.
    Cut,
    Interrupted,
}

/// What a test runner asks of a test beyond its [`Criteria`]. No schedule keeps it.
#[derive(Clone, Default)]
pub struct Expectations {
    /// This decides, in place of the exit status.
    pub must_print: Option<Regex>,
    /// What would be a pass is a failure, and the other way round. A crash or a hang always fails.
    pub is_inverted: bool,
    /// How the test says that it has skipped itself.
    pub skip_exit: Option<u8>,
    pub skip_output: Option<Regex>,
}

impl Expectations {
    pub fn is_skip(&self, outcome: Outcome, output: &[u8]) -> bool {
        self.skip_exit.is_some_and(|status| outcome == Outcome::Exit(status))
            || self.skip_output.as_ref().is_some_and(|pattern| pattern.is_match(output))
    }
}

#[derive(Clone, Default)]
pub struct Judge {
    pub criteria: Criteria,
    pub expectations: Expectations,
    pattern: Option<Regex>,
    /// The first run's outcome, and a hash of its output.
    pub reference: Option<(Outcome, u64)>,
}

fn is_sanitized(space: &AddressSpace) -> bool {
    space.modules().iter().any(|module| module.image.has_sanitizer())
}

impl Judge {
    pub fn new(criteria: Criteria) -> Result<Self> {
        let compile = |pattern: &String| RegexBuilder::new(pattern).multi_line(true).build();
        let pattern = criteria
            .fail_on_output
            .as_ref()
            .map(compile)
            .transpose()
            .context("the pattern for --fail-on-output is not valid")?;
        Ok(Self { criteria, expectations: Expectations::default(), pattern, reference: None })
    }

    pub fn also_fail_on(&mut self, pattern: &str) -> Result<()> {
        let both = self
            .criteria
            .fail_on_output
            .as_ref()
            .map_or(pattern.to_owned(), |own| format!("(?:{own})|(?:{pattern})"));
        Self { criteria: self.criteria, pattern: self.pattern, .. } =
            Self::new(Criteria { fail_on_output: Some(both), ..self.criteria.clone() })?;
        Ok(())
    }

    pub fn reads_output(&self, space: &AddressSpace) -> bool {
        let Expectations { must_print, skip_output, .. } = &self.expectations;
        [&self.pattern, must_print, skip_output].iter().any(|pattern| pattern.is_some())
            || self.criteria.expect_same_output
            || is_sanitized(space)
    }

    pub fn result_of(outcome: Outcome, output: &[u8]) -> (Outcome, u64) {
        (outcome, xxhash_rust::xxh3::xxh3_64(output))
    }

    pub fn verdict(&self, view: &mut View, output: &[u8]) -> Result<Verdict> {
        let last = view
            .tally()
            .last_thread()
            .filter(|last| view.live().contains(last) && !view.was_killed());
        let place = |view: &mut View| {
            last.map_or(Ok(Source::default()), |last| view.site(last).map(|site| site.source))
        };
        Ok(match (view.outcome(), view.end_reason()) {
            (_, Some(EndReason::Starving(_))) => Verdict::Starved(place(view)?),
            (Some(Outcome::Stopped | Outcome::Diverged) | None, _) => Verdict::Interrupted,
            (_, Some(EndReason::OutOfTime)) => Verdict::TooSlow,
            (Some(outcome), _) => match self.failure(outcome, output, || place(view))? {
                Some(_) if view.has_stalled_until_signal() => Verdict::Failed(Failure::Deadlock),
                None if is_sanitized(view.space()) && has_sanitizer_report(output) => {
                    Verdict::Failed(Failure::Sanitizer)
                }
                failure => failure.map_or(Verdict::Passed, Verdict::Failed),
            },
        })
    }

    /// For a program that has ended. `place` says where it was.
    pub fn failure(
        &self,
        outcome: Outcome,
        output: &[u8],
        place: impl FnOnce() -> Result<Source>,
    ) -> Result<Option<Failure>> {
        let differs =
            || self.reference.is_some_and(|first| first != Self::result_of(outcome, output));
        let Expectations { must_print, is_inverted, .. } = &self.expectations;
        let failure = match outcome {
            Outcome::Signal(number) if outcome.exit_status() != self.criteria.expected_exit => {
                return Ok(Some(Failure::Signal(number, place()?)));
            }
            Outcome::Misuse(misuse) => return Ok(Some(Failure::Misuse(misuse))),
            Outcome::Deadlock => return Ok(Some(Failure::Deadlock)),
            Outcome::Timeout => return Ok(Some(Failure::Timeout)),
            _ if self.expectations.is_skip(outcome, output) => return Ok(None),
            _ if must_print.as_ref().is_some_and(|pattern| !pattern.is_match(output)) => {
                Some(Failure::MissingOutput)
            }
            Outcome::Exit(status)
                if status != self.criteria.expected_exit && must_print.is_none() =>
            {
                Some(Failure::Exit(status))
            }
            _ if self.pattern.as_ref().is_some_and(|pattern| pattern.is_match(output)) => {
                Some(Failure::Output)
            }
            _ => (self.criteria.expect_same_output && differs()).then_some(Failure::OtherOutput),
        };
        Ok(if *is_inverted {
            failure.is_none().then_some(Failure::UnexpectedPass)
        } else {
            failure
        })
    }
}
