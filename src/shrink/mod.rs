//! Making a failing schedule small, by editing it and running each edit.

mod guided;
mod segments;
mod shrinker;

pub use self::guided::Guided;
pub use self::segments::{Preemption, Segment, preempted_places, segments_of};
pub use self::shrinker::Shrinker;
