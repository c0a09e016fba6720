//! `step`, `next`, `finish` and their kin.
//!
//! GDB does the stepping, so it means what it always means. But any stop of the engine's ends GDB's
//! step: a system call, a deadline, a switch. The thread is then brought back to the frame in which the
//! step began, when its turn comes, and GDB is asked again.

use rustc_hash::FxHashSet;

use super::breakpoints::number_of;
use super::goal::{Goal, Halt, StepKind, Stepping};
use super::{Debugger, Done, refuse, say};
use crate::arch::FrameRegisters;
use crate::mi::{Command, Fields};
use crate::schedule::ThreadId;

/// How many functions one step of GDB's is expected to pass through.
const TRAPPED_FRAMES: usize = 4;

/// The stack pointer of each frame's caller.
fn frame_ids(frames: &[FrameRegisters]) -> impl Iterator<Item = u64> {
    frames.iter().skip(1).map(|caller| caller.sp).chain([u64::MAX])
}

impl Debugger<'_> {
    pub(super) fn selected_thread(&self) -> Done<ThreadId> {
        let number = self.ask(Command::evaluate_c("$_thread"))?.number("value").unwrap_or(0);
        self.thread_of(number).map_or_else(|| refuse("No live thread is selected. Choose one with `thread`; `info schedule` lists those of all processes."), Ok)
    }

    fn begin_step(&mut self, kind: StepKind, location: &str) -> Done<Stepping> {
        let thread = self.selected_thread()?;

        let selected = self.ask(Command::selected_frame())?;
        let selected = selected.nested("frame").cloned().unwrap_or_default();
        let by_instruction = matches!(kind, StepKind::StepInstruction | StepKind::NextInstruction);
        let level = selected.number("level").filter(|_| !by_instruction).unwrap_or(0);
        let depth =
            self.ask(Command::stack_depth())?.number("depth").unwrap_or(1).saturating_sub(level);
        if kind == StepKind::Finish && depth <= 1 {
            return refuse("\"finish\" not meaningful in the outermost frame.");
        }
        // GDB's frames of inlined calls have their caller's address.
        let listed = self.ask(Command::frames(level as u32 + 1))?;
        let mut addresses: Vec<_> =
            listed.rows("stack").filter_map(|frame| frame.number("addr")).collect();
        let pc = addresses.last().copied().unwrap_or(0);
        addresses.dedup();
        let frames = self.engine.backtrace(thread)?;
        let same_pc = |index: &usize| frames[*index].pc == pc;
        let index = (addresses.len().saturating_sub(1)..frames.len())
            .find(same_pc)
            .or((0..frames.len()).find(same_pc));
        let mut stepping = Stepping {
            thread,
            kind,
            frame: frame_ids(&frames).nth(index.unwrap_or(0)).unwrap_or(u64::MAX),
            depth,
            line: selected.number("line"),
            pc,
            start: (self.engine.thread(thread).clock, self.engine.registers(thread)?),
            locations: Vec::new(),
            hidden: Vec::new(),
            trapped: FxHashSet::default(),
            asked_gdb: false,
            returned: None,
        };
        if let StepKind::Location { .. } = kind {
            stepping.locations = self.addresses_of(location)?;
        }
        Ok(stepping)
    }

    pub(super) fn addresses_of(&self, location: &str) -> Done<Vec<u64>> {
        let reply = self.ask(Command::break_at_location(location))?;
        let breakpoint = reply.nested("bkpt").cloned().unwrap_or_default();
        self.delete_hidden(&[number_of(&breakpoint)])?;
        Ok(breakpoint
            .rows("locations")
            .chain([&breakpoint])
            .filter_map(|place| place.number("addr"))
            .collect())
    }

    pub(super) fn step_command(&mut self, kind: StepKind, argument: &str) -> Done {
        let counted = !matches!(kind, StepKind::Location { .. } | StepKind::Finish);
        for _ in 0..if counted { self.count(argument)? } else { 1 } {
            if self.engine.outcome().is_some() {
                return self.continue_to(Goal::End);
            }
            let (mut stepping, switch) = (self.begin_step(kind, argument)?, self.policy.switch);
            // As in GDB, a step from the stop at a signal ends at its handler.
            if counted && self.about_to_handle == Some(stepping.thread) {
                stepping.kind = StepKind::StepInstruction;
            }
            let (thread, before) = (stepping.thread, self.frame_identity()?);
            if kind == StepKind::Finish {
                say(format!(
                    "Run till exit from {}",
                    self.capture("frame")?.lines().next().unwrap_or_default()
                ))?;
            }
            let halt = self.proceed(&mut Goal::Step(&mut stepping));
            self.delete_hidden(&stepping.hidden)?;
            let halt = halt?;
            let Halt::Arrived(_) = halt else { return self.announce(halt) };
            self.prepare_for_prompt()?;
            if self.policy.switch > switch && self.stops_at_switches {
                say(format!(
                    "[Other threads have had their turns; now after switch {}]",
                    self.policy.switch
                ))?;
            }
            if !self.engine.live().contains(&thread) {
                say(format!("[Thread {thread} has exited]"))?;
                return self.announce(Halt::Interrupted);
            }
            self.ask(Command::thread_select(self.threadnum(thread)))?;
            self.ask(Command::select_frame(0))?;
            let by_instruction =
                matches!(kind, StepKind::StepInstruction | StepKind::NextInstruction);
            self.show_frame(counted && self.frame_identity()? == before, by_instruction)?;
            if let Some(returned) = stepping.returned {
                say(returned)?;
            }
            self.show_displays()?;
        }
        Ok(())
    }

    fn frame_identity(&self) -> Done<(Option<u64>, Option<String>)> {
        let selected = self.ask(Command::selected_frame())?;
        let frame = selected.nested("frame").cloned().unwrap_or_default();
        let depth = self
            .ask(Command::stack_depth())?
            .number("depth")
            .zip(frame.number("level"))
            .map(|(depth, level)| depth - level);
        Ok((depth, frame.text("func").map(String::from)))
    }

    fn stop_at(&self, stepping: &mut Stepping, addresses: impl IntoIterator<Item = u64>) -> Done {
        for address in addresses {
            if stepping.trapped.insert(address) {
                let breakpoint =
                    Command::break_at(address, Some(self.threadnum(stepping.thread)), None);
                stepping.hidden.push(self.gdb().plant_hidden(breakpoint)?);
            }
        }
        Ok(())
    }

    /// Called before each step of the engine, with the stops of the last. Returns whether the user's
    /// step is over, and otherwise prepares its next part.
    pub(super) fn guide(&mut self, stepping: &mut Stepping, stops: &[Fields]) -> Done<bool> {
        let thread = stepping.thread;
        if self.engine.thread(thread).has_exited() {
            return Ok(true);
        }
        let own_stop = stops
            .last()
            .filter(|stop| stop.number("thread-id") == Some(self.threadnum(thread).into()));
        let is_running = self.engine.current() == Some(thread);
        if (!is_running && own_stop.is_none())
            || self.engine.thread(thread).wait().is_some()
            || self.engine.slice().is_some_and(|slice| slice.is_in_call())
        {
            return Ok(false);
        }
        let registers = self.engine.registers(thread)?;
        let moved = self.engine.thread(thread).clock != stepping.start.0
            || !registers.same_state(&stepping.start.1);
        let frames = self.engine.backtrace(thread)?;
        let ids: Vec<u64> = frame_ids(&frames).collect();
        let in_runtime = self.debugged_space().runtime_at(registers.pc()).is_some();
        // How many calls deep the thread is, below the frame in which the step began or an outer one.
        let mut below = ids.iter().position(|&id| id >= stepping.frame).unwrap_or(0);
        let has_returned = ids[below] > stepping.frame && below == 0;
        let reasons: Vec<String> = own_stop
            .iter()
            .flat_map(|stop| stop.all("reason"))
            .filter_map(|reason| reason.text())
            .map(String::from)
            .collect();
        if let Some(value) =
            own_stop.and_then(|stop| stop.text("gdb-result-var").zip(stop.text("return-value")))
        {
            stepping.returned = Some(format!("Value returned is {} = {}", value.0, value.1));
        }

        match stepping.kind {
            StepKind::StepInstruction | StepKind::NextInstruction if !moved || in_runtime => {
                if let Some(mut slice) = self.engine.slice().filter(|_| is_running) {
                    slice.single_step();
                }
                return Ok(false);
            }
            StepKind::StepInstruction => return Ok(true),
            StepKind::NextInstruction if below == 0 => return Ok(true),
            StepKind::Location { anywhere } => {
                let arrived = moved
                    && stepping.locations.contains(&registers.pc())
                    && (anywhere || below == 0);
                let caller = frames.get(below + 1).map(|caller| caller.pc);
                self.stop_at(
                    stepping,
                    [stepping.locations.clone(), Vec::from_iter(caller)].concat(),
                )?;
                return Ok(arrived || has_returned);
            }
            StepKind::Finish if has_returned => return Ok(true),
            StepKind::Step if below > 0 && moved => {
                // It has entered a function that has lines, and that is where the step is to end.
                let callee = self.debugged_space().frames_at(frames[below - 1].inside());
                below -= usize::from(
                    frames[below].pc != stepping.pc && callee.iter().any(|frame| frame.line > 0),
                );
            }
            _ => {}
        }
        let by_gdb = std::mem::take(&mut stepping.asked_gdb)
            && reasons.iter().any(|reason| {
                ["end-stepping-range", "function-finished", "location-reached"]
                    .contains(&reason.as_str())
            });
        if stepping.kind == StepKind::Step && by_gdb && !in_runtime {
            return Ok(true);
        }
        if below > 0 {
            if stepping.trapped.contains(&frames[below].pc) {
                return Ok(false);
            }
            // An exception or a `longjmp` may pass the return address.
            let reach = if stepping.kind == StepKind::Finish { 1 } else { TRAPPED_FRAMES };
            let outer = frames[below..].iter().take(reach);
            let space = self.debugged_space();
            let landings = outer.flat_map(|frame| space.landings_in_function(frame.inside()));
            let places = Vec::from_iter(landings.chain([frames[below].pc]));
            return self.stop_at(stepping, places).map(|()| false);
        }
        self.step_in_frame(stepping, registers.pc(), moved, by_gdb, is_running)
    }

    /// The thread is in the frame in which the step began, or in a caller.
    fn step_in_frame(
        &mut self,
        stepping: &mut Stepping,
        pc: u64,
        moved: bool,
        by_gdb: bool,
        is_running: bool,
    ) -> Done<bool> {
        let threadnum = self.threadnum(stepping.thread);
        if let Some(target) = self.engine.debugger() {
            target.show_registers(stepping.thread)?;
        }
        let depth =
            self.ask(Command::stack_depth().in_thread(threadnum))?.number("depth").unwrap_or(0);
        let frame = self.ask(Command::selected_frame().in_thread(threadnum))?;
        let line = frame.nested("frame").and_then(|frame| frame.number("line"));
        let on_new_line =
            moved && (by_gdb || (line != stepping.line && self.debugged_space().begins_line(pc)));
        let over = match stepping.kind {
            StepKind::Finish => depth < stepping.depth,
            StepKind::Step => on_new_line,
            StepKind::Until => {
                on_new_line
                    && (depth < stepping.depth || (depth == stepping.depth && pc > stepping.pc))
            }
            _ => {
                on_new_line
                    && depth <= stepping.depth
                    && (line != stepping.line || depth < stepping.depth || pc <= stepping.pc)
            }
        };
        if over || !is_running {
            return Ok(over);
        }
        // After a return, GDB steps on through the caller's line.
        let (frames, space) = (self.engine.backtrace(stepping.thread)?, self.debugged_space());
        let traps = frames
            .iter()
            .take(TRAPPED_FRAMES)
            .map(|frame| space.tick_traps_in_function(frame.inside()));
        // A signal's handler returns to a system call.
        let calls = frames.iter().take(2).flat_map(|frame| space.transitions_in_function(frame.pc));
        let mut entries: Vec<u64> = traps.flatten().chain(calls).collect();
        entries.retain(|&address| stepping.trapped.insert(address));
        // These are for every thread: GDB would single-step the others over them.
        stepping.hidden.extend(self.plant_hidden_at(entries)?);
        let (how, level) = match stepping.kind {
            StepKind::Finish => ("finish", depth - stepping.depth),
            StepKind::Step => ("step", 0),
            StepKind::Until => ("until", 0),
            _ => ("next", 0),
        };
        self.gdb().motion = Some(Command::step_source(how, threadnum, level));
        stepping.asked_gdb = true;
        Ok(false)
    }
}
