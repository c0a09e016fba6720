//! The tests of a CMake build, from CTest's own listing. See cmake-properties(7).

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use regex::bytes::Regex;
use serde::Deserialize;
use serde_json::Value;

use super::test::{Test, TestRole};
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

/// The value of a variable after one entry of `ENVIRONMENT_MODIFICATION`. An unset one becomes empty.
fn modified(old: String, original: String, operation: &str, text: &str) -> String {
    let separator = match operation.split('_').next() {
        _ if old.is_empty() => "",
        Some("path") => ":",
        Some("cmake") => ";",
        _ => "",
    };
    match operation.rsplit('_').next() {
        Some("append") => format!("{old}{separator}{text}"),
        Some("prepend") => format!("{text}{separator}{old}"),
        Some("reset") => original,
        _ => text.to_owned(),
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

    /// One pattern for any of a property's. To CMake, braces are text, and the output is one line.
    fn pattern(&self, name: &str) -> Option<String> {
        let plain = |pattern: &&str| {
            pattern.replace("\\{", "{").replace("\\}", "}").replace('{', "\\{").replace('}', "\\}")
        };
        let all: Vec<String> = self.list(name).iter().map(plain).collect();
        (!all.is_empty()).then(|| format!("(?s-m){}", all.join("|")))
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
        let value = |assignments: &[String], name: &str| {
            let latest = assignments
                .iter()
                .rev()
                .find_map(|assignment| assignment.strip_prefix(name)?.strip_prefix('='));
            latest.map(str::to_owned).or(std::env::var(name).ok()).unwrap_or_default()
        };
        for change in self.list("ENVIRONMENT_MODIFICATION") {
            let Some((name, (operation, text))) =
                change.split_once('=').and_then(|(name, rest)| Some((name, rest.split_once(':')?)))
            else {
                continue;
            };
            let new =
                modified(value(&all, name), value(&all[..given.len()], name), operation, text);
            all.push(format!("{name}={new}"));
        }
        all
    }

    fn test(&self, build: &Path, environment: &[Vec<u8>]) -> Test {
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
                .map(String::into_bytes)
                .chain(environment.iter().cloned())
                .collect(),
            folder: Some(folder),
            recorded: None,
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
            is_serial: self.property("RUN_SERIAL") == true
                || !self.list("RESOURCE_LOCK").is_empty(),
            ..Test::whole(self.name.clone(), launch)
        }
    }
}

pub fn ctest_tests(build: &Path, environment: &[Vec<u8>]) -> Result<Vec<Test>> {
    let shown = build.display();
    if !build.join("CTestTestfile.cmake").is_file() {
        return Err(Error::new(format!(
            "{shown} is not a CMake build with tests: it has no CTestTestfile.cmake"
        ))
        .help("give the build folder of a project that calls enable_testing()"));
    }
    let build: PathBuf = build.canonicalize().with_context(|| format!("cannot read {shown}"))?;
    let mut command = Command::new("ctest");
    command
        .arg("--show-only=json-v1")
        .current_dir(&build)
        .stdin(Stdio::null())
        .stderr(Stdio::inherit());
    spawn::natively(&mut command, original_cpus());
    let ran = command.output().context("cannot run ctest")?;
    let listing: CtestListing = serde_json::from_slice(&ran.stdout)
        .with_context(|| format!("cannot read CTest's listing of {shown}"))?;
    Ok(listing.tests.iter().map(|entry| entry.test(&build, environment)).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn modifications_apply_in_order() {
        let entry = serde_json::json!({"name": "t", "properties": [
            {"name": "ENVIRONMENT", "value": ["A=1", "B=2"]},
            {"name": "ENVIRONMENT_MODIFICATION", "value": ["A=path_list_append:x", "A=string_prepend:y", "B=set:3", "B=reset:"]},
        ]});
        let all = serde_json::from_value::<super::CtestEntry>(entry).unwrap().environment();
        assert_eq!(all[2..], ["A=1:x", "A=y1:x", "B=3", "B=2"]);
    }
}
