//! What ends a run from outside: Ctrl-C, and the time limit.

use std::time::{Duration, Instant};

use super::{EndReason, Engine};
use crate::error::Result;
use crate::schedule::Outcome;

/// The engine looks at a running thread twice in this time. If a step takes longer, then prep-gdb
/// was suspended or had no processor, which says nothing about the program.
const LONGEST_STEP: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Stopwatch {
    last_seen: Option<Instant>,
    total: Duration,
}

impl Engine {
    /// How long a isolated run has been going, less the times when prep-gdb itself did not run.
    pub fn active_time(&self) -> Duration {
        self.stopwatch.total
    }

    /// Keeps such an absence from counting against the time limit of a isolated run.
    pub(super) fn update_stopwatch(&mut self) {
        let now = self.options.isolated.then(Instant::now);
        let before = std::mem::replace(&mut self.stopwatch.last_seen, now);
        let Some(gap) = now.zip(before).map(|(now, before)| now - before) else { return };
        self.stopwatch.total += gap.min(LONGEST_STEP);
        self.time_limit = self.time_limit.map(|limit| limit + gap.saturating_sub(LONGEST_STEP));
    }

    /// Whether Ctrl-C or the time limit ends the run.
    pub(super) fn must_stop(&mut self) -> Option<Outcome> {
        let request = crate::sys::requests::pending();
        if request.is_some_and(|signal| signal != libc::SIGINT || !self.options.survives_interrupt)
        {
            return Some(Outcome::Stopped);
        }
        self.update_stopwatch();
        let now = || self.stopwatch.last_seen.unwrap_or_else(Instant::now);
        if self.deadline.is_some_and(|deadline| now() >= deadline) {
            return Some(Outcome::Stopped);
        }
        self.time_limit.filter(|&limit| now() >= limit).map(|_| Outcome::Timeout)
    }

    /// Ends the run for the reason that [`Self::must_stop`] has given.
    pub(super) fn stop(&mut self, outcome: Outcome) {
        self.conclude(outcome);
        self.end_reason = (outcome == Outcome::Timeout).then_some(EndReason::OutOfTime);
    }

    pub(super) fn stop_if_due(&mut self) -> Result<()> {
        let Some(outcome) = self.must_stop() else { return Ok(()) };
        self.stop(outcome);
        if outcome == Outcome::Timeout && self.options.isolated && self.has_stalled() {
            self.declare_starvation()?;
        }
        Ok(())
    }
}
