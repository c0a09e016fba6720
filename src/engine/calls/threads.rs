//! Creating and ending threads.

use super::{Action, Clocked, Handled, Request, fail, handled, is};
use crate::arch::{Call, SET_THREAD_POINTER, START_FUNCTION, abi};
use crate::engine::Engine;
use crate::engine::thread::{State, Thread};
use crate::engine::time::TimeMode;
use crate::error::Result;
use crate::schedule::{Birth, Entry, Outcome, ThreadId};
use crate::tracee::{Returned, When};

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_clone, "clone", clone),
    handled(libc::SYS_clone3, "clone3", clone),
    handled(libc::SYS_exit, "exit", exit),
    handled(libc::SYS_exit_group, "exit_group", |_, call| {
        Ok(Action::Finish(Outcome::Exit(call[0] as u8)))
    }),
    handled(libc::SYS_gettid, "gettid", |engine, _| Ok(Action::Return(engine.seen_tid()))),
    handled(libc::SYS_sched_yield, "sched_yield", |_, _| Ok(Action::Return(0))),
    handled(libc::SYS_set_tid_address, "set_tid_address", set_tid_address).clocked(Clocked::Never),
    handled(libc::SYS_arch_prctl, "arch_prctl", set_thread_pointer)
        .when(When::OneOf(0, &[SET_THREAD_POINTER]))
        .clocked(Clocked::Never),
];

/// The arguments of `clone` or `clone3` that matter here.
pub(super) struct Cloning {
    pub flags: i32,
    parent_tid: u64,
    child_tid: u64,
}

impl Cloning {
    pub fn of(engine: &Engine, call: &Call) -> Option<Self> {
        let [flags, _, child_tid, parent_tid] = match call.number {
            libc::SYS_clone3 => engine.target.procfs().words(call[0])?,
            libc::SYS_clone => [call[0], 0, call[3], call[2]],
            _ => [0; 4],
        };
        Some(Self { flags: flags as i32, parent_tid, child_tid })
    }

    fn if_set(&self, flag: i32, address: u64) -> Option<u64> {
        (self.flags & flag != 0).then_some(address)
    }
}

impl Engine {
    /// Whether this call creates a thread.
    pub fn creates_thread(&self, call: &Call) -> bool {
        Cloning::of(self, call).is_some_and(|cloning| cloning.flags & libc::CLONE_THREAD != 0)
    }

    fn seen_tid(&self) -> i64 {
        self.thread(self.running().thread).seen_tid.into()
    }

    /// The `clone` that does what a `clone3` asks for.
    fn without_clone3(&self, call: &Call) -> Option<Call> {
        let [flags, pidfd, child_tid, parent_tid, signal, stack, size, tls] =
            self.target.procfs().words(call[0]).filter(|_| call.number == libc::SYS_clone3)?;
        let parent_tid = if flags & libc::CLONE_PIDFD as u64 != 0 { pidfd } else { parent_tid };
        let arguments =
            [flags & 0xffff_ffff | signal, stack.wrapping_add(size), parent_tid, child_tid, tls];
        Some(Call::new(libc::SYS_clone, &arguments))
    }

    /// Makes a call that duplicates the thread, through the stub that takes care of the copy.
    pub(super) fn call_cloning(&mut self, call: &Call, stub: u64) -> Result<i64> {
        loop {
            match self.inject(self.running().thread, call, stub)? {
                // This machine refuses `clone3`, and the recording's did not.
                Returned::Value(result)
                    if is(result, libc::ENOSYS)
                        && self.is_replaying()
                        && stub == abi::CLONE_STUB =>
                {
                    return self
                        .without_clone3(call)
                        .map_or(Ok(result), |older| self.call_cloning(&older, stub));
                }
                Returned::Value(result) if !is(result, libc::EINTR) => return Ok(result),
                _ => {}
            }
        }
    }

    /// The first pointer to a function's entry in the new thread's control block.
    fn start_function(&self, thread_pointer: u64) -> Option<u64> {
        let block = self
            .target
            .procfs()
            .read_some(thread_pointer.wrapping_add(START_FUNCTION.start), START_FUNCTION.count());
        let mut words = block.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        words.find(|&word| self.space.code(word).is_some())
    }

