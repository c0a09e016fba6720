//! Where commands come from: `--ex`, then a terminal or a pipe.
//!
//! Lines are read on a thread of their own, so that a signal can end the prompt while it waits.

use std::collections::VecDeque;
use std::io::{self, BufRead, IsTerminal};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use crate::report::console;
use crate::sys::requests;

pub enum Line {
    Text(String),
    /// Ctrl-C
    Cancelled,
    End,
}

enum EditorEvent {
    Line(Line),
    /// Tab was pressed after this text. The answers are whole lines.
    Complete(String, Sender<Vec<String>>),
}

struct Completion(Sender<EditorEvent>);

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let (reply, answers) = mpsc::channel();
        let _ = self.0.send(EditorEvent::Complete(line[..cursor].to_owned(), reply));
        let start = line[..cursor].rfind(' ').map_or(0, |space| space + 1);
        let lines = answers.recv().unwrap_or_default();
        let mut words: Vec<String> = lines
            .iter()
            .filter_map(|whole| whole.strip_prefix(&line[..start]))
            .map(str::to_owned)
            .collect();
        if let [only] = words.as_mut_slice() {
            only.push(' ');
        }
        Ok((start, words))
    }
}

impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::Helper for Completion {}

pub struct CommandSource {
    given: VecDeque<String>,
    prompts: Sender<&'static str>,
    events: Receiver<EditorEvent>,
    /// How the terminal was set when we came.
    terminal: Option<Termios>,
    editing: bool,
}

impl CommandSource {
    pub fn new(given: &[String]) -> Self {
        let ((prompts, asked), (told, events)) = (mpsc::channel(), mpsc::channel());
        let terminal = tcgetattr(io::stdin()).ok();
        let edits = terminal.is_some() && io::stdout().is_terminal();
        std::thread::spawn(move || {
            edits
                .then(|| edit_lines(&asked, &told))
                .flatten()
                .unwrap_or_else(|| read_lines(&asked, &told))
        });
        Self {
            given: given.iter().flat_map(|command| command.lines()).map(str::to_owned).collect(),
            prompts,
            events,
            terminal,
            editing: false,
        }
    }

    pub fn read(
        &mut self,
        prompt: &'static str,
        mut complete: impl FnMut(&str) -> Vec<String>,
    ) -> Line {
        if let Some(command) = self.given.pop_front() {
            return Line::Text(command);
        }
        self.editing = self.prompts.send(prompt).is_ok();
        loop {
            match self.events.recv_timeout(Duration::from_millis(50)) {
                Ok(EditorEvent::Line(line)) => {
                    self.editing = false;
                    return line;
                }
                Ok(EditorEvent::Complete(text, reply)) => drop(reply.send(complete(&text))),
                Err(RecvTimeoutError::Timeout) => {
                    // With commands from a pipe, Ctrl-C has no line to cancel, and ends the session.
                    if !(self.terminal.is_some() && requests::clear_interrupt())
                        && requests::pending().is_some()
                    {
                        return Line::End;
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return Line::End,
            }
        }
    }
}

impl Drop for CommandSource {
    /// The line editor or the program may have left the terminal in any state.
    fn drop(&mut self) {
        if let Some(terminal) = &self.terminal {
            let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, terminal);
            if self.editing {
                let _ = console::print("\n");
            }
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let home = || Some(PathBuf::from(std::env::var_os("HOME")?).join(".local/state"));
    let folder =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).or_else(home)?.join("prep-gdb");
    std::fs::create_dir_all(&folder).ok().map(|()| folder.join("history"))
}

fn edit_lines(asked: &Receiver<&'static str>, told: &Sender<EditorEvent>) -> Option<()> {
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .bracketed_paste(false)
        .max_history_size(1000)
        .ok()?;
    let mut editor: Editor<Completion, FileHistory> = Editor::with_config(config.build()).ok()?;
    editor.set_helper(Some(Completion(told.clone())));
    let history = history_file();
    let _ = history.as_ref().map(|file| editor.load_history(file));
    for prompt in asked {
        let line = match editor.readline(prompt) {
            Ok(text) => {
                let _ = editor.add_history_entry(&text);
                let _ = history.as_ref().map(|file| editor.append_history(file));
                Line::Text(text)
            }
            Err(ReadlineError::Interrupted) => Line::Cancelled,
            Err(ReadlineError::Io(error)) if error.kind() == io::ErrorKind::InvalidData => {
                Line::Cancelled
            }
            Err(_) => Line::End,
        };
        let _ = told.send(EditorEvent::Line(line));
    }
    Some(())
}

fn read_lines(asked: &Receiver<&'static str>, told: &Sender<EditorEvent>) {
    for prompt in asked {
        // Nothing echoes the command, so the prompt gets a line of its own and results start theirs.
        if prompt != super::MORE {
            let _ = console::print(&format!("{prompt}\n"));
        }
        let mut bytes = Vec::new();
        let line = match io::stdin().lock().read_until(b'\n', &mut bytes) {
            Ok(1..) => Line::Text(
                String::from_utf8_lossy(&bytes).trim_matches(['\n', '\r', '\u{feff}']).to_owned(),
            ),
            _ => Line::End,
        };
        let _ = told.send(EditorEvent::Line(line));
    }
}
