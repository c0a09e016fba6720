//! Finding a schedule that fails, shrinking it, and working out what decides it.

mod bug;
mod code;
mod delays;
mod driver;
mod examine;
mod failure;
mod fairness;
mod guided;
mod knowledge;
mod lab;
mod legs;
pub mod native;
mod observer;
mod op;
mod overtime;
mod patience;
mod progress;
mod rerun;
mod scout;
mod search;
mod shrink;
mod sleepers;
pub mod strategies;
pub mod unwatched;
mod worker;

pub use self::bug::Bug;
pub use self::code::accesses_on_lines;
pub use self::examine::{Examiner, SHRINK_TIME};
pub use self::failure::{Failure, Judge, Verdict};
pub use self::op::{Kind, Op};
pub use self::progress::Progress;
pub use self::rerun::Rerun;
pub use self::search::{Found, Search, Watcher};
pub use self::shrink::Size;
pub use self::worker::Order;
