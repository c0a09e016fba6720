//! The checkpoints of a timeline: when to take one, and which to drop.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::run::{Moment, Run};
use super::timing::Timing;
use crate::engine::FrozenEngine;
use crate::error::Result;

/// Each checkpoint may come to own as much memory as the program has. There are so few that all of them
/// stay within this, but never fewer or more than these.
const MEMORY: u64 = 2 << 30;
const COUNT: (usize, usize) = (4, 200);
/// These many are kept near the places that the user has been at, within the same bound.
const NEARBY: usize = 6;
const FIRST_SPACING: Duration = Duration::from_millis(20);
/// The run between two checkpoints takes at least this many times as long as taking one.
const THRIFT: u32 = 12;
/// A stretch without any that takes this long is worth a word.
const FELT: Duration = Duration::from_millis(300);
const COST_OF_THREAD: Duration = Duration::from_micros(150);

struct Checkpoint {
    moment: Moment,
    engine: FrozenEngine,
    policy: Timing,
    /// For a nearby one: how many had been taken before it.
    nearby: Option<u64>,
}

pub struct Checkpoints {
    /// In order of time.
    all: Vec<Checkpoint>,
    spacing: Duration,
    /// What the last one has cost.
    cost: Duration,
    taken: u64,
    /// The run has not been at a checkpoint, or tried to take one, since then.
    since: Instant,
    /// For how long none could be taken, and the causes that the user has been told of.
    without: Duration,
    told: BTreeSet<String>,
}

impl Checkpoints {
    pub fn new() -> Self {
        Self {
            all: Vec::new(),
            spacing: FIRST_SPACING,
            cost: Duration::ZERO,
            taken: 0,
            since: Instant::now(),
            without: Duration::ZERO,
            told: BTreeSet::new(),
        }
    }

    pub fn reset_timer(&mut self) {
        self.since = Instant::now();
    }

    fn cost(&self, run: &Run) -> Duration {
        self.cost.max(COST_OF_THREAD * run.engine.live().len() as u32)
    }

    /// Whether the run has gone far enough beyond the last regular one.
    pub fn is_due(&self, run: &Run, time: u64) -> bool {
        run.engine.roughly_now() - self.since >= self.spacing.max(self.cost(run) * THRIFT)
            && self
                .all
                .iter()
                .rfind(|other| other.nearby.is_none())
                .is_none_or(|last| last.moment.time < time)
    }

    /// Whether coming here again would cost much more than a checkpoint.
    pub fn is_worthwhile(&self, run: &Run) -> bool {
        self.since.elapsed() >= self.cost(run) * 2
    }

    pub fn take(&mut self, run: &mut Run, moment: Moment, is_nearby: bool) -> Result<()> {
        let (began, index) =
            (Instant::now(), self.all.partition_point(|other| other.moment.time <= moment.time));
        let frozen = run.engine.freeze()?;
        let without = match frozen {
            Ok(_) => Duration::ZERO,
            Err(_) => self.without + self.since.elapsed(),
        };
        let is_felt = std::mem::replace(&mut self.without, without) < FELT && without >= FELT;
        if let Some(obstacle) =
            frozen.as_ref().err().filter(|&what| is_felt && self.told.insert(what.clone()))
        {
            run.engine.note(format!("going back is slow here: no checkpoint can be taken while the program has {obstacle}"));
        }
        if let Ok(engine) = frozen {
            let size = engine.size();
            self.all.insert(
                index,
                Checkpoint {
                    moment,
                    engine,
                    policy: run.policy.clone(),
                    nearby: is_nearby.then_some(self.taken),
                },
            );
            self.taken += 1;
            self.thin_out(size);
        }
        (self.cost, self.since) = (began.elapsed(), Instant::now());
        Ok(())
    }

    fn thin_out(&mut self, size: u64) {
        let most = ((MEMORY / size.max(1)) as usize).clamp(COUNT.0, COUNT.1);
        let mut nearby: Vec<u64> = self.all.iter().filter_map(|other| other.nearby).collect();
        nearby.sort_unstable();
        let oldest_kept = nearby.iter().rev().take(NEARBY.min(most / 2)).next_back().copied();
        self.all.retain(|other| other.nearby.is_none() || other.nearby >= oldest_kept);
        if self.all.len() > most {
            let mut keeps = [true, false].into_iter().cycle();
            self.all.retain(|other| other.nearby.is_some() || keeps.next() == Some(true));
            self.spacing *= 2;
        }
    }

    /// The moment of the last one that `fits`.
    pub fn last(&self, fits: impl Fn(Moment, &Timing) -> bool) -> Option<Moment> {
        self.all.iter().rfind(|other| fits(other.moment, &other.policy)).map(|found| found.moment)
    }

    /// A run from that checkpoint or, if the kernel refuses that one something, from an earlier one.
    pub fn restore(&mut self, moment: Moment) -> Result<Option<Run>> {
        let count = self.all.iter().position(|other| other.moment == moment).map_or(0, |at| at + 1);
        for index in (0..count).rev() {
            match self.all[index].engine.thaw() {
                Ok(mut engine) => {
                    engine.lift_traps()?;
                    tracing::info!(time = self.all[index].moment.time, "restored a checkpoint");
                    return Ok(Some(Run::new(engine, self.all[index].policy.clone())));
                }
                Err(error) => tracing::info!("dropped a checkpoint: {error}"),
            }
            self.all.remove(index);
        }
        Ok(None)
    }
}
