//! The calls that set and read timers. In virtual time the kernel's timer stays disarmed, and the
//! model's is set in its place.

use syscalls::Sysno;

use super::clocks::{cpu_clock, real_clock};
use super::context::CallContext;
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::model::{Base, CpuClock, Deadline, SECOND, Timer, TimerKey, bit};
use crate::schedule::ProcessId;

/// The size of a `struct sigevent`.
const SIGEVENT_SIZE: usize = 64;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::alarm, alarm),
    handled(Sysno::setitimer, |cx, call| set_timer(cx, call, TimerKey::Interval(call.int(0)), 1)),
    handled(Sysno::getitimer, |cx, call| get_timer(cx, call, TimerKey::Interval(call.int(0)))),
    handled(Sysno::timer_create, create),
    handled(Sysno::timer_settime, |cx, call| set_timer(cx, call, TimerKey::Posix(call.int(0)), 2)),
    handled(Sysno::timer_gettime, |cx, call| get_timer(cx, call, TimerKey::Posix(call.int(0)))),
    handled(Sysno::timer_getoverrun, overruns),
    handled(Sysno::timer_delete, delete),
    handled(Sysno::timerfd_settime, set_descriptor),
    handled(Sysno::timerfd_gettime, |cx, call| {
        get_timer(
            cx,
            call,
            TimerKey::File(cx.machine.timer_mark(cx.thread, call.int(0)).unwrap_or(0)),
        )
    }),
];

/// The process that has a timer. A timerfd's may be the one that the caller has inherited it from.
fn owner(cx: &CallContext, key: TimerKey) -> ProcessId {
    let world = &cx.machine.world;
    let has_it = |&process: &ProcessId| {
        matches!(key, TimerKey::File(_)) && world.process(process).timers.has(key)
    };
    world.process_ids().find(has_it).unwrap_or(cx.own().process)
}

fn timer<'a>(cx: &'a mut CallContext, key: TimerKey) -> &'a mut Timer {
    cx.machine.world.process_mut(owner(cx, key)).timers.get(key)
}

fn time_left_on(cx: &mut CallContext, key: TimerKey) -> u64 {
    cx.machine.world.update_cpu_timers(owner(cx, key));
    let (timers, time) = cx.machine.world.timers_mut(owner(cx, key));
    timers.get(key).left(time)
}

fn overruns(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let live = |cx: &mut CallContext| {
        Ok(match cx.call(request)? {
            0.. if cx.is_virtual() => {
                timer(cx, TimerKey::Posix(request.int(0))).last_overruns as i64
            }
            result => result,
        })
    };
    cx.input(&[], live).map(Action::Return)
}

fn set_descriptor(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let fresh = TimerKey::MARKS + (cx.machine.state.generation % (1 << 29)) as i32;
    let mark = cx.machine.timer_mark(cx.thread, request.int(0)).unwrap_or(if cx.is_virtual() {
        fresh
    } else {
        0
    });
    let action = set_timer(cx, request, TimerKey::File(mark), 2)?;
    if let (Action::Return(0), true) = (&action, cx.is_virtual()) {
        cx.procfs().write_words(abi::SCRATCH, &[mark as u64, 0, 0, 0]);
        cx.call(&Call::new(libc::SYS_timerfd_settime, &[request[0], 0, abi::SCRATCH]))?;
    }
    Ok(action)
}

/// To be called when a descriptor has given a count. Returns the true one, if it is a timerfd in virtual
/// time. With `is_recorded`, the model has not seen it expire.
pub(super) fn take_expirations(cx: &mut CallContext, file: i32, is_recorded: bool) -> Option<u64> {
    let has_timers = cx.is_virtual()
        && cx.machine.world.live_processes().any(|process| !process.timers.is_empty());
    let key = TimerKey::File(has_timers.then(|| cx.machine.timer_mark(cx.thread, file))??);
    let (timers, time) = cx.machine.world.timers_mut(owner(cx, key));
    let timer = timers.get(key);
    if is_recorded || timer.next.is_some_and(|next| time.is_due(next)) {
        timer.expire(time);
    }
    Some(std::mem::take(&mut timer.expirations).max(1))
}

fn write_setting(cx: &mut CallContext, key: TimerKey, address: u64) -> i64 {
    let (interval, left) = (timer(cx, key).interval, time_left_on(cx, key));
    cx.write_time(address, interval.into(), key.unit()).min(cx.write_time(
        address + 16,
        left.into(),
        key.unit(),
    ))
}

fn get_timer(cx: &mut CallContext, call: &Call, key: TimerKey) -> Result<Action> {
    let live = |cx: &mut CallContext| {
        let result = cx.call(call)?;
        Ok(if cx.is_virtual() && result == 0 { write_setting(cx, key, call[1]) } else { result })
    };
    cx.input(&[(call[1], 32)], live).map(Action::Return)
}

