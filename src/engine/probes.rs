//! The running thread's budgets of arrivals at probes, and skipping arrivals at a replay's breakpoint.

use std::time::Instant;

use super::policy::Point;
use super::slice::Executor;
use crate::arch::Budget;
use crate::arch::exchange::Permit;
use crate::error::Result;
use crate::machine::{Arrivals, Counting, Ran};
use crate::model::Owners;
use crate::tracee::{Event, Resume};

/// Up to this many arrivals, at two stops each, a breakpoint is quicker than planting a probe.
const FEW_ARRIVALS: u64 = 3;

/// What a slice has to do with probes.
#[derive(Clone, Default)]
pub struct Probing {
    /// The arrivals that the policy still allows.
    pub work: Option<u64>,
    pub steps: Option<u64>,
    /// Those that there have been in this slice.
    pub used: Arrivals,
    /// The last time that the thread was let go, it came to a probe.
    pub has_arrived: bool,
    /// The epoch began with the thread at this probe, which had run already and so is one hit short.
    pub carried: Option<u64>,
    /// At this watch, the policy does not care for the hits before this one.
    pub skip: Option<(u64, u64)>,
    /// The scheduler inside the program may decide, the next time that the thread is let go.
    pub permit: Option<Permit>,
    /// That has been used, and the policy must hear of what has happened before the thread goes on.
    pub owes_report: bool,
    /// That scheduler has ended the slice.
    pub has_left: bool,
}

impl Executor<'_> {
    /// Lets the thread go, within its budgets.
    pub fn run_within_budgets(&mut self, how: Resume, alarm: Instant) -> Result<Event> {
        let (thread, skipping) = (self.slice.thread, self.begin_skipping(how)?);
        let probing = &mut self.slice.probing;
        let budget =
            |left: Option<u64>| if self.slice.seeking { 1 } else { left.unwrap_or(u64::MAX) };
        let budgets = Arrivals { work: budget(probing.work), steps: budget(probing.steps) };
        let permit =
            probing.permit.take().filter(|_| how == Resume::Continue && !self.slice.seeking);
        let pid = self.machine.procfs().pid;
        self.machine.alarm.set(pid, self.machine.tid(thread), alarm);
        let ran = self.probes().run_probed(thread, how, budgets, permit);
        self.machine.alarm.clear();
        let Ran { event, mut used, allowed } = ran?;
        self.slice.probing.has_arrived = used != Arrivals::default() || allowed.is_some();
        self.slice.probing.owes_report |= permit.is_some();
        allowed.into_iter().for_each(|allowed| self.take_over(allowed, event == Event::Left));
        let event =
            skipping.map_or(Ok(event), |skipping| self.end_skipping(skipping, event, &mut used))?;
        let probing = &mut self.slice.probing;
        probing.work = probing.work.map(|left| left.saturating_sub(used.work));
        probing.steps = probing.steps.map(|left| left.saturating_sub(used.steps));
        (probing.used.work, probing.used.steps) =
            (probing.used.work + used.work, probing.used.steps + used.steps);
        self.own_mut().work += used.work;
        self.machine.world.time.spend_on((used.work, used.steps));
        Ok(event)
    }

    /// The scheduler inside the program has run. The slice goes on as that of whichever thread runs now, since it is not
    /// written down.
    fn take_over(&mut self, allowed: Arrivals, has_left: bool) {
        self.slice.thread = self.machine.world.current().unwrap_or(self.slice.thread);
        let (clock, slice) = (self.own().clock, &mut *self.slice);
        (slice.start, slice.anchor.0, slice.tape.progressed) = (clock, clock, true);
        slice.tape.first_call = clock.calls;
        (slice.probing.work, slice.probing.steps, slice.probing.has_left) =
            (Some(allowed.work), Some(allowed.steps), has_left);
        self.begin_epoch(None);
    }

    /// What the policy hears of a probe's trap.
    pub fn point_at_probe(&mut self, pc: u64) -> Point {
        let probe = self.machine.patcher().probe(pc).map(|(probe, _)| probe);
        let (is_step, is_eager) =
            probe.map_or((false, false), |probe| (probe.budget == Budget::Steps, probe.is_eager));
        let probing = &mut self.slice.probing;
        // A probe also traps when the log is full, which must not look like a choice of the policy's.
        match is_step {
            true if probing.steps.take_if(|left| *left == 0).is_some()
                || (is_eager || self.machine.countdown(pc) == Some(0)) =>
            {
                Point::Step(pc)
            }
            false if probing.work.take_if(|left| *left == 0).is_some() => Point::OutOfWork,
            _ => Point::Halted,
        }
    }

    /// Puts a probe in the place of a watch whose next arrivals are of no interest, for as long as the
    /// thread runs.
    fn begin_skipping(&mut self, how: Resume) -> Result<Option<Counting>> {
        let Some((address, wanted)) = self.slice.probing.skip.filter(|_| how == Resume::Continue)
        else {
            return Ok(None);
        };

        let arrivals = wanted.saturating_sub(self.machine.watches().hits(address) + 1);
        // An observer wants every arrival.
        if arrivals <= FEW_ARRIVALS || self.machine.watches().owners(address) != Owners::POLICY {
            return Ok(None);
        }
        let thread = self.slice.thread;
        self.probes().begin_counting(thread, address, arrivals)
    }

    /// Arrivals at a probe that was planted only for this are taken out of `used`.
    fn end_skipping(
        &mut self,
        counting: Counting,
        event: Event,
        used: &mut Arrivals,
    ) -> Result<Event> {
        let is_temporary = counting.is_temporary;
        let (address, stands_there) =
            (counting.address, self.own().probed_at == Some(counting.address));
        // The watch counts the arrival at which the thread stands by itself.
        let thread = self.slice.thread;
        let arrivals = self.probes().end_counting(thread, counting)?;
        used.steps = used.steps.saturating_sub(if is_temporary { arrivals } else { 0 });
        self.machine.watches_mut().add_hits(address, arrivals - u64::from(stands_there));
        Ok(if event == Event::Probe && stands_there { Event::Breakpoint } else { event })
    }
}
