//! Probes: counting and logging inside the program, without a stop.
//!
//! A *window* of neighbouring instructions moves to a trampoline, with a probe ahead of some of them,
//! and a jump takes its place. This module works out what to write where. `machine` writes it, and
//! translates addresses so that nothing above it ever sees a trampoline.

mod loops;
mod patcher;
mod stretch;
mod survey;

pub use self::loops::loop_sites;
pub use self::patcher::{Edit, Moved, Patcher, Probe};
