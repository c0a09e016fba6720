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
    assert!(!dir.path("left").exists());
}

for_each_program! { "files", is_exact_and_passes, leftovers ports scratch_folder varying }

fn with_older_files() -> (Dir, String) {
    let dir = Dir::new();
    dir.write("older", "old\n");
    dir.write("doomed", "");
    (dir, build("core/tree.c", ""))
}

#[track_caller]
fn expect_one_run(dir: &Dir) {
    assert_eq!(dir.text("older"), "old\nnew\n");
    assert!(dir.path("made/result").exists() && !dir.path("doomed").exists());
}

#[track_caller]
fn expect_no_run(dir: &Dir) {
    assert!(
        dir.text("older") == "old\n" && dir.path("doomed").exists() && !dir.path("made").exists()
    );
}

const DROPPED: &str = "such as doomed, were private and are dropped";

#[test]
fn a_search_and_its_schedules_change_no_real_file_and_say_so() {
    let (dir, program) = with_older_files();
    assert_eq!(dir.explore(&format!("--runs 50 -- {program} writes"), 0).1["passes"], 50);
    for (command, status) in [
        (format!("explore --runs 300 -- {program} leaves"), 1),
        (format!("shrink -o small.bin {program} bug.bin"), 0),
        (format!("check {program} bug.bin"), 1),
        (format!("test -- {program} leaves"), 1),
        (format!("replay {program} bug.bin"), 134),
        (format!("replay {program} bug.bin --debug --ex continue"), 134),
        (format!("gdb {program} bug.bin -batch -ex continue"), 0),
    ] {
        assert_eq!(dir.run(&command).expect(status).err.matches(DROPPED).count(), 1, "{command}");
        expect_no_run(&dir);
    }
    dir.run(&format!("replay {program} bug.bin --live-files")).expect(134).never_says(DROPPED);
    expect_one_run(&dir);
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
    expect_no_run(&dir);
    dir.shell(&format!("TMPDIR=$PWD/tmp prep-gdb explore --runs 3 -- {program} writes")).expect(0);
    assert_eq!(entries(), 1);
}

