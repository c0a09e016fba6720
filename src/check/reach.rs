//! Whether a build still runs the code of a schedule's places, even where that no longer shares anything.

use std::collections::BTreeSet;

use crate::engine::{Observed, Point, SliceView};
use crate::error::Result;
use crate::explore::Runner;
use crate::observe::Knowledge;
use crate::policy::PerMemory;
use crate::schedule::Place;

/// For each list of places, whether a run in which the threads take turns comes to any of them.
pub fn reached(
    runner: &mut Runner,
    knowledge: &Knowledge,
    wanted: &[Vec<Place>],
) -> Result<Vec<bool>> {
    let mut unreached: BTreeSet<Place> = wanted.iter().flatten().copied().collect();
    let mut watched_modules = PerMemory::<usize>::default();
    let note_arrivals = |view: &mut SliceView, point: Point| {
        let modules = view.space().modules().len();
        if std::mem::replace(watched_modules.current(view), modules) != modules {
            let addresses: Vec<u64> =
                unreached.iter().filter_map(|&place| view.space().address_of(place)).collect();
            addresses.into_iter().try_for_each(|address| view.watch(address))?;
        }
        let Point::Watch(address) = point else { return Ok(()) };
        unreached.remove(&view.space().place(address));
        view.unwatch(address)
    };
    let mut engine = runner.quick()?;
    engine.reserve_numbers(&knowledge.modules);
    runner.finish(&mut engine, &mut Observed(runner.pacer(), note_arrivals))?;
    Ok(wanted.iter().map(|places| places.iter().any(|place| !unreached.contains(place))).collect())
}
