//! Stacks from call frame information.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use gimli::{
    BaseAddresses, CieOrFde, EhFrame, EhFrameOffset, LittleEndian, UnwindContext, UnwindSection,
};
use rustc_hash::FxHashMap;

use super::dwarf::Reader;
use super::image::Image;
use super::space::AddressSpace;
use crate::arch::{FrameRegisters, UnwindRule};
use crate::schedule::Offset;

pub(super) struct FrameTable {
    section: EhFrame<Reader>,
    bases: BaseAddresses,
    functions: Vec<(Range<Offset>, usize)>,
    rules: Mutex<FxHashMap<Offset, Option<UnwindRule>>>,
}

impl FrameTable {
    pub fn read(image: &Image) -> Self {
        let (address, data) = image.section(".eh_frame").unwrap_or_default();
        let section = EhFrame::new(data, LittleEndian);
        let bases = BaseAddresses::default().set_eh_frame(address);
        let mut functions = Vec::new();
        let mut entries = section.entries(&bases);
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(fde) = partial.parse(EhFrame::cie_from_offset)
            {
                functions
                    .push((Offset(fde.initial_address())..Offset(fde.end_address()), fde.offset()));
            }
        }
        functions.sort_by_key(|(range, _)| range.start);
        Self { section, bases, functions, rules: Mutex::default() }
    }

    pub fn functions(&self) -> impl Iterator<Item = Range<Offset>> {
        self.functions.iter().map(|(range, _)| range.clone())
    }

    fn entry(&self, offset: Offset) -> Option<&(Range<Offset>, usize)> {
        let before = self.functions.partition_point(|(range, _)| range.start <= offset);
        self.functions[..before].last().filter(|(range, _)| range.contains(&offset))
    }

    pub fn function_around(&self, offset: Offset) -> Option<Range<Offset>> {
        Some(self.entry(offset)?.0.clone())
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
