//! The effects of the instructions whose results are inputs: `rdtsc`, `rdtscp`, `rdrand` and `rdseed`;
//! and of those that name the processor.

use std::arch::x86_64::CpuidResult;

use iced_x86::Mnemonic;

use super::instruction::Instruction;
use super::registers::{Reg, Registers};

const CARRY: u64 = 1;
const ARITHMETIC_FLAGS: u64 = 0x8d5;

impl Instruction {
    /// The registers after it has read this time stamp, on processor 0.
    pub fn with_time_stamp(&self, before: Registers, stamp: u64) -> Registers {
        let mut after = before.at(self.end());
        (after[Reg::Rax], after[Reg::Rdx]) = (stamp & 0xffff_ffff, stamp >> 32);
        if self.0.mnemonic() == Mnemonic::Rdtscp {
            after[Reg::Rcx] = 0;
        }
        after
    }

    /// The registers after a `cpuid` or an `rdpid` on processor 0. `ask` runs the first, for a leaf and a subleaf.
    pub fn on_first_processor(
        &self,
        before: Registers,
        ask: impl FnOnce(u32, u32) -> CpuidResult,
    ) -> Registers {
        let mut after = before.at(self.end());
        if self.0.mnemonic() == Mnemonic::Rdpid {
            Registers::index_of(self.0.op0_register())
                .into_iter()
                .for_each(|index| after.0[index] = 0);
            return after;
        }
        let leaf = before[Reg::Rax] as u32;
        let CpuidResult { eax: mut a, ebx: mut b, ecx: c, edx: mut d } =
            ask(leaf, before[Reg::Rcx] as u32);
        // These have the processor's APIC id, or its core's number.
        match leaf {
            1 => b &= 0xff_ffff,
            0xb | 0x1f | 0x8000_0026 => d = 0,
            0x8000_001e => (a, b) = (0, b & !0xff),
            _ => {}
        }
        [after[Reg::Rax], after[Reg::Rbx], after[Reg::Rcx], after[Reg::Rdx]] =
            [a, b, c, d].map(u64::from);
        after
    }

    /// The registers after it has succeeded. `random` gives as many bytes as it is asked for.
    pub fn with_randomness(
        &self,
        before: Registers,
        random: impl FnOnce(usize) -> Vec<u8>,
    ) -> Registers {
        let (mut after, register) = (before.at(self.end()), self.0.op0_register());
        let Some(index) = Registers::index_of(register) else { return after };
        // Only a write to a 16-bit register leaves the upper bits alone.
        let mut value = if register.size() == 2 { after.0[index].to_le_bytes() } else { [0; 8] };
        value.iter_mut().zip(random(register.size())).for_each(|(byte, random)| *byte = random);
        after.0[index] = u64::from_le_bytes(value);
        after[Reg::Flags] = after[Reg::Flags] & !ARITHMETIC_FLAGS | CARRY;
        after
    }
}
