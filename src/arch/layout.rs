//! Where the kernel and glibc keep things on x86-64. Offsets and sizes are in bytes.

use std::ops::Range;

/// A function may use this much below its stack pointer.
pub const RED_ZONE: u64 = 128;
/// Where the stack ends when addresses are not randomised.
pub const STACK_TOP: u64 = 0x7fff_ffff_f000;
/// The file name of glibc's loader.
pub const GLIBC_LOADER: &[u8] = b"ld-linux-x86-64.so.2";
/// `R_X86_64_IRELATIVE`: the relocation whose value a function of the program works out.
pub const RESOLVED_RELOCATION: u64 = 37;
/// What seccomp reports for a call made with `syscall` from 64-bit code.
pub const AUDIT_ARCH: u32 = 0xc000_003e;
/// The operation of `arch_prctl` that sets the thread pointer.
pub const SET_THREAD_POINTER: u32 = 0x1002;
/// `uc_sigmask` in a `ucontext_t`.
pub const SAVED_SIGNAL_MASK: u64 = 296;
/// A `struct epoll_event`, which is packed here.
pub const EPOLL_EVENT_SIZE: u64 = 12;
/// A `struct stat`, and its `st_mode` and `st_size`.
pub const STAT_SIZE: u64 = 144;
pub const STAT_MODE: u64 = 24;
pub const STAT_LENGTH: u64 = 48;

/// In glibc's thread control block, this word points at the block itself.
pub const SELF_POINTER: u64 = 0x10;
/// This one points at a table of two words for each module, the first of which is its thread-local block.
pub const THREAD_VECTOR: u64 = 0x8;
/// No version's `struct pthread` is larger.
pub const CONTROL_BLOCK_SIZE: u64 = 0x900;
/// Every version has the thread's start function somewhere in this part of it.
pub const START_FUNCTION: Range<u64> = 0x500..CONTROL_BLOCK_SIZE;
pub const MUTEX_SIZE: u64 = 40;
/// The owner's tid in a mutex, and the writer's in a rwlock.
pub const MUTEX_OWNER: u64 = 8;
pub const RWLOCK_WRITER: u64 = 24;
/// A rwlock's waiters sleep on one of these words.
pub const RWLOCK_FUTEXES: [u64; 3] = [8, 12, 0];
/// What a spin lock holds when it is free. Other architectures have 0.
pub const SPIN_LOCK_FREE: u32 = 1;

/// The address that a byte of AddressSanitizer's shadow memory stands for, with the seven after it.
pub fn shadowed_by(address: u64) -> Option<u64> {
    const SHADOW: Range<u64> = 0x7fff_8000..0x1000_7fff_8000;
    SHADOW.contains(&address).then(|| (address - SHADOW.start) << 3)
}

/// The size of the head of a robust list, which the kernel insists on.
pub const ROBUST_LIST_SIZE: u64 = 24;

/// The size of glibc's condition variable, which has its futexes inside.
pub const CONDITION_SIZE: u64 = 48;
