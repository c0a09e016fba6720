//! Recognising a program's test framework, and listing its tests. Each framework is one file.

mod boost;
mod catch2;
mod doctest;
mod glib;
mod googletest;
mod libtest;
mod wildcards;

use std::sync::Arc;
use std::time::Duration;

use super::test::{ReadWord, Test, TestRole, Word};
use super::together::Together;
use crate::engine::{Live, Setup};
use crate::error::{Error, Result};
use crate::explore::Expectations;
use crate::explore::output_of;
use crate::machine::{InputSource, SharedStdin};
use crate::mapping::Image;
use crate::schedule::Outcome;
use crate::tracee::Launch;

const ALL: [&Framework; 6] = [
    &libtest::FRAMEWORK,
    &googletest::FRAMEWORK,
    &catch2::FRAMEWORK,
    &doctest::FRAMEWORK,
    &boost::FRAMEWORK,
    &glib::FRAMEWORK,
];

/// Listing takes milliseconds, unless the program ignores the request and does something else.
const LISTING_TIME: Duration = Duration::from_secs(60);

struct Framework {
    /// Whether a program has it. Stripping removes none of what this looks for.
    is_in: fn(&Image) -> bool,
    /// `None` if the program links the framework, but does not hand its arguments to it.
    list: fn(&TestProgram) -> Result<Option<Vec<TestEntry>>>,
    has_harness: bool,
    /// The variables that choose tests, beside any arguments. They have their say in the listing, and none in a run.
    unset: &'static [&'static str],
    /// See [`Test::insisting`].
    insisting: Option<&'static str>,
    together: Option<Together>,
}

struct TestEntry {
    name: String,
    /// All the arguments that run this test alone.
    arguments: Vec<String>,
    /// Why the framework would pass over it.
    skipped: Option<&'static str>,
    read_word: ReadWord,
}

impl TestEntry {
    fn skipped(name: String, why: &'static str) -> Self {
        Self {
            name,
            arguments: Vec::new(),
            skipped: Some(why),
            read_word: Arc::new(|_| Word::Skipped),
        }
    }
}

/// A test program, with the user's arguments.
struct TestProgram<'a> {
    launch: &'a Launch,
    image: &'a Image,
    unset: &'static [&'static str],
    live: Live,
}

impl TestProgram<'_> {
    fn arguments(&self) -> impl Iterator<Item = String> {
        self.launch.arguments[1..].iter().map(|word| String::from_utf8_lossy(word).into_owned())
    }

    /// The value that it would find in its environment.
    fn variable(&self, name: &str) -> Option<String> {
        let mut given =
            self.launch.environment.iter().rev().map(|entry| String::from_utf8_lossy(entry));
        match given.find(|entry| entry.split('=').next() == Some(name)) {
            Some(entry) => entry.split_once('=').map(|(_, value)| value.to_owned()),
            None => std::env::var(name).ok(),
        }
    }

    /// The program with these arguments alone. One of the user's that is not UTF-8 gets its own bytes back.
    fn launch_with(&self, arguments: impl Iterator<Item = String>) -> Launch {
        let original = |word: String| {
            let given =
                self.launch.arguments.iter().find(|given| String::from_utf8_lossy(given) == word);
            given.cloned().unwrap_or(word.into_bytes())
        };
        let mut launch = self.launch.clone();
        launch.arguments.splice(1.., arguments.map(original));
        let set = self.unset.iter().filter(|name| self.variable(name).is_some());
        launch.environment.extend(set.map(|name| name.as_bytes().to_vec()));
        launch
    }

    /// What it prints with `more` after the `given` arguments. `is_success` judges its exit status and that output.
    fn ask_if(
        &self,
        given: &[String],
        more: &[&str],
        is_success: fn(u8, &str) -> bool,
    ) -> Result<String> {
        let launch =
            self.launch_with(given.iter().cloned().chain(more.iter().map(|&word| word.to_owned())));
        // Its `main` may do anything before it looks at its arguments.
        let supply = InputSource::with_stdin(SharedStdin::default());
        let setup = Setup { launch: launch.clone(), supply, ..Setup::default() };
        let run = output_of(setup.isolated(self.live), LISTING_TIME)?;
        let output = without_colours(&run.output);
        let ending = match run.outcome {
            Some(Outcome::Exit(status)) if is_success(status, &output) => return Ok(output),
            Some(outcome) => format!("ended with {outcome}"),
            None => "did not end".to_owned(),
        };
        let said = String::from_utf8_lossy(&run.all_output()).into_owned();
        let error = Error::new(format!(
            "cannot list the tests of {}: with {}, it {ending}",
            launch.file.display(),
            more.join(" ")
        ));
        Err(said
            .lines()
            .filter(|line| !line.trim().is_empty())
            .take(3)
            .fold(error, |error, line| error.detail("it said", line)))
    }

    fn ask(&self, given: &[String], more: &[&str]) -> Result<String> {
        self.ask_if(given, more, |status, _| status == 0)
    }
}

