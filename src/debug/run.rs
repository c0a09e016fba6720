//! One run under ptrace, with a debugger's breakpoints and watchpoints in it.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64;

use super::catching::{Catcher, call_sites};
use super::timeline::StopCause;
use super::timing::Timing;
use crate::arch::FrameRegisters;
use crate::arch::{DebugRegisters, Registers, SYSTEM_CALL_LENGTH, Watchpoint, abi, jump_to};
use crate::engine::{Advance, Engine};
use crate::error::{Error, Result};
use crate::model::bit;
use crate::replay::Follow;
use crate::schedule::{End, Outcome, ThreadId};

/// A place in a run: a thread is about to run an instruction, or a slice has just ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    pub time: u64,
    pub thread: ThreadId,
    /// The program counter, and a hash of the registers. Between slices, the time says it all.
    pub mark: Option<(u64, u64)>,
}

impl Moment {
    pub fn mark_of(registers: &Registers) -> (u64, u64) {
        (registers.pc(), xxh3_64(&registers.state_bytes()))
    }

    pub fn pc(&self) -> Option<u64> {
        self.mark.map(|(pc, _)| pc)
    }
}

#[derive(Clone, Default)]
pub struct Traps {
    pub breakpoints: BTreeSet<u64>,
    pub watchpoints: Vec<Watchpoint>,
    /// The signals that stop it, as a mask.
    pub signals: u64,
    /// The numbers of the system calls that do. An empty set has them all.
    pub calls: Option<BTreeSet<u64>>,
}

pub struct Run {
    pub engine: Engine,
    pub policy: Timing,
    traps: Traps,
    /// The breakpoints that are in the program, and how many modules that had then.
    planted: Option<(BTreeSet<u64>, usize)>,
    hardware: DebugRegisters,
    /// What each watchpoint's bytes held at the last look. The kernel and the engine write without a trap.
    values: Vec<Vec<u8>>,
    catcher: Catcher,
    /// What has happened that no breakpoint shows, until that is taken.
    pub hit: Option<StopCause>,
    /// Whether any signal has come to the debugged process.
    pub has_had_signal: bool,
    /// Where a signal has last ended a thread that was sent elsewhere.
    pub(super) killed_at: Option<(ThreadId, FrameRegisters)>,
}

impl Run {
    pub fn new(engine: Engine, policy: Timing) -> Self {
        Self {
            engine,
            policy,
            traps: Traps::default(),
            planted: None,
            hardware: DebugRegisters::default(),
            values: Vec::new(),
            catcher: Catcher::default(),
            hit: None,
            has_had_signal: false,
            killed_at: None,
        }
    }

    /// A thread through which the debugged process can be reached, if that is there.
    pub fn host(&self) -> Option<ThreadId> {
        let process = self
            .engine
            .processes()
            .get(self.policy.debuggee.process.0)
            .filter(|process| process.outcome().is_none())?;
        Some(process.main).filter(|&main| self.policy.is_debugged(&self.engine, main))
    }

    /// The thread that runs or, between slices, that ran last.
    pub fn thread(&self) -> ThreadId {
        self.engine
            .current()
            .or(self.policy.inner.last.map(|(thread, _)| thread))
            .unwrap_or(ThreadId::MAIN)
    }

    /// Whether a thread is one of the debugged process's, and has not exited.
    pub fn has_thread(&self, thread: ThreadId) -> bool {
        self.host().is_some()
            && self.engine.live().binary_search(&thread).is_ok()
            && self.policy.is_debugged(&self.engine, thread)
    }

    pub fn threads(&self) -> impl Iterator<Item = ThreadId> {
        self.engine.live().iter().copied().filter(|&thread| self.has_thread(thread))
    }

    /// How often the debugged process has called `exec`.
    pub fn execs(&self) -> Option<u32> {
        self.host().map(|host| self.engine.process_of(host).execs)
    }

    /// How the run or its debugged process has ended. That process is still there.
    pub fn end(&self) -> Option<Outcome> {
        let dying = self
            .engine
            .dying()
            .filter(|&(thread, _)| self.policy.is_debugged(&self.engine, thread));
        self.engine.outcome().or(dying.map(|(_, outcome)| outcome))
    }

    pub fn time(&mut self) -> Result<u64> {
        self.policy.now(self.engine.slice().as_mut())
    }

    /// The program counter of the running thread, if that is one of the debugged process's.
    pub fn pc(&mut self) -> Result<Option<u64>> {
        let thread =
            self.engine.current().filter(|&thread| self.policy.is_debugged(&self.engine, thread));
        thread.map(|thread| self.engine.pc(thread)).transpose()
    }

