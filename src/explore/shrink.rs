//! Reducing a failure to the shortest delay, and then to as few preemptions and switches as possible.
//!
//! Each edit is tried by running it, and kept if the same failure happens with less. The last pass
//! finds no single preemption that can be taken out.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::bug::Bug;
use super::failure::{Failure, Verdict};
use super::guided::Guided;
use super::knowledge::Knowledge;
use super::lab::Lab;
use super::legs::Leg;
use super::patience::reads_of_loop;
use super::search::Watcher;
use crate::error::Result;
use crate::schedule::{Delay, Place, Provenance, Tally};
use crate::sys::requests;

/// How many later places a preempted leg is tried in.
const MOVES: usize = 8;

/// What shrinking makes smaller, most important first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size {
    pub delay: Duration,
    pub preemptions: u64,
    pub switches: u64,
}

impl Size {
    /// Delays are rounded up to this, so that a few calls more or less before a sleep decide nothing.
    pub const RESOLUTION: Duration = Duration::from_millis(1);
    const LARGEST: Self = Self { delay: Duration::MAX, preemptions: 0, switches: 0 };

    fn new(delay: Option<&Delay>, tally: Tally) -> Self {
        let unit = Self::RESOLUTION.as_nanos() as u64;
        let delay = delay.map_or(0, |delay| delay.nanoseconds.div_ceil(unit).saturating_mul(unit));
        Self {
            delay: Duration::from_nanos(delay),
            preemptions: tally.preemptions,
            switches: tally.switches,
        }
    }

    pub fn of(bug: &Bug) -> Self {
        Self::new(bug.provenance.delay.as_ref(), bug.schedule.tally)
    }
}

/// The smallest failing run so far.
pub struct Best {
    pub legs: Vec<Leg>,
    pub size: Size,
    pub bug: Option<Bug>,
}

impl Best {
    const NONE: Self = Self { legs: Vec::new(), size: Size::LARGEST, bug: None };
}

pub struct Shrinker<'a> {
    pub lab: &'a mut Lab,
    failure: &'a Failure,
    knowledge: &'a Knowledge,
    max_delay: Option<Duration>,
    watcher: &'a mut dyn Watcher,
    /// Where a thread gives way, because an edit has left it starving the others there.
    pub waiting_reads: BTreeSet<Place>,
    /// No long leg has yet turned out to read nothing that races.
    is_wary: bool,
    tried: FxHashSet<u64>,
    pub best: Best,
    /// The last edit that made the run pass.
    passing: Option<Vec<Leg>>,
}

impl<'a> Shrinker<'a> {
    /// It works until the lab's deadline. `None` if the legs do not lead to the failure.
    pub fn new(
        lab: &'a mut Lab,
        failure: &'a Failure,
        knowledge: &'a Knowledge,
        max_delay: Option<Duration>,
        legs: &[Leg],
        watcher: &'a mut dyn Watcher,
    ) -> Result<Option<Self>> {
        let mut shrinker = Self {
            lab,
            failure,
            knowledge,
            max_delay,
            watcher,
            waiting_reads: &knowledge.loop_reads & &knowledge.racing,
            is_wary: true,
            tried: FxHashSet::default(),
            best: Best::NONE,
            passing: None,
        };
        Ok(shrinker.run(legs)?.then_some(shrinker))
    }

    pub fn time_left(&self) -> Duration {
        self.lab
            .limits
            .deadline
            .map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    pub fn is_out_of_time(&self) -> bool {
        self.time_left().is_zero() || requests::pending().is_some()
    }

    /// Returns whether these legs are an improvement, and then keeps them.
    fn attempt(&mut self, legs: &[Leg]) -> Result<bool> {
        let hash = std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, legs);
        Ok(!self.is_out_of_time() && self.tried.insert(hash) && self.run(legs)?)
    }

