//! The one freedom that a search takes with time.
//!
//! Virtual time moves on when every thread waits, so waits end in the order of their deadlines. To end
//! one sooner, a search skips time while other threads could run. Those threads are then *delayed*, as
//! on a busy machine, and so is any sleeper whose deadline is skipped. A thread that only spins until
//! something changes loses nothing, and is not counted. Each thread's delays are added up, since many short ones can
//! break a program as well as a long one.

use super::threads::Deadline;
use super::{Scheduler, ThreadId};

/// A thread's waits are cut short this often in a run, and one of over 50 ms only once. More would let a
/// loop that polls use up its tries.
const EARLY_WAKES: u32 = 3;
const LONG_WAIT: u64 = 50_000_000;
/// A sleep up to this long, or a time-out up to the next, is part of a program's
/// normal life and no watchdog, so it may always be cut short.
const SHORT_SLEEP: u64 = 2_000_000_000;
const SHORT_TIMEOUT: u64 = 20_000_000;

impl Scheduler {
    /// Whether a wait may end early, as if the other threads had been slow.
    ///
    /// A sleep that hides a race, or a time-out that is part of normal life, is seen to run out in
    /// runs that pass. A watchdog or a generous time-out never is, and must not be made to.
    pub(super) fn may_cut_short(&self, deadline: Deadline) -> bool {
        deadline.length <= if deadline.is_sleep { SHORT_SLEEP } else { SHORT_TIMEOUT }
            || self.run.expiring >> deadline.kind() & 1 == 1
    }

    fn find_at_work(&mut self) {
        self.at_work.clear();
        for index in 0..self.able.len() {
            let thread = self.able[index];
            if !self.rules().loses_nothing(thread) {
                self.at_work.push(thread);
            }
        }
    }

    /// Whom skipping time up to `until` would hold up, and for how long.
    fn victims(&self, until: u64) -> impl Iterator<Item = (ThreadId, u64)> {
        let asleep = self.deadlines().map(|(thread, deadline)| (thread, deadline.at));
        let all = self.at_work.iter().map(|&thread| (thread, self.run.now)).chain(asleep);
        all.filter(move |(_, since)| *since < until)
            .map(move |(thread, since)| (thread, until - since))
    }

    fn is_within_bound(&self, until: u64) -> bool {
        let bound = self.run.max_delay;
        bound == u64::MAX
            || self.victims(until).all(|(thread, length)| {
                self.threads.get(thread).delay.saturating_add(length) <= bound
            })
    }

    /// Whether a thread is asleep, and can go next without too long a delay for the others.
    pub fn may_wake(&mut self, thread: ThreadId) -> bool {
        self.find_at_work();
        let is_alive = self.sleepers.binary_search(&thread).is_ok();
        is_alive
            && self
                .threads
                .get(thread)
                .sleeps_until()
                .is_some_and(|until| self.is_within_bound(until.at))
    }

    /// Adds the sleepers that may be woken now to those that may go next. Time must not pass a deadline that may not
    /// be cut short.
    pub(super) fn add_sleepers(&mut self) {
        if self.run.max_delay != u64::MAX {
            self.find_at_work();
        }
        let firm = self.deadlines().filter(|&(_, deadline)| !self.may_cut_short(deadline));
        let horizon = firm.map(|(_, deadline)| deadline.at).fold(self.run.next_timer, u64::min);
        for index in 0..self.sleepers.len() {
            let own = self.threads.get(self.sleepers[index]);
            // One that has done most of its waiting is as good as due.
            let may_wake = own.sleeps_until().is_some_and(|Deadline { at, length, .. }| {
                (own.early_wakes < EARLY_WAKES || at - self.run.now <= length / 2)
                    && (at < horizon && self.is_within_bound(at))
            });
            if may_wake {
                self.free.keep_if(own.id, true);
            }
        }
    }

    /// Charges the others for a sleeper that runs before its time is up.
    pub(super) fn wake_early(&mut self, sleeper: ThreadId, deadline: Deadline) {
        self.find_at_work();
        self.threads.get_mut(sleeper).early_wakes +=
            if deadline.length > LONG_WAIT { EARLY_WAKES } else { 1 };
        for &thread in self.at_work.iter().chain(self.sleepers.iter()) {
            let own = self.threads.get_mut(thread);
            let since = own.sleeps_until().map_or(self.run.now, |deadline| deadline.at);
            own.delay = own.delay.saturating_add(deadline.at.saturating_sub(since));
        }
    }
}
