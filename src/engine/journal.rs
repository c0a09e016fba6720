//! Writing the run down as it goes.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::Engine;
use crate::error::{Context, Error, Result};
use crate::mapping::AddressSpace;
use crate::schedule::binary::Encoder;
use crate::schedule::{
    End, Ending, Entry, Finding, Header, Outcome, OutputFile, Schedule, Site, Slice, ThreadId, Turn,
};

/// What a killed recorder can lose.
const FLUSH_AFTER: Duration = Duration::from_millis(100);

enum Sink {
    File(File, PathBuf),
    Memory(Vec<u8>),
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::File(file, _) => file.write(bytes),
            Self::Memory(memory) => memory.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The addresses that decide what a site says.
pub type SiteKey = [u64; 4];

/// By default nothing is kept, and no time is spent on describing sites.
#[derive(Default)]
pub struct Journal {
    encoder: Option<Encoder<Sink>>,
    numbers: FxHashMap<(SiteKey, Option<&'static str>), u32>,
    site_count: u32,
    pub header: Option<Header>,
    /// What each site says. Working that out is slow, so the copies of a journal share it.
    described: Rc<RefCell<FxHashMap<SiteKey, Site>>>,
    flushed: Option<Instant>,
    seconds: u64,
}

impl Journal {
    pub fn to_file(output: &OutputFile) -> Result<Self> {
        let what = || format!("cannot write {}", output.path().display());
        let sink = Sink::File(output.rewound().with_context(what)?, output.path().to_owned());
        Ok(Self { encoder: Some(Encoder::new(sink)), ..Self::default() })
    }

    pub fn in_memory() -> Self {
        Self { encoder: Some(Encoder::new(Sink::Memory(Vec::new()))), ..Self::default() }
    }

    /// A journal that goes on from this one, if this one is in memory.
    pub(super) fn duplicate(&mut self) -> Self {
        Self {
            encoder: self
                .copy_of_encoder()
                .map(|(bytes, encoder)| encoder.continued_in(Sink::Memory(bytes))),
            numbers: self.numbers.clone(),
            site_count: self.site_count,
            described: Rc::clone(&self.described),
            ..Self::default()
        }
    }

    /// What has been written to memory, and the encoder that wrote it.
    fn copy_of_encoder(&mut self) -> Option<(Vec<u8>, &Encoder<Sink>)> {
        self.encoder.as_mut().and_then(|encoder| match encoder.output() {
            Sink::Memory(bytes) => Some((bytes.clone(), &*encoder)),
            Sink::File(..) => None,
        })
    }

    pub fn is_kept(&self) -> bool {
        self.encoder.is_some()
    }

    fn with_encoder(
        &mut self,
        act: impl FnOnce(&mut Encoder<Sink>) -> io::Result<()>,
    ) -> Result<()> {
        let Some(encoder) = &mut self.encoder else { return Ok(()) };
        act(encoder).with_context(|| match encoder.output() {
            Sink::File(_, path) => format!("cannot write {}", path.display()),
            Sink::Memory(_) => "cannot keep the schedule".to_owned(),
        })
    }

    pub fn write(&mut self, entry: &Entry) -> Result<()> {
        if let Entry::Header(header) = entry {
            self.header = Some(Header::clone(header));
        }
        self.with_encoder(|encoder| encoder.write(entry))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.flushed = Some(Instant::now());
        self.with_encoder(Encoder::flush)
    }

    pub fn flush_if_stale(&mut self) -> Result<()> {
        let stale = self.is_kept()
            && self.flushed.get_or_insert_with(Instant::now).elapsed() >= FLUSH_AFTER;
        if stale { self.flush() } else { Ok(()) }
    }

    pub(super) fn write_slice(&mut self, slice: &Slice, elapsed: Duration) -> Result<()> {
        if !self.is_kept() {
            return Ok(());
        }
        let seconds = elapsed.as_secs() - std::mem::replace(&mut self.seconds, elapsed.as_secs());
        self.write(&Entry::Turn(Turn::Slice(Slice {
            seconds: slice.seconds.max(seconds as u32),
            ..slice.clone()
        })))?;
        self.flush_if_stale()
    }

