//! What a history shows about a thread that waits for ever on a condition variable.

use super::deciding::Order;
use super::history::{Event, History};
use crate::arch::CONDITION_SIZE;
use crate::core::{Kind, SyncKind};
use crate::explore::{Bug, Failure};
use crate::schedule::ThreadId;

/// So many waiters are looked at, and so many of the reads before each one's wait.
const MOST_WAITERS: usize = 4;
const LAST_READS: usize = 32;

/// A waiter, the word that it waits on, and the last signal of that. Another thread has given that before the waiter's last step.
#[derive(Clone, Copy)]
pub struct Missed {
    pub waiter: ThreadId,
    futex: u64,
    pub signal: usize,
}

pub fn missed_signals(bug: &Bug, history: &History) -> Vec<Missed> {
    let missed = |&(waiter, futex): &(ThreadId, u64)| {
        let report = bug.report.threads.iter().find(|report| report.thread == waiter)?;
        let is_hang = matches!(bug.failure, Failure::Deadlock | Failure::Timeout);
        report.blockage.as_ref().filter(|blockage| {
            blockage.what.contains("condition variable") && !blockage.has_deadline && is_hang
        })?;
        let signals = |event: &Event| match event.op.kind {
            Kind::Sync(SyncKind::Notify) => futex.wrapping_sub(event.operand) < CONDITION_SIZE,
            kind => kind == Kind::Atomic && event.operand == futex,
        };
        let signal = history
            .events
            .iter()
            .rposition(signals)
            .filter(|&signal| history.events[signal].thread() != waiter)?;
        history.events[signal..].iter().any(|later| later.thread() == waiter).then_some(Missed {
            waiter,
            futex,
            signal,
        })
    };
    history.awaited.iter().filter_map(missed).take(MOST_WAITERS).collect()
}

impl Missed {
    fn begins_wait(&self, event: &Event) -> bool {
        let is_on_it = match event.op.kind {
            Kind::Sync(SyncKind::ConditionWait) => {
                self.futex.wrapping_sub(event.operand) < CONDITION_SIZE
            }
            kind => kind == Kind::Read && event.operand == self.futex,
        };
        event.thread() == self.waiter && is_on_it
    }

    /// A *lost wake-up*: the deciding order is one of the waiter's and the signaller's, and the waiter has only looked in
    /// it. Its one wait since then has begun after the signal. Nothing has taken that wake-up from it.
    pub fn is_lost(&self, history: &History, order: Order) -> bool {
        let of = |thread: ThreadId| {
            [order.first, order.second]
                .into_iter()
                .find(|&index| history.events[index].thread() == thread)
        };
        let (Some(own), Some(other)) = (of(self.waiter), of(history.events[self.signal].thread()))
        else {
            return false;
        };
        let waits = Vec::from_iter(
            (order.first..history.events.len())
                .filter(|&index| self.begins_wait(&history.events[index])),
        );
        let has_only_looked = history.events[own].is_sync() || !history.events[own].op.writes();
        has_only_looked
            && other <= self.signal
            && matches!(waits[..], [only] if only > self.signal)
            && self.thief(history).is_none()
    }

    /// A *stolen wake-up*: the signaller has written what the waiter looks at, and after the signal a third thread has
    /// written that again before the waiter's last look. Returns that write.
    pub fn thief(&self, history: &History) -> Option<usize> {
        let (events, signaller) = (&history.events, history.events[self.signal].thread());
        let is_look = |&index: &usize| {
            events[index].thread() == self.waiter && events[index].op.kind == Kind::Read
        };
        (self.signal..events.len()).rev().filter(is_look).take(LAST_READS).find_map(|look| {
            let mut writes = history.neighbours(look, false);
            writes.retain(|&index| events[index].op.writes());
            let (&last, earlier) = writes.split_last()?;
            let is_plain = |index: usize| matches!(events[index].op.kind, Kind::Write);
            let is_cause = |&index: &usize| {
                index < self.signal && events[index].thread() == signaller && is_plain(index)
            };
            let is_third = ![self.waiter, signaller].contains(&events[last].thread());
            (last > self.signal
                && is_third
                && is_plain(last)
                && earlier.iter().rfind(|&&index| index < self.signal).is_some_and(is_cause))
            .then_some(last)
        })
    }
}
