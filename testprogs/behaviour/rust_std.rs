//! Rust's std: Mutex, Condvar, RwLock, channels, parking, a hash map's random order, and a panic.

use std::collections::HashSet;
use std::sync::{Barrier, Condvar, Mutex, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

fn main() {
    let (arrived, changed) = (Mutex::new(0), Condvar::new());
    let (order, barrier) = (RwLock::new(Vec::new()), Barrier::new(3));
    let (sender, receiver) = mpsc::sync_channel(1);
    let began = Instant::now();
    thread::scope(|scope| {
        for id in 0..3 {
            let (arrived, changed, order, barrier, sender) = (&arrived, &changed, &order, &barrier, sender.clone());
            scope.spawn(move || {
                *arrived.lock().unwrap() += 1;
                changed.notify_all();
                drop(changed.wait_while(arrived.lock().unwrap(), |count| *count < 3));
                order.write().unwrap().push(id);
                barrier.wait();
                thread::park_timeout(Duration::from_millis(1));
                sender.send(id).unwrap();
            });
        }
        println!("{:?}", receiver.iter().take(3).collect::<Vec<u32>>());
    });
    assert!(receiver.recv_timeout(Duration::from_millis(1)).is_err());
    assert!(thread::spawn(|| panic!("on purpose")).join().is_err());
    println!("{order:?} {:?} {:?} {:?}", (0..8).collect::<HashSet<u8>>(), thread::available_parallelism(), began.elapsed());
}
