//! The registers that the engine uses.

use std::ops::{Index, IndexMut};

use iced_x86::Register;

use super::instruction::SYSTEM_CALL_LENGTH;
use super::unwinding::FrameRegisters;
use crate::sys::ptrace::RawRegisters;

macro_rules! registers {
    ($($variant:ident $field:ident)+) => {
        /// The first sixteen are in the processor's own order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Reg { $($variant),+ }

        impl Registers {
            /// GDB's names for them, in the order of [`Self::values`].
            pub const NAMES: [&str; COUNT] = [$(stringify!($field)),+];

            pub fn from_raw(raw: &RawRegisters) -> Self {
                Self([$(raw.$field),+])
            }

            pub fn store_in(&self, raw: &mut RawRegisters) {
                $(raw.$field = self[Reg::$variant];)+
            }
        }
    };
}

registers! {
    Rax rax Rcx rcx Rdx rdx Rbx rbx Rsp rsp Rbp rbp Rsi rsi Rdi rdi
    R8 r8 R9 r9 R10 r10 R11 r11 R12 r12 R13 r13 R14 r14 R15 r15
    Pc rip Flags eflags CallNumber orig_rax ThreadPointer fs_base
}

const COUNT: usize = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers(pub(super) [u64; COUNT]);

impl From<[u64; COUNT]> for Registers {
    fn from(values: [u64; COUNT]) -> Self {
        Self(values)
    }
}

impl Index<Reg> for Registers {
    type Output = u64;

    fn index(&self, register: Reg) -> &u64 {
        &self.0[register as usize]
    }
}

impl IndexMut<Reg> for Registers {
    fn index_mut(&mut self, register: Reg) -> &mut u64 {
        &mut self.0[register as usize]
    }
}

/// In [`Reg::CallNumber`]: the kernel is to make no call, and to restart none.
const NO_CALL: u64 = u64::MAX;
/// The result of a call that the kernel goes on with through `restart_syscall`. The four codes above
/// it restart the call itself.
const RESTART_BLOCK: i64 = -516;
/// The arithmetic flags and the direction flag.
const VISIBLE_FLAGS: u64 = 0xcd5;

impl Registers {
    /// Those of a system call.
    pub(super) const ARGUMENTS: [Reg; 6] =
        [Reg::Rdi, Reg::Rsi, Reg::Rdx, Reg::R10, Reg::R8, Reg::R9];

    pub fn values(&self) -> [u64; COUNT] {
        self.0
    }

