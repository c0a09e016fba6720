//! The calls that change files by name, and those that look a name up.
//!
//! Both stay live. The paths of the first kind are checked, and replay stops before it changes a file
//! that the recording did not. The results of both are kept, to explain a divergence.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use syscalls::Sysno;

use super::context::CallContext;
use super::files::about_stream;
use super::table::{Clocked, Handled, Handler, call_name, handled};
use super::{Action, Request};
use crate::arch::{Call, STAT_LENGTH, STAT_MODE, STAT_SIZE};
use crate::error::Result;
use crate::machine::Fact;
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::{Answer, Version};
use crate::tracee::When;

const EMPTY_PATH: u32 = libc::AT_EMPTY_PATH as u32;

const fn new(call: Sysno, handler: Handler) -> Handled {
    handled(call, handler).since(Version::V2)
}

pub(super) const CHANGES: &[Handled] = &[
    new(Sysno::creat, change::<0b1, 0>),
    new(Sysno::mkdir, change::<0b1, 0>),
    new(Sysno::mkdirat, change::<0b10, 0>),
    new(Sysno::rmdir, change::<0b1, 0>),
    new(Sysno::unlink, change::<0b1, 0>),
    new(Sysno::unlinkat, change::<0b10, 0>),
    new(Sysno::rename, change::<0b11, 0>),
    new(Sysno::renameat, change::<0b1010, 0>),
    new(Sysno::renameat2, change::<0b1010, 0b1_0000>),
    new(Sysno::link, change::<0b11, 0>),
    new(Sysno::linkat, change::<0b1010, 0>),
    new(Sysno::symlink, change::<0b11, 0>),
    new(Sysno::symlinkat, change::<0b101, 0>),
    new(Sysno::mknod, change::<0b1, 0>),
    new(Sysno::mknodat, change::<0b10, 0>),
    new(Sysno::truncate, change::<0b1, 0b10>),
    new(Sysno::ftruncate, change::<0, 0b10>),
    new(Sysno::chmod, change::<0b1, 0>),
    new(Sysno::fchmodat, change::<0b10, 0>),
    new(Sysno::fchmodat2, change::<0b10, 0>),
    new(Sysno::chown, change::<0b1, 0>),
    new(Sysno::lchown, change::<0b1, 0>),
    new(Sysno::fchownat, change::<0b10, 0>),
    new(Sysno::utime, change::<0b1, 0>),
    new(Sysno::utimes, change::<0b1, 0>),
    new(Sysno::futimesat, change::<0b10, 0>),
    new(Sysno::utimensat, change::<0b10, 0>),
    new(Sysno::setxattr, change::<0b11, 0>),
    new(Sysno::lsetxattr, change::<0b11, 0>),
    new(Sysno::removexattr, change::<0b11, 0>),
    new(Sysno::lremovexattr, change::<0b11, 0>),
];

const fn looking(call: Sysno) -> Handled {
    new(call, look_up).clocked(Clocked::OutsideLoader)
}

pub(super) const LOOKUPS: &[Handled] = &[
    looking(Sysno::access),
    looking(Sysno::faccessat),
    looking(Sysno::faccessat2),
    looking(Sysno::stat),
    looking(Sysno::lstat),
    // With an empty path these are `fstat`, which matters for the standard streams only.
    looking(Sysno::newfstatat).when(When::Any(&[When::AtMost(0, 2), When::Lacks(3, EMPTY_PATH)])),
    looking(Sysno::statx).when(When::Any(&[When::AtMost(0, 2), When::Lacks(2, EMPTY_PATH)])),
];

/// The arguments in a bit set.
fn arguments(call: &Call, which: u8) -> impl Iterator<Item = u64> {
    (0..6).filter(move |index| which >> index & 1 == 1).map(|index| call[index])
}

/// `mkdir on `out``
fn describe(call: &Call, paths: &[Vec<u8>]) -> String {
    let quoted = paths.iter().filter(|path| !path.is_empty());
    let quoted: Vec<String> =
        quoted.map(|path| format!("`{}`", String::from_utf8_lossy(path))).collect();
    match call_name(call.number) {
        name if quoted.is_empty() => format!("{name} on descriptor {}", call.int(0)),
        name => format!("{name} on {}", quoted.join(" and ")),
    }
}

