//! The core's rules of liveness, applied to a traced run.
//!
//! A pacer tells the core what the threads do, and carries out its skips and its verdicts. By itself it is the
//! policy that preempts a thread only where that yields.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::delays::Delays;
use super::host::{Stopped, kind_of};
use super::trials::{TrialMode, Trials};
use crate::core::liveness::{Next, Rules, Spent, Trust};
use crate::core::threads::{Cause, Deadline, Identity, Wait};
use crate::core::time::SECOND;
use crate::core::window::Coasting;
use crate::core::{Kind, Op, Pace, Scheduler};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::{Context, Result};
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

/// The core's state, in memory of our own or in that which the program has too. A clone is in our own.
pub struct Core(Box<dyn DerefMut<Target = Scheduler>>);

impl Core {
    fn new(place: impl FnOnce(&mut MaybeUninit<Scheduler>) -> &mut Scheduler) -> Self {
        Self(Box::new(crate::sys::boxed(place)))
    }

    /// One that the scheduler inside this run's program can use, if it has such a thing.
    pub fn of(
        view: &View,
        place: impl FnOnce(&mut MaybeUninit<Scheduler>) -> &mut Scheduler,
    ) -> Result<Self> {
        let Some(sharing) = view.sharing() else { return Ok(Self::new(place)) };
        Ok(Self(Box::new(sharing.scheduler.make(place).context("cannot attach shared memory")?)))
    }
}

impl Clone for Core {
    fn clone(&self) -> Self {
        Self::new(|memory| self.copy_to(memory))
    }
}

impl Deref for Core {
    type Target = Scheduler;

    fn deref(&self) -> &Scheduler {
        &self.0
    }
}

impl DerefMut for Core {
    fn deref_mut(&mut self) -> &mut Scheduler {
        &mut self.0
    }
}

#[derive(Clone)]
pub struct Pacer {
    pub core: Core,
    pub delays: Delays,
    pub trials: Trials,
    knowledge: Arc<Knowledge>,
    pub repeats: FxHashMap<ThreadId, Repeats>,
    /// The count of changes to threads that the core has been told of.
    changes: u64,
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
}

impl Pacer {
    pub fn new(mut core: Core, knowledge: &Arc<Knowledge>, mode: TrialMode) -> Self {
        (core.run.expiring, core.run.has_harness) = (knowledge.expiring, knowledge.has_harness);
        let (
            delays,
            repeats,
            changes,
            idle_since,
            clock_readings,
            processor_read_at,
            is_analysed,
            onset,
        ) = Default::default();
        let proof_due =
            knowledge.spent.map_or(0, |usual| 2 * usual.work).max(Pace::QUANTUM.1.into());
        let (trials, knowledge) = (Trials::new(mode), Arc::clone(knowledge));
        Self {
            core,
            delays,
            trials,
            knowledge,
            repeats,
            changes,
            idle_since,
            clock_readings,
            processor_read_at,
            proof_due,
            is_analysed,
            onset,
        }
    }

    /// One that has no strategy.
    pub fn plain(
        pace: Pace,
        knowledge: &Arc<Knowledge>,
        budget: Spent,
        max_delay: Option<Duration>,
    ) -> Self {
        let mut pacer = Self::new(
            Core::new(|memory| Scheduler::place(memory, Coasting::default(), budget)),
            knowledge,
            TrialMode::Repeat,
        );
        pacer.core.set_pace(pace);
        pacer.bound_delay(max_delay);
        pacer
    }

    pub fn bound_delay(&mut self, most: Option<Duration>) {
        self.core.run.max_delay =
            most.map_or(u64::MAX, |most| most.as_nanos().min(u64::MAX.into()) as u64);
    }

