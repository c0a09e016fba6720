//! Tests that pass whatever the schedule. flags: --test

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

fn count(total: usize) {
    unsafe { *(total as *mut u32) += 1 }; /* mark: race */
}

fn count_in_threads() {
    let total = Box::into_raw(Box::new(0_u32)) as usize;
    thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(|| count(total))));
}

#[test]
fn races() {
    count_in_threads();
}

#[test]
fn races_too() {
    count_in_threads();
}

#[test]
fn relaxed() {
    let total = AtomicU32::new(0);
    thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(|| total.store(total.load(Relaxed) + 1, Relaxed))));
}

#[test]
fn loses_a_panic() {
    let (alive, gone) = mpsc::channel::<()>();
    thread::spawn(move || {
        let _alive = alive;
        panic!("unheard"); /* mark: panic */
    });
    let _ = gone.recv();
}

#[test]
fn collects_its_panics() {
    assert!(thread::spawn(|| panic!("joined")).join().is_err());
    thread::spawn(|| std::panic::catch_unwind(|| panic!("caught")).unwrap_err()).join().unwrap();
    assert!(std::panic::catch_unwind(|| thread::scope(|scope| _ = scope.spawn(|| panic!("scoped")))).is_err());
}
