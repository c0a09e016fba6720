//! A call's way from the stop, through its handler, to the thread going on or blocking.

use super::policy::Point;
use super::probes::Probing;
use super::slice::{Executor, Happened};
use crate::arch::{Call, Registers};
use crate::calls::{
    Action, HARDWARE_RANDOM, Request, TIME_STAMP, Treatment, ask_handler, is_futex_wake,
    reads_clock, time_stamp, treatment,
};
use crate::core::MAX_THREADS;
use crate::core::time::CALL_COST;
use crate::error::{Error, Result};
use crate::machine::Fact;
use crate::model::{Awaited, CallState, Restart, State, Thread, Wait};
use crate::schedule::{Birth, End, Entry, ProcessChange, Refusal};
use crate::tracee::{Event, StopKind};

impl Executor<'_> {
    /// The thread has come to a call that the filter names. `registers` are at its resumption address.
    pub fn reach_call(&mut self, call: Call, registers: Registers) -> Result<Happened> {
        let (thread, request) =
            (self.slice.thread, Request::new(call, registers.clobbered_by_call()));
        self.probes().offer_call(thread, &call, &registers)?;
        let is_this = |refusal: &&Refusal| call.number == i64::from(refusal.call);
        let action = match self.machine.state.refused.iter().find(is_this) {
            Some(refusal) => Action::Return(-i64::from(refusal.errno)),
            None => match treatment(&self.context(), &request) {
                Treatment::Counted => return Ok(self.announce_call(&request)),
                Treatment::Silent => ask_handler(&mut self.context(), &request)?,
                Treatment::Ignored => Action::Pass,
            },
        };
        self.slice.counted = false;
        let result = match action {
            Action::Pass if self.can_pass() => {
                self.own_mut().call = CallState::Passing(call);
                None
            }
            Action::Moved => None,
            Action::Return(result) => Some(result),
            Action::Mapped { address, image, bias } => {
                Some(self.machine.load_module(image, bias).map(|()| address)?)
            }
            _ => Some(self.machine.call(thread, &call)?),
        };
        self.lose_position();
        result
            .map_or(Ok(()), |result| self.machine.set_result(thread, request.registers, result))?;
        Ok(Happened::Nothing)
    }

    /// The policy hears of a call once, even if the thread is switched out before it and comes again.
    fn announce_call(&mut self, request: &Request) -> Happened {
        self.context().close_batch();
        self.own_mut().call = CallState::Entering(request.call, request.registers);
        match std::mem::replace(&mut self.own_mut().told_of_call, true) {
            true => Happened::Nothing,
            false => Happened::At(Point::BeforeCall(request.call)),
        }
    }

    /// Moves the thread's clock by one call.
    pub fn count_call(&mut self, number: i64) {
        self.context().close_batch();
        self.own_mut().clock.calls += 1;
        self.machine.state.generation += 1;
        self.context().mix(&number.to_le_bytes());
        self.begin_epoch(None);
        self.slice.counted = true;
        self.slice.spin_check.note_call();
    }

    pub fn handle_call(&mut self, call: Call, registers: Registers) -> Result<Happened> {
        if self.machine.world.live().len() >= MAX_THREADS {
            return Err(Error::new(format!(
                "the program has {MAX_THREADS} threads at once, which is the limit"
            )));
        }
        self.count_call(call.number);
        // Some wakes never stop a thread, so none may show in its time.
        if !is_futex_wake(&call) {
            self.machine.world.time.spend(CALL_COST);
        }
        let streak = &mut self.machine.state.inputs.clock_streak;
        *streak = if reads_clock(call.number) { streak.saturating_add(1) } else { 0 };
        if reads_clock(call.number) {
            self.machine.learn(Fact::ReadsClock);
        }
        let action = ask_handler(&mut self.context(), &Request::new(call, registers))?;
        self.carry_out(call, registers, action)
    }

    /// Does what the handler of a counted call has asked for.
    pub fn carry_out(
        &mut self,
        call: Call,
        registers: Registers,
        action: Action,
    ) -> Result<Happened> {
        let thread = self.slice.thread;
        let result = match action {
            Action::Return(result) => result,
            Action::Pass if self.can_pass() => {
                self.own_mut().call = CallState::Passing(call);
                self.stand_at(registers.pc());
                return Ok(Happened::At(Point::AfterCall(call)));
            }
            Action::Pass => self.machine.call(thread, &call)?,
            Action::Created(child) => {
                if self.slice.tape.is_kept {
                    let function = self.machine.start_function_name(child);
                    self.machine.news.push(Entry::Birth(Birth { parent: thread, function }));
                }
                self.machine.world.thread(child).seen_tid.into()
            }
            Action::Forked { child, waits } => {
                let birth = Entry::Birth(Birth { parent: thread, function: String::new() });
                self.machine.news.extend([birth, Entry::Process(child, ProcessChange::Forked)]);
                let Thread { seen_tid, process, .. } = *self.machine.world.thread(child);
                if waits {
                    return self.block(
                        call,
                        registers,
                        Wait {
                            result: Some(seen_tid.into()),
                            ..Wait::new(Awaited::Vfork(process), None, Restart::Always)
                        },
                    );
                }
                seen_tid.into()
            }
            Action::Executed => {
                (self.slice.has_executed, self.slice.spin_check) = (true, Default::default());
                // A debugger's time counts the slice's arrivals, and must not go back.
                self.slice.probing =
                    Probing { used: self.slice.probing.used, ..Probing::default() };
                return self.carry_out(call, registers, Action::Moved);
            }
            Action::Mapped { address, image, bias } => {
                self.machine.load_module(image, bias).map(|()| address)?
            }
            Action::Block(wait) => return self.block(call, registers, wait),
            Action::Moved => {
                let pc = self.pc()?;
                self.stand_at(pc);
                return Ok(Happened::At(Point::AfterCall(call)));
            }
            Action::ExitThread => return Ok(self.end_in(call, registers, End::Exited)),
            Action::Finish(outcome) => {
                let end = self.end_process(outcome);
                return Ok(self.end_in(call, registers, end));
            }
            Action::RunOut(call) => return Ok(self.end_in(call, registers, End::Finished)),
            Action::Replaced => return Ok(Happened::Replaced),
        };
        self.return_from(call, registers, result)
    }

    fn block(&mut self, call: Call, registers: Registers, wait: Wait) -> Result<Happened> {
        let thread = self.slice.thread;
        self.machine.park(thread, &call, &registers)?;
        // The call's mask may let through a signal that the kernel already holds.
        if wait.mask.is_some() {
            self.machine.world.process_of_mut(thread).signals.suspects.push(thread);
        }
        self.own_mut().state =
            State::Waiting(Box::new(Wait { call: Some((call, registers)), ..wait }));
        Ok(Happened::Over(End::Blocked))
    }

    /// The slice ends with a call that never returns. It is made once the slice is written down.
    fn end_in(&mut self, call: Call, registers: Registers, end: End) -> Happened {
        self.own_mut().call = CallState::Entering(call, registers);
        Happened::Over(end)
    }

    /// Whether the kernel makes the call if the thread is simply let go.
    fn can_pass(&self) -> bool {
        self.machine.stop_kind(self.slice.thread) == StopKind::Entry
    }

    pub fn return_from(
        &mut self,
        call: Call,
        registers: Registers,
        result: i64,
    ) -> Result<Happened> {
        self.machine.set_result(self.slice.thread, registers, result)?;
        self.slice.tape.progressed = true;
        self.stand_at(registers.pc());
        Ok(Happened::At(Point::AfterCall(call)))
    }

    /// The time-stamp counter and hardware randomness are inputs, and move the clock as a call does.
    pub fn emulate_instruction(&mut self, registers: Registers) -> Result<Happened> {
        let pc = registers.pc();
        let unreadable = || Error::new(format!("cannot read the instruction at {pc:#x}"));
        let instruction = self.machine.instruction_at(pc).ok_or_else(unreadable)?;
        if instruction.reads_processor_number() {
            self.set_registers(instruction.on_first_processor(registers, crate::sys::cpuid))?;
            self.arrive(self.slice.thread, Event::Done, &registers.at(instruction.end()))?;
            return Ok(Happened::Nothing);
        }
        let number = if instruction.reads_time_stamp() { TIME_STAMP } else { HARDWARE_RANDOM };
        // The loader only times itself, for statistics that nobody asked for.
        let in_loader = self.context().is_in_loader(pc);
        if !in_loader {
            self.count_call(number);
            self.machine.world.time.spend(CALL_COST);
        }
        let after = if number == TIME_STAMP {
            self.machine.state.inputs.clock_streak += 1;
            let stamp = if in_loader { 0 } else { time_stamp(&mut self.context())? };
            instruction.with_time_stamp(registers, stamp)
        } else {
            instruction.with_randomness(registers, |length| self.context().random_bytes(length))
        };
        self.set_registers(after)?;
        if in_loader {
            self.slice.hits = None;
            return Ok(Happened::Nothing);
        }
        self.stand_at(after.pc());
        Ok(Happened::At(Point::AfterCall(Call::new(number, &[]))))
    }
}
