//! Finding a schedule that fails, shrinking it, and working out what decides it.

mod bug;
mod driver;
mod explain;
mod failure;
mod liveness;
pub mod native;
mod op;
mod overtime;
mod plan;
mod profile;
mod progress;
mod rerun;
mod runner;
mod sampling;
mod search;
mod sequential;
mod shrink;
mod sites;
pub mod strategies;
pub mod summary;
mod trace;
mod unwatched;
mod watched;
mod watcher;
mod worker;

pub use self::bug::{Bug, Size};
pub use self::explain::{Examiner, SHRINK_TIME, bug_on_one_screen, failure_on_one_screen};
pub use self::failure::{Expectations, Judge, Verdict};
pub use self::op::{Kind, Op};
pub use self::plan::RunPlan;
pub use self::profile::{Knowledge, accesses_on_lines};
pub use self::progress::Progress;
pub use self::rerun::Rerun;
pub use self::runner::Runner;
pub use self::search::{Found, Search};
pub use self::watcher::Watcher;
