//! Continuing and stepping in reverse: running an earlier stretch forwards, and then going to the last thing seen in it.

use super::run::{Moment, Traps};
use super::timeline::{Stop, StopCause, Timeline};
use crate::error::Result;
use crate::mapping::AddressSpace;
use crate::schedule::ThreadId;

/// The first stretch that is looked through, and how much longer each next one is. A breakpoint in a hot loop
/// thus costs few stops, and a distant one few stretches.
const FIRST_STRETCH: u64 = 16;
const GROWTH: u64 = 16;

/// What a look through the past has come to.
enum Found {
    /// A watchpoint was hit by the instruction before the moment.
    Trap(Moment, StopCause),
    Nothing,
    Interrupted,
}

impl Timeline<'_> {
    /// The time at which the program of a moment has begun, unless that is the first that is debugged.
    fn last_exec(&self, moment: Moment) -> Option<u64> {
        self.execs.range(..=moment.time).next_back().copied()
    }

    /// The last trap before a moment, and not before the time `earliest`.
    fn last_trap(&mut self, traps: &Traps, mut end: Moment, earliest: u64) -> Result<Found> {
        let (mut length, start, origin) = (FIRST_STRETCH, self.start()?, end);
        let earliest = earliest.max(self.last_exec(end).unwrap_or(0));
        let is_armed = !traps.breakpoints.is_empty()
            || !traps.watchpoints.is_empty()
            || traps.calls.is_some()
            || (traps.signals != 0 && self.has_signals);
        while is_armed
            && end != start
            && end.time > earliest.max(start.time) - u64::from(earliest <= start.time)
        {
            let from = end.time.saturating_sub(length).max(earliest);
            // Beyond the last checkpoint, a stretch would be run in vain up to where it begins.
            let first = match self
                .checkpoints
                .last(|moment, _| moment.time < end.time)
                .filter(|checkpoint| checkpoint.time >= from.max(start.time))
            {
                Some(checkpoint) => self.seek(checkpoint).map(|()| checkpoint)?,
                None => self.seek_time(from)?,
            };
            let mut found = None;
            self.run()?.set_traps(traps.clone())?;
            let mut note = |moment: Moment, hit: Option<StopCause>| {
                let is_at_breakpoint =
                    moment != end && moment.pc().is_some_and(|pc| traps.breakpoints.contains(&pc));
                let cause = match hit {
                    Some(StopCause::Signal(_) | StopCause::Call(_)) if moment != origin => hit,
                    _ if is_at_breakpoint => Some(StopCause::Breakpoint),
                    _ => hit.filter(|hit| matches!(hit, StopCause::Watchpoint(_))),
                };
                found = cause.map(|cause| Found::Trap(moment, cause)).or(found.take());
            };
            if !self.run_to(end, false, Some(&mut note))? {
                self.here = Some(end);
                return Ok(Found::Interrupted);
            } else if found.is_some() || (from == earliest && first == end) {
                return Ok(found.unwrap_or(Found::Nothing));
            }
            (end, length) = (first, length.saturating_mul(GROWTH));
        }
        Ok(Found::Nothing)
    }

    /// Undoes, in one move, some of the running thread's last instructions: only those whose addresses
    /// `is_dull` accepts, and which hit no watchpoint. A step for each would run their stretch again and again.
    pub(super) fn skip_backwards(
        &mut self,
        traps: &Traps,
        is_dull: impl Fn(&AddressSpace, u64) -> bool,
    ) -> Result<Stop> {
        let (end, start) = (self.return_here()?, self.start()?);
        let slice = self.slices.iter().rfind(|(_, times)| times.contains(&end.time));
        let earliest = slice.map_or(end.time, |(_, times)| times.start).max(start.time);
        let from = end.time.saturating_sub(1).max(earliest);
        let Some(trail) = self.trail(end.thread, from, end, traps)? else {
            return self.stop_here(StopCause::Interrupted);
        };
        let space = self.run()?.engine.space_of(end.thread);
        let dull = trail.iter().rev().take_while(|(moment, hit)| {
            hit.is_none() && moment.pc().is_some_and(|pc| is_dull(space, pc))
        });
        let goal = dull.last().map_or(end, |&(moment, _)| moment);
        self.seek(goal).and_then(|()| self.stop(StopCause::Arrived, None))
    }

    /// The moment of a thread's last instruction before `end`, which lies in or just after one of its slices
    /// that begins at the time `earliest`. An instruction at `unrun` was only come to.
    fn last_instruction(
        &mut self,
        thread: ThreadId,
        end: Moment,
        earliest: u64,
        unrun: Option<u64>,
        traps: &Traps,
    ) -> Result<Found> {
        let mut length = 0;
        loop {
            let from = end.time.saturating_sub(length).max(earliest);
            let Some(mut trail) = self.trail(thread, from, end, traps)? else {
                return Ok(Found::Interrupted);
            };
            trail.pop_if(|(last, _)| last.pc() == unrun);
            match trail.pop() {
                Some((moment, hit)) => {
                    return Ok(Found::Trap(
                        moment,
                        hit.map_or(StopCause::Arrived, StopCause::Watchpoint),
                    ));
                }
                None if from == earliest => return Ok(Found::Nothing),
                None => length = 2 * length + 1,
            }
        }
    }

    /// The moment of the last instruction that a thread has run before `origin`, or a trap that comes first on the way back there.
    fn instruction_before(
        &mut self,
        thread: ThreadId,
        origin: Moment,
        traps: &Traps,
    ) -> Result<Option<Stop>> {
        let first = self.last_exec(origin).map_or(self.start()?.time, |time| time + 2);
        let run = self.run()?;
        let stands_at = run.has_thread(thread).then(|| run.engine.pc(thread)).transpose()?;
        let mut index = self.slices.partition_point(|(_, times)| times.start <= origin.time);
        while let Some(earlier) = self.slices[..index]
            .iter()
            .rposition(|(other, times)| *other == thread && times.end > first)
        {
            let times = self.slices[earlier].1.clone();
            let (end, unrun) = if times.contains(&origin.time) {
                (origin, None)
            } else {
                (Moment { time: times.end, thread, mark: None }, stands_at)
            };
            if end != origin
                && let Some(stop) = self.stop_at_last_trap(traps, origin, end.time)?
            {
                return Ok(Some(stop));
            }
            match self.last_instruction(thread, end, times.start.max(first), unrun, traps)? {
                Found::Trap(moment, cause) => {
                    return self.seek(moment).and_then(|()| self.stop(cause, None)).map(Some);
                }
                Found::Interrupted => return self.stop_here(StopCause::Interrupted).map(Some),
                Found::Nothing => index = earlier,
            }
        }
        Ok(None)
    }

    fn stop_here(&mut self, cause: StopCause) -> Result<Stop> {
        self.return_here().and_then(|_| self.stop(cause, None))
    }

    fn stop_at_last_trap(
        &mut self,
        traps: &Traps,
        origin: Moment,
        earliest: u64,
    ) -> Result<Option<Stop>> {
        Ok(match self.last_trap(traps, origin, earliest)? {
            Found::Nothing => None,
            Found::Interrupted => Some(self.stop_here(StopCause::Interrupted)?),
            // As with every reverse debugger, the stop is before the access, where the old value is back.
            Found::Trap(moment, StopCause::Watchpoint(index)) => {
                self.seek(moment)?;
                self.here = Some(moment);
                let stop = self.instruction_before(moment.thread, moment, &Traps::default())?;
                let stop = stop.map_or_else(|| self.stop_here(StopCause::Arrived), Ok)?;
                Some(Stop { cause: StopCause::Watchpoint(index), ..stop })
            }
            Found::Trap(moment, cause) => {
                Some(self.seek(moment).and_then(|()| self.stop(cause, None))?)
            }
        })
    }

    /// Goes back to the last trap, or else to the start of the program.
    pub fn go_backwards(&mut self, traps: &Traps) -> Result<Stop> {
        let origin = self.here.map_or_else(|| self.start(), Ok)?;
        match (self.stop_at_last_trap(traps, origin, 0)?, self.last_exec(origin)) {
            (Some(stop), _) => Ok(stop),
            (None, Some(time)) => {
                self.seek_time(time).and_then(|_| self.stop(StopCause::Start, None))
            }
            (None, None) => self.go_to_start(),
        }
    }

    pub fn go_to_start(&mut self) -> Result<Stop> {
        self.here = None;
        self.stop_here(StopCause::Start)
    }

    /// Undoes a thread's last instruction, and all that other threads have done since. Before its first, nothing moves.
    pub fn step_backwards(&mut self, thread: ThreadId, traps: &Traps) -> Result<Stop> {
        let origin = self.return_here()?;
        match self.instruction_before(thread, origin, traps)? {
            Some(stop) => Ok(stop),
            None => self.return_here().and_then(|_| self.stop(StopCause::Start, Some(thread))),
        }
    }
}
