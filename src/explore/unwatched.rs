//! The code that runs without being searched, so that "no failure found" claims no more than is true.

use std::collections::{BTreeMap, BTreeSet};

use crate::mapping::Loaded;
use crate::model::World;
use crate::report::count;
use crate::schedule::{Offset, ThreadId};

/// Every program has these. The manual says which of their functions count as accesses.
const RUNTIMES: [&str; 18] = [
    "libc.",
    "libm.",
    "libmvec.",
    "libdl.",
    "librt.",
    "libpthread.",
    "libutil.",
    "libatomic.",
    "libgcc_s.",
    "libstdc++.",
    "libc++",
    "libunwind.",
    "libstd-",
    "libnss_",
    "libasan.",
    "libtsan.",
    "libubsan.",
    "liblsan.",
];

/// How the symbols of `std::ostringstream` and its kin begin: their functions, and their virtual tables.
const STREAMS: [&str; 8] = [
    "_ZNSt7__cxx1119basic_ostringstream",
    "_ZTVNSt7__cxx1119basic_ostringstream",
    "_ZNSt7__cxx1118basic_stringstream",
    "_ZTVNSt7__cxx1118basic_stringstream",
    "_ZNSt14basic_ofstream",
    "_ZTVSt14basic_ofstream",
    "_ZNSt13basic_fstream",
    "_ZTVSt13basic_fstream",
];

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
            let is_runtime = RUNTIMES.iter().any(|start| name.starts_with(start));
            (!is_runtime && !module.is_loader() && !module.is_preload())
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
    let uses_streams = |module: &&Loaded| {
        module.is_own() && STREAMS.iter().any(|name| module.image.dynamic_name(name).is_some())
    };
    let streams = modules
        .values()
        .any(uses_streams)
        .then(|| "memory accesses inside libstdc++'s string and file streams".to_owned());
    modules.into_values().filter_map(describe).chain(streams).collect()
}
