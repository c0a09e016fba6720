//! Operations: what a thread is about to do at a scheduling point.

use crate::arch::{Access, AccessKind};
use crate::mapping::SyncKind;
use crate::model::World;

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
    Call,
    /// The end of the process.
    Exit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Op {
    pub kind: Kind,
    /// The same for threads that are at the same place in the user's code, in every run.
    pub place: u64,
    /// The memory that it acts on, as [`World::object`] names it.
    pub object: u64,
    pub size: u64,
}

impl Op {
    pub fn plain(kind: Kind, place: u64) -> Self {
        Self { kind, place, object: 0, size: 0 }
    }

    /// What an instruction does when its operand is at `object`.
    pub fn of_access(access: &Access, object: u64) -> Self {
        let kind = match access.kind {
            AccessKind::Read => Kind::Read,
            AccessKind::Write => Kind::Write,
            AccessKind::Update => Kind::Load,
            AccessKind::Atomic => Kind::Atomic,
        };
        Self { kind, place: 0, object, size: access.size() as u64 }
    }

    /// From an operation on an address of the current process.
    pub fn across_processes(self, world: &World) -> Self {
        Self { object: if self.object == 0 { 0 } else { world.object(self.object) }, ..self }
    }

    /// The second half of a [`Kind::Load`].
    pub fn store(self) -> Self {
        Self { kind: Kind::Write, place: !self.place, ..self }
    }

    pub fn writes(&self) -> bool {
        !matches!(self.kind, Kind::Resume | Kind::Read | Kind::Load)
    }

    pub fn is_access(&self) -> bool {
        matches!(self.kind, Kind::Read | Kind::Write | Kind::Load | Kind::Atomic | Kind::Free)
    }

    /// Whether it competes for its object. An unlock or a join only follows from something that did.
    pub fn contends(&self) -> bool {
        self.object != 0
            && !matches!(self.kind, Kind::Resume | Kind::Sync(SyncKind::Unlock | SyncKind::Join))
    }

    /// Whether their order can matter.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let overlap = self.object < other.object.saturating_add(other.size)
            && other.object < self.object.saturating_add(self.size);
        let both_calls = self.kind == Kind::Call && other.kind == Kind::Call;
        both_calls
            || self.kind == Kind::Exit
            || other.kind == Kind::Exit
            || (overlap && (self.writes() || other.writes()))
    }
}
