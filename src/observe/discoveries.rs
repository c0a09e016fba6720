//! What one run adds to the knowledge of a program.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::orders::Orders;
use crate::core::liveness::{Spent, Trust};
use crate::model::{Awaited, Wait};
use crate::schedule::{Module, Place};

/// A class of waits that are taken to play the same part: whether it is a sleep, and the logarithm of
/// its length.
pub type WaitKind = (bool, u32);
/// All timers are one class, and all loops that read the clock are another.
pub const TIMERS: WaitKind = (false, u32::MAX);
pub const CLOCK: WaitKind = (true, u32::MAX);

pub fn wait_kind(wait: &Wait) -> Option<WaitKind> {
    let is_sleep = wait.what == Awaited::Sleep || wait.what == Awaited::Files(Vec::new());
    // Lengths are often just under a power of two times a round number, which must not split a class.
    Some((is_sleep, (wait.deadline?.length / 7 * 8).max(1).ilog2()))
}

/// What a run has shown about the program's waits.
#[derive(Clone, Default)]
pub struct WaitFindings {
    /// Those that ran their full length.
    pub expired: BTreeSet<WaitKind>,
    /// Those that time has skipped to on trial.
    pub tried: BTreeSet<WaitKind>,
    /// Those that have been sat through.
    pub settled: Vec<(WaitKind, Trust)>,
}

#[derive(Clone, Default)]
pub struct Discoveries {
    /// By the numbers that the places here have for them.
    pub modules: Vec<Module>,
    pub racing: BTreeSet<Place>,
    /// With how often each ran.
    pub shared: BTreeMap<Place, u64>,
    /// The seldom taken paths of hot functions, likewise.
    pub rare: Vec<(Place, u64)>,
    /// Where only a few arrivals at a hot site have raced, their numbers.
    pub aims: Vec<(Place, u64)>,
    pub entered: Vec<Place>,
    pub escaping: BTreeSet<Place>,
    /// The accesses that a profiling run has logged.
    pub logged: u64,
    /// How often each step's site was reached.
    pub visits: Vec<(Place, u64)>,
    /// The sites at which some arrivals were not put to the strategy, or not logged.
    pub sampled: Vec<Place>,
    pub orders: Orders,
    pub waits: WaitFindings,
    /// A thread was found spinning in code that has no probes.
    pub has_spun: bool,
    /// A thread was made to yield, without proof that it was waiting.
    pub has_guessed: bool,
    pub spent: Spent,
    /// What its stops and its log have cost, by a fixed tariff.
    pub cost: Duration,
}
