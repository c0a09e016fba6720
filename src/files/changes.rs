//! How a run's files differ from the real ones.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::copy::copy_tree;
use super::scratch::{self, Scratch};
use super::twins::Twin;

/// Enough of a real file's state to tell later that somebody else has changed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    inode: u64,
    /// Its mode, its length and its time. A folder's change with its entries, and do not count.
    contents: Option<(u32, u64, i64, i64)>,
}

impl Stamp {
    pub fn of(meta: &Metadata) -> Self {
        Self {
            inode: meta.ino(),
            contents: (!meta.is_dir())
                .then(|| (meta.mode(), meta.len(), meta.mtime(), meta.mtime_nsec())),
        }
    }

    /// Whether a copy that was made of it is still as it was made.
    pub fn fits_copy(self, copy: &Metadata) -> bool {
        self.contents == Self::of(copy).contents
    }
}

/// Where a path really is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Real,
    Private(PathBuf),
    Hidden,
}

/// Paths here are absolute, and have no symbolic link in them. The private files go when this does.
#[derive(Default)]
pub struct Changes {
    scratch: Option<Arc<Scratch>>,
    /// What stands in for a path and all below it, or `None` if it is hidden. None lies below another.
    pub(super) roots: BTreeMap<PathBuf, Option<PathBuf>>,
    /// The other way round.
    originals: BTreeMap<PathBuf, PathBuf>,
    /// The real files that the run has changed or removed, as they were then.
    pub(super) older: BTreeMap<PathBuf, Stamp>,
    /// By the device and inode of the real file.
    pub(super) twins: BTreeMap<(u64, u64), Twin>,
    /// The same with each new copy, of a folder too, until those who have the real one open have moved over.
    pub superseded: Vec<((u64, u64), PathBuf)>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.roots.is_empty()
    }

    /// The root at or above a path.
    pub(super) fn root_of(&self, path: &Path) -> Option<(&PathBuf, &Option<PathBuf>)> {
        // Paths are ordered by their components, so nothing lies between a root and what is below it.
        self.roots
            .range::<Path, _>((std::ops::Bound::Unbounded, std::ops::Bound::Included(path)))
            .next_back()
            .filter(|(root, _)| path.starts_with(root))
    }

    pub(super) fn locate(&self, path: &Path) -> Location {
        match self.root_of(path) {
            None => Location::Real,
            Some((_, None)) => Location::Hidden,
            Some((root, Some(private))) => Location::Private(rebase(path, root, private)),
        }
    }

    /// The roots that lie below a folder.
    pub(super) fn below<'a>(
        &'a self,
        folder: &'a Path,
    ) -> impl Iterator<Item = (&'a PathBuf, &'a Option<PathBuf>)> {
        self.roots
            .range::<Path, _>((std::ops::Bound::Excluded(folder), std::ops::Bound::Unbounded))
            .take_while(move |(root, _)| root.starts_with(folder))
    }

    /// The path that the program knows a private file by.
    pub fn original(&self, path: &Path) -> Option<PathBuf> {
        let scratch = &self.scratch.as_ref()?.path;
        let root = scratch.join(path.strip_prefix(scratch).ok()?.components().next()?);
        Some(rebase(path, &root, self.originals.get(&root)?))
    }

    /// The other way round.
    pub fn private_path(&self, original: &Path) -> Option<PathBuf> {
        match self.locate(original) {
            Location::Private(path) => Some(path),
            _ => None,
        }
    }

    /// A path by which the program can still reach the private file that /proc gives this name.
    pub fn path_of(&self, name: &Path, meta: &Metadata) -> Option<PathBuf> {
        let original = self.original(name)?;
        let there = self.private_path(&original)?.symlink_metadata().ok()?;
        (there.ino() == meta.ino()).then_some(original)
    }

    /// The bytes that the private files take.
    pub fn size(&self) -> u64 {
        self.roots.values().flatten().map(|root| tree_size(root)).sum()
    }

    pub fn is_in_scratch(&self, path: &Path) -> bool {
        self.scratch.as_ref().is_some_and(|scratch| path.starts_with(&scratch.path))
    }

    pub(super) fn new_path(&mut self, original: &Path) -> io::Result<PathBuf> {
        let scratch = self.scratch.take().map_or_else(Scratch::shared, Ok)?;
        let private = self.scratch.insert(scratch).new_path(original);
        self.originals.insert(private.clone(), original.to_owned());
        Ok(private)
    }

    /// The same file by way of a link to its folder, for a socket, whose path must be short.
    pub fn shorten(&mut self, path: PathBuf) -> PathBuf {
        let link = self.new_path(Path::new("/")).ok().zip(path.parent().zip(path.file_name()));
        let linked =
            link.filter(|(link, (folder, _))| std::os::unix::fs::symlink(folder, link).is_ok());
        linked.map(|(link, (_, name))| link.join(name)).unwrap_or(path)
    }

    /// Forgets a path from [`Self::new_path`], and removes whatever is there.
    pub(super) fn discard(&mut self, private: &Path) {
        scratch::remove(private);
        self.originals.remove(private);
    }

    /// What was below the path is dropped, and so must have been moved if it is still wanted.
    pub(super) fn set(&mut self, path: &Path, private: Option<PathBuf>) {
        let covered: Vec<PathBuf> = self.below(path).map(|(root, _)| root.clone()).collect();
        let replaced: Vec<_> = covered.iter().map(|root| self.roots.remove(root)).collect();
        for old in replaced
            .into_iter()
            .chain([self.roots.insert(path.to_owned(), private)])
            .flatten()
            .flatten()
        {
            self.discard(&old);
        }
    }

    /// The same changes, with private files of their own.
    pub(super) fn duplicate(&self) -> io::Result<Self> {
        let mut copy = Self::default();
        copy.older.clone_from(&self.older);
        let mut copied = BTreeMap::new();
        for (identity, twin) in &self.twins {
            let keeper = copy.new_path(&twin.real)?;
            copy_tree(&twin.keeper, &keeper, &mut copied)?;
            let mut own = twin.clone();
            (own.made, own.keeper) = (keeper.metadata()?, keeper);
            copy.twins.insert(*identity, own);
        }
        for (root, private) in &self.roots {
            let own = private.as_ref().map(|_| copy.new_path(root)).transpose()?;
            private.iter().zip(&own).try_for_each(|(from, to)| copy_tree(from, to, &mut copied))?;
            copy.roots.insert(root.clone(), own);
        }
        Ok(copy)
    }
}

fn tree_size(path: &Path) -> u64 {
    let Ok(meta) = path.symlink_metadata() else { return 0 };
    let entries = meta.is_dir().then(|| path.read_dir().ok()).flatten().into_iter().flatten();
    meta.blocks() * 512 + entries.flatten().map(|entry| tree_size(&entry.path())).sum::<u64>()
}

/// Joining an empty path would add a slash, which only a folder can have.
fn rebase(path: &Path, from: &Path, to: &Path) -> PathBuf {
    to.components().chain(path.components().skip(from.components().count())).collect()
}

impl Drop for Changes {
    fn drop(&mut self) {
        self.originals.keys().for_each(|private| scratch::remove(private));
    }
}
