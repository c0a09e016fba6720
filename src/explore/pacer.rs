//! The core's rules of liveness, applied to a traced run.
//!
//! A pacer tells the core what the threads do, and carries out its skips and its verdicts. By itself it is the
//! policy that preempts a thread only where that yields.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::delays::{Delays, skip_needed};
use super::plan::Course;
use super::trials::{TrialMode, Trials};
use crate::calls::{is_polling_call, is_visible_call, reads_clock};
use crate::core::choice::Random;
use crate::core::liveness::{Next, Rules, Spent};
use crate::core::strategies::Strategy;
use crate::core::time::SECOND;
use crate::core::{Kind, Op, Pace, Scheduler};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::machine::Arrivals;
use crate::observe::Knowledge;
use crate::policy::Repeats;
use crate::schedule::{End, Slice, Tally, ThreadId};

/// The work between looks at whether a thread gets anywhere: a few microseconds at first, and then an
/// eighth of what it has done in its slice.
const FIRST_LOOK: u64 = 1 << 12;
/// Reading the processor time costs as much as a few stops.
const BETWEEN_READINGS: Duration = Duration::from_millis(100);
/// About what it can cost to prove a loop endless, in thousands of single steps.
const PROOF_COST: u64 = SECOND / 16;
/// After this much processor time, code without probes that keeps others waiting is taken to starve them.
const STARVATION: u64 = 8 * SECOND;

