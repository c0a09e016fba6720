//! Everything that knows x86-64: registers, calling conventions, instructions, assembly text, and
//! the machine code that prep-gdb puts into a program. No other module names a register or an opcode.

#[path = "../../runtime/abi.rs"]
#[allow(dead_code, reason = "some of it is for the runtime alone")]
pub mod abi;
mod assembly;
mod registers;
pub mod runtime;

pub use self::assembly::add_ticks;
pub use self::registers::{Reg, Registers};
