//! Following a path through the real and the private files, as path_resolution(7) describes.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::changes::Location;
use super::redirect::Intent;
use super::view::Files;

/// The kernel's limit on the links in one path.
const MAX_LINKS: u32 = 40;

/// Whether it is a device or one of the kernel's own files, which nothing can stand in for.
pub fn is_kernels(path: &Path) -> bool {
    let is_device =
        path.starts_with("/dev") && !path.starts_with("/dev/shm") && path != Path::new("/dev");
    is_device || path.starts_with("/proc") || path.starts_with("/sys")
}

/// Where a path leads.
pub struct Located {
    /// Absolute, and without links.
    pub(super) path: PathBuf,
    pub(super) location: Location,
    /// `None` if nothing is there.
    pub(super) meta: Option<Metadata>,
    /// The kernel would not get there by the path that was given.
    pub(super) is_detour: bool,
    /// It was given with a slash at its end.
    pub(super) has_slash: bool,
}

impl Located {
    pub fn is_real(&self) -> bool {
        self.location == Location::Real
    }
}

/// In reverse order.
fn parts(path: &Path) -> impl Iterator<Item = OsString> {
    let part = |component: Component| {
        (component != Component::CurDir).then(|| component.as_os_str().to_owned())
    };
    path.components().rev().filter_map(part)
}

impl Files {
    /// Where a path without links is, and what is there.
    pub(super) fn look_at(&self, path: &Path) -> io::Result<(Location, Option<Metadata>)> {
        let location = self.changes.locate(path);
        let meta = match &location {
            Location::Hidden => return Ok((location, None)),
            Location::Private(private) => fs::symlink_metadata(private),
            Location::Real => fs::symlink_metadata(path),
        };
        match meta {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok((location, None)),
            meta => Ok((location, Some(meta?))),
        }
    }

    /// Follows `name` from `folder`, which is a path as /proc gives it. A link at the end is followed if it
    /// `follows`. A leftover is hidden, unless it is at the end and the call takes such a file over.
    pub fn find(
        &mut self,
        folder: PathBuf,
        name: &[u8],
        follows: bool,
        intent: Intent,
    ) -> io::Result<Located> {
        let has_slash = name.ends_with(b"/") || name.ends_with(b"/.");
        let mut is_detour =
            self.changes.is_in_scratch(&folder) || self.changes.root_of(&folder).is_some();
        let (mut path, mut links) = (self.as_seen(folder), 0);
        let mut rest: Vec<OsString> =
            parts(&self.as_seen(PathBuf::from(OsStr::from_bytes(name)))).collect();
        while let Some(part) = rest.pop() {
            if part == ".." {
                path.pop();
                continue;
            }
            path.push(part);
            if is_kernels(&path) {
                path.extend(rest.iter().rev());
                return Ok(Located {
                    path,
                    location: Location::Real,
                    meta: None,
                    is_detour,
                    has_slash,
                });
            }
            let (mut location, mut meta) = self.look_at(&path)?;
            let is_taken =
                |meta: &Metadata| intent.takes_over() && rest.is_empty() && meta.is_file();
            if location == Location::Real
                && self.is_leftover(&path)
                && meta.take_if(|meta| !is_taken(meta)).is_some()
            {
                self.changes.set(&path, None);
                location = Location::Hidden;
            }
            is_detour |= location != Location::Real;
            match meta {
                Some(meta)
                    if meta.is_symlink()
                        && (!rest.is_empty()
                            || if has_slash { !intent.is_on_entry() } else { follows }) =>
                {
                    links += 1;
                    if links > MAX_LINKS {
                        return Err(io::Error::from_raw_os_error(libc::ELOOP));
                    }
                    let target = fs::read_link(if let Location::Private(private) = &location {
                        private
                    } else {
                        &path
                    })?;
                    rest.extend(parts(&target));
                    path.pop();
                }
                None if intent == Intent::Link => {
                    return Err(io::Error::from_raw_os_error(libc::ENOENT));
                }
                _ if rest.is_empty() => {
                    return Ok(Located { path, location, meta, is_detour, has_slash });
                }
                Some(meta) if meta.is_dir() => {}
                Some(_) => return Err(io::Error::from_raw_os_error(libc::ENOTDIR)),
                None => return Err(io::Error::from_raw_os_error(libc::ENOENT)),
            }
        }
        let (location, meta) = self.look_at(&path)?;
        Ok(Located { path, location, meta, is_detour, has_slash })
    }
}
