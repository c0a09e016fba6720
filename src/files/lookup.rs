//! Following a path through the real and the private files, as path_resolution(7) describes.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess};

use super::redirect::{Intent, Refused, not_private};
use super::view::Files;

/// The kernel's limit on the links in one path.
const MAX_LINKS: u32 = 40;
/// The kernel makes up what is in these, so nothing can stand in for it.
pub(super) const KERNELS_FOLDERS: [&str; 4] = ["/proc", "/sys", "/dev/pts", "/dev/mqueue"];

/// Whether it is a device or one of the kernel's own files.
pub fn is_kernels(path: &Path) -> bool {
    let is_device =
        path.starts_with("/dev") && !path.starts_with("/dev/shm") && path != Path::new("/dev");
    is_device || is_made_up(path)
}

pub(super) fn is_made_up(path: &Path) -> bool {
    KERNELS_FOLDERS.iter().any(|folder| path.starts_with(folder))
}

/// For a link in /proc/PID/fd, whose mode is that of its descriptor.
pub(super) fn is_open_for_writing(link: &Path) -> bool {
    link.parent().is_some_and(|folder| folder.ends_with("fd"))
        && link.symlink_metadata().is_ok_and(|meta| meta.mode() & libc::S_IWUSR != 0)
}

/// The real ids of the thread that gives a path, for which /proc/self stands.
#[derive(Clone, Copy)]
pub struct Caller {
    pub pid: i32,
    pub tid: i32,
}

/// A path as a call gives it.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    /// The descriptor of the folder that it starts from, or `AT_FDCWD`.
    pub folder: i32,
    /// If it is empty, the call is on that descriptor itself.
    pub name: &'a [u8],
    /// A link at its end is followed.
    pub follows: bool,
    pub intent: Intent,
    /// The `RESOLVE_` flags of `openat2`.
    pub limits: u64,
}

/// Where a path leads.
pub struct Located {
    /// Absolute, and without links.
    pub(super) path: PathBuf,
    pub(super) is_taken: bool,
    /// `None` if nothing is there.
    pub(super) meta: Option<Metadata>,
    /// The kernel would not get there by the path that was given.
    pub(super) is_detour: bool,
    /// `/`, `/.` or `/..` if the path ends so, since calls on a folder's entries tell those apart.
    pub(super) ending: &'static str,
}

fn errno<T>(number: i32) -> Result<T, Refused> {
    Err(Refused::Errno(number))
}

/// In reverse order. A final `.` stays, since it makes what comes before it a folder on the way.
fn parts(name: &[u8]) -> impl Iterator<Item = OsString> {
    let all = name.split(|&byte| byte == b'/').rev().filter(|part| !part.is_empty());
    let kept = all.enumerate().filter(|&(index, part)| index == 0 || part != b".");
    kept.map(|(_, part)| OsStr::from_bytes(part).to_owned())
}

/// The state of one lookup.
struct Walk {
    path: PathBuf,
    /// What is left of the path, in reverse order.
    rest: Vec<OsString>,
    /// Where an absolute path starts.
    root: PathBuf,
    limits: u64,
    links: u32,
    has_slash: bool,
    is_detour: bool,
}

impl Walk {
    fn forbids(&self, flags: u64) -> bool {
        self.limits & flags != 0
    }

    /// Goes on along the target of a link, or the given path.
    fn turn_into(&mut self, name: &[u8]) -> Result<(), Refused> {
        if name.starts_with(b"/") && self.forbids(libc::RESOLVE_BENEATH) {
            return errno(libc::EXDEV);
        } else if name.starts_with(b"/") {
            self.path.clone_from(&self.root);
        }
        self.has_slash |= self.rest.is_empty() && name.ends_with(b"/");
        self.rest.extend(parts(name));
        Ok(())
    }

    fn go_up(&mut self) -> Result<(), Refused> {
        if self.path != self.root {
            self.path.pop();
        } else if self.forbids(libc::RESOLVE_BENEATH) {
            return errno(libc::EXDEV);
        }
        Ok(())
    }
}

/// Whether a link is one of those under /proc/PID, which lead to an open file and not to a name.
fn is_magic(link: &Path) -> bool {
    let process = link.strip_prefix("/proc").ok().and_then(|rest| rest.components().next());
    matches!(process, Some(Component::Normal(id)) if id.as_bytes().iter().all(u8::is_ascii_digit))
}

