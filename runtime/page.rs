//! The page of code that the engine maps into every program, static ones too.
#![no_std]

#[allow(dead_code)]
mod abi;

/// A clock read whose 16-byte result goes to `$out`. It uses the batch when one is open, and
/// otherwise jumps to `$slow`, a call that the engine sees. Both ways of using the batch leave the
/// same registers behind.
macro_rules! batched {
    ($number:literal, $out:literal, $slow:literal) => {
        concat!(
            "mov r8, qword ptr [{next}]\n",
            "cmp r8, qword ptr [{end}]\n",
            "jae ", $slow, "\n",
            "cmp qword ptr [{feeds}], 0\n",
            "jne 3f\n",
            "mov eax, ", $number, "\n",
            "syscall\n",
            "test eax, eax\n",
            "jz 2f\n",
            "ret\n",
            "2: movups xmm0, [", $out, "]\n",
            "movups [r8], xmm0\n",
            "3: movups xmm0, [r8]\n",
            "movups [", $out, "], xmm0\n",
            "add qword ptr [{next}], 16\n",
            "xor ecx, ecx\n",
            "xor r11d, r11d\n",
            "xor eax, eax\n",
            "ret\n"
        )
    };
}

core::arch::global_asm!(
    ".section .prep_gdb_page, \"ax\"",
    "syscall",
    "int3",
    ".org {guard}",
    "int3",
    ".org {clone}",
    "syscall",
    "mov ecx, eax",
    "jrcxz 2f",
    "int3",
    // `pause`
    "2: mov eax, 34",
    "syscall",
    "jmp 2b",
    ".org {fork}",
    "syscall",
    "mov rcx, rax",
    "jrcxz 2f",
    "int3",
    "2: jmp qword ptr [{child_resumes}]",
    ".org {clock_gettime}",
    // A negative id is the CPU clock of a thread or process, which the engine must translate.
    "test edi, edi",
    "js 7f",
    batched!("228", "rsi", "7f"),
    ".org {gettimeofday}",
    "test rdi, rdi",
    "jz 8f",
    "test rsi, rsi",
    "jnz 8f",
    batched!("96", "rdi", "8f"),
    ".org {filtered}",
    "7: mov eax, 228",
    "syscall",
    "ret",
    "8: mov eax, 96",
    "syscall",
    "ret",
    ".org {time}",
    "mov eax, 201",
    "syscall",
    "ret",
    ".org {getcpu}",
    "mov eax, 309",
    "syscall",
    "ret",
    // -ENOSYS makes libc fall back on the system call.
    ".org {getrandom}",
    "mov rax, -38",
    "ret",
    ".text",
    guard = const abi::GUARD - abi::PAGE,
    clone = const abi::CLONE_STUB - abi::PAGE,
    fork = const abi::FORK_STUB - abi::PAGE,
    child_resumes = const abi::CHILD_RESUMES,
    clock_gettime = const abi::CLOCK_GETTIME - abi::PAGE,
    gettimeofday = const abi::GETTIMEOFDAY - abi::PAGE,
    filtered = const abi::UNFILTERED_END - abi::PAGE,
    time = const abi::TIME - abi::PAGE,
    getcpu = const abi::GETCPU - abi::PAGE,
    getrandom = const abi::GETRANDOM - abi::PAGE,
    next = const abi::BATCH_NEXT,
    end = const abi::BATCH_END,
    feeds = const abi::BATCH_FEEDS,
);
