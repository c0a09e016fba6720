//! Which of a suite's tests a command runs.

use std::collections::BTreeMap;

use regex::Regex;

use super::test::Test;
use crate::error::{Error, Result};
use crate::report::count;

/// For each test, the tests of a list of its names, by their indices.
pub(super) fn related(tests: &[Test], names: fn(&Test) -> &[String]) -> Vec<Vec<usize>> {
    let index: BTreeMap<&String, usize> = tests.iter().map(|test| &test.name).zip(0..).collect();
    let indices = |test| names(test).iter().filter_map(|name| index.get(name).copied()).collect();
    tests.iter().map(indices).collect()
}

/// For each test, the first of its *chain*: the tests that come after one another, and so share their files.
/// Fixtures change the real files, and are in no chain.
pub(super) fn chains(tests: &[Test]) -> Vec<usize> {
    let mut first: Vec<usize> = (0..tests.len()).collect();
    for (later, earlier) in related(tests, |test| &test.relations.after).into_iter().enumerate() {
        for earlier in
            earlier.into_iter().filter(|&at| !tests[at].is_fixture() && !tests[later].is_fixture())
        {
            let (kept, merged) =
                (first[earlier].min(first[later]), first[earlier].max(first[later]));
            first.iter_mut().filter(|chain| **chain == merged).for_each(|chain| *chain = kept);
        }
    }
    first
}

/// The tests that the filter and the shard leave, with the fixtures that those need. Shards go by the order of
/// the names, since some frameworks list their tests in another order each time.
pub fn select(
    all: &[Test],
    filter: Option<&Regex>,
    shard: Option<(u64, u64)>,
) -> Result<Vec<Test>> {
    let is_wanted = |test: &Test| {
        filter.is_none_or(|filter| filter.is_match(&test.name) || filter.is_match(&test.title()))
    };
    let mut chosen: Vec<bool> = all.iter().map(is_wanted).collect();
    if !chosen.contains(&true) {
        return Err(Error::new(match filter {
            Some(filter) if !all.is_empty() => {
                format!("none of {} matches --filter {filter}", count(all.len() as u64, "test"))
            }
            _ => "no test was found".to_owned(),
        }));
    }
    let needs = [
        related(all, |test| &test.relations.setups),
        related(all, |test| &test.relations.cleanups),
    ];
    if let Some((part, parts)) = shard {
        let chains = chains(all);
        let shared_out = (0..all.len()).filter(|&at| chosen[at] && !all[at].is_fixture());
        let by_name: BTreeMap<_, _> =
            shared_out.map(|at| ((all[chains[at]].title(), chains[at]), ())).collect();
        let number: BTreeMap<usize, u64> =
            by_name.into_keys().map(|(_, chain)| chain).zip(1..).collect();
        for (at, is_chosen) in chosen.iter_mut().enumerate() {
            // A fixture goes where it is needed, and one that nobody needs to the first part.
            let is_needed = || needs.iter().flatten().any(|fixtures| fixtures.contains(&at));
            let number = number.get(&chains[at]).copied().or_else(|| (!is_needed()).then_some(1));
            *is_chosen &= number.is_some_and(|number| number % parts == part % parts);
        }
    }
    let mut waiting: Vec<usize> = (0..all.len()).filter(|&at| chosen[at]).collect();
    while let Some(test) = waiting.pop() {
        let fixtures = needs.iter().flat_map(|needs| &needs[test]);
        waiting.extend(fixtures.filter(|&&fixture| !std::mem::replace(&mut chosen[fixture], true)));
    }
    Ok(all
        .iter()
        .zip(chosen)
        .filter(|(_, is_chosen)| *is_chosen)
        .map(|(test, _)| test.clone())
        .collect())
}
