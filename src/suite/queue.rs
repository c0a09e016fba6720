//! Sharing the processors among the tests.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use super::result::{TestResult, TestVerdict};
use super::test::{Test, TestRole};
use super::trial::{self, SuiteOptions};
use crate::tracee::pin_to_cpu;

/// Each has the test's index.
pub enum TestEvent {
    Began(usize),
    Ended(usize, TestResult),
}

/// Judges these tests, up to `at_once` at a time, on `jobs` processors in all.
fn run_stage(
    tests: &[(usize, &Test)],
    options: &SuiteOptions,
    at_once: usize,
    jobs: usize,
    tell: &mut dyn FnMut(TestEvent),
) {
    let (next, (events, received), workers) =
        (AtomicUsize::new(0), mpsc::channel(), at_once.min(tests.len()));
    std::thread::scope(|scope| {
        for _ in 0..workers {
            let (events, next) = (events.clone(), &next);
            scope.spawn(move || {
                pin_to_cpu();
                while let Some(&(index, test)) = tests.get(next.fetch_add(1, Ordering::Relaxed)) {
                    let _ = events.send(TestEvent::Began(index));
                    // Not even a fault of our own in one test may stop the rest.
                    let judged = catch_unwind(AssertUnwindSafe(|| {
                        trial::judge(test, options, jobs / workers)
                    }));
                    let result = judged.unwrap_or_else(|_| {
                        TestResult::new(
                            TestVerdict::Unjudged,
                            "prep-gdb has met a fault of its own",
                        )
                    });
                    let _ = events.send(TestEvent::Ended(index, result));
                }
            });
        }
        drop(events);
        received.into_iter().for_each(tell);
    });
}

/// Every test gets its [`TestEvent::Ended`], even after an interrupt.
pub fn run_all(
    tests: &[Test],
    options: &SuiteOptions,
    jobs: usize,
    tell: &mut dyn FnMut(TestEvent),
) {
    let stage_of = |test: &Test| match test.role {
        TestRole::Setup => 0,
        TestRole::Cleanup => 3,
        _ => 1 + usize::from(test.is_serial),
    };
    for (stage, at_once) in [1, jobs, 1, 1].into_iter().enumerate() {
        let tests: Vec<(usize, &Test)> =
            tests.iter().enumerate().filter(|(_, test)| stage_of(test) == stage).collect();
        run_stage(&tests, options, at_once, jobs, tell);
    }
}
