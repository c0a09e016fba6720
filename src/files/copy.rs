//! Copying one file of any kind, with what a program can see of it.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{AccessFlags, Whence, eaccess, geteuid, lseek};
use rustix::fs::{XattrFlags, lgetxattr, llistxattr, lsetxattr};

/// The kernel's limit on the names of a file's extended attributes, and on each value.
const MAX_ATTRIBUTE: usize = 64 << 10;

/// Does `act` while a private file's owner has the `needed` permissions, whatever the program has made of its mode.
fn with_permissions<T>(
    path: &Path,
    meta: &Metadata,
    needed: u32,
    act: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    if meta.mode() & needed == needed {
        return act();
    }
    fs::set_permissions(path, Permissions::from_mode(meta.mode() | needed))?;
    let result = act();
    fs::set_permissions(path, meta.permissions()).and(result)
}

/// Makes or removes a private file by `act`, and leaves the mode and the times of its folder as they were.
pub fn unnoticed(path: &Path, act: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let before = folder.metadata()?;
    with_permissions(folder, &before, 0o300, act)?;
    copy_times(&before, folder)
}

/// Holes stay holes.
fn copy_contents(from: &Path, to: &Path, length: u64) -> io::Result<()> {
    let (mut source, mut sink) = (File::open(from)?, File::options().write(true).open(to)?);
    let mut at = 0;
    while let Ok(start) = lseek(&source, at, Whence::SeekData) {
        at = lseek(&source, start, Whence::SeekHole)?;
        source.seek(SeekFrom::Start(start as u64))?;
        sink.seek(SeekFrom::Start(start as u64))?;
        io::copy(&mut (&source).take((at - start) as u64), &mut sink)?;
    }
    sink.set_len(length)
}

/// As far as `to` takes them.
fn copy_extended_attributes(from: &Path, to: &Path) {
    if llistxattr(from, &mut [0_u8; 0][..]).unwrap_or(0) == 0 {
        return;
    }
    let (mut names, mut value) = (vec![0; MAX_ATTRIBUTE], vec![0; MAX_ATTRIBUTE]);
    let length = llistxattr(from, &mut names[..]).unwrap_or(0);
    for name in
        names[..length].split(|&byte| byte == 0).filter(|name| !name.starts_with(b"security."))
    {
        let _ = lgetxattr(from, name, &mut value[..])
            .and_then(|length| lsetxattr(to, name, &value[..length], XattrFlags::empty()));
    }
}

/// Makes one like `from` at `to`. A folder comes out empty, and so does a file unless it is to be `whole`.
pub fn make_like(from: &Path, meta: &Metadata, to: &Path, whole: bool) -> io::Result<()> {
    match meta.file_type() {
        kind if kind.is_dir() => fs::create_dir(to)?,
        kind if kind.is_symlink() => symlink(fs::read_link(from)?, to)?,
        _ => mknod(
            to,
            SFlag::from_bits_truncate(meta.mode() & libc::S_IFMT),
            Mode::S_IRWXU,
            meta.rdev(),
        )?,
    }
    if meta.is_file() && whole {
        copy_contents(from, to, meta.len())?;
    }
    copy_extended_attributes(from, to);
    Ok(())
}

fn copy_times(meta: &Metadata, to: &Path) -> io::Result<()> {
    let (read, written) = (
        TimeSpec::new(meta.atime(), meta.atime_nsec()),
        TimeSpec::new(meta.mtime(), meta.mtime_nsec()),
    );
    Ok(utimensat(AT_FDCWD, to, &read, &written, UtimensatFlags::NoFollowSymlink)?)
}

/// Gives `to` the owner, if we may, and the permissions and the times. A copy of another user's file
/// stays ours, so its owner gets whatever access we have to that file.
pub fn copy_attributes(from: &Path, meta: &Metadata, to: &Path) -> io::Result<()> {
    let mut mode = meta.mode();
    if lchown(to, Some(meta.uid()), Some(meta.gid())).is_err() && meta.uid() != geteuid().as_raw() {
        let _ = lchown(to, None, Some(meta.gid()));
        let kinds = [AccessFlags::R_OK, AccessFlags::W_OK, AccessFlags::X_OK].into_iter();
        let allowed = kinds.filter(|&kind| eaccess(from, kind).is_ok());
        mode = allowed.fold(mode, |mode, kind| mode | (kind.bits() as u32) << 6);
    }
    if !meta.is_symlink() {
        fs::set_permissions(to, Permissions::from_mode(mode))?;
    }
    copy_times(meta, to)
}

/// For private files. `copied` has the path and the inode of each inode's copy so far, so that hard links stay links.
pub fn copy_tree(
    from: &Path,
    to: &Path,
    copied: &mut BTreeMap<u64, (PathBuf, u64)>,
) -> io::Result<()> {
    let meta = fs::symlink_metadata(from)?;
    if let Some((first, _)) = copied.get(&meta.ino()) {
        return fs::hard_link(first, to);
    }
    with_permissions(from, &meta, if meta.is_dir() { 0o500 } else { 0o400 }, || {
        make_like(from, &meta, to, true)?;
        copied.insert(meta.ino(), (to.to_owned(), to.symlink_metadata()?.ino()));
        for entry in meta.is_dir().then(|| fs::read_dir(from)).transpose()?.into_iter().flatten() {
            let name = entry?.file_name();
            copy_tree(&from.join(&name), &to.join(&name), copied)?;
        }
        Ok(())
    })?;
    copy_attributes(from, &meta, to)
}
