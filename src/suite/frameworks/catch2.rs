//! Catch2, in versions 2 and 3.

use std::sync::Arc;

use quick_xml::escape::unescape;

use super::wildcards::matches;
use super::{Framework, TestEntry, TestProgram, has_text, number_after};
use crate::error::Result;
use crate::suite::test::Test;
use crate::suite::test::Word;
use crate::suite::together::Together;

pub const FRAMEWORK: Framework = Framework {
    is_in: |image| {
        (has_text(image, "--list-reporters") && has_text(image, "--list-tags"))
            || image.dynamic_name("_ZN5Catch7AutoRegC").is_some()
    },
    list,
    has_harness: false,
    // Under Bazel, version 3 takes a filter, a shard and a report's path from these.
    unset: &["TESTBRIDGE_TEST_ONLY", "TEST_SHARD_INDEX", "TEST_TOTAL_SHARDS", "XML_OUTPUT_FILE"],
    insisting: None,
    together: Some(Together {
        arguments: together,
        is_at_once: false,
        has_failed: |name, output| output.contains(&format!("-\n{name}\n")),
    }),
};

fn together(tests: &[&Test], order: u32) -> Vec<Vec<u8>> {
    let kept = tests[0]
        .launch
        .arguments
        .iter()
        .filter(|word| !word.first().is_some_and(|first| b"\"~[".contains(first)));
    let names = Vec::from_iter(tests.iter().map(|test| format!("\"{}\"", escaped(&test.name))));
    let shuffle =
        ["--order".to_owned(), "rand".to_owned(), "--rng-seed".to_owned(), order.to_string()]
            .into_iter()
            .filter(|_| order > 0);
    kept.cloned()
        .chain([names.join(",")].into_iter().chain(shuffle).map(String::into_bytes))
        .collect()
}

/// Version 3 also fails when all its tests have skipped themselves, unless it is told not to.
const ALLOW_SKIPS: &str = "--allow-running-no-tests";
/// The options without a value, by their letters and by their long names. Any other is taken to have one.
const SHORT_SWITCHES: &str = "sbeia#";
const SWITCHES: [&str; 9] = [
    "--success",
    "--break",
    "--nothrow",
    "--invisibles",
    "--abort",
    "--filenames-as-tags",
    "--skip-benchmarks",
    "--benchmark-no-analysis",
    ALLOW_SKIPS,
];

/// The user's arguments, by what they do. Those that choose a reporter are left out.
#[derive(Default)]
struct Arguments {
    /// Names, tags, and files of those.
    specs: Vec<String>,
    order: Vec<String>,
    part: Option<usize>,
    parts: Option<usize>,
    /// What each test's run gets too.
    rest: Vec<String>,
}

impl Arguments {
    fn of(program: &TestProgram) -> Self {
        let (mut sorted, mut words) = (Self::default(), program.arguments().peekable());
        while let Some(word) = words.next() {
            let letters = word.strip_prefix('-').filter(|letters| !letters.starts_with('-'));
            let is_switch = SWITCHES.contains(&word.as_str())
                || letters.is_some_and(|letters| {
                    letters.chars().all(|letter| SHORT_SWITCHES.contains(letter))
                });
            let (option, joined) = word
                .split_once(['=', ':'])
                .map_or((&word[..], None), |(option, value)| (option, Some(value)));
            let takes_next = word.starts_with('-') && !is_switch && joined.is_none();
            let next = words.next_if(|next| takes_next && !next.starts_with('-'));
            let number = joined.or(next.as_deref()).and_then(|value| value.parse().ok());
            let list = match option {
                _ if !word.starts_with('-') => &mut sorted.specs,
                "-f" | "--input-file" => &mut sorted.specs,
                "--order" => &mut sorted.order,
                "--shard-index" | "--shard-count" => {
                    *(if option == "--shard-index" {
                        &mut sorted.part
                    } else {
                        &mut sorted.parts
                    }) = number;
                    continue;
                }
                "-r" | "--reporter" | "-o" | "--out" | "-v" | "--verbosity" => continue,
                _ => &mut sorted.rest,
            };
            list.extend([word.clone()].into_iter().chain(next));
        }
        let bazels = |name: &str| program.variable("BAZEL_TEST").and(program.variable(name));
        sorted.specs = bazels("TESTBRIDGE_TEST_ONLY").map_or(sorted.specs, |spec| vec![spec]);
        let number = |name: &str| bazels(name)?.parse().ok();
        (sorted.part, sorted.parts) = (
            number("TEST_SHARD_INDEX").or(sorted.part),
            number("TEST_TOTAL_SHARDS").or(sorted.parts),
        );
        sorted
    }
}

/// A test's name and, in version 3, all else that the listing says of it.
#[derive(Clone, PartialEq)]
struct Case {
    name: String,
    rest: String,
}

struct Catch2<'a> {
    program: &'a TestProgram<'a>,
    is_version_2: bool,
    given: Arguments,
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    Some(xml.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
}

fn escaped(name: &str) -> String {
    let escape =
        |(index, c): (usize, char)| match "\\,[]\"~".contains(c) || (index == 0 && c == '-') {
            true => format!("\\{c}"),
            false => c.to_string(),
        };
    name.chars().enumerate().map(escape).collect()
}

/// A star at either end of a name is a wildcard even if it is escaped, and case is ignored.
fn selects(name: &str, other: &str) -> bool {
    let has_star = name.starts_with('*') || name.ends_with('*');
    name.eq_ignore_ascii_case(other)
        || (has_star
            && matches(name.to_ascii_lowercase().as_bytes(), other.to_ascii_lowercase().as_bytes()))
}

