//! Against crossbeam-deque 0.8.0: a task is stolen while the queue grows (RUSTSEC-2021-0093).

use crossbeam_deque::Worker;

fn main() {
    let worker = Worker::new_lifo();
    let stealer = worker.stealer();
        (1..=8_u64).for_each(|task| worker.push(task));
    let thief = std::thread::spawn(move || {
        let own = Worker::new_lifo();
        let _ = stealer.steal_batch(&own);
        std::iter::from_fn(|| own.pop()).sum::<u64>()
    });
    // Past its first capacity, and back.
    (9..=70).for_each(|task| worker.push(task));
    let popped: u64 = std::iter::from_fn(|| worker.pop()).take(68).sum();
    (71..=80).for_each(|task| worker.push(task));
    let stolen = thief.join().unwrap();
    assert_eq!(popped + stolen + std::iter::from_fn(|| worker.pop()).sum::<u64>(), (1..=80).sum());
}
