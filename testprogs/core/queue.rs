//! queue.c in Rust: the order of its lines is the schedule's.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Condvar, Mutex};
use std::thread;

static ITEMS: Mutex<Vec<u64>> = Mutex::new(Vec::new());
static FILLED: Condvar = Condvar::new();
static EMPTIED: Condvar = Condvar::new();
#[no_mangle]
static WAITING: AtomicU32 = AtomicU32::new(0);

#[inline(never)]
fn push(item: u64) {
    let mut items = EMPTIED.wait_while(ITEMS.lock().unwrap(), |items| items.len() == 2).unwrap();
    items.push(item); /* mark: push */
    WAITING.fetch_add(1, Relaxed);
    FILLED.notify_one();
}

#[inline(never)]
fn pop() -> u64 {
    let mut items = FILLED.wait_while(ITEMS.lock().unwrap(), |items| items.is_empty()).unwrap();
    WAITING.fetch_sub(1, Relaxed);
    EMPTIED.notify_one(); /* mark: pop */
    items.pop().unwrap()
}

fn main() {
    let each: u64 = std::env::args().nth(1).map_or(10, |each| each.parse().unwrap());
    thread::scope(|scope| {
        for first in [100, 200] {
            scope.spawn(move || (first..first + each).for_each(push));
        }
        for name in ["a", "b"] {
            scope.spawn(move || (0..each).for_each(|_| println!("{name} took {}", pop())));
        }
    });
}
