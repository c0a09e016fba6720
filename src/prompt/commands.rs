//! One line at the prompt: which commands are ours, and how the rest get to GDB.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use super::goal::{Goal, Halt, StepKind};
use super::{Debugger, Done, Fault, refuse, say};
use crate::arch::Registers;
use crate::debug::MarkCommand;
use crate::debug::{BackStep, Landmark};
use crate::error::Result;
use crate::mi::{Command, Record, StreamKind};
use crate::report::{console, printable};
use crate::tracee::gdb::SharedSession;

/// The commands that we must recognise: the name, its shortest prefix, and its aliases.
const KNOWN: [(&str, usize, &[&str]); 61] = [
    ("continue", 4, &["c", "fg"]),
    ("next", 3, &["n"]),
    ("step", 3, &["s"]),
    ("nexti", 5, &["ni"]),
    ("stepi", 5, &["si"]),
    ("finish", 4, &["fin"]),
    ("until", 3, &["u"]),
    ("advance", 3, &[]),
    ("run", 2, &["r"]),
    ("start", 5, &[]),
    ("starti", 6, &[]),
    ("jump", 2, &["j"]),
    ("signal", 3, &[]),
    ("queue-signal", 3, &[]),
    ("kill", 1, &[]),
    ("quit", 3, &["q", "exit"]),
    ("next-switch", 5, &["ns"]),
    ("switch", 2, &[]),
    ("goto", 2, &[]),
    ("back", 4, &[]),
    ("save", 3, &[]),
    ("info", 3, &["i"]),
    ("help", 2, &["h"]),
    ("shell", 3, &["!"]),
    ("pipe", 3, &["|"]),
    ("make", 3, &[]),
    ("source", 2, &[]),
    ("delete", 3, &["d"]),
    ("disable", 4, &["dis"]),
    ("enable", 2, &[]),
    ("condition", 4, &[]),
    ("ignore", 2, &[]),
    ("clear", 2, &[]),
    ("commands", 4, &[]),
    ("define", 3, &[]),
    ("document", 3, &[]),
    ("if", 2, &[]),
    ("while", 3, &[]),
    ("python", 2, &[]),
    ("guile", 2, &[]),
    ("loop_break", 10, &[]),
    ("loop_continue", 13, &[]),
    ("list", 2, &["l"]),
    ("x", 1, &[]),
    ("return", 3, &[]),
    ("attach", 2, &[]),
    ("detach", 3, &[]),
    ("target", 3, &[]),
    ("record", 3, &[]),
    ("checkpoint", 2, &[]),
    ("restart", 5, &[]),
    ("bookmark", 2, &[]),
    ("goto-bookmark", 5, &[]),
    ("handle", 2, &[]),
    ("core-file", 3, &[]),
    ("reverse-continue", 9, &["rc"]),
    ("reverse-step", 12, &["rs"]),
    ("reverse-next", 12, &["rn"]),
    ("reverse-stepi", 13, &["rsi"]),
    ("reverse-nexti", 13, &["rni"]),
    ("reverse-finish", 9, &[]),
];
/// So many of [`KNOWN`], from the first, would make GDB run the program.
const RUNS_THE_PROGRAM: usize = 13;

const HELP: [(&str, &str); 9] = [
    (
        "continue",
        "follow the schedule: to the next switch under --controlled, else to a breakpoint or the end",
    ),
    ("next-switch [N]", "follow the schedule for N switches"),
    ("switch T", "leave the schedule: thread T runs next (`thread T` only looks)"),
    (
        "info schedule",
        "where we are, what comes next, which threads can run, and what the others wait for",
    ),
    (
        "goto N|end|race",
        "go to a switch, to just before the failure or exit, or to the first deciding operation",
    ),
    ("back [N]", "go back N switches"),
    ("bookmark", "mark this instruction, for `goto-bookmark N`"),
    ("checkpoint", "the same, for `restart N`"),
    ("save FILE", "write the run so far, experiments included, as a schedule"),
];

/// The command's word and its arguments.
pub(super) fn split(line: &str) -> (&str, &str) {
    let line = line.trim();
    let in_word = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    let end = if line.starts_with(['!', '|']) {
        1
    } else {
        line.find(|c| !in_word(c)).unwrap_or(line.len())
    };
    (&line[..end], line[end..].trim_start())
}

pub(super) fn canonical(word: &str) -> Option<&'static str> {
    let exact = KNOWN.iter().find(|(name, _, aliases)| *name == word || aliases.contains(&word));
    exact
        .or(KNOWN
            .iter()
            .find(|(name, shortest, _)| word.len() >= *shortest && name.starts_with(word)))
        .map(|known| known.0)
}

