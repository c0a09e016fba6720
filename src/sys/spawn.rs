//! What a child does between `fork` and `exec`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// The error of a spawn that failed because ptrace is forbidden. `exec` never gives it.
pub const PTRACE_FORBIDDEN: i32 = libc::ENOTRECOVERABLE;

pub struct ChildSetup {
    pub stack_limit: Option<u64>,
    /// Bit n-1 stands for signal n.
    pub ignored_signals: u64,
    pub close: Vec<i32>,
    /// These descriptors are to exist. They are opened on /dev/null.
    pub fill: Vec<i32>,
}

/// The child is killed when the thread that spawns it ends, however that happens.
pub fn die_with_parent(command: &mut Command) {
    let parent = std::process::id() as i32;
    let prepare = move || {
        // SAFETY: neither call takes a pointer.
        let orphan = unsafe {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            libc::getppid() != parent
        };
        if orphan { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(prepare) };
}

/// The child does not inherit a tracer's trap on `rdtsc`, of which its loader would die.
pub fn with_time_stamps(command: &mut Command) {
    let prepare = || {
        super::time_stamps::set_trapped(false);
        Ok(())
    };
    // SAFETY: the closure only makes a system call.
    unsafe { command.pre_exec(prepare) };
}

/// The child runs as it would from a shell, on these processors, but leaves no core file.
pub fn natively(command: &mut Command, cpus: nix::sched::CpuSet) {
    die_with_parent(command);
    with_time_stamps(command);
    let prepare = move || {
        let _ = nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus);
        let _ = nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0);
        Ok(())
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(prepare) };
}

/// The child enters a Landlock ruleset, which must stay open until it has been spawned. Where a sandbox
/// forbids that, it runs without.
pub fn restrict(command: &mut Command, ruleset: BorrowedFd) {
    let ruleset = ruleset.as_raw_fd();
    // SAFETY: the closure only makes system calls, and neither takes a pointer.
    unsafe {
        command.pre_exec(move || {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
            libc::syscall(libc::SYS_landlock_restrict_self, ruleset, 0);
            Ok(())
        })
    };
}

/// The child runs under this seccomp program, which is an array of `sock_filter`.
pub fn filter(command: &mut Command, program: Vec<u8>) {
    // SAFETY: the closure only makes system calls, with pointers to what it owns. The kernel only reads those.
    unsafe {
        command.pre_exec(move || {
            let len = (program.len() / size_of::<libc::sock_filter>()) as u16;
            let described = libc::sock_fprog { len, filter: program.as_ptr().cast_mut().cast() };
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64);
            match libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, 0, &described) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        })
    };
}

/// The child stops at its first instruction, traced by the calling thread.
pub fn trace(command: &mut Command, tracee: ChildSetup) {
    die_with_parent(command);
    let parent = libc::c_ulong::from(std::process::id());
    // SAFETY: the closure only makes system calls, with pointers to its own locals.
    unsafe {
        command.pre_exec(move || {
            // Where this is refused, the engine notices from the addresses and says so.
            libc::personality(libc::ADDR_NO_RANDOMIZE as libc::c_ulong);
            // Under Yama, this lets the GDB that we start attach to its sibling.
            libc::prctl(libc::PR_SET_PTRACER, parent);
            let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
            if let Some(wanted) = tracee.stack_limit
                && libc::getrlimit(libc::RLIMIT_STACK, &mut limit) == 0
            {
                limit.rlim_cur = wanted.min(limit.rlim_max);
                libc::setrlimit(libc::RLIMIT_STACK, &limit);
            }
            for signal in 1..=64 {
                // The kernel's own structure: handler, flags, restorer and mask. Handler 1 ignores.
                let action = [tracee.ignored_signals >> (signal - 1) & 1, 0, 0, 0];
                libc::syscall(libc::SYS_rt_sigaction, signal, &action, 0, 8);
            }
            libc::syscall(libc::SYS_rt_sigprocmask, libc::SIG_SETMASK, &0_u64, 0, 8);
            for &descriptor in &tracee.close {
                libc::close(descriptor);
            }
            for &descriptor in &tracee.fill {
                let null = libc::open(c"/dev/null".as_ptr(), libc::O_RDWR);
                if null != descriptor {
                    libc::dup2(null, descriptor);
                    libc::close(null);
                }
            }
            if libc::ptrace(libc::PTRACE_TRACEME, 0, 0_usize, 0_usize) == -1 {
                return Err(io::Error::from_raw_os_error(PTRACE_FORBIDDEN));
            }
            Ok(())
        })
    };
}
