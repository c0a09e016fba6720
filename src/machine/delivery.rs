//! Delivering the signals that the model holds. Only the engine has this part, and no call's handler.
//!
//! A signal is delivered at the start of a slice, where a position says when. Replay drops the signals that
//! really come and delivers the recorded ones.

use super::Machine;
use super::signals::awaited_signals;
use crate::arch::{Call, SAVED_SIGNAL_MASK, abi};
use crate::error::Result;
use crate::model::Held;
use crate::model::{Awaited, Effect, Process, TRAP_SIGNALS, Wait, bit, is_fault};
use crate::schedule::{ProcessId, SignalInfo, ThreadId};
use crate::tracee::{Event, Resume, StopKind};

/// Up to this many threads, the kernel is asked now and then for signals sent to each of them.
const FEW_THREADS: usize = 16;
/// Such a signal is rare, and looking for it reads a file in /proc for each thread.
const POLLS_BETWEEN_ROUNDS: u64 = 8;

pub struct Signals<'a> {
    pub machine: &'a mut Machine,
}

deref_to!(Signals<'_> => machine: Machine);

impl Signals<'_> {
    /// The signal that the thread's next slice begins with.
    pub fn take_signal(&mut self, thread: ThreadId) -> Option<SignalInfo> {
        let signals = &mut self.world.process_of_mut(thread).signals;
        signals.recheck = signals.any_held();
        loop {
            let (index, effect) = self.deliverable(thread)?;
            let info = self.world.process_of_mut(thread).signals.held.remove(index).info;
            if effect != Effect::Ignored {
                return Some(info);
            }
        }
    }

    /// What a signal that the running thread could take now would do.
    pub fn signal_for_running(&mut self, thread: ThreadId) -> Result<Option<Effect>> {
        let signals = &self.world.process_of(thread).signals;
        if !signals.recheck || !signals.any_held() {
            return Ok(None);
        }
        let is_timers = |held: &Held| [libc::SI_KERNEL, libc::SI_TIMER].contains(&held.info.code);
        if self.world.thread(thread).has_left_handler && signals.held.iter().all(is_timers) {
            return Ok(None);
        }
        self.complete_passing_call()?;
        self.redirect_held(self.world.thread(thread).process);
        let found = self.deliverable(thread).map(|(_, effect)| effect);
        self.world.process_of_mut(thread).signals.recheck = found.is_some();
        Ok(found)
    }

    /// Gives the process's signals to threads that do not block them.
    fn redirect_held(&mut self, process: ProcessId) {
        for index in 0..self.world.process(process).signals.held.len() {
            let held = self.world.process(process).signals.held[index];
            let threads = std::iter::once(held.thread).chain(self.world.live_in(process));
            let taker = threads
                .take_while(|_| held.for_process)
                .find(|&thread| self.accepts(thread, held.info.number));
            self.world.process_mut(process).signals.held[index].thread =
                taker.unwrap_or(held.thread);
        }
    }

    /// The waiting threads for which the kernel may hold a signal.
    fn suspects(&mut self, id: ProcessId, poll: bool) -> Vec<ThreadId> {
        let is_small = self.world.live().len() <= FEW_THREADS;
        let Process { signals, main, .. } = self.world.process_mut(id);
        let (mut suspects, main) = (std::mem::take(&mut signals.suspects), *main);
        signals.polls += u64::from(poll);
        let each_in_turn = is_small && signals.polls.is_multiple_of(POLLS_BETWEEN_ROUNDS);
        let everyone = std::mem::take(&mut signals.process_suspected)
            || (poll && (each_in_turn || self.signal_sets(main).pending != 0));
        if everyone || poll {
            let listens = |(_, wait): &(ThreadId, &Wait)| {
                everyone || matches!(wait.what, Awaited::Signals(_))
            };
            suspects.extend(self.waits_in(id).filter(listens).map(|(thread, _)| thread));
        }
        suspects
    }

    /// Makes ready the waiting threads that a signal has come for. With `poll`, signals from
    /// outside are looked for too.
    pub(super) fn refresh(&mut self, process: ProcessId, poll: bool) -> Result<()> {
        for thread in self.suspects(process, poll) {
            let Some(wait) = self.world.thread(thread).wait().filter(|wait| !wait.ready) else {
                continue;
            };
            let sets = self.signal_sets(thread);
            if awaited_signals(wait) & sets.pending != 0 {
                self.world.make_ready(thread);
            } else if sets.pending & !sets.blocked & !bit(libc::SIGSTOP) != 0 {
                // A `ppoll` under the mask of the thread's call makes it meet them.
                self.procfs_of(thread).write_words(abi::SCRATCH, &[0, 0, sets.blocked]);
                let poll = Call::new(libc::SYS_ppoll, &[0, 0, abi::SCRATCH, abi::SCRATCH + 16, 8]);
                self.call_once(thread, &poll)?;
                self.settle(thread)?;
                self.world.process_mut(process).signals.suspects.push(thread);
            }
        }
        if self.world.process(process).signals.any_held() {
            self.redirect_held(process);
            let signals = &self.world.process(process).signals;
            let has_one = |&(thread, wait): &(ThreadId, &Wait)| {
                awaited_signals(wait) & signals.held_for(thread) != 0 || self.has_signal(thread)
            };
            let woken: Vec<_> =
                self.waits_in(process).filter(has_one).map(|(thread, _)| thread).collect();
            woken.into_iter().for_each(|thread| self.world.make_ready(thread));
        }
        Ok(())
    }

    /// Takes a thread to the first instruction of the signal's handler. `mask` is that of the call that
    /// the signal interrupts. If the stack has no room for the handler, returns the fatal signal.
    pub fn enter_handler(
        &mut self,
        thread: ThreadId,
        info: SignalInfo,
        mask: Option<u64>,
    ) -> Result<Option<SignalInfo>> {
        let is_own_doing = is_fault(&info) || [libc::SI_USER, libc::SI_TKILL].contains(&info.code);
        self.world.interruptions += u64::from(!is_own_doing);
        if info.number == libc::SIGTRAP {
            self.restore_action(thread, info.number)?;
        }
        if self
            .chosen_action(thread, info.number)
            .is_some_and(|[_, flags, ..]| flags as i32 & libc::SA_RESETHAND != 0)
        {
            self.choose_action(thread, info.number, [0; 4]);
        }
        let mut own_mask = None;
        if let Some(mask) = mask {
            self.procfs_of(thread).write_words(abi::SCRATCH, &[mask]);
            let arguments = [libc::SIG_SETMASK as u64, abi::SCRATCH, abi::SCRATCH + 8, 8];
            let call = Call::new(libc::SYS_rt_sigprocmask, &arguments);
            self.answer_from_context(thread, &call).map_or_else(|| self.call(thread, &call), Ok)?;
            own_mask = self.procfs_of(thread).word(abi::SCRATCH + 8);
        }
        if self.stop_kind(thread) != StopKind::Signal || !is_fault(&info) {
            self.settle(thread)?;
        }
        let sp = self.registers(thread)?.sp();
        let mut event = self.resume(thread, Resume::Deliver(info.number))?;
        // A stop request that was on its way can come first.
        while event == Event::Interrupted && self.registers(thread)?.sp() == sp {
            event = self.resume(thread, Resume::Deliver(info.number))?;
        }
        if let Event::Signal(second @ SignalInfo { number: libc::SIGSEGV, .. }) = event {
            return Ok(Some(second));
        }
        let [_, info_at, context_at] = self.registers(thread)?.arguments();
        if !is_fault(&info) {
            let words =
                [info.number as u64, u64::from(info.code as u32), info.fields[0], info.fields[1]];
            self.procfs_of(thread).write_words(info_at, &words);
        }
        if let Some(own_mask) = own_mask {
            self.procfs_of(thread).write_words(context_at + SAVED_SIGNAL_MASK, &[own_mask]);
        }
        let before = self.world.thread(thread).blocked_traps;
        self.add_to_mask_at(thread, context_at + SAVED_SIGNAL_MASK, before);
        let in_handler = self.procfs_of(thread).signals(self.tid(thread)).blocked;
        self.world.thread_mut(thread).blocked_traps =
            (in_handler | mask.unwrap_or(before)) & TRAP_SIGNALS;
        Ok(None)
    }
}
