//! A whole schedule in memory. Its turns stay encoded, so a million of them take a few megabytes.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::binary::{self, Encoder};
use super::finding::{Finding, Provenance};
use super::model::{Birth, End, Entry, Header, Module, Place, Site, Tally, Turn, Until};
use super::outcome::{Ending, Outcome};
use super::processes::{ProcessChange, ProcessTree};
use super::version::{Feature, Version};
use crate::error::Result;

/// Far above what Linux lets a process create at once, and low enough to size tables by.
pub const MAX_THREADS: u32 = 4_000_000;

/// The scheduler that the header of every run of a search names.
pub const SEARCH: &str = "explore";

/// A checked schedule: every index in it is in range.
#[derive(Clone, Debug, Default)]
pub struct Schedule {
    /// Hand-written and foreign schedules have none.
    pub(crate) header: Option<Header>,
    pub(crate) modules: Vec<Module>,
    pub(crate) sites: Vec<Site>,
    /// How each thread after main was created, in order.
    pub(crate) births: Vec<Birth>,
    pub(crate) processes: ProcessTree,
    /// See [`Entry::Created`].
    pub(crate) created: Arc<FxHashSet<u32>>,
    pub(crate) finding: Option<Finding>,
    pub(crate) ending: Option<Ending>,
    pub(crate) tally: Tally,
    /// How much of standard input it holds, which may be a secret.
    pub(crate) input_bytes: u64,
    /// Every turn is a step, and there is at least one.
    pub(crate) is_step_list: bool,
    pub(crate) has_directives: bool,
    /// The file is cut short, as when the recorder was killed.
    pub(crate) cut_short: bool,
    start: Entries,
}

/// A position in a schedule's entries.
#[derive(Clone, Debug, Default)]
pub struct Entries {
    file: Arc<Vec<u8>>,
    blocks: Arc<Vec<Range<usize>>>,
    block: usize,
    consumed: usize,
}

impl Entries {
    /// `Some(None)` is an entry that does not decode.
    fn decode(&mut self) -> Option<Option<Entry>> {
        while self.consumed == self.blocks.get(self.block)?.len() {
            (self.block, self.consumed) = (self.block + 1, 0);
        }
        let block = &self.file[self.blocks[self.block].clone()];
        let mut rest = &block[self.consumed..];
        let entry = binary::take_entry(&mut rest);
        self.consumed = block.len() - rest.len();
        Some(entry)
    }
}

impl Iterator for Entries {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        self.decode().flatten()
    }
}

/// A position in a schedule's turns.
#[derive(Clone, Debug, Default)]
pub struct Turns(Entries);

impl Iterator for Turns {
    type Item = Turn;

    fn next(&mut self) -> Option<Turn> {
        self.0.find_map(|entry| match entry {
            Entry::Turn(turn) => Some(turn),
            _ => None,
        })
    }
}

impl Schedule {
    /// Checks a file in the binary format. The error completes "cannot read FILE: ".
    pub(crate) fn decode(file: Vec<u8>) -> Result<Self, String> {
        let blocks = binary::split_blocks(&file)?;
        if blocks.cut && blocks.ranges.is_empty() {
            return Err("it is truncated before the end of its first block".to_owned());
        }
        let start =
            Entries { file: file.into(), blocks: blocks.ranges.into(), ..Entries::default() };
        let mut entries = start.clone();
        let mut schedule = Self { start, is_step_list: true, ..Self::default() };
        while let Some(entry) = entries.decode() {
            schedule.admit(entry.ok_or("it is damaged: an entry does not decode")?)?;
        }
        if blocks.cut && schedule.ending.is_some() {
            return Err("it is damaged: there are bytes after its end".to_owned());
        }
        schedule.is_step_list &= schedule.has_directives;
        schedule.tally.threads = schedule.tally.threads.max(schedule.births.len() as u32 + 1);
        schedule.tally.processes = schedule.processes.all.len() as u32;
        let recorded = schedule.header.is_some() && !schedule.has_directives;
        schedule.cut_short = blocks.cut || (recorded && schedule.ending.is_none());
        Ok(schedule)
    }

    /// Makes a schedule of the entries that `produce` hands over.
    pub(crate) fn build<E>(
        produce: impl FnOnce(&mut dyn FnMut(Entry)) -> Result<(), E>,
    ) -> Result<Result<Self, String>, E> {
        let mut encoder = Ok(Encoder::new(Vec::new()));
        produce(&mut |entry| {
            if let Some(Err(error)) = encoder.as_mut().ok().map(|encoder| encoder.write(&entry)) {
                encoder = Err(error);
            }
        })?;
        let bytes = encoder
            .and_then(|mut encoder| encoder.flush().map(|()| std::mem::take(encoder.output())));
        let schedule = bytes.map_err(|error| error.to_string()).and_then(Self::decode);
        Ok(schedule.map(|schedule| Self { cut_short: false, ..schedule }))
    }

    pub(crate) fn from_entries(entries: impl IntoIterator<Item = Entry>) -> Result<Self, String> {
        Self::build(|emit| {
            entries.into_iter().for_each(emit);
            Ok::<(), String>(())
        })?
    }

