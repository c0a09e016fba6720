//! Where a replay's own probes begin, and whether a thread has carried out what one has logged.

use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::explore::shrink::Counts;
use crate::schedule::{End, Place};

/// Finds the program's entry point. A search begins later, at the first thread, but memory is allocated and locks are taken before that.
#[derive(Default)]
pub struct Outset {
    entry: Option<u64>,
    is_past: bool,
}

impl Outset {
    /// To be called at each point.
    pub fn is_here(&mut self, view: &mut SliceView, point: Point) -> Result<bool> {
        if self.is_past {
            return Ok(false);
        }
        let program = view.space().program();
        let entry = program.address(program.image.entry());
        if self.entry.replace(entry).is_none() {
            view.observe(entry)?;
        }
        let thread = view.running();
        self.is_past = point == Point::Watch(entry) || view.pc(thread)? == entry;
        if self.is_past {
            view.unobserve(entry)?;
        }
        Ok(self.is_past)
    }
}

/// Whether a slice that ends at `address` leaves its thread before the operation at `place`, whose arrival has been counted.
pub fn stands_before(
    view: &SliceView,
    end: End,
    address: u64,
    place: Place,
    is_sync: bool,
) -> bool {
    let space = view.space();
    // A thread is preempted past our interposer, at the function itself.
    let is_entering =
        is_sync && space.sync_function_at(address).is_some() && space.runtime_at(address).is_none();
    let is_there = space.place(address) == place
        && (view.thread(view.running()).probed_at == Some(address)
            || Counts::includes_present(view, address));
    (end.is_preemption() || end == End::Spinning) && (is_there || is_entering)
}
