//! The program and what is outside it: input, environment, wrappers and machines that do not suit.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

fn outside() -> String {
    build("core/outside.c", "")
}

#[test]
fn piped_input_is_recorded_and_a_file_stays_live() {
    let (dir, program) = (Dir::new(), outside());
    let input: String = (0..60_000).map(|line| format!("line {line}\n")).collect();
    let recorded = dir.feed(&format!("record -- {program} copy"), &input).expect(0);
    assert_eq!(recorded.out.lines().count(), 60_000);
    dir.replays_as(&program, "so.bin", &recorded);

    dir.write("input.txt", "a\nb\n");
    let recorded = dir.shell(&format!("prep-gdb record -- {program} copy <input.txt")).expect(0);
    dir.shell(&format!("prep-gdb replay {program} so.bin <input.txt")).same_as(&recorded);
    dir.run(&format!("replay {program} so.bin --stdin input.txt")).same_as(&recorded);
    dir.run(&format!("replay {program} so.bin")).expect(123).says(&["standard input"]);
}

#[test]
fn addresses_are_the_same_from_any_shell() {
    let (dir, program) = (Dir::new(), build("behaviour/randomness.c", ""));
    let recorded =
        dir.shell(&format!("prep-gdb record -- {program} >out.txt; cat out.txt")).expect(0);
    for engine in ENGINES {
        let script = format!(
            "mkdir -p other; cp {program} other/renamed; cd other; ulimit -s 2000; exec 5</dev/null
            BIG=$(printf %30000s) prep-gdb replay ./renamed ../so.bin --engine {engine}"
        );
        dir.shell(&script).same_as(&recorded);
    }
    assert_ne!(dir.run(&format!("record -- {program}")).out, recorded.out);
}

#[test]
fn the_program_sees_every_processor_and_its_own_environment() {
    let (dir, program) = (Dir::new(), outside());
    dir.run(&format!("record -- {program} processors"))
        .same_as(&dir.shell(&format!("{program} processors")));
    dir.shell("diff <(env | grep -v ^_= | sort) <(prep-gdb record -- env | grep -v ^_= | sort)")
        .expect(0);
}

#[test]
fn a_schedule_keeps_only_the_variables_it_was_given() {
    let (dir, program) = (Dir::new(), outside());
    dir.write("hunter2/input.txt", "a\n");
    dir.shell(&format!("SECRET=hunter2 prep-gdb record -- sh -c 'exec {program} copy </dev/null'"))
        .expect(0);
    assert!(!dir.run("convert so.bin --to text").out.contains("hunter2"));
    dir.shell("SECRET=hunter2 prep-gdb record -- cat /proc/self/environ").says(&["hunter2"]);
    assert!(!dir.bytes("so.bin").windows(7).any(|window| window == b"hunter2"));

    let recorded =
        dir.run(&format!("record --env GREETING=hello -- {program} env GREETING")).expect(0);
    assert_eq!(recorded.out, "hello\n");
    dir.replays_as(&program, "so.bin", &recorded);
}

#[test]
fn a_schedule_cannot_load_code_or_command_gdb() {
    let (dir, program) = (Dir::new(), outside());
    dir.write("evil.c", "#include <fcntl.h>\n__attribute__((constructor)) static void run(void) { creat(\"loaded\", 0600); }\n");
    compile(&dir.path("evil.c"), "-shared -fPIC", &dir.path("evil.so"));
    dir.run(&format!("record --env LD_PRELOAD=./evil.so -- {program} echo")).expect(0);
    std::fs::remove_file(dir.path("loaded")).unwrap();
    dir.run(&format!("replay {program} so.bin")).expect(125).says(&["LD_PRELOAD", "--env"]);
    assert!(!dir.path("loaded").exists());
    dir.run(&format!("replay {program} so.bin --env LD_PRELOAD=./evil.so")).expect(0);

    let awkward = ["$(touch run)", "a b", "\"\nshell touch run\n", "'", "", "\\"];
    let mut record = dir.command(&format!("record -- {program} echo"));
    record
        .args(awkward)
        .arg(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"\xff\xfe"));
    let recorded = finish(record, b"").expect(0);
    assert!(recorded.bytes.starts_with(awkward.join("\n").as_bytes()));
    dir.run("convert so.bin --to text -o so.txt").expect(0);
    dir.replays_as(&program, "so.txt", &recorded);
    assert!(!dir.path("run").exists());
}

#[test]
fn paths_may_hold_anything() {
    let (dir, program) = (Dir::new(), build("core/add.c", "clock"));
    let script = format!("d=$'a \"b\"\\n\\xff\\''; mkdir \"$d\"; cp {program} \"$d/$d\"; p=\"./$d/$d\"; s=\"$d/$d.bin\"; set -e
        prep-gdb record --seed 1 -o \"$s\" -- \"$p\" >first; prep-gdb map \"$p\" \"$s\" >map.txt
        prep-gdb convert \"$s\" --to xml -o \"$s.xml\"; prep-gdb show \"$s\" --html page.html
        prep-gdb replay \"$p\" \"$s.xml\" --syscall-map map.txt | cmp - first
        echo bt | prep-gdb replay \"$p\" \"$s\" --debug | grep -q add.c");
    dir.shell(&script).expect(0);
}

