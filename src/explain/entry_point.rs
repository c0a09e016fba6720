//! Where a replay's own probes begin.

use crate::engine::{Point, SliceView};
use crate::error::Result;

/// Finds the program's entry point. A search begins later, at the first thread, but memory is allocated and locks are taken before that.
#[derive(Default)]
pub struct EntryPoint {
    entry: Option<u64>,
    is_past: bool,
}

impl EntryPoint {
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
