//! Beginning and ending slices.

use std::collections::VecDeque;
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::spin::SpinCheck;
use super::thread::{Awaited, Restart, State, Wait};
use super::{Decision, Engine, Happened, Point, Policy};
use crate::arch::{Access, AccessKind, Call, Registers, abi};
use crate::error::Result;
use crate::schedule::{Clock, End, Input, Outcome, SignalInfo, Slice, ThreadId};

/// A slice is written when it ends, and read whole, so one with more inputs than this is cut in two.
const MAX_INPUT_BYTES: usize = 256 << 10;

/// The slice in progress.
#[derive(Clone)]
pub(super) struct Running {
    pub thread: ThreadId,
    pub start: Clock,
    woken_by: Option<ThreadId>,
    timed_out: bool,
    signal: Option<SignalInfo>,
    pub inputs: Vec<Input>,
    pub input_bytes: usize,
    /// The recorded inputs that are still to come, when the slice is being replayed.
    pub feed: Option<VecDeque<Input>>,
    check: u64,
    /// It has finished a call that it was blocked in, or got further with it.
    pub progressed: bool,

    pub deadline: Option<u64>,
    pub alarm: Option<Instant>,
    /// The slice is to end, or a signal to be delivered, at the next place that has a name.
    pub seeking: bool,
    switch_wanted: bool,
    pub stepping: bool,
    pub spin_check: SpinCheck,

    /// With the clock and the program counter, this names where the thread stands.
    pub hits: Option<u64>,
    /// The last place that had a name and came after its last call.
    pub anchor: (Clock, u64),
    /// A call that the policy has been shown and that is still to be handled, with the registers at
    /// its resumption address.
    pub entering: Option<(Call, Registers)>,
    /// A call that the kernel will make when the thread is next let go.
    pub passing: Option<Call>,
    /// The last call moved the clock.
    pub counted: bool,
    /// What the policy calls the place at which the slice ends.
    pub label: Option<&'static str>,
    /// The recording's number for the site at which it is to end.
    pub recorded_site: Option<(u32, End)>,
}

impl Engine {
    pub(super) fn running(&self) -> &Running {
        self.model.running.as_ref().expect("a slice is in progress")
    }

    pub(super) fn running_mut(&mut self) -> &mut Running {
        self.model.running.as_mut().expect("a slice is in progress")
    }

    /// The thread whose slice is in progress.
    pub fn current(&self) -> Option<ThreadId> {
        self.model.running.as_ref().map(|running| running.thread)
    }

    /// Whether the running thread has entered a call that is still to be handled.
    pub fn is_in_call(&self) -> bool {
        self.model.running.as_ref().is_some_and(|running| running.entering.is_some())
    }

    /// The running thread's clock.
    pub fn clock(&self) -> Clock {
        self.thread(self.running().thread).clock
    }

    /// How far the running thread has come in this slice.
    pub fn span(&self) -> Clock {
        self.clock() - self.running().start
    }

    /// Adds to what replay will check.
    pub(super) fn mix(&mut self, bytes: &[u8]) {
        let running = self.running_mut();
        running.check = xxh3_64_with_seed(bytes, running.check);
    }

    pub(super) fn begin(&mut self, thread: ThreadId, recorded: Option<Slice>) -> Result<Happened> {
        let (start, pc) = (self.thread(thread).clock, self.pc(thread)?);
        let forced = recorded.as_ref().map(|slice| (slice.signal, slice.timed_out));
        self.model.inputs.replaying = recorded.is_some();
        self.model.running = Some(Running {
            thread,
            start,
            woken_by: None,
            timed_out: false,
            signal: None,
            inputs: Vec::new(),
            input_bytes: 0,
            recorded_site: recorded.as_ref().map(|slice| (slice.site, slice.end)),
            feed: recorded.map(|slice| slice.inputs.into()),
            check: 0,
            progressed: false,
            deadline: None,
            alarm: None,
            seeking: false,
            switch_wanted: false,
            stepping: false,
            spin_check: SpinCheck::default(),
            hits: None,
            anchor: (start, pc),
            entering: None,
            passing: None,
            counted: false,
            label: None,
        });
        self.thread_mut(thread).armed = None;
        self.begin_epoch(Some(pc));
        if let Some((address, bytes)) = self.thread_mut(thread).loaded.take() {
            self.target.procfs().write(address, &bytes);
            self.running_mut().progressed = true;
        }
        let signal = match forced {
            Some((signal, _)) => signal,
            None => self.take_signal(thread),
        };
        self.running_mut().signal = signal;
        if let Some((Some(info), _)) = forced {
            self.note_replayed_signal(info.number);
        }
        let mut mask = None;
        if let State::Waiting(wait) = std::mem::take(&mut self.thread_mut(thread).state) {
            mask = wait.mask;
            let expired =
                forced.map_or(!wait.ready && signal.is_none(), |(_, timed_out)| timed_out);
            if let over @ Happened::Over(_) = self.end_wait(*wait, expired, signal)? {
                return Ok(over);
            }
        }
        match signal {
            Some(info) => self.deliver(info, mask, Happened::At(Point::Begun)),
            None => Ok(Happened::At(Point::Begun)),
        }
    }

