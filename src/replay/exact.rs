//! Forcing one recorded slice, and checking it.
//!
//! The deadline brings the thread to the right tick at full speed. Only then is the replay breakpoint
//! planted, so a switch costs the same however long its slice is.

use std::time::{Duration, Instant};

use crate::arch::{Registers, abi};
use crate::engine::{Decision, Point, SliceView, View};
use crate::error::Result;
use crate::schedule::{End, Schedule, Site, Slice};

/// A slice that took less than a second may use this much processor time in replay.
const LEAST_BUDGET: Duration = Duration::from_secs(10);
/// Replay on a slower machine, or under GDB, may take this many times as long.
const SLOWDOWN: u32 = 20;
/// After this long, a slice that should be over is checked for an endless loop.
const SUSPICION: Duration = Duration::from_secs(1);

/// How the run differs from the slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Difference {
    /// It has gone past the end.
    Overran,
    /// It is taking far too long to get there.
    Overdue,
    Ended(End),
    /// It came to the right place, with other calls or other output.
    Contents,
}

#[derive(Clone)]
pub struct Exact {
    pub expected: Slice,
    /// Which bits of a state's fingerprint must agree.
    resemblance: u64,
    planted: Option<u64>,
    /// The thread's processor time, the time of day and its registers, when it was last halted.
    last_seen: Option<(Duration, Instant, Registers)>,
    used: Duration,
    /// How often it has been halted on its way to a spin.
    halts: u64,
}

impl Exact {
    pub fn new(expected: Slice, resemblance: u64) -> Self {
        Self {
            expected,
            resemblance,
            planted: None,
            last_seen: None,
            used: Duration::ZERO,
            halts: 0,
        }
    }

    /// Where the slice is to end, once that module has been loaded.
    pub fn address(&self, view: &View, schedule: &Schedule) -> Option<u64> {
        let Site { place, operation, .. } = &schedule.sites[self.expected.site as usize];
        let Some(index) = place.module else { return Some(place.offset.loaded(0)) };
        let (recorded, space) = (&schedule.modules[index as usize], view.space());
        if let Some(module) = space.modules().iter().find(|module| module.image.id == recorded.id) {
            return Some(module.address(place.offset));
        }
        // Another build of our preloaded library has its functions at other offsets. A slice can end in
        // an interposer only at its entry, since the engine takes a thread out of one that has ticked.
        let preload = space.preload().filter(|_| recorded.path == abi::PRELOAD_NAME.as_bytes())?;
        Some(space.interposer(operation).unwrap_or(preload.address(place.offset)))
    }

    pub fn review(
        &mut self,
        view: &mut SliceView,
        schedule: &Schedule,
        point: Point,
    ) -> Result<Result<Decision, Difference>> {
        let (span, wanted) = (view.span(), self.expected.span);
        if span.calls > wanted.calls || span.ticks > wanted.ticks {
            return Ok(Err(Difference::Overran));
        }
        if let Point::BeforeCall(_) = point {
            return Ok(match self.expected.end {
                _ if span.calls < wanted.calls => Ok(Decision::Go),
                End::BeforeCall => Ok(Decision::Switch),
                _ => Err(Difference::Overran),
            });
        }
        if point == Point::Halted && self.is_overdue(view) {
            return Ok(Err(Difference::Overdue));
        }
        let at_breakpoint = matches!(
            self.expected.end,
            End::Reached { .. } | End::Split { .. } | End::Resembling { .. }
        );
        let ticks_left = wanted.ticks - span.ticks;
        // One tick too many shows at once that the run has left the schedule.
        view.allow_ticks(if at_breakpoint && ticks_left > 0 {
            ticks_left
        } else {
            ticks_left.saturating_add(1)
        });
        if span == wanted && self.expected.end == End::Spinning {
            view.look_for_spins();
            // The engine does not look at a loop that has a probe, unless it is asked. A look takes long, so ask less and less often.
            if point == Point::Halted && view.arrivals() != Default::default() {
                self.halts += 1;
                if self.halts.is_power_of_two() {
                    view.look_for_endless_loop();
                }
            }
        }
        match self.address(view, schedule).filter(|_| span == wanted && at_breakpoint) {
            Some(address) => self.seek(view, address, point).map(Ok),
            None => Ok(Ok(Decision::Go)),
        }
    }

    /// The clock is right. What remains is to count arrivals at the address.
    fn seek(&mut self, view: &mut SliceView, address: u64, point: Point) -> Result<Decision> {
        // GDB is left to find the place itself; ptrace saves that stop, unless it would pass over a probe.
        let pc = view.pc(self.expected.thread)?;
        if !view.has_slow_stops() && !view.has_step_probe(pc) {
            view.leave_runtime()?;
        }
        let counted = self.planted.is_none() || matches!(point, Point::Watch(_));
        if counted && view.pc(self.expected.thread)? == address {
            match (self.expected.end, view.position()?) {
                (End::Reached { hits }, found) if found == Some(hits) => {
                    return Ok(Decision::Switch);
                }
                (End::Split { hits }, found) if found == Some(hits) => return Ok(Decision::Split),
                (End::Resembling { state }, _)
                    if (view.state_fingerprint()? ^ state) & self.resemblance == 0 =>
                {
                    return Ok(Decision::Switch);
                }
                _ => {}
            }
        }
        if self.planted.replace(address).is_none() {
            view.watch_position(address)?;
            if let End::Reached { hits } | End::Split { hits } = self.expected.end {
                view.skip_to_hit(address, hits);
            }
        }
        Ok(Decision::Go)
    }

    fn is_overdue(&mut self, view: &mut SliceView) -> bool {
        // At the prompt, the user is the one to lose patience.
        let Some(time) = view.processor_time().filter(|_| !view.options().survives_interrupt)
        else {
            return false;
        };
        let Ok(registers) = view.registers(self.expected.thread) else { return false };
        if let Some((before, then, was)) = self.last_seen.replace((time, Instant::now(), registers))
        {
            // A thread that is blocked in a call that we do not know uses no time, and must not hang either.
            let is_blocked = time == before && registers.same_state(&was);
            self.used += if is_blocked { then.elapsed() / 4 } else { time.saturating_sub(before) };
        }
        let recorded = Duration::from_secs(self.expected.seconds.into());
        if self.used > SUSPICION + recorded * 2 {
            view.look_for_spins();
        }
        self.used > LEAST_BUDGET + recorded * SLOWDOWN
    }

    pub fn withdraw(&mut self, view: &mut View) -> Result<()> {
        self.planted.take().map_or(Ok(()), |address| view.unwatch(address))
    }

    /// Compares the slice that has run, and gives it what only the recording knew.
    pub fn compare(
        &self,
        view: &View,
        schedule: &Schedule,
        actual: &mut Slice,
        address: u64,
    ) -> Option<Difference> {
        let expected = &self.expected;
        actual.occurrence = expected.occurrence;
        let same_end = actual.end == expected.end
            || matches!((expected.end, actual.end), (End::Resembling { .. }, End::Reached { .. }));
        // A signal that kills the program is delivered wherever the thread happens to stand.
        let same_place = self.address(view, schedule) == Some(address)
            || (matches!(expected.end, End::Finished | End::Exited) && expected.signal.is_some());
        if !same_end || !same_place || actual.span != expected.span {
            return Some(Difference::Ended(actual.end));
        }
        expected
            .check
            .is_some_and(|check| actual.check != Some(check))
            .then_some(Difference::Contents)
    }
}
