//! `serve` and `gdb`.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::args::{GdbArgs, ServeArgs, ServedArgs, bytes};
use super::{runs, schedules};
use crate::error::{Context, Error, Result};
use crate::replay::{Replay, Subject};
use crate::report::console;
use crate::serve::{GDB_COMMANDS, Listener, Server, converse, take_standard_streams};
use crate::sys::{requests, spawn};
use crate::tracee::{original_cpus, pin_to_cpu};

/// The exit status after a run has left its schedule.
const DIVERGED: u8 = 123;

fn plan(program: &Path, schedule: &Path, args: &ServedArgs) -> Result<Replay> {
    schedules::check_order(program, schedule)?;
    let subject = Subject {
        program: program.to_owned(),
        environment: bytes(&args.environment),
        ..Subject::default()
    };
    let replay = runs::plan_replay(
        &subject,
        schedules::open(schedule)?,
        args.carry_over,
        None,
        args.process.as_deref(),
        args.live,
    )?;
    Ok(Replay { stdin: args.stdin.clone(), setup: replay.setup.repeatable(args.live), ..replay })
}

pub fn serve(args: &ServeArgs) -> Result<u8> {
    let replay = plan(&args.pair.program, &args.pair.schedule, &args.served)?;
    let streams = args.stdio.then(take_standard_streams).transpose()?;
    let listener = args
        .socket
        .as_deref()
        .map(Listener::on_socket)
        .or_else(|| args.port.map(Listener::on_port))
        .transpose()?;
    pin_to_cpu();
    let mut server = Server::new(&replay)?;
    let accept = |listener: Listener| {
        console::say(format!("listening; in GDB: target extended-remote {}", listener.address()));
        listener.accept(|| requests::pending().is_none())
    };
    if let Some(wire) = listener.map_or(Ok(streams), accept)? {
        converse(&mut server, wire, args.stdio)?;
    }
    let status = if server.has_diverged { DIVERGED } else { 0 };
    Ok(requests::pending().map_or(status, |signal| 128 + signal as u8))
}

fn gdb_command(args: &GdbArgs, program: &Path, script: &Path, socket: &Path) -> Command {
    let mut command = Command::new(args.gdb.as_deref().unwrap_or(Path::new("gdb")));
    let mut connect = OsString::from("target extended-remote ");
    connect.push(socket);
    // The files are on this machine, and a `goto` may take longer than GDB would wait for an answer.
    command
        .args(["-iex", "set sysroot /", "-iex", "set remotetimeout 86400", "-ix"])
        .arg(script)
        .arg("-ex")
        .arg(connect);
    command.arg(std::path::absolute(program).unwrap_or_default()).args(&args.words[2..]);
    spawn::natively(&mut command, original_cpus());
    command
}

pub fn gdb(args: &GdbArgs) -> Result<u8> {
    let replay = plan(args.words[0].as_ref(), args.words[1].as_ref(), &args.served)?;
    // A socket's path must be short, which `$TMPDIR` may not be.
    let builder = || {
        tempfile::Builder::new()
            .prefix("prep-gdb-")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .to_owned()
    };
    let folder = builder()
        .tempdir_in("/tmp")
        .or_else(|_| builder().tempdir())
        .context("cannot make a folder for GDB's socket")?;
    let (script, socket) = (folder.path().join("commands"), folder.path().join("socket"));
    std::fs::write(&script, GDB_COMMANDS).context("cannot write GDB's commands")?;
    let listener = Listener::on_socket(&socket)?;
    pin_to_cpu();
    let mut server = Server::new(&replay)?;
    // An IDE begins with settings that GDB refuses while it has a process.
    let has_word = |is_it: fn(&str) -> bool| {
        args.words[2..].iter().any(|word| is_it(word.to_string_lossy().trim_start_matches('-')))
    };
    server.awaits_run =
        has_word(|word| word.starts_with("interp") || word.starts_with("i=") || word == "i")
            && !has_word(|word| word == "ex");
    let program: PathBuf = server.program().unwrap_or_else(|| replay.setup.launch.file.clone());
    let (mut command, (started, start)) =
        (gdb_command(args, &program, &script, &socket), mpsc::channel());
    // A thread of its own waits for GDB, since this one takes the events of all its children.
    let waiter = std::thread::spawn(move || {
        let mut child = command.spawn()?;
        let _ = started.send(Pid::from_raw(child.id() as i32));
        child.wait()
    });
    let is_wanted =
        || !waiter.is_finished() && (requests::clear_interrupt() || requests::pending().is_none());
    let served = listener
        .accept(is_wanted)
        .and_then(|wire| wire.map_or(Ok(()), |wire| converse(&mut server, wire, true)));
    drop((listener, folder));
    let has_diverged = server.has_diverged;
    drop(server);
    served.as_ref().err().into_iter().for_each(console::error);
    while is_wanted() {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    if let (Ok(pid), false) = (start.recv(), waiter.is_finished()) {
        let _ = kill(pid, Signal::SIGTERM);
    }
    let status = waiter.join().map_err(|_| Error::new("lost sight of GDB"))?;
    let status = status
        .context("cannot start GDB")
        .map_err(|error| error.help("install it (`apt-get install gdb`), or name it with --gdb"))?;
    Ok(match status.code() {
        _ if served.is_err() => 125,
        _ if has_diverged => DIVERGED,
        code => code.or(status.signal().map(|signal| 128 + signal)).unwrap_or(0) as u8,
    })
}
