//! Naming the thread that a run has held up the longest, and where. The core says what a delay is.

use rustc_hash::FxHashMap;

use crate::engine::View;
use crate::error::Result;
use crate::schedule::{Delay, ThreadId};

/// Each thread's delay so far, and its longest single one, in nanoseconds.
#[derive(Clone, Default)]
pub struct Delays(FxHashMap<ThreadId, (Delay, u64)>);

impl Delays {
    /// To be called before a thread runs. If its time is not up, that holds up the threads that are `at_work`.
    pub fn note(&mut self, view: &mut View, thread: ThreadId, at_work: &[ThreadId]) -> Result<()> {
        let wait = view.thread(thread).wait().filter(|_| !view.can_run(thread));
        let Some(until) = wait.and_then(|wait| wait.deadline) else { return Ok(()) };
        let asleep = view.sleepers().map(|(thread, _, deadline)| (thread, deadline.at));
        let all = at_work.iter().map(|&thread| (thread, view.now())).chain(asleep);
        for (thread, since) in Vec::from_iter(all.filter(|&(_, since)| since < until.at)) {
            let (length, new) = (until.at - since, || {
                (Delay { thread, nanoseconds: 0, source: Default::default() }, 0)
            });
            let (delay, longest) = self.0.entry(thread).or_insert_with(new);
            delay.nanoseconds = delay.nanoseconds.saturating_add(length);
            if length > *longest {
                (delay.source, *longest) = (view.described_site(thread)?.source, length);
            }
        }
        Ok(())
    }

    /// One skip holds many threads up about equally. Of those, the one that ran last is named.
    pub fn longest(&self, view: &View) -> Option<Delay> {
        let delays = self.0.values().map(|(delay, _)| delay);
        let longest = delays.max_by_key(|delay| (delay.nanoseconds, delay.thread))?;
        let last = view.tally().last_thread().and_then(|last| self.0.get(&last));
        let named = last
            .map(|(delay, _)| delay)
            .filter(|last| last.nanoseconds >= longest.nanoseconds / 100 * 99);
        Some(Delay { nanoseconds: longest.nanoseconds, ..named.unwrap_or(longest).clone() })
    }
}
