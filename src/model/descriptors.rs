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
    /// The text of a file under /proc that has ids in it, as it is being read.
    pub disguised: Vec<u8>,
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
