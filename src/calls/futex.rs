//! The futex call. Its queues are the model's, so the engine knows exactly who waits for what.
//!
//! A futex in shared memory is the same one for every process, wherever that has it mapped. The kernel's
//! futexes serve only memory that a process outside the schedule shares: a wake is
//! then passed on to the kernel too, and a waiter watches the word for a change.

use libc::{
    EAGAIN, EDEADLK, EFAULT, EINVAL, ENOSYS, EPERM, ESRCH, FUTEX_OWNER_DIED, FUTEX_TID_MASK,
    FUTEX_WAITERS,
};
use syscalls::Sysno;

use super::context::CallContext;
use super::spurious;
use super::table::{Handled, handled};
use super::{Action, Request, unsupported};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::model::{ANY_WAITER, Awaited, Base, Deadline, FutexKey, Restart, Wait};
use crate::schedule::{Feature, ThreadId};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::futex, futex),
    // Their users fall back on futex(2), as they must on older kernels.
    handled(Sysno::futex_waitv, unsupported),
    handled(Sysno::futex_wake, unsupported),
    handled(Sysno::futex_wait, unsupported),
    handled(Sysno::futex_requeue, unsupported),
];

/// The kernel's bound on the length of a robust list.
const ROBUST_LIST_LIMIT: usize = 2048;

pub fn is_futex_wake(call: &Call) -> bool {
    call.number == libc::SYS_futex
        && [libc::FUTEX_WAKE, libc::FUTEX_WAKE_BITSET]
            .contains(&(call.int(1) & !libc::FUTEX_PRIVATE_FLAG))
}

fn futex(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let action = perform(cx, request).unwrap_or_else(|errno| Action::Return(-i64::from(errno)));
    let is_plain_wait = [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET]
        .contains(&(request.int(1) & libc::FUTEX_CMD_MASK));
    if is_plain_wait
        && matches!(action, Action::Block(_))
        && spurious::ends_at_once(cx, &request.registers)
    {
        cx.machine.world.dequeue(cx.thread);
        return spurious::wake_spuriously(cx, &request.registers).map(Action::Return);
    }
    let Action::Return(result) = action else { return Ok(action) };
    cx.mix(&result.to_le_bytes());
    let wakes = [libc::FUTEX_WAKE, libc::FUTEX_WAKE_BITSET].contains(&request.int(1));
    if wakes && cx.machine.world.memory().is_exposed {
        cx.call(request)?;
    }
    Ok(action)
}

/// An `errno`, or what becomes of the call.
type Attempt = Result<Action, i32>;

