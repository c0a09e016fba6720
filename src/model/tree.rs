//! The processes of a run and their memories: fork, exec and exit.

use std::rc::Rc;

use super::memory::{Memory, MemoryId};
use super::process::{Life, Process};
use super::signals::Signals;
use super::thread::{Awaited, Thread};
use super::world::World;
use crate::mapping::AddressSpace;
use crate::schedule::{Outcome, ProcessId, ThreadId};
use crate::tracee::Mapping;

/// Set in an [object](World::object) that lies in shared memory. Below it are a memory's number, or a
/// hash of an inode, and the 47 bits of an address.
const SHARED_OBJECT: u64 = 1 << 61;
const ADDRESS_BITS: u32 = 47;

fn tag(number: u64) -> u64 {
    (number % (SHARED_OBJECT >> ADDRESS_BITS)) << ADDRESS_BITS
}

impl World {
    /// The processes that have not ended.
    pub fn process_ids(&self) -> impl Iterator<Item = ProcessId> + use<> {
        self.live_processes.clone().into_iter()
    }

    pub fn live_processes(&self) -> impl Iterator<Item = &Process> {
        self.live_processes.iter().map(|&process| self.process(process))
    }

    /// Every process that there has been, in order of creation.
    pub fn processes(&self) -> &[Process] {
        &self.processes
    }

    pub fn process(&self, process: ProcessId) -> &Process {
        &self.processes[process.0]
    }

    pub fn process_mut(&mut self, process: ProcessId) -> &mut Process {
        &mut self.processes[process.0]
    }

    pub fn process_of(&self, thread: ThreadId) -> &Process {
        self.process(self.thread(thread).process)
    }

    pub fn process_of_mut(&mut self, thread: ThreadId) -> &mut Process {
        self.process_mut(self.thread(thread).process)
    }

    /// The process of the thread that runs, or that ran last. An address that comes without a thread
    /// is one of this process's.
    pub fn current_process(&self) -> ProcessId {
        self.current_process
    }

    pub fn set_current_process(&mut self, process: ProcessId) {
        self.current_process = process;
    }

    /// Every memory that there has been.
    pub fn memories(&self) -> &[Memory] {
        &self.memories
    }

    pub fn current_memory(&self) -> MemoryId {
        self.process(self.current_process).memory
    }

    /// The current process's.
    pub fn memory(&self) -> &Memory {
        &self.memories[self.current_memory().0]
    }

    pub fn memory_mut(&mut self) -> &mut Memory {
        let current = self.current_memory();
        &mut self.memories[current.0]
    }

    pub fn memory_of(&self, thread: ThreadId) -> &Memory {
        &self.memories[self.process_of(thread).memory.0]
    }

    /// The modules of the current process.
    pub fn space(&self) -> &AddressSpace {
        &self.memory().space
    }

    pub fn space_of(&self, thread: ThreadId) -> &AddressSpace {
        &self.memory_of(thread).space
    }

    /// A number for the byte at an address of the current process. It is the same for every process
    /// that sees that byte, and for no other byte. In the first memory it is the address, unless that is shared.
    #[inline]
    pub fn object(&self, address: u64) -> u64 {
        match self.memory().backing(address) {
            Some((inode, offset)) => self.shared_tag(inode) | offset,
            None => address ^ tag(self.current_memory().0 as u64),
        }
    }

    fn shared_tag(&self, inode: u64) -> u64 {
        SHARED_OBJECT | tag(self.shared_inodes.get(&inode).copied().unwrap_or(inode))
    }

    /// These are the shared mappings of the current process from now on.
    pub fn set_shared_memory(&mut self, mappings: Vec<Mapping>) {
        for mapping in &mappings {
            let next = self.shared_inodes.len() as u64;
            self.shared_inodes.entry(mapping.inode).or_insert(next);
        }
        self.memory_mut().shared = mappings;
    }

    /// If the current process shares no memory: the bits in which its addresses differ from their
    /// [objects](Self::object).
    pub fn private_tag(&self) -> Option<u64> {
        self.memory().shared.is_empty().then(|| tag(self.current_memory().0 as u64))
    }

    /// Where a thread sees an [object](Self::object) that it has used.
    pub fn address_of(&self, thread: ThreadId, object: u64) -> u64 {
        let offset = object % (1 << ADDRESS_BITS);
        let mut mappings = self
            .memory_of(thread)
            .shared
            .iter()
            .filter(|mapping| object == self.shared_tag(mapping.inode) | offset);
        let within = |mapping: &Mapping| {
            Some(mapping.addresses.start + offset.checked_sub(mapping.offset)?)
                .filter(|address| mapping.addresses.contains(address))
        };
        mappings.find_map(within).unwrap_or(object ^ tag(self.process_of(thread).memory.0 as u64))
    }

