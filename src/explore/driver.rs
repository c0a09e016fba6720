//! The policy of a search. It turns the engine's points into operations, and at each one asks a
//! strategy which thread goes next.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::fairness::Fairness;
use super::op::{Kind, Op};
use super::profile::{Guesses, Knowledge, Profiler, Targets, wait_kind};
use super::sites::Sites;
use super::strategies::{Candidate, ChoicePoint, Strategy};
use super::trace::Trace;
use super::watched::Watched;
use crate::arch::Call;
use crate::calls::is_visible_call;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::mapping::{AddressSpace, SyncKind};
use crate::policy::SeededRng;
use crate::schedule::{Birth, Delay, End, Slice, ThreadId};

/// An address stops a thread this often, and then only for a few hits after each deadline. A hot
/// loop would otherwise take minutes.
const ACCESS_HITS: u32 = 48;
const CALL_HITS: u32 = 400;
const WINDOW: u32 = 6;
/// Bounds, in ticks, on the way from one deadline to the next. It grows with the thread's age, so
/// that a short run is preempted often and a long one does not stop millions of times.
const STRETCH: (u64, u64) = (1 << 10, 1 << 22);
/// How many steps the way to a deadline counts for, when sleepers wait for the others to take steps.
/// Without it, a thread that only computes would keep them asleep for ever.
const STEPS_PER_STRETCH: u64 = 50;
/// If nothing but spinning happens for this many steps, the run is a livelock.
const SPINS_IN_A_ROW: u32 = 300;
/// While a timer is armed, a step takes this many virtual nanoseconds, about what it really takes.
/// A loop that waits for the timer's signal would otherwise need millions of steps.
const STEP_TIME: u64 = 20_000;
/// A thread that holds others back for this long without an operation is first taken to be waiting.
const LONGEST_STRETCH: Duration = Duration::from_secs(1);
/// Only this many operations of a run are kept for the strategies to learn from, which bounds memory.
const MAX_TRACE: usize = 1 << 16;

/// The addresses that every run watches, for one version of the knowledge.
#[derive(Default)]
pub struct Layout {
    pub version: Option<u64>,
    points: FxHashMap<u64, Watched>,
    sentinels: Targets,
    modules: usize,
}

impl Layout {
    pub fn new(knowledge: &Knowledge, space: &AddressSpace) -> Self {
        let points = Watched::standard(space)
            .into_iter()
            .chain(Knowledge::watched(&knowledge.racing, space))
            .collect();
        let sentinels = if knowledge.entered.is_empty() {
            Targets::default()
        } else {
            knowledge.sentinels(space)
        };
        Self { version: Some(knowledge.version), points, sentinels, modules: space.modules().len() }
    }

    pub fn addresses(&self) -> Vec<u64> {
        let mut addresses: Vec<u64> =
            self.points.keys().copied().chain(self.sentinels.addresses()).collect();
        addresses.sort_unstable();
        addresses
    }
}

pub struct Driver<'a> {
    knowledge: Arc<Knowledge>,
    layout: Rc<Layout>,
    /// Points in libraries that were loaded during the run.
    late_points: FxHashMap<u64, Watched>,
    modules: usize,
    strategy: &'a mut dyn Strategy,
    rng: SeededRng,
    pub profiler: Profiler,
    fairness: Fairness,
    /// What each thread does when it is next picked.
    pending: Vec<Op>,
    hits: FxHashMap<(ThreadId, u64), u32>,
    thinned: Vec<u64>,
    next: Option<ThreadId>,
    /// The running thread's load has been picked, and its store has not.
    between_halves: bool,
    /// Its last operation was a pthread call, whose futex calls are its own business.
    in_pthread: bool,
    spins: u32,
    /// When the running thread began its slice or last came to an operation.
    active: Duration,
    gave_up: bool,
    sites: Sites,
    pub trace: Trace,
}

