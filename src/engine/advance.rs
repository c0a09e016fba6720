//! Letting the running thread go, and making sense of where it stops.

use std::time::{Duration, Instant};

use super::policy::Point;
use super::slice::{Executor, Happened};
use crate::arch::{Call, Registers, SYSTEM_CALL_LENGTH};
use crate::core::time::CALL_COST;
use crate::error::Result;
use crate::machine::HEARTBEAT;
use crate::model::{Owners, is_fault};
use crate::schedule::{End, Outcome, SignalInfo, ThreadId};
use crate::tracee::{Event, Resume, StopKind};

impl Executor<'_> {
    /// Goes on until something happens that the policy or the slice must hear of.
    pub fn advance(&mut self) -> Result<Happened> {
        if let Some((call, registers)) = self.own_mut().take_entering() {
            return self.handle_call(call, registers);
        }
        if std::mem::take(&mut self.slice.probing.owes_report) {
            return Ok(Happened::At(Point::Halted));
        }
        let registers = self.registers()?;
        // A trap lies behind its thread. Any other fault happens again, with all that the kernel says of it.
        if let Some(trap) = self.slice.paused_at.filter(|info| info.number == libc::SIGTRAP) {
            return self.fault(trap, registers);
        }
        let (pc, passing) = (registers.pc(), self.own().passing().is_some());
        let owners = self.machine.watches().owners(pc);
        if owners.is_reported() && !std::mem::replace(&mut self.own_mut().told_of_watch, true) {
            self.machine.complete_passing_call()?;
            return Ok(Happened::At(Point::Watch(pc)));
        }
        if passing && (!owners.is_empty() || self.slice.stepping) {
            self.machine.complete_passing_call()?;
            return Ok(Happened::Nothing);
        }
        if owners.contains(Owners::EMULATED) {
            return self.emulate_instruction(registers);
        }
        // A single step over a call would make it behind the engine's back.
        let call = Call::about_to(&registers);
        if self.space().is_system_call(pc)
            && !passing
            && self.machine.target().filter().stops(&call)
            && !crate::tracee::is_unfiltered(pc + SYSTEM_CALL_LENGTH)
        {
            return self.reach_call(call, registers.at(pc + SYSTEM_CALL_LENGTH));
        }
        if !passing && std::mem::take(&mut self.slice.spin_check.is_requested) {
            return self.analyse_loop(Some(Duration::ZERO));
        }
        let stepping = std::mem::take(&mut self.slice.stepping);
        let happened = self.run_once(if stepping || !owners.is_empty() {
            Resume::Step
        } else {
            Resume::Continue
        })?;
        Ok(match happened {
            Happened::Nothing if stepping => Happened::At(Point::Halted),
            // The probe ahead of the instruction has trapped, so the step is still to be taken.
            Happened::At(Point::OutOfWork | Point::Step(_)) if stepping => {
                self.slice.stepping = true;
                happened
            }
            // A loop that has a probe needs no look: it has a position there.
            Happened::At(Point::Halted) if self.slice.probing.has_arrived => {
                self.cancel_spin_check()?;
                self.slice.spin_check.note_call();
                happened
            }
            Happened::At(Point::Halted) => self.look_for_spin()?,
            other => other,
        })
    }

    /// Lets the thread go once, with its clock and the alarm set.
    pub fn run_once(&mut self, how: Resume) -> Result<Happened> {
        let thread = self.slice.thread;
        if how == Resume::Step && self.machine.stop_kind(thread) != StopKind::Signal {
            self.machine.settle(thread)?;
            // A signal that the thread has just sent itself comes before its next instruction.
            if self.machine.has_signal(thread) || self.machine.announced.is_some() {
                let before = self.registers()?;
                return self.interpret(thread, how, Event::Interrupted, &before);
            }
        }
        let now = self.machine.roughly_now();
        let first_look = now + self.first_look();
        let (running, ticks) = (&*self.slice, self.own().clock.ticks);
        let deadline = if running.seeking { Some(ticks + 1) } else { running.deadline };
        // A step ends by itself, and an alarm that is already due would keep it from ever being taken.
        let alarms = [
            running.alarm,
            running.spin_check.due(running.seeking, first_look),
            self.machine.limits.timeout,
        ]
        .map(|at| at.filter(|_| how != Resume::Step));
        let alarm = alarms.into_iter().flatten().fold(now + HEARTBEAT, Instant::min);
        self.machine.arm_clock(thread, deadline)?;
        let before = self.registers()?;
        let event = self.run_within_budgets(how, alarm)?;
        self.machine.look_at_time();
        self.machine.collect_guard_signals();
        if event == Event::Left {
            return Ok(Happened::Over(End::Blocked));
        }
        self.interpret(self.slice.thread, how, event, &before)
    }

    /// Brings the model up to date with a stop. `before` are the registers that the thread was let go with.
    fn interpret(
        &mut self,
        thread: ThreadId,
        how: Resume,
        event: Event,
        before: &Registers,
    ) -> Result<Happened> {
        let mut registers = self.registers()?;
        let ticks = self.machine.read_ticks(thread);
        let ticked = ticks != self.own().clock.ticks;
        let passed = self.own_mut().take_passing();
        if event == Event::Exec {
            return Ok(Happened::Replaced);
        }
        let from_outside = matches!(event, Event::Interrupted | Event::Signal(_));
        // The stop came in the call that was being passed, or on its way out of that.
        let just_returned =
            passed.is_some_and(|call| registers.in_call() && Call::entering(&registers) == call);
        // A stop from outside can come before the thread has run at all. That is no new arrival.
        let unmoved = match event {
            _ if ticked => false,
            Event::Interrupted | Event::Signal(_) | Event::Probe if how == Resume::Step => true,
            _ if how == Resume::Continue && self.slice.probing.has_arrived => false,
            Event::Done => registers.pc() == before.pc() && self.is_repeating(before.pc()),
            _ => {
                from_outside
                    && (registers.same_state(before)
                        || (just_returned && registers.pc() == before.pc()))
            }
        };
        self.slice.spin_check.moved |= !unmoved;
        self.own_mut().has_left_handler &= unmoved;
        self.machine.watches_mut().stepped &= how == Resume::Step || unmoved;
        if ticked {
            let elapsed = ticks.wrapping_sub(self.own().clock.ticks);
            self.own_mut().clock.ticks = ticks;
            self.machine.world.time.spend(if self.machine.options.ignores_ticks {
                0
            } else {
                elapsed
            });
            self.begin_epoch(None);
            self.slice.spin_check.note_progress();
        }
        if from_outside && registers.will_restart() {
            // The stop has interrupted a call. It is restarted by hand, because any call of our own in
            // this thread would make the kernel forget to. It will then be counted again.
            registers = registers.restarted();
            self.set_registers(registers)?;
            self.own_mut().clock.calls -= u64::from(just_returned && self.slice.counted);
            self.lose_position();
        } else if !unmoved {
            self.arrive(thread, event, &registers)?;
        }

        match event {
            Event::Call => return self.reach_call(Call::entering(&registers), registers),
            Event::Signal(info) if is_fault(&info) => {
                return self.fault(info, registers);
            }
            Event::Signal(info) => self.machine.receive(thread, info),
            Event::Trap if self.space().tick_exit(registers.pc()).is_none() => {
                if let Some(onward) = self.machine.mend_copied_trap(registers.pc()) {
                    self.lose_position();
                    return self.set_registers(registers.at(onward)).map(|()| Happened::Nothing);
                }
                let info =
                    SignalInfo { number: libc::SIGTRAP, code: libc::SI_KERNEL, fields: [0; 2] };
                return self.fault(info, registers);
            }
            _ => {}
        }
        let pc = self.pc()?;
        let (running, owners) = (&*self.slice, self.machine.watches().owners(pc));
        Ok(if running.deadline == Some(ticks) && self.space().tick_exit(pc).is_some() {
            self.slice.deadline = None;
            Happened::At(Point::Deadline)
        } else if event == Event::Probe {
            Happened::At(self.point_at_probe(pc))
        } else if owners.is_reported() && !unmoved {
            self.own_mut().told_of_watch = true;
            Happened::At(Point::Watch(pc))
        } else if event == Event::Done && !owners.contains(Owners::SPIN_CHECK) {
            Happened::Nothing
        } else {
            Happened::At(Point::Halted)
        })
    }

    /// Works out whether a position names the place that the thread has come to.
    pub(super) fn arrive(
        &mut self,
        thread: ThreadId,
        event: Event,
        registers: &Registers,
    ) -> Result<()> {
        let pc = registers.pc();
        let state = self.own_mut();
        (state.told_of_watch, state.told_of_call) = (false, false);
        self.machine.watches_mut().moved = true;
        self.machine.finish_spurious_wake(thread, registers)?;
        self.slice.hits = match self.space().tick_exit(pc) {
            _ if event == Event::Call => None,
            Some(exit) => {
                self.set_registers(registers.at(exit))?;
                self.begin_epoch(Some(exit));
                Some(1)
            }
            _ => self.machine.watches_mut().arrive(pc),
        };
        Ok(())
    }

    /// A step through a `rep` instruction does one round of it.
    fn is_repeating(&self, pc: u64) -> bool {
        self.space().instruction(pc).is_some_and(|instruction| instruction.repeats())
    }

    /// A signal that the thread's own instruction raised. It needs no position, since it happens
    /// again in every replay.
    fn fault(&mut self, info: SignalInfo, registers: Registers) -> Result<Happened> {
        let reads_counter =
            self.machine.instruction_at(registers.pc()).is_some_and(|next| next.reads_time_stamp());
        if info.number == libc::SIGSEGV && info.code == libc::SI_KERNEL && reads_counter {
            self.machine.undo_own_fault(self.slice.thread)?;
            return self.emulate_instruction(registers);
        }
        if let Some(onward) = (info.fields[0] == registers.pc())
            .then(|| self.machine.mend_copied_code(registers.pc()))
            .flatten()
        {
            self.machine.undo_own_fault(self.slice.thread)?;
            self.lose_position();
            return self.set_registers(registers.at(onward)).map(|()| Happened::Nothing);
        }
        if self.machine.options.stops_at_faults {
            self.machine.fatal_signal = Some(info);
            self.machine.conclude(Outcome::Signal(info.number as u8));
            return Ok(Happened::Over(End::Finished));
        }
        if self.slice.paused_at.take().is_none()
            && let Some(signal) = self.machine.survivable(self.slice.thread, info)
        {
            (self.slice.paused_at, self.machine.announced) = (Some(info), Some(signal));
            return Ok(Happened::Nothing);
        }
        self.count_call(-i64::from(info.number));
        self.machine.world.time.spend(CALL_COST);
        self.deliver(info, None, Happened::At(Point::AfterCall(Call::new(-1, &[]))))
    }
}
