//! Reading clocks, and sleeping.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use syscalls::Sysno;

use super::context::CallContext;
use super::poll::time_left_at;
use super::table::{Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, abi};

use crate::error::Result;
use crate::model::{Awaited, Base, CpuClock, Deadline, Restart, SECOND, Wait};
use crate::schedule::{Feature, Version};

/// `CLOCK_SGI_CYCLE`, a gap among the numbers of the clocks.
const RETIRED_CLOCK: i32 = 10;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::clock_gettime, |cx, call| read_clock(cx, call.int(0), call[1], 1)),
    handled(Sysno::gettimeofday, time_of_day),
    handled(Sysno::time, time),
    handled(Sysno::clock_getres, resolution),
    handled(Sysno::nanosleep, |cx, call| sleep(cx, call[0], None)),
    handled(Sysno::clock_nanosleep, clock_sleep),
    handled(Sysno::clock_settime, set_clock).since(Version::V2),
    handled(Sysno::settimeofday, set_clock).since(Version::V2),
];

pub fn reads_clock(number: i64) -> bool {
    matches!(
        number,
        libc::SYS_clock_gettime
            | libc::SYS_gettimeofday
            | libc::SYS_time
            | super::system::TIME_STAMP
    )
}

/// The CPU clock of a thread or process has that one's id inside it.
pub(super) fn real_clock(cx: &CallContext, clock: i32) -> u64 {
    let translated = !cx.ids().real(!(clock >> 3)) << 3 | clock & 7;
    i64::from(if clock < 0 { translated } else { clock }) as u64
}

pub(super) fn virtual_reading(cx: &mut CallContext, base: Option<Base>) -> i128 {
    cx.machine.world.time.look();
    cx.time().reading(base)
}

/// `None` for another kind of clock, and for a stranger's.
pub(super) fn cpu_clock(cx: &CallContext, clock: i32) -> Option<CpuClock> {
    const OF_THREAD: i32 = 4;
    let (world, id) = (&cx.machine.world, if clock < 0 { !(clock >> 3) } else { 0 });
    let thread = if id == 0 { cx.thread } else { world.thread_with_tid(id)? };
    let is_threads =
        clock == libc::CLOCK_THREAD_CPUTIME_ID || (clock < 0 && clock & OF_THREAD != 0);
    Base::of(clock).is_none().then_some(if is_threads {
        CpuClock::Thread(thread)
    } else {
        CpuClock::Process(world.thread(thread).process)
    })
}

/// A search must not set the machine's clock, least of all to its own time.
fn set_clock(cx: &mut CallContext, request: &Request) -> Result<Action> {
    const CAP_SYS_TIME: u64 = 1 << 25;
    let (address, unit) =
        if request.number == libc::SYS_settimeofday { (request[0], 1000) } else { (request[1], 1) };
    let live = |cx: &mut CallContext| {
        let is_wall = unit > 1 || request.int(0) == libc::CLOCK_REALTIME;
        if !cx.is_virtual() || !is_wall {
            return cx.call(&if unit > 1 {
                request.call
            } else {
                request.with(0, real_clock(cx, request.int(0)))
            });
        }
        Ok(match cx.read_time(address, unit) {
            Err(errno) if address != 0 || unit == 1 => -i64::from(errno),
            _ if cx.procfs().capabilities() & CAP_SYS_TIME == 0 => -i64::from(libc::EPERM),
            time => {
                time.into_iter().for_each(|time| cx.machine.world.set_wall_clock(time.into()));
                0
            }
        })
    };
    cx.input(&[], live).map(Action::Return)
}

fn live_reading(cx: &mut CallContext, clock: i32) -> Result<i128, i32> {
    if Base::of(clock).is_none() {
        virtual_reading(cx, None);
        return cpu_clock(cx, clock)
            .map(|clock| cx.machine.world.read_cpu_clock(clock).into())
            .ok_or(libc::EINVAL);
    }
    if cx.is_virtual() && clock <= libc::CLOCK_TAI && clock != RETIRED_CLOCK {
        return Ok(virtual_reading(cx, Base::of(clock)));
    }
    let reading = clock_gettime(ClockId::from_raw(clock)).map_err(|errno| errno as i32)?;
    Ok(Duration::from(reading).as_nanos() as i128)
}

