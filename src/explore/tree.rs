//! Searching a long program as a tree of runs.
//!
//! A *trunk* goes through the whole program without a window. A *branch* is that same run up to its own window, so it
//! can begin as a copy of it. The kinds of run share the budget:
//!
//! | role | its window |
//! |---|---|
//! | `Search`, `Profile` | the first rounds; the run ends soon after |
//! | `Middle` | anywhere on the trunk; the same |
//! | `Rare` | where the trunk comes to a rare place; the same |
//! | `Last` | the trunk's last steps |
//! | `Sweep` | a long stretch with a preemption every so many steps; it goes on to the final assertions |
//! | `WholeProfile` | none: it finds the races and the rare places of the later code |

use std::collections::BTreeSet;

use super::marks::LEAD;
use super::plan::{Role, RunPlan, Script};
use super::snapshots::anchors;
use super::worker::Finished;
use crate::core::Pace;
use crate::core::ThreadId;
use crate::core::choice::{Draw, Random};
use crate::core::script::{Moment, Switch};
use crate::core::strategies::Strategy;
use crate::core::strategies::ambush::Ambush;
use crate::core::time::{CALL_COST, STEP_COST};
use crate::core::window::{AFTER_RARE_PLACE, Mark};
use crate::core::window::{Coasting, GRAIN, Steering, Window};
use crate::explore::failure::Verdict;
use crate::observe::Knowledge;

/// A program is long if it has more steps than a window can cheaply steer: on one task, and on real threads.
const LONG: (u64, u64) = (1 << 12, 1 << 10);
/// Each kind's part of the budget.
const SHARES: [(Role, u64); 8] = [
    (Role::Search, 6),
    (Role::Trunk, 1),
    (Role::WholeProfile, 2),
    (Role::Profile, 3),
    (Role::Sweep, 10),
    (Role::Rare, 5),
    (Role::Last, 2),
    (Role::Middle, 3),
];
const URGENT: u64 = 10;
/// The tariff by which they share it, in nanoseconds, besides a run's work: for a run, a thread, an ask and a call. That of a
/// call replaces what it takes in virtual time.
const RUN_COST: u64 = 2_000_000;
const THREAD_COST: u64 = 40_000;
const ASK_COST: u64 = 60;
const INSIDE_CALL_COST: u64 = 200;
/// A copy of a run costs this for each so many bytes of its memory. Less than that varies from run to run, and is not counted.
const LARGE_COST: u64 = 6 * RUN_COST;
const LARGE: u64 = 64 << 20;
/// The first trunk grows in steps, from this much work by half each time, so that its branches need not wait for its end.
pub const FIRST_TRUNK: u64 = 1 << 26;
/// A run is cut short only if a whole one costs more than this.
const WORTH_CUTTING: u64 = 8 * RUN_COST;
/// A sweep that a strategy steers is asked up to this many times as often as another window.
const STEERED_SWEEP: u64 = 1 << 7;
/// In a short window, an ambush is laid at up to one pick in so many.
const AMBUSH_RARITY: u64 = 16;

struct Trunk {
    plan: RunPlan,
    work: u64,
    marks: Vec<Mark>,
}

#[derive(Clone, Copy, Default)]
struct Share {
    runs: u64,
    spent: u64,
    /// By its runs that are under way.
    promised: u64,
    /// The steps that its last run has known of.
    points: usize,
}

#[derive(Default)]
pub struct Tree {
    shares: [Share; SHARES.len()],
    trunk: Option<Trunk>,
    /// The cost of the last whole run that was no profile.
    whole: Option<u64>,
    /// The work that the last whole profile has got through, which is all if it has come to the end.
    profiled: u64,
    /// The rare places at which a thread has been held.
    held_at: BTreeSet<u32>,
}

/// The most asks of a window that steers each step.
pub fn most_asks(knowledge: &Knowledge) -> u64 {
    if knowledge.needs_tasks.is_some() { LONG.1 } else { LONG.0 }
}

pub fn is_long(knowledge: &Knowledge) -> bool {
    knowledge.has_only_cut_runs
        || knowledge.steps() > most_asks(knowledge)
        || knowledge.work() > FIRST_TRUNK
}

/// A script that keeps the thread out for this much work that is running at this step.
pub fn holding(step: u64, holds: u64) -> Script {
    let (at, to) = (Moment { step, ..Moment::default() }, ThreadId::default());
    Script { switches: vec![Switch { at, splits: false, to, holds }], ..Script::default() }
}

impl Tree {
    fn estimate(&self, role: Role, share: &Share) -> u64 {
        let whole = self.whole.unwrap_or(0);
        if role == Role::Trunk {
            return self.whole.unwrap_or(RUN_COST + share.spent / 2);
        }
        share.spent.checked_div(share.runs).unwrap_or(match role {
            Role::Sweep => whole,
            _ => RUN_COST,
        })
    }

