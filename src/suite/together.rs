//! Tests that disturb each other in one process. Only those that share something are searched together.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::result::{TestResult, TestVerdict};
use super::test::{Test, Word};

/// A larger group is searched in parts. Runners seldom run more tests at once.
const LARGEST_GROUP: usize = 8;
/// A runner that takes tests one by one is given so many orders, the first its own. A pair then keeps its order in
/// all of them once in a hundred times.
pub const ORDERS: u32 = 8;

/// How a framework runs several tests in one process.
#[derive(Clone, Copy)]
pub struct Together {
    /// All the arguments, from those that run each of the tests alone. An `order` above 0 is the seed of a shuffle.
    pub arguments: fn(tests: &[&Test], order: u32) -> Vec<Vec<u8>>,
    pub is_at_once: bool,
    /// Whether the output says that this test has failed.
    pub has_failed: fn(name: &str, output: &str) -> bool,
}

/// What all of these tests touch, and one may change.
pub fn shared_by<'a>(results: &[&'a TestResult]) -> Vec<&'a str> {
    let things =
        results.iter().flat_map(|result| &result.footprint).filter(|(_, changes)| **changes);
    let users = |thing: &String| {
        results.iter().filter(|result| result.footprint.contains_key(thing)).count()
    };
    Vec::from_iter(BTreeSet::from_iter(
        things.filter(|(thing, _)| users(thing) > 1).map(|(thing, _)| thing.as_str()),
    ))
}

/// The indices of tests that pass alone, in groups that share something. None is a part of another, the small ones come
/// first, and there are fewer groups than tests. `turn` changes how a large group is parted.
pub fn groups(tests: &[Test], results: &[TestResult], turn: u64) -> Vec<Vec<usize>> {
    let mut users = BTreeMap::<_, (Vec<usize>, bool)>::new();
    let passing = (0..tests.len())
        .filter(|&at| tests[at].together.is_some() && results[at].verdict == TestVerdict::Passes);
    for (at, (thing, changes)) in
        passing.flat_map(|at| results[at].footprint.iter().map(move |used| (at, used)))
    {
        let (all, is_changed) = users
            .entry((&tests[at].launch.file, &tests[at].launch.environment, thing))
            .or_default();
        all.push(at);
        *is_changed |= changes;
    }
    let shared = users
        .into_values()
        .filter(|(all, is_changed)| all.len() > 1 && *is_changed)
        .map(|(all, _)| all);
    let (mut shared, mut groups) =
        (Vec::from_iter(BTreeSet::from_iter(shared)), Vec::<Vec<usize>>::new());
    shared.sort_by_key(|all| (all.len() > LARGEST_GROUP, Reverse(all.len())));
    for mut all in shared {
        all.sort_by_key(|&at| crate::core::choice::scramble(turn << 32 | at as u64));
        for part in all.chunks(all.len().div_ceil(all.len().div_ceil(LARGEST_GROUP))) {
            if !groups.iter().any(|group| part.iter().all(|at| group.contains(at))) {
                groups.push(Vec::from_iter(BTreeSet::from_iter(part.iter().copied())));
            }
        }
    }
    groups.sort_by_key(Vec::len);
    groups.truncate(tests.len() - 1);
    groups
}

/// These tests as one, in each of the ways in which their runner could run them.
pub fn as_one(tests: &[&Test]) -> impl Iterator<Item = Test> {
    let together = tests[0].together.into_iter();
    together
        .flat_map(|together| {
            (0..if together.is_at_once { 1 } else { ORDERS }).map(move |order| (together, order))
        })
        .map(|(together, order)| {
            let mut test = Test {
                together: None,
                is_group: true,
                read_word: Arc::new(|_| Word::Ran),
                ..tests[0].clone()
            };
            test.name = Vec::from_iter(tests.iter().map(|test| test.name.as_str())).join(" + ");
            test.launch.arguments = (together.arguments)(tests, order);
            test
        })
}
