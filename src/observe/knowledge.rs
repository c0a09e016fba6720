//! What the runs so far have shown about a program.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::discoveries::{CLOCK, Discoveries, WaitKind, wait_kind};
use super::orders::Orders;
use super::watched::Watched;
use crate::core::liveness::{Spent, Trust};
use crate::core::time::STEP_COST;
use crate::mapping::AddressSpace;
use crate::model::Wait;
use crate::schedule::{Module, Place};

/// In nanoseconds. A sleep up to this long, or a time-out up to the next, is part of a program's
/// normal life and no watchdog, so it may always be cut short.
const SHORT_SLEEP: u64 = 2_000_000_000;
const SHORT_TIMEOUT: u64 = 20_000_000;
/// In a run of up to this many steps, the strategy is asked at every one. That takes about 25 ms.
pub const SHORT_RUN_STEPS: u64 = 1000;

/// Each aim costs every long run a few stops.
const MAX_AIMS: usize = 24;
/// A program with no more accesses than this is profiled at under a millisecond's cost.
const LIGHT_PROFILE: u64 = 20_000;

#[derive(Clone, Default)]
pub struct Knowledge {
    /// Changes whenever the probes must.
    pub version: u64,
    /// The modules, by the numbers that its places have for them.
    pub modules: Vec<Module>,
    /// The main thread belongs to a test harness, and only starts the test's own thread and waits for it.
    pub has_harness: bool,
    /// Instructions that race. Each is a step.
    pub racing: BTreeSet<Place>,
    /// Instructions that touch the same memory as another thread, even if only under a lock.
    pub shared: BTreeSet<Place>,
    /// The seldom taken paths of hot functions. In long runs they are steps, even under a lock: their few
    /// synchronisation calls would be lost among the thousands of the others.
    pub rare: BTreeSet<Place>,
    /// Arrivals at hot sites that are always stops, because they raced where the others did not.
    pub aims: BTreeSet<(Place, u64)>,
    /// Functions that have been seen to run while there were threads.
    pub entered: BTreeSet<Place>,
    /// Functions whose local variables another thread uses.
    pub escaping: BTreeSet<Place>,
    /// For each step's site, the fewest times that a run has come there. A spin adds to that without end.
    pub visits: BTreeMap<Place, u64>,
    pub orders: Orders,
    /// The accesses in the first profile.
    logged: Option<u64>,
    /// The most that passing runs have spent, and cost.
    pub spent: Option<Spent>,
    pub cost: Duration,
    least_work: Option<u64>,
    /// See [`Discoveries::has_spun`].
    pub spins: bool,
    /// Waits that have run their full length in a run that passed.
    pub expiring: FxHashSet<WaitKind>,
    /// Waits that have been sat through. One that is still untried has been skipped to in a run that passed.
    pub waits: FxHashMap<WaitKind, Trust>,
}

impl Knowledge {
    pub fn new(has_harness: bool) -> Self {
        Self { has_harness, ..Self::default() }
    }

    /// Whether the wait may end early, as if the other threads had been slow.
    ///
    /// A sleep that hides a race, or a time-out that is part of normal life, is seen to run out in
    /// runs that pass. A watchdog or a generous time-out never is, and must not be made to.
    pub fn may_cut_short(&self, wait: &Wait) -> bool {
        wait_kind(wait).zip(wait.deadline).is_some_and(|(kind, deadline)| {
            deadline.length <= if kind.0 { SHORT_SLEEP } else { SHORT_TIMEOUT }
                || self.expiring.contains(&kind)
        })
    }

    pub fn is_light(&self) -> bool {
        self.logged.is_some_and(|logged| logged <= LIGHT_PROFILE)
    }

    /// About how many steps a run takes if no thread spins.
    pub fn steps(&self) -> u64 {
        self.visits.values().sum()
    }

    /// About how much work that is. The first runs had fewer steps, since they knew of no race yet.
    pub fn work(&self) -> u64 {
        self.least_work.unwrap_or(0) + self.steps() * STEP_COST
    }

    pub fn has_long_runs(&self) -> bool {
        self.steps() > SHORT_RUN_STEPS
    }

    /// How many sites are steps, besides the synchronisation calls.
    pub fn points(&self) -> usize {
        self.racing.len() + self.rare.len()
    }

    pub fn absorb(&mut self, found: &Discoveries, has_passed: bool) {
        // Two runs of one batch may each have given the next number to another module.
        if self.modules.iter().zip(&found.modules).any(|(known, new)| known.id != new.id) {
            return;
        }
        self.modules.extend_from_slice(found.modules.get(self.modules.len()..).unwrap_or_default());
        let size = |known: &Self| known.points() + known.entered.len() + known.escaping.len();
        let before = size(self);
        self.racing.extend(&found.racing);
        self.shared.extend(found.shared.keys());
        self.entered.extend(&found.entered);
        self.aims.extend(found.aims.iter().take(MAX_AIMS.saturating_sub(self.aims.len())));
        self.escaping.extend(&found.escaping);
        self.orders.absorb(&found.orders);
        self.spins |= found.has_spun;
        self.logged.get_or_insert(found.logged);
        self.waits.extend(found.waits.settled.iter().copied());
        if has_passed {
            let racing = found.shared.iter().filter(|(place, _)| found.racing.contains(place));
            for (place, count) in
                found.visits.iter().copied().chain(racing.map(|(place, count)| (*place, *count)))
            {
                self.visits
                    .entry(place)
                    .and_modify(|least| *least = count.min(*least))
                    .or_insert(count);
            }
            self.expiring.extend(&found.waits.expired);
            for &kind in found.waits.tried.iter().filter(|&&kind| kind != CLOCK) {
                self.waits.entry(kind).or_insert(Trust::Untried);
            }
            self.spent = Some(self.spent.unwrap_or_default().max(found.spent));
            self.cost = self.cost.max(found.cost);
            self.least_work = Some(self.least_work.unwrap_or(u64::MAX).min(found.spent.work));
        }
        if self.has_long_runs() {
            self.rare.extend(found.rare.iter().map(|(place, _)| place));
        }
        self.version += u64::from(size(self) != before);
    }

    pub fn watched(places: &BTreeSet<Place>, space: &AddressSpace) -> Vec<(u64, Watched)> {
        let instructions =
            places.iter().filter_map(|&place| space.instruction(space.address_of(place)?));
        instructions
            .filter_map(|instruction| {
                Some((instruction.address(), Watched::of(space, &instruction)?))
            })
            .collect()
    }
}
