//! Calling a function, or writing to memory. That spoils the run, which is thrown away when the user goes on.

use super::forwards::StepRange;
use super::run::{Run, Traps};
use super::timeline::{Stop, StopCause, Timeline};
use crate::error::Result;
use crate::schedule::{Outcome, ThreadId};

impl Timeline<'_> {
    /// The run, for a change that is no part of the replay.
    pub fn spoil(&mut self) -> Result<&mut Run> {
        if self.spoiled.is_none() {
            let run = self.run()?;
            let threads = Vec::from_iter(run.threads());
            let stands = threads.into_iter().map(|thread| {
                run.engine
                    .registers(thread)
                    .map(|registers| (thread, registers.pc(), registers.sp()))
            });
            self.spoiled = Some(stands.collect::<Result<_>>()?);
        }
        self.run()
    }

    /// The thread that the user has sent elsewhere, as a debugger does to call a function.
    pub fn diverted_thread(&mut self) -> Result<Option<ThreadId>> {
        for (thread, pc, sp) in self.spoiled.clone().unwrap_or_default() {
            let run = self.run()?;
            if run.has_thread(thread)
                && run.engine.registers(thread).map(|now| (now.pc(), now.sp()) != (pc, sp))?
            {
                return Ok(Some(thread));
            }
        }
        Ok(None)
    }

    /// Runs that thread alone. If it cannot go on, the run goes back to where it was, and the cause is its end.
    pub fn go_aside(
        &mut self,
        diverted: ThreadId,
        traps: &Traps,
        stride: Option<StepRange>,
    ) -> Result<Stop> {
        // A debugger first steps another thread off its breakpoint.
        let thread = stride.as_ref().filter(|it| it.is_alone).map_or(diverted, |it| it.thread);
        self.spoiled.iter_mut().for_each(|all| all.retain(|it| it.0 != thread || it.0 == diverted));
        let run = self.run()?;
        // To go on from a fatal signal would only raise it again.
        let standing = (thread, run.engine.registers(thread)?.frame());
        if let Some(outcome) = run.end().filter(|_| run.killed_at == Some(standing)) {
            return self
                .return_here()
                .and_then(|_| self.stop(StopCause::End(outcome), Some(thread)));
        }
        run.engine.divert(thread);
        run.policy.diverted = Some(thread);
        self.advance(u64::MAX, false)?;
        let cause = match self.run_on(traps, stride)?.cause {
            // A called function returns to a breakpoint on the stack, which cannot be run.
            StopCause::End(Outcome::Signal(_))
                if traps.breakpoints.contains(&self.run()?.engine.pc(thread)?) =>
            {
                StopCause::Breakpoint
            }
            StopCause::End(Outcome::Signal(number)) if i32::from(number) != libc::SIGKILL => {
                let run = self.run()?;
                run.killed_at = Some((thread, run.engine.registers(thread)?.frame()));
                StopCause::Killed(number)
            }
            cause @ StopCause::End(_) => {
                return self.return_here().and_then(|_| self.stop(cause, Some(thread)));
            }
            cause => cause,
        };
        Ok(Stop { cause, thread })
    }
}
