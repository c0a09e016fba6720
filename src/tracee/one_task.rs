//! A target whose threads all take turns on one kernel task.
//!
//! The task has the registers of one thread at a time. Those of the others are in their contexts, in memory that the
//! program has too. So the scheduler inside it switches threads just as this target does, and the engine sees no difference
//! but that another thread may stop than the one that it has let go.

use std::cell::RefCell;
use std::rc::Rc;

use super::capabilities::{Copying, Inspecting, Terminating};
use super::ptrace::Tracer;
use super::{Breakpoint, Event, Filter, Procfs, Resume, Returned, StopKind, Target, When};
use crate::arch::exchange::{Context, Exchange, MAX_CONTEXTS, Standing, VECTOR_BYTES};
use crate::arch::{Call, Registers, abi};
use crate::error::{Error, Result};
use crate::mapping::{ThreadMap, Tid};
use crate::schedule::{Outcome, SignalInfo, ThreadId};
use crate::sys::segments::Attached;

pub type SharedExchange = Rc<RefCell<Attached<Exchange>>>;

/// The signals that instructions raise. The task never blocks them, since the kernel would then reset their actions,
/// whichever thread it is running.
const FAULTS: u64 = 1 << (libc::SIGILL - 1)
    | 1 << (libc::SIGTRAP - 1)
    | 1 << (libc::SIGBUS - 1)
    | 1 << (libc::SIGFPE - 1)
    | 1 << (libc::SIGSEGV - 1);
/// The scheduler decides in microseconds, so after this many alarms it has gone astray.
const MOST_ALARMS: u32 = 100;

/// What the task holds.
#[derive(Clone, Copy)]
struct Load {
    /// Whose general registers, and whose vector registers. A call of the engine's needs only the first.
    general: Option<ThreadId>,
    vectors: Option<ThreadId>,
    mask: u64,
}

pub struct OneTask {
    task: Box<dyn Target>,
    /// What `task` calls its one thread.
    name: ThreadId,
    names: ThreadMap,
    load: Load,
    exchange: SharedExchange,
}

fn astray() -> Error {
    Error::new("the scheduler inside it has met memory that it cannot use")
}

impl OneTask {
    /// Checks that a process with one thread can be run in this way, and prepares it. Returns that thread's context.
    pub fn prepare(task: &mut dyn Target, thread: ThreadId) -> Result<Context> {
        const HAS_FSGSBASE: u64 = 2;
        if !is_x86_feature_detected!("xsave")
            || crate::sys::auxiliary(libc::AT_HWCAP2) & HAS_FSGSBASE == 0
        {
            return Err(Error::new(
                "this machine lets no program set its own thread pointer, as Linux 5.9 and later do",
            ));
        }
        let filtering = task.filtering().filter(|task| task.is_filtered());
        let filter = Filter::new(
            [libc::SYS_sigaltstack, libc::SYS_signalfd, libc::SYS_signalfd4]
                .map(|call| (call, When::Always)),
        );
        if !filtering.map_or(Ok(false), |task| task.add_filter(&filter))? {
            return Err(Error::new("this machine has no seccomp filters"));
        }
        task.inject(
            thread,
            &Call::new(libc::SYS_sigaltstack, &[0, abi::SCRATCH]),
            abi::STUB,
            &mut Vec::new(),
        )?;
        let signal_stack = task.procfs().words(abi::SCRATCH).unwrap_or(Context::NO_SIGNAL_STACK);
        Ok(Context {
            mask: task.inspecting().ok_or_else(astray)?.signal_mask(thread, None)?,
            vectors: [0; VECTOR_BYTES],
            registers: Default::default(),
            standing: Standing::Outside,
            loaded: None,
            signal_stack,
            worked: 0,
            is_changed: false,
        })
    }

    /// The process has only this thread.
    pub fn new(
        task: Box<dyn Target>,
        (thread, context): (ThreadId, &Context),
        exchange: SharedExchange,
    ) -> Result<Self> {
        let load = Load { general: Some(thread), vectors: Some(thread), mask: u64::MAX };
        let mut target = Self { task, name: thread, names: ThreadMap::default(), load, exchange };
        target.add(thread, context).map(|()| target)
    }

    fn add(&mut self, thread: ThreadId, context: &Context) -> Result<()> {
        self.names.insert(thread, Tid(self.task.procfs().pid));
        let context = Context { standing: Standing::Outside, ..*context };
        let added = self.exchange.borrow_mut().add(thread, &context);
        added.ok_or_else(|| Error::new(format!("it has more than {MAX_CONTEXTS} threads at once")))
    }

