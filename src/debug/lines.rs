//! Stepping back by lines and calls, for a front end that has no GDB to do that for it.

use std::path::PathBuf;

use super::run::Traps;
use super::timeline::{Stop, StopCause, Timeline};
use crate::arch::Flow;
use crate::arch::Instruction;
use crate::engine::Engine;
use crate::error::Result;
use crate::mapping::AddressSpace;
use crate::schedule::ThreadId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackStep {
    /// With `enters`, it goes into the calls that it meets.
    Instruction {
        enters: bool,
    },
    Line {
        enters: bool,
    },
    /// To the call of the innermost function.
    Finish,
}

/// Where a thread is, for a step.
#[derive(PartialEq, Eq)]
struct StepPlace {
    /// The stack pointer of its caller, which is lower in a callee.
    frame: u64,
    lines: InlinedLines,
}

impl StepPlace {
    /// By a real call, or by one that is inlined there.
    fn is_called_from(&self, other: &Self) -> bool {
        let is_inlined =
            self.lines.len() > other.lines.len() && self.lines.starts_with(&other.lines);
        self.frame < other.frame || (self.frame == other.frame && is_inlined)
    }
}

/// From the outermost inlined call inwards.
type InlinedLines = Vec<(PathBuf, u32)>;

const ALL_LINES: usize = usize::MAX;

/// The first `depth` of them, or none if the last of those has no line.
fn lines_at(space: &AddressSpace, pc: u64, depth: usize) -> InlinedLines {
    let frames = space.frames_at(pc).into_iter().rev().take(depth);
    let lines: InlinedLines = frames.map(|frame| (frame.file, frame.line)).collect();
    if matches!(lines.last(), Some((_, 0))) { Vec::new() } else { lines }
}

/// Whether an instruction is in the function around `other`, and is no call or return.
fn keeps_frame(space: &AddressSpace, pc: u64, other: u64) -> bool {
    let flow = space.instruction(pc).map(|instruction| instruction.flow());
    space.function_around(other).is_some_and(|function| function.contains(&pc))
        && matches!(flow, Some(Flow::Next | Flow::Branch(_) | Flow::Jump(_)))
}

/// The address of the call that a thread's innermost function is in, and the stack pointer there.
fn innermost_call(engine: &mut Engine, thread: ThreadId) -> Result<Option<(u64, u64)>> {
    let caller = engine.backtrace(thread)?.get(1).copied();
    let space = engine.space_of(thread);
    Ok(caller.and_then(|caller| Some((space.instruction_before(caller.pc)?, caller.sp))))
}

