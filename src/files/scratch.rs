//! The folder that holds the private files of all of this process's runs.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use nix::fcntl::{Flock, FlockArg};
use nix::sys::statvfs::{FsFlags, statvfs};

const PREFIX: &str = "prep-gdb-files-";
/// It is locked for as long as its owner lives. It comes first and goes last, so a folder without it is
/// empty, whenever its owner was killed.
const LOCK: &str = "lock";

pub struct Scratch {
    pub path: PathBuf,
    pub device: u64,
    next: AtomicU64,
    fence: OnceLock<Option<OwnedFd>>,
    _lock: Flock<File>,
}

/// Removes a file or a tree, whatever permissions a program has left in it.
pub fn remove(path: &Path) {
    if fs::remove_file(path).is_err()
        && fs::remove_dir_all(path).is_err()
        && path.is_dir()
        && !path.is_symlink()
    {
        let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
        fs::read_dir(path).into_iter().flatten().flatten().for_each(|entry| remove(&entry.path()));
        let _ = fs::remove_dir(path);
    }
}

/// Removes a folder whose lock this process holds.
fn dismantle(folder: &Path) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter(|entry| entry.file_name() != LOCK).for_each(|entry| remove(&entry.path()));
    remove(folder);
}

/// Removes the folders of those of this user's prep-gdbs that were killed.
fn sweep(temporary: &Path) {
    let user = nix::unistd::geteuid().as_raw();
    let is_ours = |entry: &fs::DirEntry| {
        entry.file_name().as_bytes().starts_with(PREFIX.as_bytes())
            && entry.metadata().is_ok_and(|meta| meta.is_dir() && meta.uid() == user)
    };
    for entry in fs::read_dir(temporary).into_iter().flatten().flatten().filter(is_ours) {
        let folder = entry.path();
        let lock = File::open(folder.join(LOCK));
        match lock.map(|lock| Flock::lock(lock, FlockArg::LockExclusiveNonblock)) {
            Ok(Ok(_held)) => dismantle(&folder),
            _ => drop(fs::remove_dir(folder)),
        }
    }
}

/// Locks a new folder. `None` if another prep-gdb has swept it away first.
fn claim(folder: &Path) -> io::Result<Option<Flock<File>>> {
    let lock = match File::create(folder.join(LOCK)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        lock => Flock::lock(lock?, FlockArg::LockExclusive).map_err(|(_, errno)| errno)?,
    };
    Ok(folder.join(LOCK).exists().then_some(lock))
}

impl Scratch {
    /// The one that is in use, or a new one in the temporary folder.
    pub fn shared() -> io::Result<Arc<Self>> {
        static CURRENT: Mutex<Option<Weak<Scratch>>> = Mutex::new(None);
        let mut current = CURRENT.lock().unwrap_or_else(PoisonError::into_inner);
        let temporary = match current.as_ref().map(Weak::upgrade) {
            Some(Some(scratch)) => return Ok(scratch),
            Some(None) => std::env::temp_dir().canonicalize()?,
            None => std::env::temp_dir().canonicalize().inspect(|temporary| sweep(temporary))?,
        };
        let (path, lock) = loop {
            let folder = tempfile::Builder::new()
                .prefix(PREFIX)
                .permissions(fs::Permissions::from_mode(0o700))
                .tempdir_in(&temporary)?;
            if let Some(lock) = claim(folder.path())? {
                break (folder.keep(), lock);
            }
        };
        let (device, next, fence) = (lock.metadata()?.dev(), AtomicU64::new(0), OnceLock::new());
        let scratch = Arc::new(Self { path, device, next, fence, _lock: lock });
        *current = Some(Arc::downgrade(&scratch));
        Ok(scratch)
    }

    /// A path that nothing has had.
    pub fn new_path(&self) -> PathBuf {
        self.path.join(self.next.fetch_add(1, Ordering::Relaxed).to_string())
    }

    /// The Landlock ruleset that allows writes here alone.
    pub fn fence(&self) -> Option<BorrowedFd<'_>> {
        self.fence.get_or_init(|| super::fence::ruleset(&self.path)).as_ref().map(OwnedFd::as_fd)
    }

    /// Whether its file system takes this many more bytes, and one more file.
    pub fn has_room(&self, bytes: u64) -> bool {
        statvfs(&self.path).is_ok_and(|disk| {
            let has_inodes = disk.files() == 0 || disk.files_available() > 0;
            has_inodes && disk.blocks_available().saturating_mul(disk.fragment_size()) > bytes
        })
    }

    pub fn runs_programs(&self) -> bool {
        statvfs(&self.path).is_ok_and(|disk| !disk.flags().contains(FsFlags::ST_NOEXEC))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        dismantle(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_takes_what_a_kill_at_any_moment_leaves_and_nothing_that_is_in_use() {
        let temporary = tempfile::tempdir().unwrap();
        let [unclaimed, abandoned, in_use] = ["unclaimed", "abandoned", "in-use"].map(|name| {
            let folder = temporary.path().join(format!("{PREFIX}{name}"));
            fs::create_dir(&folder).map(|()| folder).unwrap()
        });
        drop(claim(&abandoned).unwrap().unwrap());
        fs::write(abandoned.join("0-file"), "").unwrap();
        let _lock = claim(&in_use).unwrap().unwrap();
        sweep(temporary.path());
        assert!(!unclaimed.exists() && !abandoned.exists() && in_use.join(LOCK).exists());
        assert!(claim(&unclaimed).unwrap().is_none());
    }
}
