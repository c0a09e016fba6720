//! Questions about machine code. It is read from the files, so breakpoints never show in it.

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::image::Image;
use super::space::AddressSpace;
use super::symbols::demangle;
use crate::arch::{
    CALL_LENGTHS, CPUID, Flow, Instruction, RANDOM_OPCODE, SYSTEM_CALL, SYSTEM_CALL_LENGTH, abi,
    may_be_random,
};
use crate::schedule::Offset;

const TICKS: [&[u8]; 2] = [&abi::TICK, &abi::INLINE_TICK];
/// How many instructions [`AddressSpace::ticks_before_repeating`] looks at before it gives up. Past
/// that, letting the thread run on to its next tick is cheaper.
const PROOF_BUDGET: usize = 2048;

/// Where an address is in one of the runtime's functions, each of which ticks and leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runtime {
    BeforeTick,
    /// The clock has moved.
    AfterTick,
}

impl Image {
    /// Decodes `offsets`, as if the module were loaded with `bias`.
    pub fn instructions(
        &self,
        offsets: Range<Offset>,
        bias: u64,
    ) -> impl Iterator<Item = Instruction> {
        let code = self.code(offsets.start).unwrap_or_default();
        let code = &code[..code.len().min((offsets.end - offsets.start) as usize)];
        Instruction::decode_all(code, offsets.start.loaded(bias))
    }

    /// The instruction that entered the kernel, given the offset at which the thread goes on.
    pub fn transition_before(&self, resumption: Offset) -> Option<Offset> {
        let start = resumption.back(SYSTEM_CALL_LENGTH);
        let instruction = self.instructions(start..resumption, 0).next()?;
        instruction.is_system_call().then_some(start)
    }

    /// The instructions that satisfy `wanted` and contain one of `candidates`. Each function is
    /// decoded from its start, because the same bytes also occur inside other instructions.
    fn confirm(
        &self,
        candidates: Vec<Offset>,
        wanted: impl Fn(&Instruction) -> bool,
    ) -> Vec<Offset> {
        let mut functions: Vec<_> =
            candidates.iter().filter_map(|&at| self.function_around(at)).collect();
        functions.dedup();
        let instructions = functions.into_iter().flat_map(|range| self.instructions(range, 0));
        instructions.filter(wanted).map(|found| Offset::of(found.address(), 0)).collect()
    }

    /// The `int3` of every tick in the module.
    pub fn tick_traps(&self) -> Vec<Offset> {
        let traps = |tick: &'static [u8]| {
            self.find_in_code(tick).into_iter().map(move |start| start + (tick.len() as u64 - 1))
        };
        TICKS.into_iter().flat_map(traps).collect()
    }

    /// Every transition address in the module.
    pub fn transitions(&self) -> Vec<Offset> {
        self.confirm(self.find_in_code(&SYSTEM_CALL), Instruction::is_system_call)
    }
}

pub(super) fn random_instructions(image: &Image) -> Vec<Offset> {
    let mut candidates = image.find_in_code(&RANDOM_OPCODE);
    candidates.retain(|&at| image.code(at).is_some_and(may_be_random));
    image.confirm(candidates, Instruction::reads_randomness)
}

pub(super) fn processor_questions(image: &Image) -> Vec<Offset> {
    let mut candidates = image.find_in_code(&RANDOM_OPCODE);
    candidates.retain(|&at| image.code(at).is_some_and(may_be_random));
    candidates.extend(image.find_in_code(&CPUID));
    candidates.sort_unstable();
    image.confirm(candidates, Instruction::reads_processor_number)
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
        Instruction::decode(self.code(address)?, address)
    }

    /// Whether this is a transition address.
    pub fn is_system_call(&self, address: u64) -> bool {
        self.starts_with(address, &SYSTEM_CALL)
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
        instruction.callee().is_some_and(|callee| self.starts_with(callee, &abi::TICK))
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
            let next = instruction.end();
            let successors = match instruction.flow() {
                Flow::Next if !instruction.repeats() => [Some(next), None],
                Flow::Branch(target) => [Some(next), Some(target)],
                // A callee that returns without a tick ends the proof at its `ret`.
                Flow::Jump(target) | Flow::Call(target) => [Some(target), None],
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

    /// The stubs through which libraries are called count as functions.
    fn begins_function(&self, address: u64) -> bool {
        let symbol = self
            .locate(address)
            .map(|(module, offset)| (module.image.symbols().function_at(offset), offset));
        symbol.is_some_and(|(symbol, offset)| symbol.is_none_or(|symbol| symbol.offset == offset))
    }

    /// The function that was called just before `return_address`. The call site still knows it when
    /// tail calls have taken it off the stack.
    pub fn callee_name(&self, return_address: u64) -> Option<String> {
        let call = CALL_LENGTHS.into_iter().find_map(|length| {
            let call = self.instruction(return_address.checked_sub(length)?)?;
            (call.is_call() && call.end() == return_address).then_some(call)
        })?;
        self.target_name(&call)
    }

    /// The function that a call goes to, or a jump that leaves its own function.
    pub fn target_name(&self, call: &Instruction) -> Option<String> {
        let target = match call.flow() {
            Flow::Jump(target) => Some(target).filter(|&target| self.begins_function(target)),
            _ if call.is_call() || call.is_indirect_jump() => call.callee(),
            _ => return None,
        };
        let through_slot = |jump: Instruction| {
            let (module, slot) = self.locate(jump.fixed_operand()?)?;
            module.image.symbols().slot(slot).filter(|_| jump.is_call() || jump.is_indirect_jump())
        };
        let name = through_slot(*call).or_else(|| {
            let first = self.instruction(target?)?;
            let (module, offset) = self.locate(first.address())?;
            match module.image.symbols().function_at(offset) {
                Some(symbol) => Some(symbol.raw_name),
                None if first.is_landing_pad() => through_slot(self.instruction(first.end())?),
                None => through_slot(first),
            }
        });
        // Without their parameters, placement `new` and `delete` would pass for the ones that allocate.
        name.filter(|name| !["_ZnwmPv", "_ZnamPv", "_ZdlPvS_", "_ZdaPvS_"].contains(name))
            .map(demangle)
    }
}
