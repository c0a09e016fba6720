//! The tests of a Cargo workspace.
//!
//! Cargo itself starts each test program, with prep-gdb as its runner. That runs nothing, and only says
//! which folder and variables it was given. So they are exactly Cargo's, whatever its configuration.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::frameworks::tests_of;
use super::test::{Test, TestRole};
use crate::engine::Live;
use crate::error::{Context, Error, Result};
use crate::sys::spawn;
use crate::tracee::{Launch, original_cpus};

/// The first argument of prep-gdb as Cargo's runner.
pub const DESCRIBE_TEST: &str = "--describe-test";

const TARGET_FLAGS: [&str; 11] = [
    "--lib",
    "--bin",
    "--bins",
    "--test",
    "--tests",
    "--example",
    "--examples",
    "--bench",
    "--benches",
    "--all-targets",
    "--doc",
];
const PACKAGE_FLAGS: [&str; 4] = ["-p", "--package", "--workspace", "--all"];

/// How Cargo has started a test program.
#[derive(Serialize, Deserialize)]
struct Described {
    words: Vec<OsString>,
    folder: OsString,
    variables: Vec<(OsString, OsString)>,
}

/// The line that prep-gdb prints as Cargo's runner.
pub fn describe_test(words: &[OsString]) -> Result<String> {
    let folder = std::env::current_dir().context("cannot find the test's folder")?.into();
    let described =
        Described { words: words.to_vec(), folder, variables: std::env::vars_os().collect() };
    Ok(serde_json::to_string(&described).context("cannot describe the test")? + "\n")
}

fn cargo(arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.args(arguments).stdin(Stdio::null());
    spawn::natively(&mut command, original_cpus());
    command
}

fn is_at_workspace_root() -> bool {
    let manifest =
        |more: &[&str]| cargo(&["locate-project"]).args(more).output().ok().map(|ran| ran.stdout);
    manifest(&[]) == manifest(&["--workspace"])
}

/// `tickets`, for a package's library, or `tickets::stress` for another of its targets.
fn binary_name(artifact: &Value) -> Option<String> {
    // A package id ends in `folder#version`, or in `#name@version` if the folder has another name.
    let (place, rest) = artifact["package_id"].as_str()?.rsplit_once('#')?;
    let package = rest.split_once('@').map_or(place.rsplit('/').next(), |(name, _)| Some(name))?;
    let (target, kind) =
        (artifact["target"]["name"].as_str()?, artifact["target"]["kind"][0].as_str()?);
    Some(match kind {
        "test" => format!("{package}::{target}"),
        "bin" | "bench" | "example" => format!("{package}::{kind}.{target}"),
        _ => package.to_owned(),
    })
}

/// Builds the tests that `cargo test` would with these arguments. Doc tests have no program to search, and are only counted.
pub fn cargo_tests(
    arguments: &[OsString],
    environment: &[Vec<u8>],
    live: Live,
) -> Result<(Vec<Test>, usize)> {
    let own =
        || arguments.iter().take_while(|word| *word != "--").map(|word| word.to_string_lossy());
    let has_any = |flags: &[&str]| {
        own().any(|word| {
            flags.iter().any(|flag| {
                word.split('=').next() == Some(flag) || (*flag == "-p" && word.starts_with(flag))
            })
        })
    };
    let is_everywhere =
        !has_any(&PACKAGE_FLAGS) && !has_any(&["--manifest-path"]) && is_at_workspace_root();
    let cargo_test = |more: &[&str]| {
        let mut command = cargo(&["test"]);
        command.args(more).args(is_everywhere.then_some("--workspace")).stderr(Stdio::inherit());
        command
    };
    let unbuilt = || Error::new("cargo could not build the tests");
    let mut command = cargo_test(&["--message-format=json-render-diagnostics"]);
    let mut doc_tests = 0;
    // `--tests` leaves the doc tests out, and also the examples, which tests may run.
    if !has_any(&TARGET_FLAGS) {
        let built =
            cargo_test(&["--no-run"]).args(arguments).status().context("cannot run cargo")?;
        built.success().then_some(()).ok_or_else(unbuilt)?;
        command.arg("--tests");
        let mut listing = cargo_test(&["--doc"]);
        listing
            .args(arguments)
            .args((own().count() == arguments.len()).then_some("--"))
            .arg("--list")
            .stderr(Stdio::null());
        let listing = listing.output().context("cannot run cargo")?.stdout;
        doc_tests =
            listing.split(|&byte| byte == b'\n').filter(|line| line.ends_with(b": test")).count();
    }
    // Cargo splits a runner at spaces, which this path never has.
    let runner = format!("/proc/{}/exe {DESCRIBE_TEST}", std::process::id());
    let runners =
        ["GNU", "MUSL"].map(|libc| format!("CARGO_TARGET_X86_64_UNKNOWN_LINUX_{libc}_RUNNER"));
    command.args(arguments).envs(runners.iter().map(|name| (name, &runner)));
    let ran = command.output().context("cannot run cargo")?;
    if !ran.status.success() {
        return Err(unbuilt());
    }
    let (mut names, mut tests) = (BTreeMap::new(), Vec::new());
    for line in ran.stdout.split(|&byte| byte == b'\n') {
        if let Ok(Described { words, folder, variables }) = serde_json::from_slice(line) {
            let is_cargos = |(name, value): &(OsString, OsString)| {
                std::env::var_os(name).as_ref() != Some(value)
                    && !runners.iter().any(|ours| name == ours.as_str())
            };
            let assignments = variables
                .into_iter()
                .filter(is_cargos)
                .map(|(name, value)| [name.into_vec(), value.into_vec()].join(&b'='));
            let launch = Launch {
                file: PathBuf::from(&folder).join(words.first().cloned().unwrap_or_default()),
                arguments: words.into_iter().map(OsString::into_vec).collect(),
                environment: assignments.chain(environment.iter().cloned()).collect(),
                folder: Some(folder.into()),
                errors: None,
                recorded: None,
            };
            let mut whole = Test { is_one_of_many: true, ..Test::whole(String::new(), launch) };
            whole.binary = names.get(&whole.launch.file).cloned().unwrap_or(whole.binary);
            whole.name = whole.binary.rsplit("::").next().unwrap_or_default().to_owned();
            let broken = |error: Error| {
                vec![Test { role: TestRole::Broken(error.to_string()), ..whole.clone() }]
            };
            tests.extend(tests_of(whole.clone(), live).unwrap_or_else(broken));
        } else if let Ok(artifact) = serde_json::from_slice::<Value>(line) {
            names.extend(
                artifact["executable"].as_str().map(PathBuf::from).zip(binary_name(&artifact)),
            );
        }
    }
    Ok((tests, doc_tests))
}