fn word(output: &str, expected: usize) -> Word {
    let all_passed =
        output.rsplit_once("All tests passed (").and_then(|(_, rest)| number_after(rest, " in "));
    let counted = output
        .rsplit_once("\ntest cases:")
        .map(|(_, rest)| rest.lines().next().unwrap_or_default());
    let count = all_passed
        .or(counted.and_then(|line| number_after(line, "")))
        .or(output.contains("No tests ran").then_some(0));
    match Word::of(count, expected) {
        Word::Ran if counted.is_some_and(|line| line.ends_with("1 | 1 skipped")) => Word::Skipped,
        word => word,
    }
}

impl Catch2<'_> {
    fn cases(&self, selection: &[String]) -> Result<Vec<Case>> {
        let given = [&self.given.rest[..], selection].concat();
        if !self.is_version_2 {
            let listing = self.program.ask(&given, &["--list-tests", "-r", "xml"])?;
            let case = |xml: &str| {
                let (name, (rest, _)) = (element(xml, "Name")?, xml.split_once("</TestCase>")?);
                Some(Case {
                    name: unescape(name).map_or(name.into(), Into::into),
                    rest: rest.to_owned(),
                })
            };
            return Ok(listing.split("<TestCase>").skip(1).filter_map(case).collect());
        }
        // Its exit status is the number of tests.
        let listing =
            self.program.ask_if(&given, &["--list-test-names-only"], |status, listing| {
                usize::from(status) == listing.lines().count().min(255)
                    || (status > 0 && !listing.is_empty())
            })?;
        // A name that begins with `#` is printed in quotes.
        let case = |line: &str| {
            let quoted = line
                .strip_prefix('"')
                .filter(|rest| rest.starts_with('#'))
                .and_then(|rest| rest.strip_suffix('"'));
            Case { name: quoted.unwrap_or(line).to_owned(), rest: String::new() }
        };
        Ok(listing.lines().filter(|line| !line.is_empty()).map(case).collect())
    }

    /// The arguments that run a test alone, and how many tests those run all the same.
    fn selection(&self, case: &Case, all: &[Case]) -> Result<(Vec<String>, usize)> {
        let mut words = vec![format!("\"{}\"", escaped(&case.name))];
        let alike = Vec::from_iter(all.iter().filter(|other| selects(&case.name, &other.name)));
        if self.is_version_2 {
            let (twins, others): (Vec<&Case>, _) =
                alike.into_iter().partition(|other| selects(&other.name, &case.name));
            words.extend(others.iter().map(|other| format!("~\"{}\"", escaped(&other.name))));
            return Ok((words, twins.len()));
        }
        // With as many shards as there are tests of that name, each has one.
        if alike.len() > 1 {
            words.extend(["--order", "decl"].map(String::from));
            let alike = self.cases(&words)?;
            let place = alike.iter().position(|other| other == case).unwrap_or(0);
            words.extend([
                format!("--shard-count={}", alike.len()),
                format!("--shard-index={place}"),
            ]);
        }
        words.extend(
            (!self.given.rest.iter().any(|word| word == ALLOW_SKIPS))
                .then(|| ALLOW_SKIPS.to_owned()),
        );
        Ok((words, 1))
    }
}

/// Catch2's shards are stretches of the listing, and the first ones are longer by one.
fn shard(cases: Vec<Case>, part: usize, parts: usize) -> Vec<Case> {
    let start = |part: usize| part * (cases.len() / parts) + part.min(cases.len() % parts);
    cases.get(start(part)..start(part + 1)).unwrap_or_default().to_vec()
}

fn list(program: &TestProgram) -> Result<Option<Vec<TestEntry>>> {
    let is_version_2 = has_text(program.image, "--list-test-names-only");
    let catch = Catch2 { program, is_version_2, given: Arguments::of(program) };
    let Arguments { specs, order, part, parts, rest } = &catch.given;
    let declared = ["--order", "decl"].map(String::from).to_vec();
    let (visible, hidden) =
        (catch.cases(&declared)?, catch.cases(&[&declared[..], &["[.]".to_owned()]].concat())?);
    let is_plain = specs.is_empty() && order.is_empty();
    let wanted = if is_plain {
        visible.clone()
    } else {
        catch.cases(
            &[specs, if order.is_empty() { &declared } else { order }].map(Vec::as_slice).concat(),
        )?
    };
    let all = [&visible[..], &hidden].concat();
    let mut entries: Vec<TestEntry> = Vec::new();
    for case in shard(wanted, part.unwrap_or(0), parts.unwrap_or(1).max(1)) {
        let (selection, count) = catch.selection(&case, &all)?;
        let is_twin = |other: &&Case| other.name.eq_ignore_ascii_case(&case.name);
        let mut name = case.name.clone();
        if count > 1 {
            // Version 2 can only run them together.
            name = Vec::from_iter(all.iter().filter(is_twin).map(|twin| twin.name.as_str()))
                .join(", ");
        } else if let nth @ 1.. = all
            .iter()
            .take_while(|other| **other != case)
            .filter(|other| other.name == name)
            .count()
        {
            name = format!("{name} #{}", nth + 1);
        }
        let arguments = [&rest[..], &selection, &["-r", "console"].map(String::from)].concat();
        entries.push(TestEntry {
            name,
            arguments,
            skipped: None,
            read_word: Arc::new(move |output| word(output, count)),
        });
    }
    let hidden = hidden
        .into_iter()
        .filter(|_| specs.is_empty())
        .map(|case| TestEntry::skipped(case.name, "hidden"));
    Ok(Some(entries.into_iter().chain(hidden).collect()))
}
