//! POS, after Yuan, Yang and Gu, "Partial Order Aware Concurrency Sampling" (CAV 2018).
//!
//! Each pending operation has a random priority, and the highest runs.
//! When one has run, those that conflict with it draw again, so orders that can make a difference are
//! sampled far more evenly than by a random walk.

use super::{Candidate, ChoicePoint, Draw, Memo, Op, Random, ThreadId, Threads, new_priority};

pub(super) fn pick(
    point: &ChoicePoint,
    by_place: bool,
    threads: &mut Threads,
    random: &mut Random,
) -> Option<ThreadId> {
    let priority = |&&Candidate { thread, op }: &&Candidate| {
        let is_here = |memo: &Memo| memo.op.is_some_and(|known| known.place == op.place);
        if !is_here(&threads.get(thread).memo) {
            let shared = by_place.then(|| threads.memos().find(|memo| is_here(memo))?.priority);
            let priority = shared.flatten().unwrap_or_else(|| new_priority(random));
            let memo = &mut threads.get_mut(thread).memo;
            (memo.op, memo.priority) = (Some(op), Some(priority));
        }
        (threads.get(thread).memo.priority, random.word())
    };
    point.candidates.iter().max_by_key(priority).map(|candidate| candidate.thread)
}

pub(super) fn ran(thread: ThreadId, op: &Op, by_place: bool, threads: &mut Threads) {
    threads.get_mut(thread).memo.op = None;
    for memo in threads.memos() {
        memo.op.take_if(|other| other.conflicts_with(op) || (by_place && other.place == op.place));
    }
}
