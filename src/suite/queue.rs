//! Sharing the processors among the tests, in an order that their relations allow.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use super::result::{TestResult, TestVerdict};
use super::selection::{chains, related};
use super::test::Test;
use super::trial::{self, SuiteContext, SuiteOptions};
use crate::files::SharedOverlay;
use crate::tracee::pin_to_cpu;
use std::time::{Duration, Instant};

/// Each has the test's index.
pub enum TestEvent {
    Began(usize),
    Ended(usize, Box<TestResult>),
}

struct Queue<'a> {
    tests: &'a [Test],
    after: Vec<Vec<usize>>,
    setups: Vec<Vec<usize>>,
    chains: Vec<usize>,
    /// By chain: the files that its tests have left so far.
    files: Vec<Option<SharedOverlay>>,
    waiting: Vec<usize>,
    running: Vec<usize>,
    verdicts: Vec<Option<TestVerdict>>,
}

impl Queue<'_> {
    /// A fixture changes the real files under the runs of any other test.
    fn runs_alone(&self, test: usize) -> bool {
        self.tests[test].relations.is_serial || self.tests[test].is_fixture()
    }

    /// Takes the next test that can start now. One that runs alone waits until no other can.
    fn next(&mut self) -> Option<usize> {
        let is_ready = |test: usize| {
            self.after[test].iter().all(|&earlier| self.verdicts[earlier].is_some())
                && self.running.iter().all(|&other| {
                    self.chains[other] != self.chains[test] && !self.runs_alone(other)
                })
        };
        let mut place =
            self.waiting.iter().position(|&test| !self.runs_alone(test) && is_ready(test));
        if place.is_none() && self.running.is_empty() && !self.waiting.is_empty() {
            // If none is ready, they wait for each other in a circle.
            place = self.waiting.iter().position(|&test| is_ready(test)).or(Some(0));
        }
        let test = self.waiting.remove(place?);
        self.running.push(test);
        Some(test)
    }

    fn surroundings(&self, test: usize, jobs: usize, time: Option<Duration>) -> SuiteContext {
        let has_failed = |setup: &&usize| {
            self.verdicts[**setup].is_some_and(|verdict| {
                !matches!(verdict, TestVerdict::Passes | TestVerdict::Skipped)
            })
        };
        let weights: u32 =
            self.waiting.iter().chain([&test]).map(|&other| self.tests[other].weight).sum();
        SuiteContext {
            share: time.map(|time| time * self.tests[test].weight / weights),
            jobs,
            files: self.files[self.chains[test]].clone(),
            leaves_files: self.waiting.iter().any(|&other| self.chains[other] == self.chains[test]),
            failed_setup: self.setups[test]
                .iter()
                .find(has_failed)
                .map(|&setup| self.tests[setup].name.clone()),
        }
    }
}

/// Every test gets its [`TestEvent::Ended`], even after an interrupt. Their searches share the time `until` then.
pub fn run_all(
    tests: &[Test],
    options: &SuiteOptions,
    (jobs, until): (usize, Option<Instant>),
    tell: &mut dyn FnMut(TestEvent),
) {
    let mut queue = Queue {
        tests,
        after: related(tests, |test| &test.relations.after),
        setups: related(tests, |test| &test.relations.setups),
        chains: chains(tests),
        files: vec![None; tests.len()],
        waiting: (0..tests.len()).collect(),
        running: Vec::new(),
        verdicts: vec![None; tests.len()],
    };
    let together = (0..tests.len()).filter(|&test| !queue.runs_alone(test)).count();
    let (at_once, (ended, endings)) = (jobs.min(together).max(1), mpsc::channel());
    std::thread::scope(|scope| {
        loop {
            while queue.running.len() < at_once
                && let Some(index) = queue.next()
            {
                let share = if queue.runs_alone(index) { jobs } else { jobs / at_once };
                let lanes = at_once.min(queue.waiting.len() + 1) as u32;
                let time =
                    until.map(|until| until.saturating_duration_since(Instant::now()) * lanes);
                let (ended, mut around) = (ended.clone(), queue.surroundings(index, share, time));
                tell(TestEvent::Began(index));
                let judge = move || {
                    pin_to_cpu();
                    // Not even a fault of our own in one test may stop the rest.
                    let judged = catch_unwind(AssertUnwindSafe(|| {
                        trial::judge(&tests[index], options, &mut around)
                    }));
                    let fault = |_| {
                        TestResult::new(
                            TestVerdict::Unjudged,
                            "prep-gdb has met a fault of its own",
                        )
                    };
                    (index, judged.unwrap_or_else(fault), around.files)
                };
                // The inner thread gives its processor up as it ends, before the next test looks for one.
                scope.spawn(move || {
                    std::thread::scope(|inner| {
                        inner.spawn(judge).join().map(|end| drop(ended.send(end)))
                    })
                });
            }
            let Some((index, result, files)) =
                (!queue.running.is_empty()).then(|| endings.recv().ok()).flatten()
            else {
                break;
            };
            queue.running.retain(|&test| test != index);
            (queue.verdicts[index], queue.files[queue.chains[index]]) =
                (Some(result.verdict), files);
            tell(TestEvent::Ended(index, result.into()));
        }
    });
}
