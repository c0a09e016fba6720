//! Writing a file without endangering the one that it replaces.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::{NamedTempFile, TempPath};

use crate::error::{Context, Result};

/// A file being written. Unless it is committed, the earlier file of that name stays, or comes back.
pub struct OutputFile {
    path: PathBuf,
    file: File,
    state: FileState,
}

enum FileState {
    /// Under a temporary name.
    Draft(TempPath),
    /// Under its own name, with the earlier file set aside.
    Published { earlier: Option<PathBuf> },
    /// Committed, or a device or pipe that is written in place.
    Settled,
}

impl OutputFile {
    pub fn create(path: &Path) -> Result<Self> {
        Self::open(path).with_context(|| format!("cannot write {}", path.display()))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            let file = OpenOptions::new().write(true).open(path)?;
            return Ok(Self { path: path.to_owned(), file, state: FileState::Settled });
        }
        let path = match existing {
            Some(_) if path.is_symlink() => fs::canonicalize(path)?,
            _ => path.to_owned(),
        };
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let folder = folder.unwrap_or(Path::new("."));
        fs::metadata(folder)?;
        let permissions =
            existing.map_or(fs::Permissions::from_mode(0o666), |old| old.permissions());
        let draft: NamedTempFile = tempfile::Builder::new()
            .prefix(".prep-gdb-")
            .permissions(permissions)
            .tempfile_in(folder)
            .map_err(|error| io::Error::from(error.kind()))?;
        let (file, draft) = draft.into_parts();
        Ok(Self { path, file, state: FileState::Draft(draft) })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Gives the file its name while it is still being written, so that it outlives `kill -9`. The
    /// earlier file waits as `NAME.earlier`.
    pub fn publish(&mut self) -> io::Result<()> {
        let FileState::Draft(draft) = &mut self.state else { return Ok(()) };
        let earlier = self.path.exists().then(|| {
            let numbered = |number: u32| {
                let mut name = self.path.clone().into_os_string();
                name.push(if number == 1 {
                    ".earlier".into()
                } else {
                    format!(".earlier{number}")
                });
                PathBuf::from(name)
            };
            (1..).map(numbered).find(|name| !name.exists()).unwrap_or_default()
        });
        if let Some(earlier) = &earlier {
            fs::hard_link(&self.path, earlier).or_else(|_| fs::rename(&self.path, earlier))?;
        }
        let renamed = fs::rename(draft, &self.path);
        self.state = FileState::Published { earlier };
        renamed
    }

    pub fn commit(mut self) -> Result<()> {
        let finished = match &self.state {
            FileState::Draft(draft) => {
                self.file.sync_data().and_then(|()| fs::rename(draft, &self.path))
            }
            FileState::Published { earlier: Some(earlier) } => {
                self.file.sync_data().and_then(|()| fs::remove_file(earlier))
            }
            _ => Ok(()),
        };
        finished.with_context(|| format!("cannot write {}", self.path.display()))?;
        self.state = FileState::Settled;
        Ok(())
    }

    /// Writes a whole file at once.
    pub fn save(path: &Path, contents: &[u8]) -> Result<()> {
        Self::save_with(path, |out| out.write_all(contents))
    }

    pub fn save_with(
        path: &Path,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        Self::create(path)?.finish_with(write)
    }

    pub fn finish_with(self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let mut buffered = io::BufWriter::new(&self.file);
        write(&mut buffered)
            .and_then(|()| buffered.flush())
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        drop(buffered);
        self.commit()
    }

    /// Lets nobody else read it. Returns the permissions that it had, unless it is a device or a pipe.
    pub fn keep_to_owner(&self) -> Result<Option<fs::Permissions>> {
        let narrow = |meta: fs::Metadata| {
            let before = meta.is_file().then(|| meta.permissions());
            let own =
                before.as_ref().map(|before| fs::Permissions::from_mode(before.mode() & 0o700));
            own.map_or(Ok(()), |own| self.file.set_permissions(own)).map(|()| before)
        };
        self.file
            .metadata()
            .and_then(narrow)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// Another handle on the file, which is emptied.
    pub fn rewound(&self) -> io::Result<File> {
        let mut file = self.file.try_clone()?;
        if file.metadata()?.is_file() {
            file.set_len(0)?;
            io::Seek::rewind(&mut file)?;
        }
        Ok(file)
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        let _ = match &self.state {
            FileState::Published { earlier: Some(earlier) } => fs::rename(earlier, &self.path),
            FileState::Published { earlier: None } => fs::remove_file(&self.path),
            _ => Ok(()),
        };
    }
}
