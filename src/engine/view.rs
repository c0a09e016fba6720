//! What a policy sees of a run.
//!
//! It can read the model and the program, set watches, and end the run. It cannot change the model,
//! resume a thread, or reach a target or the journal. `inspect` adds descriptions in the user's terms.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::inspect::{SiteKey, ThreadReport};
use super::liveness::is_in_deadlock;
use crate::arch::{Budget, Call, FrameRegisters, Registers, place_of};
use crate::calls::what_is_cloned;
use crate::error::Result;
use crate::machine::{
    EndReason, Evidence, Log, Machine, Polls, Probes, RunOptions, Sharing, Wakeups,
};
use crate::model::{Owners, World};
use crate::peers::Endpoint;
use crate::schedule::{Outcome, Place, Site, Tally, ThreadId};
use crate::tracee::{Breakpoint, Guarding};
use std::collections::BTreeMap;

/// A run between slices, or within one. It dereferences to the [`World`], for reading only.
pub struct View {
    pub(super) machine: Machine,
    pub(super) log: Log,
    pub(super) polls: Polls,
    /// What each site says. Working that out is slow, so the copies of a run share it.
    pub(super) sites: Rc<RefCell<FxHashMap<SiteKey, Site>>>,
    /// The child processes that have died of their own fault.
    pub(super) crashes: Vec<(Outcome, ThreadReport)>,
    /// What the threads that have exited were called.
    pub(super) names: BTreeMap<ThreadId, String>,
    /// The threads as they were when only a signal has let one of them run, if no other has run since.
    pub(super) stalled: Option<(ThreadId, Vec<ThreadReport>)>,
}

impl Deref for View {
    type Target = World;

    fn deref(&self) -> &World {
        &self.machine.world
    }
}

impl View {
    pub(super) fn new(machine: Machine, sites: Rc<RefCell<FxHashMap<SiteKey, Site>>>) -> Self {
        let (log, polls, crashes, names, stalled) = Default::default();
        Self { machine, log, polls, sites, crashes, names, stalled }
    }

    pub(super) fn probes(&mut self) -> Probes<'_> {
        Probes { machine: &mut self.machine, log: &mut self.log }
    }

    pub(super) fn wakeups(&mut self) -> Wakeups<'_> {
        Wakeups { machine: &mut self.machine, polls: &mut self.polls }
    }
}

/// Reading the program.
impl View {
    pub fn registers(&mut self, thread: ThreadId) -> Result<Registers> {
        self.machine.registers(thread)
    }

    pub fn pc(&mut self, thread: ThreadId) -> Result<u64> {
        self.machine.pc(thread)
    }

    /// From the current process's memory.
    pub fn word(&self, address: u64) -> Option<u64> {
        self.machine.procfs().word(address)
    }

    pub fn word_of(&self, thread: ThreadId, address: u64) -> Option<u64> {
        self.machine.procfs_of(thread).word(address)
    }

    pub fn string(&self, address: u64) -> Vec<u8> {
        self.machine.procfs().string(address)
    }

    pub fn int(&self, address: u64) -> Option<u32> {
        self.machine.procfs().int(address)
    }

    /// A hash of the stack of a thread of the current process, as far as the user's code. The scheduler inside
    /// the program learns how to work it out.
    pub fn place_of(&self, thread: ThreadId, frame: FrameRegisters) -> u64 {
        let link = |frame: &FrameRegisters| {
            let (link, program) = (self.space().link(frame), self.space().program().index);
            self.sharing()
                .inspect(|sharing| sharing.exchange.borrow_mut().set_link(program, frame, link));
            Some(link)
        };
        place_of(frame, link, self.machine.stack_reader(thread)).unwrap_or(0)
    }

    /// Set if each process has one kernel task.
    pub fn sharing(&self) -> Option<&Sharing> {
        self.machine.state.sharing.as_deref()
    }

    pub fn holds_any_signal(&self) -> bool {
        self.machine.holds_any_signal()
    }

