//! Who runs next, and when: futex queues, virtual time, liveness and the strategies of a search.
//!
//! It makes no system call and allocates nothing. Its state is plain data without pointers, so it can lie in
//! memory that two processes share, and its tests need no process. Two parties run it: the engine while a
//! thread is stopped, and the runtime inside the program. Each is a [`Host`], which tells it what the threads do and
//! carries out what it decides. All times are logical nanoseconds.

mod buffering;
pub mod choice;
mod delays;
pub mod futex;
pub mod gates;
pub mod list;
pub mod liveness;
pub mod log;
mod looks;
pub mod meetings;
mod points;
mod scheduler;
pub mod script;
mod step;
pub mod strategies;
#[cfg(test)]
mod tests;
pub mod threads;
pub mod time;
mod turns;
pub mod window;
mod words;

pub use self::buffering::Buffering;
pub use self::points::{Call, Host, Point};
pub use self::scheduler::{Pace, Scheduler};
pub use self::step::{Kind, Op, RETURNING_FRAME, Step, SyncKind, ThreadId, shadow_of, shadowed_by};
pub use self::turns::{Decision, Leaving};

/// The most threads that can be alive at once.
pub const MAX_THREADS: usize = 1 << 16;
