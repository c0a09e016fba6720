//! Translations: recorded thread numbers to tids and GDB threadnums, resumption addresses to
//! transition addresses, and addresses to modules, instructions, stacks, source lines and variables.

mod code;
mod describe;
mod dwarf;
mod image;
mod lines;
mod locals;
mod plain;
mod space;
mod symbols;
mod sync;
mod syscall_map;
mod threads;
mod types;
mod unwind;
mod variables;

pub use self::code::Runtime;
pub use self::describe::{
    Author, Frame, line_fingerprint, portable_path, source_line, without_arguments,
};
pub use self::image::Image;
pub use self::locals::{MemoryQuery, NameQuery};
pub use self::plain::{shows_plain_use, shows_use};
pub use self::space::{AddressSpace, Loaded};
pub use self::sync::{SYNC_FUNCTIONS, SyncFunction};
pub use self::syscall_map::SyscallMap;
pub use self::threads::{ThreadMap, Threadnum, Tid};
pub use self::types::Named;