/// The pthread call that a thread is in or at, and the object that may hold it up.
pub type Gate = (&'static str, u64);

pub struct Pacer {
    pub scheduler: Box<Scheduler>,
    pub delays: Delays,
    pub trials: Trials,
    knowledge: Arc<Knowledge>,
    gates: FxHashMap<ThreadId, Gate>,
    repeats: FxHashMap<ThreadId, Repeats>,
    /// The threads that could go on at the last choice.
    able: Vec<ThreadId>,
    /// The busy time that the core has been told of.
    busy: Option<u64>,
    /// While no thread has anything to do: since when.
    idle_since: Option<u64>,
    clock_readings: u64,
    processor_read_at: Duration,
    /// The work from which on a lone thread's loop is put to the engine, which may prove it endless.
    proof_due: u64,
    /// The running thread's spin has been put to the engine in this slice.
    is_analysed: bool,
    /// Since here, the run has only gone round and round. The flag says that all its threads were blocked.
    onset: Option<(Tally, bool)>,
    /// A thread has been made to yield to another, without proof that it was waiting.
    pub has_guessed: bool,
}

impl Pacer {
    pub fn new(
        (random, course, pace): (Random, &Course, Pace),
        knowledge: &Arc<Knowledge>,
        budget: Spent,
        max_delay: Option<Duration>,
        mode: TrialMode,
    ) -> Self {
        let choices = (random, &*course.strategy, &course.given[..]);
        Self {
            scheduler: crate::sys::boxed(|memory| Scheduler::place(memory, choices, pace, budget)),
            delays: Delays::new(max_delay),
            trials: Trials::new(mode),
            knowledge: Arc::clone(knowledge),
            gates: FxHashMap::default(),
            repeats: FxHashMap::default(),
            able: Vec::new(),
            busy: None,
            idle_since: None,
            clock_readings: 0,
            processor_read_at: Duration::ZERO,
            proof_due: knowledge
                .spent
                .map_or(0, |usual| 2 * usual.work)
                .max(Pace::QUANTUM.1.into()),
            is_analysed: false,
            onset: None,
            has_guessed: false,
        }
    }

    /// One that has no strategy.
    pub fn plain(
        pace: Pace,
        knowledge: &Arc<Knowledge>,
        budget: Spent,
        max_delay: Option<Duration>,
    ) -> Self {
        let course = Strategy::Unpreempted.into();
        Self::new(
            (Random::new(0, 0), &course, pace),
            knowledge,
            budget,
            max_delay,
            TrialMode::Repeat,
        )
    }

    pub fn rules(&mut self) -> Rules<'_> {
        self.scheduler.rules()
    }

    fn catch_up(&mut self, view: &View) {
        if self.scheduler.set_threads(view.live()) {
            self.able.retain(|thread| view.live().binary_search(thread).is_ok());
        }
        let busy = view.time.busy();
        let work = busy.saturating_sub(self.busy.replace(busy).unwrap_or(busy));
        self.rules().worked(view.current(), work);
    }

    /// This much of the time that has just passed was no work of the program's.
    pub fn overlook(&mut self, time: u64) {
        self.busy = self.busy.map(|busy| busy + time);
    }

    /// To be called at each point. Returns whether the thread has just offered its turn to the others.
    pub fn follow(&mut self, view: &mut SliceView, point: Point) -> Result<bool> {
        self.catch_up(view);
        let (thread, mut rules) = (view.running(), self.scheduler.rules());
        if view.active_time() >= self.processor_read_at + BETWEEN_READINGS {
            self.processor_read_at = view.active_time();
            let used = view.user_time().as_nanos() as u64;
            rules.set_processor_time(used);
            let is_long = rules.is_overdue(1) || used > STARVATION;
            let starves = is_long && view.has_stalled() && view.declare_starvation()?;
            if let Some(end) = rules.end().filter(|_| !starves) {
                return self.carry_out(view, end).map(|()| false);
            }
        }
        if let Point::BeforeCall(_) = point {
            rules.made_call();
        }
        let Point::AfterCall(call) = point else { return Ok(false) };
        if reads_clock(call.number) {
            self.clock_readings += 1;
            rules.read_clock(thread);
        }
        let offers = call.number == libc::SYS_sched_yield || view.is_watching_the_clock();
        if offers {
            rules.offered(thread);
            view.refresh(true)?;
        } else if view.creates_thread(&call) {
            rules.created_thread(thread);
        } else if is_visible_call(call.number) && !is_polling_call(call.number) {
            rules.note_event();
        }
        Ok(offers)
    }

    /// To be called when a slice has ended.
    pub fn follow_end(&mut self, view: &View, slice: &Slice) {
        self.catch_up(view);
        let (thread, mut rules) = (slice.thread, self.scheduler.rules());
        let has_deadline = view.thread(thread).wait().is_some_and(|wait| wait.deadline.is_some());
        let goes_round = if slice.end.is_preemption() { rules.loops(thread) } else { has_deadline };
        if !goes_round || slice.woken_by.is_some() {
            self.onset = None;
        }
        if slice.woken_by.is_some() {
            rules.note_event();
        }
        if has_deadline && view.can_run(thread) {
            rules.offered(thread);
        } else if !slice.end.is_preemption() {
            rules.blocked(thread);
        }
        if slice.end == End::Exited {
            self.repeats.remove(&thread);
        }
        self.is_analysed = false;
    }

    /// The running thread has stopped before an operation, which reads `value`. Returns whether it yields.
    ///
    /// Comparing its state with an earlier one can take milliseconds. Unless the caller `wants_proof`, that is left
    /// until the thread has long been looping, or has no rival: only then could time skip.
    pub fn yields(
        &mut self,
        view: &mut SliceView,
        op: &Op,
        value: u64,
        wants_proof: bool,
    ) -> Result<bool> {
        let (thread, mut rules) = (view.running(), self.scheduler.rules());
        let compares = op.kind != Kind::Call
            && (wants_proof || rules.loops(thread) || !rules.has_rival(thread, &self.able));
        let repeats = self.repeats.entry(thread).or_default();
        // A loop that reads the clock gets somewhere, even if a coarse reading stays the same.
        let is_same = repeats.is_same(
            view,
            (op.place, op.object),
            value ^ self.clock_readings << 32,
            compares,
        )?;
        let is_guess = !is_same && rules.is_due(thread) && !rules.gives_way(thread);
        self.has_guessed |= is_guess && view.others_can_run(thread);
        let work = rules.spent().work;
        if work > self.proof_due && view.next_deadline().is_none() && !view.others_can_run(thread) {
            self.proof_due = 2 * work + PROOF_COST;
            view.look_for_endless_loop();
        }
        Ok(rules.yields(thread, op.place, is_same))
    }

    pub fn set_gate(&mut self, thread: ThreadId, gate: Option<Gate>) {
        match gate {
            Some(gate) => self.gates.insert(thread, gate),
            None => self.gates.remove(&thread),
        };
    }

    pub fn clear_gates(&mut self) {
        self.gates.clear();
    }

    /// Whether the pthread call that the thread stands at would block.
    pub fn is_held_up(&self, view: &View, thread: ThreadId) -> bool {
        let obstacle = |&(function, object): &Gate| view.obstacle(thread, function, object);
        view.is_held_up(thread, self.gates.get(&thread).and_then(obstacle))
    }

    /// Finds the threads that can run and are not held up. A lock that many want is looked at once.
    fn find_able(&mut self, view: &View) {
        let mut obstacles = FxHashMap::default();
        let is_able = |&thread: &ThreadId| {
            let obstacle = self.gates.get(&thread).and_then(|&gate| {
                let known = obstacles.entry((view.thread(thread).process, gate));
                *known.or_insert_with(|| view.obstacle(thread, gate.0, gate.1))
            });
            !view.is_held_up(thread, obstacle)
        };
        self.able.clear();
        self.able.extend(view.runnable().filter(is_able));
    }

    /// The threads that would lose time if it skipped now.
    fn at_work(&mut self) -> Vec<ThreadId> {
        let rules = self.scheduler.rules();
        self.able.iter().copied().filter(|&thread| !rules.loses_nothing(thread)).collect()
    }

    /// Has time skip, or ends the run, if the rules say so.
    fn apply_rules(&mut self, view: &mut View) -> Result<()> {
        let mut rules = self.scheduler.rules();
        if let Some(since) = self.idle_since.take().filter(|&since| since < view.now()) {
            rules.idled(view.now() - since);
        }
        let (all_loop, spent) = (rules.all_loop(&self.able), rules.spent());
        let is_idle = view.runnable().next().is_none();
        if is_idle || rules.all_spin(&self.able) {
            self.idle_since = Some(view.now()).filter(|_| !view.awaits_peers());
        }
        if is_idle || all_loop || self.idle_since.is_some() {
            let is_usual = self.knowledge.spent.is_some_and(|usual| spent.idle < usual.idle);
            let mut tally = view.tally();
            tally.turns += u64::from(view.current().is_some());
            self.onset = self.onset.filter(|_| !is_usual).or(Some((tally, is_idle)));
        }
        let next =
            rules.next(&self.able, self.trials.outlook(view, &self.knowledge, all_loop, spent));
        self.carry_out(view, next)
    }

    fn carry_out(&mut self, view: &mut View, next: Next) -> Result<()> {
        let (onset, was_idle) = self.onset.unzip();
        match next {
            Next::Step => {}
            Next::Skip { length, is_trial } => {
                self.trials.note_skip(view, length, is_trial);
                view.skip_time(length);
                view.refresh(false)?;
                self.find_able(view);
            }
            Next::Livelock => view.declare_livelock(),
            Next::Hang => view.declare_hang(onset, was_idle == Some(true)),
            Next::TooSlow => view.declare_too_slow(),
        }
        Ok(())
    }

    /// Who may go next, in order of number. With `cuts`, that includes sleepers whose waits may be cut
    /// short. None means that time is to pass, or that the run is stuck.
    pub fn candidates(&mut self, view: &mut View, cuts: bool) -> Result<Vec<ThreadId>> {
        self.catch_up(view);
        self.find_able(view);
        self.apply_rules(view)?;
        let rules = self.scheduler.rules();
        let mut free: Vec<ThreadId> = rules.free(&self.able).collect();
        // Threads that are held up go into their calls. There they time out, make a deadlock, or are
        // woken by a thread that has yielded with their lock.
        let held = || view.runnable().find(|thread| self.able.binary_search(thread).is_err());
        match free[..] {
            [] => free.extend(rules.longest_out(&self.able).or_else(held)),
            [only] if self.able.len() == 1 && rules.gives_way(only) => {
                free[0] = held().unwrap_or(only)
            }
            _ => {}
        }
        if cuts && !self.able.is_empty() && view.sleepers().next().is_some() {
            let at_work = self.at_work();
            free.extend(self.delays.wakeable(view, &self.knowledge, &at_work));
            free.sort_unstable();
        }
        Ok(free)
    }

    /// Whether the thread, which may be asleep, can go next without too long a delay for the others.
    pub fn permits(&mut self, view: &View, thread: ThreadId) -> bool {
        let at_work = self.at_work();
        skip_needed(view, thread).is_some_and(|until| self.delays.permit(view, until, &at_work))
    }

    /// The thread takes the next step.
    pub fn chosen(&mut self, view: &mut View, thread: ThreadId) -> Result<()> {
        if skip_needed(view, thread).is_some() {
            let at_work = self.at_work();
            self.delays.wake_early(view, thread, &at_work)?;
        } else {
            self.trials.note_expiry(view.thread(thread).wait());
        }
        self.scheduler.rules().chosen(thread, &self.able);
        Ok(())
    }

    /// Its part as a policy. The running thread is preempted only if it `may_yield`.
    pub fn steer(
        &mut self,
        view: &mut SliceView,
        point: Point,
        may_yield: bool,
    ) -> Result<Decision> {
        let offers = self.follow(view, point)?;
        let is_look = matches!(point, Point::Deadline | Point::OutOfWork | Point::Step(_));
        if is_look || matches!(point, Point::Begun | Point::AfterCall(_)) {
            self.allow_more(view);
        }
        let is_due = matches!(point, Point::AfterCall(_)) && self.rules().is_due(view.running());
        if may_yield && (is_look || offers || is_due) { self.look(view) } else { Ok(Decision::Go) }
    }

    /// Sets the next look at the running thread.
    fn allow_more(&self, view: &mut SliceView) {
        let Arrivals { work, steps } = view.arrivals();
        let length = FIRST_LOOK.max((work + steps + view.span().ticks) / 8);
        view.allow_ticks(length);
        view.allow_work(length);
        view.allow_steps(Some(length));
        if view.live().len() > 1 || view.next_deadline().is_some() {
            view.look_for_spins();
        }
    }

    /// The running thread goes on, unless it yields to another.
    fn look(&mut self, view: &mut SliceView) -> Result<Decision> {
        let thread = view.running();
        let place = view.pc(thread)?;
        if view.position()?.is_none() {
            return Ok(Decision::Go);
        }
        let yields = self.yields(view, &Op::plain(Kind::Resume, place), 0, true)?;
        // If the engine can park the thread as spinning, that takes no preemption.
        if self.rules().spins(thread) && !std::mem::replace(&mut self.is_analysed, true) {
            view.look_for_endless_loop();
            return Ok(Decision::Go);
        }
        if yields || self.rules().loops(thread) {
            view.refresh(true)?;
            let candidates = self.candidates(view, false)?;
            if !candidates.is_empty() && !candidates.contains(&thread) {
                return Ok(Decision::Switch);
            }
            self.chosen(view, thread)?;
        }
        Ok(Decision::Go)
    }
}

impl Policy for Pacer {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        view.refresh(true)?;
        let (free, last) = (self.candidates(view, false)?, view.tally().last_thread());
        let next =
            free.iter().copied().find(|&thread| Some(thread) > last).or(free.first().copied());
        next.map_or(Ok(Choice::Idle), |next| self.chosen(view, next).map(|()| Choice::Run(next)))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.steer(view, point, true)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        self.follow_end(view, slice);
        Ok(())
    }
}
