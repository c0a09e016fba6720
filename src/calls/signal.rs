//! The calls that block, unblock and wait for signals.

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Clocked, Handled, handled};
use super::{Action, Request, fail};
use crate::arch::{Call, SAVED_SIGNAL_MASK, abi};
use crate::error::Result;
use crate::machine::is;
use crate::model::{Awaited, Restart, TRAP_SIGNALS, Wait};
use crate::schedule::{SignalInfo, Version};
use crate::tracee::{Event, Resume, When};

/// The part of a `siginfo_t` that the kernel fills in for a signal that was sent.
const SIGINFO_SIZE: u64 = 32;

/// A signal that is unblocked must be handled before the call returns, so that needs a position.
const MAY_UNBLOCK: When = When::Not(0, libc::SIG_BLOCK as u32);

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::rt_sigprocmask, change_mask).when(MAY_UNBLOCK),
    handled(Sysno::rt_sigprocmask, change_mask)
        .clocked(Clocked::If(MAY_UNBLOCK))
        .since(Version::V2),
    handled(Sysno::rt_sigaction, set_action)
        .when(When::OneOf(0, &[libc::SIGTRAP as u32, libc::SIGSEGV as u32]))
        .clocked(Clocked::Never),
    handled(Sysno::rt_sigreturn, leave_handler),
    handled(Sysno::rt_sigpending, pending),
    handled(Sysno::pause, |_, _| {
        Ok(Action::Block(Wait::new(Awaited::Sleep, None, Restart::Never)))
    }),
    handled(Sysno::rt_sigsuspend, suspend),
    handled(Sysno::rt_sigtimedwait, timed_wait),
];

fn change_mask(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.process_mut().signals.recheck |= MAY_UNBLOCK.holds(request);
    let before = cx.own().blocked_traps;
    let set = cx.procfs().word(request[1]).filter(|_| request[3] == 8);
    cx.machine.world.thread_mut(cx.thread).blocked_traps = TRAP_SIGNALS
        & match (request.int(0), set) {
            (libc::SIG_BLOCK, Some(set)) => before | set,
            (libc::SIG_UNBLOCK, Some(set)) => before & !set,
            (libc::SIG_SETMASK, Some(set)) => set,
            _ => before,
        };
    if before == 0 || request[2] == 0 {
        return Ok(Action::Pass);
    }
    let result = cx.call(request)?;
    if result == 0 {
        cx.machine.add_to_mask_at(cx.thread, request[2], before);
    }
    Ok(Action::Return(result))
}

fn set_action(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (number, new) = (request.int(0), cx.procfs().words(request[1]));
    let result = cx.call(request)?;
    if result == 0 {
        let old = cx.machine.chosen_action(cx.thread, number).filter(|_| number == libc::SIGTRAP);
        old.and_then(|old| cx.procfs().write_words(request[2], &old));
        new.into_iter().for_each(|new| cx.machine.choose_action(cx.thread, number, new));
    }
    Ok(Action::Return(result))
}

fn leave_handler(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let thread = cx.thread;
    cx.process_mut().signals.recheck = true;
    let saved = cx.procfs().word(request.registers.sp().wrapping_add(SAVED_SIGNAL_MASK));
    cx.machine.world.thread_mut(thread).blocked_traps = saved.unwrap_or(0) & TRAP_SIGNALS;
    cx.machine.world.thread_mut(thread).has_left_handler = !cx.is_virtual();
    cx.machine.settle(thread)?;
    cx.machine.set_registers(thread, request.at_stub(request.registers, abi::STUB))?;
    while cx.machine.pc(thread)? == abi::STUB {
        if let Event::Signal(info) = cx.machine.resume(thread, Resume::Step)? {
            cx.machine.receive(thread, info);
        }
    }
    Ok(Action::Moved)
}

fn pending(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.input(&[(request[0], 8)], |cx| {
        let thread = cx.thread;
        let sets = cx.machine.signal_sets(thread);
        let pending = (sets.pending | cx.process().signals.held_for(thread)) & sets.blocked;
        Ok(cx.procfs().write_words(request[0], &[pending]).map_or(-i64::from(libc::EFAULT), |()| 0))
    });
    result.map(Action::Return)
}

fn suspend(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let Some(mask) = cx.procfs().word(request[0]) else { return fail(libc::EFAULT) };
    Ok(Action::Block(Wait { mask: Some(mask), ..Wait::new(Awaited::Sleep, None, Restart::Never) }))
}

fn timed_wait(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let Some(set) = cx.procfs().word(request[0]) else { return fail(libc::EFAULT) };
    let length = match (request[2] != 0).then(|| cx.read_time(request[2], 1)).transpose() {
        Ok(length) => length,
        Err(errno) => return fail(errno),
    };
    let wait = Wait::new(Awaited::Signals(set), cx.deadline_of(request, length), Restart::Never);
    if cx.blocked_in_recording() {
        return cx.block_on(wait);
    }
    // Made in replay too, so that the kernel's queue does not fill up.
    let info = take_waited_signal(cx, request[0], set)?;
    let buffers = [(request[1], SIGINFO_SIZE)];
    if let Some(result) = cx.feed(&buffers) {
        return Ok(Action::Return(result));
    }
    let result = match info {
        Some(SignalInfo { number, code, fields: [first, second] }) => {
            cx.procfs()
                .write_words(request[1], &[number as u64, u64::from(code as u32), first, second]);
            number.into()
        }
        None if request.expired || length == Some(0) => -i64::from(libc::EAGAIN),
        None => return cx.block_on(wait),
    };
    Ok(Action::Return(cx.keep(result, &buffers)))
}

fn take_waited_signal(
    cx: &mut CallContext,
    set_address: u64,
    set: u64,
) -> Result<Option<SignalInfo>> {
    let thread = cx.thread;
    if let Some(info) = cx.process_mut().signals.take_one_of(thread, set) {
        return Ok(Some(info));
    }
    cx.procfs().write_words(abi::SCRATCH, &[0, 0]);
    let result = cx.call(&Call::new(
        libc::SYS_rt_sigtimedwait,
        &[set_address, abi::SCRATCH + 16, abi::SCRATCH, 8],
    ))?;
    if is(result, libc::EAGAIN) {
        return Ok(cx.process_mut().signals.take_one_of(thread, set));
    }
    Ok(cx.procfs().words(abi::SCRATCH + 16).filter(|_| result > 0).map(
        |[_, code, first, second]| {
            let mut info =
                SignalInfo { number: result as i32, code: code as i32, fields: [first, second] };
            cx.ids().disguise_sender(&mut info);
            cx.machine.count_overruns(cx.own().process, &mut info);
            info
        },
    ))
}
