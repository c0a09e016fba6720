//! Giving the kernel the real paths of a call: those of private files, and those under /proc with real ids.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use super::context::CallContext;
use super::files::resolve_path;
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::files::{Caller, Intent, Lookup, Redirected, Refused, not_private};
use crate::machine::is;
use crate::schedule::{Entry, Feature};

/// Where the real paths go. The handlers use the room before that.
const PATHS: u64 = abi::SCRATCH + 0x1_0000;
const PATH_ROOM: u64 = 0x2000;
/// The size of the `struct open_how` of `openat2`, and its limits on the way, which our own lookup keeps.
const OPEN_HOW_SIZE: u64 = 24;
const LIMITS: u64 = libc::RESOLVE_NO_XDEV
    | libc::RESOLVE_NO_MAGICLINKS
    | libc::RESOLVE_NO_SYMLINKS
    | libc::RESOLVE_BENEATH
    | libc::RESOLVE_IN_ROOT;

/// An argument that is a path.
#[derive(Clone, Copy)]
struct PathArgument {
    at: usize,
    /// The argument before it is the descriptor of the folder that it starts from.
    has_folder: bool,
    follows: bool,
    intent: Intent,
}

pub(super) fn open_flags(cx: &CallContext, call: &Call) -> i32 {
    match call.number {
        libc::SYS_creat => libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC,
        libc::SYS_open => call.int(1),
        libc::SYS_openat2 => cx.procfs().word(call[2]).unwrap_or(0) as i32,
        _ => call.int(2),
    }
}

fn opening(flags: i32) -> (bool, Intent) {
    let has = |flag: i32| flags & flag == flag;
    let writes =
        flags & libc::O_ACCMODE != libc::O_RDONLY || has(libc::O_TRUNC) || has(libc::O_CREAT);
    let intent = match () {
        () if has(libc::O_PATH) => Intent::Look,
        () if !writes => Intent::Read,
        () if has(libc::O_TMPFILE) => Intent::WriteUnnamed,
        () if has(libc::O_CREAT | libc::O_EXCL) => Intent::Create,
        () => Intent::Write {
            creates: has(libc::O_CREAT),
            truncates: has(libc::O_TRUNC),
            appends: has(libc::O_APPEND) && flags & libc::O_ACCMODE == libc::O_WRONLY,
        },
    };
    (!has(libc::O_NOFOLLOW) && intent != Intent::Create, intent)
}

