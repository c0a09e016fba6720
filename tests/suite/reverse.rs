//! Running backwards: `prep-gdb gdb` and `serve`.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::remote::Remote;
use crate::support::*;

const SOURCE: &str = "core/cleared.c";

/// A folder with the failure of that program in `bug.bin`.
pub fn with_bug(how: &str) -> (Dir, String) {
    let (dir, program) = (Dir::new(), build(SOURCE, how));
    dir.run(&format!("explore -- {program}")).expect(1);
    (dir, program)
}

/// What GDB says at an end of the run: "No more reverse-execution history" or, lately, "Reached end of recorded history".
const AT_AN_END: &str = " history";

/// With its output and its errors in one stream, in their order.
pub fn gdb(dir: &Dir, program: &str, schedule: &str, commands: &[&str]) -> Ran {
    let line = format!("exec prep-gdb gdb {program} {schedule} -batch -nx \"$@\" 2>&1");
    let mut command = dir.tool("sh", &["-c", &line, "sh"]);
    command.args(commands.iter().flat_map(|command| ["-ex", command]));
    finish(command, b"")
}

#[track_caller]
pub fn assert_in_order(ran: &Ran, pieces: &[&str]) {
    let mut rest = ran.out.as_str();
    for piece in pieces {
        rest = rest
            .split_once(piece)
            .unwrap_or_else(|| panic!("expected {piece:?} next in\n{}{}", ran.out, ran.err))
            .1;
    }
}

#[test]
fn gdb_lands_on_the_write_in_the_other_thread() {
    for how in ["", "-O2", "clock", "-static"] {
        let (dir, program) = with_bug(how);
        let commands = [
            "continue",
            "watch -l current",
            "reverse-continue",
            "print $_thread",
            "print own",
            "info threads",
            "info sharedlibrary",
            "continue",
            "continue",
            "continue",
        ];
        let ran = gdb(&dir, &program, "bug.bin", &commands).expect(0);
        let (used, cleared) = (marked(SOURCE, "use"), "mark: clear");
        assert_in_order(
            &ran,
            &[
                "begins",
                "SIGSEGV",
                &used,
                "Thread 3 hit Hardware watchpoint",
                cleared,
                "$1 = 3",
                "$2 = 7",
                "(finished)",
                "(cleaner)",
                "SIGSEGV",
                "about to end",
            ],
        );
        assert_eq!(ran.out.matches("begins\n").count(), 1);
        ran.never_says("/fd/").never_says("warning: while");
    }
}

#[test]
fn gdb_steps_both_ways_and_calls_spoil_nothing() {
    let (dir, program) = with_bug("");
    let after = format!("break {}", marked(SOURCE, "after"));
    let commands = [
        &after,
        "run",
        "print square(7)",
        "set var total = 100",
        "print total",
        "print (long) atol(\"12\")",
        "tbreak square",
        "reverse-continue",
        "print total",
        "reverse-finish",
        "reverse-next",
        "reverse-next",
        "continue",
        "print total",
        "reverse-continue",
        "reverse-stepi",
        "run",
        "print total",
        "delete",
        "continue",
    ];
    let ran = gdb(&dir, &program, "bug.bin", &commands).expect(0);
    assert_in_order(
        &ran,
        &[
            "mark: after",
            "$1 = 49",
            "$2 = 100",
            "$3 = 12",
            "square (n=3)",
            " = 45",
            "mark: call",
            "mark: loop",
            "mark: after",
            " = 9",
            AT_AN_END,
            "mark: after",
            " = 9",
            "SIGSEGV",
        ],
    );
}

#[test]
fn gdb_has_the_prompts_commands() {
    let (dir, program) = with_bug("");
    let commands = [
        "goto race",
        "print current != 0",
        "watch -l current",
        "continue",
        "delete",
        "info schedule",
        "back",
        "goto 99",
        "switch 2",
        "switch 1",
        "info schedule",
        "continue",
        "save passes.bin",
        "goto 2",
        "goto end",
        "next-switch",
        "monitor nonsense",
    ];
    let ran = gdb(&dir, &program, "bug.bin", &commands).expect(0);
    assert_in_order(
        &ran,
        &[
            "thread 3 writes `current`",
            "if (current)",
            "$1 = 1",
            "on the schedule",
            "Switch 3 of 4",
            "There is no switch 99",
            "it has finished",
            "Thread 1 runs next",
            "off the schedule",
            "ends\n",
            "exit status 0",
            "Saved passes.bin",
            "Switch 2 of 4",
            "about to end with SIGSEGV",
            "mark: use",
            "There is no command",
        ],
    );
    dir.run(&format!("replay {program} passes.bin --engine ptrace")).expect(0).says(&["ends"]);
}

