//! `prep-gdb test` on whole suites, at the default budget.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::Value;

use crate::support::{Dir, prep_gdb};

const VERDICTS: [&str; 6] = ["passes", "fails", "timing", "always-fails", "unjudged", "skipped"];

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

pub fn test_all(field: &Path) {
    let heads: String = VERDICTS.iter().map(|verdict| format!("{verdict:>14}")).collect();
    println!("\n{:<18}{:>6}{heads}{:>10}", "whole suite", "tests", "seconds");
    for suite in ["googletest", "parking_lot", "crossbeam-channel", "old_parking_lot"] {
        let (began, package) = (Instant::now(), field.join(suite).join("crate"));
        let binaries =
            std::fs::read_dir(field.join(suite).join("bin")).expect("the suite is built").flatten();
        let tests = match package.exists() {
            true => results(&package, &["--cargo".into()]),
            false => binaries
                .flat_map(|binary| {
                    results(&field.join(suite), &["--".into(), binary.path().into()])
                })
                .collect(),
        };
        let count = |verdict: &str| tests.iter().filter(|test| test["verdict"] == verdict).count();
        let cells: String =
            VERDICTS.iter().map(|verdict| format!("{:>14}", count(verdict))).collect();
        println!("{suite:<18}{:>6}{cells}{:>10.0}", tests.len(), began.elapsed().as_secs_f64());
        for test in tests.iter().filter(|test| {
            ["fails", "always-fails", "unjudged"].iter().any(|verdict| test["verdict"] == *verdict)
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
