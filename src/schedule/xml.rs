//! DataStreams (DSKI) XML.
//!
//! Its events hold a thread, a 32-bit address and a block count, which is too little to replay from.
//! So what we export also carries the text form, in `prep_gdb=` lines of the custom data.

use std::io::{self, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quick_xml::escape::escape;
use quick_xml::events::{BytesStart, Event as Xml};
use rustc_hash::FxHashMap;

use super::model::{Birth, Directive, Entry, ThreadId, Turn, Until};
use super::plain::{self, Mistake};
use super::steps::MAX_NESTING;
use super::stored::Schedule;
use super::text::{self, Writer};
use crate::error::Result;

const SWITCH: &str = "PTHREAD_SWITCH_FROM";
const CREATE: &str = "PTHREAD_THREAD_CREATE";
const OWN_LINE: &str = "prep_gdb=";

/// What an event says in its standard fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum XmlRecord {
    Switch { tag: u64, address: u32, blocks: u32 },
    Create { tag: u64, new: u64 },
}

/// Follows a schedule's entries, and gives the event for each that has one.
struct Exporter<'a> {
    schedule: &'a Schedule,
    ticks: FxHashMap<ThreadId, u64>,
    threads: u32,
}

impl<'a> Exporter<'a> {
    fn new(schedule: &'a Schedule) -> Self {
        Self { schedule, ticks: FxHashMap::default(), threads: 1 }
    }

    fn event(&mut self, entry: &Entry) -> Option<XmlRecord> {
        let pid = self.schedule.header.as_ref().map_or(1, |header| header.start.pid.max(1)) as u64;
        let tag = |thread: ThreadId| pid + thread.index() as u64;
        let (thread, address, blocks) = match entry {
            Entry::Birth(birth) => {
                self.threads += 1;
                return Some(XmlRecord::Create {
                    tag: tag(birth.parent),
                    new: tag(ThreadId(self.threads)),
                });
            }
            Entry::Turn(Turn::Directive(Directive {
                thread,
                until: Until::Address { address, blocks },
            })) => (*thread, *address, *blocks),
            Entry::Turn(Turn::Slice(slice)) => {
                let place = self.schedule.sites[slice.site as usize].place;
                let bias =
                    place.module.map_or(0, |index| self.schedule.modules[index as usize].bias);
                let ticks = self.ticks.entry(slice.thread).or_insert(0);
                *ticks = ticks.wrapping_add(slice.span.ticks);
                (slice.thread, place.offset.loaded(bias), *ticks)
            }
            _ => return None,
        };
        Some(XmlRecord::Switch { tag: tag(thread), address: address as u32, blocks: blocks as u32 })
    }
}

pub fn write(schedule: &Schedule, out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "<?xml version=\"1.0\" encoding=\"utf-8\" standalone=\"yes\"?>\n<COMPOSITE_STREAM>"
    )?;
    let (mut writer, mut exporter) = (Writer::default(), Exporter::new(schedule));
    let (mut own, mut number) = (Writer::first_line(schedule.version()), 0);
    let mut entity = |event: Option<XmlRecord>, own: &mut String| {
        let (tag, name, family, id, words, custom) = match event {
            Some(XmlRecord::Switch { tag, address, blocks }) => (
                tag,
                SWITCH,
                "SCHEDULER",
                66,
                vec![address, 0, 0, blocks],
                format!("from_eip(hex)={address:x}\nbb_count={blocks}\n"),
            ),
            Some(XmlRecord::Create { tag, new }) => {
                (tag, CREATE, "SCHEDULER", 67, vec![new as u32], String::new())
            }
            None => (0, "PREP_GDB_REST", "DSTREAM_ADMIN", 0, Vec::new(), String::new()),
        };
        let kind = if event.is_some() { "EVENT" } else { "ADMINISTRATIVE_EVENT" };
        writeln!(out, "<ENTITY number=\"{number}\" tag=\"{tag}\" time_std=\"0\" type=\"{kind}\">")?;
        writeln!(out, "<EVENT name=\"{name}\" family=\"{family}\" id=\"{id}\">")?;
        if !words.is_empty() {
            let bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
            writeln!(
                out,
                "<EXTRA_DATA format=\"base64\">\n{}\n</EXTRA_DATA>",
                BASE64_STANDARD.encode(bytes)
            )?;
        }
        write!(out, "<EXTRA_DATA format=\"custom\">\n{custom}")?;
        std::mem::take(own)
            .lines()
            .try_for_each(|line| writeln!(out, "{OWN_LINE}{}", escape(line)))?;
        number += 1;
        writeln!(out, "</EXTRA_DATA></EVENT>\n</ENTITY>")
    };
    for entry in schedule.entries() {
        own += &writer.lines(&entry);
        if let Some(event) = exporter.event(&entry) {
            entity(Some(event), &mut own)?;
        }
    }
    if !own.is_empty() {
        entity(None, &mut own)?;
    }
    writeln!(out, "</COMPOSITE_STREAM>")
}

