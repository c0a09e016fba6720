//! Types from DWARF: what lies where in a variable, and what people call that part.

use std::fmt::Write;
use std::ops::Range;

use gimli::{AttributeValue, DebuggingInformationEntry, UnitOffset, UnitRef};

use super::dwarf::Reader;

/// How deeply types are followed. Damaged debug information can have one that contains itself.
pub(super) const MAX_DEPTH: usize = 32;
/// The namespaces of the languages' own libraries.
const LIBRARIES: [&str; 4] = ["std", "core", "alloc", "__gnu_cxx"];

pub(super) type DebugEntry = DebuggingInformationEntry<Reader>;

/// An expression for some memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Named {
    pub text: String,
    /// Its type says so.
    pub is_atomic: bool,
    pub is_volatile: bool,
}

/// The types of one unit.
pub(super) struct Types<'a> {
    pub unit: UnitRef<'a, Reader>,
    pub is_rust: bool,
    /// The entries of the library's namespaces. Without these, a path ends at the first member with an underscore.
    libraries: Option<Vec<Range<UnitOffset>>>,
}

pub(super) struct Member {
    pub start: u64,
    pub name: String,
    /// It is the inside of a library's type, or a base class.
    pub is_hidden: bool,
    pub entry: DebugEntry,
}

pub(super) fn number(entry: &DebugEntry, attribute: gimli::DwAt) -> Option<u64> {
    entry.attr_value(attribute)?.udata_value()
}

pub(super) fn is_pointer(kind: &DebugEntry) -> bool {
    [gimli::DW_TAG_pointer_type, gimli::DW_TAG_reference_type, gimli::DW_TAG_rvalue_reference_type]
        .contains(&kind.tag())
}

impl<'a> Types<'a> {
    /// For naming static variables, which happens too often to look for namespaces.
    pub fn plain(unit: UnitRef<'a, Reader>) -> Self {
        Self { unit, is_rust: false, libraries: None }
    }

    pub fn of(unit: UnitRef<'a, Reader>) -> Option<Self> {
        let (types, root) = (Self::plain(unit), unit.entries().next_dfs().ok()??.clone());
        let top = types.children(&root);
        let ends = top.iter().skip(1).map(DebugEntry::offset).chain([UnitOffset(usize::MAX)]);
        let is_library = |entry: &DebugEntry| {
            entry.tag() == gimli::DW_TAG_namespace
                && types.name(entry).is_some_and(|name| LIBRARIES.contains(&name.as_str()))
        };
        let libraries = top
            .iter()
            .zip(ends)
            .filter(|(entry, _)| is_library(entry))
            .map(|(entry, end)| entry.offset()..end);
        let is_rust = root.attr_value(gimli::DW_AT_language)
            == Some(AttributeValue::Language(gimli::DW_LANG_Rust));
        Some(Self { unit, is_rust, libraries: Some(libraries.collect()) })
    }

