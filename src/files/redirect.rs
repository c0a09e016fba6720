//! Deciding where a call on a path is really made. The kernel still makes it, and so judges it.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::copy::unnoticed;
use super::lookup::{Located, is_made_up};
use super::overlay::{Identity, identity};
use super::view::Files;
use crate::error::Error;

/// A file above this size is not copied for a call that discards its contents. For a smaller one, finding
/// out whether the run has it open costs more than the copy.
const SMALL_FILE: u64 = 64 << 10;
/// A watch on an older folder copies its files at once, since a later copy would show as an event. This
/// bounds that for each of them.
const LARGEST_WATCHED: u64 = 16 << 20;

/// What a call does with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Look,
    /// It only wants to be in the folder, or on its file system.
    Enter,
    Read,
    /// It makes something new there, and fails if the name is taken.
    Create,
    Write {
        creates: bool,
        truncates: bool,
        appends: bool,
    },
    /// It makes a file without a name in this folder.
    WriteUnnamed,
    /// It changes the file's attributes.
    Modify,
    Lock,
    Watch,
    Remove,
    /// It gives the file one more name.
    Link,
    Rename,
    /// It gives another file this name, and fails if that is taken.
    Name,
    /// It puts another file in its place.
    Replace,
}

impl Intent {
    /// Whether another process could tell afterwards.
    pub fn changes(self) -> bool {
        !matches!(self, Self::Look | Self::Enter | Self::Read)
    }

    fn creates(self) -> bool {
        matches!(
            self,
            Self::Create | Self::Name | Self::Replace | Self::Write { creates: true, .. }
        )
    }

    /// Whether the call acts on a folder's entry, so that a slash after a link does not lead through it.
    pub(super) fn is_on_entry(self) -> bool {
        self.creates() || matches!(self, Self::Remove | Self::Rename)
    }

    /// Whether the call has no use for what the file holds.
    fn discards(self) -> bool {
        matches!(
            self,
            Self::Remove | Self::Name | Self::Replace | Self::Write { truncates: true, .. }
        )
    }

    /// Whether the call does to a file that is left over just what it did when there was none.
    pub(super) fn takes_over(self) -> bool {
        matches!(
            self,
            Self::Replace
                | Self::Write { creates: true, truncates: true, .. }
                | Self::Write { creates: true, appends: true, .. }
        )
    }
}

/// Why a call is not made.
pub enum Refused {
    /// The kernel would give this error.
    Errno(i32),
    /// The trouble is ours, so the program must not hear of it. It ends the run.
    Ours(Error),
}

impl From<io::Error> for Refused {
    fn from(error: io::Error) -> Self {
        Self::Errno(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

impl From<Errno> for Refused {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno as i32)
    }
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        Self::Ours(error)
    }
}

/// `what` follows "the program".
pub fn not_private(what: impl std::fmt::Display) -> Error {
    Error::new(format!("the program {what}, so its files cannot be kept private"))
        .help("--live-files lets every run use and change the real files")
}

/// A path that is ready for its call. [`Files::settle`] must follow that.
pub struct Redirected {
    /// What the kernel is to be given, unless that is what the program gave.
    pub path: Option<PathBuf>,
    pub original: PathBuf,
    intent: Intent,
    /// An empty file that stands for real contents. It goes again, unless the call has done away with those.
    stub: Option<PathBuf>,
    is_new: bool,
}

/// Whether any process of the run has a real file open or mapped.
pub type IsInUse<'a> = &'a dyn Fn(Identity) -> bool;

impl Files {
    /// Gets the one or two paths of a call ready.
    pub fn redirect(
        &mut self,
        mut paths: Vec<Option<(Located, Intent)>>,
        is_in_use: IsInUse,
    ) -> Result<Vec<Option<Redirected>>, Refused> {
        // A file cannot move between the real files and the private ones.
        let privately = self.is_private || paths.iter().flatten().any(|(found, _)| found.is_taken);
        if let ([Some((from, _)), Some((to, intent))], true) = (&paths[..], privately) {
            let mount = |found: &Located| self.mount_of(found.path.parent().unwrap_or(&found.path));
            let is_name_in_use = *intent == Intent::Name && to.meta.is_some();
            if !is_made_up(&from.path)
                && !is_made_up(&to.path)
                && !is_name_in_use
                && mount(from) != mount(to)
            {
                return Err(Errno::EXDEV.into());
            }
        }
        let mut ready = Vec::new();
        for path in &mut paths {
            let one = path
                .take()
                .map(|(found, intent)| self.prepare(found, intent, privately, is_in_use));
            ready.push(one.transpose()?);
        }
        Ok(ready)
    }

