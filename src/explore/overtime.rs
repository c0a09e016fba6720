//! Deciding about a run that has outlasted its limit, without blaming it for our own slowness.
//!
//! Every breakpoint and every probe that logs is taken out, and the threads take uneven turns at nearly their
//! own speed. If the program ends, the run is judged like any other. If it does not, it has hung only where the time
//! was its own.
//!
//! A program may also work until its clock says that a second is over, which takes far longer at a stop for each call. So
//! in the second half its time passes at least as fast as ours. That could set a watchdog off, so a failure then does not count.
//! A thread may also loop until another's sleep ends, so the clock gains as much again as a passing run takes by it.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use crate::calls::{is_polling_call, is_visible_call, reads_clock};
use crate::engine::{Advance, Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::machine::EndReason;
use crate::policy::RoundRobin;
use crate::schedule::{Outcome, Slice};

/// Without `--timeout`, a run is steered this long while none has passed, and at least this long after.
const FIRST_LIMIT: Duration = Duration::from_secs(10);
const LEAST_LIMIT: Duration = Duration::from_secs(3);
const LEAST_OVERTIME: Duration = Duration::from_secs(5);
/// The limit, in lengths of the longest run that passed. Schedules differ far less than that.
const MARGIN: u32 = 20;

/// How long one run may take.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Under its policy.
    pub steered: Duration,
    /// At full speed after that.
    pub overtime: Duration,
    /// The user has said how long is too long.
    pub is_users: bool,
    pub longest_pass: Option<Duration>,
    /// The longest that a passing run has taken by its own clock.
    pub own_length: Duration,
    /// When the whole search ends.
    pub deadline: Option<Instant>,
}

impl Limits {
    pub fn new(timeout: Option<Duration>, longest_pass: Option<Duration>) -> Self {
        let usual = longest_pass.map_or(FIRST_LIMIT, |longest| LEAST_LIMIT.max(longest * MARGIN));
        Self {
            steered: timeout.unwrap_or(usual),
            overtime: timeout.unwrap_or(usual.max(LEAST_OVERTIME)),
            is_users: timeout.is_some(),
            longest_pass,
            own_length: Duration::ZERO,
            deadline: None,
        }
    }

    /// How far the program's clock is to have gone after so much of the second half. The last quarter is left for it to end.
    fn hurried(&self, real: Duration) -> Duration {
        let share = real.div_duration_f64((self.overtime / 4).max(Duration::from_nanos(1)));
        real.saturating_add(self.own_length.mul_f64(share.min(1.0)))
    }

    /// Whether a run that has used up its overtime in this way has hung.
    fn is_hang(&self, spent: &Spent) -> bool {
        let is_far_longer = |longest: Duration| self.overtime >= longest * (MARGIN / 2);
        if spent.own >= spent.ours && spent.own >= self.overtime / 4 {
            // With nothing to compare it with, a program that computes may simply be long.
            self.is_users || self.longest_pass.is_some_and(is_far_longer)
        } else {
            spent.only_polls && self.longest_pass.is_none_or(is_far_longer)
        }
    }
}

/// Where the overtime went.
struct Spent {
    /// In the program's code, or waiting for the outside.
    own: Duration,
    /// In prep-gdb and the kernel.
    ours: Duration,
    /// In its second half, threads yielded, slept or read the clock, and did nothing else.
    only_polls: bool,
}

struct Unsteered {
    round_robin: RoundRobin,
    last_poll: Duration,
    last_work: Duration,
}

impl Policy for Unsteered {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.round_robin.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        if let Point::BeforeCall(call) = point {
            if call.number == libc::SYS_sched_yield || reads_clock(call.number) {
                self.last_poll = view.active_time();
            } else if (is_visible_call(call.number) && !is_polling_call(call.number))
                || view.creates_thread(&call)
            {
                self.last_work = view.active_time();
            }
        }
        self.round_robin.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        if slice.timed_out {
            self.last_poll = view.active_time();
        } else if slice.woken_by.is_some() {
            self.last_work = view.active_time();
        }
        Ok(())
    }
}

fn own_processor_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

/// Lets the run go on to its end or its limit. One that has not hung keeps [`EndReason::OutOfTime`]. Returns whether it has
/// ended by itself after its time was hurried.
pub fn run(engine: &mut Engine, limits: &Limits) -> Result<bool> {
    if let Some(mut slice) = engine.slice()
        && slice.has_stalled()
        && slice.declare_starvation()?
    {
        return engine.step(&mut RoundRobin::default()).map(|_| false);
    }
    engine.unwatch_everything()?;
    engine.set_timeout(Some(Instant::now() + limits.overtime));
    let half_time = engine.active_time() + limits.overtime / 2;
    let ([user, system], tracer) = (engine.processor_times(), own_processor_time());
    let mut idle = Duration::ZERO;
    let mut policy =
        Unsteered { round_robin: RoundRobin::uneven(), last_poll: idle, last_work: idle };
    let (mut hurried_from, mut is_hurried) = (None, false);
    loop {
        let (before, was_idle) = (engine.active_time(), engine.is_between_turns());
        let has_use_for_time = engine.next_deadline().is_some() || policy.last_poll > half_time;
        if before > half_time && has_use_for_time {
            let (real, own) = *hurried_from.get_or_insert((before, engine.now()));
            let behind = own
                .saturating_add(limits.hurried(before - real).as_nanos() as u64)
                .saturating_sub(engine.now());
            engine.spend_time(behind);
            is_hurried |= behind > 0;
        }
        match engine.step(&mut policy)? {
            Advance::Ended(_) => break,
            Advance::Running if was_idle && engine.is_between_turns() && engine.awaits_peers() => {
                idle += engine.active_time() - before;
            }
            _ => {}
        }
    }
    let [user_after, system_after] = engine.processor_times();
    let spent = Spent {
        own: user_after.saturating_sub(user) + idle,
        ours: system_after.saturating_sub(system) + own_processor_time().saturating_sub(tracer),
        only_polls: policy.last_poll > half_time && policy.last_work < half_time,
    };
    if engine.end_reason() == Some(&EndReason::OutOfTime) && limits.is_hang(&spent) {
        engine.reopen();
        engine.conclude(Outcome::Timeout);
    }
    Ok(is_hurried && engine.outcome() != Some(Outcome::Timeout))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_time_that_is_the_programs_own_makes_a_hang() {
        let seconds = Duration::from_secs_f64;
        let spent =
            |own, ours, only_polls| Spent { own: seconds(own), ours: seconds(ours), only_polls };
        let (computing, traced, polling) =
            (spent(4.9, 0.1, false), spent(0.5, 4.5, false), spent(0.5, 4.5, true));
        for (timeout, longest_pass, verdicts) in [
            (None, Some(0.01), [true, false, true]),
            (None, None, [false, false, true]),
            (Some(5.0), None, [true, false, true]),
            (Some(5.0), Some(4.0), [true, false, false]),
        ] {
            let limits = Limits::new(timeout.map(seconds), longest_pass.map(seconds));
            assert_eq!(
                [&computing, &traced, &polling].map(|spent| limits.is_hang(spent)),
                verdicts
            );
        }
    }
}
