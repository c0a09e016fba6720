//! The command line. Names and flags are a promise to scripts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, ArgGroup, Args, Parser, Subcommand, ValueHint};

use crate::engine::Live;
use crate::error::Result;
use crate::record::Scheduler;
use crate::replay::{AtEnd, TargetKind};
use crate::schedule::{Format, Freedoms};

/// Makes thread bugs repeatable: finds, records and replays schedules, under stock GDB
#[derive(Parser)]
#[command(
    name = "prep-gdb",
    version,
    max_term_width = 100,
    after_help = "\
Example:
  prep-gdb test --cargo                   learn which tests of a project are flaky, and why
  prep-gdb explore -- ./test              find a failing schedule, and save it as bug.bin
  prep-gdb replay ./test bug.bin --debug  open it in GDB"
)]
pub struct Cli {
    /// Log each step, and all traffic with GDB, on standard error
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub verbose: u8,
    #[command(subcommand)]
    pub command: CliCommand,
}

#[derive(Subcommand)]
pub enum CliCommand {
    /// Compile C with the clock, so that a thread can be preempted at any instruction
    #[command(
        after_help = "The compiler is $PREP_GDB_CC, else $CC, else cc.\n\nExample:\n  prep-gdb cc -g -pthread race.c -o race"
    )]
    Cc(Tool),
    /// Compile C++ with the clock
    #[command(
        name = "c++",
        after_help = "The compiler is $PREP_GDB_CXX, else $CXX, else c++.\n\nExample:\n  prep-gdb c++ -g -pthread race.cpp -o race"
    )]
    Cxx(Tool),
    /// Build Rust with the clock
    #[command(after_help = "Example:\n  prep-gdb cargo test --no-run")]
    Cargo(Tool),
    /// Run a program and save its schedule
    #[command(
        after_help = "Example:\n  prep-gdb record -o so.bin --scheduler random --seed 7 -- ./race 1000"
    )]
    Record(RecordArgs),
    /// Run a program again under a schedule
    #[command(
        after_help = "Example:\n  prep-gdb replay ./race so.bin\n  prep-gdb replay ./race so.bin --debug --ex 'break race.c:12' --ex continue"
    )]
    Replay(ReplayArgs),
    /// Open a replay in your own GDB, where it can run backwards
    #[command(
        after_help = "Example:\n  prep-gdb gdb ./test bug.bin -tui\n  prep-gdb gdb ./test bug.bin -ex continue -ex 'watch -l p' -ex reverse-continue"
    )]
    Gdb(GdbArgs),
    /// Offer a replay to any debugger that speaks GDB's remote protocol
    #[command(
        after_help = "Example:\n  prep-gdb serve ./test bug.bin --port 2345\n  gdb ./test -ex 'target extended-remote | prep-gdb serve ./test bug.bin --stdio'"
    )]
    Serve(ServeArgs),
    /// Print the syscall map of a schedule
    #[command(after_help = "Example:\n  prep-gdb map ./race so.bin > map.txt")]
    Map(Pair),
    /// List a schedule's switches, or draw them
    #[command(
        after_help = "Example:\n  prep-gdb show so.bin --program ./race --html timeline.html"
    )]
    Show(ShowArgs),
    /// Write a schedule in another format
    #[command(after_help = "Example:\n  prep-gdb convert so.bin --to text -o race.schedule")]
    Convert(ConvertArgs),
    /// Search for a schedule that makes a program fail, shrink it, and explain it
    #[command(
        after_help = "Example:\n  prep-gdb explore --time 60 --fail-on-output 'FAILED' -- ./test"
    )]
    Explore(ExploreArgs),
    /// Reduce a failing schedule to the few switches that matter
    #[command(after_help = "Example:\n  prep-gdb shrink ./test so.bin -o bug.bin")]
    Shrink(ShrinkArgs),
    /// Run saved failures against today's build, as regression tests
    #[command(after_help = "Example:\n  prep-gdb check ./test tests/races/ --junit races.xml")]
    Check(CheckArgs),
    /// Learn which tests of a suite are flaky, and why
    #[command(
        after_help = "Example:\n  prep-gdb test --cargo\n  prep-gdb test --ctest build --junit races.xml\n  prep-gdb test --time 10 --filter queue -- ./unit_tests"
    )]
    Test(TestArgs),
    /// Say what this machine lacks, and how to get it
    #[command(after_help = "Example:\n  prep-gdb doctor")]
    Doctor {
        /// The GDB to check
        #[arg(long, value_name = "PATH")]
        gdb: Option<PathBuf>,
    },
    /// Print completions for a shell
    #[command(
        after_help = "Example:\n  prep-gdb completions bash > ~/.local/share/bash-completion/completions/prep-gdb"
    )]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    #[command(after_help = "Example:\n  prep-gdb man | man -l -")]
    Man,
}

