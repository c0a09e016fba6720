//! The guide that follows an old schedule by what its switches mean in the source.

use rustc_hash::FxHashMap;

use super::anchors::{Anchor, same_name};
use crate::core::choice::{Draw, Random};
use crate::core::strategies::ChoicePoint;
use crate::core::{Kind, Op};
use crate::explore::Guide;
use crate::schedule::{Birth, End, Schedule, Site, Source, ThreadId, Turn};

/// A hot line stops being a scheduling point after a few dozen hits, so later ones cannot be aimed at.
const MAX_OCCURRENCE: u64 = 40;
/// Of a long recording, only this many turns are followed. Another build has long gone its own way by
/// then.
const MAX_SEGMENTS: usize = 400;

/// A place can be found only by a run that stops at every step. After this many, which take half a second, a sample must do.
pub const MAX_STEPS: u64 = 20_000;
#[derive(Clone)]
struct RouteSegment {
    /// The thread's number in the old schedule.
    thread: ThreadId,
    /// The anchor, the occurrence, and whether it is split. Without one, it runs until it cannot.
    stop: Option<(usize, u64, bool)>,
    /// The thread did not block at the end of this segment.
    ran_through: bool,
}

/// A schedule that has been resolved against a new build.
pub struct Route {
    segments: Vec<RouteSegment>,
    births: Vec<Birth>,
    /// One for each site of the schedule, and then those of its finding.
    pub anchors: Vec<Anchor>,
    /// It has every preemption, with its true occurrence. Otherwise a run that follows it may miss the saved order.
    pub is_exact: bool,
}

impl Route {
    pub fn new(schedule: &Schedule, anchors: Vec<Anchor>) -> Self {
        let (mut segments, mut is_exact) = (Vec::<RouteSegment>::new(), true);
        let nexts = schedule.turns().skip(1).map(|next| Some(next.thread())).chain([None]);
        for (turn, next) in schedule.turns().zip(nexts) {
            let Turn::Slice(slice) = turn else { continue };
            let stop = (
                slice.site as usize,
                slice.occurrence.unwrap_or(1).min(MAX_OCCURRENCE),
                matches!(slice.end, End::Split { .. }),
            );
            let is_preempted =
                slice.end.is_preemption() && next.is_some_and(|next| next != slice.thread);
            is_exact &= !is_preempted || slice.occurrence.is_some_and(|nth| nth <= MAX_OCCURRENCE);
            segments.pop_if(|last| last.thread == slice.thread && last.stop.is_some());
            segments.push(RouteSegment {
                thread: slice.thread,
                stop: slice.end.is_preemption().then_some(stop),
                ran_through: slice.end != End::Blocked,
            });
            if segments.len() == MAX_SEGMENTS {
                is_exact = false;
                break;
            }
        }
        Self { segments, births: schedule.births.clone(), anchors, is_exact }
    }
}

/// Only watches where threads go.
#[derive(Default)]
pub struct Survey {
    pub rng: Option<Random>,
    pub sighted: Vec<Site>,
}

impl Guide for Survey {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let threads: Vec<ThreadId> =
            step.candidates.iter().map(|candidate| candidate.thread).collect();
        self.rng.as_mut().and_then(|rng| rng.pick(&threads)).unwrap_or_else(|| step.in_order())
    }

    fn arrived(&mut self, _: ThreadId, _: &Op, site: &Site) {
        if !self.sighted.contains(site) {
            self.sighted.push(site.clone());
        }
    }
}

pub struct Carry<'a> {
    route: &'a Route,
    /// Last first.
    segments: Vec<RouteSegment>,
    /// With a seed, it strays a little: other occurrences, and other operations on the same lines.
    rng: Option<Random>,
    /// From old numbers to new.
    threads: FxHashMap<ThreadId, ThreadId>,
    born: u32,
    /// By new thread and anchor.
    counts: FxHashMap<(ThreadId, usize, bool), u64>,
    /// Where each new thread stands, and whether that is its exit.
    standing: FxHashMap<ThreadId, (Site, Op)>,
    /// Anchors whose operation this build does not have, so that any on their line will do.
    loose: &'a [bool],
    /// For each anchor, whether any thread has come to its line.
    pub visited: Vec<bool>,
    /// A thread had to wait where the old schedule had it go on, and all had gone as in that until then.
    pub held_back: Option<(ThreadId, Source)>,
    missed: bool,
    steps: u64,
    /// Its route was not over after [`MAX_STEPS`].
    pub was_sampled: bool,
}

impl<'a> Carry<'a> {
    pub fn new(route: &'a Route, loose: &'a [bool], mut rng: Option<Random>) -> Self {
        let mut segments: Vec<RouteSegment> = route.segments.iter().rev().cloned().collect();
        if let Some(rng) = &mut rng {
            for (_, occurrence, split) in
                segments.iter_mut().filter_map(|segment| segment.stop.as_mut())
            {
                *occurrence =
                    if rng.one_in(2) { *occurrence } else { rng.any_size(2 * *occurrence) };
                *split ^= rng.one_in(4);
            }
        }
        let (counts, standing) = Default::default();
        let threads = [(ThreadId::MAIN, ThreadId::MAIN)].into_iter().collect();
        Self {
            route,
            segments,
            rng,
            threads,
            born: 1,
            counts,
            standing,
            loose,
            visited: vec![false; route.anchors.len()],
            held_back: None,
            missed: false,
            steps: 0,
            was_sampled: false,
        }
    }

