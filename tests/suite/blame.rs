//! `test` passes only what it has searched, and blames a program for its own faults alone.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::{Signal, kill};
use serde_json::Value;

use crate::support::*;

fn program() -> String {
    build("core/blame.c", "")
}

#[track_caller]
fn judged(dir: &Dir, options: &str, status: i32) -> (Ran, Value) {
    let ran = dir.run(&format!("test --report r.json {options}")).expect(status);
    (ran, dir.json("r.json")["tests"][0].clone())
}

#[test]
fn a_race_that_nearly_every_schedule_loses_is_a_race() {
    let (ran, test) = judged(&Dir::new(), &format!("-- {} always-lost", program()), 1);
    ran.says(&["The order that decides it"]).never_says("does not look like");
    assert_eq!([&test["verdict"], &test["schedule"]], ["fails", "races/blame.bin"]);
}

#[test]
fn a_test_that_always_fails_has_a_schedule_which_is_no_saved_race() {
    let dir = Dir::new();
    let (ran, test) = judged(&dir, &format!("-- {} broken", program()), 1);
    ran.says(&["no preemption at all"]);
    assert_eq!([&test["verdict"], &test["schedule"]], ["always-fails", "races-latest/blame.bin"]);
    finish(dir.tool("sh", &["-c", test["command"].as_str().unwrap()]), b"continue\n")
        .says(&["counter == 1"]);
    assert!(!dir.path("races").exists());
}

#[test]
fn a_timers_handler_is_concurrency() {
    let (_, test) = judged(&Dir::new(), &format!("--time 60 -- {} timer", program()), 1);
    assert_eq!(test["verdict"], "fails", "{test}");
}

#[test]
fn a_delay_of_a_tenth_of_a_second_is_timing() {
    for (milliseconds, verdict, status) in [(100, "timing", 0), (90, "fails", 1)] {
        let (_, test) = judged(
            &Dir::new(),
            &format!("--time 4 -- {} sleeps {milliseconds}", program()),
            status,
        );
        assert_eq!(test["verdict"], verdict);
    }
}

#[test]
fn a_test_that_was_only_profiled_has_no_verdict() {
    let (dir, twin) = (Dir::new(), build("bugs/lost_update.c", "-O2 -DFIXED"));
    let (ran, test) = judged(&dir, &format!("--time 0.000001 -- {twin}"), 125);
    ran.says(&["too slow to search"]);
    assert_eq!(test["verdict"], "unjudged");
    dir.run(&format!("explore --time 0.000001 -- {twin}"))
        .expect(125)
        .never_says("no failure found");
}

#[test]
fn what_went_unwatched_is_listed_once_for_the_suite() {
    let (dir, program) = (Dir::new(), build("core/verdicts.c", ""));
    dir.write(
        "CTestTestfile.cmake",
        format!("add_test(a {program} generated)\nadd_test(b {program} generated)\n"),
    );
    let (ran, test) = judged(&dir, "--time 5 --ctest .", 0);
    assert_eq!(ran.says(&["(in 2 tests)"]).out.matches("generated code").count(), 1);
    assert!(test["unwatched"].to_string().contains("generated code"), "{test}");
}

#[test]
fn our_pinning_does_not_keep_a_program_from_another_processor() {
    let last = std::thread::available_parallelism().unwrap().get() - 1;
    Dir::new()
        .shell(&format!("taskset -c 0 prep-gdb explore --runs 5 -- {} pins {last}", program()))
        .expect(0);
}

#[test]
fn a_signal_that_cancels_the_job_is_no_failure() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let dir = Dir::new();
        let search =
            start(dir.command(&format!("explore --jobs 1 --timeout 100 -- {} waits", program())));
        // It reaches the runs before it reaches us, or without reaching us at all.
        wait_until("the search has ended", || {
            search
                .children()
                .into_iter()
                .filter(|(_, name)| name == "blame")
                .for_each(|(pid, _)| kill(pid, signal).unwrap_or(()));
            !is_alive(nix::unistd::Pid::from_raw(search.child.id() as i32))
        });
        search.wait().expect(125);
        assert!(!dir.path("bug.bin").exists());
    }
}

#[test]
fn an_unfit_temporary_folder_is_our_trouble() {
    let dir = Dir::new();
    dir.shell("TMPDIR=$PWD/none prep-gdb test -- sh -c 'echo >made'")
        .expect(125)
        .says(&["UNJUDGED", "TMPDIR"]);
    dir.shell("TMPDIR=$PWD/none prep-gdb test -- true").expect(0);
    for (options, script, cause) in [
        ("size=1m", "head -c 2M /dev/zero >big", "is full"),
        ("noexec", "cp /bin/true t; ./t", "noexec"),
    ] {
        let test = format!(
            "mount -t tmpfs -o {options} none unfit && TMPDIR=$PWD/unfit prep-gdb test -- sh -c \"{script}\""
        );
        dir.shell(&format!("mkdir -p unfit; unshare -rm sh -c '{test}'"))
            .expect(125)
            .says(&["UNJUDGED", cause]);
    }
}

#[test]
fn a_schedule_that_holds_standard_input_is_its_owners_alone() {
    let (dir, bank) = (Dir::new(), build("core/bank.c", ""));
    let mode = |name: &str| dir.path(name).metadata().unwrap().permissions().mode() & 0o777;
    dir.write("run.sh", format!("read secret; {bank}\nexit $?\n"));
    dir.shell("umask 022; echo key | prep-gdb explore -- sh run.sh")
        .expect(1)
        .says(&["4 bytes of its standard input"]);
    dir.shell("umask 022; echo key | prep-gdb record -- cat; prep-gdb convert so.bin --to text -o so.txt; prep-gdb record -o plain.bin -- true")
        .expect(0);
    assert_eq!(
        ["bug.bin", "so.bin", "so.txt", "plain.bin"].map(mode),
        [0o600, 0o600, 0o600, 0o644]
    );
}

#[test]
fn a_native_run_that_gets_further_than_ours_changes_no_file() {
    let dir = Dir::new();
    dir.write("kept", "");
    let permissions = || dir.path("kept").metadata().unwrap().permissions();
    let before = permissions();
    let (ran, test) = judged(&dir, &format!("-- {} untraced-chmod", program()), 125);
    ran.says(&["behaves differently", "ptrace"]);
    assert!(test["verdict"] == "unjudged" && permissions() == before, "{test}");
}