    /// Finishes the call that the thread was blocked in, or tries it again.
    fn end_wait(
        &mut self,
        wait: Wait,
        expired: bool,
        signal: Option<SignalInfo>,
    ) -> Result<Happened> {
        let thread = self.running().thread;
        self.running_mut().woken_by = wait.woken_by;
        self.model.futexes.leave(thread, &wait.what);
        let Some((call, registers)) = wait.call else { return Ok(Happened::Nothing) };
        if let Some(result) = wait.result {
            return self.return_from(call, registers, result);
        }
        if let Some(info) = signal {
            let restarts = wait.done == 0
                && (wait.restart == Restart::Always
                    || (wait.restart == Restart::OnRequest
                        && self.handler_restarts(info.number)?));
            if restarts {
                return Ok(Happened::Nothing);
            }
            if wait.what == Awaited::Sleep {
                self.report_time_left(&call, wait.deadline)?;
            }
            let result = if wait.done > 0 { wait.done as i64 } else { -i64::from(libc::EINTR) };
            return self.return_from(call, registers, result);
        }
        let is_due = !self.is_replaying()
            && wait.deadline.is_some_and(|deadline| self.model.time.is_due(deadline));
        // A policy can also run a thread whose time is not up yet, or that has no time limit.
        let expired = is_due
            || (expired
                && (wait.deadline.is_some()
                    || matches!(wait.what, Awaited::Futex { shared: None, .. })));
        if let Some(deadline) = wait.deadline.filter(|_| expired) {
            self.pass_time_until(deadline)?;
        }
        self.running_mut().timed_out = expired;
        self.resume_call(call, registers, wait, expired)
    }

    /// Asks the policy about a point, and decides whether the slice ends there.
    pub(super) fn consult(&mut self, policy: &mut dyn Policy, point: Point) -> Result<Option<End>> {
        let decision = policy.review(self, point)?;
        if self.outcome.is_some() {
            return Ok(None);
        }
        if decision == Decision::Split
            && let Some(hits) = self.position()?
            && self.split_next_instruction()?
        {
            return Ok(Some(End::Split { hits }));
        }
        if let Point::BeforeCall(_) = point {
            return Ok((decision != Decision::Go).then_some(End::BeforeCall));
        }
        let switching = decision != Decision::Go || self.running().switch_wanted;
        let signal = if self.is_replaying() { None } else { self.signal_for_running()? };
        let too_long = !self.is_replaying() && self.running().input_bytes > MAX_INPUT_BYTES;
        if !switching && signal.is_none() && !too_long {
            return Ok(None);
        }
        self.complete_passing_call()?;
        self.leave_runtime()?;
        let end = match self.position()? {
            Some(hits) => End::Reached { hits },
            // The program is about to die, so any place before this one will do.
            None if signal == Some(super::signals::Effect::Fatal) => self.cut_here()?,
            None => {
                let running = self.running_mut();
                (running.seeking, running.switch_wanted) = (true, switching);
                return Ok(None);
            }
        };
        self.model.continuing = (!switching).then_some(self.running().thread);
        Ok(Some(end))
    }

    /// Does the load of the next instruction now. Its store comes when the thread next runs.
    fn split_next_instruction(&mut self) -> Result<bool> {
        let thread = self.running().thread;
        let registers = self.registers(thread)?;
        let access =
            self.space.instruction(registers.pc()).and_then(|next| Access::explicit(&next));
        let loaded = access.filter(|access| access.kind == AccessKind::Update).and_then(|access| {
            let address = access.address(&registers)?;
            Some((address, self.target.procfs().read_some(address, access.size())))
        });
        self.thread_mut(thread).loaded = loaded;
        Ok(self.thread(thread).loaded.is_some())
    }

    /// An end for a slice that stops now, whatever the place. Where nothing names it, the slice ends
    /// at the first visit to this address, which leaves out no call and no output.
    pub(super) fn cut_here(&mut self) -> Result<End> {
        if self.running().entering.is_some() {
            return Ok(End::BeforeCall);
        }
        self.complete_passing_call()?;
        self.leave_runtime()?;
        Ok(End::Reached { hits: self.position()?.unwrap_or(1) })
    }

