//! A run's private tree, which lies over the real files as the upper layer of an overlay mount does.
//!
//! The private counterpart of `/a/b` is `TREE/a/b`. A path that is *taken* has no other meaning, and nor has
//! anything below it: what is missing there has been removed. The folders above it have *shadows*, which are
//! like the real folders but hold only what has been taken. The kernel makes the program's calls in that tree,
//! and so applies its own rules to names, modes, groups and times.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::io;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::copy::{copy_attributes, copy_tree, make_like, unnoticed};
use super::scratch::{self, Scratch};

/// Device and inode.
pub(super) type Identity = (u64, u64);

pub(super) fn identity(meta: &Metadata) -> Identity {
    (meta.dev(), meta.ino())
}

/// What `stat` must say of a private file, so that it is taken for the real one.
#[derive(Clone, Copy)]
pub struct Disguise {
    pub device: u64,
    pub inode: u64,
    /// The names and subfolders that only the real one has.
    pub more_links: i64,
    /// The real user and group, if the copy could not be given them.
    pub owner: Option<(u32, u32)>,
}

/// A real file or folder that now has a copy. Those who have it open or mapped must move over.
pub struct Superseded {
    pub real: Identity,
    pub copy: PathBuf,
    /// It is no mere shadow, so it may be renamed or removed, and working folders must move too.
    pub is_taken: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Shadow {
    real: Identity,
    /// The shadow's own.
    inode: u64,
    /// The run has changed the folder, and so must see the shadow when it looks at that.
    pub is_shown: bool,
    pub is_watched: bool,
}

/// Paths here are absolute, and have no symbolic link in them. The private files go when this does.
#[derive(Default)]
pub struct Overlay {
    scratch: Option<Arc<Scratch>>,
    /// All that it has in the scratch folder. The first is the tree.
    owned: Vec<PathBuf>,
    /// None lies below another.
    taken: BTreeSet<PathBuf>,
    pub(super) shadows: BTreeMap<PathBuf, Shadow>,
    /// By the private file's inode.
    disguises: FxHashMap<u64, Disguise>,
    /// For each real file with several names: a name of its copy that the program cannot remove.
    twins: BTreeMap<Identity, PathBuf>,
    pub superseded: Vec<Superseded>,
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.owned.is_empty()
    }

    pub(super) fn is_taken(&self, path: &Path) -> bool {
        // Paths are ordered by their components, so nothing lies between a folder and what is below it.
        let mut before = self.taken.range::<Path, _>((Bound::Unbounded, Bound::Included(path)));
        before.next_back().is_some_and(|taken| path.starts_with(taken))
    }

