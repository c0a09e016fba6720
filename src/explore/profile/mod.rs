//! Learning what to watch: which instructions race, and what the program's loops wait for.

mod code;
mod discoveries;
mod knowledge;
mod orders;
mod probes;
mod profiler;
mod races;
mod recent;
mod shadow;

pub use self::code::accesses_on_lines;
pub use self::discoveries::{Discoveries, TIMERS, WaitFindings, WaitKind, wait_kind};
pub use self::knowledge::{Knowledge, SHORT_RUN_STEPS};
pub use self::orders::OrderWatch;
pub use self::probes::{Arrival, ProbeSite, Probes, Purpose};
pub use self::profiler::{Profiler, RARE};
