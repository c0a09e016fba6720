//! Output that the program shares with prep-gdb. Writing it ourselves saves the thread a stop.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::sync::LazyLock;

use crate::mapping::Tid;
use crate::sys;

/// Our standard output or error, where that is a file or a pipe.
pub(super) struct OwnOutput {
    file: File,
    /// Only what never changes is of use.
    pub meta: Metadata,
}

impl OwnOutput {
    fn new(stream: BorrowedFd) -> Option<Self> {
        let file = File::from(stream.try_clone_to_owned().ok()?);
        let meta = file.metadata().ok()?;
        (meta.is_file() || meta.file_type().is_fifo()).then_some(Self { file, meta })
    }

    /// The one that a thread's descriptor 1 or 2 still stands for, if the kernel will say.
    pub fn behind(tid: Tid, descriptor: i32) -> Option<&'static Self> {
        static BOTH: LazyLock<[Option<OwnOutput>; 2]> =
            LazyLock::new(|| [io::stdout().as_fd(), io::stderr().as_fd()].map(OwnOutput::new));
        let own = BOTH.get((descriptor as usize).checked_sub(1)?)?.as_ref()?;
        sys::is_same_open_file(tid.0, descriptor, own.file.as_fd())?.then_some(own)
    }

    /// Returns how many bytes it took. Whatever would wait or fail is left to the thread.
    pub fn write(&self, bytes: &[u8]) -> u64 {
        let flags = if self.meta.is_file() { 0 } else { libc::RWF_NOWAIT };
        sys::try_write(self.file.as_fd(), bytes, flags) as u64
    }
}
