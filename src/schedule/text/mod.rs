//! The text form: everything that the binary form holds, a statement a line, and the turns that
//! people write. `docs/formats.md` is its reference.

mod directive;
mod read;
mod tokens;
mod write;

pub use self::read::{looks_like_text, parse};
pub use self::write::{Writer, describe_until};
