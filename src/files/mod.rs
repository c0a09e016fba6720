//! The files as one run sees them.
//!
//! A run's paths pass through here on their way to the kernel. A *private* run changes nothing real:
//! what it creates or writes goes to a scratch folder, and what it removes is only hidden. That needs
//! no namespace and no privilege. A *live* run changes the real files. In both, the *leftovers* of a
//! recording are hidden, so that its replay finds them missing as it did.

mod changes;
mod commit;
mod copy;
mod listing;
mod lookup;
mod redirect;
mod scratch;
#[cfg(test)]
mod tests;
mod twins;
mod view;

pub use self::changes::Changes;
pub use self::listing::{Listed, listing_fingerprint, note_own_file, read_folder};
pub use self::lookup::is_kernels;
pub use self::redirect::{Intent, Redirected};
pub use self::twins::Disguise;
pub use self::view::{FilePlan, Files};
