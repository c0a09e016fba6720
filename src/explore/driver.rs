//! The policy of a search. It turns the engine's points into operations, and at each one asks a
//! strategy which thread goes next.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::guide::Guide;
use super::pacer::{Gate, Pacer};
use super::plan::RunPlan;
use super::sampling::Sampler;
use super::sites::Sites;
use super::trace::Trace;
use super::trials::TrialMode;
use crate::arch::{Call, shadowed_by};
use crate::calls::is_visible_call;
use crate::core::choice::{Draw, Random};
use crate::core::strategies::{Candidate, ChoicePoint, Strategy};
use crate::core::{Kind, Op, Step, SyncKind};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::observe::{
    Discoveries, Knowledge, OrderWatch, Probes, Profiler, Purpose, SHORT_RUN_STEPS, Stream, Watched,
};
use crate::schedule::{Birth, End, Slice, ThreadId};

/// Bounds, in ticks, on the way from one deadline to the next. It grows with the thread's age, so
/// that a short run is preempted often and a long one does not stop millions of times.
const STRETCH: (u64, u64) = (1 << 12, 1 << 22);
/// A profiling run counts each access as work, and those come about this many times as often as ticks.
const WORK_PER_TICK: u64 = 8;
/// Where steps are no stops, the log of a slice is looked at after this many, and then whenever they have
/// grown fourfold.
const FIRST_LOOK: u64 = 64;
/// The tariff of steering, in nanoseconds: for a stop, for a step in the log, and for one that is profiled too.
const STOP_COST: u64 = 15_000;
const STEP_COST: (u64, u64) = (20, 64);
/// Only this many operations of a run are kept for the strategies to learn from, which bounds memory.
const MAX_TRACE: usize = 1 << 16;

pub struct Driver<'a> {
    knowledge: Arc<Knowledge>,
    pub pacer: Pacer,
    guide: Option<&'a mut dyn Guide>,
    is_systematic: bool,
    rng: Random,
    stream: Stream,
    profiler: Option<Profiler>,
    sampler: Sampler,
    orders: OrderWatch,
    /// What steering has cost, and may.
    cost: u64,
    most_cost: Duration,
    /// It has cost more, so the run goes on without its steps.
    pub is_released: bool,
    /// The work in its slice at which the running thread is put to the strategy, if it has had no step by then.
    stretch_end: u64,
    /// What each thread does when it is next picked.
    pending: Vec<Op>,
    /// How many threads there have been.
    born: usize,
    next: Option<ThreadId>,
    /// The running thread's load has been picked, and its store has not.
    between_halves: bool,
    /// Its last step was a pthread call of this kind, whose futex calls are its own business.
    in_pthread: Option<SyncKind>,
    /// For each thread, the kind of pthread call that it has blocked in.
    blocked_in: FxHashMap<ThreadId, SyncKind>,
    /// The last thread to go on from a wait for a lock.
    queued: Option<ThreadId>,
    has_spun: bool,
    pub beats_time_out: bool,
    sites: Sites,
    trace: Trace,
}

impl<'a> Driver<'a> {
    pub fn new(
        plan: &RunPlan,
        probes: Probes,
        guide: Option<&'a mut dyn Guide>,
        mode: TrialMode,
    ) -> Self {
        let (knowledge, choices) =
            (Arc::clone(&plan.knowledge), (plan.random, &plan.course, plan.pace));
        let mut pacer = Pacer::new(choices, &knowledge, plan.limits.budget, plan.max_delay, mode);
        Self {
            profiler: (probes.purpose == Purpose::Profile).then(Profiler::default),
            sampler: Sampler::new(pacer.scheduler.random.split(), &knowledge),
            rng: pacer.scheduler.random.split(),
            stream: Stream::new(probes, Arc::clone(&knowledge)),
            pacer,
            knowledge,
            guide,
            is_systematic: plan.is_systematic(),
            orders: OrderWatch::default(),
            cost: 0,
            most_cost: plan.limits.steering,
            is_released: false,
            stretch_end: 0,
            pending: Vec::new(),
            born: 1,
            next: None,
            between_halves: false,
            in_pthread: None,
            blocked_in: FxHashMap::default(),
            queued: None,
            has_spun: false,
            beats_time_out: false,
            sites: Sites::default(),
            trace: Trace::default(),
        }
    }

