//! Hardware watchpoints, in the processor's debug registers.

use std::ops::Range;

/// The numbers of the registers that say which watchpoints have been hit, and which are on.
pub const DEBUG_STATUS: usize = 6;
pub const DEBUG_CONTROL: usize = 7;
const SLOTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watchpoint {
    pub bytes: Range<u64>,
    /// The processor cannot watch reads alone, so writes always count.
    pub sees_reads: bool,
}

/// What the debug registers hold for some watchpoints.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DebugRegisters {
    /// For each slot in use: its address, and the index of its watchpoint.
    pub slots: Vec<(u64, usize)>,
    pub control: u64,
}

impl DebugRegisters {
    /// `None` if there are too few. A slot covers 1, 2, 4 or 8 aligned bytes.
    pub fn for_all(watchpoints: &[Watchpoint]) -> Option<Self> {
        let mut registers = Self::default();
        for (index, Watchpoint { bytes, sees_reads }) in watchpoints.iter().enumerate() {
            let mut address = bytes.start;
            while address < bytes.end {
                let fits = |&(size, _): &(u64, u64)| {
                    address.is_multiple_of(size) && size <= bytes.end - address
                };
                let (size, code) =
                    [(8, 0b10), (4, 0b11), (2, 0b01), (1, 0b00)].into_iter().find(fits)?;
                let slot = Some(registers.slots.len()).filter(|&slot| slot < SLOTS)?;
                registers.control |= 1 << (2 * slot)
                    | (code << 2 | if *sees_reads { 0b11 } else { 0b01 }) << (16 + 4 * slot);
                registers.slots.push((address, index));
                address += size;
            }
        }
        Some(registers)
    }

    /// The index of a watchpoint that has been hit, by the status register.
    pub fn hit(&self, status: u64) -> Option<usize> {
        self.slots
            .iter()
            .enumerate()
            .find(|(slot, _)| status >> slot & 1 == 1)
            .map(|(_, &(_, index))| index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watchpoint_is_cut_into_aligned_pieces() {
        let of = |bytes| DebugRegisters::for_all(&[Watchpoint { bytes, sees_reads: false }]);
        assert_eq!(of(8..16).unwrap(), DebugRegisters { slots: vec![(8, 0)], control: 0x9_0001 });
        assert_eq!(of(3..12).unwrap().slots, [(3, 0), (4, 0), (8, 0)]);
        assert_eq!(of(0..40), None);
    }
}
