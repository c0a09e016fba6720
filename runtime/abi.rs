//! What the runtime and the engine agree on. Both compile this file.
//!
//! Stored schedules count the runtime's ticks and name places in the engine's page, so a change to
//! where it ticks, or to these numbers, needs a new schedule format version. Only the numbers for probes
//! and for the scheduler inside the program are exempt, since no schedule depends on those.

/// Changes whenever the clock does, so that builds with it are made again.
pub const VERSION: u8 = 1;

/// Offset from the thread pointer of the ticks left until the deadline.
///
/// This word and the next are `unused_vgetcpu_cache` in glibc's thread control block, whose layout
/// is frozen. A fixed slot gives every module of a process the same clock, whatever stripping,
/// version scripts, static linking or `dlopen` do to symbols.
pub const REMAINING: u64 = 0x38;
/// Offset of the deadline. The clock reads `deadline - remaining`. In a program that runs on its
/// own both start at zero, so the countdown goes negative and never expires.
pub const DEADLINE: u64 = 0x40;

/// One tick: `dec qword fs:[REMAINING]; jnz +1; int3`.
pub const TICK: [u8; 12] = [0x64, 0x48, 0xff, 0x0c, 0x25, 0x38, 0, 0, 0, 0x75, 0x01, 0xcc];
/// A tick in the midst of the program's own code, as releases up to format 2 have built it. The prefix of its `jnz` tells the two apart.
pub const INLINE_TICK: [u8; 13] =
    [0x64, 0x48, 0xff, 0x0c, 0x25, 0x38, 0, 0, 0, 0x3e, 0x75, 0x01, 0xcc];
/// Length of the `dec` in both.
pub const TICK_DECREMENT: u64 = 9;

/// Owner of the ELF note that marks a module built with the clock.
pub const NOTE_OWNER: &[u8] = b"prep-gdb";

/// The engine's page of code. It lies just under AddressSanitizer's shadow memory, in a range that
/// all the sanitizers leave to the program.
pub const PAGE: u64 = 0x7ff0_0000;
/// `syscall; int3`: where the engine makes calls on a thread's behalf.
pub const STUB: u64 = PAGE;
/// `int3`: the guard, and the way out of the kernel for a thread stopped in a call.
pub const GUARD: u64 = PAGE + 0x08;
/// A `syscall` after which the parent traps and the child sleeps, so that a new thread does nothing
/// even where GDB lets it run.
pub const CLONE_STUB: u64 = PAGE + 0x10;
/// A `syscall` after which the parent traps and the child process jumps to [`CHILD_RESUMES`].
pub const FORK_STUB: u64 = PAGE + 0x20;
/// Calls made below this address and above [`PAGE`] pass the seccomp filter.
pub const UNFILTERED_END: u64 = PAGE + 0x200;
/// Stand-ins for the vDSO's functions.
pub const CLOCK_GETTIME: u64 = PAGE + 0x40;
pub const GETTIMEOFDAY: u64 = PAGE + 0x100;
pub const TIME: u64 = PAGE + 0x220;
/// The `syscall` in that one, which the filter does not let pass.
pub const FILTERED_CALL: u64 = TIME + 5;
pub const GETCPU: u64 = PAGE + 0x230;
pub const GETRANDOM: u64 = PAGE + 0x240;

/// Writable memory after the page of code.
pub const DATA: u64 = PAGE + 0x1000;
pub const DATA_SIZE: u64 = 0x4_0000;
/// While `next < end`, clock reads go through the batch instead of stopping the thread.
pub const BATCH_NEXT: u64 = DATA;
pub const BATCH_END: u64 = DATA + 8;
/// Non-zero: readings come from the batch. Zero: they come from the kernel and are added to it.
pub const BATCH_FEEDS: u64 = DATA + 16;
pub const CHILD_RESUMES: u64 = DATA + 24;
pub const BATCH: u64 = DATA + 0x100;
/// Readings in a batch, 16 bytes each.
pub const BATCH_CAPACITY: u64 = 1024;
/// A byte for each class of futexes: see [`futex_class`]. While it is non-zero, nobody waits on any of
/// them, and a wake through libc's `syscall` returns at once. Rust makes such a wake at every notification.
pub const UNAWAITED: u64 = DATA + 0x4800;
pub const FUTEX_CLASSES: u64 = 0x800;

pub const fn futex_class(address: u64) -> u64 {
    address / 4 % FUTEX_CLASSES
}

/// Room for the arguments of the engine's own calls.
pub const SCRATCH: u64 = DATA + 0x5000;

/// The probes' words of control. They lie in the first 2 GiB, so that code anywhere can name them, and
/// between the loader's cache and our preloaded library, where no program has anything.
pub const CONTROL: u64 = 0x7f40_0000;
/// The word at [`CONTROL`], plus the clock's word, is a stamp that is new in each epoch. Each call adds this to it.
pub const STAMP_STEP: u64 = 1 << 40;

/// The budgets of work and of steps that are left, and where the log goes on.
pub const WORK_LEFT: u64 = CONTROL + 8;
pub const STEPS_LEFT: u64 = CONTROL + 16;
pub const LOG_END: u64 = CONTROL + 24;
/// Where a probe keeps the two registers that it borrows.
pub const SAVED_RAX: u64 = CONTROL + 32;
pub const SAVED_RCX: u64 = CONTROL + 40;
pub const LOG: core::ops::Range<u64> = CONTROL + 64..CONTROL + (2 << 20);
/// The most entries that one arrival logs: a call's result, and the three arguments of the next call.
pub const MAX_RECORDS: usize = 4;

/// The addresses of the scheduler inside the program. Its code comes first, at the address in `inside/link.ld`. Nothing is
/// mapped around its parts, so a program that runs off the end of its own memory faults before it gets there.
pub const INSIDE: core::ops::Range<u64> = 0x7000_0000..0x7a00_0000;
/// Where a probe whose budget has run out enters it, with `rax` at the probe's trap; and where a thread that is about to
/// make a call does, with `r11` at the way on to that. The word before either has the thread's original address.
pub const PROBE_ENTRY: u64 = INSIDE.start + 0x40;
pub const CALL_ENTRY: u64 = INSIDE.start + 0x80;
/// Its last instruction, which every way out passes.
pub const LEAVE: u64 = INSIDE.start;
pub const EXCHANGE: u64 = INSIDE.start + (2 << 20);
pub const SCHEDULER: u64 = INSIDE.start + (64 << 20);
/// The `mov` before each of the page's calls that read a clock, and room for the ways from those to the scheduler.
pub const CLOCK_CALLS: [u64; 3] = [UNFILTERED_END, UNFILTERED_END + 8, TIME];
pub const CLOCK_HOOKS: u64 = PAGE + 0x300;

/// The name under which the preloaded library appears among a program's modules.
pub const PRELOAD_NAME: &str = "libprep_gdb.so";
/// Where the preloaded library and the loader's cache are mapped, so that their sizes, which differ
/// from machine to machine, move no other address.
pub const PRELOAD_ADDRESS: u64 = 0x7fe0_0000;
pub const LOADER_CACHE_ADDRESS: u64 = 0x7f00_0000;
