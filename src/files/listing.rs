//! What a run finds in a folder.

use std::ffi::OsString;
use std::fs::{self, FileType};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::view::Files;

pub struct Listed {
    pub name: OsString,
    pub inode: u64,
    pub kind: FileType,
}

/// The names of the schedules and reports of this command.
static OWN_NAMES: Mutex<Vec<OsString>> = Mutex::new(Vec::new());

/// That this file comes or goes does not count as a change of its folder.
pub fn note_own_file(path: &Path) {
    OWN_NAMES
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .extend(path.file_name().map(OsString::from));
}

/// A hash of the names, in any order, less those of prep-gdb's own files and of their drafts.
pub fn listing_fingerprint(entries: &[Listed]) -> u64 {
    let own = OWN_NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    let is_own = |name: &&[u8]| {
        let is_draft = name.starts_with(b".prep-gdb-") || name.starts_with(b"prep-gdb-files-");
        let is_this = |own: &[u8]| {
            name.strip_prefix(own)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(b".earlier"))
        };
        is_draft
            || own.iter().map(|own| own.as_bytes()).chain([&b"so.bin"[..], b"bug.bin"]).any(is_this)
    };
    let names = entries.iter().map(|entry| entry.name.as_bytes()).filter(|name| !is_own(name));
    names.map(xxhash_rust::xxh3::xxh3_64).fold(0, u64::wrapping_add) & 0xfff_ffff
}

/// Without `.` and `..`.
pub fn read_folder(path: &Path) -> io::Result<Vec<Listed>> {
    let listed = |entry: fs::DirEntry| {
        Some(Listed { name: entry.file_name(), inode: entry.ino(), kind: entry.file_type().ok()? })
    };
    Ok(fs::read_dir(path)?.flatten().filter_map(listed).collect())
}

impl Files {
    /// The inode that the program is to see for a private one.
    fn as_real(&self, inode: u64) -> u64 {
        let disguise =
            self.overlay.device().and_then(|device| self.overlay.disguise(device, inode));
        disguise.map_or(inode, |real| real.inode)
    }

    pub fn inode_of(&self, path: &Path) -> Option<u64> {
        let inode = self.look_at(path).ok()??.ino();
        Some(if self.overlay.place_of(path) == path { inode } else { self.as_real(inode) })
    }

    /// The entries of a folder, by the path that the program knows. It has no links in it.
    pub fn list(&self, folder: &Path) -> io::Result<Vec<Listed>> {
        let overlay = &self.overlay;
        if overlay.is_taken(folder) {
            let mut entries = read_folder(&overlay.private_path(folder))?;
            entries.iter_mut().for_each(|entry| entry.inode = self.as_real(entry.inode));
            return Ok(entries);
        }
        let mut entries = read_folder(folder)?;
        entries.retain(|entry| {
            let path = folder.join(&entry.name);
            !overlay.is_taken(&path)
                && !self.is_leftover(&path)
                && !entry.name.as_bytes().starts_with(b"prep-gdb-files-")
        });
        let taken = overlay.taken_below(folder).filter(|path| path.parent() == Some(folder));
        entries.extend(taken.filter_map(|path| {
            let meta = overlay.private_path(path).symlink_metadata().ok()?;
            Some(Listed {
                name: path.file_name()?.to_owned(),
                inode: self.as_real(meta.ino()),
                kind: meta.file_type(),
            })
        }));
        Ok(entries)
    }
}
