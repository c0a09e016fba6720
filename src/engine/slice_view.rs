//! What a policy sees while a slice is in progress, and how it says where to be asked next.

use std::time::{Duration, Instant};

use super::liveness::{deep_fingerprint, state_fingerprint};
use super::slice::{Executor, OpenSlice};
use super::view::View;
use crate::arch::exchange::Permit;
use crate::core::log::Entry;

use crate::error::Result;
use crate::machine::Arrivals;
use crate::model::Owners;
use crate::probe::Probe;
use crate::schedule::{Clock, ThreadId};
use crate::tracee::Breakpoint;

/// A run with a running thread. It dereferences to the [`View`].
pub struct SliceView<'a> {
    pub(super) view: &'a mut View,
    pub(super) slice: &'a mut OpenSlice,
}

deref_to!(SliceView<'_> => view: View);

/// Where the running thread is.
impl SliceView<'_> {
    pub(super) fn executor(&mut self) -> Executor<'_> {
        Executor::new(self.view, self.slice)
    }

    pub fn running(&self) -> ThreadId {
        self.slice.thread
    }

    pub fn clock(&self) -> Clock {
        self.thread(self.running()).clock
    }

    /// How far it has come in this slice.
    pub fn span(&self) -> Clock {
        self.clock() - self.slice.start
    }

    /// How often it has come to probes in this slice.
    pub fn arrivals(&self) -> Arrivals {
        self.slice.probing.used
    }

    /// The `hits` of the position at which it stands, if one names the place.
    pub fn position(&mut self) -> Result<Option<u64>> {
        self.executor().position()
    }

    /// Whether a position names the place, which is quicker to tell than which one does.
    pub fn has_position(&mut self) -> Result<bool> {
        let (pc, thread) = (self.executor().pc()?, self.thread(self.running()));
        Ok((thread.probed_at == Some(pc) && self.has_step_probe(pc)) || self.position()?.is_some())
    }

    /// Whether it has entered a call that is still to be handled.
    pub fn is_in_call(&self) -> bool {
        self.thread(self.running()).entering().is_some()
    }

    pub fn processor_time(&self) -> Option<Duration> {
        let machine = &self.view.machine;
        Some(machine.procfs().thread_activity(machine.tid(self.running()))?.1)
    }

    /// If it has just ticked, takes it out of the runtime, so that no position and no stack shows that.
    pub fn leave_runtime(&mut self) -> Result<()> {
        self.executor().leave_runtime()
    }

    /// Whether a stop takes milliseconds, and not microseconds.
    pub fn has_slow_stops(&mut self) -> bool {
        self.view.machine.target().has_slow_stops()
    }
}