/// Checks the paths and numbers that a call was given. If they are not the recorded ones, the
/// result keeps the call from being made.
pub(super) fn attest_paths(
    cx: &mut CallContext,
    call: &Call,
    paths: &[Vec<u8>],
    numbers: &[u64],
) -> Option<Action> {
    static HERE: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_dir().unwrap_or_default());
    if cx.version() == Version::V1 {
        return None;
    }
    // A checkout in another folder is the same checkout.
    let portable = paths.iter().map(|path| Path::new(OsStr::from_bytes(path)));
    let portable = portable.map(|path| path.strip_prefix(&*HERE).unwrap_or(path));
    let hash = portable.fold(0, |hash, path| xxh3_64_with_seed(path.as_os_str().as_bytes(), hash));
    let hash =
        numbers.iter().fold(hash, |hash, number| xxh3_64_with_seed(&number.to_le_bytes(), hash));
    cx.mix(&hash.to_le_bytes());
    let is_same = cx.attest(call.number, hash, |_| {
        let numbers: String = numbers.iter().map(|number| format!(", with {number}")).collect();
        format!("was about to call {}{numbers}", describe(call, paths))
    });
    (!is_same).then(|| Action::Block(Wait::new(Awaited::Retry, None, Restart::Always)))
}

/// Keeps an error, or a file's size, and notices if the recording had another.
pub(super) fn compare_result(cx: &mut CallContext, call: &Call, paths: &[Vec<u8>], value: i64) {
    if cx.version() == Version::V1 {
        return;
    }
    let recorded = cx.recorded_value().unwrap_or(0);
    if value != 0 {
        cx.log(Answer::Live(value));
    }
    if cx.is_replaying() && recorded != value {
        let words = |value: i64| match value {
            ..0 => {
                format!("fails with {:?}", nix::errno::Errno::from_raw(value.wrapping_neg() as i32))
            }
            0 => "succeeds".to_owned(),
            size => format!("finds {size} bytes"),
        };
        let (what, now, then) = (describe(call, paths), words(value), words(recorded));
        cx.machine.note_changed_result(format!("{what} now {now}; in the recording it {then}"));
    }
}

/// `PATHS` and `NUMBERS` are the arguments to check, as bit sets.
fn change<const PATHS: u8, const NUMBERS: u8>(
    cx: &mut CallContext,
    request: &Request,
) -> Result<Action> {
    let process = cx.procfs();
    let paths: Vec<Vec<u8>> = arguments(request, PATHS).map(|path| process.string(path)).collect();
    let numbers: Vec<u64> = arguments(request, NUMBERS).collect();
    if let Some(refusal) = attest_paths(cx, request, &paths, &numbers) {
        return Ok(refusal);
    }
    let result = cx.call(request)?;
    if result >= 0 && paths.iter().any(|path| !path.is_empty()) {
        cx.learn(Fact::ChangesFiles);
    }
    compare_result(cx, request, &paths, result.min(0));
    Ok(Action::Return(result))
}

fn look_up(cx: &mut CallContext, request: &Request) -> Result<Action> {
    // The argument with the path; and the one with the answer, its size, and the offsets in it of
    // the file's mode and size.
    let (path, answer) = match request.number {
        libc::SYS_access => (0, None),
        libc::SYS_stat | libc::SYS_lstat => (0, Some((1, STAT_SIZE, STAT_MODE, STAT_LENGTH))),
        libc::SYS_newfstatat => (1, Some((2, STAT_SIZE, STAT_MODE, STAT_LENGTH))),
        libc::SYS_statx => (1, Some((4, 256, 28, 40))),
        _ => (1, None),
    };
    let path = cx.procfs().string(request[path]);
    if let Some((at, length, ..)) = answer.filter(|_| path.is_empty()) {
        return about_stream(cx, request, request[at], length);
    }
    let (result, process) = (cx.call(request)?, cx.procfs());
    let size = answer.filter(|_| result == 0).and_then(|(at, _, mode, size)| {
        let is_file = process.int(request[at] + mode)? & libc::S_IFMT == libc::S_IFREG;
        process.word(request[at] + size).filter(|_| is_file)
    });
    compare_result(cx, request, &[path], size.map_or(result, |size| size as i64));
    Ok(Action::Return(result))
}