impl Timeline<'_> {
    fn step_place(&mut self, thread: ThreadId, depth: usize) -> Result<StepPlace> {
        let engine = &mut self.run()?.engine;
        let frames = engine.backtrace(thread)?;
        Ok(StepPlace {
            frame: frames.get(1).map_or(u64::MAX, |caller| caller.sp),
            lines: lines_at(engine.space_of(thread), frames[0].pc, depth),
        })
    }

    fn back_to_call(&mut self, thread: ThreadId, traps: &Traps) -> Result<Stop> {
        let Some((call, sp)) = innermost_call(&mut self.run()?.engine, thread)? else {
            return self.step_backwards(thread, traps);
        };
        let mut all = traps.clone();
        all.breakpoints.insert(call);
        loop {
            let stop = self.go_backwards(&all)?;
            let registers = self.run()?.engine.registers(stop.thread)?;
            match stop.cause {
                StopCause::Breakpoint
                    if (stop.thread, registers.pc(), registers.sp()) == (thread, call, sp) =>
                {
                    return Ok(Stop { cause: StopCause::Arrived, thread });
                }
                StopCause::Breakpoint if !traps.breakpoints.contains(&registers.pc()) => {}
                _ => return Ok(stop),
            }
        }
    }

    /// One instruction. If control has come here from another function by neither a call nor a return, as after a `throw`,
    /// a `longjmp` or a signal's handler, that is the last instruction of this frame: no stack shows the way back there.
    pub fn step_backwards_in_frame(&mut self, thread: ThreadId, traps: &Traps) -> Result<Stop> {
        let origin = self.return_here()?;
        let run = self.run()?;
        let pc = run.has_thread(thread).then(|| run.engine.pc(thread)).transpose()?;
        let own = pc.and_then(|pc| {
            run.engine.space_of(thread).function_around(pc).filter(|code| code.start != pc)
        });
        let stop = self.step_backwards(thread, traps)?;
        let Some(own) = own.filter(|_| stop.cause == StopCause::Arrived) else { return Ok(stop) };
        let (plain, engine) = (self.here, &mut self.run()?.engine);
        let registers = engine.registers(thread)?;
        let space = engine.space_of(thread);
        let leaps = |last: Instruction| last.is_indirect_jump() || last.is_system_call();
        if own.contains(&registers.pc()) || !space.instruction(registers.pc()).is_some_and(leaps) {
            return Ok(stop);
        }
        let (mut all, code) = (traps.clone(), space.code(own.start).unwrap_or_default());
        let instructions = Instruction::decode_all(code, own.start).map(|next| next.address());
        all.breakpoints.extend(instructions.take_while(|address| own.contains(address)));
        self.here = Some(origin);
        self.return_here()?;
        let frame = self.step_place(thread, 0)?.frame;
        loop {
            let stop = self.go_backwards(&all)?;
            let pc = self.run()?.engine.pc(stop.thread)?;
            match stop.cause {
                StopCause::Breakpoint
                    if stop.thread == thread
                        && own.contains(&pc)
                        && self.step_place(thread, 0)?.frame == frame =>
                {
                    return Ok(Stop { cause: StopCause::Arrived, thread });
                }
                StopCause::Breakpoint if !traps.breakpoints.contains(&pc) => {}
                StopCause::Start => {
                    self.here = plain;
                    return self
                        .return_here()
                        .and_then(|_| self.stop(StopCause::Arrived, Some(thread)));
                }
                _ => return Ok(stop),
            }
        }
    }

    /// Whether a thread's function has no lines, and was called. A signal's handler was not.
    fn is_in_call_without_lines(&mut self, thread: ThreadId) -> Result<bool> {
        let engine = &mut self.run()?.engine;
        let (pc, call) = (engine.pc(thread)?, innermost_call(engine, thread)?);
        let space = engine.space_of(thread);
        let has_no_lines = |pc: u64| lines_at(space, pc, 1).is_empty();
        let call = call.and_then(|(call, _)| space.instruction(call));
        Ok(has_no_lines(pc)
            && space.function_entry(pc).is_some_and(has_no_lines)
            && call.is_some_and(|call| matches!(call.flow(), Flow::Call(1..) | Flow::IndirectCall)))
    }

    /// One instruction. A call is one too, unless `enters` accepts its lines.
    fn back_over_call(
        &mut self,
        thread: ThreadId,
        enters: &dyn Fn(&StepPlace) -> bool,
        traps: &Traps,
    ) -> Result<Stop> {
        let frame = self.step_place(thread, ALL_LINES)?.frame;
        let stop = self.step_backwards_in_frame(thread, traps)?;
        let place = (stop.cause == StopCause::Arrived)
            .then(|| self.step_place(thread, ALL_LINES))
            .transpose()?;
        if place.is_some_and(|place| place.frame < frame && !enters(&place)) {
            self.back_to_call(thread, traps)
        } else {
            Ok(stop)
        }
    }

    /// To the beginning of the line that the last instruction belongs to.
    fn back_one_line(&mut self, thread: ThreadId, enters: bool, traps: &Traps) -> Result<Stop> {
        let engine = &mut self.run()?.engine;
        let pc = engine.pc(thread)?;
        let depth = if enters { ALL_LINES } else { engine.space_of(thread).frames_at(pc).len() };
        let mut line: Option<StepPlace> = None;
        // Instructions without a line neither end a line nor begin it.
        let mut beginning = self.here;
        loop {
            // A call that ends the line before this one is for the next step.
            let engine = &mut self.run()?.engine;
            let earlier = engine.pc(thread)?.saturating_sub(1);
            let space = engine.space_of(thread);
            let may_enter = enters
                && line.as_ref().is_none_or(|line| line.lines == lines_at(space, earlier, depth));
            let is_wanted = |callee: &StepPlace| may_enter && !callee.lines.is_empty();
            let stop = if !enters && line.is_none() && self.is_in_call_without_lines(thread)? {
                self.back_to_call(thread, traps)?
            } else {
                self.back_over_call(thread, &is_wanted, traps)?
            };
            if stop.cause != StopCause::Arrived {
                return Ok(stop);
            }
            let place = self.step_place(thread, depth)?;
            let lines = place.lines.clone();
            line.take_if(|line| enters && place.is_called_from(line));
            match &line {
                Some(line)
                    if *line != place && (!place.lines.is_empty() || place.frame != line.frame) =>
                {
                    self.here = beginning;
                    return self
                        .return_here()
                        .and_then(|_| self.stop(StopCause::Arrived, Some(thread)));
                }
                _ if self.is_interrupted() => {
                    return Ok(Stop { cause: StopCause::Interrupted, thread });
                }
                None if !place.lines.is_empty() => line = Some(place),
                _ => {}
            }
            let pc = self.run()?.engine.pc(thread)?;
            let stop = self.skip_backwards(traps, |space, earlier| {
                keeps_frame(space, earlier, pc) && lines_at(space, earlier, depth) == lines
            })?;
            if stop.cause != StopCause::Arrived {
                return Ok(stop);
            } else if !lines.is_empty() {
                beginning = self.here;
            }
        }
    }

    pub fn step_back(&mut self, thread: ThreadId, step: BackStep, traps: &Traps) -> Result<Stop> {
        self.return_here()?;
        match step {
            BackStep::Instruction { enters: true } => self.step_backwards(thread, traps),
            BackStep::Instruction { enters: false } => {
                self.back_over_call(thread, &|_| false, traps)
            }
            BackStep::Line { enters } => self.back_one_line(thread, enters, traps),
            BackStep::Finish => self.back_to_call(thread, traps),
        }
    }
}
