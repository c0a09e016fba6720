//! Which of the program's functions and instructions are worth watching for races.

use std::collections::BTreeSet;

use crate::arch::{Flow, Instruction};
use crate::engine::View;
use crate::error::Result;
use crate::explore::watched::Watched;
use crate::mapping::AddressSpace;
use crate::schedule::{Offset, Place, ThreadId};

/// A function that has a frame pointer sets it within this many instructions, even after a tick.
const PROLOGUE: usize = 8;

/// The entries of the functions in the user's modules, and of libstdc++'s part of its containers.
pub fn functions(space: &AddressSpace) -> impl Iterator<Item = u64> {
    let is_container = |name: &str| {
        name.starts_with("_ZSt") && name.contains("_Rb_tree_") || name.contains("_List_node_base")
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

/// Less a static libc's and a sanitizer's.
fn own_functions(space: &AddressSpace) -> impl Iterator<Item = u64> {
    space.modules().iter().filter(|module| module.is_own()).flat_map(move |module| {
        let is_runtime = |name: &str| {
            let mangled = name.starts_with("_Z") || name.starts_with("_R");
            let reserved =
                ["_", "pthread_", "sem_", "prep_gdb_"].iter().any(|start| name.starts_with(start));
            (reserved && !mangled && !name.starts_with("__gthread"))
                || ["__sanitizer", "__asan", "__lsan", "__ubsan"]
                    .iter()
                    .any(|part| name.contains(part))
        };
        let wanted = move |start: &Offset| {
            !module
                .image
                .symbols()
                .function_at(*start)
                .is_some_and(|symbol| is_runtime(symbol.raw_name))
        };
        let entries = module
            .image
            .functions()
            .map(|range| range.start)
            .filter(wanted)
            .map(|start| module.address(start));
        entries.filter(|&entry| {
            space.runtime_at(entry).is_none()
                && space.sync_function_at(entry).is_none()
                && space.code(entry).is_some()
        })
    })
}

/// The instructions of a function that could touch what another thread does.
pub fn candidates(
    space: &AddressSpace,
    function: u64,
    escaping: &BTreeSet<Place>,
) -> Vec<(u64, Watched)> {
    let Some((module, range)) = space
        .locate(function)
        .and_then(|(module, at)| Some((module, module.image.function_around(at)?)))
    else {
        return Vec::new();
    };
    let instructions: Vec<Instruction> = module.image.instructions(range, module.bias).collect();
    let has_frame = instructions.iter().take(PROLOGUE).any(Instruction::sets_frame_pointer);
    let escapes = escaping.contains(&space.place(function));
    let is_private = |instruction: &Instruction, watched: &Watched| {
        let Watched::Memory(access) = watched else { return false };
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

pub(super) fn function_of(space: &AddressSpace, address: u64) -> Option<u64> {
    let (module, offset) = space.locate(address)?;
    Some(module.address(module.image.function_around(offset)?.start))
}

pub fn functions_on_stack(view: &mut View, thread: ThreadId) -> Result<BTreeSet<Place>> {
    let frames = view.backtrace(thread)?;
    let entries = frames.iter().filter_map(|frame| function_of(view.space(), frame.inside()));
    Ok(entries.map(|entry| view.space().place(entry)).collect())
}

/// The instructions on these lines that could touch what another thread does.
pub fn accesses_on_lines(
    space: &AddressSpace,
    addresses: &[u64],
    is_wanted: impl Fn(u64) -> bool,
) -> Vec<Place> {
    let functions: BTreeSet<u64> =
        addresses.iter().filter_map(|&address| function_of(space, address)).collect();
    let all =
        functions.into_iter().flat_map(|function| candidates(space, function, &BTreeSet::new()));
    all.filter(|(address, _)| is_wanted(*address))
        .map(|(address, _)| space.place(address))
        .collect()
}
