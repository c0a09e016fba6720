//! What a watched address means: from the instruction or function there to an operation.

use crate::arch::{Access, AccessKind, Instruction, Logged, Registers};
use crate::core::RETURNING_FRAME;
use crate::core::gates::Barrier;
use crate::core::log::block_size;
use crate::core::log::{MAX_BLOCK, Object, Site};
use crate::core::{Kind, Op, SyncKind};
use crate::engine::View;
use crate::error::Result;
use crate::mapping::{AddressSpace, SyncFunction};
use crate::model::World;
use crate::schedule::ThreadId;

/// Where the size of a block that is being freed is to be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// In the word before it, as in glibc.
    Header,
    Argument,
    Shadow,
    /// Only its allocation tells.
    Unknown,
}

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
const STATEFUL: [&[&str]; 17] = [
    &["strtok"],
    &["drand48", "lrand48", "mrand48", "srand48"],
    &["rand", "srand"],
    &["getenv", "setenv", "unsetenv", "putenv", "clearenv"],
    &["gmtime", "localtime", "ctime", "asctime"],
    &["strerror", "strsignal"],
    &["getpwnam", "getpwuid", "getpwent"],
    &["getgrnam", "getgrgid", "getgrent"],
    &["gethostbyname", "gethostbyname2", "gethostbyaddr", "gethostent"],
    &["getservbyname", "getservbyport", "getprotobyname", "getprotobynumber", "getnetbyname"],
    &["setlocale", "localeconv"],
    &["getopt", "getopt_long", "getopt_long_only"],
    &["ecvt", "fcvt", "l64a"],
    &["ttyname", "ptsname", "getlogin", "tmpnam", "ctermid", "cuserid"],
    &["hsearch", "hcreate", "hdestroy"],
    &["crypt", "getpass", "getmntent", "getdate", "ether_ntoa", "ether_aton"],
    &["mblen", "mbtowc", "wctomb"],
];
/// These have the kernel or a stream fill, or read, as many bytes at their second argument as their third says.
const FILLERS: [&str; 5] = ["read", "pread", "pread64", "recv", "recvfrom"];
const SENDERS: [&str; 5] = ["write", "pwrite", "pwrite64", "send", "sendto"];

/// What an operation finds in memory, up to a word.
pub fn value_of(view: &View, thread: ThreadId, object: u64, size: u64) -> Option<u64> {
    let word = view.word_of(thread, view.address_of(thread, object))?;
    Some(word & u64::MAX >> (64 - 8 * size.clamp(1, 8)))
}

impl Op {
    /// What an instruction does when its operand is at `object`.
    pub fn of_access(access: &Access, object: u64) -> Self {
        let kind = match access.kind {
            AccessKind::Read => Kind::Read,
            AccessKind::Write => Kind::Write,
            AccessKind::Update => Kind::Load,
            AccessKind::Atomic => Kind::Atomic,
        };
        Self { kind, place: 0, object, size: access.size() as u64 }
    }

    /// From an operation on an address of the current process.
    pub fn across_processes(self, world: &World) -> Self {
        Self { object: if self.object == 0 { 0 } else { world.object(self.object) }, ..self }
    }
}

const DEALLOCATORS: [&str; 4] = ["free", "operator delete", "operator delete[]", "rust_dealloc"];
/// These change the table of descriptors with system calls that stop no thread.
const DESCRIPTOR_CALLS: [&str; 7] = ["close", "dup", "dup2", "dup3", "pipe", "pipe2", "socket"];