#[derive(Args)]
pub struct Tool {
    /// Passed on unchanged
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "ARGS")]
    pub arguments: Vec<OsString>,
}

#[derive(Args)]
pub struct Pair {
    #[arg(value_name = "PROG")]
    pub program: PathBuf,
    pub schedule: PathBuf,
}

#[derive(Args)]
pub struct RunArgs {
    /// Write the result as JSON
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// End one run after this long. A search counts the run's work, not real time
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub timeout: Option<Duration>,
    /// Set a variable for the program. A schedule keeps these, and no others
    #[arg(long = "env", value_name = "K=V", value_parser = OsStringValueParser::new().try_map(assignment))]
    pub environment: Vec<OsString>,
}

#[derive(Args)]
pub struct ProgramWords {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROG", value_hint = ValueHint::CommandWithArguments)]
    pub words: Vec<OsString>,
}

#[derive(Args)]
pub struct RecordArgs {
    /// Where to save the schedule
    #[arg(short, long, default_value = "so.bin", value_name = "FILE")]
    pub output: PathBuf,
    /// Who decides which thread runs [default: os, or random with --seed]
    #[arg(long, value_enum)]
    pub scheduler: Option<Scheduler>,
    /// For the random and sync schedulers [default: a new one each time]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// For the random scheduler: preempt about every N ticks of the clock
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..1 << 60))]
    pub slice: Option<u64>,
    /// Let child processes run outside the schedule, as a daemon must that outlives the program
    #[arg(long)]
    pub live_children: bool,
    #[command(flatten)]
    pub run: RunArgs,
    #[command(flatten)]
    pub invocation: ProgramWords,
}

#[derive(Args)]
pub struct ReplayArgs {
    #[arg(value_name = "PROG")]
    pub program: PathBuf,
    /// In any format. Without one, --controlled and --debug start an experiment from nothing
    pub schedule: Option<PathBuf>,
    /// Pairs of resumption and transition addresses to use [default: derived]
    #[arg(long, value_name = "FILE")]
    pub syscall_map: Option<PathBuf>,
    /// What runs the threads
    #[arg(long, value_enum, default_value = "gdb")]
    pub engine: TargetKind,
    /// The GDB to use
    #[arg(long, value_name = "PATH", env = "PREP_GDB_GDB")]
    pub gdb: Option<PathBuf>,
    /// The process for GDB: its number, or its program's name [default: the one that fails]
    #[arg(long, value_name = "N|NAME")]
    pub process: Option<String>,
    /// Give a prompt at every switch
    #[arg(long, conflicts_with = "debug")]
    pub controlled: bool,
    /// Give a prompt at main, and switch silently
    #[arg(long)]
    pub debug: bool,
    /// Run a command at the prompt, before those of standard input
    #[arg(long = "ex", value_name = "COMMAND", allow_hyphen_values = true)]
    pub commands: Vec<String>,
    /// What to do if the schedule ends first [default: hold on a terminal, else terminate]
    #[arg(long, value_enum)]
    pub at_end: Option<AtEnd>,
    /// Save what really ran
    #[arg(short, long, value_name = "NEW_SCHEDULE")]
    pub output: Option<PathBuf>,
    /// If the program or a library was rebuilt, follow the schedule by its source lines
    #[arg(long)]
    pub carry_over: bool,
    /// Give the program this file as its standard input
    #[arg(long, value_name = "FILE")]
    pub stdin: Option<PathBuf>,
    #[command(flatten)]
    pub live: Live,
    #[command(flatten)]
    pub run: RunArgs,
    /// In place of the recorded arguments
    #[arg(last = true, value_name = "ARGS")]
    pub arguments: Vec<OsString>,
}

#[derive(Args)]
pub struct ServedArgs {
    /// The process to debug: its number, or its program's name [default: the one that fails]
    #[arg(long, value_name = "N|NAME")]
    pub process: Option<String>,
    /// If the program or a library was rebuilt, follow the schedule by its source lines
    #[arg(long)]
    pub carry_over: bool,
    /// Give the program this file as its standard input
    #[arg(long, value_name = "FILE")]
    pub stdin: Option<PathBuf>,
    #[command(flatten)]
    pub live: Live,
    /// Set a variable for the program
    #[arg(long = "env", value_name = "K=V", value_parser = OsStringValueParser::new().try_map(assignment))]
    pub environment: Vec<OsString>,
}

#[derive(Args)]
#[command(override_usage = "prep-gdb gdb [OPTIONS] <PROG> <SCHEDULE> [GDB'S ARGUMENTS]...")]
pub struct GdbArgs {
    /// The GDB to use
    #[arg(long, value_name = "PATH", env = "PREP_GDB_GDB")]
    pub gdb: Option<PathBuf>,
    #[command(flatten)]
    pub served: ServedArgs,
    /// The program and its schedule. All that follows goes to GDB
    #[arg(required = true, num_args = 2.., trailing_var_arg = true, value_names = ["PROG", "SCHEDULE"])]
    pub words: Vec<OsString>,
}

