//! Compiles `runtime/` so that the library can embed it.
//!
//! The runtime is built from plain sources with `rustc`, because `cargo package` leaves out any
//! folder that has a manifest of its own.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    let target = env::var("TARGET").expect("cargo sets TARGET");
    assert!(
        target.starts_with("x86_64") && target.contains("linux-gnu"),
        "prep-gdb runs on x86-64 Linux with glibc only, not on {target}"
    );
    println!("cargo::rerun-if-changed=runtime");
    println!("cargo::rerun-if-changed=core");
    let object = ["--crate-type=lib", "--emit=obj"];
    compile("clock", "clock.o", &object);
    compile("page", "page.o", &object);
    let alone = ["-Copt-level=3", "-Clto", "-Crelocation-model=static", "-Cstrip=debuginfo"];
    let linking =
        ["-Clink-arg=-nostdlib", "-Clink-arg=-static", "-Clink-arg=-Wl,-T,runtime/inside/link.ld"];
    compile("inside/main", "inside", &[&alone[..], &linking].concat());
    let library = ["--crate-type=cdylib", "-Clink-arg=-nostartfiles", "-Cstrip=debuginfo"];
    compile("gdb", "gdb.so", &library);
    let linking = [
        // Before glibc 2.34, a libpthread that is loaded late would leave the interposers with nothing to call.
        "-Clink-arg=-Wl,--no-as-needed,-lpthread,--as-needed",
        "-Clink-arg=-Wl,-soname,libprep_gdb.so",
    ];
    compile("preload", "preload.so", &[&library[..], &linking].concat());
}

fn compile(name: &str, output: &str, flags: &[&str]) {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let status = Command::new(env::var_os("RUSTC").expect("cargo sets RUSTC"))
        .arg(format!("runtime/{name}.rs"))
        .args(["--edition=2024", "-Copt-level=2", "-Cpanic=abort"])
        .args(["-Ccodegen-units=1", "-Crelocation-model=pic"])
        .args(flags)
        .arg("-o")
        .arg(out.join(output))
        .status()
        .expect("rustc starts");
    assert!(status.success(), "runtime/{name}.rs did not compile");
}
