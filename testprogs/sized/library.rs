//! Correct programs of a unit test's size. The first argument chooses one, and a second plants a rare
//! bug deep in its run.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, RwLock, mpsc};

fn in_threads(count: usize, body: impl Fn(usize) + Sync) {
    let body = &body;
    std::thread::scope(|scope| (0..count).for_each(|index| drop(scope.spawn(move || body(index)))));
}

/// Three threads send 60,000 messages. The bug: one is sent before it is counted.
fn messages(careless: bool) {
    let ((sender, receiver), sent) = (mpsc::channel(), [0, 0, 0].map(AtomicUsize::new));
    let receiver = Mutex::new(receiver);
    in_threads(4, |index| {
        if index == 3 {
            for (from, number) in receiver.lock().unwrap().iter().take(60_000) {
                let count: &AtomicUsize = &sent[from];
                assert!(count.load(SeqCst) > number); /* racing */
            }
            return;
        }
        for number in 0..20_000 {
            if careless && (index, number) == (1, 12_000) {
                sender.send((index, number)).unwrap();
                sent[index].fetch_add(1, SeqCst); /* racing */
            } else {
                sent[index].fetch_add(1, SeqCst);
                sender.send((index, number)).unwrap();
            }
        }
    });
}

/// Four threads count words in one map. The bug: one update takes the lock twice.
fn words(careless: bool) {
    let counts = Mutex::new(HashMap::<String, usize>::new());
    in_threads(4, |index| {
        for number in 0..15_000 {
            let word = format!("word{}", number % 10);
            if careless && (index, number) == (2, 9000) {
                let count = counts.lock().unwrap()[&word]; /* racing */
                counts.lock().unwrap().insert(word, count + 1); /* racing */
            } else {
                *counts.lock().unwrap().entry(word).or_default() += 1; /* racing */
            }
        }
    });
    assert!(counts.into_inner().unwrap().values().all(|&count| count == 6000));
}

/// Eight threads move money and audit it. The bug: one transfer is made in two halves.
fn ledger(careless: bool) {
    let accounts = RwLock::new(BTreeMap::from_iter((0..8_usize).map(|account| (account, 0_i64))));
    in_threads(8, |index| {
        for round in 0..8000 {
            assert_eq!(accounts.read().unwrap().values().sum::<i64>(), 0); /* racing */
            let mut held = accounts.write().unwrap();
            *held.entry(index).or_default() -= 1; /* racing */
            if careless && (index, round) == (5, 4333) {
                drop(held);
                held = accounts.write().unwrap();
            }
            *held.entry(round % 8).or_default() += 1; /* racing */
        }
    });
}

/// Sixteen producers feed sixteen consumers. The bug: one consumer looks, lets go, and then takes.
fn market(careless: bool) {
    let (queue, filled) = (Mutex::new(VecDeque::new()), Condvar::new());
    in_threads(32, |index| {
        for round in 0..800_usize {
            if index % 2 == 0 {
                queue.lock().unwrap().push_back(index * 800 + round);
                filled.notify_one();
                continue;
            }
            let mut held = filled.wait_while(queue.lock().unwrap(), |queue| queue.is_empty()).unwrap();
            let first = held.front().copied(); /* racing */
            if careless && (index, round) == (13, 600) {
                drop(held);
                held = queue.lock().unwrap();
            }
            if held.pop_front() != first { /* racing */
                std::process::abort();
            }
        }
    });
}

fn main() {
    let words_given: Vec<String> = std::env::args().collect();
    let program: fn(bool) = match words_given[1].as_str() {
        "messages" => messages,
        "words" => words,
        "ledger" => ledger,
        _ => market,
    };
    program(words_given.len() > 2);
}