impl<'a> Driver<'a> {
    /// The layout's addresses must already be watched.
    pub fn new(
        knowledge: Arc<Knowledge>,
        layout: Rc<Layout>,
        strategy: &'a mut dyn Strategy,
        rng: SeededRng,
        profiling: bool,
        max_delay: Option<Duration>,
    ) -> Self {
        Self {
            profiler: Profiler::new(profiling, layout.sentinels.clone()),
            knowledge,
            layout,
            late_points: FxHashMap::default(),
            modules: 0,
            strategy,
            rng,
            fairness: Fairness::new(max_delay),
            pending: Vec::new(),
            hits: FxHashMap::default(),
            thinned: Vec::new(),
            next: None,
            between_halves: false,
            in_pthread: false,
            spins: 0,
            active: Duration::ZERO,
            gave_up: false,
            sites: Sites::default(),
            trace: Trace::default(),
        }
    }

    pub fn guesses(&self) -> Guesses {
        Guesses { gave_up: self.gave_up, ..self.fairness.sleepers.guesses.clone() }
    }

    pub fn longest_delay(&self, view: &View) -> Option<Delay> {
        self.fairness.delays.longest(view)
    }

    fn point_at(&self, address: u64) -> Option<Watched> {
        self.layout.points.get(&address).or(self.late_points.get(&address)).copied()
    }

    fn notice_modules(&mut self, view: &mut View) -> Result<()> {
        let known = std::mem::replace(&mut self.modules, view.space().modules().len());
        if self.modules > known {
            self.profiler.survey(view, &self.knowledge, known)?;
        }
        let Knowledge { racing, loop_reads, .. } = &*self.knowledge;
        let late = (self.modules > known.max(self.layout.modules)).then_some(racing);
        let suspect = (self.modules > known && self.profiler.is_profiling()).then_some(loop_reads);
        for places in late.into_iter().chain(suspect) {
            for (address, watched) in Knowledge::watched(places, view.space()) {
                self.late_points.insert(address, watched);
                view.watch(address)?;
            }
        }
        Ok(())
    }

    fn pick(&mut self, view: &mut View, running: Option<ThreadId>) -> Result<Option<ThreadId>> {
        if view.next_timer().is_some() {
            view.spend_time(STEP_TIME);
        }
        view.refresh(running.is_none())?;
        for index in self.pending.len()..view.threads().len() {
            self.pending.push(Op::plain(
                Kind::Resume,
                view.threads()[index].start.map_or(0, |start| view.space().place(start).offset.0),
            ));
        }
        if view.runnable().next().is_some() && self.fairness.all_spin(view) {
            self.spins += 1;
        }
        let threads = self.fairness.candidates(view, &self.knowledge);
        let thread = match threads[..] {
            [] => return Ok(None),
            [only] => only,
            _ => {
                let candidates: Vec<Candidate> = threads
                    .iter()
                    .map(|&thread| Candidate { thread, op: self.pending[thread.index()] })
                    .collect();
                let running = running.filter(|running| threads.contains(running));
                let picked = self.strategy.pick(&ChoicePoint {
                    index: self.trace.picks.len(),
                    running,
                    candidates: &candidates,
                });
                let picked =
                    if threads.contains(&picked) { picked } else { running.unwrap_or(threads[0]) };
                self.trace.picks.push(picked);
                self.trace
                    .options
                    .extend(self.strategy.wants_options().then_some((running, threads)));
                picked
            }
        };
        self.fairness.chosen(view, thread)?;
        self.carry_out(thread);
        Ok(Some(thread))
    }

    fn carry_out(&mut self, thread: ThreadId) {
        let op = self.pending[thread.index()];
        self.strategy.ran(thread, &op);
        if self.trace.ops.len() < MAX_TRACE {
            self.trace.ops.push((thread, op));
        }
        (self.between_halves, self.in_pthread) = (
            op.kind == Kind::Load,
            matches!(op.kind, Kind::Sync(_)) || (op.kind == Kind::Resume && op.size > 0),
        );
        self.pending[thread.index()] = if self.between_halves {
            op.store()
        } else {
            Op {
                kind: Kind::Resume,
                place: op.place.wrapping_add(1),
                size: u64::from(self.in_pthread),
                ..op
            }
        };
    }

