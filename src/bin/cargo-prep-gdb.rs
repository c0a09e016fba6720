//! `cargo prep-gdb ARGS` is `prep-gdb test --cargo ARGS`.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1).peekable();
    // Cargo gives the subcommand's name first, and people may add `test`.
    for word in ["prep-gdb", "test"] {
        arguments.next_if(|first| first == word);
    }
    let beside = std::env::current_exe().map(|own| own.with_file_name("prep-gdb"));
    let tool = beside.ok().filter(|tool| tool.is_file()).unwrap_or_else(|| "prep-gdb".into());
    let error = Command::new(&tool).args(["test", "--cargo"]).args(arguments).exec();
    eprintln!("error: cannot run {}: {error}", tool.display());
    ExitCode::from(125)
}