fn read_clock(cx: &mut CallContext, clock: i32, address: u64, unit: u64) -> Result<Action> {
    let base = Base::of(clock);
    let result = cx.input(&[(address, 16)], |cx| {
        if base.is_none() && !cx.is_virtual() {
            return cx.call(&Call::new(libc::SYS_clock_gettime, &[real_clock(cx, clock), address]));
        }
        Ok(live_reading(cx, clock)
            .map_or_else(|errno| -i64::from(errno), |now| cx.write_time(address, now, unit)))
    })?;
    let base = base.filter(|_| [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC].contains(&clock));
    if let Some(base) = base.filter(|_| result == 0 && (!cx.is_virtual() || cx.is_replaying()))
        && let Ok(reading) = cx.read_time(address, unit)
    {
        cx.machine.world.note_reading(cx.thread, base, reading.into());
    }
    cx.open_batch(base, unit.into());
    Ok(Action::Return(result))
}

/// For a length of time, or until a clock reads it.
fn sleep(cx: &mut CallContext, address: u64, until: Option<Base>) -> Result<Action> {
    let time = match cx.read_time(address, 1) {
        Ok(time) => time,
        Err(errno) => return fail(errno),
    };
    let deadline =
        until.map_or_else(|| cx.time().after(time), |base| cx.deadline_at(base, time.into()));
    Ok(Action::Block(Wait::new(Awaited::Sleep, Some(deadline), Restart::Never)))
}

/// A sleep or a `select` that a signal ends says how much of it is left.
pub fn report_time_left(
    cx: &mut CallContext,
    call: &Call,
    deadline: Option<Deadline>,
) -> Result<()> {
    let (address, unit) = match call.number {
        libc::SYS_nanosleep => (call[1], 1),
        libc::SYS_clock_nanosleep if call.int(1) & libc::TIMER_ABSTIME == 0 => (call[3], 1),
        _ => time_left_at(call).filter(|_| cx.has(Feature::TimeLeft)).unwrap_or_default(),
    };
    if let Some(deadline) = deadline.filter(|_| address != 0) {
        cx.input(&[(address, 16)], |cx| {
            Ok(cx.write_time(address, cx.time().left(deadline).into(), unit))
        })?;
    }
    Ok(())
}

fn time_of_day(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if request[1] != 0 {
        cx.procfs().write_words(request[1], &[0]);
    }
    if request[0] == 0 {
        Ok(Action::Return(0))
    } else {
        read_clock(cx, libc::CLOCK_REALTIME, request[0], 1000)
    }
}

fn time(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let now = |cx: &mut CallContext| {
        Ok((live_reading(cx, libc::CLOCK_REALTIME).unwrap_or(0) / i128::from(SECOND)) as i64)
    };
    let seconds = cx.input(&[], now)?;
    if request[0] != 0 {
        cx.procfs().write_words(request[0], &[seconds as u64]);
    }
    Ok(Action::Return(seconds))
}

fn resolution(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let call = request.with(0, real_clock(cx, request.int(0)));
    cx.input(&[(request[1], 16)], |cx| cx.call(&call)).map(Action::Return)
}

fn clock_sleep(cx: &mut CallContext, request: &Request) -> Result<Action> {
    // The kernel knows which clocks can be slept on, and says so even of no time at all.
    if ![libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC].contains(&request.int(0))
        && cx.has(Feature::SleepOnAnyClock)
    {
        cx.procfs().write_words(abi::SCRATCH, &[0, 0]);
        let refusal =
            cx.call(&request.with(0, real_clock(cx, request.int(0))).with(2, abi::SCRATCH))?;
        if refusal < 0 {
            return Ok(Action::Return(refusal));
        }
    }
    let is_absolute = request.int(1) & libc::TIMER_ABSTIME != 0;
    match Base::of(request.int(0)) {
        Some(base) => sleep(cx, request[2], is_absolute.then_some(base)),
        // As if the process kept one processor busy meanwhile.
        None if !is_absolute && cx.has(Feature::SleepOnAnyClock) => sleep(cx, request[2], None),
        None => fail(libc::ENOTSUP),
    }
}
