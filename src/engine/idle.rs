//! Finding out which waits have ended, and what to do when none has.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::{Duration, Instant};

use super::signals::bit;
use super::thread::{Awaited, Wait};
use super::time::{SECOND, TimeMode};
use super::{EndReason, Engine};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::schedule::{Outcome, ThreadId};

/// How often the outside world is looked at.
pub const POLL: Duration = Duration::from_millis(10);
/// The same, while nothing outside but a signal can end any of the waits.
const RARE_POLL: Duration = Duration::from_millis(50);
/// Linux delays an acknowledgement by up to 40 ms, even on loopback.
const TCP_DELAY: Duration = Duration::from_millis(50);

impl Engine {
    /// Brings [`Self::can_run`] up to date. `thorough` also finds the effects of calls that the
    /// engine does not see, such as `close`.
    pub fn refresh(&mut self, thorough: bool) -> Result<()> {
        let looks_outside = self.time_mode() != TimeMode::Virtual
            || self.model.files.has_outside_peers()
            || !self.options.isolated;
        let poll = looks_outside && Instant::now() >= self.next_poll();
        if poll {
            self.model.time.polled = Instant::now();
            self.retry_soon();
        }
        // A lock on a file is also given up by `close`, which the engine does not see.
        let check = self.model.check;
        if thorough && std::mem::replace(&mut self.model.files.retried_at, check) != check {
            self.retry_soon();
        }
        self.fire_timers()?;
        if std::mem::take(&mut self.model.files.may_be_ready) || thorough || poll {
            self.refresh_files(Duration::ZERO)?;
        }
        self.refresh_memory(poll);
        self.refresh_signals(poll)
    }

    fn next_poll(&self) -> Instant {
        let is_rare = self.current().is_some() && self.polled_waits().next().is_none();
        self.model.time.polled + if is_rare { RARE_POLL } else { POLL }
    }

    /// The part of [`Self::refresh`] that sets off no timer and takes no signal.
    pub fn look_at_waits(&mut self) -> Result<()> {
        self.refresh_memory(true);
        self.refresh_files(Duration::ZERO)
    }

    fn refresh_memory(&mut self, shared_too: bool) {
        let process = self.target.procfs();
        let changed = |(_, wait): &(ThreadId, &Wait)| match &wait.what {
            Awaited::Memory(reads) => {
                reads.iter().any(|(at, bytes)| process.read_some(*at, bytes.len()) != *bytes)
            }
            Awaited::Futex { address, shared: Some(value), .. } => {
                shared_too && process.int(*address) != Some(*value)
            }
            _ => false,
        };
        for thread in
            self.polled_waits().filter(changed).map(|(thread, _)| thread).collect::<Vec<_>>()
        {
            self.make_ready(thread);
        }
    }

    /// When [`Self::refresh`] could next find something that no call of the program has caused.
    pub fn next_refresh(&self) -> Option<Instant> {
        self.waits().next()?;
        let deadlines = self.polled_waits().filter_map(|(_, wait)| wait.deadline);
        let coming = deadlines.map(|deadline| deadline.real).filter(|&at| at > Instant::now());
        Some(coming.fold(self.next_poll(), Instant::min))
    }

    pub(super) fn retry_soon(&mut self) {
        let retrying = self.polled_waits().filter(|(_, wait)| wait.what == Awaited::Retry);
        for thread in retrying.map(|(thread, _)| thread).collect::<Vec<_>>() {
            self.make_ready(thread);
        }
    }

    /// Polls the descriptors of every waiting thread, for up to `patience`.
    fn refresh_files(&mut self, patience: Duration) -> Result<()> {
        let mut entries = Vec::new();
        for (thread, wait) in self.polled_waits() {
            if let Awaited::Files(files) = &wait.what {
                entries.extend(files.iter().map(|&file| (thread, file)));
            }
        }
        let first = self.waits().next().map(|(thread, _)| thread);
        let Some(host) = first.filter(|_| !entries.is_empty() || !patience.is_zero()) else {
            return Ok(());
        };
        let files: Vec<_> = entries.iter().map(|&(_, file)| file).collect();
        for ((thread, _), ready) in entries.iter().zip(self.nap(host, &files, patience)?) {
            if ready {
                self.make_ready(*thread);
            }
        }
        Ok(())
    }

    /// Has `host` poll descriptors, for at most [`POLL`]. A signal ends the nap early. Child
    /// processes are served meanwhile, which they would not be if we slept ourselves.
    pub(super) fn nap(
        &mut self,
        host: ThreadId,
        files: &[(i32, i16)],
        patience: Duration,
    ) -> Result<Vec<bool>> {
        let mut ready = Vec::with_capacity(files.len());
        let mut chunks = files.chunks(1000).peekable();
        let mut chunk = chunks.next().unwrap_or_default();
        loop {
            let patience =
                if chunks.peek().is_some() { Duration::ZERO } else { patience.min(POLL) };
            let entries = chunk
                .iter()
                .map(|&(file, events)| u64::from(file as u32) | u64::from(events as u16) << 32);
            let words: Vec<u64> =
                [0, patience.as_nanos() as u64].into_iter().chain(entries).collect();
            self.target.procfs().write_words(abi::SCRATCH, &words);
            self.call_once(
                host,
                &Call::new(
                    libc::SYS_ppoll,
                    &[abi::SCRATCH + 16, chunk.len() as u64, abi::SCRATCH, 0, 8],
                ),
            )?;
            let polled = self.target.procfs().read_some(abi::SCRATCH + 16, 8 * chunk.len());
            ready.extend(polled.chunks(8).map(|entry| entry[6..] != [0, 0]));
            match chunks.next() {
                Some(next) => chunk = next,
                None => return Ok(ready),
            }
        }
    }

