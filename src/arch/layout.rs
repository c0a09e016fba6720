//! Where the kernel and glibc keep things on x86-64. Offsets and sizes are in bytes.

use std::ops::Range;

use crate::core::gates::CONTROL_BLOCK_SIZE;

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
/// Every version has the thread's start function somewhere in this part of that block.
pub const START_FUNCTION: Range<u64> = 0x500..CONTROL_BLOCK_SIZE;
pub const MUTEX_SIZE: u64 = 40;
/// The writer's tid in a rwlock.
pub const RWLOCK_WRITER: u64 = 24;
/// A rwlock's waiters sleep on one of these words.
pub const RWLOCK_FUTEXES: [u64; 3] = [8, 12, 0];
/// The size of the head of a robust list, which the kernel insists on.
pub const ROBUST_LIST_SIZE: u64 = 24;

/// The size of glibc's condition variable, which has its futexes inside.
pub const CONDITION_SIZE: u64 = 48;
