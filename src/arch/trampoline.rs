//! The machine code of probes.
//!
//! A probe touches no flag and no stack. It borrows `rax` and `rcx`, and keeps them at fixed addresses:
//! only one thread runs, and none is ever left inside a probe. A loop's probe has a shortcut, which uses what is [`Dead`].

use std::ops::Range;

use iced_x86::{Code, Encoder, MemoryOperand, Mnemonic, Register};

use super::abi::{
    self, CONTROL, LOG, LOG_END, REMAINING, SAVED_RAX, SAVED_RCX, STEPS_LEFT, WORK_LEFT,
};
use super::dead::Dead;
use super::instruction::{Flow, Instruction, TRAP};
use super::registers::Registers;
use crate::core::RETURNING_FRAME;

/// The memory that probes share.
pub const PROBE_DATA: Range<u64> = CONTROL..abi::PRELOAD_ADDRESS;
/// What makes the clock's word a stamp that is new in each epoch. The engine writes it, and the three words after it, before a thread runs.
const STAMP_BASE: u64 = CONTROL;
/// Each probe has a cell of three words here: the complement of the stamp at its last arrival, its
/// arrivals with that stamp, and the arrivals until it traps.
pub const CELLS: Range<u64> = LOG.end..PROBE_DATA.end;
pub const CELL_SIZE: u64 = 24;
pub const CELL_HITS: u64 = 8;
pub const CELL_COUNTDOWN: u64 = 16;
/// The jump that leads to a trampoline.
pub const JUMP_LENGTH: u64 = 5;
/// How far that jump, or an operand relative to the program counter, reaches.
pub const JUMP_REACH: u64 = 1 << 31;

/// The loads of what an operand holds and of a block's header. No other instruction of a probe can fault.
const OPERAND_LOAD_LENGTH: u64 = 3;

/// What a probe can put in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged {
    /// The address of the instruction's memory operand, and what that holds.
    Operand,
    /// One of the first four arguments of a function that is about to be called.
    Argument(usize),
    /// What a function has just returned.
    Result,
    /// At the entry of a function.
    ReturnAddress,
    /// At the entry of `free`: the four bytes that lie eight before its block, unless that is null.
    BlockHeader,
    /// At a return: the lowest address of the frame.
    Frame,
    /// Nothing. The probe's countdown goes down instead, which tells how often it has run.
    Total,
}

/// The budget that an arrival at a probe comes out of. The probe traps when that runs out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Budget {
    Work,
    /// Such a probe also has a countdown of its own.
    Steps,
    /// None: it stands at a system call, and offers that to the scheduler inside the program.
    Call,
}

const STORE_RAX: &[u8] = &[0x48, 0x89, 0x04, 0x25];
const STORE_RCX: &[u8] = &[0x48, 0x89, 0x0c, 0x25];
const LOAD_RAX: &[u8] = &[0x48, 0x8b, 0x04, 0x25];
const LOAD_RCX: &[u8] = &[0x48, 0x8b, 0x0c, 0x25];
const JUMP_IF_RCX_ZERO: u8 = 0xe3;
const JUMP_IF_NOT_ZERO: u8 = 0x75;
const SHORT_JUMP: u8 = 0xeb;
const JUMP: u8 = 0xe9;

/// The bytes of a jump from one address to another.
pub fn jump(from: u64, to: u64) -> [u8; JUMP_LENGTH as usize] {
    let [a, b, c, d] = (to.wrapping_sub(from + JUMP_LENGTH) as u32).to_le_bytes();
    [JUMP, a, b, c, d]
}

impl Instruction {
    /// Whether a copy elsewhere does the same. The engine knows ticks, system calls and the
    /// instructions that it emulates by their addresses, so those stay where they are.
    pub fn can_move(&self) -> bool {
        let i = &self.0;
        let is_tick = i.segment_prefix() == Register::FS && i.memory_displacement64() == REMAINING;
        let stays = is_tick
            || self.repeats()
            || self.reads_time_stamp()
            || self.reads_randomness()
            || self.reads_processor_number();
        match self.flow() {
            _ if stays || i.is_invalid() => false,
            Flow::Next | Flow::Jump(_) => true,
            Flow::Branch(_) => i.is_jcc_short_or_near(),
            Flow::Call(_) | Flow::IndirectCall => {
                self.callee().or(self.fixed_operand().filter(|_| self.is_call())).is_some()
            }
            Flow::Unknown => i.mnemonic() == Mnemonic::Ret || self.is_indirect_jump(),
        }
    }

