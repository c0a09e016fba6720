//! Ctrl-C, SIGTERM and SIGHUP, turned into a flag that running engines look at.

use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI32, Ordering};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

static REQUEST: AtomicI32 = AtomicI32::new(0);
static IGNORED: OnceLock<u64> = OnceLock::new();

extern "C" fn note(signal: i32) {
    REQUEST.store(signal, Ordering::SeqCst);
}

fn handle(signal: Signal, handler: SigHandler) {
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the only handler that is installed does one atomic store.
    let _ = unsafe { sigaction(signal, &action) };
}

/// From now on these signals ask for an orderly stop.
pub fn listen() {
    // Under `nohup`, a hang-up is to be survived.
    let hangup = (inherited_ignored() & 1 == 0).then_some(Signal::SIGHUP);
    for signal in [Signal::SIGINT, Signal::SIGTERM].into_iter().chain(hangup) {
        handle(signal, SigHandler::Handler(note));
    }
}

/// Makes a file size limit an error that can be reported, and lets children be waited for.
pub fn prepare_process() {
    inherited_ignored();
    handle(Signal::SIGXFSZ, SigHandler::SigIgn);
    handle(Signal::SIGCHLD, SigHandler::SigDfl);
}

/// The signals that were ignored when this process began. Bit n-1 stands for signal n.
pub fn inherited_ignored() -> u64 {
    *IGNORED.get_or_init(|| {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        // Rust's own start-up ignores SIGPIPE, and glibc's `posix_spawn` its two internal signals.
        mask & !(1 << (libc::SIGPIPE - 1) | 3 << 31)
    })
}

/// The signal that has asked for a stop.
pub fn pending() -> Option<i32> {
    Some(REQUEST.load(Ordering::SeqCst)).filter(|&signal| signal != 0)
}

/// Asks for a stop, as SIGALRM.
pub fn time_is_up() {
    let _ = REQUEST.compare_exchange(0, libc::SIGALRM, Ordering::SeqCst, Ordering::SeqCst);
}

/// Takes back a Ctrl-C that has been dealt with. The other signals stay.
pub fn clear_interrupt() -> bool {
    REQUEST.compare_exchange(libc::SIGINT, 0, Ordering::SeqCst, Ordering::SeqCst).is_ok()
}

/// Does something although a stop has been asked for. Asking again stops that too.
pub fn set_aside<T>(act: impl FnOnce() -> T) -> T {
    let earlier = REQUEST.swap(0, Ordering::SeqCst);
    let result = act();
    let _ = REQUEST.compare_exchange(0, earlier, Ordering::SeqCst, Ordering::SeqCst);
    result
}

/// Our standard input, which ends when a stop is asked for.
pub fn interruptible_stdin() -> impl std::io::Read + Send {
    struct Stdin;

    impl std::io::Read for Stdin {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            let stdin = std::io::stdin();
            while pending().is_none() {
                if poll(&mut [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)], 50_u8)
                    .is_ok_and(|ready| ready > 0)
                {
                    return Ok(nix::unistd::read(&stdin, buffer)?);
                }
            }
            Ok(0)
        }
    }
    Stdin
}
