//! What the stream of a run is made of.

use crate::schedule::{Place, ThreadId};

/// A thread's nth arrival at a place, counted from its start. It names the same step in an edited schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Arrival {
    pub thread: ThreadId,
    pub place: Place,
    pub nth: u64,
}

/// The running thread has come to a site, or has got memory from an allocator.
#[derive(Clone, Copy)]
pub struct Step {
    /// `None` for the allocator's answer.
    pub site: Option<u32>,
    /// Which of its thread's arrivals there it is.
    pub nth: u64,
    /// What `Watched::values` asks for, in that order.
    pub values: [u64; 3],

    /// Whether it does its load now, and its store. An instruction that is split does them in two steps.
    pub halves: [bool; 2],
}
