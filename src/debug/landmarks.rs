//! Going to a switch, to the end, or to the race, and finding the moment at which another run stands.

use super::run::{Moment, Traps};
use super::timeline::{Stop, StopCause, Timeline};
use crate::arch::Registers;
use crate::error::Result;
use crate::schedule::{Clock, Outcome, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Landmark {
    /// 0 is the start.
    Switch(u64),
    /// Just before the failure or the exit.
    End,
    /// The first of the operations that decide the failure.
    Race,
    /// One of the user's, by its index.
    Mark(usize),
}

impl Timeline<'_> {
    /// Goes on until the run `is_there`. Says why if it stops short of that.
    fn run_while(&mut self, is_there: impl Fn(&super::Run) -> bool) -> Result<Option<StopCause>> {
        loop {
            let run = self.run()?;
            // At the prompt, the processes that outlive the debugged one are followed too.
            let (arrived, outcome, end) = (is_there(run), run.engine.outcome(), run.end());
            match if self.is_for_gdb { outcome } else { end } {
                _ if arrived => return Ok(None),
                Some(outcome) => return Ok(Some(StopCause::End(outcome))),
                None if self.is_interrupted() => return Ok(Some(StopCause::Interrupted)),
                None => self.advance(u64::MAX, false)?,
            }
        }
    }

    pub(super) fn go_to_switch(&mut self, number: u64) -> Result<Stop> {
        self.rewind(|_, policy| policy.inner.switch < number)?;
        let short =
            self.run_while(|run| run.policy.inner.at_switch && run.policy.inner.switch >= number)?;
        if !self.is_for_gdb && self.run()?.time()? < self.start.map_or(0, |start| start.time) {
            return self.go_to_start();
        }
        let next = self.run()?.policy.inner.chosen();
        self.stop(short.unwrap_or(StopCause::Arrived), next)
    }

    /// A panic or a sanitizer's report that the run fails by comes before its stack is unwound. In an
    /// experiment, whose end is not known, the first one does.
    pub(super) fn go_to_end(&mut self) -> Result<Stop> {
        let is_open = self.experiment.is_some();
        self.rewind(|_, policy| !is_open || policy.inner.incidents.seen.is_empty())?;
        let short = self.run_while(|run| {
            run.end().is_some_and(|outcome| outcome != Outcome::Exit(0))
                || (is_open && !run.policy.inner.incidents.seen.is_empty())
        })?;
        let run = self.run()?;
        let cause = short.or(run.end().map(StopCause::End)).unwrap_or(StopCause::Arrived);
        let ends_itself = matches!(cause, StopCause::End(Outcome::Exit(_) | Outcome::Signal(_)));
        let Some(number) = run.policy.inner.incidents.decisive().filter(|_| ends_itself) else {
            return self.stop(cause, None);
        };
        self.rewind(|_, policy| policy.inner.incidents.seen.len() < number)?;
        let short = self.run_while(|run| run.policy.inner.incidents.seen.len() >= number)?;
        self.stop(short.unwrap_or(StopCause::Arrived), None)
    }

    /// In an experiment: goes to where its history ends.
    pub(super) fn go_to_branch_point(&mut self) -> Result<Stop> {
        self.go_to_start()?;
        if let Some(StopCause::End(_)) = self.run_while(|run| run.policy.inner.follow.is_none())? {
            return Err(self.ended_early());
        }
        self.stop(StopCause::Arrived, self.experiment.flatten())
    }

    /// Goes to where another run of the schedule stands: after so many slices, and
    /// with `inside` in the next one, at this clock and these registers. Returns false if it was interrupted.
    pub fn find(
        &mut self,
        slices: u64,
        inside: Option<(ThreadId, Clock, Registers)>,
    ) -> Result<bool> {
        self.start()?;
        let closed = |policy: &super::timing::Timing| policy.inner.slices_closed;
        self.rewind(|_, policy| closed(policy) < slices)?;
        let Some((thread, clock, registers)) = inside else {
            let short = self.run_while(|run| closed(&run.policy) >= slices)?;
            return self
                .stop(StopCause::Arrived, None)
                .map(|_| short != Some(StopCause::Interrupted));
        };
        if self.run_while(|run| closed(&run.policy) >= slices)?.is_some() {
            return Ok(false);
        }
        self.run()?.set_traps(Traps::default())?;
        while !self.is_interrupted() {
            let run = self.run()?;
            let now = run.engine.thread(thread).clock;
            if closed(&run.policy) > slices || run.end().is_some() {
                // It stood where its slice ends.
                return self.stop(StopCause::Arrived, None).map(|_| true);
            } else if now == clock && run.engine.current() == Some(thread) {
                run.add_breakpoint(registers.pc());
                if run
                    .moment()?
                    .is_some_and(|moment| moment.mark == Some(Moment::mark_of(&registers)))
                {
                    return self.stop(StopCause::Arrived, None).map(|_| true);
                }
            }
            let limit = if now.ticks < clock.ticks {
                run.time()? + (clock.ticks - now.ticks)
            } else {
                u64::MAX
            };
            self.advance(limit, false)?;
        }
        Ok(false)
    }
}
