//! The processes of a schedule: which thread belongs to which, what each has run, and how it ended.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::model::{Module, ThreadId};
use super::outcome::Outcome;
use super::stored::Schedule;

/// A process's place in the run, in order of creation. It is shown counting from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessId(pub usize);

impl ProcessId {
    /// The one that was launched.
    pub const FIRST: Self = Self(0);
}

impl fmt::Display for ProcessId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0 + 1).fmt(f)
    }
}

/// What has happened to a thread's process. It is written before the slice in which it does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProcessChange {
    /// The thread, which has just been created, is the first of a new process.
    Forked,
    /// It runs this module now. Arguments can hold values from the environment, so only the first
    /// process's are kept.
    Executed { module: u32, arguments: Vec<Vec<u8>> },
    /// It has ended, and others go on.
    Ended(Outcome),
}

#[derive(Clone, Debug, Default)]
pub struct ProcessRecord {
    /// The module of its last program, and of those that it has left by `exec`.
    pub program: u32,
    pub earlier: Vec<u32>,
    pub outcome: Option<Outcome>,
    /// The thread that has ended it.
    pub ended_by: Option<ThreadId>,
}

#[derive(Clone, Debug)]
pub struct ProcessTree {
    pub all: Vec<ProcessRecord>,
    /// By thread.
    homes: Vec<ProcessId>,
    /// Those that have ended, in that order.
    ended: Vec<ProcessId>,
}

impl Default for ProcessTree {
    fn default() -> Self {
        Self {
            all: vec![ProcessRecord::default()],
            homes: vec![ProcessId::FIRST],
            ended: Vec::new(),
        }
    }
}

impl ProcessTree {
    pub fn of(&self, thread: ThreadId) -> ProcessId {
        self.homes.get(thread.index()).copied().unwrap_or_default()
    }

    pub fn add_thread(&mut self, parent: ThreadId) {
        self.homes.push(self.of(parent));
    }

    /// `None` if there is no such thread.
    pub fn apply(&mut self, thread: ThreadId, change: &ProcessChange) -> Option<()> {
        let (new, home) = (ProcessId(self.all.len()), self.homes.get_mut(thread.index())?);
        let record = &mut self.all[home.0];
        match *change {
            ProcessChange::Forked => {
                let child = ProcessRecord { program: record.program, ..ProcessRecord::default() };
                *home = new;
                self.all.push(child);
            }
            ProcessChange::Executed { module, .. } => {
                record.earlier.push(std::mem::replace(&mut record.program, module))
            }
            ProcessChange::Ended(outcome) => {
                (record.outcome, record.ended_by) = (Some(outcome), Some(thread));
                self.ended.push(*home);
            }
        }
        Some(())
    }

    /// The child that a failure most likely began in: the last to crash, or else the first of those
    /// at the end that all exited with an error, as a test does and then each harness around it.
    pub fn failed_child(&self) -> Option<ProcessId> {
        let children =
            self.ended.iter().rev().copied().filter(|&process| process != ProcessId::FIRST);
        let outcome = |process: &ProcessId| self.all[process.0].outcome;
        let has_failed = |process: &ProcessId| matches!(outcome(process), Some(Outcome::Exit(1..)));
        let crashed =
            children.clone().find(|process| outcome(process).is_some_and(Outcome::is_crash));
        crashed.or_else(|| {
            children.skip_while(|process| !has_failed(process)).take_while(has_failed).last()
        })
    }
}

impl Schedule {
    /// The name of the last program that a process has run.
    pub(crate) fn program_name(&self, process: ProcessId) -> String {
        let module = self
            .processes
            .all
            .get(process.0)
            .and_then(|record| self.modules.get(record.program as usize));
        module.map(Module::name).unwrap_or_default()
    }
}
