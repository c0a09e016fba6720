//! What the threads of a failing run have done to memory and to locks.

use std::ops::Range;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::gates::Gates;
use crate::core::log::MAX_BLOCK;
use crate::core::{Kind, Op};
use crate::observe::Arrival;
use crate::schedule::{Place, ThreadId};
use crate::shrink::{Preemption, Segment};
use std::collections::BTreeSet;

/// The search for an event's partners gives up after this many others on its word.
const LOOK_BACK: usize = 4096;

/// One allocation.
#[derive(Clone)]
pub struct Block {
    pub objects: Range<u64>,
    pub allocated: Arrival,
    pub is_zeroed: bool,
}

#[derive(Clone)]
pub struct Event {
    /// Counted from the start of the program.
    pub at: Arrival,
    pub op: Op,
    /// The first value that its probe has logged.
    pub operand: u64,
    /// It is the store of an instruction that loads first.
    pub is_second_half: bool,
    /// Its place among all the run's events.
    pub number: u64,
    /// The index of its segment.
    pub turn: usize,
    /// As in `Circumstances`.
    pub switch: u64,
    pub round: u64,
    /// How many threads there had been by then.
    pub threads: usize,
    /// Those that its thread has joined.
    pub joined: Rc<BTreeSet<ThreadId>>,
    /// Its thread's, just before it.
    pub gates: Rc<Gates>,
    pub block: Option<Rc<Block>>,
}

impl Event {
    pub fn thread(&self) -> ThreadId {
        self.at.thread
    }

    pub fn is_sync(&self) -> bool {
        matches!(self.op.kind, Kind::Sync(_))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let is_one_life = match (&self.block, &other.block) {
            (Some(own), Some(other)) => own.allocated == other.allocated,
            (own, other) => own.is_none() && other.is_none(),
        };
        is_one_life
            && self.op.object < other.op.object.saturating_add(other.op.size)
            && other.op.object < self.op.object.saturating_add(self.op.size)
    }

    /// Whether `later` conflicts with it, and could have come first.
    pub fn competes_with(&self, later: &Self) -> bool {
        self.thread() != later.thread()
            && later.thread().index() < self.threads
            && !later.joined.contains(&self.thread())
            && self.overlaps(later)
            && (self.op.writes() || later.op.writes())
    }

    /// Under these it is found. A block's free is also found by the block.
    fn keys(&self) -> impl Iterator<Item = u64> + use<> {
        let end = self.op.object.saturating_add(self.op.size.clamp(1, MAX_BLOCK) - 1);
        self.op.object >> 3..=end >> 3
    }
}

pub struct History {
    /// In their order. Of those that one instruction repeats on the same memory in one turn, there are the first and the last.
    pub events: Vec<Event>,
    pub segments: Vec<Segment>,
    /// The last segment has not happened: it is what a thread that was held up to the end would have done next.
    pub has_sequel: bool,
    /// No turn and no instruction is missing.
    pub is_whole: bool,
    /// The futexes that threads wait on at the end.
    pub awaited: Vec<(ThreadId, u64)>,
    /// The first thread's arrivals before it has created another.
    early: FxHashMap<Place, u64>,
    by_word: FxHashMap<u64, Vec<usize>>,
    /// By the allocation of their blocks.
    frees: FxHashMap<Arrival, usize>,
}

impl History {
    pub fn new(events: Vec<Event>, segments: Vec<Segment>, early: FxHashMap<Place, u64>) -> Self {
        let (mut by_word, mut frees) =
            (FxHashMap::<u64, Vec<usize>>::default(), FxHashMap::default());
        for (index, event) in events.iter().enumerate() {
            event.keys().for_each(|word| by_word.entry(word).or_default().push(index));
            if let (Kind::Free, Some(block)) = (event.op.kind, &event.block) {
                frees.entry(block.allocated).or_insert(index);
            }
        }
        Self {
            events,
            segments,
            has_sequel: false,
            is_whole: false,
            awaited: Vec::new(),
            early,
            by_word,
            frees,
        }
    }

