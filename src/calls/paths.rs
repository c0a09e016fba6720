//! The calls that change files by name.
//!
//! Their paths are checked, and replay stops before it changes a file that the recording did not. Their
//! results are kept, to explain a divergence.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use syscalls::Sysno;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::CallContext;
use super::file_times::note_chosen_times;
use super::redirection::{call_on_real_paths, own_descriptor};
use super::table::{Handled, Handler, call_name, handled};
use super::{Action, Request};
use crate::arch::Call;
use crate::error::Result;
use crate::files::Intent;
use crate::machine::{Fact, is};
use crate::model::{Awaited, Restart, Wait};
use crate::schedule::{Answer, Feature, Version};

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
    new(Sysno::fchmod, change_open),
    new(Sysno::fchown, change_open),
    new(Sysno::fsetxattr, change_open),
    new(Sysno::fremovexattr, change_open),
    new(Sysno::fallocate, change::<0, 0b1110>),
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
    if !cx.has(Feature::PathsChecked) {
        return None;
    }

    let portable = paths.iter().map(|path| Path::new(OsStr::from_bytes(path)));
    let portable = portable.map(|path| cx.machine.files.portable(path));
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
    if !cx.has(Feature::PathsChecked) {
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

pub(super) fn change_open(cx: &mut CallContext, request: &Request) -> Result<Action> {
    own_descriptor(cx, request.int(0), Intent::Modify).map(|()| Action::Pass)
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
    note_chosen_times(cx, request);
    let result = call_on_real_paths(cx, request)?;
    if request.number == libc::SYS_fallocate && is(result, libc::ENOSPC) {
        let file = cx.procfs().descriptor_metadata(request.int(0));
        file.map_or(Ok(()), |file| cx.machine.files.require_room_in(&file, u64::MAX))?;
    }
    if result >= 0 && paths.iter().any(|path| !path.is_empty()) {
        cx.learn(Fact::ChangesFiles);
    }
    // What the recording has removed is still gone.
    let removes = matches!(request.number, libc::SYS_unlink | libc::SYS_unlinkat | libc::SYS_rmdir);
    if removes && is(result, libc::ENOENT) && cx.is_replaying() {
        let recorded = cx.recorded_value().unwrap_or(0);
        (recorded != 0).then(|| cx.log(Answer::Live(recorded)));
        return Ok(Action::Return(recorded));
    }
    compare_result(cx, request, &paths, result.min(0));
    Ok(Action::Return(result))
}
