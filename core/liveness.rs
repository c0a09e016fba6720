//! The three rules that keep an unfair strategy from failing a correct program.
//!
//! 1. **A thread yields** at a call that says so, after some rounds in which it has read nothing new, or after
//!    its quantum. The others then go first, as in Musuvathi and Qadeer, "Fair Stateless Model Checking"
//!    (PLDI 2008).
//! 2. **Time skips** when every thread that can run only loops, or all have long worked beside one sleep, as in
//!    `sleep(5); stop = true;`.
//! 3. **A hang** is a run that has spent far more than any that passed.

use super::threads::Threads;
use super::time::{CALL_COST, SECOND};
use super::words::Words;
use super::{Kind, Pace, Step, ThreadId};

/// A thread *loops* once it has worked this long without blocking and without being released by a write.
const LOOP: u64 = 1 << 20;
/// The work before a skip to a wait of unknown purpose. Most tests have ended by then.
const WORK_BEFORE_TRIAL: u64 = 1 << 23;
/// Bounds on a skip under a thread that reads the clock. Each is an eighth of those before it.
const CLOCK_STEP: (u64, u64) = (SECOND / 1000, SECOND);
/// One wait adds at most this to a run's idle time, so that a watchdog is heard before the run is called a hang.
const LONGEST_IDLE: u64 = 6 * SECOND;
/// A round of a loop that polls makes at most about this many calls.
const CALLS_PER_POLL: u64 = 8;
/// After so many polls in a row, the threads really wait.
const POLLS_THAT_TELL: u64 = 16;
/// A run may spend this many times as much as any that passed. Schedules differ far less than that.
const MARGIN: u64 = 20;

/// What a run has spent, or may spend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Spent {
    /// The time in which its threads have run.
    pub work: u64,
    /// Its processor time, which stands in for the work of code that has no probes.
    pub processor: u64,
    /// The most times in a row that its threads have yielded or timed out, and nothing else has happened.
    pub polls: u64,
    /// The time in which no thread had anything to do.
    pub idle: u64,
}

impl Spent {
    /// Any run may spend this, however short those that passed were.
    const LEAST: Self =
        Self { work: SECOND, processor: 2 * SECOND, polls: 1 << 16, idle: 600 * SECOND };
    /// While none has passed, a program that computes may simply be long, and one that sleeps may be meant to.
    const UNCOMPARED: Self =
        Self { work: u64::MAX, processor: u64::MAX, polls: 1 << 18, idle: 60_000 * SECOND };

    fn with(self, other: Self, both: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            work: both(self.work, other.work),
            processor: both(self.processor, other.processor),
            polls: both(self.polls, other.polls),
            idle: both(self.idle, other.idle),
        }
    }

    #[must_use]
    pub fn max(self, other: Self) -> Self {
        self.with(other, u64::max)
    }

    #[must_use]
    pub fn times(self, factor: u64) -> Self {
        self.with(self, |own, _| own.saturating_mul(factor))
    }

    /// What a run may spend, from the most that passing runs have, and the user's limit on its length.
    pub fn budget(usual: Option<Self>, timeout: Option<u64>) -> Self {
        let far_more = |usual: u64, least: u64| usual.saturating_mul(MARGIN).max(least);
        let budget = usual.map_or(Self::UNCOMPARED, |usual| usual.with(Self::LEAST, far_more));
        timeout.map_or(budget, |timeout| Self { work: timeout, processor: timeout, ..budget })
    }
}

/// What is known of a wait that threads may be looping for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// They loop until it ends.
    Awaited,
    /// It may be a watchdog's, so a failure after a skip to it must be checked.
    Untried,
    /// They end by themselves.
    Firm,
}

/// What could happen without any thread's doing.
#[derive(Clone, Copy)]
pub struct Outlook {
    /// The time until the next deadline.
    pub deadline: Option<(u64, Trust)>,
    /// That is the end of a sleep, and any other is far beyond it.
    pub is_lone_sleep: bool,
    /// For loops that read the clock.
    pub clock: Trust,
    /// Something outside the program may answer.
    pub has_peers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// A thread is to take a step, or if none can, time is to pass.
    Step,
    /// Time is to skip by this much: to the next deadline, or by less under a thread that reads the clock.
    Skip {
        length: u64,
        is_trial: bool,
    },
    /// Every thread has come back to the same state, and nothing can change that.
    Livelock,
    Hang,
    /// It has had its budget, but mostly in system calls, whose time here says little of their native time.
    TooSlow,
}