    /// The turn of the last thread to be preempted that never runs again.
    pub fn last_held_up(&self) -> Option<usize> {
        let mut later = FxHashSet::default();
        self.segments
            .iter()
            .rposition(|segment| later.insert(segment.thread) && segment.stop.is_some())
    }

    /// The same, followed by these events of that thread.
    pub fn with_sequel(&self, thread: ThreadId, sequel: Vec<Event>) -> Self {
        let turn = self.segments.len();
        let events = self
            .events
            .iter()
            .cloned()
            .chain(sequel.into_iter().map(|event| Event { turn, ..event }));
        let segments = [&self.segments[..], &[Segment::whole(thread)]].concat();
        Self {
            has_sequel: true,
            is_whole: self.is_whole,
            ..Self::new(events.collect(), segments, self.early.clone())
        }
    }

    /// The same arrival as an edited run counts it. `None` if it comes before the first thread is created.
    pub fn in_edits(&self, at: Arrival) -> Option<Arrival> {
        let early = self.early.get(&at.place).filter(|_| at.thread == ThreadId::MAIN);
        let nth = at.nth.checked_sub(early.copied().unwrap_or(0)).filter(|&nth| nth > 0)?;
        Some(Arrival { nth, ..at })
    }

    /// How to preempt a thread just before an event.
    pub fn stop_before(&self, event: &Event) -> Option<Preemption> {
        let Arrival { place, nth, .. } = self.in_edits(event.at)?;
        Some(Preemption { place, nth, split: event.is_second_half, passes: 0 })
    }

    pub fn of_turn(&self, turn: usize) -> Range<usize> {
        let end_of = |turn: usize| self.events.partition_point(|event| event.turn < turn);
        end_of(turn)..end_of(turn + 1)
    }

    /// The other events on the same memory, in their order: the nearest ones before an event, or those `after` it.
    pub fn neighbours(&self, index: usize, after: bool) -> Vec<usize> {
        let (event, mut found) = (&self.events[index], Vec::<usize>::new());
        for all in event.keys().filter_map(|word| self.by_word.get(&word)) {
            let (earlier, later) = all.split_at(all.partition_point(|&other| other < index));
            found.extend(if after {
                &later[..later.len().min(LOOK_BACK)]
            } else {
                &earlier[earlier.len().saturating_sub(LOOK_BACK)..]
            });
        }
        found.extend(
            event
                .block
                .as_ref()
                .and_then(|block| self.frees.get(&block.allocated))
                .filter(|&&free| (free > index) == after),
        );
        found.retain(|&other| other != index && self.events[other].overlaps(event));
        found.sort_unstable();
        found.dedup();
        found
    }

    /// What other threads have done to an event's memory since its own thread last used that, and conflicts with it.
    pub fn rivals(&self, index: usize) -> Vec<usize> {
        let (event, earlier) = (&self.events[index], self.neighbours(index, false));
        let is_as_strong = |own: &Event| {
            own.thread() == event.thread()
                && (own.op.writes() || !event.op.writes() || own.turn != event.turn)
        };
        let since = earlier
            .iter()
            .rposition(|&other| is_as_strong(&self.events[other]))
            .map_or(0, |own| own + 1);
        earlier[since..]
            .iter()
            .copied()
            .filter(|&other| self.events[other].competes_with(event))
            .collect()
    }

    /// Whether it is certain that nothing has written an event's memory before it.
    pub fn is_unwritten(&self, index: usize) -> bool {
        self.is_whole
            && self
                .neighbours(index, false)
                .iter()
                .all(|&earlier| !self.events[earlier].op.writes())
    }

    /// The thread's turn before this one.
    pub fn previous_turn(&self, turn: usize) -> Option<usize> {
        let thread = self.segments.get(turn)?.thread;
        self.segments[..turn].iter().rposition(|segment| segment.thread == thread)
    }

    pub fn is_preempted(&self, turn: usize) -> bool {
        self.segments.get(turn).is_some_and(|segment| segment.stop.is_some())
    }
}