    /// Ends the slice where the thread stands, at the user's wish.
    pub fn switch_now(&mut self, policy: &mut dyn Policy) -> Result<()> {
        self.model.continuing = None;
        if self.model.running.is_none() {
            return Ok(());
        }
        let end = self.end_exactly_here()?;
        self.close(policy, end)
    }

    pub(super) fn end_exactly_here(&mut self) -> Result<End> {
        Ok(match self.cut_here()? {
            End::Reached { .. } if self.running().hits.is_none() => {
                End::Resembling { state: self.state_fingerprint()? }
            }
            end => end,
        })
    }

    /// The slice so far, were it to end like this, and the address of its site.
    pub(super) fn slice_so_far(&mut self, end: End) -> Result<(Slice, u64)> {
        let thread = self.running().thread;
        let waiting = self.thread(thread).wait().and_then(|wait| wait.call);
        let mut address = match self.running().entering.or(waiting) {
            Some((_, registers)) => registers.pc(),
            None => self.pc(thread)?,
        };
        let mut clock = self.clock();
        // The page's code takes one way when it records and another when it replays.
        if matches!(end, End::Reached { .. }) && (abi::PAGE..abi::UNFILTERED_END).contains(&address)
        {
            (clock, address) = self.running().anchor;
        }
        let site = self.site_of(thread, address, end)?;
        Ok((self.slice_until(clock, end, site), address))
    }

    fn slice_until(&self, clock: Clock, end: End, site: u32) -> Slice {
        let running = self.running();
        Slice {
            thread: running.thread,
            woken_by: running.woken_by,
            timed_out: running.timed_out,
            signal: running.signal,
            inputs: running.inputs.iter().cloned().chain(self.batch_so_far()).collect(),
            span: clock - running.start,
            end,
            site,
            check: Some(running.check as u32 & 0xff_ffff),
            occurrence: None,
            seconds: 0,
        }
    }

    pub(super) fn close(&mut self, policy: &mut dyn Policy, end: End) -> Result<()> {
        let thread = self.running().thread;
        self.close_batch();
        self.cancel_spin_check()?;
        let (mut slice, address) = self.slice_so_far(end)?;
        let running = self.running();
        let stood_still = match end {
            End::Reached { hits: 1 } => address == running.anchor.1,
            End::BeforeCall => !self.model.watches.moved,
            _ => end == End::Blocked,
        };
        let empty = stood_still
            && slice.span == Clock::default()
            && !running.progressed
            && running.signal.is_none();
        let leaving = running.entering.filter(|_| matches!(end, End::Exited | End::Finished));
        if let Some((call, registers)) = running.entering {
            self.park(thread, &call, &registers)?;
        }
        if !empty || self.is_replaying() {
            self.write_down(policy, &mut slice, address)?;
        }
        self.model.running = None;
        self.pass_over_dormant_threads();
        match leaving {
            Some((call, _)) if end == End::Exited => self.retire(thread, &call),
            Some((call, _)) if self.outcome.is_none() => self.run_out(thread, &call),
            _ => Ok(()),
        }
    }

    fn write_down(
        &mut self,
        policy: &mut dyn Policy,
        slice: &mut Slice,
        address: u64,
    ) -> Result<()> {
        policy.closed(self, slice, address)?;
        self.model.check = xxh3_64_with_seed(&self.running().check.to_le_bytes(), self.model.check);
        self.model.tally.count(slice.thread, slice.end.is_preemption());
        self.journal.write_slice(slice, self.began.elapsed())
    }

    /// Puts a thread at the transition address of its call, ready to make it again.
    pub(super) fn park(
        &mut self,
        thread: ThreadId,
        call: &Call,
        registers: &Registers,
    ) -> Result<()> {
        let transition = self.map.transition(&self.space, registers.pc());
        let state = self.thread_mut(thread);
        (state.told_of_watch, state.told_of_call) = (true, true);
        self.target.set_registers(thread, registers.before_call(transition, call.number))
    }

    /// Something else has ended the process. The slice is kept as far as its last call.
    pub(super) fn note_death(&mut self, policy: &mut dyn Policy, outcome: Outcome) -> Result<()> {
        self.give_up(outcome, super::EndReason::Killed);
        if self.model.running.is_some() {
            let (clock, address) = self.running().anchor;
            let site = self.journal.bare_site(&self.space, address)?;
            let mut slice = self.slice_until(clock, End::Reached { hits: 1 }, site);
            slice.check = None;
            self.write_down(policy, &mut slice, address)?;
            self.model.running = None;
        }
        Ok(())
    }
}
