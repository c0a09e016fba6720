//! `ptrace` and `waitpid` with plain signal numbers: `nix` cannot name real-time signals, and glibc
//! uses them to cancel threads.
//!
//! The kernel takes a request only for a task that is in a ptrace stop. So each request is a method
//! of [`Stopped`], which only [`wait`] can make and which letting the task go uses up.

use std::io;
use std::mem::MaybeUninit;

pub use libc::user_regs_struct as RawRegisters;

/// The ways to let a stopped thread go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Go {
    Continue = libc::PTRACE_CONT,
    Step = libc::PTRACE_SINGLESTEP,
    /// Until it enters or leaves a system call.
    Syscall = libc::PTRACE_SYSCALL,
    /// Until it enters a system call, which is then not made.
    Emulate = libc::PTRACE_SYSEMU,
    Detach = libc::PTRACE_DETACH,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Exited(u8),
    Killed(i32),
    Signal(i32),
    /// Entry to a system call, or return from it.
    Syscall,
    /// A `PTRACE_EVENT_*`.
    Event(i32),
}

impl Status {
    pub fn is_death(self) -> bool {
        matches!(self, Self::Exited(_) | Self::Killed(_))
    }
}

/// # Safety
/// Where the request takes `data` as a pointer, it must be valid for that request's type.
unsafe fn request(request: u32, tid: i32, data: usize) -> io::Result<()> {
    // SAFETY: up to the caller.
    match unsafe { libc::ptrace(request, tid, 0_usize, data) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// # Safety
/// The request must fill in a whole `T`.
unsafe fn fetch<T>(what: u32, tid: i32) -> io::Result<T> {
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the kernel has filled it in when the request succeeds.
    unsafe { request(what, tid, value.as_mut_ptr() as usize).map(|()| value.assume_init()) }
}

/// A task that is in a ptrace stop. A request can still fail, if something kills it meanwhile.
#[derive(Debug)]
pub struct Stopped(i32);

/// What [`wait`] has found.
pub struct Waited {
    pub tid: i32,
    pub status: Status,
    /// `None` if it has died.
    pub task: Option<Stopped>,
}

impl Stopped {
    pub fn tid(&self) -> i32 {
        self.0
    }

    /// It runs until [`wait`] finds it again.
    pub fn go(self, how: Go, signal: i32) -> io::Result<()> {
        // SAFETY: `data` is a signal number.
        unsafe { request(how as u32, self.0, signal as usize) }
    }

    pub fn set_options(&self, options: i32) -> io::Result<()> {
        // SAFETY: `data` is a set of flags.
        unsafe { request(libc::PTRACE_SETOPTIONS, self.0, options as usize) }
    }

    pub fn registers(&self) -> io::Result<RawRegisters> {
        // SAFETY: this is the request's type.
        unsafe { fetch(libc::PTRACE_GETREGS, self.0) }
    }

    pub fn set_registers(&self, registers: &RawRegisters) -> io::Result<()> {
        // SAFETY: this is the request's type.
        unsafe { request(libc::PTRACE_SETREGS, self.0, std::ptr::from_ref(registers) as usize) }
    }

    /// The floating-point and vector registers.
    pub fn extended_state(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; MAX_EXTENDED_STATE];
        let length = transfer_extended_state(libc::PTRACE_GETREGSET, self.0, &mut bytes)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    pub fn set_extended_state(&self, mut bytes: Vec<u8>) -> io::Result<()> {
        transfer_extended_state(libc::PTRACE_SETREGSET, self.0, &mut bytes).map(drop)
    }

    /// Gives it a signal mask, if there is one, and returns the one that it has then.
    pub fn signal_mask(&self, new: Option<u64>) -> io::Result<u64> {
        let (request, mut mask) =
            new.map_or((libc::PTRACE_GETSIGMASK, 0), |new| (libc::PTRACE_SETSIGMASK, new));
        // SAFETY: the pointer is to a live word, and the size is that of a word.
        match unsafe { libc::ptrace(request, self.0, size_of::<u64>(), &raw mut mask) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(mask),
        }
    }

    pub fn debug_register(&self, number: usize) -> io::Result<u64> {
        let task = nix::unistd::Pid::from_raw(self.0);
        Ok(nix::sys::ptrace::read_user(task, debug_register_offset(number))? as u64)
    }

    pub fn set_debug_register(&self, number: usize, value: u64) -> io::Result<()> {
        let task = nix::unistd::Pid::from_raw(self.0);
        Ok(nix::sys::ptrace::write_user(task, debug_register_offset(number), value as i64)?)
    }

    /// The `siginfo_t` of the signal that stopped it.
    pub fn signal_info(&self) -> io::Result<[u64; 16]> {
        // SAFETY: a `siginfo_t` is 128 bytes.
        unsafe { fetch(libc::PTRACE_GETSIGINFO, self.0) }
    }
}

fn debug_register_offset(number: usize) -> *mut libc::c_void {
    std::ptr::without_provenance_mut(std::mem::offset_of!(libc::user, u_debugreg) + 8 * number)
}

/// `NT_X86_XSTATE`: the floating-point and vector registers, as `xsave` lays them out.
const EXTENDED_STATE: usize = 0x202;
/// More than any processor has.
const MAX_EXTENDED_STATE: usize = 16 << 10;

fn transfer_extended_state(request: u32, tid: i32, bytes: &mut [u8]) -> io::Result<usize> {
    let mut buffer = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    // SAFETY: the buffer is a live slice, and the kernel keeps within its length.
    match unsafe { libc::ptrace(request, tid, EXTENDED_STATE, &raw mut buffer) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(buffer.iov_len),
    }
}

/// Starts to trace a task, and sends it SIGSTOP.
pub fn attach(tid: i32) -> io::Result<()> {
    // SAFETY: the request takes no data.
    unsafe { request(libc::PTRACE_ATTACH, tid, 0) }
}

/// Waits for one task, or with `None` for any of this thread's own, so that tracers on other
/// threads keep their events. Without `block`, `None` means that nothing has happened.
pub fn wait(tid: Option<i32>, block: bool) -> io::Result<Option<Waited>> {
    let flags = libc::__WALL | libc::__WNOTHREAD | if block { 0 } else { libc::WNOHANG };
    let mut raw = 0;
    let tid = loop {
        // SAFETY: the pointer is to a live integer.
        match unsafe { libc::waitpid(tid.unwrap_or(-1), &mut raw, flags) } {
            0 => return Ok(None),
            -1 if io::Error::last_os_error().kind() == io::ErrorKind::Interrupted => {}
            -1 => return Err(io::Error::last_os_error()),
            tid => break tid,
        }
    };
    let status = if libc::WIFEXITED(raw) {
        Status::Exited(libc::WEXITSTATUS(raw) as u8)
    } else if libc::WIFSIGNALED(raw) {
        Status::Killed(libc::WTERMSIG(raw))
    } else if raw >> 16 != 0 {
        Status::Event(raw >> 16)
    } else if libc::WSTOPSIG(raw) == libc::SIGTRAP | 0x80 {
        Status::Syscall
    } else {
        Status::Signal(libc::WSTOPSIG(raw))
    };
    Ok(Some(Waited { tid, status, task: (!status.is_death()).then_some(Stopped(tid)) }))
}
