//! Sparing a program that writes often a stop for each write.

use rustc_hash::FxHashMap;

use crate::arch::SYSTEM_CALL_LENGTH;
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::policy::PerMemory;

/// Finding room for a probe takes a survey of all of libc, which a program that writes little should not pay for.
const WRITES_BEFORE_PROBE: u64 = 256;

/// Plants a probe at each call of `write` that has stopped threads often.
#[derive(Default)]
pub struct WriteProbes {
    /// For each transition address.
    stops: PerMemory<FxHashMap<u64, u64>>,
}

impl WriteProbes {
    /// To be called at each point.
    pub fn keep_up(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        let (stops, entering) = (self.stops.current(view), view.thread(view.running()).entering());
        let (Point::BeforeCall(_), Some((call, registers))) = (point, entering) else {
            return Ok(());
        };
        if call.number != libc::SYS_write {
            return Ok(());
        }
        let transition = registers.pc() - SYSTEM_CALL_LENGTH;
        let here = stops.entry(transition).or_default();
        *here += 1;
        if *here == WRITES_BEFORE_PROBE { view.plant_write_probe(transition) } else { Ok(()) }
    }
}
