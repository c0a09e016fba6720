//! The code that runs without being searched, so that "no failure found" claims no more than is true.

use std::collections::{BTreeMap, BTreeSet};

use crate::mapping::Loaded;
use crate::model::World;
use crate::observe::is_watched;
use crate::report::count;
use crate::schedule::{Offset, ThreadId};

/// Functions are found by their unwind tables, so these have no scheduling points.
fn functions_without_tables(module: &Loaded) -> usize {
    let functions = module.image.symbols().functions().iter().filter(|symbol| symbol.size > 0);
    let lacking = functions.filter(|symbol| module.image.function_around(symbol.offset).is_none());
    lacking.map(|symbol| symbol.offset).collect::<BTreeSet<Offset>>().len()
}

/// The code whose memory accesses are not watched, in the processes that could race.
pub fn code(world: &World) -> Vec<String> {
    let describe = |module: &Loaded| {
        let name = module.image.name();
        if module.image.is_go() {
            Some(
                "Go's runtime and its goroutines: their memory accesses are not watched".to_owned(),
            )
        } else if module.is_own() {
            let lacking = functions_without_tables(module) as u64;
            (lacking > 0)
                .then(|| format!("{} in {name} without unwind tables", count(lacking, "function")))
        } else {
            (is_watched(module) == Some(false))
                .then(|| format!("memory accesses inside the system library {name}"))
        }
    };
    let is_second = |&thread: &ThreadId| {
        thread != world.process_of(thread).main || !world.memory_of(thread).shared.is_empty()
    };
    let racers = (0..world.threads().len()).map(ThreadId::from_index).filter(is_second);
    let modules: BTreeMap<u32, &Loaded> = racers
        .flat_map(|thread| world.space_of(thread).modules())
        .map(|module| (module.index, module))
        .collect();
    modules.into_values().filter_map(describe).collect()
}
