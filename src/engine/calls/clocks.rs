//! Reading clocks, and sleeping.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use super::{Action, Handled, Request, fail, handled};
use crate::arch::Call;
use crate::engine::Engine;
use crate::engine::thread::{Awaited, Restart, Wait};
use crate::engine::time::{Base, Deadline, SECOND, TimeMode};
use crate::error::Result;

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_clock_gettime, "clock_gettime", |engine, call| {
        engine.read_clock(call.int(0), call[1], 1)
    }),
    handled(libc::SYS_gettimeofday, "gettimeofday", time_of_day),
    handled(libc::SYS_time, "time", time),
    handled(libc::SYS_clock_getres, "clock_getres", resolution),
    handled(libc::SYS_nanosleep, "nanosleep", |engine, call| engine.sleep(call[0], None)),
    handled(libc::SYS_clock_nanosleep, "clock_nanosleep", clock_sleep),
];

pub fn reads_clock(number: i64) -> bool {
    matches!(
        number,
        libc::SYS_clock_gettime
            | libc::SYS_gettimeofday
            | libc::SYS_time
            | super::machine::TIME_STAMP
    )
}

impl Engine {
    /// The CPU clock of a thread or process has that one's id inside it.
    fn real_clock(&self, clock: i32) -> u64 {
        let translated = !self.model.ids.real(!(clock >> 3)) << 3 | clock & 7;
        i64::from(if clock < 0 { translated } else { clock }) as u64
    }

    /// Every look at the clock takes time, and more of it the longer the thread does nothing else,
    /// so that a loop that waits for a time to come is soon there.
    pub(super) fn virtual_reading(&mut self, base: Option<Base>) -> i128 {
        self.spend_time(10 * u64::from(self.model.inputs.clock_streak));
        self.model.time.reading(base)
    }

    fn live_reading(&mut self, clock: i32) -> Result<i128, i32> {
        if self.time_mode() == TimeMode::Virtual && clock <= libc::CLOCK_TAI {
            return Ok(self.virtual_reading(Base::of(clock)));
        }
        let reading = clock_gettime(ClockId::from_raw(clock)).map_err(|errno| errno as i32)?;
        Ok(Duration::from(reading).as_nanos() as i128)
    }

    fn read_clock(&mut self, clock: i32, address: u64, unit: u64) -> Result<Action> {
        let base = Base::of(clock);
        let result = self.input(&[(address, 16)], |engine| {
            if base.is_none() && engine.time_mode() != TimeMode::Virtual {
                return engine.call(&Call::new(
                    libc::SYS_clock_gettime,
                    &[engine.real_clock(clock), address],
                ));
            }
            Ok(engine.live_reading(clock).map_or_else(
                |errno| -i64::from(errno),
                |now| engine.write_time(address, now, unit),
            ))
        })?;
        let base = base.filter(|_| [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC].contains(&clock));
        if let (Some(base), Ok(reading), 0) = (base, self.read_time(address, unit), result) {
            self.note_reading(base, reading.into());
        }
        self.open_batch(base, unit.into());
        Ok(Action::Return(result))
    }

    /// For a length of time, or until a clock reads it.
    fn sleep(&mut self, address: u64, until: Option<Base>) -> Result<Action> {
        let time = match self.read_time(address, 1) {
            Ok(time) => time,
            Err(errno) => return fail(errno),
        };
        let deadline = until.map_or_else(
            || self.model.time.after(time),
            |base| self.deadline_at(base, time.into()),
        );
        Ok(Action::Block(Wait::new(Awaited::Sleep, Some(deadline), Restart::Never)))
    }

    /// A sleep that a signal ends says how much of it is left.
    pub(in crate::engine) fn report_time_left(
        &mut self,
        call: &Call,
        deadline: Option<Deadline>,
    ) -> Result<()> {
        let address = match call.number {
            libc::SYS_nanosleep => call[1],
            libc::SYS_clock_nanosleep if call.int(1) & libc::TIMER_ABSTIME == 0 => call[3],
            _ => 0,
        };
        if let Some(deadline) = deadline.filter(|_| address != 0) {
            self.input(&[(address, 16)], |engine| {
                Ok(engine.write_time(address, engine.model.time.left(deadline).into(), 1))
            })?;
        }
        Ok(())
    }
}

fn time_of_day(engine: &mut Engine, request: &Request) -> Result<Action> {
    if request[1] != 0 {
        engine.target.procfs().write_words(request[1], &[0]);
    }
    if request[0] == 0 {
        Ok(Action::Return(0))
    } else {
        engine.read_clock(libc::CLOCK_REALTIME, request[0], 1000)
    }
}

fn time(engine: &mut Engine, request: &Request) -> Result<Action> {
    let now = |engine: &mut Engine| {
        Ok((engine.live_reading(libc::CLOCK_REALTIME).unwrap_or(0) / i128::from(SECOND)) as i64)
    };
    let seconds = engine.input(&[], now)?;
    if request[0] != 0 {
        engine.target.procfs().write_words(request[0], &[seconds as u64]);
    }
    Ok(Action::Return(seconds))
}

fn resolution(engine: &mut Engine, request: &Request) -> Result<Action> {
    let call = request.with(0, engine.real_clock(request.int(0)));
    engine.input(&[(request[1], 16)], |engine| engine.call(&call)).map(Action::Return)
}

fn clock_sleep(engine: &mut Engine, request: &Request) -> Result<Action> {
    let Some(base) = Base::of(request.int(0)) else { return fail(libc::ENOTSUP) };
    engine.sleep(request[2], (request.int(1) & libc::TIMER_ABSTIME != 0).then_some(base))
}
