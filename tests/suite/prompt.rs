//! Controlled mode, with commands from a pipe.

use crate::support::*;

pub struct Session {
    pub dir: Dir,
    program: String,
    pub recorded: Ran,
}

impl Session {
    pub fn of(source: &str, how: &str, options: &str, arguments: &str) -> Self {
        let (dir, program) = (Dir::new(), build(source, how));
        let recorded = dir.run(&format!("record {options} -- {program} {arguments}"));
        Self { dir, program, recorded }
    }

    fn queue(how: &str) -> Self {
        Self::of("core/queue.c", how, "--seed 3", "3")
    }

    pub fn script(&self, options: &str, commands: &str) -> Ran {
        self.dir.feed(
            &format!("replay {} so.bin {options}", self.program),
            &(commands.replace("; ", "\n") + "\n"),
        )
    }

    /// The run reached its end, and printed the queue's lines once each and in order.
    #[track_caller]
    pub fn was_exact(&self, ran: Ran) -> Ran {
        let taken: String = ran
            .out
            .lines()
            .filter(|line| line.starts_with("a took") || line.starts_with("b took"))
            .map(|line| format!("{line}\n"))
            .collect();
        assert_eq!(taken, self.recorded.out, "{}{}", ran.out, ran.err);
        ran.expect(0).says(&["ended with exit status 0"])
    }
}

#[test]
fn there_is_a_prompt_at_every_switch() {
    let session = Session::queue("clock");
    let switches = session.dir.show("so.bin")["switches"].as_u64().unwrap() as usize;
    let ran = session.was_exact(session.script("--controlled", &"continue; ".repeat(switches + 1)));
    assert_eq!(
        [
            ran.out.matches(&format!(" of {switches}: thread ")).count(),
            ran.out.matches("\nNext: thread ").count()
        ],
        [switches; 2]
    );
    session.script("--controlled", "next-switch 5; ; info schedule; quit").expect(0).says(&[
        "Switch 5 of",
        "At switch 10 of",
        "can run",
    ]);
}

#[test]
fn the_users_breakpoints_are_the_only_ones_and_count_from_one() {
    let (session, pop) = (Session::queue("clock"), marked("core/queue.c", "pop"));
    let commands = format!(
        "i b; break {pop}; continue; tbreak push; cond 1 queue.count > 0; info breakpoints; delete 7; delete; continue"
    );
    let ran = session.was_exact(session.script("--debug", &commands));
    ran.says(&[
        "No breakpoints",
        "Breakpoint 1 at",
        "hit Breakpoint 1, pop ()",
        "Temporary breakpoint 2 at",
        "\n2       breakpoint     del",
        "No breakpoint number 7",
    ])
    .never_says("syscall");
}

#[test]
fn a_breakpoint_on_a_replay_breakpoint_fires_once_for_each_arrival() {
    let session = Session::of("core/race.c", "clock -no-pie", "--seed 2 --slice 2", "6 2");
    let slices = session.dir.show("so.bin")["slices"].as_array().unwrap().clone();
    let in_loop = |slice: &&serde_json::Value| {
        slice["end"] == "preempted"
            && ["load", "store"]
                .iter()
                .any(|mark| marked("core/race.c", mark) == format!("race.c:{}", slice["line"]))
    };
    let address =
        slices.iter().find(in_loop).unwrap()["address"].as_str().unwrap().replace("race+", "");
    let ran = session
        .script(
            "--debug",
            &format!("break *{address}; commands; silent; echo hit\\n; continue; end; continue"),
        )
        .expect(0);
    assert_eq!(ran.says(&[&session.recorded.out]).out.matches("hit\n").count(), 12);
}

#[test]
fn a_crash_of_gdb_is_named_as_one() {
    let ran =
        Session::queue("").script("--debug", "maintenance internal-error on purpose; continue");
    ran.expect(125).says(&["a bug of its own", "internal-error: on purpose", "--gdb"]);
}