#[test]
fn a_recording_and_its_unattended_replay_have_the_real_files_and_the_prompt_has_not() {
    let (dir, program) = with_older_files();
    dir.run(&format!("record --seed 1 -- {program} writes")).expect(0);
    expect_one_run(&dir);
    let (again, _) = with_older_files();
    let replay = format!("replay {program} {}", dir.path("so.bin").display());
    again
        .feed(&format!("{replay} --debug"), "goto 2\nback\ngoto end\ngoto 0\ncontinue\n")
        .expect(0);
    expect_no_run(&again);
    again.run(&replay).expect(0);
    expect_one_run(&again);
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

/// All that a change would show in, of each file in a folder.
const LOOK: &str = r"find . -printf '%p %m %n %s %U %G %T@ %C@ %l\n' | sort";

/// Runs a command natively in one furnished folder and searches it in another, which must stay as it is.
#[track_caller]
fn searched_as_natively(furnish: &str, natively: &str, search: &str) {
    let dir = Dir::new();
    let script = format!(
        "for way in native searched; do (mkdir $way; cd $way; {furnish}); done
         (cd native; {natively}) >expected || exit
         cd searched; before=$({LOOK}); prep-gdb explore -o ../bug.bin --no-shrink {search}; status=$?
         diff <(echo \"$before\") <({LOOK}) || exit 99; chmod -R u+rwx ..; exit $status"
    );
    dir.shell(&script).expect(0);
}

/// `PREP_GDB_DIFFERENTIAL_SEEDS` says how many programs are made up.
#[test]
fn made_up_calls_on_older_and_new_files_give_their_native_results_and_change_none() {
    let furnish = "mkdir -p old/deep empty group closed; for name in file old/a old/deep/b closed/kept locked; do echo $name >$name; done
        ln file twin; truncate -s 1M big; ln -s old link; ln -s nowhere dangling; chmod 444 locked; chmod 555 closed
        chgrp 100 group 2>/dev/null; chmod g+s group; find . -exec touch -h -d 2001-01-01 {} +";
    let (program, first) = (build("core/file_operations.c", ""), setting("PREP_GDB_SOAK_SEED", 0));
    for seed in first..first + setting("PREP_GDB_DIFFERENTIAL_SEEDS", 80) {
        let command = format!("{program} {seed}");
        searched_as_natively(furnish, &command, &format!("--runs 2 -- {command} ../expected"));
    }
}

#[test]
fn mappings_locks_and_watches_see_the_private_files() {
    let (furnish, program) = (
        "echo 1 >older; echo 2 >doomed; mkdir many; cd many; touch $(seq 300)",
        build("core/older_files.c", ""),
    );
    searched_as_natively(furnish, &program, &format!("--runs 8 -- {program}"));
}

#[test]
fn an_older_file_stays_the_same_file_whatever_happens_to_its_names() {
    let furnish = "echo 1 >f; ln f twin; echo 2 >g; mkdir d; echo 3 >d/h; mkfifo d/pipe";
    let look =
        r#"find . -type f -printf "%p %n %m %s %b\n" | sort; grep -r . --exclude=sparse | sort"#;
    for script in [
        "rm f; echo new >f",
        "sed -i s/1/new/ f",
        "mv f t; mv g f; mv t g; echo new >>twin; cmp g twin",
        "exec 3<f; echo new >>f; test $(wc -l <&3) = 2",
        "was=$(stat -c %d.%i.%h f); echo new >>f; mv f moved; test $was = $(stat -c %d.%i.%h moved)",
        "cd d; mv ../d ../e; echo new >w; test -f ../e/w",
        "truncate -s 300M sparse; echo new >hidden; chmod 600 hidden; chmod 500 d",
        "echo new >d/pipe & cat d/pipe >g; wait",
        "exec 9<g; flock 9; ! flock -n g true",
        "echo new >/dev/shm/prep-gdb-$$; mv /dev/shm/prep-gdb-$$ g",
    ] {
        let script = format!("set -e; {script}; {look}");
        let search = format!("--runs 3 -- sh -c '({script}) | diff - ../expected'");
        searched_as_natively(furnish, &format!("sh -c '{script}'"), &search);
    }
}

#[test]
fn where_files_cannot_be_kept_private_a_search_stops() {
    let dir = Dir::new();
    for script in [
        "exec 3<>pipe; prep-gdb explore -- cat pipe 3>&-",
        "cat $(which mount) >mount; chmod +x mount; unshare -rm prep-gdb explore -- ./mount -t tmpfs none .",
    ] {
        dir.shell(&format!("mkfifo pipe; {script}"))
            .expect(125)
            .says(&["cannot be kept private", "--live-files"]);
    }
}

/// We do not see a call that is made the 32-bit way, so it stands for any mistake of ours.
#[test]
fn landlock_stops_a_write_that_we_have_missed() {
    let dir = Dir::new();
    dir.write("older", "old");
    dir.write(
        "missed.c",
        "#include <unistd.h>\nint main(void) {\n\
         int result; __asm__(\"int $0x80\" : \"=a\"(result) : \"a\"(10), \"b\"(\"older\"));\n\
         return syscall(444, 0, 0, 1) >= 2 && result == 0; }\n",
    );
    compile(&dir.path("missed.c"), "-no-pie -fno-pie", &dir.path("missed"));
    dir.run("explore --runs 1 -- ./missed").expect(0);
}

#[test]
fn a_script_whose_interpreter_is_private_stops_the_search() {
    let dir = Dir::new();
    dir.write(
        "test.sh",
        "set -e; cp /bin/sh shell; echo \"#!$PWD/shell\" > script; chmod +x script; ./script\n",
    );
    dir.run("explore --runs 3 -- sh test.sh").expect(125).says(&["shell", "--live-files"]);
    dir.run("explore --runs 3 --live-files -- sh test.sh").expect(0);
}
