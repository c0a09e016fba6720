//! Threads, and what they do to the state that they share.

use core::fmt;

/// A thread's number: 1 for main, then in order of creation, as in GDB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadId(pub u32);

impl ThreadId {
    pub const MAIN: Self = Self(1);

    pub fn index(self) -> usize {
        (self.0 as usize).wrapping_sub(1)
    }

    pub fn from_index(index: usize) -> Self {
        Self(index as u32 + 1)
    }
}

impl fmt::Display for ThreadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a function does to the object in its first argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SyncKind {
    Create,
    Join,
    /// Waits for a mutex.
    Lock,
    /// Takes a mutex or a lock of another kind, or waits on a semaphore or barrier, in some other way.
    Acquire,
    Unlock,
    ConditionWait,
    /// Signal, broadcast and post.
    Notify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// No operation in particular: the thread starts, or goes on after a wait or a preemption.
    Resume,
    Read,
    Write,
    /// The first half of an unlocked read-modify-write. A `Write` follows.
    Load,
    Atomic,
    Sync(SyncKind),
    Free,
    /// A return from a function whose frame other threads use.
    Return,
    Call,
    /// The end of the process.
    Exit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Op {
    pub kind: Kind,
    /// The same for threads that are at the same place in the user's code, in every run.
    pub place: u64,
    /// The memory that it acts on, by a number that is the same in every process that sees it.
    pub object: u64,
    pub size: u64,
}

impl Op {
    pub fn plain(kind: Kind, place: u64) -> Self {
        Self { kind, place, object: 0, size: 0 }
    }

    /// The second half of a [`Kind::Load`].
    pub fn store(self) -> Self {
        Self { kind: Kind::Write, place: !self.place, ..self }
    }

    pub fn writes(&self) -> bool {
        !matches!(self.kind, Kind::Resume | Kind::Read | Kind::Load)
    }

    /// Whether it competes for its object. An unlock or a join only follows from something that did.
    pub fn contends(&self) -> bool {
        self.object != 0
            && !matches!(self.kind, Kind::Resume | Kind::Sync(SyncKind::Unlock | SyncKind::Join))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.object < other.object.saturating_add(other.size)
            && other.object < self.object.saturating_add(self.size)
    }

    /// Whether their order can matter.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let both_calls = self.kind == Kind::Call && other.kind == Kind::Call;
        both_calls
            || self.kind == Kind::Exit
            || other.kind == Kind::Exit
            || (self.overlaps(other) && (self.writes() || other.writes()))
    }
}

/// An operation that a thread has carried out.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub thread: ThreadId,
    pub op: Op,
    /// The first four bytes that it has found in its object, before any write of its own.
    pub value: u32,
}

/// So many bytes below the stack pointer count as the frame of a function that returns.
pub const RETURNING_FRAME: u16 = 512;
const SHADOW: core::ops::Range<u64> = 0x7fff_8000..0x1000_7fff_8000;

/// The byte of AddressSanitizer's shadow memory that stands for an address.
pub fn shadow_of(address: u64) -> u64 {
    SHADOW.start + (address >> 3)
}

/// The address that a byte of AddressSanitizer's shadow memory stands for, with the seven after it.
#[inline]
pub fn shadowed_by(address: u64) -> Option<u64> {
    SHADOW.contains(&address).then(|| (address - SHADOW.start) << 3)
}
