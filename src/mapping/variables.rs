//! Names for the parts of C and C++ variables with static storage, such as `accounts[2].lock`.

use gimli::{AttributeValue, Dwarf, Reader as _, Unit, UnitOffset};
use rustc_hash::FxHashMap;

use super::dwarf::Reader;
use super::locals::{NameQuery, Scope};
use super::types::{DebugEntry, Named, Types};

/// Past this much debug information, indexing would hold up a recording for seconds.
const MAX_INDEXED: usize = 32 << 20;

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

    fn entry<'a>(
        &'a self,
        dwarf: &'a Dwarf<Reader>,
        (unit, offset): (usize, UnitOffset),
    ) -> Option<(Types<'a>, DebugEntry)> {
        Some((Types::plain(self.units[unit].unit_ref(dwarf)), self.units[unit].entry(offset).ok()?))
    }

    pub fn path(&self, dwarf: &Dwarf<Reader>, start: u64, within: u64) -> Option<Named> {
        let (types, variable) = self.entry(dwarf, *self.entries.get(&start)?)?;
        let declaration = types.declaration(&variable);
        types.type_of(&declaration).map(|_| types.path(&declaration, within, 1))
    }

    /// Through the pointers in a variable that the query's line mentions.
    pub fn name_of(&self, dwarf: &Dwarf<Reader>, query: &NameQuery) -> Option<Named> {
        self.entries.values().find_map(|&at| {
            let (types, variable) = self.entry(dwarf, at)?;
            types.name(&types.declaration(&variable)).filter(|name| query.mentions(name))?;
            Scope { types: Types::of(types.unit)?, query }.name_by_static(&variable)
        })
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
