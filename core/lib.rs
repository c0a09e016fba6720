//! The core as a crate of its own. Building this shows that it needs neither `std` nor an allocator.
#![no_std]

#[path = "mod.rs"]
mod parts;

pub use parts::*;