    pub fn is_indirect_jump(&self) -> bool {
        self.0.is_jmp_near_indirect()
    }

    /// What compilers fill the gap before an aligned address with.
    pub fn is_padding(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Nop || self.is_trap()
    }

    /// An address that it puts in a register: that of a jump table, a label or anything else.
    pub fn taken_address(&self) -> Option<u64> {
        match self.0.code() {
            Code::Lea_r64_m => self.fixed_operand(),
            Code::Mov_r32_imm32 | Code::Mov_rm64_imm32 | Code::Mov_r64_imm64 => {
                Some(self.0.immediate(1))
            }
            _ => None,
        }
    }
}

pub const SHORT_JUMP_LENGTH: u64 = 2;
/// It reaches this far from its own address, either way.
pub const SHORT_REACH: u64 = 126;

pub fn short_jump(from: u64, to: u64) -> [u8; SHORT_JUMP_LENGTH as usize] {
    [SHORT_JUMP, to.wrapping_sub(from + SHORT_JUMP_LENGTH) as u8]
}

/// Trampolines, as they are put together.
pub struct Assembler {
    start: u64,
    pub code: Vec<u8>,
    /// Whether threads have the word in which the clock counts.
    has_clock: bool,
    /// A probe whose budget has run out goes to the scheduler inside the program before it traps.
    has_scheduler: bool,
    encoder: Encoder,
}

impl Assembler {
    pub fn new(start: u64, has_clock: bool, has_scheduler: bool) -> Self {
        Self { start, code: Vec::new(), has_clock, has_scheduler, encoder: Encoder::new(64) }
    }

    /// The address of the next byte.
    pub fn here(&self) -> u64 {
        self.start + self.code.len() as u64
    }

    fn at(&mut self, operation: &[u8], address: u64) {
        self.code.extend(operation);
        self.code.extend((address as u32).to_le_bytes());
    }

    /// A short jump forwards, whose end [`Self::land`] fills in.
    fn leap(&mut self, operation: u8) -> usize {
        self.code.extend([operation, 0]);
        self.code.len()
    }

    fn land(&mut self, from: usize) {
        self.code[from - 1] = (self.code.len() - from) as u8;
    }

    fn encode(&mut self, instruction: &iced_x86::Instruction) -> Option<()> {
        let encoded = self.encoder.encode(instruction, self.here());
        let mut bytes = self.encoder.take_buffer();
        let done = encoded.is_ok().then(|| self.code.extend(&bytes));
        bytes.clear();
        self.encoder.set_buffer(bytes);
        done
    }

    fn restore(&mut self) {
        self.at(LOAD_RAX, SAVED_RAX);
        self.at(LOAD_RCX, SAVED_RCX);
    }

    /// Puts a value in `rax`, from registers that are still the program's.
    fn load(&mut self, value: Logged, before: &Instruction) -> Option<()> {
        let i = &before.0;
        match (value, before.fixed_operand()) {
            (Logged::Operand, Some(address)) => {
                self.code.extend([0x48, 0xb8]); // mov rax, address
                self.code.extend(address.to_le_bytes());
            }
            (Logged::Operand, None) => {
                let size =
                    if i.memory_base() == Register::None && i.memory_index() == Register::None {
                        8
                    } else {
                        1
                    };
                let displacement = i.memory_displacement64() as i64;
                let operand = MemoryOperand::new(
                    i.memory_base(),
                    i.memory_index(),
                    i.memory_index_scale(),
                    displacement,
                    size,
                    false,
                    Register::None,
                );
                self.encode(
                    &iced_x86::Instruction::with2(Code::Lea_r64_m, Register::RAX, operand).ok()?,
                )?;
            }
            // mov rax, rdi; and so on for rsi, rdx and rcx
            (Logged::Argument(index), _) => {
                self.code.extend([0x48, 0x89, [0xf8, 0xf0, 0xd0, 0xc8][index]])
            }
            (Logged::Result | Logged::Total, _) => {}
            (Logged::BlockHeader, _) => {
                self.code.extend([0x48, 0x89, 0xf9]); // mov rcx, rdi
                let null = self.leap(JUMP_IF_RCX_ZERO);
                self.code.extend([0x8b, 0x41, 0xf8]); // mov eax, [rcx - 8]
                self.land(null);
            }
            // lea rax, [rsp - ..]
            (Logged::Frame, _) => {
                self.at(&[0x48, 0x8d, 0x84, 0x24], u64::from(RETURNING_FRAME).wrapping_neg())
            }
            (Logged::ReturnAddress, _) => self.code.extend([0x48, 0x8b, 0x04, 0x24]), // mov rax, [rsp]
        }
        Some(())
    }