    /// Whether the runs that are planned already cost so much that the next should learn from them.
    pub fn is_batch_full(&self) -> bool {
        let sum = |part: fn(&Share) -> u64| self.shares.iter().map(part).sum::<u64>();
        sum(|share| share.promised) > sum(|share| share.spent) / 2
    }

    fn is_possible(&self, role: Role, share: &Share) -> bool {
        match role {
            Role::Search | Role::Profile => true,
            Role::Trunk => share.promised == 0,
            Role::WholeProfile => share.promised == 0 && self.trunk.is_some(),
            Role::Sweep => self.whole.is_some() && self.profiled > 0,
            Role::Rare => self.trunk.as_ref().is_some_and(|trunk| !trunk.marks.is_empty()),
            Role::Last => self.whole.is_some(),
            _ => self.trunk.is_some(),
        }
    }

    /// The kind of run that is furthest behind its share. One that has had no run with all the steps that are known by now has more to tell.
    pub fn next_role(&mut self, knowledge: &Knowledge) -> Role {
        let due = |(&(role, weight), share): (&(Role, u64), &Share)| {
            let is_urgent = match role {
                Role::Trunk if self.whole.is_none() => true,
                Role::Trunk | Role::Sweep => share.runs > 0 && share.points != knowledge.points(),
                Role::WholeProfile => {
                    self.profiled == 0 || (self.profiled < u64::MAX && self.whole.is_some())
                }
                _ => false,
            };
            let weight = if is_urgent { URGENT * weight } else { weight };
            self.is_possible(role, share)
                .then(|| (share.spent + share.promised + self.estimate(role, share) / 8) / weight)
        };
        let dues = SHARES.iter().zip(&self.shares).map(due).enumerate();
        let index =
            dues.filter_map(|(index, due)| Some((due?, index))).min().map_or(0, |(_, index)| index);
        self.shares[index].points = knowledge.points();
        self.shares[index].promised += self.estimate(SHARES[index].0, &self.shares[index]);
        SHARES[index].0
    }

    /// Gives a plan the window, and the way there, that its role calls for.
    pub fn shape(&mut self, plan: &mut RunPlan, rng: &mut Random) {
        let (most, work) = (most_asks(&plan.knowledge), plan.knowledge.work());
        let until = 2 * self.trunk.as_ref().map_or(work, |trunk| trunk.work) + FIRST_TRUNK;
        let is_last = self.whole.is_none_or(|whole| whole > WORTH_CUTTING);
        let stretch = Window { is_last, ..Window::whole(32 * rng.any_size(most / 64)) };
        // The planners count arrivals from the start of a run, so they aim poorly at a later window.
        if matches!(plan.role, Role::Middle | Role::Rare | Role::Last) && rng.one_in(2) {
            plan.course = Strategy::Ambush(Ambush::new(rng.any_size(AMBUSH_RARITY))).into();
        }
        let anchored = match (plan.role, &self.trunk) {
            (Role::Trunk, Some(trunk)) if self.whole.is_none() => {
                let end = if plan.may_cut { trunk.work + trunk.work / 2 } else { u64::MAX };
                (trunk, end, Window::ending(end))
            }
            (Role::Trunk | Role::WholeProfile, _) => {
                let is_calm = self.whole.is_some() && plan.role == Role::Trunk && rng.one_in(2);
                plan.coasting.gap = if is_calm { 0 } else { most / 4 * rng.any_size(8) };
                plan.pace = Pace::Fixed { patience: 16, quantum: Pace::QUANTUM.0 << rng.below(2) };
                let end = match plan.role {
                    Role::WholeProfile if plan.may_cut => {
                        self.profiled.max(FIRST_TRUNK).saturating_mul(4)
                    }
                    _ if plan.may_cut && self.whole.is_none() => FIRST_TRUNK,
                    _ => u64::MAX,
                };
                plan.window = Window::ending(end);
                return plan.branch = (plan.role == Role::Trunk).then_some((plan.number, end));
            }
            (Role::Sweep, _)
                if plan.knowledge.steps() < most * STEERED_SWEEP / 2 && rng.one_in(2) =>
            {
                if rng.one_in(2) {
                    plan.course = Strategy::Ambush(Ambush::new(rng.any_size(most))).into();
                    plan.pace = Pace::patient(plan.knowledge.steps(), work);
                }
                return plan.window = Window { until, ..Window::whole(most * STEERED_SWEEP) };
            }
            (Role::Sweep, _) => {
                // Its switches may make it take a few times as long.
                let asks = (work / CALL_COST * most / LONG.0).max(most) * most / LONG.0;
                let gap = rng.any_size((plan.knowledge.steps() / most).max(16));
                let covered = (asks * gap / 2).min(plan.knowledge.steps()) as f64
                    / plan.knowledge.steps().max(1) as f64;
                let from = rng.below(work).saturating_sub((covered * work as f64) as u64);
                plan.window =
                    Window { from, steering: Steering::Gap(gap), asks, until, is_last: false };
                plan.coasting.gap = most * 4;
                return;
            }
            (Role::Middle, Some(trunk)) => {
                let near = rng.below(trunk.work);
                let anchor = anchors().take_while(|&anchor| anchor <= near).last().unwrap_or(near);
                let steering = if rng.one_in(2) {
                    Steering::Strategy
                } else {
                    Steering::Gap(rng.any_size(most / 2))
                };
                (trunk, anchor, Window { from: anchor + rng.below(4 * GRAIN), steering, ..stretch })
            }
            (Role::Rare, Some(trunk)) => {
                // Each place first gets one run that holds its thread right there, until the others are done.
                let untried =
                    trunk.marks.iter().copied().find(|mark| self.held_at.insert(mark.site));
                let Mark { work: at, step, .. } =
                    untried.or_else(|| rng.pick(&trunk.marks)).unwrap_or(trunk.marks[0]);
                let (lead, rest) = (rng.any_size(LEAD / 2), trunk.work.saturating_sub(at));
                let mut window =
                    Window { from: at - lead, asks: stretch.asks + lead / STEP_COST, ..stretch };
                if untried.is_some() || rng.one_in(2) {
                    let (later, holds) = untried.map_or_else(
                        || (rng.below(AFTER_RARE_PLACE), rng.any_size(rest)),
                        |_| (0, rest),
                    );
                    plan.script = holding(step + later, holds);
                    window = Window { is_last, ..Window::ending(at + holds) };
                }
                (trunk, (at / LEAD - 1) * LEAD, window)
            }
            (Role::Last, Some(trunk)) => {
                let lead = LEAD << rng.below(5);
                let from = trunk.work.saturating_sub(lead / 2 + rng.below(lead / 2));
                (
                    trunk,
                    trunk.work.saturating_sub(LEAD << 4),
                    Window { from, until: trunk.work + FIRST_TRUNK / 4, ..Window::whole(4 * most) },
                )
            }
            // Memory is often freed in batches, so a thread must be held for many rounds to find it dead.
            (Role::Profile, _)
                if matches!(*plan.course.strategy, Strategy::Ambush(_)) || rng.one_in(2) =>
            {
                return plan.window = stretch;
            }
            (Role::Profile, _) => {
                return plan.window =
                    Window { steering: Steering::Gap(most), asks: most, ..stretch };
            }
            _ => return plan.window = stretch,
        };
        let (Trunk { plan: trunk, .. }, anchor, window) = anchored;
        (plan.pace, plan.coasting, plan.knowledge) =
            (trunk.pace, trunk.coasting, trunk.knowledge.clone());
        (plan.limits.budget, plan.window, plan.variation) =
            (trunk.limits.budget, window, trunk.variation);
        plan.branch = trunk.branch.map(|(number, _)| (number, anchor));
    }