    /// What the run did, and what it has shown.
    pub fn finish(mut self, view: &View) -> (Trace, Discoveries) {
        let mut found = Discoveries {
            orders: self.orders.finish(|site| self.stream.sites()[site as usize].place),
            has_spun: self.has_spun,
            has_guessed: self.pacer.has_guessed,
            spent: self.pacer.rules().spent(),
            cost: Duration::from_nanos(self.cost),
            waits: self.pacer.trials.found,
            ..Discoveries::default()
        };
        self.sampler.report(&self.stream, &mut found);
        self.profiler
            .into_iter()
            .for_each(|profiler| profiler.report(view, &self.stream, &mut found));
        found.sampled.extend(view.retired_probes());
        found.entered = self.stream.probes.newly_entered;
        (Trace { choices: self.pacer.scheduler.log().to_vec(), ..self.trace }, found)
    }

    /// Hands the running thread's latest steps to their observers.
    fn observe(&mut self, view: &mut SliceView) -> Result<()> {
        let (thread, sites, steps) = (view.running(), self.stream.sites(), self.stream.steps());
        self.sampler.arm(view, &self.knowledge, sites);
        self.sampler.add(&self.stream);
        if steps.is_empty() {
            return Ok(());
        }
        let each = if self.profiler.is_some() { STEP_COST.1 } else { STEP_COST.0 };
        self.cost += each * steps.len() as u64;
        let (is_plain, mut rules) = (view.private_tag() == Some(0), self.pacer.rules());
        for step in steps.iter().filter(|step| step.halves[1]) {
            let Some(number) = step.site else { continue };
            let site = &sites[number as usize];
            let Some((op, caller)) = site.op(&step.values) else { continue };
            let op = if is_plain { op } else { op.across_processes(view) };
            if op.object != 0 && shadowed_by(step.values[0]).is_none() {
                rules.stepped(&Step { thread, op, value: step.held });
            }
            if site.is_step {
                self.in_pthread = if let Kind::Sync(kind) = op.kind { Some(kind) } else { None };
                if op.contends() {
                    self.orders.note(thread, (number, caller), &op);
                }
            }
        }
        // Once it has come to another step, the call that it stopped at before no longer holds it up.
        if self.stream.arrivals().len() > usize::from(self.stream.next_step().is_some()) {
            self.pacer.set_gate(thread, None);
        }
        self.profiler.as_mut().map_or(Ok(()), |profiler| profiler.add(view, &self.stream))
    }

    /// Takes out all that slows the program. Its threads then take turns of a quantum, in any order.
    fn release(&mut self, view: &mut SliceView) -> Result<()> {
        (self.is_released, self.in_pthread, self.guide) = (true, None, None);
        self.pacer.scheduler.strategy = Strategy::Walk { stickiness: u64::MAX };
        self.pacer.clear_gates();
        view.unwatch_everything()
    }

    fn pick(&mut self, view: &mut View, running: Option<ThreadId>) -> Result<Option<ThreadId>> {
        view.refresh(running.is_none())?;
        for new in (self.pending.len()..view.threads().len()).map(ThreadId::from_index) {
            let start =
                view.thread(new).start.map(|start| view.space_of(new).place(start).offset.0);
            self.pending.push(Op::plain(Kind::Resume, start.unwrap_or(0)));
        }
        let mut threads = self.pacer.candidates(view, !self.is_released)?;
        if self.knowledge.has_harness
            && threads.contains(&ThreadId::MAIN)
            && view.can_run(ThreadId::MAIN)
        {
            threads = vec![ThreadId::MAIN];
        }
        let may_hold = threads.len() > 1 && !self.is_systematic && !self.is_released;
        if let Some(held) = running.filter(|_| may_hold && self.sampler.holds_up()) {
            threads.retain(|&thread| thread != held);
            self.pacer.scheduler.gave_way(held);
        }
        let thread = match threads[..] {
            [] => return Ok(None),
            [only] => only,
            _ => {
                let candidate =
                    |&thread: &ThreadId| Candidate { thread, op: self.pending[thread.index()] };
                let candidates: Vec<Candidate> = threads.iter().map(candidate).collect();
                let running = running.filter(|running| threads.contains(running));
                let guide = |point: &ChoicePoint| Some(self.guide.as_mut()?.pick(point));
                let picked = self.pacer.scheduler.pick(running, &candidates, guide);
                self.trace.options.extend(self.is_systematic.then_some((running, threads)));
                picked
            }
        };
        let wait = view.thread(thread).wait();
        self.beats_time_out |=
            wait.is_some_and(|wait| wait.deadline.is_some() && wait.woken_by.is_some());
        self.pacer.chosen(view, thread)?;
        self.carry_out(thread);
        Ok(Some(thread))
    }

