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

/// Where a thread has its block of the variables of the module with this link map, or with 0 of the program.
/// The loader numbers the modules that have any in the order of its list.
pub fn thread_locals(engine: &mut Engine, thread: ThreadId, link_map: u64) -> Option<u64> {
    let maps = link_maps(engine, thread);
    let mut with_locals = maps.iter().filter(|map| {
        module_of(engine, thread, map).is_some_and(|module| module.image.has_thread_locals())
    });
    let number = 1 + if link_map == 0 {
        0
    } else {
        with_locals.position(|map| map.address == link_map)? as u64
    };
    let pointer = engine.registers(thread).ok()?.thread_pointer();
    let memory = engine.procfs_of(thread);
    let table = memory.word(pointer.wrapping_add(THREAD_VECTOR))?;
    // The word before the table is its length. A block that is made on first use is -1 until then.
    (number <= memory.word(table.wrapping_sub(16))?).then_some(())?;
    memory.word(table.wrapping_add(16 * number)).filter(|&block| block != 0 && block != u64::MAX)
}
