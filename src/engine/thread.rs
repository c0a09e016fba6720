//! The thread table.

use super::Engine;
use super::time::Deadline;
use crate::arch::{Call, Registers};
use crate::error::Result;
use crate::mapping::Tid;
use crate::schedule::{Clock, ThreadId};

/// What a thread that cannot go on is waiting for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Awaited {
    Futex {
        address: u64,
        bitset: u32,
        /// For a futex that another process may wake: the value that the thread saw.
        shared: Option<u32>,
    },
    /// A priority-inheriting lock.
    Lock { address: u64 },
    /// Its deadline or, without one, a signal.
    Sleep,
    /// Descriptors, with `poll` events.
    Files(Vec<(i32, i16)>),
    /// One of these signals.
    Signals(u64),
    /// Something that can only be found out by trying again, such as a child's exit.
    Retry,
    /// A change to what a spin loop reads: addresses, and the bytes that are there.
    Memory(Vec<(u64, Vec<u8>)>),
}

#[derive(Clone, Debug)]
pub struct Wait {
    pub what: Awaited,
    pub deadline: Option<Deadline>,
    /// The call, and the registers at its resumption address. A spin loop has none.
    pub call: Option<(Call, Registers)>,
    /// The result, once a wake has decided it.
    pub(super) result: Option<i64>,
    pub(super) woken_by: Option<ThreadId>,
    /// What it waits for has happened, or is worth looking at again.
    pub(super) ready: bool,
    /// Bytes that the call has already moved.
    pub(super) done: u64,
    /// The signal mask for the length of the call.
    pub(super) mask: Option<u64>,
    pub(super) restart: Restart,
}

/// What becomes of a blocked call when a signal handler runs. See signal(7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Restart {
    Never,
    /// If the handler was installed with `SA_RESTART`.
    OnRequest,
    Always,
}

impl Wait {
    /// What it waits for has happened.
    pub fn is_over(&self) -> bool {
        self.ready
    }

    pub(super) fn new(what: Awaited, deadline: Option<Deadline>, restart: Restart) -> Self {
        let (call, result, woken_by, mask) = (None, None, None, None);
        Self { what, deadline, call, result, woken_by, ready: false, done: 0, mask, restart }
    }
}

#[derive(Clone, Debug, Default)]
pub enum State {
    #[default]
    Ready,
    Waiting(Box<Wait>),
    Exited,
}

#[derive(Clone, Debug, Default)]
pub struct Thread {
    pub state: State,
    pub clock: Clock,
    /// The address of its start function, where that was found.
    pub start: Option<u64>,
    /// The tid that the program sees.
    pub(super) seen_tid: i32,
    /// Cleared and woken when it exits.
    pub(super) clear_tid: u64,
    /// The thread pointer and deadline that its clock was last set to.
    pub(super) armed: Option<(u64, u64)>,
    /// The policy has been told of the watch, or the call, at which it stands.
    pub(super) told_of_watch: bool,
    pub(super) told_of_call: bool,
    /// What a split instruction has loaded, and from where.
    pub(super) loaded: Option<(u64, Vec<u8>)>,
    /// The return address and stack pointer of a condition wait that was woken for no reason.
    pub(super) spurious_return: Option<(u64, u64)>,
    /// Real time minus logical time at its last reading of the wall and the monotonic clock.
    pub(super) readings: [Option<i128>; 2],
    pub(super) affinity: Option<Vec<u8>>,
}

impl Thread {
    pub fn wait(&self) -> Option<&Wait> {
        match &self.state {
            State::Waiting(wait) => Some(wait),
            _ => None,
        }
    }

    pub(super) fn wait_mut(&mut self) -> Option<&mut Wait> {
        match &mut self.state {
            State::Waiting(wait) => Some(wait),
            _ => None,
        }
    }

    /// Nothing but a change to this very record can let it run.
    fn is_dormant(&self) -> bool {
        let is_plain = |wait: &Wait| matches!(wait.what, Awaited::Futex { shared: None, .. });
        self.has_exited()
            || self
                .wait()
                .is_some_and(|wait| is_plain(wait) && !wait.ready && wait.deadline.is_none())
    }

    pub fn has_exited(&self) -> bool {
        matches!(self.state, State::Exited)
    }
}

impl Engine {
    pub fn threads(&self) -> &[Thread] {
        &self.model.threads
    }

    pub fn thread(&self, thread: ThreadId) -> &Thread {
        &self.model.threads[thread.index()]
    }

    pub(super) fn thread_mut(&mut self, thread: ThreadId) -> &mut Thread {
        if let Err(index) = self.model.pollable.binary_search(&thread)
            && self.model.live.binary_search(&thread).is_ok()
        {
            self.model.pollable.insert(index, thread);
        }
        &mut self.model.threads[thread.index()]
    }

    /// Keeps the cost of a switch from growing with the number of threads that only wait.
    pub(super) fn pass_over_dormant_threads(&mut self) {
        let threads = &self.model.threads;
        self.model.pollable.retain(|thread| !threads[thread.index()].is_dormant());
    }

    /// The threads that have not exited.
    pub fn live(&self) -> &[ThreadId] {
        &self.model.live
    }

    /// As of the last [`Self::refresh`].
    pub fn can_run(&self, thread: ThreadId) -> bool {
        match self.model.threads.get(thread.index()).map(|thread| &thread.state) {
            Some(State::Ready) => true,
            Some(State::Waiting(wait)) => {
                wait.ready || wait.deadline.is_some_and(|deadline| self.model.time.is_due(deadline))
            }
            _ => false,
        }
    }

    pub fn runnable(&self) -> impl Iterator<Item = ThreadId> {
        self.model.pollable.iter().copied().filter(|&thread| self.can_run(thread))
    }

    pub fn others_can_run(&self, thread: ThreadId) -> bool {
        self.runnable().any(|other| other != thread)
    }

    fn waits_among(&self, threads: &[ThreadId]) -> impl Iterator<Item = (ThreadId, &Wait)> {
        let waits =
            threads.iter().filter_map(|&thread| Some((thread, self.thread(thread).wait()?)));
        waits.filter(|(_, wait)| !wait.ready)
    }

    /// The waits that nothing has ended yet.
    pub(super) fn waits(&self) -> impl Iterator<Item = (ThreadId, &Wait)> {
        self.waits_among(self.live())
    }

    /// At least those of them that time, memory or a descriptor can end.
    pub(super) fn polled_waits(&self) -> impl Iterator<Item = (ThreadId, &Wait)> {
        self.waits_among(&self.model.pollable)
    }

    pub(super) fn make_ready(&mut self, thread: ThreadId) {
        let waker =
            self.current().or(self.model.tally.last_thread()).filter(|&waker| waker != thread);
        if let Some(wait) = self.thread_mut(thread).wait_mut() {
            wait.ready = true;
            wait.woken_by = waker.filter(|_| wait.what != Awaited::Retry);
        }
    }

    pub(super) fn tid(&self, thread: ThreadId) -> Tid {
        self.target.threads().tid(thread).unwrap_or(Tid(self.target.procfs().pid))
    }

    /// The latest thread that the program has known by this tid.
    pub fn thread_with_tid(&self, seen_tid: i32) -> Option<ThreadId> {
        let mut all = (0..self.model.threads.len()).rev().map(ThreadId::from_index);
        all.find(|&thread| self.thread(thread).seen_tid == seen_tid)
    }

    pub fn registers(&mut self, thread: ThreadId) -> Result<Registers> {
        self.target.registers(thread)
    }

    pub fn pc(&mut self, thread: ThreadId) -> Result<u64> {
        Ok(self.registers(thread)?.pc())
    }
}
