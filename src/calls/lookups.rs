//! The calls that look at a file without reading it.
//!
//! Whether it is there, its kind and its length stay live, and are kept only to explain a divergence. What
//! varies by itself is an input: its inode, its times, and the room on its disk.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use syscalls::Sysno;

use super::context::CallContext;
use super::file_times::make_virtual;
use super::files::{about_stream, is_stream};
use super::inputs::Buffer;
use super::paths::compare_result;
use super::redirection::{call_on_real_paths, pass_with_real_paths};
use super::table::{Clocked, Handled, Handler, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, STAT_LENGTH, STAT_MODE, STAT_SIZE, abi};
use crate::error::Result;
use crate::files::{Disguise, is_kernels};
use crate::schedule::Version;

/// The size of a `struct statfs`.
const STATFS_SIZE: u64 = 120;

const fn looking(call: Sysno, handler: Handler) -> Handled {
    handled(call, handler).since(Version::V2).clocked(Clocked::OutsideLoader)
}

const fn silent(call: Sysno, handler: Handler) -> Handled {
    handled(call, handler).since(Version::V2).clocked(Clocked::Never)
}

pub(super) const CALLS: &[Handled] = &[
    looking(Sysno::access, look_up),
    looking(Sysno::faccessat, look_up),
    looking(Sysno::faccessat2, look_up),
    looking(Sysno::stat, look_up),
    looking(Sysno::lstat, look_up),
    looking(Sysno::fstat, look_up),
    looking(Sysno::newfstatat, look_up),
    looking(Sysno::statx, look_up),
    looking(Sysno::statfs, file_system),
    looking(Sysno::fstatfs, file_system),
    silent(Sysno::readlink, read_link),
    silent(Sysno::readlinkat, read_link),
    silent(Sysno::getcwd, working_folder),
    silent(Sysno::chdir, pass_with_real_paths),
    silent(Sysno::inotify_add_watch, |cx, call| call_on_real_paths(cx, call).map(Action::Return)),
    silent(Sysno::getxattr, pass_with_real_paths),
    silent(Sysno::lgetxattr, pass_with_real_paths),
    silent(Sysno::listxattr, pass_with_real_paths),
    silent(Sysno::llistxattr, pass_with_real_paths),
];

/// Where a call of the `stat` family puts its answer.
#[derive(Clone, Copy)]
struct StatBuffer {
    buffer: Buffer,
    mode: u64,
    length: u64,
    inode: u64,
    times: [u64; 4],
}

fn stat_buffer(call: &Call) -> Option<StatBuffer> {
    let (address, size, mode, length) = match call.number {
        libc::SYS_stat | libc::SYS_lstat | libc::SYS_fstat => {
            (call[1], STAT_SIZE, STAT_MODE, STAT_LENGTH)
        }
        libc::SYS_newfstatat => (call[2], STAT_SIZE, STAT_MODE, STAT_LENGTH),
        libc::SYS_statx => (call[4], 256, 28, 40),
        _ => return None,
    };
    let (inode, times) = if call.number == libc::SYS_statx {
        (32, [112, 96, 64, 80])
    } else {
        (8, [88, 104, 72, 72])
    };
    let at = |offset: u64| address.wrapping_add(offset);
    Some(StatBuffer {
        buffer: (address, size),
        mode: at(mode),
        length: at(length),
        inode: at(inode),
        times: times.map(at),
    })
}

/// A private copy of an older file must be taken for that file.
fn disguise_copy(cx: &CallContext, call: &Call, answer: StatBuffer, inode: u64) -> Option<()> {
    /// In both structures, the number of links comes here. `statx` has the device in two halves, further on.
    const LINKS: u64 = 16;
    const STATX_DEVICE: u64 = 136;
    /// The user, with the group after it.
    const OWNER: u64 = 28;
    const STATX_OWNER: u64 = 20;
    let (process, start, is_statx) = (cx.procfs(), answer.buffer.0, call.number == libc::SYS_statx);
    let at = if is_statx { start + STATX_DEVICE } else { start };
    let device = (!cx.machine.files.overlay.is_empty()).then(|| process.word(at))??;
    let device =
        if is_statx { libc::makedev(device as u32, (device >> 32) as u32) } else { device };
    let Disguise { device, inode, more_links, owner } =
        cx.machine.files.overlay.disguise(device, inode)?;
    let halves = u64::from(libc::minor(device)) << 32 | u64::from(libc::major(device));
    process.write_words(at, &[if is_statx { halves } else { device }])?;
    process.write_words(answer.inode, &[inode])?;
    if let Some((user, group)) = owner {
        let at = start + if is_statx { STATX_OWNER } else { OWNER };
        process.write_words(at, &[u64::from(group) << 32 | u64::from(user)])?;
    }
    process.write_int(
        start + LINKS,
        process.int(start + LINKS)?.saturating_add_signed(more_links as i32),
    )
}

