//! Writing the run down as it goes.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::inspect::SiteKey;
use crate::error::{Context, Error, Result};
use crate::schedule::binary::Encoder;
use crate::schedule::{Entry, Header, OutputFile, Schedule, Site, Slice, Turn};

/// A killed recorder loses this much at most. Writing more often would cost a call for each slice.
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

/// By default nothing is kept, and no time is spent on describing sites.
#[derive(Default)]
pub struct Journal {
    encoder: Option<Encoder<Sink>>,
    numbers: FxHashMap<(SiteKey, Option<&'static str>), u32>,
    site_count: u32,
    pub header: Option<Header>,
    flushed: Option<Instant>,
    /// When the schedule began, and how many whole seconds since then its slices account for.
    began: Option<Instant>,
    seconds: u64,
    /// How much of standard input it holds.
    pub input_bytes: u64,
    /// Its file is its owner's alone until it has turned out to hold none. Then that gets these.
    permissions: Option<Permissions>,
}

impl Journal {
    /// `permissions` are from [`OutputFile::keep_to_owner`].
    pub fn to_file(output: &OutputFile, permissions: Option<Permissions>) -> Result<Self> {
        let what = || format!("cannot write {}", output.path().display());
        let sink = Sink::File(output.rewound().with_context(what)?, output.path().to_owned());
        Ok(Self { encoder: Some(Encoder::new(sink)), permissions, ..Self::default() })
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
            began: Some(Instant::now()),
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
            (self.header, self.began) = (Some(Header::clone(header)), Some(Instant::now()));
        }
        self.with_encoder(|encoder| encoder.write(entry))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.flushed = Some(Instant::now());
        self.with_encoder(Encoder::flush)
    }

    /// The last entry has been written.
    pub(super) fn close(&mut self) -> Result<()> {
        let permissions = self.permissions.take().filter(|_| self.input_bytes == 0);
        self.with_encoder(|encoder| {
            encoder.flush()?;
            match (encoder.output(), permissions) {
                (Sink::File(file, _), Some(permissions)) => file.set_permissions(permissions),
                _ => Ok(()),
            }
        })
    }

    pub fn flush_if_stale(&mut self, now: Instant) -> Result<()> {
        let stale = self.is_kept() && now - *self.flushed.get_or_insert(now) >= FLUSH_AFTER;
        if stale { self.flush() } else { Ok(()) }
    }

    pub(super) fn write_slice(&mut self, mut slice: Slice, now: Instant) -> Result<()> {
        if !self.is_kept() {
            return Ok(());
        }
        let elapsed = self.began.map_or(0, |began| (now - began).as_secs());
        slice.seconds =
            slice.seconds.max((elapsed - std::mem::replace(&mut self.seconds, elapsed)) as u32);
        self.input_bytes += slice.input_bytes();
        self.write(&Entry::Turn(Turn::Slice(slice)))?;
        self.flush_if_stale(now)
    }

    pub(super) fn add_site(&mut self, site: Site) -> Result<u32> {
        self.write(&Entry::Site(site))?;
        self.site_count += 1;
        Ok(self.site_count - 1)
    }

    /// The number of the site with this key and label. `describe` is called if it is a new one.
    pub(super) fn site_number(
        &mut self,
        key: (SiteKey, Option<&'static str>),
        describe: impl FnOnce() -> Result<Site>,
    ) -> Result<u32> {
        if let Some(&number) = self.numbers.get(&key) {
            return Ok(number);
        }
        let number = self.add_site(describe()?)?;
        self.numbers.insert(key, number);
        Ok(number)
    }

    /// What has been written to memory, with `last` after it. The journal itself does not get those.
    pub(super) fn schedule_with(&mut self, last: &[Entry]) -> Result<Schedule> {
        self.flush()?;
        let (bytes, encoder) =
            self.copy_of_encoder().ok_or_else(|| Error::new("the run was not kept in memory"))?;
        let mut copy = encoder.continued_in(bytes);
        let written = last.iter().try_for_each(|entry| copy.write(entry));
        written.and_then(|()| copy.flush()).context("cannot keep the schedule")?;
        Schedule::decode(std::mem::take(copy.output())).context("cannot read the run back")
    }
}
