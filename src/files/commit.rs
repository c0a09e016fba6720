//! Making the real files as one private run has left its own.
//!
//! Each file takes its place in one `rename`, and nothing is removed until all that is new is there.
//! A real file that has changed since the run saw it is somebody else's, and stays as it is.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use super::changes::{Changes, Stamp};
use super::copy::{copy_attributes, make_like};

struct Commit {
    /// The older files that the run no longer has, unless they turn out to have a private successor.
    older: BTreeMap<PathBuf, Stamp>,
    /// The first real name of each private file that has several.
    linked: BTreeMap<u64, PathBuf>,
    problems: Vec<String>,
}

impl Changes {
    /// Returns what could not be done, in words.
    pub fn commit(&self) -> Vec<String> {
        let mut commit =
            Commit { older: self.older.clone(), linked: BTreeMap::new(), problems: Vec::new() };
        for (root, private) in &self.roots {
            private.iter().for_each(|private| commit.install(private, root));
        }
        // If the run has moved a file, its old name may be all that is left of it.
        if commit.problems.is_empty() {
            commit.remove_below(Path::new("/"));
        }
        commit.problems
    }
}

impl Commit {
    fn install(&mut self, private: &Path, real: &Path) {
        if let Err(error) = self.try_install(private, real) {
            self.problems.push(format!("{} is not as the run left it: {error}", real.display()));
        }
    }

    fn try_install(&mut self, private: &Path, real: &Path) -> io::Result<()> {
        let (meta, there) = (fs::symlink_metadata(private)?, fs::symlink_metadata(real).ok());
        let known = self.older.get(real).copied();
        if known.zip(there.as_ref()).is_some_and(|(known, there)| known != Stamp::of(there)) {
            self.older.remove(real);
            return Err(io::Error::other("something else has changed it meanwhile"));
        }
        if there.as_ref().is_some_and(|there| there.is_dir() != meta.is_dir()) {
            self.remove_below(real);
        }
        self.older.remove(real);
        let there = fs::symlink_metadata(real).ok();
        match (there, known) {
            (Some(there), _) if meta.is_dir() && there.is_dir() => {
                self.install_entries(private, real, known.map(|_| &meta))
            }
            (None, _) if meta.is_dir() => {
                fs::create_dir(real).and_then(|()| self.install_entries(private, real, Some(&meta)))
            }
            (Some(_), Some(known)) if known.fits_copy(&meta) => Ok(()),
            // It is a leftover, or another process has made it.
            (Some(_), None) if self.older.is_empty() => Ok(()),
            (Some(_), None) => Err(io::Error::other("it is there already")),
            (there, _) => self.install_file(private, &meta, real, there),
        }
    }

    fn install_entries(
        &mut self,
        private: &Path,
        real: &Path,
        meta: Option<&Metadata>,
    ) -> io::Result<()> {
        for entry in fs::read_dir(private)? {
            let name = entry?.file_name();
            self.install(&private.join(&name), &real.join(&name));
        }
        // An older folder of another owner keeps what it has.
        meta.into_iter().for_each(|meta| drop(copy_attributes(meta, real)));
        Ok(())
    }

    fn install_file(
        &mut self,
        private: &Path,
        meta: &Metadata,
        real: &Path,
        there: Option<Metadata>,
    ) -> io::Result<()> {
        let make = |draft: &Path| match self.linked.get(&meta.ino()) {
            Some(first) => fs::hard_link(first, draft),
            None => {
                make_like(private, meta, draft, true).and_then(|()| copy_attributes(meta, draft))
            }
        };
        let has_other_names =
            there.as_ref().is_some_and(|there| there.nlink() > 1 && there.is_file());
        let folder = real.parent().unwrap_or(real);
        let draft = (!has_other_names)
            .then(|| tempfile::Builder::new().prefix(".prep-gdb-").make_in(folder, make));
        match draft {
            Some(Ok(draft)) if there.is_some() => {
                draft.into_temp_path().persist(real).map_err(|failed| failed.error)?
            }
            Some(Ok(draft)) => {
                renameat2(AT_FDCWD, draft.path(), AT_FDCWD, real, RenameFlags::RENAME_NOREPLACE)
                    .map_err(io::Error::from)
                    .or_else(|_| fs::hard_link(draft.path(), real))?
            }
            Some(Err(error))
                if there.is_none() || error.kind() != io::ErrorKind::PermissionDenied =>
            {
                return Err(error);
            }
            // The program has written to this very file, and nothing else can do the same.
            _ => fs::copy(private, real).map(drop)?,
        }
        self.linked.extend((meta.nlink() > 1).then(|| (meta.ino(), real.to_owned())));
        Ok(())
    }

    /// Removes the older files at and below a path. A folder goes only if that empties it.
    fn remove_below(&mut self, top: &Path) {
        for (path, stamp) in self.older.iter().rev().filter(|(path, _)| path.starts_with(top)) {
            let _ = match fs::symlink_metadata(path) {
                Ok(meta) if Stamp::of(&meta) == *stamp && meta.is_dir() => fs::remove_dir(path),
                Ok(meta) if Stamp::of(&meta) == *stamp => fs::remove_file(path),
                _ => Ok(()),
            };
        }
    }
}
