//! `prep-gdb test` on whole suites, at the default budget.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::Value;

use crate::support::{Dir, prep_gdb};

const SUITES: [&str; 8] = [
    "googletest",
    "parking_lot",
    "crossbeam-channel",
    "old_parking_lot",
    "rayon-core",
    "async-channel",
    "futures-channel",
    "concurrency-kit",
];
const VERDICTS: [&str; 7] =
    ["passes", "fails", "timing", "fragile", "always-fails", "unjudged", "skipped"];

/// The tests of one command's report. It may take longer than a test's command is given.
fn results(folder: &Path, arguments: &[OsString]) -> Vec<Value> {
    let dir = Dir::new();
    let mut command = Command::new(prep_gdb());
    command
        .arg("test")
        .arg("--races")
        .arg(dir.path("races"))
        .arg("--report")
        .arg(dir.path("report.json"));
    command
        .args(arguments)
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", "../target")
        .stdout(Stdio::null());
    command.status().expect("prep-gdb starts");
    dir.json("report.json")["tests"].as_array().expect("a list").clone()
}

fn results_of(suite: &Path) -> Vec<Value> {
    let (package, bin) = (suite.join("crate"), suite.join("bin"));
    if package.exists() {
        return results(&package, &["--cargo".into()]);
    }
    let commands = std::fs::read_to_string(suite.join("commands")).unwrap_or_else(|_| {
        let binaries = std::fs::read_dir(&bin).expect("the suite is built").flatten();
        binaries.map(|binary| format!("{}\n", binary.file_name().display())).collect()
    });
    let run = |line: &str| {
        results(suite, &Vec::from_iter(format!("-- bin/{line}").split(' ').map(OsString::from)))
    };
    commands.lines().flat_map(run).collect()
}

/// Of the tests with threads that pass.
fn median(tests: &[Value], key: &str) -> u64 {
    let concurrent =
        tests.iter().filter(|test| test["verdict"] == "passes" && test["runs"].as_u64() > Some(1));
    let mut values = Vec::from_iter(concurrent.filter_map(|test| test[key].as_u64()));
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or(0)
}

pub fn test_all(field: &Path, is_chosen: impl Fn(&str) -> bool) {
    let heads: String = VERDICTS.iter().map(|verdict| format!("{verdict:>14}")).collect();
    println!(
        "\n{:<18}{:>6}{heads}{:>10}{:>14}{:>18}",
        "whole suite", "tests", "seconds", "median runs", "median switches"
    );
    for suite in SUITES
        .into_iter()
        .filter(|suite| is_chosen("whole") || is_chosen(&format!("whole-{suite}")))
    {
        let (began, tests) = (Instant::now(), results_of(&field.join(suite)));
        let count = |verdict: &str| tests.iter().filter(|test| test["verdict"] == verdict).count();
        let cells: String =
            VERDICTS.iter().map(|verdict| format!("{:>14}", count(verdict))).collect();
        let [runs, switches] = ["runs", "total_switches"].map(|key| median(&tests, key));
        println!(
            "{suite:<18}{:>6}{cells}{:>10.0}{runs:>14}{switches:>18}",
            tests.len(),
            began.elapsed().as_secs_f64()
        );
        for test in tests.iter().filter(|test| {
            ["fails", "fragile", "always-fails", "unjudged"]
                .iter()
                .any(|verdict| test["verdict"] == *verdict)
        }) {
            println!(
                "  {} {}: {}, {}",
                test["binary"], test["name"], test["verdict"], test["reason"]
            );
            for operation in test["deciding"].as_array().into_iter().flatten() {
                println!("    decided at {}:{}", operation["file"], operation["line"]);
            }
        }
    }
}
