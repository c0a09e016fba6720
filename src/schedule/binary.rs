//! The binary format: a signature, a version, and checksummed blocks of entries.
//! `docs/formats.md` describes it byte by byte.

use std::io::{self, Write};
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::finding::{Circumstances, Diagnosis, Finding};
use super::model::{Clock, End, Entry, Header, Site, Slice, Source, ThreadId, Turn};
use super::version::Version;
use crate::error::Result;

pub const SIGNATURE: &[u8; 8] = b"\x89PREPGDB";

/// A block is written when it grows past this, so a killed recorder loses little.
const BLOCK_SIZE: usize = 32 * 1024;

/// Tags below this are slices: the kind of end in the low three bits, and flags above.
const FIRST_TAG: u8 = 0x80;
const HEADER: u8 = 0x80;
const MODULE: u8 = 0x81;
const SITE: u8 = 0x82;
const BIRTH: u8 = 0x83;
const DIRECTIVE: u8 = 0x84;
const FINDING: u8 = 0x85;
const ENDING: u8 = 0x86;
/// The same two entries, followed by what format 2 added.
const HEADER_2: u8 = 0x87;
const FINDING_2: u8 = 0x88;
const PROCESS: u8 = 0x89;
const CREATED: u8 = 0x8a;

/// A site that lies within a dependency.
const SITE_2: u8 = 0x8b;
/// A finding with a diagnosis, or with the circumstances of its operations.
const EXPLAINED: u8 = 0x8c;
/// What format 3 has added to a header, and to a provenance. Each is followed by the entry as format 2 has it.
const HEADER_3: u8 = 0x8d;
const VARIED: u8 = 0x8e;

const WOKEN: u8 = 0x08;
const HAS_INPUTS: u8 = 0x10;
const TIMED_OUT: u8 = 0x20;
/// The fields that most slices do without.
const HAS_RARE: u8 = 0x40;

/// Writes entries as they come.
pub struct Encoder<W> {
    output: W,
    block: Vec<u8>,
    /// Each checksum starts from the one before, so blocks cannot be lost or reordered unnoticed.
    chain: u32,
    /// The version for the signature, until that has been written with the first block.
    unsigned: Option<Version>,
}

impl<W: Write> Encoder<W> {
    pub fn new(output: W) -> Self {
        Self { output, block: Vec::new(), chain: 0, unsigned: Some(Version::V1) }
    }

