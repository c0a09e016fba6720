//! Which of the program's functions and instructions are worth watching for races.

use std::collections::BTreeSet;
use std::ops::Range;

use super::watched::Watched;
use crate::arch::{Flow, Instruction};
use crate::mapping::{AddressSpace, Author, Loaded};
use crate::schedule::{Offset, Place};

/// A function that has a frame pointer sets it within this many instructions, even after a tick.
const PROLOGUE: usize = 8;
/// The crates with which Rust's library prints a panic's backtrace, as a symbol spells them. That takes it
/// a hundred million accesses, under a lock of its own.
const BACKTRACES: [&str; 5] =
    ["12backtrace_rs", "5gimli", "9addr2line", "11miniz_oxide", "6adler2"];

/// Every program has these. The manual says which of their functions count as accesses.
const RUNTIMES: [&str; 19] = [
    "libc.",
    "libresolv.",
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

/// The runtimes of OpenMP wait in loops, and are left to do so at full speed.
const OPENMP: [&str; 3] = ["libgomp.", "libomp.", "libiomp"];

/// Whether a module's accesses are watched. `None` for a part of the language or of ours, which needs no mention.
pub fn is_watched(module: &Loaded) -> Option<bool> {
    let is_among =
        |names: &[&str]| names.iter().any(|start| module.image.name().starts_with(start));
    let is_runtime = module.is_loader() || module.is_preload() || is_among(&RUNTIMES);
    (module.is_own() || !is_runtime).then(|| module.is_own() || !is_among(&OPENMP))
}

/// The entries of the functions in those modules, and of libstdc++'s part of its containers and streams.
pub fn functions(space: &AddressSpace) -> impl Iterator<Item = u64> {
    let is_container = |name: &str| {
        name.starts_with("_ZSt") && name.contains("_Rb_tree_")
            || ["_List_node_base", "15basic_streambuf", "15basic_stringbuf", "13basic_filebuf"]
                .iter()
                .any(|part| name.contains(part))
    };
    let libraries =
        space.modules().iter().filter(|module| module.image.name().starts_with("libstdc++"));
    let containers = libraries.filter(|module| !module.is_own()).flat_map(move |module| {
        let symbols = module.image.symbols().functions().iter();
        symbols
            .filter(move |symbol| is_container(symbol.raw_name))
            .map(|symbol| module.address(symbol.offset))
    });
    own_functions(space).chain(containers)
}

/// The functions of the watched modules, less those of a static libc, a sanitizer or an allocator.
fn own_functions(space: &AddressSpace) -> impl Iterator<Item = u64> {
    let is_allocator = |module: &Loaded| {
        !module.is_program() && module.image.symbols().function_named("malloc").is_some()
    };
    let own = space
        .modules()
        .iter()
        .filter(move |module| is_watched(module) == Some(true) && !is_allocator(module));
    own.flat_map(move |module| {
        let image = module.image;
        // In a static program, nothing but its lack of lines tells `strcpy` from the user's code.
        let lines =
            image.debug_info().filter(|_| module.is_program() && image.interpreter.is_none());
        let is_wanted = move |start: &Offset| {
            let name = image.symbols().function_at(*start).map_or("", |symbol| symbol.raw_name);
            let is_libc = || {
                lines.is_some_and(|lines| lines.lines_at(*start).iter().all(|line| line.line == 0))
            };
            let is_toolchains = || {
                let outermost = image.debug_info().and_then(|info| info.lines_at(*start).pop());
                outermost.is_none_or(|line| {
                    Author::of_file(&line.file.to_string_lossy()) == Author::Library
                })
            };
            let prints_backtraces =
                BACKTRACES.iter().any(|part| name.contains(part)) && is_toolchains();
            !is_runtime(name) && !prints_backtraces && (is_mangled(name) || !is_libc())
        };
        let entries = image
            .functions()
            .map(|range| range.start)
            .filter(is_wanted)
            .map(|start| module.address(start));
        entries.filter(|&entry| {
            space.runtime_at(entry).is_none()
                && space.sync_function_at(entry).is_none()
                && space.code(entry).is_some()
        })
    })
}

fn is_mangled(name: &str) -> bool {
    name.starts_with("_Z") || name.starts_with("_R")
}

fn is_runtime(name: &str) -> bool {
    let prefixes = ["_", "pthread_", "sem_", "prep_gdb_", "je_", "tc_", "mi_"];
    let parts = ["__sanitizer", "__asan", "__lsan", "__ubsan", "__tsan", "8tcmalloc"];
    let is_reserved =
        prefixes.iter().any(|start| name.starts_with(start)) && !name.starts_with("__gthread");
    (is_reserved && !is_mangled(name)) || parts.iter().any(|part| name.contains(part))
}

/// The module and the code of the function around an address.
pub fn extent_of(space: &AddressSpace, address: u64) -> Option<(&Loaded, Range<Offset>)> {
    let (module, offset) = space.locate(address)?;
    Some((module, module.image.function_around(offset)?))
}

/// The instructions of a function that could touch what another thread does.
pub fn candidates(
    space: &AddressSpace,
    function: u64,
    escaping: &BTreeSet<Place>,
) -> Vec<(u64, Watched)> {
    let Some((module, range)) = extent_of(space, function) else { return Vec::new() };
    let instructions: Vec<Instruction> = module.image.instructions(range, module.bias).collect();
    let has_frame = instructions.iter().take(PROLOGUE).any(Instruction::sets_frame_pointer);
    let escapes = escaping.contains(&space.place(function));
    let is_private = |instruction: &Instruction, watched: &Watched| {
        let Watched::Memory(access) = watched else {
            return matches!(watched, Watched::Return) && !escapes;
        };
        let is_constant = |address: u64| {
            instruction.flow() != Flow::Next
                || !module.image.is_variable(Offset::of(address, module.bias))
        };
        access.is_thread_local()
            || (access.is_on_stack(has_frame) && !escapes)
            || instruction.fixed_operand().is_some_and(is_constant)
    };
    let watchable = |instruction: &Instruction| {
        Watched::of(space, instruction).filter(|watched| !is_private(instruction, watched))
    };
    instructions
        .iter()
        .filter_map(|instruction| Some((instruction.address(), watchable(instruction)?)))
        .collect()
}

/// The instructions on these lines that could touch what another thread does.
pub fn accesses_on_lines(
    space: &AddressSpace,
    addresses: &[u64],
    is_wanted: impl Fn(u64) -> bool,
) -> Vec<Place> {
    let functions: BTreeSet<u64> =
        addresses.iter().filter_map(|&address| space.function_entry(address)).collect();
    let all =
        functions.into_iter().flat_map(|function| candidates(space, function, &BTreeSet::new()));
    all.filter(|(address, watched)| watched.is_access() && is_wanted(*address))
        .map(|(address, _)| space.place(address))
        .collect()
}
