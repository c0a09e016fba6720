//! Files. They stay live: the schedule keeps only a fingerprint of each one that is read, so that a
//! divergence can name the file that changed. It keeps no path, since paths carry environment values.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use syscalls::Sysno;

use super::concealment::require_visible_descriptors;
use super::context::CallContext;
use super::fifos::open_fifo;
use super::file_times::{BEGAN, note_change};
use super::fingerprint::fingerprint;
use super::identities::{FIOGETOWN, FIOSETOWN, SIOCGPGRP, SIOCSPGRP, control_group};
use super::paths::{attest_paths, change_open, compare_result};
use super::redirection::{is_preload, on_real_paths, open_flags, pass_with_real_paths};
use super::table::{Clocked, Handled, handled};
use super::{Action, Request};
use crate::arch::{Call, STAT_SIZE, abi, runtime};
use crate::error::{Context, Result};
use crate::machine::{Fact, is};
use crate::model::{Descriptors, identity_of};
use crate::schedule::{Answer, Feature, Start, Version};
use crate::tracee::{Procfs, When};

/// What newer versions of glibc use in place of `TCGETS`.
const TCGETS2: u32 = 0x802c_542a;

/// The requests of `ioctl` that ask about a stream, with the sizes of their answers.
const QUESTIONS: [(u32, u64); 5] = [
    (libc::TCGETS as u32, 36),
    (TCGETS2, 44),
    (libc::TIOCGWINSZ as u32, 8),
    (libc::TIOCGPGRP as u32, 4),
    (libc::FIONREAD as u32, 4),
];
const REQUESTS: &[u32] = &[
    QUESTIONS[0].0,
    QUESTIONS[1].0,
    QUESTIONS[2].0,
    QUESTIONS[3].0,
    QUESTIONS[4].0,
    libc::TCSETS as u32,
    libc::TCSETSW as u32,
    libc::TCSETSF as u32,
];
const STANDARD: When = When::AtMost(0, 2);

/// Those that format 2 has added.
const GROUP_REQUESTS: &[u32] =
    &[libc::TIOCSPGRP as u32, libc::TIOCGSID as u32, FIOSETOWN, SIOCSPGRP, FIOGETOWN, SIOCGPGRP];

const COUNTED_REQUESTS: When =
    When::Any(&[When::OneOf(1, REQUESTS), When::OneOf(1, GROUP_REQUESTS)]);
/// Those that change a file through a descriptor that only reads it: `chattr`'s two, and `FS_IOC_ENABLE_VERITY`.
const FLAG_REQUESTS: &[u32] = &[libc::FS_IOC_SETFLAGS as u32, 0x401c_5820, 0x4080_6685];

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::open, open).clocked(Clocked::OutsideLoader),
    handled(Sysno::openat, open).clocked(Clocked::OutsideLoader),
    handled(Sysno::openat2, open).since(Version::V2),
    handled(Sysno::fstat, |cx, call| about_stream(cx, call, call[1], STAT_SIZE)).when(STANDARD),
    handled(Sysno::newfstatat, |cx, call| about_stream(cx, call, call[2], STAT_SIZE))
        .when(STANDARD),
    handled(Sysno::statx, |cx, call| about_stream(cx, call, call[4], 256)).when(STANDARD),
    handled(Sysno::lseek, |cx, call| about_stream(cx, call, 0, 0)).when(STANDARD),
    handled(Sysno::ioctl, control).when(When::OneOf(1, REQUESTS)),
    handled(Sysno::ioctl, control)
        .when(When::Any(&[COUNTED_REQUESTS, When::OneOf(1, FLAG_REQUESTS)]))
        .clocked(Clocked::If(COUNTED_REQUESTS))
        .since(Version::V2),
];

/// What a process starts with. For a recording, `start` gets the fingerprint of standard input if that
/// is a file. For a replay, the name of standard input comes too if it is not as recorded.
pub fn inherited_descriptors(
    process: &Procfs,
    start: &mut Start,
    is_replay: bool,
) -> (Descriptors, Option<String>) {
    LazyLock::force(&BEGAN);
    let stdin_file = fingerprint(Path::new(&process.descriptor(0)));
    let mut changed = None;
    if !is_replay {
        start.stdin_file = stdin_file;
    } else if start.stdin_file.is_some() && stdin_file.is_none() {
        changed =
            Some("standard input (it was a file; give it again with `<` or --stdin)".to_owned());
    } else if start.stdin_file != stdin_file {
        changed = Some(format!("{} (standard input)", process.descriptor_name(0).display()));
    }
    let stream =
        |file: i32| process.descriptor_metadata(file).filter(|meta| file <= 2 || !meta.is_file());
    let streams =
        process.descriptors().into_iter().filter_map(stream).map(|meta| identity_of(&meta));
    let stdin = process.descriptor_metadata(0).as_ref().map(identity_of);
    (Descriptors::inherited(streams.collect(), stdin, stdin_file.is_some()), changed)
}

