//! Who runs next, and when: futex queues, virtual time, liveness and the strategies of a search.
//!
//! It makes no system call and allocates nothing. Its state is plain data without pointers, so it can lie in
//! memory that two processes share, and its tests need no process. Whoever runs the threads tells it what they
//! do, and carries out what it decides. All times are logical nanoseconds.

pub mod choice;
pub mod futex;
mod list;
pub mod liveness;
mod scheduler;
mod step;
pub mod strategies;
#[cfg(test)]
mod tests;
pub mod time;
mod words;

pub use self::scheduler::{Pace, Scheduler};
pub use self::step::{Kind, Op, Step, SyncKind, ThreadId};

/// The most threads that can be alive at once.
pub const MAX_THREADS: usize = 1 << 16;
