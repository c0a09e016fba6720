//! `prep-gdb test`.

use std::collections::BTreeMap;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

/// The tests of a report, by their names.
fn results(dir: &Dir) -> BTreeMap<String, Value> {
    let tests = dir.json("r.json")["tests"].as_array().unwrap().clone();
    tests.into_iter().map(|test| (test["name"].as_str().unwrap().to_owned(), test)).collect()
}

#[track_caller]
fn assert_verdicts(dir: &Dir, wanted: &[(&str, &str)]) -> BTreeMap<String, Value> {
    let all = results(dir);
    let found = all.iter().map(|(name, test)| (name.as_str(), test["verdict"].as_str().unwrap()));
    assert_eq!(BTreeMap::from_iter(found), BTreeMap::from_iter(wanted.iter().copied()), "{all:#?}");
    all
}

/// Runs the command that was printed for a test, to its failure.
fn open(dir: &Dir, test: &Value) -> Ran {
    finish(dir.tool("sh", &["-c", test["command"].as_str().unwrap()]), b"continue\ncontinue\n")
}

/// Each bug here is found within its first runs.
const TEST: &str = "test --time 4 --report r.json";

#[test]
fn googletest_gets_every_verdict_and_every_report() {
    let (dir, program) = (Dir::new(), build("suites/google.cpp", ""));
    let line = marked("suites/shared.h", "store");
    let mut command = dir.command(&format!("{TEST} --junit r.xml --html r.html -- {program}"));
    command.env("GITHUB_ACTIONS", "true");
    let ran = finish(command, b"").expect(1).never_says("\x1b");
    let all = assert_verdicts(
        &dir,
        &[
            ("Tickets.Two", "fails"),
            ("Tickets.Three", "fails"),
            ("Tickets.Locked", "passes"),
            ("Sleep.Trusted", "timing"),
            ("Plain.LeavesAFile", "passes"),
            ("Plain.Broken", "always-fails"),
            ("Plain.Skips", "skipped"),
            ("Plain.DISABLED_Off", "skipped"),
            ("PlainDeathTest.Dies", "passes"),
            ("Some/Values.ArePositive/0", "passes"),
            ("Some/Values.ArePositive/1", "passes"),
        ],
    );
    let annotation = format!(
        "::error file=shared.h,line={},title=Tickets.Two",
        line.rsplit(':').next().unwrap()
    );
    ran.says(&[
        &line,
        "The same lines decide 1 more test",
        "Sleep.Trusted needs thread 2 to be held up for 1.0 s",
        &annotation,
    ]);
    assert_eq!(all["Plain.LeavesAFile"]["runs"], 1);
    assert!(all["Tickets.Locked"]["runs"].as_u64() > Some(10) && !dir.path("left.txt").exists());
    assert_eq!(all["Tickets.Two"]["schedule"], "races/Tickets.Two.bin");
    assert_eq!([&all["Tickets.Two"]["cause"], &all["Tickets.Three"]["cause"]], [1, 1]);
    assert_eq!(all["Plain.Broken"]["schedule"], "races-latest/Plain.Broken.bin");
    open(&dir, &all["Tickets.Two"]).says(&["[  FAILED  ] Tickets.Two"]);
    let (xml, page) = (dir.text("r.xml"), dir.text("r.html"));
    assert!(
        xml.contains(r#"tests="11""#)
            && xml.contains(r#"failures="3""#)
            && xml.contains("&lt;b&gt;&amp;"),
        "{xml}"
    );
    assert!(
        page.contains("&lt;b&gt;&amp;") && page.contains(r#"href="r-timelines/1.html""#),
        "{page}"
    );
    assert!(dir.text("r-timelines/1.html").contains(&line));
}

#[test]
fn a_saved_race_is_checked_first_and_guards_its_fix() {
    let dir = Dir::new();
    let test = |how: &str, status: i32| {
        let program = build("suites/google.cpp", how);
        let ran = dir.run(&format!("{TEST} --filter Two$ -- {program}")).expect(status);
        (ran, results(&dir).remove("Tickets.Two").unwrap())
    };
    test("", 1).0.never_says("a saved race");
    let (ran, result) = test("", 1);
    ran.says(&["a saved race"]);
    assert_eq!(result["schedule"], "races/Tickets.Two.bin");
    assert_eq!(result["other_failures"], serde_json::json!([]));
    let saved = dir.bytes("races/Tickets.Two.bin");
    assert_eq!(test("-O1", 1).1["schedule"], "races-latest/Tickets.Two.bin");
    assert_eq!(dir.bytes("races/Tickets.Two.bin"), saved);
    test("-DFIXED", 0).0.says(&["races/Tickets.Two.bin passes"]);
    dir.write("races/Tickets.Two.bin", "damaged");
    let (ran, result) = test("", 1);
    ran.says(&["could not be checked"]);
    assert_eq!(
        (&result["schedule"], dir.text("races/Tickets.Two.bin")),
        (&"races/Tickets.Two-2.bin".into(), "damaged".into())
    );
}

fn odd_names_stay_text(source: &str) {
    let (dir, program) = (Dir::new(), build(source, ""));
    dir.run(&format!("{TEST} -- {program}")).expect(1);
    let all = assert_verdicts(
        &dir,
        &[
            ("a, \"quoted\" name with \\ and $HOME", "passes"),
            ("star*", "passes"),
            ("stars", "passes"),
            ("--dashes", "passes"),
            ("../two tickets", "fails"),
            ("off", "skipped"),
            ("expected to fail", "passes"),
        ],
    );
    let racy = &all["../two tickets"];
    assert_eq!(dir.path(racy["schedule"].as_str().unwrap()).parent().unwrap(), dir.path("races"));
    open(&dir, racy).says(&["1 == 2"]);
}

#[test]
fn catch2() {
    odd_names_stay_text("suites/catch.cpp");
}

#[test]
fn doctest() {
    odd_names_stay_text("suites/doc.cpp");
}

#[test]
fn cargo_gives_each_test_its_folder_and_variables() {
    let dir = Dir::new();
    dir.write("Cargo.toml", "[workspace]\nmembers = [\"a folder\"]\nresolver = \"2\"\n");
    dir.write(".cargo/config.toml", "[env]\nFROM_CONFIG = \"yes\"\n");
    dir.write("a folder/Cargo.toml", "[package]\nname = \"tickets\"\nedition = \"2021\"\n");
    dir.write(
        "a folder/src/lib.rs",
        std::fs::read(project("testprogs/suites/tickets.rs")).unwrap(),
    );
    dir.write("a folder/tests/outer.rs", "#[test]\nfn alone() {}\n");
    let cargo = |rest: &str| {
        dir.shell(&format!(
            "unset CARGO_TARGET_DIR; cargo prep-gdb --time 10 --report r.json {rest}"
        ))
    };
    let line = marked("suites/tickets.rs", "store").replace("tickets.rs", "a folder/src/lib.rs");
    let found = cargo("-- --offline").expect(1).says(&[&line, "a ticket was drawn twice"]);
    // The harness holds a mutex around each test.
    found.never_says("the lock taken at");
    let all = assert_verdicts(
        &dir,
        &[
            ("tests::two_draw", "fails"),
            ("tests::has_its_folder_and_variables", "passes"),
            ("tests::panics", "passes"),
            ("tests::off", "skipped"),
            ("alone", "passes"),
        ],
    );
    assert_eq!(
        (&all["alone"]["runs"], &all["alone"]["binary"]),
        (&1.into(), &"tickets::outer".into())
    );
    assert_eq!(all["tests::two_draw"]["schedule"], "races/tickets/tests.two_draw.bin");
    assert!(!dir.path("a folder/left.txt").exists());
    open(&dir, &all["tests::two_draw"])
        .says(&["a ticket was drawn twice"])
        .never_says("left the schedule");

    // Another build with the same bug, and then its fix.
    let source = dir.text("a folder/src/lib.rs");
    dir.write("a folder/src/lib.rs", format!("\n\n{source}"));
    cargo("--filter two_draw -- --offline --lib").expect(1).says(&["a saved race"]);
    dir.write(
        "a folder/src/lib.rs",
        source.replace("next.store(seen + 1, SeqCst)", "next.fetch_add(1 + seen / 9, SeqCst)"),
    );
    cargo("--filter two_draw -- --offline --lib").expect(0).says(&["two_draw.bin passes"]);
    dir.write("a folder/src/lib.rs", "broken");
    cargo("-- --offline").expect(125).says(&["cargo could not build the tests"]);
}

#[test]
fn ctest_properties_mean_what_they_mean_there() {
    let (dir, bank) = (Dir::new(), build("core/bank.c", ""));
    let sh = |name: &str, script: &str, properties: &str| {
        let properties = if properties.is_empty() {
            String::new()
        } else {
            format!("set_tests_properties({name} PROPERTIES {properties})\n")
        };
        format!("add_test(NAME {name} COMMAND sh -c [[{script}]])\n{properties}")
    };
    let tests = [
        sh(
            "place",
            "test -e here && test $A = b",
            "WORKING_DIRECTORY ${CMAKE_SOURCE_DIR}/data ENVIRONMENT A=b",
        ),
        sh("will_fail", "exit 3", "WILL_FAIL ON"),
        sh("does_not_fail", "exit 0", "WILL_FAIL ON"),
        sh("prints", "echo all {good}; exit 1", "PASS_REGULAR_EXPRESSION \"all {go+d\""),
        sh("complains", "echo ERROR", "FAIL_REGULAR_EXPRESSION ERROR"),
        sh("skips", "exit 77", "SKIP_RETURN_CODE 77"),
        sh("off", "exit 1", "DISABLED ON"),
        sh("slow", "sleep 100", "TIMEOUT 20"),
        sh("prepare", "touch prepared", "FIXTURES_SETUP f"),
        sh("uses", "test -e prepared", "FIXTURES_REQUIRED f"),
        sh("tidy", "rm prepared", "FIXTURES_CLEANUP f"),
        format!(
            "add_test(NAME bank COMMAND {bank})\nadd_test(NAME unbuilt COMMAND no-such-program)\n"
        ),
    ];
    dir.write(
        "CMakeLists.txt",
        format!(
            "cmake_minimum_required(VERSION 3.16)\nproject(p NONE)\nenable_testing()\n{}",
            tests.concat()
        ),
    );
    dir.write("data/here", "");
    dir.shell("cmake -B build").expect(0);
    dir.run(&format!("{TEST} --ctest build")).expect(1);
    let all = assert_verdicts(
        &dir,
        &[
            ("place", "passes"),
            ("will_fail", "passes"),
            ("does_not_fail", "always-fails"),
            ("prints", "passes"),
            ("complains", "always-fails"),
            ("skips", "skipped"),
            ("off", "skipped"),
            ("slow", "always-fails"),
            ("prepare", "passes"),
            ("uses", "passes"),
            ("tidy", "passes"),
            ("bank", "fails"),
            ("unbuilt", "unjudged"),
        ],
    );
    open(&dir, &all["bank"]).says(&["SIGABRT"]);
    assert!(!dir.path("build/prepared").exists());
    dir.run("test --ctest build --filter unbuilt").expect(125);
    dir.run("test --ctest data").expect(125).says(&["not a CMake build"]);
}

#[test]
fn shards_part_the_tests_and_an_empty_choice_is_an_error() {
    let (dir, program) = (Dir::new(), build("suites/google.cpp", ""));
    let shard = |part: u32| {
        dir.run(&format!("{TEST} --filter Values|File --shard {part}/2 -- {program}")).expect(0);
        Vec::from_iter(results(&dir).into_keys())
    };
    assert_eq!(
        [shard(1), shard(2)],
        [vec!["Plain.LeavesAFile", "Some/Values.ArePositive/1"], vec!["Some/Values.ArePositive/0"]]
    );
    dir.run(&format!("test --filter nothing -- {program}"))
        .expect(125)
        .says(&["none of 11 tests matches"]);
    dir.run(&format!("test --filter ( -- {program}")).expect(125).says(&["--filter is not valid"]);
    dir.run("test").expect(125).says(&["--cargo"]);
    dir.run(&format!("test --max-delay 0.5 --filter Sleep -- {program}"))
        .expect(0)
        .says(&["1 passed"]);
    dir.run("test -- true").expect(0).says(&["true (no concurrency)"]);
}

#[test]
fn an_interrupt_keeps_everything_so_far() {
    let (dir, program) = (Dir::new(), build("suites/google.cpp", ""));
    let mut running = start(dir.command(&format!(
        "test --jobs 1 --time 1000 --filter Two|Locked|File --report r.json -- {program}"
    )));
    while !running.line().contains("Tickets.Two") {}
    running.signal(Signal::SIGINT);
    running.wait().expect(1).says(&["The order that decides it"]);
    assert_verdicts(
        &dir,
        &[
            ("Tickets.Two", "fails"),
            ("Tickets.Locked", "unjudged"),
            ("Plain.LeavesAFile", "unjudged"),
        ],
    );
    assert!(dir.path("races/Tickets.Two.bin").exists());
}
