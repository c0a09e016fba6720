//! Our list of a project's tests, and their plain results, are those of its own runner.
//! `PREP_GDB_CATCH2` names the prefix of another Catch2 than the system's.

use std::collections::BTreeMap;

use regex::Regex;

use crate::support::*;

/// For each test that has run, whether it has passed.
type Results = BTreeMap<String, bool>;

fn ours(dir: &Dir, variables: &str, rest: &str) -> Results {
    let ran = dir
        .shell(&format!("rm -f r.json; {variables} prep-gdb test --time 5 --report r.json {rest}"));
    assert!([0, 1].contains(&ran.status), "{variables} {rest}: {}{}", ran.out, ran.err);
    let tests = dir.json("r.json")["tests"].as_array().unwrap().clone();
    let ran = tests.iter().filter(|test| test["verdict"] != "skipped");
    ran.map(|test| (test["name"].as_str().unwrap().to_owned(), test["verdict"] == "passes"))
        .collect()
}

/// `pattern` finds each test in the runner's output, with its `name` and the `result` that is `good` or not.
fn theirs(dir: &Dir, command: &str, pattern: &str, good: &str) -> Results {
    let (output, pattern) = (dir.shell(command).out, Regex::new(pattern).unwrap());
    let result = |found: regex::Captures| {
        (
            quick_xml::escape::unescape(&found["name"]).unwrap().into_owned(),
            &found["result"] == good,
        )
    };
    let results = Results::from_iter(pattern.captures_iter(&output).map(result));
    assert!(!results.is_empty(), "{command}: {output}");
    results
}

#[test]
fn googletest() {
    let (dir, program) = (Dir::new(), build("suites/google.cpp", ""));
    let plain = "GTEST_FILTER=Plain.*:Some/*";
    for variables in [
        "GTEST_COLOR=1",
        "GTEST_BRIEF=1 GTEST_ALSO_RUN_DISABLED_TESTS=1",
        "GTEST_TOTAL_SHARDS=2 GTEST_SHARD_INDEX=1",
        "GTEST_TOTAL_SHARDS=2 GTEST_SHARD_INDEX=0 GTEST_REPEAT=2",
    ] {
        let command = format!("{plain} {variables} {program} --gtest_color=no --gtest_brief=0");
        let native = theirs(
            &dir,
            &command,
            r"(?m)^\[ +(?<result>OK|FAILED) +\] (?<name>[^ ,]+).*\(\d+ ms\)",
            "OK",
        );
        assert_eq!(
            ours(&dir, &format!("{plain} {variables}"), &format!("-- {program}")),
            native,
            "{variables}"
        );
    }
    dir.shell(&format!("GTEST_FILTER=Typo.* prep-gdb test -- {program}"))
        .expect(125)
        .says(&["no test was found"]);
    dir.run(&format!("test --filter File -- {program} --gtest_repeat=0"))
        .expect(125)
        .says(&["UNJUDGED"]);
}

#[test]
fn catch2() {
    let prefix = std::env::var("PREP_GDB_CATCH2").ok();
    let flags = prefix.as_ref().map(|at| {
        format!("-isystem{at}/include -L{at}/lib -Wl,-rpath,{at}/lib -lCatch2Main -lCatch2")
    });
    let (dir, program) = (Dir::new(), build("suites/catch_twins.cpp", &flags.unwrap_or_default()));
    let shards = prefix.map(|_| "--order decl --shard-count 2 --shard-index 1");
    let pattern =
        r#"(?s)<TestCase name="(?<name>[^"]*)".*?<OverallResult success="(?<result>\w+)""#;
    for arguments in
        ["", "[odd]", "two,three -s", "hidden", "~[odd] --rng-seed 5"].into_iter().chain(shards)
    {
        let mut native =
            theirs(&dir, &format!("set -f; {program} {arguments} -r xml"), pattern, "true");
        native.remove("skips");
        assert_eq!(
            ours(&dir, "set -f;", &format!("-- {program} {arguments} -r junit")),
            native,
            "{arguments}"
        );
    }
    let shard = |part: u32| ours(&dir, "", &format!("--shard {part}/3 -- {program} --order rand"));
    let shards = Vec::from_iter((1..=3).flat_map(shard));
    let all = ours(&dir, "", &format!("-- {program}"));
    assert_eq!((shards.len(), Results::from_iter(shards)), (all.len(), all));
}

#[test]
fn doctest() {
    let (dir, program) = (Dir::new(), build("suites/doc_twins.cpp", ""));
    let pattern = r#"(?s)<TestCase name="(?<name>[^"]*)"[^/>]*(?:/[^>][^/>]*)*>.*?test_case_success="(?<result>\w+)""#;
    for arguments in ["", "-sc=carry", "-ts=math -sce=carry", "-tc=ADDS", "--first=2 --last=3"] {
        let native = theirs(&dir, &format!("{program} {arguments} -r=xml"), pattern, "true");
        assert_eq!(
            ours(&dir, "", &format!("-- {program} {arguments} -m -r=xml")),
            native,
            "{arguments}"
        );
    }
}

