//! Deciding where a call on a path is really made. The kernel still makes it, and so judges it.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::changes::{Location, Stamp};
use super::copy::{copy_attributes, make_like};
use super::lookup::{Located, is_kernels};
use super::view::Files;

/// An older folder is copied for a change to the folder itself only if it is this small. The one
/// that a test runs in may hold a whole build.
const SMALL_TREE: (usize, u64) = (256, 16 << 20);

/// What a call does with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Look,
    /// It makes something new there, and fails if the name is taken.
    Create,
    Write {
        creates: bool,
        truncates: bool,
        appends: bool,
    },
    /// It makes a file without a name in this folder.
    WriteUnnamed,
    /// It changes the file's attributes, or watches it for changes.
    Modify,
    Remove,
    /// It gives the file one more name.
    Link,
    Rename,
    /// It puts another file in its place.
    Replace,
}

impl Intent {
    /// Whether the call acts on a folder's entry, so that a slash after a link does not lead through it.
    pub(super) fn is_on_entry(self) -> bool {
        matches!(
            self,
            Self::Create
                | Self::Remove
                | Self::Rename
                | Self::Replace
                | Self::Write { creates: true, .. }
        )
    }

    /// Whether the call does to a file that is left over just what it did when there was none.
    pub fn takes_over(self) -> bool {
        matches!(
            self,
            Self::Replace
                | Self::Write { creates: true, truncates: true, .. }
                | Self::Write { creates: true, appends: true, .. }
        )
    }
}

/// A path that is ready for its call. [`Files::settle`] must follow that.
pub struct Redirected {
    /// What the kernel is to be given, unless that is what the program gave.
    pub path: Option<PathBuf>,
    /// A real file that a private run uses in a way that other runs can see.
    pub shared: Option<PathBuf>,
    original: PathBuf,
    intent: Intent,
    /// A new private file, which becomes a root if the call succeeds, and the real one that it hides.
    draft: Option<(PathBuf, Option<Metadata>)>,
    is_new: bool,
}

fn errno(number: i32) -> io::Error {
    io::Error::from_raw_os_error(number)
}

impl Files {
    /// With `privately`, a live run leaves the real file alone too. An error is the call's result.
    pub fn redirect(
        &mut self,
        found: Located,
        intent: Intent,
        privately: bool,
    ) -> io::Result<Redirected> {
        let Located { path, mut location, meta, is_detour, has_slash } = found;
        let creates = matches!(
            intent,
            Intent::Create | Intent::Replace | Intent::Write { creates: true, .. }
        );
        let is_taken_over = location == Location::Real && meta.is_some() && self.is_leftover(&path);
        if let (Intent::Write { truncates: false, .. }, Some(meta), true) =
            (intent, &meta, is_taken_over)
        {
            self.appended.insert(path.clone(), meta.len());
        } else if let Some(start) = self.appended.remove(&path).filter(|_| {
            !matches!(
                intent,
                Intent::Remove | Intent::Replace | Intent::Write { truncates: true, .. }
            )
        }) {
            location = self.cut_off_leftover(&path, start, intent)?;
        }
        let is_inside = matches!(location, Location::Private(_));
        let is_new =
            creates && !is_inside && !is_kernels(&path) && (meta.is_none() || is_taken_over);
        let mut redirected = Redirected {
            path: None,
            shared: None,
            original: path.clone(),
            intent,
            draft: None,
            is_new,
        };
        let is_private = (self.is_private || privately) && !is_kernels(&path);
        let target = match (location, meta) {
            (Location::Private(private), _) => Some(private),
            (Location::Hidden, _) if !creates => return Err(errno(libc::ENOENT)),
            (Location::Real, _) if !is_private => None,
            (_, None) if creates => {
                may_change_folder_of(&path)?;
                Some(redirected.draft.insert((self.changes.new_path(&path)?, None)).0.clone())
            }
            (_, None) => None,
            (_, Some(meta)) => self.stand_in_for_older(&meta, &mut redirected)?,
        };
        redirected.path = target
            .or(is_detour.then_some(path))
            .map(|target| if has_slash { target.join("") } else { target });
        Ok(redirected)
    }

    /// A leftover that the run has appended to is about to be looked at, so it must lose its older part.
    fn cut_off_leftover(
        &mut self,
        path: &Path,
        start: u64,
        intent: Intent,
    ) -> io::Result<Location> {
        let location = self.changes.locate(path);
        if let Intent::Write { appends: true, .. } = intent {
            self.appended.insert(path.to_owned(), start);
            return Ok(location);
        }
        let mut whole =
            File::open(if let Location::Private(private) = &location { private } else { path })?;
        let private = self.changes.new_path(path)?;
        whole.seek(SeekFrom::Start(start))?;
        io::copy(&mut whole, &mut File::create(&private)?)?;
        self.changes.older.remove(path);
        self.changes.set(path, Some(private.clone()));
        Ok(Location::Private(private))
    }