    fn prepare(
        &mut self,
        Located { path, meta, is_detour, ending, .. }: Located,
        intent: Intent,
        privately: bool,
        is_in_use: IsInUse,
    ) -> Result<Redirected, Refused> {
        let is_real = !self.overlay.is_taken(&path);
        let is_taken_over = is_real && meta.is_some() && self.is_leftover(&path);
        let is_new = intent.creates()
            && (meta.is_none() || is_taken_over)
            && !is_made_up(&path)
            && !path.parent().is_some_and(|folder| self.overlay.is_taken(folder));
        let mut ready =
            Redirected { path: None, original: path.clone(), intent, stub: None, is_new };
        self.track_appending(&path, meta.as_ref().filter(|_| is_taken_over), intent)?;
        let is_private = match meta {
            _ if is_made_up(&path) => self.guard_settings(&path, intent).map(|()| false)?,
            _ if !privately => false,
            // The kernel refuses these, whatever the folder holds.
            _ if intent.is_on_entry() && ending.starts_with("/.") => {
                self.overlay.shadow(&path).map_err(|error| self.scratch_error(&path, &error))?;
                true
            }
            meta => self.make_private(&mut ready, meta.as_ref(), is_in_use)?,
        };
        let target = match intent {
            _ if is_private => self.overlay.private_path(&path),
            Intent::Enter if !self.overlay.is_taken(&path) => path.clone(),
            _ => self.overlay.place_of(&path),
        };
        if target.as_os_str().len() + ending.len() >= libc::PATH_MAX as usize {
            return Err(not_private("uses a path that is nearly as long as Linux allows").into());
        }
        ready.path = (is_detour || target != path).then(|| {
            let mut target = target.into_os_string();
            target.push(ending);
            target.into()
        });
        Ok(ready)
    }

    /// A write to one of the kernel's settings outlasts the run.
    fn guard_settings(&self, path: &Path, intent: Intent) -> Result<(), Refused> {
        let is_setting = path.starts_with("/sys") || path.starts_with("/proc/sys");
        let writes = matches!(intent, Intent::Write { .. }) || intent.is_on_entry();
        let existing = if path.exists() { path } else { path.parent().unwrap_or(path) };
        match self.is_private && is_setting && writes && may_write(existing) {
            true => Err(not_private(format!("changes {}", path.display())).into()),
            false => Ok(()),
        }
    }

    /// A replay only appends to a leftover, like its recording. Before the run looks at that, it must lose its older part.
    fn track_appending(
        &mut self,
        path: &Path,
        leftover: Option<&Metadata>,
        intent: Intent,
    ) -> Result<(), Refused> {
        if let (Intent::Write { truncates: false, .. }, Some(meta)) = (intent, leftover) {
            self.appended.insert(path.to_owned(), meta.len());
        } else if !matches!(intent, Intent::Write { appends: true, truncates: false, .. })
            && let Some(start) = self.appended.remove(path).filter(|_| !intent.discards())
        {
            self.cut_off(path, start).map_err(|error| self.scratch_error(path, &error))?;
        }
        Ok(())
    }

    fn cut_off(&mut self, path: &Path, start: u64) -> io::Result<()> {
        let mut whole = File::open(self.overlay.place_of(path))?;
        whole.seek(SeekFrom::Start(start))?;
        self.overlay.hide(path)?;
        let private = self.overlay.private_path(path);
        let _ = fs::remove_file(&private);
        io::copy(&mut whole, &mut File::create(&private)?).map(drop)
    }

