//! Child processes in the schedule.

use crate::support::*;

/// A correct program replays exactly, and passes in every run of a search.
pub fn is_exact_and_passes(source: &str) {
    crate::behaviour::records_and_replays(source);
    let dir = Dir::new();
    let (ran, report) = dir.explore(&format!("--runs 40 --jobs 2 -- {}", build(source, "-O1")), 0);
    assert!(report["passes"] == 40 && !ran.err.contains("one at a time"), "{}", ran.err);
}

for_each_program! {
    "processes", is_exact_and_passes,
    endings exec_chain identities job_control owner_dies pipeline polling_children shared_locks
    spawning threads_in_children two_views
}

fn tree() -> String {
    build("core/tree.c", "")
}

fn line(mark: &str) -> String {
    marked("core/tree.c", mark)
}

#[test]
fn a_race_inside_a_child_is_found_however_that_was_started() {
    let (dir, program) = (Dir::new(), tree());
    dir.write("run.sh", format!("echo begun\n{program} threads\nexit $?\n"));
    for (launched, arguments) in [(&*program, "forked"), (&program, "executed"), ("sh", "run.sh")] {
        let (ran, report) = dir.explore(&format!("--runs 300 -- {launched} {arguments}"), 1);
        ran.says(&["(process 2, tree) was killed by SIGABRT", &line("check"), "writes `counter`"]);
        assert_eq!([&report["processes"], &report["preemptions"]], [2, 1], "{report}");
        for engine in ENGINES {
            let replayed = dir.run(&format!("replay {launched} bug.bin --engine {engine}"));
            assert!([1, 134].contains(&replayed.says(&["failed: counter == 2"]).status));
        }
        dir.run("show bug.bin").says(&["process 2  tree: threads 2, 3, 4, ends with SIGABRT"]);
        dir.run(&format!("check {launched} bug.bin")).expect(1).says(&["in an exact replay"]);
    }
}

#[test]
fn a_fix_in_a_child_passes_the_check() {
    let dir = Dir::new();
    dir.write("run.sh", "./tree threads\nexit $?\n");
    dir.shell(&format!("cp {} tree; prep-gdb explore -- sh run.sh", tree())).expect(1);
    dir.shell(&format!("cp {} tree", build("core/tree.c", "-O1"))).expect(0);
    dir.run("replay sh bug.bin").expect(123).says(&["tree, which is not the build"]);
    dir.run("check sh bug.bin").expect(1).says(&["... fails"]);
    dir.shell(&format!("cp {} tree", build("core/tree.c", "-DFIXED"))).expect(0);
    dir.run("check sh bug.bin").expect(0);
}

#[test]
fn a_race_through_shared_memory_is_found_and_explained() {
    let (ran, _) = Dir::new().explore(&format!("--runs 300 -- {} memory", tree()), 1);
    ran.says(&["The order that decides it", &line("common"), "2 threads in 2 processes"]);
}

#[test]
fn a_fork_with_a_lock_held_is_an_exact_deadlock() {
    let (dir, program) = (Dir::new(), tree());
    let said = ["main forked while thread 2 held `lock`", "its child, process 2, to end"];
    dir.explore(&format!("--runs 300 -- {program} locked"), 1).0.says(&said);
    for engine in ENGINES {
        dir.run(&format!("replay {program} bug.bin --engine {engine}")).expect(124).says(&said);
    }
}

#[test]
fn gdb_holds_the_client_or_the_server_of_a_race_between_them() {
    let (dir, program) = (Dir::new(), tree());
    dir.explore(&format!("--runs 300 -- {program} client"), 1).0.says(&[&line("connect")]);
    let debug = |options: &str, commands: &str| {
        dir.feed(&format!("replay {program} bug.bin --debug {options}"), commands)
    };
    debug("", "continue\nprint connection\n").says(&["killed by SIGABRT", "$1 = 3"]);
    debug(
        "--process 2",
        "break server\ncontinue\nnext\nprint listener > 2\ninfo schedule\ncontinue\n",
    )
    .says(&["Thread 2 hit Breakpoint 1, server", "$1 = 1", "(process 2, tree; GDB's thread 1)"])
    .says(&["killed by SIGABRT", "GDB does not hold thread 1"]);
    debug("--process 3", "").expect(125).says(&["no process `3`", "1 (tree), 2 (tree)"]);
}

#[test]
fn the_prompt_stops_where_a_child_crashes_and_can_go_back_from_there() {
    let (dir, program) = (Dir::new(), tree());
    for mode in ["forked", "executed"] {
        dir.explore(&format!("--runs 300 -- {program} {mode}"), 1);
        let commands =
            "continue\nprint counter\ngoto 0\nprint counter\ngoto end\nprint counter\ncontinue\n";
        dir.feed(&format!("replay {program} bug.bin --debug"), commands)
            .expect(1)
            .says(&["ends its process with SIGABRT", "$1 = 1", "$2 = 0", "$3 = 1"])
            .says(&["exit status 1"]);
    }
}

