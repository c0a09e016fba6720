//! The embedded runtime. It never touches the disk: programs and linkers read it from sealed
//! in-memory files, which no other user can replace.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use object::{Object, ObjectSection};

use crate::error::{Context, Result};

/// ELF headers are read in place, which needs their alignment.
#[repr(align(8))]
struct Aligned<T: ?Sized>(T);

static CLOCK: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/clock.o"));
static FOR_GDB: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/gdb.so"));
pub static PRELOAD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/preload.so"));
static PAGE: &Aligned<[u8]> = &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/page.o")));

static INSIDE: &Aligned<[u8]> = &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/inside")));

fn section(file: &'static Aligned<[u8]>, name: &str) -> &'static [u8] {
    let file = object::read::elf::ElfFile64::<object::LittleEndian>::parse(&file.0).ok();
    file.and_then(|file| file.section_by_name(name)?.data().ok()).expect("build.rs embeds it")
}

/// The code of the engine's page.
pub fn page() -> &'static [u8] {
    section(PAGE, ".prep_gdb_page")
}

/// The code of the scheduler inside the program.
pub fn inside() -> &'static [u8] {
    section(INSIDE, ".text")
}

fn sealed(name: &str, contents: &[u8], flags: MFdFlags) -> io::Result<File> {
    let mut file = File::from(memfd_create(name, flags | MFdFlags::MFD_ALLOW_SEALING)?);
    file.write_all(contents)?;
    let seals = SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals | SealFlag::F_SEAL_SEAL))?;
    Ok(file)
}

/// The clock's object file, on a descriptor that a compiler and its linker inherit.
pub fn clock_object() -> Result<File> {
    sealed("prep-gdb-clock.o", CLOCK, MFdFlags::empty()).context("cannot unpack the clock")
}

/// A path to a library that holds while this process lives. It always has the same length, because
/// the loader's allocations depend on that.
fn library_path(file: &OnceLock<io::Result<File>>, name: &str, contents: &[u8]) -> Result<String> {
    let file = file.get_or_init(|| sealed(name, contents, MFdFlags::MFD_CLOEXEC));
    let file = file.as_ref().context("cannot unpack the preloaded library")?;
    let tail = format!("{}/fd/{}", std::process::id(), file.as_raw_fd());
    Ok(format!("/proc{tail:/>24}"))
}

/// The library that is preloaded into the program.
pub fn preload_path() -> Result<String> {
    static FILE: OnceLock<io::Result<File>> = OnceLock::new();
    library_path(&FILE, crate::arch::abi::PRELOAD_NAME, PRELOAD)
}

/// Whether this processor's `xsave` area is larger than GDB 13 and older can write.
pub fn needs_gdb_preload() -> bool {
    const LARGEST_AREA_OF_GDB_13: u32 = 2696;
    is_x86_feature_detected!("xsave") && crate::sys::cpuid(0xd, 0).ebx > LARGEST_AREA_OF_GDB_13
}

/// The library that lets GDB write an `xsave` area of any size.
pub fn gdb_preload_path() -> Result<String> {
    static FILE: OnceLock<io::Result<File>> = OnceLock::new();
    library_path(&FILE, "prep-gdb-xsave.so", FOR_GDB)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    #[test]
    fn with_gdbs_library_a_tracer_can_write_the_start_of_the_xsave_area() {
        let folder = tempfile::tempdir().unwrap();
        let tracer = folder.path().join("tracer");
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/testprogs/core/short_xsave.c");
        let built =
            Command::new("cc").args(["-Wall", "-Wextra", source, "-o"]).arg(&tracer).status();
        assert!(built.unwrap().success());
        let printed = |preload: &str| {
            let output = Command::new(&tracer).env("LD_PRELOAD", preload).output().unwrap();
            String::from_utf8(output.stdout).unwrap()
        };
        let peeks = "peek: -1, errno 0\nbad peek: -1, errno 5\n";
        assert_eq!(printed(""), format!("write: -1, xmm0: 1, rest: kept\n{peeks}"));
        let library = super::gdb_preload_path().unwrap();
        assert_eq!(printed(&library), format!("write: 0, xmm0: 2, rest: kept\n{peeks}"));
    }
}
