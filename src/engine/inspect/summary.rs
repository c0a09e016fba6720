//! What is kept of a run once its process has gone.

use super::sites::ThreadReport;
use crate::engine::Engine;
use crate::engine::view::View;
use crate::error::Message;
use crate::machine::EndReason;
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
    /// What the policy has to say about the end.
    pub message: Option<Message>,
    /// How much of standard input its schedule holds.
    pub input_bytes: u64,
}

impl View {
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
        RunReport {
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
