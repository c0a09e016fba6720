//! How far a command runs the program, and why it stops.

use rustc_hash::FxHashSet;

use crate::arch::Registers;
use crate::debug::Incident;
use crate::machine::Signalled;
use crate::mi::Fields;
use crate::schedule::{Clock, Outcome, ThreadId};

pub(super) enum Goal<'a> {
    End,
    Switch(u64),

    /// Until a hidden breakpoint with this number is hit.
    Breakpoint(u32),
    Step(&'a mut Stepping),
    /// Until GDB holds the process that it is to.
    Debuggee,
}

pub(super) enum Halt {
    Switch,
    /// A breakpoint, catchpoint or watchpoint of the user's.
    Hit(Fields),
    /// The same for one that GDB cannot see, in the selected thread: its number, and what to say.
    Noticed(u32, String),
    /// The goal's breakpoint, or the end of a step.
    Arrived(ThreadId),
    Incident(Incident),
    Signal(Signalled),
    /// The thread is about to end GDB's process with an error, and others will go on.
    Dying(ThreadId, Outcome),
    Interrupted,
    Ended(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StepKind {
    Step,
    Next,
    /// `until` without a location.
    Until,
    Finish,
    StepInstruction,
    NextInstruction,
    /// To a location in this frame, or with `anywhere` in any.
    Location {
        anywhere: bool,
    },
}

pub(super) struct Stepping {
    pub thread: ThreadId,
    pub kind: StepKind,
    /// The stack pointer of the caller of the frame in which it began. It is lower for a callee.
    pub frame: u64,
    /// That frame's depth as GDB counts it, inlined calls included.
    pub depth: u64,
    pub line: Option<u64>,
    pub pc: u64,
    pub start: (Clock, Registers),
    pub locations: Vec<u64>,
    pub hidden: Vec<u32>,
    /// The addresses that those are at.
    pub trapped: FxHashSet<u64>,
    /// The last thing that ran the thread may have been a step of GDB's.
    pub asked_gdb: bool,
    /// What GDB said of the function's result.
    pub returned: Option<String>,
}
