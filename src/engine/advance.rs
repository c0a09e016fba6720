//! Letting the running thread go, and making sense of where it stops.

use std::time::{Duration, Instant};

use super::watch::{EMULATED, REPORTED, SPIN_CHECK};
use super::{Engine, Happened, Point};
use crate::arch::{Call, Registers, SYSTEM_CALL_LENGTH, abi};
use crate::error::Result;
use crate::schedule::{SignalInfo, ThreadId};
use crate::tracee::{Event, Resume, StopKind};

/// The longest that a thread runs without the engine looking at it.
const HEARTBEAT: Duration = Duration::from_millis(250);

impl Engine {
    /// Stops the running thread at this time, with [`Point::Halted`].
    pub fn set_alarm(&mut self, at: Option<Instant>) {
        self.running_mut().alarm = at;
    }

    /// Makes the next advance a single instruction.
    pub fn single_step(&mut self) {
        self.running_mut().stepping = true;
    }

    /// Goes on until something happens that the policy or the slice must hear of.
    pub(super) fn advance(&mut self) -> Result<Happened> {
        let thread = self.running().thread;
        if let Some((call, registers)) = self.running_mut().entering.take() {
            return self.handle_call(call, registers);
        }
        let registers = self.registers(thread)?;
        let (pc, passing) = (registers.pc(), self.running().passing.is_some());
        let owners = self.model.watches.owners(pc);
        if owners & REPORTED != 0
            && !std::mem::replace(&mut self.thread_mut(thread).told_of_watch, true)
        {
            self.complete_passing_call()?;
            return Ok(Happened::At(Point::Watch(pc)));
        }
        if passing && (owners != 0 || self.running().stepping) {
            self.complete_passing_call()?;
            return Ok(Happened::Nothing);
        }
        if owners & EMULATED != 0 {
            return self.emulate_instruction(registers);
        }
        // A single step over a call would make it behind the engine's back.
        let call = Call::about_to(&registers);
        if self.space.is_system_call(pc)
            && !passing
            && self.target.filter().stops(&call)
            && !crate::tracee::is_unfiltered(pc + SYSTEM_CALL_LENGTH)
        {
            return self.reach_call(call, registers.at(pc + SYSTEM_CALL_LENGTH));
        }
        let stepping = std::mem::take(&mut self.running_mut().stepping);
        let happened =
            self.run_once(if stepping || owners != 0 { Resume::Step } else { Resume::Continue })?;
        Ok(match happened {
            Happened::Nothing if stepping => Happened::At(Point::Halted),
            Happened::At(Point::Halted) => self.look_for_spin()?,
            other => other,
        })
    }

    pub(super) fn run_once(&mut self, how: Resume) -> Result<Happened> {
        let thread = self.running().thread;
        if how == Resume::Step && self.target.stop(thread) != StopKind::Signal {
            self.settle(thread)?;
        }
        let first_look = self.first_look();
        let (running, ticks) = (self.running(), self.clock().ticks);
        let deadline = if running.seeking { Some(ticks + 1) } else { running.deadline };
        // A step ends by itself, and an alarm that is already due would keep it from ever being taken.
        let alarms =
            [running.alarm, running.spin_check.due(running.seeking, first_look), self.time_limit]
                .map(|at| at.filter(|_| how != Resume::Step));
        let alarm = alarms.into_iter().flatten().fold(Instant::now() + HEARTBEAT, Instant::min);
        self.arm_clock(thread, deadline)?;
        let before = self.registers(thread)?;
        self.alarm.set(self.target.procfs().pid, self.tid(thread), alarm);
        let event = self.target.resume(thread, how);
        self.alarm.clear();
        let event = event?;
        self.collect_guard_signals()?;
        if event == Event::Interrupted {
            self.journal.flush_if_stale()?;
        }
        self.interpret(thread, how, event, &before)
    }

