//! What a program learns about the machine: randomness, limits and usage.

use syscalls::Sysno;

use super::clocks::virtual_reading;
use super::context::CallContext;
use super::table::{Clocked, Handled, call_name, handled};
use super::{Action, Request, fail, unsupported};
use crate::error::Result;
use crate::files::not_private;
use crate::machine::is;
use crate::model::{Base, Process, SECOND};
use crate::schedule::{ProcessId, Version};

/// Stand-ins for call numbers, for the instructions that are emulated. Stored checks include them.
pub const TIME_STAMP: i64 = -100;
pub const HARDWARE_RANDOM: i64 = -101;
/// In virtual time, the time-stamp counter is that of a 3 GHz processor.
const STAMPS_PER_NANOSECOND: i64 = 3;
/// The kernel returns no more than this at a time either.
pub(super) const MAX_RANDOM: u64 = (32 << 20) - 1;

const CAP_SYS_CHROOT: u32 = 18;
const CAP_SYS_ADMIN: u32 = 21;

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::getrandom, random),
    handled(Sysno::getrusage, usage),
    handled(Sysno::sysinfo, system_information),
    handled(Sysno::times, times),
    handled(Sysno::uname, fills::<0, 390>).since(Version::V2).clocked(Clocked::OutsideLoader),
    handled(Sysno::getrlimit, fills::<1, 16>).since(Version::V2),
    handled(Sysno::adjtimex, fills::<0, 208>).since(Version::V2),
    handled(Sysno::clock_adjtime, fills::<1, 208>).since(Version::V2),
    handled(Sysno::mincore, |cx, call| {
        cx.input(&[(call[2], call[1].div_ceil(4096).min(MAX_RANDOM))], |cx| cx.call(call))
            .map(Action::Return)
    })
    .since(Version::V2),
    changes_paths::<CAP_SYS_ADMIN>(Sysno::mount),
    changes_paths::<CAP_SYS_ADMIN>(Sysno::umount2),
    changes_paths::<CAP_SYS_ADMIN>(Sysno::move_mount),
    changes_paths::<CAP_SYS_ADMIN>(Sysno::pivot_root),
    changes_paths::<CAP_SYS_CHROOT>(Sysno::chroot),
    changes_machine(Sysno::swapon),
    changes_machine(Sysno::swapoff),
    changes_machine(Sysno::acct),
    changes_machine(Sysno::sethostname),
    changes_machine(Sysno::setdomainname),
    changes_machine(Sysno::settimeofday),
    changes_machine(Sysno::clock_settime),
    handled(Sysno::prlimit64, limits),
    // The kernel would write the processor's number into the thread's memory at any time.
    handled(Sysno::rseq, |_, _| fail(libc::ENOSYS)).clocked(Clocked::Never),
    // This completes I/O behind the schedule's back. Its users fall back on plain calls. Format 1 treats the second alike.
    handled(Sysno::io_uring_setup, unsupported),
    handled(Sysno::io_setup, unsupported),
];

fn fills<const ARGUMENT: usize, const SIZE: u64>(
    cx: &mut CallContext,
    request: &Request,
) -> Result<Action> {
    cx.input(&[(request[ARGUMENT], SIZE)], |cx| cx.call(request)).map(Action::Return)
}

fn system_information(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let live = |cx: &mut CallContext| {
        let result = cx.call(request)?;
        if result == 0 && cx.is_virtual() {
            cx.procfs().write_words(
                request[0],
                &[(cx.time().reading(Some(Base::Monotonic)) / i128::from(SECOND)) as u64],
            );
        }
        Ok(result)
    };
    cx.input(&[(request[0], 112)], live).map(Action::Return)
}

fn change_machine(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.call(request)?;
    if result >= 0 {
        cx.machine.note_shared(&format!("calls {}", call_name(request.number)));
    }
    Ok(Action::Return(result))
}

