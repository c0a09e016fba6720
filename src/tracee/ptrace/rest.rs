//! Leaving the processor to others now and then.
//!
//! A tracer and a thread that hand one processor back and forth can keep the tasks of every other
//! scheduling group off it for seconds, the kernel's own too (seen on Linux 6.18). Yielding does not
//! help: the whole group has to sleep. So all tracers on a machine rest at the same moments.

use std::cell::Cell;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// Other tasks wait this long at most, and the rest costs tracers under one per cent.
const PERIOD: Duration = Duration::from_millis(100);
const REST: Duration = Duration::from_micros(600);
/// Where stops are frequent enough to do harm, this many take less than a rest.
const STOPS_PER_LOOK: u32 = 8;

/// To be called at every stop.
pub(super) fn rest_if_due() {
    thread_local! {
        static STOPS: Cell<u32> = const { Cell::new(0) };
    }
    if STOPS.replace((STOPS.get() + 1) % STOPS_PER_LOOK) == 0
        && let Ok(now) = clock_gettime(ClockId::CLOCK_MONOTONIC)
    {
        let into_period = Duration::from(now).as_nanos() % PERIOD.as_nanos();
        std::thread::sleep(REST.saturating_sub(Duration::from_nanos(into_period as u64)));
    }
}
