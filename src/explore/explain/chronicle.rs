//! Writing a run's history, in a replay that has the probes of a profiling run.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::excerpt::Excerpt;
use super::gates::{Gate, Gates};
use super::history::{Block, Happening, History};
use super::outset::{Outset, stands_before};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::bug::Bug;
use crate::explore::op::{Kind, Op};
use crate::explore::profile::{Arrival, Knowledge, Probes, Purpose};
use crate::explore::runner::Runner;
use crate::explore::shrink::{Occasion, Segment, preempted_places};
use crate::explore::watched::Watched;
use crate::model::Awaited;
use crate::policy::PerMemory;
use crate::schedule::{End, Place, Slice, ThreadId};

/// About 60 MB. Later events are not kept.
const MAX_EVENTS: usize = 500_000;
/// Of a long run, this many of the last turns are kept, and those around as many of the last preemptions.
pub const LAST_TURNS: usize = 16;

/// What is kept of one thread as it runs.
#[derive(Clone, Default)]
struct Doings {
    /// By the index of a place.
    arrivals: Vec<u64>,
    gates: Rc<Gates>,
    /// The arrival that it was preempted at, and whether only its store is left.
    ahead: Option<(Arrival, bool)>,
    /// What it has asked an allocator for, as if that began at 0.
    allocating: Option<Block>,
}

struct Chronicle<'a> {
    excerpt: Excerpt,
    knowledge: &'a Knowledge,
    probes: Probes,
    outset: Outset,
    preempted: Vec<Place>,
    /// How many modules have had the probes for those.
    modules: PerMemory<usize>,
    /// For each turn, whether its events are kept.
    is_wanted: Vec<bool>,
    /// Several sites can have one place. For each site, the index of that.
    indices: Vec<usize>,
    places: FxHashMap<Place, usize>,
    /// By that index: the last switch after which it has run, and how often since.
    rounds: Vec<(u64, u64)>,
    threads: Vec<Doings>,
    blocks: BTreeMap<u64, Rc<Block>>,
    /// What the running thread has logged, and whether only the store of the first is left.
    log: Vec<Arrival>,
    begins_with_store: bool,
    /// This turn's events by their place, object and half: the index of the first, or of the last if there are several.
    repeated: FxHashMap<(usize, u64, bool), (usize, bool)>,
    events: Vec<Happening>,
    /// How many events there have been: in all, and by the last allocation.
    count: u64,
    allocated_at: u64,
    early: Option<FxHashMap<Place, u64>>,
    turn: usize,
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

impl Chronicle<'_> {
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
        let is_due = self.outset.is_here(view, point)?
            || (known != modules
                && (known > 0
                    || (view.is_in_call()
                        && (view.may_race()
                            || view.space().program().index == 0
                            || is_concerned(view)))));
        if is_due {
            *self.modules.current(view) = modules;
            self.probes.update(view, self.knowledge)?;
            // Where a replay has many hits to pass, it needs a probe that counts down.
            let addresses =
                self.preempted.iter().filter_map(|&place| view.space().address_of(place));
            let steps =
                addresses.map(|address| (address, Watched::at(view.space(), address))).collect();
            self.probes.add_steps(view, steps)?;
        }
        Ok(())
    }

    /// Takes in all that the running thread has logged, but for the last `keeps` arrivals.
    fn digest(&mut self, view: &View, thread: ThreadId, keeps: usize) {
        for site in &self.probes.sites()[self.indices.len()..] {
            let next = self.places.len();
            self.indices.push(*self.places.entry(site.place).or_insert(next));
        }
        self.rounds.resize(self.places.len(), (0, 0));
        self.threads[thread.index()].arrivals.resize(self.places.len(), 0);
        let mut log = std::mem::take(&mut self.log);
        for arrival in log.drain(..log.len().saturating_sub(keeps)) {
            let has_loaded = std::mem::take(&mut self.begins_with_store);
            self.take_in(view, thread, arrival, [!has_loaded, true]);
        }
        self.log = log;
    }

    /// `halves` says whether the instruction has now done its load, and its store.
    fn take_in(
        &mut self,
        view: &View,
        thread: ThreadId,
        Arrival { site, values }: Arrival,
        halves: [bool; 2],
    ) {
        let own = &mut self.threads[thread.index()];
        let Some((site, index)) =
            site.map(|site| (self.probes.sites()[site as usize], self.indices[site as usize]))
        else {
            if let Some(asked) = own.allocating.take().filter(|_| values[0] != 0) {
                let start = view.object(values[0]);
                self.allocate(Block {
                    objects: start..start.saturating_add(asked.objects.end.max(1)),
                    ..asked
                });
            }
            return;
        };
        own.arrivals[index] += u64::from(halves[0]);
        let (at, (switch, round)) =
            (Occasion { thread, place: site.place, nth: own.arrivals[index] }, self.rounds[index]);
        self.rounds[index] = (self.switch, if switch == self.switch { round + 1 } else { 1 });
        let Some(watched) = site.watched else { return };
        if let Watched::Allocate(factors) = watched {
            let size =
                values[..factors.len()].iter().fold(1, |size, &factor| factor.saturating_mul(size));
            // That is `calloc`.
            own.allocating =
                Some(Block { objects: 0..size, allocated: at, is_zeroed: factors.len() > 1 });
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
        (at, index): (Occasion, usize),
        mut op: Op,
        operand: u64,
        is_second_half: bool,
    ) {
        self.count += 1;
        let competes = op.contends() || op.kind == Kind::Read;
        let is_wanted = self.is_wanted.get(self.turn) == Some(&true) || self.excerpt.has_left();
        if !competes || !is_wanted || self.events.len() >= MAX_EVENTS {
            return;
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
        let event = Happening {
            at,
            op,
            operand,
            is_second_half,
            number: self.count,
            turn: self.turn,
            switch: self.switch,
            round: self.rounds[index].1,
            threads: view.threads().len(),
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
                self.turn += 1;
                self.repeated.clear();
            }
        }
        if let Some((arrival, has_loaded)) = self.threads[thread.index()].ahead.take() {
            (self.log, self.begins_with_store) = (vec![arrival], has_loaded);
        }
    }
}

