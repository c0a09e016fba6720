// A lock counts its holders after it has let go. The panic that follows is seen by the harness too. flags: --test
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
struct Mutex {
    is_taken: AtomicBool,
    holders: Cell<u32>,
}

// SAFETY: it is not, which is the bug.
unsafe impl Sync for Mutex {}

impl Mutex {
    fn lock(&self) {
        while self.is_taken.swap(true, SeqCst) {
            std::thread::yield_now();
        }
        assert_eq!(self.holders.replace(1), 0); /* racing */
    }

    fn unlock(&self) {
        self.is_taken.store(false, SeqCst); /* racing */
        self.holders.set(0); /* racing */
    }
}

#[test]
fn hands_over() {
    let mutex = Mutex::default();
    mutex.lock();
    std::thread::scope(|scope| {
        scope.spawn(|| mutex.lock());
        mutex.unlock();
    });
}
