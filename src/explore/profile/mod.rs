//! Learning what to watch: which instructions race, and what the program's loops wait for.

mod code;
mod discoveries;
mod knowledge;
mod lessons;
mod profiler;

pub use self::code::accesses_on_lines;
pub use self::discoveries::{Discoveries, Targets, WaitKind, wait_kind};
pub use self::knowledge::Knowledge;
pub use self::lessons::{Guesses, Lesson, reads_of_loop};
pub use self::profiler::Profiler;
