//! The policy of a search. It turns the engine's points into operations, and at each one asks a
//! strategy which thread goes next.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::liveness::{Liveness, STEPS_SEEN, Skips, Trials};
use super::op::{Kind, Op};
use super::plan::RunPlan;
use super::profile::{
    Arrival, Discoveries, Knowledge, OrderWatch, Probes, Profiler, Purpose, SHORT_RUN_STEPS,
};
use super::sampling::Sampler;
use super::sites::Sites;
use super::strategies::{Candidate, ChoicePoint, Strategy};
use super::trace::Trace;
use super::watched::Watched;
use crate::arch::Call;
use crate::calls::is_visible_call;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::mapping::SyncKind;
use crate::policy::SeededRng;
use crate::schedule::{Birth, Delay, End, Slice, ThreadId};

/// Bounds, in ticks, on the way from one deadline to the next. It grows with the thread's age, so
/// that a short run is preempted often and a long one does not stop millions of times.
const STRETCH: (u64, u64) = (1 << 12, 1 << 22);
/// A profiling run counts each access as work, and those come about this many times as often as ticks.
const WORK_PER_TICK: u64 = 8;
/// A thread's first quantum is the work of a whole run, from a fraction of a millisecond to about ten.
const QUANTUM: (u64, u64) = (1 << 17, 1 << 22);
const GENTLE_QUANTUM: u64 = 1 << 28;
/// A loop that waits makes no more accesses than this for each that is a step.
const ARRIVALS_PER_STEP: usize = 16;
/// Only this many operations of a run are kept for the strategies to learn from, which bounds memory.
const MAX_TRACE: usize = 1 << 16;

/// A run that has had this many steps is long, even if the runs before it were not.
const CONVOY_AFTER: usize = SHORT_RUN_STEPS as usize;

pub struct Driver<'a> {
    knowledge: Arc<Knowledge>,
    strategy: &'a mut dyn Strategy,
    is_systematic: bool,
    is_gentle: bool,
    has_harness: bool,
    rng: SeededRng,
    probes: Probes,
    profiler: Option<Profiler>,
    sampler: Sampler,
    orders: OrderWatch,
    liveness: Liveness,
    /// What the probes have logged, and the profiler has not had.
    arrivals: Vec<Arrival>,
    /// For each thread that stands at a probe, what that has logged: it has not happened yet.
    ahead: FxHashMap<ThreadId, Arrival>,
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
    sites: Sites,
    trace: Trace,
}

impl<'a> Driver<'a> {
    pub fn new(
        plan: &RunPlan,
        probes: Probes,
        strategy: &'a mut dyn Strategy,
        trials: Trials,
    ) -> Self {
        let knowledge = Arc::clone(&plan.knowledge);
        // An exhaustive search needs the same stops in every run.
        let mut rng = SeededRng::new(plan.seed, if plan.systematic { 0 } else { !plan.number });
        let sampler = Sampler::new(SeededRng::new(rng.word(), 0), &knowledge);
        let quantum = match knowledge.effort {
            _ if plan.is_gentle => GENTLE_QUANTUM,
            _ if plan.systematic => QUANTUM.1,
            effort => effort.clamp(QUANTUM.0, QUANTUM.1),
        };
        let mut liveness =
            Liveness::new(Arc::clone(&knowledge), quantum, Skips::new(trials), plan.max_delay);
        liveness.awaits_proof = plan.systematic;
        if plan.has_leeway {
            // Twice a run in which nobody spins bounds what that costs where a loop does wait.
            liveness.leeway = 2 * knowledge.steps().max(SHORT_RUN_STEPS);
        }
        Self {
            profiler: (probes.purpose == Purpose::Profile && trials != Trials::Verifying)
                .then(Profiler::default),
            sampler,
            liveness,
            knowledge,
            strategy,
            is_systematic: plan.systematic,
            is_gentle: plan.is_gentle,
            has_harness: plan.has_harness,
            rng,
            probes,
            orders: OrderWatch::default(),
            arrivals: Vec::new(),
            ahead: FxHashMap::default(),
            pending: Vec::new(),
            born: 1,
            next: None,
            between_halves: false,
            in_pthread: None,
            blocked_in: FxHashMap::default(),
            queued: None,
            has_spun: false,
            sites: Sites::default(),
            trace: Trace::default(),
        }
    }

    pub fn longest_delay(&self, view: &View) -> Option<Delay> {
        self.liveness.delays.longest(view)
    }

    /// What the run did, and what it has shown.
    pub fn finish(self, view: &View) -> (Trace, Discoveries) {
        let mut found = Discoveries {
            orders: self.orders.finish(|site| self.probes.sites()[site as usize].place),
            has_spun: self.has_spun,
            ..Discoveries::default()
        };
        self.liveness.report(&mut found);
        self.sampler.report(self.probes.sites(), &mut found);
        self.profiler
            .into_iter()
            .for_each(|profiler| profiler.report(view, self.probes.sites(), &mut found));
        found.sampled.extend(view.retired_probes());
        found.entered = self.probes.newly_entered;
        (self.trace, found)
    }

