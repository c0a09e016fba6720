//! What one run adds to the knowledge of a program, and where it looks for more.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::explore::watched::Watched;
use crate::model::{Awaited, Wait};
use crate::schedule::Place;

#[derive(Clone, Default)]
pub struct Discoveries {
    pub racing: BTreeSet<Place>,
    pub shared: BTreeSet<Place>,
    pub entered: BTreeSet<Place>,
    pub escaping: BTreeSet<Place>,
    pub visited: Vec<Place>,
    /// The instructions that ran more often than they were watched.
    pub sampled: Vec<Place>,
    pub touched: Vec<(u64, Place, bool)>,
    pub expired: Vec<WaitKind>,
    /// The guesses of a run that passed, and whether each was right.
    pub guessed: Vec<(WaitKind, bool)>,
}

/// What is being watched for the profiler.
#[derive(Clone, Default)]
pub struct Targets {
    pub functions: FxHashSet<u64>,
    pub instructions: FxHashMap<u64, Watched>,
}

impl Targets {
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        self.functions.iter().chain(self.instructions.keys()).copied()
    }
}

/// Whether it is a sleep, and the size of its length.
pub type WaitKind = (bool, u32);

pub fn wait_kind(wait: &Wait) -> Option<WaitKind> {
    let is_sleep = wait.what == Awaited::Sleep || wait.what == Awaited::Files(Vec::new());
    Some((is_sleep, (wait.deadline?.length / 7 * 8).max(1).ilog2()))
}
