//! Moving the program's readers and working folders over to the private copies of their files.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use super::Machine;
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::model::{FileIdentity, identity_of};
use crate::schedule::ThreadId;

impl Machine {
    /// To be called whenever copies may have been made, before any of them is renamed.
    pub fn follow_copies(&mut self) -> Result<()> {
        let copies: FxHashMap<FileIdentity, PathBuf> =
            self.files.changes.superseded.drain(..).collect();
        for process in self.world.process_ids().filter(|_| !copies.is_empty()) {
            let Some(host) = self.world.live_in(process).next() else { continue };
            let folder = std::fs::metadata(self.procfs_of(host).path("cwd"));
            if let Some(copy) = folder.ok().and_then(|folder| copies.get(&identity_of(&folder))) {
                self.call_on_path(host, libc::SYS_chdir, copy, 0)?;
            }
            for file in self.procfs_of(host).descriptors() {
                let meta = self.procfs_of(host).descriptor_metadata(file);
                meta.and_then(|meta| copies.get(&identity_of(&meta)))
                    .map_or(Ok(()), |copy| self.reopen_on(host, file, copy))?;
            }
        }
        Ok(())
    }

    fn call_on_path(
        &mut self,
        host: ThreadId,
        number: i64,
        path: &Path,
        flags: i32,
    ) -> Result<i64> {
        self.procfs_of(host).write(abi::SCRATCH, &[path.as_os_str().as_bytes(), &[0]].concat());
        self.call(host, &Call::new(number, &[abi::SCRATCH, flags as u64]))
    }

    /// One that writes has been inherited, and stays on the real file.
    fn reopen_on(&mut self, host: ThreadId, file: i32, copy: &Path) -> Result<()> {
        let (flags, position) = (
            self.procfs_of(host).descriptor_flags(file),
            self.procfs_of(host).descriptor_position(file),
        );
        if flags & libc::O_ACCMODE == libc::O_RDONLY
            && let new @ 0.. = self.call_on_path(host, libc::SYS_open, copy, flags)?
        {
            self.call(
                host,
                &Call::new(libc::SYS_lseek, &[new as u64, position, libc::SEEK_SET as u64]),
            )?;
            self.call(
                host,
                &Call::new(
                    libc::SYS_dup3,
                    &[new as u64, file as u64, (flags & libc::O_CLOEXEC) as u64],
                ),
            )?;
            self.call(host, &Call::new(libc::SYS_close, &[new as u64]))?;
        }
        Ok(())
    }
}
