//! Planners, one for each strategy of the core's. A new one is a file and a line in [`ALL`].
//!
//! A [`Planner`] lives for the whole search, learns from its runs, and gives each the settings of its strategy.
//! Planners are called in the order of the runs' numbers, so a search does not depend on how many jobs make it.

mod exhaustive;
mod pct;
mod portfolio;
mod reads_from;
mod surw;
#[cfg(test)]
mod tests;

pub use self::exhaustive::Coverage;
use super::plan::Course;
use super::trace::Trace;
use crate::core::choice::{Draw, Random};
use crate::core::strategies::Strategy;

/// A walk stays with the running thread for up to about this many steps at a time. Longer stretches
/// are left to PCT.
const MAX_STICKINESS: u64 = 8;

pub trait Planner {
    /// `None` if it has nothing to try until it has learned from the runs under way.
    fn plan(&mut self, run: u64, rng: Random) -> Option<Course>;

    /// Shown every run, also those of other planners.
    fn learn(&mut self, _run: u64, _: &Trace) {}

    /// The scheduling points have changed.
    fn start_again(&mut self) {}

    fn coverage(&self) -> Option<Coverage> {
        None
    }
}

/// What a planner is made from.
#[derive(Clone, Copy)]
pub struct Settings {
    pub bound: u32,
    /// Which part, from 0, of how many.
    pub shard: (u64, u64),
}

type Make = fn(Settings) -> Box<dyn Planner>;

pub const ALL: [(&str, Make); 7] = [
    ("portfolio", |_| Box::new(portfolio::Portfolio::default())),
    ("random", |_| Box::new(walk)),
    ("pct", |_| Box::new(pct::PctPlanner::default())),
    ("pos", |_| Box::new(pos)),
    ("surw", |_| Box::new(surw::SurwPlanner::default())),
    ("reads-from", |_| Box::new(reads_from::Fuzzer::default())),
    ("exhaustive", |settings| Box::new(exhaustive::Enumeration::new(settings))),
];

pub fn named(name: &str) -> Option<(&'static str, Make)> {
    let name = name.to_ascii_lowercase().replace('_', "-");
    ALL.into_iter().find(|(known, _)| *known == name)
}

/// Each run draws how eager it is to switch, because some bugs need a switch at every step and others need
/// one thread to get far ahead.
pub fn walk(mut rng: Random) -> Strategy {
    Strategy::Walk { stickiness: if rng.one_in(2) { 1 } else { rng.any_size(MAX_STICKINESS) } }
}

fn pos(mut rng: Random) -> Strategy {
    Strategy::Pos { by_place: rng.one_in(2) }
}

/// A planner that learns nothing.
impl<F: Fn(Random) -> Strategy> Planner for F {
    fn plan(&mut self, _: u64, rng: Random) -> Option<Course> {
        Some(self(rng).into())
    }
}
