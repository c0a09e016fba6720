//! Programs get what the kernel would give them.

use crate::processes::is_exact_and_passes;
use crate::support::*;

for_each_program! {
    "kernel", is_exact_and_passes,
        auxiliary_vector awkward_signals before_threads borrowed_memory local_sockets every_signal file_times long_transfers old_conditions own_masks own_traps periodic_timers
        processor_time  processor_timers rare_waits rendezvous selecting system_v varying_sources
}

#[test]
fn real_time_priorities_decide_who_runs_and_cannot_starve_us() {
    let (dir, program) = (Dir::new(), build("core/priorities.c", ""));
    let native = dir.shell(&program).expect(0);
    for scheduler in ["", "--seed 1"] {
        dir.run(&format!("record {scheduler} -- {program}")).same_as(&native);
        for engine in ENGINES {
            dir.run(&format!("replay {program} so.bin --engine {engine}")).same_as(&native);
        }
    }
    assert_eq!(dir.explore(&format!("--runs 40 -- {program}"), 0).1["passes"], 40);
}

#[test]
fn a_child_that_changes_its_user_keeps_its_private_files() {
    let dir = Dir::new();
    dir.write(
        "user.c",
        "#include <fcntl.h>\n#include <unistd.h>\n\
         int main(void) { int made = creat(\"made\", 0644); return setuid(65534) == 0 && made < 0; }\n",
    );
    compile(&dir.path("user.c"), "", &dir.path("user"));
    dir.write("run.sh", "./user\nexit $?\n");
    assert_eq!(dir.explore("--runs 1 -- sh run.sh", 0).1["passes"], 1);
    assert!(!dir.path("made").exists());
}

/// `PREP_GDB_DIFFERENTIAL_SEEDS` says how many programs are made up.
#[test]
fn made_up_calls_give_their_native_results() {
    let (first, seeds) =
        (setting("PREP_GDB_SOAK_SEED", 0), setting("PREP_GDB_DIFFERENTIAL_SEEDS", 30));
    let program = build("core/differential.c", "-O1");
    for seed in first..first + seeds {
        let (dir, command) = (Dir::new(), format!("{program} {seed}"));
        let native = dir.shell(&command).expect(0);
        let scheduler = if seed % 2 == 0 { String::new() } else { format!("--seed {seed}") };
        dir.run(&format!("record {scheduler} -- {command}")).same_as(&native);
        for engine in &ENGINES[..if seed % 10 == 0 { 2 } else { 1 }] {
            dir.run(&format!("replay {program} so.bin --engine {engine}")).same_as(&native);
        }
        // The program compares its own output with that of the native run.
        dir.write("native", &native.bytes);
        assert_eq!(
            clean_runs(&dir.explore(&format!("--runs 6 {AS_LINUX_DOES} -- {command} native"), 0).1),
            6,
            "seed {seed}"
        );
    }
}

#[test]
fn a_replay_on_another_processor_sees_the_same_one() {
    let (dir, program) = (Dir::new(), build("kernel/varying_sources.c", ""));
    let last = std::thread::available_parallelism().unwrap().get() - 1;
    let recorded = dir.shell(&format!("taskset -c 0 prep-gdb record -- {program}")).expect(0);
    dir.shell(&format!("taskset -c {last} prep-gdb replay {program} so.bin")).same_as(&recorded);
}

#[test]
fn a_program_that_is_in_the_way_of_our_page_is_refused_with_the_remedy() {
    let dir = Dir::new();
    dir.write("big.c", "char big[3UL << 30];\nint main(void) { return big[1]; }\n");
    compile(&dir.path("big.c"), "-no-pie -mcmodel=medium", &dir.path("big"));
    dir.run("record -- ./big").expect(125).says(&["reaches beyond", "-pie"]);
    compile(&dir.path("big.c"), "-pie -mcmodel=medium", &dir.path("big"));
    dir.run("record -- ./big").expect(0);
}

#[test]
fn a_child_in_a_pid_namespace_is_refused_with_the_cause() {
    let ran = Dir::new().run("record -- unshare --map-root-user --pid --fork true");
    ran.expect(125).says(&["PID namespace"]);
}
