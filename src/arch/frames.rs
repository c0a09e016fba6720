//! Stack frames. Only `rsp` and `rbp` are tracked: compilers define a frame by one of the two.

use gimli::{CfaRule, RegisterRule, UnwindTableRow, X86_64};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameRegisters {
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
    /// `pc` is a return address, so the call is the instruction before it.
    pub called: bool,
}

impl FrameRegisters {
    /// The register that debug information knows by this number, if it is tracked.
    pub fn by_dwarf_number(&self, number: u16) -> Option<u64> {
        match gimli::Register(number) {
            X86_64::RSP => Some(self.sp),
            X86_64::RBP => Some(self.bp),
            _ => None,
        }
    }

    /// An address inside the instruction that this frame stands at.
    pub fn inside(&self) -> u64 {
        self.pc.wrapping_sub(self.called.into())
    }
}

/// Offsets of `rbp`, `rsp` and `rip` in the `ucontext_t` of a signal frame.
const SAVED_RBP: i64 = 120;
const SAVED_RSP: i64 = 160;
const SAVED_RIP: i64 = 168;

/// How to get from a frame to its caller's.
#[derive(Clone, Copy)]
pub enum UnwindRule {
    Frame { from_bp: bool, size: i64, saved_bp: Option<i64> },
    Signal,
    Outermost,
}

impl UnwindRule {
    /// From a row of call frame information. `None` if it needs a register that is not tracked.
    pub fn of(row: &UnwindTableRow<usize>) -> Option<Self> {
        if matches!(row.register(X86_64::RA), None | Some(RegisterRule::Undefined)) {
            return Some(Self::Outermost);
        }
        let saved_bp = match row.register(X86_64::RBP) {
            Some(RegisterRule::Offset(offset)) => Some(offset),
            _ => None,
        };
        match *row.cfa() {
            CfaRule::RegisterAndOffset { register: base @ (X86_64::RSP | X86_64::RBP), offset } => {
                Some(Self::Frame { from_bp: base == X86_64::RBP, size: offset, saved_bp })
            }
            _ => None,
        }
    }

    /// For code without call frame information: a leaf function, or else one with a frame pointer.
    pub fn guess(frame: &FrameRegisters) -> Self {
        match frame.called {
            true => Self::Frame { from_bp: true, size: 16, saved_bp: Some(-16) },
            false => Self::Frame { from_bp: false, size: 8, saved_bp: None },
        }
    }

    /// `word` reads the program's memory.
    pub fn caller_of(
        self,
        frame: FrameRegisters,
        word: &mut impl FnMut(u64) -> Option<u64>,
    ) -> Option<FrameRegisters> {
        let mut at = |base: u64, offset: i64| word(base.wrapping_add_signed(offset));
        match self {
            Self::Outermost => None,
            Self::Signal => Some(FrameRegisters {
                pc: at(frame.sp, SAVED_RIP)?,
                sp: at(frame.sp, SAVED_RSP)?,
                bp: at(frame.sp, SAVED_RBP)?,
                called: false,
            }),
            Self::Frame { from_bp, size, saved_bp } => {
                let sp = if from_bp { frame.bp } else { frame.sp }.wrapping_add_signed(size);
                let pc = at(sp, -8)?;
                let bp = saved_bp.map_or(Some(frame.bp), |offset| at(sp, offset))?;
                (sp > frame.sp).then_some(FrameRegisters { pc, sp, bp, called: true })
            }
        }
    }
}
