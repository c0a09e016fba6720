//! The private copies of older files. Each stands for that very file, under whatever names it has or gets.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::changes::Changes;

#[derive(Clone)]
pub(super) struct Twin {
    /// One name of the real file, and how that was when it was copied.
    pub real: PathBuf,
    pub before: Metadata,
    /// A name of the copy that the program cannot remove, and how the copy was at first.
    pub keeper: PathBuf,
    pub made: Metadata,
    /// How many of the real file's names lead to the copy.
    names: u64,
}

/// What `stat` must say of a copy: the real file's device and inode, and how many more links that has.
pub struct Disguise {
    pub device: u64,
    pub inode: u64,
    pub more_links: i64,
}

impl Changes {
    pub(super) fn twin_of(&self, real: &Metadata) -> Option<&Twin> {
        self.twins.get(&(real.dev(), real.ino()))
    }

    /// Gives the copy of a real file another name, if it has a copy.
    pub(super) fn link_twin(&mut self, real: &Metadata, name: &Path) -> Option<io::Result<()>> {
        let twin = self.twins.get_mut(&(real.dev(), real.ino()))?;
        twin.names += 1;
        Some(fs::hard_link(&twin.keeper, name))
    }

    /// `private` has just been made from a real file or folder.
    pub(super) fn add_twin(
        &mut self,
        real: &Path,
        before: &Metadata,
        private: &Path,
    ) -> io::Result<()> {
        self.superseded.push(((before.dev(), before.ino()), private.to_owned()));
        if !before.is_file() {
            return Ok(());
        }
        let keeper = self.new_path(real)?;
        fs::hard_link(private, &keeper)?;
        let twin = Twin {
            real: real.to_owned(),
            before: before.clone(),
            made: keeper.metadata()?,
            keeper,
            names: 1,
        };
        self.twins.insert((before.dev(), before.ino()), twin);
        Ok(())
    }

    pub(super) fn twin_with_copy(&self, device: u64, inode: u64) -> Option<&Twin> {
        self.twins.values().find(|twin| (twin.made.dev(), twin.made.ino()) == (device, inode))
    }

    pub fn disguise(&self, device: u64, inode: u64) -> Option<Disguise> {
        let Twin { before, names, .. } = self.twin_with_copy(device, inode)?;
        Some(Disguise {
            device: before.dev(),
            inode: before.ino(),
            more_links: before.nlink() as i64 - *names as i64 - 1,
        })
    }
}