    /// Puts into the overlay what the call needs there. Returns false if the call is harmless where the file is now.
    fn make_private(
        &mut self,
        ready: &mut Redirected,
        meta: Option<&Metadata>,
        is_in_use: IsInUse,
    ) -> Result<bool, Refused> {
        let (path, intent) = (ready.original.clone(), ready.intent);
        let folder = path.parent().unwrap_or(&path);
        let changes_folder = match meta {
            None if !intent.creates() && intent != Intent::Rename => {
                return if intent.changes() { Err(Errno::ENOENT.into()) } else { Ok(false) };
            }
            None => true,
            Some(_) => matches!(intent, Intent::Remove | Intent::Rename | Intent::Replace),
        };
        if changes_folder && !self.overlay.is_taken(folder) {
            self.judge_change_of(folder, &path, meta)?;
            if self.is_private {
                self.overlay.show(folder).map_err(|error| self.scratch_error(folder, &error))?;
            }
        }
        let is_copied = match meta {
            _ if self.overlay.is_taken(&path) => return Ok(true),
            None => self.overlay.hide(&path).map(|()| true),
            Some(meta) if meta.is_dir() => {
                self.check_older_folder(&path, intent)?;
                self.copy_older_folder(ready, meta)
            }
            Some(meta) => {
                if !self.needs_copy(&path, meta, intent)? {
                    return Ok(false);
                }
                let is_stub = intent.discards()
                    && meta.nlink() == 1
                    && (meta.len() > SMALL_FILE || !may_read(&path))
                    && !is_in_use(identity(meta));
                ready.stub = is_stub.then(|| path.clone());
                self.overlay.take_file(&path, meta, !is_stub).map(|()| true)
            }
        };
        is_copied.map_err(|error| self.scratch_error(&path, &error).into())
    }

    /// The shadow of a real folder is ours, and so would allow what that may not.
    fn judge_change_of(
        &self,
        folder: &Path,
        entry: &Path,
        meta: Option<&Metadata>,
    ) -> Result<(), Refused> {
        let (real, us) = (folder.metadata()?, geteuid());
        let is_ours = |meta: &Metadata| meta.uid() == us.as_raw() || us.is_root();
        match eaccess(folder, AccessFlags::W_OK | AccessFlags::X_OK) {
            // The shadow has its mode, which the run may have changed.
            Err(Errno::EACCES) if is_ours(&real) => {}
            allowed => allowed?,
        }
        let is_protected = real.mode() & libc::S_ISVTX != 0
            && !is_ours(&real)
            && !self.overlay.is_taken(entry)
            && meta.is_some_and(|meta| !is_ours(meta));
        if is_protected { Err(Errno::EPERM.into()) } else { Ok(()) }
    }

    /// For a real file that is no folder. Where this says no, the kernel refuses the real call, or that changes no file.
    fn needs_copy(
        &mut self,
        path: &Path,
        meta: &Metadata,
        intent: Intent,
    ) -> Result<bool, Refused> {
        let (kind, shown) = (meta.file_type(), path.display());
        let needs_one = match intent {
            Intent::Create | Intent::Enter | Intent::WriteUnnamed => false,
            _ if self.overlay.has_twin(meta) => true,
            Intent::Read | Intent::Write { .. } if kind.is_fifo() => {
                if is_open_anywhere(meta) {
                    return Err(not_private(format!(
                        "opens the FIFO {shown}, which another process has open"
                    ))
                    .into());
                }
                self.copied_fifo = Some(path.to_owned());
                true
            }
            Intent::Look | Intent::Read => false,
            Intent::Write { .. } if kind.is_block_device() && may_write(path) => {
                return Err(not_private(format!("writes to the disk {shown}")).into());
            }
            Intent::Write { .. } => kind.is_file() && may_write(path),
            Intent::Lock | Intent::Watch => kind.is_file(),
            Intent::Modify => may_modify(path, meta),
            _ => true,
        };
        let folder = path.parent().and_then(|folder| self.overlay.shadows.get(folder));
        if needs_one
            && folder.is_some_and(|folder| folder.is_watched)
            && meta.len() > LARGEST_WATCHED
        {
            return Err(not_private(format!(
                "changes the large file {shown} in a folder that it watches"
            ))
            .into());
        }
        Ok(needs_one)
    }

    /// Once it has made such a folder its own, the program would look inside, where we cannot.
    fn check_older_folder(&self, path: &Path, intent: Intent) -> Result<(), Refused> {
        let is_closed = || eaccess(path, AccessFlags::R_OK | AccessFlags::X_OK).is_err();
        match intent == Intent::Modify && is_closed() && may_modify(path, &path.metadata()?) {
            true => {
                Err(not_private(format!("changes the unreadable folder {}", path.display())).into())
            }
            false => Ok(()),
        }
    }