    /// Makes a thread that is like its creator, but for these registers.
    pub fn create(
        &mut self,
        creator: ThreadId,
        thread: ThreadId,
        registers: Registers,
    ) -> Result<()> {
        self.load_vectors(creator)?;
        let state = self.extended_state()?;
        let mut context = *self.exchange.borrow_mut().context(creator);
        copy_start(&mut context.vectors, &state);
        (context.registers, context.signal_stack) = (registers.values(), Context::NO_SIGNAL_STACK);
        self.add(thread, &context)
    }

    fn remove(&mut self, thread: ThreadId) {
        self.names.remove(thread);
        self.exchange.borrow_mut().remove(thread);
        self.load.general.take_if(|loaded| *loaded == thread);
        self.load.vectors.take_if(|loaded| *loaded == thread);
    }

    fn inspecting_task(&mut self) -> Result<&mut dyn Inspecting> {
        self.task.inspecting().ok_or_else(astray)
    }

    fn extended_state(&mut self) -> Result<Vec<u8>> {
        let name = self.name;
        self.inspecting_task()?.extended_state(name)
    }

    fn load_vectors(&mut self, thread: ThreadId) -> Result<()> {
        if self.load.vectors == Some(thread) {
            return Ok(());
        }
        let (name, mut state) = (self.name, self.extended_state()?);
        if let Some(earlier) = self.load.vectors.replace(thread) {
            copy_start(&mut self.exchange.borrow_mut().context(earlier).vectors, &state);
        }
        copy_start(&mut state, &self.exchange.borrow_mut().context(thread).vectors);
        self.inspecting_task()?.set_extended_state(name, state)
    }

    /// Gives the task a thread's general registers and its mask. Any call that the task was entering is not made.
    fn load(&mut self, thread: ThreadId) -> Result<()> {
        if self.load.general != Some(thread) {
            if let Some(earlier) = self.load.general.replace(thread) {
                let registers = self.task.registers(self.name)?;
                self.exchange.borrow_mut().context(earlier).registers = registers.values();
            }
            let registers = Registers::from(self.exchange.borrow_mut().context(thread).registers);
            self.task.set_registers(self.name, registers.at(registers.pc()))?;
        }
        let (name, mask) = (self.name, self.exchange.borrow_mut().context(thread).mask & !FAULTS);
        if std::mem::replace(&mut self.load.mask, mask) != mask {
            self.inspecting_task()?.signal_mask(name, Some(mask))?;
        }
        Ok(())
    }

    /// If the task has stopped in the midst of the scheduler, lets it come out. Returns what it has stopped for.
    fn leave_scheduler(&mut self, mut event: Event) -> Result<Event> {
        let name = self.name;
        if !abi::INSIDE.contains(&self.task.registers(name)?.pc()) {
            return Ok(event);
        }
        self.task.plant(Breakpoint::at(abi::LEAVE))?;
        for alarms in 0.. {
            let is_fault = matches!(event, Event::Signal(info) if info.code > 0 && FAULTS >> (info.number - 1) & 1 == 1);
            if is_fault || alarms == MOST_ALARMS {
                return Err(astray());
            } else if self.task.registers(name)?.pc() == abi::LEAVE {
                break;
            } else if let signal @ Event::Signal(_) = self.task.resume(name, Resume::Continue)? {
                event = signal;
            }
        }
        self.task.lift(abi::LEAVE)?;
        let registers = self.task.registers(name)?.at(self.exchange.borrow().header.resume);
        self.task.set_registers(name, registers).map(|()| event)
    }

    fn terminating_task(&mut self) -> Result<&mut dyn Terminating> {
        self.task.terminating().ok_or_else(astray)
    }
}

fn copy_start(to: &mut [u8], from: &[u8]) {
    let length = to.len().min(from.len());
    to[..length].copy_from_slice(&from[..length]);
}

impl Target for OneTask {
    fn procfs(&self) -> &Procfs {
        self.task.procfs()
    }

    fn threads(&self) -> &ThreadMap {
        &self.names
    }