    fn carry_out(&mut self, thread: ThreadId) {
        let op = self.pending[thread.index()];
        self.pacer.scheduler.ran(thread, &op);
        self.guide.iter_mut().for_each(|guide| guide.ran(thread, &op));
        if self.trace.ops.len() < MAX_TRACE {
            self.trace.ops.push((thread, op));
        }
        self.between_halves = op.kind == Kind::Load;
        let blocked_in = self.blocked_in.remove(&thread);
        if matches!(blocked_in, Some(SyncKind::Lock | SyncKind::Acquire)) {
            self.queued = Some(thread);
        }
        self.in_pthread = if let Kind::Sync(kind) = op.kind { Some(kind) } else { blocked_in };
        // That is what it does next if it blocks in this operation.
        let resumption = Op {
            kind: Kind::Resume,
            place: op.place.wrapping_add(1),
            size: self.in_pthread.is_some().into(),
            ..op
        };
        self.pending[thread.index()] = if self.between_halves { op.store() } else { resumption };
    }

    /// A thread that has queued for a lock, and hands it to the next in the queue, is in a convoy: it
    /// would queue again at once, and a long run would then switch at every lock. Like the kernel, we let
    /// the next thread run first, which dissolves the queue.
    fn leave_convoy(&mut self, view: &mut SliceView) -> Result<Decision> {
        let thread = view.running();
        let was_woken = |&other: &ThreadId| {
            view.thread(other).wait().is_some_and(|wait| wait.woken_by == Some(thread))
        };
        let Some(next) = view.runnable().find(was_woken) else { return Ok(Decision::Go) };
        self.pacer.chosen(view, next)?;
        self.carry_out(next);
        self.next = Some(next);
        Ok(Decision::Switch)
    }

    /// The running thread stands before `op`, which is a pthread call if it has a `gate`.
    fn decide(&mut self, view: &mut SliceView, op: Op, gate: Option<Gate>) -> Result<Decision> {
        let thread = view.running();
        self.pending.resize(self.pending.len().max(thread.index() + 1), op);
        self.pending[thread.index()] = op;
        self.pacer.set_gate(thread, gate);
        if let Some(guide) = &mut self.guide {
            guide.arrived(thread, &op, self.sites.of(view, thread)?.as_ref());
        }
        // One that cannot go on blocks for real, so that the schedule does not call it preempted.
        if self.pacer.is_held_up(view, thread) || (!view.is_in_call() && !view.has_position()?) {
            self.carry_out(thread);
            self.between_halves = false;
            return Ok(Decision::Go);
        }
        let step = self.stream.next_step().filter(|_| matches!(op.kind, Kind::Read | Kind::Atomic));
        let may_yield = view.live().len() > 1 || op.kind == Kind::Resume;
        if may_yield
            && self.pacer.yields(
                view,
                &op,
                step.map_or(0, |step| step.held.into()),
                self.is_systematic,
            )?
        {
            self.pacer.scheduler.gave_way(thread);
        }
        self.next = self.pick(view, Some(thread))?.filter(|&picked| picked != thread);
        if self.next.is_some() { Ok(Decision::Switch) } else { self.second_half(view) }
    }

