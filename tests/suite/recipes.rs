//! The manual's recipes, taken from their pages and run.

use crate::support::*;

/// A folder with the manual's file of this name, and the tutorial's program.
fn with_recipe(name: &str) -> Dir {
    let read = |page: &str| std::fs::read_to_string(project(page)).unwrap();
    let (dir, page) = (Dir::new(), read("docs/ci.md") + &read("docs/testing.md"));
    let block =
        page.split("```").find(|block| block.lines().nth(1) == Some(&format!("# {name}"))).unwrap();
    dir.write(name, block.split_once('\n').unwrap().1);
    std::fs::copy(project("testprogs/core/bank.c"), dir.path("bank.c")).unwrap();
    dir
}

const FIX: &str = "sed -i 's/int seen = balance;/static pthread_mutex_t m; pthread_mutex_lock(\\&m);\\n&/; s/return NULL;/pthread_mutex_unlock(\\&m); &/' bank.c";

#[test]
fn make() {
    let dir = with_recipe("Makefile");
    dir.shell("make find-races").expect(2).says(&["Saved races/"]);
    dir.shell("make check-races").expect(2).says(&["... fails"]);
    dir.shell(&format!("{FIX}; make -B check-races")).expect(0).says(&["... passes"]);
}

#[test]
fn ctest() {
    for compiler in ["", "CC='prep-gdb cc'"] {
        let dir = with_recipe("CMakeLists.txt");
        dir.shell(&format!("{compiler} cmake -B build && cmake --build build && mkdir races"))
            .expect(0);
        dir.shell("ctest --test-dir build -R explore --output-on-failure")
            .expect(8)
            .says(&["`balance`"]);
        dir.shell("mv build/bug.bin races; ctest --test-dir build -R races --output-on-failure")
            .expect(8)
            .says(&["... fails"]);
        dir.shell(&format!("{FIX}; cmake --build build --clean-first && ctest --test-dir build"))
            .expect(0);
    }
}

/// Runs a command on a package with one racy test, and then on its fix.
fn before_and_after_a_fix(dir: &Dir, command: &str) -> [Ran; 2] {
    dir.write("Cargo.toml", "[package]\nname = \"tickets\"\nedition = \"2021\"\n[workspace]\n");
    let source = std::fs::read_to_string(project("testprogs/bugs/rust_tickets.rs")).unwrap()
        + "#[test]\nfn draws() { main() }\n";
    [source.clone(), source.replace("cfg!(fixed)", "true")].map(|source| {
        dir.write("src/main.rs", source);
        dir.shell(&format!("unset CARGO_TARGET_DIR; {command}"))
    })
}

#[test]
fn cargo_runner() {
    let dir = with_recipe(".cargo/explore.toml");
    let [racy, fixed] =
        before_and_after_a_fix(&dir, "cargo test --offline --config .cargo/explore.toml");
    racy.expect(1).says(&["NEXT_TICKET", "main.rs:"]);
    fixed.expect(0).says(&["no failure found"]);
}

#[test]
fn cargo_nextest_wrapper() {
    let file = ".config/nextest.toml";
    let dir = with_recipe(file);
    // The search is to end at the failure, and not where a busy machine has got to in two seconds.
    dir.write(file, dir.text(file).replace("prep-gdb test", "prep-gdb test --time 30"));
    let command = "cargo nextest run --offline --profile races --success-output immediate";
    let [racy, fixed] = before_and_after_a_fix(&dir, command);
    racy.expect(100).says(&["NEXT_TICKET", "Saved races/draws.bin"]);
    fixed.expect(0).says(&["races/draws.bin passes"]);
}

#[test]
fn automake() {
    let dir = with_recipe("Makefile.am");
    dir.write("configure.ac", "AC_INIT([bank], [1])\nAM_INIT_AUTOMAKE([foreign])\nAC_PROG_CC\nAC_CONFIG_FILES([Makefile])\nAC_OUTPUT\n");
    dir.shell("autoreconf --install && ./configure && make check").expect(0);
    dir.shell("make check-races").expect(2).says(&["FAIL: bank"]);
    assert!(dir.path("races/bank.bin").exists());
    dir.shell(&format!("{FIX}; make clean && make check-races")).expect(0).says(&["PASS: bank"]);
}
