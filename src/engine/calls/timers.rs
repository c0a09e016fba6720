//! Timers. In real time they are the kernel's, and the engine only remembers that they are armed.
//! In virtual time, which replay also uses, the engine keeps them and sets the kernel's off when due.

use std::time::{Duration, Instant};

use super::{Action, Handled, Request, fail, handled};
use crate::arch::{Call, abi};
use crate::engine::Engine;
use crate::engine::signals::bit;
use crate::engine::time::{Base, Deadline, SECOND, TimeMode};
use crate::error::Result;
use crate::schedule::SignalInfo;

/// A real timer's signal has surely come this long after its time.
const LATENESS: Duration = Duration::from_millis(100);
const SIGEVENT_SIZE: usize = 64;

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_alarm, "alarm", alarm),
    handled(libc::SYS_setitimer, "setitimer", |engine, call| {
        engine.set_timer(call, Key::Interval(call.int(0)), 1)
    }),
    handled(libc::SYS_getitimer, "getitimer", |engine, call| {
        engine.get_timer(call, Key::Interval(call.int(0)))
    }),
    handled(libc::SYS_timer_create, "timer_create", create),
    handled(libc::SYS_timer_settime, "timer_settime", |engine, call| {
        engine.set_timer(call, Key::Posix(call.int(0)), 2)
    }),
    handled(libc::SYS_timer_gettime, "timer_gettime", |engine, call| {
        engine.get_timer(call, Key::Posix(call.int(0)))
    }),
    handled(libc::SYS_timer_getoverrun, "timer_getoverrun", |engine, call| {
        engine.input(&[], |e| e.call(call)).map(Action::Return)
    }),
    handled(libc::SYS_timer_delete, "timer_delete", delete),
    handled(libc::SYS_timerfd_settime, "timerfd_settime", |engine, call| {
        engine.set_timer(call, Key::File(call.int(0)), 2)
    }),
    handled(libc::SYS_timerfd_gettime, "timerfd_gettime", |engine, call| {
        engine.get_timer(call, Key::File(call.int(0)))
    }),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Key {
    Interval(i32),
    Posix(i32),
    File(i32),
}

impl Key {
    /// Nanoseconds in the second word of its times.
    fn unit(self) -> u64 {
        if matches!(self, Self::Interval(_)) { 1000 } else { 1 }
    }
}

#[derive(Clone, Debug)]
pub struct Timer {
    key: Key,
    signal: Option<i32>,
    base: Base,
    next: Option<Deadline>,
    interval: u64,
}

impl Engine {
    fn timer(&mut self, key: Key) -> &mut Timer {
        let timers = &mut self.model.time.timers;
        let index = timers.iter().position(|timer| timer.key == key).unwrap_or_else(|| {
            let signal = match key {
                Key::Interval(which) => {
                    [libc::SIGALRM, libc::SIGVTALRM, libc::SIGPROF].get(which as usize).copied()
                }
                _ => None,
            };
            timers.push(Timer { key, signal, base: Base::Monotonic, next: None, interval: 0 });
            timers.len() - 1
        });
        &mut timers[index]
    }

    fn is_virtual(&self) -> bool {
        self.time_mode() == TimeMode::Virtual
    }

    fn time_left_on(&mut self, key: Key) -> u64 {
        let next = self.timer(key).next;
        next.map_or(0, |next| self.model.time.left(next).max(key.unit()))
    }

    fn write_setting(&mut self, key: Key, address: u64) -> i64 {
        let (interval, left) = (self.timer(key).interval, self.time_left_on(key));
        self.write_time(address, interval.into(), key.unit()).min(self.write_time(
            address + 16,
            left.into(),
            key.unit(),
        ))
    }

    fn get_timer(&mut self, call: &Call, key: Key) -> Result<Action> {
        let live = |engine: &mut Self| {
            if engine.is_virtual() {
                Ok(engine.write_setting(key, call[1]))
            } else {
                engine.call(call)
            }
        };
        self.input(&[(call[1], 32)], live).map(Action::Return)
    }

    /// The new setting is in argument `at`, and the old one goes to the next.
    fn set_timer(&mut self, call: &Call, key: Key, at: usize) -> Result<Action> {
        let read = |offset: u64| {
            if call[at] == 0 { Ok(0) } else { self.read_time(call[at] + offset, key.unit()) }
        };
        let (interval, value) = match (read(0), read(16)) {
            (Ok(interval), Ok(value)) => (interval, value),
            (Err(errno), _) | (_, Err(errno)) => return fail(errno),
        };
        let old = call[at + 1];
        let result = self.input(&[(old, 32)], |engine| {
            if !engine.is_virtual() {
                return engine.call(call);
            }
            // Disarming the kernel's timer checks the arguments, and clears a descriptor's count.
            engine.target.procfs().write_words(abi::SCRATCH, &[0; 4]);
            let result = engine.call(&call.with(at, abi::SCRATCH).with(at + 1, 0))?;
            Ok(if result == 0 && old != 0 { engine.write_setting(key, old) } else { result })
        })?;
        if result == 0 {
            if let Key::File(file) = key {
                let on_wall = self.target.procfs().descriptor_info(file).contains("clockid: 0\n");
                self.timer(key).base = if on_wall { Base::Wall } else { Base::Monotonic };
            }
            let base = self.timer(key).base;
            let absolute = at == 2 && call.int(1) & libc::TIMER_ABSTIME != 0;
            let next = if absolute {
                self.deadline_at(base, value.into())
            } else {
                self.model.time.after(value)
            };
            let timer = self.timer(key);
            (timer.next, timer.interval) = ((value != 0).then_some(next), interval);
        }
        Ok(Action::Return(result))
    }