fn path_arguments(cx: &CallContext, call: &Call) -> Vec<PathArgument> {
    use Intent::{Create, Enter, Look, Modify, Name, Remove, Rename, Replace};
    let plain = |at: usize, (follows, intent): (bool, Intent)| PathArgument {
        at,
        has_folder: false,
        follows,
        intent,
    };
    let within =
        |at: usize, how: (bool, Intent)| PathArgument { has_folder: true, ..plain(at, how) };
    let follows_by = |flags: usize| call.int(flags) & libc::AT_SYMLINK_NOFOLLOW == 0;
    match call.number {
        libc::SYS_open | libc::SYS_creat => vec![plain(0, opening(open_flags(cx, call)))],
        libc::SYS_openat | libc::SYS_openat2 => vec![within(1, opening(open_flags(cx, call)))],
        libc::SYS_mkdir | libc::SYS_mknod => vec![plain(0, (false, Create))],
        libc::SYS_mkdirat | libc::SYS_mknodat => vec![within(1, (false, Create))],
        libc::SYS_rmdir | libc::SYS_unlink => vec![plain(0, (false, Remove))],
        libc::SYS_unlinkat => vec![within(1, (false, Remove))],
        libc::SYS_rename => vec![plain(0, (false, Rename)), plain(1, (false, Replace))],
        libc::SYS_renameat2 if call[4] as u32 & libc::RENAME_NOREPLACE != 0 => {
            vec![within(1, (false, Rename)), within(3, (false, Name))]
        }
        libc::SYS_renameat2 if call[4] as u32 & libc::RENAME_EXCHANGE != 0 => {
            vec![within(1, (false, Rename)), within(3, (false, Rename))]
        }
        libc::SYS_renameat | libc::SYS_renameat2 => {
            vec![within(1, (false, Rename)), within(3, (false, Replace))]
        }
        libc::SYS_link => vec![plain(0, (false, Intent::Link)), plain(1, (false, Name))],
        libc::SYS_linkat => vec![
            within(1, (call.int(4) & libc::AT_SYMLINK_FOLLOW != 0, Intent::Link)),
            within(3, (false, Name)),
        ],
        libc::SYS_symlink => vec![plain(1, (false, Create))],
        libc::SYS_symlinkat => vec![within(2, (false, Create))],
        libc::SYS_truncate => vec![plain(0, opening(libc::O_WRONLY))],
        libc::SYS_chmod
        | libc::SYS_chown
        | libc::SYS_utime
        | libc::SYS_utimes
        | libc::SYS_setxattr
        | libc::SYS_removexattr => {
            vec![plain(0, (true, Modify))]
        }
        libc::SYS_lchown | libc::SYS_lsetxattr | libc::SYS_lremovexattr => {
            vec![plain(0, (false, Modify))]
        }
        libc::SYS_fchmodat | libc::SYS_futimesat => vec![within(1, (true, Modify))],
        libc::SYS_fchmodat2 | libc::SYS_utimensat => vec![within(1, (follows_by(3), Modify))],
        libc::SYS_fchownat => vec![within(1, (follows_by(4), Modify))],
        libc::SYS_inotify_add_watch => {
            vec![plain(1, (call[2] as u32 & libc::IN_DONT_FOLLOW == 0, Intent::Watch))]
        }
        libc::SYS_statfs | libc::SYS_chdir => vec![plain(0, (true, Enter))],
        libc::SYS_access
        | libc::SYS_stat
        | libc::SYS_execve
        | libc::SYS_getxattr
        | libc::SYS_listxattr => vec![plain(0, (true, Look))],
        libc::SYS_lstat | libc::SYS_readlink | libc::SYS_lgetxattr | libc::SYS_llistxattr => {
            vec![plain(0, (false, Look))]
        }
        libc::SYS_faccessat => vec![within(1, (true, Look))],
        libc::SYS_readlinkat => vec![within(1, (false, Look))],
        libc::SYS_faccessat2 | libc::SYS_newfstatat => vec![within(1, (follows_by(3), Look))],
        libc::SYS_statx => vec![within(1, (follows_by(2), Look))],
        libc::SYS_execveat => vec![within(1, (follows_by(4), Look))],
        _ => Vec::new(),
    }
}

pub(super) fn has_paths(cx: &CallContext, call: &Call) -> bool {
    !path_arguments(cx, call).is_empty()
}

/// The folder that a relative path starts from, as /proc gives it.
fn folder_of(cx: &CallContext, descriptor: i32) -> PathBuf {
    match descriptor {
        libc::AT_FDCWD => std::fs::read_link(cx.procfs().path("cwd")).unwrap_or_default(),
        _ => cx.procfs().descriptor_name(descriptor),
    }
}

/// A path under /proc with the real ids in place of those that the program sees, if it has any.
fn with_real_ids(cx: &CallContext, folder: i32, name: &[u8]) -> Option<PathBuf> {
    let (is_absolute, name) = (name.starts_with(b"/proc/"), std::str::from_utf8(name).ok()?);
    // This path is not the program's own idea, and has our real pid.
    if is_absolute && is_preload(name.as_bytes()) {
        return None;
    }
    let start = (is_absolute
        || name.starts_with(|first: char| first.is_ascii_digit())
        || name.starts_with("task/"))
    .then(|| if is_absolute { PathBuf::new() } else { folder_of(cx, folder) })?;
    let (mut path, mut has_ids) = (start, false);
    for part in Path::new(name) {
        let is_id =
            path == Path::new("/proc") || (path.starts_with("/proc") && path.ends_with("task"));
        let seen = part.to_str()?.parse().ok().filter(|_| is_id);
        has_ids |= seen.is_some();
        path.push(
            seen.map_or_else(|| part.to_owned(), |seen| cx.ids().real(seen).to_string().into()),
        );
    }
    has_ids.then_some(path)
}

pub(super) fn is_preload(name: &[u8]) -> bool {
    name.starts_with(b"/proc/")
        && crate::arch::runtime::preload_path().is_ok_and(|ours| ours.as_bytes() == name)
}