const fn changes_machine(call: Sysno) -> Handled {
    handled(call, change_machine).clocked(Clocked::Never)
}

/// A call after which a path may lead the program elsewhere than us. Without this capability, the kernel refuses it.
const fn changes_paths<const CAPABILITY: u32>(call: Sysno) -> Handled {
    let make = |cx: &mut CallContext, request: &Request| {
        if cx.machine.files.is_private && cx.procfs().capabilities() >> CAPABILITY & 1 == 1 {
            return Err(not_private(format!("calls {}", call_name(request.number))));
        }
        change_machine(cx, request)
    };
    handled(call, make).clocked(Clocked::Never)
}

/// The virtual processor time of the caller's process, or of its children that have ended.
fn virtual_usage(cx: &mut CallContext, of_children: bool) -> u64 {
    virtual_reading(cx, None);
    let (world, own) = (&cx.machine.world, cx.own().process);
    let is_ended_child = |process: &Process| {
        process.outcome().is_some()
            && process.forked_by.is_some_and(|parent| world.thread(parent).process == own)
    };
    let counts = |&process: &ProcessId| {
        if of_children { is_ended_child(world.process(process)) } else { process == own }
    };
    (0..world.processes().len())
        .map(ProcessId)
        .filter(counts)
        .map(|process| world.processor_time_of(process))
        .sum()
}

fn usage(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let live = |cx: &mut CallContext| {
        let result = cx.call(request)?;
        if result == 0 && cx.is_virtual() {
            let time = match request.int(0) {
                libc::RUSAGE_THREAD => cx.machine.world.processor_time(cx.thread),
                who => virtual_usage(cx, who == libc::RUSAGE_CHILDREN),
            };
            cx.write_time(request[1], time.into(), 1000);
            cx.write_time(request[1] + 16, 0, 1000);
        }
        Ok(result)
    };
    cx.input(&[(request[1], 144)], live).map(Action::Return)
}

fn times(cx: &mut CallContext, request: &Request) -> Result<Action> {
    const TICK: u64 = SECOND / 100;
    let live = |cx: &mut CallContext| {
        let result = cx.call(request)?;
        if is(result, libc::EFAULT) || !cx.is_virtual() {
            return Ok(result);
        }
        // A loop that waits for these coarse ticks must get there soon.
        cx.machine.world.time.spend(TICK / 100);
        let [own, children] =
            [false, true].map(|of_children| virtual_usage(cx, of_children) / TICK);
        cx.procfs().write_words(request[0], &[own, 0, children, 0]);
        Ok((cx.time().reading(Some(Base::Monotonic)) / i128::from(TICK)) as i64)
    };
    cx.input(&[(request[0], 32)], live).map(Action::Return)
}

fn random(cx: &mut CallContext, request: &Request) -> Result<Action> {
    // The kernel judges the flags.
    if request.int(2) & !(libc::GRND_NONBLOCK as i32) != 0
        && let refusal @ ..0 = cx.call(&request.with(1, 0))?
    {
        return Ok(Action::Return(refusal));
    }
    let bytes = cx.random_bytes(request[1].min(MAX_RANDOM) as usize);
    match cx.procfs().store(request[0], &bytes) {
        Some(()) => Ok(Action::Return(bytes.len() as i64)),
        None => fail(libc::EFAULT),
    }
}

fn limits(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let result = cx.call(&cx.ids().translate(request, 0b1))?;
    cx.input(&[(request[3], 16)], |_| Ok(result)).map(Action::Return)
}

/// What the time-stamp counter reads, as an input.
pub fn time_stamp(cx: &mut CallContext) -> Result<u64> {
    let live = |cx: &mut CallContext| match cx.is_virtual() {
        true => Ok(STAMPS_PER_NANOSECOND * virtual_reading(cx, None) as i64),
        false => Ok(crate::sys::time_stamps::read() as i64),
    };
    cx.input(&[], live).map(|stamp| stamp as u64)
}
