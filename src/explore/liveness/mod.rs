//! One account of waiting, progress and fairness, for searching and for shrinking.
//!
//! Strategies are unfair on purpose, and this keeps that from failing a correct program. The rule is that
//! of Musuvathi and Qadeer, "Fair Stateless Model Checking" (PLDI 2008): a thread that *yields* does not
//! run again until the threads that it has kept waiting have had a step. A thread yields when it calls
//! `sched_yield`, sleeps for no time or watches the clock, when it keeps reading what nobody changes, when
//! the whole program comes round to the same state, and when it has used up its quantum.
//!
//! A loop that keeps reading what nobody changes may be at work all the same, and a bug may need many of its
//! rounds in a row. So a run can be given *leeway*, in which such a loop goes on.
//!
//! Time passes with the work that threads do. While all of them only loop, it may skip ahead to the
//! next deadline: see [`Skips`]. A run in which little but time passes has hung: see [`Standstill`].

mod delays;
mod rounds;
mod skips;
mod standstill;

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

pub use self::delays::{Delays, skip_needed};
pub use self::rounds::STEPS_SEEN;
use self::rounds::only_goes_round;
pub use self::skips::{Skips, Trials};
use self::standstill::{Onset, Standstill};
use super::op::{Kind, Op};
use super::profile::{Discoveries, Knowledge, WaitFindings, wait_kind};
use super::watched::Reading;
use crate::calls::reads_clock;
use crate::engine::{Point, SliceView, View};
use crate::error::Result;
use crate::machine::Arrivals;
use crate::model::{Deadline, Wait};
use crate::policy::{Repeated, Repeats};
use crate::schedule::{End, Slice, ThreadId};

/// Work is measured in arrivals at loops' probes. In a search, a step costs us as much as this many, and
/// a stop as much as the second number.
const STEP_EFFORT: u64 = 12;
const STOP_EFFORT: u64 = 4096;
/// What it can cost to prove a loop endless, in thousands of single steps. A run does this much work between two tries.
const PROOF_EFFORT: u64 = 8192 * STOP_EFFORT;

/// After reading the same value at this many stops, a thread is taken to be waiting although its state
/// changes: it may be counting its rounds.
const MANY_READS: u32 = 40;
/// Where threads have been seen to wait in loops, one is looked at after this many steps of its slice, and then
/// whenever they have grown fourfold.
const FIRST_LOOK: u64 = 64;
/// A thread's first calls that yield are often there to provoke a race, and must not hide one.
const FREE_YIELDS: u32 = 2;
/// After this many rounds with its state standing still, a thread has looked at everything else that its
/// loop reads, and only time can release it.
const SETTLED: u32 = 6;
/// A loop may wait for more than the one word that it stands at, so it gets a turn after this many steps
/// in any case. If all threads only spin for longer than that, it is a livelock.
const LONGEST_YIELD: u64 = 200;
/// A thread's waits are cut short this often in a run, and one of over 50 ms only once. More would let a
/// loop that polls use up its tries.
const EARLY_WAKES: u32 = 3;
const LONG_WAIT: u64 = 50_000_000;
/// While all threads spin on a clock, each step takes this many nanoseconds.
const CLOCK_STEP: u64 = 1_000_000;

#[derive(Clone, Copy)]
struct Yield {
    /// It lasts until this word changes. Without one, each other thread gets one step.
    awaited: Option<Reading>,
    /// The program's whole state has repeated, so the thread is certainly spinning.
    certain: bool,
    /// See [`SETTLED`].
    settled: bool,
    since: u64,
}

