//! Finding a schedule that fails, shrinking it, and working out what decides it.

mod bug;
mod delays;
mod driver;
mod explain;
mod failure;
mod fairness;
pub mod native;
mod op;
mod overtime;
mod profile;
mod progress;
mod rerun;
mod runner;
mod search;
mod shrink;
mod sites;
mod sleepers;
pub mod strategies;
pub mod summary;
mod trace;
mod unwatched;
mod watched;
mod watcher;
mod worker;

pub use self::bug::{Bug, Size};
pub use self::explain::{Examiner, SHRINK_TIME, bug_on_one_screen};
pub use self::failure::{Failure, Judge, Verdict};
pub use self::op::{Kind, Op};
pub use self::profile::accesses_on_lines;
pub use self::progress::Progress;
pub use self::rerun::Rerun;
pub use self::search::{Found, Search};
pub use self::watcher::Watcher;
pub use self::worker::RunPlan;
