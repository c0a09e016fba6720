//! Everything that knows x86-64: registers, calling conventions, instructions, and
//! the machine code that prep-gdb puts into a program. No other module names a register or an opcode.

#[path = "../../runtime/abi.rs"]
#[allow(dead_code, reason = "some of it is for the runtime alone")]
pub mod abi;
mod access;
mod call;
mod dead;
mod debug_registers;
mod description;
mod elf;
mod emulate;
#[path = "../../runtime/exchange.rs"]
#[allow(dead_code, reason = "some of it is for the runtime alone")]
pub mod exchange;
mod frames;
mod instruction;
mod layout;
mod registers;
mod round;
pub mod runtime;
mod trampoline;
#[path = "../../runtime/unwinding.rs"]
mod unwinding;

pub use self::access::{Access, AccessKind};
pub use self::call::Call;
pub use self::dead::Dead;
pub use self::debug_registers::{DEBUG_CONTROL, DEBUG_STATUS, DebugRegisters, Watchpoint};
pub use self::description::{RegisterFile, TARGET_TRIPLE, target_description};
pub use self::elf::unsupported_format;

pub use self::instruction::{
    CALL_LENGTHS, CPUID, Flow, Instruction, MAX_INSTRUCTION_LENGTH, RANDOM_OPCODE, SYSTEM_CALL,
    SYSTEM_CALL_LENGTH, TRAP, call_kernel, jump_slot, jump_to, may_be_random,
};
pub use self::layout::{
    AUDIT_ARCH, CONDITION_SIZE, EPOLL_EVENT_SIZE, GLIBC_LOADER, MUTEX_SIZE, RED_ZONE,
    RESOLVED_RELOCATION, ROBUST_LIST_SIZE, RWLOCK_FUTEXES, RWLOCK_WRITER, SAVED_SIGNAL_MASK,
    SELF_POINTER, SET_THREAD_POINTER, STACK_TOP, START_FUNCTION, STAT_LENGTH, STAT_MODE, STAT_SIZE,
    THREAD_VECTOR,
};
pub use self::registers::Registers;
pub use self::round::{Round, trace_step};
pub use self::trampoline::{
    Assembler, Budget, CELL_COUNTDOWN, CELL_HITS, CELL_SIZE, CELLS, JUMP_LENGTH, JUMP_REACH,
    Logged, PROBE_DATA, SHORT_JUMP_LENGTH, SHORT_REACH, jump, short_jump,
};
pub use self::unwinding::{FrameRegisters, Link, UnwindRule, place_of};
pub use crate::core::gates::{CONTROL_BLOCK_SIZE, MUTEX_OWNER};
pub use crate::core::shadowed_by;
