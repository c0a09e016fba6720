//! A call's way from the stop, through its handler, to the thread going on or blocking.

use super::{Action, Clocked, Request, clocks, lookup};
use crate::arch::{Call, Registers};
use crate::engine::facts::Fact;
use crate::engine::thread::{Awaited, State, Wait};
use crate::engine::{Engine, Happened, Point};
use crate::error::{Error, Result};
use crate::schedule::End;
use crate::tracee::StopKind;

/// What a call costs in logical time.
const CALL_COST: u64 = 2_000;

impl Engine {
    /// The running thread has come to a call that the filter names.
    pub(in crate::engine) fn reach_call(
        &mut self,
        call: Call,
        registers: Registers,
    ) -> Result<Happened> {
        let registers = registers.clobbered_by_call();
        if let Some(refusal) =
            self.model.refused.iter().find(|refusal| call.number == i64::from(refusal.call))
        {
            self.set_result(registers, -i64::from(refusal.errno))?;
            (self.running_mut().hits, self.model.watches.moved) = (None, true);
            return Ok(Happened::Nothing);
        }
        let entry = lookup(call.number, self.version())
            .ok_or_else(|| Error::new(format!("system call {} has no handler", call.number)))?;
        let in_loader =
            || self.space.locate(registers.pc()).is_some_and(|(module, _)| module.is_loader());
        let ignored = entry.clocked == Clocked::OutsideLoader
            && (in_loader() || self.is_unclocked_read(&call));
        if !ignored && entry.clocked != Clocked::Never && !self.is_unclocked_open(&call) {
            self.close_batch();
            self.running_mut().entering = Some((call, registers));
            let told =
                std::mem::replace(&mut self.thread_mut(self.running().thread).told_of_call, true);
            return Ok(if told {
                Happened::Nothing
            } else {
                Happened::At(Point::BeforeCall(call))
            });
        }
        let request = Request { call, registers, earlier: None, expired: false };
        let action = if ignored { Action::Pass } else { (entry.handler)(self, &request)? };
        (self.running_mut().counted, self.running_mut().hits, self.model.watches.moved) =
            (false, None, true);
        let result = match action {
            Action::Pass if self.can_pass() => {
                self.running_mut().passing = Some(call);
                return Ok(Happened::Nothing);
            }
            Action::Moved => return Ok(Happened::Nothing),
            Action::Return(result) => result,
            _ => self.call(&call)?,
        };
        self.set_result(registers, result)?;
        Ok(Happened::Nothing)
    }

    pub(in crate::engine) fn count_call(&mut self, number: i64) {
        self.close_batch();
        self.thread_mut(self.running().thread).clock.calls += 1;
        self.mix(&number.to_le_bytes());
        self.model.time.spend(CALL_COST);
        self.begin_epoch(None);
        let running = self.running_mut();
        running.counted = true;
        running.spin_check.note_call();
    }

    pub(in crate::engine) fn handle_call(
        &mut self,
        call: Call,
        registers: Registers,
    ) -> Result<Happened> {
        self.count_call(call.number);
        let streak = &mut self.model.inputs.clock_streak;
        *streak = if clocks::reads_clock(call.number) { streak.saturating_add(1) } else { 0 };
        if *streak == 1 {
            self.learn(Fact::ReadsClock);
        }
        self.attempt(&Request { call, registers, earlier: None, expired: false })
    }

    /// Goes on with a call that blocked, when neither a wake nor a signal has decided its result.
    pub(in crate::engine) fn resume_call(
        &mut self,
        call: Call,
        registers: Registers,
        wait: Wait,
        expired: bool,
    ) -> Result<Happened> {
        let result = match wait.what {
            Awaited::Futex { .. } if expired && wait.deadline.is_none() => {
                return self.wake_spuriously(call, registers);
            }
            Awaited::Futex { .. } | Awaited::Lock { .. } if expired => -i64::from(libc::ETIMEDOUT),
            Awaited::Futex { address, shared: Some(value), .. } => self
                .await_outside("another process to change a futex", |engine| {
                    Ok((engine.target.procfs().int(address) != Some(value)).then_some(0))
                })?,
            Awaited::Futex { .. } | Awaited::Sleep => 0,
            _ => return self.attempt(&Request { call, registers, earlier: Some(wait), expired }),
        };
        self.return_from(call, registers, result)
    }

    fn attempt(&mut self, request: &Request) -> Result<Happened> {
        let (thread, Request { call, registers, .. }) = (self.running().thread, request);
        let handler = lookup(call.number, self.version()).map(|entry| entry.handler);
        let action = handler.map_or(Ok(Action::Pass), |handler| handler(self, request))?;
        let leaving = Some((*call, *registers));
        Ok(match action {
            Action::Return(result) => return self.return_from(*call, *registers, result),
            Action::Pass if self.can_pass() => {
                self.running_mut().passing = Some(*call);
                self.stand_at(registers.pc());
                Happened::At(Point::AfterCall(*call))
            }
            Action::Pass => {
                let result = self.call(call)?;
                return self.return_from(*call, *registers, result);
            }
            Action::Block(wait) => {
                self.park(thread, call, registers)?;
                if wait.mask.is_some() {
                    self.model.signals.suspects.push(thread);
                }
                self.thread_mut(thread).state =
                    State::Waiting(Box::new(Wait { call: leaving, ..wait }));
                Happened::Over(End::Blocked)
            }
            Action::Moved => {
                let pc = self.pc(thread)?;
                self.stand_at(pc);
                Happened::At(Point::AfterCall(*call))
            }
            Action::ExitThread => {
                self.running_mut().entering = leaving;
                Happened::Over(End::Exited)
            }
            Action::Finish(outcome) => {
                self.running_mut().entering = leaving;
                self.conclude(outcome);
                Happened::Over(End::Finished)
            }
            Action::RunOut(call) => {
                self.running_mut().entering = Some((call, *registers));
                Happened::Over(End::Finished)
            }
            Action::Replaced => Happened::Replaced,
        })
    }

    fn can_pass(&self) -> bool {
        self.target.stop(self.running().thread) == StopKind::Entry
    }

    pub(super) fn set_result(&mut self, registers: Registers, result: i64) -> Result<()> {
        self.target
            .set_registers(self.running().thread, registers.at(registers.pc()).with_result(result))
    }

    pub(in crate::engine) fn return_from(
        &mut self,
        call: Call,
        registers: Registers,
        result: i64,
    ) -> Result<Happened> {
        self.set_result(registers, result)?;
        self.running_mut().progressed = true;
        self.stand_at(registers.pc());
        Ok(Happened::At(Point::AfterCall(call)))
    }

    /// The engine has just put the running thread here, which begins an epoch.
    pub(in crate::engine) fn stand_at(&mut self, pc: u64) {
        self.begin_epoch(Some(pc));
        self.running_mut().anchor = (self.clock(), pc);
        let thread = self.thread_mut(self.running().thread);
        (thread.told_of_watch, thread.told_of_call) = (false, false);
    }

    /// Makes a call that was left for the kernel to make on the thread's way.
    pub(in crate::engine) fn complete_passing_call(&mut self) -> Result<()> {
        let Some(call) = self.model.running.as_mut().and_then(|running| running.passing.take())
        else {
            return Ok(());
        };
        let registers = self.registers(self.running().thread)?;
        let result = self.call(&call)?;
        self.set_result(registers, result)
    }
}
