//! What one run adds to the knowledge of a program.

use std::collections::{BTreeMap, BTreeSet};

use crate::core::liveness::{Spent, Trust};
use crate::core::threads::WaitKind;
use crate::schedule::{Module, Place};

/// Besides the core's kinds of wait, all timers are one, and all loops that read the clock are another.
pub const TIMERS: WaitKind = 128;
pub const CLOCK: WaitKind = 129;

/// What a run has shown about the program's waits.
#[derive(Clone, Default)]
pub struct WaitFindings {
    /// Those that ran their full length.
    pub expired: u128,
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
    /// The seldom taken paths of hot functions, and places at which a long run has come to new code.
    pub rare: Vec<Place>,
    /// What it has come to too often for that.
    pub frequent: Vec<Place>,
    pub entered: Vec<Place>,
    pub escaping: BTreeSet<Place>,
    /// The accesses that a profiling run has logged.
    pub logged: u64,
    pub sites: u64,
    /// Its steps, and the arrivals at instructions that it has found to race.
    pub steps: u64,
    /// Some of its steps were not put to the strategy, or not profiled.
    pub has_coasted: bool,
    /// What it has printed from its window on, if it has been let go on for that.
    pub printed: u64,
    pub waits: WaitFindings,
    /// A thread was found spinning in code that has no probes.
    pub has_spun: bool,
    /// A thread was made to yield, without proof that it was waiting.
    pub has_guessed: bool,
    pub spent: Spent,
}