/// Whether the path may have to lead somewhere else than the kernel would take it.
fn needs_lookup(cx: &CallContext, lookup: &Lookup) -> bool {
    let files = &cx.machine.files;
    let is_fifo = || {
        let path = resolve_path(cx, lookup.folder, OsStr::from_bytes(lookup.name));
        path.metadata().is_ok_and(|meta| meta.file_type().is_fifo())
    };
    match lookup.intent {
        intent if intent.changes() && !lookup.name.is_empty() => {
            files.is_private || cx.has(Feature::CreatedFiles)
        }
        intent if intent.changes() => files.is_private,
        _ if lookup.name.is_empty() || is_preload(lookup.name) => false,
        intent => files.redirects() || (intent == Intent::Read && files.is_private && is_fifo()),
    }
}

/// Gets paths ready for a call. `None` stands for one that is to stay as it is. The inner error is an `errno`.
pub(super) fn redirect(
    cx: &mut CallContext,
    lookups: &[Lookup],
) -> Result<Result<Vec<Option<Redirected>>, i32>> {
    let caller = Caller { pid: cx.procfs().pid, tid: cx.machine.tid(cx.thread).0 };
    let mut find = |lookup: &Lookup| {
        let found = needs_lookup(cx, lookup).then(|| cx.machine.files.find(caller, *lookup));
        Ok(found.transpose()?.flatten().map(|found| (found, lookup.intent)))
    };
    let found: Result<Vec<_>, Refused> = lookups.iter().map(&mut find).collect();
    let ready = match found.and_then(|found| cx.machine.redirect(found)) {
        Ok(ready) => ready,
        Err(Refused::Errno(errno)) => return cx.machine.follow_copies().map(|()| Err(errno)),
        Err(Refused::Ours(error)) => return Err(error),
    };
    let mut private = ready.iter().flatten().filter_map(|ready| ready.path.as_ref());
    if cx.machine.world.has_other_users
        && private.any(|path| cx.machine.files.overlay.is_in_scratch(path))
        && cx.procfs().file_user(cx.machine.tid(cx.thread)) != Some(nix::unistd::geteuid().as_raw())
    {
        return Err(not_private("changes its user, and then uses files that it has changed"));
    }
    cx.machine.follow_copies().map(|()| Ok(ready))
}

/// To be called once the call has been made.
pub(super) fn settle(cx: &mut CallContext, paths: Vec<Option<Redirected>>, has_succeeded: bool) {
    paths.into_iter().flatten().for_each(|path| cx.machine.files.settle(path, has_succeeded));
    let created = std::mem::take(&mut cx.machine.files.created);
    if cx.has(Feature::CreatedFiles) {
        cx.machine.news.extend(created.into_iter().map(Entry::Created));
    }
}

/// Before a call that has an effect on whatever file a descriptor is open on. One that only reads an older
/// file is on the real one, until this moves it to a copy.
pub(super) fn own_descriptor(cx: &mut CallContext, file: i32, intent: Intent) -> Result<()> {
    if file >= 0 && cx.machine.files.is_private {
        let lookup = Lookup { folder: file, name: b"", follows: false, intent, limits: 0 };
        let ready = redirect(cx, &[lookup])?.unwrap_or_default();
        settle(cx, ready, true);
    }
    Ok(())
}

