//! The files that a debugger reads through us: libraries, and what /proc says of the process.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use gdbstub::target::ext::host_io::{
    self, HostIoErrno, HostIoError, HostIoOpenFlags, HostIoOpenMode, HostIoResult, HostIoStat,
};

use super::server::Server;

impl Server<'_> {
    /// To a debugger, the process has the id 1.
    fn real_path(&self, name: &[u8]) -> PathBuf {
        let path = Path::new(OsStr::from_bytes(name));
        let own =
            path.strip_prefix("/proc/1/task/1").or_else(|_| path.strip_prefix("/proc/1")).ok();
        own.zip(self.process()).map_or_else(
            || path.to_owned(),
            |(rest, (run, host))| run.engine.procfs_of(host).path(rest.display()).into(),
        )
    }

    fn open_file(&self, number: u32) -> HostIoResult<&File, Self> {
        self.files.get(&number).ok_or(HostIoError::Errno(HostIoErrno::EBADF))
    }
}

impl host_io::HostIo for Server<'_> {
    fn support_open(&mut self) -> Option<host_io::HostIoOpenOps<'_, Self>> {
        Some(self)
    }

    fn support_close(&mut self) -> Option<host_io::HostIoCloseOps<'_, Self>> {
        Some(self)
    }

    fn support_pread(&mut self) -> Option<host_io::HostIoPreadOps<'_, Self>> {
        Some(self)
    }

    fn support_readlink(&mut self) -> Option<host_io::HostIoReadlinkOps<'_, Self>> {
        Some(self)
    }

    fn support_fstat(&mut self) -> Option<host_io::HostIoFstatOps<'_, Self>> {
        Some(self)
    }
}

impl host_io::HostIoOpen for Server<'_> {
    fn open(
        &mut self,
        name: &[u8],
        flags: HostIoOpenFlags,
        _: HostIoOpenMode,
    ) -> HostIoResult<u32, Self> {
        if flags.bits() != 0 {
            return Err(HostIoError::Errno(HostIoErrno::EROFS));
        }
        let number = self.files.last_key_value().map_or(1, |(last, _)| last + 1);
        self.files.insert(
            number,
            File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.real_path(name))?,
        );
        Ok(number)
    }
}

impl host_io::HostIoClose for Server<'_> {
    fn close(&mut self, number: u32) -> HostIoResult<(), Self> {
        self.files.remove(&number).map(drop).ok_or(HostIoError::Errno(HostIoErrno::EBADF))
    }
}

impl host_io::HostIoPread for Server<'_> {
    fn pread(
        &mut self,
        number: u32,
        length: usize,
        offset: u64,
        room: &mut [u8],
    ) -> HostIoResult<usize, Self> {
        let length = length.min(room.len());
        Ok(self.open_file(number)?.read_at(&mut room[..length], offset)?)
    }
}

impl host_io::HostIoReadlink for Server<'_> {
    fn readlink(&mut self, name: &[u8], mut room: &mut [u8]) -> HostIoResult<usize, Self> {
        let real = std::fs::read_link(self.real_path(name))?;
        let seen = self.process().map(|(run, _)| run.engine.files().as_seen(real.clone()));
        Ok(std::io::Write::write(&mut room, seen.unwrap_or(real).as_os_str().as_bytes())?)
    }
}

impl host_io::HostIoFstat for Server<'_> {
    fn fstat(&mut self, number: u32) -> HostIoResult<HostIoStat, Self> {
        let (st_size, st_mode) = (
            self.open_file(number)?.metadata()?.len(),
            HostIoOpenMode::S_IFREG | HostIoOpenMode::S_IRUSR,
        );
        let (
            st_dev,
            st_ino,
            st_nlink,
            st_uid,
            st_gid,
            st_rdev,
            st_blksize,
            st_blocks,
            st_atime,
            st_mtime,
            st_ctime,
        ) = Default::default();
        Ok(HostIoStat {
            st_dev,
            st_ino,
            st_mode,
            st_nlink,
            st_uid,
            st_gid,
            st_rdev,
            st_size,
            st_blksize,
            st_blocks,
            st_atime,
            st_mtime,
            st_ctime,
        })
    }
}
