//! What is known about a process's descriptors. The kernel keeps the table itself.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use crate::arch::abi::LONGEST_WRITE;

/// Device and inode.
pub type FileIdentity = (u64, u64);

pub fn identity_of(meta: &Metadata) -> FileIdentity {
    (meta.dev(), meta.ino())
}

/// Something that takes a write whole or not at all, unless it has no room, and that no thread in the
/// schedule waits to read. The engine need not see such a write before it is made.
#[derive(Clone, Copy)]
pub struct Outlet {
    pub identity: FileIdentity,
    /// An inode's number can be used again, for another kind of file.
    pub mode: u32,
    pub is_stream: bool,
    pub longest_write: u64,
}

impl Outlet {
    /// For a plain file, /dev/null, or a pipe that [leads out of the program](Descriptors::is_stream).
    pub fn of(meta: &Metadata, is_stream: bool) -> Option<Self> {
        let kind = meta.file_type();
        let is_null = kind.is_char_device() && meta.rdev() == libc::makedev(1, 3);
        let longest_write = match kind.is_file() || is_null {
            true => LONGEST_WRITE,
            false => (kind.is_fifo() && is_stream).then_some(libc::PIPE_BUF as u64)?,
        };
        Some(Self { identity: identity_of(meta), mode: meta.mode(), is_stream, longest_write })
    }
}

#[derive(Clone, Default)]
pub struct Descriptors {
    /// What it inherited: its standard streams, and any other descriptor that is not a plain file.
    streams: Vec<FileIdentity>,
    stdin: Option<FileIdentity>,
    /// Standard input is a file, and so stays live.
    stdin_is_file: bool,
    /// A descriptor on one of its own files under /proc, whose length depends on paths. Reads from it
    /// must not move the clock.
    pub unclocked: Option<i32>,
    /// The text of a file under /proc that has ids in it, as it is being read.
    pub disguised: Vec<u8>,
    /// The file or stream that it has last written to.
    pub outlet: Option<Outlet>,
}

impl Descriptors {
    pub fn inherited(
        streams: Vec<FileIdentity>,
        stdin: Option<FileIdentity>,
        stdin_is_file: bool,
    ) -> Self {
        Self { streams, stdin, stdin_is_file, ..Self::default() }
    }

    /// Whether it leads out of the program, so that what is read from it must be recorded.
    pub fn is_stream(&self, meta: &Metadata) -> bool {
        self.streams.contains(&identity_of(meta)) && !(self.stdin_is_file && self.is_stdin(meta))
    }

    pub fn is_stdin(&self, meta: &Metadata) -> bool {
        self.stdin == Some(identity_of(meta))
    }
}
