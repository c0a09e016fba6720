//! Reducing a failure to the shortest delay, and then to as few preemptions and switches as possible.
//!
//! Each edit is tried by running it, and kept if the same failure happens with less. The last pass
//! finds no single preemption that can be taken out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::guided::Guided;
use super::segments::{Preemption, Segment};
use crate::error::Result;
use crate::explore::{Bug, Failure, Runner, Size, Verdict, Watcher, is_long, provenance_of};
use crate::observe::Knowledge;
use crate::schedule::ThreadId;
use crate::sys::requests;

/// How many later places a preempted segment is tried in. Each is a run, and the nearest mostly do.
const MOVES: usize = 8;
/// How many rare places are tried. Each is a run too.
const RARE_PLACES: usize = 64;

/// Taking out a switch that the program forces costs a run and seldom helps, so it is tried only in a
/// schedule of up to this many segments. Nobody would read more.
const READABLE: usize = 64;
/// In a longer one that has few preemptions left, runs of segments are taken out down to this part of all.
const SMALLEST_PART: usize = 16;

/// An edit of a long run is given up once it has taken this many times as long as the best.
const SLOWDOWN: u32 = 4;

/// Editing a long run ends once it has gained nothing for this long: it would try few of the edits anyway.
const PATIENCE: Duration = Duration::from_secs(2);

/// The smallest failing run so far.
pub struct Best {
    pub segments: Vec<Segment>,
    /// The indices of those that are worth taking out in runs, and of those that are worth editing one by one.
    editable: Vec<usize>,
    singles: Vec<usize>,
    pub size: Size,
    /// Its preemptions, but in a long schedule not those of threads that wait in a loop.
    preemptions: u64,
    work: u64,
    took: Duration,
    pub bug: Option<Bug>,
}

impl Best {
    /// Its size, with only the preemptions that another schedule might do without.
    pub fn removable(&self) -> Size {
        Size { preemptions: self.preemptions, ..self.size }
    }

    const NONE: Self = Self {
        segments: Vec::new(),
        editable: Vec::new(),
        singles: Vec::new(),
        size: Size::LARGEST,
        preemptions: 0,
        work: u64::MAX,
        took: Duration::ZERO,
        bug: None,
    };
}

pub struct Shrinker<'a> {
    pub runner: &'a mut Runner,
    failure: &'a Failure,
    knowledge: &'a Arc<Knowledge>,
    max_delay: Option<Duration>,
    watcher: &'a mut dyn Watcher,
    tried: FxHashSet<u64>,
    pub best: Best,
    gained_at: Instant,
}

impl<'a> Shrinker<'a> {
    /// It works until the runner's deadline. `None` if the segments do not lead to the failure.
    pub fn new(
        runner: &'a mut Runner,
        failure: &'a Failure,
        knowledge: &'a Arc<Knowledge>,
        max_delay: Option<Duration>,
        segments: &[Segment],
        watcher: &'a mut dyn Watcher,
    ) -> Result<Option<Self>> {
        let mut shrinker = Self {
            runner,
            failure,
            knowledge,
            max_delay,
            watcher,
            tried: FxHashSet::default(),
            best: Best::NONE,
            gained_at: Instant::now(),
        };
        Ok(shrinker.run(segments)?.then_some(shrinker))
    }

    pub fn time_left(&self) -> Duration {
        self.runner
            .limits
            .deadline
            .map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    pub fn is_out_of_time(&self) -> bool {
        let is_stuck =
            is_long(self.knowledge) && self.gained_at.elapsed() > PATIENCE.max(self.best.took * 2);
        is_stuck || self.time_left().is_zero() || requests::pending().is_some()
    }

    /// Returns whether these segments are an improvement, and then keeps them.
    fn attempt(&mut self, segments: &[Segment]) -> Result<bool> {
        let hash = std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, segments);
        Ok(!self.is_out_of_time() && self.tried.insert(hash) && self.run(segments)?)
    }