    pub fn rules(&mut self) -> Rules<'_> {
        self.core.rules()
    }

    /// Tells the core what the model knows of threads and time.
    pub fn catch_up(&mut self, view: &View) {
        let core = &mut *self.core;
        let start = |new: ThreadId| {
            view.thread(new).start.map_or(0, |start| view.space_of(new).place(start).offset.0)
        };
        core.set_threads(view.live(), start);
        core.set_time(&view.time, view.current());
        core.run.next_timer = view.next_timer().unwrap_or(u64::MAX);
        // Whether a thread is outranked depends on all the others.
        self.changes = if view.has_priorities { 0 } else { self.changes };
        for thread in view.changed_since(&mut self.changes) {
            let own = view.thread(thread);
            core.threads.get_mut(thread).identity =
                Identity { process: own.process.0, tid: own.seen_tid, exit_word: own.clear_tid };
            let wait = own.wait().map(|wait| {
                let cause = if wait.woken_by.is_some() { Cause::Thread } else { Cause::Other };
                Wait { deadline: wait.timing(), ended_by: wait.is_over().then_some(cause) }
            });
            let is_barred = view.is_stopped(thread) || view.is_outranked(thread);
            core.set_wait(thread, if is_barred { Some(Wait::default()) } else { wait });
        }
    }

    /// Ends the run if it has used far too much of the processor.
    pub fn watch_processor(&mut self, view: &mut SliceView) -> Result<()> {
        if view.active_time() < self.processor_read_at + BETWEEN_READINGS {
            return Ok(());
        }
        self.processor_read_at = view.active_time();
        let (used, mut rules) = (view.user_time().as_nanos() as u64, self.core.rules());
        rules.set_processor_time(used);
        let is_long = rules.is_overdue(1) || used > STARVATION;
        let starves = is_long && view.has_stalled() && view.declare_starvation()?;
        rules.end().filter(|_| !starves).map_or(Ok(()), |end| self.carry_out(view, end))
    }

    /// To be called at each point. Returns whether the thread has just offered its turn to the others.
    pub fn follow(&mut self, view: &mut SliceView, point: Point) -> Result<bool> {
        self.catch_up(view);
        self.watch_processor(view)?;
        if let Point::BeforeCall(_) = point {
            self.rules().began_call();
        }
        let Point::AfterCall(call) = point else { return Ok(false) };
        let call = kind_of(view, &call);
        self.count_reading(call);
        let offers = self.core.made_call(view.running(), call);
        if offers {
            view.refresh(true)?;
        }
        Ok(offers)
    }

    pub fn count_reading(&mut self, call: crate::core::Call) {
        self.clock_readings += u64::from(matches!(call, crate::core::Call::Clock(_)));
    }

    /// To be called when a slice has ended.
    pub fn follow_end(&mut self, view: &View, slice: &Slice) {
        self.note_end(view, slice);
        if !slice.end.is_preemption() {
            self.core.note_blocked(slice.thread);
        }
    }

    /// The same, for a caller that tells the core itself.
    pub fn note_end(&mut self, view: &View, slice: &Slice) {
        self.catch_up(view);
        let thread = slice.thread;
        let has_deadline = view.thread(thread).wait().is_some_and(|wait| wait.deadline.is_some());
        let goes_round =
            if slice.end.is_preemption() { self.rules().loops(thread) } else { has_deadline };
        if !goes_round || slice.woken_by.is_some() {
            self.onset = None;
        }
        if slice.end == End::Exited {
            self.repeats.remove(&thread);
        }
        self.is_analysed = false;
    }

    /// The running thread has stopped before an operation, which reads `value`. Returns whether the whole program is
    /// as it was at the last such stop, if the two have been compared. That can take milliseconds.
    pub fn compare(&mut self, view: &mut SliceView, op: &Op, value: u32) -> Result<Option<bool>> {
        let repeats = self.repeats.entry(view.running()).or_default();
        // A loop that reads the clock gets somewhere, even if a coarse reading stays the same.
        let value = u64::from(value) ^ self.clock_readings << 32;
        repeats.compare(view, (op.place, op.object), value, op.kind != Kind::Call)
    }

    /// Now and then, puts the loop of a thread that is alone to the engine, which may prove it endless.
    pub fn watch_lone_loop(&mut self, view: &mut SliceView) {
        let work = self.core.spent().work;
        if work > self.proof_due
            && view.next_deadline().is_none()
            && !view.others_can_run(view.running())
        {
            self.proof_due = 2 * work + PROOF_COST;
            view.look_for_endless_loop();
        }
    }

    /// Keeps track of time in which nothing happens. The core must have found the threads that are able.
    pub fn note_idling(&mut self, view: &View) {
        let (spent, (mut rules, able)) = (self.core.spent(), self.core.rules_for_able());
        if let Some(since) = self.idle_since.take().filter(|&since| since < view.now()) {
            rules.idled(view.now() - since);
        }
        let is_idle = view.runnable().next().is_none();
        if is_idle || rules.all_spin(able) {
            self.idle_since = Some(view.now()).filter(|_| !view.awaits_peers());
        }
        if is_idle || rules.all_loop(able) || self.idle_since.is_some() {
            let is_usual = self.knowledge.spent.is_some_and(|usual| spent.idle < usual.idle);
            let mut tally = view.tally();
            tally.turns += u64::from(view.current().is_some());
            self.onset = self.onset.filter(|_| !is_usual).or(Some((tally, is_idle)));
        }
    }

    /// Has time skip, or ends the run, if the rules say so. Returns whether time has skipped.
    pub fn apply_rules(&mut self, view: &mut View) -> Result<bool> {
        let (spent, (mut rules, able)) = (self.core.spent(), self.core.rules_for_able());
        let next = rules
            .next(able, self.trials.outlook(view, &self.knowledge, rules.all_loop(able), spent));
        self.carry_out(view, next)?;
        Ok(matches!(next, Next::Skip { .. }))
    }

    fn carry_out(&mut self, view: &mut View, next: Next) -> Result<()> {
        let (onset, was_idle) = self.onset.unzip();
        match next {
            Next::Step => {}
            Next::Skip { length, is_trial } => {
                self.trials.note_skip(view, length, is_trial);
                view.skip_time(length);
                view.refresh(false)?;
                self.find_able(view, true);
            }
            Next::Livelock => view.declare_livelock(),
            Next::Hang => view.declare_hang(onset, was_idle == Some(true)),
            Next::TooSlow => view.declare_too_slow(),
        }
        Ok(())
    }

    /// See [`Scheduler::find_able`].
    pub fn find_able(&mut self, view: &mut View, all: bool) {
        self.catch_up(view);
        // A signal's handler runs whatever its thread is waiting for.
        for thread in view
            .live()
            .iter()
            .take_while(|_| view.holds_any_signal())
            .filter(|&&thread| view.has_signal(thread))
        {
            self.core.threads.get_mut(*thread).gate = None;
        }
        self.core.find_able(&mut Stopped::plain(view), all);
    }

    /// Who may go next, in order of number. None means that time is to pass, or that the run is stuck.
    pub fn candidates(&mut self, view: &mut View) -> Result<Vec<ThreadId>> {
        self.find_able(view, true);
        self.note_idling(view);
        self.apply_rules(view)?;
        Ok(self.core.find_free(false).to_vec())
    }

    /// The thread takes the next step.
    pub fn chosen(&mut self, view: &mut View, thread: ThreadId) -> Result<()> {
        self.core.chosen(thread);
        // Threads that work until a wait ends lose nothing if it ends sooner.
        let kind = view.thread(thread).wait().and_then(|wait| wait.timing()).map(Deadline::kind);
        if kind.is_some_and(|kind| self.knowledge.waits.get(&kind) == Some(&Trust::Awaited)) {
            return Ok(());
        }
        self.delays.note(view, thread, &self.core.at_work)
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
        let is_same = self.compare(view, &Op::plain(Kind::Resume, place), 0)? == Some(true);
        self.watch_lone_loop(view);
        let yields = self.rules().yields(thread, place, is_same);
        // If the engine can park the thread as spinning, that takes no preemption.
        if self.rules().spins(thread) && !std::mem::replace(&mut self.is_analysed, true) {
            view.look_for_endless_loop();
            return Ok(Decision::Go);
        }
        if yields || self.rules().loops(thread) {
            view.refresh(true)?;
            let candidates = self.candidates(view)?;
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
        let (free, last) = (self.candidates(view)?, view.tally().last_thread());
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
