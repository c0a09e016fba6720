//! The allocator's own functions: glibc's, AddressSanitizer's, and those of jemalloc, mimalloc and tcmalloc.
//!
//! `new` and Rust's allocator end in these, as do libc's own allocations.

use std::collections::{BTreeMap, BTreeSet};

use super::code::extent_of;
use super::watched::{Extent, Watched};
use crate::arch::Logged::{self, Argument};
use crate::arch::{Flow, Instruction};
use crate::mapping::{AddressSpace, Loaded};

/// What the other allocators put before the standard names.
const PREFIXES: [&str; 6] = ["", "je_", "_rjem_", "_rjem_je_", "tc_", "mi_"];

/// The product of the `factors`, which have these values. Without any, the size is not known.
pub fn size_asked(factors: &[Logged], values: [u64; 3]) -> Option<u64> {
    values[..factors.len()].iter().copied().reduce(u64::saturating_mul)
}

fn entries_in(module: &Loaded) -> BTreeMap<u64, Watched> {
    let symbols = module.image.symbols();
    let has = |name: &str| symbols.function_named(name).is_some();
    let extent = match () {
        () if has("__asan_init") => Extent::Shadow,
        () if has("gnu_get_libc_version") || has("_int_malloc") => Extent::Header,
        () => Extent::Unknown,
    };
    let is_library = !module.is_program() && has("malloc");
    let meaning = |name: &str, is_prefixed: bool| {
        let is_new = is_library && (name.starts_with("_Znw") || name.starts_with("_Zna"));
        Some(match name {
            "free" => Watched::Release(if is_prefixed { Extent::Unknown } else { extent }),
            "sdallocx" | "free_size" | "free_sized" => Watched::Release(Extent::Argument),
            "_ZdlPvm" | "_ZdaPvm" if is_library => Watched::Release(Extent::Argument),
            "_ZdlPv" | "_ZdaPv" if is_library => Watched::Release(extent),
            "malloc" | "valloc" | "mallocx" | "zalloc" | "malloc_aligned" | "zalloc_aligned" => {
                Watched::Allocate(&[Argument(0)])
            }
            "calloc" => Watched::Allocate(&[Argument(0), Argument(1)]),
            "realloc" | "memalign" | "aligned_alloc" | "rallocx" | "realloc_aligned" => {
                Watched::Allocate(&[Argument(1)])
            }
            _ if is_new => Watched::Allocate(&[Argument(0)]),
            "posix_memalign" | "pvalloc" | "xallocx" => Watched::Allocate(&[]),
            _ if is_prefixed && ["alloc", "dup", "new"].iter().any(|part| name.contains(part)) => {
                Watched::Allocate(&[])
            }
            _ => return None,
        })
    };
    let entries = symbols.functions().iter().filter_map(|symbol| {
        let mut names =
            PREFIXES.iter().filter_map(|start| Some((symbol.raw_name.strip_prefix(start)?, start)));
        Some((
            module.address(symbol.offset),
            names.find_map(|(name, start)| meaning(name, !start.is_empty()))?,
        ))
    });
    entries.collect()
}

/// Their entries. Frees are left out where the allocator's own accesses would pass for the program's.
pub fn allocator_entries(space: &AddressSpace) -> Vec<(u64, Watched)> {
    let program = space.program();
    let is_opaque = program.image.interpreter.is_none() && program.image.debug_info().is_none();
    let is_own = space.function_named("__asan_init").is_none()
        && space.function_named("free").is_some_and(|free| space.is_users_code(free));
    let has_frees = !is_opaque && !is_own && space.function_named("__tsan_init").is_none();
    let all = space.modules().iter().filter(|module| !module.is_loader()).flat_map(entries_in);
    all.filter(|(_, watched)| has_frees || matches!(watched, Watched::Allocate(_))).collect()
}

/// The instructions at which these functions return, or one that they end by jumping to.
pub fn returns_of(space: &AddressSpace, entries: impl Iterator<Item = u64>) -> BTreeSet<u64> {
    let code_of = |entry: u64| {
        let extent = extent_of(space, entry).into_iter();
        extent.flat_map(|(module, code)| module.image.instructions(code, module.bias))
    };
    let mut functions = BTreeSet::from_iter(entries);
    let jumps = functions.iter().flat_map(|&entry| code_of(entry));
    functions.extend(Vec::from_iter(jumps.filter_map(|instruction| match instruction.flow() {
        Flow::Jump(target) | Flow::Branch(target) => space.function_entry(target),
        _ => None,
    })));
    let returns = functions.into_iter().flat_map(code_of).filter(Instruction::is_return);
    returns.map(|instruction| instruction.address()).collect()
}
