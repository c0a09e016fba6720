//! A replay is exact, or says that it is not.

use crate::support::*;

#[test]
fn another_build_is_refused_before_it_runs() {
    let dir = Dir::new();
    for flags in ["", "-Wl,--build-id=none"] {
        dir.run(&format!("record -- {}", build("core/add.c", flags))).expect(0);
        for (other, why) in [
            (build("core/add.c", &format!("-O2 {flags}")), "rebuilt"),
            (build("core/queue.c", flags), "different program"),
        ] {
            assert_eq!(
                dir.run(&format!("replay {other} so.bin"))
                    .expect(125)
                    .says(&[why, "--carry-over"])
                    .out,
                ""
            );
        }
    }
}

#[test]
fn other_arguments_diverge_at_a_named_switch_and_line() {
    for how in ["", "clock"] {
        let (dir, program) = (Dir::new(), build("core/queue.c", how));
        dir.run(&format!("record --seed 3 -- {program} 10")).expect(0);
        for (engine, count) in ENGINES.into_iter().zip([4, 20]) {
            let line = format!(
                "replay {program} so.bin --engine {engine} --report report.json -- {count}"
            );
            dir.run(&line).expect(123).says(&[
                "left the schedule at switch",
                "expected  thread",
                "but  ",
                "queue.c:",
                "arguments",
            ]);
            assert_eq!(dir.json("report.json")["outcome"]["kind"], "diverged");
        }
    }
}

#[test]
fn a_changed_file_is_named_even_if_only_the_output_differs() {
    let (dir, program) = (Dir::new(), build("core/outside.c", ""));
    dir.write("input.txt", "one\ntwo\n");
    let recorded = dir.run(&format!("record -- {program} copy input.txt")).expect(0);
    for contents in ["one\ntwo\nthree\n", "one\ntwX\n"] {
        dir.write("input.txt", contents);
        for engine in ENGINES {
            dir.run(&format!("replay {program} so.bin --engine {engine}"))
                .expect(123)
                .says(&["input.txt has changed"]);
        }
    }
    std::fs::remove_file(dir.path("input.txt")).unwrap();
    dir.run(&format!("replay {program} so.bin")).expect(123).says(&["input.txt has changed"]);
    dir.write("input.txt", "one\ntwo\n");
    dir.replays_as(&program, "so.bin", &recorded);
}

#[test]
fn a_changed_file_is_named_even_if_nothing_differs() {
    let dir = Dir::new();
    dir.write("input.txt", "one\n");
    let recorded = dir.run("record -- wc -l input.txt").expect(0);
    dir.write("input.txt", "two\n");
    for engine in ENGINES {
        let replayed = dir.run(&format!("replay wc so.bin --engine {engine} --report report.json"));
        replayed.same_as(&recorded).says(&["warning: input.txt has changed"]);
        assert_eq!(dir.json("report.json")["changed_files"][0], "input.txt");
    }
}

#[test]
fn other_output_through_any_call_is_named_with_its_call() {
    let (dir, program) = (Dir::new(), build("core/outputs.c", ""));
    let calls = [
        "write",
        "pwrite64",
        "pwritev2",
        "sendto",
        "sendmmsg",
        "sendfile",
        "splice",
        "copy_file_range",
    ];
    let others = [("network", "sendto"), ("vmsplice", "vmsplice")];
    for ((mode, call), engine) in
        calls.map(|call| (call, call)).into_iter().chain(others).zip(ENGINES.iter().cycle())
    {
        let replay = format!("prep-gdb replay {program} so.bin --engine {engine}");
        dir.shell(&format!("export WORD=first; prep-gdb record -- {program} {mode} && {replay}"))
            .expect(0);
        let but = format!("with {call}: \"other\"");
        dir.shell(&format!("WORD=other {replay}"))
            .expect(123)
            .says(&[&but, "variable WORD has another value"])
            .never_says("first");
    }
}

#[test]
fn replay_stops_before_it_changes_another_path() {
    let (dir, program) = (Dir::new(), build("core/outputs.c", ""));
    for call in ["openat", "mkdir", "unlink", "rename"] {
        let replay = format!("prep-gdb replay {program} so.bin");
        dir.shell(&format!(
            "export WORD=first; prep-gdb record -- {program} {call} && {replay} && rm -rf first"
        ))
        .expect(0);
        dir.write("other", "precious");
        let but = format!("about to call {call} on `other`");
        dir.shell(&format!("WORD=other {replay}")).expect(123).says(&[&but]);
        assert_eq!(dir.text("other"), "precious");
    }
}

