//! The object that `prep-gdb cc` links into every program and shared library.
//!
//! It is assembly because the engine recognises a tick by its bytes. It has no line information, so
//! GDB steps over it.
#![no_std]

#[allow(dead_code)]
mod abi;
#[macro_use]
mod tick;

macro_rules! function {
    ($name:literal, $($line:expr),+) => {
        concat!(
            ".globl ", $name, "\n.hidden ", $name, "\n.type ", $name, ", @function\n",
            ".p2align 4\n", $name, ":\n.cfi_startproc\n", $($line, "\n",)+
            ".cfi_endproc\n.size ", $name, ", . - ", $name, "\n"
        )
    };
}

core::arch::global_asm!(
    ".text",
    function!("__sanitizer_cov_trace_pc", tick!(), "ret"),
    // The engine may move the deadline between the two loads; then they are made again.
    function!(
        "prep_gdb_block_count",
        "2: mov rdx, qword ptr fs:[{deadline}]",
        "mov rax, rdx",
        "sub rax, qword ptr fs:[{remaining}]",
        "sub rdx, qword ptr fs:[{deadline}]",
        "jnz 2b",
        "ret",
        // Never reached. It fails the link against a libc whose control block is laid out otherwise.
        "jmp gnu_get_libc_version@PLT"
    ),
    // The entry point of a static program. Its `ifunc` resolvers tick before libc has set the thread pointer,
    // so this sets a provisional one. Only rdx and the stack have a meaning here.
    ".weak _start",
    ".lcomm provisional_block, 0x40",
    function!(
        "prep_gdb_static_start",
        "mov eax, {arch_prctl}",
        "mov edi, {set_fs}",
        "lea rsi, [rip + provisional_block]",
        "syscall",
        "jmp _start@PLT"
    ),
    ".section .note.prep-gdb, \"a\", @note",
    ".p2align 2",
    ".long 9, 0, 1",
    ".asciz \"prep-gdb\"",
    ".p2align 2",
    ".text",
    arch_prctl = const 158,
    set_fs = const 0x1002,
    remaining = const abi::REMAINING,
    deadline = const abi::DEADLINE,
);
