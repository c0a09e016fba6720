//! Profiling a long run in stretches: its start, and what lies around each first arrival at a site. The rest is only counted.

use super::discoveries::Discoveries;
use super::probes::ProbeSite;
use super::profiler::Profiler;
use super::stream::Stream;
use crate::core::log::{BEGUN, Entry};
use crate::engine::View;
use crate::error::Result;
use crate::schedule::ThreadId;

/// The arrivals of the first stretch, which take about 15 ms to profile.
const FIRST_STRETCH: u64 = 1 << 19;
/// After that, the log is cut into pieces of so many. A stretch has the piece before the new arrival, and some from it on.
const PIECE: u64 = 1 << 15;
const PIECES_PER_STRETCH: u32 = 4;
/// A site is new for this many arrivals, so that a second thread's first is seen too.
const NEW: u64 = 2;

/// A part of the log, and the thread that runs at its start.
#[derive(Default)]
struct Piece(Vec<Entry>, ThreadId);

pub struct Profile {
    profiler: Profiler,
    /// In all, and by site.
    arrivals: u64,
    counts: Vec<u64>,
    running: ThreadId,
    /// What has not been profiled: the last whole piece, if that has been left out, and the one that is filling.
    skipped: Option<Piece>,
    filling: Piece,
    /// The first new site in that one.
    new: Option<u32>,
    pieces_left: u32,
    /// The sites that have begun the later stretches.
    openers: Vec<u32>,
    has_gaps: bool,
}

impl Profile {
    pub fn new(running: ThreadId) -> Self {
        let (mut profiler, arrivals, counts, skipped, filling, new, pieces_left, openers, has_gaps): (Profiler, _, _, _, _, _, _, _, _) = Default::default();
        profiler.restart(running);
        Self {
            profiler,
            arrivals,
            counts,
            running,
            skipped,
            filling,
            new,
            pieces_left,
            openers,
            has_gaps,
        }
    }

    pub fn is_past_first_stretch(&self) -> bool {
        self.arrivals >= FIRST_STRETCH
    }

    /// Takes in more of the current process's log, with its marks.
    pub fn read(&mut self, view: &mut View, stream: &mut Stream, entries: &[Entry]) -> Result<()> {
        self.counts.resize(stream.sites().len(), 0);
        let mut start = 0;
        for (index, entry) in entries.iter().enumerate() {
            let Some(count) = self.counts.get_mut(entry.tag as usize) else {
                self.running =
                    if entry.tag == BEGUN { ThreadId(entry.value as u32) } else { self.running };
                continue;
            };
            if *count < NEW {
                self.new.get_or_insert(entry.tag);
            }
            (*count, self.arrivals) = (*count + 1, self.arrivals + 1);
            if self.arrivals.is_multiple_of(PIECE) {
                self.filling.0.extend(&entries[std::mem::replace(&mut start, index + 1)..=index]);
                self.end_piece(view, stream)?;
            }
        }
        self.filling.0.extend(&entries[start..]);
        // The stacks that an access may lie in are still as they were.
        if self.is_past_first_stretch() { Ok(()) } else { self.end_piece(view, stream) }
    }

    /// Must come before another process runs, and at the end.
    pub fn flush(&mut self, view: &mut View, stream: &mut Stream) -> Result<()> {
        self.end_piece(view, stream)?;
        self.skipped.iter_mut().for_each(|piece| *piece = Piece(Vec::new(), self.running));
        Ok(())
    }

    fn end_piece(&mut self, view: &mut View, stream: &mut Stream) -> Result<()> {
        if let Some(site) = self.new.take().filter(|_| self.arrivals > FIRST_STRETCH) {
            self.openers.extend((self.pieces_left == 0).then_some(site));
            self.pieces_left = PIECES_PER_STRETCH;
        }
        if self.pieces_left == 0 && self.arrivals > FIRST_STRETCH {
            self.has_gaps = true;
            std::mem::swap(self.skipped.get_or_insert_default(), &mut self.filling);
        } else {
            if let Some(Piece(entries, thread)) = self.skipped.take() {
                self.profiler.restart(thread);
                stream.skip();
                self.profiler.read(view, stream, &entries)?;
            }
            self.profiler.read(view, stream, &self.filling.0)?;
            self.pieces_left = self.pieces_left.saturating_sub(1);
        }
        self.filling.0.clear();
        self.filling.1 = self.running;
        Ok(())
    }

    pub fn report(self, view: &View, sites: &[ProbeSite], found: &mut Discoveries) {
        found.rare.extend(self.openers.iter().map(|&site| sites[site as usize].place));
        found.has_coasted |= self.has_gaps;
        self.profiler.report(view, sites, self.counts, found);
    }
}
