//! Which steps of a run are put to its strategy.
//!
//! A short run is steered from its first step to its last. A long one *coasts* but for a window: a thread then runs
//! until it blocks or yields, or is preempted at random after a gap. Its steps cost only their probes.
//!
//! The rules of liveness need no more than a *glance* now and then, at the last few steps.

use super::choice::{Draw, Random};
use super::time::{STEP_COST, WORK_COST};
use super::{Pace, Scheduler};

/// The most time between two glances, for each of the two kinds of probe.
pub const GRAIN: u64 = 1 << 17;
/// The steps of this much time show whether a thread waits in a loop.
const GLANCE: u64 = 64 * STEP_COST;
/// Bounds on the work after which a steered thread is put to the strategy without a step. It grows with the thread's age, so
/// that a short run is preempted often and a long one is not millions of times.
const STRETCH: (u64, u64) = (1 << 15, 1 << 25);
/// A thread that has no rival is steered for this many steps, since the strategies learn from those too.
const STEPS_ALONE: u32 = 64;
/// A preemption near a rare place comes within about this many steps. It keeps its thread out for a while. Others may be
/// looping for that thread, so threads are held for no more than half of a run's work and this much.
pub const AFTER_RARE_PLACE: u64 = 4;
const HOLDS: u64 = 1 << 26;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steering {
    /// The strategy is asked at each step that has a choice.
    Strategy,
    /// The same, and at those of a thread that is alone.
    Everywhere,
    /// A thread is preempted at random, after up to a few times this many steps. Short gaps are as common as long ones.
    Gap(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// The work of the run at which it opens.
    pub from: u64,
    pub steering: Steering,
    /// It closes when it has been asked this often, or at this much work: each switch may let a thread spin for a quantum.
    pub asks: u64,
    pub until: u64,
    /// The run ends soon after that.
    pub is_last: bool,
}

impl Window {
    /// One that never opens.
    pub const NONE: Self = Self { from: u64::MAX, ..Self::whole(0) };

    /// One that only ends the run, at about this much work.
    pub const fn ending(work: u64) -> Self {
        Self { from: work, steering: Steering::Gap(0), asks: 0, until: u64::MAX, is_last: true }
    }

    pub const fn whole(asks: u64) -> Self {
        Self { from: 0, steering: Steering::Strategy, asks, until: u64::MAX, is_last: false }
    }
}

/// How a run goes outside its window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coasting {
    /// As for [`Steering::Gap`]. With 0 there is no preemption, and the threads go in order.
    pub gap: u64,
    pub seed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Before,
    /// Since this much work.
    Open(u64),
    After,
}

/// An arrival at a rare place, with the run's steps and work by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub work: u64,
    pub step: u64,
    pub site: u32,
}

/// Counts of steps and of work.
#[derive(Clone, Copy, Default)]
pub(super) struct Due {
    pub steps: u64,
    pub work: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Glance {
    pub due: Due,
    /// The rules see the steps until then.
    pub is_watching: bool,
    /// The running thread had no rival when it was planned.
    pub was_alone: bool,
}

impl Scheduler {
    #[inline]
    pub fn is_steered(&self) -> bool {
        matches!(self.run.phase, Phase::Open(_))
            && !matches!(self.run.window.steering, Steering::Gap(_))
    }

    /// Whether its window is still to come.
    pub fn is_early(&self) -> bool {
        self.run.phase == Phase::Before
    }

    /// How often its window may still be asked.
    pub fn asks_left(&self) -> u64 {
        self.run.window.asks
    }

    /// Whether any of its steps have been outside a steered window.
    pub fn has_coasted(&self) -> bool {
        !self.is_steered() || self.run.window.from > 0
    }

    pub(super) fn gap(&self) -> u64 {
        match (self.run.phase, self.run.window.steering) {
            (Phase::Open(_), Steering::Gap(gap)) => gap,
            _ => self.run.coasting.gap,
        }
    }

    /// What comes before the window must not depend on what is drawn for the window.
    pub(super) fn source(&mut self) -> &mut Random {
        if self.run.phase == Phase::Before { &mut self.run.lead } else { &mut self.run.random }
    }

    #[inline]
    pub(super) fn is_opening(&self) -> bool {
        self.is_early()
            && self.run.liveness.spent.work.saturating_add(GLANCE) >= self.run.window.from
    }