    /// Lets the kernel end a thread that has exited in the model.
    ///
    /// The main thread is kept to the end: /proc and GDB both lose sight of a process without it.
    pub(in crate::engine) fn retire(&mut self, thread: ThreadId, call: &Call) -> Result<()> {
        self.thread_mut(thread).state = State::Exited;
        if let Ok(index) = self.model.live.binary_search(&thread) {
            self.model.live.remove(index);
        }
        self.model.signals.forget(thread);
        if thread == ThreadId::MAIN {
            return Ok(());
        }
        let registers = self.registers(thread)?;
        if self.options.for_gdb {
            // By the time that it really exits, its stack may be another thread's.
            self.call_once(thread, &Call::new(libc::SYS_set_tid_address, &[0]))?;
            self.call_once(thread, &Call::new(libc::SYS_set_robust_list, &[0, 24]))?;
            self.model.lingering.push(thread);
            return self
                .target
                .set_registers(thread, registers.at(abi::GUARD).with_thread_pointer(0));
        }
        self.target.set_registers(thread, call.at_stub(registers, abi::STUB))?;
        self.target.retire(thread)?;
        self.collect_guard_signals()
    }
}

fn clone(engine: &mut Engine, request: &Request) -> Result<Action> {
    let Some(cloning) = Cloning::of(engine, request) else { return fail(libc::EFAULT) };
    if cloning.flags & libc::CLONE_THREAD == 0 {
        return super::process::fork(engine, request);
    }
    let tid = engine.call_cloning(request, abi::CLONE_STUB)?;
    if tid < 0 {
        return Ok(Action::Return(tid));
    }
    let (parent, child) = (engine.running().thread, ThreadId::from_index(engine.threads().len()));
    engine.target.adopt(child, tid as i32)?;
    let own = engine.registers(child)?;
    let registers = request.registers.at(request.registers.pc()).with_result(0);
    let registers = registers.with_sp(own.sp()).with_thread_pointer(own.thread_pointer());
    engine.target.set_registers(child, registers)?;

    let invented = engine.time_mode() == TimeMode::Virtual;
    let seen_tid =
        engine.agree(if invented { engine.model.ids.unused().into() } else { tid }) as i32;
    engine.model.ids.disguise(tid as i32, seen_tid);
    let stores = [
        (libc::CLONE_PARENT_SETTID, cloning.parent_tid),
        (libc::CLONE_CHILD_SETTID, cloning.child_tid),
    ];
    for address in stores.into_iter().filter_map(|(flag, address)| cloning.if_set(flag, address)) {
        engine.target.procfs().write_int(address, seen_tid as u32);
    }
    let start = engine.start_function(own.thread_pointer());
    let creator = engine.thread(parent);
    let thread = Thread {
        start,
        seen_tid,
        clear_tid: cloning.if_set(libc::CLONE_CHILD_CLEARTID, cloning.child_tid).unwrap_or(0),
        readings: creator.readings,
        affinity: creator.affinity.clone(),
        ..Thread::default()
    };
    engine.model.threads.push(thread);
    engine.model.live.push(child);
    engine.model.pollable.push(child);
    if engine.journal.is_kept() {
        engine
            .journal
            .write(&Entry::Birth(Birth { parent, function: engine.start_function_name(child) }))?;
    }
    Ok(Action::Return(seen_tid.into()))
}

fn exit(engine: &mut Engine, request: &Request) -> Result<Action> {
    if engine.live().len() == 1 {
        return Ok(Action::Finish(Outcome::Exit(request[0] as u8)));
    }
    engine.abandon_locks();
    let address = engine.thread(engine.running().thread).clear_tid;
    if address != 0 && engine.target.procfs().write_int(address, 0).is_some() {
        engine.futex_wake(address, 1, u32::MAX);
    }
    Ok(Action::ExitThread)
}

fn set_tid_address(engine: &mut Engine, request: &Request) -> Result<Action> {
    engine.call(request)?;
    engine.thread_mut(engine.running().thread).clear_tid = request[0];
    Ok(Action::Return(engine.seen_tid()))
}

/// The clock lives at the thread pointer, so it must be set before the thread goes on.
fn set_thread_pointer(engine: &mut Engine, request: &Request) -> Result<Action> {
    // The loader has mapped every library by now.
    if let Some(slot) = engine.model.preload_slot.take() {
        engine.target.procfs().write_words(slot, &[0]);
    }
    let registers = request.registers.with_thread_pointer(request[1]);
    engine.set_result(registers, 0)?;
    Ok(Action::Moved)
}
