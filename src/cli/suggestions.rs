//! The commands that prep-gdb suggests. Each must run as it is printed.

use std::path::{Path, PathBuf};

use crate::replay::Surroundings;
use crate::replay::loads_code;
use crate::report::{shell_path, shell_word};
use crate::schedule::variable_name;
use crate::schedule::{Feature, Header};
use crate::tracee::find_program;

/// `prep-gdb`, or the path by which it was started if a shell would not find this one by that name.
fn own_name(is_for_anywhere: bool) -> String {
    let (name, real) = (Path::new("prep-gdb"), |path: PathBuf| path.canonicalize().ok());
    let in_path = find_program(name).ok().filter(|found| found != name).and_then(real);
    let started_as =
        std::env::args_os().next().map(PathBuf::from).filter(|path| path.ends_with(name));
    let started_as = started_as.map(|path| {
        if is_for_anywhere { std::path::absolute(&path).unwrap_or(path) } else { path }
    });
    let is_found = in_path.is_some() && in_path == std::env::current_exe().ok().and_then(real);
    shell_path(started_as.as_deref().filter(|_| !is_found).unwrap_or(name))
}

/// A path that cannot be taken for an option.
fn operand(path: &Path) -> String {
    let is_like_option = path.as_os_str().as_encoded_bytes().starts_with(b"-");
    if is_like_option { shell_path(&Path::new(".").join(path)) } else { shell_path(path) }
}

/// Opens a schedule of `program` at the prompt, with the real files if it needs `live_files`.
pub fn debug_command(
    program: &Path,
    schedule: &Path,
    header: Option<&Header>,
    live_files: bool,
) -> String {
    command_with(&own_name(false), program, schedule, header, live_files)
}

fn command_with(
    tool: &str,
    program: &Path,
    schedule: &Path,
    header: Option<&Header>,
    live_files: bool,
) -> String {
    let mut words = vec![
        tool.to_owned(),
        "replay".to_owned(),
        operand(program),
        operand(schedule),
        "--debug".to_owned(),
    ];
    let has_live_children = header.is_some_and(|header| {
        header.start.live_children && header.start.version.has(Feature::Processes)
    });
    words.extend((live_files || has_live_children).then(|| "--live-files".to_owned()));
    let surroundings = header.and_then(|header| Surroundings::of(program, header));
    let is_derived = |given: &[u8]| {
        surroundings.iter().any(|around| {
            around.own_value(&String::from_utf8_lossy(variable_name(given))).is_some()
        })
    };
    let assignments = header.into_iter().flat_map(|header| &header.environment);
    words.extend(
        assignments
            .filter(|given| loads_code(given) && !is_derived(given))
            .map(|given| format!("--env {}", shell_word(given))),
    );
    let stdin = header
        .and_then(|header| header.start.stdin_file)
        .and_then(|_| std::fs::read_link("/proc/self/fd/0").ok());
    words.extend(
        stdin.filter(|file| file.is_file()).map(|file| format!("--stdin {}", shell_path(&file))),
    );
    words.join(" ")
}

/// The same, for a program that must start in another folder than ours.
pub fn debug_command_in(
    folder: Option<&Path>,
    program: &Path,
    schedule: &Path,
    header: Option<&Header>,
    live_files: bool,
) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    let derived = header.and_then(|header| Surroundings::of(program, header)?.folder());
    let Some(folder) =
        folder.filter(|&folder| folder != here && Some(folder) != derived.as_deref())
    else {
        return debug_command(
            program
                .strip_prefix(&here)
                .map_or(program.to_owned(), |rest| Path::new(".").join(rest))
                .as_path(),
            schedule,
            header,
            live_files,
        );
    };
    let command = command_with(&own_name(true), program, &here.join(schedule), header, live_files);
    format!("(cd {} && {command})", shell_path(folder))
}

/// `program` as `replay` must be given it to find `file`: there, a file in this folder comes before
/// one in PATH.
pub fn program_for_replay<'a>(program: &'a Path, file: &'a Path) -> &'a Path {
    if Path::new(".").join(program).is_file() { file } else { program }
}