/// Whether GDB would run the program for this command.
fn runs_the_program(name: &str) -> bool {
    KNOWN[..RUNS_THE_PROGRAM].iter().any(|known| known.0 == name)
}

/// The command that `thread apply`, `frame apply`, `with` or one of their short forms would run.
fn inner_command(name: &str, arguments: &str) -> Option<&'static str> {
    let (first, rest) = split(arguments);
    let applies = ("thread".starts_with(name) || "frame".starts_with(name))
        && !first.is_empty()
        && "apply".starts_with(first);
    let mut rest = match name {
        "with" | "w" => arguments.split_once(" -- ")?.1,
        "taas" | "faas" | "tfaas" => arguments,
        _ if applies => rest,
        _ => return None,
    };
    // Lists of threads or frames, and flags, come before it.
    while let Some(word) = rest.split_whitespace().next()
        && (!word.starts_with(char::is_alphabetic) || ["all", "level"].contains(&word))
    {
        rest = rest.trim_start()[word.len()..].trim_start();
    }
    let (word, arguments) = split(rest);
    canonical(word).or_else(|| inner_command(word, arguments))
}

/// What an empty line does after this one.
pub(super) fn repetition(line: &str) -> String {
    let (word, arguments) = split(line);
    match canonical(word) {
        Some("list") if arguments == "-" => line.to_owned(),
        Some(name @ ("list" | "x")) => name.to_owned(),
        Some(
            "continue" | "next" | "step" | "nexti" | "stepi" | "finish" | "until" | "next-switch"
            | "back" | "info" | "reverse-continue" | "reverse-step" | "reverse-next"
            | "reverse-stepi" | "reverse-nexti" | "reverse-finish",
        )
        | None => line.to_owned(),
        Some(_) => String::new(),
    }
}

pub(super) fn complete(session: &SharedSession, text: &str) -> Vec<String> {
    let reply = session
        .borrow_mut()
        .mi
        .attempt(Command::complete(text))
        .ok()
        .and_then(Result::ok)
        .unwrap_or_default();
    let ours = ["next-switch", "switch", "info schedule", "goto", "goto end", "goto race", "back"];
    let ours = ours
        .into_iter()
        .filter(|ours| ours.starts_with(text) && ours.contains(' ') == text.contains(' '));
    let mut lines: Vec<String> =
        reply.texts("matches").map(String::from).chain(ours.map(str::to_owned)).collect();
    lines.sort_unstable();
    lines
}

