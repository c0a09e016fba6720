//! One test, and how to run it by itself.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::together::Together;
use crate::explore::Judge;
use crate::tracee::Launch;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum TestRole {
    #[default]
    Searched,
    /// Its framework does not run it, for this reason.
    Skipped(&'static str),
    /// It cannot be run, for this reason.
    Broken(String),
    /// It prepares something for other tests, or clears up after them. So it runs once, and natively.
    Setup,
    Cleanup,
}

/// What the framework says, in the output of a run, about the test that it was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    Ran,
    Skipped,
    /// It has run this many tests, or another one.
    RanOthers(usize),
    Nothing,
}

impl Word {
    /// For a framework that has reported on `count` tests.
    pub fn of(count: Option<usize>, expected: usize) -> Self {
        count.map_or(Self::Nothing, |count| {
            if count == expected { Self::Ran } else { Self::RanOthers(count) }
        })
    }
}

/// Reads the output of a run, from which colours have been taken.
pub type ReadWord = Arc<dyn Fn(&str) -> Word + Send + Sync>;

/// How a test stands to the others of its suite, each by its name.
#[derive(Clone, Default)]
pub struct Relations {
    /// It starts when these have ended, from the files that they have left.
    pub after: Vec<String>,
    /// It is not run if one of these has failed.
    pub setups: Vec<String>,
    /// These must run too if it does.
    pub cleanups: Vec<String>,
    /// No other test may run beside it.
    pub is_serial: bool,
    pub required_files: Vec<PathBuf>,
}

#[derive(Clone)]
pub struct Test {
    /// As its framework spells it.
    pub name: String,
    /// The name of its program, which stays the same from build to build.
    pub binary: String,
    /// Other programs of the project may have a test of the same name.
    pub is_one_of_many: bool,
    pub launch: Launch,
    pub role: TestRole,
    pub judge: Judge,
    pub timeout: Option<Duration>,
    pub relations: Relations,
    /// Its framework runs it in a thread of its own.
    pub has_harness: bool,
    pub read_word: ReadWord,
    /// One more argument, with which the framework says what it has run although the program has silenced it.
    pub insisting: Option<&'static str>,
    /// How its framework runs it in one process with others, and whether it is itself several tests that are run so.
    pub together: Option<Together>,
    pub is_group: bool,
    /// Its part of a suite's time, and what its earlier searches in this command have taken.
    pub weight: u32,
    pub spent: Option<Duration>,
}

impl Test {
    /// A whole program as one test.
    pub fn whole(name: String, launch: Launch) -> Self {
        Self {
            binary: launch.file.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            name,
            is_one_of_many: false,
            launch,
            role: TestRole::Searched,
            judge: Judge::default(),
            timeout: None,
            relations: Relations::default(),
            has_harness: false,
            read_word: Arc::new(|_| Word::Ran),
            insisting: None,
            together: None,
            is_group: false,
            weight: 1,
            spent: None,
        }
    }

    pub fn is_fixture(&self) -> bool {
        matches!(self.role, TestRole::Setup | TestRole::Cleanup)
    }

    /// Its name, after that of its program where it takes both to tell it from the others.
    pub fn title(&self) -> String {
        if self.is_one_of_many && self.binary != self.name {
            format!("{} {}", self.binary, self.name)
        } else {
            self.name.clone()
        }
    }
}