fn look_up(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if cx.is_in_loader(request.registers.pc()) {
        return pass_with_real_paths(cx, request);
    }
    let path = match request.number {
        libc::SYS_fstat => Vec::new(),
        libc::SYS_access | libc::SYS_stat | libc::SYS_lstat => cx.procfs().string(request[0]),
        _ => cx.procfs().string(request[1]),
    };
    let (answer, is_open) = (stat_buffer(request), path.is_empty());
    if let Some(StatBuffer { buffer, .. }) = answer.filter(|_| is_open && request.int(0) <= 2)
        && let action @ Action::Return(_) = about_stream(cx, request, buffer.0, buffer.1)?
    {
        return Ok(action);
    }
    let result = call_on_real_paths(cx, request)?;
    let Some(answer) = answer.filter(|_| result == 0) else {
        // What is missing under /proc may be a stranger's process, whose files are inputs.
        let volatile = answer.filter(|_| is_kernels(Path::new(OsStr::from_bytes(&path))));
        compare_result(cx, request, &[path], result);
        return Ok(Action::Return(
            volatile.and_then(|answer| cx.feed(&[answer.buffer])).unwrap_or(result),
        ));
    };
    let kind = |cx: &CallContext| cx.procfs().int(answer.mode).unwrap_or(0) & libc::S_IFMT;
    let (live_kind, live) =
        (kind(cx), cx.procfs().read_some(answer.buffer.0, answer.buffer.1 as usize));
    let length = cx.procfs().word(answer.length).filter(|_| {
        live_kind == libc::S_IFREG && !(is_open && cx.machine.files.appends_to_leftover())
    });
    compare_result(cx, request, &[path], length.filter(|_| !is_open).unwrap_or(0) as i64);
    if cx.feed(&[answer.buffer]).is_none() {
        let inode = cx.procfs().word(answer.inode).unwrap_or(0);
        disguise_copy(cx, request, answer, inode);
        if cx.is_virtual() {
            let mut times = answer.times.to_vec();
            times.dedup();
            make_virtual(cx, inode, &times);
        }
        cx.keep(0, &[answer.buffer]);
    } else if is_open && is_stream(cx, request.int(0)) {
        // It leads to something else in each run.
    } else if kind(cx) != live_kind {
        cx.procfs().write(answer.buffer.0, &live);
    } else if let Some(length) = length {
        cx.procfs().write_words(answer.length, &[length]);
    }
    Ok(Action::Return(0))
}

fn file_system(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.input(&[(request[1], STATFS_SIZE)], |cx| call_on_real_paths(cx, request)).map(Action::Return)
}

/// The target of a link, with the paths and the ids that the program knows.
fn link_as_seen(cx: &CallContext, name: &[u8], target: Vec<u8>) -> Vec<u8> {
    let seen = |part: &str| {
        part.parse().map_or_else(|_| part.to_owned(), |real| cx.ids().seen(real).to_string())
    };
    match std::str::from_utf8(&target) {
        Ok(ids) if name.starts_with(b"/proc/") && name.ends_with(b"self") => {
            Vec::from_iter(ids.split('/').map(seen)).join("/").into_bytes()
        }
        _ => cx
            .machine
            .files
            .as_seen(PathBuf::from(OsString::from_vec(target)))
            .into_os_string()
            .into_vec(),
    }
}

fn read_link(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let at = usize::from(request.number == libc::SYS_readlinkat);
    let (name, room) = (cx.procfs().string(request[at]), request.int(at + 2));
    if room <= 0 {
        return Ok(Action::Pass);
    }
    let result = call_on_real_paths(
        cx,
        &request.with(at + 1, abi::SCRATCH).with(at + 2, libc::PATH_MAX as u64),
    )?;
    if result < 0 {
        return Ok(Action::Return(result));
    }
    let mut target = link_as_seen(cx, &name, cx.procfs().read_some(abi::SCRATCH, result as usize));
    target.truncate(room as usize);
    cx.procfs()
        .write(request[at + 1], &target)
        .map_or(fail(libc::EFAULT), |()| Ok(Action::Return(target.len() as i64)))
}

pub(super) fn working_folder(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let real = (!cx.machine.files.overlay.is_empty())
        .then(|| std::fs::read_link(cx.procfs().path("cwd")).ok())
        .flatten();
    // The kernel refuses a folder that has been removed, whose link ends in "(deleted)".
    let Some(seen) = real
        .filter(|real| !real.as_os_str().as_bytes().ends_with(b" (deleted)") || real.exists())
        .and_then(|real| cx.machine.files.overlay.original(&real))
    else {
        return Ok(Action::Pass);
    };
    let text = [seen.as_os_str().as_bytes(), &[0]].concat();
    if text.len() as u64 > request[1] {
        return fail(libc::ERANGE);
    }
    cx.procfs()
        .write(request[0], &text)
        .map_or(fail(libc::EFAULT), |()| Ok(Action::Return(text.len() as i64)))
}
