//! What a schedule says. The binary format stores most of these types with postcard, so fields and
//! variants keep their order, and new variants go last. The fields that later formats have added are skipped
//! by serde, and stored after the rest.

use std::fmt;
use std::ops::Sub;

pub use crate::core::ThreadId;
use serde::{Deserialize, Serialize};

use super::finding::Finding;
use super::offset::Offset;
use super::outcome::Ending;
use super::processes::ProcessChange;
use super::variables::VariableDigest;
use super::version::Version;

impl Serialize for ThreadId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ThreadId {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u32::deserialize(deserializer).map(Self)
    }
}

/// How far a thread has come, or how far a slice takes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clock {
    /// System calls and traps that the engine handled.
    pub calls: u64,
    /// Basic blocks of code built with the clock, and synchronisation calls.
    pub ticks: u64,
}

impl Sub for Clock {
    type Output = Self;

    fn sub(self, start: Self) -> Self {
        Self {
            calls: self.calls.wrapping_sub(start.calls),
            ticks: self.ticks.wrapping_sub(start.ticks),
        }
    }
}

/// An address that survives relocation.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Place {
    /// An index into the schedule's modules. Code of no module counts as loaded with a bias of 0.
    pub module: Option<u32>,
    pub offset: Offset,
}

/// A GNU build id, or a hash of the file where it has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BuildId(pub Vec<u8>);

impl fmt::Display for BuildId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// The program, or a library that it loaded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Module {
    /// Where it was. It is only ever read for symbols, and only if the build id matches.
    pub path: Vec<u8>,
    pub id: BuildId,
    /// What the loader added to its addresses.
    pub bias: u64,
}

impl Module {
    pub fn name(&self) -> String {
        let name = self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        String::from_utf8_lossy(name).into_owned()
    }
}

/// A file and the arguments that it was started with, its own name first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invocation {
    pub file: Module,
    pub arguments: Vec<Vec<u8>>,
}

/// A script or program that prepared the way and ended in `exec`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wrapper {
    pub invocation: Invocation,
    /// How many `exec` calls lead from it to the program.
    pub execs: u32,
}

/// The state in which the program began, as far as it can differ from shell to shell.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    pub pid: i32,
    pub parent: i32,
    /// The bytes behind `AT_RANDOM`.
    pub random: [u8; 16],
    pub stack_limit: u64,
    /// Bytes kept for arguments and environment above the first stack pointer.
    pub stack_room: u64,
    /// Bit n-1 stands for signal n.
    pub ignored_signals: u64,
    /// Inherited descriptors above 2.
    pub descriptors: Vec<i32>,
    /// The fingerprint of standard input, where it was a file. Otherwise it is recorded.
    pub stdin_file: Option<u64>,
    #[serde(skip)]
    pub version: Version,
    #[serde(skip)]
    pub variables: Vec<VariableDigest>,
    #[serde(skip)]
    pub refused: Vec<Refusal>,
    /// Child processes run outside the schedule, as they always do in format 1.
    #[serde(skip)]
    pub live_children: bool,
    /// The seed by which its heap, stack and mappings are moved, or 0.
    #[serde(skip)]
    pub addresses: u64,
}

/// A system call that a sandbox, such as a container's, answers with an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub call: u16,
    pub errno: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The policy that made the schedule.
    pub scheduler: String,
    pub seed: Option<u64>,
    pub program: Invocation,
    pub wrapper: Option<Wrapper>,
    /// `NAME=value`, from `--env` only.
    pub environment: Vec<Vec<u8>>,
    pub start: Start,
}

/// A place in the user's source. Empty strings and line 0 mean "not known".
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Source {
    pub function: String,
    pub file: String,
    pub line: u32,
    /// A hash of the line's text without its white space.
    pub fingerprint: u32,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, self.function.as_str()) {
            (0, "") => f.write_str("an unknown place"),
            (0, function) => f.write_str(function),
            (line, "") => write!(f, "{}:{line}", self.file),
            (line, function) => write!(f, "{}:{line} ({function})", self.file),
        }
    }
}

/// Where slices end, and what that means in the source.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Site {
    /// The next instruction. For a thread stopped at a system call, the resumption address.
    pub place: Place,
    /// The innermost frame in the user's own code, and its address.
    pub source: Source,
    pub frame: Place,
    /// The function being called from there, a system call, or `read`, `write`, `update`, `atomic`.
    pub operation: String,
    /// What the operation acts on, where it has a name.
    pub variable: String,
    /// The innermost frame of a dependency that the user's has called, if there is one.
    #[serde(skip)]
    pub within: Source,
}

impl Site {
    /// The innermost frame that is not the standard library's.
    pub(crate) fn innermost(&self) -> &Source {
        if self.within.line > 0 { &self.within } else { &self.source }
    }

    pub(crate) fn whereabouts(&self) -> String {
        match self.within.line {
            0 => self.source.to_string(),
            _ => format!("{}, from {}", self.within, self.source),
        }
    }
}

/// A thread other than main.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Birth {
    pub parent: ThreadId,
    /// Its start function.
    pub function: String,
}

/// The parts of a `siginfo_t` that carry anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignalInfo {
    pub number: i32,
    pub code: i32,
    /// The start of the union: sender, value, status or address.
    pub fields: [u64; 2],
}

