//! Copying one file of any kind, with what a program can see of it.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::path::Path;

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;

/// Makes one like `from` at `to`. A folder comes out empty, and so does a file unless it is to be `whole`.
pub fn make_like(from: &Path, meta: &Metadata, to: &Path, whole: bool) -> io::Result<()> {
    match meta.file_type() {
        kind if kind.is_dir() => fs::create_dir(to),
        kind if kind.is_symlink() => symlink(fs::read_link(from)?, to),
        kind if kind.is_file() && whole => fs::copy(from, to).map(drop),
        _ => Ok(mknod(
            to,
            SFlag::from_bits_truncate(meta.mode() & libc::S_IFMT),
            Mode::S_IRWXU,
            meta.rdev(),
        )?),
    }
}

/// Gives `to` the owner, if we may, and the permissions and the times.
pub fn copy_attributes(meta: &Metadata, to: &Path) -> io::Result<()> {
    let _ = lchown(to, Some(meta.uid()), Some(meta.gid()));
    if !meta.is_symlink() {
        fs::set_permissions(to, meta.permissions())?;
    }
    let (read, written) = (
        TimeSpec::new(meta.atime(), meta.atime_nsec()),
        TimeSpec::new(meta.mtime(), meta.mtime_nsec()),
    );
    Ok(utimensat(AT_FDCWD, to, &read, &written, UtimensatFlags::NoFollowSymlink)?)
}

pub fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let meta = fs::symlink_metadata(from)?;
    make_like(from, &meta, to, true)?;
    for entry in meta.is_dir().then(|| fs::read_dir(from)).transpose()?.into_iter().flatten() {
        let name = entry?.file_name();
        copy_tree(&from.join(&name), &to.join(&name))?;
    }
    copy_attributes(&meta, to)
}