    fn is_our_code(&mut self, thread: ThreadId) -> Result<bool> {
        let (registers, space) = (self.engine.registers(thread)?, self.engine.space());
        let (pc, page) = (registers.pc(), abi::PAGE..abi::DATA);
        // The vDSO's functions jump to the page, and its unwind tables fit only their first instruction.
        let (start, goal) = registers.as_if_in_jump();
        let is_leaving_vdso = page.contains(&goal)
            && self.engine.procfs_of(thread).read_some(start, 8).starts_with(&jump_to(goal));
        Ok(page.contains(&pc)
            || is_leaving_vdso
            || space.runtime_at(pc).is_some()
            || space.locate(pc).is_some_and(|(module, _)| module.is_preload()))
    }

    /// Whether the slice may yet turn out to end where its thread stands.
    fn may_end_at(&mut self, thread: ThreadId, pc: u64) -> bool {
        let span = self.engine.slice().map(|slice| slice.span());
        let is_before_last_call = |follow: &Follow| {
            let last = follow
                .slice()
                .filter(|slice| slice.end == End::BeforeCall && Some(slice.span) == span);
            last.is_some_and(|slice| {
                follow.schedule.sites[slice.site as usize].place
                    == self.engine.space().place(pc + SYSTEM_CALL_LENGTH)
            })
        };
        self.engine.has_watch_to_report(thread, pc)
            || self.policy.inner.follow.as_ref().is_some_and(is_before_last_call)
    }

    /// `None` where a debugger must not see it: in a call, in our code, or in another process. A thread
    /// whose slice ends at an instruction comes to that moment only when it runs again.
    pub fn moment(&mut self) -> Result<Option<Moment>> {
        let thread = self.thread();
        let mark = match self.pc()? {
            None if self.engine.current().is_none() && self.host().is_some() => None,
            Some(pc)
                if self.engine.thread(thread).entering().is_none()
                    && !self.is_our_code(thread)?
                    && !self.may_end_at(thread, pc) =>
            {
                self.engine.complete_passing_call()?;
                Some(Moment::mark_of(&self.engine.registers(thread)?))
            }
            _ => return Ok(None),
        };
        Ok(Some(Moment { time: self.time()?, thread, mark }))
    }

    fn watched_values(&self) -> Vec<Vec<u8>> {
        let read = |watchpoint: &Watchpoint| {
            self.host()
                .map(|host| self.engine.original_memory(host, watchpoint.bytes.clone()))
                .unwrap_or_default()
        };
        self.traps.watchpoints.iter().map(read).collect()
    }

    /// These hold until the next call.
    pub fn set_traps(&mut self, traps: Traps) -> Result<()> {
        self.hardware = DebugRegisters::for_all(&traps.watchpoints).ok_or_else(|| {
            Error::new("the processor can watch only four aligned words at a time")
        })?;
        if self.planted.take().is_some_and(|(planted, _)| !planted.is_empty()) {
            self.engine.lift_traps()?;
        }
        (self.traps, self.hit) = (traps, None);
        (self.values, self.catcher) = (self.watched_values(), Catcher::default());
        for thread in Vec::from_iter(self.threads().filter(|_| self.traps.calls.is_some())) {
            self.catcher.look(&mut self.engine, thread, &BTreeSet::new())?;
        }
        Ok(())
    }

    pub fn add_breakpoint(&mut self, address: u64) {
        if self.traps.breakpoints.insert(address) {
            self.planted.iter_mut().for_each(|(_, modules)| *modules = 0);
        }
    }

    /// A breakpoint can be planted only once its code has been loaded.
    fn plant(&mut self, thread: ThreadId) -> Result<()> {
        self.engine.set_watchpoints(thread, &self.hardware)?;
        let (planted, known) = self.planted.get_or_insert_default();
        let modules = self.engine.space().modules().len();
        if std::mem::replace(known, modules) == modules {
            return Ok(());
        }
        // The kernel changes watched memory without a trap, so that is looked at after each call.
        let (catches, space) = (self.traps.calls.is_some(), self.engine.space());
        let sides = [(false, catches), (true, catches || !self.traps.watchpoints.is_empty())];
        let sites =
            sides.into_iter().filter(|side| side.1).flat_map(|(after, _)| call_sites(space, after));
        let sites = BTreeSet::from_iter(sites.filter(|&site| planted.insert(site)));
        self.engine.plant_traps(&Vec::from_iter(sites))?;
        for &address in &self.traps.breakpoints {
            let is_code = self.engine.space().code(address).is_some()
                || self.engine.is_generated_code(address)
                || self.policy.diverted.is_some();
            if is_code && planted.insert(address) {
                self.engine.plant_trap(address)?;
            }
        }
        Ok(())
    }

