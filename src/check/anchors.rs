//! Finding a schedule's places in another build.
//!
//! A line is looked for by the fingerprint of its text and by its function. If the text has changed,
//! as it does in a fix, the same variable in the same function will do.

use std::collections::BTreeSet;
use std::path::Path;

use crate::core::Kind;
use crate::core::Op;
use crate::mapping::{AddressSpace, Frame, line_fingerprint, source_line};
use crate::observe::accesses_on_lines;
use crate::schedule::{Place, Schedule, Site, Source, Turn};

/// What the new build does, as its runs have shown it.
pub type Sighted = [Site];

/// A site of the old build, and what it is in the new one.
#[derive(Clone, Debug)]
pub struct Anchor {
    pub old: Site,
    pub new: Option<Source>,
    /// The text of the line is the same.
    pub by_text: bool,
}

/// The name without its namespaces, which differ between compilers, and without its member path.
fn short(name: &str) -> &str {
    let name = name.split(['<', '[', '.', '+', '(']).next().unwrap_or(name);
    name.rsplit("::").find(|part| !part.starts_with('{')).unwrap_or(name)
}

pub fn same_name(a: &str, b: &str) -> bool {
    short(a) == short(b)
}

fn is_access(operation: &str) -> bool {
    ["read", "write", "update", "atomic"].contains(&operation)
}

fn same_kind(a: &str, b: &str) -> bool {
    a == b || (is_access(a) && is_access(b))
}

impl Anchor {
    /// The end of a thread or of the program is there in every build.
    pub fn is_end(&self) -> bool {
        self.old.operation == "exit"
    }

    pub fn is_on_line(&self, site: &Site) -> bool {
        let same_line = |new: &Source| match new.line {
            0 => same_name(&new.function, &site.source.function),
            line => line == site.source.line && new.file == site.source.file,
        };
        if self.is_end() {
            site.operation == "exit"
        } else {
            self.new.as_ref().is_some_and(same_line)
        }
    }

    /// Whether a site does what this one did, as far as that can be told without running it.
    pub fn has_operation_of(&self, site: &Site) -> bool {
        same_kind(&self.old.operation, &site.operation)
    }

    /// Whether this is the very operation. `stores` says that the old one was the second half of an update.
    pub fn is_operation(&self, site: &Site, op: &Op, stores: bool) -> bool {
        let same_variable = self.old.variable.is_empty()
            || site.variable.is_empty()
            || same_name(&self.old.variable, &site.variable);
        let same_operation = match (self.old.operation.as_str(), op.kind) {
            (old, Kind::Atomic) if is_access(old) => true,
            ("update", Kind::Read | Kind::Load) => !stores,
            ("update", Kind::Write) => stores,
            ("read" | "atomic", Kind::Read | Kind::Load) | ("write" | "atomic", Kind::Write) => {
                true
            }
            (old, _) => !is_access(old) && old == site.operation,
        };
        self.is_on_line(site) && same_variable && same_operation
    }
}

/// The new build's lines.
pub struct Lines(Vec<(Source, Vec<u64>)>);

impl Lines {
    /// Only those whose text is among `wanted`.
    pub fn find(space: &AddressSpace, wanted: &BTreeSet<u32>) -> Self {
        let with_text = space.users_lines().into_iter().filter(|((file, line), _)| {
            source_line(file, *line).is_some_and(|text| wanted.contains(&line_fingerprint(&text)))
        });
        // A macro can put several functions on one line.
        let mut lines: Vec<(Source, Vec<u64>)> = Vec::new();
        for ((_, line), addresses) in with_text {
            for address in addresses {
                let frame = space.frames_at(address).into_iter().find(|frame| frame.line == line);
                let Some(source) = frame.map(|frame| frame.source()) else { continue };
                match lines.iter_mut().find(|known| known.0 == source) {
                    Some(known) => known.1.push(address),
                    None => lines.push((source, vec![address])),
                }
            }
        }
        Self(lines)
    }

    /// The code of an anchor's line. If the line has gone, it is the entry of its function, provided that this
    /// is still in a file of the same name and is not `main`, which every program has.
    pub fn code_of(&self, space: &AddressSpace, anchor: &Anchor) -> Vec<Place> {
        let old = &anchor.old.source;
        let is_kept = |entry: &u64| {
            space
                .frames_at(*entry)
                .last()
                .is_some_and(|frame| frame.file.file_name() == Path::new(&old.file).file_name())
        };
        let addresses: Vec<u64> = match &anchor.new {
            Some(new) => self
                .0
                .iter()
                .filter(|(source, _)| source == new)
                .flat_map(|(_, addresses)| addresses.clone())
                .collect(),
            None if short(&old.function) == "main" || old.line == 0 => Vec::new(),
            None => space.function_addresses(&old.function).into_iter().filter(is_kept).collect(),
        };
        addresses.into_iter().map(|address| space.place(address)).collect()
    }

