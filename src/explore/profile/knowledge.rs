//! What the runs so far have shown about a program.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::code;
use super::discoveries::{Discoveries, Targets, WaitKind, wait_kind};
use crate::explore::watched::Watched;
use crate::mapping::AddressSpace;
use crate::model::Wait;
use crate::schedule::Place;

/// With more unvisited code than this, watching all of it would slow every run down.
const MAX_SENTINELS: usize = 3000;
/// In nanoseconds. A sleep up to this long, or a time-out up to the next, is part of a program's
/// normal life and no watchdog, so it may always be cut short.
const SHORT_SLEEP: u64 = 2_000_000_000;
const SHORT_TIMEOUT: u64 = 20_000_000;

/// One such failure may be the bug. After this many and no pass, the wait is taken for a watchdog.
const WRONG_GUESSES: u32 = 4;

#[derive(Clone, Default)]
pub struct Knowledge {
    /// Changes whenever the scheduling points do.
    pub version: u64,
    /// Instructions that race: they are scheduling points.
    pub racing: BTreeSet<Place>,
    /// Instructions that touch the same memory as another thread, even if only under a lock.
    pub shared: BTreeSet<Place>,
    /// Functions and instructions that have been seen to run while there were threads.
    pub entered: BTreeSet<Place>,
    pub visited: FxHashSet<Place>,
    /// Functions whose local variables another thread uses.
    pub escaping: BTreeSet<Place>,
    /// The instructions that have touched each word, and whether they wrote it.
    pub touched: FxHashMap<u64, Vec<(Place, bool)>>,
    /// Waits that have run their full length in a run that passed.
    pub expiring: FxHashSet<WaitKind>,
    /// Waits that the program cannot get past until they run out.
    pub overdue: FxHashSet<WaitKind>,
    /// How many runs have failed after such a wait was let run out on a guess.
    pub wrong_guesses: FxHashMap<WaitKind, u32>,
    /// The reads of loops that have starved other threads. They are points in profiling runs.
    pub loop_reads: BTreeSet<Place>,
    /// The program has loops that compute for a long time, so a thread is not taken to be waiting
    /// only because it comes to no scheduling point.
    pub computes: bool,
    /// How long the longest passing run took, to within a factor of two.
    pub longest_pass: Option<Duration>,
}

impl Knowledge {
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

    pub fn is_generous(&self, kind: WaitKind) -> bool {
        self.wrong_guesses.get(&kind) >= Some(&WRONG_GUESSES) && !self.overdue.contains(&kind)
    }

    pub fn is_news(&self, found: &Discoveries) -> bool {
        !found.guessed.is_empty()
            || found.expired.iter().any(|kind| !self.expiring.contains(kind))
            || found.visited.iter().any(|place| !self.visited.contains(place))
            || [
                (&found.racing, &self.racing),
                (&found.shared, &self.shared),
                (&found.entered, &self.entered),
                (&found.escaping, &self.escaping),
            ]
            .iter()
            .any(|(new, known)| !new.is_subset(known))
    }

    pub fn absorb(&mut self, found: &Discoveries) {
        self.version += 1;
        self.racing.extend(&found.racing);
        self.shared.extend(&found.shared);
        self.entered.extend(&found.entered);
        self.visited.extend(&found.visited);
        self.escaping.extend(&found.escaping);
        self.expiring.extend(&found.expired);
        for &(kind, was_right) in &found.guessed {
            if was_right {
                self.overdue.insert(kind);
            } else {
                self.wrong_guesses.insert(kind, WRONG_GUESSES);
            }
        }
        for &(word, place, writes) in &found.touched {
            let known = self.touched.entry(word).or_default();
            if known.len() < 8 && !known.contains(&(place, writes)) {
                known.push((place, writes));
            }
        }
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

    /// The code that has never been seen to run. A breakpoint on it costs nothing until it does.
    pub fn sentinels(&self, space: &AddressSpace) -> Targets {
        let mut targets = Targets::default();
        for function in code::functions(space) {
            if self.entered.contains(&space.place(function)) {
                let unvisited = code::candidates(space, function, &self.escaping)
                    .into_iter()
                    .filter(|(at, _)| !self.visited.contains(&space.place(*at)));
                targets.instructions.extend(unvisited);
            } else {
                targets.functions.insert(function);
            }
            if targets.functions.len() + targets.instructions.len() > MAX_SENTINELS {
                return Targets::default();
            }
        }
        targets
    }
}
