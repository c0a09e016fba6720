//! What a search has found.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::bug::Bug;
use super::planners::Coverage;
use super::progress::Progress;
use super::suspects::Suspects;
use crate::machine::Fact;
use crate::observe::{Knowledge, Orders};
use crate::schedule::{Outcome, Source};

/// The first run that passed.
pub struct Pass {
    pub outcome: Outcome,
    pub output: Vec<u8>,
    /// By the program's own clock.
    pub length: Duration,
}

pub struct FailedRun {
    pub number: u64,
    pub bug: Bug,
    pub(super) took: Duration,
}

#[derive(Default)]
pub struct Found {
    pub progress: Progress,
    /// The first failure that a replay confirmed.
    pub failure: Option<FailedRun>,
    /// The first that none did, with what happened instead, and how many there were.
    pub unconfirmed: Option<(FailedRun, String)>,
    pub unconfirmed_runs: u64,
    /// How long a failing run would take natively, at most.
    pub longest_failure: Duration,
    pub knowledge: Arc<Knowledge>,
    pub reference: Option<(Outcome, u64)>,
    pub first_pass: Option<Pass>,
    /// The program has no two threads of its own, and so one run has told all.
    pub is_sequential: bool,
    /// A run without any preemption has failed too.
    pub fails_unpreempted: bool,
    /// A signal's handler has run, or may have, in the middle of a thread's work.
    pub has_async_signals: bool,
    pub coverage: Option<Coverage>,
    /// The strategy has nothing left to try.
    pub exhausted: bool,
    pub facts: BTreeSet<Fact>,
    pub unwatched_code: BTreeSet<String>,
    pub orders: Orders,
    pub suspects: Suspects,
    /// Some run has had steps that were not put to its strategy.
    pub has_coasted: bool,
    /// A run of an exhaustive search has made a thread yield that may have been at work.
    pub cut_loops: bool,
    /// Where the last run that starved was stuck.
    pub starved_at: Option<Source>,
    pub notes: Vec<String>,
    /// See [`crate::files::Files::copied_fifo`].
    pub copied_fifo: Option<std::path::PathBuf>,
}

impl Found {
    /// Confirmed or not.
    pub fn failed_run(&self) -> Option<&FailedRun> {
        self.failure.as_ref().or(self.unconfirmed.as_ref().map(|(run, _)| run))
    }

    pub fn has_concurrency(&self) -> bool {
        !self.is_sequential && (self.progress.size.threads > 1 || self.has_async_signals)
    }
}
