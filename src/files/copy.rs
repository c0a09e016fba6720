//! Copying one file of any kind, with what a program can see of it.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Whence, lseek};
use rustix::fs::{XattrFlags, lgetxattr, llistxattr, lsetxattr};

const CHUNK: usize = 64 << 10;
/// The kernel's limit on the names of a file's extended attributes, and on each value.
const MAX_ATTRIBUTE: usize = 64 << 10;

/// Does `act` while a private file's owner may read it, whatever the program has made of its mode.
pub fn while_readable<T>(
    path: &Path,
    meta: &Metadata,
    act: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    let needed = if meta.is_dir() { 0o500 } else { 0o400 };
    if meta.mode() & needed == needed {
        return act();
    }
    fs::set_permissions(path, Permissions::from_mode(meta.mode() | needed))?;
    let result = act();
    fs::set_permissions(path, meta.permissions()).and(result)
}

/// Gives `to` the contents of `from`. It writes only what differs, so holes stay, and so does all that
/// was only appended to.
pub fn write_over(from: &Path, to: &Path) -> io::Result<()> {
    let (source, old) = (File::open(from)?, File::open(to)?);
    let (length, old_length) = (source.metadata()?.len(), old.metadata()?.len());
    let sink = File::options().write(true).open(to);
    let sink = || sink.as_ref().map_err(|error| io::Error::from(error.kind()));
    let (mut at, mut new_bytes, mut old_bytes) = (0, vec![0; CHUNK], vec![0; CHUNK]);
    loop {
        if at >= old_length {
            at = lseek(&source, at as i64, Whence::SeekData).map_or(length, |data| data as u64);
        }
        if at >= length {
            break;
        }
        let size = (length - at)
            .min(if at < old_length { old_length - at } else { u64::MAX })
            .min(CHUNK as u64) as usize;
        source.read_exact_at(&mut new_bytes[..size], at)?;
        if old.read_exact_at(&mut old_bytes[..size], at).is_err()
            || old_bytes[..size] != new_bytes[..size]
        {
            sink()?.write_all_at(&new_bytes[..size], at)?;
        }
        at += size as u64;
    }
    if length == old_length { Ok(()) } else { sink()?.set_len(length) }
}

/// As far as `to` takes them.
pub fn copy_extended_attributes(from: &Path, to: &Path) {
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
    copy_extended_attributes(from, to);
    if meta.is_file() && whole { write_over(from, to) } else { Ok(()) }
}

pub fn copy_times(meta: &Metadata, to: &Path) -> io::Result<()> {
    let (read, written) = (
        TimeSpec::new(meta.atime(), meta.atime_nsec()),
        TimeSpec::new(meta.mtime(), meta.mtime_nsec()),
    );
    Ok(utimensat(AT_FDCWD, to, &read, &written, UtimensatFlags::NoFollowSymlink)?)
}

/// Gives `to` the owner, if we may, and the permissions and the times.
pub fn copy_attributes(meta: &Metadata, to: &Path) -> io::Result<()> {
    let _ = lchown(to, Some(meta.uid()), Some(meta.gid()));
    if !meta.is_symlink() {
        fs::set_permissions(to, meta.permissions())?;
    }
    copy_times(meta, to)
}

/// For private files. `copied` has the copy of each inode so far, so that hard links stay links.
pub fn copy_tree(from: &Path, to: &Path, copied: &mut BTreeMap<u64, PathBuf>) -> io::Result<()> {
    let meta = fs::symlink_metadata(from)?;
    if let Some(first) = copied.get(&meta.ino()) {
        return fs::hard_link(first, to);
    }
    copied.insert(meta.ino(), to.to_owned());
    while_readable(from, &meta, || {
        make_like(from, &meta, to, true)?;
        for entry in meta.is_dir().then(|| fs::read_dir(from)).transpose()?.into_iter().flatten() {
            let name = entry?.file_name();
            copy_tree(&from.join(&name), &to.join(&name), copied)?;
        }
        Ok(())
    })?;
    copy_attributes(&meta, to)
}
