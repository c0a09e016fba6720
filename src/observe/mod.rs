//! One stream of the steps that threads take, and what watches it: the profile, the coverage of orders, and
//! the counts that shrinking edits by. The history of an explanation is a further observer.

mod allocators;
mod code;
mod counts;
mod discoveries;
mod footprint;
mod knowledge;
mod libc_locks;
mod lifetimes;
mod orders;
mod panics;
mod probes;
mod profiler;
mod races;
mod recent;
mod shadow;
mod step;
mod stream;
mod stretches;
mod watched;

pub use self::allocators::size_asked;
pub use self::code::accesses_on_lines;
pub use self::code::is_watched;
pub use self::counts::Counts;
pub use self::discoveries::{CLOCK, Discoveries, TIMERS, WaitFindings};
pub use self::footprint::{FRAMEWORKS, Footprint, Tracker};
pub use self::knowledge::Knowledge;
pub use self::libc_locks::libc_locks;
pub use self::lifetimes::BadUse;
pub use self::orders::Orders;
pub use self::panics::Panics;
pub use self::probes::{ProbeSite, Probes, Purpose};
pub use self::step::{Arrival, Step};
pub use self::stream::{Stream, stands_before};
pub use self::stretches::Profile;
pub use self::watched::{Watched, value_of};