    /// Each module that any process has had, at an address of its own.
    pub fn all_modules(&self) -> AddressSpace {
        let mut all = self.memories[0].space.clone();
        for module in self.memories.iter().flat_map(|memory| memory.space.modules()) {
            if all.modules().iter().all(|known| known.index != module.index) {
                all.load(module.image, u64::from(module.index) << ADDRESS_BITS, module.index);
            }
        }
        all
    }

    /// Whether the current process's memory can change under a thread of it.
    pub fn is_concurrent(&self) -> bool {
        self.live_in(self.current_process).nth(1).is_some() || !self.memory().shared.is_empty()
    }

    /// Whether a handler has run, or may come to run, in the middle of a thread's work.
    pub fn has_async_signals(&self) -> bool {
        self.interruptions > 0 || self.live_processes().any(|process| process.timers.will_signal())
    }

    /// Adds the child that a thread has forked, and returns its one thread.
    pub fn fork(&mut self, parent: ThreadId, pid: i32, shares_memory: bool) -> ThreadId {
        let (id, main, creator) =
            (ProcessId(self.processes.len()), self.next_thread(), self.thread(parent));
        let thread = Thread {
            process: id,
            seen_tid: pid,
            readings: creator.readings,
            blocked_traps: creator.blocked_traps,
            priority: creator.priority.inherited(),
            affinity: creator.affinity.clone(),
            ..Thread::default()
        };
        let source = self.process_of(parent);
        let mut child = Process {
            forked_by: Some(parent),
            memory: source.memory,
            descriptors: source.descriptors.clone(),
            believes_undumpable: source.believes_undumpable,
            signals: Signals { actions: source.signals.actions.clone(), ..Signals::default() },
            ..Process::new(pid, source.pid, main)
        };
        if !shares_memory {
            let original = self.memory_of(parent);
            let copy = Memory {
                watches: original.watches.inherited(),
                planted_in: None,
                copied_from: Some(child.memory),
                ..original.clone()
            };
            child.memory = MemoryId(self.memories.len());
            self.memories.push(copy);
        }
        self.processes.push(child);
        self.live_processes.push(id);
        self.add_thread(thread)
    }

    /// The thread has replaced its process's program, and is its only thread from now on.
    pub fn execute(&mut self, thread: ThreadId, memory: Memory) {
        let id = self.thread(thread).process;
        self.leave_memory(id, Some(thread));
        let process = &mut self.processes[id.0];
        (process.main, process.memory, process.execs) =
            (thread, MemoryId(self.memories.len()), process.execs + 1);
        (process.believes_undumpable, process.inherited_robust_list) = (false, None);
        process.timers.remove_posix_timers();
        process.signals.actions.clear();
        let seen_tid = process.pid;
        self.memories.push(Memory { planted_in: Some(id), ..memory });
        let old = self.thread_mut(thread);
        *old = Thread {
            process: id,
            seen_tid,
            clock: old.clock,
            work: old.work,
            processor_time: old.processor_time,
            readings: old.readings,
            blocked_traps: old.blocked_traps,
            affinity: old.affinity.take(),
            ..Thread::default()
        };
    }

    pub fn end_process(&mut self, id: ProcessId, outcome: Outcome) {
        self.leave_memory(id, None);
        let process = self.process_mut(id);
        (process.life, process.unreported) = (Life::Ended(outcome), None);
        (process.signals, process.timers) = Default::default();
        self.live_processes.retain(|&other| other != id);
    }

    /// Ends a process's threads but one, and lets a parent go on that has lent it its memory.
    fn leave_memory(&mut self, id: ProcessId, survivor: Option<ThreadId>) {
        for thread in
            self.live_in(id).filter(|&thread| Some(thread) != survivor).collect::<Vec<_>>()
        {
            self.dequeue(thread);
            self.end_thread(thread);
        }
        let Process { memory, forked_by, .. } = *self.process(id);
        if let Some(parent) = forked_by.filter(|&parent| {
            self.thread(parent).wait().is_some_and(|wait| wait.what == Awaited::Vfork(id))
        }) {
            self.make_ready(parent);
        }
        let is_lent = self
            .live_processes
            .iter()
            .any(|&other| other != id && self.process(other).memory == memory);
        let memory = &mut self.memories[memory.0];
        memory.planted_in.take_if(|holder| *holder == id);
        if !is_lent {
            (memory.watches, memory.patcher) = (Default::default(), Rc::default());
        }
        self.may_be_ready = true;
    }

    /// Something has happened to a child of this process, which one of its threads may be waiting for.
    pub fn wake_parent(&mut self, parent: ProcessId) {
        let waiting = self.waits().filter(|(thread, wait)| {
            wait.what == Awaited::Child && self.thread(*thread).process == parent
        });
        for thread in waiting.map(|(thread, _)| thread).collect::<Vec<_>>() {
            self.make_ready(thread);
        }
    }

    pub fn is_stopped(&self, thread: ThreadId) -> bool {
        self.process_of(thread).life == Life::Stopped
    }
}