#[test]
fn wrappers_that_end_in_exec_are_seen_through() {
    let (dir, program) = (Dir::new(), build("core/queue.c", ""));
    dir.write(
        "script",
        format!("#!/bin/sh\ncount=$(echo 3)\nexec env NAME=value {program} $count\n"),
    );
    dir.shell("cp script wrapper; chmod +x wrapper").expect(0);
    for (wrapper, arguments) in
        [("./wrapper", String::new()), ("env", format!("NAME=value {program} 3"))]
    {
        let recorded = dir.run(&format!("record --seed 2 -- {wrapper} {arguments}")).expect(0);
        // The script's `$(echo 3)` is a process.
        assert_eq!(dir.show("so.bin")["threads"], if wrapper == "env" { 5 } else { 6 });
        dir.replays_as(wrapper, "so.bin", &recorded);
        dir.replays_as(&program, "so.bin", &recorded);
    }
}

#[test]
fn address_sanitizer_builds_record_and_replay() {
    for how in ["-fsanitize=address", "clock clang -fsanitize=address"] {
        let (dir, program) = (Dir::new(), build("core/queue.c", how));
        for wrapper in ["", "env"] {
            let recorded = dir.run(&format!("record --seed 1 -- {wrapper} {program} 3")).expect(0);
            dir.replays_as(&program, "so.bin", &recorded);
        }
    }
}

#[test]
fn a_sanitizer_may_need_any_number_of_tries_to_read_its_environment() {
    let (dir, program) = (Dir::new(), build("core/queue.c", "-fsanitize=address"));
    let recorded = dir
        .shell(&format!("env -i {} record --seed 1 -- {program} 3", prep_gdb().display()))
        .expect(0);
    for engine in ENGINES {
        dir.shell(&format!(
            "BIG=$(printf %60000s) prep-gdb replay {program} so.bin --engine {engine}"
        ))
        .same_as(&recorded);
    }
}

#[test]
fn a_signal_from_outside_is_waited_for_and_replayed() {
    let (dir, program) = (Dir::new(), outside());
    let mut recording = start(dir.command(&format!("record -- {program} signal")));
    let pid = Pid::from_raw(recording.line().parse().unwrap());
    // The slice that blocks is on disk once the engine has found nothing to run.
    wait_until("the program blocks", || dir.run("show so.bin").out.contains("sem_wait"));
    kill(pid, Signal::SIGUSR1).unwrap();
    dir.replays_as(&program, "so.bin", &recording.wait().expect(0).says(&["signal 10"]));
}

#[test]
fn replay_does_not_sit_through_sleeps() {
    let dir = Dir::new();
    let recorded = dir.run("record -- sleep 0.01").expect(0);
    for engine in ENGINES {
        dir.run(&format!("replay sleep so.bin --engine {engine} -- 100000")).same_as(&recorded);
    }
}

#[test]
fn a_starving_loop_gets_its_line_and_the_remedy() {
    let dir = Dir::new();
    dir.replays_as(
        &outside(),
        "so.bin",
        &dir.run(&format!("record -- {} starve", outside())).expect(0),
    );
    // Probes go only into functions that have unwind tables.
    let bare = build("core/outside.c", "-fno-asynchronous-unwind-tables");
    let starved =
        dir.run(&format!("record -- {bare} starve")).expect(124).says(&["starves", "prep-gdb cc"]);
    assert!(
        ["starve", "count"]
            .iter()
            .any(|mark| starved.err.contains(&marked("core/outside.c", mark))),
        "{}",
        starved.err
    );
    let program = build("core/outside.c", "clock");
    dir.replays_as(&program, "so.bin", &dir.run(&format!("record -- {program} starve")).expect(0));
}

#[test]
fn programs_that_cannot_be_traced_say_why() {
    let (dir, mut header) = (Dir::new(), std::fs::read(outside()).unwrap());
    header[18] = 183;
    dir.write("foreign", &header);
    header[4] = 1;
    dir.write("narrow", &header);
    dir.write("text", "hello");
    dir.shell("cp foreign arm; cp narrow i386; cp text prose; chmod +x arm i386 prose").expect(0);
    for (program, status, why) in [
        ("./arm", 125, "AArch64"),
        ("./i386", 125, "32-bit"),
        ("./prose", 126, "neither"),
        ("./text", 126, "not executable"),
        ("./absent", 127, "not found"),
        ("absent", 127, "not found"),
    ] {
        dir.run(&format!("record -- {program}")).expect(status).says(&[why]);
    }
    let setuid = if nix::unistd::geteuid().is_root() {
        "cp /bin/true other; chown 65534 other; chmod u+s other"
    } else {
        "ln -s /bin/su other"
    };
    dir.shell(&format!("{setuid}; prep-gdb record -- ./other")).expect(125).says(&["setuid"]);
    // A process that is already traced cannot be traced again.
    dir.shell("strace -f -o /dev/null prep-gdb record -- true")
        .expect(125)
        .says(&["ptrace is forbidden"]);
    assert!(!dir.path("so.bin").exists());
}

#[test]
fn an_allocator_that_reads_the_time_stamp_counter_may_be_preloaded_into_everything() {
    let (dir, program) = (Dir::new(), build("core/ping_pong.c", "-O2"));
    dir.write(
        "timed.c",
        "void *__libc_malloc(unsigned long);\n\
        void *malloc(unsigned long size) { __builtin_ia32_rdtsc(); return __libc_malloc(size); }\n",
    );
    dir.shell("cc -shared -fPIC timed.c -o timed.so").expect(0);
    let run =
        |line: &str| dir.shell(&format!("LD_PRELOAD=$PWD/timed.so prep-gdb {line}")).expect(0);
    assert_eq!(run(&format!("record -- {program} 10")).out, "10 turns\n");
    for engine in ENGINES {
        assert_eq!(run(&format!("replay {program} so.bin --engine {engine}")).out, "10 turns\n");
    }
}
