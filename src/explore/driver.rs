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
use crate::engine::{Choice, Decision, Engine, Point, Policy};
use crate::error::Result;
use crate::mapping::{AddressSpace, SyncKind};
use crate::policy::SeededRng;
use crate::schedule::{Birth, Delay, End, Slice, ThreadId};

/// An address stops a thread this often, and then only for a few hits after each deadline. A hot
/// loop would otherwise take minutes.
const ACCESS_HITS: u32 = 48;
const CALL_HITS: u32 = 400;
const WINDOW: u32 = 6;
/// Bounds, in ticks, on the way from one deadline to the next.
const STRETCH: (u64, u64) = (1 << 10, 1 << 22);
/// What one of them counts for, towards the end of a sleep.
const STEPS_PER_STRETCH: u64 = 50;
/// If nothing but spinning happens for this many steps, the run is a livelock.
const SPINS_IN_A_ROW: u32 = 300;
/// While a timer is armed, a step takes this many virtual nanoseconds, about what it really takes.
/// A loop that waits for the timer's signal would otherwise need millions of steps.
const STEP_TIME: u64 = 20_000;
/// A thread that holds others back for this long without an operation is first taken to be waiting.
const LONGEST_STRETCH: Duration = Duration::from_secs(1);
/// A trace is kept only this far.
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

    pub fn longest_delay(&self, engine: &Engine) -> Option<Delay> {
        self.fairness.delays.longest(engine)
    }

    fn point_at(&self, address: u64) -> Option<Watched> {
        self.layout.points.get(&address).or(self.late_points.get(&address)).copied()
    }

    fn notice_modules(&mut self, engine: &mut Engine) -> Result<()> {
        let known = std::mem::replace(&mut self.modules, engine.space.modules().len());
        if self.modules > known {
            self.profiler.survey(engine, &self.knowledge, known)?;
        }
        let Knowledge { racing, loop_reads, .. } = &*self.knowledge;
        let late = (self.modules > known.max(self.layout.modules)).then_some(racing);
        let suspect = (self.modules > known && self.profiler.is_profiling()).then_some(loop_reads);
        for places in late.into_iter().chain(suspect) {
            for (address, watched) in Knowledge::watched(places, &engine.space) {
                self.late_points.insert(address, watched);
                engine.watch(address)?;
            }
        }
        Ok(())
    }

    fn pick(&mut self, engine: &mut Engine, running: Option<ThreadId>) -> Result<Option<ThreadId>> {
        if engine.next_timer().is_some() {
            engine.spend_time(STEP_TIME);
        }
        engine.refresh(running.is_none())?;
        for index in self.pending.len()..engine.threads().len() {
            self.pending.push(Op::plain(
                Kind::Resume,
                engine.threads()[index].start.map_or(0, |start| engine.space.place(start).offset),
            ));
        }
        if engine.runnable().next().is_some() && self.fairness.all_spin(engine) {
            self.spins += 1;
        }
        let threads = self.fairness.candidates(engine, &self.knowledge);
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
        self.fairness.chosen(engine, thread)?;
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
    fn decide(&mut self, engine: &mut Engine, thread: ThreadId, op: Op) -> Result<Decision> {
        self.pending.resize(self.pending.len().max(thread.index() + 1), op);
        self.pending[thread.index()] = op;
        if self.strategy.wants_sites() {
            self.strategy.arrived(thread, &op, self.sites.of(engine, thread)?.as_ref());
        }
        // One that cannot go on blocks for real, so that the schedule does not call it preempted.
        if self.fairness.is_held_up(engine, thread)
            || (!engine.is_in_call() && engine.position()?.is_none())
        {
            self.carry_out(thread);
            self.between_halves = false;
            return Ok(Decision::Go);
        }
        if engine.live().len() > 1 && self.fairness.arrive(engine, thread, &op)? {
            self.strategy.gave_way(thread);
        }
        if !self.fairness.is_spinning(thread) {
            self.spins = 0;
        }
        self.next = self.pick(engine, Some(thread))?.filter(|&picked| picked != thread);
        if self.spins > SPINS_IN_A_ROW && engine.next_deadline().is_none() && !engine.awaits_peers()
        {
            engine.declare_livelock();
        }
        match self.next {
            Some(_) => Ok(Decision::Switch),
            None => self.second_half(engine, thread),
        }
    }

    fn second_half(&mut self, engine: &mut Engine, thread: ThreadId) -> Result<Decision> {
        if std::mem::take(&mut self.between_halves) {
            self.next = self.pick(engine, Some(thread))?.filter(|&picked| picked != thread);
        }
        Ok(if self.next.is_some() { Decision::Split } else { Decision::Go })
    }

    fn at_watch(
        &mut self,
        engine: &mut Engine,
        thread: ThreadId,
        address: u64,
    ) -> Result<Decision> {
        let last_sight = self.profiler.visit(engine, &self.knowledge, thread, address)?;
        let watched = self.point_at(address).filter(|_| !self.thinned.contains(&address));
        let op = watched.map(|watched| watched.op(engine, thread)).transpose()?.flatten();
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
                    self.fairness.may_be_waiting(engine, &self.knowledge, thread, &op)
                })
            };
            if hits >= limit && hits.is_multiple_of(WINDOW) && !waiting() {
                self.thinned.push(address);
                self.trace.thinned.insert(engine.space.place(address));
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
                let decision = self.decide(engine, thread, op)?;
                if op.kind == Kind::Sync(SyncKind::ConditionWait) && decision == Decision::Go {
                    self.fairness.set_gate(
                        thread,
                        Some(("mutex_lock", engine.registers(thread)?.arguments()[1])),
                    );
                }
                decision
            }
            // This may be a loop that waits, and soon nothing will stop it. The others go first.
            (None, Some(op)) if op.kind == Kind::Read && engine.position()?.is_some() => {
                self.fairness.set_gate(thread, None);
                self.fairness.await_change(engine, thread, &op, false);
                self.decide(engine, thread, Op::plain(Kind::Resume, address))?
            }
            _ => Decision::Go,
        };
        if !self.profiler.wants(address)
            && self.point_at(address).is_none_or(|_| self.thinned.contains(&address))
        {
            engine.unwatch(address)?;
        }
        Ok(decision)
    }

    fn before_call(
        &mut self,
        engine: &mut Engine,
        thread: ThreadId,
        call: &Call,
    ) -> Result<Decision> {
        let place = call.number as u64;
        let op = match call.number {
            libc::SYS_exit_group => Op::plain(Kind::Exit, place),
            libc::SYS_exit => Op::plain(Kind::Resume, place),
            libc::SYS_futex if !self.in_pthread => Op {
                kind: Kind::Atomic,
                place: engine.context(thread)?.0,
                object: call[0],
                size: 4,
            },
            _ if crate::engine::is_visible_call(call.number) => {
                Op::plain(Kind::Call, engine.context(thread)?.0)
            }
            _ => return Ok(Decision::Go),
        };
        self.fairness.set_gate(thread, None);
        self.decide(engine, thread, op)
    }

    fn after_call(
        &mut self,
        engine: &mut Engine,
        thread: ThreadId,
        call: &Call,
    ) -> Result<Decision> {
        if engine.threads().len() > self.pending.len().max(1) {
            let child = ThreadId::from_index(engine.threads().len() - 1);
            self.profiler.created(thread, child);
            if self.strategy.wants_sites() {
                self.strategy
                    .born(&Birth { parent: thread, function: engine.start_function_name(child) });
            }
            self.begin_stretch(engine)?;
        } else if call.number == libc::SYS_sched_yield || engine.is_watching_the_clock() {
            engine.refresh(true)?;
            let op = Op::plain(Kind::Resume, call.number as u64);
            // The first yields are often there to provoke a race, and must not hide one.
            let hits = *self.hits.entry((thread, 0)).and_modify(|hits| *hits += 1).or_insert(1);
            if hits > 2 {
                self.fairness.give_way(thread);
            }
            self.fairness.set_gate(thread, None);
            return self.decide(engine, thread, op);
        } else {
            return Ok(Decision::Go);
        }
        self.fairness.set_gate(thread, None);
        self.decide(engine, thread, Op::plain(Kind::Resume, call.number as u64))
    }

    /// Watches again what was thinned out, and draws the next deadline.
    fn begin_stretch(&mut self, engine: &mut Engine) -> Result<()> {
        self.thinned.sort_unstable();
        engine.watch_all(&std::mem::take(&mut self.thinned))?;
        let most = engine.clock().ticks.clamp(4 * STRETCH.0, STRETCH.1);
        engine.allow_ticks(most / 2 + self.rng.below(most));
        engine.look_for_spins();
        Ok(())
    }
}

