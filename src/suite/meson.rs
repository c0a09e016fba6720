//! The tests of a Meson build, from the listing that `meson setup` writes.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use regex::bytes::Regex;
use serde::Deserialize;

use super::test::{Relations, Test, TestRole};
use crate::error::{Context, Error, Result};
use crate::explore::{Expectations, Judge};
use crate::schedule::Criteria;
use crate::tracee::{Launch, find_program};

/// The status with which a test says that it has skipped itself.
const SKIP: u8 = 77;

#[derive(Deserialize)]
struct MesonTest {
    name: String,
    cmd: Vec<String>,
    env: BTreeMap<String, String>,
    workdir: Option<String>,
    timeout: Option<i64>,
    suite: Vec<String>,
    is_parallel: bool,
    protocol: String,
}

impl MesonTest {
    fn test(&self, all: &[Self], build: &Path, environment: &[Vec<u8>]) -> Result<Test> {
        let file = find_program(Path::new(self.cmd.first().map_or("", String::as_str)));
        let own = self.env.iter().map(|(name, value)| format!("{name}={value}").into_bytes());
        let folder = build.join(self.workdir.as_deref().unwrap_or_default());
        let own = own.chain([format!("PWD={}", folder.display()).into_bytes()]);
        let launch = Launch {
            file: file.clone().unwrap_or_default(),
            arguments: self.cmd.iter().cloned().map(String::into_bytes).collect(),
            environment: own.chain(environment.iter().cloned()).collect(),
            folder: Some(folder),
            ..Launch::default()
        };
        let is_tap = self.protocol == "tap";
        let fail_on_output = is_tap.then(|| r"^(?:not ok\b[^#\n]*$|Bail out!)".to_owned());
        let mut judge = Judge::new(Criteria { fail_on_output, ..Criteria::default() })?;
        let skip_output =
            is_tap.then(|| Regex::new(r"(?m)^1\.\.0\b")).transpose().context("cannot read TAP")?;
        judge.expectations =
            Expectations { skip_exit: Some(SKIP), skip_output, ..Expectations::default() };
        let is_unique = all.iter().filter(|other| other.name == self.name).count() == 1;
        let name = if is_unique {
            self.name.clone()
        } else {
            format!("{} / {}", self.suite.join("+"), self.name)
        };
        Ok(Test {
            role: file
                .map_or_else(|error| TestRole::Broken(error.to_string()), |_| TestRole::Searched),
            judge,
            timeout: self
                .timeout
                .filter(|&seconds| seconds > 0)
                .map(|seconds| Duration::from_secs(seconds as u64)),
            relations: Relations { is_serial: !self.is_parallel, ..Relations::default() },
            ..Test::whole(name, launch)
        })
    }
}

pub fn meson_tests(build: &Path, environment: &[Vec<u8>]) -> Result<Vec<Test>> {
    let (shown, listing) = (build.display(), build.join("meson-info/intro-tests.json"));
    let listing = std::fs::read(listing).map_err(|_| {
        Error::new(format!("{shown} is not a Meson build: it has no meson-info/intro-tests.json"))
            .help("give the folder that `meson setup` has made")
    })?;
    let all: Vec<MesonTest> = serde_json::from_slice(&listing)
        .with_context(|| format!("cannot read Meson's listing of {shown}"))?;
    let build = build.canonicalize().with_context(|| format!("cannot read {shown}"))?;
    all.iter().map(|test| test.test(&all, &build, environment)).collect()
}