    /// Opens or closes the window, if that is due.
    #[inline]
    pub(super) fn move_window(&mut self) {
        let (work, is_opening, run) =
            (self.run.liveness.spent.work, self.is_opening(), &mut self.run);
        match run.phase {
            Phase::Before if is_opening => run.phase = Phase::Open(work),
            Phase::Open(since) if run.window.asks == 0 || work >= run.window.until => {
                // What has gone wrong in the window gets some time to show.
                let end =
                    work + (work - since).clamp(Pace::QUANTUM.0.into(), Pace::QUANTUM.1.into());
                (run.phase, run.looks.end) =
                    (Phase::After, if run.window.is_last { end } else { u64::MAX });
            }
            _ => return,
        }
        run.ask = Due::default();
    }

    /// A run that is preempted at random would seldom be so near a rare place. So there it is, every other time.
    pub(super) fn heed_rare_place(&mut self) {
        let site = self.own().ahead.map_or(0, |entry| entry.tag);
        self.marks.push_or_drop(Mark {
            site,
            step: self.run.steps,
            work: self.run.liveness.spent.work,
        });
        let may_hold = !self.is_steered() && self.gap() > 0 && !self.run.liveness.is_overlong();
        if may_hold && self.source().one_in(2) {
            let soon = self.run.steps + self.source().any_size(AFTER_RARE_PLACE) - 1;
            self.run.ask.steps = self.run.ask.steps.min(soon);
            let (work, (since, until)) = (self.run.liveness.spent.work, self.run.last_hold);
            self.run.held += work.min(until) - since;
            let left = (HOLDS + work / 2).saturating_sub(self.run.held) / 2;
            self.run.holds =
                if self.source().one_in(2) { left } else { self.source().any_size(left) };
            self.run.last_hold = (work, until.max(work + self.run.holds));
        }
    }

    fn is_alone(&self) -> bool {
        self.ready.len() <= 1 && !self.deadlines().any(|(_, deadline)| self.may_cut_short(deadline))
    }

    /// Plans when the running thread is next put to the strategy, and when it is next glanced at.
    #[inline]
    pub(super) fn plan(&mut self) {
        let (is_steered, is_alone) = (self.is_steered(), self.is_alone());
        let (steps, work) = (self.run.steps, self.run.work);
        if !is_alone || self.run.liveness.spent.work == self.run.turn_began {
            self.run.contested = steps;
        }
        if is_steered {
            let is_quiet = is_alone && self.run.window.steering == Steering::Strategy;
            self.run.steps_alone =
                if is_quiet { self.run.steps_alone.saturating_add(1) } else { 0 };
            self.run.ask.steps =
                if self.run.steps_alone > STEPS_ALONE { u64::MAX } else { steps + 1 };
            if self.run.ask.work <= work {
                let most = self.own().work.clamp(STRETCH.0, STRETCH.1);
                self.run.ask.work = work + most / 2 + self.source().below(most);
            }
        } else if self.run.ask.steps <= steps {
            let gap = self.gap();
            let next = if gap == 0 { u64::MAX } else { steps + self.source().any_size(2 * gap) };
            self.run.ask = Due { steps: next, work: u64::MAX };
        }
        let (spent, running) = (self.run.liveness.spent.work, self.run.running);
        let (turn, repeats) = (spent - self.run.turn_began, self.rules().repeats(running));
        let may_wait = !is_alone || !self.sleepers.is_empty() || self.run.next_timer != u64::MAX;
        let (is_watching, mut length) = match self.run.glance.is_watching {
            _ if self.run.looks.proofs > 0 => (true, 0),
            _ if !may_wait => (is_steered && self.run.steps_alone <= STEPS_ALONE, GRAIN),
            _ if is_steered || repeats || turn < GLANCE => (true, turn.clamp(GLANCE, GRAIN)),
            true => (false, (3 * turn).min(GRAIN)),
            false => (true, GLANCE),
        };
        if self.run.phase == Phase::Before {
            length = length.min(self.run.window.from.saturating_sub(spent) / 2);
        }
        let due = Due {
            steps: steps + (length / STEP_COST).max(1),
            work: work + (length / WORK_COST).max(1),
        };
        self.run.glance = Glance { due, is_watching, was_alone: is_alone };
    }

    /// The same, if the running thread has only now got a rival.
    #[inline]
    pub(super) fn plan_if_joined(&mut self) {
        if self.run.glance.was_alone && !self.is_alone() {
            self.plan();
        }
    }

    /// The arrivals at probes that count work, and steps, after which the running thread must be [reported](Self::reach).
    #[inline]
    pub fn allowance(&self) -> (u64, u64) {
        let (run, glance) = (&self.run, self.run.glance.due);
        let steps = run.ask.steps.min(glance.steps).min(self.script_due());
        (run.ask.work.min(glance.work).saturating_sub(run.work), steps.saturating_sub(run.steps))
    }
}