#[derive(Clone, Default)]
struct Account {
    repeats: Repeats,
    yielded: Option<Yield>,
    /// It has yielded since it last blocked.
    loops: bool,
    /// Its work since then, and how often it has used up a quantum.
    effort: u64,
    quanta: u32,
    /// The pthread call that it is in or at, and the object that may hold it up.
    gate: Option<(&'static str, u64)>,
    /// It is about to read what it has long found unchanged.
    polls: bool,
    /// How often in a row it has been seen to go round. It may be at work all the same, so each time doubles
    /// the steps that it gets.
    laps: u32,
    offers: u32,
    early_wakes: u32,
    last_step: u64,
}

pub struct Liveness {
    knowledge: Arc<Knowledge>,
    /// The work after which a thread yields. Each next time it is twice as much.
    quantum: u64,
    pub step_effort: u64,
    /// The steps that are left of the run's leeway.
    pub leeway: u64,
    /// A thread whose state seems to repeat goes one more round, which shows whether the heap does too.
    pub awaits_proof: bool,
    accounts: Vec<Account>,
    steps: u64,
    /// The last step of a thread that had not yielded and did not poll.
    progress: u64,
    /// The last step at which some thread was not certainly spinning.
    alive: u64,
    /// All the work of the run.
    effort: u64,
    /// The work and the steps of the running slice that have been accounted for.
    counted: Arrivals,
    /// The work from which on a loop may be endless: at first, far more than that of any run that passed.
    overdue: u64,
    skips: Skips,
    pub delays: Delays,
    /// The one candidate is a sleeper that the loops of the others wait for.
    is_awaited: bool,
    /// A thread has read a clock since the last step.
    reads_clock: bool,
    standstill: Standstill,
    /// A thread has yielded by going round.
    has_looped: bool,
    /// One that may have been at work has been made to yield to another.
    has_guessed: bool,
}

impl Liveness {
    pub fn new(
        knowledge: Arc<Knowledge>,
        quantum: u64,
        skips: Skips,
        max_delay: Option<Duration>,
    ) -> Self {
        let (accounts, steps, progress, alive, effort, counted, is_awaited) = Default::default();
        Self {
            standstill: Standstill::new(knowledge.waited),
            has_looped: false,
            overdue: 2 * knowledge.effort,
            knowledge,
            quantum,
            step_effort: STEP_EFFORT,
            leeway: 0,
            awaits_proof: false,
            has_guessed: false,
            accounts,
            steps,
            progress,
            alive,
            effort,
            counted,
            skips,
            delays: Delays::new(max_delay),
            is_awaited,
            reads_clock: false,
        }
    }

    /// Adds what the run has shown.
    pub fn report(self, found: &mut Discoveries) {
        (found.effort, found.has_looped) = (self.effort, self.has_looped);
        found.has_guessed = self.has_guessed || self.has_looped;
        found.waits = WaitFindings { waited: self.standstill.waited(), ..self.skips.finish() };
    }

    fn account(&mut self, thread: ThreadId) -> &mut Account {
        if self.accounts.len() <= thread.index() {
            self.accounts.resize(thread.index() + 1, Account::default());
        }
        &mut self.accounts[thread.index()]
    }

    /// To be called at each point.
    pub fn review(&mut self, view: &SliceView, point: Point) {
        let (Arrivals { work, steps }, span) = (view.arrivals(), view.span());
        let work = work + span.ticks + span.calls * STOP_EFFORT;
        let before = std::mem::replace(&mut self.counted, Arrivals { work, steps });
        let before = if point == Point::Begun { Arrivals::default() } else { before };
        let (work, steps) = (work.saturating_sub(before.work), steps.saturating_sub(before.steps));
        let stepping =
            steps * self.step_effort + if let Point::Step(_) = point { STOP_EFFORT } else { 0 };
        self.effort += work + stepping;
        // Steps come out of the leeway first, and only then out of the thread's quantum.
        let done = work + if self.leeway > 0 { 0 } else { stepping };
        self.leeway = self.leeway.saturating_sub(steps);
        self.reads_clock |= matches!(point, Point::AfterCall(call) if reads_clock(call.number));
        // Making a thread is progress, however long it takes to make them all.
        let creates = matches!(point, Point::AfterCall(call) if view.creates_thread(&call));
        let account = self.account(view.running());
        account.effort = if creates { 0 } else { account.effort + done };
    }

    /// To be called when a slice has ended.
    pub fn closed(&mut self, view: &View, slice: &Slice) {
        let thread = slice.thread;
        let has_deadline = view.thread(thread).wait().is_some_and(|wait| wait.deadline.is_some());
        let goes_round = if slice.end.is_preemption() { self.loops(thread) } else { has_deadline };
        if !goes_round || slice.woken_by.is_some() {
            self.standstill.note_event();
        }
        if has_deadline && view.can_run(thread) {
            self.offer_turn(thread);
        } else if slice.end == End::Blocked {
            let account = self.account(thread);
            (account.loops, account.effort, account.quanta, account.laps) = (false, 0, 0, 0);
        }
    }

