//! The signals that the engine has taken from the kernel and has not delivered yet.

use std::collections::BTreeMap;

use crate::schedule::{SignalInfo, ThreadId};
use crate::tracee::SignalSets;

/// The kernel's first real-time signal. glibc keeps it and the next for its threads.
pub const FIRST_REAL_TIME: i32 = 32;

/// The signals that our traps and a trapped `rdtsc` raise, as a mask.
pub const TRAP_SIGNALS: u64 = bit(libc::SIGTRAP) | bit(libc::SIGSEGV);

/// A signal's bit in a mask.
pub const fn bit(number: i32) -> u64 {
    1 << ((number - 1) & 63)
}

/// Whether the thread's own instruction raised it.
pub fn is_fault(info: &SignalInfo) -> bool {
    let faults = [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSYS];
    faults.contains(&info.number) && info.code > 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Ignored,
    Handled,
    Fatal,
}

pub fn signal_effect(sets: &SignalSets, number: i32) -> Effect {
    use libc::{SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
    // Job control stops prep-gdb itself, which is enough to stop the program.
    let harmless = [SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU];
    if sets.caught & bit(number) != 0 {
        Effect::Handled
    } else if sets.ignored & bit(number) != 0 || harmless.contains(&number) {
        Effect::Ignored
    } else {
        Effect::Fatal
    }
}

#[derive(Clone, Copy)]
pub struct Held {
    pub info: SignalInfo,
    pub thread: ThreadId,
    /// Any thread may take it.
    pub for_process: bool,
}

#[derive(Clone, Default)]
pub struct Signals {
    /// How often the kernel has been asked for signals from outside.
    pub polls: u64,
    /// In order of arrival.
    pub held: Vec<Held>,
    /// The kernel may hold something new for these threads, or for the process.
    pub suspects: Vec<ThreadId>,
    pub process_suspected: bool,
    /// The signals of timers that name a thread.
    pub directed: u64,
    /// The running thread may be able to take one that it could not before.
    pub recheck: bool,
    /// The `struct sigaction` that the program has set for SIGTRAP and for SIGSEGV.
    pub actions: BTreeMap<i32, [u64; 4]>,
}

impl Signals {
    /// Whether any thread may take the signal, as opposed to only the one that met it.
    pub fn is_for_process(&self, info: &SignalInfo) -> bool {
        match info.code {
            libc::SI_TKILL => false,
            libc::SI_TIMER | libc::SI_QUEUE => self.directed & bit(info.number) == 0,
            _ => ![libc::SIGPIPE, libc::SIGXFSZ].contains(&info.number),
        }
    }

    /// As in the kernel, real-time signals queue up, and any other is held once for a thread.
    pub fn hold(&mut self, new: Held) {
        let same = |old: &Held| (old.info.number, old.thread) == (new.info.number, new.thread);
        if new.info.number >= FIRST_REAL_TIME || !self.held.iter().any(same) {
            self.held.push(new);
            self.recheck = true;
        }
    }

    pub fn any_held(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn held_for(&self, thread: ThreadId) -> u64 {
        let own = self.held.iter().filter(|held| held.for_process || held.thread == thread);
        own.fold(0, |set, held| set | bit(held.info.number))
    }

    pub fn take_one_of(&mut self, thread: ThreadId, set: u64) -> Option<SignalInfo> {
        let fits = |held: &Held| {
            (held.for_process || held.thread == thread) && set & bit(held.info.number) != 0
        };
        Some(self.held.remove(self.held.iter().position(fits)?).info)
    }

    pub fn forget(&mut self, thread: ThreadId) {
        self.held.retain(|held| held.for_process || held.thread != thread);
        self.recheck = true;
    }
}
