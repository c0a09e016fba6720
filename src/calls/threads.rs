//! Creating and ending threads.

use syscalls::Sysno;

use super::cloning::{Cloning, call_cloning};
use super::context::CallContext;
use super::futex::leave_memory;
use super::table::{Clocked, Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{SET_THREAD_POINTER, START_FUNCTION, abi};
use crate::error::Result;
use crate::model::Thread;
use crate::schedule::Outcome;
use crate::tracee::When;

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

/// Those of a thread that can take turns on its creator's task.
const USUAL_FLAGS: u64 = (libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SETTLS) as u64;

fn own_seen_tid(cx: &CallContext) -> i64 {
    cx.own().seen_tid.into()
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
    if !cloning.has(libc::CLONE_THREAD) {
        return super::children::fork(cx, request);
    }
    let shares_task = cx.machine.shares_tasks() && cloning.flags & USUAL_FLAGS == USUAL_FLAGS;
    let tid = if shares_task {
        cx.procfs().pid.into()
    } else {
        call_cloning(cx, request, abi::CLONE_STUB)?
    };
    if tid < 0 {
        return Ok(Action::Return(tid));
    }
    let creator = cx.own();
    let (&Thread { process, readings, blocked_traps, priority, .. }, affinity) =
        (creator, creator.affinity.clone());
    let child = cx.machine.world.add_thread(Thread {
        process,
        readings,
        blocked_traps,
        priority: priority.inherited(),
        affinity,
        ..Thread::default()
    });
    match cx.machine.target().one_task().filter(|_| shares_task) {
        Some(task) => {
            let registers = request
                .registers
                .with_sp(cloning.pointers.0)
                .with_thread_pointer(cloning.pointers.1);
            task.create(cx.thread, child, registers)?;
        }
        None => cx.machine.target().adopt(child, tid as i32)?,
    }
    let (seen_tid, pointer) =
        (cx.new_id(tid as i32), cx.machine.registers(child)?.thread_pointer());
    match shares_task {
        true => cx.machine.world.ids.add_to_task(tid as i32, seen_tid),
        false => cx.machine.world.ids.disguise(tid as i32, seen_tid),
    }
    let start = start_function(cx, pointer);
    let thread = cx.machine.world.thread_mut(child);
    (thread.start, thread.seen_tid) = (start, seen_tid);
    cloning.begin_thread(cx, child, &request.registers)?;
    Ok(Action::Created(child))
}

fn exit(cx: &mut CallContext, request: &Request) -> Result<Action> {
    if cx.machine.world.live_in(cx.own().process).nth(1).is_none() {
        return Ok(Action::Finish(Outcome::Exit(request[0] as u8)));
    }
    leave_memory(cx, cx.thread);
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
    if let Some(slot) = cx.machine.world.memory_mut().preload_slot.take() {
        // The auxiliary vector must follow the end of `envp`, so the gap becomes an entry of it.
        cx.procfs().write_words(slot, &[0, libc::AT_IGNORE]);
    }
    let registers = request.registers.with_thread_pointer(request[1]);
    cx.machine.set_result(cx.thread, registers, 0)?;
    Ok(Action::Moved)
}
