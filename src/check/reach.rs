//! Whether a build still runs the code of a schedule's places, even where that no longer shares anything.

use std::collections::BTreeSet;

use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::{Knowledge, Runner};
use crate::policy::{PerMemory, RoundRobin};
use crate::schedule::Place;

/// Lets the threads take turns, and notes the first arrival at each place.
pub struct Reach {
    unreached: BTreeSet<Place>,
    /// How many modules have their watches.
    modules: PerMemory<usize>,
    round_robin: RoundRobin,
}

impl Reach {
    /// For each list of places, whether one run has come to any of them.
    pub fn of(
        runner: &mut Runner,
        knowledge: &Knowledge,
        wanted: &[Vec<Place>],
    ) -> Result<Vec<bool>> {
        let mut reach = Self {
            unreached: wanted.iter().flatten().copied().collect(),
            modules: PerMemory::default(),
            round_robin: RoundRobin::default(),
        };
        let mut engine = runner.quick()?;
        engine.reserve_numbers(&knowledge.modules);
        runner.finish(&mut engine, &mut reach)?;
        Ok(wanted
            .iter()
            .map(|places| places.iter().any(|place| !reach.unreached.contains(place)))
            .collect())
    }
}

impl Policy for Reach {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.round_robin.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let modules = view.space().modules().len();
        if std::mem::replace(self.modules.current(view), modules) != modules {
            let addresses: Vec<u64> =
                self.unreached.iter().filter_map(|&place| view.space().address_of(place)).collect();
            addresses.into_iter().try_for_each(|address| view.watch(address))?;
        }
        if let Point::Watch(address) = point {
            self.unreached.remove(&view.space().place(address));
            view.unwatch(address)?;
        }
        self.round_robin.review(view, point)
    }
}