    /// The thread has made a call that only lets others run, or time pass.
    pub fn offer_turn(&mut self, thread: ThreadId) {
        let account = self.account(thread);
        account.offers = account.offers.saturating_add(1);
        if account.offers > FREE_YIELDS {
            self.give_way(thread);
        }
    }

    fn first_look(&mut self, thread: ThreadId) -> u64 {
        FIRST_LOOK << self.account(thread).laps.min(32)
    }

    /// After how many more steps the running thread's log is worth a stop.
    pub fn steps_to_look(&mut self, view: &SliceView) -> Option<u64> {
        let (thread, done) = (view.running(), view.arrivals().steps);
        let is_wanted = (self.has_looped || self.knowledge.loops) && view.others_can_run(thread);
        let mut looks =
            std::iter::successors(Some(self.first_look(thread)), |at| at.checked_mul(4));
        looks.find(|&at| at > done).filter(|_| is_wanted).map(|at| at - done)
    }

    /// The running thread has taken these steps last, without a stop. Returns whether it yields.
    pub fn look_at(&mut self, view: &SliceView, steps: &[(u32, Op)]) -> bool {
        let thread = view.running();
        if !only_goes_round(steps) {
            self.account(thread).laps = 0;
            return false;
        }
        let yields = self.leeway == 0
            && view.arrivals().steps >= self.first_look(thread)
            && view.others_can_run(thread);
        if yields {
            self.has_looped = true;
            self.account(thread).laps += 1;
            self.give_way(thread);
        }
        yields
    }

    /// Whether the thread has yielded since it last blocked.
    pub fn loops(&self, thread: ThreadId) -> bool {
        self.accounts.get(thread.index()).is_some_and(|account| account.loops)
    }

    pub fn spins(&self, thread: ThreadId) -> bool {
        self.accounts[thread.index()].yielded.is_some_and(|yielded| yielded.certain)
    }

