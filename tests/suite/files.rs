//! The same files and ports for every run.

use nix::sys::signal::Signal;

use crate::support::*;

fn is_exact_and_passes(source: &str) {
    // It must not find what an earlier recording has left.
    if !source.contains("leftovers") {
        return crate::processes::is_exact_and_passes(source);
    }
    let (dir, program) = (Dir::new(), build(source, ""));
    let recorded = dir.run(&format!("record -- {program}")).expect(0);
    dir.replays_as(&program, "so.bin", &recorded);
    dir.shell("rm -r left link").expect(0);
    dir.replays_as(&program, "so.bin", &recorded);
    assert_eq!(dir.text("link"), recorded.out);
    let dir = Dir::new();
    assert_eq!(dir.explore(&format!("--runs 40 -- {program}"), 0).1["passes"], 40);
    assert_eq!((dir.text("link").len(), dir.text("left/final").len()), (4, 0));
}

for_each_program! { "files", is_exact_and_passes, leftovers ports scratch_folder varying }

fn with_older_files() -> (Dir, String) {
    let dir = Dir::new();
    dir.write("older", "old\n");
    dir.write("doomed", "");
    (dir, build("core/tree.c", ""))
}

#[track_caller]
fn expect_one_run(dir: &Dir, result: &str) {
    assert_eq!([dir.text("older"), dir.text("made/result")], ["old\nnew\n", result]);
    assert!(!dir.path("doomed").exists());
}

#[test]
fn a_search_leaves_the_files_of_the_reported_failure_or_else_of_a_pass() {
    let (dir, program) = with_older_files();
    assert_eq!(dir.explore(&format!("--runs 50 -- {program} writes"), 0).1["passes"], 50);
    expect_one_run(&dir, "2\n");
    let (failed, _) = with_older_files();
    failed.explore(&format!("--runs 300 -- {program} leaves"), 1).0.says(&["confirmed by replay"]);
    expect_one_run(&failed, "1\n");
    let bug = failed.path("bug.bin").display().to_string();
    for (command, status) in [("shrink -o small.bin", 0), ("check", 1)] {
        let (dir, _) = with_older_files();
        dir.run(&format!("{command} {program} {bug}")).expect(status);
        expect_one_run(&dir, "1\n");
    }
}

#[test]
fn with_live_files_each_run_sees_what_the_last_has_done() {
    let (dir, program) = with_older_files();
    let (ran, report) = dir.explore(&format!("--live-files --runs 5 -- {program} writes"), 1);
    ran.says(&["one at a time"]);
    assert_eq!(report["first_failure"], 2);
}

#[test]
fn a_search_that_is_killed_has_changed_nothing() {
    let (dir, program) = with_older_files();
    dir.write("tmp/keep", "");
    let mut command = dir.command(&format!("explore --time 100 -- {program} writes"));
    command.env("TMPDIR", dir.path("tmp"));
    let (search, entries) = (start(command), || dir.path("tmp").read_dir().unwrap().count());
    wait_until("it has private files", || entries() > 1);
    search.signal(Signal::SIGKILL);
    search.wait();
    assert!(
        dir.text("older") == "old\n" && dir.path("doomed").exists() && !dir.path("made").exists()
    );
    dir.shell(&format!("TMPDIR=$PWD/tmp prep-gdb explore --runs 3 -- {program} writes")).expect(0);
    assert_eq!(entries(), 1);
}

#[test]
fn going_back_at_the_prompt_writes_nothing_twice() {
    let (dir, program) = with_older_files();
    dir.run(&format!("record --seed 1 -- {program} writes")).expect(0);
    let (again, _) = with_older_files();
    let replay = format!("replay {program} {} --debug", dir.path("so.bin").display());
    again.feed(&replay, "goto 2\nback\ngoto end\ngoto 0\ncontinue\n").expect(0);
    expect_one_run(&again, &dir.text("made/result"));
}

#[test]
fn a_listing_that_has_changed_is_named_unless_our_own_files_changed_it() {
    let dir = Dir::new();
    dir.write("folder/one", "");
    dir.shell("cd folder; prep-gdb record -o mine.bin -- ls -U; ls -U >/dev/null").expect(0);
    dir.shell("cd folder; mv mine.bin ..; prep-gdb replay ls ../mine.bin").expect(0);
    dir.write("folder/two", "");
    dir.shell("cd folder; prep-gdb replay ls ../mine.bin").says(&["the listing of . has changed"]);
}

#[test]
fn an_older_file_stays_the_same_file_whatever_happens_to_its_names() {
    let furnish = "echo 1 >f; ln f twin; echo 2 >g; mkdir d; echo 3 >d/h; exec 5>>f";
    let look = "echo later >&5; find . -type f ! -name '*.bin' -printf '%p %n %m %s %b\\n' | sort; grep -r . --exclude=sparse --exclude='*.bin' | sort";
    for script in [
        "rm f; echo new >f",
        "sed -i s/1/new/ f",
        "mv f t; mv g f; mv t g; echo new >>twin; cmp g twin",
        "exec 3<f; echo new >>f; test $(wc -l <&3) = 2",
        "was=$(stat -c %d.%i.%h f); echo new >>f; mv f moved; test $was = $(stat -c %d.%i.%h moved)",
        "cd d; mv ../d ../e; echo new >w; test -f ../e/w",
        "truncate -s 300M sparse; echo new >hidden; chmod 200 hidden; chmod 500 d",
    ] {
        let [native, searched] = ["", "prep-gdb explore --runs 3 --"].map(|prefix| {
            Dir::new()
                .shell(&format!(
                    "{furnish}; {prefix} sh -c '{script}' || exit; chmod -R u+rw .; {look}"
                ))
                .expect(0)
        });
        searched.never_says("warning: /").same_as(&native);
    }
}
