//! The system calls that are answered inside. Each does what its handler in the engine does in virtual time, and leaves
//! anything unusual to that.

use crate::core::futex::{ANY_WAITER, FutexKey, Waiter};
use crate::core::log::{Entry, WOKE};
use crate::core::threads::{Deadline, Wait};
use crate::core::time::{Base, CALL_COST, LONGEST_WAIT, SECOND};
use crate::core::{Call, Decision, Leaving, Point};
use crate::exchange::{Blocked, FLAGS, PC, RESULT, Standing, number};
use crate::memory::{Program, read, write};
use crate::turns::{Inside, Next};

const EAGAIN: i64 = 11;
const ETIMEDOUT: i64 = 110;
const SIG_BLOCK: u32 = 0;
const FUTEX_PRIVATE: u32 = 128;
const FUTEX_ON_WALL: u32 = 256;
const TIMER_ABSTIME: u64 = 1;
const CALL_LENGTH: u64 = 2;

/// A length of time or, with a base, a reading of that clock.
type Time = (u64, Option<Base>);

#[derive(Clone, Copy)]
enum Request {
    Wait {
        address: u64,
        value: u32,
        bitset: u32,
        until: Option<Time>,
    },
    Wake {
        address: u64,
        count: i32,
        bitset: u32,
    },
    Sleep(Time),
    /// To this address, in seconds and so many nanoseconds. Without a unit, the seconds are the result too.
    Read {
        base: Base,
        address: u64,
        unit: Option<u64>,
    },
    Return(Call, i64),
    /// One that the thread's context answers.
    Mask,
}

/// A `timespec`, if it is a valid one.
fn time_at(address: u64, base: Option<Base>) -> Option<Time> {
    let [seconds, rest]: [u64; 2] = read(Some(address).filter(|&address| address != 0)?);
    (seconds as i64 >= 0 && rest < SECOND)
        .then(|| (seconds.saturating_mul(SECOND).saturating_add(rest), base))
}

fn futex([address, command, value, timeout, _, bitset]: [u64; 6]) -> Option<Request> {
    let (command, value, bitset) = (command as u32 & !FUTEX_PRIVATE, value as u32, bitset as u32);
    let wait = |bitset: u32, base: Option<Base>| {
        let until = if timeout == 0 { None } else { Some(time_at(timeout, base)?) };
        Some(Request::Wait { address, value, bitset, until })
    };
    match command {
        _ if address % 4 != 0 => None,
        0 => wait(ANY_WAITER, None),
        1 => Some(Request::Wake { address, count: value as i32, bitset: ANY_WAITER }),
        _ if bitset == 0 => None,
        9 => wait(bitset, Some(Base::Monotonic)),
        10 => Some(Request::Wake { address, count: value as i32, bitset }),
        _ if command == 9 | FUTEX_ON_WALL => wait(bitset, Some(Base::Wall)),
        _ => None,
    }
}