    pub fn has_signal(&self, thread: ThreadId) -> bool {
        self.machine.has_signal(thread)
    }

    /// Bytes that the program has written to its inherited streams.
    pub fn output_bytes(&self) -> u64 {
        self.machine.state.written
    }

    /// Whether two runs at once could get in each other's way.
    pub fn has_effects(&self) -> bool {
        self.machine.has_effects()
    }

    /// A thread's frames, innermost first.
    pub fn backtrace(&mut self, thread: ThreadId) -> Result<Vec<FrameRegisters>> {
        self.machine.backtrace(thread)
    }

    /// Empty where it has no symbol.
    pub fn start_function_name(&self, thread: ThreadId) -> String {
        self.machine.start_function_name(thread)
    }

    /// Whether a call adds a thread to the schedule, in this process or in a new one.
    pub fn creates_thread(&self, call: &Call) -> bool {
        let (thread, process) = what_is_cloned(self.machine.procfs(), call);
        thread || (process && self.machine.follows_children())
    }

    /// Whether something may happen beside the calling thread after this call: it adds a thread, or sets a timer.
    pub fn begins_concurrency(&self, call: &Call) -> bool {
        [libc::SYS_alarm, libc::SYS_setitimer, libc::SYS_timer_settime].contains(&call.number)
            || self.creates_thread(call)
    }

    /// The first peer outside the program that this run of a search has sent to.
    pub fn heard_by(&self) -> Option<&Endpoint> {
        self.machine.state.heard_by.as_ref()
    }

    /// Whether the current process's memory can change under the running thread, or is about to.
    pub fn may_race(&self) -> bool {
        let entering = self.current().and_then(|thread| self.thread(thread).entering());
        self.is_concurrent()
            || entering.is_some_and(|(call, _)| what_is_cloned(self.machine.procfs(), &call).0)
    }

    /// How the first process has ended, if others have gone on after that.
    pub fn first_outcome(&self) -> Option<Outcome> {
        self.machine.first_outcome()
    }
}

/// Who can run, and time.
impl View {
    /// Brings [`World::can_run`] up to date. `thorough` also finds the effects of calls that the
    /// engine does not see, such as `close`.
    pub fn refresh(&mut self, thorough: bool) -> Result<()> {
        self.wakeups().refresh(thorough)
    }

    /// When [`Self::refresh`] could next find something that no call of the program has caused.
    pub fn next_refresh(&mut self) -> Option<Instant> {
        self.wakeups().next_refresh()
    }

    /// Moves logical time on.
    pub fn spend_time(&mut self, nanoseconds: u64) {
        self.machine.world.time.spend(nanoseconds);
    }

    /// The same for time that the threads only loop through.
    pub fn skip_time(&mut self, nanoseconds: u64) {
        self.machine.world.skip_to(self.time.after(nanoseconds));
    }

    /// How long an isolated run has been going, less the times when prep-gdb itself did not run.
    pub fn active_time(&self) -> Duration {
        self.machine.limits.active
    }

    /// The real time, as of the last stop or step.
    pub fn roughly_now(&self) -> Instant {
        self.machine.roughly_now()
    }

    /// The current process's processor time, outside the kernel.
    pub fn user_time(&self) -> Duration {
        self.machine.procfs().times()[0]
    }

    /// Whether every thread waits, and nothing at all can end any of the waits.
    pub fn is_in_deadlock(&self) -> bool {
        is_in_deadlock(&self.machine)
    }

    /// Letting the kernel choose the next thread, if the target can.
    pub fn guards(&mut self) -> Option<&mut dyn Guarding> {
        self.machine.target().guarding()
    }
}

/// Watches. Each reports [`Point::Watch`] whenever a thread comes to its address.
impl View {
    pub fn watch(&mut self, address: u64) -> Result<()> {
        self.machine.plant(Breakpoint::at(address), Owners::POLICY)
    }

    pub fn unwatch(&mut self, address: u64) -> Result<()> {
        self.machine.lift(address, Owners::POLICY)
    }