    /// With a `size`, `rax` is the address of an operand.
    fn log(&mut self, tag: u32, size: Option<usize>) {
        self.at(LOAD_RCX, LOG_END);
        self.code.extend([0x48, 0x89, 0x01]); // mov [rcx], rax
        if let Some(size) = size {
            let load: [u8; OPERAND_LOAD_LENGTH as usize] = match size {
                0 | 1 => [0x0f, 0xb6, 0x00], // movzx eax, byte [rax]
                2 | 3 => [0x0f, 0xb7, 0x00], // movzx eax, word [rax]
                _ => [0x40, 0x8b, 0x00],     // mov eax, [rax]
            };
            self.code.extend(load);
            self.code.extend([0x89, 0x41, 0x0c]); // mov [rcx + 12], eax
        }
        self.at(&[0xc7, 0x41, 0x08], tag.into()); // mov dword [rcx + 8], tag
        self.code.extend([0x48, 0x8d, 0x49, 0x10]); // lea rcx, [rcx + 16]
        self.at(STORE_RCX, LOG_END);
    }

    /// Counts the arrival, from 1 again if the stamp has changed since the last.
    fn count(&mut self, cell: u64) {
        match self.has_clock {
            true => self.at(&[0x64, 0x48, 0x8b, 0x04, 0x25], REMAINING), // mov rax, fs:[..]
            false => self.at(&[0xb8], 0),                                // mov eax, 0
        }
        self.at(LOAD_RCX, STAMP_BASE);
        self.code.extend([0x48, 0x8d, 0x04, 0x08]); // lea rax, [rax + rcx]
        self.at(LOAD_RCX, cell);
        self.code.extend([0x48, 0x8d, 0x4c, 0x01, 0x01]); // lea rcx, [rcx + rax + 1]
        let same = self.leap(JUMP_IF_RCX_ZERO);
        self.code.extend([0x48, 0xf7, 0xd0]); // not rax
        self.at(STORE_RAX, cell);
        self.at(&[0x48, 0xc7, 0x04, 0x25], cell + CELL_HITS); // mov qword [..], 0
        self.code.extend([0; 4]);
        self.land(same);
        self.add_to_rax_at(cell + CELL_HITS, 1);
    }

    fn add_to_rax_at(&mut self, address: u64, amount: i8) {
        self.at(LOAD_RAX, address);
        self.code.extend([0x48, 0x8d, 0x40, amount as u8]); // lea rax, [rax + amount]
        self.at(STORE_RAX, address);
    }

    /// A probe that only counts work. Where the flags are dead, its usual case takes seven instructions.
    pub fn counter(&mut self, before: &Instruction, cell: u64, dead: Dead) -> Option<()> {
        const INCREMENT: &[u8] = &[0x48, 0xff, 0x04, 0x25];
        const DECREMENT: &[u8] = &[0x48, 0xff, 0x0c, 0x25];
        if !dead.flags {
            return self.probe(before, cell, (Budget::Work, false), &[]);
        }
        let number = dead.register.unwrap_or(Register::RAX).number() as u8;
        let (wide, operand) = (0x48 | (number >> 3) << 2, (number & 7) << 3 | 4);
        if dead.register.is_none() {
            self.at(STORE_RAX, SAVED_RAX);
        }
        self.at(&[wide, 0x8b, operand, 0x25], STAMP_BASE); // mov .., [..]
        if self.has_clock {
            self.at(&[0x64, wide, 0x03, operand, 0x25], REMAINING); // add .., fs:[..]
        }
        self.at(&[wide, 0x03, operand, 0x25], cell);
        self.code.extend([0x48 | number >> 3, 0xff, 0xc0 | number & 7]); // inc ..
        if dead.register.is_none() {
            self.at(LOAD_RAX, SAVED_RAX);
        }
        let has_new_stamp = self.leap(JUMP_IF_NOT_ZERO);
        self.at(INCREMENT, cell + CELL_HITS);
        self.at(DECREMENT, WORK_LEFT);
        self.at(&[0x0f, 0x85], 0); // jnz ..
        let done = self.code.len();
        self.at(INCREMENT, WORK_LEFT);
        self.at(DECREMENT, cell + CELL_HITS);
        self.land(has_new_stamp);
        self.probe(before, cell, (Budget::Work, false), &[])?;
        let distance = (self.code.len() - done) as u32;
        self.code[done - 4..done].copy_from_slice(&distance.to_le_bytes());
        Some(())
    }