    fn second_half(&mut self, view: &mut SliceView) -> Result<Decision> {
        let thread = view.running();
        if std::mem::take(&mut self.between_halves) {
            self.next = self.pick(view, Some(thread))?.filter(|&picked| picked != thread);
        }
        Ok(if self.next.is_some() { Decision::Split } else { Decision::Go })
    }

    fn at_step(&mut self, view: &mut SliceView, number: u32) -> Result<Decision> {
        let (thread, site) = (view.running(), self.stream.sites()[number as usize]);
        self.sampler.stopped(view, &self.knowledge, &self.stream, number);
        self.allow_steps(view);
        let Some(watched) = site.watched else { return Ok(Decision::Go) };
        let Some(op) = watched.op(view, thread)? else { return Ok(Decision::Go) };
        // With nobody left to switch to, lifting the breakpoint saves a single step over it.
        if op.kind == Kind::Exit && view.live().len() == 1 {
            view.unobserve(site.address)?;
        }
        let gate = match watched {
            Watched::Sync((name, _)) if !name.contains("timed") && !name.contains("clock") => {
                Some((name, view.address_of(thread, op.object)))
            }
            _ => None,
        };
        let decision = self.decide(view, op, gate)?;
        if op.kind == Kind::Sync(SyncKind::ConditionWait) && decision == Decision::Go {
            self.pacer
                .set_gate(thread, Some(("mutex_lock", view.registers(thread)?.arguments()[1])));
        }
        Ok(decision)
    }

    fn before_call(&mut self, view: &mut SliceView, call: &Call) -> Result<Decision> {
        let (thread, place) = (view.running(), call.number as u64);
        let op = match call.number {
            libc::SYS_exit_group => Op::plain(Kind::Exit, place),
            libc::SYS_exit => Op::plain(Kind::Resume, place),
            // In a long run the accesses around a futex call are steps enough.
            libc::SYS_futex if self.in_pthread.is_none() && self.sampler.is_short() => Op {
                kind: Kind::Atomic,
                place: view.context(thread)?.0,
                object: view.object(call[0]),
                size: 4,
            },
            _ if is_visible_call(call.number) => Op::plain(Kind::Call, view.context(thread)?.0),
            _ => return Ok(Decision::Go),
        };
        self.decide(view, op, None)
    }

    /// Returns whether the running thread has just created another.
    fn note_birth(&mut self, view: &SliceView) -> bool {
        if std::mem::replace(&mut self.born, view.threads().len()) == self.born {
            return false;
        }
        let (parent, child) = (view.running(), ThreadId::from_index(self.born - 1));
        self.profiler.iter_mut().for_each(|profiler| profiler.created(parent, child));
        if let Some(guide) = &mut self.guide {
            guide.born(&Birth { parent, function: view.start_function_name(child) });
        }
        true
    }

    fn after_call(&mut self, view: &mut SliceView, call: &Call, offers: bool) -> Result<Decision> {
        let thread = view.running();
        if self.note_birth(view) || view.begins_concurrency(call) {
            self.begin_stretch(view);
        } else if call.number == libc::SYS_futex
            && self.queued == Some(thread)
            && self.in_pthread == Some(SyncKind::Unlock)
            && (!self.sampler.is_short() || self.trace.ops.len() > SHORT_RUN_STEPS as usize)
        {
            return self.leave_convoy(view);
        } else if !offers && !self.pacer.rules().is_due(thread) {
            return Ok(Decision::Go);
        }
        self.decide(view, Op::plain(Kind::Resume, call.number as u64), None)
    }

    fn allow_steps(&mut self, view: &mut SliceView) {
        // The last thread may race with one that has ended, which strategies learn from the profiling runs.
        let is_alone = view.live().len() == 1
            && !view.has_async_signals()
            && self.profiler.is_none()
            && self.guide.is_none();
        self.sampler.insists = self.guide.as_ref().is_some_and(|guide| guide.wants_every_step());
        let look = || {
            view.others_can_run(view.running()).then(|| FIRST_LOOK.max(3 * view.arrivals().steps))
        };
        let steps = self.sampler.steps_to_next_stop(is_alone).or_else(look);
        view.allow_steps(steps);
    }