pub(super) fn without_colours(output: &[u8]) -> String {
    let text = String::from_utf8_lossy(output);
    let mut pieces = text.split("\x1b[");
    let after_colour = |piece: &str| piece.split_once('m').map_or("", |(_, rest)| rest).to_owned();
    pieces.next().map(str::to_owned).into_iter().chain(pieces.map(after_colour)).collect()
}

/// The number that follows the first `label`.
fn number_after(output: &str, label: &str) -> Option<usize> {
    output.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}

fn has_text(image: &Image, text: &str) -> bool {
    image.data_segments().any(|data| memchr::memmem::find(data, text.as_bytes()).is_some())
}

/// The tests of a program, which is one test if it has no framework that we know.
pub fn tests_of(whole: Test, live: Live) -> Result<Vec<Test>> {
    let image = Image::open(&whole.launch.file).ok();
    let Some((image, framework)) = image
        .and_then(|image| Some((image, *ALL.iter().find(|framework| (framework.is_in)(image))?)))
    else {
        return Ok(vec![whole]);
    };
    let program = TestProgram { launch: &whole.launch, image, unset: framework.unset, live };
    let Some(entries) = (framework.list)(&program)? else {
        return Ok(vec![whole]);
    };
    let (mut names, count) = (rustc_hash::FxHashSet::default(), entries.len());
    let single = |entry: TestEntry| Test {
        name: entry.name,
        launch: program.launch_with(entry.arguments.into_iter()),
        role: entry.skipped.map_or(TestRole::Searched, TestRole::Skipped),
        has_harness: framework.has_harness,
        read_word: entry.read_word,
        insisting: framework.insisting,
        together: framework.together.filter(|_| count > 1),
        ..whole.clone()
    };
    // Tests that have one name here can only be run together.
    Ok(entries.into_iter().filter(|entry| names.insert(entry.name.clone())).map(single).collect())
}

/// The tests of a build system, with each program that it runs just once in the place of its own tests. One stays whole
/// if others depend on it, or if it is judged by all that it prints.
pub fn tests_inside(all: &[Test], live: Live) -> Vec<Test> {
    let split = |whole: &Test| {
        let Expectations { must_print, is_inverted, .. } = &whole.judge.expectations;
        let is_apart = |other: &Test| {
            other.name == whole.name
                || (other.launch.file != whole.launch.file
                    && !other.relations.after.contains(&whole.name))
        };
        let may_split = whole.role == TestRole::Searched
            && must_print.is_none()
            && !is_inverted
            && all.iter().all(is_apart);
        let inner = may_split.then(|| {
            tests_of(
                Test { binary: whole.name.clone(), is_one_of_many: true, ..whole.clone() },
                live,
            )
            .ok()
        });
        inner.flatten().filter(|inner| inner.len() > 1).unwrap_or_else(|| vec![whole.clone()])
    };
    all.iter().flat_map(split).collect()
}