    fn interpret(
        &mut self,
        thread: ThreadId,
        how: Resume,
        event: Event,
        before: &Registers,
    ) -> Result<Happened> {
        let mut registers = self.registers(thread)?;
        let ticks = self.read_ticks(thread);
        let ticked = ticks != self.clock().ticks;
        let passed = self.running_mut().passing.take();
        if event == Event::Exec {
            return Ok(Happened::Replaced);
        }
        let from_outside = matches!(event, Event::Interrupted | Event::Signal(_));
        let just_returned =
            passed.is_some_and(|call| registers.in_call() && Call::entering(&registers) == call);
        let unmoved = match event {
            _ if ticked => false,
            Event::Interrupted | Event::Signal(_) if how == Resume::Step => true,
            Event::Done => registers.pc() == before.pc() && self.is_repeating(before.pc()),
            _ => {
                from_outside
                    && (registers.same_state(before)
                        || (just_returned && registers.pc() == before.pc()))
            }
        };
        self.running_mut().spin_check.moved |= !unmoved;
        self.model.watches.stepped &= how == Resume::Step || unmoved;
        if ticked {
            let elapsed = ticks.wrapping_sub(self.clock().ticks);
            self.thread_mut(thread).clock.ticks = ticks;
            self.model.time.spend(elapsed);
            self.begin_epoch(None);
            self.running_mut().spin_check.note_progress();
        }
        if from_outside && registers.will_restart() {
            // Done by hand, because a call of our own in this thread would make the kernel forget it.
            registers = registers.restarted();
            self.target.set_registers(thread, registers)?;
            self.thread_mut(thread).clock.calls -=
                u64::from(just_returned && self.running().counted);
            (self.model.watches.moved, self.running_mut().hits) = (true, None);
        } else if !unmoved {
            self.arrive(thread, event, &registers)?;
        }

        match event {
            Event::Call => return self.reach_call(Call::entering(&registers), registers),
            Event::Signal(info) if super::signals::is_fault(&info) => {
                return self.fault(info, registers);
            }
            Event::Signal(info) => self.receive(thread, info),
            Event::Trap if self.space.tick_exit(registers.pc()).is_none() => {
                let info =
                    SignalInfo { number: libc::SIGTRAP, code: libc::SI_KERNEL, fields: [0; 2] };
                return self.fault(info, registers);
            }
            _ => {}
        }
        let pc = self.pc(thread)?;
        let (running, owners) = (self.running(), self.model.watches.owners(pc));
        Ok(if running.deadline == Some(ticks) && self.space.tick_exit(pc).is_some() {
            self.set_deadline(None);
            Happened::At(Point::Deadline)
        } else if owners & REPORTED != 0 && !unmoved {
            self.thread_mut(thread).told_of_watch = true;
            Happened::At(Point::Watch(pc))
        } else if event == Event::Done && owners & SPIN_CHECK == 0 {
            Happened::Nothing
        } else {
            Happened::At(Point::Halted)
        })
    }

    /// Works out whether a position names the place that the thread has come to.
    fn arrive(&mut self, thread: ThreadId, event: Event, registers: &Registers) -> Result<()> {
        let pc = registers.pc();
        let state = self.thread_mut(thread);
        (state.told_of_watch, state.told_of_call) = (false, false);
        self.model.watches.moved = true;
        self.finish_spurious_wake(thread, registers)?;
        self.running_mut().hits = match self.space.tick_exit(pc) {
            _ if event == Event::Call => None,
            Some(exit) => {
                self.target.set_registers(thread, registers.at(exit))?;
                self.begin_epoch(Some(exit));
                Some(1)
            }
            _ => self.model.watches.arrive(pc),
        };
        Ok(())
    }

    /// A step through a `rep` instruction does one round of it.
    fn is_repeating(&self, pc: u64) -> bool {
        self.space.instruction(pc).is_some_and(|instruction| instruction.repeats())
    }

    /// The `hits` of the position at which the running thread stands, if one names the place.
    pub fn position(&mut self) -> Result<Option<u64>> {
        let pc = self.pc(self.running().thread)?;
        if self.running().hits.is_none() && self.running().entering.is_none() {
            let nameable =
                self.space.runtime_at(pc).is_none() && !(abi::PAGE..abi::DATA).contains(&pc);
            let ticks = self.thread(self.running().thread).armed.is_some();
            self.running_mut().hits =
                (nameable && ticks && self.space.ticks_before_repeating(pc)).then_some(1);
        }
        Ok(self.running().hits)
    }

    /// A signal that the thread's own instruction raised. It needs no position, since it happens
    /// again in every replay.
    fn fault(&mut self, info: SignalInfo, registers: Registers) -> Result<Happened> {
        let reads_counter =
            self.instruction_at(registers.pc()).is_some_and(|next| next.reads_time_stamp());
        if info.number == libc::SIGSEGV && info.code == libc::SI_KERNEL && reads_counter {
            return self.emulate_instruction(registers);
        }
        self.count_call(-i64::from(info.number));
        self.deliver(info, None, Happened::At(Point::AfterCall(Call::new(-1, &[]))))
    }
}