    fn fits(&self, anchor: usize, stores: bool, site: &Site, op: &Op) -> bool {
        let wanted = &self.route.anchors[anchor];
        if self.loose[anchor] {
            wanted.is_on_line(site)
        } else {
            wanted.is_operation(site, op, stores)
        }
    }

    fn stand_at(&mut self, thread: ThreadId, site: &Site, op: &Op) {
        tracing::debug!("carrying over: thread {thread} is at {} {}", site.source, site.operation);
        for anchor in 0..self.route.anchors.len() {
            self.visited[anchor] |= self.route.anchors[anchor].is_on_line(site);
            for stores in [false, true] {
                if self.fits(anchor, stores, site, op) {
                    *self.counts.entry((thread, anchor, stores)).or_insert(0) += 1;
                }
            }
        }
        self.standing.insert(thread, (site.clone(), *op));
    }

    fn has_arrived(
        &self,
        thread: ThreadId,
        (anchor, occurrence, stores): (usize, u64, bool),
    ) -> bool {
        self.counts.get(&(thread, anchor, stores)).is_some_and(|&count| count >= occurrence)
    }

    /// Drops the segments that are over, and returns the thread of the first that can go on.
    fn next(&mut self, can_run: impl Fn(ThreadId) -> bool) -> Option<ThreadId> {
        while let Some(segment) = self.segments.last().cloned() {
            // It has yet to be created.
            let &thread = self.threads.get(&segment.thread)?;
            let is_lost = |stop: (usize, u64, bool)| {
                self.route.anchors[stop.0].new.is_none() && !self.route.anchors[stop.0].is_end()
            };
            if segment.stop.is_none_or(|stop| !self.has_arrived(thread, stop) && !is_lost(stop)) {
                if can_run(thread) {
                    return Some(thread);
                }
                match self.standing.get(&thread) {
                    Some((site, _)) if site.operation == "exit" => {
                        self.missed |= segment.stop.is_some()
                    }
                    Some((site, op))
                        if segment.ran_through && op.kind != Kind::Resume && !self.missed =>
                    {
                        self.held_back.get_or_insert((thread, site.source.clone()));
                    }
                    _ => self.missed |= segment.stop.is_some(),
                }
            }
            self.segments.pop();
        }
        None
    }

    /// Whether every preemption was made where it should be.
    pub fn was_forced(&self) -> bool {
        !self.missed
            && self.held_back.is_none()
            && self.segments.iter().all(|segment| segment.stop.is_none())
    }
}

impl Guide for Carry<'_> {
    fn pick(&mut self, step: &ChoicePoint) -> ThreadId {
        let threads: Vec<ThreadId> =
            step.candidates.iter().map(|candidate| candidate.thread).collect();
        let stray =
            self.rng.as_mut().and_then(|rng| rng.one_in(12).then(|| rng.pick(&threads))).flatten();
        let wanted = self.next(|thread| threads.contains(&thread));
        // While a thread is still to be created, the oldest threads are the likeliest to create it.
        let usual = if self.segments.is_empty() { step.running } else { None };
        stray.or(wanted).or(usual).unwrap_or(threads[0])
    }

    fn ran(&mut self, thread: ThreadId, op: &Op) {
        if self.segments.last().is_some_and(|segment| {
            self.threads.get(&segment.thread).is_some_and(|&wanted| wanted != thread)
        }) && self.rng.is_none()
        {
            self.next(|other| other == thread);
        }
        if let Some((site, _)) =
            self.standing.get(&thread).cloned().filter(|_| op.kind == Kind::Load)
        {
            self.stand_at(thread, &site, &op.store());
        }
    }

    fn arrived(&mut self, thread: ThreadId, op: &Op, site: &Site) {
        self.stand_at(thread, site, op);
        self.steps += 1;
        self.was_sampled |= self.steps >= MAX_STEPS && !self.segments.is_empty();
    }

    /// A thread is the same one if it is the next child of the same parent with the same function.
    fn born(&mut self, birth: &Birth) {
        self.born += 1;
        let siblings = || {
            let numbered = self.route.births.iter().zip((2..).map(ThreadId));
            numbered.filter(|(old, number)| {
                !self.threads.contains_key(number)
                    && self.threads.get(&old.parent) == Some(&birth.parent)
            })
        };
        let is_known =
            self.route.births.iter().any(|old| same_name(&old.function, &birth.function));
        let was_renamed = |old: &Birth| {
            !is_known
                && !self.route.anchors.iter().any(|anchor| {
                    anchor.by_text && same_name(&anchor.old.source.function, &old.function)
                })
        };
        let twin = siblings()
            .find(|(old, _)| same_name(&old.function, &birth.function))
            .or_else(|| siblings().find(|(old, _)| was_renamed(old)));
        if let Some((_, old)) = twin {
            self.threads.insert(old, ThreadId(self.born));
        }
    }
}
