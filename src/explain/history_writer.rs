//! Writing a run's history, in a replay that has the probes of a profiling run.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::entry_point::EntryPoint;
use super::excerpt::Excerpt;
use super::gates::{Gate, Gates};
use super::history::{Block, Event, History};
use crate::core::Kind;
use crate::core::Op;
use crate::engine::Advance;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::is_long;
use crate::explore::{Bug, Runner};
use crate::model::Awaited;
use crate::observe::Arrival;
use crate::observe::BadUse;
use crate::observe::Watched;
use crate::observe::size_asked;
use crate::observe::{Knowledge, Probes, Purpose, Step, Stream};
use crate::policy::PerMemory;
use crate::schedule::{End, Place, Slice, ThreadId};
use crate::shrink::{Segment, preempted_places};
use std::collections::BTreeSet;

/// About 60 MB. Later events are not kept.
const MAX_EVENTS: usize = 500_000;
/// Of a long turn, at least this many events are kept from each end.
const TURN_END: usize = 1 << 12;
/// Of a long run, this many of the last turns are kept, and those around as many of the last preemptions.
pub const LAST_TURNS: usize = 16;

/// What is kept of one thread as it runs.
#[derive(Clone, Default)]
struct ThreadState {
    gates: Rc<Gates>,
    joined: Rc<BTreeSet<ThreadId>>,
    /// What it has asked an allocator for, as if that began at 0.
    allocating: Option<Block>,
}

struct HistoryWriter<'a> {
    excerpt: Excerpt,
    knowledge: &'a Knowledge,
    stream: Stream,
    entry_point: EntryPoint,
    preempted: Vec<Place>,
    /// How many modules have had the probes for those.
    modules: PerMemory<usize>,
    /// For each turn, whether its events are kept.
    is_wanted: Vec<bool>,
    /// For each place: the last switch after which it has run, and how often since.
    rounds: Vec<(u64, u64)>,
    threads: Vec<ThreadState>,
    blocks: BTreeMap<u64, Rc<Block>>,
    /// This turn's events by their place, object and half: the index of the first, or of the last if there are several.
    repeated: FxHashMap<(usize, u64, bool), (usize, bool)>,
    events: Vec<Event>,
    /// How many events there have been: in all, and by the last allocation.
    count: u64,
    allocated_at: u64,
    early: Option<FxHashMap<Place, u64>>,
    turn: usize,
    /// The index of its first event.
    turn_began: usize,
    has_gaps: bool,
    switch: u64,
    last: Option<(ThreadId, End)>,
}

fn wanted_turns(segments: &[Segment], is_long: bool) -> Vec<bool> {
    let mut wanted = Vec::from_iter(
        (0..segments.len()).map(|turn| !is_long || turn + LAST_TURNS >= segments.len()),
    );
    for (turn, preempted) in segments
        .iter()
        .enumerate()
        .rev()
        .filter(|(_, segment)| segment.stop.is_some())
        .take(LAST_TURNS)
    {
        let away = segments[turn + 1..]
            .iter()
            .take_while(|segment| segment.thread != preempted.thread)
            .count();
        wanted.iter_mut().skip(turn).take(away + 2).for_each(|is_wanted| *is_wanted = true);
    }
    wanted
}

