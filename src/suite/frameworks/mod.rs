//! Recognising a program's test framework, and listing its tests. Each framework is one file.

mod catch2;
mod doctest;
mod googletest;
mod libtest;
mod wildcards;

use std::time::Duration;

use super::test::{RunOutput, Test, TestRole};
use crate::error::{Error, Result};
use crate::explore::native::NativeRun;
use crate::mapping::Image;
use crate::schedule::Outcome;
use crate::tracee::Launch;

const ALL: [&Framework; 4] =
    [&libtest::FRAMEWORK, &googletest::FRAMEWORK, &catch2::FRAMEWORK, &doctest::FRAMEWORK];

/// Listing takes milliseconds, unless the program ignores the request and does something else.
const LISTING_TIME: Duration = Duration::from_secs(60);

struct Framework {
    /// Whether a program has it. Stripping removes none of what this looks for.
    is_in: fn(&Image) -> bool,
    /// `None` if the program links the framework, but does not hand its arguments to it.
    list: fn(&TestProgram) -> Result<Option<Vec<TestEntry>>>,
    has_harness: bool,
    read_output: fn(&str) -> RunOutput,
}

struct TestEntry {
    name: String,
    /// All the arguments that run this test alone.
    arguments: Vec<Vec<u8>>,
    /// Why the framework would pass over it.
    skipped: Option<&'static str>,
}

/// A test program, with the user's arguments.
struct TestProgram<'a> {
    launch: &'a Launch,
    image: &'a Image,
}

impl TestProgram<'_> {
    fn has_argument(&self, wanted: &str) -> bool {
        self.launch.arguments[1..].iter().any(|argument| argument == wanted.as_bytes())
    }

    /// The user's arguments, and then these.
    fn arguments_with(&self, more: impl IntoIterator<Item: Into<String>>) -> Vec<Vec<u8>> {
        let more = more.into_iter().map(|word| word.into().into_bytes());
        self.launch.arguments[1..].iter().cloned().chain(more).collect()
    }

    /// What it prints with these arguments after the user's. `is_success` judges its exit status and that output.
    fn ask_if(&self, more: &[&str], is_success: fn(u8, &str) -> bool) -> Result<String> {
        let mut launch = self.launch.clone();
        launch.arguments.splice(1.., self.arguments_with(more.iter().copied()));
        let run = NativeRun::of(&launch, &[], LISTING_TIME)?;
        let output = String::from_utf8_lossy(&run.output).into_owned();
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

    fn ask(&self, more: &[&str]) -> Result<String> {
        self.ask_if(more, |status, _| status == 0)
    }
}

fn has_text(image: &Image, text: &str) -> bool {
    image.data_segments().any(|data| memchr::memmem::find(data, text.as_bytes()).is_some())
}

/// The tests of a program, which is one test if it has no framework that we know.
pub fn tests_of(whole: Test) -> Result<Vec<Test>> {
    let image = Image::open(&whole.launch.file).ok();
    let Some((image, framework)) = image
        .and_then(|image| Some((image, *ALL.iter().find(|framework| (framework.is_in)(image))?)))
    else {
        return Ok(vec![whole]);
    };
    let Some(entries) = (framework.list)(&TestProgram { launch: &whole.launch, image })? else {
        return Ok(vec![whole]);
    };
    let mut names = rustc_hash::FxHashSet::default();
    let single = |entry: TestEntry| {
        let mut test = Test {
            name: entry.name,
            role: entry.skipped.map_or(TestRole::Searched, TestRole::Skipped),
            has_harness: framework.has_harness,
            read_output: framework.read_output,
            ..whole.clone()
        };
        test.launch.arguments.splice(1.., entry.arguments);
        test
    };
    // Tests of one name can only be run together.
    Ok(entries.into_iter().filter(|entry| names.insert(entry.name.clone())).map(single).collect())
}
