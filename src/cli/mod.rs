//! The command line: parsing it, running the command, and choosing the exit status.

mod args;
mod carry_over;
mod checks;
mod doctor;
mod findings;
mod runs;
mod schedules;
mod searches;
mod servers;
mod suggestions;
mod suites;

use std::ffi::OsString;

use clap::{CommandFactory, Parser};

use self::args::{Cli, CliCommand};
use crate::clock::{cargo, compile};
use crate::error::Result;
use crate::report::console;
use crate::suite;
use crate::sys::requests;

/// prep-gdb's own errors, usage included.
const OWN_ERROR: u8 = 125;

/// Runs the command line and returns its exit status. `arguments` come without the program's name.
pub fn run(arguments: Vec<OsString>) -> u8 {
    let status = dispatch(&arguments);
    if let Some(path) = crate::files::dropped_change() {
        console::note(format!(
            "the program's changes to files, such as {}, were private and are dropped; --live-files changes the real ones",
            path.display()
        ));
    }
    status.unwrap_or_else(|error| {
        console::error(&error);
        error.exit_status()
    })
}

fn dispatch(arguments: &[OsString]) -> Result<u8> {
    // A compiler's arguments are its own, `-v` and `--version` included.
    match arguments.split_first() {
        Some((word, [])) if word == doctor::DO_NOTHING => return Ok(0),
        Some(_) if cargo::is_rustc_call(arguments) => return cargo::rustc(arguments),
        Some((word, words)) if word == suite::DESCRIBE_TEST => {
            return console::print(&suite::describe_test(words)?).map(|()| 0);
        }
        Some((_, [help])) if help == "--help" || help == "-h" => {}
        Some((tool, rest)) if tool == "cc" => return compile::c_family("CC", "cc", rest),
        Some((tool, rest)) if tool == "c++" => return compile::c_family("CXX", "c++", rest),
        Some((tool, rest)) if tool == "cargo" => return cargo::run(rest),
        _ => {}
    }
    let cli = match Cli::try_parse_from([OsString::from("prep-gdb")].iter().chain(arguments)) {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            return Ok(if error.use_stderr() { OWN_ERROR } else { 0 });
        }
    };
    if cli.verbose > 0 {
        let logger = tracing_subscriber::fmt()
            .with_max_level(if cli.verbose > 1 {
                tracing::Level::TRACE
            } else {
                tracing::Level::DEBUG
            })
            .with_writer(std::io::stderr);
        let _ = logger
            .without_time()
            .with_level(false)
            .with_target(false)
            .log_internal_errors(false)
            .try_init();
    }
    requests::prepare_process();
    if matches!(
        cli.command,
        CliCommand::Record(_)
            | CliCommand::Replay(_)
            | CliCommand::Explore(_)
            | CliCommand::Shrink(_)
            | CliCommand::Check(_)
            | CliCommand::Test(_)
            | CliCommand::Serve(_)
            | CliCommand::Gdb(_)
    ) {
        requests::listen();
        crate::tracee::do_without_time_stamps();
    }
    match &cli.command {
        CliCommand::Cc(tool) => compile::c_family("CC", "cc", &tool.arguments),
        CliCommand::Cxx(tool) => compile::c_family("CXX", "c++", &tool.arguments),
        CliCommand::Cargo(tool) => cargo::run(&tool.arguments),
        CliCommand::Record(args) => runs::record(args),
        CliCommand::Replay(args) => runs::replay(args),
        CliCommand::Gdb(args) => servers::gdb(args),
        CliCommand::Serve(args) => servers::serve(args),
        CliCommand::Map(pair) => schedules::map(pair),
        CliCommand::Show(args) => schedules::show(args),
        CliCommand::Convert(args) => schedules::convert(args),
        CliCommand::Explore(args) => searches::explore(args),
        CliCommand::Shrink(args) => searches::shrink(args),
        CliCommand::Check(args) => checks::check(args),
        CliCommand::Test(args) => suites::test(args),
        CliCommand::Doctor { gdb } => doctor::run(gdb.as_deref()),
        CliCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "prep-gdb", &mut script);
            console::print_with(|out| out.write_all(&script)).map(|()| 0)
        }
        CliCommand::Man => console::print_with(manual).map(|()| 0),
    }
}

/// One page, with a section for each command.
fn manual(out: &mut dyn std::io::Write) -> std::io::Result<()> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let page = clap_mangen::Man::new(root.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    for command in root.get_subcommands_mut() {
        writeln!(out, ".SH \"PREP-GDB {}\"\n.nf", command.get_name().to_uppercase())?;
        let help =
            command.clone().term_width(70).next_line_help(true).render_long_help().to_string();
        help.lines().try_for_each(|line| {
            writeln!(out, "\\&{}", line.replace('\\', "\\e").replace('-', "\\-"))
        })?;
        writeln!(out, ".fi")?;
    }
    writeln!(out, ".SH \"EXIT STATUS\"")?;
    [
        ("record, replay", "The program's own, or 128 plus its fatal signal. 124: deadlock or time-out. 123: the run left the schedule."),
        ("explore, check", "0: nothing failed. 1: something failed, or a schedule is stale. explore gives 125 if it has not searched."),
        ("test", "1: a test fails or always fails. Otherwise 125 if one could not be judged, and else 0."),
        ("all", "125: prep-gdb's own error. 126 and 127: as in a shell."),
    ]
    .iter()
    .try_for_each(|(commands, meaning)| writeln!(out, ".TP\n.B {commands}\n{meaning}"))
}
