//! What is kept of a run once its process has gone.

use std::collections::BTreeMap;

use super::sites::ThreadReport;
use crate::engine::Engine;
use crate::engine::view::View;
use crate::error::{Message, Result};
use crate::machine::EndReason;
use crate::model::Awaited;
use crate::schedule::{Outcome, Tally, ThreadId};

#[derive(Clone, Debug)]
pub struct RunReport {
    pub outcome: Outcome,
    pub tally: Tally,
    pub notes: Vec<String>,
    pub end_reason: Option<EndReason>,
    /// The input files that are not as they were in the recording.
    pub changed_files: Vec<String>,
    /// The thread that ran last.
    pub last: Option<ThreadId>,
    /// The threads that the outcome concerns.
    pub threads: Vec<ThreadReport>,
    /// The child processes that have died of their own fault.
    pub crashes: Vec<(Outcome, ThreadReport)>,
    /// See [`View::has_stalled_until_signal`]. Its threads are as they were then.
    pub has_stalled: bool,
    /// Only in a search.
    pub names: BTreeMap<ThreadId, String>,
    /// What the policy has to say about the end.
    pub message: Option<Message>,
    /// How much of standard input its schedule holds.
    pub input_bytes: u64,
}

impl View {
    /// To be called before a thread runs.
    pub(in crate::engine) fn note_stall(&mut self, thread: ThreadId) -> Result<()> {
        self.stalled.take_if(|(running, _)| *running != thread);
        let is_stuck = |&thread: &ThreadId| {
            self.thread(thread).wait().is_some_and(|wait| {
                wait.result.is_none()
                    && wait.deadline.is_none()
                    && matches!(wait.what, Awaited::Futex { shared: None, .. })
            })
        };
        if self.options().isolated && is_stuck(&thread) && self.live().iter().all(is_stuck) {
            // A handler may end a wait on a semaphore, or on a futex of the program's own.
            let may_end = |report: &ThreadReport| {
                report.blockage.iter().any(|blockage| {
                    ["semaphore", "futex"].iter().any(|kind| blockage.what.contains(kind))
                })
            };
            self.stalled =
                Some((thread, self.reports()?)).filter(|(_, reports)| !reports.iter().any(may_end));
        }
        Ok(())
    }

    /// Whether it was in a deadlock when a signal came, as from the program's own alarm, and only the handler has run since.
    pub fn has_stalled_until_signal(&self) -> bool {
        self.stalled.is_some()
    }

    /// How the run stands.
    pub fn summary(&mut self) -> RunReport {
        let (outcome, last) = (
            self.outcome().unwrap_or(Outcome::Stopped),
            self.current().or(self.tally().last_thread()),
        );
        let concerned = match outcome {
            _ if self.was_killed() => Vec::new(),
            Outcome::Deadlock | Outcome::Timeout | Outcome::Stopped => self.live().to_vec(),
            Outcome::Signal(_) | Outcome::Misuse(_) => {
                last.into_iter().filter(|last| self.live().contains(last)).collect()
            }
            Outcome::Exit(_) | Outcome::Diverged => Vec::new(),
        };
        let threads = concerned.into_iter().filter_map(|thread| self.report(thread).ok()).collect();
        let has_stalled = self.stalled.is_some() && outcome != Outcome::Exit(0);
        let threads =
            self.stalled.clone().filter(|_| has_stalled).map_or(threads, |(_, reports)| reports);
        let named =
            self.live().iter().filter(|_| self.options().isolated && self.sharing().is_none());
        let names = named
            .map(|&thread| (thread, self.given_name(thread)))
            .chain(self.names.clone())
            .collect();
        RunReport {
            has_stalled,
            names,
            outcome,
            tally: self.tally(),
            notes: Vec::new(),
            end_reason: self.end_reason().cloned(),
            changed_files: self.evidence().changed_files().to_vec(),
            last,
            threads,
            crashes: self.crashes.clone(),
            message: None,
            input_bytes: 0,
        }
    }
}

impl Engine {
    /// Ends every process.
    pub fn into_report(mut self) -> RunReport {
        let report = self.summary();
        self.finish();
        RunReport { notes: self.take_notes(), input_bytes: self.journal.input_bytes, ..report }
    }
}
