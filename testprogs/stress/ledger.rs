//! An audit adds up two accounts under one lock after the other. when: one round in thousands

use std::sync::RwLock;
use std::thread;

fn transfer(accounts: &[RwLock<i64>; 2], amount: i64) {
    let (mut from, mut to) = (accounts[0].write().unwrap(), accounts[1].write().unwrap()); /* racing */
    (*from, *to) = (*from - amount, *to + amount); /* racing */
}

fn audit(accounts: &[RwLock<i64>; 2], careless: bool) -> i64 {
    let first = accounts[0].read().unwrap();
    let balance = *first; /* racing */
    let _held = (!careless).then_some(first);
    balance + *accounts[1].read().unwrap() /* racing */
}

fn main() {
    let careless = std::env::args().any(|word| word == "careless");
    let rounds = 200_000 * std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1);
    let accounts = [RwLock::new(0), RwLock::new(0)];
    let clerk = || {
        for round in 1..=rounds {
            transfer(&accounts, 1 + (0..200).map(std::hint::black_box).sum::<i64>() % 7);
            assert!(round % 40_000 != 0 || audit(&accounts, careless) == 0);
        }
    };
    thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(clerk)));
}