    pub fn follow(&self, entry: &DebugEntry, attribute: gimli::DwAt) -> Option<DebugEntry> {
        match entry.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => self.unit.entry(offset).ok(),
            _ => None,
        }
    }

    /// The entry that has a variable's name and type.
    pub fn declaration(&self, variable: &DebugEntry) -> DebugEntry {
        let origin = [gimli::DW_AT_specification, gimli::DW_AT_abstract_origin]
            .into_iter()
            .find_map(|link| self.follow(variable, link));
        origin.unwrap_or_else(|| variable.clone())
    }

    pub fn name(&self, entry: &DebugEntry) -> Option<String> {
        Some(
            self.unit
                .attr_string(entry.attr_value(gimli::DW_AT_name)?)
                .ok()?
                .to_string_lossy()
                .into_owned(),
        )
    }

    /// The type of `entry`, and then those that it stands for.
    fn aliases(&self, entry: &DebugEntry) -> impl Iterator<Item = DebugEntry> {
        let aliases = [
            gimli::DW_TAG_typedef,
            gimli::DW_TAG_const_type,
            gimli::DW_TAG_volatile_type,
            gimli::DW_TAG_restrict_type,
            gimli::DW_TAG_atomic_type,
        ];
        let next = move |kind: &DebugEntry| {
            aliases.contains(&kind.tag()).then(|| self.follow(kind, gimli::DW_AT_type))?
        };
        std::iter::successors(self.follow(entry, gimli::DW_AT_type), next).take(MAX_DEPTH)
    }

    /// The type of `entry`, without typedefs and qualifiers.
    pub fn type_of(&self, entry: &DebugEntry) -> Option<DebugEntry> {
        self.aliases(entry).last()
    }

    pub fn children(&self, parent: &DebugEntry) -> Vec<DebugEntry> {
        let mut found = Vec::new();
        if let Ok(mut tree) = self.unit.entries_tree(Some(parent.offset()))
            && let Ok(root) = tree.root()
        {
            let mut children = root.children();
            while let Ok(Some(child)) = children.next() {
                found.push(child.entry().clone());
            }
        }
        found
    }

    /// For each dimension, outermost first.
    fn lengths(&self, array: &DebugEntry) -> Vec<Option<u64>> {
        let length = |range: &DebugEntry| {
            number(range, gimli::DW_AT_count)
                .or_else(|| number(range, gimli::DW_AT_upper_bound)?.checked_add(1))
        };
        self.children(array).iter().map(length).collect()
    }

    /// The size of the type of `entry`.
    pub fn size_of(&self, entry: &DebugEntry) -> Option<u64> {
        let (mut kind, mut count) = (self.type_of(entry)?, 1_u64);
        for _ in 0..MAX_DEPTH {
            if kind.tag() != gimli::DW_TAG_array_type {
                return number(&kind, gimli::DW_AT_byte_size)
                    .or(is_pointer(&kind).then_some(8))?
                    .checked_mul(count);
            }
            count = self
                .lengths(&kind)
                .into_iter()
                .try_fold(count, |count, length| count.checked_mul(length?))?;
            kind = self.type_of(&kind)?;
        }
        None
    }

    pub fn is_in_library(&self, kind: &DebugEntry) -> bool {
        self.libraries.iter().flatten().any(|range| range.contains(&kind.offset()))
    }

    /// None, unless it is a structure or a class.
    pub fn members(&self, record: &DebugEntry) -> Vec<Member> {
        let is_record =
            [gimli::DW_TAG_structure_type, gimli::DW_TAG_class_type].contains(&record.tag());
        let is_library = self.is_in_library(record);
        let member = |entry: DebugEntry| {
            let name = self.name(&entry).unwrap_or_default();
            let is_hidden = match self.is_rust {
                true => is_library,
                false => name.is_empty() || name.starts_with(if is_library { "_" } else { "__" }),
            };
            // The fields of a tuple.
            let name = if self.is_rust { name.trim_start_matches("__").to_owned() } else { name };
            Some(Member {
                start: number(&entry, gimli::DW_AT_data_member_location)?,
                name,
                is_hidden,
                entry,
            })
        };
        if is_record {
            self.children(record).into_iter().filter_map(member).collect()
        } else {
            Vec::new()
        }
    }

    /// `.lock` or `[2].balance`: the way from what has the type of `entry` to the `size` bytes `within` it.
    pub fn path(&self, entry: &DebugEntry, mut within: u64, size: u64) -> Named {
        let (mut path, mut entry) = (Named::default(), entry.clone());
        for _ in 0..MAX_DEPTH {
            path.is_atomic |=
                self.aliases(&entry).any(|alias| alias.tag() == gimli::DW_TAG_atomic_type);
            path.is_volatile |=
                self.aliases(&entry).any(|alias| alias.tag() == gimli::DW_TAG_volatile_type);
            let mut step = String::new();
            let inner = self.type_of(&entry).and_then(|kind| match kind.tag() {
                gimli::DW_TAG_array_type => self.element(kind, &mut within, &mut step),
                _ => self.member(&kind, &mut within, &mut step),
            });
            let Some(inner) =
                inner.filter(|inner| self.size_of(inner).is_none_or(|own| own >= size))
            else {
                break;
            };
            (path.text, entry) = (path.text + &step, inner);
        }
        path
    }

    fn element(
        &self,
        array: DebugEntry,
        within: &mut u64,
        path: &mut String,
    ) -> Option<DebugEntry> {
        let mut strides = vec![self.size_of(&array)?];
        for length in self.lengths(&array).into_iter().skip(1).rev() {
            strides.push(strides.last()?.checked_mul(length?)?);
        }
        for stride in strides.into_iter().rev() {
            write!(path, "[{}]", within.checked_div(stride)?).ok()?;
            *within %= stride;
        }
        Some(array)
    }

    fn member(
        &self,
        record: &DebugEntry,
        within: &mut u64,
        path: &mut String,
    ) -> Option<DebugEntry> {
        let is_around =
            |member: &Member| member.start <= *within && self.size_of(&member.entry) != Some(0);
        let member =
            self.members(record).into_iter().filter(is_around).max_by_key(|member| member.start)?;
        if self.libraries.is_none() && member.name.starts_with('_') {
            return None;
        } else if !member.is_hidden {
            write!(path, ".{}", member.name).ok()?;
        }
        *within -= member.start;
        Some(member.entry)
    }
}
