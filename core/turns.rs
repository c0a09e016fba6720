//! Picking the thread that goes next.

use super::choice::Draw;
use super::liveness::Rules;
use super::script::{BLOCKED, Switch};
use super::strategies::{Candidate, ChoicePoint};
use super::threads::Cause;
use super::window::Phase;
use super::{Host, Kind, Op, Pace, Scheduler, ThreadId};

/// A run that coasts picks among this many of the threads that can run, so that a switch costs the same however many there are.
const FEW_THREADS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Go,
    Switch(ThreadId),
    /// The same, between the load and the store of the running thread's next instruction.
    Split(ThreadId),
    /// The same, once so many of its loads have passed the store that it stands before. Only the engine can do that.
    Buffer(ThreadId, u8),
}

/// Why a thread stops running, if it has not been switched out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leaving {
    Blocked,
    /// The engine has parked it in a loop that changes nothing.
    Spinning,
}

impl Scheduler {
    /// Finds the threads that can run and are not held up. Unless it is to find `all`, a run that coasts takes only a few.
    #[inline]
    pub fn find_able(&mut self, host: &mut impl Host, all: bool) {
        self.able.clear();
        let count = self.ready.len();
        let is_sample = !all && !self.is_steered() && count > FEW_THREADS;
        let first = if is_sample {
            self.ready.partition_point(|&other| other < self.run.running)
        } else {
            0
        };
        for index in (first..count).chain(0..first) {
            let thread = self.ready[index];
            if is_sample && self.able.len() == FEW_THREADS {
                break;
            } else if !self.is_held_up(host, thread) {
                self.able.push(thread);
            }
        }
        if is_sample {
            self.able.sort_unstable();
        }
    }

    /// Finds which of those may go next. With `cuts`, that includes sleepers whose waits may be cut short. None means
    /// that time is to pass, or that the run is stuck.
    #[inline]
    pub fn find_free(&mut self, cuts: bool) -> &[ThreadId] {
        let Self { run, threads, ready, able, free, .. } = self;
        let rules = Rules { run: &mut run.liveness, threads };
        free.clear();
        rules.free(able).for_each(|thread| free.push(thread));
        // Threads that are held up go into their calls. There they time out, make a deadlock, or are
        // woken by a thread that has yielded with their lock.
        let held = || ready.iter().copied().find(|thread| able.binary_search(thread).is_err());
        match free[..] {
            [] => rules
                .longest_out(able)
                .or_else(held)
                .into_iter()
                .for_each(|thread| free.push(thread)),
            [only] if able.len() == 1 && rules.gives_way(only) => free[0] = held().unwrap_or(only),
            _ => {}
        }
        if cuts && !self.able.is_empty() && !self.sleepers.is_empty() {
            self.add_sleepers();
        }
        &self.free
    }

    /// The thread, which may be asleep, takes the next step.
    #[inline]
    pub fn chosen(&mut self, thread: ThreadId) {
        if let Some(wait) = self.threads.get(thread).wait {
            match (wait.ended_by, wait.deadline) {
                (None, Some(deadline)) => self.wake_early(thread, deadline),
                (Some(Cause::Time), Some(deadline)) if !self.run.liveness.has_skipped => {
                    self.run.expired |= 1 << deadline.kind();
                }
                (Some(Cause::Thread), deadline) => {
                    self.run.beats_time_out |= deadline.is_some() && !self.is_harness(thread);
                    self.rules().note_event();
                }
                _ => {}
            }
            self.set_wait(thread, None);
        }
        let (mut rules, able) = self.rules_for_able();
        rules.chosen(thread, able);
    }

    /// The running thread if it may go on, or else the next in order.
    fn in_order(&self, running: Option<ThreadId>) -> ThreadId {
        let later = self
            .free
            .iter()
            .copied()
            .find(|&thread| thread > self.run.running && self.able.contains(&thread));
        let first = || self.free.iter().copied().find(|thread| self.able.contains(thread));
        running.or(later).or_else(first).unwrap_or(self.free[0])
    }

    fn coast(&mut self, running: Option<ThreadId>) -> ThreadId {
        let is_load =
            self.threads.len() > 1 && running.is_some() && self.own().pending.kind == Kind::Load;
        // Half the preemptions at an instruction that can be split come in the middle of it.
        let is_later = self.run.preempts && is_load && self.source().one_in(2);
        if self.gap() == 0 || (running.is_some() && (is_later || !self.run.preempts)) {
            return self.in_order(running);
        }
        self.run.preempts = false;

        let others = self.free.len() - usize::from(running.is_some());
        let index = self.source().below(others as u64) as usize;
        self.free[index + usize::from(running.is_some_and(|running| self.free[index] >= running))]
    }

    fn ask_strategy(&mut self, host: &mut impl Host, running: Option<ThreadId>) -> ThreadId {
        self.candidates.clear();
        for &thread in self.free.iter() {
            self.candidates.push(Candidate { thread, op: self.threads.get(thread).pending });
        }
        let run = &mut self.run;
        let point = ChoicePoint { index: run.picks, running, candidates: &self.candidates };
        run.picks += 1;
        // A pick among many takes as long as several.
        run.window.asks = run.window.asks.saturating_sub(self.free.len() as u64 / 32);
        let own = host
            .pick(&point)
            .unwrap_or_else(|| run.strategy.pick(&point, &mut self.threads, &mut run.random));
        self.choose_thread(own)
    }