/// What a watched address is.
#[derive(Clone, Copy, Debug)]
pub enum Watched {
    Sync(SyncFunction),
    Memory(Access),
    /// A call of one of the string functions, which may read its second argument too, and may have a
    /// length in its third.
    Passed {
        writes: bool,
        reads_second: bool,
        has_length: bool,
    },
    /// A call that fills or sends a buffer.
    Transfer {
        writes: bool,
    },
    /// A call that changes this family's state inside libc.
    Stateful(usize),
    /// A call that frees.
    Free,
    /// The entries of the allocator's own functions. An allocation has the arguments whose product is its size.
    Allocate(&'static [Logged]),
    Release(Extent),
    /// A return from a function whose frame other threads use.
    Return,
    Descriptors,
    /// Any other call. It matters only where it is rare, as the mark of a path that is seldom taken.
    Landmark,
    Exit,
}

impl Watched {
    /// `None` if the instruction neither uses memory nor calls a function that matters.
    pub fn of(space: &AddressSpace, instruction: &Instruction) -> Option<Self> {
        let called = space.target_name(instruction).and_then(|name| Self::of_call(&name));
        called
            .or_else(|| Access::explicit(instruction).map(Self::Memory))
            .or(instruction.is_call().then_some(Self::Landmark))
            .or(instruction.is_return().then_some(Self::Return))
    }

    /// What the instruction at an address is, or the synchronisation function that begins there.
    pub fn at(space: &AddressSpace, address: u64) -> Option<Self> {
        let standard = Self::standard(space).into_iter().find(|(known, _)| *known == address);
        standard
            .map(|(_, watched)| watched)
            .or_else(|| Self::of(space, &space.instruction(address)?))
    }

    fn of_call(name: &str) -> Option<Self> {
        let name =
            name.trim_start_matches("__rustc::").trim_start_matches("__").trim_end_matches("_chk");
        let name = name.trim_start_matches("interceptor_").trim_start_matches("libc_");
        let member = name
            .split('(')
            .next()
            .and_then(|name| name.split_once("basic_string<")?.1.rsplit("::").next());
        let changes_string = member.is_some_and(|member| {
            STRING_WRITERS.iter().any(|name| member.trim_start_matches("_M_").starts_with(name))
        });
        let writes = WRITERS.contains(&name) || changes_string;
        if let Some(family) = STATEFUL.iter().position(|family| family.contains(&name)) {
            Some(Self::Stateful(family))
        } else if writes || READERS.contains(&name) {
            let reads_second = ["cpy", "move", "cat", "cmp"].iter().any(|end| name.ends_with(end));
            Some(Self::Passed { writes, reads_second, has_length: name.starts_with("mem") })
        } else if FILLERS.contains(&name) || SENDERS.contains(&name) {
            Some(Self::Transfer { writes: FILLERS.contains(&name) })
        } else if DEALLOCATORS.contains(&name) {
            Some(Self::Free)
        } else {
            DESCRIPTOR_CALLS.contains(&name).then_some(Self::Descriptors)
        }
    }

    /// The functions that are steps in every program.
    pub fn standard(space: &AddressSpace) -> Vec<(u64, Self)> {
        let sync =
            space.sync_points().into_iter().filter(|(_, function)| function.1 != SyncKind::Create);
        let exit = space.function_named("exit").map(|entry| (entry, Self::Exit));
        sync.map(|(address, function)| (address, Self::Sync(function))).chain(exit).collect()
    }

    pub fn is_access(self) -> bool {
        matches!(
            self,
            Self::Memory(_)
                | Self::Passed { .. }
                | Self::Transfer { .. }
                | Self::Stateful(_)
                | Self::Free
        )
    }

    /// What must be known of an arrival. A synchronisation call has its object, its caller and, for a
    /// condition wait, its mutex.
    pub fn values(self) -> &'static [Logged] {
        use Logged::{Argument, Operand, ReturnAddress};
        match self {
            Self::Memory(_) => &[Operand],
            Self::Sync((_, SyncKind::ConditionWait)) => &[Argument(0), ReturnAddress, Argument(1)],
            Self::Sync(_) => &[Argument(0), ReturnAddress],
            Self::Passed { .. } => &[Argument(0), Argument(1), Argument(2)],
            Self::Transfer { .. } => &[Argument(1), Argument(0), Argument(2)],
            Self::Allocate(size @ [_, ..]) => size,
            Self::Free | Self::Release(Extent::Header) => &[Argument(0), Logged::BlockHeader],
            Self::Release(Extent::Argument) => &[Argument(0), Argument(1)],
            Self::Return => &[Logged::Frame],
            _ => &[Argument(0)],
        }
    }

