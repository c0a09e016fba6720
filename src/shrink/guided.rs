//! Following a list of segments as far as it makes sense, and then running on without preempting.

use std::sync::Arc;
use std::time::Duration;

use super::segments::{Preemption, Segment};
use crate::core::Pace;
use crate::core::liveness::Trust;
use crate::core::time::STEP_COST;
use crate::engine::{Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::{Pacer, Runner, Threads};
use crate::observe::{Arrival, Counts, Knowledge};
use crate::schedule::{End, Outcome, Slice, Tally, ThreadId};

/// Bounds on a thread's quantum, which is twice the work of a whole passing run. Any preemption that fairness adds
/// makes the schedule larger, so it must come only to a thread that is surely waiting.
const QUANTUM: (u64, u64) = (1 << 21, 1 << 29);
/// Likewise, how many calls of `sched_yield` a thread makes before one counts.
const PATIENCE: u32 = 256;
/// No round of a loop that waits has more points than this.
const POINTS_PER_ROUND: u32 = 8;

/// Without some preemption, threads can fall into a convoy, and switch at every lock. A schedule that has
/// grown so many times is not worth having.
const MOST_GROWTH: u64 = 4;

pub struct Guided {
    /// Those still to come, last first.
    segments: Vec<Segment>,
    current: Option<Segment>,
    pub counts: Counts,
    pub pacer: Pacer,
    /// The steps of the running slice, and its thread's arrivals at its segment's end with how many more points it
    /// may pass before the next.
    steps: u64,
    approach: (u64, u32),
    /// How the current segment ends, once that is decided.
    ending: Option<Option<Preemption>>,
    /// Where the running thread has last returned from `sched_yield`, and whether its segment ends there.
    yielded_at: Option<u64>,
    ends_at_yield: bool,
    /// What really ran.
    pub ran: Vec<Segment>,
    /// The indices of those that would not have run so by themselves.
    pub decisions: Vec<usize>,
    /// And of those that end in a preemption, where the thread has not given way by itself.
    pub chosen_preemptions: Vec<usize>,
    /// The running thread is the one that would have been chosen without any segment.
    is_usual: bool,
    /// The run is given up once it has these preemptions and switches, or far more switches.
    pub limit: Option<(u64, u64)>,
    /// A long run is cut short once it has done this much work.
    most_work: u64,
}

impl Guided {
    /// With a new run for it to steer, in which it also counts towards the `noted` arrivals.
    pub fn start(
        runner: &mut Runner,
        knowledge: &Arc<Knowledge>,
        segments: &[Segment],
        max_delay: Option<Duration>,
        noted: &[Arrival],
    ) -> Result<(Self, Engine)> {
        let (mut engine, probes) = runner.probed(runner.following, Threads::Real, knowledge)?;
        let places = segments.iter().filter_map(|segment| Some(segment.stop?.place));
        let mut counts = Counts::new(Arc::clone(knowledge), probes, places, noted);
        engine.slice().map_or(Ok(()), |mut slice| counts.plant(&mut slice).map(drop))?;
        let mut segments: Vec<Segment> = segments.iter().rev().copied().collect();
        // Main is already running.
        let main = Segment::whole(ThreadId::MAIN);
        let current = segments.pop_if(|segment| segment.thread == main.thread).or(Some(main));
        // Where threads loop until a sleep ends, a run's work is mostly that waiting.
        let is_awaited = knowledge.waits.values().any(|&trust| trust == Trust::Awaited);
        let work = knowledge.spent.filter(|_| !is_awaited).map_or(0, |usual| usual.work);
        let pace = Pace::Fixed {
            patience: PATIENCE,
            quantum: (2 * work).clamp(QUANTUM.0, QUANTUM.1) as u32,
        };
        Ok((
            Self {
                segments,
                current,
                counts,
                pacer: Pacer::plain(pace, knowledge, runner.limits.budget, max_delay),
                steps: 0,
                approach: (0, 0),
                ending: None,
                yielded_at: None,
                ends_at_yield: false,
                ran: Vec::new(),
                decisions: Vec::new(),
                chosen_preemptions: Vec::new(),
                is_usual: true,
                limit: None,
                most_work: u64::MAX,
            },
            engine,
        ))
    }

    /// Has a long run end once it is well past the point at which another has failed.
    pub fn cut_after(&mut self, knowledge: &Knowledge, failed_at: u64) {
        if knowledge.has_long_runs() {
            self.most_work = failed_at.saturating_mul(2).saturating_add(2 * QUANTUM.0);
        }
    }

    pub fn is_cut(&self) -> bool {
        self.pacer.core.spent().work > self.most_work
    }

    fn is_behind(&self, view: &View, segment: &Segment) -> bool {
        let has_passed = |stop: Preemption| {
            self.counts.stream.count(segment.thread, stop.place) >= stop.nth + u64::from(stop.split)
        };
        view.threads()
            .get(segment.thread.index())
            .is_some_and(|thread| thread.has_exited() || segment.stop.is_some_and(has_passed))
    }

    /// Sets the countdown to the current segment's end or, with `clear`, takes it away.
    fn aim(&self, view: &mut SliceView, clear: bool) {
        if let Some(stop) = self.current.and_then(|segment| segment.stop)
            && let Some(address) = view.space().address_of(stop.place)
        {
            let left =
                stop.nth.saturating_sub(self.counts.stream.count(view.running(), stop.place));
            view.set_countdowns(&[(address, if clear { 0 } else { left.max(1) })]);
        }
    }

    fn stop_here(&mut self, stop: Preemption) -> Decision {
        self.ending = Some(Some(stop));
        match stop {
            Preemption { split: true, .. } => Decision::Split,
            Preemption { passes: 0, .. } => Decision::Switch,
            _ => Decision::Buffer(stop.passes),
        }
    }

    /// Whether the thread was preempted before an instruction, and is now to be preempted inside it.
    fn splits_here(&self, view: &mut SliceView, stop: &Preemption) -> Result<bool> {
        let thread = view.running();
        let pc = view.pc(thread)?;
        let last = self.ran.iter().rfind(|segment| segment.thread == thread);
        let (Arrival { place, nth, .. }, is_counted) = self.counts.stream.present(view, pc);
        Ok(stop.split
            && is_counted
            && (place, nth) == (stop.place, stop.nth)
            && last.is_none_or(|segment| segment.stop != Some(*stop)))
    }
}

impl Policy for Guided {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let Tally { preemptions, switches, .. } = view.tally();
        if self.limit.is_some_and(|limit| {
            (preemptions, switches) >= limit
                || switches > MOST_GROWTH * limit.1.max(view.threads().len() as u64)
        }) {
            return Ok(Choice::End(Outcome::Stopped));
        }
        view.refresh(true)?;
        while self.segments.last().is_some_and(|segment| self.is_behind(view, segment)) {
            self.segments.pop();
        }
        let free = self.pacer.candidates(view)?;
        let index = (0..self.segments.len()).rev().find(|&index| {
            let segment @ Segment { thread, timed_out, .. } = self.segments[index];
            (free.contains(&thread) || (timed_out && self.pacer.core.may_wake(thread)))
                && !self.is_behind(view, &segment)
        });
        self.current = index.map(|index| self.segments.remove(index));
        let last = view.tally().last_thread().filter(|last| free.contains(last));
        let usual = last.or(free.first().copied());
        let Some(thread) = self.current.map(|segment| segment.thread).or(usual) else {
            return Ok(Choice::Idle);
        };
        self.pacer.chosen(view, thread)?;
        self.is_usual = usual == Some(thread);
        // A wait that runs out here may also do so sooner in an edit of these segments.
        let segment = self.current.get_or_insert(Segment { thread, stop: None, timed_out: true });
        segment.timed_out &= view
            .thread(thread)
            .wait()
            .is_some_and(|wait| wait.deadline.is_some() && !wait.is_over());
        Ok(Choice::Run(thread))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let Some(Segment { thread, stop, .. }) = self.current else { return Ok(Decision::Go) };
        let here = self.counts.review(view, point)?;
        self.counts.stream.end_if_misused(view, point);
        if self.is_cut() || view.outcome().is_some() {
            let outcome = view.outcome().unwrap_or(Outcome::Stopped);
            view.conclude(outcome);
            return Ok(Decision::Go);
        }
        let yields =
            matches!(point, Point::AfterCall(call) if call.number == libc::SYS_sched_yield);
        if yields {
            self.yielded_at = Some(view.pc(thread)?);
        }
        // Our own counting must not use up a quantum.
        let counted = std::mem::replace(&mut self.steps, view.arrivals().steps);
        self.pacer.core.overlook(self.steps.saturating_sub(counted) * STEP_COST);
        if let Some(stop) = stop.filter(|stop| {
            here == Some(stop.place) && self.counts.stream.count(thread, stop.place) >= stop.nth
        }) {
            self.pacer.follow(view, point)?;
            self.ends_at_yield = self.yielded_at == Some(view.pc(thread)?);
            return Ok(self.stop_here(stop));
        }
        // The first point of all comes after a call, and so does the first in a new library.
        if matches!(point, Point::Begun | Point::AfterCall(_)) {
            self.aim(view, false);
        }
        // A loop that keeps coming to the segment's end gets there, however much it looks like a wait.
        let count = stop.map_or(0, |stop| self.counts.stream.count(thread, stop.place));
        let (last_count, points) = self.approach;
        self.approach =
            (count, if count > last_count { POINTS_PER_ROUND } else { points.saturating_sub(1) });
        let decision = self.pacer.steer(view, point, self.approach.1 == 0)?;
        self.ending = (decision == Decision::Switch).then_some(None).or(self.ending);
        view.look_for_spins();
        match (point, stop) {
            (Point::Begun, Some(stop)) if self.splits_here(view, &stop)? => {
                Ok(self.stop_here(stop))
            }
            _ => Ok(decision),
        }
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.counts.closed(view, slice.end, address);
        self.pacer.follow_end(view, slice);
        self.aim(view, true);
        (self.steps, self.approach) = (0, (0, 0));
        let (ending, at_yield) = (self.ending.take(), std::mem::take(&mut self.ends_at_yield));
        let Some(segment) = self.current.filter(|_| ending.is_some() || !slice.end.is_preemption())
        else {
            return Ok(());
        };
        let is_chosen = ending.flatten().is_some() && !at_yield;
        self.chosen_preemptions.extend(is_chosen.then_some(self.ran.len()));
        self.decisions.extend((!self.is_usual || is_chosen).then_some(self.ran.len()));
        self.ran.push(Segment { stop: ending.flatten(), ..segment });
        // It has been held up on its way, and goes on with this segment when it can.
        if segment.stop.is_some() && slice.end != End::Exited && ending.flatten().is_none() {
            self.segments.push(Segment { timed_out: false, ..segment });
        }
        Ok(())
    }
}