/// Has `make` deal with the call as it is with real paths.
pub(super) fn on_real_paths(
    cx: &mut CallContext,
    given: &Call,
    make: impl FnOnce(&mut CallContext, Call) -> Result<Action>,
) -> Result<Action> {
    let (arguments, mut call) = (path_arguments(cx, given), *given);
    let how: Option<[u64; 3]> =
        (call.number == libc::SYS_openat2).then(|| cx.procfs().words(call[2])).flatten();
    let folder = |argument: &PathArgument| {
        if argument.has_folder { given.int(argument.at - 1) } else { libc::AT_FDCWD }
    };
    let name = |argument: &PathArgument| {
        let name = cx.procfs().string(given[argument.at]);
        let real = with_real_ids(cx, folder(argument), &name);
        (real.is_some(), real.map_or(name, |real| real.as_os_str().as_bytes().to_vec()))
    };
    let names: Vec<(bool, Vec<u8>)> = arguments.iter().map(name).collect();
    let takes_descriptor = takes_descriptor(given);
    if names
        .iter()
        .enumerate()
        .any(|(at, name)| name.1.is_empty() && !(at == 0 && takes_descriptor))
    {
        return make(cx, call);
    }
    let lookups = Vec::from_iter(arguments.iter().zip(&names).map(|(argument, (_, name))| {
        let PathArgument { follows, intent, .. } = *argument;
        let limits = how.map_or(0, |[.., limits]| limits);
        Lookup { folder: folder(argument), name, follows, intent, limits }
    }));
    let ready = match redirect(cx, &lookups)? {
        Ok(ready) => ready,
        // The kernel finds the same fault, or one that comes before it.
        Err(_) if !cx.machine.files.is_private && !cx.machine.files.redirects() => {
            lookups.iter().map(|_| None).collect()
        }
        Err(errno) => return fail(errno),
    };
    let mut private = Vec::new();
    for (index, ((has_ids, name), ready)) in names.iter().zip(&ready).enumerate() {
        // A descriptor has been moved to its copy, which a working folder may not have been.
        let stays = name.is_empty() && lookups[index].folder != libc::AT_FDCWD;
        let path = ready.as_ref().and_then(|ready| ready.path.clone()).filter(|_| !stays);
        let with_ids = has_ids.then_some(&name[..]);
        let Some(real) = path.as_ref().map(|path| path.as_os_str().as_bytes()).or(with_ids) else {
            continue;
        };
        let address = PATHS + PATH_ROOM * index as u64;
        cx.procfs().write(address, &[real, &[0]].concat());
        call = call.with(arguments[index].at, address);
        if let Some([flags, mode, limits]) = how {
            cx.procfs().write_words(PATHS + PATH_ROOM, &[flags, mode, limits & !LIMITS]);
            call = call.with(2, PATHS + PATH_ROOM).with(3, OPEN_HOW_SIZE);
        }
        private.extend(path);
    }
    let action = make(cx, call)?;
    match action {
        Action::Return(result) if is(result, libc::EACCES) => {
            private.iter().try_for_each(|path| cx.machine.files.require_executable(path))?
        }
        Action::Return(result) if is(result, libc::ENOSPC) || is(result, libc::EDQUOT) => {
            private.iter().try_for_each(|_| cx.machine.files.require_room(u64::MAX))?
        }
        _ => {}
    }
    settle(cx, ready, matches!(action, Action::Return(0..)));
    Ok(action)
}

/// Whether an empty first path means the descriptor before it.
fn takes_descriptor(call: &Call) -> bool {
    match call.number {
        libc::SYS_utimensat | libc::SYS_futimesat if call[1] == 0 => call.int(0) != libc::AT_FDCWD,
        libc::SYS_utimensat | libc::SYS_fchmodat2 => call.int(3) & libc::AT_EMPTY_PATH != 0,
        libc::SYS_fchownat | libc::SYS_linkat => call.int(4) & libc::AT_EMPTY_PATH != 0,
        _ => false,
    }
}

/// Makes the call, and returns its result.
pub(super) fn call_on_real_paths(cx: &mut CallContext, given: &Call) -> Result<i64> {
    let action = on_real_paths(cx, given, |cx, call| cx.call(&call).map(Action::Return))?;
    Ok(if let Action::Return(result) = action { result } else { 0 })
}

/// For a call of which nothing but its paths is of interest.
pub(super) fn pass_with_real_paths(cx: &mut CallContext, request: &Request) -> Result<Action> {
    on_real_paths(cx, request, |cx, call| {
        if call == request.call { Ok(Action::Pass) } else { cx.call(&call).map(Action::Return) }
    })
}

/// For a private run of a schedule whose format lets this call pass unseen. It gets its private files, and leaves no trace.
pub(super) fn pass_privately(cx: &mut CallContext, request: &Request) -> Result<Action> {
    match request.number {
        libc::SYS_getdents64 => super::listings::list_live(cx, request).map(Action::Return),
        libc::SYS_getcwd => super::lookups::working_folder(cx, request),
        libc::SYS_fchmod | libc::SYS_fchown | libc::SYS_fsetxattr | libc::SYS_fremovexattr => {
            super::paths::change_open(cx, request)
        }
        libc::SYS_bind => super::addresses::bind_path(cx, request),
        _ if has_paths(cx, request) => call_on_real_paths(cx, request).map(Action::Return),
        _ => Ok(Action::Pass),
    }
}
