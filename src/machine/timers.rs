//! Setting off the timers that are due in virtual time. The kernel's own timer is made to expire, so that
//! its signal or its descriptor behaves as it really would.

use std::time::Duration;

use super::{Machine, Wakeups};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::model::{Timer, TimerKey, bit};
use crate::schedule::{ProcessId, SignalInfo, ThreadId};

/// A timer that is set to the least time has expired after a sleep of any length that began later.
const TIMER_SETTLING: Duration = Duration::from_micros(10);
/// While a thread can run, a timer's signals are at least this many nanoseconds apart. With a shorter period, the
/// next would be due whenever a handler returns, and the program would never get on.
const BETWEEN_SIGNALS: u64 = 50_000;

impl Machine {
    /// The [mark](TimerKey::MARKS) of a descriptor, if it is a timerfd that has been set.
    pub fn timer_mark(&self, thread: ThreadId, file: i32) -> Option<i32> {
        let info = self.procfs_of(thread).descriptor_info(file);
        let seconds = info.split_once("it_interval: (")?.1.split_once(',')?.0.parse().ok()?;
        (seconds >= TimerKey::MARKS).then_some(seconds)
    }

    /// In virtual time, gives a timer's signal the overruns that the model has counted.
    pub fn count_overruns(&mut self, process: ProcessId, info: &mut SignalInfo) {
        if info.code == libc::SI_TIMER && self.world.time.is_virtual() {
            let (timers, time) = self.world.timers_mut(process);
            let timer = timers.get(TimerKey::Posix(info.fields[0] as i32));
            if timer.is_paused && timer.next.is_some_and(|next| time.is_due(next)) {
                timer.expire(time);
            }
            info.fields[0] = info.fields[0] & 0xffff_ffff | timer.take_overruns() << 32;
        }
    }
}

impl Wakeups<'_> {
    /// A thread and a descriptor of its process for the timerfd with this mark.
    fn find_timer(&self, first: ProcessId, mark: i32) -> Option<(ThreadId, i32)> {
        let mut hosts = [first]
            .into_iter()
            .chain(self.world.process_ids())
            .filter_map(|process| self.world.live_in(process).next());
        hosts.find_map(|host| {
            let has_it = |&file: &i32| self.timer_mark(host, file) == Some(mark);
            Some((host, self.procfs_of(host).descriptors().into_iter().find(has_it)?))
        })
    }

    pub(super) fn fire_timers(&mut self, process: ProcessId) -> Result<()> {
        if self.world.process(process).timers.is_empty() {
            return Ok(());
        }
        self.world.update_cpu_timers(process);
        for (key, signal) in self.world.process(process).timers.backed_up() {
            let is_pending = self
                .world
                .live_in(process)
                .next()
                .is_some_and(|host| self.is_pending(host, signal));
            self.world.process_mut(process).timers.get(key).is_paused = is_pending;
        }
        let mut due = self.world.process(process).timers.due(&self.world.time);
        if !self.state.replaying && self.world.runnable().next().is_some() {
            due.retain(|timer| timer.signal.is_none() || timer.quiet_until <= self.world.now());
        }
        let Some(host) = self.world.live_in(process).next().filter(|_| !due.is_empty()) else {
            return Ok(());
        };
        self.complete_passing_call()?;
        due.into_iter().try_for_each(|timer| self.fire(process, host, &timer))
    }

    fn is_pending(&self, host: ThreadId, signal: i32) -> bool {
        (self.signal_sets(host).pending | self.world.process_of(host).signals.held_for(host))
            & bit(signal)
            != 0
    }

    fn fire(
        &mut self,
        process: ProcessId,
        host: ThreadId,
        &Timer { key, signal, .. }: &Timer,
    ) -> Result<()> {
        let signal = signal.unwrap_or(libc::SIGALRM);
        let is_pending = !matches!(key, TimerKey::File(_)) && self.is_pending(host, signal);
        let (timers, time) = self.world.timers_mut(process);
        let timer = timers.get(key);
        let is_overrun = is_pending && timer.expirations > 0;
        if !is_overrun && !matches!(key, TimerKey::File(_)) {
            timer.expirations = 0;
        }
        timer.expire(time);
        timer.is_paused |= is_overrun;
        timer.quiet_until = time.now().saturating_add(BETWEEN_SIGNALS);
        let is_blocked = |thread: ThreadId| self.signal_sets(thread).blocked & bit(signal) != 0;
        let found = match key {
            // A timer has one signal on its way at most. Its other expirations are overruns.
            TimerKey::Posix(_) if is_overrun => return Ok(()),
            TimerKey::Posix(id) => {
                Some((host, 0, Call::new(libc::SYS_timer_settime, &[id as u64, 0, abi::SCRATCH])))
            }
            TimerKey::File(mark) => self.find_timer(process, mark).map(|(host, file)| {
                (host, mark, Call::new(libc::SYS_timerfd_settime, &[file as u64, 0, abi::SCRATCH]))
            }),
            // A signalfd sees only what the kernel holds.
            TimerKey::Interval(libc::ITIMER_REAL)
                if self.world.live_in(process).all(is_blocked) =>
            {
                Some((host, 0, Call::new(libc::SYS_setitimer, &[0, abi::SCRATCH])))
            }
            TimerKey::Interval(_) => {
                self.receive(
                    host,
                    SignalInfo { number: signal, code: libc::SI_KERNEL, fields: [0; 2] },
                );
                return Ok(());
            }
        };
        let Some((host, interval, call)) = found else {
            self.world.process_mut(process).timers.remove(key);
            return Ok(());
        };
        self.procfs_of(host).write_words(abi::SCRATCH, &[interval as u64, 0, 0, 1]);
        self.call_once(host, &call)?;
        self.poll(host, &[], TIMER_SETTLING)?;
        self.world.process_mut(process).signals.process_suspected = true;
        self.world.may_be_ready = true;
        Ok(())
    }
}
