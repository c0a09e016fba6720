//! What a probe may overwrite, because the code after it does so before it reads that.

use iced_x86::{InstructionInfoFactory, OpAccess, Register, RflagsBits};

use super::instruction::{Flow, Instruction};

const ARITHMETIC_FLAGS: u32 = RflagsBits::OF
    | RflagsBits::SF
    | RflagsBits::ZF
    | RflagsBits::AF
    | RflagsBits::CF
    | RflagsBits::PF;

/// A loop's first instructions tell enough.
const REACH: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dead {
    pub(super) flags: bool,
    pub(super) register: Option<Register>,
}

impl Dead {
    /// Before the first of these instructions. Whatever is not overwritten by the next branch or call counts as live.
    pub fn before(code: impl Iterator<Item = Instruction>) -> Self {
        let (mut factory, mut register) = (InstructionInfoFactory::new(), None);
        let (mut read, mut unwritten, mut is_flag_read) = (Vec::new(), ARITHMETIC_FLAGS, false);
        let is_straight = |next: &Instruction| next.flow() == Flow::Next && next.can_move();
        for Instruction(next) in code.take(REACH).take_while(is_straight) {
            is_flag_read |= next.rflags_read() & unwritten != 0;
            // A shift by `cl` changes no flag if that is zero.
            let may_skip =
                next.op_count() > 1 && next.op_register(next.op_count() - 1) == Register::CL;
            unwritten &= if may_skip { !0 } else { !next.rflags_modified() };
            let used = factory.info(&next).used_registers();
            let (written, rest): (Vec<_>, Vec<_>) = used.iter().partition(|used| {
                used.access() == OpAccess::Write
                    && (used.register().is_gpr32() || used.register().is_gpr64())
            });
            read.extend(
                rest.iter().map(|used: &&iced_x86::UsedRegister| used.register().full_register()),
            );
            // `bsf` and `bsr` keep their target if their source is zero.
            let keeps =
                matches!(next.mnemonic(), iced_x86::Mnemonic::Bsf | iced_x86::Mnemonic::Bsr);
            let mut written = written.iter().map(|used| used.register().full_register());
            register = register.or(written.find(|new| {
                !keeps && !read.contains(new) && ![Register::RSP, Register::RBP].contains(new)
            }));
        }
        Self { flags: unwritten == 0 && !is_flag_read, register }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOAD_EDX: &[u8] = &[0x8b, 0x17]; // mov edx, [rdi]
    const LOAD_DL: &[u8] = &[0x8a, 0x17];
    const LOAD_RDI: &[u8] = &[0x48, 0x8b, 0x3f]; // mov rdi, [rdi]
    const ADD: &[u8] = &[0x01, 0xd0]; // add eax, edx
    const ADD_CARRY: &[u8] = &[0x11, 0xd0];
    const INCREMENT: &[u8] = &[0xff, 0xc0];
    const SHIFT_BY_CL: &[u8] = &[0xd3, 0xe0];
    const BRANCH: &[u8] = &[0x75, 0x00];

    #[test]
    fn only_what_is_wholly_overwritten_before_any_use_is_dead() {
        type Code = &'static [&'static [u8]];
        let cases: [(Code, bool, Option<Register>); 8] = [
            (&[LOAD_EDX, ADD], true, Some(Register::RDX)),
            (&[ADD, LOAD_EDX], true, None),
            (&[LOAD_DL, LOAD_EDX], false, None),
            (&[LOAD_RDI, ADD_CARRY, ADD], false, None),
            (&[INCREMENT], false, None),
            (&[INCREMENT, ADD_CARRY], false, None),
            (&[SHIFT_BY_CL], false, None),
            (&[BRANCH, LOAD_EDX, ADD], false, None),
        ];
        for (code, flags, register) in cases {
            let dead = Dead::before(Instruction::decode_all(&code.concat(), 0));
            assert_eq!(dead, Dead { flags, register }, "{code:x?}");
        }
    }
}