#[test]
fn gdb_sees_signals_and_runs_a_long_line_at_full_speed() {
    let (dir, program) = (Dir::new(), build(SOURCE, ""));
    dir.record_where(&format!("-- {program} 20000000 signal"), |ran| ran.status == 0);
    let start = format!("tbreak {}", marked(SOURCE, "begins"));
    let ran = gdb(
        &dir,
        &program,
        "so.bin",
        &[
            &start,
            "continue",
            "next",
            "next",
            "print total",
            "continue",
            "break on_signal",
            "continue",
            "continue",
            "reverse-continue",
        ],
    )
    .expect(0);
    assert_in_order(
        &ran,
        &[
            "mark: loop",
            "mark: call",
            "$1 = 199999990000000",
            "received signal SIGUSR1",
            "mark: handler",
            "exit status 0",
            "mark: handler",
        ],
    );
}

#[test]
fn gdb_runs_rust_and_cpp_backwards() {
    let dir = Dir::new();
    let program = build("bugs/rust_tickets.rs", "");
    dir.run(&format!("explore -- {program}")).expect(1);
    let ran = gdb(
        &dir,
        &program,
        "bug.bin",
        &[
            "goto end",
            "watch -l *(&rust_tickets::NEXT_TICKET as *const u32)",
            "reverse-continue",
            "backtrace",
            "goto race",
            "backtrace",
        ],
    )
    .expect(0);
    assert_in_order(
        &ran,
        &[
            "panicked at",
            "hit Hardware watchpoint",
            "rust_tickets.rs",
            "That comes before",
            "rust_tickets.rs",
        ],
    );
    let program = build("suites/google.cpp", "");
    dir.run(&format!("explore -- {program} --gtest_filter=Tickets.Two")).expect(1);
    let ran = gdb(
        &dir,
        &program,
        "bug.bin",
        &[
            "continue",
            "break Tickets::draw",
            "reverse-continue",
            "next",
            "reverse-continue",
            "reverse-continue",
            "reverse-continue",
        ],
    )
    .expect(0);
    assert_in_order(&ran, &["FAILED", "hit Breakpoint 1", "hit Breakpoint 1", AT_AN_END]);
}

