//! A module's symbol tables.

use std::borrow::Cow;

use object::{
    Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationTarget, SymbolKind,
};
use rustc_hash::FxHashMap;

use super::image::Elf;
use crate::arch::RESOLVED_RELOCATION;
use crate::schedule::Offset;

#[derive(Clone, Copy)]
pub struct Symbol {
    pub offset: Offset,
    pub size: u64,
    pub raw_name: &'static str,
}

impl Symbol {
    pub fn name(&self) -> String {
        demangle(self.raw_name)
    }
}

pub struct Symbols {
    functions: Vec<Symbol>,
    variables: Vec<Symbol>,
    /// The function that each slot of the global offset table is bound to.
    slots: FxHashMap<Offset, &'static str>,
}

impl Symbols {
    /// `unstripped` has the full table, where that was moved to a debug file.
    pub(super) fn read(elf: &Elf, unstripped: &Elf) -> Self {
        let of_kind = |kind: SymbolKind| {
            let mut found: Vec<Symbol> = (unstripped.symbols().chain(elf.dynamic_symbols()))
                .filter(|symbol| symbol.kind() == kind && symbol.is_definition())
                .filter_map(|symbol| {
                    let raw_name = symbol.name().ok()?.split('@').next()?;
                    Some(Symbol { offset: Offset(symbol.address()), size: symbol.size(), raw_name })
                })
                .collect();
            // Of several names for one address, the last is the public one: the one without `_`.
            found.sort_by_key(|s| (s.offset, !s.raw_name.starts_with('_'), !s.raw_name.len()));
            found
        };
        let table = elf.dynamic_symbol_table();
        let slots = (elf.dynamic_relocations().into_iter().flatten())
            .filter_map(|(slot, relocation)| match relocation.target() {
                RelocationTarget::Symbol(index) => {
                    Some((Offset(slot), table.as_ref()?.symbol_by_index(index).ok()?.name().ok()?))
                }
                _ => None,
            })
            .chain(resolved_slots(elf, unstripped))
            .collect();
        Self { functions: of_kind(SymbolKind::Text), variables: of_kind(SymbolKind::Data), slots }
    }

    pub fn function_at(&self, offset: Offset) -> Option<Symbol> {
        covering(&self.functions, offset)
    }

    pub fn variable_at(&self, offset: Offset) -> Option<Symbol> {
        covering(&self.variables, offset)
    }

    pub fn functions(&self) -> &[Symbol] {
        &self.functions
    }

    pub fn function_named(&self, name: &str) -> Option<Symbol> {
        self.functions.iter().find(|symbol| symbol.raw_name == name).copied()
    }

    pub fn variable_named(&self, name: &str) -> Option<Symbol> {
        self.variables.iter().find(|symbol| symbol.raw_name == name).copied()
    }

    pub fn slot(&self, offset: Offset) -> Option<&'static str> {
        self.slots.get(&offset).copied()
    }
}

/// The slots that a static program fills in as it starts, by asking a resolver which `strcpy` suits the
/// processor. The resolver has the function's own name.
fn resolved_slots(elf: &Elf, unstripped: &Elf) -> Vec<(Offset, &'static str)> {
    let table = elf
        .section_by_name(".rela.plt")
        .and_then(|section| section.data().ok())
        .unwrap_or_default();
    let words: Vec<u64> =
        table.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
    let slots: FxHashMap<u64, u64> = words
        .as_chunks()
        .0
        .iter()
        .filter(|[_, kind, _]| *kind == RESOLVED_RELOCATION)
        .map(|&[slot, _, resolver]| (resolver, slot))
        .collect();
    let named = unstripped.symbols().take_while(|_| !slots.is_empty());
    let mut named: Vec<_> = named
        .filter_map(|symbol| Some((Offset(*slots.get(&symbol.address())?), symbol.name().ok()?)))
        .collect();
    // The last name of a slot counts, and the shortest is the public one.
    named.sort_by_key(|(_, name)| std::cmp::Reverse(name.len()));
    named
}

fn covering(sorted: &[Symbol], offset: Offset) -> Option<Symbol> {
    let symbol = sorted[..sorted.partition_point(|symbol| symbol.offset <= offset)].last()?;
    (offset - symbol.offset < symbol.size.max(1)).then_some(*symbol)
}

/// A name as the source spells it: no parameter list, and none of the suffixes of optimised clones.
pub fn demangle(raw: &str) -> String {
    let mangled = raw.starts_with("_Z") || raw.starts_with("_R");
    if !mangled {
        return raw.split('.').next().unwrap_or(raw).to_owned();
    }
    let name = addr2line::demangle_auto(Cow::Borrowed(raw), None);
    let name = name.split(" [clone").next().unwrap_or_default();
    let name = name.strip_suffix(" const").unwrap_or(name);
    let mut depth = 0;
    for (index, character) in name.char_indices().rev() {
        depth += i32::from(character == ')') - i32::from(character == '(');
        if depth == 0 {
            return if character == '(' { &name[..index] } else { name }.to_owned();
        }
    }
    name.to_owned()
}

#[cfg(test)]
mod tests {
    use super::demangle;

    #[test]
    fn names_read_as_in_the_source() {
        assert_eq!(demangle("_ZN5Queue3popEi"), "Queue::pop");
        assert_eq!(demangle("_ZNK5Queue4sizeEv"), "Queue::size");
        assert_eq!(demangle("worker.constprop.0"), "worker");
        assert_eq!(demangle("_ZN4race4main17h0123456789abcdefE"), "race::main");
    }
}