/// One thread, as the rules see it.
#[derive(Clone, Copy, Default)]
pub struct Account {
    /// The number of its last step among all of the run's.
    last_step: u64,
    /// Its work since its quantum began, and whether it has polled since.
    quantum_used: u64,
    has_polled: bool,
    /// Its work since it last blocked or was released.
    looped: u64,
    /// Since it last blocked: it has waited in a loop, and it has read the clock.
    has_waited: bool,
    reads_clock: bool,
    /// Its calls that yield, so far.
    offers: u32,
    /// The rounds in which it has read nothing new.
    rounds: u32,
    /// How often it has yielded for such rounds since what it reads last changed. Each doubles its patience.
    waits: u32,
    /// It has yielded until each of the others has had a step.
    gives_way: bool,
    /// They have, and have all blocked. It gives way to the first that it wakes.
    gives_way_again: bool,
    /// It has yielded until a word that it reads is written, or the run has done this much work.
    waits_until: u64,
    /// It has been in the same state before: the `progress` of the run then, the place, and whether it has
    /// gone a whole round from there since.
    spin: Option<(u64, u64, bool)>,
}

impl Account {
    /// A loop that reads the clock gets somewhere.
    pub(super) fn seems_to_wait(&self) -> bool {
        (self.has_waited || self.has_polled || self.rounds > 0) && !self.reads_clock
    }
}

#[derive(Clone, Copy, Default)]
pub struct Liveness {
    pub(super) patience: u32,
    pub(super) quantum: u64,
    /// Those two are the run's own choice.
    pub(super) is_drawn: bool,
    budget: Spent,
    pub(super) spent: Spent,
    words: Words,
    /// The rounds in which threads have found nothing new, since anything else has happened.
    pub(super) idle_rounds: u64,
    pub(super) has_skipped: bool,
    steps: u64,
    /// Counts the times that a thread has been seen in a state that may be new.
    progress: u64,
    /// The polls since anything else has happened.
    polls: u64,
    /// The work that has gone into calls, less those of loops that poll.
    in_calls: u64,
    /// The run's work when a thread last blocked or time skipped, and how much time has been skipped under loops that read the clock.
    quiet_since: u64,
    clock_skipped: u64,
    /// Its work when time last skipped.
    pub(super) skipped_at: u64,
}

impl Liveness {
    pub(super) fn new(budget: Spent) -> Self {
        Self { budget, ..Self::default() }
    }

    /// Whether it has done twice the work of any run that has passed. That may be our doing: each of many threads can spin for
    /// as long as one is kept out. So it then takes short turns and holds no thread, lest it be called a hang.
    pub(super) fn is_overlong(&self) -> bool {
        self.spent.work / 2 > self.budget.work / MARGIN
    }

    /// Whether it has polled or idled beyond its budget or, with `soon`, will have after one more poll.
    #[inline]
    pub(super) fn has_waited_long(&self, soon: bool) -> bool {
        self.spent.polls + u64::from(soon) > self.budget.polls || self.spent.idle > self.budget.idle
    }
}

/// The rules, with the threads that they apply to.
pub struct Rules<'a> {
    pub(super) run: &'a mut Liveness,
    pub(super) threads: &'a mut Threads,
}