    pub(super) fn taken_below<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = &'a PathBuf> {
        self.taken
            .range::<Path, _>((Bound::Excluded(folder), Bound::Unbounded))
            .take_while(move |taken| taken.starts_with(folder))
    }

    /// The private counterpart of a path, whether or not anything is there.
    pub fn private_path(&self, original: &Path) -> PathBuf {
        let tree = self.owned.first().map_or(Path::new(""), PathBuf::as_path);
        tree.components().chain(original.components().skip(1)).collect()
    }

    /// The path that the program knows a private file by.
    pub fn original(&self, private: &Path) -> Option<PathBuf> {
        Some(Path::new("/").join(private.strip_prefix(self.owned.first()?).ok()?))
    }

    /// Where the file is that the program finds at a path.
    pub fn place_of(&self, path: &Path) -> PathBuf {
        let is_shown = || self.shadows.get(path).is_some_and(|shadow| shadow.is_shown);
        if self.is_taken(path) || is_shown() { self.private_path(path) } else { path.to_owned() }
    }

    /// A path by which the program can still reach the private file that /proc gives this name.
    pub fn path_of(&self, name: &Path, meta: &Metadata) -> Option<PathBuf> {
        self.original(name)
            .filter(|_| name.symlink_metadata().is_ok_and(|at| at.ino() == meta.ino()))
    }

    /// The bytes that the private files take.
    pub fn size(&self) -> u64 {
        self.owned.first().map_or(0, |tree| tree_size(tree))
    }

    pub fn is_in_scratch(&self, path: &Path) -> bool {
        self.scratch.as_ref().is_some_and(|scratch| path.starts_with(&scratch.path))
    }

    pub(super) fn scratch(&self) -> Option<&Scratch> {
        self.scratch.as_deref()
    }

    pub fn disguise(&self, device: u64, inode: u64) -> Option<Disguise> {
        self.disguises.get(&inode).copied().filter(|_| Some(device) == self.device())
    }

    pub(super) fn device(&self) -> Option<u64> {
        Some(self.scratch.as_ref()?.device)
    }

    pub(super) fn has_twin(&self, real: &Metadata) -> bool {
        self.twins.contains_key(&identity(real))
    }

    /// The last real folder on the way to a path.
    pub(super) fn real_folder_above<'a>(&self, path: &'a Path) -> &'a Path {
        path.ancestors().skip(1).find(|folder| !self.is_taken(folder)).unwrap_or(path)
    }

    fn new_path(&mut self) -> io::Result<PathBuf> {
        let scratch = self.scratch.take().map_or_else(Scratch::shared, Ok)?;
        let path = self.scratch.insert(scratch).new_path();
        self.owned.push(path.clone());
        Ok(path)
    }

    /// The same file by way of a link to its folder, for a socket, whose path must be short.
    pub fn shorten(&mut self, path: PathBuf) -> PathBuf {
        let link = self.new_path().ok().zip(path.parent().zip(path.file_name()));
        let linked =
            link.filter(|(link, (folder, _))| std::os::unix::fs::symlink(folder, link).is_ok());
        linked.map(|(link, (_, name))| link.join(name)).unwrap_or(path)
    }

    /// Makes the private counterpart of a real file or folder, whose own folder has a shadow.
    fn copy(&mut self, path: &Path, real: &Metadata, whole: bool) -> io::Result<Metadata> {
        let private = self.private_path(path);
        unnoticed(&private, || {
            make_like(path, real, &private, whole)?;
            copy_attributes(path, real, &private)
        })?;
        let copy = private.symlink_metadata()?;
        let owner =
            Some((real.uid(), real.gid())).filter(|&owner| owner != (copy.uid(), copy.gid()));
        let more_links = real.nlink() as i64 - copy.nlink() as i64;
        let disguise = Disguise { device: real.dev(), inode: real.ino(), more_links, owner };
        self.disguises.insert(copy.ino(), disguise);
        Ok(copy)
    }

    /// A link that only the real file had is now the copy's too.
    fn count_link(&mut self, inode: u64) {
        self.disguises.entry(inode).and_modify(|disguise| disguise.more_links -= 1);
    }

    /// Gives a real folder its shadow, and those above it theirs.
    pub(super) fn shadow(&mut self, folder: &Path) -> io::Result<()> {
        if self.shadows.contains_key(folder) || self.is_taken(folder) {
            return Ok(());
        }
        match folder.parent() {
            Some(parent) => self.shadow(parent)?,
            None => drop(self.new_path()?),
        }
        let real = folder.symlink_metadata()?;
        let inode = self.copy(folder, &real, false)?.ino();
        // Some file systems do not count a folder's subfolders among its links.
        let counts = |parent: &&Path| parent.metadata().is_ok_and(|meta| meta.nlink() > 1);
        if let Some(parent) = folder.parent().filter(counts) {
            self.count_link(self.shadows[parent].inode);
        }
        let shadow = Shadow { real: identity(&real), inode, is_shown: false, is_watched: false };
        self.shadows.insert(folder.to_owned(), shadow);
        Ok(())
    }

    /// From now on the program sees a folder's shadow when it looks at the folder itself.
    pub(super) fn show(&mut self, folder: &Path) -> io::Result<()> {
        self.shadow(folder)?;
        let copy = self.private_path(folder);
        if let Some(shadow) = self.shadows.get_mut(folder).filter(|shadow| !shadow.is_shown) {
            shadow.is_shown = true;
            self.superseded.push(Superseded { real: shadow.real, copy, is_taken: false });
        }
        Ok(())
    }

    /// Takes a name, and puts nothing there.
    pub(super) fn hide(&mut self, path: &Path) -> io::Result<()> {
        if !self.is_taken(path) {
            self.shadow(path.parent().unwrap_or(path))?;
            self.taken.insert(path.to_owned());
        }
        Ok(())
    }

    /// Takes a real file of any kind but a folder. Unless it is to be `whole`, the copy is empty.
    pub(super) fn take_file(
        &mut self,
        path: &Path,
        real: &Metadata,
        whole: bool,
    ) -> io::Result<()> {
        self.shadow(path.parent().unwrap_or(path))?;
        let copy = self.private_path(path);
        if let Some(twin) = self.twins.get(&identity(real)) {
            unnoticed(&copy, || fs::hard_link(twin, &copy))?;
            self.count_link(copy.symlink_metadata()?.ino());
        } else {
            let inode = self.copy(path, real, whole)?.ino();
            if real.nlink() > 1 {
                let twin = self.new_path()?;
                fs::hard_link(&copy, &twin)?;
                self.count_link(inode);
                self.twins.insert(identity(real), twin);
            }
            self.superseded.push(Superseded { real: identity(real), copy, is_taken: true });
        }
        self.taken.insert(path.to_owned());
        Ok(())
    }

    /// Takes a folder whose entries have all been taken.
    pub(super) fn take_folder(&mut self, folder: &Path) -> io::Result<()> {
        self.shadow(folder)?;
        let (copy, entries) = (self.private_path(folder), self.taken_below(folder).cloned());
        for entry in Vec::from_iter(entries) {
            self.taken.remove(&entry);
        }
        self.taken.insert(folder.to_owned());
        let real = self.shadows.remove(folder).map(|shadow| shadow.real);
        self.superseded.extend(real.map(|real| Superseded { real, copy, is_taken: true }));
        Ok(())
    }

    /// Removes a file that was only there for a call to find, so that the real one shows again.
    pub(super) fn give_back(&mut self, path: &Path) {
        let private = self.private_path(path);
        let _ = unnoticed(&private, || fs::remove_file(&private));
        self.taken.remove(path);
    }

    /// A new private file must seem to be on the device of the folder that it is in.
    pub(super) fn note_new(&mut self, path: &Path) {
        let folder = self.shadows.get(self.real_folder_above(path));
        let device = folder.map(|folder| folder.real.0).filter(|&real| Some(real) != self.device());
        if let Some(device) = device
            && let Ok(new) = self.private_path(path).symlink_metadata()
        {
            let inode = new.ino();
            let disguise = Disguise { device, inode, more_links: 0, owner: None };
            self.disguises.entry(inode).or_insert(disguise);
        }
    }

    /// The same overlay, with private files of its own.
    pub(super) fn duplicate(&self) -> io::Result<Self> {
        let mut copy = Self::default();
        let Some(tree) = self.owned.first() else { return Ok(copy) };
        let mut copied = BTreeMap::new();
        copy_tree(tree, &copy.new_path()?, &mut copied)?;
        for (&real, twin) in &self.twins {
            let own = copy.new_path()?;
            copy_tree(twin, &own, &mut copied)?;
            copy.twins.insert(real, own);
        }
        let own = |inode: &u64| copied.get(inode).map(|(_, own)| *own);
        let disguises = self.disguises.iter();
        copy.disguises =
            disguises.filter_map(|(inode, as_real)| Some((own(inode)?, *as_real))).collect();
        copy.shadows.clone_from(&self.shadows);
        copy.shadows.values_mut().for_each(|shadow| shadow.inode = own(&shadow.inode).unwrap_or(0));
        copy.taken.clone_from(&self.taken);
        Ok(copy)
    }
}

fn tree_size(path: &Path) -> u64 {
    let Ok(meta) = path.symlink_metadata() else { return 0 };
    let entries = meta.is_dir().then(|| path.read_dir().ok()).flatten().into_iter().flatten();
    meta.blocks() * 512 + entries.flatten().map(|entry| tree_size(&entry.path())).sum::<u64>()
}

impl Drop for Overlay {
    fn drop(&mut self) {
        self.owned.iter().for_each(|private| scratch::remove(private));
    }
}
