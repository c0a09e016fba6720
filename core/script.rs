//! A run's switches, as far as they depart from those that it makes by itself. Shrinking edits this list.
//!
//! A switch is named in two ways. By its thread's nth arrival at a place, it survives taking others out, but following
//! it takes a look at every step. By its number among all the run's steps, it takes no look before it is due, which
//! real threads need.

use super::choice::scramble;
use super::list::List;
use super::{Scheduler, ThreadId};

pub(super) const MAX_SWITCHES: usize = 1 << 18;
/// The pairs of a thread and a place that can be counted. A switch at any further one is not found again by place.
pub(super) const COUNTS: usize = 1 << 15;
const MOST_PROBED: usize = 16;
/// The place at which a thread blocks.
pub(super) const BLOCKED: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment {
    pub thread: ThreadId,
    pub place: u64,
    pub nth: u64,
    /// The run's count of steps.
    pub step: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Switch {
    pub at: Moment,
    /// It comes between the load and the store of that instruction.
    pub splits: bool,
    pub to: ThreadId,
    /// The work for which it keeps its thread out.
    pub holds: u64,
}

impl Switch {
    pub fn is_preemption(&self) -> bool {
        self.at.place != BLOCKED
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Naming {
    #[default]
    ByStep,
    ByPlace,
}

impl Naming {
    fn key(self, at: Moment) -> Moment {
        match self {
            Self::ByStep => Moment { step: at.step, ..Moment::default() },
            Self::ByPlace => Moment { step: 0, ..at },
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    naming: Naming,
    /// The given switches that are still to come.
    left: usize,
    records: bool,
    /// The thread that the script has go next.
    pub wants: Option<ThreadId>,
    pub holds: u64,
}

impl Progress {
    pub fn records_picks(&self) -> bool {
        self.records && self.naming == Naming::ByStep
    }
}

pub(super) type Counts = List<(ThreadId, u64, u64), COUNTS>;

impl Scheduler {
    /// Has the run make these switches. If it `records`, [`Self::taken`] gets all that it makes, under both names.
    /// Of a script by place it gets those that it comes to instead, since one that has no effect still makes a decision.
    pub fn follow(&mut self, switches: &[Switch], naming: Naming, records: bool) {
        self.script.set(switches);
        self.script.sort_unstable_by_key(|switch| naming.key(switch.at));
        self.run.script =
            Progress { naming, left: self.script.len(), records, wants: None, holds: 0 };
        while self.counts_places() && !self.counts.is_full() {
            self.counts.push(Default::default());
        }
    }

    /// Whether the step at which the running thread stands need not wait for the engine's look: it is only counted,
    /// unless a script that counts places has a switch there.
    #[inline]
    pub fn is_idle_step(&self) -> bool {
        let run = &self.run;
        let is_heeded = self.threads.get(run.running).is_at_rare_place && !self.is_steered();
        run.steps < run.ask.steps.min(run.glance.due.steps)
            && (run.script.left == 0 || self.counts_places())
            && !is_heeded
    }

    fn counts_places(&self) -> bool {
        let Progress { naming, left, records, .. } = self.run.script;
        records || (left > 0 && naming == Naming::ByPlace)
    }

    /// The run's count of steps at which the script must be asked.
    #[inline]
    pub(super) fn script_due(&self) -> u64 {
        match self.run.script.left {
            _ if self.counts_places() => 0,
            0 => u64::MAX,
            left => self.script[self.script.len() - left].at.step,
        }
    }

    fn count(&mut self, thread: ThreadId, place: u64) -> u64 {
        let first = scramble(place ^ u64::from(thread.0) << 32) as usize;
        let slots = (0..MOST_PROBED).map(|probe| first.wrapping_add(probe) % COUNTS);
        let fits = |&slot: &usize| matches!(self.counts[slot], (own, at, count) if count == 0 || (own, at) == (thread, place));
        let Some(slot) = { slots }.find(fits) else { return 0 };
        self.counts[slot] = (thread, place, self.counts[slot].2 + 1);
        self.counts[slot].2
    }

    /// The running thread stands at this place. Returns whether the script has a switch there.
    pub(super) fn consult_script(&mut self, place: u64) -> bool {
        let (thread, step, naming) = (self.run.running, self.run.steps, self.run.script.naming);
        if step < self.script_due() {
            return false;
        }
        let nth = if self.counts_places() { self.count(thread, place) } else { 0 };
        let here = Moment { thread, place, nth, step };
        let before = |switch: &Switch| naming.key(switch.at) < naming.key(here);
        let first = self.script.partition_point(before);
        let found = self.script[first..]
            .iter()
            .take_while(|switch| naming.key(switch.at) == naming.key(here));
        let (own, script, mut count) = (self.threads.get_mut(thread), &mut self.run.script, 0);
        (own.stood, own.splits_for) = (here, None);
        for switch in found {
            *if switch.splits { &mut own.splits_for } else { &mut script.wants } = Some(switch.to);
            (script.holds, count) = (switch.holds, count + 1);
            if script.records && naming == Naming::ByPlace {
                self.taken.push_or_drop(Switch { at: here, ..*switch });
            }
        }
        script.left = match naming {
            Naming::ByStep => self.script.len() - first - count,
            Naming::ByPlace => script.left.saturating_sub(count),
        };
        count > 0
    }
}
