//! The recipes in `docs/ci.md`, taken from that page and run.

use crate::support::*;

/// A folder with the page's file of this name, and the tutorial's program.
fn with_recipe(name: &str) -> Dir {
    let (dir, page) = (Dir::new(), std::fs::read_to_string(project("docs/ci.md")).unwrap());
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
    let dir = with_recipe("CMakeLists.txt");
    dir.shell("CC='prep-gdb cc' cmake -B build && cmake --build build && mkdir races").expect(0);
    dir.shell("ctest --test-dir build -R explore --output-on-failure")
        .expect(8)
        .says(&["`balance`"]);
    dir.shell("mv build/bug.bin races; ctest --test-dir build -R races --output-on-failure")
        .expect(8)
        .says(&["... fails"]);
    dir.shell(&format!("{FIX}; cmake --build build --clean-first && ctest --test-dir build"))
        .expect(0);
}

#[test]
fn cargo_runner() {
    let dir = with_recipe(".cargo/explore.toml");
    dir.write("Cargo.toml", "[package]\nname = \"tickets\"\nedition = \"2021\"\n[workspace]\n");
    let source = std::fs::read_to_string(project("testprogs/bugs/rust_tickets.rs")).unwrap()
        + "#[test]\nfn draws() { main() }\n";
    let test = "unset CARGO_TARGET_DIR; cargo test --offline --config .cargo/explore.toml";
    dir.write("src/main.rs", &source);
    dir.shell(test).expect(1).says(&["NEXT_TICKET", "main.rs:"]);
    dir.write("src/main.rs", source.replace("cfg!(fixed)", "true"));
    dir.shell(test).expect(0).says(&["no failure found"]);
}