/// The event that is being read.
#[derive(Default)]
struct Open {
    at: usize,
    tag: Option<String>,
    name: String,
    format: String,
    base64: String,
    custom: String,
}

impl Open {
    fn custom_value(&self, key: &str) -> Option<&str> {
        self.custom.lines().find_map(|line| {
            Some(line.trim().strip_prefix(key)?.trim_start().strip_prefix('=')?.trim())
        })
    }

    fn event(&self) -> Result<Option<XmlRecord>, Mistake> {
        if self.name != SWITCH && self.name != CREATE {
            return Ok(None);
        }
        let wrong = |what: &str| Mistake::new(self.at, format!("this {} event {what}", self.name));
        let tag = self
            .tag
            .as_ref()
            .and_then(|tag| tag.trim().parse().ok())
            .ok_or_else(|| wrong("needs a PID as its entity's tag"))?;
        let squeezed: String = self.base64.split_whitespace().collect();
        let bytes =
            BASE64_STANDARD.decode(squeezed).map_err(|_| wrong("has data that is not base64"))?;
        let words: Vec<u32> =
            bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
        if self.name == CREATE {
            let written =
                self.custom.lines().find_map(|line| line.rsplit('=').next()?.trim().parse().ok());
            let new = words
                .first()
                .copied()
                .or(written)
                .ok_or_else(|| wrong("does not say which thread is new"))?;
            return Ok(Some(XmlRecord::Create { tag, new: new.into() }));
        }
        let hex = |digits: &str| {
            u32::from_str_radix(digits.trim_start_matches("0x").trim_start_matches("0X"), 16).ok()
        };
        let written = (
            self.custom_value("from_eip(hex)").and_then(hex),
            self.custom_value("bb_count").and_then(|count| count.parse().ok()),
        );
        match (words.as_slice(), written) {
            (&[address, _, _, blocks], (a, b))
                if a.is_some_and(|a| a != address) || b.is_some_and(|b| b != blocks) =>
            {
                Err(wrong("has base64 and custom data that disagree"))
            }
            (&[address, _, _, blocks], _) | (&[], (Some(address), Some(blocks))) => {
                Ok(Some(XmlRecord::Switch { tag, address, blocks }))
            }
            _ => Err(wrong("needs four 32-bit words of base64 data")),
        }
    }
}

fn attribute(element: &BytesStart, name: &str) -> Option<String> {
    let found = element
        .attributes()
        .flatten()
        .find(|attribute| attribute.key.as_ref().eq_ignore_ascii_case(name.as_bytes()))?;
    Some(String::from_utf8_lossy(&found.value).into_owned())
}

/// The events with their offsets, and our own lines.
fn scan(text: &str) -> Result<(Vec<(usize, XmlRecord)>, String), Mistake> {
    let mut reader = quick_xml::Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut events, mut own, mut open, mut depth) =
        (Vec::new(), String::new(), Open::default(), 0);
    loop {
        let at = reader.buffer_position() as usize;
        let item = reader.read_event().map_err(|error| {
            Mistake::new(
                reader.error_position() as usize,
                format!("the XML is not well formed: {error}"),
            )
        })?;
        let content = match item {
            Xml::Start(element) => {
                depth += 1;
                match element.name().as_ref() {
                    _ if depth > MAX_NESTING => {
                        return Err(Mistake::new(
                            at,
                            format!("elements nest deeper than the limit of {MAX_NESTING}"),
                        ));
                    }
                    b"COMPOSITE_STREAM" => {}
                    _ if depth == 1 => {
                        return Err(Mistake::new(
                            at,
                            "this is not DataStreams XML: the root is not COMPOSITE_STREAM",
                        ));
                    }
                    b"ENTITY" => open.tag = attribute(&element, "tag"),
                    b"EVENT" => {
                        open = Open {
                            at,
                            tag: open.tag,
                            name: attribute(&element, "name").unwrap_or_default(),
                            ..Open::default()
                        }
                    }
                    b"EXTRA_DATA" => {
                        open.format = attribute(&element, "format").unwrap_or_default()
                    }
                    _ => {}
                }
                continue;
            }
            Xml::End(element) => {
                depth = depth.saturating_sub(1);
                open.format.clear();
                if element.name().as_ref() == b"EVENT" {
                    events.extend(open.event()?.map(|event| (open.at, event)));
                    own.extend(
                        open.custom
                            .lines()
                            .filter_map(|line| line.trim_start().strip_prefix(OWN_LINE))
                            .flat_map(|line| [line, "\n"]),
                    );
                }
                continue;
            }
            Xml::Text(content) => String::from_utf8_lossy(&content).into_owned(),
            Xml::CData(content) => String::from_utf8_lossy(&content).into_owned(),
            // Only the five predefined entities exist: none is ever fetched or expanded.
            Xml::GeneralRef(name) => {
                let reference = format!("&{};", String::from_utf8_lossy(&name));
                let resolved =
                    quick_xml::escape::unescape(&reference).map(|text| text.into_owned());
                resolved.map_err(|_| {
                    Mistake::new(
                        at,
                        format!("the entity {} is not supported", reference.escape_debug()),
                    )
                })?
            }
            Xml::Eof if depth > 0 => {
                return Err(Mistake::new(at, "the XML ends before its elements are closed"));
            }
            Xml::Eof => return Ok((events, own)),
            _ => continue,
        };
        match open.format.as_str() {
            "base64" => open.base64 += &content,
            "custom" => open.custom += &content,
            _ => {}
        }
    }
}