    fn admit(&mut self, entry: Entry) -> Result<(), String> {
        let require = |holds: bool, what: &str| if holds { Ok(()) } else { Err(what.to_owned()) };
        require(self.ending.is_none(), "it goes on after its outcome")?;
        let known = |place: Place| place.module.is_none_or(|i| (i as usize) < self.modules.len());
        match entry {
            Entry::Header(header) => {
                require(self.header.is_none(), "it has two headers")?;
                self.header = Some(*header);
            }
            Entry::Module(module) => self.modules.push(module),
            Entry::Site(site) => {
                require(known(site.place) && known(site.frame), "a site names no module of it")?;
                self.sites.push(site);
            }
            Entry::Birth(birth) => {
                require(birth.parent.index() <= self.births.len(), "a thread has no parent")?;
                self.processes.add_thread(birth.parent);
                self.births.push(birth);
            }
            Entry::Process(thread, change) => {
                let is_known = !matches!(change, ProcessChange::Executed { module, .. } if module as usize >= self.modules.len());
                require(is_known, "a process runs no module of it")?;
                self.processes.apply(thread, &change).ok_or("a process has no such thread")?;
            }
            Entry::Created(path) => drop(Arc::make_mut(&mut self.created).insert(path)),
            Entry::Turn(turn) => {
                require((1..=MAX_THREADS).contains(&turn.thread().0), "a thread is out of range")?;
                let could_go_on = match &turn {
                    Turn::Slice(slice) => {
                        require((slice.site as usize) < self.sites.len(), "a slice has no site")?;
                        let never =
                            matches!(slice.end, End::Reached { hits: 0 } | End::Split { hits: 0 });
                        require(!never, "a slice ends at hit 0")?;
                        let signal = slice.signal.map_or(1, |info| info.number);
                        require((1..=64).contains(&signal), "a signal is out of range")?;
                        self.is_step_list = false;
                        self.input_bytes += slice.input_bytes();
                        slice.end.is_preemption()
                    }
                    Turn::Directive(directive) => {
                        self.has_directives = true;
                        self.is_step_list &= directive.until == Until::Step;
                        !matches!(directive.until, Until::Blocks | Until::Ends)
                    }
                };
                self.tally.count(turn.thread(), could_go_on);
            }
            Entry::Finding(finding) => self.finding = Some(*finding),
            Entry::Ending(ending) => self.ending = Some(ending),
        }
        Ok(())
    }

    /// Without a header, recorded slices can only be of the first version, and written turns fit any.
    pub(crate) fn version(&self) -> Version {
        self.header.as_ref().map_or(Version::V1, |header| header.start.version)
    }

    /// Whether its run had private files, unless the user asked for the real ones.
    pub(crate) fn is_from_search(&self) -> bool {
        self.header.as_ref().is_some_and(|header| header.scheduler == SEARCH)
    }

    pub(crate) fn provenance(&self) -> Option<&Provenance> {
        self.finding.as_ref()?.provenance.as_ref()
    }

    /// The start of a run that hangs, as far as its tally `is_kept`, with the same outcome.
    pub(crate) fn cut_short(&self, is_kept: impl Fn(Tally) -> bool) -> Result<Self, String> {
        let mut tally = Tally::default();
        let is_early = |entry: &Entry| {
            if let Entry::Turn(turn) = entry {
                tally.count(turn.thread(), false);
            }
            is_kept(tally) && !matches!(entry, Entry::Finding(_) | Entry::Ending(_))
        };
        let finding = self.finding.clone().map(|finding| Entry::Finding(finding.into()));
        let ending = self.ending.map(|ending| Entry::Ending(Ending { check: None, ..ending }));
        Self::from_entries(self.entries().take_while(is_early).chain(finding).chain(ending))
    }

    /// The same run with another finding.
    pub(crate) fn with_finding(&self, mut finding: Finding) -> Result<Self, String> {
        if !self.version().has(Feature::Diagnosis) {
            (finding.provenance, finding.diagnosis) = Default::default();
            finding.pair.iter_mut().for_each(|witness| witness.circumstances = Default::default());
        }
        finding.waits = self.finding.as_ref().map(|old| old.waits.clone()).unwrap_or_default();
        let body = self.entries().filter(|e| !matches!(e, Entry::Finding(_) | Entry::Ending(_)));
        let last =
            [Entry::Finding(finding.into())].into_iter().chain(self.ending.map(Entry::Ending));
        Self::from_entries(body.chain(last))
    }

    pub(crate) fn entries(&self) -> Entries {
        self.start.clone()
    }

    pub(crate) fn turns(&self) -> Turns {
        Turns(self.entries())
    }

    /// The schedule in the binary format.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.start.file
    }

    /// `module+0xoffset`, or an absolute address.
    pub(crate) fn place_name(&self, place: Place) -> String {
        match place.module.and_then(|index| self.modules.get(index as usize)) {
            Some(module) => format!("{}+{:#x}", module.name(), place.offset),
            None => format!("{:#x}", place.offset),
        }
    }

    /// How the recorded run ended. Hand-written and unfinished schedules do not say.
    pub fn outcome(&self) -> Option<Outcome> {
        self.ending.map(|ending| ending.outcome)
    }

    /// The numbers of threads, switches and preemptions.
    pub fn tally(&self) -> Tally {
        self.tally
    }
}
