//! Decoded instructions, and the questions that the rest of prep-gdb asks about them.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic, Register};

use super::registers::Registers;

/// The bytes of `syscall`.
pub const SYSTEM_CALL: [u8; 2] = [0x0f, 0x05];
/// A call's transition address lies this far before its resumption address.
pub const SYSTEM_CALL_LENGTH: u64 = SYSTEM_CALL.len() as u64;
/// `int3`, which a breakpoint puts over the first byte of an instruction. It leaves the program
/// counter just after itself.
pub const TRAP: u8 = 0xcc;
/// The lengths of the calls that compilers make: direct, and through the global offset table.
pub const CALL_LENGTHS: [u64; 2] = [5, 6];
/// The processor refuses a longer instruction.
pub const MAX_INSTRUCTION_LENGTH: usize = 15;
/// The first bytes of `rdrand` and `rdseed`, and of some others: see [`may_be_random`].
pub const RANDOM_OPCODE: [u8; 2] = [0x0f, 0xc7];

pub const CPUID: [u8; 2] = [0x0f, 0xa2];

/// Whether code that begins with [`RANDOM_OPCODE`] is worth decoding.
pub fn may_be_random(code: &[u8]) -> bool {
    matches!(code, [_, _, 0xf0..=0xff, ..])
}

/// Where control goes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    /// To this address, or to the next instruction.
    Branch(u64),
    Jump(u64),
    /// A system call counts as a call of address 0.
    Call(u64),
    IndirectCall,
    /// A return, an indirect jump or a trap.
    Unknown,
}

/// An instruction at its loaded address.
#[derive(Clone, Copy, Debug)]
pub struct Instruction(pub(super) iced_x86::Instruction);

impl Instruction {
    /// The first instruction of `code`, which lies at `address`.
    pub fn decode(code: &[u8], address: u64) -> Option<Self> {
        let decoded = Decoder::with_ip(64, code, address, DecoderOptions::NONE).decode();
        (!decoded.is_invalid()).then_some(Self(decoded))
    }

    pub fn decode_all(code: &[u8], address: u64) -> impl Iterator<Item = Self> {
        Decoder::with_ip(64, code, address, DecoderOptions::NONE).into_iter().map(Self)
    }

    pub fn address(&self) -> u64 {
        self.0.ip()
    }

    /// The address just after it.
    pub fn end(&self) -> u64 {
        self.0.next_ip()
    }

    pub fn flow(&self) -> Flow {
        let target = self.0.near_branch_target();
        match self.0.flow_control() {
            FlowControl::Next => Flow::Next,
            FlowControl::ConditionalBranch => Flow::Branch(target),
            FlowControl::UnconditionalBranch => Flow::Jump(target),
            FlowControl::Call => Flow::Call(target),
            FlowControl::IndirectCall => Flow::IndirectCall,
            _ => Flow::Unknown,
        }
    }

    /// Whether it calls a function, directly or not.
    pub fn is_call(&self) -> bool {
        self.0.is_call_near() || self.0.is_call_near_indirect()
    }

    /// The function that a direct call goes to.
    pub fn callee(&self) -> Option<u64> {
        self.0.is_call_near().then(|| self.0.near_branch_target())
    }

    /// The address of its memory operand, where the instruction alone fixes that.
    pub fn fixed_operand(&self) -> Option<u64> {
        self.0.is_ip_rel_memory_operand().then(|| self.0.ip_rel_memory_address())
    }

    /// What it is, without the values of its operands.
    pub fn form(&self) -> [u8; 3] {
        let [low, high] = (self.0.code() as u16).to_le_bytes();
        [low, high, self.0.len() as u8]
    }

    pub fn is_return(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Ret
    }

    pub fn is_system_call(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Syscall
    }

    pub fn is_fence(&self) -> bool {
        matches!(self.0.mnemonic(), Mnemonic::Mfence | Mnemonic::Serialize)
    }

    pub fn is_trap(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Int3
    }

    /// A string instruction: a single step does one round of it, and stays at its address.
    pub fn repeats(&self) -> bool {
        self.0.is_string_instruction()
    }

    /// Whether a single step runs all of it, and stays out of the kernel.
    pub fn is_one_step(&self) -> bool {
        !self.repeats() && !self.is_system_call()
    }

    /// `endbr64`, which does nothing but mark where an indirect branch may land.
    pub fn is_landing_pad(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Endbr64
    }

    pub fn reads_time_stamp(&self) -> bool {
        matches!(self.0.mnemonic(), Mnemonic::Rdtsc | Mnemonic::Rdtscp)
    }

    pub fn reads_randomness(&self) -> bool {
        matches!(self.0.mnemonic(), Mnemonic::Rdrand | Mnemonic::Rdseed)
    }

    pub fn reads_processor_number(&self) -> bool {
        matches!(self.0.mnemonic(), Mnemonic::Rdpid | Mnemonic::Cpuid)
    }

    /// `mov rbp, rsp`
    pub fn sets_frame_pointer(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Mov && self.operands() == [Register::RBP, Register::RSP]
    }

    fn operands(&self) -> [Register; 2] {
        [self.0.op0_register(), self.0.op1_register()]
    }
}

/// The address of the pointer that a `jmp [rip + n]` at `pc` goes through. `first` is the
/// instruction's first byte, and `rest` reads those after it.
pub fn jump_slot(pc: u64, first: u8, rest: impl FnOnce(&mut [u8]) -> Option<()>) -> Option<u64> {
    let mut bytes = [0; 5];
    (first == 0xff).then(|| rest(&mut bytes))??;
    let [0x25, distance @ ..] = bytes else { return None };
    Some((pc + 6).wrapping_add_signed(i32::from_le_bytes(distance).into()))
}

/// Code for a function that only jumps to `goal`, which lies in the first 4 GiB.
pub fn jump_to(goal: u64) -> Vec<u8> {
    with_eax(goal as u32, &[0xff, 0xe0])
}

impl Registers {
    /// Were the thread between the two instructions of a [`jump_to`]: where that begins, and its goal.
    pub fn as_if_in_jump(&self) -> (u64, u64) {
        (self.pc().wrapping_sub(with_eax(0, &[]).len() as u64), self.result() as u64)
    }
}

/// Code for a function that passes up to three arguments to a system call, and returns its result.
pub fn call_kernel(number: i64) -> Vec<u8> {
    with_eax(number as u32, &[SYSTEM_CALL[0], SYSTEM_CALL[1], 0xc3])
}

/// `mov eax, value`, and then the rest.
fn with_eax(value: u32, rest: &[u8]) -> Vec<u8> {
    [&[0xb8], &value.to_le_bytes()[..], rest].concat()
}