    /// Picks among the [able](Self::find_able) threads. `is_running` says that the last to run could go on.
    #[inline]
    pub fn pick(&mut self, host: &mut impl Host, is_running: bool) -> Option<ThreadId> {
        let (last, is_steered) = (self.run.running, self.is_steered());
        let is_open = matches!(self.run.phase, Phase::Open(_));
        let drawn =
            if is_running && self.run.preempts { core::mem::take(&mut self.run.holds) } else { 0 };
        let given = core::mem::take(&mut self.run.script.holds);
        // Threads that never block would otherwise keep it out for good.
        if given > 0 {
            let quantum = &mut self.run.liveness.quantum;
            *quantum = given.max(Pace::QUANTUM.0.into()).min(*quantum);
        }
        let holds = drawn.max(given);
        if is_running && holds > 0 {
            self.rules().hold(last, holds);
        }
        if self.find_free(is_steered || (is_open && self.run.preempts)).is_empty() {
            return None;
        }
        let running = Some(last).filter(|last| is_running && self.free.contains(last));
        let wanted = self.run.script.wants.take().filter(|&wanted| {
            (self.ready.contains(&wanted) || self.may_wake(wanted))
                && (wanted != last || !is_running)
        });
        let thread = match (wanted, &self.free[..]) {
            (Some(wanted), _) => wanted,
            (_, [ThreadId::MAIN, ..]) if self.is_harness(self.ready[0]) => ThreadId::MAIN,
            (_, &[only]) => only,
            _ if is_steered => self.ask_strategy(host, running),
            _ => self.coast(running),
        };
        let is_preemption =
            is_running && thread != last && (is_steered || wanted.is_some() || holds > 0);
        if self.run.script.records_picks() && (is_preemption || thread != self.in_order(running)) {
            let (at, splits) = (
                if is_running { self.own().stood } else { self.run.left_at },
                self.run.between_halves,
            );
            self.taken.push_or_drop(Switch { at, splits: splits && is_running, to: thread, holds });
        }
        self.run.switches += u64::from(thread != last);
        self.chosen(thread);
        self.carry_out(host, thread);
        Some(thread)
    }

    #[inline]
    pub(super) fn carry_out(&mut self, host: &mut impl Host, thread: ThreadId) {
        let own = self.threads.get_mut(thread);
        let op = own.pending;
        own.gate = own.next_gate.take().or(own.gate);
        // That is what it does next if it blocks in this operation.
        let resumption = Op {
            kind: Kind::Resume,
            place: op.place.wrapping_add(1),
            size: own.in_pthread.into(),
            ..op
        };
        self.run.between_halves = op.kind == Kind::Load;
        own.pending = if self.run.between_halves { op.store() } else { resumption };
        if self.is_steered() {
            self.run.strategy.ran(thread, &op, &mut self.threads);
            self.trace.push_or_drop((thread, op));
            host.ran(thread, &op);
        }
    }

    /// Decides at a point that the running thread has [reached](Self::reach), among the [able](Self::find_able) threads.
    #[inline]
    pub fn decide(&mut self, host: &mut impl Host) -> Decision {
        if let Some(decision) =
            self.may_buffer_at(self.standing().0.place).then(|| self.buffer(host)).flatten()
        {
            return decision;
        }
        match self.pick(host, true).filter(|&picked| picked != self.run.running) {
            Some(next) => Decision::Switch(next),
            None => self.go_on(host),
        }
    }

    /// The running thread has been picked. Its next instruction may still be split.
    #[inline]
    fn go_on(&mut self, host: &mut impl Host) -> Decision {
        if self.run.between_halves {
            self.run.script.wants = self.own().splits_for.take();
            self.find_able(host, false);
            if let Some(next) = self.pick(host, true).filter(|&picked| picked != self.run.running) {
                return Decision::Split(next);
            }
        }
        (self.run.between_halves, self.run.preempts) = (false, false);
        self.plan();
        Decision::Go
    }

    /// This thread runs from here on.
    #[inline]
    pub fn begin(&mut self, host: &mut impl Host, thread: ThreadId) -> Decision {
        let (is_steered, run) = (self.is_steered(), &mut self.run);
        (run.running, run.process) = (thread, self.threads.get(thread).identity.process);
        (run.turn_began, run.steps_alone, run.preempts) = (run.liveness.spent.work, 0, false);
        if is_steered {
            run.ask.work = 0;
        }
        self.go_on(host)
    }

    /// The running thread cannot go on. Its wait has been [set](Self::set_wait), if it has one.
    #[inline]
    pub fn leave(&mut self, host: &impl Host, why: Leaving) {
        let running = self.run.running;
        self.take_step(host);
        self.note_blocked(running);
        let own = self.own();
        (own.call, own.pending.size) = (None, own.in_pthread.into());
        if why == Leaving::Spinning {
            self.gave_way(running);
        }
        (self.run.steps, self.run.preempts) = (self.run.steps + 1, false);
        self.consult_script(BLOCKED);
        self.run.left_at = self.own().stood;
        self.move_window();
    }

    /// A wait whose time is up already only offers the thread's turn.
    #[inline]
    pub fn note_blocked(&mut self, thread: ThreadId) {
        match self.threads.get(thread).wait {
            Some(wait) if wait.deadline.is_some() && wait.ended_by.is_some() => {
                self.rules().offered(thread)
            }
            _ => self.rules().blocked(thread),
        }
    }

    /// A thread that yields loses any priority that the strategy has given it.
    pub(super) fn gave_way(&mut self, thread: ThreadId) {
        if self.is_steered() {
            self.run.strategy.gave_way(thread, &mut self.threads);
        }
    }
}