/// A path by which we can reach the program's `name`.
pub(super) fn resolve_path(cx: &CallContext, folder: i32, name: &OsStr) -> PathBuf {
    let process = cx.procfs();
    match Path::new(name).strip_prefix("/proc/self") {
        Ok(rest) => Path::new(&process.path("")).join(rest),
        _ if name.is_empty() => process.descriptor(folder).into(),
        _ if folder == libc::AT_FDCWD => Path::new(&process.path("cwd")).join(name),
        _ => Path::new(&process.descriptor(folder)).join(name),
    }
}

pub(super) fn is_unclocked_read(cx: &CallContext, call: &Call) -> bool {
    call.number == libc::SYS_read
        && cx.process().descriptors.unclocked == Some(call.int(0))
        && describes_process(&cx.procfs().descriptor_name(call.int(0)))
}

/// Sanitizers open these files again and again, with a larger buffer each time, until one is
/// enough. So the number of opens depends on the length of paths and of the environment.
pub(super) fn is_unclocked_open(cx: &CallContext, call: &Call) -> bool {
    let path = match call.number {
        libc::SYS_open => call[0],
        libc::SYS_openat => call[1],
        _ => return false,
    };
    cx.has(Feature::UnclockedProcOpens)
        && describes_process(Path::new(OsStr::from_bytes(&cx.procfs().string(path))))
}

pub(super) fn is_stream(cx: &CallContext, file: i32) -> bool {
    cx.procfs()
        .descriptor_metadata(file)
        .is_some_and(|meta| cx.process().descriptors.is_stream(&meta))
}

/// A call whose answer, for an inherited stream, depends on how the program was started.
pub(super) fn about_stream(
    cx: &mut CallContext,
    call: &Call,
    address: u64,
    size: u64,
) -> Result<Action> {
    if let Some(result) = cx.feed(&[(address, size)]) {
        if call.number == libc::SYS_lseek && cx.machine.state.written >= cx.machine.options.muted {
            cx.call(call)?;
        }
        return Ok(Action::Return(result));
    }
    if !is_stream(cx, call.int(0)) {
        return Ok(Action::Pass);
    }
    let result = cx.call(call)?;
    Ok(Action::Return(cx.keep(result, &[(address, size)])))
}

/// These hold paths and environment values, so they are neither recorded nor counted.
pub(super) fn describes_process(path: &Path) -> bool {
    let private = ["maps", "smaps", "environ", "cmdline", "mountinfo", "mounts", "mem", "auxv"];
    path.starts_with("/proc") && private.iter().any(|name| path.ends_with(name))
}

