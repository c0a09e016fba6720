//! Questions about machine code. It is read from the files, so breakpoints never show in it.

use std::ops::Range;

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess,
    OpKind, Register, UsedMemory,
};
use rustc_hash::FxHashSet;

use super::image::Image;
use super::space::AddressSpace;
use super::symbols::demangle;
use crate::arch::abi;

const TICKS: [&[u8]; 2] = [&abi::TICK, &abi::INLINE_TICK];
/// How many instructions [`AddressSpace::ticks_before_repeating`] looks at before it gives up.
const PROOF_BUDGET: usize = 2048;

/// Where an address is in one of the runtime's functions, each of which ticks and leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runtime {
    BeforeTick,
    /// The clock has moved.
    AfterTick,
}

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
    pub fn all(instruction: &Instruction) -> Vec<Self> {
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
    pub fn explicit(instruction: &Instruction) -> Option<Self> {
        instruction.op_kinds().find(|&kind| kind == OpKind::Memory)?;
        let is_clock = |access: &Self| {
            access.is_thread_local()
                && access.memory.displacement() == abi::REMAINING
                && access.registers() == [Register::None; 2]
        };
        Self::all(instruction).into_iter().next().filter(|access| !is_clock(access))
    }

    pub fn size(&self) -> usize {
        self.memory.memory_size().size().max(1)
    }

    pub fn address(&self, mut register: impl FnMut(Register) -> Option<u64>) -> Option<u64> {
        self.memory.virtual_address(0, |name, _, _| register(name))
    }

    /// The registers that the address is computed from.
    pub fn registers(&self) -> [Register; 2] {
        [self.memory.base(), self.memory.index()]
    }

    pub fn is_thread_local(&self) -> bool {
        self.memory.segment() == Register::FS
    }
}

impl Image {
    /// Decodes `offsets`, as if the module were loaded with `bias`.
    pub fn instructions(
        &self,
        offsets: Range<u64>,
        bias: u64,
    ) -> impl Iterator<Item = Instruction> {
        let code = self.code(offsets.start).unwrap_or_default();
        let code = &code[..code.len().min(offsets.end.saturating_sub(offsets.start) as usize)];
        Decoder::with_ip(64, code, offsets.start.wrapping_add(bias), DecoderOptions::NONE)
            .into_iter()
    }

    /// The instruction that entered the kernel, given the offset at which the thread goes on.
    pub fn transition_before(&self, resumption: u64) -> Option<u64> {
        let start = resumption.checked_sub(2)?;
        let instruction = self.instructions(start..resumption, 0).next()?;
        (instruction.mnemonic() == Mnemonic::Syscall).then_some(start)
    }

    /// The instructions that satisfy `wanted` and contain one of `candidates`. Each function is
    /// decoded from its start, because the same bytes also occur inside other instructions.
    fn confirm(&self, candidates: Vec<u64>, wanted: impl Fn(Mnemonic) -> bool) -> Vec<u64> {
        let mut functions: Vec<_> =
            candidates.iter().filter_map(|&at| self.function_around(at)).collect();
        functions.dedup();
        let instructions = functions.into_iter().flat_map(|range| self.instructions(range, 0));
        instructions.filter(|found| wanted(found.mnemonic())).map(|found| found.ip()).collect()
    }

    /// The `int3` of every tick in the module.
    pub fn tick_traps(&self) -> Vec<u64> {
        let traps = |tick: &'static [u8]| {
            self.find_in_code(tick).into_iter().map(move |start| start + tick.len() as u64 - 1)
        };
        TICKS.into_iter().flat_map(traps).collect()
    }

    /// Every transition address in the module.
    pub fn transitions(&self) -> Vec<u64> {
        self.confirm(self.find_in_code(&[0x0f, 0x05]), |mnemonic| mnemonic == Mnemonic::Syscall)
    }
}

pub(super) fn random_instructions(image: &Image) -> Vec<u64> {
    let mut candidates = image.find_in_code(&[0x0f, 0xc7]);
    candidates.retain(|&at| matches!(image.code(at), Some([_, _, 0xf0..=0xff, ..])));
    image.confirm(candidates, |mnemonic| matches!(mnemonic, Mnemonic::Rdrand | Mnemonic::Rdseed))
}

