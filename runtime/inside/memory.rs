//! The program's memory, and the functions on memory that compiled code expects of a C library.

use ::core::ptr::with_exposed_provenance_mut as pointer;

use crate::exchange::Words;

/// An address that is not mapped faults, which ends the run inside. So no access has a result to check.
pub fn read<T>(address: u64) -> T {
    // SAFETY: only plain numbers are read, and the program stands still.
    unsafe { pointer::<T>(address as usize).read_unaligned() }
}

pub fn write<T>(address: u64, value: T) {
    // SAFETY: the address is one that the kernel would have written to, or one of our own.
    unsafe { pointer::<T>(address as usize).write_unaligned(value) }
}

/// Items that nothing changes while the scheduler runs.
pub fn slice<'a, T>(address: u64, length: usize) -> &'a [T] {
    // SAFETY: it is a part of the probes' log, which is aligned.
    unsafe { ::core::slice::from_raw_parts(pointer(address as usize), length) }
}

pub struct Program;

impl Words for Program {
    fn read<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        Some(read(address))
    }

    fn write(&self, address: u64, words: &[u64]) -> Option<()> {
        (address..).step_by(8).zip(words).for_each(|(at, &word)| write(at, word));
        Some(())
    }
}

// Most moves are of a few words, for which `rep movsb` takes too long to start.
::core::arch::global_asm!(
    ".globl memcpy, memmove, memset, rust_eh_personality",
    "memcpy: memmove:",
    "mov rax, rdi",
    "mov rcx, rdi",
    "sub rcx, rsi",
    "cmp rcx, rdx",
    "jb 5f",
    "jmp 3f",
    "2: movups xmm0, [rsi]",
    "movups [rdi], xmm0",
    "add rsi, 16",
    "add rdi, 16",
    "3: sub rdx, 16",
    "jae 2b",
    "add rdx, 16",
    "jz 8f",
    "4: mov cl, [rsi]",
    "mov [rdi], cl",
    "inc rsi",
    "inc rdi",
    "dec rdx",
    "jnz 4b",
    "ret",
    "6: movups xmm0, [rsi + rdx]",
    "movups [rdi + rdx], xmm0",
    "5: sub rdx, 16",
    "jae 6b",
    "add rdx, 16",
    "jz 8f",
    "7: mov cl, [rsi + rdx - 1]",
    "mov [rdi + rdx - 1], cl",
    "dec rdx",
    "jnz 7b",
    "8: rust_eh_personality: ret",
    "memset: mov r8, rdi",
    "mov eax, esi",
    "mov rcx, rdx",
    "rep stosb",
    "mov rax, r8",
    "ret",
);
