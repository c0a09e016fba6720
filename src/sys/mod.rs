//! The operating system, where neither `std` nor `nix` has a safe way. All of the crate's `unsafe`
//! code is in this module, but for the core's making of its state in place.
#![allow(unsafe_code)]

pub mod ptrace;
pub mod requests;
pub mod segments;
pub mod spawn;
pub mod time_stamps;

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

/// Maps a file for the rest of the process's life.
pub fn map_for_ever(file: &File) -> io::Result<&'static [u8]> {
    // SAFETY: the bytes would change if the file were rewritten in place. Linkers and package
    // managers replace a binary instead, and the kernel refuses writes to one that is running.
    let map = unsafe { memmap2::Mmap::map(file) }?;
    Ok(Box::leak(Box::new(map)))
}

/// Maps a file that we share with a traced program.
pub fn map_shared(file: &File) -> io::Result<memmap2::MmapMut> {
    // SAFETY: the program writes to it only while we wait for its thread, and so hold no reference to the bytes.
    // It has no descriptor left with which to make the file shorter.
    unsafe { memmap2::MmapMut::map_mut(file) }
}

/// Puts a value on the heap that is too large for the stack. `place` makes it there.
pub fn boxed<T>(place: impl FnOnce(&mut MaybeUninit<T>) -> &mut T) -> Box<T> {
    let mut memory = Box::new_uninit();
    let placed: *const T = place(&mut memory);
    assert_eq!(placed, memory.as_ptr());
    // SAFETY: there has been a reference to a `T` in this very memory.
    unsafe { memory.assume_init() }
}

/// Sends any signal, real-time ones too, to one thread. A thread that has gone is no error.
pub fn signal_thread(pid: i32, tid: i32, signal: i32) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, signal) };
}

pub fn has_thread(pid: i32, tid: i32) -> bool {
    // SAFETY: the call takes no pointers, and signal 0 is not sent.
    let result = unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, 0) };
    result == 0 || io::Error::last_os_error().raw_os_error() == Some(libc::EPERM)
}

/// A thread's scheduling policy, and its real-time priority or 0.
pub fn policy(tid: i32) -> (i32, i32) {
    let mut parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: the one pointer is to a live `sched_param`.
    let policy = unsafe {
        libc::sched_getparam(tid, &mut parameters);
        libc::sched_getscheduler(tid)
    };
    (policy, parameters.sched_priority)
}

pub fn set_policy(tid: i32, policy: i32, priority: i32) {
    // SAFETY: the one pointer is to a live `sched_param`, which is only read.
    unsafe {
        libc::sched_setscheduler(tid, policy, &libc::sched_param { sched_priority: priority })
    };
}

/// Whether a descriptor of another process and one of ours are the same open file, position and all.
/// `None` if the kernel does not tell.
pub fn is_same_open_file(pid: i32, theirs: i32, ours: BorrowedFd) -> Option<bool> {
    const KCMP_FILE: i64 = 0;
    let (us, ours) = (i64::from(std::process::id()), i64::from(ours.as_raw_fd()));
    // SAFETY: this kind of comparison takes no pointers.
    let order = unsafe {
        libc::syscall(libc::SYS_kcmp, i64::from(pid), us, KCMP_FILE, i64::from(theirs), ours)
    };
    (order >= 0).then_some(order == 0)
}

/// A `write` with the flags of `pwritev2`. Returns how many bytes it took, and 0 for any error.
pub fn try_write(file: BorrowedFd, bytes: &[u8], flags: i32) -> usize {
    let buffer = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    // SAFETY: the one buffer is a live slice, and is only read.
    unsafe { libc::pwritev2(file.as_raw_fd(), &buffer, 1, -1, flags) }.max(0) as usize
}

/// The address of a thread's list of robust futexes.
pub fn robust_list(tid: i32) -> Option<u64> {
    let (mut head, mut length) = (0_u64, 0_usize);
    // SAFETY: both pointers are to live words, which is all that the kernel writes.
    let result = unsafe { libc::syscall(libc::SYS_get_robust_list, tid, &mut head, &mut length) };
    (result == 0 && head != 0).then_some(head)
}

/// How many bytes written to a socket its peer has not yet taken over.
pub fn unsent_bytes(socket: &OwnedFd) -> Option<libc::c_int> {
    let mut count: libc::c_int = 0;
    // SAFETY: the request writes one `int`, to a live one.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut count) };
    (result == 0).then_some(count)
}

/// `TCP`, `UDP`, `UNIX-STREAM` and so on, for a socket's link under /proc.
pub fn socket_protocol(path: &str) -> String {
    let Ok(path) = CString::new(path) else { return String::new() };
    let (name, mut value) = (c"system.sockprotoname", [0_u8; 32]);
    // SAFETY: both strings end in NUL, and the length is the buffer's.
    unsafe { libc::getxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), value.len()) };
    String::from_utf8_lossy(&value).trim_end_matches('\0').to_owned()
}

/// `control` is the number of `msgctl`, `semctl` or `shmctl`.
pub fn remove_ipc_object(control: i64, id: i32) {
    assert!([libc::SYS_msgctl, libc::SYS_semctl, libc::SYS_shmctl].contains(&control));
    // SAFETY: `IPC_RMID` is 0 and takes no pointer, wherever the call has its command.
    unsafe { libc::syscall(control, id, 0, 0, 0) };
}

/// The version of the glibc that we run on.
pub fn libc_version() -> String {
    // SAFETY: it returns a static string that ends in NUL.
    unsafe { std::ffi::CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy().into_owned()
}

/// Runs the instruction on the processor that we are on.
#[allow(unused_unsafe, reason = "newer compilers know that it is safe")]
pub fn cpuid(leaf: u32, subleaf: u32) -> std::arch::x86_64::CpuidResult {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::__cpuid_count(leaf, subleaf) }
}

/// An entry of this process's auxiliary vector, or 0.
pub fn auxiliary(entry: u64) -> u64 {
    // SAFETY: the call takes no pointers.
    unsafe { libc::getauxval(entry) }
}
