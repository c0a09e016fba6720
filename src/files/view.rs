//! One run's view of the files, and the plan that many runs share.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashSet;

use super::changes::Changes;

#[derive(Clone, Default)]
pub struct FilePlan {
    pub is_private: bool,
    /// The [hashes](Files::path_hash) of the paths that a recording has created.
    pub leftovers: Arc<FxHashSet<u32>>,
    /// What the first run that passed has done.
    passed: Arc<Mutex<Option<Arc<Changes>>>>,
    /// A run has found that it cannot have private files.
    is_forgone: Arc<AtomicBool>,
}

impl FilePlan {
    pub fn new(is_private: bool, leftovers: Arc<FxHashSet<u32>>) -> Self {
        Self { is_private, leftovers, ..Self::default() }
    }

    pub fn note_pass(&self, changes: impl FnOnce() -> Arc<Changes>) {
        self.passed.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_with(changes);
    }

    pub fn first_pass(&self) -> Option<Arc<Changes>> {
        self.passed.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

#[derive(Default)]
pub struct Files {
    pub is_private: bool,
    is_forgone: Arc<AtomicBool>,
    /// The folder in which the run began.
    home: PathBuf,
    pub(super) leftovers: Arc<FxHashSet<u32>>,
    pub changes: Changes,
    /// The real paths that the run has created, changed or removed. They are no leftovers.
    pub(super) touched: FxHashSet<PathBuf>,
    /// The leftovers that it only appends to, and how long each was.
    pub(super) appended: BTreeMap<PathBuf, u64>,
    /// The hashes of the paths that it has created, until they are written down.
    pub created: Vec<u32>,
}

impl Files {
    pub fn new(plan: &FilePlan, home: PathBuf) -> Self {
        Self {
            home,
            is_private: plan.is_private && !plan.is_forgone.load(Ordering::Relaxed),
            is_forgone: Arc::clone(&plan.is_forgone),
            leftovers: Arc::clone(&plan.leftovers),
            ..Self::default()
        }
    }

    /// From now on, this run and the later ones of its plan change the real files. Returns whether that is news.
    pub fn forgo_privacy(&mut self) -> bool {
        self.is_forgone.store(true, Ordering::Relaxed);
        std::mem::take(&mut self.is_private)
    }

    /// Relative to the folder in which the run began, since a checkout in another folder is the same checkout.
    pub fn portable<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.home).unwrap_or(path)
    }

    /// A schedule keeps no path, since paths carry values from the environment.
    pub(super) fn path_hash(&self, path: &Path) -> u32 {
        xxhash_rust::xxh3::xxh3_64(self.portable(path).as_os_str().as_bytes()) as u32
    }

    /// Whether some path may not be where it seems.
    pub fn redirects(&self) -> bool {
        !self.changes.is_empty() || !self.leftovers.is_empty()
    }

    /// Whether a file may be longer than the run has made it.
    pub fn appends_to_leftover(&self) -> bool {
        !self.appended.is_empty()
    }

    pub(super) fn is_leftover(&self, path: &Path) -> bool {
        !self.leftovers.is_empty()
            && self.leftovers.contains(&self.path_hash(path))
            && !self.touched.contains(path)
    }

    /// A path that /proc has given, as the program knows it.
    pub fn as_seen(&self, path: PathBuf) -> PathBuf {
        self.changes.original(&path).unwrap_or(path)
    }

    /// For a copy of the run, whose descriptors must not stay on these files.
    pub fn duplicate(&self) -> io::Result<Self> {
        Ok(Self {
            changes: self.changes.duplicate()?,
            leftovers: Arc::clone(&self.leftovers),
            touched: self.touched.clone(),
            appended: self.appended.clone(),
            created: Vec::new(),
            home: self.home.clone(),
            is_forgone: Arc::clone(&self.is_forgone),
            ..*self
        })
    }
}