#[test]
fn the_output_of_a_child_is_checked() {
    let dir = Dir::new();
    dir.shell("WORD=one prep-gdb record -- sh -c 'printenv WORD; true'").expect(0);
    dir.shell("WORD=two prep-gdb replay sh so.bin").expect(123);
}

#[test]
fn a_child_may_have_a_sanitizer() {
    let (dir, program) = (Dir::new(), tree());
    let child = build("core/queue.c", "-fsanitize=address -DFIXED");
    dir.write("child", format!("#!/bin/sh\n{child} 3\n"));
    dir.shell("chmod +x child").expect(0);
    let recorded = dir.run(&format!("record --seed 1 -- {program} system ./child")).expect(0);
    dir.replays_as(&program, "so.bin", &recorded);
}

#[test]
fn the_program_of_a_script_that_runs_helpers_first_replays_without_it() {
    let (dir, program) = (Dir::new(), tree());
    dir.write("run.sh", format!("cd \"$(dirname x)\"\nexec {program} threads\n"));
    dir.explore("--runs 300 -- sh run.sh", 1);
    for launched in ["sh", &program] {
        dir.run(&format!("replay {launched} bug.bin")).expect(134).says(&[&line("check")]);
    }
}

#[test]
fn a_child_may_outlive_the_program() {
    let dir = Dir::new();
    dir.shell("prep-gdb record -- sh -c '(while kill -0 $$ 2>/dev/null; do :; done; echo late >late.txt) & true'").expect(0);
    assert_eq!(dir.text("late.txt"), "late\n");
    assert_eq!(dir.show("so.bin")["processes"], 2);
    dir.shell("prep-gdb replay sh so.bin").expect(0);
}

#[test]
fn a_live_child_may_outlive_prep_gdb() {
    let dir = Dir::new();
    dir.shell("mkfifo ask answer; prep-gdb record --live-children -- sh -c '(exec >&- 2>&-; cat ask >answer) & true'").expect(0).says(&["outside the schedule"]);
    assert_eq!(dir.shell("echo alive >ask & cat answer").out, "alive\n");
    assert_eq!(dir.show("so.bin")["processes"], 1);
}

#[test]
fn a_child_that_never_ends_is_ended_with_the_run() {
    let dir = Dir::new();
    let recorded = dir.shell("prep-gdb record -- sh -c 'sleep 1000 & echo $!'").expect(0);
    assert!(!is_alive(nix::unistd::Pid::from_raw(recorded.out.trim().parse().unwrap())));
    dir.replays_as("sh", "so.bin", &recorded.says(&["outlived the program"]));
}

#[test]
fn a_recorded_pid_never_reaches_a_stranger() {
    let dir = Dir::new();
    let mut stranger = dir.tool("sleep", &["1000"]).spawn().unwrap();
    dir.shell("prep-gdb record -- sh -c 'sleep 1000 & kill $!; wait'").expect(0);
    let text = dir.run("convert so.bin --to text").out;
    let pid = regex::Regex::new(r" pid=(\d+)").unwrap().captures(&text).unwrap()[1]
        .parse::<u32>()
        .unwrap();
    let child = (pid + 1..).map(|id| id.to_string()).find(|id| text.contains(id)).unwrap();
    dir.write("theirs.txt", text.replace(&child, &stranger.id().to_string()));
    dir.run("replay sh theirs.txt");
    assert!(stranger.try_wait().unwrap().is_none());
    stranger.kill().unwrap();
    stranger.wait().unwrap();
}

#[test]
fn a_pipeline_of_stock_tools_replays() {
    let dir = Dir::new();
    dir.shell("seq 150000 | rev >f").expect(0);
    let pipeline = "sh -c 'sort --parallel=4 f | pigz -p 4 | sha256sum'";
    let recorded = dir.shell(&format!("prep-gdb record -- {pipeline}")).expect(0);
    dir.replays_as("sh", "so.bin", &recorded);
    dir.run("replay sh so.bin --process pigz").same_as(&recorded);
    assert_eq!(
        dir.show("so.bin")["programs"],
        serde_json::json!(["sh", "sort", "pigz", "sha256sum"])
    );
}

#[test]
fn a_waiter_stays_asleep_if_its_shared_futex_has_changed_back() {
    let (dir, program) = (Dir::new(), build("core/changed_back.c", ""));
    for seed in 1..3 {
        let recorded = dir.run(&format!("record --scheduler sync --seed {seed} -- {program}"));
        dir.replays_as(&program, "so.bin", &recorded.expect(0));
        // There its file is a private one.
        crate::reverse::gdb(&dir, &program, "so.bin", &["continue"]).expect(0).says(&["done"]);
    }
}

#[test]
fn a_pool_of_python_processes_replays() {
    let dir = Dir::new();
    dir.write(
        "pool.py",
        "import multiprocessing, os\ndef work(n): return n, os.getpid()\n\
         with multiprocessing.Pool(3) as pool: print(list(pool.imap_unordered(work, range(20))))\n",
    );
    let recorded = dir.run("record -- /usr/bin/python3 pool.py").expect(0);
    dir.write("so.bin.earlier", "");
    dir.replays_as("/usr/bin/python3", "so.bin", &recorded);
}
