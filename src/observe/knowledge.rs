//! What the runs so far have shown about a program.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::discoveries::{CLOCK, Discoveries};
use super::watched::Watched;
use crate::core::liveness::{Spent, Trust};
use crate::core::threads::WaitKind;
use crate::core::time::STEP_COST;
use crate::mapping::AddressSpace;
use crate::schedule::{Module, Place};

/// On real threads, a run of up to this many steps can stop at every one. That takes about 25 ms.
const SHORT_RUN_STEPS: u64 = 1000;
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
    /// What is rare in a short stretch may not be in the whole run. It stays a step, since no probe is taken out.
    pub frequent: BTreeSet<Place>,
    /// See [`libc_locks`](super::libc_locks). Each is a step.
    pub in_libc: BTreeSet<Place>,
    /// Functions that have been seen to run while there were threads.
    pub entered: BTreeSet<Place>,
    /// Functions whose local variables another thread uses.
    pub escaping: BTreeSet<Place>,
    /// The fewest steps of a run that passed, since the last instruction was found to race. A spin adds to that without end.
    steps: Option<u64>,
    /// Runs have been cut short, and none has passed yet.
    pub has_only_cut_runs: bool,
    /// The most that a run has printed in its window, and passed all the same.
    pub printed: u64,
    /// Why its threads cannot take turns on one kernel task.
    pub needs_tasks: Option<String>,
    /// The most probes that a profile has had.
    pub sites: u64,
    /// The accesses in the first profile.
    logged: Option<u64>,
    /// The most that passing runs have spent.
    pub spent: Option<Spent>,
    least_work: Option<u64>,
    /// See [`Discoveries::has_spun`].
    pub spins: bool,
    /// Waits that have run their full length in a run that passed.
    pub expiring: u128,
    /// Waits that have been sat through. One that is still untried has been skipped to in a run that passed.
    pub waits: FxHashMap<WaitKind, Trust>,
}

impl Knowledge {
    pub fn new(has_harness: bool) -> Self {
        Self { has_harness, ..Self::default() }
    }

    pub fn is_light(&self) -> bool {
        self.logged.is_some_and(|logged| logged <= LIGHT_PROFILE)
    }

    /// About how many steps a run takes if no thread spins.
    pub fn steps(&self) -> u64 {
        self.steps.unwrap_or(0)
    }

    /// About how much work that is. The first runs had fewer steps, since they knew of no race yet.
    pub fn work(&self) -> u64 {
        self.least_work.unwrap_or(0) + self.steps() * STEP_COST
    }

    pub fn has_long_runs(&self) -> bool {
        self.has_only_cut_runs || self.steps() > SHORT_RUN_STEPS
    }

    /// How many sites are steps, besides the synchronisation calls.
    pub fn points(&self) -> usize {
        self.racing.len() + self.rare.len() + self.in_libc.len()
    }

    pub fn is_private(&self, place: Place, is_on_stack: bool) -> bool {
        (is_on_stack || self.frequent.contains(&place)) && !self.shared.contains(&place)
    }

    pub fn has_steps_in_libc(&self) -> bool {
        !self.in_libc.is_empty()
    }

    pub fn add_steps_in_libc(&mut self, places: &[Place]) {
        if !self.has_steps_in_libc() && !places.is_empty() {
            self.in_libc.extend(places);
            self.version += 1;
        }
    }

    pub fn absorb(&mut self, found: &Discoveries, has_passed: bool) {
        // Two runs of one batch may each have given the next number to another module.
        if self.modules.iter().zip(&found.modules).any(|(known, new)| known.id != new.id) {
            return;
        }
        self.modules.extend_from_slice(found.modules.get(self.modules.len()..).unwrap_or_default());
        let size = |known: &Self| {
            known.points()
                + known.entered.len()
                + known.escaping.len()
                + known.rare.intersection(&known.frequent).count()
        };
        let (before, racing) = (size(self), self.racing.len());
        self.racing.extend(&found.racing);
        self.shared.extend(found.shared.keys());
        self.entered.extend(&found.entered);
        self.escaping.extend(&found.escaping);

        self.spins |= found.has_spun;
        self.sites = self.sites.max(found.sites);
        self.logged.get_or_insert(found.logged);
        self.waits.extend(found.waits.settled.iter().copied());
        if has_passed {
            let fewest = self.steps.filter(|_| self.racing.len() == racing);
            self.steps = Some(found.steps.min(fewest.unwrap_or(u64::MAX)));
            self.expiring |= found.waits.expired;
            self.printed = self.printed.max(found.printed);
            for &kind in found.waits.tried.iter().filter(|&&kind| kind != CLOCK) {
                self.waits.entry(kind).or_insert(Trust::Untried);
            }
            self.spent = Some(self.spent.unwrap_or_default().max(found.spent));

            self.least_work = Some(self.least_work.unwrap_or(u64::MAX).min(found.spent.work));
        }
        if self.has_long_runs() {
            self.rare.extend(&found.rare);
            self.frequent.extend(&found.frequent);
        }
        self.version += u64::from(size(self) != before);
    }

    pub fn watched(places: &BTreeSet<Place>, space: &AddressSpace) -> Vec<(u64, Watched)> {
        let instructions =
            places.iter().filter_map(|&place| space.instruction(space.address_of(place)?));
        instructions
            .map(|instruction| {
                (
                    instruction.address(),
                    Watched::of(space, &instruction).unwrap_or(Watched::Landmark),
                )
            })
            .collect()
    }
}
