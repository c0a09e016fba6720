//! The tests of a CMake build, from CTest's own listing. See cmake-properties(7).

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use regex::bytes::Regex;
use serde::Deserialize;
use serde_json::Value;

use super::cmake_pattern::translate;
use super::test::{Relations, Test, TestRole};
use crate::error::{Context, Error, Result};
use crate::explore::{Expectations, Judge};
use crate::schedule::Criteria;
use crate::sys::spawn;
use crate::tracee::{Launch, find_program, original_cpus};

#[derive(Deserialize)]
struct CtestListing {
    tests: Vec<CtestEntry>,
}

#[derive(Deserialize)]
struct CtestEntry {
    name: String,
    /// Missing if its program has not been built.
    #[serde(default)]
    command: Vec<String>,
    #[serde(default)]
    properties: Vec<Property>,
}

#[derive(Deserialize)]
struct Property {
    name: String,
    value: Value,
}

/// The value of a variable after one entry of `ENVIRONMENT_MODIFICATION`, or `None` if it is then unset.
fn modified(
    old: Option<String>,
    original: Option<String>,
    operation: &str,
    text: &str,
) -> Option<String> {
    let old = old.unwrap_or_default();
    let separator = match operation.split('_').next() {
        _ if old.is_empty() => "",
        Some("path") => ":",
        Some("cmake") => ";",
        _ => "",
    };
    match operation.rsplit('_').next() {
        Some("append") => Some(format!("{old}{separator}{text}")),
        Some("prepend") => Some(format!("{text}{separator}{old}")),
        Some("reset") => original,
        Some("unset") => None,
        _ => Some(text.to_owned()),
    }
}

impl CtestEntry {
    fn property(&self, name: &str) -> &Value {
        self.properties
            .iter()
            .find(|property| property.name == name)
            .map_or(&Value::Null, |property| &property.value)
    }

    fn list(&self, name: &str) -> Vec<&str> {
        self.property(name).as_array().into_iter().flatten().filter_map(Value::as_str).collect()
    }

    /// One pattern for any of a property's.
    fn pattern(&self, name: &str) -> Option<String> {
        let all: Vec<String> = self.list(name).into_iter().map(translate).collect();
        (!all.is_empty()).then(|| all.join("|"))
    }

    fn judge(&self) -> Result<Judge> {
        let compiled = |name: &str| {
            self.pattern(name)
                .map(|pattern| Regex::new(&pattern))
                .transpose()
                .with_context(|| format!("cannot read its {name}"))
        };
        let mut judge = Judge::new(Criteria {
            fail_on_output: self.pattern("FAIL_REGULAR_EXPRESSION"),
            ..Criteria::default()
        })?;
        judge.expectations = Expectations {
            must_print: compiled("PASS_REGULAR_EXPRESSION")?,
            is_inverted: self.property("WILL_FAIL") == true,
            skip_exit: self.property("SKIP_RETURN_CODE").as_u64().map(|status| status as u8),
            skip_output: compiled("SKIP_REGULAR_EXPRESSION")?,
        };
        Ok(judge)
    }

    fn environment(&self) -> Vec<String> {
        let given = self.list("ENVIRONMENT");
        let mut all: Vec<String> = given.iter().map(|&assignment| assignment.to_owned()).collect();
        let value = |assignments: &[String], name: &str| match assignments
            .iter()
            .rfind(|entry| entry.split('=').next() == Some(name))
        {
            Some(entry) => entry.split_once('=').map(|(_, value)| value.to_owned()),
            None => std::env::var(name).ok(),
        };
        for change in self.list("ENVIRONMENT_MODIFICATION") {
            let Some((name, (operation, text))) =
                change.split_once('=').and_then(|(name, rest)| Some((name, rest.split_once(':')?)))
            else {
                continue;
            };
            let new =
                modified(value(&all, name), value(&all[..given.len()], name), operation, text);
            all.push(new.map_or_else(|| name.to_owned(), |new| format!("{name}={new}")));
        }
        all
    }

    fn relations(&self, all: &[Self], folder: &Path) -> Relations {
        let sharing = |own: &str, theirs: &str| -> Vec<String> {
            let own = self.list(own);
            let shares = |other: &&Self| {
                other.name != self.name && other.list(theirs).iter().any(|name| own.contains(name))
            };
            all.iter()
                .take_while(|_| !own.is_empty())
                .filter(shares)
                .map(|other| other.name.clone())
                .collect()
        };
        let setups = sharing("FIXTURES_REQUIRED", "FIXTURES_SETUP");
        let users = ["FIXTURES_REQUIRED", "FIXTURES_SETUP"]
            .map(|theirs| sharing("FIXTURES_CLEANUP", theirs));
        let depends = self.list("DEPENDS").into_iter().map(String::from);
        Relations {
            after: depends.chain(setups.clone()).chain(users.concat()).collect(),
            setups,
            cleanups: sharing("FIXTURES_REQUIRED", "FIXTURES_CLEANUP"),
            is_serial: self.property("RUN_SERIAL") == true
                || !self.list("RESOURCE_LOCK").is_empty(),
            required_files: self
                .list("REQUIRED_FILES")
                .iter()
                .map(|file| folder.join(file))
                .collect(),
        }
    }

