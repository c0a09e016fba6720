//! Rust: stock is checked under one hold of a mutex and sold under another. preemptions: 1

use std::sync::{Arc, Mutex};
use std::thread;

fn sell(stock: &Mutex<i32>) {
    let mut held = stock.lock().unwrap();
    if *held > 0 { /* racing */
        if cfg!(not(fixed)) {
            drop(held);
            held = stock.lock().unwrap();
        }
        *held -= 1; /* racing */
    }
}

fn main() {
    let stock = Arc::new(Mutex::new(1));
    let sellers = [Arc::clone(&stock), Arc::clone(&stock)].map(|stock| thread::spawn(move || sell(&stock)));
    sellers.into_iter().for_each(|seller| seller.join().unwrap());
    assert_eq!(*stock.lock().unwrap(), 0);
}