    fn run(&mut self, legs: &[Leg]) -> Result<bool> {
        let mut guided = Guided::new(legs, &self.waiting_reads, self.max_delay);
        guided.is_wary = self.is_wary;
        let mut engine = self.lab.quick()?;
        let ran = self.lab.finish(&mut engine, &mut guided)?;
        let (verdict, delay) = (ran.verdict.clone(), guided.delays.longest(&engine));
        let size = Size::new(delay.as_ref(), engine.tally());
        self.watcher.shrinking(self.tried.len(), self.best.bug.as_ref().map_or(size, Size::of));
        tracing::info!(?verdict, ?size, "shrinking: tried {} legs", legs.len());
        if verdict == Verdict::Passed {
            self.passing = Some(guided.ran);
            return Ok(false);
        }
        let starves = matches!(
            verdict,
            Verdict::Starved(_) | Verdict::TooSlow | Verdict::Failed(Failure::Timeout)
        );
        if let Some(thread) = engine.tally().last_thread()
            && starves
            && verdict != Verdict::Failed(self.failure.clone())
        {
            let reads =
                &reads_of_loop(&mut engine, thread, self.knowledge)? & &self.knowledge.racing;
            if !reads.is_subset(&self.waiting_reads) || std::mem::take(&mut self.is_wary) {
                self.waiting_reads.extend(reads);
                return self.run(legs);
            }
        }
        let better = matches!(&verdict, Verdict::Failed(failure) if failure == self.failure)
            && size < self.best.size;
        if better {
            let provenance = Provenance { delay, ..Provenance::default() };
            let bug =
                Bug::of_run(self.lab, &mut engine, &ran, self.failure, provenance, Vec::new())?;
            self.best = Best { legs: guided.ran, size, bug: Some(bug) };
        }
        Ok(better)
    }

    fn edited(&self, edit: impl FnOnce(&mut Vec<Leg>)) -> Vec<Leg> {
        let mut legs = self.best.legs.clone();
        edit(&mut legs);
        legs
    }

    /// Takes out runs of legs, from all of them down to one at a time, and from the end first.
    fn drop_chunks(&mut self) -> Result<()> {
        let mut length = self.best.legs.len();
        while length > 0 && !self.is_out_of_time() {
            let mut end = self.best.legs.len();
            while end > 0 && !self.is_out_of_time() {
                let start = end.saturating_sub(length);
                self.attempt(&self.edited(|legs| drop(legs.drain(start..end))))?;
                end = start.min(self.best.legs.len());
            }
            length = length.min(self.best.legs.len()) / 2;
        }
        Ok(())
    }

    /// Lets whole threads run last, or not at all.
    fn drop_threads(&mut self) -> Result<()> {
        let mut threads: Vec<_> = self.best.legs.iter().map(|leg| leg.thread).collect();
        threads.sort_unstable();
        threads.dedup();
        for thread in threads.into_iter().rev() {
            self.attempt(&self.edited(|legs| legs.retain(|leg| leg.thread != thread)))?;
        }
        Ok(())
    }

    /// The ways to do without the end of one leg.
    fn without_switch(&self, index: usize) -> Vec<Vec<Leg>> {
        let leg = self.best.legs[index];
        let next = (index + 1..self.best.legs.len())
            .find(|&later| self.best.legs[later].thread == leg.thread);
        let mut edits = Vec::from_iter(
            next.map(|next| self.edited(|legs| legs[index].stop = legs.remove(next).stop)),
        );
        edits.extend(leg.stop.map(|_| self.edited(|legs| legs[index].stop = None)));
        edits.push(self.edited(|legs| {
            legs.remove(index);
        }));
        edits.extend(leg.timed_out.then(|| self.edited(|legs| legs[index].timed_out = false)));
        // Somewhat later, it may block where it had to be preempted.
        let later = (index + 1..next.unwrap_or(self.best.legs.len())).take(if leg.stop.is_some() {
            MOVES
        } else {
            0
        });
        edits.extend(later.map(|to| {
            self.edited(|legs| {
                legs[index].stop = None;
                legs[index..=to].rotate_left(1);
            })
        }));
        edits
    }

    pub fn shrink(&mut self) -> Result<()> {
        self.drop_chunks()?;
        loop {
            let before = self.best.size;
            self.drop_threads()?;
            let mut index = self.best.legs.len();
            while let Some(earlier) =
                index.min(self.best.legs.len()).checked_sub(1).filter(|_| !self.is_out_of_time())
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
    pub fn try_another(&mut self, legs: &[Leg]) -> Result<bool> {
        let earlier = std::mem::replace(&mut self.best, Best::NONE);
        if self.attempt(legs)? {
            self.shrink()?;
        }
        let better = self.best.size < earlier.size;
        if !better {
            self.best = earlier;
        }
        Ok(better)
    }

    /// Edits that may make the run pass and leave it as like the failing one as can be, best first.
    pub fn near_misses(&self) -> Vec<Vec<Leg>> {
        let from_the_end = (0..self.best.legs.len()).rev();
        let preemptions =
            from_the_end.clone().filter(|&index| self.best.legs[index].stop.is_some());
        let swaps = from_the_end.filter(|&index| index > 0).take(MOVES);
        (preemptions.take(4).flat_map(|index| self.without_switch(index)))
            .chain(swaps.map(|index| self.edited(|legs| legs.swap(index - 1, index))))
            .chain(self.passing.clone())
            .collect()
    }
}