    /// The probe ahead of an instruction. It ends with its trap, so a thread that has trapped stands
    /// where one does that has not. `None` if the instruction's operand cannot be logged.
    pub fn probe(
        &mut self,
        before: &Instruction,
        cell: u64,
        (budget, is_eager): (Budget, bool),
        records: &[(u32, Logged)],
    ) -> Option<()> {
        self.at(STORE_RAX, SAVED_RAX);
        self.at(STORE_RCX, SAVED_RCX);
        let logged = || records.iter().filter(|(_, value)| *value != Logged::Total);
        for (index, &(tag, value)) in logged().enumerate() {
            if index > 0 {
                self.restore();
            }
            self.load(value, before)?;
            let is_linear = !matches!(before.0.segment_prefix(), Register::FS | Register::GS);
            self.log(
                tag,
                (value == Logged::Operand && is_linear).then(|| before.0.memory_size().size()),
            );
        }
        self.count(cell);
        if budget == Budget::Steps || logged().count() < records.len() {
            self.add_to_rax_at(cell + CELL_COUNTDOWN, -1);
        }
        let left = if budget == Budget::Steps { STEPS_LEFT } else { WORK_LEFT };
        self.at(LOAD_RCX, left);
        self.code.extend([0x48, 0x8d, 0x49, 0xff]); // lea rcx, [rcx - 1]
        self.at(STORE_RCX, left);
        let mut to_trap = vec![self.leap(if is_eager { SHORT_JUMP } else { JUMP_IF_RCX_ZERO })];
        if budget == Budget::Steps {
            self.code.extend([0x48, 0x89, 0xc1]); // mov rcx, rax
            to_trap.push(self.leap(JUMP_IF_RCX_ZERO));
        }
        self.restore();
        let done = self.leap(SHORT_JUMP);
        to_trap.into_iter().for_each(|from| self.land(from));
        match self.has_scheduler {
            true => self.enter_scheduler([0x48, 0x8d, 0x05], abi::PROBE_ENTRY, before.address()), // lea rax, ..
            false => self.restore(),
        }
        self.code.push(TRAP);
        self.land(done);
        Some(())
    }

    /// `lea` puts the address of whatever comes next in the register that the entry expects it in.
    fn enter_scheduler(&mut self, lea: [u8; 3], entry: u64, original: u64) {
        self.at(&lea, 15);
        self.at(&[0xb9], entry); // mov ecx, entry
        self.code.extend([0xff, 0xe1]); // jmp rcx
        self.code.extend(original.to_le_bytes());
    }

    /// Offers the system call at this address to the scheduler, and uses only the registers that `syscall` overwrites. A
    /// jump to the call must follow.
    pub fn offer_call(&mut self, transition: u64) {
        self.enter_scheduler([0x4c, 0x8d, 0x1d], abi::CALL_ENTRY, transition); // lea r11, ..
    }

    /// A copy of an instruction that [can move](Instruction::can_move). `bytes` are its own.
    pub fn copy(&mut self, instruction: &Instruction, bytes: &[u8]) -> Option<()> {
        let mut moved = instruction.0;
        if instruction.is_call() {
            return self.call(instruction);
        }
        if instruction.fixed_operand().is_some()
            || matches!(instruction.flow(), Flow::Branch(_) | Flow::Jump(_))
        {
            moved.as_near_branch();
            return self.encode(&moved);
        }
        self.code.extend(bytes);
        Some(())
    }

    /// A call becomes a push of its own return address and a jump, so that stacks stay as they were.
    fn call(&mut self, call: &Instruction) -> Option<()> {
        self.at(&[0xff, 0x35], 0); // push [rip + ..]
        let (pushed, mut onward) = (self.code.len(), call.0);
        onward.set_code(if call.callee().is_some() { Code::Jmp_rel32_64 } else { Code::Jmp_rm64 });
        self.encode(&onward)?;
        self.code[pushed - 4] = (self.code.len() - pushed) as u8;
        self.code.extend(call.end().to_le_bytes());
        Some(())
    }

    pub fn jump(&mut self, to: u64) {
        self.code.extend(jump(self.here(), to));
    }
}

impl Registers {
    /// For a thread that has faulted in a probe: just after that instruction.
    #[must_use]
    pub fn past_operand_load(self) -> Self {
        self.at(self.pc() + OPERAND_LOAD_LENGTH)
    }

    /// For a thread between the push and the jump of a moved call: as it was before that call.
    #[must_use]
    pub fn before_push(self) -> Self {
        self.with_sp(self.sp() + 8)
    }
}
