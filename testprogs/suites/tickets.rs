//! The library of a workspace that `prep-gdb test --cargo` is tried on.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

pub fn draw(next: &AtomicU32) {
    let seen = next.load(SeqCst);
    next.store(seen + 1, SeqCst); // mark: store .
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_draw() {
        let next = AtomicU32::new(0);
        std::thread::scope(|scope| {
            scope.spawn(|| draw(&next));
            draw(&next);
        });
        assert_eq!(next.load(SeqCst), 2, "a ticket was drawn twice");
    }

    #[test]
    fn has_its_folder_and_variables() {
        assert_eq!(std::env::var("CARGO_PKG_NAME").unwrap(), "tickets");
        assert_eq!(std::env::var("FROM_CONFIG").unwrap(), "yes");
        assert!(std::fs::read_to_string("Cargo.toml").unwrap().contains("[package]"));
        std::fs::write("left.txt", "behind").unwrap();
    }

    #[test]
    #[should_panic(expected = "on purpose")]
    fn panics() {
        panic!("on purpose");
    }

    #[test]
    #[ignore]
    fn off() {
        panic!();
    }
}
