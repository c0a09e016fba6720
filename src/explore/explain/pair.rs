//! The deciding pair: two conflicting operations of the failing run, without whose order it does not fail so.
//!
//! The likeliest pairs are tried one by one. Each gets a run in which the first operation waits for the second.

use std::cmp::Reverse;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::observer::{Observation, Observer};
use crate::error::Result;
use crate::explore::failure::{Failure, Verdict};
use crate::explore::op::Kind;
use crate::explore::profile::Knowledge;
use crate::explore::runner::Runner;
use crate::explore::shrink::{Guided, Segment};
use crate::mapping::SyncKind;

/// Each pair is up to four runs, in which every shared access is a stop.
const PAIRS_TRIED: usize = 24;
/// An operation is paired with this many of those before it, among the last so many on its word.
const PARTNERS: usize = 3;
const LOOK_BACK: usize = 200;

/// An access in the user's own code says more than a lock, or than a library's bookkeeping.
pub fn dullness(event: &Observation) -> u8 {
    let Observation { op, site, .. } = event;
    let is_hidden = site.place != site.frame
        && site.within.line == 0
        && op.kind != Kind::Free
        && site.variable.is_empty();
    4 * u8::from(!op.is_access()) + u8::from(is_hidden)
}

/// A run that has been observed.
struct Witnessed {
    verdict: Verdict,
    segments: Vec<Segment>,
    events: Vec<Observation>,
}

impl Witnessed {
    fn of(runner: &mut Runner, knowledge: &Arc<Knowledge>, segments: &[Segment]) -> Result<Self> {
        let (guided, mut engine) = Guided::start(runner, knowledge, segments, None)?;
        let mut observer = Observer::new(guided, &knowledge.shared);
        observer.turn = |guided| guided.ran.len();
        let verdict = runner.finish(&mut engine, &mut observer)?.verdict;
        Ok(Self { verdict, segments: observer.inner.ran, events: observer.events })
    }

    /// The indices of conflicting operations, best first. A shrunk schedule needs each preemption, so an
    /// operation that comes just after one has most likely been overtaken.
    fn pairs(&self) -> Vec<(usize, usize)> {
        let (mut by_word, mut pairs) = (FxHashMap::<u64, Vec<usize>>::default(), Vec::new());
        for (second, later) in self.events.iter().enumerate().filter(|(_, event)| event.op.size > 0)
        {
            let words = later.op.object >> 3..=(later.op.object + later.op.size - 1) >> 3;
            let could_swap = |first: &&usize| {
                let earlier = &self.events[**first];
                earlier.thread != later.thread
                    && later.thread.index() < earlier.threads
                    && earlier.op.conflicts_with(&later.op)
            };
            for before in words.clone().filter_map(|word| by_word.get(&word)) {
                pairs.extend(
                    before
                        .iter()
                        .rev()
                        .take(LOOK_BACK)
                        .filter(could_swap)
                        .take(PARTNERS)
                        .map(|&first| (first, second)),
                );
            }
            words.for_each(|word| by_word.entry(word).or_default().push(second));
        }
        let was_preempted = |event: &Observation| {
            self.segments.get(event.turn).is_some_and(|segment| segment.stop.is_some())
        };
        pairs.sort_by_key(|&(first, second)| {
            let (a, b) = (&self.events[first], &self.events[second]);
            (dullness(a) + dullness(b), !b.delayed, !was_preempted(a), Reverse((second, first)))
        });
        // In a loop, one round stands for all.
        let mut seen = FxHashSet::default();
        pairs.retain(|&(first, second)| {
            seen.insert(
                [first, second]
                    .map(|index| (self.events[index].op.place, self.events[index].delayed)),
            )
        });
        pairs
    }

    /// The same run, except that one thread waits before the operation `held` until `second` is done,
    /// or with `to_end_of_turn` until the turn with that is over.
    fn with_held(&self, held: usize, second: usize, to_end_of_turn: bool) -> Option<Vec<Segment>> {
        let (held, later) = (&self.events[held], &self.events[second]);
        let (mut between, last) =
            (self.segments.get(held.turn..later.turn)?.to_vec(), *self.segments.get(later.turn)?);
        let next =
            self.events.get(second + 1).filter(|next| next.turn == later.turn && !to_end_of_turn);
        let mut segments = self.segments[..held.turn].to_vec();
        segments.push(Segment { stop: Some(held.stop), ..*between.first()? });
        segments.extend(between.extract_if(.., |segment| segment.thread != held.thread));
        segments.push(Segment { stop: next.map(|next| next.stop).or(last.stop), ..last });
        segments.extend(between.into_iter().chain(next.map(|_| last)));
        Some([&segments, &self.segments[later.turn + 1..]].concat())
    }

    fn position_of(&self, wanted: &Observation) -> Option<usize> {
        self.events.iter().position(|event| {
            (event.thread, event.op.place, event.nth)
                == (wanted.thread, wanted.op.place, wanted.nth)
        })
    }
}

/// Where no reversal makes the run pass, one that makes it fail in another way will do. `None` if no pair
/// could be confirmed before the runner's deadline.
pub fn deciding_pair(
    runner: &mut Runner,
    knowledge: &Arc<Knowledge>,
    segments: &[Segment],
    failure: &Failure,
) -> Result<Option<[Observation; 2]>> {
    let (failing, fails) =
        (Witnessed::of(runner, knowledge, segments)?, Verdict::Failed(failure.clone()));
    let (mut pairs, mut next_best) = (failing.pairs(), None);
    pairs.truncate(if failing.verdict == fails { PAIRS_TRIED } else { 0 });
    // A loop that polls simply looks again, so its order changes only with its whole turn.
    for (to_end_of_turn, &(first, second)) in
        [false, true].into_iter().flat_map(|whole| pairs.iter().map(move |pair| (whole, pair)))
    {
        let pair = [first, second].map(|index| &failing.events[index]);
        // Inside a critical section, it would keep the other thread out. It then waits before the lock.
        let locks = |event: &Observation| {
            event.thread == pair[0].thread
                && matches!(
                    event.op.kind,
                    Kind::Atomic | Kind::Sync(SyncKind::Lock | SyncKind::Acquire)
                )
        };
        let holds = [Some(first), failing.events[..first].iter().rposition(locks)];
        for edit in
            holds.into_iter().filter_map(|held| failing.with_held(held?, second, to_end_of_turn))
        {
            let run = Witnessed::of(runner, knowledge, &edit)?;
            let [a, b] = pair.map(|event| run.position_of(event));
            match run.verdict {
                Verdict::Interrupted => return Ok(next_best),
                _ if b.is_none_or(|b| a.is_some_and(|a| a < b)) => continue,
                Verdict::Passed => return Ok(Some(pair.map(Observation::clone))),
                Verdict::Failed(other) if other != *failure => {
                    next_best = next_best.or_else(|| Some(pair.map(Observation::clone)))
                }
                _ => {}
            }
            break;
        }
    }
    Ok(next_best)
}
