//! What is known about a process's descriptors. The kernel keeps the table itself.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

/// Device and inode.
pub type FileIdentity = (u64, u64);

pub fn identity_of(meta: &Metadata) -> FileIdentity {
    (meta.dev(), meta.ino())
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
    /// The text of its own `status` file under /proc, as it is being read.
    pub status: Vec<u8>,
    /// A call may have made one of them ready, so those that threads wait for are worth polling.
    pub may_be_ready: bool,
    /// The inodes of the sockets whose other ends it has too.
    pub socket_pairs: Vec<u64>,
    pub uses_tcp: bool,
    pub listens: bool,
    pub connects: bool,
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