/// What the threads do.
impl Rules<'_> {
    fn account(&mut self, thread: ThreadId) -> &mut Account {
        &mut self.threads.get_mut(thread).account
    }

    /// Time has passed while this thread ran or, without one, while all waited for the outside.
    pub fn worked(&mut self, thread: Option<ThreadId>, length: u64) {
        self.run.spent.work = self.run.spent.work.saturating_add(length);
        // Great patience is wasted at each real wait, so it lasts for two quanta. Otherwise it could make a hang.
        if self.run.spent.work / 2 > self.run.quantum {
            self.run.patience = self.run.patience.min(Pace::SHORT_PATIENCE);
            self.run.quantum = self.run.quantum.min(Pace::QUANTUM.1.into());
        }
        if self.run.is_drawn && self.run.is_overlong() {
            self.run.quantum = Pace::QUANTUM.0.into();
        }
        if let Some(account) = thread.map(|thread| self.account(thread)) {
            account.quantum_used += length;
            account.looped += length;
        }
    }

    pub fn set_processor_time(&mut self, total: u64) {
        self.run.spent.processor = total;
    }

    pub fn began_call(&mut self) {
        self.run.in_calls += CALL_COST;
    }

    /// Time has jumped, since no thread had anything to do.
    pub fn idled(&mut self, length: u64) {
        self.run.spent.idle += length.min(LONGEST_IDLE);
        self.count_poll();
    }

    fn count_poll(&mut self) {
        self.run.in_calls = self.run.in_calls.saturating_sub(CALLS_PER_POLL * CALL_COST);
        self.run.polls += 1;
        self.run.spent.polls = self.run.spent.polls.max(self.run.polls);
    }

    /// Something other than polling has happened, such as a wake or a call on a file.
    pub fn note_event(&mut self) {
        (self.run.polls, self.run.idle_rounds) = (0, 0);
    }

    #[inline]
    pub fn stepped(&mut self, step: &Step) {
        let found = self.run.words.see(step);
        if found.rounds == 0 && !found.has_changed && !found.is_polled {
            return;
        }
        self.run.idle_rounds += u64::from(found.rounds > 0);
        let account = self.account(step.thread);
        account.rounds = if found.has_changed { 0 } else { account.rounds.max(found.rounds) };
        // The failed `xchg` of a thread that waits itself releases nobody.
        let may_change = step.op.writes() && account.waits == 0;
        if found.has_changed && !matches!(step.op.kind, Kind::Sync(_)) {
            self.note_event();
        }
        if found.is_polled && (found.has_changed || may_change) {
            for account in self.threads.accounts().filter(|account| account.has_waited) {
                account.waits_until = 0;
                if found.has_changed {
                    (account.waits, account.looped) = (0, 0);
                }
            }
        }
    }

    /// The thread has made a call that only lets others run. Its first few are often there to provoke a
    /// race, and must not hide one.
    pub fn offered(&mut self, thread: ThreadId) {
        let patience = u64::from(self.run.patience).min(self.run.budget.polls / 4);
        let account = self.account(thread);
        (account.offers, account.has_polled) = (account.offers.saturating_add(1), true);
        account.gives_way |= u64::from(account.offers) > patience;
        self.run.idle_rounds += CALLS_PER_POLL;
        self.count_poll();
    }

    /// Keeps it out for so much work, whatever the others write meanwhile.
    pub(super) fn hold(&mut self, thread: ThreadId, length: u64) {
        let until = self.run.spent.work + length;
        let account = self.account(thread);
        (account.waits_until, account.has_waited) = (until, false);
    }

    pub fn read_clock(&mut self, thread: ThreadId) {
        self.account(thread).reads_clock = true;
        self.run.progress += 1;
    }

    /// Making a thread is progress, however long it takes to make them all.
    pub fn created_thread(&mut self, parent: ThreadId) {
        let account = self.account(parent);
        (account.quantum_used, account.looped) = (0, 0);
        self.note_event();
    }

    pub fn blocked(&mut self, thread: ThreadId) {
        let account = self.account(thread);
        (account.looped, account.reads_clock, account.spin) = (0, false, None);
        (account.rounds, account.waits, account.waits_until, account.has_waited) = (0, 0, 0, false);
        self.run.progress += 1;
        (self.run.quiet_since, self.run.idle_rounds) = (self.run.spent.work, 0);
    }
}

