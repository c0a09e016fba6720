//! The files as one run sees them.
//!
//! A run's paths pass through here on their way to the kernel. A *private* run changes nothing real: its
//! calls go to a tree of its own in a scratch folder, which is dropped with the run. That needs no namespace
//! and no privilege. A *live* run changes the real files. In both, the *leftovers* of a recording are hidden,
//! so that its replay finds them missing as it did.

mod copy;
mod fence;
mod listing;
mod lookup;
mod overlay;
mod redirect;
mod scratch;
mod view;

pub use self::listing::{Listed, listing_fingerprint, note_own_file, read_folder};
pub use self::lookup::{Caller, Located, Lookup, is_kernels};
pub use self::overlay::{Disguise, Overlay, Superseded};
pub use self::redirect::{Intent, Redirected, Refused, not_private};
pub use self::view::{FilePlan, Files, SharedOverlay, dropped_change};