    /// A profiling run logs accesses that are not steps yet, and those can show a thread to wait too.
    fn allow_work(&self, view: &mut SliceView) {
        let (done, is_logged) =
            (view.arrivals().work, self.profiler.is_some() && !self.is_released);
        let has_looks = is_logged && view.others_can_run(view.running());
        let look = if has_looks { (FIRST_LOOK * WORK_PER_TICK).max(3 * done) } else { u64::MAX };
        view.allow_work(look.min(self.stretch_end.saturating_sub(done)));
    }

    /// Whether the thread has stopped only for its log to be looked at, and goes on.
    fn is_only_a_look(&mut self, view: &SliceView, point: Point) -> bool {
        let is_look = match point {
            Point::Step(address) => {
                !self.sampler.stops_anywhere() && view.probe_total(address) != 0
            }
            Point::OutOfWork => view.arrivals().work < self.stretch_end,
            _ => false,
        };
        is_look && !self.pacer.rules().is_due(view.running())
    }

    /// Draws how far the thread may run without a step.
    fn begin_stretch(&mut self, view: &mut SliceView) {
        let age = view.clock().ticks + view.thread(view.running()).work / WORK_PER_TICK;
        let most = age.clamp(STRETCH.0, STRETCH.1);
        let length = most / 2 + self.rng.below(most);
        view.allow_ticks(length);
        self.stretch_end = view.arrivals().work + length * WORK_PER_TICK;
        self.allow_work(view);
        self.allow_steps(view);
        if self.has_spun || self.knowledge.spins {
            view.look_for_spins();
        } else {
            view.look_for_unlikely_spins();
        }
    }
}

impl Policy for Driver<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let thread = match self.next.take() {
            Some(thread) => Some(thread),
            None => self.pick(view, None)?,
        };
        Ok(thread.map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let thread = view.running();
        if let (Point::Begun, Some(profiler)) = (point, &mut self.profiler) {
            profiler.begin_slice(view);
        }
        let offers = self.pacer.follow(view, point)?;
        let mut step = None;
        if !self.is_released {
            self.cost += STOP_COST;
            step = self.stream.review(view, point)?;
            self.observe(view)?;
            if matches!(point, Point::OutOfWork | Point::AfterCall(_))
                && Duration::from_nanos(self.cost) > self.most_cost
            {
                self.release(view)?;
            }
        }
        if let (Point::AfterCall(_), Some(profiler)) = (point, &mut self.profiler) {
            profiler.note_wakes(view);
        }
        match (point, step) {
            _ if self.is_only_a_look(view, point) => {
                self.allow_steps(view);
                self.allow_work(view);
                Ok(Decision::Go)
            }
            (_, Some(site)) => self.at_step(view, site),
            (Point::Begun, _) => {
                self.begin_stretch(view);
                self.second_half(view)
            }
            (Point::BeforeCall(call), _) if !self.is_released => self.before_call(view, &call),
            (Point::AfterCall(call), _) => self.after_call(view, &call, offers),
            (Point::Deadline | Point::OutOfWork, _) => {
                self.begin_stretch(view);
                let pc = view.pc(thread)?;
                // A deadline in an interposer falls on a step of its own.
                if !self.is_released && view.space().sync_function_at(pc).is_some() {
                    return Ok(Decision::Go);
                }
                let place = view.space().place(pc).offset.0;
                self.decide(view, Op::plain(Kind::Resume, place), None)
            }
            _ => Ok(Decision::Go),
        }
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.pacer.follow_end(view, slice);
        if !view.was_killed() && !self.is_released {
            self.stream.closed(view, slice.end, address);
            self.observe(view)?;
        }
        if slice.end == End::Blocked {
            // A `vfork` blocks.
            self.note_birth(view);
            self.pending.resize(
                self.pending.len().max(slice.thread.index() + 1),
                Op::plain(Kind::Resume, 0),
            );
            self.pending[slice.thread.index()].size = self.in_pthread.is_some().into();
            self.blocked_in.extend(self.in_pthread.map(|kind| (slice.thread, kind)));
        } else if slice.end == End::Spinning {
            self.has_spun = true;
            self.pacer.scheduler.gave_way(slice.thread);
        }
        Ok(())
    }
}