impl AddressSpace {
    pub fn code(&self, address: u64) -> Option<&'static [u8]> {
        if (abi::PAGE..abi::DATA).contains(&address) {
            return crate::arch::runtime::page().get((address - abi::PAGE) as usize..);
        }
        let (module, offset) = self.locate(address)?;
        module.image.code(offset)
    }

    pub fn instruction(&self, address: u64) -> Option<Instruction> {
        let decoded =
            Decoder::with_ip(64, self.code(address)?, address, DecoderOptions::NONE).decode();
        (!decoded.is_invalid()).then_some(decoded)
    }

    fn starts_with(&self, address: u64, bytes: &[u8]) -> bool {
        self.code(address).is_some_and(|code| code.starts_with(bytes))
    }

    pub fn starts_tick(&self, address: u64) -> bool {
        TICKS.iter().any(|tick| self.starts_with(address, tick))
    }

    fn end_of(&self, tick: &[u8], address: u64) -> Option<u64> {
        let length = tick.len() as u64;
        let starts =
            [abi::TICK_DECREMENT, length - 1, length].map(|into| address.wrapping_sub(into));
        starts.into_iter().find(|&start| self.starts_with(start, tick)).map(|start| start + length)
    }

    /// Where the tick ends that a thread at this address has just counted.
    pub fn tick_exit(&self, address: u64) -> Option<u64> {
        TICKS.iter().find_map(|tick| self.end_of(tick, address))
    }

    pub fn runtime_at(&self, address: u64) -> Option<Runtime> {
        if self.starts_with(address, &abi::TICK) {
            return Some(Runtime::BeforeTick);
        }
        self.end_of(&abi::TICK, address).map(|_| Runtime::AfterTick)
    }

    /// Whether this is a call of the clock.
    pub fn is_tick_call(&self, instruction: &Instruction) -> bool {
        instruction.is_call_near() && self.starts_with(instruction.near_branch_target(), &abi::TICK)
    }

    /// Proves that every way from `address` back to itself passes a tick. A thread that stands there
    /// is then there for the first time since its clock last moved.
    pub fn ticks_before_repeating(&self, address: u64) -> bool {
        let (mut pending, mut seen) = (vec![address], FxHashSet::default());
        while let Some(at) = pending.pop() {
            if self.starts_tick(at) {
                continue;
            }
            let Some(instruction) = self.instruction(at) else { return false };
            let (next, target) = (instruction.next_ip(), instruction.near_branch_target());
            let successors = match instruction.flow_control() {
                FlowControl::Next if !instruction.is_string_instruction() => [Some(next), None],
                FlowControl::ConditionalBranch => [Some(next), Some(target)],
                // A callee that returns without a tick ends the proof at its `ret`.
                FlowControl::UnconditionalBranch | FlowControl::Call => [Some(target), None],
                _ => return false,
            };
            for successor in successors.into_iter().flatten() {
                if successor == address || seen.len() > PROOF_BUDGET {
                    return false;
                }
                if seen.insert(successor) {
                    pending.push(successor);
                }
            }
        }
        true
    }

    /// The function that was called just before `return_address`. The call site still knows it when
    /// tail calls have taken it off the stack.
    pub fn callee_name(&self, return_address: u64) -> Option<String> {
        let call = [5, 6].into_iter().find_map(|length| {
            let call = self.instruction(return_address.checked_sub(length)?)?;
            let is_call = call.is_call_near() || call.is_call_near_indirect();
            (is_call && call.next_ip() == return_address).then_some(call)
        })?;
        let through_slot = |jump: Instruction| {
            let (module, slot) = self.locate(jump.ip_rel_memory_address())?;
            module.image.symbols().slot(slot).filter(|_| jump.is_ip_rel_memory_operand())
        };
        let name = through_slot(call).or_else(|| {
            let first = self.instruction(call.near_branch_target())?;
            let (module, offset) = self.locate(first.ip())?;
            match module.image.symbols().function_at(offset) {
                Some(symbol) => Some(symbol.raw_name),
                None if first.mnemonic() == Mnemonic::Endbr64 => {
                    through_slot(self.instruction(first.next_ip())?)
                }
                None => through_slot(first),
            }
        });
        name.map(demangle)
    }
}