impl HistoryWriter<'_> {
    fn plant(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        // An edited run counts from a program's first call, so one that has shared memory must be counted from there too.
        let is_concerned = |view: &View| {
            let has_place = |index: u32| {
                self.knowledge
                    .shared
                    .iter()
                    .chain(&self.preempted)
                    .any(|place| place.module == Some(index))
            };
            view.space().modules().iter().any(|module| module.is_own() && has_place(module.index))
        };
        let (known, modules) = (*self.modules.current(view), view.space().modules().len());
        let is_due = self.entry_point.is_here(view, point)?
            || (known != modules
                && (known > 0
                    || (view.is_in_call()
                        && (view.may_race()
                            || view.space().program().index == 0
                            || is_concerned(view)))));
        if is_due {
            *self.modules.current(view) = modules;
            self.stream.plant(view)?;
            // Where a replay has many hits to pass, it needs a probe that counts down.
            let skips = self.stream.probes.skips_private;
            let has_values = |place: Place| !skips || self.knowledge.shared.contains(&place);
            self.stream.add_steps(view, self.preempted.iter().copied(), has_values)?;
        }
        Ok(())
    }

    fn observe(&mut self, view: &View, thread: ThreadId) {
        self.rounds.resize(self.stream.sites().len(), (0, 0));
        let is_wanted = self.is_wanted.get(self.turn) == Some(&true) || self.excerpt.has_left();
        for index in 0..self.stream.steps().len() {
            let step = self.stream.steps()[index];
            let is_access = |site: u32| self.stream.sites()[site as usize].operand.is_some();
            if is_wanted || !step.site.is_some_and(is_access) {
                self.take_in(view, thread, step);
            }
        }
    }

    fn take_in(
        &mut self,
        view: &View,
        thread: ThreadId,
        Step { site, nth, values, halves, .. }: Step,
    ) {
        let own = &mut self.threads[thread.index()];
        let Some(site) = site.map(|site| self.stream.sites()[site as usize]) else {
            if let Some(asked) = own.allocating.take().filter(|_| values[0] != 0) {
                let start = view.object(values[0]);
                self.allocate(Block {
                    objects: start..start.saturating_add(asked.objects.end.max(1)),
                    ..asked
                });
            }
            return;
        };
        let (at, index) = (Arrival { thread, place: site.place, nth }, site.counter);
        let (switch, round) = self.rounds[index];
        self.rounds[index] = (self.switch, if switch == self.switch { round + 1 } else { 1 });
        let Some(watched) = site.watched.filter(|_| halves != [false; 2]) else { return };
        if let Watched::Sync(("pthread_join" | "thrd_join", _)) = watched {
            let joined = view.threads().iter().rposition(|other| other.has_handle(values[0]));
            Rc::make_mut(&mut own.joined).extend(joined.map(ThreadId::from_index));
        } else if let Watched::Allocate(factors) = watched {
            // Only `calloc` has two factors.
            own.allocating = size_asked(factors, values).map(|size| Block {
                objects: 0..size,
                allocated: at,
                is_zeroed: factors.len() > 1,
            });
        }
        for op in watched
            .accesses(values)
            .into_iter()
            .flatten()
            .filter(|op| op.size > 0)
            .map(|op| op.across_processes(view))
        {
            let both = [(op, false), (op.store(), true)].into_iter().zip(halves);
            for ((op, is_second_half), _) in both.filter(|&((_, is_second), is_done)| {
                is_done && (!is_second || op.kind == Kind::Load)
            }) {
                self.keep(view, (at, index), op, values[0], is_second_half);
            }
            let function = if let Watched::Sync((name, _)) = watched { Some(name) } else { None };
            Gates::update(
                &mut self.threads[thread.index()].gates,
                op.kind,
                Gate { at, turn: self.turn, object: op.object, function },
            );
        }
    }

    fn allocate(&mut self, block: Block) {
        let older = self
            .blocks
            .range(..block.objects.end)
            .rev()
            .take_while(|(_, old)| old.objects.end > block.objects.start);
        for start in older.map(|(&start, _)| start).collect::<Vec<_>>() {
            self.blocks.remove(&start);
        }
        self.blocks.insert(block.objects.start, Rc::new(block));
        self.allocated_at = self.count;
    }

    fn keep(
        &mut self,
        view: &View,
        (at, index): (Arrival, usize),
        mut op: Op,
        operand: u64,
        is_second_half: bool,
    ) {
        self.count += 1;
        let competes = (op.contends() || op.kind == Kind::Read) && op.kind != Kind::Return;
        let is_wanted = self.is_wanted.get(self.turn) == Some(&true) || self.excerpt.has_left();
        if !competes || !is_wanted || self.events.len() >= MAX_EVENTS {
            return;
        }
        if self.events.len() == self.turn_began + 3 * TURN_END {
            self.events.drain(self.turn_began + TURN_END..self.turn_began + 2 * TURN_END);
            self.repeated.clear();
            self.has_gaps = true;
        }
        let (next, gates, mut replaced) =
            (self.events.len(), &self.threads[at.thread.index()].gates, None);
        match self.repeated.entry((index, op.object, is_second_half)) {
            // Most events are of this kind.
            Entry::Occupied(known)
                if known.get().1 && self.events[known.get().0].number > self.allocated_at =>
            {
                let last = &mut self.events[known.get().0];
                (last.at, last.number, last.round) = (at, self.count, self.rounds[index].1);
                if !Rc::ptr_eq(&last.gates, gates) {
                    last.gates = Rc::clone(gates);
                }
                return;
            }
            Entry::Occupied(known) if known.get().1 => replaced = Some(known.get().0),
            Entry::Occupied(mut known) => _ = known.insert((next, true)),
            Entry::Vacant(new) => _ = new.insert((next, false)),
        }
        let block = self
            .blocks
            .range(..=op.object)
            .next_back()
            .map(|(_, block)| block)
            .filter(|block| block.objects.contains(&op.object));
        if let (Kind::Free, Some(block)) = (op.kind, block) {
            op.size = block.objects.end - op.object;
        }
        let event = Event {
            at,
            op,
            operand,
            is_second_half,
            number: self.count,
            turn: self.turn,
            switch: self.switch,
            round: self.rounds[index].1,
            threads: view.threads().len(),
            joined: Rc::clone(&self.threads[at.thread.index()].joined),
            gates: Rc::clone(gates),
            block: block.cloned(),
        };
        match replaced {
            Some(last) => self.events[last] = event,
            None => self.events.push(event),
        }
    }

    /// A slice that was only cut in two is one turn, as it is one segment.
    fn begin_slice(&mut self, thread: ThreadId) {
        if let Some((last, end)) = self.last.take() {
            self.switch += u64::from(last != thread);
            let is_cut = last == thread && end.is_preemption() && !matches!(end, End::Split { .. });
            if self.early.is_some() && !is_cut {
                (self.turn, self.turn_began) = (self.turn + 1, self.events.len());
                self.repeated.clear();
            }
        }
    }
}

