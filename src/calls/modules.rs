//! Mapping files, which is how the engine learns of each library that is loaded.

use std::path::Path;

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Clocked, Handled, handled};
use super::{Action, Request};
use crate::arch::{abi, runtime};
use crate::error::Result;
use crate::machine::{Fact, is};
use crate::mapping::Image;
use crate::tracee::When;

const EXECUTABLE: When = When::Has(2, libc::PROT_EXEC as u32);

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::mmap, map)
        .when(When::Any(&[
            When::Not(4, u32::MAX),
            EXECUTABLE,
            When::Has(3, libc::MAP_SHARED as u32),
        ]))
        .clocked(Clocked::Never),
    handled(Sysno::madvise, |cx, _| {
        cx.machine.world.memory_mut().has_advice_for_forks = true;
        Ok(Action::Pass)
    })
    .when(When::OneOf(2, &[libc::MADV_DONTFORK as u32, libc::MADV_WIPEONFORK as u32]))
    .clocked(Clocked::Never),
    handled(Sysno::mremap, |cx, call| {
        if cx.machine.world.memory().backing(call[0]).is_some() {
            share(cx, call)
        } else {
            Ok(Action::Pass)
        }
    })
    .clocked(Clocked::Never),
    handled(Sysno::mprotect, protect).when(EXECUTABLE).clocked(Clocked::Never),
    handled(Sysno::pkey_mprotect, protect).when(EXECUTABLE).clocked(Clocked::Never),
];

/// Stacks are executable if any module asks for that, and hold no code to speak of.
fn protect(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let by_system = cx.is_in_loader(request.registers.pc());
    let is_stack = || {
        cx.machine
            .callees(cx.thread, &request.registers)
            .iter()
            .any(|name| name.contains("pthread_create"))
    };
    if cx.space().code(request[0]).is_none() && !by_system && !is_stack() {
        cx.learn(Fact::GeneratesCode);
    }
    Ok(Action::Pass)
}

/// For a call that maps memory which others can see.
fn share(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.call(request)?;
    cx.machine.find_shared_memory();
    Ok(Action::Return(result))
}

fn map(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (protection, flags, file, offset) =
        (request.int(2), request.int(3), request.int(4), request[5]);
    let in_loader = cx.is_in_loader(request.registers.pc());
    let is_shared = flags & libc::MAP_SHARED != 0
        && (protection & libc::PROT_WRITE != 0
            || cx.procfs().descriptor_flags(file) & libc::O_RDWR != 0);
    // Where the run's files are private, nothing outside has them.
    let is_exposed = is_shared && file != -1 && !cx.machine.files.is_private;
    cx.machine.world.memory_mut().is_exposed |= is_exposed;
    let executable = protection & libc::PROT_EXEC != 0;
    let is_elf = || Image::open(Path::new(&cx.procfs().descriptor(file))).is_ok();
    if executable && !in_loader && flags & libc::MAP_STACK == 0 && !is_elf() {
        cx.learn(Fact::GeneratesCode);
    }
    if is_shared && !executable {
        return share(cx, request);
    }
    if flags & libc::MAP_ANONYMOUS != 0 || !(executable || (in_loader && request[0] == 0)) {
        return Ok(Action::Pass);
    }
    let mut path = cx.machine.files.as_seen(cx.procfs().descriptor_name(file));
    let mut call = request.call;
    let is_preload = path.to_string_lossy().starts_with(&format!("/memfd:{}", abi::PRELOAD_NAME));
    if is_preload {
        path = abi::PRELOAD_NAME.into();
    }
    if request[0] == 0 && (is_preload || path.ends_with("ld.so.cache")) {
        call =
            call.with(0, if is_preload { abi::PRELOAD_ADDRESS } else { abi::LOADER_CACHE_ADDRESS });
    }
    let address = cx.call(&call)?;
    if is(address, libc::EPERM) {
        cx.machine.files.require_executable(&cx.procfs().descriptor_name(file))?;
    }
    // Each run may have its own copy of the preloaded library, and one image serves them all.
    let source = if is_preload { runtime::preload_path()? } else { cx.procfs().descriptor(file) };
    if executable
        && address >= 0
        && let Ok(image) = Image::open_as(Path::new(&source), &path)
        && let Some(segment) =
            image.segments.iter().find(|s| s.executable && s.file.start & !0xfff == offset)
    {
        let bias = (address as u64).wrapping_sub(segment.addresses.start.0 & !0xfff);
        return Ok(Action::Mapped { address, image, bias });
    }
    Ok(Action::Return(address))
}
