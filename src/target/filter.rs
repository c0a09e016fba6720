//! Which system calls stop a thread: as a test, and as a seccomp program that says the same.

use crate::abi;

/// A condition on the low 32 bits of one argument.
#[derive(Clone, Copy, Debug)]
pub enum When {
    Always,
    AtMost(usize, u32),
    OneOf(usize, &'static [u32]),
    Not(usize, u32),
}

pub struct Filter {
    /// By call number.
    calls: Vec<Option<When>>,
}

const LOAD: u16 = 0x20;
const IF_EQUAL: u16 = 0x15;
const IF_ABOVE: u16 = 0x25;
const RETURN: u16 = 0x06;
const AUDIT_ARCH_X86_64: u32 = 0xc000_003e;

/// Offsets in `seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const PC: u32 = 8;
const ARGUMENTS: u32 = 16;

/// Operation, jump if true, jump if false, operand.
type Instruction = (u16, u8, u8, u32);

impl Filter {
    pub fn new(calls: impl IntoIterator<Item = (i64, When)>) -> Self {
        let mut table = vec![None; 512];
        calls.into_iter().for_each(|(number, when)| table[number as usize] = Some(when));
        Self { calls: table }
    }

    pub fn calls(&self) -> impl Iterator<Item = (usize, When)> {
        self.calls.iter().enumerate().filter_map(|(number, when)| Some((number, (*when)?)))
    }

    pub fn stops(&self, call: &super::Call) -> bool {
        let argument = |index: usize| call.arguments[index] as u32;
        match self.calls.get(call.number as usize).copied().flatten() {
            None => false,
            Some(When::Always) => true,
            Some(When::AtMost(index, most)) => argument(index) <= most,
            Some(When::OneOf(index, values)) => values.contains(&argument(index)),
            Some(When::Not(index, value)) => argument(index) != value,
        }
    }

    /// The `sock_filter` array. It looks at nothing but the number of a call that it never stops,
    /// which lets the kernel skip it altogether for those.
    pub fn program(&self) -> Vec<u8> {
        let allow = (RETURN, 0, 0, libc::SECCOMP_RET_ALLOW);
        let mut program: Vec<Instruction> = vec![
            (LOAD, 0, 0, ARCHITECTURE),
            (IF_EQUAL, 1, 0, AUDIT_ARCH_X86_64),
            allow,
            (LOAD, 0, 0, NUMBER),
        ];
        for (number, when) in self.calls.iter().enumerate() {
            let load = |index: usize| (LOAD, 0, 0, ARGUMENTS + 8 * index as u32);
            // Each test falls into `allow`, or jumps over it to stop the call.
            let mut test = match *when {
                None => continue,
                Some(When::Always) => Vec::new(),
                Some(When::AtMost(index, most)) => vec![load(index), (IF_ABOVE, 0, 1, most), allow],
                Some(When::Not(index, value)) => vec![load(index), (IF_EQUAL, 0, 1, value), allow],
                Some(When::OneOf(index, values)) => {
                    let jumps = (1..=values.len() as u8).rev();
                    let tests =
                        values.iter().zip(jumps).map(|(&value, jump)| (IF_EQUAL, jump, 0, value));
                    [load(index)].into_iter().chain(tests).chain([allow]).collect()
                }
            };
            test.extend([
                (LOAD, 0, 0, PC + 4),
                (IF_EQUAL, 0, 4, 0),
                (LOAD, 0, 0, PC),
                (IF_ABOVE, 2, 0, abi::UNFILTERED_END as u32),
                (IF_ABOVE, 0, 1, abi::PAGE as u32),
                allow,
                (RETURN, 0, 0, libc::SECCOMP_RET_TRACE),
            ]);
            program.push((IF_EQUAL, 0, test.len() as u8, number as u32));
            program.extend(test);
        }
        program.push(allow);
        let encode = |(code, yes, no, operand): Instruction| {
            [code.to_le_bytes().as_slice(), &[yes, no], &operand.to_le_bytes()].concat()
        };
        program.into_iter().flat_map(encode).collect()
    }
}

/// Whether a call that resumes here was made by the engine's page on purpose.
pub fn is_unfiltered(pc: u64) -> bool {
    (abi::PAGE..=abi::UNFILTERED_END).contains(&pc)
}