pub fn parse(text: &str) -> Result<Result<Schedule, String>, Mistake> {
    let (events, own) = scan(text)?;
    if own.is_empty() {
        return Schedule::build(|emit| import(&events, emit));
    }
    let in_own_lines = |mistake: Mistake| {
        let line = own[..mistake.at.min(own.len())].matches('\n').count();
        Mistake::new(text.match_indices(OWN_LINE).nth(line).map_or(0, |(at, _)| at), mistake.what)
    };
    let schedule =
        Schedule::build(|emit| text::parse(plain::lines(&own), emit)).map_err(in_own_lines)?;
    if let Ok(schedule) = &schedule {
        let mut exporter = Exporter::new(schedule);
        let mut expected = schedule.entries().filter_map(|entry| exporter.event(&entry));
        if let Some((at, _)) = events.iter().find(|(_, event)| expected.next() != Some(*event)) {
            return Err(Mistake::new(
                *at,
                "this event disagrees with its `prep_gdb` lines; to edit a schedule, convert it to text",
            ));
        }
    }
    Ok(schedule)
}

/// A foreign recording.
fn import(events: &[(usize, XmlRecord)], emit: &mut dyn FnMut(Entry)) -> Result<(), Mistake> {
    let tags: rustc_hash::FxHashSet<u64> = events
        .iter()
        .map(|(_, XmlRecord::Switch { tag, .. } | XmlRecord::Create { tag, .. })| *tag)
        .collect();
    let mut numbers: FxHashMap<u64, ThreadId> = FxHashMap::default();
    let first_creator = events.iter().find_map(|(_, event)| match event {
        XmlRecord::Create { tag, .. } => Some(*tag),
        XmlRecord::Switch { .. } => None,
    });
    numbers.extend(first_creator.map(|tag| (tag, ThreadId::MAIN)));
    // A new thread's id need not be its PID. Such threads are matched to PIDs as those appear.
    let (mut count, mut unmatched, mut switches) =
        (numbers.len() as u32, std::collections::VecDeque::new(), 0);
    let created = |(_, event): &(usize, XmlRecord)| match event {
        XmlRecord::Create { new, .. } => Some(*new),
        XmlRecord::Switch { .. } => None,
    };
    for new in events.iter().filter_map(created) {
        count += 1;
        if tags.contains(&new) {
            numbers.entry(new).or_insert(ThreadId(count));
        } else {
            unmatched.push_back(ThreadId(count));
        }
    }
    let mut born = 1;
    for &(_, event @ (XmlRecord::Switch { tag, .. } | XmlRecord::Create { tag, .. })) in events {
        let thread = *numbers.entry(tag).or_insert_with(|| {
            unmatched.pop_front().unwrap_or_else(|| {
                count += 1;
                ThreadId(count)
            })
        });
        emit(match event {
            XmlRecord::Create { .. } => {
                born += 1;
                Entry::Birth(Birth {
                    parent: thread.min(ThreadId(born - 1)),
                    function: String::new(),
                })
            }
            XmlRecord::Switch { address, blocks, .. } => {
                switches += 1;
                Entry::Turn(Turn::Directive(Directive {
                    thread,
                    until: Until::Address { address: address.into(), blocks: blocks.into() },
                }))
            }
        });
    }
    if switches == 0 {
        Err(Mistake::new(0, format!("the XML has no {SWITCH} event")))
    } else {
        Ok(())
    }
}