#[test]
fn stepping_through_inline_ticks_misses_no_switch() {
    for how in ["clock -O2", "clock clang -O2"] {
        let session = Session::of("core/race.c", how, "--seed 1 --slice 2", "12 2");
        let start = format!("tbreak {}; continue", marked("core/race.c", "load"));
        for commands in ["next 40", "step 40", "stepi 90", "nexti 90", "finish"] {
            let ran =
                session.script("--debug", &format!("{start}; {commands}; continue")).expect(0);
            ran.says(&[&session.recorded.out]).never_says("left the schedule");
        }
    }
}

#[test]
fn next_completes_across_switches_and_step_stays_out_of_the_clock() {
    let session = Session::of("core/race.c", "clock", "--seed 1 --slice 2", "8 2");
    let line = |mark: &str| marked("core/race.c", mark).split_off(7).parse::<u32>().unwrap();
    let (load, store) = (line("load"), line("store"));
    for command in ["next", "step"] {
        let ran = session
            .script(
                "--debug",
                &format!(
                    "tbreak race.c:{load}; continue; {}continue",
                    format!("{command}; ").repeat(12)
                ),
            )
            .expect(0);
        let lines: Vec<u32> = ran
            .out
            .lines()
            .filter_map(|line| line.split_once('\t')?.0.parse().ok())
            .skip(1)
            .collect();
        assert_eq!(lines, [load, load + 1, store, load - 1].repeat(4)[..13], "{}", ran.out);
        ran.says(&[&session.recorded.out]).never_says("sanitizer");
    }
}

#[test]
fn finish_watchpoints_calls_and_other_threads_keep_to_the_schedule() {
    for how in ["", "clock"] {
        let session = Session::queue(how);
        let commands = format!("tbreak queue.c:pop; continue; finish; watch queue.count; continue; delete; thread 1; backtrace; print queue.lock.__data.__kind;
            thread 3; until; set can-use-hw-watchpoints 0; watch queue.count; continue; delete; dprintf {},\"popping\\n\"; continue", marked("core/queue.c", "pop"));
        session.was_exact(session.script("--debug", &commands)).says(&[
            "Value returned is $1 = ",
            "hit watchpoint 2: queue.count",
            "hit watchpoint 3",
            "New value",
            "popping",
        ]);
    }
}

#[test]
fn random_looking_and_stepping_never_changes_the_run() {
    let commands = [
        "next",
        "step",
        "next 3",
        "stepi 9",
        "nexti 4",
        "finish",
        "until",
        "continue",
        "next-switch 2",
        "backtrace",
        "info threads",
        "thread 2",
        "thread 4",
        "up",
        "info locals",
        "info schedule",
        "break queue.c:pop",
        "tbreak push if item > 101",
        "watch queue.count",
        "delete",
        "display queue.count",
        "back 2",
        "advance consume",
    ];
    for (seed, how) in [(1, "clock"), (2, ""), (3, "clock -O2"), (4, "-O2")] {
        let (session, mut seeded) = (Session::queue(how), Seeded(seed));
        let script: Vec<&str> = (0..40).map(|_| seeded.pick(&commands)).collect();
        session.was_exact(session.script(
            ["--debug", "--controlled"][seed as usize % 2],
            &format!("{}; delete; goto end; continue", script.join("; ")),
        ));
    }
}

#[test]
fn going_back_keeps_what_the_user_has_set_and_prints_nothing_twice() {
    let session = Session::queue("");
    let commands = "goto 12; break queue.c:pop thread 4; display queue.count; watch queue.count; goto end; back 3; goto 0; goto 9999; info breakpoints; continue; disable 2; continue; delete; continue";
    session.was_exact(session.script("--debug", commands)).says(&[
        "just before exit status 0",
        "1: queue.count = ",
        "There is no switch 9999",
        "hit watchpoint 2",
        "Thread 4 hit Breakpoint 1",
    ]);
}