#[test]
fn a_call_with_another_result_is_named_as_the_cause() {
    let (dir, program) = (Dir::new(), build("core/outputs.c", ""));
    for (call, change, why) in [
        ("access", "rm flag", "now fails with ENOENT; in the recording it succeeds"),
        ("newfstatat", "echo longer >flag", "now finds 7 bytes; in the recording it finds 2 bytes"),
    ] {
        let script = format!(
            "export WORD=first; echo a >flag; prep-gdb record -- {program} {call}; {change}; prep-gdb replay {program} so.bin"
        );
        dir.shell(&script).expect(123).says(&[&format!("help      {call} on `flag` {why}")]);
    }
}

#[test]
fn a_variable_that_differs_is_named_and_never_stored() {
    let dir = Dir::new();
    dir.write("rounds.c", "#include <pthread.h>\n#include <stdlib.h>\npthread_mutex_t m;\nint main(void) { for (int i = atoi(getenv(\"ROUNDS\") ?: \"1\"); i--;) pthread_mutex_lock(&m), pthread_mutex_unlock(&m); }\n");
    compile(&dir.path("rounds.c"), "", &dir.path("rounds"));
    for (then, now, how) in [
        ("ROUNDS=31337", "", "was set"),
        ("ROUNDS=31337", "ROUNDS=2", "has another value"),
        ("", "ROUNDS=0", "is set"),
    ] {
        let ran = dir.shell(&format!("{then} NOISE=1 prep-gdb record -- ./rounds; {now} NOISE=2 prep-gdb replay ./rounds so.bin"));
        ran.expect(123)
            .says(&[
                "but       it got there another way, after",
                &format!("the variable ROUNDS {how}"),
            ])
            .never_says("NOISE");
        dir.run("convert so.bin --to text").never_says("ROUNDS").never_says("31337");
    }
}

#[test]
fn a_run_that_would_never_end_is_a_divergence() {
    let dir = Dir::new();
    dir.write("loops.c", "#include <stdlib.h>\nint main(int n, char **v) { for (volatile long i = atol(v[n - 1]); i;) i |= 1; }\n");
    compile(&dir.path("loops.c"), "", &dir.path("loops"));
    dir.run("record -- ./loops 0").expect(0);
    for engine in ENGINES {
        dir.run(&format!("replay ./loops so.bin --engine {engine} -- 1"))
            .expect(123)
            .says(&["loops.c:2"]);
    }
}

#[test]
fn an_edited_outcome_or_thread_is_noticed() {
    let (dir, program) = (Dir::new(), build("core/add.c", ""));
    dir.run(&format!("record --seed 1 -- {program}")).expect(0);
    let text = dir.run("convert so.bin --to text").expect(0).out;
    for (from, to, why) in [
        ("outcome exit 0", "outcome exit 1", "exit status 1"),
        ("thread 2 exited", "thread 3 exited", "has not been created"),
    ] {
        dir.write("edited.txt", text.replace(from, to));
        dir.run(&format!("replay {program} edited.txt --engine ptrace")).expect(123).says(&[why]);
    }
}

#[test]
fn a_missing_dying_or_refusing_gdb_is_a_clear_error() {
    let (dir, program) = (Dir::new(), build("core/add.c", ""));
    dir.run(&format!("record -- {program}")).expect(0);
    dir.run(&format!("replay {program} so.bin --gdb ./absent"))
        .expect(125)
        .says(&["cannot start GDB", "--engine ptrace"]);
    for (script, why) in [
        ("echo out of cheese >&2; exit 3", "out of cheese"),
        ("while read line; do echo \"${line%%-*}^error,msg=\\\"not today\\\"\"; done", "not today"),
        ("cat >/dev/null", "stopped answering"),
    ] {
        dir.write("fake", format!("#!/bin/sh\n{script}\n"));
        dir.shell(&format!(
            "cp fake gdb$$; chmod +x gdb$$; prep-gdb replay {program} so.bin --gdb ./gdb$$"
        ))
        .expect(125)
        .says(&[why]);
    }
}
