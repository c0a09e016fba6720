//! What debug information says of stack frames.

use gimli::{CfaRule, RegisterRule, UnwindTableRow, X86_64};

use super::unwinding::{FrameRegisters, UnwindRule};

impl FrameRegisters {
    /// The register that debug information knows by this number, if it is tracked.
    pub fn by_dwarf_number(&self, number: u16) -> Option<u64> {
        match gimli::Register(number) {
            X86_64::RSP => Some(self.sp),
            X86_64::RBP => Some(self.bp),
            _ => None,
        }
    }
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
}
