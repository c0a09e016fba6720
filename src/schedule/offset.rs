//! Offsets in modules, as a type of their own so that none is taken for a loaded address.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

/// An address as a module's ELF file gives it. It is the same in every run, and means nothing to a
/// process until the module's bias is added. A plain `u64` is always a loaded address.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Offset(pub u64);

impl Offset {
    /// Of an address in a module that is loaded with this bias.
    pub fn of(address: u64, bias: u64) -> Self {
        Self(address.wrapping_sub(bias))
    }

    /// Its address in a module that is loaded with this bias.
    pub fn loaded(self, bias: u64) -> u64 {
        self.0.wrapping_add(bias)
    }

    #[must_use]
    pub fn back(self, bytes: u64) -> Self {
        Self(self.0.wrapping_sub(bytes))
    }
}

impl Add<u64> for Offset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

/// The bytes from the second to the first, or 0 if the first is the lower.
impl Sub for Offset {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::LowerHex for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