    /// Instructions to add to the scheduling points, whether they still race or not.
    pub fn accesses(&self, space: &AddressSpace, anchors: &[Anchor]) -> Vec<Place> {
        let is_anchored = |source: &Source| {
            anchors.iter().any(|anchor| !anchor.is_end() && anchor.new.as_ref() == Some(source))
        };
        let addresses: Vec<u64> = self
            .0
            .iter()
            .filter(|(source, _)| is_anchored(source))
            .flat_map(|(_, addresses)| addresses)
            .copied()
            .collect();
        accesses_on_lines(space, &addresses, |address| {
            let frames = space.frames_at(address);
            Frame::most_telling(&frames).is_some_and(|index| is_anchored(&frames[index].source()))
        })
    }
}

/// A site that is not found itself goes where another on its line has gone.
pub fn resolve_all(old: &[&Site], lines: &Lines, sighted: &Sighted) -> Vec<Anchor> {
    let alone: Vec<Anchor> = old.iter().map(|site| resolve(site, lines, sighted)).collect();
    let with_neighbours = |anchor: &Anchor| {
        let neighbours = alone.iter().filter(|other| other.old.source == anchor.old.source);
        let new = [anchor].into_iter().chain(neighbours).find_map(|other| other.new.clone());
        Anchor { new, ..anchor.clone() }
    };
    alone.iter().map(with_neighbours).collect()
}

fn resolve(old: &Site, lines: &Lines, sighted: &Sighted) -> Anchor {
    let was = &old.source;
    let nearest = |sources: Vec<&Source>| {
        sources
            .into_iter()
            .min_by_key(|source| (source.file != was.file, source.line.abs_diff(was.line)))
            .cloned()
    };
    let in_function = |source: &Source| same_name(&source.function, &was.function);
    let same_variable =
        |site: &Site| !old.variable.is_empty() && same_name(&old.variable, &site.variable);
    let by_text = || {
        lines
            .0
            .iter()
            .map(|(source, _)| source)
            .chain(sighted.iter().map(|site| &site.source))
            .filter(|source| source.fingerprint == was.fingerprint && was.fingerprint != 0)
    };
    let sighted_where = |fits: &dyn Fn(&Site) -> bool| {
        nearest(sighted.iter().filter(|site| fits(site)).map(|site| &site.source).collect())
    };
    // Of two lines with the same text in one function, the one that was seen doing the same thing.
    let by_text = sighted_where(&|site| {
        site.source.fingerprint == was.fingerprint
            && was.fingerprint != 0
            && in_function(&site.source)
            && same_kind(&site.operation, &old.operation)
    })
    .or_else(|| nearest(by_text().filter(|source| in_function(source)).collect()))
    .or_else(|| {
        sighted_where(&|site| {
            site.source.fingerprint == was.fingerprint
                && was.fingerprint != 0
                && same_variable(site)
        })
    });
    let by_meaning = || {
        sighted_where(&|site| {
            in_function(&site.source) && same_variable(site) && site.operation == old.operation
        })
        .or_else(|| sighted_where(&|site| in_function(&site.source) && same_variable(site)))
        .or_else(|| {
            // The function is still there, and has left the operation to a helper.
            sighted_where(&|site| in_function(&site.source))?;
            sighted_where(&|site| same_variable(site) && site.operation == old.operation)
        })
        .or_else(|| {
            sighted_where(&|site| {
                in_function(&site.source)
                    && old.variable.is_empty()
                    && site.variable.is_empty()
                    && same_kind(&site.operation, &old.operation)
            })
        })
    };
    Anchor { old: old.clone(), by_text: by_text.is_some(), new: by_text.or_else(by_meaning) }
}

/// The sites that the failure depends on: where it preempts, and its deciding pair.
pub fn essential_sites(schedule: &Schedule) -> Vec<Site> {
    // A slice that its own thread follows was only cut in two, as it is before a signal.
    let pairs = schedule.turns().zip(schedule.turns().skip(1));
    let preempted = pairs.filter_map(|(turn, next)| match turn {
        Turn::Slice(slice) if slice.end.is_preemption() && next.thread() != slice.thread => {
            Some(slice.site)
        }
        _ => None,
    });
    let mut sites: Vec<Site> = preempted
        .collect::<BTreeSet<u32>>()
        .into_iter()
        .map(|index| schedule.sites[index as usize].clone())
        .collect();
    sites.extend(
        schedule
            .finding
            .iter()
            .flat_map(|finding| finding.pair.iter().chain(&finding.waits))
            .map(|witness| witness.site.clone()),
    );
    sites
}
