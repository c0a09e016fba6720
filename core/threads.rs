//! The threads that are alive, and which of them can run.

use super::gates::Gate;
use super::liveness::Account;
use super::log::Entry;
use super::script::Moment;
use super::strategies::Memo;
use super::time::Clock;
use super::{Call, Kind, MAX_THREADS, Op, Scheduler, ThreadId, list::List};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    pub at: u64,
    /// How long a wait it was when it began.
    pub length: u64,
    /// Nothing but time was to end the wait.
    pub is_sleep: bool,
}

/// A class of waits that are taken to play the same part. It is under 128, so a set of them is a `u128`.
pub type WaitKind = u8;

impl Deadline {
    /// Whether it is a sleep, and the logarithm of its length.
    pub fn kind(self) -> WaitKind {
        // Lengths are often just under a power of two times a round number, which must not split a class.
        (self.length / 7 * 8).max(1).ilog2() as u8 | u8::from(self.is_sleep) << 6
    }
}

/// What has ended a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Thread,
    Time,
    Other,
}

/// A thread waits from the moment that it blocks until it runs again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wait {
    pub deadline: Option<Deadline>,
    pub ended_by: Option<Cause>,
}

/// What its host knows about a thread.
#[derive(Clone, Copy, Default)]
pub struct Identity {
    pub process: usize,
    /// As the program sees it.
    pub tid: i32,
    /// The word in its control block that is cleared when it exits.
    pub exit_word: u64,
}

#[derive(Clone, Copy)]
pub struct Thread {
    pub(super) id: ThreadId,
    pub identity: Identity,
    pub(super) wait: Option<Wait>,
    pub(super) account: Account,
    pub(super) memo: Memo,
    /// What it does when it is next picked, and what may hold it up in that and after it.
    pub(super) pending: Op,
    pub gate: Option<Gate>,
    pub(super) next_gate: Option<Gate>,
    /// Its latest entry in the log, until the rules have seen that. A probe logs a step before it is taken.
    pub(super) ahead: Option<Entry>,
    /// That entry was a pthread call, whose futex calls are its own business.
    pub(super) in_pthread: bool,
    pub(super) is_at_rare_place: bool,
    /// The call that it has come to, and has not finished.
    pub(super) call: Option<Call>,
    /// Its arrivals at probes that count work.
    pub(super) work: u64,
    /// How long it has been held up in all, and how often its own waits have been cut short.
    pub(super) delay: u64,
    pub(super) early_wakes: u32,
    /// Where it last stood, and whom a script has go on between the halves of that instruction.
    pub(super) stood: Moment,
    pub(super) splits_for: Option<ThreadId>,
}

impl Thread {
    fn new(id: ThreadId, place: u64) -> Self {
        let (identity, wait, account, memo, gate, next_gate, ahead, call) = Default::default();
        let (in_pthread, is_at_rare_place, work, delay, early_wakes, stood, splits_for) =
            Default::default();
        let pending = Op::plain(Kind::Resume, place);
        Self {
            id,
            identity,
            wait,
            account,
            memo,
            pending,
            gate,
            next_gate,
            ahead,
            in_pthread,
            is_at_rare_place,
            call,
            work,
            delay,
            early_wakes,
            stood,
            splits_for,
        }
    }

    /// The deadline of a wait that nothing has ended yet.
    pub(super) fn sleeps_until(&self) -> Option<Deadline> {
        self.wait.filter(|wait| wait.ended_by.is_none())?.deadline
    }
}

/// In order of number.
pub type Threads = List<Thread, MAX_THREADS>;

impl Threads {
    #[inline]
    fn index(&self, thread: ThreadId) -> usize {
        match self[..].get(thread.index()) {
            Some(known) if known.id == thread => thread.index(),
            _ => self.binary_search_by_key(&thread, |known| known.id).expect("the thread is alive"),
        }
    }

    #[inline]
    pub fn get(&self, thread: ThreadId) -> &Thread {
        &self[self.index(thread)]
    }

    #[inline]
    pub fn get_mut(&mut self, thread: ThreadId) -> &mut Thread {
        let index = self.index(thread);
        &mut self[index]
    }

