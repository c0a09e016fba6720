//! A run's own time: how many slices have begun and ended, and how many calls, ticks and arrivals at our probes
//! there have been. It is the same in every replay, wherever that stops on its way.

use std::rc::Rc;

use super::policy::DebugPolicy;
use crate::arch::Budget;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::machine::Debuggee;
use crate::mapping::{AddressSpace, Loaded};
use crate::policy::PerMemory;
use crate::probe::{Probe, loop_sites};
use crate::schedule::{End, Outcome, Place, Schedule, Slice, ThreadId, Turn};

/// Off the schedule, a thread gives way after this much time: some tens of milliseconds.
const QUANTUM: u64 = 1 << 24;

/// The places at which a schedule's slices end.
#[derive(Default)]
pub struct SliceEnds {
    /// A replay may have many arrivals to count there, and can only do so with our probe.
    counted: Vec<Place>,
    /// The thread spins there for as long as it takes to notice, which a probe would count.
    spins: Vec<Place>,
}

impl SliceEnds {
    pub fn of(schedule: &Schedule) -> Self {
        let mut ends = Self::default();
        for turn in schedule.turns() {
            let Turn::Slice(Slice { end, site, .. }) = turn else { continue };
            match end {
                End::Reached { hits: 2.. } | End::Split { hits: 2.. } => {
                    ends.counted.push(schedule.sites[site as usize].place)
                }
                End::Spinning => ends.spins.push(schedule.sites[site as usize].place),
                _ => {}
            }
        }
        ends.counted.sort_unstable();
        ends.counted.dedup();
        ends
    }

    fn sites(&self, space: &AddressSpace, module: &Loaded) -> Vec<u64> {
        let is_own = |place: &&Place| place.module == Some(module.index);
        let mut sites = loop_sites(space, module, module.image.extent(), true);
        // Code with the clock ticks in every function.
        let functions = module.image.functions().filter(|_| !module.image.has_clock);
        sites.extend(functions.map(|function| module.address(function.start)));
        for function in self
            .spins
            .iter()
            .filter(is_own)
            .filter_map(|place| module.image.function_around(place.offset))
        {
            sites.retain(|site| {
                !(module.address(function.start)..module.address(function.end)).contains(site)
            });
        }
        sites.extend(self.counted.iter().filter(is_own).map(|place| module.address(place.offset)));
        sites
    }
}

/// Wraps the debugger's policy, and keeps the time.
#[derive(Clone)]
pub struct Timing {
    pub inner: DebugPolicy,
    pub debuggee: Debuggee,
    /// `None` where no time is kept.
    ends: Option<Rc<SliceEnds>>,
    /// How many modules have their probes.
    modules: PerMemory<usize>,
    /// The time before the present slice.
    base: u64,
    /// That slice began at a probe which had not run.
    began_early: bool,
    /// The time that the last slice has taken, until that is added to the base.
    closed: u64,
    /// Off the schedule: how much time the slice may take before others get a turn.
    quantum: u64,
    /// The one thread that runs, in a diversion.
    pub diverted: Option<ThreadId>,
}

/// A thread that has stepped to a probe has not run it, and one that has come at full speed has. Both count as having arrived.
fn is_early(view: &mut SliceView) -> Result<bool> {
    let thread = view.running();
    if view.is_in_call() || view.was_killed() {
        return Ok(false);
    }
    let pc = view.pc(thread)?;
    Ok(view.has_step_probe(pc) && view.thread(thread).probed_at != Some(pc))
}

impl Timing {
    pub fn new(inner: DebugPolicy, debuggee: Debuggee, ends: Option<Rc<SliceEnds>>) -> Self {
        Self {
            inner,
            debuggee,
            ends,
            modules: PerMemory::default(),
            base: 0,
            began_early: false,
            closed: 0,
            quantum: QUANTUM,
            diverted: None,
        }
    }

    pub fn keeps_time(&self) -> bool {
        self.ends.is_some()
    }

    pub fn is_debugged(&self, view: &View, thread: ThreadId) -> bool {
        view.thread(thread).process == self.debuggee.process
            && view.process_of(thread).execs >= self.debuggee.execs
    }

    fn in_slice(&self, view: &mut SliceView) -> Result<u64> {
        let spent = view.span().calls
            + view.span().ticks
            + view.arrivals().steps
            + u64::from(is_early(view)?);
        Ok(spent.saturating_sub(self.began_early.into()))
    }

    pub fn now(&self, slice: Option<&mut SliceView>) -> Result<u64> {
        slice.map_or(Ok(self.base), |view| Ok(self.base + 1 + self.in_slice(view)?))
    }

    /// To be called when a slice or the run has ended.
    pub fn end_slice(&mut self) {
        self.base += 2 + std::mem::take(&mut self.closed);
    }

    /// Has the running thread stop before the time has passed `limit`.
    pub fn bound(&self, view: &mut SliceView, limit: u64) -> Result<()> {
        let turn_ends =
            if self.inner.follow.is_none() { self.base + 1 + self.quantum } else { u64::MAX };
        // Ticks and arrivals have a budget each, and may both use theirs up.
        let half = limit.min(turn_ends).saturating_sub(self.now(Some(view))?).div_ceil(2).max(1);
        view.allow_steps(Some(half));
        view.allow_at_most_ticks(half);
        Ok(())
    }

    fn plant(&mut self, view: &mut SliceView) -> Result<()> {
        let (known, space) = (
            std::mem::replace(self.modules.current(view), view.space().modules().len()),
            view.space(),
        );
        let Some(ends) = self.ends.as_ref().filter(|_| known != space.modules().len()) else {
            return Ok(());
        };
        let new = space
            .modules()
            .iter()
            .skip(known)
            .filter(|module| !module.is_loader() && !module.is_preload());
        let probe = |address: u64| (address, Probe::new(Budget::Steps, Vec::new()));
        let probes = new.flat_map(|module| ends.sites(space, module)).map(probe).collect();
        view.plant_probes(probes, false)
    }

    /// Off the schedule, threads take turns by this time alone, so that going there again finds the same run.
    fn take_turns(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let is_spent = self.in_slice(view)? >= self.quantum && !view.is_in_call();
        let yields =
            matches!(point, Point::AfterCall(call) if call.number == libc::SYS_sched_yield);
        if !is_spent && !yields {
            return Ok(Decision::Go);
        }
        self.quantum += if is_spent { QUANTUM } else { 0 };
        view.refresh(true)?;
        Ok(if view.others_can_run(view.running()) { Decision::Switch } else { Decision::Go })
    }
}

impl Policy for Timing {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let Some(thread) = self.diverted else { return self.inner.choose(view) };
        view.refresh(true)?;
        let will_wake = view.can_run(thread)
            || view.thread(thread).wait().is_some_and(|wait| wait.deadline.is_some());
        Ok(if will_wake { Choice::Run(thread) } else { Choice::End(Outcome::Stopped) })
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        // A probe's count must begin with an epoch.
        if matches!(point, Point::Begun | Point::BeforeCall(_))
            && self.is_debugged(view, view.running())
        {
            self.plant(view)?;
        }
        if point == Point::Begun {
            (self.began_early, self.quantum) = (is_early(view)?, QUANTUM);
        }
        match self.inner.follow {
            _ if self.diverted.is_some() => Ok(Decision::Go),
            None if self.keeps_time() => {
                self.inner.incidents.review(view, point).and_then(|()| self.take_turns(view, point))
            }
            _ => self.inner.review(view, point),
        }
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.closed = self.in_slice(view)?;
        if self.diverted.is_some() { Ok(()) } else { self.inner.closed(view, slice, address) }
    }
}
