//! The system calls that the engine handles, a file for each family.
//!
//! A handler says what becomes of a call. One that cannot finish blocks: the thread is parked at the
//! transition address, and the call is completed, or its handler asked again, when the thread's turn
//! comes. A call that is in no table here never stops the thread.

mod channels;
mod clocks;
mod concealment;
mod dispatch;
mod files;
mod futex;
mod locks;
mod machine;
mod modules;
mod output;
mod own_output;
mod paths;
mod poll;
mod process;
mod signal;
mod sockets;
mod threads;
mod timers;
mod transfer;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use self::clocks::reads_clock;
pub use self::files::Files;
pub(super) use self::futex::Futexes;
pub use self::process::Ids;
pub(super) use self::timers::Timer;
use super::facts::Fact;
use super::thread::{Awaited, Restart, Wait};
use super::time::{Deadline, SECOND};
use super::{EndReason, Engine};
use crate::arch::{Call, Registers, abi};
use crate::error::{Error, Result};
use crate::schedule::{Answer, Outcome, ThreadId, Version};
use crate::tracee::{Filter, Returned, Target, When};

/// How the engine behaves where the uses of a run differ.
#[derive(Clone, Copy, Debug, Default)]
pub struct RunOptions {
    /// The process is going to be handed to GDB.
    pub for_gdb: bool,
    /// An `exec` before the first thread makes the program a wrapper, and starts the schedule anew.
    pub follows_exec: bool,
    /// Nobody outside is going to send a signal or type anything.
    pub isolated: bool,
    /// Ctrl-C is left to the prompt.
    pub survives_interrupt: bool,
    /// This many bytes of output have been shown before, and are dropped.
    pub muted: u64,
    /// How long the recording took, which bounds how long replay waits for the outside.
    pub recorded_seconds: u64,
    /// Tells the user at once of something that makes a replay doubtful.
    pub warn: Option<fn(&str)>,
}

/// What becomes of a call.
#[expect(clippy::large_enum_variant, reason = "it is returned once and never stored")]
enum Action {
    Return(i64),
    /// The kernel makes it, and the result is of no interest.
    Pass,
    Block(Wait),
    /// The thread has been sent somewhere else.
    Moved,
    ExitThread,
    Finish(Outcome),
    /// The `exec` of a program that had threads: what follows is outside the schedule.
    RunOut(Call),
    Replaced,
}

fn fail(errno: i32) -> Result<Action> {
    Ok(Action::Return(-i64::from(errno)))
}

/// For a call that the schedule could not account for. Its users fall back on older ones.
fn unsupported(engine: &mut Engine, request: &Request) -> Result<Action> {
    engine.learn(Fact::UsesUnsupported(call_name(request.number)));
    fail(libc::ENOSYS)
}

fn is(result: i64, errno: i32) -> bool {
    result == -i64::from(errno)
}

/// A call, and what is known from the last attempt at it.
struct Request {
    call: Call,
    /// The registers at its resumption address.
    registers: Registers,
    earlier: Option<Wait>,
    /// Its time is up.
    expired: bool,
}

impl std::ops::Deref for Request {
    type Target = Call;

    fn deref(&self) -> &Call {
        &self.call
    }
}

type Handler = fn(&mut Engine, &Request) -> Result<Action>;

/// Whether a call moves the clock. Those whose number depends on the machine must not.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Clocked {
    Always,
    /// The loader's search for libraries is passed straight on.
    OutsideLoader,
    Never,
}

struct Handled {
    number: i64,
    name: &'static str,
    handler: Handler,
    when: When,
    clocked: Clocked,
    /// The first format version in which the call is handled in this way.
    since: Version,
}

const fn handled(number: i64, name: &'static str, handler: Handler) -> Handled {
    Handled {
        number,
        name,
        handler,
        when: When::Always,
        clocked: Clocked::Always,
        since: Version::V1,
    }
}

impl Handled {
    const fn when(self, when: When) -> Self {
        Self { when, ..self }
    }

    const fn since(self, since: Version) -> Self {
        Self { since, ..self }
    }

    const fn clocked(self, clocked: Clocked) -> Self {
        Self { clocked, ..self }
    }
}

fn all() -> impl Iterator<Item = &'static Handled> {
    let families = [
        clocks::CALLS,
        concealment::CALLS,
        paths::CHANGES,
        paths::LOOKUPS,
        files::CALLS,
        futex::CALLS,
        locks::CALLS,
        machine::CALLS,
        modules::CALLS,
        poll::CALLS,
        process::CALLS,
        signal::CALLS,
        sockets::CALLS,
        threads::CALLS,
        timers::CALLS,
        transfer::CALLS,
    ];
    families.into_iter().flatten()
}

/// The calls that one format version handles.
struct Table {
    /// By call number.
    entries: Vec<Option<&'static Handled>>,
    filter: Filter,
}

fn table(version: Version) -> &'static Table {
    static TABLES: LazyLock<[Table; Version::ALL.len()]> = LazyLock::new(|| {
        Version::ALL.map(|version| {
            let latest = |number: i64| {
                let known = all().filter(|entry| entry.number == number && entry.since <= version);
                known.max_by_key(|entry| entry.since)
            };
            let entries: Vec<_> = (0..512).map(latest).collect();
            let filter =
                Filter::new(entries.iter().flatten().map(|entry| (entry.number, entry.when)));
            Table { entries, filter }
        })
    });
    &TABLES[version as usize - 1]
}