    pub fn set_gate(&mut self, thread: ThreadId, gate: Option<(&'static str, u64)>) {
        self.account(thread).gate = gate;
    }

    /// Whether the pthread call that the thread stands at would block.
    pub fn is_held_up(&self, view: &View, thread: ThreadId) -> bool {
        let gate = self.accounts.get(thread.index()).and_then(|account| account.gate);
        view.is_held_up(
            thread,
            gate.and_then(|(function, object)| view.obstacle(thread, function, object)),
        )
    }

    /// The threads that can run and are not held up. A lock that many want is looked at once.
    fn able(&self, view: &View) -> Vec<ThreadId> {
        let mut obstacles = FxHashMap::default();
        let is_able = |thread: &ThreadId| {
            let gate = self.accounts[thread.index()].gate;
            let obstacle = gate.and_then(|gate| {
                *obstacles
                    .entry((view.thread(*thread).process, gate))
                    .or_insert_with(|| view.obstacle(*thread, gate.0, gate.1))
            });
            !view.is_held_up(*thread, obstacle)
        };
        view.runnable().filter(is_able).collect()
    }

    /// The threads that lose nothing if time passes now: those that could not go on or certainly spin
    /// and, when a sleeper `is_awaited`, those that loop.
    fn waiting(&self, view: &View, is_awaited: bool) -> Vec<ThreadId> {
        let is_waiting = |&thread: &ThreadId| {
            let spins = |yielded: Yield| {
                yielded.certain && yielded.awaited.is_none_or(|awaited| awaited.still_holds(view))
            };
            let account = self.accounts.get(thread.index());
            account.is_some_and(|account| {
                (is_awaited && account.loops) || account.yielded.is_some_and(spins)
            }) || self.is_held_up(view, thread)
        };
        view.runnable().filter(is_waiting).collect()
    }

    /// The thread yields, to whichever others can run.
    fn give_way(&mut self, thread: ThreadId) {
        self.set_yield(
            thread,
            Yield { awaited: None, certain: false, settled: false, since: self.steps },
        );
    }

    fn set_yield(&mut self, thread: ThreadId, yielded: Yield) {
        let account = self.account(thread);
        (account.yielded, account.loops) = (Some(yielded), true);
    }

    /// The running thread has stopped before an operation. Returns whether it yields.
    pub fn arrive(&mut self, view: &mut SliceView, op: &Op) -> Result<bool> {
        let (thread, quantum, has_leeway) = (view.running(), self.quantum, self.leeway > 0);
        let trusts_looks = !has_leeway && !self.awaits_proof && op.is_access();
        let reads = matches!(op.kind, Kind::Read | Kind::Atomic);
        let reading = reads.then(|| Reading::of(view, thread, op.object, op.size)).flatten();
        let account = self.account(thread);
        let (at, value) = ((op.place, op.object), reading.map(|reading| reading.value));
        let Repeated { times, looks_same, is_same: certain } =
            account.repeats.count(view, at, value, op.kind != Kind::Call)?;
        let polls = reading.is_some() && times >= MANY_READS && !has_leeway;
        let is_spent = account.effort > quantum.saturating_mul(1 << account.quanta.min(32));
        (account.polls, account.quanta) = (polls, account.quanta + u32::from(is_spent));
        account.laps = if certain { 0 } else { account.laps };
        let has_yielded = account.yielded.is_some();
        let seems_to_wait =
            (looks_same && trusts_looks) || (polls && times.is_multiple_of(MANY_READS));
        self.has_guessed |= !certain && (seems_to_wait || is_spent) && view.others_can_run(thread);
        if certain || seems_to_wait {
            let awaited = Reading::of(view, thread, op.object, op.size).filter(|_| op.is_access());
            self.set_yield(
                thread,
                Yield { awaited, certain, settled: certain && times >= SETTLED, since: self.steps },
            );
        } else if is_spent && !has_yielded {
            self.give_way(thread);
        }
        let is_overdue = is_spent && self.effort > self.overdue;
        if is_overdue && view.next_deadline().is_none() && !view.others_can_run(thread) {
            self.overdue = self.effort + PROOF_EFFORT;
            view.look_for_endless_loop();
        }
        Ok(self.account(thread).yielded.is_some())
    }

    /// Whether the thread, which may be asleep, can go next without too long a delay for the others.
    pub fn permits(&self, view: &View, thread: ThreadId) -> bool {
        let waiting = LazyCell::new(|| self.waiting(view, false));
        skip_needed(view, thread)
            .is_some_and(|until| self.delays.permit(view, until, |other| waiting.contains(&other)))
    }

    /// The thread takes the next step.
    pub fn chosen(&mut self, view: &mut View, thread: ThreadId) -> Result<()> {
        if let Some(until) = skip_needed(view, thread) {
            let waiting = self.waiting(view, self.is_awaited);
            self.delays.charge(view, until, |other| waiting.contains(&other))?;
        }
        let wait = view.thread(thread).wait().filter(|wait| !wait.is_over());
        let early = wait.and_then(|wait| wait.deadline).filter(|_| !view.can_run(thread));
        self.skips.found.expired.extend(
            wait.filter(|_| early.is_none() && self.skips.found.skipped.is_empty())
                .and_then(wait_kind),
        );
        self.steps += 1;
        let (steps, account) = (self.steps, self.account(thread));
        account.early_wakes +=
            early.map_or(0, |deadline| if deadline.length > LONG_WAIT { EARLY_WAKES } else { 1 });
        account.last_step = steps;
        if !std::mem::take(&mut account.polls) & account.yielded.take().is_none() {
            self.progress = steps;
        }
        Ok(())
    }

    /// The sleepers that may be woken now. Time must not pass a deadline that may not be cut short.
    /// If the others `only_wait`, it is just the first, however often it has been woken.
    fn early_risers(&self, view: &View, only_wait: bool) -> Vec<ThreadId> {
        let firm = view.sleepers().filter(|(_, wait, _)| !self.knowledge.may_cut_short(wait));
        let horizon = firm
            .map(|(.., deadline)| deadline.at)
            .chain(view.next_timer())
            .min()
            .unwrap_or(u64::MAX);
        // One that has done most of its waiting is as good as due.
        let may_rise = |&(thread, _, deadline): &(ThreadId, &Wait, Deadline)| {
            let is_fresh = self.accounts[thread.index()].early_wakes < EARLY_WAKES;
            deadline.at < horizon
                && (only_wait || is_fresh || deadline.at - view.now() <= deadline.length / 2)
        };
        let mut risers: Vec<_> = view.sleepers().filter(may_rise).collect();
        let waiting = LazyCell::new(|| self.waiting(view, false));
        risers.retain(|(.., deadline)| {
            self.delays.permit(view, deadline.at, |other| waiting.contains(&other))
        });
        if only_wait {
            risers.sort_by_key(|(.., deadline)| deadline.at);
            risers.truncate(1);
        }
        risers.into_iter().map(|(thread, ..)| thread).collect()
    }

    fn is_released(&self, view: &View, yielded: &Yield, able: &[ThreadId]) -> bool {
        let has_had_step = |other: &ThreadId| {
            let other = &self.accounts[other.index()];
            other.yielded.is_some() || other.last_step > yielded.since
        };
        match yielded.awaited {
            Some(_) if self.steps > yielded.since + LONGEST_YIELD => true,
            Some(awaited) => !awaited.still_holds(view),
            None => yielded.since < self.steps && able.iter().all(has_had_step),
        }
    }

    /// Lets time go on to the next deadline. Returns the sleeper whose that is.
    fn skip_ahead(&mut self, view: &mut View) -> Result<Option<ThreadId>> {
        let sleeper = view.first_sleeper().map(|(thread, _)| thread);
        self.is_awaited = sleeper.is_some();
        if let (None, Some(timer)) = (sleeper, view.next_timer()) {
            let left = timer.saturating_sub(view.now());
            view.skip_time(left);
            view.refresh(false)?;
        }
        Ok(sleeper)
    }

    /// Who may go next, in order of number. With `cuts`, that includes sleepers whose waits may be cut
    /// short. None means that time is to pass, or that the run is stuck.
    pub fn candidates(&mut self, view: &mut View, cuts: bool) -> Result<Vec<ThreadId>> {
        self.account(ThreadId::from_index(view.threads().len() - 1));
        self.is_awaited = false;
        self.standstill.end_wait(view.time.skipped());
        let able = self.able(view);
        let yield_of = |thread: &ThreadId| self.accounts[thread.index()].yielded;
        let (mut free, yielded): (Vec<ThreadId>, Vec<ThreadId>) = able.iter().partition(|thread| {
            yield_of(thread).is_none_or(|yielded| self.is_released(view, &yielded, &able))
        });
        // Before time passes on their account, each must have looked at what the others have done.
        let only_wait = free.is_empty()
            && yielded.iter().all(|thread| {
                yield_of(thread).is_some_and(|yielded| yielded.since >= self.progress)
            });
        let all = |test: fn(Yield) -> bool| {
            !able.is_empty() && able.iter().all(|thread| yield_of(thread).is_some_and(test))
        };
        let (is_settled, all_spin) =
            (only_wait && all(|yielded| yielded.settled), all(|yielded| yielded.certain));
        let awaits = yielded
            .iter()
            .any(|thread| yield_of(thread).is_some_and(|yielded| yielded.awaited.is_some()));
        let all_loop =
            !able.is_empty() && able.iter().all(|thread| self.accounts[thread.index()].loops);
        // A coarse clock gives a loop the same reading again and again, and yet ends it.
        let reads_clock = std::mem::take(&mut self.reads_clock);
        if all_spin && reads_clock && view.next_deadline().is_none() {
            view.skip_time(CLOCK_STEP);
        }
        if !all_spin || reads_clock || view.next_deadline().is_some() || view.awaits_peers() {
            self.alive = self.steps;
        } else if self.steps > self.alive + 2 * LONGEST_YIELD {
            view.declare_livelock();
        }
        if (able.is_empty() || is_settled) && view.next_deadline().is_some() {
            let here = Onset { tally: view.tally(), is_idle: view.runnable().next().is_none() };
            if let Some(onset) = self.standstill.begin_wait(here, view.time.skipped()) {
                view.declare_standstill(onset.tally, onset.is_idle);
            }
        }
        if (self.skips.is_due(view, &self.knowledge, self.effort, all_loop) || is_settled)
            && let Some(sleeper) = self.skip_ahead(view)?
        {
            return Ok(vec![sleeper]);
        }
        if cuts && !able.is_empty() {
            let is_trusted = !self.standstill.is_suspect(view.time.skipped());
            free.extend(self.early_risers(view, only_wait && awaits && is_trusted));
        }
        free.sort_unstable();
        if free.is_empty() {
            // Threads that are held up go into their calls, where they time out or make a deadlock.
            let longest =
                yielded.into_iter().min_by_key(|thread| self.accounts[thread.index()].last_step);
            free.extend(longest.or(view.runnable().next()));
        }
        Ok(free)
    }
}