fn perform(cx: &mut CallContext, call: &Call) -> Attempt {
    let (address, count, second_count, second) = (call[0], call.int(2), call.int(3), call[4]);
    let command = call.int(1) & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
    let on_wall = call.int(1) & libc::FUTEX_CLOCK_REALTIME != 0;
    if on_wall
        && ![libc::FUTEX_WAIT_BITSET, libc::FUTEX_WAIT_REQUEUE_PI, libc::FUTEX_LOCK_PI2]
            .contains(&command)
    {
        return Err(ENOSYS);
    }
    if address % 4 != 0 {
        return Err(EINVAL);
    }
    let is_private = call.int(1) & libc::FUTEX_PRIVATE_FLAG != 0;
    let key_of = |cx: &mut CallContext, address: u64| match is_private {
        true => cx.machine.world.futex_key(cx.thread, address, false),
        false => shared_key(cx, address),
    };
    let has_second = [
        libc::FUTEX_REQUEUE,
        libc::FUTEX_CMP_REQUEUE,
        libc::FUTEX_CMP_REQUEUE_PI,
        libc::FUTEX_WAKE_OP,
    ]
    .contains(&command);
    let key = key_of(cx, address);
    let second_key = if has_second { key_of(cx, second) } else { key };
    let base = if on_wall || command == libc::FUTEX_LOCK_PI { Base::Wall } else { Base::Monotonic };
    let timeout = |cx: &CallContext| (call[3] != 0).then(|| cx.read_time(call[3], 1)).transpose();
    let absolute =
        |cx: &CallContext| Ok::<_, i32>(timeout(cx)?.map(|at| cx.deadline_at(base, at.into())));
    let compare =
        |cx: &CallContext| (futex_word(cx, address)? == call[5] as u32).then_some(()).ok_or(EAGAIN);
    let result = match command {
        libc::FUTEX_WAIT => {
            let deadline = timeout(cx)?.map(|length| cx.time().after(length));
            return futex_wait(cx, call, key, ANY_WAITER, deadline);
        }
        libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET if call[5] as u32 == 0 => {
            return Err(EINVAL);
        }
        libc::FUTEX_WAIT_BITSET => {
            return futex_wait(cx, call, key, call[5] as u32, absolute(cx)?);
        }
        libc::FUTEX_WAIT_REQUEUE_PI => return futex_wait(cx, call, key, ANY_WAITER, absolute(cx)?),
        libc::FUTEX_WAKE => {
            let woken = cx.machine.world.wake(key, count.max(1), ANY_WAITER);
            if woken == 0 && cx.has(Feature::UnawaitedWakes) && !cx.machine.shares_tasks() {
                let is_alike = |other: u64| abi::futex_class(other) == abi::futex_class(address);
                let is_awaited = cx.machine.world.awaited_futexes().any(is_alike);
                mark_awaited(cx, address, is_awaited);
            }
            woken
        }
        libc::FUTEX_WAKE_BITSET => cx.machine.world.wake(key, count.max(1), call[5] as u32),
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE if count < 0 || second_count < 0 => {
            return Err(EINVAL);
        }
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
            if command == libc::FUTEX_CMP_REQUEUE {
                compare(cx)?;
            }
            cx.machine.world.wake(key, count, ANY_WAITER)
                + requeue(cx, key, (second_key, second), second_count, false)
        }
        libc::FUTEX_CMP_REQUEUE_PI if count != 1 || second_count < 0 || address == second => {
            return Err(EINVAL);
        }
        libc::FUTEX_CMP_REQUEUE_PI => {
            compare(cx)?;
            let word = futex_word(cx, second)?;
            let moved =
                requeue(cx, key, (second_key, second), second_count.saturating_add(1), true);
            if word & FUTEX_TID_MASK == 0 {
                hand_on(cx, (second_key, second), word & FUTEX_OWNER_DIED);
            } else if moved > 0 {
                cx.procfs().write_int(second, word | FUTEX_WAITERS);
            }
            moved
        }
        libc::FUTEX_WAKE_OP => {
            let wakes_second = operate(cx, second, call[5] as u32)?;
            let first = cx.machine.world.wake(key, count.max(1), ANY_WAITER);
            first
                + if wakes_second {
                    cx.machine.world.wake(second_key, second_count.max(1), ANY_WAITER)
                } else {
                    0
                }
        }
        libc::FUTEX_LOCK_PI | libc::FUTEX_LOCK_PI2 => {
            return take_lock(cx, (key, address), Some(absolute(cx)?));
        }
        libc::FUTEX_TRYLOCK_PI => return take_lock(cx, (key, address), None),
        libc::FUTEX_UNLOCK_PI if futex_word(cx, address)? & FUTEX_TID_MASK != own_tid(cx) => {
            return Err(EPERM);
        }
        libc::FUTEX_UNLOCK_PI => {
            hand_on(cx, (key, address), 0);
            0
        }
        _ => return Err(ENOSYS),
    };
    Ok(Action::Return(result))
}

/// Says whether a wake of this futex must stop its thread: see [`abi::UNAWAITED`].
fn mark_awaited(cx: &mut CallContext, address: u64, is_awaited: bool) {
    let (class, marked) = (abi::futex_class(address), &mut cx.machine.world.memory_mut().unawaited);
    let has_changed = if is_awaited { marked.remove(&class) } else { marked.insert(class) };
    if has_changed {
        cx.procfs().write(abi::UNAWAITED + class, &[u8::from(!is_awaited)]);
    }
}

