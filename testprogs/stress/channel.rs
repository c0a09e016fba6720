//! A receiver that finds its channel empty, and then closed, does not look again. when: at shutdown

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Condvar, Mutex};
use std::thread;

#[derive(Default)]
struct Channel {
    items: Mutex<VecDeque<u64>>,
    has_room: Condvar,
    is_closed: AtomicBool,
}

impl Channel {
    fn send(&self, item: u64) {
        let items = self.has_room.wait_while(self.items.lock().unwrap(), |items| items.len() == 64);
        items.unwrap().push_back(item); /* racing */
    }

    fn poll(&self) -> Option<u64> {
        let item = self.items.lock().unwrap().pop_front(); /* racing */
        self.has_room.notify_one();
        item
    }

    fn receive(&self, careless: bool) -> Option<u64> {
        loop {
            match self.poll() {
                None if self.is_closed.load(SeqCst) => return if careless { None } else { self.poll() }, /* racing */
                None => thread::yield_now(),
                item => return item,
            }
        }
    }
}

fn main() {
    let careless = std::env::args().any(|word| word == "careless");
    let items = 300_000 * std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1);
    let channel = Channel::default();
    thread::scope(|scope| {
        let receiver = scope.spawn(|| std::iter::from_fn(|| channel.receive(careless)).count());
        (0..items).for_each(|item| channel.send(item));
        channel.is_closed.store(true, SeqCst); /* racing */
        assert_eq!(receiver.join().unwrap() as u64, items);
    });
}
