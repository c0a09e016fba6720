//! A process, and what its threads share.

use std::rc::Rc;

use super::descriptors::Descriptors;
use super::signals::Signals;
use super::timers::Timers;
use super::watches::Watches;
use crate::mapping::AddressSpace;
use crate::probe::Patcher;
use crate::schedule::ThreadId;

/// A process's number in the run, in order of creation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ProcessId(pub usize);

impl ProcessId {
    /// The one that was launched.
    pub const FIRST: Self = Self(0);
}

#[derive(Clone, Default)]
pub struct Memory {
    pub space: AddressSpace,
    pub watches: Watches,
    /// Copies of the process share it until one of them changes it.
    pub patcher: Rc<Patcher>,
    /// A process outside the schedule may see some of it.
    pub is_shared: bool,
    /// Its threads have glibc's control block, where the clock lives.
    pub has_clock_slot: bool,
    /// Where our `LD_PRELOAD` is in `envp`, until the loader has used it.
    pub preload_slot: Option<u64>,
}

#[derive(Clone)]
pub struct Process {
    /// Its id and its parent's, as the program sees them.
    pub pid: i32,
    pub parent: i32,
    pub main: ThreadId,
    pub memory: Memory,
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
            memory: Memory::default(),
            descriptors: Descriptors::default(),
            signals: Signals::default(),
            timers: Timers::default(),
            has_forked: false,
            children: 0,
            believes_undumpable: false,
            inherited_robust_list: None,
        }
    }

    /// It has started a child that runs outside the schedule.
    pub fn note_child(&mut self) {
        (self.has_forked, self.memory.is_shared) = (true, true);
        self.children += 1;
    }

    /// Whether it has a child, or a connection to a server other than itself.
    pub fn has_outside_peers(&self) -> bool {
        self.children > 0 || (self.descriptors.connects && !self.descriptors.listens)
    }
}
