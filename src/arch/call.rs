//! A system call, and how it lies in the registers.

use super::registers::{Reg, Registers};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Call {
    pub number: i64,
    pub arguments: [u64; 6],
}

impl Call {
    pub fn new(number: i64, given: &[u64]) -> Self {
        let mut arguments = [0; 6];
        arguments[..given.len()].copy_from_slice(given);
        Self { number, arguments }
    }

    /// The call of a thread that is entering the kernel.
    pub fn entering(registers: &Registers) -> Self {
        Self::with_number(registers[Reg::CallNumber], registers)
    }

    /// The call of a thread that stands at a transition address.
    pub fn about_to(registers: &Registers) -> Self {
        Self::with_number(registers[Reg::Rax], registers)
    }

    fn with_number(number: u64, registers: &Registers) -> Self {
        Self {
            number: i64::from(number as i32),
            arguments: Registers::ARGUMENTS.map(|r| registers[r]),
        }
    }

    #[must_use]
    pub fn with(mut self, index: usize, value: u64) -> Self {
        self.arguments[index] = value;
        self
    }

    /// An argument of type `int`.
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }

    pub fn load_arguments(&self, mut registers: Registers) -> Registers {
        Registers::ARGUMENTS
            .iter()
            .zip(self.arguments)
            .for_each(|(&r, value)| registers[r] = value);
        registers
    }

    /// Registers that make this call from a stub.
    pub fn at_stub(&self, registers: Registers, stub: u64) -> Registers {
        self.load_arguments(registers).before_call(stub, self.number)
    }
}

impl std::ops::Index<usize> for Call {
    type Output = u64;

    fn index(&self, index: usize) -> &u64 {
        &self.arguments[index]
    }
}
