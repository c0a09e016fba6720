//! The one freedom that a search takes with time.
//!
//! Virtual time moves on when every thread waits, so waits end in the order of their deadlines. To end
//! one sooner, a search skips time while other threads could run. Those threads are then *delayed*, as
//! on a busy machine, and so is any sleeper whose deadline is skipped. A thread that only spins until
//! something changes loses nothing, and is not counted.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::engine::View;
use crate::error::Result;
use crate::model::{Deadline, Wait};
use crate::observe::Knowledge;
use crate::schedule::{Delay, ThreadId};

/// A thread's waits are cut short this often in a run, and one of over 50 ms only once. More would let a
/// loop that polls use up its tries.
const EARLY_WAKES: u32 = 3;
const LONG_WAIT: u64 = 50_000_000;

/// The delays of one run. Each thread's are added up, since many short ones can break a program
/// as well as a long one.
pub struct Delays {
    /// In nanoseconds, as are all times here.
    bound: u64,
    /// Each thread's delay so far, and its longest single one.
    held: FxHashMap<ThreadId, (Delay, u64)>,
    early_wakes: FxHashMap<ThreadId, u32>,
}

/// Whom skipping time up to `until` would hold up, and for how long.
fn victims(view: &View, until: u64, at_work: &[ThreadId]) -> impl Iterator<Item = (ThreadId, u64)> {
    let asleep = view.sleepers().map(|(thread, _, deadline)| (thread, deadline.at));
    let all = at_work.iter().map(|&thread| (thread, view.now())).chain(asleep);
    all.filter(move |(_, since)| *since < until).map(move |(thread, since)| (thread, until - since))
}

/// The deadline that time must be skipped to, for this thread to run now.
pub fn skip_needed(view: &View, thread: ThreadId) -> Option<u64> {
    let wait = view.threads().get(thread.index())?.wait().filter(|_| !view.can_run(thread))?;
    Some(wait.deadline?.at)
}

impl Delays {
    pub fn new(bound: Option<Duration>) -> Self {
        let bound = bound.map_or(u64::MAX, |bound| bound.as_nanos().min(u64::MAX.into()) as u64);
        Self { bound, held: FxHashMap::default(), early_wakes: FxHashMap::default() }
    }

    /// Whether skipping time up to `until` would keep every thread's delay within the bound.
    pub fn permit(&self, view: &View, until: u64, at_work: &[ThreadId]) -> bool {
        let so_far =
            |thread: ThreadId| self.held.get(&thread).map_or(0, |(delay, _)| delay.nanoseconds);
        self.bound == u64::MAX
            || victims(view, until, at_work)
                .all(|(thread, length)| so_far(thread).saturating_add(length) <= self.bound)
    }

    /// The sleepers that may be woken now. Time must not pass a deadline that may not be cut short.
    pub fn wakeable(
        &self,
        view: &View,
        knowledge: &Knowledge,
        at_work: &[ThreadId],
    ) -> Vec<ThreadId> {
        let firm = view.sleepers().filter(|(_, wait, _)| !knowledge.may_cut_short(wait));
        let horizon = firm.map(|(.., deadline)| deadline.at).chain(view.next_timer()).min();
        let may_wake = |&(thread, _, deadline): &(ThreadId, &Wait, Deadline)| {
            let is_fresh = self.early_wakes.get(&thread).is_none_or(|&count| count < EARLY_WAKES);
            // One that has done most of its waiting is as good as due.
            (is_fresh || deadline.at - view.now() <= deadline.length / 2)
                && horizon.is_none_or(|horizon| deadline.at < horizon)
                && self.permit(view, deadline.at, at_work)
        };
        view.sleepers().filter(may_wake).map(|(thread, ..)| thread).collect()
    }

    /// To be called before a sleeper runs whose time is not up.
    pub fn wake_early(
        &mut self,
        view: &mut View,
        sleeper: ThreadId,
        at_work: &[ThreadId],
    ) -> Result<()> {
        let Some(deadline) = view.thread(sleeper).wait().and_then(|wait| wait.deadline) else {
            return Ok(());
        };
        *self.early_wakes.entry(sleeper).or_insert(0) +=
            if deadline.length > LONG_WAIT { EARLY_WAKES } else { 1 };
        for (thread, length) in victims(view, deadline.at, at_work).collect::<Vec<_>>() {
            let new = || (Delay { thread, nanoseconds: 0, source: Default::default() }, 0);
            let (delay, longest) = self.held.entry(thread).or_insert_with(new);
            delay.nanoseconds = delay.nanoseconds.saturating_add(length);
            if length > *longest {
                (delay.source, *longest) = (view.described_site(thread)?.source, length);
            }
        }
        Ok(())
    }

    /// One skip holds many threads up about equally. Of those, the one that ran last is named.
    pub fn longest(&self, view: &View) -> Option<Delay> {
        let delays = self.held.values().map(|(delay, _)| delay);
        let longest = delays.max_by_key(|delay| (delay.nanoseconds, delay.thread))?;
        let last = view.tally().last_thread().and_then(|last| self.held.get(&last));
        let named = last
            .map(|(delay, _)| delay)
            .filter(|last| last.nanoseconds >= longest.nanoseconds / 100 * 99);
        Some(Delay { nanoseconds: longest.nanoseconds, ..named.unwrap_or(longest).clone() })
    }
}