    pub(super) fn accounts(&mut self) -> impl Iterator<Item = &mut Account> {
        self.iter_mut().map(|thread| &mut thread.account)
    }

    pub(super) fn memos(&mut self) -> impl Iterator<Item = &mut Memo> {
        self.iter_mut().map(|thread| &mut thread.memo)
    }
}

impl Scheduler {
    /// Makes these the threads that are alive. They are in order, and new ones come last. `start` gives the place at
    /// which a new one begins.
    pub fn set_threads(&mut self, live: &[ThreadId], start: impl Fn(ThreadId) -> u64) {
        if self.threads.len() == live.len()
            && self.threads.last().map(|last| &last.id) == live.last()
        {
            return;
        }
        let mut kept = 0;
        for index in 0..self.threads.len() {
            let id = self.threads[index].id;
            if live.get(kept) != Some(&id) {
                self.ready.keep_if(id, false);
                self.sleepers.keep_if(id, false);
                self.able.keep_if(id, false);
                continue;
            } else if kept < index {
                self.threads[kept] = self.threads[index];
            }
            kept += 1;
        }
        self.threads.truncate(kept);
        for &id in &live[kept..] {
            self.threads.push(Thread::new(id, start(id)));
            self.ready.push(id);
        }
    }

    /// Says what a thread waits for or, with `None`, that it can run.
    #[inline]
    pub fn set_wait(&mut self, thread: ThreadId, wait: Option<Wait>) {
        let (now, own) = (self.run.now, self.threads.get_mut(thread));
        let is_due = |wait: &Wait| wait.deadline.is_some_and(|deadline| deadline.at <= now);
        let wait = wait.map(|wait| Wait {
            ended_by: wait.ended_by.or(is_due(&wait).then_some(Cause::Time)),
            ..wait
        });
        let is_ready = |wait: Option<Wait>| wait.is_none_or(|wait| wait.ended_by.is_some());
        let (slept, before) = (own.sleeps_until(), core::mem::replace(&mut own.wait, wait));
        let sleeps = own.sleeps_until();
        if is_ready(before) != is_ready(wait) {
            self.ready.keep_if(thread, is_ready(wait));
        }
        if slept != sleeps {
            self.sleepers.keep_if(thread, sleeps.is_some());
            self.run.soonest =
                self.run.soonest.min(sleeps.map_or(u64::MAX, |deadline| deadline.at));
        }
    }

    /// Another thread has ended this one's wait.
    pub fn wake(&mut self, thread: ThreadId) {
        let wait = self.threads.get(thread).wait;
        self.set_wait(thread, wait.map(|wait| Wait { ended_by: Some(Cause::Thread), ..wait }));
    }

    /// Whether it only starts the test's own thread, and waits for that.
    pub(super) fn is_harness(&self, thread: ThreadId) -> bool {
        self.run.has_harness && thread == ThreadId::MAIN
    }

    /// The earliest deadline of a wait.
    pub fn next_deadline(&self) -> Option<u64> {
        self.deadlines().map(|(_, deadline)| deadline.at).min()
    }

    pub(super) fn deadlines(&self) -> impl Iterator<Item = (ThreadId, Deadline)> {
        self.sleepers
            .iter()
            .filter_map(|&thread| Some((thread, self.threads.get(thread).sleeps_until()?)))
    }

    /// So much of the time that is about to be told has been no work of the program's.
    pub fn overlook(&mut self, time: u64) {
        self.run.busy = self.run.busy.map(|busy| busy + time);
    }

    /// Tells it the time. What has been busy time since it was last told is the work of `worker`.
    #[inline]
    pub fn set_time(&mut self, clock: &Clock, worker: Option<ThreadId>) {
        let (now, busy) = (clock.now(), clock.busy());
        let work = busy.saturating_sub(self.run.busy.replace(busy).unwrap_or(busy));
        self.run.now = now;
        self.rules().worked(worker, work);
        if now >= self.run.soonest {
            for index in (0..self.sleepers.len()).rev() {
                let thread = self.sleepers[index];
                self.set_wait(thread, self.threads.get(thread).wait);
            }
            self.run.soonest = self.next_deadline().unwrap_or(u64::MAX);
        }
    }
}
