//! The loader's list of libraries, and thread-local variables. See <link.h>.

use std::fmt::Write;

use quick_xml::escape::escape;

use crate::arch::THREAD_VECTOR;
use crate::engine::Engine;
use crate::mapping::Loaded;
use crate::schedule::ThreadId;

const DT_DEBUG: u64 = 21;
/// A damaged list may have no end.
const MOST_ENTRIES: usize = 10_000;

/// A `struct link_map`.
struct LinkMap {
    address: u64,
    bias: u64,
    name: u64,
    dynamic: u64,
}

/// The program's comes first. A static program has none.
fn link_maps(engine: &Engine, thread: ThreadId) -> Vec<LinkMap> {
    let (memory, program) = (engine.procfs_of(thread), engine.space_of(thread).program());
    let dynamic = program.image.dynamic_section().map(|offset| program.address(offset));
    let entries = dynamic
        .into_iter()
        .flat_map(|start| (start..).step_by(16))
        .map_while(|entry| memory.words(entry));
    let debug = entries.take_while(|[tag, _]| *tag != 0).find(|[tag, _]| *tag == DT_DEBUG);
    let first = debug.and_then(|[_, debug]| memory.word(debug.wrapping_add(8)));
    let addresses = std::iter::successors(first, |address| memory.word(address.wrapping_add(24)))
        .take(MOST_ENTRIES);
    addresses
        .map_while(|address| {
            memory.words(address).map(|[bias, name, dynamic]| LinkMap {
                address,
                bias,
                name,
                dynamic,
            })
        })
        .collect()
}

fn module_of<'a>(engine: &'a Engine, thread: ThreadId, map: &LinkMap) -> Option<&'a Loaded> {
    engine.space_of(thread).locate(map.dynamic).map(|(module, _)| module)
}

/// As XML, without our own library and the vDSO, which have no files.
pub fn library_list(engine: &Engine, thread: ThreadId) -> String {
    let maps = link_maps(engine, thread);
    let main = maps.first().map(|main| format!(r#" main-lm="{:#x}""#, main.address));
    let mut xml = format!(r#"<library-list-svr4 version="1.0"{}>"#, main.unwrap_or_default());
    for map in maps
        .iter()
        .skip(1)
        .filter(|map| module_of(engine, thread, map).is_some_and(|module| !module.is_preload()))
    {
        let name = String::from_utf8_lossy(&engine.procfs_of(thread).string(map.name)).into_owned();
        let _ = write!(
            xml,
            r#"<library name="{}" lm="{:#x}" l_addr="{:#x}" l_ld="{:#x}" lmid="0x0"/>"#,
            escape(name),
            map.address,
            map.bias,
            map.dynamic
        );
    }
    xml + "</library-list-svr4>"
}

/// Whether the loader keeps the name of our own library here.
pub fn is_our_name(engine: &Engine, thread: ThreadId, address: u64) -> bool {
    let named = link_maps(engine, thread).into_iter().find(|map| map.name == address);
    named.and_then(|map| module_of(engine, thread, &map)).is_some_and(Loaded::is_preload)
}

/// The offset of one of the loader's fields, which glibc publishes for debuggers.
fn field_offset(engine: &Engine, thread: ThreadId, field: &str) -> Option<u64> {
    let description = engine.space_of(thread).variable_named(&format!("_thread_db_{field}"))?;
    engine.procfs_of(thread).int(description + 8).map(u64::from)
}

/// A module's number among those with thread-local variables, and the generation of the threads' tables that has it.
/// The loader gives the number of a closed library to the next.
fn slot_of(engine: &Engine, thread: ThreadId, link_map: u64) -> Option<(u64, u64)> {
    let (memory, loader) =
        (engine.procfs_of(thread), engine.space_of(thread).variable_named("_rtld_global")?);
    let first = memory
        .word(loader + field_offset(engine, thread, "rtld_global__dl_tls_dtv_slotinfo_list")?);
    // Each part of that list has its length, the next part, and pairs of a generation and a link map.
    let parts =
        std::iter::successors(first, |part| memory.word(part.wrapping_add(8))).take(MOST_ENTRIES);
    let slots = parts.flat_map(|part| {
        (1..=memory.word(part).unwrap_or(0)).map(move |nth| part.wrapping_add(16 * nth))
    });
    let mut slots = (0..).zip(slots.take(MOST_ENTRIES).map_while(|slot| memory.words(slot)));
    slots
        .find(|(_, [_, own])| *own == link_map)
        .map(|(number, [generation, _])| (number, generation))
}

/// Where a thread has its block of the variables of the module with this link map, or with 0 of the program.
pub fn thread_locals(engine: &mut Engine, thread: ThreadId, link_map: u64) -> Option<u64> {
    let pointer = engine.registers(thread).ok()?.thread_pointer();
    let memory = engine.procfs_of(thread);
    // Those of the libraries that a program begins with lie below the thread pointer.
    let fixed = field_offset(engine, thread, "link_map_l_tls_offset")
        .and_then(|at| memory.word(link_map.wrapping_add(at)));
    if let Some(distance) = fixed.filter(|&distance| distance as i64 > 0) {
        return Some(pointer.wrapping_sub(distance));
    }
    // Before glibc 2.34, the order of the loader's list must do.
    let by_order = || {
        let has_any = |map: &LinkMap| {
            module_of(engine, thread, map).is_some_and(|module| module.image.has_thread_locals())
        };
        let mut maps = link_maps(engine, thread).into_iter().filter(has_any);
        Some((1 + maps.position(|map| map.address == link_map)? as u64, 0))
    };
    let (number, generation) =
        if link_map == 0 { (1, 0) } else { slot_of(engine, thread, link_map).or_else(by_order)? };
    let table = memory.word(pointer.wrapping_add(THREAD_VECTOR))?;
    // A table begins with its generation, and its length comes before that. A block that is made on first use is -1 until then.
    let [length, _, own_generation] = memory.words(table.wrapping_sub(16))?;
    (number <= length && generation <= own_generation).then_some(())?;
    memory.word(table.wrapping_add(16 * number)).filter(|&block| block != 0 && block != u64::MAX)
}
