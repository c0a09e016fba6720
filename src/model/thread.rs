//! A thread, and what it waits for.

use super::time::Deadline;
use crate::arch::{CONTROL_BLOCK_SIZE, Call, Registers};
use crate::core::futex::FutexKey;
use crate::core::threads;
use crate::schedule::{Clock, ProcessId, ThreadId};

/// What a thread that cannot go on is waiting for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Awaited {
    Futex {
        key: FutexKey,
        address: u64,
        bitset: u32,
        /// For a futex that a process outside the schedule may wake: the value that the thread saw.
        shared: Option<u32>,
    },
    /// A priority-inheriting lock.
    Lock { key: FutexKey, address: u64 },
    /// The exit, stop or continuation of a child in the schedule.
    Child,
    /// The `exec` or exit of this child, which has borrowed the thread's memory.
    Vfork(ProcessId),
    /// Its deadline or, without one, a signal.
    Sleep,
    /// Descriptors, with `poll` events.
    Files(Vec<(i32, i16)>),
    /// One of these signals.
    Signals(u64),
    /// Something that can only be found out by trying again, such as a lock on a file.
    Retry,
    /// A change to what a spin loop reads: addresses, and the bytes that are there.
    Memory(Vec<(u64, Vec<u8>)>),
}

impl Awaited {
    /// Whether only another thread's call can end it, short of a time-out or a signal.
    pub fn needs_wake(&self) -> bool {
        matches!(
            self,
            Self::Futex { shared: None, .. } | Self::Lock { .. } | Self::Child | Self::Vfork(_)
        )
    }
}

#[derive(Clone, Debug)]
pub struct Wait {
    pub what: Awaited,
    pub deadline: Option<Deadline>,
    /// The call, and the registers at its resumption address. A spin loop has none.
    pub call: Option<(Call, Registers)>,
    /// The result, once a wake has decided it.
    pub result: Option<i64>,
    pub woken_by: Option<ThreadId>,
    /// What it waits for has happened, or is worth looking at again.
    pub ready: bool,
    /// Bytes that the call has already moved.
    pub done: u64,
    /// For a call with many messages: how many have gone before the one that those belong to.
    pub messages: Option<u64>,
    /// A descriptor that it has opened, and returns if it is not interrupted.
    pub opened: Option<i32>,
    /// The signal mask for the length of the call.
    pub mask: Option<u64>,
    pub restart: Restart,
}

/// What becomes of a blocked call when a signal handler runs. See signal(7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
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

    /// Its deadline, as the core knows it.
    pub fn timing(&self) -> Option<threads::Deadline> {
        let is_sleep = self.what == Awaited::Sleep || self.what == Awaited::Files(Vec::new());
        self.deadline.map(|Deadline { at, length, .. }| threads::Deadline { at, length, is_sleep })
    }

    pub fn new(what: Awaited, deadline: Option<Deadline>, restart: Restart) -> Self {
        let (call, result, woken_by, mask) = (None, None, None, None);
        Self {
            what,
            deadline,
            call,
            result,
            woken_by,
            ready: false,
            done: 0,
            messages: None,
            opened: None,
            mask,
            restart,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub enum State {
    #[default]
    Ready,
    Waiting(Box<Wait>),
    Exited,
}

/// Where the running thread is in a system call that has not blocked.
#[derive(Clone, Copy, Debug, Default)]
pub enum CallState {
    #[default]
    Outside,
    /// The call is still to be handled. The registers are those at its resumption address.
    Entering(Call, Registers),
    /// The kernel will make the call when the thread is next let go.
    Passing(Call),
}

#[derive(Clone, Debug, Default)]
pub struct Thread {
    pub process: ProcessId,
    pub call: CallState,
    pub state: State,
    pub clock: Clock,
    /// Its arrivals at probes that count work. Unlike its clock, that is no part of a schedule.
    pub work: u64,
    /// The logical time that has passed in its finished slices.
    pub processor_time: u64,
    /// It stands at this address, and the probe there has run already.
    pub probed_at: Option<u64>,
    /// The address of its start function, where that was found.
    pub start: Option<u64>,
    /// The tid that the program sees.
    pub seen_tid: i32,
    /// Cleared and woken when it exits.
    pub clear_tid: u64,
    /// The thread pointer and deadline that its clock was last set to.
    pub armed: Option<(u64, u64)>,
    /// The thread pointer at which glibc's control block has been found.
    pub checked_block: Option<u64>,
    /// The policy has been told of the watch, or the call, at which it stands.
    pub told_of_watch: bool,
    pub told_of_call: bool,
    /// In real time: it has not moved since a handler returned. A fast timer's next signal must wait for that.
    pub has_left_handler: bool,
    /// What a split instruction has loaded, and from where.
    pub loaded: Option<(u64, Vec<u8>)>,
    /// The stores in its buffer, which are made when it next runs.
    pub buffered: Vec<(u64, Vec<u8>)>,
    /// Its next slice runs with its stores held back, until so many loads have passed them.
    pub buffers_for: Option<u8>,
    /// The return address and stack pointer of a condition wait that was woken for no reason.
    pub spurious_return: Option<(u64, u64)>,
    /// For each [`Base`]: its last reading of that clock, less logical time then.
    pub readings: [Option<i128>; 2],
    /// Those of the [`TRAP_SIGNALS`](super::TRAP_SIGNALS) that the program has blocked in it.
    pub blocked_traps: u64,
    /// The processors that it has asked for. In truth all threads stay on one.
    pub affinity: Option<Vec<u8>>,
    pub priority: super::Priority,
}

impl Thread {
    pub fn wait(&self) -> Option<&Wait> {
        match &self.state {
            State::Waiting(wait) => Some(wait),
            _ => None,
        }
    }

    pub fn wait_mut(&mut self) -> Option<&mut Wait> {
        match &mut self.state {
            State::Waiting(wait) => Some(wait),
            _ => None,
        }
    }

    pub fn entering(&self) -> Option<(Call, Registers)> {
        match self.call {
            CallState::Entering(call, registers) => Some((call, registers)),
            _ => None,
        }
    }

    pub fn passing(&self) -> Option<Call> {
        match self.call {
            CallState::Passing(call) => Some(call),
            _ => None,
        }
    }

    pub fn take_entering(&mut self) -> Option<(Call, Registers)> {
        self.entering().inspect(|_| self.call = CallState::Outside)
    }

    pub fn take_passing(&mut self) -> Option<Call> {
        self.passing().inspect(|_| self.call = CallState::Outside)
    }

    /// The call that it is entering or is blocked in.
    pub fn pending_call(&self) -> Option<(Call, Registers)> {
        self.entering().or(self.wait().and_then(|wait| wait.call))
    }

    /// Whether a `pthread_t` stands for it: that is the address of its control block.
    pub fn has_handle(&self, handle: u64) -> bool {
        self.clear_tid.wrapping_sub(handle) < CONTROL_BLOCK_SIZE
    }

    /// Whether polling it is pointless: it cannot run until something changes this record.
    pub(super) fn is_dormant(&self) -> bool {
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
