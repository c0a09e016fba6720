//! The deciding operations: conflicting ones of the failing run, without whose order it does not fail so.

use rustc_hash::{FxHashMap, FxHashSet};

use super::candidates::{Candidate, after_turn, awaited_writes, candidates};
use super::history::{Event, History};
use super::observation::Query;
use super::reversal::{HoldUntil, Reversed, Reverser};
use super::visit::visit;
use crate::error::Result;

/// How many candidates are tested. Each takes a few runs.
const CONTESTS_TRIED: usize = 24;
/// In a loop, this many rounds stand for all.
const ROUNDS_TRIED: usize = 2;

/// Two events, whose reversal has been tested.
#[derive(Clone, Copy)]
pub struct Order {
    pub first: usize,
    pub second: usize,
    /// In that test, both threads have stood before their operations at once.
    pub is_simultaneous: bool,
}

pub struct Deciding {
    pub order: Order,
    /// In an atomicity violation, the second thread had used the same memory before the other came to it.
    pub before: Option<Order>,
}

/// A read that has come too early, and the write that has not happened.
pub struct EarlyRead {
    pub read: Event,
    pub write: Event,
    /// Nothing at all has written that memory.
    pub is_unwritten: bool,
}

impl Deciding {
    /// The events, in their order.
    pub fn events(&self) -> Vec<usize> {
        let mut all = Vec::from_iter(
            [self.order].iter().chain(&self.before).flat_map(|order| [order.first, order.second]),
        );
        all.sort_unstable();
        all.dedup();
        all
    }
}

impl Reverser<'_> {
    /// The best result of reversing one of a contest's first operations, and the last of them that gives it.
    /// The earliest may be impossible to reverse, and the latest come too late to help.
    fn closest(
        &mut self,
        Candidate { firsts, second }: &Candidate,
        patience: HoldUntil,
    ) -> Result<(Reversed, Option<Order>)> {
        let (mut left, mut best, mut index) = (0..firsts.len(), (Reversed::Impossible, None), 0);
        while !left.is_empty() {
            let (reversed, is_simultaneous) = self.reverse(firsts[index], *second, patience)?;
            if reversed == Reversed::OutOfTime {
                return Ok(if best.1.is_some() { best } else { (reversed, None) });
            }
            let helps = reversed >= best.0.max(Reversed::FailsOtherwise);
            if helps {
                best = (
                    reversed,
                    Some(Order { first: firsts[index], second: *second, is_simultaneous }),
                );
            }
            left = if helps || (reversed == Reversed::Impossible && best.1.is_none()) {
                index + 1..left.end
            } else {
                left.start..index
            };
            index = left.start.midpoint(left.end);
        }
        Ok(best)
    }

    /// Where no reversal makes the run pass, one that makes it fail in another way will do.
    fn best_order(&mut self, contests: &[Candidate]) -> Result<Option<Order>> {
        let mut next_best = None;
        for (patience, contest) in [HoldUntil::Operation, HoldUntil::Turn]
            .into_iter()
            .flat_map(|patience| contests.iter().map(move |contest| (patience, contest)))
        {
            match self.closest(contest, patience)? {
                (Reversed::Passes, order) => return Ok(order),
                (Reversed::OutOfTime, _) => break,
                (_, order) => next_best = next_best.or(order),
            }
        }
        Ok(next_best)
    }

    /// The other half of an atomicity violation: the second thread's last use of the same memory, before it was preempted.
    fn order_before(&mut self, order: Order) -> Result<Option<Order>> {
        let history = self.history;
        let second = &history.events[order.second];
        let Some(turn) = history
            .previous_turn(second.turn)
            .filter(|&turn| history.is_preempted(turn) && !second.is_sync())
        else {
            return Ok(None);
        };
        let is_same = |contest: &Candidate| {
            contest.second < order.second && history.events[contest.firsts[0]].overlaps(second)
        };
        let Some(mut contest) = after_turn(history, turn).into_iter().find(is_same) else {
            return Ok(None);
        };
        // The fewest operations tell it, if the one that has overtaken is in both orders.
        if history.events[contest.firsts[0]].competes_with(&history.events[order.first])
            && contest.firsts[0] < order.first
        {
            contest.second = order.first;
        }
        Ok(Some(self.closest(&contest, HoldUntil::OwnTurn)?)
            .filter(|(reversed, _)| *reversed == Reversed::Passes)
            .and_then(|(_, order)| order))
    }

    /// The likeliest of these contests, by what their stacks show.
    fn sifted(&mut self, mut contests: Vec<Candidate>) -> Result<Vec<Candidate>> {
        let History { events, segments, has_sequel, .. } = self.history;
        let goes_on = segments.last().filter(|_| *has_sequel).map(|sequel| sequel.thread);
        let queries =
            contests.iter().map(|contest| Query::of_event(&events[contest.second])).collect();
        let observations = visit(self.runner, self.schedule, goes_on, queries, false)?;
        let dullness = |contest: &Candidate| {
            Some(
                observations
                    .get(&events[contest.second].at)?
                    .dullness(events[contest.second].op.kind),
            )
        };
        let mut rounds = FxHashMap::<_, FxHashSet<usize>>::default();
        contests.retain(|Candidate { firsts, second }| {
            let event = &events[*second];
            observations.get(&event.at).filter(|seen| !seen.is_harness()).is_some_and(
                |observation| {
                    let alike = rounds
                        .entry((
                            observation.context,
                            event.is_second_half,
                            events[firsts[0]].at.place,
                        ))
                        .or_default();
                    alike.insert(*second);
                    alike.len() <= ROUNDS_TRIED
                },
            )
        });
        contests.sort_by_key(dullness);
        // Locks get their share, since in a deadlock nothing else matters.
        let accesses = contests.partition_point(|contest| dullness(contest) == Some(0));
        contests.drain(accesses.min(CONTESTS_TRIED)..accesses);
        contests.truncate(CONTESTS_TRIED * 3 / 2);
        Ok(contests)
    }

    /// In a history with a sequel: a read, and the write that would have saved the run by coming before it.
    pub fn premature_read(&mut self) -> Result<Option<EarlyRead>> {
        let history = self.history;
        for contest in self.sifted(awaited_writes(history))? {
            if let (Reversed::Passes, Some(order)) = self.closest(&contest, HoldUntil::Operation)? {
                let [read, write] =
                    [order.first, order.second].map(|index| history.events[index].clone());
                return Ok(Some(EarlyRead {
                    read,
                    write,
                    is_unwritten: history.is_unwritten(order.first),
                }));
            }
        }
        Ok(None)
    }

    /// `None` if no order could be confirmed before the runner's deadline. See [`candidates`] for `is_early`.
    pub fn deciding(&mut self, is_early: bool) -> Result<Option<Deciding>> {
        let contests = self.sifted(candidates(self.history, is_early))?;
        let Some(order) = self.best_order(&contests)? else { return Ok(None) };
        Ok(Some(Deciding { order, before: self.order_before(order)? }))
    }
}
