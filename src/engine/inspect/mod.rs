//! Describing a run in the user's terms: where threads are, and what they wait for.

mod blockage;
mod names;
mod pthreads;
mod sites;
mod summary;

pub use self::sites::{SiteKey, ThreadReport};
pub use self::summary::RunReport;
