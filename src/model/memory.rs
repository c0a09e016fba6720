//! An address space. A fork copies one, an `exec` makes a new one, and the child of a `vfork` borrows
//! its parent's.

use std::cell::RefCell;
use std::rc::Rc;

use memmap2::MmapMut;
use rustc_hash::{FxHashMap, FxHashSet};

use super::watches::Watches;
use crate::mapping::AddressSpace;
use crate::probe::Patcher;
use crate::schedule::ProcessId;
use crate::tracee::Mapping;

/// A memory's number in the run, in order of creation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MemoryId(pub usize);

#[derive(Clone, Default)]
pub struct Memory {
    pub space: AddressSpace,
    pub watches: Watches,
    /// The process whose target has the breakpoints of those watches.
    pub planted_in: Option<ProcessId>,
    /// Copies of the process share it until one of them changes it.
    pub patcher: Rc<Patcher>,
    /// How often each probe that has no room for a jump has stopped a thread.
    pub traps: FxHashMap<u64, u32>,
    /// The probes' words of control and their log, if the engine has them mapped.
    pub mailbox: Option<Rc<RefCell<MmapMut>>>,
    /// It has the scheduler that runs inside the program.
    pub has_scheduler: bool,
    /// The start of the addresses that are kept unused to move the libraries down, until their probes go there.
    pub gap: Option<u64>,
    /// The memory that a fork has copied it from.
    pub copied_from: Option<MemoryId>,
    /// Its mappings that another process, or another mapping, may see too. Some may have been unmapped.
    pub shared: Vec<Mapping>,
    /// A process outside the schedule may see some of it.
    pub is_exposed: bool,
    /// A fork may leave some of it out, or clear it.
    pub has_advice_for_forks: bool,
    /// The classes of futexes that its table marks as having no waiter.
    pub unawaited: FxHashSet<u64>,
    /// Its threads have glibc's control block, where the clock lives.
    pub has_clock_slot: bool,
    /// Where our `LD_PRELOAD` is in `envp`, until the loader has used it.
    pub preload_slot: Option<u64>,
}

impl Memory {
    /// The inode and the offset behind an address in a shared mapping.
    pub fn backing(&self, address: u64) -> Option<(u64, u64)> {
        let mapping = self.shared.iter().find(|mapping| mapping.addresses.contains(&address))?;
        Some((mapping.inode, address - mapping.addresses.start + mapping.offset))
    }
}