    pub fn learn(&mut self, run: &Finished) {
        let (plan, work) = (&run.plan, run.found.spent.work);
        let computing =
            work.saturating_sub(run.calls * CALL_COST) * if plan.role.is_profile() { 4 } else { 1 };
        let whole =
            computing + run.calls * INSIDE_CALL_COST + u64::from(run.tally.threads) * THREAD_COST;
        let grown =
            self.trunk.as_ref().filter(|_| self.whole.is_none()).map_or(0, |trunk| trunk.work);
        let shared = plan
            .branch
            .map_or(0, |(_, anchor)| if plan.role == Role::Trunk { grown } else { anchor })
            .min(work);
        let cost = RUN_COST
            + run.resident / LARGE * LARGE_COST
            + run.asks * ASK_COST
            + (whole as f64 * (work - shared) as f64 / work.max(1) as f64) as u64;
        // A short run that has been followed to the end must not starve its kind.
        let payer = if plan.window.is_last && !plan.may_cut { Role::Sweep } else { plan.role };
        let Some(index) = SHARES.iter().position(|&(role, _)| role == payer) else { return };
        let share = &mut self.shares[index];
        (share.spent, share.runs) = (share.spent + cost, share.runs + 1);
        if plan.role == Role::WholeProfile {
            self.profiled = if run.verdict == Verdict::Cut { work } else { u64::MAX };
        }
        if plan.role == Role::Trunk && matches!(run.verdict, Verdict::Passed | Verdict::Cut) {
            let marks = run.trace.marks.clone();
            self.trunk =
                Some(Trunk { plan: plan.clone(), work: work.min(plan.window.from), marks });
            self.whole = (run.verdict == Verdict::Passed).then_some(RUN_COST + whole);
        }
    }

    /// No run is under way any more.
    pub fn end_batch(&mut self) {
        self.shares.iter_mut().for_each(|share| share.promised = 0);
    }
}

/// How a run goes outside its window, unless its role says otherwise.
pub fn coasting(rng: &mut Random) -> Coasting {
    Coasting { gap: super::plan::USUAL_GAP, seed: rng.word() }
}
