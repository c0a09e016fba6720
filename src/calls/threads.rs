//! Creating and ending threads.

use syscalls::Sysno;

use super::context::CallContext;
use super::futex::{abandon_locks, futex_wake};
use super::table::{Clocked, Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, SET_THREAD_POINTER, START_FUNCTION, abi};
use crate::error::Result;
use crate::machine::is;
use crate::model::{ANY_WAITER, Thread};
use crate::schedule::Outcome;
use crate::tracee::{Procfs, Returned, When};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::clone, clone),
    handled(Sysno::clone3, clone),
    handled(Sysno::exit, exit),
    handled(Sysno::exit_group, |_, call| Ok(Action::Finish(Outcome::Exit(call[0] as u8)))),
    handled(Sysno::gettid, |cx, _| Ok(Action::Return(own_seen_tid(cx)))),
    handled(Sysno::sched_yield, |_, _| Ok(Action::Return(0))),
    handled(Sysno::set_tid_address, set_tid_address).clocked(Clocked::Never),
    handled(Sysno::arch_prctl, set_thread_pointer)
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
    pub fn of(process: &Procfs, call: &Call) -> Option<Self> {
        let [flags, _, child_tid, parent_tid] = match call.number {
            libc::SYS_clone3 => process.words(call[0])?,
            libc::SYS_clone => [call[0], 0, call[3], call[2]],
            _ => [0; 4],
        };
        Some(Self { flags: flags as i32, parent_tid, child_tid })
    }

    fn if_set(&self, flag: i32, address: u64) -> Option<u64> {
        (self.flags & flag != 0).then_some(address)
    }
}

pub fn creates_thread(process: &Procfs, call: &Call) -> bool {
    Cloning::of(process, call).is_some_and(|cloning| cloning.flags & libc::CLONE_THREAD != 0)
}

fn own_seen_tid(cx: &CallContext) -> i64 {
    cx.own().seen_tid.into()
}

/// The `clone` that does what a `clone3` asks for.
fn without_clone3(cx: &CallContext, call: &Call) -> Option<Call> {
    let [flags, pidfd, child_tid, parent_tid, signal, stack, size, tls] =
        cx.procfs().words(call[0]).filter(|_| call.number == libc::SYS_clone3)?;
    let parent_tid = if flags & libc::CLONE_PIDFD as u64 != 0 { pidfd } else { parent_tid };
    let arguments =
        [flags & 0xffff_ffff | signal, stack.wrapping_add(size), parent_tid, child_tid, tls];
    Some(Call::new(libc::SYS_clone, &arguments))
}

/// Makes a call that duplicates the thread, through the stub that takes care of the copy.
pub(super) fn call_cloning(cx: &mut CallContext, call: &Call, stub: u64) -> Result<i64> {
    loop {
        match cx.machine.inject(cx.thread, call, stub)? {
            // This machine refuses `clone3`, and the recording's did not.
            Returned::Value(result)
                if is(result, libc::ENOSYS) && cx.is_replaying() && stub == abi::CLONE_STUB =>
            {
                return without_clone3(cx, call)
                    .map_or(Ok(result), |older| call_cloning(cx, &older, stub));
            }
            Returned::Value(result) if !is(result, libc::EINTR) => return Ok(result),
            _ => {}
        }
    }
}

/// The first pointer to a function's entry in the new thread's control block.
fn start_function(cx: &CallContext, thread_pointer: u64) -> Option<u64> {
    let block = cx
        .procfs()
        .read_some(thread_pointer.wrapping_add(START_FUNCTION.start), START_FUNCTION.count());
    let mut words = block.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    words.find(|&word| cx.space().code(word).is_some())
}

fn clone(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let Some(cloning) = Cloning::of(cx.procfs(), request) else { return fail(libc::EFAULT) };
    if cloning.flags & libc::CLONE_THREAD == 0 {
        return super::process::fork(cx, request);
    }
    let tid = call_cloning(cx, request, abi::CLONE_STUB)?;
    if tid < 0 {
        return Ok(Action::Return(tid));
    }
    let creator = cx.own();
    let (process, readings, affinity) =
        (creator.process, creator.readings, creator.affinity.clone());
    let child =
        cx.machine.world.add_thread(Thread { process, readings, affinity, ..Thread::default() });
    cx.machine.target().adopt(child, tid as i32)?;
    let own = cx.machine.registers(child)?;
    let registers = request.registers.at(request.registers.pc()).with_result(0);
    let registers = registers.with_sp(own.sp()).with_thread_pointer(own.thread_pointer());
    cx.machine.set_registers(child, registers)?;

    let invented = cx.is_virtual();
    let seen_tid = cx.agree(if invented { cx.ids().unused().into() } else { tid }) as i32;
    cx.machine.world.ids.disguise(tid as i32, seen_tid);
    let stores = [
        (libc::CLONE_PARENT_SETTID, cloning.parent_tid),
        (libc::CLONE_CHILD_SETTID, cloning.child_tid),
    ];
    for address in stores.into_iter().filter_map(|(flag, address)| cloning.if_set(flag, address)) {
        cx.procfs().write_int(address, seen_tid as u32);
    }
    let start = start_function(cx, own.thread_pointer());
    let thread = cx.machine.world.thread_mut(child);
    (thread.start, thread.seen_tid) = (start, seen_tid);
    thread.clear_tid = cloning.if_set(libc::CLONE_CHILD_CLEARTID, cloning.child_tid).unwrap_or(0);
    Ok(Action::Created(child))
}

fn exit(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if cx.machine.world.live_in(cx.own().process).nth(1).is_none() {
        return Ok(Action::Finish(Outcome::Exit(request[0] as u8)));
    }
    abandon_locks(cx);
    let address = cx.own().clear_tid;
    if address != 0 && cx.procfs().write_int(address, 0).is_some() {
        futex_wake(cx, address, 1, ANY_WAITER);
    }
    Ok(Action::ExitThread)
}

fn set_tid_address(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.call(request)?;
    cx.own_mut().clear_tid = request[0];
    Ok(Action::Return(own_seen_tid(cx)))
}

/// The clock lives at the thread pointer, so it must be set before the thread goes on.
fn set_thread_pointer(cx: &mut CallContext, request: &Request) -> Result<Action> {
    // The loader has mapped every library by now.
    if let Some(slot) = cx.process_mut().memory.preload_slot.take() {
        cx.procfs().write_words(slot, &[0]);
    }
    let registers = request.registers.with_thread_pointer(request[1]);
    cx.machine.set_result(cx.thread, registers, 0)?;
    Ok(Action::Moved)
}