    pub fn write(&mut self, entry: &Entry) -> io::Result<()> {
        let out = &mut self.block;
        match entry {
            Entry::Header(header) => {
                let start = &header.start;
                self.unsigned = self.unsigned.map(|_| start.version);
                if start.version == Version::V3 {
                    put(out, &(HEADER_3, start.addresses))?;
                }
                match start.version {
                    Version::V1 => put(out, &(HEADER, header)),
                    Version::V2 | Version::V3 => put(
                        out,
                        &(HEADER_2, header, &start.variables, &start.refused, start.live_children),
                    ),
                }
            }
            Entry::Module(module) => put(out, &(MODULE, module)),
            Entry::Site(site) if site.within != Source::default() => {
                put(out, &(SITE_2, site, &site.within))
            }
            Entry::Site(site) => put(out, &(SITE, site)),
            Entry::Birth(birth) => put(out, &(BIRTH, birth)),
            Entry::Process(thread, change) => put(out, &(PROCESS, thread, change)),
            Entry::Created(path) => put(out, &(CREATED, path)),
            Entry::Turn(Turn::Directive(directive)) => put(out, &(DIRECTIVE, directive)),
            Entry::Turn(Turn::Slice(slice)) => put_slice(out, slice),
            Entry::Finding(finding) => put_finding(out, finding),
            Entry::Ending(ending) => put(out, &(ENDING, ending)),
        }?;
        // The header has a block of its own, so that even the shortest part of a file says what it is.
        if self.block.len() >= BLOCK_SIZE || matches!(entry, Entry::Header(_)) {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Ends the current block.
    pub fn flush(&mut self) -> io::Result<()> {
        if let Some(version) = self.unsigned.take() {
            self.output.write_all(&[SIGNATURE.as_slice(), &[version as u8]].concat())?;
            self.chain = version as u32;
        }
        if self.block.is_empty() {
            return Ok(());
        }
        let length = u32::try_from(self.block.len()).map_err(io::Error::other)?.to_le_bytes();
        self.chain = checksum(self.chain, &self.block);
        let guard = checksum(0, &length).to_le_bytes();
        let framed = [&length, &guard, self.block.as_slice(), &self.chain.to_le_bytes()].concat();
        self.block.clear();
        self.output.write_all(&framed)
    }

    /// An encoder that goes on from this one's last block. `output` must hold all that it wrote.
    pub fn continued_in<V>(&self, output: V) -> Encoder<V> {
        Encoder { output, block: self.block.clone(), chain: self.chain, unsigned: self.unsigned }
    }

    pub fn output(&mut self) -> &mut W {
        &mut self.output
    }
}

fn checksum(seed: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    hasher.update(bytes);
    hasher.finalize()
}

fn put(out: &mut Vec<u8>, value: &impl Serialize) -> io::Result<()> {
    *out = postcard::to_extend(value, std::mem::take(out)).map_err(io::Error::other)?;
    Ok(())
}

fn put_finding(out: &mut Vec<u8>, finding: &Finding) -> io::Result<()> {
    let Finding { pair, provenance, diagnosis, .. } = finding;
    let within = Vec::from_iter(pair.iter().map(|witness| &witness.site.within));
    let circumstances = Vec::from_iter(pair.iter().map(|witness| &witness.circumstances));
    let is_explained = *diagnosis != Diagnosis::default()
        || circumstances.iter().any(|&known| *known != Circumstances::default());
    if let Some(known) = provenance
        .as_ref()
        .filter(|known| !known.needs.is_empty() || known.variation != Default::default())
    {
        put(out, &(VARIED, known.variation, &known.needs))?;
    }
    match provenance {
        _ if is_explained => {
            put(out, &(EXPLAINED, finding, provenance, within, circumstances, diagnosis))
        }
        Some(provenance) => put(out, &(FINDING_2, finding, provenance, within)),
        None => put(out, &(FINDING, finding)),
    }
}

/// For a tag of format 2.
fn take_finding(tag: u8, input: &mut &[u8]) -> Option<Finding> {
    let mut finding: Finding = take(input)?;
    finding.provenance = if tag == EXPLAINED { take(input)? } else { Some(take(input)?) };
    for (witness, within) in finding.pair.iter_mut().zip(take::<Vec<Source>>(input)?) {
        witness.site.within = within;
    }
    if tag == EXPLAINED {
        for (witness, known) in finding.pair.iter_mut().zip(take::<Vec<Circumstances>>(input)?) {
            witness.circumstances = known;
        }
        finding.diagnosis = take(input)?;
    }
    Some(finding)
}

fn put_slice(out: &mut Vec<u8>, slice: &Slice) -> io::Result<()> {
    let (kind, detail) = match slice.end {
        End::Reached { hits } => (0, Some(hits)),
        End::Split { hits } => (1, Some(hits)),
        End::Resembling { state } => (2, Some(state)),
        End::BeforeCall => (3, None),
        End::Blocked => (4, None),
        End::Spinning => (5, None),
        End::Exited => (6, None),
        End::Finished => (7, None),
    };
    let rare = (slice.signal, slice.occurrence, slice.seconds, slice.check.is_some());
    let flag = |set: bool, bit: u8| if set { bit } else { 0 };
    let tag = kind
        | flag(slice.woken_by.is_some(), WOKEN)
        | flag(!slice.inputs.is_empty(), HAS_INPUTS)
        | flag(slice.timed_out, TIMED_OUT)
        | flag(rare != (None, None, 0, true), HAS_RARE);
    let [a, b, c, _] = slice.check.unwrap_or(0).to_le_bytes();
    put(out, &(tag, slice.thread, slice.span.calls, slice.span.ticks, slice.site, [a, b, c]))?;
    if let Some(detail) = detail {
        put(out, &detail)?;
    }
    if let Some(waker) = slice.woken_by {
        put(out, &waker)?;
    }
    if tag & HAS_INPUTS != 0 {
        put(out, &slice.inputs)?;
    }
    if tag & HAS_RARE != 0 { put(out, &rare) } else { Ok(()) }
}

fn take<T: DeserializeOwned>(input: &mut &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(input).ok()?;
    *input = rest;
    Some(value)
}

/// Reads one entry from the front of a block.
pub fn take_entry(input: &mut &[u8]) -> Option<Entry> {
    Some(match take(input)? {
        tag @ ..FIRST_TAG => Entry::Turn(Turn::Slice(take_slice(tag, input)?)),
        HEADER => Entry::Header(take(input)?),
        MODULE => Entry::Module(take(input)?),
        SITE => Entry::Site(take(input)?),
        SITE_2 => {
            let (site, within) = take(input)?;
            Entry::Site(Site { within, ..site })
        }
        BIRTH => Entry::Birth(take(input)?),
        PROCESS => Entry::Process(take(input)?, take(input)?),
        CREATED => Entry::Created(take(input)?),
        DIRECTIVE => Entry::Turn(Turn::Directive(take(input)?)),
        FINDING => Entry::Finding(take(input)?),
        ENDING => Entry::Ending(take(input)?),
        HEADER_2 => {
            let mut header: Box<Header> = take(input)?;
            header.start.version = Version::V2;
            (header.start.variables, header.start.refused, header.start.live_children) =
                take(input)?;
            Entry::Header(header)
        }
        HEADER_3 => {
            let addresses = take(input)?;
            let Entry::Header(mut header) =
                (input.first() == Some(&HEADER_2)).then(|| take_entry(input))??
            else {
                return None;
            };
            (header.start.version, header.start.addresses) = (Version::V3, addresses);
            Entry::Header(header)
        }
        VARIED => {
            let (added, tag @ (FINDING_2 | EXPLAINED)) = take(input)? else { return None };
            let mut finding = take_finding(tag, input)?;
            let known = finding.provenance.as_mut()?;
            (known.variation, known.needs) = added;
            Entry::Finding(finding.into())
        }
        tag @ (FINDING_2 | EXPLAINED) => Entry::Finding(take_finding(tag, input)?.into()),
        _ => return None,
    })
}

fn take_slice(tag: u8, input: &mut &[u8]) -> Option<Slice> {
    let (thread, calls, ticks, site, [a, b, c]): (ThreadId, u64, u64, u32, [u8; 3]) = take(input)?;
    let end = match tag & 7 {
        0 => End::Reached { hits: take(input)? },
        1 => End::Split { hits: take(input)? },
        2 => End::Resembling { state: take(input)? },
        3 => End::BeforeCall,
        4 => End::Blocked,
        5 => End::Spinning,
        6 => End::Exited,
        _ => End::Finished,
    };
    let woken_by = if tag & WOKEN != 0 { Some(take(input)?) } else { None };
    let inputs = if tag & HAS_INPUTS != 0 { take(input)? } else { Vec::new() };
    let (signal, occurrence, seconds, checked) =
        if tag & HAS_RARE != 0 { take(input)? } else { (None, None, 0, true) };
    Some(Slice {
        thread,
        woken_by,
        timed_out: tag & TIMED_OUT != 0,
        signal,
        inputs,
        span: Clock { calls, ticks },
        end,
        site,
        check: checked.then(|| u32::from_le_bytes([a, b, c, 0])),
        occurrence,
        seconds,
    })
}

/// The whole blocks of a file, all checked.
pub struct Blocks {
    pub ranges: Vec<Range<usize>>,
    /// The file ends in the middle of a block.
    pub cut: bool,
}

pub fn split_blocks(file: &[u8]) -> Result<Blocks, String> {
    let version = match file.strip_prefix(SIGNATURE).map(<[u8]>::first) {
        None => return Err("its signature is damaged".to_owned()),
        Some(None) => return Ok(Blocks { ranges: Vec::new(), cut: true }),
        Some(Some(&version)) if Version::numbered(version.into()).is_some() => version,
        Some(Some(version)) => {
            return Err(format!(
                "it is damaged, or from a later prep-gdb (format version {version}; this one reads up to {})",
                Version::LATEST as u8
            ));
        }
    };
    let word = |at: usize| Some(u32::from_le_bytes(*file.get(at..)?.first_chunk()?));
    let (mut at, mut chain, mut ranges) = (SIGNATURE.len() + 1, u32::from(version), Vec::new());
    let damaged = |at: usize| format!("it is damaged: the block at byte {at} fails its checksum");
    while let (Some(length), Some(guard)) = (word(at), word(at + 4)) {
        if guard != checksum(0, &length.to_le_bytes()) {
            return Err(damaged(at));
        }
        let range = at + 8..at + 8 + length as usize;
        let Some(stored) = word(range.end) else { break };
        chain = checksum(chain, &file[range.clone()]);
        if stored != chain {
            return Err(damaged(at));
        }
        at = range.end + 4;
        ranges.push(range);
    }
    Ok(Blocks { ranges, cut: at != file.len() })
}