    pub(in crate::engine) fn timer_deadlines(&self) -> impl Iterator<Item = Deadline> {
        self.model.time.timers.iter().filter(|_| self.is_virtual()).filter_map(|timer| timer.next)
    }

    /// Whether a timer is going to run one of these handlers.
    pub(in crate::engine) fn timer_could_help(&self, caught: u64) -> bool {
        self.model.time.timers.iter().any(|timer| {
            let coming = |next: Deadline| {
                self.is_virtual() || timer.interval > 0 || Instant::now() < next.real + LATENESS
            };
            let needs_running = matches!(timer.key, Key::Interval(1..));
            timer.next.is_some_and(coming)
                && !needs_running
                && timer.signal.is_some_and(|signal| caught & bit(signal) != 0)
        })
    }

    fn rewind_timer(&mut self, key: Key) {
        let interval = self.timer(key).interval;
        self.timer(key).next = (interval > 0).then(|| self.model.time.after(interval));
    }

    /// The recording has delivered this signal, so its timers have expired.
    pub(in crate::engine) fn note_replayed_signal(&mut self, signal: i32) {
        let keys: Vec<Key> = self
            .model
            .time
            .timers
            .iter()
            .filter(|timer| timer.signal == Some(signal))
            .map(|t| t.key)
            .collect();
        keys.into_iter().for_each(|key| self.rewind_timer(key));
    }

    pub(super) fn note_replayed_read(&mut self, file: i32) {
        if self.model.time.timers.iter().any(|timer| timer.key == Key::File(file)) {
            self.rewind_timer(Key::File(file));
        }
    }

    pub(in crate::engine) fn fire_timers(&mut self) -> Result<()> {
        let is_due = |timer: &&Timer| {
            self.is_virtual() && timer.next.is_some_and(|next| self.model.time.is_due(next))
        };
        let due: Vec<Timer> = self.model.time.timers.iter().filter(is_due).cloned().collect();
        let Some(&host) = self.live().first().filter(|_| !due.is_empty()) else { return Ok(()) };
        self.complete_passing_call()?;
        for Timer { key, signal, .. } in due {
            self.rewind_timer(key);
            let (number, id) = match key {
                Key::Posix(id) => (libc::SYS_timer_settime, id),
                Key::File(file) => (libc::SYS_timerfd_settime, file),
                Key::Interval(_) => {
                    self.receive(
                        host,
                        SignalInfo {
                            number: signal.unwrap_or(libc::SIGALRM),
                            code: libc::SI_KERNEL,
                            fields: [0; 2],
                        },
                    );
                    continue;
                }
            };
            // One nanosecond from now, which has passed when a nap that began later has.
            self.target.procfs().write_words(abi::SCRATCH, &[0, 0, 0, 1]);
            if self.call_once(host, &Call::new(number, &[id as u64, 0, abi::SCRATCH]))? < 0 {
                self.timer(key).next = None;
            }
            self.nap(host, &[], Duration::from_micros(10))?;
            (self.model.files.may_be_ready, self.model.signals.process_suspected) = (true, true);
        }
        Ok(())
    }
}

fn alarm(engine: &mut Engine, request: &Request) -> Result<Action> {
    let (key, seconds) = (Key::Interval(libc::ITIMER_REAL), u64::from(request[0] as u32));
    let result = engine.input(&[], |engine| {
        if engine.is_virtual() {
            Ok(engine.time_left_on(key).div_ceil(SECOND) as i64)
        } else {
            engine.call(request)
        }
    })?;
    let next = (seconds > 0).then(|| engine.model.time.after(seconds * SECOND));
    let timer = engine.timer(key);
    (timer.next, timer.interval) = (next, 0);
    Ok(Action::Return(result))
}

fn create(engine: &mut Engine, request: &Request) -> Result<Action> {
    let process = engine.target.procfs();
    let field = |offset: u64| {
        process.int(request[1] + offset).filter(|_| request[1] != 0).map(|value| value as i32)
    };
    let (signal, notify) = (field(8).unwrap_or(libc::SIGALRM), field(12));
    let mut call = request.call;
    if notify == Some(libc::SIGEV_THREAD_ID) {
        process.write(abi::SCRATCH, &process.read_some(request[1], SIGEVENT_SIZE));
        process.write_int(abi::SCRATCH + 16, engine.model.ids.real(field(16).unwrap_or(0)) as u32);
        engine.model.signals.directed |= bit(signal);
        call = call.with(1, abi::SCRATCH);
    }
    // In virtual time, processor time passes as all time does.
    if engine.is_virtual() && Base::of(request.int(0)).is_none() {
        call = call.with(0, libc::CLOCK_MONOTONIC as u64);
    }
    let result = engine.call(&call)?;
    if let Some(id) = engine.target.procfs().int(request[2]).filter(|_| result == 0) {
        let timer = engine.timer(Key::Posix(id as i32));
        timer.signal = (notify != Some(libc::SIGEV_NONE)).then_some(signal);
        timer.base = Base::of(request.int(0)).unwrap_or(Base::Monotonic);
    }
    Ok(Action::Return(result))
}

fn delete(engine: &mut Engine, request: &Request) -> Result<Action> {
    engine.model.time.timers.retain(|timer| timer.key != Key::Posix(request.int(0)));
    Ok(Action::Pass)
}
