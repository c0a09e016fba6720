//! Naming memory on the heap or a stack as a line of source would: `queue->head`, `job[10].done`.
//!
//! The variables in scope are followed through a few pointers, until one of them leads to the address.

use std::collections::VecDeque;
use std::ops::Range;

use gimli::{EvaluationResult, Expression, Location, Value};

use super::dwarf::Reader;
use super::types::{DebugEntry, MAX_DEPTH, Named, Types, is_pointer};
use crate::schedule::Offset;

/// A longer way would be a coincidence more often than a name. A pointer inside a library's type counts twice.
const MAX_POINTERS: usize = 4;
const MAX_OBJECTS: usize = 2000;
/// The members through which the C++ libraries' smart pointers, atomics and vectors hold what they stand for.
const OWNERS: [&str; 4] = ["_M_ptr", "_M_head_impl", "_M_p", "__ptr_"];
const VECTORS: [&str; 2] = ["_M_start", "__begin_"];

/// Memory that is to be named.
pub struct MemoryQuery {
    pub address: u64,
    pub size: u64,
    /// The allocation around it, if that is known. A pointer to its start may be an array.
    pub block: Option<Range<u64>>,
    /// A lock is not named by its guard.
    pub is_lock: bool,
}

/// A frame of a stopped thread, and the memory to find from it.
pub struct NameQuery<'a> {
    pub sought: MemoryQuery,
    /// Where the frame stands, and how many inlined calls further in that is.
    pub offset: Offset,
    pub inlined: usize,
    pub bias: u64,
    pub frame_address: Option<u64>,
    /// By its number in DWARF.
    pub register: &'a dyn Fn(u16) -> Option<u64>,
    pub word: &'a dyn Fn(u64) -> Option<u64>,
    /// The frame's line of source.
    pub line: &'a str,
}

#[derive(Clone, Copy)]
enum Stored {
    At(u64),
    /// It is in a register, or is computed.
    As(u64),
}

/// A variable, or what a pointer leads to.
struct Reached {
    /// Its expression or, with `is_behind_arrow`, the pointer's.
    text: String,
    is_behind_arrow: bool,
    /// In Rust, which has no arrow: the pointer is a smart or a raw one, and no reference.
    is_behind_owner: bool,
    /// An entry that has its type.
    entry: DebugEntry,
    stored: Stored,
    pointers: usize,
}

impl Reached {
    /// With a path such as `.head` or `[2]`.
    fn with(&self, path: &str) -> String {
        let text = &self.text;
        match (self.is_behind_arrow, path.strip_prefix('.')) {
            (false, _) if path.is_empty() && self.is_behind_owner => format!("*{text}"),
            (false, _) => format!("{text}{path}"),
            (true, Some(rest)) if text == "this" => rest.to_owned(),
            (true, Some(rest)) if !text.starts_with('*') => format!("{text}->{rest}"),
            (true, _) if path.is_empty() => format!("*{text}"),
            (true, _) => format!("(*{text}){path}"),
        }
    }
}

impl NameQuery<'_> {
    pub(super) fn mentions(&self, name: &str) -> bool {
        self.line.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == name)
    }
}

pub(super) struct Scope<'a> {
    pub types: Types<'a>,
    pub query: &'a NameQuery<'a>,
}

