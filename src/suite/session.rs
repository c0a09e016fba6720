//! One `prep-gdb test`: each test alone, then those that share something together, and then more of the same while `--total` lasts.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::queue::{TestEvent, run_all};
use super::result::{TestResult, TestVerdict};
use super::test::Test;
use super::together::{ORDERS, as_one, groups, shared_by};
use super::trial::{LEAST_SEARCH, SuiteContext, SuiteOptions, judge};
use crate::sys::requests;

/// Of the time that is left, the single tests get this many tenths, and each later round about half.
const FIRST_TENTHS: u32 = 7;
/// A test that runs changed code gets this many times the time of another.
const CHANGED_WEIGHT: u32 = 3;

/// Without `--total`, groups get as long as the single tests have taken, or this if it is more.
const LEAST_FOR_GROUPS: Duration = Duration::from_secs(60);

pub struct Session<'a> {
    pub tests: &'a [Test],
    pub options: &'a SuiteOptions,
    pub jobs: usize,
    /// It is told of each test by its title, and of each result that is news.
    pub tell: &'a mut dyn FnMut(&Test, Option<&TestResult>),
}

impl Session<'_> {
    /// `tenths` is their part of the time that is left.
    fn run_round(&mut self, tests: &[Test], tenths: u32, tells: bool) -> Vec<TestResult> {
        let (until, mut results) =
            (self.options.time_left().map(|left| Instant::now() + left * tenths / 10), Vec::new());
        run_all(tests, self.options, (self.jobs, until), &mut |event| match event {
            TestEvent::Began(index) => (self.tell)(&tests[index], None),
            TestEvent::Ended(index, result) => {
                if tells {
                    (self.tell)(&tests[index], Some(&result));
                }
                results.push((index, *result));
            }
        });
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// The failure of a group with as few of its tests as will do, and those tests.
    fn smallest(
        &self,
        mut members: Vec<usize>,
        mut failure: TestResult,
    ) -> (Vec<usize>, TestResult) {
        for left_out in members.clone() {
            let rest = Vec::from_iter(members.iter().copied().filter(|&at| at != left_out));
            let tests = Vec::from_iter(rest.iter().map(|&at| &self.tests[at]));
            let tries =
                as_one(&tests).take_while(|_| rest.len() > 1 && requests::pending().is_none());
            let mut results = tries.map(|test| {
                judge(
                    &test,
                    self.options,
                    &mut SuiteContext { jobs: self.jobs, ..SuiteContext::default() },
                )
            });
            if let Some(smaller) = results.find(|result| result.cause == failure.cause) {
                (members, failure) = (rest.clone(), smaller);
            }
        }
        (members, failure)
    }

    /// The results of the first groups, since hundreds of tests can share one thing.
    fn run_groups(&mut self, groups: &[Test], singles: &[TestResult]) -> Vec<TestResult> {
        if self.options.deadline.is_some() {
            return self.run_round(groups, 5, false);
        }
        let taken = singles.iter().map(|result| result.took).sum::<Duration>() / self.jobs as u32;
        let (until, mut results) = (Instant::now() + taken.max(LEAST_FOR_GROUPS), Vec::new());
        for part in
            groups.chunks(ORDERS as usize * self.jobs).take_while(|_| Instant::now() < until)
        {
            results.extend(self.run_round(part, 5, false));
        }
        if results.len() < groups.len() {
            crate::report::console::note(format!(
                "there was time for {} of {} ways to run tests that share something in one process; --total sets another bound",
                results.len(),
                groups.len()
            ));
        }
        results
    }

    fn search_together(&mut self, results: &mut [TestResult]) {
        let turn = results.iter().map(|result| result.total_runs).sum();
        let (mut members, mut tests) = (Vec::new(), Vec::new());
        for group in groups(self.tests, results, turn) {
            tests.extend(as_one(&Vec::from_iter(group.iter().map(|&at| &self.tests[at]))));
            members.resize(tests.len(), group);
        }
        for (group, result) in members.into_iter().zip(self.run_groups(&tests, results)) {
            results[group[0]].add_cost(&result);
            // An order of tests that always fails is one that some runs of the suite have.
            let is_news = |at: &usize| results[*at].failures().all(|own| own.cause != result.cause);
            if !matches!(result.verdict, TestVerdict::Fails | TestVerdict::AlwaysFails)
                || !group.iter().all(is_news)
            {
                continue;
            }
            let (group, failure) = self.smallest(group, result);
            let output = failure
                .bug()
                .map(|bug| String::from_utf8_lossy(&bug.output).into_owned())
                .unwrap_or_default();
            let has_failed = |at: &usize| {
                self.tests[*at]
                    .together
                    .is_some_and(|together| (together.has_failed)(&self.tests[*at].name, &output))
            };
            let victim = group.iter().copied().find(has_failed).unwrap_or(group[group.len() - 1]);
            let with = Vec::from_iter(
                group.iter().filter(|&&at| at != victim).map(|&at| self.tests[at].name.clone()),
            );
            let shared = shared_by(&Vec::from_iter(group.iter().map(|&at| &results[at])));
            let reason = format!(
                "{}; in one process with {}; they share {}",
                failure.reason,
                with.join(" and "),
                shared[..shared.len().min(4)].join(", ")
            );
            let is_known = failure.cause.as_ref().is_some_and(|cause| {
                self.options.settings.knows_failure(&self.tests[victim], cause)
            });
            results[victim].add_failures(TestResult {
                verdict: TestVerdict::Fails,
                reason,
                with,
                is_known,
                others: Vec::new(),
                ..failure
            });
            (self.tell)(&self.tests[victim], Some(&results[victim]));
        }
    }

    /// Gives the tests that still show new orders another search. Returns whether there was any, and time for it.
    fn search_further(&mut self, results: &mut [TestResult]) -> bool {
        let has_time = |at: usize| {
            self.options
                .time_of(&self.tests[at])
                .is_none_or(|time| results[at].took + LEAST_SEARCH < time)
        };
        let is_open = |&at: &usize| {
            results[at].shows_new_orders
                && has_time(at)
                && self.tests[at].relations.after.is_empty()
        };
        let mut open = Vec::from_iter((0..results.len()).filter(is_open));
        open.sort_by_key(|&at| (!results[at].has_changed, results[at].total_runs));
        open.truncate(
            self.options
                .time_left()
                .map_or(0, |left| (left.as_millis() / LEAST_SEARCH.as_millis() / 2) as usize),
        );
        let further = |&at: &usize| Test {
            weight: if results[at].has_changed { CHANGED_WEIGHT } else { 1 },
            spent: Some(results[at].took),
            ..self.tests[at].clone()
        };
        let tests = Vec::from_iter(open.iter().map(further));
        for (&at, result) in open.iter().zip(self.run_round(&tests, 6, false)) {
            results[at].add_cost(&result);
            results[at].shows_new_orders = result.shows_new_orders;
            results[at].add_findings(&result.findings);
            if result.cause.is_some() {
                results[at].add_failures(result);
                (self.tell)(&self.tests[at], Some(&results[at]));
            } else if [results[at].verdict, result.verdict]
                == [TestVerdict::Unjudged, TestVerdict::Passes]
            {
                (results[at].verdict, results[at].reason) = (result.verdict, result.reason);
                (self.tell)(&self.tests[at], Some(&results[at]));
            }
        }
        !open.is_empty()
    }

    /// The result of each test.
    pub fn run(&mut self) -> Vec<TestResult> {
        let ((done, waiting), left) = (mpsc::channel::<()>(), self.options.time_left());
        std::thread::scope(|scope| {
            // Whatever is under way by then ends as it does at Ctrl-C.
            scope.spawn(move || {
                left.is_some_and(|left| {
                    waiting.recv_timeout(left) == Err(mpsc::RecvTimeoutError::Timeout)
                })
                .then(requests::time_is_up)
            });
            let mut results = self.run_round(self.tests, FIRST_TENTHS, true);
            if requests::pending().is_none() {
                self.search_together(&mut results);
            }
            while requests::pending().is_none() && self.search_further(&mut results) {}
            drop(done);
            results
        })
    }
}