    /// Whether the running thread yields, by the last steps that it has logged.
    fn has_gone_round(&mut self, view: &SliceView) -> bool {
        let sites = self.probes.sites();
        let step = |arrival: &Arrival| {
            let number = arrival.site.filter(|&number| sites[number as usize].is_step)?;
            Some((number, sites[number as usize].watched?.accesses(arrival.values)[0]?))
        };
        let latest = self.arrivals.iter().rev().take(STEPS_SEEN * ARRIVALS_PER_STEP);
        let steps = Vec::from_iter(latest.filter_map(step).take(STEPS_SEEN));
        steps.len() == STEPS_SEEN && self.liveness.look_at(view, &steps)
    }

    /// Takes in what the running thread has logged. With `is_at_site`, its last arrival is still ahead of it.
    fn digest(&mut self, view: &mut SliceView, is_at_site: bool) -> Result<()> {
        let (thread, sites) = (view.running(), self.probes.sites());
        self.sampler.arm(view, &self.knowledge, sites);
        let is_step =
            |arrival: &Arrival| arrival.site.is_some_and(|site| sites[site as usize].is_step);
        if is_at_site && self.arrivals.is_empty() {
            return Ok(());
        }
        let earlier = self.ahead.remove(&thread);
        let pc = view.pc(thread)?;
        let stands_at = |last: &mut Arrival| {
            is_at_site && last.site.is_some_and(|site| sites[site as usize].address == pc)
        };
        if let Some(last) = self.arrivals.pop_if(stands_at) {
            last.site
                .into_iter()
                .filter(|_| is_step(&last))
                .for_each(|site| self.sampler.count(site));
            self.ahead.insert(thread, last);
        }
        let is_plain = view.private_tag() == Some(0);
        // The one that it stood at has been counted.
        for (arrivals, is_new) in [(earlier.as_slice(), false), (&self.arrivals, true)] {
            let mut last = None;
            for arrival in arrivals {
                let Some((number, site)) = arrival
                    .site
                    .map(|number| (number, &sites[number as usize]))
                    .filter(|(_, site)| site.is_step)
                else {
                    continue;
                };
                if is_new {
                    self.sampler.count(number);
                }
                last = site.watched.as_ref().or(last);
                if let Some((op, caller)) = site.contest(&arrival.values) {
                    let op = if is_plain { op } else { op.across_processes(view) };
                    self.orders.note(thread, (number, caller), &op);
                }
            }
            if let Some(watched) = last {
                self.in_pthread =
                    if let Watched::Sync((_, kind)) = watched { Some(*kind) } else { None };
            }
            if let Some(profiler) = self.profiler.as_mut().filter(|_| !arrivals.is_empty()) {
                profiler.add(view, sites, arrivals)?;
            }
        }
        // Once it has passed a step, the call that it stopped at before no longer holds it up.
        if !self.arrivals.is_empty() {
            self.liveness.set_gate(thread, None);
        }
        self.arrivals.clear();
        Ok(())
    }

    fn pick(&mut self, view: &mut View, running: Option<ThreadId>) -> Result<Option<ThreadId>> {
        view.refresh(running.is_none())?;
        for new in (self.pending.len()..view.threads().len()).map(ThreadId::from_index) {
            let start =
                view.thread(new).start.map(|start| view.space_of(new).place(start).offset.0);
            self.pending.push(Op::plain(Kind::Resume, start.unwrap_or(0)));
        }
        let mut threads = self.liveness.candidates(view, true)?;
        if self.has_harness && threads.contains(&ThreadId::MAIN) && view.can_run(ThreadId::MAIN) {
            threads = vec![ThreadId::MAIN];
        }
        let may_hold = threads.len() > 1 && !self.is_systematic && self.liveness.leeway == 0;
        if let Some(held) = running.filter(|_| may_hold && self.sampler.holds_up()) {
            threads.retain(|&thread| thread != held);
            self.strategy.gave_way(held);
        }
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
        self.liveness.chosen(view, thread)?;
        self.carry_out(thread);
        Ok(Some(thread))
    }

    fn carry_out(&mut self, thread: ThreadId) {
        let op = self.pending[thread.index()];
        self.strategy.ran(thread, &op);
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
        self.liveness.chosen(view, next)?;
        self.carry_out(next);
        self.next = Some(next);
        Ok(Decision::Switch)
    }

