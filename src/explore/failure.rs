//! What counts as a failure, and when two failures are the same.

use std::fmt;

use regex::bytes::{Regex, RegexBuilder};

use crate::engine::View;
use crate::error::{Context, Result};
use crate::machine::EndReason;
use crate::schedule::{Criteria, Outcome, Source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Signal(u8, Source),
    Deadlock,
    Timeout,
    Exit(u8),
    Output,
    OtherOutput,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signal(number, at) if *at == Source::default() => Outcome::Signal(*number).fmt(f),
            Self::Signal(number, at) => write!(f, "{} at {at}", Outcome::Signal(*number)),
            Self::Deadlock => f.write_str("a deadlock"),
            Self::Timeout => f.write_str("a livelock or time-out"),
            Self::Exit(status) => write!(f, "exit status {status}"),
            Self::Output => f.write_str("output that matches --fail-on-output"),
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
    Interrupted,
}

#[derive(Clone)]
pub struct Judge {
    pub criteria: Criteria,
    pattern: Option<Regex>,
    /// The first run's outcome, and a hash of its output.
    pub reference: Option<(Outcome, u64)>,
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
        Ok(Self { criteria, pattern, reference: None })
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
            (Some(outcome), _) => self
                .failure(outcome, output, || place(view))?
                .map_or(Verdict::Passed, Verdict::Failed),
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
        Ok(Some(match outcome {
            Outcome::Signal(number) if outcome.exit_status() != self.criteria.expected_exit => {
                Failure::Signal(number, place()?)
            }
            Outcome::Deadlock => Failure::Deadlock,
            Outcome::Timeout => Failure::Timeout,
            Outcome::Exit(status) if status != self.criteria.expected_exit => Failure::Exit(status),
            _ if self.pattern.as_ref().is_some_and(|pattern| pattern.is_match(output)) => {
                Failure::Output
            }
            _ if self.criteria.expect_same_output && differs() => Failure::OtherOutput,
            _ => return Ok(None),
        }))
    }
}
