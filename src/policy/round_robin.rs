//! Keeping a program going where no schedule says how: each thread in turn, for a fair while.

use std::time::Instant;

use crate::engine::{Choice, Decision, Engine, Point, Policy};
use crate::error::Result;
use crate::schedule::ThreadId;

/// A turn ends after this many ticks or calls, so that a thread that polls does not hold up the rest.
const TICKS: u64 = 20_000_000;
const CALLS: u64 = 2_000;

#[derive(Default)]
pub struct RoundRobin {
    halted: Option<Instant>,
}

impl RoundRobin {
    /// The next thread after the last one that can run.
    pub fn next(engine: &mut Engine) -> Result<Option<ThreadId>> {
        engine.refresh(true)?;
        let last = engine.tally().last_thread();
        Ok(engine
            .runnable()
            .find(|&thread| Some(thread) > last)
            .or_else(|| engine.runnable().next()))
    }
}

impl Policy for RoundRobin {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice> {
        Ok(Self::next(engine)?.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, engine: &mut Engine, point: Point) -> Result<Decision> {
        // Code without a clock spends no logical time, and sleepers must wake all the same.
        let halted =
            std::mem::replace(&mut self.halted, (point == Point::Halted).then(Instant::now));
        if let Some(before) = halted.filter(|_| point == Point::Halted) {
            engine.spend_time(before.elapsed().as_nanos().min(300_000_000) as u64);
        }
        if engine.live().len() > 1 {
            engine.look_for_spins();
        }
        if matches!(point, Point::Begun | Point::Deadline) {
            engine.allow_ticks(TICKS);
        }
        let had_its_turn = match point {
            Point::Deadline => true,
            Point::AfterCall(call) => {
                call.number == libc::SYS_sched_yield || engine.span().calls.is_multiple_of(CALLS)
            }
            _ => false,
        };
        if had_its_turn {
            engine.refresh(true)?;
        }
        let others =
            had_its_turn && engine.current().is_some_and(|thread| engine.others_can_run(thread));
        Ok(if others { Decision::Switch } else { Decision::Go })
    }
}
