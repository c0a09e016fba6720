//! The peers outside a program, which must hear it only once however often we run it.
//!
//! A search ends with the one run that has sent to such a peer. A debugger, which runs the same part again
//! to go backwards, puts a [`Relay`] between the two.

mod endpoint;
mod owners;
mod relay;

use std::sync::{Arc, OnceLock};

pub use self::endpoint::Endpoint;
pub use self::owners::{Audience, adopt_servers};
pub use self::relay::{Relay, Tie};
use crate::error::Error;

#[derive(Clone, Default)]
pub enum PeerPlan {
    /// Every run talks to whom it likes.
    #[default]
    Live,
    /// Only one does. This is the first peer that it has sent to.
    Once(Arc<OnceLock<Endpoint>>),
    Relayed(Arc<Relay>),
}

impl PeerPlan {
    pub fn once_unless(is_live: bool) -> Self {
        owners::note_strangers();
        if is_live { Self::Live } else { Self::Once(Arc::default()) }
    }

    pub fn relayed_unless(is_live: bool) -> Self {
        owners::note_strangers();
        if is_live { Self::Live } else { Self::Relayed(Arc::default()) }
    }

    pub fn has_been_heard(&self) -> bool {
        matches!(self, Self::Once(peer) if peer.get().is_some())
    }
}

/// Why there is no second run, and so no verdict.
pub fn heard_by(peer: &Endpoint) -> Error {
    Error::new(format!(
        "the program sends to {peer}, which is outside its own processes, so it was run only once"
    ))
    .help("--live-network lets every run talk to that peer")
}