    /// GDB's name for the register with one of a system call's arguments.
    pub fn argument_name(index: usize) -> &'static str {
        Self::NAMES[Self::ARGUMENTS[index] as usize]
    }

    pub fn result_name() -> &'static str {
        Self::NAMES[Reg::Rax as usize]
    }

    /// Whether GDB knows a register by this name.
    pub fn is_name(name: &str) -> bool {
        let others = ["pc", "sp", "fp", "eax", "ebx", "ecx", "edx", "esi", "edi"];
        others.contains(&name) || Self::NAMES.contains(&name)
    }

    pub fn pc(&self) -> u64 {
        self[Reg::Pc]
    }

    pub fn sp(&self) -> u64 {
        self[Reg::Rsp]
    }

    pub fn thread_pointer(&self) -> u64 {
        self[Reg::ThreadPointer]
    }

    /// Of the function or system call that has just returned.
    pub fn result(&self) -> i64 {
        self[Reg::Rax] as i64
    }

    /// The first three, at the entry of a function.
    pub fn arguments(&self) -> [u64; 3] {
        [self[Reg::Rdi], self[Reg::Rsi], self[Reg::Rdx]]
    }

    /// Where the return address is, at the entry of a function.
    pub fn return_slot(&self) -> u64 {
        self.sp()
    }

    /// After a `ret` to `pc`.
    #[must_use]
    pub fn returned_to(self, pc: u64) -> Self {
        self.at(pc).with_sp(self.sp() + 8)
    }

    #[must_use]
    pub fn with_sp(self, sp: u64) -> Self {
        self.with(Reg::Rsp, sp)
    }

    #[must_use]
    pub fn with_thread_pointer(self, pointer: u64) -> Self {
        self.with(Reg::ThreadPointer, pointer)
    }

    #[must_use]
    pub fn with_result(self, result: i64) -> Self {
        self.with(Reg::Rax, result as u64)
    }

    /// With the registers that `syscall` overwrites as it leaves them, also for a thread that has not
    /// really run it. The program counter must be the resumption address.
    #[must_use]
    pub fn clobbered_by_call(self) -> Self {
        self.with(Reg::Rcx, self.pc()).with(Reg::R11, self[Reg::Flags])
    }

    /// At a transition address, about to make the call with this number.
    #[must_use]
    pub fn before_call(self, transition: u64, number: i64) -> Self {
        self.at(transition).with(Reg::Rax, number as u64)
    }

    /// For a thread in a call: about to make it again, or to go on with it as the kernel would.
    #[must_use]
    pub fn restarted(self) -> Self {
        let number = match self.result() {
            RESTART_BLOCK if self.will_restart() => libc::SYS_restart_syscall,
            _ => self[Reg::CallNumber] as i64,
        };
        self.before_call(self.pc() - SYSTEM_CALL_LENGTH, number)
    }

    /// The general registers, for a hash of the thread's state. A call leaves the flags in `r11`, and
    /// the clock's deadline shows in those, so it is left out.
    pub fn state_bytes(&self) -> Vec<u8> {
        self.with(Reg::R11, 0).0[..16].iter().flat_map(|word| word.to_le_bytes()).collect()
    }

    /// The same, to go on in user space at `pc`, whatever call the thread was in.
    #[must_use]
    pub fn at(mut self, pc: u64) -> Self {
        self[Reg::Pc] = pc;
        self[Reg::CallNumber] = NO_CALL;
        self
    }

    #[must_use]
    pub(super) fn with(mut self, register: Reg, value: u64) -> Self {
        self[register] = value;
        self
    }

    pub fn in_call(&self) -> bool {
        self[Reg::CallNumber] != NO_CALL
    }

    /// Stopped in a call that the kernel will start again.
    pub fn will_restart(&self) -> bool {
        self.in_call() && (RESTART_BLOCK..=RESTART_BLOCK + 4).contains(&self.result())
    }

    /// Equal as far as the program can tell.
    pub fn same_state(&self, other: &Self) -> bool {
        let flags = (self[Reg::Flags] ^ other[Reg::Flags]) & VISIBLE_FLAGS;
        self.0[..=Reg::Pc as usize] == other.0[..=Reg::Pc as usize] && flags == 0
    }

    /// The index of a general register of any width.
    pub(super) fn index_of(register: Register) -> Option<usize> {
        register.is_gpr().then(|| register.full_register().number())
    }

    /// The value that a register contributes to an address.
    pub(super) fn for_address(&self, register: Register) -> Option<u64> {
        match register {
            Register::FS => Some(self[Reg::ThreadPointer]),
            Register::ES | Register::CS | Register::SS | Register::DS => Some(0),
            _ => Some(self.0[Self::index_of(register)?]),
        }
    }

    /// The register that debug information knows by this number. With `is_in_callee`, only one that a call keeps.
    pub fn by_dwarf_number(&self, number: u16, is_in_callee: bool) -> Option<u64> {
        let first =
            [Reg::Rax, Reg::Rdx, Reg::Rcx, Reg::Rbx, Reg::Rsi, Reg::Rdi, Reg::Rbp, Reg::Rsp];
        let index =
            first.get(usize::from(number)).map_or(number.into(), |&register| register as usize);
        (number < 16 && (!is_in_callee || matches!(number, 3 | 12..))).then(|| self.0[index])
    }

    pub fn frame(&self) -> FrameRegisters {
        FrameRegisters { pc: self.pc(), sp: self[Reg::Rsp], bp: self[Reg::Rbp], called: false }
    }
}
