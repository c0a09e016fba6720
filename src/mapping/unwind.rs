//! Stacks from call frame information.

use super::Loaded;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use gimli::{
    BaseAddresses, CieOrFde, EhFrame, EhFrameOffset, LittleEndian, UnwindContext, UnwindSection,
};
use rustc_hash::FxHashMap;

use super::dwarf::Reader;
use super::image::Image;
use super::space::AddressSpace;
use crate::arch::{FrameRegisters, Link, UnwindRule};
use crate::schedule::Offset;

pub(super) struct FrameTable {
    section: EhFrame<Reader>,
    bases: BaseAddresses,
    functions: Vec<(Range<Offset>, usize)>,
    /// The entry for the way back from a signal begins a byte before its code, where no instruction does.
    early_starts: Vec<Offset>,
    /// The start of each function that has a table of call sites, and that table.
    pub exception_tables: Vec<(Offset, Offset)>,
    rules: Mutex<FxHashMap<Offset, Option<UnwindRule>>>,
}

impl FrameTable {
    pub fn read(image: &Image) -> Self {
        let (address, data) = image.section(".eh_frame").unwrap_or_default();
        let section = EhFrame::new(data, LittleEndian);
        let bases = BaseAddresses::default().set_eh_frame(address);
        let (mut functions, mut exception_tables, mut early_starts) =
            (Vec::new(), Vec::new(), Vec::new());
        let mut entries = section.entries(&bases);
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(fde) = partial.parse(EhFrame::cie_from_offset)
            {
                if let Some(gimli::Pointer::Direct(table)) = fde.lsda() {
                    exception_tables.push((Offset(fde.initial_address()), Offset(table)));
                }
                early_starts
                    .extend(fde.is_signal_trampoline().then_some(Offset(fde.initial_address())));
                functions
                    .push((Offset(fde.initial_address())..Offset(fde.end_address()), fde.offset()));
            }
        }
        functions.sort_by_key(|(range, _)| range.start);
        Self { section, bases, functions, early_starts, exception_tables, rules: Mutex::default() }
    }

    pub fn functions(&self) -> impl Iterator<Item = Range<Offset>> {
        self.functions.iter().map(|(range, _)| self.code_of(range))
    }

    fn code_of(&self, entry: &Range<Offset>) -> Range<Offset> {
        entry.start + u64::from(self.early_starts.contains(&entry.start))..entry.end
    }

    fn entry(&self, offset: Offset) -> Option<&(Range<Offset>, usize)> {
        let before = self.functions.partition_point(|(range, _)| range.start <= offset);
        self.functions[..before].last().filter(|(range, _)| range.contains(&offset))
    }

    pub fn function_around(&self, offset: Offset) -> Option<Range<Offset>> {
        Some(self.code_of(&self.entry(offset)?.0))
    }

    fn rule(&self, offset: Offset) -> Option<UnwindRule> {
        let mut rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        *rules.entry(offset).or_insert_with(|| self.work_out(offset))
    }

    fn work_out(&self, offset: Offset) -> Option<UnwindRule> {
        let at = EhFrameOffset(self.entry(offset)?.1);
        let fde = self.section.fde_from_offset(&self.bases, at, EhFrame::cie_from_offset).ok()?;
        if fde.is_signal_trampoline() {
            return Some(UnwindRule::Signal);
        }
        let mut context = UnwindContext::new();
        let row =
            fde.unwind_info_for_address(&self.section, &self.bases, &mut context, offset.0).ok()?;
        UnwindRule::of(row)
    }
}

/// The landing pads in a function's table of call sites, as the Itanium C++ ABI lays that out.
pub(super) fn landing_pads(function: Offset, table: &'static [u8]) -> Option<Vec<Offset>> {
    use gimli::Reader as _;
    let encoded = |table: &mut Reader, encoding: u8| match gimli::DwEhPe(encoding).format() {
        gimli::DW_EH_PE_uleb128 => table.read_uleb128().ok(),
        gimli::DW_EH_PE_udata4 | gimli::DW_EH_PE_sdata4 => table.read_u32().ok().map(u64::from),
        _ => table.read_u64().ok(),
    };
    let mut table = Reader::new(table, LittleEndian);
    // Compilers give the pads another base than the function only when they split it into sections.
    table.read_u8().ok().filter(|&base| base == gimli::DW_EH_PE_omit.0)?;
    if table.read_u8().ok()? != gimli::DW_EH_PE_omit.0 {
        table.read_uleb128().ok()?;
    }
    let (encoding, length) = (table.read_u8().ok()?, table.read_uleb128().ok()?);
    let (mut sites, mut pads) = (table.split(length as usize).ok()?, Vec::new());
    while !sites.is_empty() {
        let [_start, _length, pad] = [(); 3].map(|()| encoded(&mut sites, encoding));
        sites.read_uleb128().ok()?;
        pads.push(function + pad?);
    }
    Some(pads)
}

impl AddressSpace {
    /// The frames from `top` outwards. `word` reads the program's memory.
    pub fn unwind(
        &self,
        top: FrameRegisters,
        mut word: impl FnMut(u64) -> Option<u64>,
    ) -> impl Iterator<Item = FrameRegisters> {
        let (mut next, mut started) = (Some(top), false);
        std::iter::from_fn(move || {
            if std::mem::replace(&mut started, true) {
                next = self.caller(next?, &mut word);
            }
            next
        })
    }

    /// What a frame means for the place of a step.
    pub fn link(&self, frame: &FrameRegisters) -> Link {
        let inside = self.locate(frame.inside()).filter(|_| !self.is_users_code(frame.inside()));
        // The pthread stubs of our own library have no unwind tables, and their steps are at their entries.
        let at_entry = |module: &Loaded| {
            (module.is_preload() && !frame.called).then(|| UnwindRule::guess(frame))
        };
        let onward = inside
            .and_then(|(module, at)| module.image.frames().rule(at).or_else(|| at_entry(module)));
        Link { offset: self.place(frame.pc).offset.0, onward }
    }

    fn caller(
        &self,
        frame: FrameRegisters,
        word: &mut impl FnMut(u64) -> Option<u64>,
    ) -> Option<FrameRegisters> {
        let rule =
            self.locate(frame.inside()).and_then(|(module, at)| module.image.frames().rule(at));
        let caller = rule.unwrap_or(UnwindRule::guess(&frame)).caller_of(frame, word)?;
        (!caller.called || self.locate(caller.pc).is_some()).then_some(caller)
    }
}
