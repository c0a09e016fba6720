//! The embedded runtime. It never touches the disk: programs and linkers read it from sealed
//! in-memory files, which no other user can replace.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::{LazyLock, OnceLock};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use object::{Object, ObjectSection};

use crate::error::{Context, Result};

/// ELF headers are read in place, which needs their alignment.
#[repr(align(8))]
struct Aligned<T: ?Sized>(T);

static CLOCK: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/clock.o"));
static PRELOAD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/preload.so"));
static PAGE: &Aligned<[u8]> = &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/page.o")));

/// The code of the engine's page.
pub fn page() -> &'static [u8] {
    static CODE: LazyLock<&[u8]> = LazyLock::new(|| {
        let file = object::read::elf::ElfFile64::<object::LittleEndian>::parse(&PAGE.0).ok();
        let code = file.and_then(|file| file.section_by_name(".prep_gdb_page")?.data().ok());
        code.expect("build.rs embeds the page")
    });
    *CODE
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

/// A path to the preloaded library that holds while this process lives. It always has the same
/// length, because the loader's allocations depend on that.
pub fn preload_path() -> Result<String> {
    static FILE: OnceLock<io::Result<File>> = OnceLock::new();
    let file =
        FILE.get_or_init(|| sealed(crate::arch::abi::PRELOAD_NAME, PRELOAD, MFdFlags::MFD_CLOEXEC));
    let file = file.as_ref().context("cannot unpack the preloaded library")?;
    let tail = format!("{}/fd/{}", std::process::id(), file.as_raw_fd());
    Ok(format!("/proc{tail:/>24}"))
}
