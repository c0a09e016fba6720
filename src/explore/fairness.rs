//! Which threads a strategy may choose from.
//!
//! Strategies are unfair on purpose. These rules keep that from failing a correct program: a thread
//! that only waits gives way, and no generous time-out expires while another thread could run.

use std::cell::LazyCell;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::delays::{Delays, skip_needed};
use super::op::{Kind, Op};
use super::profile::{Knowledge, wait_kind};
use super::sleepers::{Due, STEPS_TO_GUESS, Sleepers};
use super::watched::Reading;
use crate::engine::{SliceView, View};
use crate::error::Result;
use crate::schedule::ThreadId;

/// After this many reads of the same value, or any other operation this often in a row, a thread is
/// taken to be waiting although its state changes: it may be counting its rounds.
const MANY_READS: u32 = 40;
const MANY_REPEATS: u32 = 300;
/// After this many rounds with its state standing still, any time-out may expire. By then it
/// has looked at everything else that its loop reads.
const SETTLED: u32 = 6;
/// A read that keeps finding the same value is watched this often: while another thread can run,
/// while one may be woken, and otherwise, which is enough to see a livelock.
const WATCHED_READS: [u32; 3] = [20_000, 2 * STEPS_TO_GUESS as u32, 400];
/// A loop may wait for more than one word, so it gets a turn after this many steps in any case.
const LONGEST_PARK: u64 = 200;
/// A thread's waits are cut short this often in a run, and a long one only once. More would let a
/// loop that polls use up its patience.
const EARLY_WAKES: u32 = 3;
const LONG_WAIT: u64 = 50_000_000;

#[derive(Clone, Copy)]
struct Repeat {
    value: Option<u64>,
    times: u32,
    state: Option<u64>,
    /// Registers, stack and variables have repeated, so the heap is now compared too.
    deep: bool,
}

#[derive(Clone, Copy)]
struct Park {
    /// It stays until this word changes. Without one, it lets each other thread take one step.
    awaited: Option<Reading>,
    /// The program's whole state has repeated, so the thread is certainly spinning.
    certain: bool,
    /// It has waited long enough for any time-out to expire.
    settled: bool,
    since: u64,
}

#[derive(Clone, Default)]
struct Lane {
    repeats: FxHashMap<(u64, u64), Repeat>,
    park: Option<Park>,
    /// The call that it is in or at, and the object that may hold it up.
    gate: Option<(&'static str, u64)>,
    /// It is about to read what it has long found unchanged.
    polls: bool,
    /// It is at an operation that it has made many times, with nothing new to show for it.
    loops: bool,
    early_wakes: u32,
    last_step: u64,
}

pub struct Fairness {
    lanes: Vec<Lane>,
    steps: u64,
    /// The last step of a thread that neither was parked nor polled.
    progress: u64,
    last: Option<ThreadId>,
    pub sleepers: Sleepers,
    pub delays: Delays,
    /// The one candidate is a sleeper that the loops of the others seem to wait for.
    is_awaited: bool,
}

impl Fairness {
    pub fn new(max_delay: Option<Duration>) -> Self {
        let (lanes, sleepers) = Default::default();
        Self {
            lanes,
            steps: 0,
            progress: 0,
            last: None,
            sleepers,
            delays: Delays::new(max_delay),
            is_awaited: false,
        }
    }

    /// The threads that lose nothing if time passes now: those that could not go on or surely spin
    /// and, when a sleeper `is_awaited`, those that loop.
    fn waiting(&self, view: &View, is_awaited: bool) -> Vec<ThreadId> {
        let is_waiting = |&thread: &ThreadId| {
            let lane = &self.lanes[thread.index()];
            let spins = |park: Park| {
                park.certain && park.awaited.is_none_or(|awaited| awaited.still_holds(view))
            };
            (is_awaited && (lane.loops || lane.park.is_some()))
                || lane.park.is_some_and(spins)
                || self.is_held_up(view, thread)
        };
        view.runnable().filter(is_waiting).collect()
    }

    fn lane(&mut self, thread: ThreadId) -> &mut Lane {
        if self.lanes.len() <= thread.index() {
            self.lanes.resize(thread.index() + 1, Lane::default());
        }
        &mut self.lanes[thread.index()]
    }

