//! Following a list of segments as far as it makes sense, and then running on without preempting.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::segments::{Preemption, Segment};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::delays::{Delays, skip_needed};
use crate::policy::SpinWatch;
use crate::schedule::{End, Place, Slice, ThreadId};

/// Ticks between looks for a spin, and how many a segment may have before it gives way all the same.
const BETWEEN_LOOKS: u64 = 1 << 16;
const MAX_TICKS: u64 = 1 << 27;
/// A segment this long, while a thread sleeps, may be a loop that waits for that thread.
const SUSPECT_TICKS: u64 = 1 << 21;
/// A loop that yields gives way after this many rounds, even if it counts them.
const MAX_YIELDS: u32 = 100;
/// So does one that makes a waiting read this often in a segment.
const MAX_WAITING_READS: u32 = 64;
/// A preemption that is found by the clock is given up this many ticks late: an edit has changed the
/// thread's way, and it may never come to that address.
const OVERSHOOT: u64 = 64;

pub struct Guided {
    /// Those still to come, last first.
    segments: Vec<Segment>,
    current: Option<Segment>,
    arrivals: FxHashMap<(ThreadId, Place), u64>,
    /// Since the clock came to the current stop's reading.
    late_arrivals: u64,
    watched: FxHashSet<u64>,
    spin: SpinWatch,
    yields: u32,
    /// The reads of loops that wait while they compute, and how many this segment has made.
    waiting_reads: BTreeSet<Place>,
    waited: u32,
    /// The threads that have given way since any last got somewhere, and whether they surely spin.
    idlers: Vec<(ThreadId, bool)>,
    /// The state in which each thread last spun.
    spun_in: FxHashMap<ThreadId, Option<u64>>,
    /// How the current segment ends, once that is decided.
    ending: Option<Option<Preemption>>,
    /// What really ran.
    pub ran: Vec<Segment>,
    pub delays: Delays,
    /// A suspect segment ends the run as starved, so that the reads of its loop can be learned.
    pub is_wary: bool,
}

impl Guided {
    pub fn new(
        segments: &[Segment],
        waiting_reads: &BTreeSet<Place>,
        max_delay: Option<Duration>,
    ) -> Self {
        let mut segments: Vec<Segment> = segments.iter().rev().copied().collect();
        // Main is already running.
        let current = segments
            .pop_if(|segment| segment.thread == ThreadId::MAIN)
            .or(Some(Segment { thread: ThreadId::MAIN, stop: None, timed_out: false }));
        let (arrivals, watched, spin, idlers, spun_in, ran) = Default::default();
        Self {
            segments,
            current,
            arrivals,
            late_arrivals: 0,
            watched,
            spin,
            yields: 0,
            waiting_reads: waiting_reads.clone(),
            waited: 0,
            idlers,
            spun_in,
            ending: None,
            ran,
            delays: Delays::new(max_delay),
            is_wary: false,
        }
    }

    fn is_behind(&self, view: &View, segment: &Segment) -> bool {
        let Some(thread) = view.threads().get(segment.thread.index()) else { return false };
        thread.has_exited()
            || segment.stop.is_some_and(|stop| match stop.from_ticks {
                0 => self.has_passed(segment.thread, &stop),
                ticks => thread.clock.ticks > ticks,
            })
    }

    /// For a stop that is found by counting arrivals.
    fn has_passed(&self, thread: ThreadId, stop: &Preemption) -> bool {
        let count = self.arrivals.get(&(thread, stop.place));
        count.is_some_and(|&count| count >= stop.nth + u64::from(stop.split))
    }

    /// The places whose arrivals the thread's later segments still count.
    fn counted_places(&self, thread: ThreadId) -> impl Iterator<Item = Place> {
        let stops = self
            .segments
            .iter()
            .filter(move |segment| segment.thread == thread)
            .filter_map(|segment| segment.stop);
        let ahead =
            stops.filter(move |stop| stop.from_ticks == 0 && !self.has_passed(thread, stop));
        ahead.map(|stop| stop.place)
    }

