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

/// Goes on if `rcx` is zero, and otherwise leaves the `write` to the engine. It touches no flag.
macro_rules! require_zero {
    () => {
        "jrcxz 2f\njmp .Lstop_for_write\n2:"
    };
}

/// The same, if `rcx` equals the word at this offset from `WRITE_FILE`.
macro_rules! require_file {
    ($offset:literal) => {
        concat!(
            "mov r11, qword ptr [{write_file} + ", $offset, "]\n",
            "lea rcx, [rcx + r11]\n",
            require_zero!()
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
    "mov rcx, rax",
    "2: jrcxz 2b",
    "int3",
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
    ".org {write_check}",
    ".Lcheck: syscall",
    "jmp .Lchecked",
    ".org {write_call}",
    ".Lwrite: syscall",
    "jmp .Lwritten",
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
    // The probe has saved rax, rcx, rsi, rdi and r11. Flags and the stack stay as they are.
    ".org {write}",
    "lea rcx, [rax - 1]",
    require_zero!(),
    "mov rcx, qword ptr [{writes_left}]",
    "jrcxz .Lstop_for_write",
    "lea rcx, [rcx - 1]",
    "mov qword ptr [{writes_left}], rcx",
    // The length must fit in 16 bits, and so must its sum with the margin.
    "mov rcx, rdx",
    "mov cx, 0",
    require_zero!(),
    "mov rcx, qword ptr [{write_margin}]",
    "lea rcx, [rcx + rdx]",
    "mov cx, 0",
    require_zero!(),
    // The engine does not see `close` or `dup2`, so only the kernel knows what the descriptor is now.
    "mov eax, 5",
    "mov esi, {write_stat}",
    "jmp .Lcheck",
    ".Lstop_for_write: mov rax, qword ptr [{write_saved}]",
    "mov rcx, qword ptr [{write_saved} + 8]",
    "mov rsi, qword ptr [{write_saved} + 16]",
    "mov r11, qword ptr [{write_saved} + 32]",
    "jmp qword ptr [{write_transition}]",
    ".Lchecked: mov rcx, rax",
    require_zero!(),
    // The copy needs a clear direction flag. The call has left the flags in r11: bits 8 to 10 must be 010.
    "mov ecx, r11d",
    "movzx ecx, ch",
    "lea ecx, [rcx * 8]",
    "lea ecx, [rcx * 4 - 0x40]",
    "movzx ecx, cl",
    require_zero!(),
    "mov rcx, qword ptr [{write_stat}]",
    require_file!("0"),
    "mov rcx, qword ptr [{write_stat} + 8]",
    require_file!("8"),
    "mov ecx, dword ptr [{write_stat} + 24]",
    require_file!("16"),
    // The bytes are copied first, since a write can change a buffer that maps its own file.
    "mov rdi, qword ptr [{written_end}]",
    "mov rcx, qword ptr [{write_transition}]",
    "mov qword ptr [rdi], rcx",
    "mov qword ptr [rdi + 8], rdx",
    "mov rcx, qword ptr [{write_clock}]",
    "mov rcx, qword ptr [rcx]",
    "mov qword ptr [rdi + 16], rcx",
    "lea rdi, [rdi + {write_header}]",
    "mov rsi, qword ptr [{write_saved} + 16]",
    "mov rcx, rdx",
    "rep movsb",
    "mov qword ptr [{writing_end}], rdi",
    "mov eax, 1",
    "mov rsi, qword ptr [{write_saved} + 16]",
    "mov rdi, qword ptr [{write_saved} + 24]",
    "jmp .Lwrite",
    // From here on, rax keeps the result. Unless rdx - rax is zero, the engine takes over.
    ".org {write_returned}",
    ".Lwritten: mov rcx, rax",
    "not rcx",
    "lea rcx, [rcx + rdx + 1]",
    "jrcxz 2f",
    "int3",
    "2: mov rcx, qword ptr [{writing_end}]",
    "mov qword ptr [{written_end}], rcx",
    "mov rcx, {stamp_step}",
    "mov rdi, qword ptr [{stamp}]",
    "lea rdi, [rdi + rcx]",
    "mov qword ptr [{stamp}], rdi",
    "mov rdi, qword ptr [{write_saved} + 24]",
    "mov rcx, qword ptr [{write_transition}]",
    "lea rcx, [rcx + 2]",
    "jmp rcx",
    ".org {write_end}",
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
    write = const abi::WRITE - abi::PAGE,
    write_check = const abi::WRITE_CHECK - abi::PAGE,
    write_call = const abi::WRITE_CALL - abi::PAGE,
    write_returned = const abi::WRITE_RETURNED - abi::PAGE,
    write_end = const abi::WRITE_END - abi::PAGE,
    writes_left = const abi::WRITES_LEFT,
    written_end = const abi::WRITTEN_END,
    write_margin = const abi::WRITE_MARGIN,
    write_file = const abi::WRITE_FILE,
    writing_end = const abi::WRITING_END,
    write_transition = const abi::WRITE_TRANSITION,
    write_saved = const abi::WRITE_SAVED,
    write_stat = const abi::WRITE_STAT,
    write_header = const abi::WRITE_HEADER,
    write_clock = const abi::WRITE_CLOCK,
    stamp = const abi::CONTROL,
    stamp_step = const abi::STAMP_STEP,
);
