//! Giving the kernel the real paths of a call: those of private files, and those under /proc with real ids.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::context::CallContext;
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::files::{Intent, Redirected};
use crate::schedule::{Entry, Version};

/// Where the real paths go. The handlers use the room before that.
const PATHS: u64 = abi::SCRATCH + 0x1_0000;
const PATH_ROOM: u64 = 0x2000;
/// The size of the `struct open_how` of `openat2`.
const OPEN_HOW_SIZE: u64 = 24;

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
        () if has(libc::O_PATH) || !writes => Intent::Look,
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
    use Intent::{Create, Look, Modify, Remove, Rename, Replace};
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
            vec![within(1, (false, Rename)), within(3, (false, Create))]
        }
        libc::SYS_renameat2 if call[4] as u32 & libc::RENAME_EXCHANGE != 0 => {
            vec![within(1, (false, Rename)), within(3, (false, Rename))]
        }
        libc::SYS_renameat | libc::SYS_renameat2 => {
            vec![within(1, (false, Rename)), within(3, (false, Replace))]
        }
        libc::SYS_link => vec![plain(0, (false, Intent::Link)), plain(1, (false, Create))],
        libc::SYS_linkat => vec![
            within(1, (call.int(4) & libc::AT_SYMLINK_FOLLOW != 0, Intent::Link)),
            within(3, (false, Create)),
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
            vec![plain(1, (call[2] as u32 & libc::IN_DONT_FOLLOW == 0, Modify))]
        }
        libc::SYS_access
        | libc::SYS_stat
        | libc::SYS_statfs
        | libc::SYS_chdir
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
    if is_absolute && crate::arch::runtime::preload_path().is_ok_and(|ours| ours == name) {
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

/// Gets paths ready for a call. Each comes with the descriptor of its folder and whether a link at its end is
/// followed. `None` stands for one that is to stay as it is. The error is an `errno`.
pub(super) fn redirect(
    cx: &mut CallContext,
    paths: &[(i32, &[u8], bool, Intent)],
) -> Result<Vec<Option<Redirected>>, i32> {
    let number = |error: std::io::Error| error.raw_os_error().unwrap_or(libc::EIO);
    let mut found = Vec::new();
    for &(folder, name, follows, intent) in paths {
        let is_needed = cx.version() > Version::V1
            && !name.is_empty()
            && (intent != Intent::Look || cx.machine.files.redirects());
        let start = is_needed.then(|| {
            if name.starts_with(b"/") { PathBuf::from("/") } else { folder_of(cx, folder) }
        });
        let start = start.filter(|start| start.is_absolute());
        found.push(
            start
                .map(|start| cx.machine.files.find(start, name, follows, intent))
                .transpose()
                .map_err(number)?,
        );
    }
    // A file cannot move between the real files and the private ones.
    let privately = found.iter().flatten().any(|found| !found.is_real());
    let files = &mut cx.machine.files;
    let ready = found.into_iter().zip(paths).map(|(found, path)| {
        found.map(|found| files.redirect(found, path.3, privately)).transpose()
    });
    ready.collect::<std::io::Result<_>>().map_err(number)
}

/// To be called once the call has been made.
pub(super) fn settle(cx: &mut CallContext, paths: Vec<Option<Redirected>>, has_succeeded: bool) {
    for mut path in paths.into_iter().flatten() {
        if let Some(shared) = path.shared.take() {
            cx.machine.note_shared(&format!("uses {} itself", shared.display()));
        }
        cx.machine.files.settle(path, has_succeeded);
    }
    let created = std::mem::take(&mut cx.machine.files.created);
    cx.machine.news.extend(created.into_iter().map(Entry::Created));
}

/// Has `make` deal with the call as it is with real paths.
pub(super) fn on_real_paths(
    cx: &mut CallContext,
    given: &Call,
    make: impl FnOnce(&mut CallContext, Call) -> Result<Action>,
) -> Result<Action> {
    let (arguments, mut call) = (path_arguments(cx, given), *given);
    let names: Vec<Vec<u8>> =
        arguments.iter().map(|argument| cx.procfs().string(given[argument.at])).collect();
    let folder = |argument: &PathArgument| {
        if argument.has_folder { given.int(argument.at - 1) } else { libc::AT_FDCWD }
    };
    let paths: Vec<_> = arguments
        .iter()
        .zip(&names)
        .map(|(argument, name)| (folder(argument), &name[..], argument.follows, argument.intent))
        .collect();
    let ready = match redirect(cx, &paths) {
        Ok(ready) => ready,
        // The kernel finds the same fault, or one that comes before it.
        Err(_) if !cx.machine.files.is_private && !cx.machine.files.redirects() => {
            return make(cx, call);
        }
        Err(_) if names[0].is_empty() && call.number != libc::SYS_linkat => {
            return fail(libc::ENOENT);
        }
        Err(errno) => return fail(errno),
    };
    cx.machine.follow_copies()?;
    for (index, (&(folder, name, ..), ready)) in paths.iter().zip(&ready).enumerate() {
        let private = ready.as_ref().and_then(|ready| ready.path.clone());
        let Some(real) = with_real_ids(cx, folder, name).or(private) else { continue };
        let address = PATHS + PATH_ROOM * index as u64;
        cx.procfs().write(address, &[real.as_os_str().as_bytes(), &[0]].concat());
        call = call.with(arguments[index].at, address);
        if call.number == libc::SYS_openat2 {
            // Its limits on the way are about the path that was given.
            let [flags, mode] = cx.procfs().words(call[2]).unwrap_or_default();
            cx.procfs().write_words(PATHS + PATH_ROOM, &[flags, mode, 0]);
            call = call.with(2, PATHS + PATH_ROOM).with(3, OPEN_HOW_SIZE);
        }
    }
    let action = make(cx, call)?;
    settle(cx, ready, matches!(action, Action::Return(0..)));
    cx.machine.follow_copies().map(|()| action)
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
