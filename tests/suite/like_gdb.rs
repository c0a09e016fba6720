//! Both debuggers do what plain GDB does.

use crate::reverse::{assert_in_order, gdb};
use crate::support::*;

const SOURCE: &str = "core/debugged.c";
const SCENES: &str = "core/awkward_to_debug.cpp";

/// The session under `prep-gdb gdb`, and at the prompt.
fn both(dir: &Dir, program: &str, commands: &[&str]) -> [Ran; 2] {
    let typed = commands.join("\n") + "\n";
    let prompt = format!("prep-gdb replay {program} so.bin --debug 2>&1");
    [
        gdb(dir, program, "so.bin", commands),
        finish(dir.tool("sh", &["-c", &prompt]), typed.as_bytes()),
    ]
}

#[track_caller]
fn both_say(dir: &Dir, program: &str, commands: &[&str], pieces: &[&str]) {
    for ran in both(dir, program, commands) {
        assert_in_order(&ran, pieces);
        ran.never_says("error:");
    }
}

fn recorded(source: &str, arguments: &str) -> (Dir, String) {
    let (dir, program) = (Dir::new(), build(source, ""));
    dir.run(&format!("record -- {program} {arguments}")).expect(0);
    (dir, program)
}

/// Commands that go forwards, each followed by a look at where it has led.
fn script(rng: &mut Seeded) -> Vec<String> {
    let mut commands = Vec::from(["break begin", "continue"].map(str::to_owned));
    for _ in 0..30 {
        let place = rng.pick(&["mix", "descend", "trouble", "on_signal", "on_fault"]);
        let signal = rng.pick(&["SIGUSR1", "SIGUSR2", "SIGSEGV"]);
        commands.push(match rng.below(14) {
            0 => format!("tbreak {place}"),
            1 => format!("tbreak {place} if state % 3 == 0"),
            2 => format!("handle {signal} {}", rng.pick(&["stop", "nostop", "noprint"])),
            3 => rng.pick(&["watch rare", "watch signals", "tcatch syscall getuid"]).to_owned(),
            9 => format!("catch syscall {}", rng.pick(&["getuid", "mprotect"])),
            4 => format!("next {}", 1 + rng.below(4)),
            5 => format!("ignore 1 {}", rng.below(3)),
            6 => "finish".to_owned(),
            7 | 8 => "next".to_owned(),
            _ => "continue".to_owned(),
        });
        // The processor has few registers for watchpoints.
        let (last, earlier) = commands.split_last().unwrap();
        if last.starts_with("watch") && earlier.contains(last) {
            *commands.last_mut().unwrap() = "continue".to_owned();
        }
        commands.push("echo @".to_owned());
        commands.push("printf \"%d %d %d %d \", state, rare, signals, own".to_owned());
        // The prompt may show a thread that enters a call on its `syscall` instruction, and not past it.
        commands.push("info symbol $pc + 2 * (*(short *) $pc == 0x050f)".to_owned());
    }
    commands
}

fn looks(ran: &Ran) -> Vec<String> {
    let pattern =
        regex::Regex::new(r"@\D*(\d+ \d+ \d+ \d+ ).*?(\S+( \+ \d+)?) in section").unwrap();
    let text = ran.out.replace("(prep-gdb) ", "").replace('\n', "");
    pattern.captures_iter(&text).map(|look| format!("{}{}", &look[1], &look[2])).collect()
}