/// The futex at an address, for an operation that is not private to the process.
pub(super) fn shared_key(cx: &mut CallContext, address: u64) -> FutexKey {
    // Unmapping stops no thread, so something else may be there by now.
    if cx.machine.world.memory().backing(address).is_some() {
        cx.machine.find_shared_memory();
    }
    cx.machine.world.futex_key(cx.thread, address, cx.has(Feature::SharedFutexes))
}

/// A futex, and its address in the caller's process.
type Futex = (FutexKey, u64);

fn requeue(cx: &mut CallContext, from: FutexKey, to: Futex, count: i32, to_lock: bool) -> i64 {
    mark_awaited(cx, to.1, true);
    cx.machine.world.requeue(from, to, count, to_lock)
}

fn futex_word(cx: &CallContext, address: u64) -> Result<u32, i32> {
    cx.procfs().int(address).ok_or(EFAULT)
}

fn own_tid(cx: &CallContext) -> u32 {
    cx.own().seen_tid as u32
}

fn enqueue(cx: &mut CallContext, address: u64, wait: Wait) -> Attempt {
    mark_awaited(cx, address, true);
    cx.machine.world.enqueue(cx.thread, &wait.what);
    Ok(Action::Block(wait))
}

fn futex_wait(
    cx: &mut CallContext,
    call: &Call,
    key: FutexKey,
    bitset: u32,
    deadline: Option<Deadline>,
) -> Attempt {
    let (address, value) = (call[0], call[2] as u32);
    if futex_word(cx, address)? != value {
        return Err(EAGAIN);
    }
    let is_join = || {
        cx.machine
            .world
            .live()
            .iter()
            .any(|&thread| cx.machine.world.thread(thread).clear_tid == address)
    };
    let shared = call.int(1) & libc::FUTEX_PRIVATE_FLAG == 0
        && cx.machine.world.memory().is_exposed
        && !is_join();
    let restart = if deadline.is_some() { Restart::Never } else { Restart::OnRequest };
    enqueue(
        cx,
        address,
        Wait::new(
            Awaited::Futex { key, address, bitset, shared: shared.then_some(value) },
            deadline,
            restart,
        ),
    )
}

/// The operation and comparison of `FUTEX_WAKE_OP`.
fn operate(cx: &mut CallContext, address: u64, encoded: u32) -> Result<bool, i32> {
    let signed_field = |shift: u32| ((encoded << (20 - shift)) as i32) >> 20;
    let (mut operand, limit, old) =
        (signed_field(12), signed_field(0), futex_word(cx, address)? as i32);
    if encoded >> 31 == 1 {
        operand = 1 << (operand & 31);
    }
    let operations =
        [operand, old.wrapping_add(operand), old | operand, old & !operand, old ^ operand];
    let new = operations.get((encoded >> 28 & 7) as usize).ok_or(ENOSYS)?;
    cx.procfs().write_int(address, *new as u32).ok_or(EFAULT)?;
    let comparisons =
        [old == limit, old != limit, old < limit, old <= limit, old > limit, old >= limit];
    comparisons.get((encoded >> 24 & 15) as usize).copied().ok_or(ENOSYS)
}

/// Takes a priority-inheriting lock. Without `waiting` it is only tried.
fn take_lock(
    cx: &mut CallContext,
    (key, address): Futex,
    waiting: Option<Option<Deadline>>,
) -> Attempt {
    let word = futex_word(cx, address)?;
    let owner = word & FUTEX_TID_MASK;
    if owner == 0 {
        cx.procfs().write_int(address, own_tid(cx) | word & FUTEX_OWNER_DIED);
        return Ok(Action::Return(0));
    }
    if owner == own_tid(cx) {
        return Err(EDEADLK);
    }
    match cx.machine.world.thread_with_tid(owner as i32) {
        Some(thread) if !cx.machine.world.thread(thread).has_exited() => {}
        // Another process holds it. Its unlock cannot wake us, but it can be tried again.
        None if cx.machine.world.memory().is_exposed && waiting.is_some() => {
            return Ok(Action::Block(Wait::new(Awaited::Retry, None, Restart::Always)));
        }
        _ => return Err(ESRCH),
    }
    cx.procfs().write_int(address, word | FUTEX_WAITERS);
    enqueue(
        cx,
        address,
        Wait::new(Awaited::Lock { key, address }, waiting.ok_or(EAGAIN)?, Restart::Always),
    )
}

