//! From an entry to the thread that goes on.

use crate::abi::{self, LOG, LOG_END, MAX_RECORDS, STEPS_LEFT, WORK_LEFT};
use crate::core::log::{BEGUN, Entry, LEFT, Site};
use crate::core::time::SECOND;
use crate::core::{Decision, Host, Point, Scheduler, ThreadId};
use crate::exchange::{Context, Exchange, MAX_CONTEXTS, PC, Standing};
use crate::memory::{read, slice, write};
use crate::unwinding::place_of;

const ENTRY_SIZE: u64 = size_of::<Entry>() as u64;
/// The end of the log is kept for marks, of which one call can write one for each thread.
const LAST_ARRIVAL: u64 = LOG.end - 2 * MAX_CONTEXTS as u64 * ENTRY_SIZE;
/// The engine is given the log once less than this is left of the rest.
const LEAST_ROOM: u64 = 1 << 18;
/// A longer wait may stand for "for ever", which is for the engine to judge.
const LONGEST_IDLE: u64 = 60 * SECOND;

pub struct Inside<'a> {
    pub exchange: &'a mut Exchange,
    pub core: &'a mut Scheduler,
    pub running: ThreadId,
}

/// What becomes of the running thread.
pub enum Next {
    /// It goes on at this address.
    Run(u64),
    /// It makes the call that it stands before.
    Call,
    Blocked,
    Switch(ThreadId),
}

/// The program, as the core sees it.
pub struct Program<'a> {
    pub exchange: &'a mut Exchange,
    pub running: ThreadId,
    pub place: u64,
}

impl Host for Program<'_> {
    fn site(&self, tag: u32) -> Site {
        self.exchange.sites[tag as usize]
    }

    fn object(&self, address: u64) -> u64 {
        address ^ self.exchange.header.process.tag
    }

    fn int(&mut self, address: u64) -> u32 {
        read(address)
    }

    fn argument(&mut self, index: usize) -> u64 {
        self.exchange.context(self.running).arguments()[index]
    }

    fn place(&mut self) -> u64 {
        self.place
    }
}

/// Returns the address of the context to go on with, and that of the one that was entered with if its registers are to be put away.
pub fn take(exchange: &mut Exchange, core: &mut Scheduler, is_call: bool) -> (u64, Option<u64>) {
    let (entered, after) = (exchange.header.open, exchange.header.resume);
    let running = exchange.header.running.expect("it is open");
    let mut inside = Inside { exchange, core, running };
    inside.own().registers[PC] = read(after - 8);
    let point = if read::<u64>(WORK_LEFT) == 0 { Point::Work } else { Point::Step };
    inside.catch_up();
    let mut next = if is_call { inside.before_call() } else { inside.at_probe(point, after) };
    let resume = loop {
        next = match next {
            Next::Run(address) => break Some(address),
            Next::Call => inside.make_call(),
            Next::Blocked => match inside.pick() {
                Some(thread) => Next::Switch(thread),
                None => break inside.leave(None),
            },
            Next::Switch(thread) if !inside.can_enter(thread) => break inside.leave(Some(thread)),
            Next::Switch(thread) => inside.switch(thread),
        }
    };
    inside.grant();
    let Inside { exchange, running: last, .. } = inside;
    let to = if last == running { entered } else { exchange.address_of(last) };
    let header = &mut exchange.header;
    (header.running, header.open) = (resume.map(|_| last), resume.map_or(0, |_| to));
    header.resume = resume.unwrap_or(abi::GUARD);
    (to, (header.running != Some(running)).then_some(entered))
}

