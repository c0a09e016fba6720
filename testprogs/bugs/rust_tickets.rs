//! Rust: a ticket is drawn with a load and a store. preemptions: 1

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

static NEXT_TICKET: AtomicUsize = AtomicUsize::new(0);

fn draw() -> usize {
    if cfg!(fixed) {
        return NEXT_TICKET.fetch_add(1, SeqCst);
    }
    let ticket = NEXT_TICKET.load(SeqCst); /* racing */
    NEXT_TICKET.store(ticket + 1, SeqCst); /* racing */
    ticket
}

fn main() {
    let [first, second] = [thread::spawn(draw), thread::spawn(draw)];
    assert_ne!(first.join().unwrap(), second.join().unwrap());
}