    /// Watches what the running thread's segments count, and sets its deadline.
    fn aim(&mut self, view: &mut SliceView, thread: ThreadId, all_anew: bool) -> Result<()> {
        let (ticks, stop) = (view.clock().ticks, self.current.and_then(|segment| segment.stop));
        let by_clock = stop.filter(|stop| stop.from_ticks > 0);
        if all_anew || by_clock.is_some_and(|stop| stop.from_ticks == ticks) {
            let due = stop.filter(|stop| stop.from_ticks <= ticks).map(|stop| stop.place);
            let wanted: FxHashSet<u64> = self
                .counted_places(thread)
                .chain(due)
                .chain(self.waiting_reads.iter().copied())
                .filter_map(|place| view.space().address_of(place))
                .collect();
            self.watched.difference(&wanted).try_for_each(|&address| view.unwatch(address))?;
            wanted.difference(&self.watched).try_for_each(|&address| view.watch(address))?;
            self.watched = wanted;
        }
        match by_clock {
            Some(stop) if ticks < stop.from_ticks => view.set_deadline(Some(stop.from_ticks)),
            Some(stop) => view.set_deadline(Some(stop.from_ticks + OVERSHOOT)),
            None => view.allow_ticks(self.spin.ticks(BETWEEN_LOOKS.max(view.span().ticks))),
        }
        view.look_for_spins();
        Ok(())
    }

    fn stop_here(&mut self, stop: Preemption) -> Decision {
        self.ending = Some(Some(stop));
        if stop.split { Decision::Split } else { Decision::Switch }
    }

    fn give_way(
        &mut self,
        view: &mut SliceView,
        thread: ThreadId,
        spins: bool,
    ) -> Result<Decision> {
        let state = spins.then(|| view.deep_fingerprint()).transpose()?;
        let got_nowhere = state.is_some() && self.spun_in.insert(thread, state) == Some(state);
        // What it has done on the way here may be what the others wait for.
        self.idlers.retain(|(idler, _)| *idler != thread && (got_nowhere || !spins));
        self.idlers.push((thread, got_nowhere));
        self.ending = Some(None);
        Ok(Decision::Switch)
    }

    fn wait_a_round(&mut self, view: &mut SliceView, thread: ThreadId) -> Result<Decision> {
        self.waited += 1;
        if self.waited < MAX_WAITING_READS {
            return Ok(Decision::Go);
        }
        if view.holds_others_back()? {
            return self.give_way(view, thread, false);
        }
        // The loop ends by itself or not at all, and stopping it would only slow it down.
        self.waiting_reads.clear();
        self.aim(view, thread, true).map(|()| Decision::Go)
    }

    fn is_idle(&self, thread: ThreadId) -> bool {
        self.idlers.iter().any(|(idler, _)| *idler == thread)
    }

    /// The threads that stand in a loop that waits, and so lose nothing if time passes.
    fn waiting_threads(&self, view: &mut View) -> Result<Vec<ThreadId>> {
        let mut waiting: Vec<ThreadId> = self.idlers.iter().map(|(idler, _)| *idler).collect();
        if !self.waiting_reads.is_empty() {
            for thread in view.runnable().collect::<Vec<_>>() {
                let pc = view.pc(thread)?;
                waiting
                    .extend(self.waiting_reads.contains(&view.space().place(pc)).then_some(thread));
            }
        }
        Ok(waiting)
    }

    /// Where there is no segment to follow.
    fn by_default(&mut self, view: &mut View) -> Choice {
        let last =
            view.tally().last_thread().filter(|&last| view.can_run(last) && !self.is_idle(last));
        if let Some(thread) = last.or(view.runnable().find(|&thread| !self.is_idle(thread))) {
            return Choice::Run(thread);
        }
        let all_spin = self.idlers.iter().all(|(_, surely)| *surely);
        let Some(&(longest, _)) = self.idlers.iter().find(|(idler, _)| view.can_run(*idler)) else {
            return Choice::Idle;
        };
        match view.next_deadline() {
            Some(next) => view.spend_time(next.at.saturating_sub(view.now()).min(if all_spin {
                u64::MAX
            } else {
                next.length / 16 + 1
            })),
            None if all_spin && !view.awaits_peers() => view.declare_livelock(),
            None => {}
        }
        Choice::Run(longest)
    }
}