    fn run(&mut self, segments: &[Segment]) -> Result<bool> {
        let (mut guided, mut engine) =
            Guided::start(self.runner, self.knowledge, segments, self.max_delay, &[])?;
        // A long run that can no longer be smaller has nothing to teach.
        let Size { delay, preemptions, switches } = self.best.size;
        guided.limit =
            (delay.is_zero() && self.knowledge.has_long_runs()).then_some((preemptions, switches));
        guided.cut_after(self.knowledge, self.best.work);
        // Work in code without probes is not counted.
        let began = Instant::now();
        if self.best.bug.is_some() && is_long(self.knowledge) {
            let end = began + SLOWDOWN * self.best.took;
            engine.set_cutoff(Some(
                self.runner.limits.deadline.map_or(end, |deadline| deadline.min(end)),
            ));
        }
        let verdict = self.runner.finish(&mut engine, &mut guided)?;
        let delay = guided.pacer.delays.longest(&engine);
        let size = Size::new(delay.as_ref(), engine.tally());
        self.watcher.shrinking(self.tried.len(), self.best.bug.as_ref().map_or(size, Size::of));
        tracing::info!(?verdict, ?size, "shrinking: tried {} segments", segments.len());

        // A skip on trial could be the very cause of a failure that only looks the same.
        let is_sound = self.best.bug.is_none() || guided.pacer.trials.found.tried.is_empty();
        // Of two schedules of one size, the better has no thread go round and round before it is preempted.
        let work = guided.pacer.core.spent().work;
        let passes = |all: &[Segment]| {
            all.iter().filter_map(|segment| Some(u64::from(segment.stop?.passes))).sum::<u64>()
        };
        let better = is_sound
            && matches!(&verdict, Verdict::Failed(failure) if failure == self.failure)
            && (passes(&guided.ran) > 0, size, passes(&guided.ran), 2 * work)
                < (
                    self.best.bug.is_none() || passes(&self.best.segments) > 0,
                    self.best.size,
                    passes(&self.best.segments),
                    self.best.work,
                );
        if better {
            self.gained_at = Instant::now();
            let provenance = provenance_of(&engine, delay);
            let bug = Bug::of_run(self.runner, &mut engine, self.failure, provenance)?;
            let Guided { ran: segments, decisions, chosen_preemptions: chosen, .. } = guided;
            let (editable, singles, preemptions) = if segments.len() <= READABLE {
                ((0..segments.len()).collect(), (0..segments.len()).collect(), size.preemptions)
            } else {
                let is_worth_it = |index: &usize| {
                    decisions.len() <= READABLE
                        || segments[*index].timed_out
                        || chosen.binary_search(index).is_ok()
                };
                let singles = decisions.iter().copied().filter(is_worth_it).collect();
                (decisions, singles, chosen.len() as u64)
            };
            self.best = Best {
                segments,
                editable,
                singles,
                size,
                preemptions,
                work,
                took: began.elapsed(),
                bug: Some(bug),
            };
        }
        Ok(better)
    }

    fn edited(&self, edit: impl FnOnce(&mut Vec<Segment>)) -> Vec<Segment> {
        let mut segments = self.best.segments.clone();
        edit(&mut segments);
        segments
    }

    fn shortest_chunk(&self) -> usize {
        let Best { editable, preemptions, .. } = &self.best;
        let is_coarse = editable.len() > READABLE && *preemptions <= MOVES as u64;
        if is_coarse { editable.len() / SMALLEST_PART } else { 0 }
    }

    /// Takes out runs of segments, from all of them down to one at a time, and from the end first.
    fn drop_chunks(&mut self) -> Result<()> {
        let mut length = self.best.editable.len();
        while length > self.shortest_chunk() && !self.is_out_of_time() {
            let mut end = self.best.editable.len();
            while end > 0 && !self.is_out_of_time() {
                let (start, editable) = (end.saturating_sub(length), &self.best.editable);
                let chunk =
                    editable[start]..editable.get(end).copied().unwrap_or(self.best.segments.len());
                self.attempt(&self.edited(|segments| drop(segments.drain(chunk))))?;
                end = start.min(self.best.editable.len());
            }
            length = length.min(self.best.editable.len()) / 2;
        }
        Ok(())
    }

    /// Lets whole threads run last, or not at all.
    fn drop_threads(&mut self) -> Result<()> {
        let mut threads: Vec<_> =
            self.best.editable.iter().map(|&index| self.best.segments[index].thread).collect();
        threads.sort_unstable();
        threads.dedup();
        for thread in threads.into_iter().rev() {
            self.attempt(
                &self.edited(|segments| segments.retain(|segment| segment.thread != thread)),
            )?;
        }
        Ok(())
    }

