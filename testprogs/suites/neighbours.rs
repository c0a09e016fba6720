//! Each passes alone. flags: --test

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

static MODE: AtomicU32 = AtomicU32::new(0);

fn in_mode(mode: u32) {
    MODE.store(mode, SeqCst);
    assert_eq!(MODE.load(SeqCst), mode);
}

#[test]
fn fast() {
    in_mode(1);
}

#[test]
fn looks_at_the_mode() {
    assert!(MODE.load(SeqCst) < 3);
}

#[test]
fn slow() {
    in_mode(2);
}

#[test]
fn colour_is_off() {
    assert!(std::env::var_os("NEIGHBOURS_COLOUR").is_none());
}

#[test]
fn colour_is_on() {
    std::env::set_var("NEIGHBOURS_COLOUR", "1");
    std::env::remove_var("NEIGHBOURS_COLOUR");
}

#[test]
fn keeps_to_itself() {}
