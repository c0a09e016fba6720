//! How a search and its shrinking report their progress.

use super::bug::{Bug, Size};
use super::progress::Progress;
use crate::error::Result;

/// The caller of a search implements this, to show progress and to save failures as they are found.
pub trait Watcher {
    fn searching(&mut self, _: &Progress) {}

    /// A run has failed. No replay has confirmed that yet.
    fn found(&mut self, _run: u64, _: &Bug) -> Result<()> {
        Ok(())
    }

    /// A failure has been confirmed, or shrunk and confirmed again.
    fn improved(&mut self, _: &Bug) -> Result<()> {
        Ok(())
    }

    /// So many edits have been tried, and this is the smallest failing run.
    fn shrinking(&mut self, _tried: usize, _: Size) {}
}

impl Watcher for () {}
