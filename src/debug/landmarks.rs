//! Going to a switch, to the end, or to the race, and finding the moment at which another run stands.

use super::run::{Moment, Traps};
use super::timeline::{Stop, StopCause, Timeline};
use crate::arch::{Access, Registers};
use crate::error::{Error, Result};
use crate::schedule::{Clock, End, Outcome, ThreadId, Witness};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Landmark {
    /// 0 is the start.
    Switch(u64),
    /// Just before the failure or the exit.
    End,
    /// The first of the operations that decide the failure.
    Race,
}

/// One of the deciding operations, in one of the times that it is done.
#[derive(Clone, Copy)]
struct Occurrence {
    moment: Moment,
    object: Option<u64>,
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

    fn go_to_switch(&mut self, number: u64) -> Result<Stop> {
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
    fn go_to_end(&mut self) -> Result<Stop> {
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

    /// If the run stands at a deciding operation: which, and the memory that it touches.
    fn deciding_operation(&mut self, pair: &[Witness]) -> Result<Option<(usize, Option<u64>)>> {
        let run = self.run()?;
        let thread = run.thread();
        // An instruction that a switch splits has done its load.
        let is_split = run.engine.current().is_none()
            && matches!(run.policy.inner.last, Some((_, End::Split { .. })));
        if !run.has_thread(thread) || (run.engine.current().is_none() && !is_split) {
            return Ok(None);
        }
        let (registers, space) = (run.engine.registers(thread)?, run.engine.space_of(thread));
        let addresses: Vec<Option<u64>> =
            pair.iter().map(|witness| space.address_of(witness.site.place)).collect();
        let object = space
            .instruction(registers.pc())
            .filter(|next| !next.is_call() && space.sync_function_at(next.address()).is_none());
        let object = object.and_then(|next| Access::explicit(&next)?.address(&registers));
        addresses.iter().flatten().for_each(|&address| run.add_breakpoint(address));
        let index = pair.iter().zip(addresses).position(|(witness, address)| {
            witness.thread == thread && address == Some(registers.pc())
        });
        Ok(index.filter(|&index| index == 0 || !is_split).map(|index| (index, object)))
    }

    /// The schedule names the two operations, and not which time round. That is where the first is the last
    /// before the second on the same memory, and best of all where the second's thread has been held up for it.
    fn go_to_race(&mut self) -> Result<Stop> {
        let pair = self
            .schedule
            .finding
            .as_ref()
            .map(|finding| finding.pair.clone())
            .filter(|pair| pair.len() >= 2);
        let pair = pair
            .ok_or_else(|| Error::new("This schedule names fewer than two deciding operations."))?;
        self.go_to_start()?;
        let (mut firsts, mut best, mut held_since) = (Vec::<Occurrence>::new(), None, None);
        while self.run()?.end().is_none() {
            match self.deciding_operation(&pair)? {
                Some((0, object)) => {
                    firsts.retain(|earlier| earlier.object != object);
                    firsts.push(Occurrence { moment: self.settle()?, object });
                }
                Some((_, object)) => {
                    let is_same =
                        |first: &&Occurrence| first.object.zip(object).is_none_or(|(a, b)| a == b);
                    let first = firsts
                        .iter()
                        .rfind(is_same)
                        .map(|first| (true, first))
                        .or(firsts.last().map(|first| (false, first)));
                    let rank = first.map(|(is_same, first)| {
                        (
                            (is_same, held_since.is_some_and(|since| since <= first.moment.time)),
                            first.moment,
                        )
                    });
                    best = best.into_iter().chain(rank).max_by_key(|(rank, _)| *rank);
                }
                None => {}
            }
            if self.is_interrupted() {
                return self.stop(StopCause::Interrupted, None);
            }
            self.advance(u64::MAX, false)?;
            let run = self.run()?;
            if let Some((_, end)) =
                run.policy.inner.last.filter(|&(thread, _)| {
                    thread == pair[1].thread && run.engine.current().is_none()
                })
            {
                held_since = end.is_preemption().then(|| run.time()).transpose()?;
            }
        }
        let moment = best.map(|(_, moment)| moment).or(firsts.last().map(|first| first.moment));
        self.seek(moment.ok_or_else(|| {
            Error::new(
                "The deciding operations are not in the debugged process, or not in this run.",
            )
        })?)?;
        self.stop(StopCause::Arrived, Some(pair[0].thread))
    }

    /// In an experiment: goes to where its history ends.
    pub(super) fn go_to_branch_point(&mut self) -> Result<Stop> {
        self.go_to_start()?;
        if let Some(StopCause::End(_)) = self.run_while(|run| run.policy.inner.follow.is_none())? {
            return Err(self.ended_early());
        }
        self.stop(StopCause::Arrived, self.experiment.flatten())
    }

    pub fn go_to(&mut self, landmark: Landmark) -> Result<Stop> {
        match landmark {
            Landmark::Switch(0) => self.go_to_start(),
            Landmark::Switch(number) => self.go_to_switch(number),
            Landmark::End => self.go_to_end(),
            Landmark::Race => self.go_to_race(),
        }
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
