//! GDB's command language, as far as it can run the program: blocks, user-defined commands, `source`
//! and the commands of breakpoints. GDB would run their `continue` behind the engine's back.

use std::io::Write;

use super::commands::{canonical, split};
use super::{Debugger, Done, Fault, refuse};
use crate::error::Context;

use crate::sys::requests;

/// A user's command that calls itself must not exhaust our stack.
const MAX_DEPTH: u32 = 64;

#[derive(Default)]
pub(super) struct Script {
    /// How deeply user-defined commands and files are nested.
    depth: u32,
    /// The commands of a breakpoint that has just been hit.
    pub queued: Option<Vec<String>>,
    /// A breakpoint's commands are running, and whether one of them has run the program.
    in_breakpoint: bool,
    pub has_run: bool,
}

/// Whether this line needs an `end`.
fn opens_block(line: &str) -> bool {
    let (word, arguments) = split(line);
    match canonical(word) {
        Some("python" | "guile") => arguments.is_empty(),
        name => matches!(name, Some("if" | "while" | "define" | "document" | "commands")),
    }
}

/// How much of `lines` belongs to the command on the first. `None` if its `end` is missing.
fn block_length(lines: &[String]) -> Option<usize> {
    let mut open: Vec<bool> = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        if line.trim() == "end" && !open.is_empty() {
            open.pop();
        } else if open.last() != Some(&true) && opens_block(line) {
            // What is inside these is not in GDB's language.
            open.push(matches!(canonical(split(line).0), Some("python" | "guile" | "document")));
        }
        if open.is_empty() {
            return Some(index + 1);
        }
    }
    None
}

/// The lines of the command that begins with `first`.
pub(super) fn read_block(
    first: String,
    mut more: impl FnMut() -> Option<String>,
) -> Option<Vec<String>> {
    let mut lines = vec![first];
    while block_length(&lines).is_none() {
        lines.push(more()?);
    }
    Some(lines)
}

/// Splits at spaces outside quotes, and keeps the quotes.
fn words(arguments: &str) -> Vec<&str> {
    let mut quote = None;
    let separates = |character: char| {
        quote = match (quote, character) {
            (None, '"' | '\'') => Some(character),
            (Some(open), _) if open == character => None,
            _ => quote,
        };
        quote.is_none() && character.is_whitespace()
    };
    arguments.split(separates).filter(|word| !word.is_empty()).collect()
}

impl Debugger<'_> {
    pub(super) fn run_lines(&mut self, mut lines: &[String]) -> Done {
        while !lines.is_empty() {
            if requests::pending().is_some() {
                return refuse("Quit");
            }
            let Some(length) = block_length(lines) else {
                return refuse(format!("`{}` has no `end`.", lines[0].trim()));
            };
            let (command, rest) = lines.split_at(length);
            match command {
                [first, body @ .., _] => self.run_block(first, body, command)?,
                _ => self.run_line(&command[0])?,
            }
            lines = rest;
            // In a script, a breakpoint's commands run before its next line. In those commands
            // themselves, whatever runs the program is the last thing that is done.
            if self.script.in_breakpoint && self.script.has_run {
                break;
            }
            if !lines.is_empty() {
                self.run_queued()?;
            }
        }
        Ok(())
    }

    pub(super) fn run_queued(&mut self) -> Done {
        while let Some(lines) = self.script.queued.take_if(|_| !self.script.in_breakpoint) {
            (self.script.in_breakpoint, self.script.has_run) = (true, false);
            let done = self.run_lines(&lines);
            self.script.in_breakpoint = false;
            done?;
        }
        Ok(())
    }

    fn holds(&mut self, condition: &str) -> Done<bool> {
        // In this format, no radix, language or type changes how zero looks.
        let value = self.capture(&format!("output/f {condition}"))?;
        Ok(!["0", "false"].contains(&value.trim()))
    }

    fn run_block(&mut self, first: &str, body: &[String], whole: &[String]) -> Done {
        let (word, arguments) = split(first);
        match canonical(word) {
            Some("commands") => self.set_commands(arguments, body),
            Some("if") => {
                let mut split_at = 0;
                while body.get(split_at).is_some_and(|line| line.trim() != "else") {
                    split_at += block_length(&body[split_at..]).unwrap_or(1);
                }
                let (then, otherwise) = body.split_at(split_at);
                let chosen = if self.holds(arguments)? {
                    then
                } else {
                    otherwise.get(1..).unwrap_or_default()
                };
                self.run_lines(chosen)
            }
            Some("while") => {
                while self.holds(arguments)? && !(self.script.in_breakpoint && self.script.has_run)
                {
                    match self.run_lines(body).and_then(|()| self.run_queued()) {
                        Err(Fault::Break) => break,
                        Ok(()) | Err(Fault::Continue) if requests::pending().is_none() => {}
                        other => return other.and_then(|()| refuse("Quit")),
                    }
                }
                Ok(())
            }
            // MI takes one line at a time, so GDB reads the block from a file.
            _ => {
                let mut file = tempfile::Builder::new()
                    .suffix(".gdb")
                    .tempfile()
                    .context("cannot make a temporary file")?;
                writeln!(file, "{}", whole.join("\n")).context("cannot write a temporary file")?;
                self.pass_on("source", &file.path().to_string_lossy())
            }
        }
    }

    fn run_nested(&mut self, lines: &[String]) -> Done {
        if self.script.depth == MAX_DEPTH {
            return refuse("Max user call depth exceeded -- command aborted.");
        }
        self.script.depth += 1;
        let done = self.run_lines(lines);
        self.script.depth -= 1;
        done
    }

    pub(super) fn source(&mut self, arguments: &str) -> Done {
        let is_script = !arguments.starts_with(['-', '~'])
            && !arguments.ends_with(".py")
            && !arguments.ends_with(".scm");
        match std::fs::read(arguments).ok().filter(|_| is_script) {
            Some(bytes) => {
                let text = crate::schedule::plain::decode_text(bytes).replace("\\\n", "");
                self.run_nested(&text.lines().map(str::to_owned).collect::<Vec<_>>())
            }
            None => self.pass_on("source", arguments),
        }
    }

    /// Runs a command that the user has defined, here or in a start-up file. False if there is none.
    pub(super) fn run_defined(&mut self, name: &str, arguments: &str) -> Done<bool> {
        let Ok(definition) = self.gdb().capture(&format!("show user {name}"))? else {
            return Ok(false);
        };
        if !definition.starts_with("User command")
            || definition.matches("\nUser command").count() > 0
        {
            return Ok(false);
        }
        let arguments = words(arguments);
        let substitute = |line: &str| {
            let numbered = arguments.iter().enumerate().rev();
            let line = line
                .strip_prefix("  ")
                .unwrap_or(line)
                .replace("$argc", &arguments.len().to_string());
            numbered.fold(line, |line, (index, argument)| {
                line.replace(&format!("$arg{index}"), argument)
            })
        };
        self.run_nested(&definition.lines().skip(1).map(substitute).collect::<Vec<_>>())
            .map(|()| true)
    }
}
