//! What a watched address means: from the instruction or function there to an operation.

use super::op::{Kind, Op};
use crate::arch::{Access, AccessKind, Instruction, Registers, shadowed_by};
use crate::engine::View;
use crate::error::Result;
use crate::mapping::{AddressSpace, SyncKind};
use crate::schedule::ThreadId;

/// Library functions that count as an access to their first argument.
const WRITERS: [&str; 9] =
    ["memcpy", "memmove", "memset", "strcpy", "strncpy", "strcat", "sprintf", "snprintf", "stpcpy"];
const READERS: [&str; 6] = ["strlen", "strcmp", "strncmp", "memcmp", "puts", "strdup"];
/// The same for the members of `std::string`, which a program leaves to libstdc++.
const STRING_WRITERS: [&str; 14] = [
    "append",
    "assign",
    "replace",
    "insert",
    "erase",
    "push_back",
    "clear",
    "resize",
    "swap",
    "operator=",
    "operator+=",
    "mutate",
    "dispose",
    "~basic_string",
];
/// Functions of libc that keep their state to themselves. Those of a family share it.
const STATEFUL: [&[&str]; 3] = [
    &["strtok"],
    &["rand", "srand", "drand48", "lrand48"],
    &["getenv", "setenv", "unsetenv", "putenv"],
];
/// How much of a freed block counts as written: the fields of most objects, without the cost of a
/// large buffer.
const MAX_FREED: u64 = 256;

/// What an operation finds in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reading {
    object: u64,
    size: u64,
    pub value: u64,
}

impl Reading {
    pub fn of(view: &View, object: u64, size: u64) -> Option<Self> {
        let value = view.word(object)? & u64::MAX >> (64 - 8 * size.clamp(1, 8));
        Some(Self { object, size, value })
    }

    pub fn still_holds(&self, view: &View) -> bool {
        Self::of(view, self.object, self.size) == Some(*self)
    }
}

/// What a watched address is.
#[derive(Clone, Copy, Debug)]
pub enum Watched {
    Sync(crate::mapping::SyncFunction),
    Memory(Access),
    /// A call of one of the string functions.
    Passed {
        writes: bool,
    },
    /// A call that changes this family's state inside libc.
    Stateful(usize),
    Free,
    Exit,
}

impl Watched {
    /// `None` if the instruction neither uses memory nor calls a function that counts as an access.
    pub fn of(space: &AddressSpace, instruction: &Instruction) -> Option<Self> {
        if !instruction.is_call() {
            return Access::explicit(instruction).map(Self::Memory);
        }
        let callee = space.callee_name(instruction.end()).unwrap_or_default();
        let callee = callee.trim_start_matches("__").trim_end_matches("_chk");
        let member = callee
            .split('(')
            .next()
            .and_then(|name| name.split_once("basic_string<")?.1.rsplit("::").next());
        let writes = WRITERS.contains(&callee)
            || member.is_some_and(|member| {
                STRING_WRITERS.iter().any(|name| member.trim_start_matches("_M_").starts_with(name))
            });
        if let Some(family) = STATEFUL.iter().position(|family| family.contains(&callee)) {
            Some(Self::Stateful(family))
        } else if writes || READERS.contains(&callee) {
            Some(Self::Passed { writes })
        } else {
            Access::explicit(instruction).map(Self::Memory)
        }
    }

    /// The functions that are scheduling points in every program.
    pub fn standard(space: &AddressSpace) -> Vec<(u64, Self)> {
        let sync =
            space.sync_points().into_iter().filter(|(_, function)| function.1 != SyncKind::Create);
        let free =
            space.function_named("free").map(|entry| (past_null_test(space, entry), Self::Free));
        let others =
            free.into_iter().chain(space.function_named("exit").map(|at| (at, Self::Exit)));
        sync.map(|(address, function)| (address, Self::Sync(function))).chain(others).collect()
    }

    /// The operation without its place. `None` if this time it is of no interest.
    pub fn sight(self, view: &View, registers: &Registers) -> Option<Op> {
        let first = registers.arguments()[0];
        let (kind, object, size) = match self {
            Self::Sync((_, kind)) => (Kind::Sync(kind), first, 1),
            Self::Exit => (Kind::Exit, 0, 0),
            Self::Passed { writes } => (if writes { Kind::Write } else { Kind::Read }, first, 8),
            // Any address will do that nothing else uses.
            Self::Stateful(family) => (Kind::Write, 8 * (family as u64 + 1), 8),
            Self::Free => {
                let caller = view.word(registers.return_slot()).filter(|_| first != 0)?;
                view.space().locate(caller).filter(|(module, _)| module.is_own())?;
                // glibc keeps the size of a block just before it. Under another allocator, this is a guess.
                let size = view
                    .word(first.wrapping_sub(8))
                    .map_or(0, |header| (header & !7).saturating_sub(8));
                (Kind::Free, first, size.clamp(8, MAX_FREED))
            }
            Self::Memory(access) => {
                let kind = match access.kind {
                    AccessKind::Read => Kind::Read,
                    AccessKind::Write => Kind::Write,
                    AccessKind::Update => Kind::Load,
                    AccessKind::Atomic => Kind::Atomic,
                };
                let address = access.address(registers)?;
                match shadowed_by(address) {
                    // The sanitizer sees a use after free only if the switch comes before its check.
                    Some(object) => (Some(kind).filter(|&kind| kind == Kind::Read)?, object, 8),
                    None => (kind, address, access.size() as u64),
                }
            }
        };
        Some(Op { kind, place: 0, object, size })
    }

    pub fn op(self, view: &mut View, thread: ThreadId) -> Result<Option<Op>> {
        let registers = view.registers(thread)?;
        let Some(op) = self.sight(view, &registers) else { return Ok(None) };
        Ok(Some(Op { place: view.context(thread)?.0, ..op }))
    }
}

/// The first place in a function that a null argument does not reach, if the stack is still as it was
/// at the entry. glibc frees many null pointers for each thread, and each would cost two stops.
fn past_null_test(space: &AddressSpace, entry: u64) -> u64 {
    let code =
        std::iter::successors(space.instruction(entry), |last| space.instruction(last.end()));
    let mut code = code.skip_while(Instruction::is_landing_pad);
    let test = code.next().zip(code.next()).filter(|(test, jump)| test.is_null_test(jump));
    test.map_or(entry, |(_, jump)| jump.end())
}