#[derive(Args)]
#[command(group = ArgGroup::new("way").required(true))]
pub struct ServeArgs {
    #[command(flatten)]
    pub pair: Pair,
    /// On standard input and output. The program's output goes to standard error
    #[arg(long, group = "way")]
    pub stdio: bool,
    /// On a new socket that only you can use
    #[arg(long, group = "way", value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// On this port of 127.0.0.1, for your own user. 0 takes a free one
    #[arg(long, group = "way", value_name = "N")]
    pub port: Option<u16>,
    #[command(flatten)]
    pub served: ServedArgs,
}

#[derive(Args)]
pub struct ShowArgs {
    pub schedule: PathBuf,
    /// The recorded program, for its source [default: where it was recorded]
    #[arg(long, value_name = "PROG")]
    pub program: Option<PathBuf>,
    /// Print JSON
    #[arg(long, conflicts_with = "html")]
    pub json: bool,
    /// Write a timeline: one page that works offline
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// List every switch of a long schedule
    #[arg(long)]
    pub all: bool,
}

#[derive(Args)]
pub struct ConvertArgs {
    #[arg(value_name = "IN")]
    pub input: PathBuf,
    /// The format to write
    #[arg(long, value_enum)]
    pub to: Format,
    /// [default: standard output]
    #[arg(short, long, value_name = "OUT")]
    pub output: Option<PathBuf>,
}

#[derive(Args)]
pub struct FailureArgs {
    /// Count a run as a failure if its output matches
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    pub fail_on_output: Option<String>,
    /// The exit status of a run that passes [default: 0]
    #[arg(long, value_name = "N")]
    pub expect_exit: Option<u8>,
    /// Count a run as a failure if its output differs from the first run's
    #[arg(long)]
    pub expect_same_output: bool,
    /// Hold no thread that could run back for longer than this, in the program's time [default: no bound]
    #[arg(long, value_name = "SECS", value_parser = seconds_from_zero)]
    pub max_delay: Option<Duration>,
    /// What varies besides the order of threads: all, none, or some of memory, random, addresses, clock, cpus, signals, wakeups and transfers [default: all]
    #[arg(long, value_name = "LIST")]
    pub vary: Option<Freedoms>,
    #[command(flatten)]
    pub live: Live,
}

#[derive(Args)]
pub struct ExploreArgs {
    /// Where to save the failing schedule
    #[arg(short, long, default_value = "bug.bin", value_name = "FILE")]
    pub output: PathBuf,
    /// Stop after this many runs
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub runs: Option<u64>,
    /// Stop searching after this long [default: 20, unless --runs is given]
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub time: Option<Duration>,
    /// One seed gives one result, for any number of jobs
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub seed: u64,
    /// How to choose schedules
    #[arg(long, default_value = "portfolio", value_name = "NAME")]
    pub strategy: String,
    /// For the exhaustive strategy: the most preemptions in a schedule
    #[arg(long, default_value_t = 2, value_name = "N")]
    pub bound: u32,
    /// How many runs to make at once [default: one for each processor]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub jobs: Option<u32>,
    /// Make only part I of a search in N parts, counting from 1
    #[arg(long, value_name = "I/N", value_parser = shard)]
    pub shard: Option<(u64, u64)>,
    #[command(flatten)]
    pub failure: FailureArgs,
    /// Let child processes run outside the schedule, unsearched. Implies --live-files
    #[arg(long)]
    pub live_children: bool,
    /// Exit with 1 for a finding too: a data race, or a panic that nobody collects
    #[arg(long)]
    pub strict: bool,
    /// Save the failing schedule as it was found
    #[arg(long)]
    pub no_shrink: bool,
    /// Stop shrinking after this long [default: 30]
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub shrink_time: Option<Duration>,
    /// Also write a timeline of the failure
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    #[command(flatten)]
    pub run: RunArgs,
    #[command(flatten)]
    pub invocation: ProgramWords,
}

#[derive(Args)]
pub struct ShrinkArgs {
    #[command(flatten)]
    pub pair: Pair,
    /// Where to save the smaller schedule
    #[arg(short, long, value_name = "OUT")]
    pub output: PathBuf,
    /// Stop after this long, with the best so far [default: 30]
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub shrink_time: Option<Duration>,
    #[command(flatten)]
    pub failure: FailureArgs,
    #[command(flatten)]
    pub run: RunArgs,
}

