//! What a search varies besides the order of threads.

use std::collections::BTreeSet;

use crate::support::*;

/// Each is found, named and replayed, and its schedule passes on the corrected twin.
fn are_found(kind: &str) {
    let of_kind = FLAKY.into_iter().filter(|&(_, _, own)| own == kind);
    for (index, (source, name, _)) in of_kind.enumerate() {
        let (dir, program) = (Dir::new(), build(source, "-O2"));
        let (ran, report) = dir.explore(&format!("--runs 3000 -- {program} {name}"), 1);
        ran.says(&["confirmed by replay"]);
        let needs = report["needs"].as_array().unwrap().iter().map(|need| &need["kind"]);
        assert!(needs.eq((!kind.is_empty()).then_some(kind)), "{name}: {report:#}");

        let twin = build(source, "-O2 -DFIXED");
        let runs = if kind == "signals" { 20 } else { 200 };
        dir.run(&format!("explore --runs {runs} -o twin.bin -- {twin} {name}")).expect(0);
        if index == 0 || is_long_form() {
            dir.run("convert bug.bin --to text -o bug.txt").expect(0);
            dir.run("convert bug.txt --to bin -o back.bin").expect(0);
            assert!(dir.bytes("back.bin") == dir.bytes("bug.bin"), "{name}");
            for engine in ENGINES {
                dir.run(&format!("replay {program} bug.txt --engine {engine} --report again.json"));
                assert_eq!(dir.json("again.json")["outcome"], report["outcome"], "{name}");
            }
            dir.run(&format!("check {} bug.bin", build(source, "-O1"))).expect(1);
            // The other corrections remove the line that the schedule names.
            if !["signals", ""].contains(&kind) {
                dir.run(&format!("check {twin} bug.bin")).expect(0);
            }
        }
    }
}

macro_rules! kinds {
    ($($kind:ident)+) => {
        mod a_failure_is_found_that_needs {
            $(#[test]
            fn $kind() {
                super::are_found(stringify!($kind));
            })+
        }
    };
}

kinds!(memory random addresses clock cpus signals wakeups transfers);

#[test]
fn libcs_static_results_and_buffers_that_the_kernel_fills_are_accesses() {
    are_found("");
}

#[test]
fn a_load_passes_a_store_only_as_x86_allows() {
    let program = build("choices/litmus.c", "-O2");
    let tests = [
        // Store buffering: plain, with one fence, with two, and with locked instructions.
        ("Xy Yx", ""),
        ("Xfy Yx", ""),
        ("Xfy Yfx", "00"),
        ("Xly Ylx", "00"),
        // Message passing, and load buffering.
        ("XY yx", "10"),
        ("xY yX", "11"),
        // Each thread sees its own store at once.
        ("Xxy Yyx", "0000 0001 0010 0011 0100 0101 0110 0111 1000 1001 1100 1101"),
        // Independent reads of independent writes.
        ("X Y xy yx", "1010"),
    ];
    for (threads, forbidden) in tests {
        let (dir, loads) = (Dir::new(), threads.matches(['x', 'y']).count());
        let runs = if threads.len() > 7 { 1200 } else { 400 };
        dir.run(&format!(
            "explore --live-files --vary memory --runs {runs} -- {program} {threads}"
        ))
        .expect(0);
        let all = (0..1 << loads).map(|values| format!("{values:0loads$b}"));
        let allowed = BTreeSet::from_iter(all.filter(|values| !forbidden.contains(values)));
        let seen = BTreeSet::from_iter(dir.text("outcomes").lines().map(str::to_owned));
        assert_eq!(seen, allowed, "{threads}");
    }
}

#[test]
fn a_replay_says_which_store_the_others_do_not_see() {
    let (dir, program) = (Dir::new(), build("choices/memory.c", "-O2"));
    let (ran, _) = dir.explore(&format!("--runs 3000 -- {program} hazard"), 1);
    ran.says(&["load of `published`", "store to `protected`", "fence between the two"]);
    dir.run(&format!("replay {program} bug.bin")).says(&["the others see the old value"]);
}

#[test]
fn only_the_kinds_that_are_named_vary() {
    let (dir, program) = (Dir::new(), build("choices/memory.c", "-O2"));
    for kinds in ["none", "random,cpus"] {
        dir.run(&format!("explore --runs 400 --vary {kinds} -- {program} hazard")).expect(0);
    }
    dir.run(&format!("explore --vary weather -- {program}")).says(&["`weather`", "transfers"]);
}

#[test]
fn what_linux_seldom_does_makes_a_test_fragile_and_not_red() {
    let (dir, program) = (Dir::new(), build("choices/libc.c", "-O2"));
    let ran = dir.run(&format!("test --time 30 --report tests.json -- {program} condition"));
    ran.expect(0).says(&["FRAGILE", "without a signal"]);
    let test = &dir.json("tests.json")["tests"][0];
    assert!(test["verdict"] == "fragile" && test["needs"][0]["kind"] == "wakeups", "{test:#}");
}

#[test]
fn a_test_without_threads_gets_more_than_one_run_only_if_it_asks_by_chance() {
    let dir = Dir::new();
    let tests = "#[test] fn plain() {}
        #[test] fn hashes() { assert_eq!(std::collections::HashSet::from([0, 1]).iter().next(), Some(&0)) }";
    dir.write("tests.rs", tests);
    compile(&dir.path("tests.rs"), "--test", &dir.path("tests"));
    dir.run("test --time 30 --report tests.json -- ./tests").expect(1);
    let report = dir.json("tests.json");
    let named = |name: &str| {
        report["tests"].as_array().unwrap().iter().find(|test| test["name"] == name).unwrap()
    };
    assert!(named("plain")["runs"] == 1 && named("plain")["verdict"] == "passes", "{report:#}");
    let hashes = named("hashes");
    assert!(hashes["verdict"] == "fails" && hashes["needs"][0]["kind"] == "random", "{report:#}");
}
