//! Probes: they change nothing that a program does, and let threads be switched anywhere.

use std::collections::BTreeSet;

use crate::real_programs::write_words;
use crate::support::*;

fn with_every_probe(dir: &Dir, command: &str) -> Ran {
    let mut record = dir.command(&format!("record -- {command}"));
    record.env("PREP_GDB_PROBE_ALL", "1");
    finish(record, b"").expect(0)
}

#[test]
fn exceptions_longjmp_faults_backtraces_and_fork_are_as_without_probes() {
    let dir = Dir::new();
    for how in ["-O0", "-O2", "clang -O2", "-O2 -s", "-O2 -static", "-O1 -fsanitize=undefined"] {
        let program = build("core/unwinding.cpp", how);
        let native =
            dir.shell(&format!("setarch -R {program}")).says(&["thrown", "fault at", "child"]);
        dir.replays_as(&program, "so.bin", &with_every_probe(&dir, &program).same_as(&native));
    }
}

#[test]
fn real_programs_give_their_native_output_with_every_probe() {
    let dir = Dir::new();
    write_words(&dir, "words", 200_000);
    dir.write(
        "hash.pl",
        "my %n; $n{$_}++ for split ' ', join '', <>; eval { die $n{word7} }; print $@, 0 + keys %n",
    );
    for script in ["interrupted.py", "counts.sql"] {
        dir.write(script, std::fs::read(project("testprogs/scripts").join(script)).unwrap());
    }
    for command in [
        "zstd -T2 -c words",
        "rg -j1 word49[0-3] words",
        "perl hash.pl words",
        "/usr/bin/python3 -S interrupted.py words",
        "sqlite3 -batch -init counts.sql :memory: .quit",
    ] {
        with_every_probe(&dir, command).same_as(&dir.shell(&format!("set -f; {command}")));
    }
}

#[test]
fn a_stock_binary_is_preempted_inside_its_loops_and_replays() {
    let dir = Dir::new();
    for how in ["-O0", "-O2 -s", "clang -O2", "-O2 -static"] {
        let program = build("core/loops.c", how);
        let total = |seed: u64| {
            let recorded =
                dir.run(&format!("record --seed {seed} -- {program} race 20000")).expect(0);
            dir.replays_as(&program, "so.bin", &recorded);
            recorded.out
        };
        assert!((1..4).map(total).collect::<BTreeSet<String>>().len() > 1, "{how}");
    }
}

#[test]
fn a_preemption_never_falls_between_a_prefix_and_its_instruction() {
    let (dir, program) = (Dir::new(), build("core/skipped_prefix.c", "-O1"));
    for seed in 0..4 {
        let recorded = dir.run(&format!("record --seed {seed} --slice 5 -- {program}")).expect(0);
        dir.run(&format!("replay {program} so.bin --engine ptrace")).same_as(&recorded);
    }
}

#[test]
fn the_kernel_preempts_a_loop_and_a_signal_arrives_in_one() {
    let (dir, program) = (Dir::new(), build("core/loops.c", "-O2"));
    let recorded = dir.run(&format!("record -- {program} race 20000000")).expect(0);
    assert!(dir.show("so.bin")["preemptions"].as_u64() > Some(4));
    dir.replays_as(&program, "so.bin", &recorded);
    dir.replays_as(&program, "so.bin", &dir.run(&format!("record -- {program} signal")).expect(0));
}

#[test]
fn races_are_found_late_in_a_loop_on_files_on_descriptors_and_in_a_static_libc() {
    let dir = Dir::new();
    for (how, mode) in [
        ("", "slot 10"),
        ("", "slot 70000"),
        ("", "folder"),
        ("", "descriptor"),
        ("-static", "name"),
    ] {
        let program = build("core/windows.c", how);
        let (found, report) = dir.explore(&format!("--runs 2000 -- {program} {mode}"), 1);
        found.says(&["; confirmed by replay"]);
        assert!(report["preemptions"].as_u64() <= Some(2), "{mode}: {report}");
        dir.run(&format!("replay {program} bug.bin")).expect(134);
    }
}

#[test]
fn programs_of_a_unit_tests_size_pass_and_their_deep_bugs_are_found() {
    let dir = Dir::new();
    // The short form has one program of each language.
    for (source, mode) in SIZED.into_iter().step_by(if is_long_form() { 1 } else { 4 }) {
        let program = build(source, "-O2");
        let (passed, report) = dir.explore(&format!("--runs 8 -- {program} {mode}"), 0);
        passed.says(&["of conflicting operations came in both orders"]);
        assert_eq!(clean_runs(&report), 8, "{mode}");
        let found =
            dir.run(&format!("explore --runs 3000 --no-shrink -- {program} {mode} careless"));
        found.expect(1).says(&["confirmed by replay"]);
    }
}

#[test]
fn a_schedule_of_a_thousand_forced_switches_is_shrunk_to_the_end_and_explained() {
    let (dir, program) = (Dir::new(), build("core/long_waits.c", "-O2"));
    for mode in ["barrier", "yield"] {
        let (ran, report) = dir.explore(&format!("--runs 2000 -- {program} {mode}"), 1);
        ran.says(&["The order that decides it", &marked("core/long_waits.c", mode)]);
        assert!(report["shrunk"] == true && report["switches"].as_u64() > Some(500), "{report}");
    }
}

#[test]
fn a_loop_that_only_seems_to_wait_may_overtake_a_thread() {
    let (dir, program) = (Dir::new(), build("core/overtaken.c", "-O2"));
    let (ran, report) = dir.explore(&format!("--runs 20000 -- {program}"), 1);
    ran.says(&["second - first < ROUNDS"]);
    assert_eq!(report["preemptions"], 1);
    let rebuilt = build("core/overtaken.c", "-O0");
    dir.run(&format!("check {rebuilt} bug.bin")).expect(1).says(&["was carried over"]);
}

#[test]
fn bugs_that_need_five_preemptions_are_found() {
    let (dir, program) = (Dir::new(), build("core/five_switches.c", ""));
    for mode in ["phases", "turns"] {
        let (_, report) = dir.explore(&format!("--runs 20000 -- {program} {mode}"), 1);
        assert_eq!(report["preemptions"], 5, "{mode}");
    }
}