/// Gives a priority-inheriting lock to its first waiter, or frees it.
fn hand_on(cx: &mut CallContext, (key, address): Futex, flags: u32) {
    let next = cx.machine.world.waiters(key).next();
    let owner =
        next.map_or(0, |thread| cx.machine.world.thread(thread).seen_tid as u32 | FUTEX_WAITERS);
    cx.procfs().write_int(address, owner | flags);
    next.into_iter().for_each(|thread| cx.machine.world.wake_waiter(thread));
}

/// What the kernel does with the locks of a thread that exits.
fn abandon_locks(cx: &mut CallContext, thread: ThreadId) {
    let (world, owner) = (&cx.machine.world, cx.machine.world.thread(thread).seen_tid as u32);
    let awaited = world.waits().filter_map(|(waiter, wait)| match wait.what {
        Awaited::Lock { key, address }
            if world.process_of(waiter).memory == world.current_memory() =>
        {
            Some((address, true, Some(key)))
        }
        _ => None,
    });
    let robust = robust_locks(cx, thread)
        .into_iter()
        .map(|(address, inherits_priority)| (address, inherits_priority, None));
    for (address, inherits_priority, key) in robust.chain(awaited).collect::<Vec<_>>() {
        let Some(word) = futex_word(cx, address).ok().filter(|word| word & FUTEX_TID_MASK == owner)
        else {
            continue;
        };
        let key = key.unwrap_or_else(|| shared_key(cx, address));
        if inherits_priority {
            hand_on(cx, (key, address), FUTEX_OWNER_DIED);
        } else {
            cx.procfs().write_int(address, word & FUTEX_WAITERS | FUTEX_OWNER_DIED);
            cx.machine.world.wake(key, 1, ANY_WAITER);
        }
    }
}

/// The same, and with the word that its creator may be waiting on.
pub(super) fn leave_memory(cx: &mut CallContext, thread: ThreadId) {
    abandon_locks(cx, thread);
    let address = cx.machine.world.thread(thread).clear_tid;
    if address != 0 && cx.procfs().write_int(address, 0).is_some() {
        let key = shared_key(cx, address);
        cx.machine.world.wake(key, 1, ANY_WAITER);
    }
}

/// The same for a process that ends while others go on.
pub fn abandon_shared_locks(cx: &mut CallContext) {
    let world = &cx.machine.world;
    let is_lent =
        world.live_processes().filter(|other| other.memory == world.current_memory()).count() > 1;
    let threads =
        world.live_in(cx.own().process).filter(|_| is_lent || !world.memory().shared.is_empty());
    for thread in Vec::from_iter(threads) {
        if is_lent { leave_memory(cx, thread) } else { abandon_locks(cx, thread) }
    }
}

fn robust_locks(cx: &CallContext, thread: ThreadId) -> Vec<(u64, bool)> {
    let process = cx.procfs();
    let head = match &cx.machine.state.sharing {
        Some(sharing) => sharing
            .robust_offset
            .map(|offset| cx.machine.world.thread(thread).clear_tid.wrapping_add(offset)),
        None => crate::sys::robust_list(cx.machine.tid(thread).0)
            .or(cx.process().inherited_robust_list.filter(|_| thread == cx.process().main)),
    };
    let Some((head, [first, offset, pending])) =
        head.and_then(|head| Some((head, process.words(head)?)))
    else {
        return Vec::new();
    };
    let entries = std::iter::successors(Some(first), |entry| process.word(entry & !1));
    let entries =
        entries.take_while(|entry| entry & !1 != head).take(ROBUST_LIST_LIMIT).chain([pending]);
    // The low bit marks a priority-inheriting lock.
    entries
        .filter(|&entry| entry != 0)
        .map(|entry| ((entry & !1).wrapping_add(offset), entry & 1 == 1))
        .collect()
}