impl Debugger<'_> {
    /// A count, which is 1 if left out.
    pub(super) fn count(&self, argument: &str) -> Done<u64> {
        if argument.is_empty() {
            return Ok(1);
        }
        // Numbers of switches are shown in decimal, and so are read in it whatever the radix.
        let evaluated = || self.capture(&format!("output/d {argument}")).ok()?.trim().parse().ok();
        let value = argument.parse().ok().or_else(evaluated);
        value.map_or_else(
            || refuse(format!("Expected a number that is not negative, but found `{argument}`.")),
            Ok,
        )
    }

    /// Of a word that is not in our table: what it is an alias of, if that is one of ours.
    fn aliased(&self, word: &str) -> Done<Option<&'static str>> {
        let help = self.gdb().capture(&format!("help {word}"))?.unwrap_or_default();
        let names = help.lines().next().and_then(|names| names.split_once(", "));
        Ok(names
            .and_then(|(name, _)| KNOWN.iter().find(|known| known.0 == name))
            .map(|known| known.0))
    }

    pub(super) fn run_line(&mut self, line: &str) -> Done {
        let (word, arguments) = split(line);
        if line.trim().is_empty() || line.trim_start().starts_with('#') {
            return Ok(());
        }
        let name = match canonical(word) {
            Some(name) => name,
            None if word.is_empty() => return self.pass_on("", arguments),
            None if self.run_defined(word, arguments)? => return Ok(()),
            None => self.aliased(word)?.unwrap_or(word),
        };
        let runs = runs_the_program(name)
            || ["next-switch", "goto", "back", "goto-bookmark", "restart"].contains(&name)
            || name.starts_with("reverse-");
        self.script.has_run |= runs;
        // There is no background to run in.
        let arguments = if runs { arguments.trim_end_matches('&').trim_end() } else { arguments };
        let first = split(arguments).0;
        if let Some(command) = MarkCommand::of(name, arguments) {
            return self.mark_command(command, arguments);
        }
        match name {
            "continue" => self.continue_command(arguments),
            "next" => self.step_command(StepKind::Next, arguments),
            "step" => self.step_command(StepKind::Step, arguments),
            "nexti" => self.step_command(StepKind::NextInstruction, arguments),
            "stepi" => self.step_command(StepKind::StepInstruction, arguments),
            "finish" => self.step_command(StepKind::Finish, ""),
            "until" if arguments.is_empty() => self.step_command(StepKind::Until, ""),
            "advance" | "jump" if arguments.is_empty() => refuse("Argument required (a location)."),
            "until" | "advance" => {
                self.step_command(StepKind::Location { anywhere: name == "advance" }, arguments)
            }
            "next-switch" => match self.count(arguments)? {
                0 => Ok(()),
                count => self.continue_to(Goal::Switch(self.policy.switch.saturating_add(count))),
            },
            "run" | "start" | "starti" if !arguments.is_empty() => refuse(
                "A replay has the recorded arguments; others go after `--` on the command line.",
            ),
            "start" | "starti" => self.go_to(Landmark::Switch(0)),
            "run" => self.go_to(Landmark::Switch(0)).and_then(|()| self.continue_command("")),
            "jump" => {
                let address = self.addresses_of(arguments)?.first().copied().unwrap_or_default();
                self.ask(Command::evaluate_c(&format!("$pc={address:#x}")))?;
                self.tampered = true;
                self.continue_command("")
            }
            "switch" => self.switch_to(arguments),
            "goto" if arguments.is_empty() => refuse("Usage: goto N, goto end, or goto race"),
            "goto" => self.go_to(
                Landmark::named(arguments)
                    .map_or_else(|| self.count(arguments).map(Landmark::Switch), Ok)?,
            ),
            "back" => self.go_to(Landmark::back(&self.policy, self.count(arguments)?)),
            "reverse-continue" => self.reverse_command(None, arguments),
            "reverse-step" | "reverse-next" => self.reverse_command(
                Some(BackStep::Line { enters: name == "reverse-step" }),
                arguments,
            ),
            "reverse-stepi" | "reverse-nexti" => self.reverse_command(
                Some(BackStep::Instruction { enters: name == "reverse-stepi" }),
                arguments,
            ),
            "reverse-finish" => self.reverse_command(Some(BackStep::Finish), ""),
            "save" if arguments.is_empty() => refuse("Usage: save FILE"),
            "save"
                if !arguments.contains(' ')
                    || !["breakpoints", "gdb-index", "tracepoints"]
                        .iter()
                        .any(|kind| kind.starts_with(first) && !first.is_empty()) =>
            {
                self.save(Path::new(arguments.trim_matches(['"', '\''])))
            }
            "info" if first.len() >= 3 && "schedule".starts_with(first) => self.info_schedule(),
            "help" => self.help(arguments),
            "quit" | "kill" => Err(Fault::Quit),
            "loop_break" => Err(Fault::Break),
            "loop_continue" => Err(Fault::Continue),
            "source" => self.source(arguments),
            "shell" => shell(arguments, None),
            "make" => shell(&format!("make {arguments}"), None),
            "pipe" => match arguments.split_once('|') {
                Some((command, filter)) => {
                    shell(filter, Some(self.breakpoints.translate_output(&self.capture(command)?)))
                }
                None => refuse("Missing delimiter before SHELL_COMMAND"),
            },
            "signal" | "queue-signal" => refuse(
                "Signals come from the schedule. Off the schedule, send one with `shell kill`.",
            ),
            "record" => refuse(
                "A replay needs none: use `reverse-continue`, `reverse-next`, `back` or `goto`.",
            ),
            "attach" | "detach" | "target" | "core-file" => {
                refuse(format!("`{name}` would take the program away from its schedule."))
            }
            _ => self.pass_on(name, arguments),
        }
    }

    fn continue_command(&mut self, argument: &str) -> Done {
        // `continue N` goes on past N - 1 more stops, as it does past a breakpoint's hits in GDB.
        let mut left = self.count(argument)?;
        loop {
            let halt = self.proceed(&mut self.usual_goal())?;
            left = left.saturating_sub(1);
            if left == 0 || !matches!(halt, Halt::Hit(_) | Halt::Noticed(..) | Halt::Switch) {
                return self.announce(halt);
            }
        }
    }

    fn help(&mut self, topic: &str) -> Done {
        let ours = canonical(topic).filter(|name| *name != "info").unwrap_or(topic);
        let lines: String = HELP
            .iter()
            .filter(|(usage, _)| {
                topic.is_empty() || (usage.starts_with(ours) && !["next", "info"].contains(&ours))
            })
            .map(|(usage, what)| format!("  {usage:<16} {what}\n"))
            .collect();
        let from_gdb = if lines.is_empty() || ["", "continue", "save"].contains(&ours) {
            self.pass_on("help", topic)
        } else {
            Ok(())
        };
        if !lines.is_empty() {
            say(format!("\nIn prep-gdb:\n{lines}"))?;
        }
        from_gdb
    }

    /// Has GDB run a command, and prints what it says.
    pub(super) fn pass_on(&mut self, name: &str, arguments: &str) -> Done {
        if let Some(inner) = inner_command(name, arguments).filter(|inner| runs_the_program(inner))
        {
            return refuse(format!(
                "`{inner}` cannot run inside another command. Use `thread N`, and then `{inner}`."
            ));
        }
        let line = format!("{name} {}", self.breakpoints.translate_command(name, arguments)?);
        let gdb_activity = std::rc::Rc::clone(&self.gdb().gdb_activity);
        let asks_about = |topic: &str| {
            name == "info" && topic.starts_with(split(arguments).0) && arguments.len() > 1
        };
        let is_about_signals = name == "handle" || asks_about("signals") || asks_about("handle");
        if is_about_signals {
            self.gdb().restore_handling()?;
        }
        self.gdb().keep_news();
        gdb_activity.users_command.set(true);
        let reply = self.gdb().mi.attempt(Command::console(line.trim()));
        gdb_activity.users_command.set(false);
        let (reply, records) = (reply?, Vec::from(self.gdb().mi.take_records()));
        let happened = |class: &str| records.iter().any(|record| record.event(class).is_some());
        let assigns_register = arguments
            .split_once('=')
            .is_some_and(|(left, right)| !right.starts_with('=') && is_register(left));
        self.tampered |= happened("memory-changed")
            || happened("running")
            || name == "return"
            || assigns_register;
        self.adopt_breakpoints(&records);

        let mut printed = Vec::new();
        for record in &records {
            match record {
                // GDB says why it refuses a command twice.
                Record::Stream { kind: StreamKind::Log, text }
                    if reply
                        .as_ref()
                        .is_err_and(|why| why.contains(String::from_utf8_lossy(text).trim())) => {}
                Record::Stream { text, .. } => printed.extend(text),
                Record::Other(text) => printed.extend(text.iter().chain(b"\n")),
                _ => {}
            }
        }
        let mut printed = String::from_utf8_lossy(&printed).into_owned();
        let about_breakpoints =
            ["condition", "ignore", "delete", "enable", "disable", "clear", "info"].contains(&name)
                || happened("breakpoint-created");
        if about_breakpoints {
            printed = self.breakpoints.translate_output(&printed);
        }
        if name == "info"
            && self.engine.thread(crate::schedule::ThreadId::MAIN).has_exited()
            && "threads".starts_with(arguments)
            && printed.contains("Target Id")
        {
            printed = printed
                .lines()
                .filter(|row| row.trim_start_matches(['*', ' ']).split(' ').next() != Some("1"))
                .map(|row| format!("{row}\n"))
                .collect();
        }
        console::print(&printable(&printed))?;
        if is_about_signals {
            self.gdb().note_handling()?;
        }
        // GDB does not announce every change of a setting.
        let sets = name == "set"
            && arguments.starts_with(char::is_alphabetic)
            && !arguments.starts_with("var");
        if (sets || happened("cmd-param-changed") || is_about_signals || name == "source")
            && !self.engine.live().is_empty()
            && !self.engine.was_killed()
        {
            self.gdb().enforce_settings()?;
        }
        reply.map(drop).or_else(|why| {
            refuse(if about_breakpoints { self.breakpoints.translate_output(&why) } else { why })
        })
    }
}

/// Whether the text ends in the name of a register.
fn is_register(text: &str) -> bool {
    let name = text.trim_end().rsplit_once('$').map_or("", |(_, name)| name);
    Registers::is_name(name)
}

/// GDB's own `shell` would have our pipes for its streams.
fn shell(command: &str, input: Option<String>) -> Done {
    let mut shell =
        std::process::Command::new(std::env::var_os("SHELL").unwrap_or_else(|| "/bin/sh".into()));
    if !command.is_empty() {
        shell.args(["-c", command]);
    }
    crate::sys::spawn::with_time_stamps(&mut shell);
    let ran = shell
        .stdin(if input.is_some() { Stdio::piped() } else { Stdio::inherit() })
        .spawn()
        .and_then(|mut child| {
            if let Some((mut pipe, text)) = child.stdin.take().zip(input) {
                let _ = pipe.write_all(text.as_bytes());
            }
            child.wait()
        });
    ran.map(drop).or_else(|error| refuse(format!("Cannot run the shell: {error}")))
}
