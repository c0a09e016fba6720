//! A cheap reading of the time.

use std::cell::Cell;
use std::time::Instant;

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime};

/// Up to one tick of the kernel ago, which is 10 ms at most. A tracer does [without the counter](super::time_stamps),
/// so the exact time costs it a system call.
pub fn roughly_now() -> Instant {
    thread_local! {
        static LAST: Cell<Option<(TimeSpec, Instant)>> = const { Cell::new(None) };
    }
    let Ok(tick) = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE) else { return Instant::now() };
    let last =
        LAST.get().filter(|(last, _)| *last == tick).unwrap_or_else(|| (tick, Instant::now()));
    LAST.set(Some(last));
    last.1
}
