//! The deciding pair: two operations whose order separates a failing run from a passing one.

use rustc_hash::FxHashMap;

use super::observer::{MAX_ARRIVALS, Observation};
use crate::explore::op::Kind;

/// An access in the user's own code says more than a lock, or than a library's bookkeeping.
pub fn dullness(event: &Observation) -> u8 {
    let Observation { op, site, .. } = event;
    4 * u8::from(!op.is_access())
        + u8::from(site.place != site.frame && op.kind != Kind::Free && site.variable.is_empty())
}

/// The two conflicting operations that come in one order in the run that passes and in the other in
/// the run that fails, as they come in the latter. One that the failure has prevented comes last.
pub fn deciding_pair(failing: &[Observation], passing: &[Observation]) -> Option<[Observation; 2]> {
    let identity = |event: &Observation| (event.thread, event.op.place, event.nth);
    let positions: FxHashMap<_, usize> =
        failing.iter().enumerate().map(|(index, event)| (identity(event), index)).collect();
    let mut by_word: FxHashMap<u64, Vec<&Observation>> = FxHashMap::default();
    let mut flipped = Vec::new();
    for later in passing.iter().filter(|event| event.op.size > 0) {
        let words = later.op.object >> 3..=(later.op.object + later.op.size - 1) >> 3;
        if let Some(&now_first) = positions.get(&identity(later)) {
            let earlier = words
                .clone()
                .filter_map(|word| by_word.get(&word))
                .flat_map(|events| events.iter().rev().take(200));
            for &earlier in earlier.filter(|earlier| {
                earlier.thread != later.thread && earlier.op.conflicts_with(&later.op)
            }) {
                let now_second = positions.get(&identity(earlier)).copied().unwrap_or(usize::MAX);
                flipped.extend(
                    (now_first < now_second).then_some((now_first, now_second, later, earlier)),
                );
            }
        }
        words.for_each(|word| by_word.entry(word).or_default().push(later));
    }
    let culprit = failing.last().map(|event| event.thread);
    let rank = |&(first, second, a, b): &(usize, usize, &Observation, &Observation)| {
        (
            dullness(a) + dullness(b),
            !failing.get(second).is_some_and(|event| event.delayed),
            Some(a.thread) != culprit && Some(b.thread) != culprit,
            first,
            second,
        )
    };
    flipped.into_iter().min_by_key(rank).map(|(.., first, second)| [first.clone(), second.clone()])
}

/// Where the runs have no such pair, because the failing one does what the other never did: the last
/// operation of the failing run that conflicts with an earlier one of another thread.
pub fn last_conflict(failing: &[Observation]) -> Option<[Observation; 2]> {
    let recent = &failing[failing.len().saturating_sub(6 * MAX_ARRIVALS as usize)..];
    let with_earlier = |(index, second): (usize, &Observation)| {
        let conflicts = |first: &&Observation| {
            first.thread != second.thread
                && first.op.conflicts_with(&second.op)
                && first.op.is_access() == second.op.is_access()
        };
        Some([recent[..index].iter().rfind(conflicts)?.clone(), second.clone()])
    };
    let mut pairs = recent.iter().enumerate().rev().filter_map(with_earlier);
    pairs.clone().find(|pair| pair[1].op.is_access()).or_else(|| pairs.next())
}