#[test]
fn libraries_are_kept_while_going_back_and_nothing_shows_of_that() {
    let session = Session::queue("");
    let commands =
        "goto 12; tbreak printf; back 3; info threads; info inferiors; continue; continue";
    session
        .was_exact(session.script("--debug", commands))
        .says(&["hit Temporary breakpoint 1, "])
        .never_says("<null>")
        .never_says("  1.1 ");
    session.script("--debug -vv", "goto 12; back 3").expect(0).says(&["add-symbol-file /"]);
}

#[test]
fn a_command_that_gdb_aborts_leaves_the_prompt_and_the_run() {
    let session = Session::queue("");
    let too_many = (0..6).map(|index| format!("awatch ((long *)&queue)[{index}]; "));
    let commands = String::from_iter(too_many) + "continue; delete; goto end; continue";
    session.was_exact(session.script("--debug", &commands)).says(&["hardware"]);
}

#[test]
fn threads_keep_their_numbers_after_a_hand_over() {
    let session = Session::of("behaviour/short_threads.c", "", "--seed 1", "");
    let slices = session.dir.show("so.bin")["slices"].as_array().unwrap().clone();
    let switch = slices.iter().position(|slice| slice["thread"] == 20).unwrap();
    let ran = session
        .script(
            "--debug",
            &format!("goto end; goto {switch}; print $_thread; info threads; continue"),
        )
        .expect(0);
    ran.says(&["Next: thread 20", "$1 = 20", "* 20 ", "ended with exit status 0"])
        .never_says("\n  2  ");
}

#[test]
fn threads_keep_their_masks_and_locks_after_a_hand_over() {
    for source in
        ["signal_mask.c", "signal_thread.c", "mutex_robust.c", "rust_std.rs", "cxx_threads.cpp"]
    {
        let session = Session::of(&format!("behaviour/{source}"), "-O1", "--seed 1", "");
        let switches = session.dir.show("so.bin")["switches"].as_u64().unwrap();
        for switch in [switches / 3, switches / 2] {
            let ran = session.script(
                "--debug",
                &format!("handle all SIGINT noprint; goto end; goto {switch}; continue"),
            );
            ran.expect(0).says(&["ended with exit status 0"]);
        }
    }
}

#[test]
fn an_experiment_makes_a_lost_update_that_replays() {
    for (how, schedule) in [("", "so.bin"), ("clock", "so.bin"), ("-O0", "")] {
        let session = Session::of("core/race.c", how, "--scheduler sync --seed 1", "10 2");
        assert!(session.recorded.out.starts_with("counter 20 "));
        // The fourth round's store, at which nothing has counted the hits.
        let commands = format!(
            "switch 1; tbreak pthread_join; continue; tbreak {} if i == 3 && $_thread == 2; switch 2; continue; switch 9; switch 3; continue; save saved.bin\n",
            marked("core/race.c", "store")
        );
        let line = format!("replay {} {schedule} --debug -o whole.bin -- 10 2", session.program);
        let ran = session.dir.feed(&line, &commands.replace("; ", "\n")).expect(0);
        let ran = ran
            .says(&["Thread 9 does not exist", "Thread 3 runs next", "counter 10 of 20"])
            .never_says("may differ");
        for saved in ["saved.bin", "whole.bin"] {
            for engine in ENGINES {
                assert!(
                    ran.out.contains(
                        &session
                            .dir
                            .run(&format!("replay {} {saved} --engine {engine}", session.program))
                            .expect(0)
                            .says(&["counter 10 of 20"])
                            .out
                    )
                );
            }
        }
    }
}

#[test]
fn blocked_and_finished_threads_are_refused_and_a_deadlock_keeps_the_prompt() {
    let (dir, program) = (Dir::new(), build("bugs/lock_order.c", ""));
    let commands = "break lock_order.c:10\ncontinue\ncontinue\nswitch 1\nswitch 3\ncontinue\ndelete\ncontinue\ncontinue\nbacktrace 1\nsave stuck.bin\nback\ninfo schedule\n";
    let ran = dir.feed(&format!("replay {program} --controlled"), commands);
    ran.says(&[
        "Thread 1 cannot run: it is blocked. It waits for thread 2 to exit",
        "deadlock",
        "the cycle",
        "transfer_body (id=",
        "Saved stuck.bin",
        "At switch 3",
    ]);
    dir.run(&format!("replay {program} stuck.bin")).expect(124);
    dir.feed(&format!("replay {program} --controlled"), "next-switch 2\nswitch 2\n")
        .says(&["it has finished"]);
}

