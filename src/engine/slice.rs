//! The slice in progress, and how it begins.

use std::time::Instant;

use super::liveness::SpinCheck;
use super::policy::Point;
use super::probes::Probing;
use super::view::View;
use crate::arch::Registers;
use crate::calls::{CallContext, Request, Tape, abandon_shared_locks, interrupt_call, resume_call};
use crate::error::Result;
use crate::machine::{Log, Machine, Polls, Probes, Signals, Wakeups};
use crate::mapping::AddressSpace;
use crate::model::{Awaited, Effect, State, Thread, Wait, signal_effect};
use crate::schedule::{
    Clock, End, Entry, Freedom, Need, Outcome, ProcessChange, SignalInfo, Slice, ThreadId,
    signal_name,
};

/// What the running thread did when it was last let go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happened {
    /// Nothing that the policy or the schedule needs to know.
    Nothing,
    At(Point),
    Over(End),
    Replaced,
}

#[derive(Clone)]
pub struct OpenSlice {
    pub thread: ThreadId,
    /// The thread's clock when it began.
    pub start: Clock,
    pub woken_by: Option<ThreadId>,
    /// It began by ending a wait whose cause had not come.
    pub timed_out: bool,
    /// The signal that it began with.
    pub signal: Option<SignalInfo>,
    pub tape: Tape,
    /// It has called `exec`, after which the same thread begins a new slice.
    pub has_executed: bool,
    /// It ends its process in this way, and others go on.
    pub ends_process: Option<Outcome>,
    /// The recorded slice that it repeats, less the inputs.
    pub recorded: Option<Slice>,
    pub deadline: Option<u64>,
    pub alarm: Option<Instant>,
    pub stepping: bool,
    /// It has paused at this fault of its own, for a debugger.
    pub paused_at: Option<SignalInfo>,
    /// A watch that ends with it.
    pub goal: Option<u64>,
    /// It is to end at the next place that a position can name: for a switch if `switch_wanted`, and
    /// otherwise to deliver a signal or to bound its size.
    pub seeking: bool,
    pub switch_wanted: bool,
    /// Its thread was chosen although one of a higher priority could run, so that one does not end it.
    pub ignores_priorities: bool,
    pub spin_check: SpinCheck,
    pub probing: Probing,
    /// With the clock and the program counter, this names where the thread stands.
    pub hits: Option<u64>,
    /// The last place that had a name and came after its last call.
    pub anchor: (Clock, u64),
    /// The last call moved the clock.
    pub counted: bool,
    /// What the policy calls the place at which the slice ends.
    pub label: Option<&'static str>,
    /// See [`Decision::Buffer`](super::Decision::Buffer).
    pub buffers_for: Option<u8>,
}

impl OpenSlice {
    /// Makes `thread` the running one. [`Executor::enter`] must follow.
    pub fn begin(
        machine: &mut Machine,
        thread: ThreadId,
        mut recorded: Option<Slice>,
        is_kept: bool,
    ) -> Result<Box<Self>> {
        machine.enter_process(machine.world.thread(thread).process)?;
        machine.hand_over_if_due()?;
        let (start, pc) = (machine.world.thread(thread).clock, machine.pc(thread)?);
        machine.state.replaying = recorded.is_some();
        machine.state.generation += 1;
        machine.world.begin_slice(thread);
        let inputs = recorded.as_mut().map(|slice| std::mem::take(&mut slice.inputs));
        let tape = Tape::new(start.calls, is_kept, inputs.unwrap_or_default());
        Ok(Box::new(Self {
            thread,
            start,
            tape,
            recorded,
            anchor: (start, pc),
            woken_by: None,
            timed_out: false,
            signal: None,
            has_executed: false,
            ends_process: None,
            deadline: None,
            alarm: None,
            stepping: false,
            paused_at: None,
            goal: None,
            seeking: false,
            switch_wanted: false,
            ignores_priorities: machine.world.is_outranked(thread),
            spin_check: SpinCheck::default(),
            probing: Probing::default(),
            hits: None,
            counted: false,
            label: None,
            buffers_for: None,
        }))
    }
}

/// Moves the running thread. There is one only while a slice is in progress.
pub struct Executor<'a> {
    pub machine: &'a mut Machine,
    log: &'a mut Log,
    polls: &'a mut Polls,
    pub slice: &'a mut OpenSlice,
}