    fn copy_older_folder(&mut self, ready: &mut Redirected, meta: &Metadata) -> io::Result<bool> {
        let path = &ready.original;
        match ready.intent {
            Intent::Modify if !may_modify(path, meta) => return Ok(false),
            Intent::WriteUnnamed if !may_write(&self.overlay.place_of(path)) => return Ok(false),
            Intent::Modify | Intent::Lock => self.overlay.show(path)?,
            Intent::WriteUnnamed | Intent::Link => self.overlay.shadow(path)?,
            Intent::Watch => self.watch(path)?,
            Intent::Rename => self.take_tree(path)?,
            // One entry is enough for the kernel to find that a folder is not empty.
            Intent::Remove | Intent::Name | Intent::Replace => match self.list(path)?.first() {
                None => self.overlay.take_folder(path)?,
                Some(entry) => {
                    self.overlay.shadow(path)?;
                    let entry = path.join(&entry.name);
                    let private = self.overlay.private_path(&entry);
                    if private.symlink_metadata().is_err() {
                        unnoticed(&private, || File::create(&private).map(drop))?;
                        ready.stub = Some(entry);
                    }
                }
            },
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The entries of a real folder that have not been taken, with what they are.
    fn older_entries(&self, folder: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
        let paths = self.list(folder)?.into_iter().map(|entry| folder.join(entry.name));
        let older = paths.filter(|path| !self.overlay.is_taken(path));
        Ok(older.filter_map(|path| path.symlink_metadata().ok().map(|meta| (path, meta))).collect())
    }

    fn take_tree(&mut self, folder: &Path) -> io::Result<()> {
        for (path, meta) in self.older_entries(folder)? {
            if meta.is_dir() {
                self.take_tree(&path)
            } else {
                self.overlay.take_file(&path, &meta, true)
            }?;
        }
        self.overlay.take_folder(folder)
    }

    fn watch(&mut self, folder: &Path) -> io::Result<()> {
        self.overlay.show(folder)?;
        for (path, meta) in self.older_entries(folder)? {
            if meta.is_dir() {
                self.overlay.shadow(&path)?;
            } else if meta.is_symlink()
                || (meta.is_file() && meta.len() <= LARGEST_WATCHED && may_read(&path))
            {
                self.overlay.take_file(&path, &meta, true)?;
            }
        }
        self.overlay.shadows.entry(folder.to_owned()).and_modify(|shadow| shadow.is_watched = true);
        Ok(())
    }

    /// Takes note of what a call has done.
    pub fn settle(&mut self, redirected: Redirected, has_succeeded: bool) {
        let Redirected { original, intent, stub, is_new, .. } = redirected;
        if let Some(stub) = stub.filter(|stub| !has_succeeded || *stub != original) {
            self.overlay.give_back(&stub);
        }
        if !has_succeeded || !intent.changes() || matches!(intent, Intent::Lock | Intent::Watch) {
            return;
        }
        if matches!(intent, Intent::Create | Intent::Write { creates: true, .. }) {
            self.overlay.note_new(&original);
        }
        let hash = self.path_hash(&original);
        if self.touched.insert(original) && is_new {
            self.created.push(hash);
        }
    }
}

fn may_read(path: &Path) -> bool {
    eaccess(path, AccessFlags::R_OK).is_ok()
}

fn may_write(path: &Path) -> bool {
    eaccess(path, AccessFlags::W_OK).is_ok()
}

/// Whether the kernel might let us change any of a file's attributes.
fn may_modify(path: &Path, meta: &Metadata) -> bool {
    let is_read_only = !meta.is_symlink() && eaccess(path, AccessFlags::W_OK) == Err(Errno::EROFS);
    let is_ours = meta.uid() == geteuid().as_raw() || geteuid().is_root();
    !is_read_only && (is_ours || may_write(path))
}

/// Whether any process that we can see has a file open.
fn is_open_anywhere(file: &Metadata) -> bool {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let mut descriptors =
        entries("/proc".into()).flat_map(|process| entries(process.path().join("fd")));
    descriptors
        .any(|link| link.path().metadata().is_ok_and(|open| identity(&open) == identity(file)))
}