    fn test(&self, all: &[Self], build: &Path, environment: &[Vec<u8>]) -> Test {
        let folder = build.join(self.property("WORKING_DIRECTORY").as_str().unwrap_or_default());
        let program = self
            .command
            .first()
            .map(|word| if word.contains('/') { folder.join(word) } else { word.into() });
        let file = program
            .ok_or_else(|| Error::new("its program has not been built"))
            .and_then(|program| find_program(&program));
        let launch = Launch {
            file: file.clone().unwrap_or_default(),
            arguments: self.command.iter().cloned().map(String::into_bytes).collect(),
            environment: self
                .environment()
                .into_iter()
                .chain([format!("PWD={}", folder.display())])
                .map(String::into_bytes)
                .chain(environment.iter().cloned())
                .collect(),
            folder: Some(folder.clone()),
            ..Launch::default()
        };
        let judge = self.judge();
        let role = match file.and(judge.clone()) {
            _ if self.property("DISABLED") == true => TestRole::Skipped("disabled"),
            Err(error) => TestRole::Broken(error.to_string()),
            _ if !self.list("FIXTURES_SETUP").is_empty() => TestRole::Setup,
            _ if !self.list("FIXTURES_CLEANUP").is_empty() => TestRole::Cleanup,
            _ => TestRole::Searched,
        };
        let seconds =
            self.property("TIMEOUT").as_f64().filter(|&seconds| seconds > 0.0 && seconds < 1e9);
        Test {
            role,
            judge: judge.unwrap_or_default(),
            timeout: seconds.map(Duration::from_secs_f64),
            relations: self.relations(all, &folder),
            ..Test::whole(self.name.clone(), launch)
        }
    }
}

fn ask_ctest(build: &Path, configuration: Option<&str>, question: &str) -> Result<Vec<u8>> {
    let mut command = Command::new("ctest");
    command.arg(question).args(configuration.into_iter().flat_map(|name| ["-C", name]));
    command.current_dir(build).stdin(Stdio::null());
    spawn::natively(&mut command, original_cpus());
    let ran = command.output().context("cannot run ctest")?;
    let said = String::from_utf8_lossy(&ran.stderr);
    let failure = || {
        Error::new(format!("ctest cannot list the tests of {}", build.display()))
            .detail("it said", said.trim())
    };
    ran.status.success().then_some(ran.stdout).ok_or_else(failure)
}

pub fn ctest_tests(
    build: &Path,
    configuration: Option<&str>,
    environment: &[Vec<u8>],
) -> Result<Vec<Test>> {
    let shown = build.display();
    if !build.join("CTestTestfile.cmake").is_file() {
        return Err(Error::new(format!(
            "{shown} is not a CMake build with tests: it has no CTestTestfile.cmake"
        ))
        .help("give the build folder of a project that calls enable_testing()"));
    }
    let build: PathBuf = build.canonicalize().with_context(|| format!("cannot read {shown}"))?;
    let listing: CtestListing =
        serde_json::from_slice(&ask_ctest(&build, configuration, "--show-only=json-v1")?)
            .with_context(|| format!("cannot read CTest's listing of {shown}"))?;
    let mut tests = Vec::from_iter(
        listing.tests.iter().map(|entry| entry.test(&listing.tests, &build, environment)),
    );
    // That listing leaves out the tests that this configuration does not have, which CTest reports as not run.
    let names =
        String::from_utf8_lossy(&ask_ctest(&build, configuration, "--show-only")?).into_owned();
    let numbered = names
        .lines()
        .filter_map(|line| line.trim_start().strip_prefix("Test")?.trim_start().strip_prefix('#'));
    let listed = BTreeSet::from_iter(listing.tests.iter().map(|entry| entry.name.as_str()));
    for name in
        numbered.filter_map(|line| Some(line.split_once(": ")?.1.trim_end_matches(" (Disabled)")))
    {
        let role = TestRole::Broken(
            "it is not in this configuration; name one with --build-config".to_owned(),
        );
        tests.extend(
            (!listed.contains(name))
                .then(|| Test { role, ..Test::whole(name.to_owned(), Launch::default()) }),
        );
    }
    Ok(tests)
}

#[cfg(test)]
mod tests {
    #[test]
    fn modifications_apply_in_order() {
        let entry = serde_json::json!({"name": "t", "properties": [
            {"name": "ENVIRONMENT", "value": ["A=1", "B=2"]},
            {"name": "ENVIRONMENT_MODIFICATION", "value": ["A=path_list_append:x", "A=string_prepend:y", "B=set:3", "B=reset:", "A=unset:", "A=string_append:z"]},
        ]});
        let all = serde_json::from_value::<super::CtestEntry>(entry).unwrap().environment();
        assert_eq!(all[2..], ["A=1:x", "A=y1:x", "B=3", "B=2", "A", "A=z"]);
    }
}
