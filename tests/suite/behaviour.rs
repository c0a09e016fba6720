//! One tiny program for each behaviour, recorded in several ways and replayed on both engines.

use crate::support::*;

pub fn records_and_replays(source: &str) {
    let (dir, status) =
        (Dir::new(), directive(source, "expect").map_or(0, |status| status.parse().unwrap()));
    let builds = if source.ends_with(".rs") { &["-O1"][..] } else { &["-O1", "clock -O0"] };
    let schedulers =
        ["--scheduler os", "--seed 1", "--seed 2", "--seed 3", "--scheduler sync --seed 4"];
    for (how, under_gdb) in builds.iter().zip(["--seed 1", "--scheduler os"]) {
        let program = build(source, how);
        for scheduler in schedulers {
            let recorded = dir.run(&format!("record {scheduler} -- {program}")).expect(status);
            for engine in &ENGINES[..if scheduler == under_gdb { 2 } else { 1 }] {
                dir.run(&format!("replay {program} so.bin --engine {engine}")).same_as(&recorded);
            }
        }
    }
}

for_each_program! {
    "behaviour", records_and_replays,
    aborts barrier broken_pipe c11_threads cancel channels children clocks cxx_threads datagrams
    deadlock_kinds deadlock_order exec_late fault_handled file_locks futex_operations identity
    libc_locks loads_library main_leaves mutex_inherit mutex_kinds mutex_robust once openmp
    polling randomness rust_std rwlock segfault semaphore shared_memory short_threads signal_mask
    signal_restart signal_spin signal_storm signal_thread signal_timers signal_wait sleeps spin_flag spin_lock
    stack_overflow timed_waits timerfd worker_exits
}
