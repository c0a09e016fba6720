//! The registers that the engine uses.

use std::ops::{Index, IndexMut};

use iced_x86::Register;

use crate::mapping::FrameRegisters;
use crate::sys::ptrace::RawRegisters;

macro_rules! registers {
    ($($variant:ident $field:ident)+) => {
        /// The first sixteen are in the processor's own order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reg { $($variant),+ }

        impl Reg {
            /// With GDB's names for them.
            pub const ALL: [(Self, &str); 20] = [$((Self::$variant, stringify!($field))),+];
        }

        impl Registers {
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Registers(pub [u64; 20]);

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
/// The arithmetic flags and the direction flag.
const VISIBLE_FLAGS: u64 = 0xcd5;

impl Registers {
    pub const ARGUMENTS: [Reg; 6] = [Reg::Rdi, Reg::Rsi, Reg::Rdx, Reg::R10, Reg::R8, Reg::R9];

    pub fn pc(&self) -> u64 {
        self[Reg::Pc]
    }

    /// The same, to go on in user space at `pc`, whatever call the thread was in.
    #[must_use]
    pub fn at(mut self, pc: u64) -> Self {
        self[Reg::Pc] = pc;
        self[Reg::CallNumber] = NO_CALL;
        self
    }

    #[must_use]
    pub fn with(mut self, register: Reg, value: u64) -> Self {
        self[register] = value;
        self
    }

    pub fn in_call(&self) -> bool {
        self[Reg::CallNumber] != NO_CALL
    }

    /// Stopped in a call that the kernel will start again.
    pub fn will_restart(&self) -> bool {
        self.in_call() && (-516..=-512).contains(&(self[Reg::Rax] as i64))
    }

    /// Equal as far as the program can tell.
    pub fn same_state(&self, other: &Self) -> bool {
        let flags = (self[Reg::Flags] ^ other[Reg::Flags]) & VISIBLE_FLAGS;
        self.0[..=Reg::Pc as usize] == other.0[..=Reg::Pc as usize] && flags == 0
    }

    /// The index of a general register of any width.
    pub fn index_of(register: Register) -> Option<usize> {
        register.is_gpr().then(|| register.full_register().number())
    }

    /// The value that a register contributes to an address.
    pub fn for_address(&self, register: Register) -> Option<u64> {
        match register {
            Register::FS => Some(self[Reg::ThreadPointer]),
            Register::ES | Register::CS | Register::SS | Register::DS => Some(0),
            _ => Some(self.0[Self::index_of(register)?]),
        }
    }

    pub fn frame(&self) -> FrameRegisters {
        FrameRegisters { pc: self.pc(), sp: self[Reg::Rsp], bp: self[Reg::Rbp], called: false }
    }
}