#[test]
fn seeded_scripts_give_the_same_stops_and_values_in_all_three() {
    let (dir, program) = recorded(SOURCE, "");
    let first = setting("PREP_GDB_SOAK_SEED", 1);
    for seed in cases(6, first..first + 60) {
        let commands = script(&mut Seeded(seed));
        let commands = Vec::from_iter(commands.iter().map(String::as_str));
        let stock = std::env::var("PREP_GDB_GDB").unwrap_or("gdb".to_owned());
        let mut plain = dir.tool(stock, &["-batch", "-nx", &program, "-ex", "starti"]);
        plain.args(commands.iter().flat_map(|command| ["-ex", command]));
        let expected = looks(&finish(plain, b""));
        assert_eq!(expected.len(), 30);
        for ran in both(&dir, &program, &commands) {
            let seen = looks(&ran);
            let agreed =
                seen.iter().zip(&expected).take_while(|(ours, plain)| ours == plain).count();
            let typed = Vec::from_iter(commands.iter().skip(2).step_by(4).take(agreed + 1));
            assert_eq!(
                seen.get(agreed),
                expected.get(agreed),
                "seed {seed}: {typed:?}\n{}",
                ran.out
            );
        }
    }
}

#[test]
fn a_handled_fault_stops_in_both_directions_and_can_be_read() {
    let (dir, program) = recorded(SOURCE, "");
    let address = "print $_siginfo._sifields._sigfault.si_addr";
    let commands = [
        "handle SIGUSR1 SIGUSR2 noprint",
        "continue",
        address,
        "tbreak begin",
        "continue",
        "reverse-continue",
        address,
    ];
    let fault = ["SIGSEGV", "guarded[0]", "<guarded>"];
    both_say(&dir, &program, &commands, &[&fault[..], &["begin (round=4)"], &fault].concat());
}

#[test]
fn a_trap_in_the_program_stops_it() {
    let (dir, program) = recorded(SOURCE, "traps");
    let commands = ["handle SIGUSR1 SIGUSR2 SIGSEGV noprint", "continue", "continue"];
    both_say(&dir, &program, &commands, &["SIGTRAP", "(round=4)", "SIGTRAP", "(round=12)"]);
}

#[test]
fn marks_lead_back_and_counts_hold_after_going_back() {
    let (dir, program) = recorded(SOURCE, "");
    let mut commands = vec!["break begin", "handle all noprint", "continue", "continue 2"];
    commands.extend(["bookmark", "continue", "checkpoint", "goto-bookmark 1", "print round"]);
    commands.extend([
        "restart 1",
        "print round",
        "continue",
        "reverse-continue 3",
        "continue 2",
        "print round",
    ]);
    both_say(&dir, &program, &commands, &["$1 = 2", "$2 = 3", "$3 = 3"]);
}

#[test]
fn a_called_function_that_kills_the_process_ends_and_the_run_can_go_on() {
    let (dir, program) = recorded(SOURCE, "");
    let commands = [
        "break begin",
        "continue",
        "handle SIGKILL nostop",
        "call give_up()",
        "run",
        "continue",
        "print round",
    ];
    for ran in both(&dir, &program, &commands) {
        assert_in_order(&ran, &["give_up", "begin (round=", "$1 = "]);
        assert!(ran.out.matches("SIGKILL").count() < 5, "{}", ran.out);
    }
}

#[test]
fn a_watchpoint_stops_at_a_system_call_that_changes_its_memory() {
    let (dir, program) = recorded(SCENES, "discards");
    let commands = ["break ready", "continue", "watch -l *page", "continue", "info symbol $pc"];
    let forwards = ["Old value = 7", "New value = 0", "madvise + "];
    both_say(&dir, &program, &commands, &forwards);
    let commands = [&commands[..], &["goto end", "reverse-continue", "info symbol $pc"]].concat();
    both_say(
        &dir,
        &program,
        &commands,
        &[&forwards[..], &["New value = 7", "madvise + "]].concat(),
    );
}

#[test]
fn a_watchpoint_stops_at_a_read_into_its_memory() {
    let (dir, program) = recorded(SCENES, "reads");
    let commands = ["break ready", "continue", "watch -l *page", "continue", "info symbol $pc"];
    both_say(&dir, &program, &commands, &["Old value = 7", "New value = 0", "read + "]);
}

#[test]
fn system_calls_are_caught_and_the_process_is_described() {
    let (dir, program) = recorded(SCENES, "cancels");
    let commands = ["tbreak pthread_create", "continue", "catch syscall", "continue 12", "delete"];
    let commands = [&commands[..], &["catch syscall 34", "info proc", "continue"]].concat();
    both_say(
        &dir,
        &program,
        &commands,
        &["Catchpoint 2 (", "cmdline = '", "cancels", "(call to syscall"],
    );
}

