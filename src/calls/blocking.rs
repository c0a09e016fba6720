//! Calls that wait for the outside world, and calls that go on after they have blocked.

use std::time::{Duration, Instant};

use super::clocks::report_time_left;
use super::context::CallContext;
use super::messages::messages_so_far;
use super::spurious::wake_spuriously;
use super::table::call_name;
use super::{Action, Request, ask_handler};
use crate::arch::Call;
use crate::error::Result;
use crate::machine::{EndReason, POLL};
use crate::model::{Awaited, Deadline, Restart, Wait};
use crate::schedule::{Answer, Outcome};

/// Replay waits for the outside this many times as long as the whole recording took, and then some
/// seconds more, since its machine may be slower or busy.
const SLOWDOWN: u64 = 3;
const EXTRA_SECONDS: u64 = 10;
/// The pauses between attempts double, from about the cost of one attempt.
const FIRST_PAUSE: Duration = Duration::from_micros(50);

/// Goes on with a call that blocked, when neither a wake nor a signal has decided its result.
/// With `expired`, its wait ends although what it waits for has not happened.
pub fn resume_call(
    cx: &mut CallContext,
    request: Request,
    wait: Wait,
    expired: bool,
) -> Result<Action> {
    Ok(Action::Return(match wait.what {
        Awaited::Futex { .. } if expired && wait.deadline.is_none() => {
            wake_spuriously(cx, &request.registers)?
        }
        Awaited::Futex { .. } | Awaited::Lock { .. } if expired => -i64::from(libc::ETIMEDOUT),
        Awaited::Futex { address, shared: Some(value), .. } => cx
            .await_outside("another process to change a futex", |cx| {
                Ok((cx.procfs().int(address) != Some(value)).then_some(0))
            })?,
        Awaited::Futex { .. } | Awaited::Sleep => 0,
        _ => return ask_handler(cx, &Request { earlier: Some(wait), expired, ..request }),
    }))
}

/// The result of a blocked call that a signal's handler interrupts. `None` if it is made again afterwards.
pub fn interrupt_call(
    cx: &mut CallContext,
    call: &Call,
    wait: &Wait,
    signal: i32,
) -> Result<Option<i64>> {
    if let Some(file) = wait.opened {
        cx.call(&Call::new(libc::SYS_close, &[file as u64]))?;
    }
    if let Some(count) = messages_so_far(cx, call, wait) {
        return Ok(Some(count));
    }
    let restarts = match wait.restart {
        _ if wait.done > 0 => false,
        Restart::OnRequest => cx.machine.handler_flags(cx.thread, signal)? & libc::SA_RESTART != 0,
        restart => restart == Restart::Always,
    };
    if restarts {
        return Ok(None);
    }
    report_time_left(cx, call, wait.deadline)?;
    Ok(Some(if wait.done > 0 { wait.done as i64 } else { -i64::from(libc::EINTR) }))
}

impl CallContext<'_> {
    /// Tries until something that happened in the recording has happened again.
    pub(super) fn await_outside(
        &mut self,
        what: &str,
        mut attempt: impl FnMut(&mut Self) -> Result<Option<i64>>,
    ) -> Result<i64> {
        let seconds = self.machine.options.recorded_seconds.saturating_mul(SLOWDOWN).min(1 << 30)
            + EXTRA_SECONDS;
        let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            if let Some(result) = attempt(self)? {
                return Ok(result);
            }
            if self.machine.stop_if_due().is_none()
                && began.elapsed() > Duration::from_secs(seconds)
            {
                self.unanswered(format!("it waited {seconds} seconds for {what}"));
            }
            if self.machine.outcome().is_some() {
                return Ok(-i64::from(libc::EINTR));
            }
            self.machine.poll(self.thread, &[], pause)?;
            pause = (pause * 2).min(POLL);
        }
    }

    pub(super) fn unanswered(&mut self, what: String) {
        self.machine.give_up(Outcome::Diverged, EndReason::Unanswered(what));
    }

    /// Blocks a call whose blocking is an input, because it depends on the outside.
    pub(super) fn block_on(&mut self, wait: Wait) -> Result<Action> {
        self.log(Answer::Blocked);
        Ok(Action::Block(wait))
    }

    /// A call that can only be tried again. `attempt` gives `None` while it would block.
    pub(super) fn keep_trying(
        &mut self,
        request: &Request,
        wait: Wait,
        mut attempt: impl FnMut(&mut Self) -> Result<Option<i64>>,
    ) -> Result<Action> {
        if self.blocked_in_recording() {
            return self.block_on(wait);
        }
        let result = match self.recorded_value() {
            Some(_) => Some(
                self.await_outside(&format!("{} to finish", call_name(request.number)), attempt)?,
            ),
            None => attempt(self)?,
        };
        let Some(result) = result else { return self.block_on(wait) };
        self.log(Answer::Live(result));
        Ok(Action::Return(result))
    }

    /// The deadline of a relative time-out, which stays the same when the call is tried again.
    pub(super) fn deadline_of(&self, request: &Request, length: Option<u64>) -> Option<Deadline> {
        match &request.earlier {
            Some(earlier) => earlier.deadline,
            None => length.map(|length| self.time().after(length)),
        }
    }
}
