//! `prep-gdb test` as a project keeps it in CI.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::*;

const TEST: &str = "test --time 10 --report r.json";

fn results(dir: &Dir) -> BTreeMap<String, Value> {
    let tests = dir.json("r.json")["tests"].as_array().unwrap().clone();
    tests.into_iter().map(|test| (test["name"].as_str().unwrap().to_owned(), test)).collect()
}

fn verdicts(dir: &Dir) -> Value {
    results(dir).into_iter().map(|(name, test)| (name, test["verdict"].clone())).collect()
}

/// Two threads draw a ticket each, in three steps that the macros choose.
const TICKETS: &str = r#"#include <assert.h>
#include <pthread.h>
static pthread_mutex_t a = PTHREAD_MUTEX_INITIALIZER, b = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int drawn;
static void *draw(void *other) {
    if (DEADLOCKS) {
        pthread_mutex_lock(other ? &a : &b), pthread_mutex_lock(other ? &b : &a);
        pthread_mutex_unlock(&a), pthread_mutex_unlock(&b);
    }
    if (LOSES) drawn = drawn + 1; else drawn++;
    return other;
}
int main(void) {
    pthread_t thread;
    pthread_create(&thread, 0, draw, &a), draw(0), pthread_join(thread, 0);
    assert(drawn == 2);
}
"#;

fn build_tickets(dir: &Dir, loses: bool, deadlocks: bool, lead: &str) {
    dir.write("tickets.c", format!("{lead}{TICKETS}"));
    compile(
        &dir.path("tickets.c"),
        &format!("-DLOSES={} -DDEADLOCKS={}", u8::from(loses), u8::from(deadlocks)),
        &dir.path("tickets"),
    );
}

#[test]
fn tests_that_share_something_are_searched_together() {
    let (dir, program) = (Dir::new(), build("suites/neighbours.rs", ""));
    let ran = dir.run(&format!("{TEST} -- {program}")).expect(1);
    let all = results(&dir);
    let failing = all.iter().filter(|(_, test)| test["verdict"] == "fails");
    let mut pairs = Vec::from_iter(failing.map(|(name, test)| {
        let mut pair = Vec::from_iter(
            test["with"]
                .as_array()
                .unwrap()
                .iter()
                .map(|other| other.as_str().unwrap())
                .chain([name.as_str()]),
        );
        pair.sort_unstable();
        pair
    }));
    pairs.sort();
    assert_eq!(pairs, [["colour_is_off", "colour_is_on"], ["fast", "slow"]], "{}", ran.out);
    ran.says(&[
        "they share the static `neighbours::MODE`",
        "they share the variable NEIGHBOURS_COLOUR",
    ]);
    assert_eq!(all["keeps_to_itself"]["runs"], 1);
}

#[test]
fn boost_test_is_listed_and_its_tests_run_in_either_order() {
    let dir = Dir::new();
    dir.run(&format!("{TEST} -- {}", build("suites/boost.cpp", ""))).expect(1);
    assert_eq!(
        verdicts(&dir),
        json!({"tickets/two": "fails", "tickets/off": "skipped", "is_shut": "fails", "opens": "passes"})
    );
    assert_eq!(results(&dir)["is_shut"]["with"], json!(["opens"]));
}

#[test]
fn only_a_new_cause_turns_ci_red() {
    let (dir, line) = (Dir::new(), format!("{TEST} -- ./tickets"));
    dir.write("prep-gdb.toml", "# Ours.\nmax-delay = 0.5\n");
    build_tickets(&dir, true, false, "");
    dir.run(&line.replace("test ", "test --accept ")).expect(0);
    assert!(dir.text("prep-gdb.toml").starts_with("# Ours.\nmax-delay = 0.5\n\n[[known-failure]]"));
    build_tickets(&dir, true, false, "\n\n");
    dir.run(&line).expect(0).says(&["KNOWN"]);
    assert_eq!(results(&dir)["tickets"]["known"], true);
    build_tickets(&dir, true, true, "");
    dir.run(&line).expect(1).says(&["a deadlock"]);
    let test = &results(&dir)["tickets"];
    assert!(test["known"] == false && test["other_failures"][0]["known"] == true, "{test}");
    build_tickets(&dir, false, false, "");
    dir.run(&line)
        .expect(0)
        .says(&["lists these as known, and they were not seen", "assert(drawn == 2);"]);
    dir.write("prep-gdb.toml", "[[test]]\nname = 'tick'\nskip = true\n");
    dir.run(&line).expect(0).says(&["left out by prep-gdb.toml"]);
    dir.write("prep-gdb.toml", "\ntiem = 3\n");
    dir.run(&line).expect(125).says(&["prep-gdb.toml:2: there is no key `tiem`"]);
}

