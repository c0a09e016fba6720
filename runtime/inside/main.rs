//! The scheduler inside the program. All of a process's threads take turns on one kernel task, and the core decides
//! among them without a stop.
//!
//! It is entered from a probe whose budget has run out, and before a system call. It has a stack of its own, and uses nothing
//! of the program's. Whatever it cannot decide it leaves undone: the thread then runs into its trap or its call, and
//! stops for the engine. A fault or a panic in here makes the engine give the run up, and make it again on real threads.

#![no_std]
#![no_main]
#![allow(dead_code, reason = "the shared files have the engine's parts too")]

#[path = "../abi.rs"]
mod abi;
mod calls;
#[path = "../../core/mod.rs"]
#[allow(unused_imports)]
mod core;
#[path = "../exchange.rs"]
mod exchange;
mod memory;
mod turns;
#[path = "../unwinding.rs"]
mod unwinding;

use ::core::mem::offset_of;

use self::exchange::{Context, FLAGS, THREAD_POINTER};

/// The addresses of two contexts: the one to go on with, and the one that the vector registers belong to, if that is another.
#[repr(C)]
struct Handover(u64, u64);

extern "C" fn enter(is_call: bool) -> Handover {
    // SAFETY: the engine has made both at these addresses, and does not touch them while the program runs.
    let (exchange, core) =
        unsafe { (&mut *(abi::EXCHANGE as *mut _), &mut *(abi::SCHEDULER as *mut _)) };
    let (to, from) = turns::take(exchange, core, is_call);
    Handover(to, from.unwrap_or(0))
}

/// An instruction for each general register but `rax` and `rcx`, with `\at` for the register and `n` for its index.
macro_rules! each_register {
    ($line:literal) => {
        concat!(
            ".set n, 2\n.irp at, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15\n",
            $line,
            "\n.set n, n + 1\n.endr"
        )
    };
}

macro_rules! each_vector {
    ($line:literal) => {
        concat!(".irp v, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n", $line, "\n.endr")
    };
}

// Nothing changes a flag before the flags are saved, or after they are restored.
::core::arch::global_asm!(
    ".section .text.entries, \"ax\"",
    ".globl prep_gdb_leave",
    "prep_gdb_leave:",
    "2: jmp qword ptr [{resume}]",
    "3: mov rax, qword ptr [{saved_rax}]",
    "mov rcx, qword ptr [{saved_rcx}]",
    "jmp 2b",
    ".org {probe_entry}",
    "mov qword ptr [{resume}], rax",
    "mov rcx, qword ptr [{open}]",
    "jrcxz 3b",
    "mov rax, qword ptr [{saved_rcx}]",
    "mov [rcx + {registers} + 8], rax",
    "mov rax, qword ptr [{saved_rax}]",
    "jmp 5f",
    "6: jmp 2b",
    ".org {call_entry}",
    "mov qword ptr [{resume}], r11",
    "mov rcx, qword ptr [{open}]",
    "jrcxz 6b",
    "mov [rcx + {registers}], rax",
    "mov eax, 1",
    "jmp 7f",
    "5: mov [rcx + {registers}], rax",
    "mov eax, 0",
    "7:",
    each_register!("mov [rcx + {registers} + 8 * n], \\at"),
    "mov esp, {stack}",
    "pushfq",
    "pop qword ptr [rcx + {flags}]",
    "cld",
    each_vector!("movaps xmmword ptr [{low_vectors} + 16 * \\v], xmm\\v"),
    "mov edi, eax",
    "call {enter}",
    each_vector!("movaps xmm\\v, xmmword ptr [{low_vectors} + 16 * \\v]"),
    "mov rcx, rax",
    "test rdx, rdx",
    "jz 8f",
    "mov rsi, rdx",
    "rdfsbase rax",
    "mov [rsi + {thread_pointer}], rax",
    "mov eax, {components}",
    "xor edx, edx",
    "xsave64 [rsi]",
    "xrstor64 [rcx]",
    "mov rax, [rcx + {thread_pointer}]",
    "wrfsbase rax",
    "8: push qword ptr [rcx + {flags}]",
    "popfq",
    each_register!("mov \\at, [rcx + {registers} + 8 * n]"),
    "mov rax, [rcx + {registers}]",
    "mov rcx, [rcx + {registers} + 8]",
    "jmp 2b",
    ".text",
    enter = sym enter,
    probe_entry = const abi::PROBE_ENTRY - abi::LEAVE,
    call_entry = const abi::CALL_ENTRY - abi::LEAVE,
    saved_rax = const abi::SAVED_RAX,
    saved_rcx = const abi::SAVED_RCX,
    open = const exchange::OPEN,
    resume = const exchange::RESUME,
    low_vectors = const exchange::LOW_VECTORS,
    stack = const exchange::STACK_TOP,
    components = const exchange::VECTOR_COMPONENTS,
    registers = const offset_of!(Context, registers),
    flags = const offset_of!(Context, registers) + 8 * FLAGS,
    thread_pointer = const offset_of!(Context, registers) + 8 * THREAD_POINTER,
);

#[panic_handler]
fn panic(_: &::core::panic::PanicInfo) -> ! {
    // SAFETY: it raises a signal, which the engine takes.
    unsafe { ::core::arch::asm!("ud2", options(noreturn)) }
}
