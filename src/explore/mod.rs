//! Finding a schedule that fails.

mod aims;
mod bug;
mod delays;
mod driver;
mod failure;
mod found;
mod guide;
mod host;
mod limits;
pub mod native;
mod pacer;
mod plain;
mod plan;
pub mod planners;
mod progress;
mod questions;
mod reduce;
mod rerun;
mod runner;

mod search;
pub mod sites;
mod snapshots;
pub mod summary;
mod suspects;
mod trace;
mod tree;
mod trials;
mod unwatched;
mod variation;
mod watcher;
mod worker;

pub use self::bug::{Bug, Size, need_at_start, provenance_of};
pub use self::failure::{Expectations, Failure, Judge, Verdict};
pub use self::found::Found;
pub use self::guide::Guide;
pub use self::pacer::Pacer;
pub use self::plain::output_of;
pub use self::plan::{Role, RunPlan};
pub use self::progress::Progress;
pub use self::rerun::Rerun;
pub use self::runner::{Runner, Threads};
pub use self::search::Search;
pub use self::suspects::Suspect;
pub use self::tree::is_long;
pub use self::watcher::Watcher;
