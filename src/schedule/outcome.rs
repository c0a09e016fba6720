//! How a run ended. These types are stored like those of [`super::model`].

use serde::{Deserialize, Serialize};
use std::fmt;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// The program exited with this status.
    Exit(u8),
    /// This signal ended it.
    Signal(u8),
    /// No thread could ever run again.
    Deadlock,
    /// It ran out of time, or could make no more progress.
    Timeout,
    /// It was ended early, on request.
    Stopped,
    /// It left its schedule.
    Diverged,
    /// A search has ended it, just before a thread would have used dead memory.
    Misuse(Misuse),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Misuse {
    UseAfterFree,
    DoubleFree,
    /// Of another thread's stack frame.
    UseAfterReturn,
}

impl Misuse {
    pub const ALL: [Self; 3] = [Self::UseAfterFree, Self::DoubleFree, Self::UseAfterReturn];
}

impl Outcome {
    /// The exit status of `record` and `replay`.
    pub fn exit_status(self) -> u8 {
        match self {
            Self::Exit(status) => status,
            Self::Signal(number) => 128_u8.wrapping_add(number),
            Self::Deadlock | Self::Timeout => 124,
            Self::Diverged => 123,
            Self::Misuse(_) => Self::Signal(libc::SIGABRT as u8).exit_status(),
            Self::Stopped => 0,
        }
    }

    /// Whether a process has died of its own fault.
    pub(crate) fn is_crash(self) -> bool {
        let faults =
            [libc::SIGSEGV, libc::SIGABRT, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP];
        matches!(self, Self::Signal(number) if faults.contains(&number.into()))
    }

    /// `outcome.kind` in JSON reports.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Exit(_) => "exit",
            Self::Signal(_) => "signal",
            Self::Deadlock => "deadlock",
            Self::Timeout => "timeout",
            Self::Stopped => "stopped",
            Self::Diverged => "diverged",
            Self::Misuse(Misuse::UseAfterFree) => "use-after-free",
            Self::Misuse(Misuse::DoubleFree) => "double-free",
            Self::Misuse(Misuse::UseAfterReturn) => "use-after-return",
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Exit(status) => write!(f, "exit status {status}"),
            Self::Signal(number) => f.write_str(&super::signal_name(number.into())),
            Self::Deadlock => f.write_str("a deadlock"),
            Self::Timeout => f.write_str("a time-out"),
            Self::Stopped => f.write_str("an early stop"),
            Self::Diverged => f.write_str("a divergence"),
            Self::Misuse(_) => write!(f, "a {}", self.kind().replace('-', " ")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ending {
    pub outcome: Outcome,
    /// The slices' checks again, over the whole run and at full width.
    pub check: Option<u64>,
}
