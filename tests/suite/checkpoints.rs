//! A run that goes on from a checkpoint is the run that it was taken from.

use std::collections::BTreeMap;

use crate::reverse::{assert_in_order, gdb};
use crate::support::remote::{Remote, hex};
use crate::support::*;

/// Goes to milestones, switches and single instructions in a random order.
fn wander(how: &str, recording: &str, seed: u64) {
    let (dir, program, mut rng) =
        (Dir::new(), build("core/wander.c", &format!("{how} -no-pie")), Seeded(seed));
    let recorded = dir.run(&format!("record {recording} -- {program} 1000000")).expect(0);
    let symbols = dir.shell(&format!("nm {program}")).out;
    let address = |name: &str| {
        symbols.lines().find(|line| line.ends_with(&format!(" {name}"))).unwrap()[..16].to_owned()
    };
    let (state, milestone, switches) =
        (address("state"), address("milestone"), dir.show("so.bin")["switches"].as_u64().unwrap());
    let mut remote = Remote::start(dir.command(&format!("serve {program} so.bin --stdio")));
    let look = |remote: &mut Remote, thread: &str| {
        remote.ask(&format!("Hg{thread}"));
        // The clock's ticks change the flags, and a call copies those to the twelfth register.
        let registers = remote.ask("g");
        let top = u64::from_str_radix(&registers[112..128], 16).unwrap().swap_bytes();
        [
            thread,
            &registers[..176],
            &registers[192..272],
            &registers[280..],
            &remote.ask(&format!("m{state},40")),
            &remote.ask(&format!("m{top:x},8")),
        ]
        .join(" ")
    };
    // SIGCHLD
    remote.ask("QPassSignals:14");
    remote.ask(&format!("Z0,{milestone},1"));
    let mut places = Vec::new();
    while let (stop, thread) = remote.resume("c")
        && stop.contains("swbreak")
    {
        places.push((look(&mut remote, &thread), thread));
    }
    assert_eq!(places.len(), 18);
    let (mut index, mut at_switches) = (places.len(), BTreeMap::new());
    for _ in 0..30 {
        let goal = rng.below(places.len() as u64) as usize;
        while index != goal {
            let (_, thread) = remote.resume(if goal < index { "bc" } else { "c" });
            index = if goal < index { index - 1 } else { index + 1 };
            assert_eq!(look(&mut remote, &thread), places[index].0, "milestone {index}");
        }
        remote.ask(&format!("z0,{milestone},1"));
        let (thread, mut trail) = (&places[index].1, vec![places[index].0.clone()]);
        let moves = [format!("vCont;s:{thread};c"), "bs".to_owned()];
        let (way, length) = (rng.below(2) as usize, 1 + rng.below(90));
        for _ in 0..length {
            assert_eq!(remote.resume(&moves[way]).1, *thread);
            trail.push(look(&mut remote, thread));
        }
        for expected in trail.iter().rev().skip(1) {
            remote.resume(&moves[1 - way]);
            assert_eq!(
                look(&mut remote, thread),
                *expected,
                "{length} steps from milestone {index}, first by {}",
                moves[way]
            );
        }
        remote.ask(&format!("Z0,{milestone},1"));
    }
    for _ in 0..20 {
        let switch = 1 + rng.below(8) * switches / 8;
        remote.ask(&format!("qRcmd,{}", hex(&format!("and-report goto {switch}"))));
        let (_, thread) = remote.resume("c");
        let seen = look(&mut remote, &thread);
        assert_eq!(*at_switches.entry(switch).or_insert(seen.clone()), seen, "switch {switch}");
    }
    let (status, said) = remote.finish();
    let output = said.split("note: the program's changes to files").next().unwrap();
    assert_eq!((status, output), (0, &*recorded.out));
}

fn assert_both_prints_agree(ran: &Ran) {
    let value = |name: &str| ran.out.split_once(name).unwrap().1.lines().next();
    assert_eq!(value("$1 = "), value("$2 = "));
}

#[test]
fn a_place_is_the_same_whenever_one_returns_to_it() {
    let first = setting("PREP_GDB_SOAK_SEED", 1);
    let seeded = format!("--seed {first}");
    for (seed, (how, scheduler)) in (first..).zip(cases(
        2,
        [("-O2", &*seeded), ("-O2 -DEQUIPPED", &seeded), ("", ""), ("clock -O2", &seeded)],
    )) {
        wander(how, scheduler, seed);
    }
}