    /// Has the running thread take one instruction. Returns the breakpoint that this needs, if any.
    fn prepare_single_step(&mut self, pc: u64) -> Result<Option<u64>> {
        let is_in_call = self.engine.thread(self.thread()).entering().is_some()
            || self.engine.thread(self.thread()).passing().is_some();
        // A step would do one round of a string instruction, and would show in the flags that a call keeps.
        let next = self
            .engine
            .space()
            .instruction(pc)
            .filter(|next| !next.is_one_step() && !is_in_call)
            .map(|next| next.end());
        match (next, self.engine.slice()) {
            (None, Some(mut slice)) if !slice.is_in_call() => slice.single_step(),
            (Some(next), _)
                if self.planted.as_ref().is_none_or(|(planted, _)| !planted.contains(&next)) =>
            {
                return self.engine.plant_trap(next).map(|()| Some(next));
            }
            _ => {}
        }
        Ok(None)
    }

    /// One step of the engine, after which the time is `limit` at most. With `single`, a thread of the debugged process runs one instruction at most.
    pub fn step(&mut self, limit: u64, single: bool) -> Result<()> {
        let (thread, execs, mut temporary) = (self.thread(), self.execs(), None);
        if let Some(mut slice) = self.engine.slice().filter(|_| self.policy.keeps_time()) {
            slice.cancel_single_step();
            self.policy.bound(&mut slice, limit)?;
        }
        let pc = self.pc()?;
        if let Some(pc) = pc {
            self.plant(thread)?;
            temporary = if single { self.prepare_single_step(pc)? } else { None };
        }
        // The second half of a split instruction begins by putting back what the first has loaded.
        let restores = pc.is_none()
            && self.policy.inner.chosen().is_some_and(|next| {
                self.engine.threads().get(next.index()).is_some_and(|next| next.loaded.is_some())
            });
        if let Advance::Closed(_) | Advance::Ended(_) = self.engine.step(&mut self.policy)? {
            self.policy.end_slice();
        }
        if execs.zip(self.execs()).is_some_and(|(before, now)| before != now) {
            // The addresses of the traps mean nothing in the new program.
            (self.planted, temporary) = (None, None);
            self.set_traps(Traps::default())?;
            self.hit = Some(StopCause::Exec);
        }
        temporary
            .filter(|_| self.host().is_some())
            .map_or(Ok(()), |address| self.engine.lift_trap(address))?;
        if let Some(host) =
            self.host().filter(|_| !self.traps.watchpoints.is_empty() && !self.engine.was_killed())
        {
            self.engine.complete_passing_call()?;
            let values = self.watched_values();
            let changed = values
                .iter()
                .zip(&self.values)
                .position(|(new, old)| new != old && !old.is_empty() && !restores);
            let index = self.engine.take_watchpoint_hit(host)?.or(changed);
            (self.hit, self.values) = (self.hit.or(index.map(StopCause::Watchpoint)), values);
        }
        if self.policy.diverted.is_none() && self.end().is_none() {
            self.engine.bury()?;
            self.policy.inner.notice_switch(&mut self.engine)?;
        }
        self.catch()
    }

    /// Looks whether the last step has come to a signal or a call that is to stop the run.
    fn catch(&mut self) -> Result<()> {
        let signal = self.engine.take_signal_news(self.policy.inner.next_signal());
        if let Some(signal) = signal.filter(|signal| self.has_thread(signal.thread)) {
            self.has_had_signal = true;
            let stops = self.traps.signals & bit(signal.info.number) != 0;
            self.hit = self.hit.or(stops.then_some(StopCause::Signal(signal)));
        }
        let thread = self.thread();
        if self.traps.calls.is_some()
            && self.pc()?.is_some()
            && self.engine.thread(thread).entering().is_none()
        {
            self.engine.complete_passing_call()?;
            let wanted = self
                .traps
                .calls
                .as_ref()
                .map(|wanted| self.catcher.look(&mut self.engine, thread, wanted));
            self.hit = self.hit.or(wanted.transpose()?.flatten().map(StopCause::Call));
        }
        Ok(())
    }
}