impl Files {
    /// What is at a path without links.
    pub(super) fn look_at(&self, path: &Path) -> io::Result<Option<Metadata>> {
        match self.overlay.place_of(path).symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            meta => meta.map(Some),
        }
    }

    /// Goes to the file that a link under /proc/PID leads to. Returns false if that is the end of the path and has no
    /// name, as a pipe or a removed file has none.
    fn jump(&self, walk: &mut Walk, link: &Path) -> Result<bool, Refused> {
        let target = match fs::read_link(link) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return errno(libc::EBADF),
            target => target.unwrap_or_default(),
        };
        if !walk.rest.is_empty() && link.metadata().is_ok_and(|meta| !meta.is_dir()) {
            return errno(libc::ENOTDIR);
        }
        let stem = target.as_os_str().as_bytes().strip_suffix(b" (deleted)");
        let removed = stem.filter(|_| target.symlink_metadata().is_err());
        let named = match removed.map(|stem| Path::new(OsStr::from_bytes(stem))) {
            Some(gone) if walk.rest.pop_if(|next| next == "..").is_some() => {
                gone.parent().unwrap_or(gone)
            }
            Some(_) if walk.rest.iter().any(|part| part != ".") => return errno(libc::ENOENT),
            None if target.is_absolute() => &target,
            _ => return Ok(false),
        };
        walk.is_detour |= self.overlay.is_in_scratch(named);
        walk.path = self.as_seen(named.to_owned());
        Ok(true)
    }

    /// `None` for a path that leads to no file that could be private. A leftover is hidden, unless it is at the
    /// end and the call takes such a file over.
    pub fn find(&mut self, caller: Caller, lookup: Lookup) -> Result<Option<Located>, Refused> {
        let Lookup { folder, name, intent, limits, .. } = lookup;
        if name.len() >= libc::PATH_MAX as usize {
            return errno(libc::ENAMETOOLONG);
        }
        let name = self.as_seen(OsStr::from_bytes(name).into());
        let name = name.as_os_str().as_bytes();
        let (path, root) = (PathBuf::from("/"), PathBuf::from("/"));
        let rest = parts(name).collect();
        let has_slash = name.ends_with(b"/");
        let mut walk = Walk { path, rest, root, limits, links: 0, has_slash, is_detour: false };
        let is_confined = walk.forbids(libc::RESOLVE_BENEATH | libc::RESOLVE_IN_ROOT);
        if name.starts_with(b"/") && walk.forbids(libc::RESOLVE_BENEATH) {
            return errno(libc::EXDEV);
        } else if is_confined || !name.starts_with(b"/") {
            let start = match folder {
                libc::AT_FDCWD => PathBuf::from(format!("/proc/{}/cwd", caller.pid)),
                _ => PathBuf::from(format!("/proc/{}/fd/{folder}", caller.pid)),
            };
            if !self.jump(&mut walk, &start)? {
                return Ok(None);
            }
            // Unlike the kernel, we come to the folder from above.
            match self.look_at(&walk.path) {
                Err(error) if self.is_private && intent.changes() => {
                    return Err(
                        not_private(format!("uses {}: {error}", walk.path.display())).into()
                    );
                }
                Err(_) => return Ok(None),
                Ok(_) if is_confined => walk.root.clone_from(&walk.path),
                Ok(_) => {}
            }
        }
        self.follow(walk, caller, lookup)
    }

    fn follow(
        &mut self,
        mut walk: Walk,
        caller: Caller,
        Lookup { follows, intent, .. }: Lookup,
    ) -> Result<Option<Located>, Refused> {
        let mount = walk.forbids(libc::RESOLVE_NO_XDEV).then(|| self.mount_of(&walk.path));
        let mut ending = "";
        while let Some(part) = walk.rest.pop() {
            let (is_last, is_dots) = (walk.rest.is_empty(), part == "." || part == "..");
            // A lookup in the real folder would go by a mode that the run may have changed.
            if is_dots || self.overlay.shadows.get(&walk.path).is_some_and(|shadow| shadow.is_shown)
            {
                eaccess(&self.overlay.place_of(&walk.path), AccessFlags::X_OK)?;
            }
            match part.as_bytes() {
                b"." if is_last => ending = "/.",
                b".." if is_last && intent.is_on_entry() => ending = "/..",
                b"." => {}
                b".." => walk.go_up()?,
                b"self" if walk.path == Path::new("/proc") && (follows || !is_last) => {
                    walk.path.push(caller.pid.to_string())
                }
                b"thread-self" if walk.path == Path::new("/proc") && (follows || !is_last) => {
                    walk.path.push(format!("{}/task/{}", caller.pid, caller.tid))
                }
                _ => walk.path.push(part),
            }
            let meta = self.look_past_leftover(&walk.path, is_last && intent.takes_over())?;
            walk.is_detour |= self.overlay.is_taken(&walk.path);
            if mount.is_some_and(|mount| mount != self.mount_of(&walk.path)) && meta.is_some() {
                return errno(libc::EXDEV);
            }
            let follows = !is_last || if walk.has_slash { !intent.is_on_entry() } else { follows };
            // What is wrong with the source of a link comes before anything about its new name.
            let needs_folder = !is_last || (walk.has_slash && intent == Intent::Link);
            match meta {
                Some(meta) if meta.is_symlink() && follows => {
                    let goes_on = self.follow_link(&mut walk, intent)?;
                    if !goes_on {
                        walk.path.extend(walk.rest.iter().rev());
                        break;
                    }
                }
                None if !is_last || intent == Intent::Link => return errno(libc::ENOENT),
                Some(meta) if needs_folder && !meta.is_dir() => return errno(libc::ENOTDIR),
                _ => {}
            }
        }
        let Walk { path, is_detour, has_slash, .. } = walk;
        let meta = if is_made_up(&path) { None } else { self.look_at(&path)? };
        let ending = if has_slash && ending.is_empty() { "/" } else { ending };
        Ok(Some(Located { is_taken: self.overlay.is_taken(&path), path, meta, is_detour, ending }))
    }

    fn look_past_leftover(
        &mut self,
        path: &Path,
        keeps_file: bool,
    ) -> Result<Option<Metadata>, Refused> {
        let meta = self.look_at(path)?;
        let is_kept = meta.as_ref().is_none_or(|meta| keeps_file && meta.is_file());
        if is_kept || self.overlay.is_taken(path) || !self.is_leftover(path) {
            return Ok(meta);
        }
        self.overlay.hide(path).map_err(|error| self.scratch_error(path, &error))?;
        Ok(None)
    }

    /// The walk stands at a link. Returns false if the rest is left to the kernel.
    fn follow_link(&self, walk: &mut Walk, intent: Intent) -> Result<bool, Refused> {
        let (link, is_magic) = (walk.path.clone(), is_magic(&walk.path));
        walk.links += 1;
        if walk.links > MAX_LINKS
            || walk.forbids(libc::RESOLVE_NO_SYMLINKS)
            || (is_magic && walk.forbids(libc::RESOLVE_NO_MAGICLINKS))
        {
            return errno(libc::ELOOP);
        } else if !is_magic {
            let target = fs::read_link(self.overlay.place_of(&link))?;
            walk.path.pop();
            return walk.turn_into(target.as_os_str().as_bytes()).map(|()| true);
        } else if walk.forbids(libc::RESOLVE_BENEATH | libc::RESOLVE_IN_ROOT) {
            return errno(libc::EXDEV);
        }
        // Such as /dev/stdout: the program writes to that file already.
        let is_output = matches!(intent, Intent::Write { .. }) && is_open_for_writing(&link);
        let is_link = link.metadata().is_ok_and(|meta| meta.is_symlink());
        Ok(!(walk.rest.is_empty() && (is_output || is_link)) && self.jump(walk, &link)?)
    }

    /// The real mount that a path is on, or would be on.
    pub(super) fn mount_of(&self, path: &Path) -> Option<(u32, u32, u64)> {
        use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
        let real =
            if self.overlay.is_taken(path) { self.overlay.real_folder_above(path) } else { path };
        let found = statx(CWD, real, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MNT_ID).ok()?;
        Some((found.stx_dev_major, found.stx_dev_minor, found.stx_mnt_id))
    }
}