impl Scope<'_> {
    /// The functions and blocks around the frame's instruction, outermost first.
    fn blocks(&self) -> Vec<DebugEntry> {
        let tags = [
            gimli::DW_TAG_subprogram,
            gimli::DW_TAG_inlined_subroutine,
            gimli::DW_TAG_lexical_block,
        ];
        let (unit, mut found) = (self.types.unit, Vec::new());
        let mut cursor = unit.entries();
        while let Ok(Some(entry)) = cursor.next_dfs() {
            let Some(Ok(mut ranges)) = tags.contains(&entry.tag()).then(|| unit.die_ranges(entry))
            else {
                continue;
            };
            // Code that the linker has dropped begins at 0.
            if std::iter::from_fn(|| ranges.next().ok()?).any(|range| {
                range.begin > 0 && (range.begin..range.end).contains(&self.query.offset.0)
            }) {
                found.push(entry.clone());
            }
        }
        found
    }

    fn expression(&self, entry: &DebugEntry, attribute: gimli::DwAt) -> Option<Expression<Reader>> {
        let value = entry.attr_value(attribute)?;
        value.exprloc_value().or_else(|| {
            let mut list = self.types.unit.attr_locations(value).ok()??;
            let mut entries = std::iter::from_fn(|| list.next().ok()?);
            Some(
                entries
                    .find(|entry| {
                        (entry.range.begin..entry.range.end).contains(&self.query.offset.0)
                    })?
                    .data,
            )
        })
    }

    fn locate(
        &self,
        entry: &DebugEntry,
        attribute: gimli::DwAt,
        frame_base: Option<u64>,
    ) -> Option<Stored> {
        let (unit, query) = (self.types.unit, self.query);
        let mut evaluation = self.expression(entry, attribute)?.evaluation(unit.encoding());
        evaluation.set_max_iterations(MAX_OBJECTS as u32);
        let mut state = evaluation.evaluate().ok()?;
        while state != EvaluationResult::Complete {
            state = match state {
                EvaluationResult::RequiresRegister { register, .. } => {
                    evaluation.resume_with_register(Value::Generic((query.register)(register.0)?))
                }
                EvaluationResult::RequiresMemory { address, size: 8, .. } => {
                    evaluation.resume_with_memory(Value::Generic((query.word)(address)?))
                }
                EvaluationResult::RequiresFrameBase => {
                    evaluation.resume_with_frame_base(frame_base?)
                }
                EvaluationResult::RequiresCallFrameCfa => {
                    evaluation.resume_with_call_frame_cfa(query.frame_address?)
                }
                EvaluationResult::RequiresRelocatedAddress(offset) => {
                    evaluation.resume_with_relocated_address(Offset(offset).loaded(query.bias))
                }
                EvaluationResult::RequiresIndexedAddress { index, relocate: true } => evaluation
                    .resume_with_indexed_address(
                        Offset(unit.address(index).ok()?).loaded(query.bias),
                    ),
                _ => return None,
            }
            .ok()?;
        }
        match evaluation.as_result() {
            [whole] => match whole.location {
                Location::Address { address } => Some(Stored::At(address)),
                Location::Register { register } => (query.register)(register.0).map(Stored::As),
                Location::Value { value } => value.to_u64(u64::MAX).ok().map(Stored::As),
                _ => None,
            },
            _ => None,
        }
    }

    fn variable(&self, entry: &DebugEntry, frame_base: Option<u64>) -> Option<Reached> {
        let stored = self.locate(entry, gimli::DW_AT_location, frame_base)?;
        let entry = self.types.declaration(entry);
        let text = self.types.name(&entry).filter(|name| !name.starts_with("__"))?;
        Some(Reached {
            text,
            is_behind_arrow: false,
            is_behind_owner: false,
            entry,
            stored,
            pointers: 0,
        })
    }

    /// From the frame's own variables: those on its line, or else the others.
    pub fn name_by_locals(&self, is_on_line: bool) -> Option<Named> {
        let blocks = self.blocks();
        let (Stored::At(base) | Stored::As(base)) =
            self.locate(blocks.first()?, gimli::DW_AT_frame_base, None).unwrap_or(Stored::At(0));
        let own = blocks.iter().rev().scan(0, |depth, block| {
            let is_own = *depth == self.query.inlined;
            *depth += usize::from(block.tag() != gimli::DW_TAG_lexical_block);
            Some(is_own.then_some(block))
        });
        let variables = own.flatten().flat_map(|block| self.types.children(block));
        let roots = variables
            .filter_map(|entry| self.variable(&entry, Some(base).filter(|&base| base > 0)));
        self.search(
            roots
                .filter(|root| {
                    (root.text == "this" || self.query.mentions(&root.text)) == is_on_line
                })
                .collect(),
        )
    }

    pub fn name_by_static(&self, variable: &DebugEntry) -> Option<Named> {
        self.search([self.variable(variable, None)?].into())
    }

    fn search(&self, mut queue: VecDeque<Reached>) -> Option<Named> {
        for _ in 0..MAX_OBJECTS {
            let nearest = (0..queue.len()).min_by_key(|&index| queue[index].pointers)?;
            let object = queue.remove(nearest).filter(|object| object.pointers <= MAX_POINTERS)?;
            if let Stored::At(start) = object.stored
                && let Some(within) = self.query.sought.address.checked_sub(start)
                && within < self.types.size_of(&object.entry).unwrap_or(1)
            {
                let path = self.types.path(&object.entry, within, self.query.sought.size);
                return Some(Named { text: object.with(&path.text), ..path });
            }
            self.follow_pointers(&object, &object.entry, 0, "", (None, 0), &mut queue);
        }
        None
    }

    /// Adds what the pointers lead to that lie in a part of `object`. That part has the type of `entry`, and may be a hidden member.
    fn follow_pointers(
        &self,
        object: &Reached,
        entry: &DebugEntry,
        start: u64,
        path: &str,
        (hidden, depth): (Option<&str>, usize),
        queue: &mut VecDeque<Reached>,
    ) {
        let Some(kind) =
            self.types.type_of(entry).filter(|_| depth < MAX_DEPTH && queue.len() < MAX_OBJECTS)
        else {
            return;
        };
        for member in self.types.members(&kind) {
            let path =
                if member.is_hidden { path.to_owned() } else { format!("{path}.{}", member.name) };
            let inner = (member.is_hidden.then_some(member.name.as_str()), depth + 1);
            self.follow_pointers(
                object,
                &member.entry,
                start.wrapping_add(member.start),
                &path,
                inner,
                queue,
            );
        }
        let value = match object.stored {
            _ if !is_pointer(&kind) => None,
            Stored::At(address) => (self.query.word)(address.wrapping_add(start)),
            Stored::As(value) => Some(value).filter(|_| start == 0),
        };
        let is_vector = hidden.is_some_and(|name| VECTORS.contains(&name));
        let is_telling = (self.types.is_rust
            && !(self.query.sought.is_lock && hidden.is_some_and(|name| name.ends_with("lock"))))
            || is_vector
            || hidden.is_none_or(|name| OWNERS.contains(&name));
        let Some(value) = value.filter(|&value| value != 0 && is_telling) else { return };
        let (text, size) = (
            if self.types.is_rust { format!("{}{path}", object.text) } else { object.with(path) },
            self.types.size_of(&kind).unwrap_or(0),
        );
        let block = self.query.sought.block.as_ref().filter(|block| {
            block.start == value && size >= self.query.sought.size.max(1) && !self.types.is_rust
        });
        let index = block
            .filter(|block| is_vector || (block.end - value) / size > 1)
            .map(|_| (self.query.sought.address - value) / size);
        if is_vector && index.is_none() {
            return;
        }
        let is_raw = self.types.name(&kind).is_some_and(|name| name.starts_with('*'));
        queue.push_back(Reached {
            text: index.map_or_else(|| text.clone(), |index| format!("{text}[{index}]")),
            is_behind_arrow: index.is_none()
                && !self.types.is_rust
                && kind.tag() == gimli::DW_TAG_pointer_type,
            is_behind_owner: self.types.is_rust && (hidden.is_some() || is_raw),
            stored: Stored::At(value + index.unwrap_or(0) * size),
            entry: kind,
            pointers: object.pointers + 1 + usize::from(hidden.is_some()),
        });
    }
}
