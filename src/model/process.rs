//! A process, and what its threads share.

use super::descriptors::Descriptors;
use super::memory::MemoryId;
use super::signals::Signals;
use super::timers::Timers;
use crate::schedule::{Outcome, ThreadId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Life {
    #[default]
    Running,
    /// By job control.
    Stopped,
    Ended(Outcome),
}

#[derive(Clone)]
pub struct Process {
    /// Its id, and that of the parent that it began with, as the program sees them.
    pub pid: i32,
    pub parent: i32,
    pub main: ThreadId,
    pub forked_by: Option<ThreadId>,
    /// How often it has called `exec`.
    pub execs: u32,
    pub life: Life,
    /// The signal that has last stopped or continued it, until its parent has waited for that.
    pub unreported: Option<i32>,
    pub memory: MemoryId,
    pub descriptors: Descriptors,
    pub signals: Signals,
    pub timers: Timers,
    /// It has started a child outside the schedule, and so many have not been waited for.
    pub has_forked: bool,
    pub children: u32,
    /// It has asked not to be dumpable.
    pub believes_undumpable: bool,
    /// The main thread's list of robust locks, if this is a copy of a process: the kernel does not
    /// copy that.
    pub inherited_robust_list: Option<u64>,
}

impl Process {
    pub fn new(pid: i32, parent: i32, main: ThreadId) -> Self {
        Self {
            pid,
            parent,
            main,
            forked_by: None,
            execs: 0,
            life: Life::Running,
            unreported: None,
            memory: MemoryId::default(),
            descriptors: Descriptors::default(),
            signals: Signals::default(),
            timers: Timers::default(),
            has_forked: false,
            children: 0,
            believes_undumpable: false,
            inherited_robust_list: None,
        }
    }

    /// How it has ended, if it has.
    pub fn outcome(&self) -> Option<Outcome> {
        match self.life {
            Life::Ended(outcome) => Some(outcome),
            _ => None,
        }
    }
}
