//! Fingerprints of the files that a program reads.

use std::cell::RefCell;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::Xxh3;

use crate::model::FileIdentity;

/// Of a larger file, only this much is hashed, with its size and time, so that an `open` never takes
/// more than a moment.
const MAX_HASHED: u64 = 64 << 20;
/// A file that was changed this long ago cannot change again without its time changing too.
const SETTLED: Duration = Duration::from_secs(2);

/// A hash of a file's contents. `None` if it is not a regular file, or cannot be read.
pub(super) fn fingerprint(path: &Path) -> Option<u64> {
    thread_local! {
        /// A search opens the same files in every run.
        static KNOWN: RefCell<FxHashMap<(FileIdentity, i64, i64), u64>> = RefCell::default();
    }
    let meta = fs::metadata(path).ok().filter(Metadata::is_file)?;
    let key = ((meta.dev(), meta.ino()), meta.ctime(), meta.ctime_nsec());
    if let Some(known) = KNOWN.with_borrow(|known| known.get(&key).copied()) {
        return Some(known);
    }
    let hash = hash_contents(path, &meta)?;
    let changed = std::time::UNIX_EPOCH + Duration::from_secs(meta.ctime().max(0) as u64);
    if changed.elapsed().is_ok_and(|age| age > SETTLED) {
        KNOWN.with_borrow_mut(|known| known.insert(key, hash));
    }
    Some(hash)
}

fn hash_contents(path: &Path, meta: &Metadata) -> Option<u64> {
    let (mut hasher, mut chunk) = (Xxh3::new(), vec![0; meta.len().min(1 << 16) as usize]);
    let mut file = File::open(path).ok()?.take(meta.len().min(MAX_HASHED));
    while let Ok(length @ 1..) = file.read(&mut chunk) {
        hasher.update(&chunk[..length]);
    }
    if meta.len() > MAX_HASHED {
        hasher.update(&[meta.len().to_le_bytes(), meta.mtime().to_le_bytes()].concat());
    }
    // Short, because there is one for each file that is opened; it only ever explains a divergence.
    Some((hasher.digest() & 0xfff_ffff).max(1))
}
