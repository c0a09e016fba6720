//! Keeping a program going where no schedule says how: each thread in turn, for a fair while.

use std::time::Instant;

use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::schedule::ThreadId;

/// A turn ends after this many ticks or calls, so that a thread that polls does not hold up the rest.
const TICKS: u64 = 20_000_000;
const CALLS: u64 = 2_000;

#[derive(Clone, Default)]
pub struct RoundRobin {
    halted: Option<Instant>,
}

impl RoundRobin {
    /// The next thread after the last one that can run.
    pub fn next(view: &mut View) -> Result<Option<ThreadId>> {
        view.refresh(true)?;
        let last = view.tally().last_thread();
        Ok(view.runnable().find(|&thread| Some(thread) > last).or_else(|| view.runnable().next()))
    }
}

impl Policy for RoundRobin {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        Ok(Self::next(view)?.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        // Code without a clock spends no logical time, and sleepers must wake all the same.
        let halted =
            std::mem::replace(&mut self.halted, (point == Point::Halted).then(Instant::now));
        if let Some(before) = halted.filter(|_| point == Point::Halted) {
            view.spend_time(before.elapsed().as_nanos().min(300_000_000) as u64);
        }
        if view.live().len() > 1 {
            view.look_for_spins();
        }
        if matches!(point, Point::Begun | Point::Deadline | Point::OutOfWork)
            || !view.has_work_budget()
        {
            view.allow_ticks(TICKS);
            view.allow_work(TICKS);
            view.allow_steps(None);
        }
        let had_its_turn = match point {
            Point::Deadline | Point::OutOfWork => true,
            Point::AfterCall(call) => {
                call.number == libc::SYS_sched_yield || view.span().calls.is_multiple_of(CALLS)
            }
            _ => false,
        };
        if had_its_turn {
            view.refresh(true)?;
        }
        let others =
            had_its_turn && view.current().is_some_and(|thread| view.others_can_run(thread));
        Ok(if others { Decision::Switch } else { Decision::Go })
    }
}