    /// The running thread stands before `op`, which is a pthread call if it has a `gate`.
    fn decide(
        &mut self,
        view: &mut SliceView,
        op: Op,
        gate: Option<(&'static str, u64)>,
    ) -> Result<Decision> {
        let thread = view.running();
        self.pending.resize(self.pending.len().max(thread.index() + 1), op);
        self.pending[thread.index()] = op;
        self.liveness.set_gate(thread, gate);
        if self.strategy.wants_sites() {
            self.strategy.arrived(thread, &op, self.sites.of(view, thread)?.as_ref());
        }
        // One that cannot go on blocks for real, so that the schedule does not call it preempted.
        if self.liveness.is_held_up(view, thread) || (!view.is_in_call() && !view.has_position()?) {
            self.carry_out(thread);
            self.between_halves = false;
            return Ok(Decision::Go);
        }
        if (view.live().len() > 1 || op.kind == Kind::Resume) && self.liveness.arrive(view, &op)? {
            self.strategy.gave_way(thread);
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
        let (thread, site) = (view.running(), self.probes.sites()[number as usize]);
        self.sampler.stopped(view, &self.knowledge, self.probes.sites(), number);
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
            self.liveness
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
        if self.strategy.wants_sites() {
            self.strategy.born(&Birth { parent, function: view.start_function_name(child) });
        }
        true
    }

    fn after_call(&mut self, view: &mut SliceView, call: &Call) -> Result<Decision> {
        let thread = view.running();
        if self.note_birth(view) {
            self.begin_stretch(view);
        } else if call.number == libc::SYS_futex
            && self.queued == Some(thread)
            && self.in_pthread == Some(SyncKind::Unlock)
            && (!self.sampler.is_short() || self.trace.ops.len() > CONVOY_AFTER)
        {
            return self.leave_convoy(view);
        } else if call.number == libc::SYS_sched_yield || view.is_watching_the_clock() {
            view.refresh(true)?;
            self.liveness.offer_turn(thread);
        } else {
            return Ok(Decision::Go);
        }
        self.decide(view, Op::plain(Kind::Resume, call.number as u64), None)
    }

    fn allow_steps(&mut self, view: &mut SliceView) {
        // The last thread may race with one that has ended, which strategies learn from the profiling runs.
        let is_alone =
            view.live().len() == 1 && self.profiler.is_none() && !self.strategy.wants_sites();
        let steps = self.sampler.steps_to_next_stop(is_alone);
        view.allow_steps(steps.or_else(|| self.liveness.steps_to_look(view)));
    }

    /// Whether the thread has stopped at this step only for its log to be looked at.
    fn is_only_a_look(&self, view: &SliceView, address: u64) -> bool {
        !self.sampler.stops_anywhere() && view.probe_total(address) != 0
    }

    /// Draws how far the thread may run without a step.
    fn begin_stretch(&mut self, view: &mut SliceView) {
        let age = view.clock().ticks + view.thread(view.running()).work / WORK_PER_TICK;
        let most = age.clamp(STRETCH.0, STRETCH.1);
        let length = most / 2 + self.rng.below(most);
        view.allow_ticks(length);
        view.allow_work(length * WORK_PER_TICK);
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
            profiler.begin_slice(thread, view.woken_by());
        }
        let step = self.probes.review(view, &self.knowledge, point, &mut self.arrivals)?;
        let yields = matches!(point, Point::Step(_) | Point::OutOfWork | Point::Deadline)
            && !self.is_gentle
            && self.has_gone_round(view);
        self.digest(view, step.is_some() || view.thread(thread).probed_at.is_some())?;
        self.liveness.review(view, point);
        if let (Point::AfterCall(_), Some(profiler)) = (point, &mut self.profiler) {
            profiler.note_wakes(view);
        }
        match (point, step) {
            (Point::Step(address), _) if !yields && self.is_only_a_look(view, address) => {
                self.allow_steps(view);
                Ok(Decision::Go)
            }
            (_, Some(site)) => self.at_step(view, site),
            (Point::Begun, _) => {
                self.begin_stretch(view);
                self.second_half(view)
            }
            (Point::BeforeCall(call), _) => self.before_call(view, &call),
            (Point::AfterCall(call), _) => self.after_call(view, &call),
            (Point::Deadline | Point::OutOfWork, _) => {
                self.begin_stretch(view);
                let pc = view.pc(thread)?;
                // A deadline in an interposer falls on a step of its own.
                if self.probes.purpose >= Purpose::Search
                    && view.space().sync_function_at(pc).is_some()
                {
                    return Ok(Decision::Go);
                }
                let place = view.space().place(pc).offset.0;
                self.decide(view, Op::plain(Kind::Resume, place), None)
            }
            _ => Ok(Decision::Go),
        }
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        Probes::read_log(view, &mut self.arrivals);
        if !view.was_killed() {
            self.digest(view, slice.end.is_preemption())?;
        }
        self.liveness.closed(view, slice);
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
            self.strategy.gave_way(slice.thread);
        }
        Ok(())
    }
}