/// Rule 1.
impl Rules<'_> {
    /// Whether the running thread is worth a stop at which [`Self::yields`] is asked.
    pub fn is_due(&self, thread: ThreadId) -> bool {
        let account = &self.threads.get(thread).account;
        account.gives_way || self.is_waiting(account) || account.quantum_used > self.run.quantum
    }

    /// Whether it has lately read something again and again.
    pub(super) fn repeats(&self, thread: ThreadId) -> bool {
        self.threads.get(thread).account.rounds > 2
    }

    fn is_waiting(&self, account: &Account) -> bool {
        u64::from(account.rounds) >= u64::from(self.run.patience) << account.waits.min(32)
    }

    /// The running thread has stopped at this place. Returns whether it yields. `is_same` says that the whole
    /// program was in this state when the thread last stopped there, which proves that it reads nothing new.
    pub fn yields(&mut self, thread: ThreadId, place: u64, is_same: bool) -> bool {
        self.run.progress += u64::from(!is_same);
        let (quantum, progress, spent) = (self.run.quantum, self.run.progress, self.run.spent);
        let is_waiting = self.is_waiting(&self.threads.get(thread).account);
        let account = &mut self.threads.get_mut(thread).account;
        account.spin = is_same.then_some(match account.spin {
            Some((then, from, is_round)) if then == progress => {
                (then, from, is_round || from == place)
            }
            _ => (progress, place, false),
        });
        let is_spent = account.quantum_used > quantum;
        if is_waiting || (account.rounds > 0 && (is_same || is_spent)) {
            account.has_waited = true;
            account.waits = account.waits.saturating_add(u32::from(!is_same)).max(1);
            (account.rounds, account.waits_until) = (0, spent.work + quantum);
            self.run.words.mark_polled();
        } else {
            account.gives_way |= is_same;
        }
        if is_spent {
            (account.quantum_used, account.gives_way) = (0, true);
            if !core::mem::take(&mut account.has_polled) {
                self.run.polls = 0;
            }
        }
        account.gives_way || account.waits_until > spent.work
    }

    /// Whether it has provably come back to the same state, and no thread has done anything since.
    pub fn spins(&self, thread: ThreadId) -> bool {
        self.threads.get(thread).account.spin.is_some_and(|(then, ..)| then == self.run.progress)
    }

    /// Whether it is provably where it would be if it had run on.
    pub fn loses_nothing(&self, thread: ThreadId) -> bool {
        let account = &self.threads.get(thread).account;
        self.spins(thread) || (account.spin.is_some() && !self.is_awake(account))
    }

    pub fn gives_way(&self, thread: ThreadId) -> bool {
        self.threads.get(thread).account.gives_way
    }

    fn is_awake(&self, account: &Account) -> bool {
        account.waits_until <= self.run.spent.work
    }

    /// Those of the threads that can run that may go next. If there are none, all wait: see [`Self::longest_out`].
    pub fn free<'a>(&'a self, able: &'a [ThreadId]) -> impl Iterator<Item = ThreadId> + 'a {
        let accounts = || able.iter().map(|&thread| (thread, &self.threads.get(thread).account));
        let awake = move || accounts().filter(|(_, account)| self.is_awake(account));
        let oldest = awake().map(|(_, account)| account.last_step).min();
        awake()
            .filter(move |(_, account)| !account.gives_way || Some(account.last_step) == oldest)
            .map(|(thread, _)| thread)
    }

    /// Whether another of these threads does not wait.
    pub fn has_rival(&self, thread: ThreadId, able: &[ThreadId]) -> bool {
        able.iter().any(|&other| other != thread && self.is_awake(&self.threads.get(other).account))
    }

    /// One that is [held](Self::hold) comes last, since the others may only seem to wait.
    pub fn longest_out(&self, able: &[ThreadId]) -> Option<ThreadId> {
        let may_only_seem =
            self.run.polls < POLLS_THAT_TELL && !able.iter().any(|&thread| self.spins(thread));
        able.iter().copied().min_by_key(|&thread| {
            let account = &self.threads.get(thread).account;
            (may_only_seem && !account.has_waited && !self.is_awake(account), account.last_step)
        })
    }

    /// The thread takes the next step. If it has nobody to give way to, it does so to the next thread that can
    /// run. That holds once even if the others have had their step, since they may only have blocked on its lock.
    /// So one that polls under a lock lets in whoever it wakes, and a producer is not switched at every wake.
    pub fn chosen(&mut self, thread: ThreadId, able: &[ThreadId]) {
        let Account { last_step, gives_way, gives_way_again, .. } =
            self.threads.get(thread).account;
        let is_back = last_step != self.run.steps;
        let is_alone = gives_way && !(is_back && gives_way_again) && !self.has_rival(thread, able);
        self.account(thread).gives_way_again = is_alone && (is_back || gives_way_again);
        self.run.steps += 1;
        self.run.progress += u64::from(self.threads.get(thread).account.spin.is_none());
        let steps = self.run.steps;
        let account = self.account(thread);
        (account.last_step, account.gives_way, account.waits_until) = (steps, is_alone, 0);
    }
}