    fn filter(&self) -> &'static Filter {
        self.task.filter()
    }

    fn registers(&mut self, thread: ThreadId) -> Result<Registers> {
        if self.load.general == Some(thread) {
            return self.task.registers(self.name);
        }
        self.names.tid(thread).ok_or_else(|| Error::new(format!("thread {thread} has gone")))?;
        let registers = Registers::from(self.exchange.borrow_mut().context(thread).registers);
        Ok(registers.at(registers.pc()))
    }

    fn set_registers(&mut self, thread: ThreadId, registers: Registers) -> Result<()> {
        if self.load.general == Some(thread) {
            return self.task.set_registers(self.name, registers);
        }
        self.exchange.borrow_mut().context(thread).registers = registers.values();
        Ok(())
    }

    fn stop(&self, thread: ThreadId) -> StopKind {
        if self.load.general == Some(thread) { self.task.stop(self.name) } else { StopKind::Kernel }
    }

    fn resume(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        self.load(thread)?;
        if matches!(how, Resume::Stub | Resume::Return) {
            return self.task.resume(self.name, how);
        }
        self.load_vectors(thread)?;
        self.exchange.borrow_mut().header.running = Some(thread);
        let (name, event) = (self.name, self.task.resume(self.name, how)?);
        if how != Resume::Continue {
            // Entering a handler changes the mask, and so does leaving one.
            let mask = self.inspecting_task()?.signal_mask(name, None)?;
            if std::mem::replace(&mut self.load.mask, mask) != mask {
                self.exchange.borrow_mut().context(thread).mask = mask;
            }
        }
        let event = self.leave_scheduler(event)?;
        let exchange = self.exchange.borrow();
        let running = exchange.header.running;
        (self.load.general, self.load.vectors) = (running, running);
        match (running, event) {
            _ if !exchange.is_intact() => Err(astray()),
            (None, Event::Signal(_)) => Err(Error::new("a signal has come from outside")),
            (None, _) => Ok(Event::Left),
            _ => Ok(event),
        }
    }

    fn plant(&mut self, breakpoint: Breakpoint) -> Result<()> {
        self.task.plant(breakpoint)
    }

    fn lift(&mut self, address: u64) -> Result<()> {
        self.task.lift(address)
    }

    fn plant_all(&mut self, sorted: &[u64]) -> Result<()> {
        self.task.plant_all(sorted)
    }

    fn lift_all(&mut self, sorted: &[u64]) -> Result<()> {
        self.task.lift_all(sorted)
    }

    fn adopt(&mut self, _: ThreadId, _: i32) -> Result<()> {
        Err(Error::new("it makes a thread in an unusual way"))
    }

    fn expect_child(&mut self) -> Result<()> {
        self.task.expect_child()
    }

    fn adopt_child(&mut self, thread: ThreadId, pid: i32) -> Result<Box<dyn Target>> {
        let child = self.task.adopt_child(thread, pid)?;
        let context = *self.exchange.borrow_mut().context(self.load.general.ok_or_else(astray)?);
        Ok(Box::new(Self::new(child, (thread, &context), Rc::clone(&self.exchange))?))
    }

    fn retire(&mut self, thread: ThreadId) -> Result<()> {
        self.remove(thread);
        Ok(())
    }

    fn run_out(&mut self, _: ThreadId) -> Result<Outcome> {
        Err(Error::new("it leaves the schedule"))
    }

    fn finish(&mut self, wait_for_children: bool) -> usize {
        self.task.finish(wait_for_children)
    }

    fn death(&mut self) -> Option<Outcome> {
        self.task.death()
    }

    fn has_slow_stops(&self) -> bool {
        false
    }

    fn leaves_breakpoints_in_children(&self) -> bool {
        true
    }

    fn one_task(&mut self) -> Option<&mut OneTask> {
        Some(self)
    }

    fn copying(&mut self) -> Option<&mut dyn Copying> {
        Some(self)
    }

    fn terminating(&mut self) -> Option<&mut dyn Terminating> {
        Some(self)
    }
}

impl Copying for OneTask {
    /// The copy has all the threads, for as long as the exchange has their contexts as they are now.
    fn duplicate(&mut self, tracer: &mut Option<Tracer>) -> Result<Box<dyn Target>> {
        let task = self.task.copying().ok_or_else(astray)?.duplicate(tracer)?;
        let mut names = ThreadMap::default();
        self.names
            .threads()
            .into_iter()
            .for_each(|thread| names.insert(thread, Tid(task.procfs().pid)));
        Ok(Box::new(Self {
            task,
            name: self.name,
            names,
            load: self.load,
            exchange: Rc::clone(&self.exchange),
        }))
    }

    fn fork_child(&mut self) -> Result<Box<dyn Target>> {
        self.task.copying().ok_or_else(astray)?.fork_child()
    }
}

impl Terminating for OneTask {
    fn execute(
        &mut self,
        thread: ThreadId,
        call: &Call,
        met: &mut Vec<SignalInfo>,
    ) -> Result<Returned> {
        self.load(thread)?;
        let name = self.name;
        let returned = self.terminating_task()?.execute(name, call, met)?;
        if returned == Returned::Exec {
            self.names
                .threads()
                .into_iter()
                .filter(|&other| other != thread)
                .for_each(|other| self.remove(other));
            self.exchange.borrow_mut().context(thread).signal_stack = Context::NO_SIGNAL_STACK;
            self.load.vectors = Some(thread);
        }
        Ok(returned)
    }

    fn end_process(&mut self, _: ThreadId, outcome: Outcome) -> Result<()> {
        let name = self.name;
        self.names.threads().into_iter().for_each(|thread| self.remove(thread));
        self.terminating_task()?.end_process(name, outcome)
    }
}
