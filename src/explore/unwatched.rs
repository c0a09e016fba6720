//! What ran without being searched, so that "no failure found" claims no more than is true.

use std::collections::BTreeSet;

use super::search::Found;
use crate::machine::Fact;
use crate::mapping::{AddressSpace, Loaded};
use crate::report::count;
use crate::schedule::Offset;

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

/// Functions are found by their unwind tables, so these have no scheduling points.
fn functions_without_tables(module: &Loaded) -> usize {
    let functions = module.image.symbols().functions().iter().filter(|symbol| symbol.size > 0);
    let lacking = functions.filter(|symbol| module.image.function_around(symbol.offset).is_none());
    lacking.map(|symbol| symbol.offset).collect::<BTreeSet<Offset>>().len()
}

/// The loaded code whose memory accesses are not watched.
pub fn code(space: &AddressSpace) -> Vec<String> {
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
    space.modules().iter().filter_map(describe).collect()
}

/// Everything, for a whole search.
pub fn list(found: &Found) -> Vec<String> {
    let of_fact = |fact: &Fact| match fact {
        Fact::StartsChild => Some("child processes: they run outside the schedule"),
        Fact::ReplacesItself => Some("the program that it replaced itself with, by a late exec"),
        Fact::GeneratesCode => Some("generated code: its memory accesses are not watched"),
        _ => None,
    };
    let mut all: Vec<String> = found.facts.iter().filter_map(of_fact).map(str::to_owned).collect();
    if found.progress.threads > 1 {
        all.extend(found.unwatched_code.iter().cloned());
        let sampled = found.sampled.len() as u64;
        all.extend((sampled > 0).then(|| {
            format!(
                "the later rounds of {}: hot code is only sampled",
                count(sampled, "sampled site")
            )
        }));
        let released = found.progress.released;
        all.extend((released > 0).then(|| {
            format!(
                "the end of {}: too slow to search, and let finish at full speed",
                count(released, "run")
            )
        }));
    }
    all
}