fn open(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if cx.is_in_loader(request.registers.pc()) {
        return match cx.machine.files.is_fenced && is_preload(&cx.procfs().string(request[1])) {
            true => open_preload(cx).map(Action::Return),
            false => pass_with_real_paths(cx, request),
        };
    }
    let (at, flags) = (usize::from(request.number != libc::SYS_open), open_flags(cx, request));
    let paths = [cx.procfs().string(request[at])];
    let name = Path::new(OsStr::from_bytes(&paths[0]));
    let is_special =
        name.starts_with("/proc") || name.starts_with("/sys") || name.starts_with("/dev");
    let writes =
        flags & libc::O_ACCMODE != libc::O_RDONLY || flags & (libc::O_CREAT | libc::O_TRUNC) != 0;
    let private = flags & libc::O_TMPFILE == libc::O_TMPFILE;
    let changes = writes && !private && (!is_special || name.starts_with("/dev/shm"));
    if let Some(refusal) = changes.then(|| attest_paths(cx, request, &paths, &[])).flatten() {
        return Ok(refusal);
    }
    let mut is_fifo = false;
    let opened = on_real_paths(cx, request, |cx, call| {
        let path = resolve_path(
            cx,
            if at == 1 { call.int(0) } else { libc::AT_FDCWD },
            OsStr::from_bytes(&cx.procfs().string(call[at])),
        );
        is_fifo = !is_special
            && call.number != libc::SYS_openat2
            && flags & (libc::O_NONBLOCK | libc::O_PATH) == 0
            && fs::metadata(&path).is_ok_and(|meta| meta.file_type().is_fifo());
        if is_fifo {
            open_fifo(cx, &Request { call, earlier: request.earlier.clone(), ..*request }, at)
        } else {
            cx.call(&call).map(Action::Return)
        }
    })?;
    let (&Action::Return(mut result), false) = (&opened, is_fifo) else { return Ok(opened) };
    let is_volatile = (name.starts_with("/proc") || name.starts_with("/sys")) && !writes;
    if is_volatile && cx.has(Feature::VolatileFiles) && !is_unclocked_open(cx, request) {
        result = agree_on_volatile(cx, result, flags)?;
    }
    let names_threads = ["task", "thread-self", "status", "stat"]
        .iter()
        .any(|part| name.iter().any(|own| own == *part));
    if name.starts_with("/proc")
        && names_threads
        && name != Path::new("/proc/stat")
        && !name.ends_with("comm")
    {
        cx.machine.needs_tasks("reads about its threads in /proc")?;
    }
    if result >= 0 && describes_process(name) {
        cx.process_mut().descriptors.unclocked = Some(result as i32);
    }
    if is_special && is_unclocked_open(cx, request) {
        return Ok(Action::Return(result));
    }
    cx.mix(&[u8::from(result < 0)]);
    if changes {
        cx.learn(Fact::ChangesFiles);
        // It has been created or emptied.
        if cx.is_virtual()
            && let Some(meta) =
                cx.procfs().descriptor_metadata(result as i32).filter(|meta| meta.len() == 0)
        {
            note_change(cx, meta.ino());
        }
    } else if name.starts_with("/proc") && name.ends_with("status")
        || name.ends_with("stat") && is_special
    {
        cx.learn(Fact::ReadsOwnProcFiles);
    }
    let reads = flags & libc::O_ACCMODE != libc::O_WRONLY
        && flags & (libc::O_TRUNC | libc::O_EXCL | libc::O_DIRECTORY) == 0;
    if reads && !is_special && (cx.tape.is_kept || cx.is_replaying()) {
        let found =
            (result >= 0).then(|| fingerprint(Path::new(&cx.procfs().descriptor(result as i32))));
        let found = found.flatten().unwrap_or(0);
        let recorded = cx.answer(|answer| match answer {
            Answer::File(recorded) => Some(*recorded),
            _ => None,
        });
        if recorded.is_some_and(|recorded| recorded != found) {
            require_visible_descriptors(cx)?;
            cx.machine.note_changed_file(name.display().to_string());
            if is(result, libc::ENOENT) && name.is_relative() {
                cx.machine.note_changed_result(format!(
                    "`{}` is not in this folder; replay in the one where it was recorded",
                    name.display()
                ));
            }
        } else if found == 0 && result >= 0 {
            require_visible_descriptors(cx)?;
        }
        cx.log(Answer::File(found));
    } else {
        compare_result(cx, request, &paths, result.min(0));
    }
    Ok(Action::Return(result))
}

/// Landlock keeps the program from our own descriptor of the preloaded library, so it gets a copy in memory.
fn open_preload(cx: &mut CallContext) -> Result<i64> {
    cx.procfs().write(abi::SCRATCH, &[abi::PRELOAD_NAME.as_bytes(), &[0]].concat());
    let file =
        cx.call(&Call::new(libc::SYS_memfd_create, &[abi::SCRATCH, libc::MFD_CLOEXEC.into()]))?;
    if file >= 0 {
        fs::write(cx.procfs().descriptor(file as i32), runtime::PRELOAD)
            .context("cannot give the program the preloaded library")?;
    }
    Ok(file)
}

/// Whether a file under /proc or /sys is there is an input. So is all that is read from it, and any other
/// file can therefore stand in for one that has gone.
fn agree_on_volatile(cx: &mut CallContext, result: i64, flags: i32) -> Result<i64> {
    let was_there = cx.agree(result.min(0));
    match (was_there, result) {
        (0, ..0) => {
            cx.procfs().write(
                abi::SCRATCH,
                if flags & libc::O_DIRECTORY == 0 { b"/dev/null\0" } else { b"/\0" },
            );
            cx.call(&Call::new(libc::SYS_open, &[abi::SCRATCH, (flags & libc::O_CLOEXEC) as u64]))
        }
        (..0, 0..) => cx.call(&Call::new(libc::SYS_close, &[result as u64])).map(|_| was_there),
        _ => Ok(result),
    }
}

fn control(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if FLAG_REQUESTS.contains(&(request[1] as u32)) {
        return change_open(cx, request);
    }
    if let Some(action) = control_group(cx, request)? {
        return Ok(action);
    }
    match QUESTIONS.iter().find(|(question, _)| *question == request[1] as u32) {
        Some(&(_, size)) => {
            cx.input(&[(request[2], size)], |cx| cx.call(request)).map(Action::Return)
        }
        None => about_stream(cx, request, 0, 0),
    }
}
