//! Which system calls stop a thread: as a test, and as a seccomp program that says the same.

use crate::arch::{AUDIT_ARCH, Call, abi};

/// A condition on the low 32 bits of one argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    Always,
    AtMost(usize, u32),
    OneOf(usize, &'static [u32]),
    Not(usize, u32),
    /// Any of these bits is set.
    Has(usize, u32),
    Any(&'static [When]),
}

/// A comparison of one argument, and the result that stops the call.
pub struct Comparison {
    pub argument: usize,
    pub operator: Operator,
    pub operand: u32,
    pub stops_if: bool,
}

/// With the codes of the jumps in a seccomp program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Equal = 0x15,
    Above = 0x25,
    SharesBits = 0x45,
}

impl When {
    /// The comparisons of which any one stops the call. There are none for [`Self::Always`].
    pub fn comparisons(self) -> Vec<Comparison> {
        let one = |argument: usize, operator: Operator, operand: u32, stops_if: bool| Comparison {
            argument,
            operator,
            operand,
            stops_if,
        };
        match self {
            Self::Always => Vec::new(),
            Self::AtMost(at, most) => vec![one(at, Operator::Above, most, false)],
            Self::OneOf(at, values) => {
                values.iter().map(|&value| one(at, Operator::Equal, value, true)).collect()
            }
            Self::Not(at, value) => vec![one(at, Operator::Equal, value, false)],
            Self::Has(at, bits) => vec![one(at, Operator::SharesBits, bits, true)],
            Self::Any(conditions) => {
                conditions.iter().flat_map(|when| when.comparisons()).collect()
            }
        }
    }

    pub fn holds(self, call: &Call) -> bool {
        let argument = |index: usize| call.arguments[index] as u32;
        match self {
            Self::Always => true,
            Self::AtMost(at, most) => argument(at) <= most,
            Self::OneOf(at, values) => values.contains(&argument(at)),
            Self::Not(at, value) => argument(at) != value,
            Self::Has(at, bits) => argument(at) & bits != 0,
            Self::Any(conditions) => conditions.iter().any(|when| when.holds(call)),
        }
    }
}

pub struct Filter {
    /// By call number.
    calls: Vec<Option<When>>,
}

/// Operation codes of classic BPF.
const LOAD: u16 = 0x20;
const IF_EQUAL: u16 = Operator::Equal as u16;
const IF_ABOVE: u16 = Operator::Above as u16;
const RETURN: u16 = 0x06;

/// Offsets in `seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const PC: u32 = 8;
const ARGUMENTS: u32 = 16;

/// Operation, jump if true, jump if false, operand.
type FilterStep = (u16, u8, u8, u32);

impl Filter {
    pub fn new(calls: impl IntoIterator<Item = (i64, When)>) -> Self {
        let mut table = vec![None; syscalls::Sysno::last() as usize + 1];
        calls.into_iter().for_each(|(number, when)| table[number as usize] = Some(when));
        Self { calls: table }
    }

    pub fn calls(&self) -> impl Iterator<Item = (usize, When)> {
        self.calls.iter().enumerate().filter_map(|(number, when)| Some((number, (*when)?)))
    }

    pub fn stops(&self, call: &Call) -> bool {
        self.calls.get(call.number as usize).copied().flatten().is_some_and(|when| when.holds(call))
    }

    /// The `sock_filter` array. It looks at nothing but the number of a call that it never stops,
    /// which lets the kernel skip it altogether for those.
    pub fn program(&self, action: u32) -> Vec<u8> {
        let allow = (RETURN, 0, 0, libc::SECCOMP_RET_ALLOW);
        let mut program: Vec<FilterStep> = vec![
            (LOAD, 0, 0, ARCHITECTURE),
            (IF_EQUAL, 1, 0, AUDIT_ARCH),
            allow,
            (LOAD, 0, 0, NUMBER),
        ];
        for (number, when) in self.calls() {
            // Each comparison goes on to the next, or jumps over them and `allow` to stop the call.
            let (mut test, comparisons) = (Vec::new(), when.comparisons());
            for (comparison, left) in comparisons.iter().zip((0..comparisons.len() as u8).rev()) {
                let (yes, no) =
                    if comparison.stops_if { (2 * left + 1, 0) } else { (0, 2 * left + 1) };
                test.push((LOAD, 0, 0, ARGUMENTS + 8 * comparison.argument as u32));
                test.push((comparison.operator as u16, yes, no, comparison.operand));
            }
            test.extend((!comparisons.is_empty()).then_some(allow));
            test.extend([
                (LOAD, 0, 0, PC + 4),
                (IF_EQUAL, 0, 4, 0),
                (LOAD, 0, 0, PC),
                (IF_ABOVE, 2, 0, abi::UNFILTERED_END as u32),
                (IF_ABOVE, 0, 1, abi::PAGE as u32),
                allow,
                (RETURN, 0, 0, action),
            ]);
            program.push((IF_EQUAL, 0, test.len() as u8, number as u32));
            program.extend(test);
        }
        program.push(allow);
        let encode = |(code, yes, no, operand): FilterStep| {
            [code.to_le_bytes().as_slice(), &[yes, no], &operand.to_le_bytes()].concat()
        };
        program.into_iter().flat_map(encode).collect()
    }
}

/// Whether a call that resumes here was made by the engine's page on purpose.
pub fn is_unfiltered(pc: u64) -> bool {
    (abi::PAGE..=abi::UNFILTERED_END).contains(&pc)
}
