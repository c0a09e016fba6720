//! Following a list of segments as far as it makes sense, and then running on without preempting.

use std::sync::Arc;
use std::time::Duration;

use super::counting::{Counts, Occasion};
use super::segments::{Preemption, Segment};
use crate::engine::{Choice, Decision, Engine, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::liveness::{Liveness, Skips, Trials};
use crate::explore::op::{Kind, Op};
use crate::explore::profile::{Knowledge, Purpose};
use crate::explore::runner::Runner;
use crate::machine::Arrivals;
use crate::schedule::{End, Outcome, Slice, Tally, ThreadId};

/// The work between looks at whether a thread gets anywhere: a few microseconds at first, and then an
/// eighth of what it has done in its slice.
const FIRST_LOOK: u64 = 1 << 12;
/// Bounds on a thread's quantum, which is twice the work of a whole passing run. Any preemption that
/// fairness adds makes the schedule larger, so it must come only to a thread that is surely waiting.
const QUANTUM: (u64, u64) = (1 << 20, 1 << 28);

/// Without some preemption, threads can fall into a convoy, and switch at every lock. A schedule that has
/// grown so many times is not worth having.
const MOST_GROWTH: u64 = 4;

pub struct Guided {
    /// Those still to come, last first.
    segments: Vec<Segment>,
    current: Option<Segment>,
    pub counts: Counts,
    pub liveness: Liveness,
    /// The thread that fairness has chosen in the place of the running one.
    next: Option<ThreadId>,
    /// The running thread's loop has been put to the engine.
    is_analysed: bool,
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
}

impl Guided {
    /// With a new run for it to steer, in which it also counts towards the `noted` arrivals.
    pub fn start(
        runner: &mut Runner,
        knowledge: &Arc<Knowledge>,
        segments: &[Segment],
        max_delay: Option<Duration>,
        noted: &[Occasion],
    ) -> Result<(Self, Engine)> {
        let (mut engine, probes) = runner.probed(Purpose::Follow, knowledge)?;
        let places = segments.iter().filter_map(|segment| Some(segment.stop?.place));
        let mut counts = Counts::new(Arc::clone(knowledge), probes, places, noted);
        engine.slice().map_or(Ok(()), |mut slice| counts.plant(&mut slice).map(drop))?;
        let mut segments: Vec<Segment> = segments.iter().rev().copied().collect();
        // Main is already running.
        let main = Segment::whole(ThreadId::MAIN);
        let current = segments.pop_if(|segment| segment.thread == main.thread).or(Some(main));
        // Where threads loop until a sleep ends, a run's work is mostly that waiting.
        let effort = if knowledge.awaited.values().any(|&is_awaited| is_awaited) {
            0
        } else {
            knowledge.effort
        };
        let quantum = (2 * effort).clamp(QUANTUM.0, QUANTUM.1);
        let mut liveness =
            Liveness::new(Arc::clone(knowledge), quantum, Skips::new(Trials::Harmless), max_delay);
        // Our own counting must not use up a quantum.
        liveness.step_effort = 0;
        Ok((
            Self {
                segments,
                current,
                counts,
                liveness,
                is_analysed: false,
                next: None,
                ending: None,
                yielded_at: None,
                ends_at_yield: false,
                ran: Vec::new(),
                decisions: Vec::new(),
                chosen_preemptions: Vec::new(),
                is_usual: true,
                limit: None,
            },
            engine,
        ))
    }

    fn is_behind(&self, view: &View, segment: &Segment) -> bool {
        let has_passed = |stop: Preemption| {
            self.counts.arrivals(segment.thread, stop.place) >= stop.nth + u64::from(stop.split)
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
            let left = stop.nth.saturating_sub(self.counts.arrivals(view.running(), stop.place));
            view.set_countdowns(&[(address, if clear { 0 } else { left.max(1) })]);
        }
    }

    fn allow_more(&self, view: &mut SliceView) {
        let Arrivals { work, steps } = view.arrivals();
        let length = FIRST_LOOK.max((work + steps + view.span().ticks) / 8);
        view.allow_ticks(length);
        view.allow_work(length);
        view.allow_steps(Some(length));
        view.look_for_spins();
    }

    fn stop_here(&mut self, stop: Preemption) -> Decision {
        self.ending = Some(Some(stop));
        if stop.split { Decision::Split } else { Decision::Switch }
    }

    /// The running thread is in a loop or has yielded. It goes on unless fairness says otherwise.
    fn look(&mut self, view: &mut SliceView) -> Result<Decision> {
        let thread = view.running();
        let place = view.pc(thread)?;
        if view.position()?.is_none()
            || !self.liveness.arrive(view, &Op::plain(Kind::Resume, place))?
                && !self.liveness.loops(thread)
        {
            return Ok(Decision::Go);
        }
        // If the engine can park the thread as spinning, that takes no preemption.
        if self.liveness.spins(thread) && !std::mem::replace(&mut self.is_analysed, true) {
            view.look_for_endless_loop();
            return self.liveness.chosen(view, thread).map(|()| Decision::Go);
        }
        view.refresh(true)?;
        let candidates = self.liveness.candidates(view, false)?;
        if candidates.is_empty() || candidates.contains(&thread) {
            return self.liveness.chosen(view, thread).map(|()| Decision::Go);
        }
        (self.ending, self.next) =
            (Some(None), candidates.first().copied().filter(|&next| !view.can_run(next)));
        Ok(Decision::Switch)
    }

    /// Whether the thread was preempted before an instruction, and is now to be preempted inside it.
    fn splits_here(&self, view: &mut SliceView, stop: &Preemption) -> Result<bool> {
        let thread = view.running();
        let pc = view.pc(thread)?;
        let last = self.ran.iter().rfind(|segment| segment.thread == thread);
        Ok(stop.split
            && stop.place == view.space().place(pc)
            && Counts::includes_present(view, pc)
            && self.counts.arrivals(thread, stop.place) == stop.nth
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
        let free = match self.next.take() {
            Some(sleeper) => vec![sleeper],
            None => self.liveness.candidates(view, false)?,
        };
        let can_begin = |segment: &Segment| {
            let is_free = free.contains(&segment.thread)
                || (segment.timed_out && self.liveness.permits(view, segment.thread));
            is_free && !self.is_behind(view, segment)
        };
        self.current =
            self.segments.iter().rposition(can_begin).map(|index| self.segments.remove(index));
        let last = view.tally().last_thread().filter(|last| free.contains(last));
        let usual = last.or(free.first().copied());
        let Some(thread) = self.current.map(|segment| segment.thread).or(usual) else {
            return Ok(Choice::Idle);
        };
        self.liveness.chosen(view, thread)?;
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
        self.liveness.review(view, point);
        let yields =
            matches!(point, Point::AfterCall(call) if call.number == libc::SYS_sched_yield);
        if yields {
            self.yielded_at = Some(view.pc(thread)?);
        }
        if let Some(stop) = stop.filter(|stop| {
            here == Some(stop.place) && self.counts.arrivals(thread, stop.place) >= stop.nth
        }) {
            self.ends_at_yield = self.yielded_at == Some(view.pc(thread)?);
            return Ok(self.stop_here(stop));
        }
        match point {
            // The first point of all comes after a call, and so does the first in a new library.
            Point::Begun | Point::AfterCall(_) => {
                self.aim(view, false);
                self.allow_more(view);
            }
            Point::Deadline | Point::OutOfWork | Point::Step(_) => self.allow_more(view),
            _ => {}
        }
        match (point, stop) {
            (Point::Begun, Some(stop)) if self.splits_here(view, &stop)? => {
                Ok(self.stop_here(stop))
            }
            (Point::Deadline | Point::OutOfWork | Point::Step(_), _) => self.look(view),
            (Point::AfterCall(_), _) if yields || view.is_watching_the_clock() => {
                // It has been found to wait so before, and proving that again would take many rounds.
                if yields && self.liveness.loops(thread) {
                    self.liveness.offer_turn(thread);
                }
                self.look(view)
            }
            _ => Ok(Decision::Go),
        }
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        self.counts.catch_up(view);
        self.liveness.closed(view, slice);
        self.aim(view, true);
        self.is_analysed = false;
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