    fn add_site(&mut self, site: Site) -> Result<u32> {
        self.write(&Entry::Site(site))?;
        self.site_count += 1;
        Ok(self.site_count - 1)
    }

    /// A site for a thread whose stack can no longer be read.
    pub(super) fn bare_site(&mut self, space: &AddressSpace, address: u64) -> Result<u32> {
        self.add_site(Site { place: space.place(address), ..Site::default() })
    }
}

impl Engine {
    /// Gives the operation of the site at which the running slice is about to end.
    pub fn label_site(&mut self, label: &'static str) {
        self.running_mut().label = Some(label);
    }

    fn site_for(&mut self, thread: ThreadId, key: SiteKey) -> Result<Site> {
        if let Some(site) = self.journal.described.borrow().get(&key) {
            return Ok(site.clone());
        }
        let site = self.site(thread)?;
        self.journal.described.borrow_mut().insert(key, site.clone());
        Ok(site)
    }

    /// [`Self::site`], worked out once for each place.
    pub fn described_site(&mut self, thread: ThreadId) -> Result<Site> {
        let pc = self.pc(thread)?;
        let key = self.site_key(thread, pc)?;
        self.site_for(thread, key)
    }

    /// The number of the site at which a slice ends.
    pub(super) fn site_of(&mut self, thread: ThreadId, address: u64, end: End) -> Result<u32> {
        if !self.journal.is_kept() {
            return Ok(0);
        }
        let label = if end == End::Exited { Some("exit") } else { self.running().label };
        let key = match self
            .running()
            .recorded_site
            .filter(|&(_, recorded)| recorded == end && self.is_replaying())
        {
            Some((number, _)) => ([address, number.into(), u64::MAX, 0], None),
            None => (self.site_key(thread, address)?, label),
        };
        if let Some(&number) = self.journal.numbers.get(&key) {
            return Ok(number);
        }
        let mut site = self.site_for(thread, key.0)?;
        site.place = self.space.place(address);
        if let Some(label) = label {
            (site.operation, site.variable) = (label.to_owned(), String::new());
        }
        let number = self.journal.add_site(site)?;
        self.journal.numbers.insert(key, number);
        Ok(number)
    }

    /// Writes the outcome, and with it why the run counts as a failure.
    pub fn close_journal(&mut self, finding: Option<Finding>) -> Result<()> {
        for entry in self.last_entries(finding)? {
            self.journal.write(&entry)?;
        }
        self.journal.flush()
    }

    fn last_entries(&mut self, mut finding: Option<Finding>) -> Result<Vec<Entry>> {
        let outcome = self.outcome.unwrap_or(Outcome::Stopped);
        if outcome == Outcome::Deadlock && self.journal.is_kept() {
            finding.get_or_insert_default().waits = self.witnesses()?;
        }
        let whole = self.model.running.is_none() && outcome != Outcome::Signal(libc::SIGKILL as u8);
        let ending = Ending { outcome, check: whole.then_some(self.model.check) };
        Ok(finding
            .map(|finding| Entry::Finding(Box::new(finding)))
            .into_iter()
            .chain([Entry::Ending(ending)])
            .collect())
    }

    /// The run so far, from a journal that is in memory. The run can go on afterwards.
    pub fn history(&mut self, finding: Option<Finding>) -> Result<Schedule> {
        let mut last = Vec::new();
        if self.model.running.is_some() {
            let end = self.end_exactly_here()?;
            last.push(Entry::Turn(Turn::Slice(self.slice_so_far(end)?.0)));
        }
        last.extend(self.last_entries(finding)?);
        self.journal.flush()?;
        let kept = self.journal.copy_of_encoder();
        let (bytes, encoder) = kept.ok_or_else(|| Error::new("the run was not kept in memory"))?;
        let mut copy = encoder.continued_in(bytes);
        last.iter()
            .try_for_each(|entry| copy.write(entry))
            .and_then(|()| copy.flush())
            .context("cannot keep the schedule")?;
        Schedule::decode(std::mem::take(copy.output())).context("cannot read the run back")
    }
}