    /// The same values, for a thread that has stopped there.
    pub fn values_in(self, view: &View, registers: &Registers) -> Option<[u64; 3]> {
        let mut values = [0; 3];
        for (value, wanted) in values.iter_mut().zip(self.values()) {
            *value = match (*wanted, self) {
                (Logged::Operand, Self::Memory(access)) => access.address(registers)?,
                (Logged::Argument(index), _) => *registers.arguments().get(index)?,
                (Logged::BlockHeader, _) => {
                    view.int(registers.arguments()[0].wrapping_sub(8)).unwrap_or(0).into()
                }
                (Logged::Frame, _) => registers.sp() - u64::from(RETURNING_FRAME),
                _ => view.word(registers.return_slot())?,
            };
        }
        Some(values)
    }

    /// What the core knows of it.
    pub fn site(self) -> Site {
        let (kind, object) = match self {
            Self::Sync((_, kind)) => (Kind::Sync(kind), Object::Logged(1)),
            Self::Memory(access) => {
                (Op::of_access(&access, 0).kind, Object::Logged(access.size() as u16))
            }
            Self::Passed { writes, has_length, .. } => (
                if writes { Kind::Write } else { Kind::Read },
                if has_length { Object::Buffer } else { Object::Logged(8) },
            ),
            Self::Transfer { writes } => {
                (if writes { Kind::Write } else { Kind::Read }, Object::Buffer)
            }
            // Any address will do that nothing else uses.
            Self::Stateful(family) => (Kind::Write, Object::Hidden(8 * (family as u16 + 1))),
            Self::Free => (Kind::Free, Object::Block),
            Self::Descriptors => (Kind::Call, Object::None),
            Self::Exit => (Kind::Exit, Object::None),
            Self::Return => (Kind::Return, Object::Logged(RETURNING_FRAME)),
            Self::Landmark | Self::Allocate(_) | Self::Release(_) => (Kind::Resume, Object::None),
        };
        // A call with a time limit is never held up for good.
        let barrier = match self {
            Self::Sync((name, _)) if !name.contains("timed") && !name.contains("clock") => {
                Barrier::of(name)
            }
            _ => None,
        };
        Site { kind, object, barrier, is_rare: false }
    }

    /// What an arrival with these values does, without its place. The first is the main thing.
    pub fn accesses(self, [first, second, third]: [u64; 3]) -> [Option<Op>; 2] {
        match (self, self.site().op(first)) {
            (Self::Allocate(_) | Self::Release(_), _) => [None, None],
            (Self::Passed { reads_second, has_length, .. }, Some(main)) => {
                let size = if has_length { third.min(MAX_BLOCK) } else { main.size };
                let source =
                    reads_second.then_some(Op { kind: Kind::Read, object: second, ..main });
                [Some(main), source].map(|op| Some(Op { size, ..op? }).filter(|_| size > 0))
            }
            (Self::Transfer { .. }, Some(main)) => {
                [Some(Op { size: third.min(MAX_BLOCK), ..main }).filter(|op| op.size > 0), None]
            }
            (Self::Free, Some(main)) => {
                [Some(Op { size: block_size(second as u32), ..main }), None]
            }
            (_, main) => [main, None],
        }
    }

    /// What a thread that has stopped there is about to do. `None` if this time it is of no interest.
    pub fn op(self, view: &mut View, thread: ThreadId) -> Result<Option<Op>> {
        let registers = view.registers(thread)?;
        let Some(op) = self.values_in(view, &registers).and_then(|values| self.accesses(values)[0])
        else {
            return Ok(None);
        };
        Ok(Some(Op { place: view.context(thread)?.0, ..op.across_processes(view) }))
    }
}