/// What the outside world gave to one call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Input {
    /// Which call of the slice: 1 is the first, and 0 the one that the thread was blocked in.
    pub call: u64,
    pub answer: Answer,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// The call is not made again. `data` fills its output buffers, in order.
    Fed {
        result: i64,
        data: Vec<Vec<u8>>,
    },
    /// Bytes from standard input, or another inherited stream.
    Stream(Vec<u8>),
    Random(Vec<u8>),
    /// The call is made again, and had this result: a count of bytes, a descriptor or an id.
    Live(i64),
    /// The call could not finish yet.
    Blocked,
    /// The file that the call opened had this fingerprint.
    File(u64),
    /// The clock readings that followed this one without a stop, as differences.
    Batch(Vec<(i64, i64)>),
    /// A hash of the call's number and of the output or the paths that it was given.
    Digest(u32),
    /// The wait ended at once, for no reason.
    Spurious,
    /// For no call: the slice ends with stores in its thread's buffer.
    Withheld(Withheld),
}

/// Stores that the other threads do not see until their own thread runs again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Withheld {
    /// Each address with the bytes that were there before, in order.
    pub stores: Vec<(u64, Vec<u8>)>,
    /// How many loads have passed them, and the last of those in words.
    pub loads: u8,
    pub text: String,
}

/// Why a slice ended, which also says how to find the place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// About to run the site's instruction for the `hits`-th time since the clock last moved.
    Reached {
        hits: u64,
    },
    /// Like `Reached`, but between the instruction's load and its store.
    Split {
        hits: u64,
    },
    /// At the transition address of its next call.
    BeforeCall,
    /// At the transition address of a call that cannot finish yet.
    Blocked,
    /// In a loop that waits for memory to change.
    Spinning,
    Exited,
    /// The whole program ended.
    Finished,
    /// At the site with this fingerprint of its state. The prompt uses it where nothing counted the
    /// hits, and turns it into `Reached` before it saves.
    Resembling {
        state: u64,
    },
}

impl End {
    /// Whether the thread could have gone on.
    pub fn is_preemption(self) -> bool {
        !matches!(self, Self::Blocked | Self::Spinning | Self::Exited | Self::Finished)
    }
}

/// One thread running, undisturbed. Two in a row can belong to the same thread, for example around
/// a signal; that is not a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    pub thread: ThreadId,
    pub woken_by: Option<ThreadId>,
    /// Its wait ended because the time was up.
    pub timed_out: bool,
    /// Delivered before anything else.
    pub signal: Option<SignalInfo>,
    pub inputs: Vec<Input>,
    pub span: Clock,
    pub end: End,
    /// An index into the schedule's sites.
    pub site: u32,
    /// 24 bits of a hash of its calls and everything that it wrote.
    pub check: Option<u32>,
    /// How many times the thread had come to this operation at this line, where that was counted.
    pub occurrence: Option<u64>,
    /// Whole seconds that it took. Replay gives up on a slice that takes many times as long.
    pub seconds: u32,
}

impl Slice {
    pub fn withheld(&self) -> Option<&Withheld> {
        if let Answer::Withheld(withheld) = &self.inputs.last()?.answer {
            Some(withheld)
        } else {
            None
        }
    }

    /// How many bytes of standard input it holds.
    pub fn input_bytes(&self) -> u64 {
        let length =
            |input: &Input| if let Answer::Stream(bytes) = &input.answer { bytes.len() } else { 0 };
        self.inputs.iter().map(length).sum::<usize>() as u64
    }
}

/// A turn that a person wrote: it says where to stop, not how far that is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directive {
    pub thread: ThreadId,
    pub until: Until,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Until {
    /// The next synchronisation point: one step of a step list.
    Step,
    Line {
        file: String,
        line: u32,
        times: u64,
    },
    Function {
        name: String,
        times: u64,
    },
    Blocks,
    Ends,
    /// From a foreign recording: this absolute address, once the thread has run `blocks` in all.
    Address {
        address: u64,
        blocks: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Turn {
    Slice(Slice),
    Directive(Directive),
}

impl Turn {
    pub fn thread(&self) -> ThreadId {
        match self {
            Self::Slice(slice) => slice.thread,
            Self::Directive(directive) => directive.thread,
        }
    }
}

/// A schedule is a sequence of these. Modules and sites are numbered as they come, and come before
/// their first use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Header(Box<Header>),
    Module(Module),
    Site(Site),
    Birth(Birth),
    Process(ThreadId, ProcessChange),
    /// A hash of a path that did not exist until the run made it.
    Created(u32),
    Turn(Turn),
    Finding(Box<Finding>),
    Ending(Ending),
}

/// The counts that reports give.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Threads that existed.
    pub threads: u32,
    /// Processes that existed.
    pub processes: u32,
    /// Changes from one thread to another.
    pub switches: u64,
    /// The switches away from a thread that could have gone on.
    pub preemptions: u64,
    pub(crate) turns: u64,
    last: Option<(ThreadId, bool)>,
}

impl Tally {
    pub(crate) fn count(&mut self, thread: ThreadId, could_go_on: bool) {
        if let Some((previous, preempted)) = self.last
            && previous != thread
        {
            self.switches += 1;
            self.preemptions += u64::from(preempted);
        }
        self.turns += 1;
        self.threads = self.threads.max(thread.0);
        self.last = Some((thread, could_go_on));
    }

    pub(crate) fn last_thread(&self) -> Option<ThreadId> {
        self.last.map(|(thread, _)| thread)
    }
}
