//! What has been learned about one test.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use crate::explore::Bug;
use crate::schedule::{Source, Witness};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TestVerdict {
    Passes,
    Fails,
    /// It fails only if a thread is held up for long.
    Timing,
    /// It fails only on what a specification allows and Linux seldom does.
    Fragile,
    AlwaysFails,
    Unjudged,
    Skipped,
}

impl TestVerdict {
    pub const ALL: [Self; 7] = [
        Self::Passes,
        Self::Fails,
        Self::Timing,
        Self::Fragile,
        Self::AlwaysFails,
        Self::Unjudged,
        Self::Skipped,
    ];

    pub fn word(self) -> &'static str {
        match self {
            Self::Passes => "passes",
            Self::Fails => "fails",
            Self::Timing => "timing",
            Self::Fragile => "fragile",
            Self::AlwaysFails => "always-fails",
            Self::Unjudged => "unjudged",
            Self::Skipped => "skipped",
        }
    }
}

pub struct TestResult {
    pub verdict: TestVerdict,
    /// One line.
    pub reason: String,
    /// The failure on one screen.
    pub details: String,
    pub runs: u64,
    pub switches: u64,
    pub took: Duration,
    /// The failure, and the file that it is saved in.
    pub saved: Option<(Box<Bug>, PathBuf)>,
    /// What has become of the test's earlier saved failures, and what its search has to say.
    pub notes: Vec<String>,
    /// What ran without being searched.
    pub unwatched: Vec<String>,
}

impl TestResult {
    pub fn new(verdict: TestVerdict, reason: impl Into<String>) -> Self {
        Self {
            verdict,
            reason: reason.into(),
            details: String::new(),
            runs: 0,
            switches: 0,
            took: Duration::ZERO,
            saved: None,
            notes: Vec::new(),
            unwatched: Vec::new(),
        }
    }

    pub fn bug(&self) -> Option<&Bug> {
        self.saved.as_ref().map(|(bug, _)| bug.as_ref())
    }

    /// The operations that decide its failure or, in a deadlock, the waits for other threads' locks.
    pub fn culprits(&self) -> Vec<&Witness> {
        let Some(finding) = self.bug().and_then(|bug| bug.schedule.finding.as_ref()) else {
            return Vec::new();
        };
        let for_locks: Vec<&Witness> = finding
            .waits
            .iter()
            .filter(|wait| wait.holder.is_some() && !wait.site.operation.contains("join"))
            .collect();
        if for_locks.is_empty() { finding.pair.iter().collect() } else { for_locks }
    }

    /// Their lines. Two tests with the same ones have one cause.
    pub fn cause(&self) -> BTreeSet<(&str, u32)> {
        let places = self.culprits().into_iter().map(|witness| witness.site.innermost());
        places
            .filter(|place| place.line > 0)
            .map(|Source { file, line, .. }| (file.as_str(), *line))
            .collect()
    }
}
