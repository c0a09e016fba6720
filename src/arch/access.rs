//! How an instruction uses memory.

use iced_x86::{InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register, UsedMemory};

use super::abi;
use super::instruction::Instruction;
use super::registers::Registers;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AccessKind {
    Read,
    Write,
    /// A load and a store in one instruction, which another core can come between.
    Update,
    Atomic,
}

impl AccessKind {
    pub fn writes(self) -> bool {
        self != Self::Read
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Update => "update",
            Self::Atomic => "atomic",
        }
    }
}

/// One instruction's use of memory.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub kind: AccessKind,
    memory: UsedMemory,
}

impl Access {
    /// All of them, pushes and pops included.
    pub(super) fn all(instruction: &iced_x86::Instruction) -> Vec<Self> {
        let atomic = instruction.has_lock_prefix() || instruction.mnemonic() == Mnemonic::Xchg;
        let mut factory = InstructionInfoFactory::new();
        let classify = |&memory: &UsedMemory| {
            let kind = match memory.access() {
                OpAccess::None | OpAccess::NoMemAccess => return None,
                _ if atomic => AccessKind::Atomic,
                OpAccess::Read | OpAccess::CondRead => AccessKind::Read,
                OpAccess::Write | OpAccess::CondWrite => AccessKind::Write,
                _ => AccessKind::Update,
            };
            Some(Self { kind, memory })
        };
        factory.info(instruction).used_memory().iter().filter_map(classify).collect()
    }

    /// The access through the instruction's own memory operand.
    pub fn explicit(Instruction(instruction): &Instruction) -> Option<Self> {
        instruction.op_kinds().find(|&kind| kind == OpKind::Memory)?;
        let is_clock = |access: &Self| {
            access.is_thread_local()
                && access.memory.displacement() == abi::REMAINING
                && access.registers() == [Register::None; 2]
        };
        Self::all(instruction).into_iter().next().filter(|access| !is_clock(access))
    }

    /// Those that an instruction makes without an operand for them: its pushes, above all.
    pub fn implicit(instruction: &Instruction) -> Vec<Self> {
        let own = Self::explicit(instruction).map(|access| access.memory);
        Vec::from_iter(
            Self::all(&instruction.0).into_iter().filter(|access| Some(access.memory) != own),
        )
    }

    pub fn size(&self) -> usize {
        self.memory.memory_size().size().max(1)
    }

    pub fn address(&self, registers: &Registers) -> Option<u64> {
        self.memory.virtual_address(0, |name, _, _| registers.for_address(name))
    }

    /// Whether it is relative to the stack pointer or, in a function that has one, the frame pointer.
    pub fn is_on_stack(&self, has_frame_pointer: bool) -> bool {
        let base = self.memory.base();
        base == Register::RSP || (has_frame_pointer && base == Register::RBP)
    }

    /// The registers that the address is computed from.
    pub(super) fn registers(&self) -> [Register; 2] {
        [self.memory.base(), self.memory.index()]
    }

    pub fn is_thread_local(&self) -> bool {
        self.memory.segment() == Register::FS
    }
}