impl Policy for Guided {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        view.refresh(true)?;
        while self.segments.last().is_some_and(|segment| self.is_behind(view, segment)) {
            self.segments.pop();
        }
        let waiting = self.waiting_threads(view)?;
        let can_begin = |segment: &Segment| {
            let may_skip =
                |until: u64| self.delays.permit(view, until, |other| waiting.contains(&other));
            (view.can_run(segment.thread)
                || (segment.timed_out && skip_needed(view, segment.thread).is_some_and(may_skip)))
                && !self.is_behind(view, segment)
                && !self.is_idle(segment.thread)
        };
        self.current =
            self.segments.iter().rposition(can_begin).map(|index| self.segments.remove(index));
        let choice = self
            .current
            .map_or_else(|| self.by_default(view), |segment| Choice::Run(segment.thread));
        if let Choice::Run(thread) = choice {
            if let Some(until) = skip_needed(view, thread) {
                self.delays.charge(view, until, |other| waiting.contains(&other))?;
            }
            // A wait that runs out here may also do so sooner in an edit of these segments.
            let segment =
                self.current.get_or_insert(Segment { thread, stop: None, timed_out: true });
            segment.timed_out &= view
                .thread(thread)
                .wait()
                .is_some_and(|wait| wait.deadline.is_some() && !wait.is_over());
        }
        (self.late_arrivals, self.yields, self.waited, self.spin) = Default::default();
        Ok(choice)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let Some(Segment { thread, stop, .. }) = self.current else { return Ok(Decision::Go) };
        match point {
            Point::Watch(address) if self.watched.contains(&address) => {
                let place = view.space().place(address);
                let count = *self
                    .arrivals
                    .entry((thread, place))
                    .and_modify(|count| *count += 1)
                    .or_insert(1);
                if let Some(stop) =
                    stop.filter(|stop| stop.place == place && view.clock().ticks >= stop.from_ticks)
                {
                    self.late_arrivals += 1;
                    if (if stop.from_ticks > 0 { self.late_arrivals } else { count }) >= stop.nth {
                        return Ok(self.stop_here(stop));
                    }
                } else if self.waiting_reads.contains(&place) {
                    return self.wait_a_round(view, thread);
                } else if !self.counted_places(thread).any(|counted| counted == place) {
                    // In a hot loop, a watch that counts for no segment would make the run time out.
                    self.watched.remove(&address);
                    view.unwatch(address)?;
                }
            }
            Point::Begun => {
                self.aim(view, thread, true)?;
                // It was preempted before an instruction, and is now to be preempted inside it.
                let here = view.pc(thread).map(|pc| view.space().place(pc))?;
                let is_here = |stop: &Preemption| {
                    stop.split
                        && stop.place == here
                        && view.thread(thread).told_of_watch
                        && self.arrivals.get(&(thread, here)) == Some(&stop.nth)
                };
                if let Some(stop) = stop.filter(is_here).filter(|stop| {
                    self.ran
                        .iter()
                        .rfind(|segment| segment.thread == thread)
                        .is_none_or(|segment| segment.stop != Some(*stop))
                }) {
                    return Ok(self.stop_here(stop));
                }
            }
            Point::Deadline => {
                match stop.filter(|stop| stop.from_ticks > 0) {
                    Some(stop) if view.clock().ticks > stop.from_ticks => {
                        return Ok(self.stop_here(Preemption { split: false, ..stop }));
                    }
                    None if self.spin.repeats(view)? => {
                        return self.give_way(view, thread, true);
                    }
                    None if self.is_wary
                        && view.span().ticks > SUSPECT_TICKS
                        && view.next_deadline().is_some() =>
                    {
                        view.declare_starvation()?;
                    }
                    None if view.span().ticks > MAX_TICKS
                        && view.live().len() > 1
                        && view.runnable().nth(1).is_some() =>
                    {
                        return self.give_way(view, thread, false);
                    }
                    _ => {}
                }
                self.aim(view, thread, false)?;
            }
            Point::AfterCall(call)
                if call.number == libc::SYS_sched_yield || view.is_watching_the_clock() =>
            {
                self.yields += 1;
                let surely = self.spin.repeats(view)?;
                if surely || self.yields > MAX_YIELDS {
                    return self.give_way(view, thread, surely);
                }
            }
            // The first point of all, or a library may have been loaded.
            Point::AfterCall(_) => self.aim(view, thread, self.watched.is_empty())?,
            _ => {}
        }
        Ok(Decision::Go)
    }

    fn closed(&mut self, _: &mut SliceView, slice: &mut Slice, _: u64) -> Result<()> {
        let ending = self.ending.take();
        let Some(segment) = self.current.filter(|_| ending.is_some() || !slice.end.is_preemption())
        else {
            return Ok(());
        };
        self.ran.push(Segment { stop: ending.flatten(), ..segment });
        if ending != Some(None) && slice.end != End::Spinning {
            self.idlers.clear();
        }
        // It has been held up on its way, and goes on with this segment when it can.
        if segment.stop.is_some() && slice.end != End::Exited && ending.flatten().is_none() {
            self.segments.push(Segment { timed_out: false, ..segment });
        }
        Ok(())
    }
}