    /// The private file that takes the call in the place of a real one, if there is to be one.
    fn stand_in_for_older(
        &mut self,
        meta: &Metadata,
        redirected: &mut Redirected,
    ) -> io::Result<Option<PathBuf>> {
        let path = redirected.original.clone();
        let may_write = || eaccess(&path, AccessFlags::W_OK).is_ok();
        let whole = match redirected.intent {
            Intent::Look | Intent::Write { .. } if meta.file_type().is_fifo() => {
                redirected.shared = Some(path);
                return Ok(None);
            }
            // The run has changed it by another name.
            Intent::Look | Intent::Write { .. } | Intent::Remove | Intent::Replace
                if self.changes.twin_of(meta).is_some() =>
            {
                return self.make_private(&path).map(Some);
            }
            Intent::Look | Intent::Create => return Ok(None),
            // In these two cases the kernel refuses the real call, or it changes no file.
            Intent::Write { .. } if !meta.is_file() || !may_write() => return Ok(None),
            Intent::Modify if meta.uid() != geteuid().as_raw() && !may_write() => return Ok(None),
            Intent::WriteUnnamed => {
                return Ok(self.changes.new_path(&path)?.parent().map(Path::to_owned));
            }
            Intent::Modify if meta.is_dir() && !is_small(&path, &mut SMALL_TREE.clone()) => {
                redirected.shared = Some(path);
                return Ok(None);
            }
            Intent::Modify | Intent::Link | Intent::Rename => {
                return self.make_private(&path).map(Some);
            }
            Intent::Write { truncates, .. } => !truncates,
            Intent::Remove | Intent::Replace => may_change_folder_of(&path).map(|()| false)?,
        };
        let draft = self.changes.new_path(&path)?;
        make_like(&path, meta, &draft, whole)?;
        // One entry is enough for the kernel to find that a folder is not empty.
        if meta.is_dir() && !self.list(&path)?.is_empty() {
            File::create(draft.join("entry"))?;
        }
        copy_attributes(meta, &draft)?;
        Ok(Some(redirected.draft.insert((draft, Some(meta.clone()))).0.clone()))
    }

    /// Puts a copy of a real file or tree, as the run sees it, in its place.
    fn make_private(&mut self, path: &Path) -> io::Result<PathBuf> {
        let private = self.changes.new_path(path)?;
        let (mut older, mut moves) = (Vec::new(), Vec::new());
        self.copy_real(path, &private, &mut older, &mut moves)
            .inspect_err(|_| self.changes.discard(&private))?;
        moves.into_iter().try_for_each(|(from, to)| fs::rename(from, to))?;
        self.changes.older.extend(older);
        self.changes.set(path, Some(private.clone()));
        Ok(private)
    }

    /// Files that are private already may be open, so they are only listed in `moves`.
    fn copy_real(
        &mut self,
        path: &Path,
        to: &Path,
        older: &mut Vec<(PathBuf, Stamp)>,
        moves: &mut Vec<(PathBuf, PathBuf)>,
    ) -> io::Result<()> {
        let meta = fs::symlink_metadata(path)?;
        older.push((path.to_owned(), Stamp::of(&meta)));
        if let Some(linked) = self.changes.link_twin(&meta, to) {
            return linked;
        }
        make_like(path, &meta, to, true)?;
        for entry in meta.is_dir().then(|| self.list(path)).transpose()?.into_iter().flatten() {
            let (from, to) = (path.join(&entry.name), to.join(&entry.name));
            match self.changes.locate(&from) {
                Location::Private(private) => moves.push((private, to)),
                _ => self.copy_real(&from, &to, older, moves)?,
            }
        }
        copy_attributes(&meta, to)?;
        self.changes.add_twin(path, &meta, to)
    }

    /// Takes note of what a call has done.
    pub fn settle(&mut self, redirected: Redirected, has_succeeded: bool) {
        let Redirected { original, intent, draft, is_new, .. } = redirected;
        match draft {
            Some((draft, _)) if !has_succeeded => self.changes.discard(&draft),
            Some((draft, older)) => {
                if let (Some(older), Intent::Write { .. }) = (&older, intent) {
                    // Without that, the commit puts a new file in its place.
                    let _ = self.changes.add_twin(&original, older, &draft);
                }
                self.changes.older.extend(older.map(|older| (original.clone(), Stamp::of(&older))));
                self.changes.set(&original, Some(draft));
            }
            None => {}
        }
        if !has_succeeded || intent == Intent::Look {
            return;
        }
        let has_gone = |private: &PathBuf| {
            matches!(intent, Intent::Remove | Intent::Rename)
                && fs::symlink_metadata(private).is_err()
        };
        if self
            .changes
            .roots
            .get(&original)
            .is_some_and(|private| private.as_ref().is_some_and(has_gone))
        {
            self.changes.set(&original, None);
        }
        let hash = self.path_hash(&original);
        if self.touched.insert(original) && is_new {
            self.created.push(hash);
        }
    }
}

/// The scratch folder would allow what the real one may not.
fn may_change_folder_of(path: &Path) -> io::Result<()> {
    Ok(eaccess(path.parent().unwrap_or(path), AccessFlags::W_OK | AccessFlags::X_OK)?)
}

/// Whether a tree has fewer entries and bytes than are `left`.
fn is_small(folder: &Path, left: &mut (usize, u64)) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.all(|entry| {
        let Ok(meta) = entry.metadata() else { return false };
        *left = (left.0.saturating_sub(1), left.1.saturating_sub(meta.len()));
        left.0 > 0 && left.1 > 0 && (!meta.is_dir() || is_small(&entry.path(), left))
    })
}