#[test]
fn a_caught_call_stops_once_on_each_side_in_both_directions() {
    let (dir, program) = recorded(SCENES, "reads");
    let mut commands = vec!["break ready", "continue", "delete", "catch syscall read"];
    commands.extend(["continue", "continue", "print *page", "reverse-continue", "print *page"]);
    commands.extend(["continue", "continue"]);
    let (entry, back) = ("(call to syscall read)", "(returned from syscall read)");
    for ran in both(&dir, &program, &commands) {
        assert_in_order(&ran, &[entry, back, "$1 = 0", entry, "$2 = 7", back, "exit status 0"]);
        assert_eq!(ran.out.matches(" syscall read)").count(), 4, "{}", ran.out);
    }
}

#[test]
fn a_call_that_a_thread_is_blocked_in_is_caught_at_its_return() {
    let (dir, program) = (Dir::new(), build(SOURCE, ""));
    let main_waits = |seed: &u32| {
        dir.run(&format!("record --seed {seed} -- {program}")).expect(0);
        dir.run("show so.bin").out.contains("thread 1 blocks in pthread_join")
    };
    (1..50).find(main_waits).unwrap();
    let mut commands = vec!["handle all noprint", "tbreak begin if round == 599", "continue"];
    commands.extend(["catch syscall futex", "continue", "print $_thread", "continue"]);
    both_say(&dir, &program, &commands, &["(returned from syscall futex)", "$1 = 1", "status 0"]);
}

#[test]
fn the_signals_of_glibc_are_silent() {
    let (dir, program) = recorded(SCENES, "cancels");
    for ran in both(&dir, &program, &["continue"]) {
        assert_in_order(&ran.never_says("SIG32"), &["exit status 0"]);
    }
}

#[test]
fn reverse_next_out_of_a_catch_block_stays_in_its_function() {
    let (dir, program) = recorded(SCENES, "catches");
    let caught = format!("tbreak {}", marked(SCENES, "caught"));
    let commands = [&caught, "continue", "reverse-next", "reverse-next", "print stage", "bt 1"];
    both_say(&dir, &program, &commands, &["mark: caught", "mark: tries", "$1 = 1", "main ("]);
}

/// Plain GDB does so only with a libgcc that has its probes.
#[test]
fn next_at_the_prompt_over_a_call_that_throws_ends_in_the_catch_block() {
    let (dir, program) = recorded(SCENES, "catches");
    let commands = format!("tbreak {}\ncontinue\nnext\nbt 1\n", marked(SCENES, "tries"));
    let ran = dir.feed(&format!("replay {program} so.bin --debug"), &commands).expect(0);
    assert_in_order(&ran, &["mark: tries", "mark: caught", "#0  main ("]);
}

#[test]
fn a_program_is_debugged_before_its_exec_and_followed_across_it() {
    let (dir, program) =
        recorded(SCENES, &format!("executes {}", build(SCENES, "-O1 -fno-inline")));
    let commands =
        ["tbreak ready", "continue", "print stage", "break main", "continue", "print arguments[1]"];
    both_say(&dir, &program, &commands, &["$1 = 3", "executing new program", "\"last\""]);
}

#[test]
fn thread_locals_are_right_after_a_library_is_closed() {
    let (dir, program) = (Dir::new(), build("core/reloads.c", ""));
    for (value, name) in (1..).zip(["first", "second", "third"]) {
        let how = format!("-shared -fPIC -DOWN={name} -DVALUE={value}");
        compile(&project("testprogs/core/reloads.c"), &how, &dir.path(format!("{name}.so")));
    }
    dir.run(&format!("record -- {program}")).expect(0);
    let commands = ["break ready", "continue", "print second", "print third"];
    both_say(&dir, &program, &commands, &["$1 = 2", "$2 = 3"]);
}