    /// The ways to do without the end of one segment.
    fn without_switch(&self, index: usize) -> Vec<Vec<Segment>> {
        let segment = self.best.segments[index];
        let next = (index + 1..self.best.segments.len())
            .find(|&later| self.best.segments[later].thread == segment.thread);
        let mut edits =
            Vec::from_iter(next.map(|next| {
                self.edited(|segments| segments[index].stop = segments.remove(next).stop)
            }));
        edits.extend(segment.stop.map(|_| self.edited(|segments| segments[index].stop = None)));
        edits.push(self.edited(|segments| {
            segments.remove(index);
        }));
        edits.extend(
            segment.timed_out.then(|| self.edited(|segments| segments[index].timed_out = false)),
        );
        let passes = segment.stop.map_or(0, |stop| stop.passes);
        edits.extend((0..passes).map(|passes| {
            self.edited(|segments| {
                segments[index].stop = segment.stop.map(|stop| Preemption { passes, ..stop })
            })
        }));
        // Somewhat later, or just after a later one, it may block where it had to be preempted.
        let later = (index + 1..next.unwrap_or(self.best.segments.len()))
            .take(if segment.stop.is_some() { MOVES } else { 0 });
        for (to, by) in later.flat_map(|to| [(to, 1), (to, to - index)]) {
            edits.push(self.edited(|segments| {
                segments[index].stop = None;
                segments[index..=to].rotate_left(by);
            }));
        }
        edits
    }

    /// Tries holding up whichever threads come to one rare place. No edit finds that if it takes many
    /// preemptions for one particular thread to get there.
    fn stop_at_rare_places(&mut self) -> Result<()> {
        let threads: BTreeSet<ThreadId> =
            self.best.segments.iter().map(|segment| segment.thread).collect();
        for &place in self.knowledge.rare.iter().take(RARE_PLACES) {
            let stop = Some(Preemption { place, nth: 1, split: false, passes: 0 });
            let segments = Vec::from_iter(threads.iter().map(|&thread| Segment {
                thread,
                stop,
                timed_out: false,
            }));
            if self.attempt(&segments)? && self.best.preemptions <= 1 {
                break;
            }
        }
        Ok(())
    }

    /// Finds, by halving, how little of the start the failure needs.
    fn drop_tail(&mut self) -> Result<()> {
        let all = self.best.segments.clone();
        let (mut too_few, mut enough) = (0, all.len());
        while too_few + 1 < enough {
            let middle = too_few.midpoint(enough);
            *if self.attempt(&all[..middle])? { &mut enough } else { &mut too_few } = middle;
        }
        Ok(())
    }

    /// Most failures need one preemption. Trying a few of them alone is quicker than taking out thousands.
    fn keep_one_preemption(&mut self) -> Result<()> {
        let all = self.best.segments.clone();
        for kept in (0..all.len()).rev().filter(|&index| all[index].stop.is_some()).take(2 * MOVES)
        {
            let is_preempted = |segment: &Segment| segment.stop.is_some();
            let mut segments: Vec<Segment> =
                all[..kept].iter().copied().filter(|earlier| !is_preempted(earlier)).collect();
            segments.push(all[kept]);
            let others = all[kept..].iter().filter(|later| later.thread != all[kept].thread);
            segments.extend(others.take(MOVES).map(|&later| Segment { stop: None, ..later }));
            if self.attempt(&segments)? {
                break;
            }
        }
        Ok(())
    }

    pub fn shrink(&mut self) -> Result<()> {
        for shortcut in [Self::drop_tail, Self::keep_one_preemption, Self::stop_at_rare_places] {
            if self.best.preemptions > MOVES as u64 {
                // That one has gained nothing says little about the next, if there is time for many runs.
                if self.tried.len() >= MOVES {
                    self.gained_at = Instant::now();
                }
                shortcut(self)?;
            }
        }
        self.drop_chunks()?;
        loop {
            let before = self.best.size;
            self.drop_threads()?;
            let mut index = self.best.segments.len();
            while let Some(&earlier) = self
                .best
                .singles
                .iter()
                .rfind(|&&earlier| earlier < index && !self.is_out_of_time())
            {
                index = earlier;
                for edit in self.without_switch(index) {
                    if self.attempt(&edit)? {
                        break;
                    }
                }
            }
            if self.best.size == before {
                return Ok(());
            }
        }
    }

    /// Shrinks another way to the same failure, and keeps it if it comes out smaller.
    pub fn try_another(&mut self, segments: &[Segment]) -> Result<bool> {
        let earlier = std::mem::replace(&mut self.best, Best::NONE);
        if self.attempt(segments)? {
            self.shrink()?;
        }
        let better = self.best.size < earlier.size;
        if !better {
            self.best = earlier;
        }
        Ok(better)
    }
}