#[test]
fn ctest() {
    let dir = Dir::new();
    let tests = [
        ("reads", "grep -q 42 made", "DEPENDS writes REQUIRED_FILES made"),
        ("writes", "echo 42 >made", "LABELS first"),
        (
            "latin1",
            r"printf 'ERROR in caf\351: broken'",
            r#"FAIL_REGULAR_EXPRESSION "ERROR.*broken""#,
        ),
        ("angles", "echo 'a <ok> [b]'", r#"PASS_REGULAR_EXPRESSION "\\<ok\\> [[]b[]]""#),
        ("unset", "test -z ${HOME+set}", r#"ENVIRONMENT_MODIFICATION "HOME=unset:""#),
        ("fill", "cp db full", "FIXTURES_SETUP Full FIXTURES_REQUIRED Db"),
        ("create", "echo 1 >db", "FIXTURES_SETUP Db"),
        ("query", "grep 1 full", "FIXTURES_REQUIRED Full"),
        ("drop", "rm db full", "FIXTURES_CLEANUP \"Db;Full\""),
    ];
    let add = |(name, script, properties): (&str, &str, &str)| {
        format!(
            "add_test(NAME {name} COMMAND sh -c [=[{script}]=])\nset_tests_properties({name} PROPERTIES {properties})\n"
        )
    };
    let head = "cmake_minimum_required(VERSION 3.22)\nproject(p NONE)\nenable_testing()\n";
    let debug_only = "add_test(NAME debug_only COMMAND false CONFIGURATIONS Debug)\n";
    dir.write("CMakeLists.txt", format!("{head}{}{debug_only}", tests.map(add).concat()));
    dir.shell("cmake -B build -G 'Ninja Multi-Config'").expect(0);
    dir.run("test --ctest build --filter writes").expect(125).says(&["--build-config"]);
    for (configuration, filter) in [("Debug", "."), ("Release", "query")] {
        let results = ours(
            &dir,
            "",
            &format!("--ctest build --build-config {configuration} --filter {filter}"),
        );
        assert!(!dir.path("build/made").exists());
        let command =
            format!("ctest --test-dir build -C {configuration} -R {filter}; rm -f build/made");
        assert_eq!(
            results,
            theirs(&dir, &command, r"Test +#\d+: (?<name>\w+) \.+[ *]+(?<result>\w+)", "Passed")
        );
    }
    // A test and the one that it depends on stay in one shard.
    let first =
        ours(&dir, "", "--ctest build --build-config Debug --filter 'reads|writes' --shard 1/2");
    assert_eq!(Vec::from_iter(first.into_values()), [true, true]);
}

#[test]
fn a_ctest_test_that_ctest_would_not_run_has_no_verdict() {
    let dir = Dir::new();
    dir.write(
        "CTestTestfile.cmake",
        "add_test(up false)\nadd_test(user true)\nadd_test(needy true)\nadd_test(lost true)\n\
         set_tests_properties(up PROPERTIES FIXTURES_SETUP f)\nset_tests_properties(user PROPERTIES FIXTURES_REQUIRED f)\n\
         set_tests_properties(needy PROPERTIES REQUIRED_FILES absent)\nset_tests_properties(lost PROPERTIES WORKING_DIRECTORY /absent)\n",
    );
    dir.run("test --ctest .").expect(1).says(&[
        "3 unjudged",
        "its fixture up",
        "which it requires",
        "working folder /absent",
    ]);
}

#[test]
fn cargo_builds_examples_and_runs_a_harness_of_ones_own_whole() {
    let dir = Dir::new();
    dir.write("Cargo.toml", "[package]\nname = \"p\"\nedition = \"2021\"\n[[test]]\nname = \"own\"\nharness = false\n[workspace]\n");
    dir.write("examples/demo.rs", "fn main() {}");
    dir.write(
        "src/lib.rs",
        "#[test] fn finds_demo() { assert!(std::env::current_exe().unwrap().parent().unwrap().join(\"../examples/demo\").exists()) }",
    );
    dir.write("tests/own.rs", "fn main() { [\"RUST_TEST_THREADS\", \"RUST_TEST_NOCAPTURE\"].map(std::env::var_os); panic!() }");
    let results = ours(&dir, "unset CARGO_TARGET_DIR;", "--cargo -- --offline -- --format terse");
    assert_eq!(
        results,
        Results::from([("finds_demo".to_owned(), true), ("own".to_owned(), false)])
    );
}

#[test]
fn listing_changes_no_file_and_a_test_that_exits_halfway_has_not_run() {
    let (dir, program) = (Dir::new(), build("suites/google_careless.cpp", ""));
    dir.write("precious", "");
    dir.run(&format!("test -- {program}")).expect(125).says(&["to its end"]);
    assert!(dir.path("precious").exists());
    assert_eq!(
        ours(&dir, "", &format!("-- {program} --gtest_filter=-*Exits")),
        [("Careless.Ends".to_owned(), true)].into()
    );
    dir.write("exits.rs", "#[test]\nfn exits() { std::process::exit(0) }\n");
    dir.shell("rustc --test exits.rs && prep-gdb test -- ./exits")
        .expect(125)
        .says(&["to its end"]);
}
