//! The system calls that the engine handles, a file for each family.
//!
//! A handler is a function of a [`CallContext`] that returns an [`Action`], and the engine carries
//! that out. A call that cannot finish blocks: its thread is parked at the transition address, and the
//! call is completed, or its handler asked again, when the thread's turn comes.

mod addresses;
mod asynchronous;
mod attest;
mod batch;
mod blocking;
mod channels;
mod children;
mod classes;
mod clocks;
mod cloning;
mod concealment;
mod context;
mod copying;
mod fifos;
mod file_times;
mod files;
mod fingerprint;
mod futex;
mod identities;
mod inputs;
mod listings;
mod locks;
mod lookups;
mod messages;
mod modules;
mod output;
mod own_output;
mod paths;
mod peers;
mod poll;
mod priorities;
mod processors;
mod redirection;
mod sending;
mod short_transfers;
mod signal;
mod sockets;
mod spurious;
mod system;
mod system_v;
mod table;
mod threads;
mod timers;
mod transfer;
mod waiting;

pub use self::blocking::{interrupt_call, resume_call};
pub use self::classes::calls_with_effects;
pub use self::clocks::reads_clock;
pub use self::cloning::what_is_cloned;
pub use self::context::CallContext;
pub use self::files::inherited_descriptors;
use self::files::{is_unclocked_open, is_unclocked_read};
pub use self::futex::{abandon_shared_locks, is_futex_wake};
pub use self::inputs::Tape;
pub use self::processors::counts_processors;
pub use self::system::{HARDWARE_RANDOM, TIME_STAMP, time_stamp};
use self::table::{Clocked, lookup};
pub use self::table::{call_filter, call_name, is_polling_call, is_visible_call};
use crate::arch::{Call, Registers};
use crate::error::Result;
use crate::machine::Fact;
use crate::mapping::Image;
use crate::model::Wait;
use crate::schedule::{Outcome, ThreadId};

/// What becomes of a call.
#[expect(clippy::large_enum_variant, reason = "it is returned once and never stored")]
pub enum Action {
    Return(i64),
    /// The kernel makes it, and the result is of no interest.
    Pass,
    Block(Wait),
    /// The thread has been sent somewhere else.
    Moved,
    /// It has created this thread, and returns its tid.
    Created(ThreadId),
    /// It has made a process with this thread, and returns its pid: if it `waits`, once that has given
    /// its memory back.
    Forked {
        child: ThreadId,
        waits: bool,
    },
    /// It has replaced its process's program, within the schedule.
    Executed,
    /// It has mapped a module's code at `address`, and returns that.
    Mapped {
        address: i64,
        image: &'static Image,
        bias: u64,
    },
    ExitThread,
    /// It ends its process.
    Finish(Outcome),
    /// An `exec` after which the process is outside the schedule.
    RunOut(Call),
    /// The `exec` of a wrapper: the schedule begins anew.
    Replaced,
}

/// Asks the call's handler what becomes of it.
pub fn ask_handler(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if let Some(result) = cx.machine.answer_from_context(cx.thread, request) {
        return Ok(Action::Return(result));
    } else if [libc::SYS_signalfd, libc::SYS_signalfd4, libc::SYS_timer_create]
        .contains(&request.number)
    {
        cx.machine.needs_tasks("makes a signalfd or a POSIX timer")?;
    }
    match lookup(request, cx.version()) {
        Some(entry) => (entry.handler)(cx, request),
        None => redirection::pass_privately(cx, request),
    }
}

/// How the engine treats a call that has stopped a thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    /// It moves the clock, and the policy hears of it.
    Counted,
    /// Its handler is asked, but the clock does not move and the policy does not hear of it.
    Silent,
    /// It goes straight on to the kernel.
    Ignored,
}

pub fn treatment(cx: &CallContext, request: &Request) -> Treatment {
    let Some(entry) = lookup(request, cx.version()) else {
        return if cx.machine.files.is_private || cx.machine.shares_tasks() {
            Treatment::Silent
        } else {
            Treatment::Ignored
        };
    };
    match entry.clocked {
        // A library may be one of the run's private files.
        Clocked::OutsideLoader
            if (cx.machine.files.redirects() || cx.machine.files.is_fenced)
                && cx.is_in_loader(request.registers.pc())
                && redirection::has_paths(cx, request) =>
        {
            Treatment::Silent
        }
        Clocked::OutsideLoader
            if cx.is_in_loader(request.registers.pc()) || is_unclocked_read(cx, request) =>
        {
            Treatment::Ignored
        }
        Clocked::If(when) if !when.holds(request) => Treatment::Silent,
        Clocked::Never => Treatment::Silent,
        _ if is_unclocked_open(cx, request) => Treatment::Silent,
        _ => Treatment::Counted,
    }
}

fn fail(errno: i32) -> Result<Action> {
    Ok(Action::Return(-i64::from(errno)))
}

/// For a call that the schedule could not account for. Its users fall back on older ones.
fn unsupported(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.learn(Fact::UsesUnsupported(call_name(request.number)));
    fail(libc::ENOSYS)
}

/// A call, and what is known from the last attempt at it.
pub struct Request {
    pub call: Call,
    /// The registers at its resumption address.
    pub registers: Registers,
    pub earlier: Option<Wait>,
    /// The time limit of the earlier attempt has passed, so the call must not block again.
    pub expired: bool,
}

impl Request {
    /// The first attempt at a call.
    pub fn new(call: Call, registers: Registers) -> Self {
        Self { call, registers, earlier: None, expired: false }
    }
}

impl std::ops::Deref for Request {
    type Target = Call;

    fn deref(&self) -> &Call {
        &self.call
    }
}
