//! Making the real files as one private run has left its own.
//!
//! An older file that the run has changed or moved stays the same file, with its other links, its owner
//! and its readers. A new one takes its place in one `rename`, and nothing is removed until all that is new
//! is there. A real file that has changed since the run saw it is somebody else's, and stays as it is.

use std::collections::BTreeMap;
use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use tempfile::TempPath;

use super::changes::{Changes, Stamp};
use super::copy::{
    copy_attributes, copy_extended_attributes, copy_times, make_like, while_readable, write_over,
};
use super::twins::Twin;

const CHANGED: &str = "something else has changed it meanwhile";

struct Commit<'a> {
    changes: &'a Changes,
    /// The older files that the run no longer has, unless they turn out to have a private successor.
    older: BTreeMap<PathBuf, Stamp>,
    /// By the inode of a private file: a real name to link to.
    linked: BTreeMap<u64, PathBuf>,
    /// They get their modes last, since those may forbid changes.
    folders: Vec<(PathBuf, Metadata)>,
    problems: Vec<String>,
}

/// Makes something under a name of its own, beside `path`.
fn draft_beside(path: &Path, make: impl FnMut(&Path) -> io::Result<()>) -> io::Result<TempPath> {
    let draft = tempfile::Builder::new()
        .prefix(".prep-gdb-")
        .make_in(path.parent().unwrap_or(path), make)?;
    Ok(draft.into_temp_path())
}

impl Changes {
    /// Returns what could not be done, in words.
    pub fn commit(&self) -> Vec<String> {
        let (linked, folders, problems) = Default::default();
        let mut commit =
            Commit { changes: self, older: self.older.clone(), linked, folders, problems };
        // A file's name may be taken by another before it has its new one.
        let mut holds = Vec::new();
        for twin in self.twins.values() {
            let updated = commit.update(twin);
            commit.check(&twin.real, updated);
            let root = self.root_of(&twin.real).map_or(&twin.real, |(root, _)| root);
            let hold = draft_beside(root, |draft| fs::hard_link(&twin.real, draft)).ok();
            commit.linked.extend(hold.as_ref().map(|hold| (twin.made.ino(), hold.to_path_buf())));
            holds.push(hold);
        }
        for (root, private) in &self.roots {
            private.iter().for_each(|private| commit.install(private, root));
        }
        drop(holds);
        // If the run has moved a file, its old name may be all that is left of it.
        if commit.problems.is_empty() {
            commit.remove_below(Path::new("/"));
        }
        // An older folder of another owner keeps what it has.
        commit.folders.iter().rev().for_each(|(folder, meta)| drop(copy_attributes(meta, folder)));
        commit.problems
    }
}

