//! Stack frames, for the engine and the runtime alike. Only `rsp` and `rbp` are tracked: compilers define a frame by one of the two.

use crate::core::choice::scramble;

/// Deep enough to get from a step to the user's code, even in unoptimised C++.
const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameRegisters {
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
    /// `pc` is a return address, so the call is the instruction before it.
    pub called: bool,
}

impl FrameRegisters {
    /// An address inside the instruction that this frame stands at.
    pub fn inside(&self) -> u64 {
        self.pc.wrapping_sub(self.called.into())
    }
}

/// Offsets of `rbp`, `rsp` and `rip` in the `ucontext_t` of a signal frame.
const SAVED_RBP: i64 = 120;
const SAVED_RSP: i64 = 160;
const SAVED_RIP: i64 = 168;

/// How to get from a frame to its caller's.
#[derive(Clone, Copy)]
pub enum UnwindRule {
    Frame { from_bp: bool, size: i64, saved_bp: Option<i64> },
    Signal,
    Outermost,
}

impl UnwindRule {
    /// For code without call frame information: a leaf function, or else one with a frame pointer.
    pub fn guess(frame: &FrameRegisters) -> Self {
        match frame.called {
            true => Self::Frame { from_bp: true, size: 16, saved_bp: Some(-16) },
            false => Self::Frame { from_bp: false, size: 8, saved_bp: None },
        }
    }

    /// `word` reads the program's memory.
    pub fn caller_of(
        self,
        frame: FrameRegisters,
        word: &mut impl FnMut(u64) -> Option<u64>,
    ) -> Option<FrameRegisters> {
        let mut at = |base: u64, offset: i64| word(base.wrapping_add_signed(offset));
        match self {
            Self::Outermost => None,
            Self::Signal => Some(FrameRegisters {
                pc: at(frame.sp, SAVED_RIP)?,
                sp: at(frame.sp, SAVED_RSP)?,
                bp: at(frame.sp, SAVED_RBP)?,
                called: false,
            }),
            Self::Frame { from_bp, size, saved_bp } => {
                let sp = if from_bp { frame.bp } else { frame.sp }.wrapping_add_signed(size);
                let pc = at(sp, -8)?;
                let bp = saved_bp.map_or(Some(frame.bp), |offset| at(sp, offset))?;
                (sp > frame.sp).then_some(FrameRegisters { pc, sp, bp, called: true })
            }
        }
    }
}

/// What a program counter means for the place of a step.
#[derive(Clone, Copy)]
pub struct Link {
    /// In its module, which is the same in every process.
    pub offset: u64,
    /// `None` in the user's own code, and where the stack cannot be followed.
    pub onward: Option<UnwindRule>,
}

/// A hash of a stack as far as the user's code. `None` if `link` does not know one of its frames.
#[inline]
pub fn place_of(
    mut frame: FrameRegisters,
    mut link: impl FnMut(&FrameRegisters) -> Option<Link>,
    mut word: impl FnMut(u64) -> Option<u64>,
) -> Option<u64> {
    let mut place = 0;
    for _ in 0..MAX_DEPTH {
        let Link { offset, onward } = link(&frame)?;
        place = scramble(place ^ offset);
        let Some(caller) = onward.and_then(|rule| rule.caller_of(frame, &mut word)) else { break };
        frame = caller;
    }
    Some(place)
}
