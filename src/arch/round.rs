//! One round of a loop, and what it proves: that the loop changes nothing, or that it never ends.

use iced_x86::{FlowControl, InstructionInfoFactory, OpAccess, Register};
use rustc_hash::FxHashSet;

use super::access::{Access, AccessKind};
use super::instruction::Instruction;
use super::registers::Registers;

/// One instruction of a round, with the bytes that it reads and writes.
pub struct Traced {
    instruction: iced_x86::Instruction,
    pub reads: Vec<(u64, usize)>,
    pub writes: Vec<(u64, usize)>,
    /// The registers that its addresses come from.
    indexed_by: Vec<Register>,
}

/// One round of a loop, and what differs after it.
pub struct Round {
    pub steps: Vec<Traced>,
    changed: Taint,
}

/// What may differ from round to round.
#[derive(Clone, Default, PartialEq, Eq)]
struct Taint {
    registers: FxHashSet<Register>,
    flags: u32,
    bytes: FxHashSet<u64>,
}

fn bytes_of(ranges: &[(u64, usize)]) -> impl Iterator<Item = u64> {
    ranges.iter().flat_map(|&(start, size)| (0..size as u64).map(move |i| start.wrapping_add(i)))
}

impl Round {
    /// From the registers before and after it, and the bytes of memory that it has changed.
    pub fn new(steps: Vec<Traced>, [first, last]: [&Registers; 2], bytes: FxHashSet<u64>) -> Self {
        let (mut changed, mut factory) =
            (Taint { bytes, ..Taint::default() }, InstructionInfoFactory::new());
        let differs = |register: &Register| {
            Registers::index_of(*register).is_none_or(|i| first.0[i] != last.0[i])
        };
        for step in &steps {
            let used = factory.info(&step.instruction).used_registers();
            let written = used.iter().filter(|used| used.access() != OpAccess::Read);
            changed
                .registers
                .extend(written.map(|used| used.register().full_register()).filter(differs));
            if !last.same_state(first) {
                changed.flags |= step.instruction.rflags_modified();
            }
        }
        Self { steps, changed }
    }

    /// Carries the taint through one round. `None` if the way through the loop depends on it.
    fn spread(&self, mut taint: Taint) -> Option<Taint> {
        let mut factory = InstructionInfoFactory::new();
        for step in &self.steps {
            let used = factory.info(&step.instruction).used_registers();
            let read = used.iter().filter(|used| !matches!(used.access(), OpAccess::Write));
            let mut sources =
                read.map(|used| used.register()).chain(step.indexed_by.iter().copied());
            let tainted = sources
                .any(|register| taint.registers.contains(&register.full_register()))
                || taint.flags & step.instruction.rflags_read() != 0
                || bytes_of(&step.reads).any(|byte| taint.bytes.contains(&byte));
            if tainted && step.instruction.flow_control() != FlowControl::Next {
                return None;
            }
            for used in used
                .iter()
                .filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead))
            {
                let register = used.register().full_register();
                // Pushing a changing value does not make the stack pointer change.
                if tainted
                    && !(register == Register::RSP && step.instruction.is_stack_instruction())
                {
                    taint.registers.insert(register);
                } else if !tainted && used.register().size() >= 4 {
                    taint.registers.remove(&register);
                }
            }
            taint.flags &= !step.instruction.rflags_modified();
            taint.flags |= if tainted { step.instruction.rflags_modified() } else { 0 };
            for byte in bytes_of(&step.writes) {
                let _ = if tainted { taint.bytes.insert(byte) } else { taint.bytes.remove(&byte) };
            }
        }
        Some(taint)
    }

    pub fn is_idle(&self) -> bool {
        // Vector registers are not read, so they count as changed until the loop overwrites them.
        let unchanged =
            self.changed.bytes.is_empty() && !self.changed.registers.iter().any(|r| r.is_gpr());
        unchanged && self.spread(self.changed.clone()).is_some_and(|left| left == Taint::default())
    }

    pub fn is_endless(&self) -> bool {
        let mut taint = self.changed.clone();
        loop {
            let Some(mut next) = self.spread(taint.clone()) else { return false };
            next.registers.extend(&taint.registers);
            next.bytes.extend(&taint.bytes);
            next.flags |= taint.flags;
            if next == taint {
                return true;
            }
            taint = next;
        }
    }

    /// The same instruction wherever the loop was entered: the lowest that a round runs only once.
    pub fn landmark(&self) -> Option<u64> {
        let addresses = || self.steps.iter().map(|step| step.instruction.ip());
        addresses()
            .filter(|&address| addresses().filter(|&other| other == address).count() == 1)
            .min()
    }
}

pub fn trace_step(Instruction(instruction): Instruction, registers: &Registers) -> Option<Traced> {
    let mut step =
        Traced { instruction, reads: Vec::new(), writes: Vec::new(), indexed_by: Vec::new() };
    for access in Access::all(&instruction) {
        let range = (access.address(registers)?, access.size());
        step.indexed_by.extend(access.registers());
        step.reads.extend((access.kind != AccessKind::Write).then_some(range));
        step.writes.extend(access.kind.writes().then_some(range));
    }
    Some(step)
}