impl Commit<'_> {
    fn check(&mut self, real: &Path, result: io::Result<()>) {
        self.problems.extend(
            result
                .err()
                .map(|error| format!("{} is not as the run left it: {error}", real.display())),
        );
    }

    /// Does to an older file what the run has done to its copy.
    fn update(&mut self, Twin { real, before, keeper, made, .. }: &Twin) -> io::Result<()> {
        let (stamp, copy) = (Stamp::of(before), keeper.metadata()?);
        if Stamp::of(&fs::symlink_metadata(real)?) != stamp {
            return if stamp.fits_copy(&copy) { Ok(()) } else { Err(io::Error::other(CHANGED)) };
        }
        if copy.mode() != before.mode() {
            fs::set_permissions(real, Permissions::from_mode(before.mode() | 0o600))?;
        }
        while_readable(keeper, &copy, || {
            copy_extended_attributes(keeper, real);
            write_over(keeper, real)
        })?;
        if (copy.uid(), copy.gid()) != (made.uid(), made.gid()) {
            lchown(real, Some(copy.uid()), Some(copy.gid()))?;
        }
        if copy.mode() != before.mode() {
            fs::set_permissions(real, copy.permissions())?;
        }
        let _ = copy_times(&copy, real);
        let after = Stamp::of(&fs::symlink_metadata(real)?);
        self.older.values_mut().filter(|known| **known == stamp).for_each(|known| *known = after);
        Ok(())
    }

    fn install(&mut self, private: &Path, real: &Path) {
        let installed = fs::symlink_metadata(private).and_then(|meta| {
            while_readable(private, &meta, || self.try_install(private, &meta, real))
        });
        self.check(real, installed);
    }

    fn try_install(&mut self, private: &Path, meta: &Metadata, real: &Path) -> io::Result<()> {
        let (there, known) = (fs::symlink_metadata(real).ok(), self.older.get(real).copied());
        let twin = self.changes.twin_with_copy(meta.dev(), meta.ino());
        if twin.zip(there.as_ref()).is_some_and(|(twin, there)| {
            (twin.before.dev(), twin.before.ino()) == (there.dev(), there.ino())
        }) {
            self.older.remove(real);
            return Ok(());
        }
        if known.zip(there.as_ref()).is_some_and(|(known, there)| known != Stamp::of(there)) {
            self.older.remove(real);
            return Err(io::Error::other(CHANGED));
        }
        if there.is_some_and(|there| there.is_dir() != meta.is_dir()) {
            self.remove_below(real);
        }
        self.older.remove(real);
        match (fs::symlink_metadata(real).ok(), known) {
            (Some(there), None) if meta.is_dir() && there.is_dir() => {
                self.install_entries(private, real)
            }
            (there, _) if meta.is_dir() && there.as_ref().is_none_or(Metadata::is_dir) => {
                match there {
                    Some(there) => drop(fs::set_permissions(
                        real,
                        Permissions::from_mode(there.mode() | 0o700),
                    )),
                    None => make_like(private, meta, real, false)?,
                }
                self.folders.push((real.to_owned(), meta.clone()));
                self.install_entries(private, real)
            }
            // It is a leftover, or another process has made it.
            (Some(_), None) if self.older.is_empty() => Ok(()),
            (Some(_), None) => Err(io::Error::other("it is there already")),
            (there, _) => self.install_file(private, meta, real, there.is_some()),
        }
    }

    fn install_entries(&mut self, private: &Path, real: &Path) -> io::Result<()> {
        for entry in fs::read_dir(private)? {
            let name = entry?.file_name();
            self.install(&private.join(&name), &real.join(&name));
        }
        Ok(())
    }

    fn install_file(
        &mut self,
        private: &Path,
        meta: &Metadata,
        real: &Path,
        replaces: bool,
    ) -> io::Result<()> {
        let first = self.linked.get(&meta.ino());
        let draft =
            draft_beside(real, |draft| match first.map(|first| fs::hard_link(first, draft)) {
                Some(Ok(())) => Ok(()),
                _ => make_like(private, meta, draft, true)
                    .and_then(|()| copy_attributes(meta, draft)),
            })?;
        if replaces {
            draft.persist(real).map_err(|failed| failed.error)?;
        } else if renameat2(AT_FDCWD, &*draft, AT_FDCWD, real, RenameFlags::RENAME_NOREPLACE)
            .is_err()
        {
            fs::hard_link(&draft, real)?;
        }
        self.linked.entry(meta.ino()).or_insert_with(|| real.to_owned());
        Ok(())
    }

    /// Removes the older files at and below a path. A folder goes only if that empties it.
    fn remove_below(&mut self, top: &Path) {
        let below = self.older.iter().rev().filter(|(path, _)| path.starts_with(top));
        for (path, stamp) in below.map(|(path, stamp)| (path.clone(), *stamp)).collect::<Vec<_>>() {
            let removed = match fs::symlink_metadata(&path) {
                Ok(meta) if Stamp::of(&meta) != stamp => Err(io::Error::other(CHANGED)),
                Ok(meta) if meta.is_dir() => fs::remove_dir(&path),
                Ok(_) => fs::remove_file(&path),
                Err(_) => Ok(()),
            };
            self.older.remove(&path);
            self.check(&path, removed);
        }
    }
}