#[derive(Args)]
pub struct CheckArgs {
    #[arg(value_name = "PROG")]
    pub program: PathBuf,
    #[arg(required = true, value_name = "SCHEDULE_OR_FOLDER")]
    pub schedules: Vec<PathBuf>,
    /// Write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Rewrite the schedules for this build
    #[arg(long)]
    pub update: bool,
    /// Where to save the failures of a build other than the recorded one
    #[arg(long, default_value = "prep-gdb-failures", value_name = "FOLDER")]
    pub save_to: PathBuf,
    /// How many schedules to check at once [default: one for each processor]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub jobs: Option<u32>,
    #[command(flatten)]
    pub failure: FailureArgs,
    #[command(flatten)]
    pub run: RunArgs,
}

#[derive(Args)]
pub struct TestArgs {
    /// Build and test the Cargo workspace here. ARGS go to `cargo test`
    #[arg(long, conflicts_with = "ctest")]
    pub cargo: bool,
    /// Test what CTest lists in this build folder
    #[arg(long, value_name = "DIR", conflicts_with = "words")]
    pub ctest: Option<PathBuf>,
    /// The configuration of a multi-configuration build, as for `ctest -C`
    #[arg(long, value_name = "NAME", requires = "ctest")]
    pub build_config: Option<String>,
    /// Test what this Meson build folder lists
    #[arg(long, value_name = "DIR", conflicts_with_all = ["words", "ctest", "cargo"])]
    pub meson: Option<PathBuf>,
    /// Search each test for up to this long [default: 2]
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub time: Option<Duration>,
    /// Spend this long on the whole suite, builds aside, and most of it where runs still show new orders
    #[arg(long, value_name = "SECS", value_parser = seconds)]
    pub total: Option<Duration>,
    /// Where searches keep what they have learned, for the next to go on from
    #[arg(long, default_value = ".prep-gdb", value_name = "DIR")]
    pub cache: PathBuf,
    /// Ignore what earlier searches have learned
    #[arg(long)]
    pub fresh: bool,
    /// List the present failures and findings in prep-gdb.toml as known, and exit with 0
    #[arg(long)]
    pub accept: bool,
    /// Only the tests whose names match
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    pub filter: Option<String>,
    /// How many runs to make at once [default: one for each processor]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub jobs: Option<u32>,
    /// Only part I of the tests in N parts, counting from 1
    #[arg(long, value_name = "I/N", value_parser = shard)]
    pub shard: Option<(u64, u64)>,
    /// Another seed tries other schedules
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub seed: u64,
    /// Hold no thread that could run back for longer than this, in the program's time [default: no bound]
    #[arg(long, value_name = "SECS", value_parser = seconds_from_zero)]
    pub max_delay: Option<Duration>,
    /// What varies besides the order of threads: all, none, or some of memory, random, addresses, clock, cpus, signals, wakeups and transfers [default: all]
    #[arg(long, value_name = "LIST")]
    pub vary: Option<Freedoms>,
    #[command(flatten)]
    pub live: Live,
    /// Exit with 1 for a finding, `timing` or `fragile` too
    #[arg(long)]
    pub strict: bool,
    /// Count a run as a failure if its output matches
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    pub fail_on_output: Option<String>,
    /// Where failures are saved, and where earlier ones are looked for
    #[arg(long, default_value = "races", value_name = "DIR")]
    pub races: PathBuf,
    /// Write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Write the results as a page, which links a timeline of each failure
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    #[command(flatten)]
    pub run: RunArgs,
    /// A test program and its arguments
    #[arg(trailing_var_arg = true, value_name = "ARGS", value_hint = ValueHint::CommandWithArguments)]
    pub words: Vec<OsString>,
}

pub fn bytes(words: &[OsString]) -> Vec<Vec<u8>> {
    words.iter().cloned().map(OsString::into_vec).collect()
}

fn seconds_from_zero(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.filter(|duration| duration.as_secs() < 1 << 32).ok_or("expected a number of seconds")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = seconds_from_zero(text).ok().filter(|duration| !duration.is_zero());
    duration.ok_or("expected a number of seconds above 0")
}

fn assignment(text: OsString) -> Result<OsString, &'static str> {
    let has_name =
        text.as_encoded_bytes().iter().position(|&byte| byte == b'=').is_some_and(|at| at > 0);
    if has_name { Ok(text) } else { Err("expected NAME=value") }
}

fn shard(text: &str) -> Result<(u64, u64), String> {
    let parts = text
        .split_once('/')
        .and_then(|(part, parts)| Some((part.parse().ok()?, parts.parse().ok()?)));
    // Some CI systems count from 0. Their part 0 is the part that 1 to N-1 leave over.
    let valid = |&(part, parts): &(u64, u64)| part <= parts && (1..=1 << 20).contains(&parts);
    parts.filter(valid).ok_or_else(|| "expected I/N, with I from 1 to N".to_owned())
}
