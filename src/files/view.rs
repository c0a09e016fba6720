//! One run's view of the files, and the plan that many runs share.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rustc_hash::FxHashSet;

use super::overlay::Overlay;
use super::redirect::not_private;
use super::scratch::Scratch;
use crate::error::{Error, Result};

static DROPPED: OnceLock<PathBuf> = OnceLock::new();

/// A file whose change by a private run of this command has gone with that run.
pub fn dropped_change() -> Option<&'static Path> {
    DROPPED.get().map(PathBuf::as_path)
}

/// Copying an overlay changes modes in it for a moment, hence the lock.
pub type SharedOverlay = Arc<Mutex<Overlay>>;

#[derive(Clone, Default)]
pub struct FilePlan {
    is_private: bool,
    /// It lasts as long as the plan. If it cannot be made, only a run that needs it is stopped.
    scratch: Option<Arc<Scratch>>,
    /// The [hashes](Files::path_hash) of the paths that a recording has created.
    leftovers: Arc<FxHashSet<u32>>,
    /// Each run starts from what an earlier test has left.
    pub start: Option<SharedOverlay>,
}

impl FilePlan {
    /// For runs on the real files.
    pub fn hiding(leftovers: Arc<FxHashSet<u32>>) -> Self {
        Self { leftovers, ..Self::default() }
    }

    #[must_use]
    pub fn private_if(self, is_private: bool) -> Self {
        Self { is_private, scratch: is_private.then(Scratch::shared).and_then(Result::ok), ..self }
    }

    pub fn is_private(&self) -> bool {
        self.is_private
    }

    /// The Landlock ruleset that a run is to enter, if there is one.
    pub fn fence(&self) -> Option<BorrowedFd<'_>> {
        self.scratch.as_ref()?.fence()
    }
}

#[derive(Default)]
pub struct Files {
    pub is_private: bool,
    /// Landlock also hides our own descriptors from it.
    pub is_fenced: bool,
    /// The folder in which the run began.
    home: PathBuf,
    pub(super) leftovers: Arc<FxHashSet<u32>>,
    pub overlay: Overlay,
    /// The real paths that the run has created, changed or removed. They are no leftovers.
    pub(super) touched: FxHashSet<PathBuf>,
    /// The leftovers that it only appends to, and how long each was.
    pub(super) appended: BTreeMap<PathBuf, u64>,
    /// The hashes of the paths that it has created, until they are written down.
    pub created: Vec<u32>,
    /// An older FIFO that it has opened. No process outside the run can come to the other end of its copy.
    pub copied_fifo: Option<PathBuf>,
}

/// `why` follows "the temporary folder".
fn unfit_scratch(why: &str) -> Error {
    Error::new(format!(
        "cannot keep the program's files private: the temporary folder {} {why}",
        std::env::temp_dir().display()
    ))
    .help("name another in TMPDIR, or let every run change the real files with --live-files")
}

impl Files {
    pub fn new(plan: &FilePlan, home: PathBuf) -> Result<Self> {
        let mut files = Self::default();
        (files.home, files.leftovers) = (home, Arc::clone(&plan.leftovers));
        (files.is_private, files.is_fenced) = (plan.is_private, plan.fence().is_some());
        if let Some(start) = &plan.start {
            let overlay = start.lock().unwrap_or_else(PoisonError::into_inner).duplicate();
            files.overlay = overlay.map_err(|error| files.scratch_error(&files.home, &error))?;
        }
        Ok(files)
    }

    /// For a failure to give `path` a private counterpart.
    pub(super) fn scratch_error(&self, path: &Path, error: &io::Error) -> Error {
        let why = error.to_string();
        let why = why.split(" (os error ").next().unwrap_or_default();
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => unfit_scratch("is full"),
            _ if self.overlay.scratch().is_none() => {
                unfit_scratch(&format!("cannot be used: {why}"))
            }
            _ => not_private(format!("changes {}, which cannot be copied ({why})", path.display())),
        }
    }

    /// Ends the run if the private files lack room for this many bytes.
    pub fn require_room(&self, bytes: u64) -> Result<()> {
        let is_full = self.overlay.scratch().is_some_and(|scratch| !scratch.has_room(bytes));
        if is_full { Err(unfit_scratch("is full")) } else { Ok(()) }
    }

    /// The same before a write to any file. One to a real file is on another device, or meets the same lack.
    pub fn require_room_in(&self, file: &Metadata, bytes: u64) -> Result<()> {
        let is_private = file.is_file() && Some(file.dev()) == self.overlay.device();
        if is_private { self.require_room(bytes) } else { Ok(()) }
    }

    /// For a file that the kernel has refused to run.
    pub fn require_executable(&self, file: &Path) -> Result<()> {
        let is_program =
            || file.metadata().is_ok_and(|meta| meta.is_file() && meta.mode() & 0o111 != 0);
        match self.overlay.scratch().filter(|_| self.overlay.is_in_scratch(file)) {
            Some(scratch) if !scratch.runs_programs() && is_program() => Err(unfit_scratch(
                "is mounted with noexec, and the program runs a file that it has made",
            )),
            _ => Ok(()),
        }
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
        !self.overlay.is_empty() || !self.leftovers.is_empty()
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
        self.overlay.original(&path).unwrap_or(path)
    }

    /// For a copy of the run, whose descriptors must not stay on these files.
    pub fn duplicate(&self) -> Result<Self> {
        Ok(Self {
            overlay: self
                .overlay
                .duplicate()
                .map_err(|error| self.scratch_error(&self.home, &error))?,
            leftovers: Arc::clone(&self.leftovers),
            touched: self.touched.clone(),
            appended: self.appended.clone(),
            created: Vec::new(),
            home: self.home.clone(),
            copied_fifo: self.copied_fifo.clone(),
            ..*self
        })
    }

    /// Takes the private files from a run that has ended. A file that it has made and removed again is no change.
    pub fn take_overlay(&mut self) -> Overlay {
        if self.is_private && DROPPED.get().is_none() {
            let is_there = |path: &Path| path.symlink_metadata().is_ok();
            let differs = |path: &&PathBuf| {
                self.overlay.place_of(path) != **path
                    && (is_there(path) || is_there(&self.overlay.private_path(path)))
            };
            let first =
                self.touched.iter().filter(|path| **path != self.home).filter(differs).min();
            first.into_iter().for_each(|path| drop(DROPPED.set(self.portable(path).to_owned())));
        }
        std::mem::take(&mut self.overlay)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.take_overlay();
    }
}