impl Policy for Driver<'_> {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice> {
        let thread = match self.next.take() {
            Some(thread) => Some(thread),
            None => self.pick(engine, None)?,
        };
        let expired = thread
            .filter(|&thread| engine.can_run(thread))
            .and_then(|thread| engine.thread(thread).wait());
        let is_natural = self.fairness.sleepers.guesses.awaited.is_empty();
        self.profiler
            .found
            .expired
            .extend(expired.filter(|wait| !wait.is_over() && is_natural).and_then(wait_kind));
        Ok(thread.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, engine: &mut Engine, point: Point) -> Result<Decision> {
        let Some(thread) = engine.current() else { return Ok(Decision::Go) };
        self.notice_modules(engine)?;
        self.profiler.catch_up(engine, thread);
        if !matches!(point, Point::Deadline | Point::Halted) {
            self.active = engine.active_time();
        } else if engine.active_time() - self.active > LONGEST_STRETCH && !self.knowledge.computes {
            self.gave_up = engine.declare_starvation()?;
        }
        match point {
            Point::Begun => {
                self.profiler.begin_slice(engine)?;
                self.begin_stretch(engine)?;
                self.second_half(engine, thread)
            }
            Point::Watch(address) => self.at_watch(engine, thread, address),
            Point::BeforeCall(call) => self.before_call(engine, thread, &call),
            Point::AfterCall(call) => self.after_call(engine, thread, &call),
            Point::Deadline => {
                self.fairness.sleepers.pass(STEPS_PER_STRETCH);
                self.begin_stretch(engine)?;
                let pc = engine.pc(thread)?;
                // A deadline in an interposer falls on a point of its own.
                if self.point_at(pc).is_some() {
                    return Ok(Decision::Go);
                }
                self.fairness.set_gate(thread, None);
                self.decide(engine, thread, Op::plain(Kind::Resume, 0))
            }
            Point::Halted => Ok(Decision::Go),
        }
    }

    fn closed(&mut self, _: &mut Engine, slice: &mut Slice, _: u64) -> Result<()> {
        if slice.end == End::Spinning {
            self.strategy.gave_way(slice.thread);
        }
        Ok(())
    }
}
