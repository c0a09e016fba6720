//! The system calls that a sandbox around prep-gdb refuses, as Docker's default profile does `clone3`.
//!
//! The sandbox's error wins over our own seccomp filter, so such a call does not stop a filtered
//! thread, while GDB does see it. To count alike, every run treats these calls as if it saw none.

use std::path::Path;
use std::sync::OnceLock;

use super::capabilities::Filtering;
use super::filter::{Filter, When};
use super::launch::Launch;
use super::ptrace::Ptrace;
use super::{Event, Resume, Target};
use crate::arch::{Call, abi};
use crate::error::Result;
use crate::schedule::{Refusal, ThreadId};

/// Those of the filter's calls that are refused here. `program` is any file that can be traced.
pub fn refusals(filter: &Filter, program: &Path) -> &'static [Refusal] {
    static FOUND: OnceLock<Vec<Refusal>> = OnceLock::new();
    FOUND.get_or_init(|| {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mut found = Vec::new();
        if status.contains("\nSeccomp:\t2\n") {
            // A sandbox may also kill the process that asks. What is known by then will do.
            let _ = try_each(filter, program, &mut found);
        }
        found
    })
}

/// Tries each call in a process that never runs its program. A call that gets as far as our filter
/// is not made, and any other was refused, so none has an effect.
fn try_each(filter: &Filter, program: &Path, found: &mut Vec<Refusal>) -> Result<()> {
    let numbers = || filter.calls().map(|(number, _)| number as i64);
    let always = Box::leak(Box::new(Filter::new(numbers().map(|number| (number, When::Always)))));
    let launch = Launch { file: program.to_owned(), ..Launch::default() };
    let mut target = Ptrace::of_new(launch.spawn((None, None), None)?, &launch, always, true)?;
    super::start::map_page(&mut target)?;
    target.install_filter()?;
    let registers = target.registers(ThreadId::MAIN)?;
    for number in numbers() {
        if !target.is_filtered() {
            break;
        }
        let call = Call::new(number, &[]).at_stub(registers, abi::FILTERED_CALL);
        target.set_registers(ThreadId::MAIN, call)?;
        let mut event = target.resume(ThreadId::MAIN, Resume::Step)?;
        // The first step after a skipped call only comes out of that one.
        while event == Event::Done && target.registers(ThreadId::MAIN)?.pc() == call.pc() {
            event = target.resume(ThreadId::MAIN, Resume::Step)?;
        }
        let errno = target.registers(ThreadId::MAIN)?.result().wrapping_neg();
        // A profile may allow a call with some arguments only. Those that it refuses whatever they
        // are, it refuses with one of these.
        let outright = [libc::ENOSYS, libc::EPERM].map(i64::from).contains(&errno);
        if event == Event::Done && outright && !DEPEND_ON_ARGUMENTS.contains(&number) {
            found.push(Refusal { call: number as u16, errno: errno as u16 });
        }
    }
    Ok(())
}

/// Profiles decide on these by their arguments, so one try says nothing about the next.
const DEPEND_ON_ARGUMENTS: [i64; 8] = [
    libc::SYS_clone,
    libc::SYS_ioctl,
    libc::SYS_fcntl,
    libc::SYS_prctl,
    libc::SYS_arch_prctl,
    libc::SYS_socketpair,
    libc::SYS_mmap,
    libc::SYS_futex,
];