impl<'a> Executor<'a> {
    pub fn new(View { machine, log, polls, .. }: &'a mut View, slice: &'a mut OpenSlice) -> Self {
        Self { machine, log, polls, slice }
    }

    pub fn probes(&mut self) -> Probes<'_> {
        Probes { machine: self.machine, log: self.log }
    }

    pub fn signals(&mut self) -> Signals<'_> {
        Signals { machine: self.machine }
    }

    pub fn wakeups(&mut self) -> Wakeups<'_> {
        Wakeups { machine: self.machine, polls: self.polls }
    }

    pub fn context(&mut self) -> CallContext<'_> {
        CallContext::new(self.machine, self.slice.thread, &mut self.slice.tape)
    }

    /// The running thread.
    pub fn own(&self) -> &Thread {
        self.machine.world.thread(self.slice.thread)
    }

    pub fn own_mut(&mut self) -> &mut Thread {
        self.machine.world.thread_mut(self.slice.thread)
    }

    pub fn space(&self) -> &AddressSpace {
        self.machine.world.space()
    }

    pub fn registers(&mut self) -> Result<Registers> {
        self.machine.registers(self.slice.thread)
    }

    pub fn pc(&mut self) -> Result<u64> {
        self.machine.pc(self.slice.thread)
    }

    pub fn set_registers(&mut self, registers: Registers) -> Result<()> {
        self.machine.set_registers(self.slice.thread, registers)
    }

    /// Starts to count arrivals anew. `pc` is where, if the thread still stands there.
    pub fn begin_epoch(&mut self, pc: Option<u64>) {
        self.machine.watches_mut().begin_epoch(pc);
        self.slice.hits = pc.map(|_| 1);
        self.slice.probing.carried = pc.filter(|&pc| self.own().probed_at == Some(pc));
    }

    /// The thread has moved on without its clock, to a place that no position names.
    pub fn lose_position(&mut self) {
        (self.slice.hits, self.machine.watches_mut().moved) = (None, true);
    }

    /// The engine has just put the thread here, which begins an epoch.
    pub fn stand_at(&mut self, pc: u64) {
        self.begin_epoch(Some(pc));
        self.slice.anchor = (self.own().clock, pc);
        let thread = self.own_mut();
        (thread.told_of_watch, thread.told_of_call) = (false, false);
    }

    /// Does what a slice begins with: finishes a split instruction or a blocked call, and delivers a signal.
    pub fn enter(&mut self) -> Result<Happened> {
        let thread = self.slice.thread;
        self.log.clear();
        self.own_mut().armed = None;
        self.begin_epoch(Some(self.slice.anchor.1));
        self.slice.buffers_for = self.own_mut().buffers_for.take();
        if self.slice.buffers_for.is_some() {
            return Ok(Happened::Nothing);
        }
        self.slice.tape.progressed |= !self.own().buffered.is_empty();
        self.machine.drain_stores(thread);
        // The instruction is run again on the value that it had loaded, which loses any store since.
        if let Some((address, bytes)) = self.own_mut().loaded.take() {
            self.machine.procfs().write(address, &bytes);
            self.slice.tape.progressed = true;
        }
        let forced = self.slice.recorded.as_ref().map(|slice| (slice.signal, slice.timed_out));
        let signal =
            forced.map_or_else(|| self.signals().take_signal(thread), |(signal, _)| signal);
        self.slice.signal = signal;
        let pc = self.slice.anchor.1;
        if let Some(info) = signal.filter(|_| {
            self.own().probed_at == Some(pc)
                && self
                    .space()
                    .locate(pc)
                    .is_some_and(|(module, _)| module.image.name().starts_with("libc."))
                && self
                    .space()
                    .instruction(pc)
                    .as_ref()
                    .and_then(crate::arch::Access::explicit)
                    .is_some_and(|access| access.kind == crate::arch::AccessKind::Atomic)
        }) {
            let text = format!(
                "{} to arrive while libc holds a lock of its own,",
                signal_name(info.number)
            );
            self.machine.state.choices.unplaced = Some(Need { kind: Freedom::Signals, text });
        }
        if let Some((Some(info), _)) = forced {
            let (timers, time) = self.machine.world.timers_mut(self.own().process);
            timers.expire_all(time, |timer| timer.signal == Some(info.number));
        }
        let mut mask = None;
        if let State::Waiting(wait) = std::mem::take(&mut self.own_mut().state) {
            mask = wait.mask;
            let unwoken =
                forced.map_or(!wait.ready && signal.is_none(), |(_, timed_out)| timed_out);
            if let over @ Happened::Over(_) = self.end_wait(*wait, unwoken)? {
                return Ok(over);
            }
        }
        let begun = Happened::At(Point::Begun);
        signal.map_or(Ok(begun), |info| self.deliver(info, mask, begun))
    }

    /// Whether only a change to a shared futex has ended the wait, and has been undone since.
    fn has_changed_back(&self, wait: &Wait) -> bool {
        let Awaited::Futex { address, shared: Some(value), .. } = wait.what else { return false };
        let is_due = wait.deadline.is_some_and(|deadline| self.machine.world.time.is_due(deadline));
        (wait.ready && wait.result.is_none() && !is_due)
            && (self.slice.signal.is_none() && !self.machine.state.replaying)
            && self.machine.procfs().int(address) == Some(value)
    }

    /// Finishes the call that the thread was blocked in, or tries it again. `unwoken` says that the
    /// policy has chosen the thread although nothing has ended its wait.
    fn end_wait(&mut self, wait: Wait, unwoken: bool) -> Result<Happened> {
        if self.has_changed_back(&wait) {
            // It keeps its place in the queue, as in a replay, which never hears of this empty slice.
            let wait = Wait { ready: false, woken_by: None, ..wait };
            self.own_mut().state = State::Waiting(Box::new(wait));
            return Ok(Happened::Over(End::Blocked));
        }
        self.slice.woken_by = wait.woken_by;
        self.machine.world.dequeue(self.slice.thread);
        let Some((call, registers)) = wait.call else { return Ok(Happened::Nothing) };
        if let Some(result) = wait.result {
            return self.return_from(call, registers, result);
        }
        if let Some(info) = self.slice.signal {
            let result = interrupt_call(&mut self.context(), &call, &wait, info.number)?;
            return result
                .map_or(Ok(Happened::Nothing), |result| self.return_from(call, registers, result));
        }
        let is_due = !self.machine.state.replaying
            && wait.deadline.is_some_and(|deadline| self.machine.world.time.is_due(deadline));
        // A wait with a deadline can be cut short, and a futex may always wake for no reason.
        let can_be_cut =
            wait.deadline.is_some() || matches!(wait.what, Awaited::Futex { shared: None, .. });
        let expired = is_due || (unwoken && can_be_cut);
        if let Some(deadline) = wait.deadline.filter(|_| expired) {
            self.machine.pass_time_until(self.slice.thread, deadline)?;
        }
        self.slice.timed_out = expired;
        let action =
            resume_call(&mut self.context(), Request::new(call, registers), wait, expired)?;
        self.carry_out(call, registers, action)
    }

    /// The running thread ends its process. Returns how that ends the slice.
    pub fn end_process(&mut self, outcome: Outcome) -> End {
        if let Some(outcome) = self.machine.final_outcome(outcome) {
            self.machine.conclude(outcome);
            return End::Finished;
        }
        abandon_shared_locks(&mut self.context());
        self.context().mix(&[outcome.exit_status()]);
        self.machine.news.push(Entry::Process(self.slice.thread, ProcessChange::Ended(outcome)));
        self.slice.ends_process = Some(outcome);
        End::Exited
    }

    /// Takes the thread to the first instruction of the signal's handler and returns `then`, or ends
    /// the run. `mask` is that of the call that the signal interrupts.
    pub fn deliver(
        &mut self,
        info: SignalInfo,
        mask: Option<u64>,
        then: Happened,
    ) -> Result<Happened> {
        self.context().close_batch();
        let thread = self.slice.thread;
        let fatal = match signal_effect(&self.machine.signal_sets(thread), info.number) {
            Effect::Ignored => return Ok(then),
            Effect::Handled => self.signals().enter_handler(thread, info, mask)?,
            Effect::Fatal => Some(info),
        };
        if let Some(fatal) = fatal {
            // The stack has no room for the handler. That of SIGSEGV may have another.
            if fatal.number != info.number {
                return self.deliver(fatal, None, then);
            }
            self.machine.fatal_signal = Some(fatal);
            return Ok(Happened::Over(self.end_process(Outcome::Signal(fatal.number as u8))));
        }
        let pc = self.pc()?;
        self.stand_at(pc);
        Ok(then)
    }
}
