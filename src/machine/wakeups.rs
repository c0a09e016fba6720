//! Finding out which waits have ended, where no call that the engine handles has said so. Only the engine has this
//! part, and no call's handler.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::inject::POLL;
use super::{Machine, Signals};
use crate::error::Result;
use crate::model::{Awaited, Wait};
use crate::schedule::{ProcessId, ThreadId};

/// In place of [`POLL`], while a thread can run and nothing outside but a signal can end any wait.
const RARE_POLL: Duration = Duration::from_millis(50);

const FEW_PROCESSES: usize = 16;
/// The time between two polls is at least this many times as long as one takes.
const THRIFT: u32 = 8;

#[derive(Clone, Copy)]
pub struct Polls {
    /// The wait for the next look at the outside world counts from here.
    polled: Instant,
    /// The run's check when the calls that wait for a file lock were last tried again.
    retried_at: u64,
}

impl Default for Polls {
    fn default() -> Self {
        Self { polled: Instant::now(), retried_at: 0 }
    }
}

pub struct Wakeups<'a> {
    pub machine: &'a mut Machine,
    pub polls: &'a mut Polls,
}

deref_to!(Wakeups<'_> => machine: Machine);

impl Wakeups<'_> {
    /// Brings [`World::can_run`] up to date. `thorough` also finds the effects of calls that the
    /// engine does not see, such as `close`.
    pub fn refresh(&mut self, thorough: bool) -> Result<()> {
        let looks_outside = !self.world.time.is_virtual()
            || self.world.has_outside_peers()
            || !self.options.isolated;
        let poll = looks_outside && Instant::now() >= self.next_poll();
        let began = poll.then(Instant::now);
        if poll {
            self.world.retry_soon();
        }
        // A lock on a file is also given up by `close`, so any slice may have freed one.
        let check = self.state.check;
        if thorough && std::mem::replace(&mut self.polls.retried_at, check) != check {
            self.world.retry_soon();
        }
        self.world.process_ids().try_for_each(|process| self.fire_timers(process))?;
        // Each process must be asked for itself. Where they are many, the next poll comes soon enough for a recording.
        let is_dear = !self.options.isolated
            && !self.options.survives_interrupt
            && self.world.live_processes().nth(FEW_PROCESSES).is_some()
            && self.world.runnable().next().is_some();
        if poll || (!is_dear && (self.world.may_be_ready || thorough)) {
            self.world.may_be_ready = false;
            self.poll_files(Duration::ZERO)?;
        }
        self.refresh_memory(poll);
        // A terminal turns some of what is written to it into signals, a little later.
        let poll = poll || (thorough && self.world.network.has_latency);
        self.refresh_signals(poll)?;
        self.polls.polled =
            began.map_or(self.polls.polled, |began| began + THRIFT * began.elapsed());
        Ok(())
    }

    pub fn refresh_signals(&mut self, poll: bool) -> Result<()> {
        let mut signals = Signals { machine: self.machine };
        signals.world.process_ids().try_for_each(|process| signals.refresh(process, poll))
    }

    /// The part of [`Self::refresh`] that sets off no timer and takes no signal.
    pub fn look_at_waits(&mut self) -> Result<()> {
        self.refresh_memory(true);
        self.poll_files(Duration::ZERO)
    }

    /// When [`Self::refresh`] could next find something that no call of the program has caused.
    pub fn next_refresh(&self) -> Option<Instant> {
        self.world.waits().next()?;
        let deadlines = self.world.polled_waits().filter_map(|(_, wait)| wait.deadline);
        let coming = deadlines.map(|deadline| deadline.real).filter(|&at| at > Instant::now());
        Some(coming.fold(self.next_poll(), Instant::min))
    }

    fn next_poll(&self) -> Instant {
        let is_rare =
            self.world.runnable().next().is_some() && self.world.polled_waits().next().is_none();
        self.polls.polled + if is_rare { RARE_POLL } else { POLL }
    }

    /// Ends the waits of spin loops whose memory has changed and, with `shared_too`, those on futexes
    /// that another process has changed.
    fn refresh_memory(&mut self, shared_too: bool) {
        let changed = |&(thread, wait): &(ThreadId, &Wait)| match &wait.what {
            Awaited::Memory(reads) => reads
                .iter()
                .any(|(at, bytes)| self.procfs_of(thread).read_some(*at, bytes.len()) != *bytes),
            Awaited::Futex { address, shared: Some(value), .. } => {
                shared_too && self.procfs_of(thread).int(*address) != Some(*value)
            }
            _ => false,
        };
        let woken: Vec<_> =
            self.world.polled_waits().filter(changed).map(|(thread, _)| thread).collect();
        woken.into_iter().for_each(|thread| self.world.make_ready(thread));
    }

    /// Polls the descriptors of every waiting thread, for up to `timeout`. Only one process can wait
    /// at a time, so that is the one whose thread has last blocked on a descriptor, or else any.
    pub fn poll_files(&mut self, timeout: Duration) -> Result<()> {
        let process_of = |thread: ThreadId| self.world.thread(thread).process;
        let mut polls = BTreeMap::<ProcessId, Vec<(ThreadId, (i32, i16))>>::new();
        for (thread, wait) in self.world.polled_waits() {
            if let Awaited::Files(files) = &wait.what {
                let own = polls.entry(process_of(thread)).or_default();
                own.extend(files.iter().map(|&file| (thread, file)));
            }
        }
        let patience = |&(thread, wait): &(ThreadId, &Wait)| {
            let process = process_of(thread);
            (
                matches!(wait.what, Awaited::Files(_)),
                process == self.world.current_process(),
                thread,
            )
        };
        let waits = (!timeout.is_zero()).then(|| self.world.waits()).into_iter().flatten();
        let patient = waits.max_by_key(patience).map(|(thread, _)| (process_of(thread), thread));
        patient.into_iter().for_each(|(process, _)| _ = polls.entry(process).or_default());
        for (process, entries) in polls {
            let waiter = patient.filter(|(own, _)| *own == process).map(|(_, thread)| thread);
            let Some(host) = waiter.or(entries.first().map(|(thread, _)| *thread)) else {
                continue;
            };
            let files = Vec::from_iter(entries.iter().map(|&(_, file)| file));
            let polled = self.poll(host, &files, waiter.map_or(Duration::ZERO, |_| timeout))?;
            for ((thread, _), _) in entries.iter().zip(polled).filter(|(_, is_ready)| *is_ready) {
                self.world.make_ready(*thread);
            }
        }
        Ok(())
    }
}