fn lookup(number: i64, version: Version) -> Option<&'static Handled> {
    *table(version).entries.get(number as usize)?
}

pub(super) fn filter(version: Version) -> &'static Filter {
    &table(version).filter
}

/// Whether another thread could tell when this call was made.
pub fn is_visible_call(number: i64) -> bool {
    let families = [
        files::CALLS,
        locks::CALLS,
        modules::CALLS,
        paths::CHANGES,
        poll::CALLS,
        sockets::CALLS,
        transfer::CALLS,
    ];
    let sends =
        [libc::SYS_kill, libc::SYS_tgkill, libc::SYS_fork, libc::SYS_vfork, libc::SYS_execve]
            .contains(&number);
    let asks =
        [libc::SYS_fstat, libc::SYS_newfstatat, libc::SYS_statx, libc::SYS_ioctl].contains(&number);
    sends || (!asks && families.into_iter().flatten().any(|entry| entry.number == number))
}

/// `poll`, `select` or `epoll`.
pub fn is_polling_call(number: i64) -> bool {
    poll::CALLS.iter().any(|entry| entry.number == number)
}

pub fn call_name(number: i64) -> &'static str {
    lookup(number, Version::LATEST).map_or("a system call", |entry| entry.name)
}

impl Engine {
    fn inject(&mut self, thread: ThreadId, call: &Call, stub: u64) -> Result<Returned> {
        let mut met = Vec::new();
        let returned = self.target.inject(thread, call, stub, &mut met)?;
        self.receive_all(thread, met);
        Ok(returned)
    }

    /// Makes a call in any stopped thread. It can fail with `EINTR`.
    pub(super) fn call_once(&mut self, thread: ThreadId, call: &Call) -> Result<i64> {
        match self.inject(thread, call, abi::STUB)? {
            Returned::Value(result) => Ok(result),
            Returned::Exec => Err(Error::new("the program was replaced unexpectedly")),
        }
    }

    /// Makes a call in the running thread. A signal does not interrupt it.
    pub(super) fn call(&mut self, call: &Call) -> Result<i64> {
        let thread = self.running().thread;
        loop {
            let result = self.call_once(thread, call)?;
            if !is(result, libc::EINTR) {
                return Ok(result);
            }
        }
    }

    /// Tries until something that happened in the recording has happened again.
    fn await_outside(
        &mut self,
        what: &str,
        mut attempt: impl FnMut(&mut Self) -> Result<Option<i64>>,
    ) -> Result<i64> {
        let patience =
            Duration::from_secs(self.options.recorded_seconds.saturating_mul(3).min(1 << 30) + 10);
        let (began, mut pause) = (Instant::now(), Duration::from_micros(50));
        loop {
            if let Some(result) = attempt(self)? {
                return Ok(result);
            }
            if let Some(outcome) = self.must_stop() {
                self.stop(outcome);
            } else if began.elapsed() > patience {
                self.unanswered(format!("it waited {} seconds for {what}", patience.as_secs()));
            }
            if self.outcome.is_some() {
                return Ok(-i64::from(libc::EINTR));
            }
            self.nap(self.running().thread, &[], pause)?;
            pause = (pause * 2).min(Duration::from_secs(1));
        }
    }

    fn unanswered(&mut self, what: String) {
        self.give_up(Outcome::Diverged, EndReason::Unanswered(what));
    }

    /// Blocks a call whose blocking is an input, because it depends on the outside.
    fn block_on(&mut self, wait: Wait) -> Result<Action> {
        self.log(Answer::Blocked);
        Ok(Action::Block(wait))
    }

    /// A call that can only be tried again. `attempt` gives `None` while it would block.
    fn keep_trying(
        &mut self,
        request: &Request,
        restart: Restart,
        mut attempt: impl FnMut(&mut Self) -> Result<Option<i64>>,
    ) -> Result<Action> {
        let wait = Wait::new(Awaited::Retry, None, restart);
        if self.blocked_in_recording() {
            return self.block_on(wait);
        }
        let result = match self.recorded_value() {
            Some(_) => Some(
                self.await_outside(&format!("{} to finish", call_name(request.number)), attempt)?,
            ),
            None => attempt(self)?,
        };
        let Some(result) = result else { return self.block_on(wait) };
        self.log(Answer::Live(result));
        Ok(Action::Return(result))
    }

    /// A `timespec`, or with `unit` 1000 a `timeval`, in nanoseconds. The error is an `errno`.
    fn read_time(&self, address: u64, unit: u64) -> Result<u64, i32> {
        let [seconds, rest] = self.target.procfs().words(address).ok_or(libc::EFAULT)?;
        if (seconds as i64) < 0 || rest >= SECOND / unit {
            return Err(libc::EINVAL);
        }
        Ok(seconds.saturating_mul(SECOND).saturating_add(rest * unit))
    }

    fn write_time(&self, address: u64, nanoseconds: i128, unit: u64) -> i64 {
        let words = [
            (nanoseconds / i128::from(SECOND)) as u64,
            (nanoseconds % i128::from(SECOND)) as u64 / unit,
        ];
        self.target.procfs().write_words(address, &words).map_or(-i64::from(libc::EFAULT), |()| 0)
    }

    /// The deadline of a relative time-out, which stays the same when the call is tried again.
    fn deadline_of(&self, request: &Request, length: Option<u64>) -> Option<Deadline> {
        match &request.earlier {
            Some(earlier) => earlier.deadline,
            None => length.map(|length| self.model.time.after(length)),
        }
    }
}
