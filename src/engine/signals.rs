//! Signals.
//!
//! The kernel holds a signal while it is blocked. Once a thread meets it, the engine takes it, and
//! delivers it at the start of a slice, where a position says when. Replay drops the signals that
//! really come and delivers the recorded ones.

use super::thread::Awaited;
use super::{Engine, Happened};
use crate::arch::{Call, SAVED_SIGNAL_MASK, abi};
use crate::error::Result;
use crate::schedule::{End, Outcome, SignalInfo, ThreadId};
use crate::tracee::{Event, Resume, SignalSets, StopKind};

/// Up to this many threads, the kernel is asked now and then for signals sent to each of them.
const FEW_THREADS: usize = 16;
/// Such a signal is rare, and looking for it reads a file in /proc for each thread.
const POLLS_BETWEEN_ROUNDS: u64 = 8;

/// A signal's bit in a mask.
pub(super) fn bit(number: i32) -> u64 {
    1 << ((number - 1) & 63)
}

pub(super) fn is_fault(info: &SignalInfo) -> bool {
    let faults = [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSYS];
    faults.contains(&info.number) && info.code > 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Ignored,
    Handled,
    Fatal,
}

fn effect(sets: &SignalSets, number: i32) -> Effect {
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
struct Held {
    info: SignalInfo,
    thread: ThreadId,
    /// Any thread may take it.
    for_process: bool,
}

#[derive(Clone, Default)]
pub(super) struct Signals {
    polls: u64,
    held: Vec<Held>,
    /// The kernel may hold something new for these threads, or for the process.
    pub suspects: Vec<ThreadId>,
    pub process_suspected: bool,
    /// The signals of timers that name a thread.
    pub directed: u64,
    /// The running thread may be able to take one that it could not before.
    pub recheck: bool,
}

impl Signals {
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

impl Engine {
    /// With the mask of a call such as `sigsuspend` in place of the thread's own.
    pub(super) fn signal_sets(&self, thread: ThreadId) -> SignalSets {
        let sets = self.target.procfs().signals(self.tid(thread));
        let mask = self.thread(thread).wait().and_then(|wait| wait.mask);
        SignalSets { blocked: mask.unwrap_or(sets.blocked), ..sets }
    }

    /// Takes charge of a signal that `thread` has met.
    pub(super) fn receive(&mut self, thread: ThreadId, mut info: SignalInfo) {
        if info.number == libc::SIGCHLD {
            self.retry_soon();
        }
        // The terminal sends Ctrl-C to the program too, but it is meant for prep-gdb.
        let from_terminal = info.number == libc::SIGINT && info.code == libc::SI_KERNEL;
        if self.is_replaying()
            || from_terminal
            || crate::sys::requests::pending() == Some(info.number)
        {
            return;
        }
        let waited = |(_, wait): (ThreadId, &super::Wait)| matches!(wait.what, Awaited::Signals(set) if set & bit(info.number) != 0);
        if effect(&self.signal_sets(thread), info.number) == Effect::Ignored
            && !self.waits().any(waited)
        {
            return;
        }
        let for_process = match info.code {
            libc::SI_TKILL => false,
            libc::SI_TIMER | libc::SI_QUEUE => self.model.signals.directed & bit(info.number) == 0,
            _ => ![libc::SIGPIPE, libc::SIGXFSZ].contains(&info.number),
        };
        self.model.ids.disguise_sender(&mut info);
        // Like the kernel, prefer the main thread.
        let main = ThreadId::MAIN;
        let to_main = for_process
            && !self.thread(main).has_exited()
            && self.signal_sets(main).blocked & bit(info.number) == 0;
        let held = Held { info, thread: if to_main { main } else { thread }, for_process };
        let same = |other: &Held| (other.info.number, other.thread) == (info.number, held.thread);
        let lost = !for_process && self.thread(thread).has_exited();
        if !lost && (info.number >= 32 || !self.model.signals.held.iter().any(same)) {
            self.model.signals.held.push(held);
            self.model.signals.recheck = true;
        }
    }

    pub(super) fn receive_all(&mut self, thread: ThreadId, met: Vec<SignalInfo>) {
        met.into_iter().for_each(|info| self.receive(thread, info));
    }

    pub(super) fn collect_guard_signals(&mut self) -> Result<()> {
        let met = self.target.guarding().map(|target| target.take_guard_signals());
        met.into_iter().flatten().for_each(|(thread, info)| self.receive(thread, info));
        Ok(())
    }

    pub(super) fn settle(&mut self, thread: ThreadId) -> Result<()> {
        let mut met = Vec::new();
        self.target.settle(thread, &mut met)?;
        self.receive_all(thread, met);
        Ok(())
    }

    /// The index of a held signal that this thread can take now.
    fn deliverable(&self, thread: ThreadId) -> Option<(usize, Effect)> {
        let mut own = self
            .model
            .signals
            .held
            .iter()
            .enumerate()
            .filter(|(_, held)| held.thread == thread)
            .peekable();
        own.peek()?;
        let sets = self.signal_sets(thread);
        let waited = match self.thread(thread).wait().map(|wait| &wait.what) {
            Some(&Awaited::Signals(set)) => set,
            _ => 0,
        };
        let (index, held) =
            own.find(|(_, held)| (sets.blocked | waited) & bit(held.info.number) == 0)?;
        Some((index, effect(&sets, held.info.number)))
    }

    pub fn has_signal(&self, thread: ThreadId) -> bool {
        self.deliverable(thread).is_some()
    }

    pub(super) fn take_signal(&mut self, thread: ThreadId) -> Option<SignalInfo> {
        self.model.signals.recheck = self.model.signals.any_held();
        loop {
            let (index, effect) = self.deliverable(thread)?;
            let info = self.model.signals.held.remove(index).info;
            if effect != Effect::Ignored {
                return Some(info);
            }
        }
    }

    /// What a signal that the running thread could take now would do.
    pub(super) fn signal_for_running(&mut self) -> Result<Option<Effect>> {
        if !self.model.signals.recheck || !self.model.signals.any_held() {
            return Ok(None);
        }
        self.complete_passing_call()?;
        self.redirect_held();
        let found = self.deliverable(self.running().thread).map(|(_, effect)| effect);
        self.model.signals.recheck = found.is_some();
        Ok(found)
    }

    /// Gives the process's signals to threads that do not block them.
    fn redirect_held(&mut self) {
        for index in 0..self.model.signals.held.len() {
            let held = self.model.signals.held[index];
            let open = |&thread: &ThreadId| {
                !self.thread(thread).has_exited()
                    && self.signal_sets(thread).blocked & bit(held.info.number) == 0
            };
            if held.for_process
                && let Some(thread) = [held.thread].iter().chain(self.live()).copied().find(open)
            {
                self.model.signals.held[index].thread = thread;
            }
        }
    }

    /// Makes ready the waiting threads that a signal has come for. With `poll`, signals from
    /// outside are looked for too.
    pub(super) fn refresh_signals(&mut self, poll: bool) -> Result<()> {
        let mut suspects = std::mem::take(&mut self.model.signals.suspects);
        self.model.signals.polls += u64::from(poll);
        let each_in_turn = self.live().len() <= FEW_THREADS
            && self.model.signals.polls.is_multiple_of(POLLS_BETWEEN_ROUNDS);
        let everyone = std::mem::take(&mut self.model.signals.process_suspected)
            || (poll && (each_in_turn || self.signal_sets(ThreadId::MAIN).pending != 0));
        if everyone || poll {
            let listens = |(_, wait): &(ThreadId, &super::Wait)| {
                everyone || matches!(wait.what, Awaited::Signals(_))
            };
            suspects.extend(self.waits().filter(listens).map(|(thread, _)| thread));
        }
        for thread in suspects {
            let Some(wait) = self.thread(thread).wait().filter(|wait| !wait.ready) else {
                continue;
            };
            let sets = self.signal_sets(thread);
            if matches!(wait.what, Awaited::Signals(set) if set & sets.pending != 0) {
                self.make_ready(thread);
            } else if sets.pending & !sets.blocked & !bit(libc::SIGSTOP) != 0 {
                // Under the mask of its call, the thread meets them.
                self.target.procfs().write_words(abi::SCRATCH, &[0, 0, sets.blocked]);
                let poll = Call::new(libc::SYS_ppoll, &[0, 0, abi::SCRATCH, abi::SCRATCH + 16, 8]);
                self.call_once(thread, &poll)?;
                self.settle(thread)?;
                self.model.signals.suspects.push(thread);
            }
        }
        if self.model.signals.any_held() {
            self.redirect_held();
            let has_one = |(thread, wait): &(ThreadId, &super::Wait)| {
                matches!(wait.what, Awaited::Signals(set) if set & self.model.signals.held_for(*thread) != 0)
                    || self.deliverable(*thread).is_some()
            };
            for thread in self.waits().filter(has_one).map(|(thread, _)| thread).collect::<Vec<_>>()
            {
                self.make_ready(thread);
            }
        }
        Ok(())
    }

    pub(super) fn handler_restarts(&mut self, number: i32) -> Result<bool> {
        self.call(&Call::new(libc::SYS_rt_sigaction, &[number as u64, 0, abi::SCRATCH, 8]))?;
        let flags = self.target.procfs().word(abi::SCRATCH + 8).unwrap_or(0);
        Ok(flags & libc::SA_RESTART as u64 != 0)
    }

    /// Takes the running thread to the first instruction of the handler, or ends the run. `mask` is
    /// that of the call that the signal interrupts.
    pub(super) fn deliver(
        &mut self,
        info: SignalInfo,
        mask: Option<u64>,
        then: Happened,
    ) -> Result<Happened> {
        let thread = self.running().thread;
        self.close_batch();
        match effect(&self.signal_sets(thread), info.number) {
            Effect::Ignored => return Ok(then),
            Effect::Handled => {}
            Effect::Fatal => return Ok(self.die_of(info)),
        }
        let mut own_mask = None;
        if let Some(mask) = mask {
            self.target.procfs().write_words(abi::SCRATCH, &[mask]);
            let how = libc::SIG_SETMASK as u64;
            self.call(&Call::new(
                libc::SYS_rt_sigprocmask,
                &[how, abi::SCRATCH, abi::SCRATCH + 8, 8],
            ))?;
            own_mask = self.target.procfs().word(abi::SCRATCH + 8);
        }
        if self.target.stop(thread) != StopKind::Signal || !is_fault(&info) {
            self.settle(thread)?;
        }
        let sp = self.registers(thread)?.sp();
        let mut event = self.target.resume(thread, Resume::Deliver(info.number))?;
        // A stop request that was on its way can come first.
        while event == Event::Interrupted && self.registers(thread)?.sp() == sp {
            event = self.target.resume(thread, Resume::Deliver(info.number))?;
        }
        if let Event::Signal(second) = event
            && second.number == libc::SIGSEGV
        {
            // There was no room for the handler's frame.
            return Ok(self.die_of(second));
        }
        let (registers, process) = (self.target.registers(thread)?, self.target.procfs());
        if !is_fault(&info) {
            let words =
                [info.number as u64, u64::from(info.code as u32), info.fields[0], info.fields[1]];
            process.write_words(registers.arguments()[1], &words);
        }
        if let Some(own_mask) = own_mask {
            process.write_words(registers.arguments()[2] + SAVED_SIGNAL_MASK, &[own_mask]);
        }
        self.stand_at(registers.pc());
        Ok(then)
    }

    fn die_of(&mut self, info: SignalInfo) -> Happened {
        self.conclude(Outcome::Signal(info.number as u8));
        Happened::Over(End::Finished)
    }
}
