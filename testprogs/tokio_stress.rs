//! Tasks count requests, and one reads the count and clears it in two steps. when: one round in thousands

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const TASKS: u64 = 8;

#[derive(Default)]
struct Meter {
    pending: AtomicU64,
    reported: AtomicU64,
}

impl Meter {
    fn report(&self, careless: bool) {
        let count = if careless { self.pending.load(SeqCst) } else { self.pending.swap(0, SeqCst) }; /* racing */
        if careless {
            self.pending.store(0, SeqCst); /* racing */
        }
        self.reported.fetch_add(count, SeqCst);
    }
}

async fn serve(meter: Arc<Meter>, (is_reporter, rounds): (bool, u64), careless: bool) {
    for round in 1..=rounds {
        meter.pending.fetch_add(1, SeqCst); /* racing */
        if is_reporter && round % 5000 == 0 {
            meter.report(careless);
        }
        tokio::task::yield_now().await;
    }
}

fn main() {
    let careless = std::env::args().any(|word| word == "careless");
    let rounds = 60_000 * std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(3).build().unwrap();
    let meter = Arc::new(Meter::default());
    let start = |task: u64| runtime.spawn(serve(meter.clone(), (task == 0, rounds), careless));
    for task in Vec::from_iter((0..TASKS).map(start)) {
        runtime.block_on(task).unwrap();
    }
    meter.report(careless);
    assert_eq!(meter.reported.load(SeqCst), TASKS * rounds);
}
