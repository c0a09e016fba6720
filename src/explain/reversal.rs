//! The test of an order: the failing run again, except that the first operation waits for the second.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::history::{Event, History};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::{Failure, Runner, Verdict};
use crate::observe::Arrival;
use crate::observe::{Knowledge, stands_before};
use crate::schedule::{End, Outcome, Schedule, Slice};
use crate::shrink::{Guided, Preemption, Segment};

/// How a reversal has gone, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reversed {
    OutOfTime,
    /// The second operation cannot come first.
    Impossible,
    StillFails,
    FailsOtherwise,
    Passes,
}

/// A test may take this many times as long as the failing run, and this much more.
const SLOWDOWN: u32 = 15;
const LEAST_ALLOWANCE: Duration = Duration::from_secs(1);

/// How long the first operation waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldUntil {
    /// Until the second is done.
    Operation,
    /// Until the turn with that is over. A loop that polls simply looks again, so its order changes only so.
    Turn,
    /// Until its own thread's next turn.
    OwnTurn,
    /// Until just before the second. That changes all that a reversal does, but for the order itself.
    Almost,
}

/// Follows segments, and sees which of two operations happens first.
struct OrderCheck<'a> {
    guided: Guided,
    pair: [&'a Event; 2],
    is_reversed: Option<bool>,
    /// It goes on even if they come in their old order.
    is_control: bool,
}

impl Policy for OrderCheck<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        if self.is_reversed == Some(false) && !self.is_control {
            Ok(Choice::End(Outcome::Stopped))
        } else {
            self.guided.choose(view)
        }
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.guided.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.guided.closed(view, slice, address)?;
        let counts = &self.guided.counts;
        for (index, (event, &(at, operand))) in self.pair.iter().zip(&counts.noted).enumerate() {
            let has_loaded = matches!(slice.end, End::Split { .. }) && !event.is_second_half;
            let waits = counts.stream.count(at.thread, at.place) == at.nth
                && !has_loaded
                && stands_before(view, slice.end, address, at.place, event.is_sync());
            if at.thread == slice.thread && operand.is_some() && !waits {
                // On another path, the same arrival can be another operation.
                self.is_reversed.get_or_insert(
                    index == 1 && (operand == Some(event.operand) || view.options().is_randomised),
                );
            }
        }
        Ok(())
    }
}

pub struct Reverser<'a> {
    pub runner: &'a mut Runner,
    pub schedule: &'a Schedule,
    pub knowledge: &'a Arc<Knowledge>,
    pub history: &'a History,
    pub failure: &'a Failure,
    /// For one test. Holding a thread back can leave others in a loop that does not end, and there are more orders to try.
    pub allowance: Duration,
    /// The work of the failing run.
    pub work: u64,
}