#[test]
fn a_crash_stops_in_the_users_frame_and_changes_are_flagged() {
    let session = Session::of("behaviour/aborts.c", "", "--seed 1", "");
    session
        .script("--debug --ex continue", "print id; print $_thread; continue")
        .expect(134)
        .says(&["SIGABRT", "$1 = 1\n", "$2 = 3\n", "The run has ended"]);
    // With lazy binding, the call would do the loader's work for a slice that ends inside the loader.
    let session = Session::queue("clock -Wl,-z,now");
    session
        .was_exact(
            session.script(
                "--debug",
                "call (void)push(1); set var queue.count = 0; save x.bin; continue",
            ),
        )
        .says(&["may differ"]);
    session
        .script("--debug", "set var each = 1; next 4; set var each = 1; continue; info schedule")
        .expect(123)
        .says(&["left the schedule", "off the schedule"]);
}

#[test]
fn user_defined_commands_and_start_up_files_keep_to_the_schedule() {
    let session = Session::queue("");
    session.dir.write("home/.gdbinit", "set pagination on\nalias nn = next\ndefine hop\n  set $left = $arg0\n  while $left-- > 0\n    continue\n  end\nend\n");
    session.dir.write(
        "more.gdb",
        "define twice\n  if $argc == 0\n    hop 2\n  else\n    echo no\\n\n  end\nend\n",
    );
    let mut command =
        session.dir.command(&format!("replay {} so.bin --controlled --ex nn", session.program));
    command.env("HOME", session.dir.path("home")).env_remove("XDG_CONFIG_HOME");
    let ran = finish(command, b"source more.gdb\nhop 3\ntwice\nshell echo from a shell\n| print 42 | tr 4 7\nhelp back\nrecord\nthread apply 1 next\nthread apply all -q next 2\nwith width 9 -- taas step 3\ngoto end\nc\n");
    assert_eq!(ran.out.matches("cannot run inside").count(), 3, "{}", ran.out);
    session.was_exact(ran).says(&[
        "Switch 5 of",
        "from a shell",
        "$1 = 72",
        "go back N switches",
        "use `reverse-continue`",
        "cannot run inside",
    ]);
}

/// The tutorial's `console` blocks are run, and their output must appear in the same order.
#[test]
fn the_tutorial_is_true() {
    let (dir, page) = (Dir::new(), std::fs::read_to_string(project("docs/tutorial.md")).unwrap());
    std::fs::copy(project("testprogs/core/bank.c"), dir.path("bank.c")).unwrap();
    let transcript: String = page
        .split("```console\n")
        .skip(1)
        .map(|block| block.split("```").next().unwrap())
        .collect();
    assert!(transcript.contains("(prep-gdb) switch"));
    for part in format!("\n{transcript}").split("\n$ ").skip(1) {
        let (command, rest) = part.split_once('\n').unwrap_or((part, ""));
        let typed: String = rest
            .lines()
            .filter_map(|line| Some(format!("{}\n", line.strip_prefix("(prep-gdb) ")?)))
            .collect();
        let ran =
            finish(dir.tool("bash", &["-c", &format!("exec 2>&1; {command}")]), typed.as_bytes());
        let mut output = ran.out.as_str();
        for piece in rest
            .lines()
            .filter(|line| !line.starts_with("(prep-gdb) "))
            .flat_map(|line| line.split("..."))
        {
            let at = output.find(piece).unwrap_or_else(|| {
                panic!("`{command}` did not go on to print {piece:?}:\n{}", ran.out)
            });
            output = &output[at + piece.len()..];
        }
    }
}