impl Policy for HistoryWriter<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.excerpt.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let thread = view.running();
        self.threads.resize_with(view.threads().len(), ThreadState::default);
        if point == Point::Begun {
            self.begin_slice(thread);
        }
        self.stream.review(view, point)?;
        self.plant(view, point)?;
        self.observe(view, thread);
        if self.early.is_none()
            && matches!(point, Point::BeforeCall(call) if view.begins_concurrency(&call))
        {
            self.early = Some(self.stream.counts_of(thread).collect());
        }
        self.excerpt.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        let thread = slice.thread;
        self.threads.resize_with(view.threads().len(), ThreadState::default);
        // A slice in which the thread stays blocked has no point.
        if self.last.is_some() {
            self.begin_slice(thread);
        }
        self.stream.closed(view, slice.end, address);
        self.observe(view, thread);
        if slice.end == End::Exited {
            self.threads[thread.index()] = ThreadState::default();
        }
        self.last = Some((thread, slice.end));
        self.excerpt.closed(view, slice, address)
    }
}

impl<'a> HistoryWriter<'a> {
    fn new(
        knowledge: &'a Arc<Knowledge>,
        bug: &Bug,
        is_wanted: Vec<bool>,
        goes_on: Option<ThreadId>,
    ) -> Self {
        let mut preempted: Vec<Place> = preempted_places(&bug.schedule).collect();
        preempted.sort_unstable();
        preempted.dedup();
        Self {
            excerpt: Excerpt::new(&bug.schedule, goes_on),
            knowledge,
            stream: Stream::new(Probes::new(Purpose::Profile), Arc::clone(knowledge)),
            entry_point: EntryPoint::default(),
            preempted,
            modules: PerMemory::default(),
            is_wanted,
            rounds: Vec::new(),
            threads: Vec::new(),
            blocks: BTreeMap::new(),
            repeated: FxHashMap::default(),
            events: Vec::new(),
            count: 0,
            allocated_at: 0,
            early: None,
            turn: 0,
            turn_began: 0,
            has_gaps: false,
            switch: 0,
            last: None,
        }
    }
}

/// What a thread that is held up to the end of the run would have done next.
pub fn sequel_of(
    runner: &Runner,
    knowledge: &Arc<Knowledge>,
    bug: &Bug,
    thread: ThreadId,
) -> Result<Vec<Event>> {
    let (mut writer, mut engine) = (
        HistoryWriter::new(knowledge, bug, Vec::new(), Some(thread)),
        runner.for_replay(&bug.schedule)?,
    );
    engine.options_mut().follows_exec = false;
    engine.run(&mut writer)?;
    writer.events.sort_unstable_by_key(|event| event.number);
    Ok(writer.events)
}

/// `None` if the replay does not end in the bug's failure in time.
pub fn history_of(
    runner: &Runner,
    knowledge: &Arc<Knowledge>,
    bug: &Bug,
    segments: Vec<Segment>,
) -> Result<Option<History>> {
    let mut writer = HistoryWriter::new(
        knowledge,
        bug,
        wanted_turns(&segments, knowledge.has_long_runs()),
        None,
    );
    writer.stream.probes.skips_private = is_long(knowledge);
    let engine = match bug.replay(runner, &mut writer, |writer| &mut writer.excerpt.follow)? {
        Ok(engine) => engine,
        Err(why) => {
            tracing::info!("the failure has no history: {why}");
            return Ok(None);
        }
    };
    let HistoryWriter { mut events, early, is_wanted, has_gaps, .. } = writer;
    let is_whole = events.len() < MAX_EVENTS
        && !has_gaps
        && !is_long(knowledge)
        && !is_wanted.contains(&false)
        && engine.retired_probes().next().is_none();
    events.sort_unstable_by_key(|event| event.number);
    let mut history = History::new(events, segments, early.unwrap_or_default());
    history.is_whole = is_whole;
    history.awaited.extend(engine.waits().filter_map(|(thread, wait)| match wait.what {
        Awaited::Futex { address, .. } => Some((thread, address)),
        _ => None,
    }));
    Ok(Some(history))
}

/// The first use of dead memory in a run, and where that block was allocated.
pub fn bad_use_of(
    runner: &Runner,
    knowledge: &Arc<Knowledge>,
    bug: &Bug,
) -> Result<Option<(BadUse, Option<Arrival>)>> {
    let (mut writer, mut engine) =
        (HistoryWriter::new(knowledge, bug, Vec::new(), None), runner.for_replay(&bug.schedule)?);
    engine.options_mut().follows_exec = false;
    while writer.stream.bad_use.is_none() && !matches!(engine.step(&mut writer)?, Advance::Ended(_))
    {
    }
    let allocated = |bad_use: BadUse| {
        let object = engine.object(bad_use.address);
        let (_, block) = writer.blocks.range(..=object).next_back()?;
        block.objects.contains(&object).then_some(block.allocated)
    };
    Ok(writer.stream.bad_use.map(|bad_use| (bad_use, allocated(bad_use))))
}
