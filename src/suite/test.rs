//! One test, and how to run it by itself.

use std::time::Duration;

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

/// What the output of a run that passed says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunOutput {
    Ran,
    SkippedItself,
    /// Its arguments have selected nothing.
    NotFound,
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
    /// No other test may run beside it.
    pub is_serial: bool,
    /// Its framework runs it in a thread of its own.
    pub has_harness: bool,
    pub read_output: fn(&str) -> RunOutput,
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
            is_serial: false,
            has_harness: false,
            read_output: |_| RunOutput::Ran,
        }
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