    /// Whether a thread waits for a child process or a server, which takes real time.
    pub fn awaits_peers(&self) -> bool {
        let is_inside = |wait: &Wait| {
            matches!(
                wait.what,
                Awaited::Sleep | Awaited::Lock { .. } | Awaited::Futex { shared: None, .. }
            )
        };
        self.model.files.has_outside_peers() && !self.waits().all(|(_, wait)| is_inside(wait))
    }

    pub fn declare_livelock(&mut self) {
        self.give_up(Outcome::Timeout, EndReason::Livelock);
    }

    /// No thread can run: lets time pass, waits for the outside, or ends the run.
    pub(super) fn idle(&mut self) -> Result<()> {
        self.model.inputs.replaying = false;
        self.refresh(true)?;
        if self.runnable().next().is_some() {
            return Ok(());
        }
        let next = self.next_deadline();
        let is_virtual = self.time_mode() == TimeMode::Virtual;
        let awaits_peers = self.awaits_peers();
        let hopeless = next.is_none_or(|next| next.length > 3600 * SECOND)
            || self.model.files.uses_tcp
                && is_virtual
                && next.is_some_and(|next| next.length >= SECOND);
        if hopeless && self.model.files.uses_tcp && self.options.isolated {
            let until = Instant::now() + TCP_DELAY;
            while Instant::now() < until && self.runnable().next().is_none() {
                self.refresh_files(POLL)?;
            }
            if self.runnable().next().is_some() {
                return Ok(());
            }
        }
        if self.is_in_deadlock() {
            // A signal may have come since the last poll.
            self.refresh_signals(true)?;
            if self.runnable().next().is_none() {
                self.conclude(Outcome::Deadlock);
            }
            return Ok(());
        }
        match next {
            Some(next) if is_virtual && !awaits_peers => self.model.time.jump_to(next),
            None if self.options.isolated && !awaits_peers => self.declare_livelock(),
            _ => {
                self.journal.flush_if_stale()?;
                let (began, left) =
                    (Instant::now(), next.map_or(u64::MAX, |next| self.model.time.left(next)));
                self.refresh_files(Duration::from_nanos(left.max(1)))?;
                if is_virtual {
                    self.spend_time(left.min(began.elapsed().as_nanos() as u64));
                } else if let Some(next) = next.filter(|next| self.model.time.left(*next) == 0) {
                    self.model.time.jump_to(next);
                }
            }
        }
        Ok(())
    }

    /// Whether every thread waits, and nothing at all can end any of the waits.
    pub fn is_in_deadlock(&self) -> bool {
        let stuck =
            self.waits().filter(|(_, wait)| wait.deadline.is_none()).count() == self.live().len();
        let Some(&first) = self.live().first().filter(|_| stuck) else { return false };
        let caught = self.signal_sets(first).caught;
        let faults = [
            libc::SIGSEGV,
            libc::SIGBUS,
            libc::SIGFPE,
            libc::SIGILL,
            libc::SIGABRT,
            libc::SIGTRAP,
            libc::SIGSYS,
            libc::SIGPIPE,
            32,
            33,
        ];
        let handles_outside = faults.into_iter().fold(caught, |set, fault| set & !bit(fault)) != 0;
        let shared: Vec<_> =
            self.target.procfs().mappings().into_iter().filter(|mapping| mapping.shared).collect();
        let inside = |(_, wait): (ThreadId, &Wait)| match &wait.what {
            Awaited::Futex { address, shared: Some(_), .. }
                if shared.iter().any(|m| m.addresses.contains(address)) =>
            {
                false
            }
            // Posting a semaphore and writing to a descriptor are the ways for a handler to wake a thread.
            Awaited::Futex { .. } => !(handles_outside && self.waits_on_semaphore(wait)),
            Awaited::Lock { .. } => true,
            Awaited::Files(files) => {
                !handles_outside
                    && !files.is_empty()
                    && files.iter().all(|&(file, _)| self.is_private(file, 0))
            }
            Awaited::Sleep | Awaited::Signals(_) | Awaited::Retry | Awaited::Memory(_) => false,
        };
        !self.timer_could_help(caught) && self.waits().all(inside)
    }

    /// Whether only this process can make the descriptor ready.
    fn is_private(&self, file: i32, depth: u32) -> bool {
        let (process, files) = (self.target.procfs(), &self.model.files);
        let Some(meta) = process.descriptor_metadata(file) else { return false };
        let name = process.descriptor_name(file);
        let name = name.to_string_lossy();
        if files.has_forked || files.is_stream(&meta) {
            false
        } else if name == "anon_inode:[eventpoll]" {
            let info = process.descriptor_info(file);
            let mut watched = info.lines().filter_map(|line| {
                line.strip_prefix("tfd:")?.split_whitespace().next()?.parse().ok()
            });
            depth < 5 && watched.all(|inner| self.is_private(inner, depth + 1))
        } else if meta.file_type().is_socket() {
            files.socket_pairs.contains(&meta.ino())
        } else {
            name.starts_with("pipe:") || name == "anon_inode:[eventfd]"
        }
    }
}