/// Where it is to stop. All of this lasts until the slice ends, except for a watch.
impl SliceView<'_> {
    /// Reports [`Point::Deadline`] when its clock reads `ticks`.
    pub fn set_deadline(&mut self, ticks: Option<u64>) {
        self.slice.deadline = ticks;
    }

    /// The same, after this many more ticks.
    pub fn allow_ticks(&mut self, ticks: u64) {
        self.set_deadline(Some(self.clock().ticks.saturating_add(ticks)));
    }

    /// The same, unless the deadline comes sooner already.
    pub fn allow_at_most_ticks(&mut self, ticks: u64) {
        let (now, deadline) = (self.clock().ticks, self.slice.deadline);
        self.allow_ticks(deadline.filter(|&at| at > now).map_or(ticks, |at| ticks.min(at - now)));
    }

    /// Reports [`Point::Halted`] at this time.
    pub fn set_alarm(&mut self, at: Option<Instant>) {
        self.slice.alarm = at;
    }

    /// Reports [`Point::Halted`] after one instruction.
    pub fn single_step(&mut self) {
        self.slice.stepping = true;
    }

    pub fn cancel_single_step(&mut self) {
        self.slice.stepping = false;
    }

    /// Reports [`Point::Watch`] at this address. A slice can have one such goal.
    pub fn head_for(&mut self, address: u64) -> Result<()> {
        self.slice.goal = Some(address);
        self.view.machine.plant(Breakpoint::at(address), Owners::SLICE)
    }

    pub fn has_goal(&self) -> bool {
        self.slice.goal.is_some()
    }

    /// A watch for this thread only, at the present reading of its clock: a replay breakpoint.
    pub fn watch_position(&mut self, address: u64) -> Result<()> {
        let (thread, state) = (self.running(), self.thread(self.running()));
        let clock = state.armed.map(|(pointer, _)| (pointer, state.clock.ticks));
        self.view.machine.plant(Breakpoint { address, thread: Some(thread), clock }, Owners::POLICY)
    }

    /// Lets a probe count the arrivals at that watch, up to this hit, where that is quicker.
    pub fn skip_to_hit(&mut self, address: u64, hit: u64) {
        self.slice.probing.skip = Some((address, hit));
    }

    /// Reports [`Point::OutOfWork`] after this many more arrivals at probes that count work.
    pub fn allow_work(&mut self, arrivals: u64) {
        self.slice.probing.work = Some(arrivals);
    }

    pub fn has_work_budget(&self) -> bool {
        self.slice.probing.work.is_some()
    }

    /// Reports [`Point::Step`] after this many more arrivals at probes that count steps.
    pub fn allow_steps(&mut self, arrivals: Option<u64>) {
        self.slice.probing.steps = arrivals;
    }

    /// Reports it too at the nth arrival from now at each of these addresses, in whichever thread.
    /// With 0, never. These last beyond the slice.
    pub fn set_countdowns(&mut self, countdowns: &[(u64, u64)]) {
        countdowns
            .iter()
            .for_each(|&(address, arrivals)| self.view.probes().set_countdown(address, arrivals));
    }

    /// What its probes have logged since the last call.
    pub fn drain_log(&mut self) -> impl Iterator<Item = Entry> {
        self.view.log.drain()
    }

    /// How many of those entries the scheduler inside the program has had.
    pub fn take_passed(&mut self) -> usize {
        std::mem::take(&mut self.view.log.passed)
    }

    /// Lets that scheduler decide until the next point, if the run has one. The point may then be another thread's.
    pub fn let_inside(&mut self, permit: Permit) {
        let probing = &mut self.slice.probing;
        (probing.permit, probing.owes_report) =
            (Some(permit).filter(|_| self.view.machine.shares_tasks()), false);
    }

    /// Whether it has ended this slice.
    pub fn has_left(&self) -> bool {
        self.slice.probing.has_left
    }

    /// Plants probes, which stay to the end of the run. They count rightly only if their code has not
    /// run since the clock last moved, or if the clock moves next. With `may_trap`, one that has no
    /// room for a jump costs a stop each time, and otherwise it is left out.
    pub fn plant_probes(&mut self, probes: Vec<(u64, Probe)>, may_trap: bool) -> Result<()> {
        self.view.probes().plant_probes(self.slice.thread, probes, may_trap)
    }

    /// Names the operation of the site at which the slice is about to end.
    pub fn label_site(&mut self, label: &'static str) {
        self.slice.label = Some(label);
    }
}

/// Whether it gets anywhere.
impl SliceView<'_> {
    /// Ends the slice with [`End::Spinning`] if it is found in a loop that changes nothing.
    pub fn look_for_spins(&mut self) {
        self.slice.spin_check.eager = true;
    }

    /// The same in a program that has not been seen to need it, where the looks are worth less.
    pub fn look_for_unlikely_spins(&mut self) {
        (self.slice.spin_check.eager, self.slice.spin_check.is_unlikely) = (true, true);
    }

    /// Steps once round its loop, and ends the run if that proves that the loop never ends.
    pub fn look_for_endless_loop(&mut self) {
        self.slice.spin_check.is_requested = true;
    }

    /// Whether it has long been in code that no position can name.
    pub fn has_stalled(&self) -> bool {
        self.slice.spin_check.has_stalled()
    }

    /// Ends the run if it holds others back. Returns whether it does.
    pub fn declare_starvation(&mut self) -> Result<bool> {
        self.executor().declare_starvation()
    }

    /// A hash of its registers in the high half, and of its innermost frames and the program's
    /// variables in the low half.
    pub fn state_fingerprint(&mut self) -> Result<u64> {
        state_fingerprint(&mut self.view.machine, self.slice.thread)
    }

    /// The same with all writable memory except the threads' stacks.
    pub fn deep_fingerprint(&mut self) -> Result<u64> {
        deep_fingerprint(&mut self.view.machine, self.slice.thread)
    }
}