/// Rules 2 and 3.
impl Rules<'_> {
    /// Whether the run has had its budget. It gets as much again, in which time skips to any deadline.
    pub fn is_overdue(&self, times: u64) -> bool {
        let (spent, budget) = (&self.run.spent, &self.run.budget);
        spent.work / times > budget.work || spent.processor / times > budget.processor
    }

    /// Whether there are threads that can run, and each has gone a whole round without changing anything.
    pub fn all_spin(&self, able: &[ThreadId]) -> bool {
        let has_gone_round = |&thread: &ThreadId| {
            self.spins(thread) && self.threads.get(thread).account.spin.is_some_and(|spin| spin.2)
        };
        !able.is_empty() && able.iter().all(has_gone_round)
    }

    /// Whether it has long gone on without blocking, or spins.
    pub fn loops(&self, thread: ThreadId) -> bool {
        let account = &self.threads.get(thread).account;
        account.looped >= LOOP || account.spin.is_some()
    }

    /// Whether any of these threads has read the clock since it last blocked.
    pub fn reads_clock(&self, able: &[ThreadId]) -> bool {
        able.iter().any(|&thread| self.threads.get(thread).account.reads_clock)
    }

    /// Whether some of these threads loop, and the rest only wait in loops. Threads that keep releasing each other
    /// get somewhere, and so none of them loops.
    pub fn all_loop(&self, able: &[ThreadId]) -> bool {
        able.iter().any(|&thread| self.loops(thread))
            && able
                .iter()
                .all(|&thread| self.loops(thread) || self.threads.get(thread).account.has_waited)
    }

    /// What becomes of a run that has spent too much.
    pub fn end(&self) -> Option<Next> {
        let Liveness { spent, in_calls, .. } = &*self.run;
        if self.run.has_waited_long(false) {
            return Some(Next::Hang);
        }
        self.is_overdue(2).then_some(if *in_calls > spent.work / 2 {
            Next::TooSlow
        } else {
            Next::Hang
        })
    }

    /// What is to happen, when these threads can run.
    pub fn next(&mut self, able: &[ThreadId], outlook: Outlook) -> Next {
        let Liveness { spent, quiet_since, skipped_at, clock_skipped, .. } = *self.run;
        if let Some(end) = self.end() {
            return end;
        }
        if self.all_spin(able) {
            return match outlook.deadline {
                Some((length, _)) => self.skip(able, length, false),
                None if outlook.has_peers => Next::Step,
                None => Next::Livelock,
            };
        }
        let is_overdue = self.is_overdue(1);
        let have_looped = spent.work >= quiet_since + LOOP * able.len() as u64
            && (self.all_loop(able) || is_overdue);
        // Threads that keep waking each other may be waiting for it too. Each such skip takes twice the work of the last.
        let have_worked =
            outlook.is_lone_sleep && spent.work >= WORK_BEFORE_TRIAL.max(2 * skipped_at);
        if able.is_empty() || !(have_looped || have_worked) {
            return Next::Step;
        }
        let reads_clock = have_looped && self.reads_clock(able);
        let step = (clock_skipped / 8).clamp(CLOCK_STEP.0, CLOCK_STEP.1);
        let (length, trust, is_small) = match outlook.deadline {
            Some((left, trust)) if !reads_clock || left <= step || trust == Trust::Awaited => {
                (left, trust, false)
            }
            _ if reads_clock => (step, outlook.clock, true),
            _ => return Next::Step,
        };
        let is_trial = trust != Trust::Awaited && !is_overdue;
        if is_trial && (trust == Trust::Firm || spent.work < WORK_BEFORE_TRIAL) {
            return Next::Step;
        }
        self.run.clock_skipped = if is_small { clock_skipped + length } else { 0 };
        self.skip(able, length, is_trial)
    }

    /// Whoever wakes goes before those that have looped.
    fn skip(&mut self, able: &[ThreadId], length: u64, is_trial: bool) -> Next {
        (self.run.quiet_since, self.run.skipped_at, self.run.has_skipped) =
            (self.run.spent.work, self.run.spent.work, true);
        for &thread in able {
            let account = self.account(thread);
            (account.gives_way, account.reads_clock) = (true, false);
        }
        Next::Skip { length, is_trial }
    }
}
