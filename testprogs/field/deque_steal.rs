//! Against crossbeam-deque 0.8.0: a task is stolen while the queue grows (RUSTSEC-2021-0093).

use crossbeam_deque::Worker;

fn main() {
    let worker = Worker::new_lifo();
    let stealer = worker.stealer();
    worker.push(1_u64);
    let thief = std::thread::spawn(move || stealer.steal().success());
    let mut taken = Vec::new();
    // Past its first capacity, and back.
    (2..=66).for_each(|task| worker.push(task));
    taken.extend(std::iter::from_fn(|| worker.pop()).take(65));
    taken.extend(thief.join().unwrap());
    taken.extend(std::iter::from_fn(|| worker.pop()));
    assert_eq!(taken.iter().sum::<u64>(), (1..=66).sum());
}