    /// The running thread stands before `op`.
    fn decide(&mut self, view: &mut SliceView, thread: ThreadId, op: Op) -> Result<Decision> {
        self.pending.resize(self.pending.len().max(thread.index() + 1), op);
        self.pending[thread.index()] = op;
        if self.strategy.wants_sites() {
            self.strategy.arrived(thread, &op, self.sites.of(view, thread)?.as_ref());
        }
        // One that cannot go on blocks for real, so that the schedule does not call it preempted.
        if self.fairness.is_held_up(view, thread)
            || (!view.is_in_call() && view.position()?.is_none())
        {
            self.carry_out(thread);
            self.between_halves = false;
            return Ok(Decision::Go);
        }
        if view.live().len() > 1 && self.fairness.arrive(view, thread, &op)? {
            self.strategy.gave_way(thread);
        }
        if !self.fairness.is_spinning(thread) {
            self.spins = 0;
        }
        self.next = self.pick(view, Some(thread))?.filter(|&picked| picked != thread);
        if self.spins > SPINS_IN_A_ROW && view.next_deadline().is_none() && !view.awaits_peers() {
            view.declare_livelock();
        }
        match self.next {
            Some(_) => Ok(Decision::Switch),
            None => self.second_half(view, thread),
        }
    }

    fn second_half(&mut self, view: &mut View, thread: ThreadId) -> Result<Decision> {
        if std::mem::take(&mut self.between_halves) {
            self.next = self.pick(view, Some(thread))?.filter(|&picked| picked != thread);
        }
        Ok(if self.next.is_some() { Decision::Split } else { Decision::Go })
    }

    fn at_watch(
        &mut self,
        view: &mut SliceView,
        thread: ThreadId,
        address: u64,
    ) -> Result<Decision> {
        let last_sight = self.profiler.visit(view, &self.knowledge, thread, address)?;
        let watched = self.point_at(address).filter(|_| !self.thinned.contains(&address));
        let op = watched.map(|watched| watched.op(view, thread)).transpose()?.flatten();
        if let Some(watched) = watched {
            let hits =
                *self.hits.entry((thread, address)).and_modify(|hits| *hits += 1).or_insert(1);
            let limit = if matches!(watched, Watched::Sync(_) | Watched::Free | Watched::Exit) {
                CALL_HITS
            } else {
                ACCESS_HITS
            };
            let waiting = || {
                op.is_some_and(|op| {
                    self.fairness.may_be_waiting(view, &self.knowledge, thread, &op)
                })
            };
            if hits >= limit && hits.is_multiple_of(WINDOW) && !waiting() {
                self.thinned.push(address);
                self.trace.thinned.insert(view.space().place(address));
            }
        }
        let decision = match (watched.zip(op), last_sight) {
            (Some((watched, op)), _) => {
                self.profiler.call(thread, watched, op);
                let gate = match watched {
                    Watched::Sync((name, _))
                        if !name.contains("timed") && !name.contains("clock") =>
                    {
                        Some((name, op.object))
                    }
                    _ => None,
                };
                self.fairness.set_gate(thread, gate);
                let decision = self.decide(view, thread, op)?;
                if op.kind == Kind::Sync(SyncKind::ConditionWait) && decision == Decision::Go {
                    self.fairness.set_gate(
                        thread,
                        Some(("mutex_lock", view.registers(thread)?.arguments()[1])),
                    );
                }
                decision
            }
            // This may be a loop that waits, and soon nothing will stop it. The others go first.
            (None, Some(op)) if op.kind == Kind::Read && view.position()?.is_some() => {
                self.fairness.set_gate(thread, None);
                self.fairness.await_change(view, thread, &op, false);
                self.decide(view, thread, Op::plain(Kind::Resume, address))?
            }
            _ => Decision::Go,
        };
        if !self.profiler.wants(address)
            && self.point_at(address).is_none_or(|_| self.thinned.contains(&address))
        {
            view.unwatch(address)?;
        }
        Ok(decision)
    }