/// Once `gate` has changed, a run from the start leaves the schedule. Only a checkpoint leads back.
#[test]
fn going_back_does_not_start_again_whatever_the_processes_have_open() {
    let (dir, program) = (Dir::new(), build("core/wander.c", "-DEQUIPPED"));
    let script = format!("#!/bin/sh\ncat gate\n{{ {program} 2000000; echo $?; }} | cat\n");
    dir.write("script", script);
    dir.write("gate", "open\n");
    let recorded = dir.shell("chmod +x script; prep-gdb record --seed 1 -- ./script").expect(0);
    let journal = dir.bytes("work/journal");
    let shown = dir.show("so.bin");
    let is_ours = |name: &serde_json::Value| name.to_string().contains("wander");
    let process = 1 + shown["programs"].as_array().unwrap().iter().position(is_ours).unwrap();
    let last = format!("break {}", marked("core/wander.c", "last"));
    let mut commands =
        vec!["goto end", "shell echo shut > gate", &last, "reverse-continue", "print state"];
    commands.extend(["break milestone", "reverse-continue", "reverse-continue", "delete 2"]);
    commands.extend(["continue", "print state", "continue"]);
    let with_prompt = || {
        let line = format!("replay ./script so.bin --process {process} --debug");
        dir.feed(&line, &(commands.join("\n") + "\n"))
    };
    let with_gdb = || gdb(&dir, &format!("--process {process} ./script"), "so.bin", &commands);
    // The server's run ends with the debugged process, when `cat` may still have lines to pass on.
    for (session, sees_all) in [(&with_prompt as &dyn Fn() -> Ran, true), (&with_gdb, false)] {
        dir.write("gate", "open\n");
        let ran = session().expect(0).never_says("error:");
        assert_in_order(&ran, &["mark: last", "milestone (", "milestone (", "mark: last"]);
        assert_both_prints_agree(&ran);
        let lines = recorded.out.lines().skip(1).take(18);
        let counts = Vec::from_iter(lines.map(|line| ran.out.matches(line).count()));
        let is_once_each = counts[0] == 1 && counts.is_sorted_by(|first, next| first >= next);
        assert!(is_once_each && (counts[17] == 1 || !sees_all), "{counts:?} in\n{}", ran.out);
        assert_eq!(dir.bytes("work/journal"), journal);
    }
}

/// Rust's runtime reads such a file before `main`.
#[test]
fn going_back_is_exact_while_a_file_about_the_process_is_open() {
    let (dir, program) = (Dir::new(), build("core/wander.c", ""));
    dir.run(&format!("record --seed 1 -- {program} /proc/self/cmdline 1000000")).expect(0);
    let last = format!("break {}", marked("core/wander.c", "last"));
    let mut commands = vec![&last, "continue", "print state", "break milestone"];
    commands.extend(["reverse-continue", "delete 2", "continue", "print state"]);
    let ran = gdb(&dir, &program, "so.bin", &commands).expect(0).never_says("error:");
    assert_in_order(&ran, &["mark: last", "$1 = ", "milestone (", "mark: last", "$2 = "]);
    assert_both_prints_agree(&ran);
}

#[test]
fn after_a_step_back_the_prompt_does_not_stop_at_each_round_of_a_loop() {
    let (dir, program) = (Dir::new(), build("core/wander.c", ""));
    dir.run(&format!("record --seed 1 -- {program} 1000000")).expect(0);
    for switch in [100, 200, 300] {
        let commands = format!("goto {switch}\nstepi 3\nreverse-stepi\necho on\nnext-switch\n");
        let ran = dir.feed(&format!("-v replay {program} so.bin --debug"), &commands).expect(0);
        let resumptions = ran.err.split_once("echo on").unwrap().1.matches("-exec-").count();
        assert!((1..40).contains(&resumptions), "{resumptions} after switch {switch}");
    }
}

#[test]
fn a_step_back_sees_a_watchpoint_that_was_set_since_the_last() {
    let (dir, program) = (Dir::new(), build("core/wander.c", ""));
    dir.run(&format!("record --seed 1 -- {program} /proc/self/cmdline 10")).expect(0);
    let mark = marked("core/wander.c", "milestone");
    let commands = format!(
        "tbreak {mark}\ncontinue\nnext\nstepi\nreverse-stepi\nwatch state[7]\nreverse-stepi\n"
    );
    let ran = dir.feed(&format!("replay {program} so.bin --debug"), &commands).expect(0);
    assert_in_order(&ran, &["hit watchpoint 2", "New value = 0", "mark: milestone"]);
}

#[test]
fn reverse_next_leaves_a_library_in_a_few_moves_however_long_that_has_run() {
    let dir = Dir::new();
    let source = "#include <stdlib.h>\n#include <string.h>\nchar words[500][2];\nint main(void) {\n\
        words[0][0] = 1;\n\
        qsort(words, 500, 2, (int (*)(const void *, const void *))strcmp); /* sorts */\n}\n";
    dir.write("sort.c", source);
    compile(&dir.path("sort.c"), "", &dir.path("sort"));
    dir.run("record -- ./sort").expect(0);
    let commands = "next\nnext\nreverse-stepi\necho on\nreverse-next\n";
    let ran = dir.feed("-v replay ./sort so.bin --debug", commands).expect(0);
    assert_in_order(&ran, &["/* sorts */", "qsort", "main () at", "/* sorts */"]);
    let moves = ran.err.split_once("echo on").unwrap().1.matches("restored a checkpoint").count();
    assert!((1..40).contains(&moves), "{moves}");
}

#[test]
fn a_note_names_what_keeps_checkpoints_from_being_taken() {
    let (dir, program) = (Dir::new(), build("core/wander.c", ""));
    dir.run(&format!("record --seed 1 -- {program} /proc/self/cmdline 10000000")).expect(0);
    let ran = gdb(&dir, &program, "so.bin", &["continue", "reverse-stepi"]).expect(0);
    assert_in_order(&ran, &["no checkpoint can be taken", "cmdline"]);
}