#[test]
fn gdb_can_be_driven_through_mi() {
    let (dir, program) = with_bug("");
    let mut command = dir.command(&format!("gdb {program} bug.bin -nx --interpreter=mi2"));
    command.stdin(std::process::Stdio::piped());
    let mut running = start(command);
    for (line, answer) in [
        ("-gdb-set mi-async off", "^done"),
        ("-break-insert square", "^done,bkpt"),
        ("-exec-run", "breakpoint-hit"),
        ("-data-evaluate-expression n", "value=\"3\""),
        ("-exec-continue --reverse", AT_AN_END),
        ("-gdb-exit", "^exit"),
    ] {
        writeln!(running.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        while !running.line().contains(answer) {}
    }
    running.wait().expect(0);
}

#[test]
fn an_ide_debugs_through_a_real_adapter() {
    let (dir, program) = with_bug("");
    let page = std::fs::read_to_string(project("docs/debugging.md")).unwrap();
    let block = |start: &str| {
        page.split("```")
            .find_map(|block| block.strip_prefix(start))
            .unwrap()
            .replace("./test", &program)
    };
    dir.write("gdb-replay", block("sh\n#!").replacen("", "#!", 1));
    dir.shell("chmod +x gdb-replay").expect(0);
    let launch: Value = serde_json::from_str(
        &block("json").replace("${workspaceFolder}", dir.path("").to_str().unwrap()),
    )
    .unwrap();
    let mut command = dir.tool("cdtDebugAdapter", &[]);
    command.stdin(std::process::Stdio::piped());
    let mut adapter = start(command);
    // Sends a request, and returns the body of the response to it, or of the event that is awaited.
    let mut request = |name: &str, arguments: Value, awaited: &str| {
        let text = json!({"seq": 1, "type": "request", "command": name, "arguments": arguments})
            .to_string();
        write!(
            adapter.child.stdin.as_mut().unwrap(),
            "Content-Length: {}\r\n\r\n{text}",
            text.len()
        )
        .unwrap();
        loop {
            let length = adapter.line().rsplit(' ').next().unwrap().parse::<usize>().unwrap();
            let message: Value = serde_json::from_slice(&adapter.bytes(length + 2)).unwrap();
            assert!(message["success"] != false, "{message}");
            if message["event"] == awaited || message["command"] == awaited {
                return message["body"].clone();
            }
        }
    };
    request(
        "initialize",
        json!({"adapterID": "gdb", "pathFormat": "path", "linesStartAt1": true}),
        "initialize",
    );
    request("launch", launch["configurations"][0].clone(), "initialized");
    let line: u64 = marked(SOURCE, "clear").rsplit(':').next().unwrap().parse().unwrap();
    request(
        "setBreakpoints",
        json!({"source": {"path": project("testprogs").join(SOURCE)}, "breakpoints": [{"line": line - 2}]}),
        "setBreakpoints",
    );
    assert_eq!(request("configurationDone", json!({}), "stopped")["threadId"], 3);
    request("next", json!({"threadId": 3}), "stopped");
    let frame =
        request("stackTrace", json!({"threadId": 3}), "stackTrace")["stackFrames"][0].clone();
    assert_eq!(frame["line"], line - 1);
    assert_eq!(
        request("evaluate", json!({"expression": "own", "frameId": frame["id"]}), "evaluate")["result"],
        "7"
    );
    request("disconnect", json!({}), "disconnect");
    drop(adapter.child.stdin.take());
    adapter.wait();
}

#[test]
fn gdb_follows_a_child_and_files_stay_private() {
    let (dir, program) = (Dir::new(), build(SOURCE, ""));
    dir.write("script", format!("#!/bin/sh\necho line >> log\n{program}\nexit $?\n"));
    dir.shell("chmod +x script; prep-gdb explore -- ./script; echo old > log").expect(0);
    let ran = gdb(
        &dir,
        "./script",
        "bug.bin",
        &["continue", "watch -l current", "reverse-continue", "delete", "run", "continue"],
    )
    .expect(0);
    assert_in_order(&ran, &["SIGSEGV", "mark: use", "mark: clear", "SIGSEGV"]);
    assert_eq!(dir.text("log"), "old\n");
}

#[test]
fn gdb_is_told_when_the_run_leaves_its_schedule() {
    let dir = Dir::new();
    dir.shell("echo one > input; prep-gdb record -- cat input; echo other > input").expect(0);
    gdb(&dir, "cat", "so.bin", &["continue"])
        .expect(123)
        .says(&["error: the run left the schedule"]);
    dir.run("gdb sh so.bin").expect(125).says(&["not the build that was recorded"]);
    dir.run("gdb --gdb ./none cat so.bin").expect(125).says(&["cannot start GDB"]);
    dir.run("gdb cat so.bin --version").expect(0).says(&["GNU gdb"]);
}

/// Starts `serve`, and returns where it listens.
fn serve(dir: &Dir, program: &str, way: &str) -> (Running, String) {
    let mut running = start(
        dir.tool("sh", &["-c", &format!("exec prep-gdb serve {program} bug.bin {way} 2>&1")]),
    );
    let address = running.line().rsplit(' ').next().unwrap().to_owned();
    (running, address)
}

#[test]
fn only_a_debugger_of_this_user_gets_a_connection() {
    let (dir, program) = with_bug("");
    let (server, _) = serve(&dir, &program, "--socket socket");
    assert_eq!(dir.path("socket").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    dir.run(&format!("serve {program} bug.bin --socket socket"))
        .expect(125)
        .says(&["exists already"]);
    dir.shell(&format!("gdb -batch -nx {program} -ex 'target remote socket' -ex continue"))
        .says(&["SIGSEGV"]);
    server.wait().expect(0);
    assert!(!dir.path("socket").exists());

    let (server, address) = serve(&dir, &program, "--port 0");
    assert!(address.starts_with("127.0.0.1:"));
    let mut browser = std::net::TcpStream::connect(&address).unwrap();
    browser.write_all(b"POST / HTTP/1.1\r\n\r\n$?#3f").unwrap();
    assert_eq!(browser.read(&mut [0; 8]).unwrap_or(0), 0);
    let commands = [
        "--batch",
        "-o",
        &format!("gdb-remote {address}"),
        "-o",
        "b square",
        "-o",
        "c",
        "-o",
        "p n",
        "-o",
        "finish",
        "-o",
        "next",
        "-o",
        "c",
        &program,
    ];
    let ran = finish(dir.tool("lldb", &commands), b"");
    assert_in_order(&ran, &["mark: square", " = 3", "mark: call", "mark: after", "SIGSEGV"]);
    server.wait().expect(0);
}

#[test]
fn an_interrupt_stops_the_run_and_bad_packets_end_only_the_session() {
    let (dir, program) = (Dir::new(), build("core/wander.c", ""));
    dir.run(&format!("record -- {program} 3000000")).expect(0);
    let mut remote = Remote::start(dir.command(&format!("serve {program} so.bin --stdio")));
    remote.send("c");
    remote.write(&[3]);
    assert!(remote.receive().starts_with("T02"));
    assert!(remote.resume("bs").0.starts_with("T05"));
    for request in ["m0,8", "mffffffffffffffff,8", "qGetTLSAddr:9,0,0", "qGetTLSAddr:x"] {
        assert!(remote.ask(request).starts_with('E'), "{request}");
    }
    assert!(remote.resume("c").0.contains("replaylog:end"));
    remote.write(b"$g#00");
    let (status, said) = remote.finish();
    assert!(status == 125 && said.contains("conversation with the debugger has failed"), "{said}");
}