/// The new setting is in argument `at`, and the old one goes to the next.
fn set_timer(cx: &mut CallContext, call: &Call, key: TimerKey, at: usize) -> Result<Action> {
    let read = |offset: u64| {
        if call[at] == 0 { Ok(0) } else { cx.read_time(call[at] + offset, key.unit()) }
    };
    let (interval, value) = match (read(0), read(16)) {
        (Ok(interval), Ok(value)) => (interval, value),
        (Err(errno), _) | (_, Err(errno)) => return fail(errno),
    };
    let old = call[at + 1];
    let result = cx.input(&[(old, 32)], |cx| {
        if !cx.is_virtual() {
            return cx.call(call);
        }
        // Disarming the kernel's timer checks the arguments, and clears a descriptor's count.
        cx.procfs().write_words(abi::SCRATCH, &[0; 4]);
        let result = cx.call(&call.with(at, abi::SCRATCH).with(at + 1, 0))?;
        Ok(if result == 0 && old != 0 { write_setting(cx, key, old) } else { result })
    })?;
    if result == 0 {
        if let TimerKey::File(_) = key {
            let on_wall = cx.procfs().descriptor_info(call.int(0)).contains("clockid: 0\n");
            timer(cx, key).base = if on_wall { Base::Wall } else { Base::Monotonic };
        }
        if let (TimerKey::Interval(1..), true) = (key, cx.is_virtual()) {
            timer(cx, key).cpu_clock = Some(CpuClock::Process(cx.own().process));
        }
        cx.machine.world.update_cpu_timers(owner(cx, key));
        let Timer { base, cpu_clock, .. } = *timer(cx, key);
        let (is_virtual, now) = (cx.is_virtual(), cx.time().reading(Some(base)));
        let mut absolute = at == 2 && call.int(1) & libc::TIMER_ABSTIME != 0;
        let used = cpu_clock
            .filter(|_| std::mem::take(&mut absolute))
            .map_or(0, |clock| cx.machine.world.read_cpu_clock(clock));
        let next = if absolute {
            cx.deadline_at(base, value.into())
        } else {
            cx.time().after(value.saturating_sub(used))
        };
        let timer = timer(cx, key);
        // A time that has passed counts each interval since.
        let overdue =
            if absolute && is_virtual { (now - i128::from(value)).max(0) as u64 } else { 0 };
        let next = Deadline { at: next.at.saturating_sub(overdue), ..next };
        (timer.next, timer.interval, timer.expirations) =
            ((value != 0).then_some(next), interval, 0);
    }
    Ok(Action::Return(result))
}

fn alarm(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (key, seconds) = (TimerKey::Interval(libc::ITIMER_REAL), u64::from(request[0] as u32));
    let result = cx.input(&[], |cx| {
        if cx.is_virtual() {
            // The kernel rounds to the nearest second, but never down to none.
            let left = time_left_on(cx, key);
            Ok(((left + SECOND / 2) / SECOND).max(u64::from(left > 0)) as i64)
        } else {
            cx.call(request)
        }
    })?;
    let next = (seconds > 0).then(|| cx.time().after(seconds * SECOND));
    let timer = timer(cx, key);
    (timer.next, timer.interval) = (next, 0);
    Ok(Action::Return(result))
}

fn create(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let process = cx.procfs();
    let field = |offset: u64| {
        process.int(request[1] + offset).filter(|_| request[1] != 0).map(|value| value as i32)
    };
    let (signal, notify) = (field(8).unwrap_or(libc::SIGALRM), field(12));
    let mut call = request.with(0, real_clock(cx, request.int(0)));
    if notify == Some(libc::SIGEV_THREAD_ID) {
        process.write(abi::SCRATCH, &process.read_some(request[1], SIGEVENT_SIZE));
        process.write_int(abi::SCRATCH + 16, cx.ids().real(field(16).unwrap_or(0)) as u32);
        cx.process_mut().signals.directed |= bit(signal);
        call = call.with(1, abi::SCRATCH);
    }
    // In virtual time, the model counts processor time.
    let cpu_clock = cpu_clock(cx, request.int(0)).filter(|_| cx.is_virtual());
    if cpu_clock.is_some() {
        call = call.with(0, libc::CLOCK_MONOTONIC as u64);
    }
    let result = cx.call(&call)?;
    if let Some(id) = cx.procfs().int(request[2]).filter(|_| result == 0) {
        cx.process_mut().timers.made = id as i32 + 1;
        let timer = timer(cx, TimerKey::Posix(id as i32));
        timer.signal = (notify != Some(libc::SIGEV_NONE)).then_some(signal);
        (timer.base, timer.cpu_clock) =
            (Base::of(request.int(0)).unwrap_or(Base::Monotonic), cpu_clock);
    }
    Ok(Action::Return(result))
}

fn delete(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.process_mut().timers.remove(TimerKey::Posix(request.int(0)));
    Ok(Action::Pass)
}
