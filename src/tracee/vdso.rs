//! Rewriting the vDSO, whose clocks need `rdtsc`: the program's, and our own.

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSymbol};

use super::procfs::{Mapping, Procfs};
use crate::arch::{abi, call_kernel, jump_to};
use crate::sys::{self, time_stamps};

/// Overwrites the start of each function that `code_for` has code for.
fn rewrite(
    process: &Procfs,
    mappings: &[Mapping],
    start: u64,
    code_for: fn(&str) -> Option<Vec<u8>>,
) -> Option<()> {
    let mapping = mappings.iter().find(|found| found.addresses.start == start)?;
    let image = process.read_some(start, (mapping.addresses.end - start) as usize);
    for symbol in ElfFile64::<LittleEndian>::parse(image.as_slice()).ok()?.dynamic_symbols() {
        if let Some(code) = symbol.name().ok().and_then(code_for) {
            process.write(start.checked_add(symbol.address())?, &code)?;
        }
    }
    Some(())
}

/// Points the program's functions at their stand-ins in the engine's page.
pub(super) fn divert(process: &Procfs, mappings: &[Mapping], start: u64) -> Option<()> {
    rewrite(process, mappings, start, |name| {
        let stand_in = match name {
            "__vdso_clock_gettime" => abi::CLOCK_GETTIME,
            "__vdso_gettimeofday" => abi::GETTIMEOFDAY,
            "__vdso_time" => abi::TIME,
            "__vdso_getcpu" => abi::GETCPU,
            "__vdso_getrandom" => abi::GETRANDOM,
            _ => return None,
        };
        Some(jump_to(stand_in))
    })
}

/// Makes our own clocks ask the kernel, so that tracers can share the program's
/// [trap](time_stamps). Where that cannot be done, stops only cost more.
pub fn do_without_time_stamps() {
    let code_for = |name: &str| match name {
        "__vdso_clock_gettime" => Some(call_kernel(libc::SYS_clock_gettime)),
        "__vdso_gettimeofday" => Some(call_kernel(libc::SYS_gettimeofday)),
        _ => None,
    };
    // Another thread could be in the midst of the code.
    let alone = std::fs::read_dir("/proc/self/task").is_ok_and(|tasks| tasks.count() == 1);
    let own = Procfs::open(std::process::id() as i32).ok().filter(|_| alone);
    if own
        .and_then(|own| {
            rewrite(&own, &own.mappings(), sys::auxiliary(libc::AT_SYSINFO_EHDR), code_for)
        })
        .is_some()
    {
        time_stamps::permit_traps();
    }
}
