//! Finding a schedule that fails.

mod bug;
mod delays;
mod driver;
mod failure;
mod found;
mod guide;
mod limits;
pub mod native;
mod pacer;
mod plain;
mod plan;
pub mod planners;
mod progress;
mod rerun;
mod runner;
mod sampling;
mod search;
pub mod sites;
pub mod summary;
mod trace;
mod trials;
mod unwatched;
mod watcher;
mod worker;

pub use self::bug::{Bug, Size};
pub use self::failure::{Expectations, Failure, Judge, Verdict};
pub use self::found::Found;
pub use self::guide::Guide;
pub use self::pacer::Pacer;
pub use self::plain::output_of;
pub use self::plan::{Role, RunPlan};
pub use self::progress::Progress;
pub use self::rerun::Rerun;
pub use self::runner::Runner;
pub use self::search::Search;
pub use self::watcher::Watcher;