impl Inside<'_> {
    pub fn own(&mut self) -> &mut Context {
        self.exchange.context(self.running)
    }

    /// The same for any thread, which the engine is then told of.
    pub fn change(&mut self, thread: ThreadId) -> &mut Context {
        if !::core::mem::replace(&mut self.exchange.context(thread).is_changed, true) {
            self.exchange.changed.push(thread);
        }
        self.exchange.context(thread)
    }

    pub fn parts(&mut self) -> (&mut Scheduler, Program<'_>) {
        (self.core, Program { exchange: self.exchange, running: self.running, place: 0 })
    }

    pub fn tell_time(&mut self) {
        self.core.set_time(&self.exchange.header.clock, Some(self.running));
    }

    pub fn mark(&mut self, entry: Entry) {
        if self.exchange.header.permit.keeps_log {
            let end: u64 = read(LOG_END);
            write(end, entry);
            write(LOG_END, end + ENTRY_SIZE);
            self.exchange.header.passed += 1;
        }
    }

    /// Gives the core what the probes have counted and logged.
    fn catch_up(&mut self) {
        let header = &mut self.exchange.header;
        let used =
            (header.granted.0 - read::<u64>(WORK_LEFT), header.granted.1 - read::<u64>(STEPS_LEFT));
        let log: &[Entry] =
            slice(LOG.start, ((read::<u64>(LOG_END) - LOG.start) / ENTRY_SIZE) as usize);
        let new = &log[header.passed..];
        header.clock.spend_on(used);
        if header.permit.keeps_log {
            header.passed = log.len();
        } else {
            write(LOG_END, LOG.start);
        }
        self.tell_time();
        let (core, host) = self.parts();
        core.passed(&host, used, new);
    }

    fn room(&self) -> u64 {
        LAST_ARRIVAL.saturating_sub(read(LOG_END))
    }

    /// Sets the probes' budgets.
    fn grant(&mut self) {
        let (allowed, most) =
            (self.core.allowance(), self.room() / (2 * MAX_RECORDS as u64 * ENTRY_SIZE));
        let granted = (allowed.0.min(most).max(1), allowed.1.min(most).max(1));
        write(WORK_LEFT, granted.0);
        write(STEPS_LEFT, granted.1);
        (self.exchange.header.granted, self.exchange.header.allowed) = (granted, Some(allowed));
    }

    /// Whether the engine must see what happens within this much time.
    pub fn must_stop(&self, within: u64) -> bool {
        self.core.is_look_due(within)
            || self.core.spent().work >= self.exchange.header.permit.until
            || self.room() < LEAST_ROOM
    }

    /// Puts a point to the core. `None` if it is left to the engine, which alone can unwind code that is new.
    #[inline]
    pub fn decide(&mut self, point: Point) -> Option<Decision> {
        let mut place = 0;
        if self.core.may_need_place(point) {
            let frame = self.own().frame();
            place =
                place_of(frame, |frame| self.exchange.link(frame), |address| Some(read(address)))?;
        }
        if self.core.may_buffer_at(place) {
            return None;
        }
        let (core, mut host) = self.parts();
        host.place = place;
        if !core.reach(&mut host, point) {
            return Some(Decision::Go);
        }
        core.weigh(false);
        core.find_able(&mut host, false);
        Some(core.decide(&mut host))
    }

    /// `trap` is the address of the probe's.
    fn at_probe(&mut self, point: Point, trap: u64) -> Next {
        let is_idle = matches!(point, Point::Step) && self.core.is_idle_step();
        let stops = if is_idle { self.room() < LEAST_ROOM } else { self.must_stop(0) };
        match if stops { None } else { self.decide(point) } {
            Some(decision) => self.obey(decision, Standing::At(trap + 1, true)),
            None => Next::Run(trap),
        }
    }

    /// Carries a decision out, for a running thread that stands there.
    #[inline]
    pub fn obey(&mut self, decision: Decision, standing: Standing) -> Next {
        let next = match (decision, standing) {
            (Decision::Go, Standing::At(address, _)) => return Next::Run(address),
            (Decision::Go, _) => return Next::Call,
            (Decision::Switch(next) | Decision::Split(next) | Decision::Buffer(next, _), _) => next,
        };
        let (op, is_split) = (self.core.standing().0, matches!(decision, Decision::Split(_)));
        let (address, size) =
            (op.object ^ self.exchange.header.process.tag, op.size.min(8) as usize);
        let byte = |index: usize| if index < size { read(address + index as u64) } else { 0 };
        let loaded = is_split.then(|| (address, size, ::core::array::from_fn(byte)));
        self.put_aside(standing, loaded);
        Next::Switch(next)
    }

    /// Ends the running thread's turn.
    pub fn put_aside(&mut self, standing: Standing, loaded: Option<(u64, usize, [u8; 8])>) {
        let header = &mut self.exchange.header;
        let busy = header.clock.busy();
        let worked = busy - ::core::mem::replace(&mut header.turn_began, busy);
        let own = self.change(self.running);
        (own.standing, own.loaded, own.worked) = (standing, loaded, own.worked + worked);
        let probe = if matches!(standing, Standing::At(_, true)) { own.registers[PC] } else { 0 };
        self.mark(Entry { value: probe, tag: LEFT, held: loaded.is_some().into() });
    }

    /// The thread that goes next, when the running one has blocked. Time passes until there is one.
    fn pick(&mut self) -> Option<ThreadId> {
        while !self.core.is_look_due(0) {
            let (core, mut host) = self.parts();
            core.find_able(&mut host, false);
            if let Some(next) = core.pick(&mut host, false) {
                return Some(next);
            }
            let header = &mut self.exchange.header;
            let until = self.core.next_deadline().filter(|&at| at < self.core.run.next_timer)?;
            let length = Some(until - header.clock.now())
                .filter(|&length| header.permit.may_idle && length < LONGEST_IDLE)?;
            header.clock.jump_to(until);
            self.tell_time();
            self.core.rules().idled(length);
        }
        None
    }

    fn can_enter(&mut self, thread: ThreadId) -> bool {
        let process = |thread: ThreadId| self.core.threads.get(thread).identity.process;
        process(thread) == process(self.running)
            && !matches!(self.exchange.context(thread).standing, Standing::Outside)
    }

    /// Hands back to the engine with no thread running.
    fn leave(&mut self, next: Option<ThreadId>) -> Option<u64> {
        self.core.run.next = next;
        None
    }

    fn switch(&mut self, thread: ThreadId) -> Next {
        self.running = thread;
        self.mark(Entry::mark(BEGUN, thread.0.into()));
        let own = self.change(thread);
        // The instruction is run again on the value that it had loaded, which loses any store since.
        if let Some((address, size, bytes)) = own.loaded.take() {
            (address..).zip(&bytes[..size]).for_each(|(at, &byte)| write(at, byte));
        }
        let standing = match own.standing {
            Standing::Blocked(blocked) => self.end_wait(blocked),
            standing => standing,
        };
        let (core, mut host) = self.parts();
        let decision = core.begin(&mut host, thread);
        self.obey(decision, standing)
    }
}
