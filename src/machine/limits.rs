//! What ends a run from outside: Ctrl-C, and its limits in time.

use std::time::{Duration, Instant};

use super::Machine;
use super::ending::EndReason;
use crate::schedule::Outcome;
use crate::sys::requests;
use crate::tracee::ptrace::GRACE;

/// The longest that a thread runs without the engine looking at it.
pub const HEARTBEAT: Duration = Duration::from_millis(250);
/// If a step of the engine takes longer, then prep-gdb was suspended or had no processor, which says
/// nothing about the program.
const LONGEST_STEP: Duration = HEARTBEAT.saturating_mul(2);

#[derive(Default)]
pub struct TimeLimits {
    /// When the run counts as timed out.
    pub timeout: Option<Instant>,
    /// When the run is stopped, wherever it is: the end of a search's budget.
    pub cutoff: Option<Instant>,
    /// How long an isolated run has been going, less the times when prep-gdb itself did not run.
    pub active: Duration,
    /// When the time was last read, which costs a tracer a system call.
    last_look: Option<Instant>,
    /// When the processes that have outlived the first are ended, in real and in logical time.
    grace: Option<(Instant, u64)>,
}

impl Machine {
    /// Reads the time. In an isolated run, a gap in which prep-gdb did not run puts the time-out back.
    pub fn look_at_time(&mut self) {
        let (now, limits) = (Instant::now(), &mut self.limits);
        let before = limits.last_look.replace(now).filter(|_| self.options.isolated);
        let Some(gap) = before.map(|before| now - before) else { return };
        limits.active += gap.min(LONGEST_STEP);
        limits.timeout = limits.timeout.map(|limit| limit + gap.saturating_sub(LONGEST_STEP));
    }

    /// The time as of the last look.
    pub fn roughly_now(&self) -> Instant {
        self.limits.last_look.unwrap_or_else(Instant::now)
    }

    pub(super) fn begin_grace(&mut self) {
        self.limits.grace =
            Some((Instant::now() + GRACE, self.world.now() + GRACE.as_nanos() as u64));
    }

    /// Whether Ctrl-C or a limit ends the run.
    pub fn must_stop(&mut self) -> Option<Outcome> {
        self.look_at_time();
        self.due_outcome()
    }

    fn due_outcome(&self) -> Option<Outcome> {
        let request = requests::pending();
        if request.is_some_and(|signal| signal != libc::SIGINT || !self.options.survives_interrupt)
        {
            return Some(Outcome::Stopped);
        }
        let now = || self.roughly_now();
        if self.limits.cutoff.is_some_and(|cutoff| now() >= cutoff) {
            return Some(Outcome::Stopped);
        }
        let is_over = |(real, logical): (Instant, u64)| {
            !self.state.replaying && (now() >= real || self.world.now() >= logical)
        };
        let has_timed_out = self.limits.timeout.is_some_and(|limit| now() >= limit)
            || self.limits.grace.is_some_and(is_over);
        has_timed_out.then(|| self.first_outcome().unwrap_or(Outcome::Timeout))
    }

    /// Ends the run if [`Self::must_stop`] says so.
    pub fn stop_if_due(&mut self) -> Option<Outcome> {
        self.look_at_time();
        self.stop_if_overdue()
    }

    /// The same, as of the last look at the time.
    pub fn stop_if_overdue(&mut self) -> Option<Outcome> {
        let outcome = self.due_outcome()?;
        self.conclude(outcome);
        self.end_reason = (outcome == Outcome::Timeout).then_some(EndReason::OutOfTime);
        Some(outcome)
    }
}
