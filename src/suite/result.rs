//! What has been learned about one test.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use crate::explain::SilentBug;
use crate::explore::Bug;
use crate::observe::Footprint;
use crate::schedule::{Source, Witness};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TestVerdict {
    #[default]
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

    /// A failure that changes the exit status only under `--strict`.
    pub fn is_mild(self) -> bool {
        matches!(self, Self::Timing | Self::Fragile)
    }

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

#[derive(Clone, Default)]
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
    /// Of a failure: see [`Failure::cause`](crate::explore::Failure::cause). Whether the settings list it, and the other tests that it needs in its process.
    pub cause: Option<String>,
    pub is_known: bool,
    pub with: Vec<String>,
    /// Its further failures, each with another cause.
    pub others: Vec<Self>,
    pub findings: Vec<SilentBug>,
    /// On this build, earlier searches included.
    pub total_runs: u64,
    pub footprint: Footprint,
    /// More time would tell more, and the code that it runs is not as it was in the last search.
    pub shows_new_orders: bool,
    pub has_changed: bool,
}

impl TestResult {
    pub fn new(verdict: TestVerdict, reason: impl Into<String>) -> Self {
        Self { verdict, reason: reason.into(), ..Self::default() }
    }

    /// Itself and the others, if it has failed.
    pub fn failures(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.others).filter(|result| result.cause.is_some())
    }

    /// Takes in the failures of a further search. The gravest becomes its verdict, and of those a new one.
    pub fn add_failures(&mut self, mut more: Self) {
        let mut all =
            Vec::from_iter(self.failures().map(|own| Self { others: Vec::new(), ..own.clone() }));
        all.append(&mut more.others);
        all.push(more);
        all.sort_by_key(|failure| (failure.verdict.is_mild(), failure.is_known));
        let gravest = all.remove(0);
        *self = std::mem::take(self).judged_as(Self { others: all, ..gravest });
    }

    /// Its own costs and findings, with the verdict and the failures of another.
    pub fn judged_as(self, other: Self) -> Self {
        let Self { verdict, reason, details, saved, cause, is_known, with, others, .. } = other;
        Self { verdict, reason, details, saved, cause, is_known, with, others, ..self }
    }

    pub fn add_cost(&mut self, more: &Self) {
        (self.runs, self.total_runs) = (self.runs + more.runs, self.total_runs + more.runs);
        (self.switches, self.took) = (self.switches + more.switches, self.took + more.took);
    }

    pub fn add_findings(&mut self, more: &[SilentBug]) {
        for finding in more {
            if !self.findings.iter().any(|known| known.is_same(finding)) {
                self.findings.push(finding.clone());
            }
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
    pub fn lines(&self) -> BTreeSet<(&str, u32)> {
        let places = self.culprits().into_iter().map(|witness| witness.site.innermost());
        places
            .filter(|place| place.line > 0)
            .map(|Source { file, line, .. }| (file.as_str(), *line))
            .collect()
    }
}