    fn before_call(
        &mut self,
        view: &mut SliceView,
        thread: ThreadId,
        call: &Call,
    ) -> Result<Decision> {
        let place = call.number as u64;
        let op = match call.number {
            libc::SYS_exit_group => Op::plain(Kind::Exit, place),
            libc::SYS_exit => Op::plain(Kind::Resume, place),
            libc::SYS_futex if !self.in_pthread => {
                Op { kind: Kind::Atomic, place: view.context(thread)?.0, object: call[0], size: 4 }
            }
            _ if is_visible_call(call.number) => Op::plain(Kind::Call, view.context(thread)?.0),
            _ => return Ok(Decision::Go),
        };
        self.fairness.set_gate(thread, None);
        self.decide(view, thread, op)
    }

    fn after_call(
        &mut self,
        view: &mut SliceView,
        thread: ThreadId,
        call: &Call,
    ) -> Result<Decision> {
        if view.threads().len() > self.pending.len().max(1) {
            let child = ThreadId::from_index(view.threads().len() - 1);
            self.profiler.created(thread, child);
            if self.strategy.wants_sites() {
                self.strategy
                    .born(&Birth { parent: thread, function: view.start_function_name(child) });
            }
            self.begin_stretch(view)?;
        } else if call.number == libc::SYS_sched_yield || view.is_watching_the_clock() {
            view.refresh(true)?;
            let op = Op::plain(Kind::Resume, call.number as u64);
            // The first yields are often there to provoke a race, and must not hide one.
            let hits = *self.hits.entry((thread, 0)).and_modify(|hits| *hits += 1).or_insert(1);
            if hits > 2 {
                self.fairness.give_way(thread);
            }
            self.fairness.set_gate(thread, None);
            return self.decide(view, thread, op);
        } else {
            return Ok(Decision::Go);
        }
        self.fairness.set_gate(thread, None);
        self.decide(view, thread, Op::plain(Kind::Resume, call.number as u64))
    }

    /// Watches again what was thinned out, and draws the next deadline.
    fn begin_stretch(&mut self, view: &mut SliceView) -> Result<()> {
        self.thinned.sort_unstable();
        view.watch_all(&std::mem::take(&mut self.thinned))?;
        let most = view.clock().ticks.clamp(4 * STRETCH.0, STRETCH.1);
        view.allow_ticks(most / 2 + self.rng.below(most));
        view.look_for_spins();
        Ok(())
    }
}

impl Policy for Driver<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let thread = match self.next.take() {
            Some(thread) => Some(thread),
            None => self.pick(view, None)?,
        };
        let expired = thread
            .filter(|&thread| view.can_run(thread))
            .and_then(|thread| view.thread(thread).wait());
        let is_natural = self.fairness.sleepers.guesses.awaited.is_empty();
        self.profiler
            .found
            .expired
            .extend(expired.filter(|wait| !wait.is_over() && is_natural).and_then(wait_kind));
        Ok(thread.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let thread = view.running();
        self.notice_modules(view)?;
        self.profiler.catch_up(view, thread);
        if !matches!(point, Point::Deadline | Point::Halted) {
            self.active = view.active_time();
        } else if view.active_time() - self.active > LONGEST_STRETCH && !self.knowledge.computes {
            self.gave_up = view.declare_starvation()?;
        }
        match point {
            Point::Begun => {
                self.profiler.begin_slice(view)?;
                self.begin_stretch(view)?;
                self.second_half(view, thread)
            }
            Point::Watch(address) => self.at_watch(view, thread, address),
            Point::BeforeCall(call) => self.before_call(view, thread, &call),
            Point::AfterCall(call) => self.after_call(view, thread, &call),
            Point::Deadline => {
                self.fairness.sleepers.pass(STEPS_PER_STRETCH);
                self.begin_stretch(view)?;
                let pc = view.pc(thread)?;
                // A deadline in an interposer falls on a point of its own.
                if self.point_at(pc).is_some() {
                    return Ok(Decision::Go);
                }
                self.fairness.set_gate(thread, None);
                self.decide(view, thread, Op::plain(Kind::Resume, 0))
            }
            Point::Halted => Ok(Decision::Go),
        }
    }

    fn closed(&mut self, _: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        if slice.end == End::Spinning {
            self.strategy.gave_way(slice.thread);
        }
        Ok(())
    }
}