impl Reverser<'_> {
    /// Whether the unedited segments lead to the failure. Otherwise no edit of them shows anything. Sets the allowance by that run.
    pub fn has_control(&mut self) -> Result<bool> {
        let began = Instant::now();
        let (mut guided, mut engine) =
            Guided::start(self.runner, self.knowledge, &self.history.segments, None, &[])?;
        let verdict = self.runner.finish(&mut engine, &mut guided)?;
        self.allowance = LEAST_ALLOWANCE + began.elapsed() * SLOWDOWN;
        self.work = guided.pacer.core.spent().work;
        Ok(verdict == Verdict::Failed(self.failure.clone()))
    }

    /// The segments in which the thread of `turn` waits at `stop` for `second`.
    fn with_held(
        &self,
        turn: usize,
        stop: Preemption,
        second: usize,
        patience: HoldUntil,
    ) -> Option<Vec<Segment>> {
        let History { segments: all, events, .. } = self.history;
        if patience == HoldUntil::OwnTurn {
            let mut segments = all.clone();
            segments.get_mut(turn)?.stop = Some(stop);
            return Some(segments);
        }
        let later = &events[second];
        let (mut between, last) = (all.get(turn..later.turn)?.to_vec(), *all.get(later.turn)?);
        let next = events[second + 1..]
            .iter()
            .take_while(|next| next.turn == later.turn && patience == HoldUntil::Operation);
        let is_apart =
            |next: &&Event| (next.at, next.is_second_half) != (later.at, later.is_second_half);
        let mut next = next.filter(is_apart).find_map(|next| self.history.stop_before(next));
        if patience == HoldUntil::Almost {
            next = Some(self.history.stop_before(later)?);
        }
        let (mut segments, held) = (all[..turn].to_vec(), *between.first()?);
        segments.push(Segment { stop: Some(stop), ..held });
        // A preempted thread can go on at once. Another may need those that have run meanwhile.
        let is_ready = self
            .history
            .previous_turn(later.turn)
            .is_some_and(|own| own < turn && self.history.is_preempted(own));
        segments
            .extend(between.extract_if(.., |segment| segment.thread != held.thread && !is_ready));
        segments.push(Segment { stop: next.or(last.stop), ..last });
        segments.extend(between.into_iter().chain(next.map(|_| last)));
        Some([&segments, &all[later.turn + 1..]].concat())
    }

    /// For a control, `Passes` means that it passes in the old order.
    fn run(
        &mut self,
        segments: &[Segment],
        pair: [&Event; 2],
        is_control: bool,
    ) -> Result<Reversed> {
        let [Some(first), Some(second)] = pair.map(|event| self.history.in_edits(event.at)) else {
            return Ok(Reversed::Impossible);
        };
        let (mut guided, mut engine) =
            Guided::start(self.runner, self.knowledge, segments, None, &[first, second])?;
        guided.cut_after(self.knowledge, self.work);
        let mut check = OrderCheck { guided, pair, is_reversed: None, is_control };
        let own_end = Instant::now() + self.allowance;
        let has_own_end = self.runner.limits.deadline.is_none_or(|deadline| own_end < deadline);
        if has_own_end {
            engine.set_cutoff(Some(own_end));
        }
        Ok(match (self.runner.finish(&mut engine, &mut check)?, check.is_reversed) {
            (Verdict::Passed, Some(false)) if is_control => Reversed::Passes,
            (_, order) if is_control || order == Some(false) => Reversed::Impossible,
            (_, is_reversed) if check.guided.is_cut() => {
                is_reversed.map_or(Reversed::Impossible, |_| Reversed::Passes)
            }
            (Verdict::Interrupted, _) if has_own_end && Instant::now() >= own_end => {
                Reversed::Impossible
            }
            (Verdict::Interrupted, _) => Reversed::OutOfTime,
            (_, None) => Reversed::Impossible,
            (Verdict::Passed, _) => Reversed::Passes,
            (Verdict::Failed(other), _) if other != *self.failure => Reversed::FailsOtherwise,
            _ => Reversed::StillFails,
        })
    }

    /// Inside a critical section, the first thread would keep the other out. It then waits before the lock.
    /// Also returns whether it has stood right before its operation.
    pub fn reverse(
        &mut self,
        first: usize,
        second: usize,
        patience: HoldUntil,
    ) -> Result<(Reversed, bool)> {
        let history = self.history;
        let pair @ [earlier, later] = [first, second].map(|index| &history.events[index]);
        let is_common = |object: u64| later.gates.all.iter().any(|gate| gate.object == object);
        let is_excluded = earlier.gates.all.iter().any(|gate| {
            gate.function.is_some_and(|name| name.contains("mutex_lock")) && is_common(gate.object)
        });
        let gates = || earlier.gates.all.iter().rev();
        let common = gates().filter(|gate| is_common(gate.object)).take(2);
        let others =
            gates().rfind(|gate| gate.function.is_some()).into_iter().chain(gates().take(1));
        let before_gates = common.chain(others).filter_map(|gate| {
            let Arrival { place, nth, .. } = history.in_edits(gate.at)?;
            Some((gate.turn, Preemption { place, nth, split: false, passes: 0 }))
        });
        let direct =
            history.stop_before(earlier).filter(|_| !is_excluded).map(|stop| (earlier.turn, stop));
        let mut tried = Vec::new();
        for hold @ (turn, stop) in direct.into_iter().chain(before_gates) {
            let Some(segments) =
                self.with_held(turn, stop, second, patience).filter(|_| !tried.contains(&hold))
            else {
                continue;
            };
            tried.push(hold);
            let mut reversed = self.run(&segments, pair, false)?;
            // Holding a thread back changes more than this order, and time above all.
            if reversed == Reversed::Passes
                && patience != HoldUntil::OwnTurn
                && let Some(control) = self.with_held(turn, stop, second, HoldUntil::Almost)
                && self.run(&control, pair, true)? == Reversed::Passes
            {
                reversed = Reversed::StillFails;
            }
            tracing::info!(
                ?reversed,
                ?patience,
                "explaining: {:?} {:?} waits for {:?} {:?}",
                earlier.op.kind,
                earlier.at,
                later.op.kind,
                later.at
            );
            if reversed != Reversed::Impossible {
                return Ok((reversed, Some(hold) == direct));
            }
        }
        Ok((Reversed::Impossible, false))
    }
}