    pub fn set_gate(&mut self, thread: ThreadId, gate: Option<(&'static str, u64)>) {
        self.lane(thread).gate = gate;
    }

    pub fn is_held_up(&self, view: &View, thread: ThreadId) -> bool {
        let gate = self.lanes.get(thread.index()).and_then(|lane| lane.gate);
        view.is_held_up(thread, gate.and_then(|(function, object)| view.obstacle(function, object)))
    }

    /// The threads that can run and are not held up. A lock that many want is looked at once.
    fn able(&self, view: &View) -> Vec<ThreadId> {
        let mut obstacles = FxHashMap::default();
        let is_able = |thread: &ThreadId| {
            let obstacle = self.lanes[thread.index()].gate.and_then(|gate| {
                *obstacles.entry(gate).or_insert_with(|| view.obstacle(gate.0, gate.1))
            });
            !view.is_held_up(*thread, obstacle)
        };
        view.runnable().filter(is_able).collect()
    }

    pub fn give_way(&mut self, thread: ThreadId) {
        self.lane(thread).park =
            Some(Park { awaited: None, certain: false, settled: false, since: self.steps });
    }

    /// Parks the thread until what it is about to read has changed.
    pub fn await_change(&mut self, view: &View, thread: ThreadId, op: &Op, certain: bool) {
        let awaited = Reading::of(view, op.object, op.size).filter(|_| op.is_access());
        awaited.into_iter().for_each(|reading| self.sleepers.note_polling(reading));
        self.lane(thread).park =
            Some(Park { awaited, certain, settled: certain, since: self.steps });
    }

    /// Whether this read may be a wait that another thread can end, and so must stay a point.
    pub fn may_be_waiting(
        &self,
        view: &View,
        knowledge: &Knowledge,
        thread: ThreadId,
        op: &Op,
    ) -> bool {
        let repeat = self
            .lanes
            .get(thread.index())
            .and_then(|lane| lane.repeats.get(&(op.place, op.object)));
        let times = repeat.filter(|repeat| repeat.value.is_some()).map_or(0, |repeat| repeat.times);
        let may_wake = || {
            let kind = view.first_sleeper().and_then(|(_, wait)| wait_kind(wait));
            view.next_deadline().is_some() && !kind.is_some_and(|kind| knowledge.is_generous(kind))
        };
        let most = match () {
            () if view.others_can_run(thread) => WATCHED_READS[0],
            () if view.next_timer().is_some() || view.awaits_peers() => WATCHED_READS[0],
            () if may_wake() => WATCHED_READS[1],
            () => WATCHED_READS[2],
        };
        (2..most).contains(&times)
    }

    /// The running thread has come to an operation. Returns whether it gives way.
    pub fn arrive(&mut self, view: &mut SliceView, thread: ThreadId, op: &Op) -> Result<bool> {
        let reads = matches!(op.kind, Kind::Read | Kind::Atomic);
        let reading = reads.then(|| Reading::of(view, op.object, op.size)).flatten();
        let value = reading.map(|reading| reading.value);
        let repeats = &mut self.lane(thread).repeats;
        if repeats.len() > 1024 {
            repeats.clear();
        }
        let repeat = repeats.entry((op.place, op.object)).or_insert(Repeat {
            value,
            times: 0,
            state: None,
            deep: false,
        });
        if repeat.value != value {
            *repeat = Repeat { value, times: 0, state: None, deep: false };
        }
        repeat.times += 1;
        // The state is compared after 2 and 3 rounds, 4 and 5, 8 and 9, and so on.
        let looks = repeat.state.is_some() || (repeat.times > 1 && repeat.times.is_power_of_two());
        let fingerprint =
            || if repeat.deep { view.deep_fingerprint() } else { view.state_fingerprint() };
        let state = (looks && op.kind != Kind::Call).then(fingerprint).transpose()?;
        let repeats = state.is_some() && state == repeat.state;
        let stands_still = repeats && repeat.deep;
        (repeat.state, repeat.deep) = match repeat.state {
            _ if repeats && !repeat.deep => (Some(view.deep_fingerprint()?), true),
            Some(_) if !repeats => (None, false),
            _ => (state, repeat.deep),
        };
        let (times, many) = (repeat.times, if value.is_some() { MANY_READS } else { MANY_REPEATS });
        if let Some(reading) = reading.filter(|_| times > 2 && times.is_power_of_two()) {
            self.sleepers.note_polling(reading);
        }
        self.lane(thread).polls = value.is_some() && times > MANY_READS;
        self.lane(thread).loops = times > MANY_READS;
        if repeats || (value.is_some() && times.is_multiple_of(many)) {
            self.await_change(view, thread, op, stands_still);
            if let Some(park) = &mut self.lane(thread).park {
                park.settled = stands_still && times >= SETTLED;
            }
        } else if times.is_multiple_of(many) {
            self.give_way(thread);
        }
        Ok(self.lane(thread).park.is_some())
    }

    pub fn chosen(&mut self, view: &mut View, thread: ThreadId) -> Result<()> {
        if let Some(until) = skip_needed(view, thread) {
            let waiting = self.waiting(view, self.is_awaited);
            self.delays.charge(view, until, |other| waiting.contains(&other))?;
        }
        (self.steps, self.last) = (self.steps + 1, Some(thread));
        let polls = std::mem::take(&mut self.lane(thread).polls);
        if self.lane(thread).park.is_none() && !polls {
            self.progress = self.steps;
        }
        let (steps, lane) = (self.steps, self.lane(thread));
        (lane.park, lane.last_step) = (None, steps);
        if let Some(deadline) = view
            .thread(thread)
            .wait()
            .and_then(|wait| wait.deadline)
            .filter(|_| !view.can_run(thread))
        {
            lane.early_wakes += if deadline.length > LONG_WAIT { EARLY_WAKES } else { 1 };
        }
        Ok(())
    }

    /// The sleepers that may be woken now. Time must not pass a deadline that may not be cut short.
    fn early_risers(&mut self, view: &View, knowledge: &Knowledge, anyone: bool) -> Vec<ThreadId> {
        let timed: Vec<_> = view.sleepers().collect();
        let is_soft = |wait| {
            knowledge.may_cut_short(wait)
                || (anyone && wait_kind(wait).is_some_and(|kind| knowledge.overdue.contains(&kind)))
        };
        let firm =
            timed.iter().filter(|(_, wait, _)| !is_soft(wait)).map(|(.., deadline)| deadline.at);
        let horizon = firm.chain(view.next_timer()).min().unwrap_or(u64::MAX);
        let mut risers: Vec<_> =
            timed.iter().filter(|(.., deadline)| deadline.at < horizon).collect();
        // One that has done most of its waiting is as good as due.
        risers.retain(|(thread, _, deadline)| {
            anyone
                || self.lane(*thread).early_wakes < EARLY_WAKES
                || deadline.at - view.now() <= deadline.length / 2
        });
        let waiting = LazyCell::new(|| self.waiting(view, false));
        risers.retain(|(.., deadline)| {
            self.delays.permit(view, deadline.at, |other| waiting.contains(&other))
        });
        if anyone {
            risers.sort_by_key(|(.., deadline)| deadline.at);
            risers.truncate(1);
        }
        risers.into_iter().map(|(thread, ..)| *thread).collect()
    }

    /// In order of number. None means that time is to pass, or that the run is stuck.
    pub fn candidates(&mut self, view: &View, knowledge: &Knowledge) -> Vec<ThreadId> {
        self.lane(ThreadId::from_index(view.threads().len() - 1));
        let mut sleepers = std::mem::take(&mut self.sleepers);
        let looping = LazyCell::new(|| self.waiting(view, true));
        let permit = |until: u64| self.delays.permit(view, until, |other| looping.contains(&other));
        let due = sleepers.due(view, knowledge, self.last, permit);
        let forced = match due {
            Due::Nobody => Vec::new(),
            Due::Sleeper(sleeper) => vec![sleeper],
            Due::Laggards => view.runnable().filter(|thread| !looping.contains(thread)).collect(),
        };
        (self.sleepers, self.is_awaited) = (sleepers, matches!(due, Due::Sleeper(_)));
        if !forced.is_empty() {
            return forced;
        }
        let able = self.able(view);
        let has_waited = |park: &Park| match park.awaited {
            Some(_) if park.certain && self.steps > park.since + LONGEST_PARK => true,
            Some(awaited) => !awaited.still_holds(view),
            None => {
                park.since < self.steps
                    && able
                        .iter()
                        .map(|other| &self.lanes[other.index()])
                        .all(|other| other.park.is_some() || other.last_step > park.since)
            }
        };
        let (mut free, parked): (Vec<ThreadId>, Vec<ThreadId>) = able
            .iter()
            .partition(|thread| self.lanes[thread.index()].park.as_ref().is_none_or(has_waited));
        // Before time passes on their account, each must have looked at what the others have done.
        let has_looked = |thread: &ThreadId| {
            self.lanes[thread.index()].park.is_some_and(|park| park.since >= self.progress)
        };
        let only_parked = free.is_empty() && !parked.is_empty() && parked.iter().all(has_looked);
        let awaits = parked.iter().any(|thread| {
            self.lanes[thread.index()].park.is_some_and(|park| park.awaited.is_some())
        });
        if !able.is_empty() {
            free.extend(self.early_risers(view, knowledge, only_parked && awaits));
        }
        if !free.is_empty() {
            free.sort_unstable();
            return free;
        }
        let park = |thread: &ThreadId| self.lanes[thread.index()].park;
        let stuck = only_parked
            && parked.iter().all(|thread| park(thread).is_some_and(|park| park.settled));
        match parked.iter().min_by_key(|thread| self.lanes[thread.index()].last_step) {
            Some(&longest) => {
                self.is_awaited = stuck;
                vec![view.first_sleeper().filter(|_| stuck).map_or(longest, |(thread, _)| thread)]
            }
            // They go into their calls, where they time out or make a deadlock that can be seen.
            None => view.runnable().take(1).collect(),
        }
    }

    pub fn is_spinning(&self, thread: ThreadId) -> bool {
        self.lanes.get(thread.index()).and_then(|lane| lane.park).is_some_and(|park| park.certain)
    }

    /// Whether every thread that could run is known to get nowhere.
    pub fn all_spin(&self, view: &View) -> bool {
        view.runnable().all(|thread| self.is_spinning(thread) || self.is_held_up(view, thread))
    }
}
