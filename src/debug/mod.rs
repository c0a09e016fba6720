//! The timeline of a debugging session: going to any instruction of a run, in either direction.
//!
//! Probes at every loop and function make the run count its own *time*. A *moment* is such a time, and the
//! registers that tell it from the few other instructions that have the same. Going back is going forward
//! from a checkpoint.

mod backwards;
mod branches;
mod catching;
mod checkpoints;
mod diversion;
mod forwards;
mod incidents;
mod landmarks;
mod lines;
mod marks;
mod policy;
mod race;
mod run;
pub mod status;
mod timeline;
mod timing;
mod trails;

pub use self::branches::Branches;
pub use self::catching::Caught;
pub use self::forwards::StepRange;
pub use self::incidents::Incident;
pub use self::landmarks::Landmark;
pub use self::lines::BackStep;
pub use self::marks::MarkCommand;
pub use self::policy::DebugPolicy;
pub use self::run::{Run, Traps};
pub use self::timeline::{Stop, StopCause};