    pub fn observe_all(&mut self, sorted: &[u64]) -> Result<()> {
        self.machine.plant_all(sorted, Owners::OBSERVER)
    }

    pub fn unobserve_all(&mut self, sorted: &[u64]) -> Result<()> {
        self.machine.lift_all(sorted, Owners::OBSERVER)
    }

    /// The probes that were taken out because they had no room for a jump, and ran often.
    pub fn retired_probes(&self) -> impl Iterator<Item = Place> {
        self.log.retired.iter().copied()
    }

    /// How often a probe that keeps a total has run.
    pub fn probe_total(&self, address: u64) -> u64 {
        self.machine.countdown(address).unwrap_or(0).wrapping_neg()
    }

    pub fn has_step_probe(&self, address: u64) -> bool {
        self.machine
            .patcher()
            .probe(address)
            .is_some_and(|(probe, _)| probe.budget == Budget::Steps)
    }

    /// In every process, since a fork copies watches.
    pub fn unwatch_everywhere(&mut self, addresses: &[u64]) -> Result<()> {
        if addresses.is_empty() {
            Ok(())
        } else {
            self.machine.lift_everywhere(|_| addresses.to_vec(), Owners::POLICY)
        }
    }

    /// A watch that [`Self::unwatch`] does not take away, for a policy that wraps another.
    pub fn observe(&mut self, address: u64) -> Result<()> {
        self.machine.plant(Breakpoint::at(address), Owners::OBSERVER)
    }

    pub fn unobserve(&mut self, address: u64) -> Result<()> {
        self.machine.lift(address, Owners::OBSERVER)
    }
}

/// The run as a whole.
impl View {
    pub fn options(&self) -> &RunOptions {
        &self.machine.options
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.machine.outcome()
    }

    pub fn end_reason(&self) -> Option<&EndReason> {
        self.machine.end_reason()
    }

    pub fn was_killed(&self) -> bool {
        self.end_reason() == Some(&EndReason::Killed)
    }

    /// Ends the run, and leaves its processes as they are.
    pub fn conclude(&mut self, outcome: Outcome) {
        self.machine.conclude(outcome);
    }

    pub fn declare_livelock(&mut self) {
        self.machine.give_up(Outcome::Timeout, EndReason::Livelock);
    }

    pub fn declare_too_slow(&mut self) {
        self.machine.give_up(Outcome::Timeout, EndReason::OutOfTime);
    }

    /// Ends a run that has hung, although it keeps going. If all its threads were blocked at the `onset`, and
    /// some wait for each other, that is a deadlock.
    pub fn declare_hang(&mut self, onset: Option<Tally>, was_idle: bool) {
        let holder = |thread: ThreadId| {
            self.blockage(thread).filter(|blockage| !blockage.has_deadline)?.holder
        };
        let is_stuck = |&thread: &ThreadId| {
            std::iter::successors(Some(thread), |&last| holder(last))
                .nth(self.live().len())
                .is_some()
        };
        let is_deadlock = was_idle && self.current().is_none() && self.live().iter().any(is_stuck);
        let outcome = if is_deadlock { Outcome::Deadlock } else { Outcome::Timeout };
        self.machine.give_up(outcome, EndReason::Hang(onset));
    }

    /// Sets when the run counts as timed out.
    pub fn set_timeout(&mut self, at: Option<Instant>) {
        self.machine.limits.timeout = at;
    }

    /// For the user, once the run has ended.
    pub fn note(&mut self, note: impl Into<String>) {
        self.machine.note(note);
    }

    /// A hash of every call and all output so far.
    pub fn check(&self) -> u64 {
        self.machine.state.check
    }

    /// The slices that follow do not come from a recording, so signals that really come count again.
    pub fn stop_replaying(&mut self) {
        self.machine.state.replaying = false;
    }

    /// What a replay has found to differ from its recording.
    pub fn evidence(&self) -> &Evidence {
        &self.machine.state.evidence
    }
}
