//! Which calls are handled, by whom, and since which format version. A call that is in no family's
//! list never stops the thread.

use std::sync::LazyLock;

use syscalls::Sysno;

use super::classes::Class;
use super::context::CallContext;
use super::{
    Action, Request, addresses, children, clocks, concealment, files, futex, identities, listings,
    locks, lookups, modules, paths, poll, priorities, sending, signal, sockets, system, threads,
    timers, transfer, unsupported, waiting,
};
use crate::arch::Call;
use crate::error::Result;
use crate::schedule::Version;
use crate::tracee::{Filter, When};

pub(super) type Handler = fn(&mut CallContext, &Request) -> Result<Action>;

/// Whether a call moves the clock. Those whose number depends on the machine must not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clocked {
    Always,
    /// The loader's search for libraries is passed straight on.
    OutsideLoader,
    If(When),
    Never,
}

pub(super) struct Handled {
    number: i64,
    pub name: &'static str,
    pub handler: Handler,
    when: When,
    pub clocked: Clocked,
    /// The first format version in which the call is handled in this way.
    since: Version,
}

impl Handled {
    pub(super) const fn when(self, when: When) -> Self {
        Self { when, ..self }
    }

    pub(super) const fn since(self, since: Version) -> Self {
        Self { since, ..self }
    }

    pub(super) const fn clocked(self, clocked: Clocked) -> Self {
        Self { clocked, ..self }
    }
}

pub(super) const fn handled(call: Sysno, handler: Handler) -> Handled {
    Handled {
        number: call as i64,
        name: call.name(),
        handler,
        when: When::Always,
        clocked: Clocked::Always,
        since: Version::V1,
    }
}

fn all() -> impl Iterator<Item = &'static Handled> {
    let families = [
        clocks::CALLS,
        concealment::CALLS,
        paths::CHANGES,
        addresses::CALLS,
        children::CALLS,
        identities::CALLS,
        priorities::CALLS,
        listings::CALLS,
        lookups::CALLS,
        sending::CALLS,
        waiting::CALLS,
        files::CALLS,
        futex::CALLS,
        locks::CALLS,
        super::system_v::CALLS,
        super::asynchronous::CALLS,
        system::CALLS,
        super::processors::CALLS,
        modules::CALLS,
        poll::CALLS,
        signal::CALLS,
        sockets::CALLS,
        super::copying::CALLS,
        threads::CALLS,
        timers::CALLS,
        transfer::CALLS,
    ];
    static REFUSED: LazyLock<Vec<Handled>> = LazyLock::new(|| {
        let refused = super::classes::CLASSES.iter().filter(|(_, class)| *class == Class::Refused);
        refused.map(|&(call, _)| handled(call, unsupported).since(Version::V2)).collect()
    });
    families.into_iter().flatten().chain(&*REFUSED)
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
            let entries: Vec<_> = (0..=Sysno::last() as i64).map(latest).collect();
            let filter =
                Filter::new(entries.iter().flatten().map(|entry| (entry.number, entry.when)));
            Table { entries, filter }
        })
    });
    &TABLES[version as usize - 1]
}

/// The entry for a call with these very arguments.
pub(super) fn lookup(call: &Call, version: Version) -> Option<&'static Handled> {
    entry(call.number, version).filter(|entry| entry.when.holds(call))
}

pub(super) fn entry(number: i64, version: Version) -> Option<&'static Handled> {
    *table(version).entries.get(number as usize)?
}

pub fn call_filter(version: Version) -> &'static Filter {
    &table(version).filter
}

/// Whether another thread could tell when this call was made.
pub fn is_visible_call(number: i64) -> bool {
    let families = [
        files::CALLS,
        locks::CALLS,
        super::system_v::CALLS,
        super::asynchronous::CALLS,
        modules::CALLS,
        paths::CHANGES,
        addresses::CALLS,
        children::CALLS,
        listings::CALLS,
        lookups::CALLS,
        sending::CALLS,
        waiting::CALLS,
        poll::CALLS,
        sockets::CALLS,
        super::copying::CALLS,
        transfer::CALLS,
    ];
    let asks = [libc::SYS_fstat, libc::SYS_ioctl, libc::SYS_getsockname, libc::SYS_getpeername]
        .contains(&number);
    !asks && families.into_iter().flatten().any(|entry| entry.number == number)
}

/// `poll`, `select` or `epoll`.
pub fn is_polling_call(number: i64) -> bool {
    poll::CALLS.iter().any(|entry| entry.number == number)
}

pub fn call_name(number: i64) -> &'static str {
    entry(number, Version::LATEST).map_or("a system call", |entry| entry.name)
}
