//! Shared memory, and files that have no name. Every copy of a run has the very same ones, and only one copy
//! runs at a time, so what was in them is simply put back.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::FileExt;

use crate::error::{Context, Error, Result};
use crate::machine::Machine;
use crate::model::{FileIdentity, identity_of};
use crate::schedule::ThreadId;

/// With more than this, a checkpoint would take longer than the run that it saves.
const MOST_BYTES: u64 = 256 << 20;

#[derive(Default)]
pub struct Contents {
    files: Vec<(FileIdentity, File, Vec<u8>)>,
    /// Each with a thread that sees it, and its address there.
    mappings: Vec<(ThreadId, u64, Vec<u8>)>,
    pub size: u64,
}

impl Contents {
    fn reserve(&mut self, bytes: u64) -> Option<()> {
        self.size += bytes;
        (self.size <= MOST_BYTES).then_some(())
    }

    pub fn add_file(&mut self, path: &str, meta: &Metadata) -> Option<()> {
        if self.files.iter().all(|(known, ..)| *known != identity_of(meta)) {
            self.reserve(meta.len())?;
            let (mut file, mut bytes) =
                (File::options().read(true).write(true).open(path).ok()?, Vec::new());
            file.read_to_end(&mut bytes).ok()?;
            self.files.push((identity_of(meta), file, bytes));
        }
        Some(())
    }

    /// `None` if a file that has a name can change under a mapping, which would not follow it to its copy.
    /// Those with the inodes `written` are open for writing.
    pub fn add_mappings(&mut self, machine: &Machine, written: &[u64]) -> Option<()> {
        let mut seen = Vec::new();
        for process in machine.world.live_processes() {
            let procfs = machine.procfs_of(process.main);
            for mapping in procfs.mappings().into_iter().filter(|mapping| mapping.shared) {
                let (start, length) = (mapping.addresses.start, mapping.addresses.clone().count());
                let part = (mapping.inode, mapping.offset, length);
                if written.contains(&mapping.inode) || (mapping.writable && !mapping.is_unlinked) {
                    return None;
                } else if mapping.writable && !seen.contains(&part) {
                    self.reserve(length as u64)?;
                    self.mappings.push((process.main, start, procfs.read_some(start, length)));
                    seen.push(part);
                }
            }
        }
        Some(())
    }

    pub fn restore(&self, machine: &Machine) -> Result<()> {
        for (_, file, bytes) in &self.files {
            let restored =
                file.set_len(bytes.len() as u64).and_then(|()| file.write_all_at(bytes, 0));
            restored.context("cannot restore a file of a checkpoint")?;
        }
        self.mappings.iter().try_for_each(|(host, address, bytes)| {
            let written = machine.procfs_of(*host).store(*address, bytes);
            written.ok_or_else(|| Error::new("cannot restore the shared memory of a checkpoint"))
        })
    }
}