impl Policy for Chronicle<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.excerpt.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let thread = view.running();
        self.threads.resize_with(view.threads().len(), Doings::default);
        if point == Point::Begun {
            self.begin_slice(thread);
        }
        self.probes.review(view, self.knowledge, point, &mut self.log)?;
        self.plant(view, point)?;
        self.digest(view, thread, usize::from(!view.is_in_call()));
        if self.early.is_none()
            && matches!(point, Point::BeforeCall(call) if view.creates_thread(&call))
        {
            let arrivals = &self.threads[thread.index()].arrivals;
            self.early =
                Some(self.places.iter().map(|(&place, &index)| (place, arrivals[index])).collect());
        }
        self.excerpt.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        let thread = slice.thread;
        self.threads.resize_with(view.threads().len(), Doings::default);
        // A slice in which the thread stays blocked has no point.
        if self.last.is_some() {
            self.begin_slice(thread);
        }
        Probes::read_log(view, &mut self.log);
        let site = self.log.last().and_then(|last| Some(self.probes.sites()[last.site? as usize]));
        let is_ahead = site.is_some_and(|site| {
            stands_before(
                view,
                slice.end,
                address,
                site.place,
                matches!(site.watched, Some(Watched::Sync(_))),
            )
        });
        self.digest(view, thread, is_ahead.into());
        if let Some(arrival) = self.log.pop() {
            let (had_loaded, loads) = (
                std::mem::take(&mut self.begins_with_store),
                matches!(slice.end, End::Split { .. }),
            );
            if loads && !had_loaded {
                self.take_in(view, thread, arrival, [true, false]);
            }
            self.threads[thread.index()].ahead = Some((arrival, had_loaded || loads));
        }
        if slice.end == End::Exited {
            self.threads[thread.index()] = Doings::default();
        }
        self.last = Some((thread, slice.end));
        self.excerpt.closed(view, slice, address)
    }
}

impl<'a> Chronicle<'a> {
    fn new(
        knowledge: &'a Knowledge,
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
            probes: Probes::new(Purpose::Profile),
            outset: Outset::default(),
            preempted,
            modules: PerMemory::default(),
            is_wanted,
            indices: Vec::new(),
            places: FxHashMap::default(),
            rounds: Vec::new(),
            threads: Vec::new(),
            blocks: BTreeMap::new(),
            log: Vec::new(),
            begins_with_store: false,
            repeated: FxHashMap::default(),
            events: Vec::new(),
            count: 0,
            allocated_at: 0,
            early: None,
            turn: 0,
            switch: 0,
            last: None,
        }
    }
}

/// What a thread that is held up to the end of the run would have done next.
pub fn sequel_of(
    runner: &Runner,
    knowledge: &Knowledge,
    bug: &Bug,
    thread: ThreadId,
) -> Result<Vec<Happening>> {
    let (mut chronicle, mut engine) = (
        Chronicle::new(knowledge, bug, Vec::new(), Some(thread)),
        runner.for_replay(&bug.schedule)?,
    );
    engine.options_mut().follows_exec = false;
    engine.run(&mut chronicle)?;
    chronicle.events.sort_unstable_by_key(|event| event.number);
    Ok(chronicle.events)
}

/// `None` if the replay does not end in the bug's failure in time.
pub fn history_of(
    runner: &Runner,
    knowledge: &Knowledge,
    bug: &Bug,
    segments: Vec<Segment>,
) -> Result<Option<History>> {
    let mut chronicle =
        Chronicle::new(knowledge, bug, wanted_turns(&segments, knowledge.has_long_runs()), None);
    let engine =
        match bug.replay(runner, &mut chronicle, |chronicle| &mut chronicle.excerpt.follow)? {
            Ok((engine, _)) => engine,
            Err(why) => {
                tracing::info!("the failure has no history: {why}");
                return Ok(None);
            }
        };
    let Chronicle { mut events, early, is_wanted, .. } = chronicle;
    let is_whole = events.len() < MAX_EVENTS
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