impl Inside<'_> {
    #[inline]
    fn request(&mut self) -> Option<Request> {
        let (number, arguments @ [first, second, third, ..]) =
            (self.own().registers[RESULT], self.own().arguments());
        let base = match first as u32 {
            0 | 5 => Some(Base::Wall),
            1 | 4 | 6 | 7 => Some(Base::Monotonic),
            _ => None,
        };
        Some(match number {
            number::FUTEX if self.exchange.header.permit.wakes_spuriously == Some(self.running) => {
                return None;
            }
            number::FUTEX => futex(arguments)?,
            number::SCHED_YIELD => Request::Return(Call::Yield, 0),
            number::GETPID => Request::Return(Call::Other, self.exchange.header.process.pid.into()),
            number::GETTID => Request::Return(
                Call::Other,
                self.core.threads.get(self.running).identity.tid.into(),
            ),
            number::NANOSLEEP => Request::Sleep(time_at(first, None)?),
            number::CLOCK_NANOSLEEP if first as u32 <= 1 => {
                Request::Sleep(time_at(third, base.filter(|_| second & TIMER_ABSTIME != 0))?)
            }
            number::CLOCK_GETTIME if second != 0 => {
                Request::Read { base: base?, address: second, unit: Some(1) }
            }
            number::GETTIMEOFDAY if first != 0 && second == 0 => {
                Request::Read { base: Base::Wall, address: first, unit: Some(1000) }
            }
            number::TIME => Request::Read { base: Base::Wall, address: first, unit: None },
            number::SIGPROCMASK => Request::Mask,
            _ => return None,
        })
    }

    fn key(&self, address: u64) -> FutexKey {
        FutexKey::Private(self.exchange.header.process.memory, address)
    }

    /// What it is to the core, and the most time that it takes.
    #[inline]
    fn kind(&self, request: Request) -> (Call, u64) {
        match request {
            Request::Wake { address, .. }
                if !self.exchange.queues.is_awaited(self.key(address)) =>
            {
                (Call::IdleWake, 0)
            }
            Request::Wake { address, .. } => (Call::Futex(address), 0),
            Request::Wait { address, .. } => (Call::Futex(address), CALL_COST),
            Request::Read { .. } => (Call::Clock(false), self.exchange.header.clock.longest_look()),
            Request::Return(call, _) => (call, CALL_COST),
            Request::Sleep(_) | Request::Mask => (Call::Other, CALL_COST),
        }
    }

    /// The thread goes on to its `syscall` instruction, and stops there.
    fn decline(&mut self) -> Next {
        Next::Run(self.own().registers[PC])
    }

    /// Puts the running thread after its call, with the registers as `syscall` leaves them.
    #[inline]
    fn finish_call(&mut self, result: i64) -> Standing {
        let registers = &mut self.own().registers;
        registers[PC] += CALL_LENGTH;
        (registers[RESULT], registers[1], registers[11]) =
            (result as u64, registers[PC], registers[FLAGS]);
        Standing::At(registers[PC], false)
    }

    fn answer_from_context(&mut self) -> i64 {
        let own = self.change(self.running);
        own.answer(own.registers[RESULT], own.arguments(), &Program).unwrap_or(0)
    }

    pub fn before_call(&mut self) -> Next {
        let (number, [first, ..]) = (self.own().registers[RESULT], self.own().arguments());
        // No clock counts these.
        if number == number::SIGALTSTACK
            || (number == number::SIGPROCMASK && first as u32 == SIG_BLOCK)
        {
            let result = self.answer_from_context();
            let standing = self.finish_call(result);
            return self.obey(Decision::Go, standing);
        }
        let kind = self
            .request()
            .map(|request| self.kind(request))
            .filter(|&(_, cost)| !self.must_stop(cost + 1));
        match kind.and_then(|(call, _)| self.decide(Point::BeforeCall(call))) {
            Some(decision) => self.obey(decision, Standing::BeforeCall),
            None => self.decline(),
        }
    }

    pub fn make_call(&mut self) -> Next {
        let Some(request) = self.request() else { return self.decline() };
        let ((mut call, cost), number) = (self.kind(request), self.own().registers[RESULT]);
        if self.must_stop(cost + 1) {
            return self.decline();
        }
        let clock = &mut self.exchange.header.clock;
        clock.spend(cost.min(CALL_COST));
        if let Call::Clock(is_watching) = &mut call {
            clock.look();
            *is_watching = clock.is_watched();
        }
        self.tell_time();
        let result = match request {
            Request::Wait { address, value, .. } if read::<u32>(address) != value => -EAGAIN,
            Request::Wait { address, bitset, until, .. } => {
                return self.block(Some((address, bitset)), until);
            }
            Request::Sleep(until) => return self.block(None, Some(until)),
            Request::Wake { address, count, bitset } => self.wake(address, count, bitset),
            Request::Read { base, address, unit } => self.read_clock(base, address, unit),
            Request::Return(_, result) => result,
            Request::Mask => self.answer_from_context(),
        };
        let standing = self.finish_call(result);
        let decision = self.decide(Point::AfterCall(call, number)).unwrap_or(Decision::Go);
        self.obey(decision, standing)
    }

    fn read_clock(&mut self, base: Base, address: u64, unit: Option<u64>) -> i64 {
        let now = self.exchange.header.clock.reading(Some(base)) as u64;
        match unit {
            Some(unit) => write(address, [now / SECOND, now % SECOND / unit]),
            None if address != 0 => write(address, now / SECOND),
            None => {}
        }
        if unit.is_none() { (now / SECOND) as i64 } else { 0 }
    }

    fn wake(&mut self, address: u64, count: i32, bitset: u32) -> i64 {
        let (key, waker, mut woken) = (self.key(address), self.running, 0);
        while woken < count.max(1)
            && let Some(thread) = self.exchange.queues.wake_one(key, bitset)
        {
            let Standing::Blocked(blocked) = &mut self.change(thread).standing else {
                panic!("it waits outside")
            };
            blocked.woken_by = Some(waker);
            self.core.wake(thread);
            self.mark(Entry::mark(WOKE, thread.0.into()));
            woken += 1;
        }
        woken.into()
    }

    fn block(&mut self, futex: Option<(u64, u32)>, until: Option<Time>) -> Next {
        let (thread, clock) = (self.running, self.exchange.header.clock);
        let deadline = until.map(|(time, base)| {
            let length = base.map_or(time.min(LONGEST_WAIT), |base| clock.until(base, time.into()));
            (clock.now().saturating_add(length), length, base == Some(Base::Wall))
        });
        if let Some((address, bitset)) = futex {
            self.exchange.queues.enqueue(Waiter {
                thread,
                key: self.key(address),
                bitset,
                priority: 0,
            });
        }
        self.put_aside(Standing::Blocked(Blocked { futex, deadline, woken_by: None }), None);
        let deadline =
            deadline.map(|(at, length, _)| Deadline { at, length, is_sleep: futex.is_none() });
        let (core, host) = self.parts();
        core.set_wait(thread, Some(Wait { deadline, ended_by: None }));
        core.leave(&host, Leaving::Blocked);
        Next::Blocked
    }

    /// Finishes the call that the running thread was blocked in. If nothing has woken it, its time is up.
    pub fn end_wait(&mut self, Blocked { futex, deadline, woken_by }: Blocked) -> Standing {
        if let (None, Some((at, ..))) = (woken_by, deadline) {
            self.exchange.queues.dequeue(self.running);
            self.exchange.header.clock.jump_to(at);
            self.tell_time();
        }
        self.finish_call(if woken_by.is_none() && futex.is_some() { -ETIMEDOUT } else { 0 })
    }
}
