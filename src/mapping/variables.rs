//! Names for the parts of C and C++ variables with static storage, such as `accounts[2].lock`.

use std::fmt::Write;

use gimli::{AttributeValue, DebuggingInformationEntry, Dwarf, Reader as _, Unit, UnitOffset};
use rustc_hash::FxHashMap;

use super::dwarf::Reader;

/// Past this much debug information, indexing would hold up a recording for seconds.
const MAX_INDEXED: usize = 32 << 20;
/// How deeply types are followed. Damaged debug information can have one that contains itself.
const MAX_DEPTH: usize = 32;

type DebugEntry = DebuggingInformationEntry<Reader>;

#[derive(Default)]
pub(super) struct Variables {
    units: Vec<Unit<Reader>>,
    /// From a variable's offset in the module to its unit and entry.
    entries: FxHashMap<u64, (usize, UnitOffset)>,
}

impl Variables {
    pub fn index(dwarf: &Dwarf<Reader>) -> Self {
        let mut index = Self::default();
        if gimli::Section::reader(&dwarf.debug_info).len() > MAX_INDEXED {
            return index;
        }
        let mut headers = dwarf.units();
        while let Ok(Some(header)) = headers.next() {
            let Ok(unit) = dwarf.unit(header) else { continue };
            let mut cursor = unit.entries();
            while let Ok(Some(entry)) = cursor.next_dfs() {
                // Rust's fields are its library's internals, which say nothing to the reader.
                let language = entry.attr_value(gimli::DW_AT_language);
                if language == Some(AttributeValue::Language(gimli::DW_LANG_Rust)) {
                    break;
                }
                if let Some(offset) = static_offset(dwarf, &unit, entry) {
                    index.entries.insert(offset, (index.units.len(), entry.offset()));
                }
            }
            index.units.push(unit);
        }
        index
    }

    pub fn path(&self, dwarf: &Dwarf<Reader>, start: u64, mut within: u64) -> Option<String> {
        let &(unit, offset) = self.entries.get(&start)?;
        let unit = &self.units[unit];
        let variable = unit.entry(offset).ok()?;
        let variable = follow(unit, &variable, gimli::DW_AT_specification).unwrap_or(variable);
        let mut kind = type_of(unit, &variable)?;
        let mut path = String::new();
        for _ in 0..MAX_DEPTH {
            let inner = match kind.tag() {
                gimli::DW_TAG_array_type => element(unit, &kind, &mut within, &mut path),
                gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type => {
                    member(dwarf, unit, &kind, &mut within, &mut path)
                }
                _ => None,
            };
            let Some(inner) = inner else { break };
            kind = inner;
        }
        Some(path)
    }
}

fn static_offset(dwarf: &Dwarf<Reader>, unit: &Unit<Reader>, entry: &DebugEntry) -> Option<u64> {
    if entry.tag() != gimli::DW_TAG_variable {
        return None;
    }
    let mut bytes = entry.attr_value(gimli::DW_AT_location)?.exprloc_value()?.0;
    match gimli::Operation::parse(&mut bytes, unit.encoding()).ok()? {
        gimli::Operation::Address { address } => Some(address),
        gimli::Operation::AddressIndex { index } => dwarf.address(unit, index).ok(),
        _ => None,
    }
    .filter(|_| bytes.is_empty())
}

fn follow(unit: &Unit<Reader>, entry: &DebugEntry, attribute: gimli::DwAt) -> Option<DebugEntry> {
    match entry.attr_value(attribute)? {
        AttributeValue::UnitRef(offset) => unit.entry(offset).ok(),
        _ => None,
    }
}

/// The type of `entry`, without typedefs and qualifiers.
fn type_of(unit: &Unit<Reader>, entry: &DebugEntry) -> Option<DebugEntry> {
    let aliases = [
        gimli::DW_TAG_typedef,
        gimli::DW_TAG_const_type,
        gimli::DW_TAG_volatile_type,
        gimli::DW_TAG_atomic_type,
    ];
    let first = follow(unit, entry, gimli::DW_AT_type);
    std::iter::successors(first, |kind| follow(unit, kind, gimli::DW_AT_type))
        .take(MAX_DEPTH)
        .find(|kind| !aliases.contains(&kind.tag()))
}

fn number(entry: &DebugEntry, attribute: gimli::DwAt) -> Option<u64> {
    entry.attr_value(attribute)?.udata_value()
}

fn children(unit: &Unit<Reader>, parent: &DebugEntry) -> Vec<DebugEntry> {
    let mut found = Vec::new();
    if let Ok(mut tree) = unit.entries_tree(Some(parent.offset()))
        && let Ok(root) = tree.root()
    {
        let mut children = root.children();
        while let Ok(Some(child)) = children.next() {
            found.push(child.entry().clone());
        }
    }
    found
}

fn element(
    unit: &Unit<Reader>,
    array: &DebugEntry,
    within: &mut u64,
    path: &mut String,
) -> Option<DebugEntry> {
    let element = type_of(unit, array)?;
    let pointer = (element.tag() == gimli::DW_TAG_pointer_type).then_some(8);
    let mut strides = vec![number(&element, gimli::DW_AT_byte_size).or(pointer)?];
    for range in children(unit, array).iter().skip(1).rev() {
        let last = number(range, gimli::DW_AT_upper_bound);
        let length =
            number(range, gimli::DW_AT_count).or(last.and_then(|last| last.checked_add(1)))?;
        strides.push(strides.last()?.checked_mul(length)?);
    }
    for stride in strides.into_iter().rev() {
        write!(path, "[{}]", within.checked_div(stride)?).ok()?;
        *within %= stride;
    }
    Some(element)
}

fn member(
    dwarf: &Dwarf<Reader>,
    unit: &Unit<Reader>,
    record: &DebugEntry,
    within: &mut u64,
    path: &mut String,
) -> Option<DebugEntry> {
    let (start, member) = (children(unit, record).into_iter())
        .filter_map(|child| Some((number(&child, gimli::DW_AT_data_member_location)?, child)))
        .filter(|(start, _)| start <= within)
        .max_by_key(|(start, _)| *start)?;
    if let Some(name) = member.attr_value(gimli::DW_AT_name) {
        let name = dwarf.attr_string(unit, name).ok()?.to_string_lossy();
        // A leading underscore marks the inside of a library type, such as a mutex.
        if name.starts_with('_') {
            return None;
        }
        write!(path, ".{name}").ok()?;
    }
    *within -= start;
    type_of(unit, &member)
}
