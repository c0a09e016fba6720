//! Stacks from call frame information. Only `rsp` and `rbp` are tracked: compilers define the frame
//! by one of the two.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameOffset, LittleEndian, RegisterRule,
    UnwindContext, UnwindSection, X86_64,
};
use rustc_hash::FxHashMap;

use super::dwarf::Reader;
use super::image::Image;
use super::space::AddressSpace;

/// Offsets of `rbp`, `rsp` and `rip` in the `ucontext_t` of a signal frame.
const SAVED_RBP: u64 = 120;
const SAVED_RSP: u64 = 160;
const SAVED_RIP: u64 = 168;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameRegisters {
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
    /// `pc` is a return address, so the call is the instruction before it.
    pub called: bool,
}

impl FrameRegisters {
    /// An address inside the instruction that this frame stands at.
    pub fn inside(&self) -> u64 {
        self.pc.wrapping_sub(self.called.into())
    }
}

#[derive(Clone, Copy)]
enum Rule {
    Frame { from_bp: bool, size: i64, saved_bp: Option<i64> },
    Signal,
    Outermost,
}

const LEAF: Rule = Rule::Frame { from_bp: false, size: 8, saved_bp: None };
const FRAME_POINTER: Rule = Rule::Frame { from_bp: true, size: 16, saved_bp: Some(-16) };

pub(super) struct FrameTable {
    section: EhFrame<Reader>,
    bases: BaseAddresses,
    functions: Vec<(Range<u64>, usize)>,
    rules: Mutex<FxHashMap<u64, Option<Rule>>>,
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
                functions.push((fde.initial_address()..fde.end_address(), fde.offset()));
            }
        }
        functions.sort_by_key(|(range, _)| range.start);
        Self { section, bases, functions, rules: Mutex::default() }
    }

    pub fn functions(&self) -> impl Iterator<Item = Range<u64>> {
        self.functions.iter().map(|(range, _)| range.clone())
    }

    fn entry(&self, offset: u64) -> Option<&(Range<u64>, usize)> {
        let before = self.functions.partition_point(|(range, _)| range.start <= offset);
        self.functions[..before].last().filter(|(range, _)| range.contains(&offset))
    }

    pub fn function_around(&self, offset: u64) -> Option<Range<u64>> {
        Some(self.entry(offset)?.0.clone())
    }

    fn rule(&self, offset: u64) -> Option<Rule> {
        let mut rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        *rules.entry(offset).or_insert_with(|| self.work_out(offset))
    }

    fn work_out(&self, offset: u64) -> Option<Rule> {
        let at = EhFrameOffset(self.entry(offset)?.1);
        let fde = self.section.fde_from_offset(&self.bases, at, EhFrame::cie_from_offset).ok()?;
        if fde.is_signal_trampoline() {
            return Some(Rule::Signal);
        }
        let mut context = UnwindContext::new();
        let row =
            fde.unwind_info_for_address(&self.section, &self.bases, &mut context, offset).ok()?;
        if matches!(row.register(X86_64::RA), None | Some(RegisterRule::Undefined)) {
            return Some(Rule::Outermost);
        }
        let saved_bp = match row.register(X86_64::RBP) {
            Some(RegisterRule::Offset(offset)) => Some(offset),
            _ => None,
        };
        match *row.cfa() {
            CfaRule::RegisterAndOffset { register: base @ (X86_64::RSP | X86_64::RBP), offset } => {
                Some(Rule::Frame { from_bp: base == X86_64::RBP, size: offset, saved_bp })
            }
            _ => None,
        }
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
        let mut at = |base: u64, offset: i64| word(base.wrapping_add_signed(offset));
        match rule.unwrap_or(if frame.called { FRAME_POINTER } else { LEAF }) {
            Rule::Outermost => None,
            Rule::Signal => Some(FrameRegisters {
                pc: at(frame.sp, SAVED_RIP as i64)?,
                sp: at(frame.sp, SAVED_RSP as i64)?,
                bp: at(frame.sp, SAVED_RBP as i64)?,
                called: false,
            }),
            Rule::Frame { from_bp, size, saved_bp } => {
                let sp = if from_bp { frame.bp } else { frame.sp }.wrapping_add_signed(size);
                let pc = at(sp, -8)?;
                let bp = saved_bp.map_or(Some(frame.bp), |offset| at(sp, offset))?;
                let plausible = sp > frame.sp && self.locate(pc).is_some();
                plausible.then_some(FrameRegisters { pc, sp, bp, called: true })
            }
        }
    }
}
