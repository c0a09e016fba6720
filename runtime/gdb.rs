//! The library that is preloaded into GDB on a processor whose `xsave` area is too large for it.
//!
//! Linux lets a tracer read the start of that area, but write only the whole. Before version 14, GDB
//! writes at most 2,696 bytes, so with AMX it cannot put the registers back after a function call.
//! This `ptrace` completes such a write with the thread's present state.
#![no_std]

use core::ffi::{c_int, c_long};
use core::ptr;

#[link(name = "c")]
unsafe extern "C" {
    fn syscall(number: c_long, ...) -> c_long;
    fn __errno_location() -> *mut c_int;
}

const SYS_PTRACE: c_long = 101;
const PEEKTEXT: c_long = 1;
const PEEKUSER: c_long = 3;
const GETREGSET: c_long = 0x4204;
const SETREGSET: c_long = 0x4205;
const NT_X86_XSTATE: usize = 0x202;
const EFAULT: c_int = 14;
/// More than any processor has.
const MAX_AREA: usize = 64 << 10;

/// `struct iovec`.
#[repr(C)]
struct Buffer {
    start: *mut u8,
    length: usize,
}

/// # Safety
///
/// The arguments must be valid for glibc's `ptrace`, which this replaces.
#[unsafe(no_mangle)]
unsafe extern "C" fn ptrace(request: c_int, tid: c_int, address: usize, data: *mut u8) -> c_long {
    let (request, tid) = (c_long::from(request), c_long::from(tid));
    // SAFETY: the pointers are the caller's, or are to a live local.
    unsafe {
        // The kernel stores a peeked word. glibc returns it, and clears `errno` as it may be -1.
        if (PEEKTEXT..=PEEKUSER).contains(&request) {
            let mut word: c_long = 0;
            if syscall(SYS_PTRACE, request, tid, address, &raw mut word) == -1 {
                return -1;
            }
            *__errno_location() = 0;
            return word;
        }
        let result = syscall(SYS_PTRACE, request, tid, address, data);
        let is_area = request == SETREGSET && address == NT_X86_XSTATE;
        if result == -1 && is_area && *__errno_location() == EFAULT {
            return write_whole_area(tid, &*data.cast());
        }
        result
    }
}

/// # Safety
///
/// `part` must describe readable memory.
#[inline(never)]
unsafe fn write_whole_area(tid: c_long, part: &Buffer) -> c_long {
    let mut area = [0_u8; MAX_AREA];
    let mut whole = Buffer { start: area.as_mut_ptr(), length: MAX_AREA };
    // SAFETY: the kernel and the copy keep within `area`, and the copy within `part`.
    unsafe {
        if syscall(SYS_PTRACE, GETREGSET, tid, NT_X86_XSTATE, &raw mut whole) == -1 {
            return -1;
        }
        ptr::copy_nonoverlapping(part.start, whole.start, part.length.min(whole.length));
        syscall(SYS_PTRACE, SETREGSET, tid, NT_X86_XSTATE, &raw mut whole)
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
