//! Bugs that do not assert: uses of dead memory, data races, lost panics and the reports of sanitizers.

use serde_json::Value;

use crate::support::*;

const MEMORY: &str = "silent/memory.c";
const RACES: &str = "silent/races.c";

fn places(finding: &Value) -> Vec<String> {
    let place = |place: &Value| {
        format!("{}:{}", place["file"].as_str().unwrap().rsplit('/').next().unwrap(), place["line"])
    };
    finding["places"].as_array().unwrap().iter().map(place).collect()
}

#[test]
fn a_use_after_free_ends_its_run_at_that_access_under_any_allocator() {
    let [born, freed, late] = ["born", "freed", "late"].map(|mark| marked(MEMORY, mark));
    for how in ["", "-O2", "-static", "-fsanitize=address", "-Wl,--no-as-needed -ljemalloc"] {
        let (dir, program) = (Dir::new(), build(MEMORY, how));
        let (ran, report) = dir.explore(&format!("--runs 300 -- {program} use-after-free"), 1);
        assert_eq!(report["bug_kind"], "use-after-free", "{how}: {}", ran.err);
        ran.says(&[&born, &freed, &late, "confirmed by replay"]);
        if how.is_empty() {
            for engine in ENGINES {
                dir.run(&format!("replay {program} bug.bin --engine {engine}"))
                    .expect(134)
                    .says(&[&format!("has come to a use after free at {late}")]);
            }
            dir.write("bug.txt", dir.run("convert bug.bin --to text").expect(0).out);
            assert!(dir.run("convert bug.txt --to bin").bytes == dir.bytes("bug.bin"));
            dir.run(&format!("check {} bug.bin", build(MEMORY, "-O1")))
                .expect(1)
                .says(&["use after free"]);
            dir.run(&format!("check {} bug.bin", build(MEMORY, "-DFIXED"))).expect(0);
        }
    }
}

#[test]
fn a_double_free_and_a_use_of_a_frame_that_has_returned_fail() {
    let (dir, program) = (Dir::new(), build(MEMORY, ""));
    for (kind, mark) in [("double-free", "twice"), ("use-after-return", "late")] {
        let (ran, report) = dir.explore(&format!("--runs 300 -- {program} {kind}"), 1);
        assert_eq!(report["bug_kind"], kind, "{}", ran.err);
        ran.says(&[&marked(MEMORY, mark)]);
    }
}

#[test]
fn memory_that_is_alive_or_has_been_handed_out_again_is_not_blamed() {
    let dir = Dir::new();
    for how in ["-DFIXED", "-DFIXED -O2 -static", "-DFIXED -Wl,--no-as-needed -ljemalloc"] {
        for mode in ["use-after-free", "use-after-return", "double-free", "churn", "forked"] {
            dir.explore(&format!("--strict --runs 100 -- {} {mode}", build(MEMORY, how)), 0);
        }
    }
}

#[test]
fn only_a_plain_access_is_a_data_race_and_its_schedule_ends_there() {
    for how in ["", "-O2", "clang -O1"] {
        let (dir, program, line) = (Dir::new(), build(RACES, how), marked(RACES, "plain"));
        let (_, report) = dir.explore(&format!("--strict --runs 200 -- {program} others"), 0);
        assert_eq!(report["findings"], serde_json::json!([]));
        dir.explore(&format!("--strict --runs 200 -- {program} plain"), 1);
        let (ran, report) = dir.explore(&format!("--runs 200 -- {program} plain"), 0);
        let [finding] = &report["findings"].as_array().unwrap()[..] else {
            panic!("{how}: {}", ran.err)
        };
        assert!(finding["kind"] == "data-race" && places(finding) == [line.clone()], "{finding}");
        let schedule = finding["schedule"].as_str().unwrap();
        let seen = dir.shell(&format!(
            "prep-gdb gdb {program} {schedule} -batch -ex continue -ex 'thread apply all bt 1'"
        ));
        assert_eq!(
            seen.out
                .lines()
                .filter(|frame| frame.starts_with("#0") && frame.contains(&line))
                .count(),
            2,
            "{}",
            seen.out
        );
    }
}

#[test]
fn a_suite_has_each_finding_once_and_in_every_report() {
    let (dir, source) = (Dir::new(), "silent/quiet.rs");
    let line = format!(
        "test --time 10 --report r.json --junit r.xml --html r.html -- {}",
        build(source, "")
    );
    let mut command = dir.command(&line);
    command.env("GITHUB_ACTIONS", "true");
    let ran = finish(command, b"").expect(0).says(&[
        "5 passed; 2 findings",
        "and 1 more test",
        "::warning file=",
    ]);
    let tests = dir.json("r.json")["tests"].as_array().unwrap().clone();
    let findings = tests.iter().flat_map(|test| test["findings"].as_array().unwrap());
    let found = Vec::from_iter(
        findings.map(|finding| (finding["kind"].as_str().unwrap(), places(finding))),
    );
    assert_eq!(
        found,
        [
            ("uncollected-panic", vec![marked(source, "panic")]),
            ("data-race", vec![marked(source, "race")])
        ],
        "{}",
        ran.out
    );
    assert!(
        ["r.xml", "r.html"]
            .iter()
            .all(|report| dir.text(report).contains("a panic that nobody collects"))
    );
    dir.run(&line.replace("test ", "test --strict --filter loses ")).expect(1);
    dir.run(&line.replace("test ", "test --fail-on-output unheard --filter loses ")).expect(1);
}

#[test]
fn a_sanitizers_report_is_a_failure_with_its_schedule() {
    let dir = Dir::new();
    for (sanitizer, mode, said) in [
        ("thread", "plain", "ThreadSanitizer: data race"),
        ("undefined", "overflow", "signed integer overflow"),
    ] {
        let program = build(RACES, &format!("-fsanitize={sanitizer}"));
        dir.run(&format!("test --time 10 --races {sanitizer} --report r.json -- {program} {mode}"))
            .expect(1)
            .says(&[said]);
        let test = &dir.json("r.json")["tests"][0];
        assert_eq!(test["verdict"], "fails", "{test}");
        dir.run(&format!("check {program} {}", test["schedule"].as_str().unwrap())).expect(1);
    }
}
