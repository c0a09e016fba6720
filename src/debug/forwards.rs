//! Continuing and stepping.

use std::collections::BTreeSet;
use std::ops::Range;

use super::run::{Moment, Traps};
use super::timeline::{Stop, StopCause, Timeline};
use crate::arch::{Flow, Instruction};
use crate::error::Result;
use crate::mapping::AddressSpace;
use crate::schedule::ThreadId;

/// A step ends when its thread has moved, and stands outside this code.
#[derive(Clone, Debug)]
pub struct StepRange {
    pub thread: ThreadId,
    pub code: Range<u64>,
    /// The debugger takes the other threads to stand still, and may have lifted a breakpoint for so long. So the
    /// step ends before they run, if it can, and never in one of them.
    pub is_alone: bool,
}

/// The ways out of some code, so that a loop inside it can run at full speed.
#[derive(Default)]
struct Exits {
    /// Where it may go on.
    targets: BTreeSet<u64>,
    /// The instructions that go where only running them tells.
    unknown: BTreeSet<u64>,
}

impl Exits {
    /// `None` if the code has no loop, or cannot be read.
    fn of(space: &AddressSpace, code: &Range<u64>) -> Option<Self> {
        let bytes = space.code(code.start)?.get(..code.end.checked_sub(code.start)? as usize)?;
        let (mut exits, mut has_loop) = (Self::default(), false);
        exits.targets.insert(code.end);
        for instruction in Instruction::decode_all(bytes, code.start) {
            match instruction.flow() {
                Flow::Branch(target) | Flow::Jump(target) if code.contains(&target) => {
                    has_loop |= target <= instruction.address()
                }
                Flow::Branch(target) | Flow::Jump(target) => drop(exits.targets.insert(target)),
                _ if instruction.is_trap()
                    || instruction.is_system_call()
                    || space.is_tick_call(&instruction) => {}
                Flow::Next => {}
                _ => drop(exits.unknown.insert(instruction.address())),
            }
        }
        has_loop.then_some(exits)
    }
}

/// A debugger steps through a line in pieces, and would come back for each in each round of a loop. This is all of it.
fn whole_line(space: &AddressSpace, code: Range<u64>) -> Range<u64> {
    let lines = |address: u64| {
        space
            .frames_at(address)
            .into_iter()
            .map(|frame| (frame.file, frame.line))
            .collect::<Vec<_>>()
    };
    let Some((module, offset)) = space.locate(code.start).filter(|_| !code.is_empty()) else {
        return code;
    };
    let (Some(function), own) = (module.image.function_around(offset), lines(code.start)) else {
        return code;
    };
    let all: Vec<Instruction> = module.image.instructions(function, module.bias).collect();
    let is_on_line =
        |instruction: &&Instruction| own[0].1 > 0 && lines(instruction.address()) == own;
    let before =
        all.iter().rev().skip_while(|other| other.address() >= code.start).take_while(is_on_line);
    let after = all.iter().skip_while(|other| other.address() < code.end).take_while(is_on_line);
    before.last().map_or(code.start, Instruction::address)
        ..after.last().map_or(code.end, Instruction::end)
}

impl Timeline<'_> {
    /// Goes on until a trap, a signal, the end of the stride or the end of the run. The other threads keep to
    /// the schedule meanwhile.
    pub fn go_forwards(&mut self, traps: &Traps, stride: Option<StepRange>) -> Result<Stop> {
        self.return_here()?;
        self.run_on(traps, stride)
    }

    pub(super) fn run_on(&mut self, traps: &Traps, mut stride: Option<StepRange>) -> Result<Stop> {
        let reported = self.reported.map(StopCause::Signal);
        let run = self.run()?;
        run.set_traps(traps.clone())?;
        stride.take_if(|stride| !run.has_thread(stride.thread));
        let (mut last, mut exits, mut first_pc) = (run.moment()?, None, None);
        if let Some(StepRange { thread, code, .. }) = &mut stride {
            *code = whole_line(run.engine.space_of(*thread), code.clone());
            (exits, first_pc) =
                (Exits::of(run.engine.space_of(*thread), code), Some(run.engine.pc(*thread)?));
        }
        exits
            .iter()
            .flat_map(|exits: &Exits| exits.targets.iter().chain(&exits.unknown))
            .for_each(|&address| run.add_breakpoint(address));
        loop {
            let run = self.run()?;
            if let Some(outcome) = run.end() {
                return self.stop(StopCause::End(outcome), None);
            }
            let strides =
                stride.as_ref().filter(|stride| run.engine.current() == Some(stride.thread));
            let is_free = |(exits, pc): (&Exits, u64)| {
                strides.is_some_and(|stride| stride.code.contains(&pc))
                    && !exits.unknown.contains(&pc)
            };
            let single = run.hit.is_some()
                || (strides.is_some() && !exits.as_ref().zip(run.pc()?).is_some_and(is_free));
            self.advance(u64::MAX, single)?;
            let run = self.run()?;
            run.hit.take_if(|hit| Some(*hit) == reported);
            let strides =
                stride.as_ref().filter(|stride| run.engine.current() == Some(stride.thread));
            // Finding the moment can cost a stop, and most calls are of no interest.
            let matters = strides.is_some()
                || run.hit.is_some()
                || run.pc()?.is_none_or(|pc| traps.breakpoints.contains(&pc));
            if let Some(moment) = if matters { run.moment()? } else { None }
                .filter(|&moment| last != Some(moment) || run.hit.is_some())
            {
                // A thread that begins a slice has not moved, unless it has in the one before.
                let was_running = last
                    .replace(moment)
                    .is_some_and(|last| last.thread == moment.thread && last.mark.is_some());
                let has_moved = was_running || moment.pc() != first_pc;
                let alone = stride.as_ref().filter(|stride| stride.is_alone).map(|it| it.thread);
                let is_for_other = |alone: ThreadId| {
                    alone != moment.thread
                        || matches!(run.hit, Some(StopCause::Signal(signal)) if signal.thread != alone)
                };
                let cause = match (run.hit, moment, strides) {
                    _ if alone.is_some_and(is_for_other) && moment.mark.is_some() => {
                        run.hit = None;
                        None
                    }
                    (Some(hit), ..) if !alone.is_some_and(is_for_other) => Some(hit),
                    (_, Moment { mark: None, thread, .. }, _) => {
                        run.hit = None;
                        let stands_at = run.has_thread(thread).then(|| run.engine.pc(thread));
                        (alone == Some(thread) && stands_at.transpose()? != first_pc)
                            .then_some(StopCause::Arrived)
                    }
                    (.., Some(_)) if !has_moved => None,
                    (_, Moment { mark: Some((pc, _)), .. }, Some(stride))
                        if !stride.code.contains(&pc) =>
                    {
                        Some(StopCause::Arrived)
                    }
                    (_, Moment { mark: Some((pc, _)), .. }, _) => {
                        traps.breakpoints.contains(&pc).then_some(StopCause::Breakpoint)
                    }
                };
                if let Some(cause) = cause {
                    return self.stop(cause, None);
                }
            }
            if self.is_interrupted() {
                return self.stop(StopCause::Interrupted, None);
            }
        }
    }
}
