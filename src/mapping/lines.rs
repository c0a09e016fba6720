//! From source lines and function names to addresses.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::space::AddressSpace;
use crate::arch::Instruction;

impl AddressSpace {
    /// Where a line begins: its first instruction in each function, and in each inlined copy of one.
    /// `None` if no loaded module has the file. `file` is matched against the end of a path.
    pub fn line_addresses(&self, file: &str, line: u32) -> Option<Vec<u64>> {
        let wanted = super::portable_path(Path::new(file));
        let (mut firsts, mut known) = (BTreeMap::new(), false);
        for module in self.modules().iter().filter(|module| module.is_own()) {
            let Some(debug_info) = module.image.debug_info() else { continue };
            let mut starts = Vec::new();
            debug_info.for_each_range(module.image.extent(), |range| {
                if Path::new(range.file).ends_with(&wanted) {
                    known = true;
                    starts.extend((range.line == line).then_some(range.offsets.start));
                }
            });
            for offset in starts {
                let callers: Vec<u32> =
                    debug_info.lines_at(offset).iter().skip(1).map(|caller| caller.line).collect();
                let function =
                    module.image.function_around(offset).map(|range| module.address(range.start));
                let first = firsts.entry((function, callers)).or_insert(u64::MAX);
                *first = module.address(offset).min(*first);
            }
        }
        known.then(|| firsts.into_values().collect())
    }

    /// Every line of the user's own source that has code, with the addresses where that begins.
    pub fn users_lines(&self) -> BTreeMap<(PathBuf, u32), Vec<u64>> {
        let mut lines: BTreeMap<_, Vec<u64>> = BTreeMap::new();
        for module in self.modules().iter().filter(|module| module.is_own()) {
            let Some(debug_info) = module.image.debug_info() else { continue };
            debug_info.for_each_range(module.image.extent(), |range| {
                if super::Author::of_file(range.file) == super::Author::User {
                    lines
                        .entry((range.file.into(), range.line))
                        .or_default()
                        .push(module.address(range.offsets.start));
                }
            });
        }
        lines
    }

    /// Whether the instruction before this address belongs to another line.
    pub fn begins_line(&self, address: u64) -> bool {
        let line = |address: u64| self.frames_at(address).first().map(|frame| frame.line);
        line(address) != line(address - 1)
    }

    /// The instructions of one kind in the function around an address.
    fn in_function(
        &self,
        address: u64,
        wanted: fn(&Instruction) -> bool,
    ) -> impl Iterator<Item = u64> {
        let function = self.locate(address).and_then(|(module, offset)| {
            Some(module.image.instructions(module.image.function_around(offset)?, module.bias))
        });
        let instructions = function.into_iter().flatten();
        instructions.filter(wanted).map(|found| found.address())
    }

    /// The instruction that ends at an address, as decoding its function from the start finds it.
    pub fn instruction_before(&self, end: u64) -> Option<u64> {
        self.in_function(end.checked_sub(1)?, |_| true).take_while(|&start| start < end).last()
    }

    pub fn transitions_in_function(&self, address: u64) -> impl Iterator<Item = u64> {
        self.in_function(address, Instruction::is_system_call)
    }

    /// Where control comes back into the function without a return: after `setjmp`, and in `catch` blocks.
    pub fn landings_in_function(&self, address: u64) -> impl Iterator<Item = u64> {
        let ends = self.in_function(address, Instruction::is_call);
        ends.filter_map(|call| Some(self.instruction(call)?.end())).filter(|&end| {
            self.callee_name(end)
                .is_some_and(|name| name.contains("setjmp") || name.contains("__cxa_begin_catch"))
        })
    }

    pub fn tick_traps_in_function(&self, address: u64) -> impl Iterator<Item = u64> {
        self.in_function(address, Instruction::is_trap)
            .filter(|&trap| self.tick_exit(trap) == Some(trap + 1))
    }

    /// The entries of the user's functions with this name, with or without their namespaces, or else
    /// that of a library's.
    pub fn function_addresses(&self, name: &str) -> Vec<u64> {
        let (last, qualified) = (name.rsplit("::").next().unwrap_or(name), format!("::{name}"));
        let mut found = Vec::new();
        for module in self.modules().iter().filter(|module| module.is_own()) {
            let candidates = module
                .image
                .symbols()
                .functions()
                .iter()
                .filter(|symbol| symbol.raw_name.contains(last));
            let named = candidates
                .filter(|symbol| !symbol.raw_name.ends_with(".cold"))
                .filter(|symbol| symbol.name() == name || symbol.name().ends_with(&qualified));
            found.extend(named.map(|symbol| module.address(symbol.offset)));
        }
        if found.is_empty() {
            found.extend(self.function_named(name));
        }
        found.dedup();
        found
    }
}