#[test]
fn searches_add_up_and_a_damaged_cache_changes_nothing() {
    let dir = Dir::new();
    let search = |flag: &str| {
        dir.run(&format!("{TEST} {flag} -- ./tickets")).expect(0);
        ["runs", "total_runs"].map(|key| results(&dir)["tickets"][key].as_u64().unwrap())
    };
    build_tickets(&dir, false, false, "");
    let ([first, _], [second, both]) = (search(""), search(""));
    assert_eq!(both, first + second);
    assert!(matches!(search("--fresh"), [runs, total] if runs == total));
    dir.shell(
        "for file in .prep-gdb/*; do printf damaged | dd of=$file bs=1 seek=12 conv=notrunc; done",
    )
    .expect(0);
    assert!(matches!(search(""), [runs, total] if runs == total));
    build_tickets(&dir, true, false, "");
    dir.run(&format!("{TEST} -- ./tickets")).expect(1);
}

#[test]
fn the_total_time_ends_a_test_that_never_does() {
    let dir = Dir::new();
    dir.write(
        "endless.c",
        "int main(void) { for (volatile unsigned long round = 1; round; round++); }",
    );
    compile(&dir.path("endless.c"), "", &dir.path("endless"));
    dir.run("test --total 1 -- ./endless").expect(125).says(&["1 unjudged"]);
    dir.run("test --total 1 --report r.json -- ./endless").expect(125);
    assert_eq!(results(&dir)["endless"]["reason"], "the time of --total was up");
}

#[test]
fn meson_lists_programs_and_glib_the_tests_inside() {
    let dir = Dir::new();
    dir.write("meson.build", "project('p', 'c')\ntest('unit', executable('unit', 'unit.c', dependencies: [dependency('glib-2.0'), dependency('threads')]), env: ['WHO=meson'])\ntest('skips', find_program('sh'), args: ['-c', 'exit 77'])\n");
    dir.write("unit.c", r#"#include <glib.h>
static gint count;
static gpointer add(gpointer none) { g_atomic_int_set(&count, g_atomic_int_get(&count) + 1); return none; }
static void counts(void) { GThread *thread = g_thread_new("adder", add, NULL); add(NULL); g_thread_join(thread); g_assert_cmpint(count, ==, 2); }
static void knows(void) { g_assert_cmpstr(g_getenv("WHO"), ==, "meson"); }
static void skips(void) { g_test_skip("not today"); }
int main(int count, char **words) {
    g_test_init(&count, &words, NULL);
    g_test_add_func("/unit/counts", counts), g_test_add_func("/unit/knows", knows), g_test_add_func("/unit/skips", skips);
    return g_test_run();
}
"#);
    dir.shell("meson setup build && meson compile -C build").expect(0);
    dir.run(&format!("{TEST} --meson build")).expect(1).says(&["assertion failed (count == 2)"]);
    assert_eq!(
        verdicts(&dir),
        json!({"/unit/counts": "fails", "/unit/knows": "passes", "/unit/skips": "skipped", "skips": "skipped"})
    );
}

#[test]
fn a_race_that_cargo_has_saved_opens_without_flags_and_loads_nothing_foreign() {
    let dir = Dir::new();
    dir.write(
        "p/Cargo.toml",
        "[package]\nname = \"p\"\nedition = \"2021\"\n[lib]\npath = \"lib.rs\"\n[workspace]\n",
    );
    dir.write("p/lib.rs", r#"//! ```
//! ```
#[test]
fn draws() {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    assert!(std::fs::exists("Cargo.toml").unwrap() && !std::env::var("LD_LIBRARY_PATH").unwrap().contains("foreign"));
    let drawn = AtomicU32::new(0);
    std::thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(|| drawn.store(drawn.load(SeqCst) + 1, SeqCst))));
    assert!(drawn.into_inner() == 2, "one got lost");
}
"#);
    dir.shell(&format!("cd p; env -u CARGO_TARGET_DIR prep-gdb {TEST} --cargo; mv r.json .."))
        .says(&["left out 1 doc test"])
        .never_says("--env");
    let binary = "$(find q/target/debug/deps -name 'p-*' -executable)";
    dir.shell(&format!("mv p q; prep-gdb check {binary} q/races"))
        .expect(1)
        .says(&["in an exact replay", "one got lost"]);
    let edit = "prep-gdb convert q/races/p/draws.bin --to text | sed 's|LD_LIBRARY_PATH=|&/foreign:|' > edited.txt";
    dir.shell(&format!(
        "{edit}; grep -q foreign edited.txt && prep-gdb gdb {binary} edited.txt -batch -ex continue"
    ))
    .says(&["one got lost"]);
}

#[test]
fn a_bug_is_explained_where_addresses_stay_random() {
    let (dir, sandbox) = (Dir::new(), build("core/sandbox.c", ""));
    let run = |line: &str| {
        dir.shell(&format!("{sandbox} {} {} prep-gdb {line}", libc::SYS_personality, libc::EPERM))
    };
    run("doctor").expect(0).says(&["randomisation stays on"]);
    run(&format!("explore -- {} 'queue->head'", build("core/names.cpp", "")))
        .expect(1)
        .says(&["The order that decides it", "`queue->head`"]);
}
