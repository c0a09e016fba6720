//! Taking signals from the kernel. It holds one while that is blocked. Once a thread meets it, in any call or run,
//! the model holds it in its place, until [`Signals`](super::Signals) delivers it.

use nix::unistd::{Pid, getsid};

use super::{EndReason, Machine};
use crate::error::Result;
use crate::model::FIRST_REAL_TIME;
use crate::model::{Awaited, Effect, Held, Wait, bit, signal_effect};
use crate::schedule::{Outcome, ProcessId, SignalInfo, ThreadId};
use crate::sys::requests;
use crate::tracee::{Guarding, SignalSets};

/// What a job that is being cancelled sends to each of its processes.
const CANCELLING: [i32; 4] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGQUIT];

/// The signals that a wait such as `sigwait` is for.
pub(super) fn awaited_signals(wait: &Wait) -> u64 {
    match wait.what {
        Awaited::Signals(set) => set,
        _ => 0,
    }
}

/// A signal that a thread is about to get, or would get if the program did not ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signalled {
    pub thread: ThreadId,
    /// The thread's calls so far, which tell it from the next one of its kind.
    pub calls: u64,
    pub info: SignalInfo,
    pub is_handled: bool,
}

impl Machine {
    /// `None` unless the program goes on after it. glibc's own two are no debugger's business.
    pub fn survivable(&self, thread: ThreadId, info: SignalInfo) -> Option<Signalled> {
        let is_glibcs = (FIRST_REAL_TIME..FIRST_REAL_TIME + 2).contains(&info.number);
        (self.options.announces_signals && !is_glibcs).then_some(())?;
        let effect = signal_effect(&self.signal_sets(thread), info.number);
        let (calls, is_handled) =
            (self.world.thread(thread).clock.calls, effect == Effect::Handled);
        (effect != Effect::Fatal).then_some(Signalled { thread, calls, info, is_handled })
    }

    /// With the mask of a call such as `sigsuspend` in place of the thread's own.
    pub fn signal_sets(&self, thread: ThreadId) -> SignalSets {
        let sets = self.as_chosen(thread, self.procfs_of(thread).signals(self.tid(thread)));
        let mask = self.world.thread(thread).wait().and_then(|wait| wait.mask);
        // On one task, only the running thread can have sent itself a signal that the kernel still holds.
        let is_aside = self.shares_tasks() && self.world.current() != Some(thread);
        let pending = if is_aside { sets.shared } else { sets.pending };
        SignalSets { pending, blocked: mask.unwrap_or(sets.blocked), ..sets }
    }

    pub(super) fn accepts(&self, thread: ThreadId, signal: i32) -> bool {
        !self.world.thread(thread).has_exited()
            && self.signal_sets(thread).blocked & bit(signal) == 0
    }

    pub(super) fn waits_in(&self, process: ProcessId) -> impl Iterator<Item = (ThreadId, &Wait)> {
        // A handler would run on the stack that the child of a `vfork` is using.
        self.world.waits().filter(move |&(thread, wait)| {
            self.world.thread(thread).process == process && !matches!(wait.what, Awaited::Vfork(_))
        })
    }

    /// Takes charge of a signal that `thread` has met.
    pub fn receive(&mut self, thread: ThreadId, mut info: SignalInfo) {
        if info.number == libc::SIGCHLD && !self.follows_children() {
            self.world.retry_soon();
        }
        // The terminal sends Ctrl-C to the program too, but it is meant for prep-gdb.
        let from_terminal = info.number == libc::SIGINT
            && info.code == libc::SI_KERNEL
            && getsid(Some(Pid::from_raw(self.procfs_of(thread).pid))) == getsid(None);
        if self.options.announces_signals
            && !from_terminal
            && info.number != libc::SIGCONT
            && signal_effect(&self.signal_sets(thread), info.number) == Effect::Ignored
        {
            let mut seen = info;
            self.world.ids.disguise_sender(&mut seen);
            self.announced = self.survivable(thread, seen);
        }
        let has_ended = self.world.process_of(thread).outcome().is_some();
        if self.state.replaying
            || has_ended
            || from_terminal
            || requests::pending() == Some(info.number)
        {
            return;
        }
        // A fast timer's signals must not take longer to turn away than to come.
        if info.code == libc::SI_KERNEL
            && self.world.process_of(thread).signals.held_for(thread) & bit(info.number) != 0
        {
            return;
        }
        let sender = self.world.ids.seen(info.fields[0] as i32);
        if self.options.isolated
            && self.follows_children()
            && info.code == libc::SI_USER
            && CANCELLING.contains(&info.number)
            && !self.world.processes().iter().any(|process| process.pid == sender)
        {
            return self.give_up(Outcome::Signal(info.number as u8), EndReason::Cancelled);
        }
        let id = self.world.thread(thread).process;
        if signal_effect(&self.signal_sets(thread), info.number) == Effect::Ignored
            && !self.waits_in(id).any(|(_, wait)| awaited_signals(wait) & bit(info.number) != 0)
        {
            return;
        }
        let process = self.world.process(id);
        let for_process = process.signals.is_for_process(&info);
        if !for_process && self.world.thread(thread).has_exited() {
            return;
        }
        self.world.ids.disguise_sender(&mut info);
        self.count_overruns(id, &mut info);
        // Like the kernel, prefer the main thread.
        let main = self.world.process(id).main;
        let thread = if for_process && self.accepts(main, info.number) { main } else { thread };
        self.world.process_mut(id).signals.hold(Held { info, thread, for_process });
    }

    pub fn collect_guard_signals(&mut self) {
        let met = self.target().guarding().map(Guarding::take_guard_signals);
        met.into_iter().flatten().for_each(|(thread, info)| self.receive(thread, info));
    }

    /// Brings a thread to [`StopKind::Signal`], and takes the signals that the kernel holds for it.
    pub fn settle(&mut self, thread: ThreadId) -> Result<()> {
        self.borrow_task(thread)?;
        let mut met = Vec::new();
        self.target_of(thread).settle(thread, &mut met)?;
        met.into_iter().for_each(|info| self.receive(thread, info));
        Ok(())
    }

    /// The index of a held signal that this thread can take now.
    pub(super) fn deliverable(&self, thread: ThreadId) -> Option<(usize, Effect)> {
        let held = self.world.process_of(thread).signals.held.iter().enumerate();
        let mut own = held
            .filter(|(_, held)| held.thread == thread || held.info.number == libc::SIGKILL)
            .peekable();
        own.peek()?;
        let sets = self.signal_sets(thread);
        let waited = self.world.thread(thread).wait().map_or(0, awaited_signals);
        let (index, held) =
            own.find(|(_, held)| (sets.blocked | waited) & bit(held.info.number) == 0)?;
        Some((index, signal_effect(&sets, held.info.number)))
    }

    pub fn has_signal(&self, thread: ThreadId) -> bool {
        self.deliverable(thread).is_some()
    }

    pub fn holds_any_signal(&self) -> bool {
        self.world.live_processes().any(|process| process.signals.any_held())
    }
}
