//! A GDB process, spoken to over its pipes.
//!
//! Commands can be queued and go out together. A reply is found by its token; every other record
//! is kept, in order, until it is asked for. The interface is blocking: tokio stays inside.

use std::collections::VecDeque;
use std::io;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::command::Command;
use super::parse::parse_line;
use super::record::{Fields, Record, ResultClass};
use crate::error::Result;

/// How often a silent GDB is looked at, and so how soon Ctrl-C is noticed.
const POLL: Duration = Duration::from_millis(50);
/// How much of GDB's standard error is kept to explain its death.
const STDERR_TAIL: usize = 2000;

#[derive(Debug, thiserror::Error)]
pub enum MiError {
    #[error("GDB refused `{command}`: {message}")]
    Refused { command: String, message: String },
    #[error("GDB ended unexpectedly ({status}){last_words}")]
    Died { status: String, last_words: String },
    #[error("GDB ended unexpectedly, because of a bug of its own: {0}")]
    Crashed(String),
    #[error("GDB has stopped answering (nothing for {} seconds)", .0.as_secs())]
    Silent(Duration),
}

/// Decides how long a silent GDB is waited for.
pub struct SilenceLimit {
    /// The silence after which GDB counts as hung.
    pub limit: Duration,
    /// Called with GDB's pid during a silence. True means that there is a good reason for it, and
    /// the count starts again.
    pub excused: Box<dyn FnMut(i32) -> bool>,
}

/// Names a command whose reply has not been collected.
#[derive(Debug)]
#[must_use]
pub struct Token(u64, Command);

struct Pipes {
    child: Child,
    stdin: ChildStdin,
    stdout: BufReader<ChildStdout>,
    stderr: Option<ChildStderr>,
    stderr_tail: Vec<u8>,
    unsent: Vec<u8>,
    line: Vec<u8>,
}

pub struct Connection {
    pipes: Pipes,
    runtime: Runtime,
    silence_limit: SilenceLimit,
    pid: i32,
    next_token: u64,
    replies: Vec<(u64, ResultClass, Fields)>,
    records: VecDeque<Record>,
}

impl Connection {
    /// Starts `gdb`, which must already ask for an MI interpreter.
    pub fn spawn(gdb: std::process::Command, silence_limit: SilenceLimit) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut child = {
            let _entered = runtime.enter();
            let mut gdb = tokio::process::Command::from(gdb);
            gdb.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?
        };
        let missing = || io::Error::other("its pipes were not opened");
        let pid = child.id().ok_or_else(missing)? as i32;
        let pipes = Pipes {
            stdin: child.stdin.take().ok_or_else(missing)?,
            stdout: BufReader::new(child.stdout.take().ok_or_else(missing)?),
            stderr: child.stderr.take(),
            child,
            stderr_tail: Vec::new(),
            unsent: Vec::new(),
            line: Vec::new(),
        };
        let (replies, records) = Default::default();
        Ok(Self { pipes, runtime, silence_limit, pid, next_token: 1, replies, records })
    }

    /// Queues a command. It is written when something is next waited for.
    pub fn send(&mut self, command: Command) -> Token {
        let token = self.next_token;
        self.next_token += 1;
        tracing::debug!(target: "mi", "-> {token}{command}");
        self.pipes.unsent.extend_from_slice(format!("{token}{command}\n").as_bytes());
        Token(token, command)
    }

    /// Waits for the reply to a command. `^error` becomes [`MiError::Refused`].
    pub fn reply(&mut self, Token(token, command): Token) -> Result<Fields, MiError> {
        loop {
            let Some(index) = self.replies.iter().position(|reply| reply.0 == token) else {
                self.receive()?;
                continue;
            };
            let (_, class, fields) = self.replies.swap_remove(index);
            if class == ResultClass::Error {
                let message = fields.text("msg").unwrap_or_default().into_owned();
                return Err(MiError::Refused { command: command.to_string(), message });
            }
            return Ok(fields);
        }
    }

    pub fn execute(&mut self, command: Command) -> Result<Fields, MiError> {
        let token = self.send(command);
        self.reply(token)
    }

    /// Like [`Self::execute`], for a command that may be refused.
    pub fn attempt(&mut self, command: Command) -> Result<Result<Fields, String>, MiError> {
        let token = self.send(command);
        self.verdict(token)
    }

    /// Like [`Self::reply`], for a command that may be refused.
    pub fn verdict(&mut self, token: Token) -> Result<Result<Fields, String>, MiError> {
        match self.reply(token) {
            Err(MiError::Refused { message, .. }) => Ok(Err(message)),
            other => other.map(Ok),
        }
    }

    /// Waits for the next record that is not a reply.
    pub fn next_record(&mut self) -> Result<Record, MiError> {
        loop {
            match self.records.pop_front() {
                Some(record) => return Ok(record),
                None => self.receive()?,
            }
        }
    }

    /// The records that arrived while replies were waited for.
    pub fn take_records(&mut self) -> VecDeque<Record> {
        std::mem::take(&mut self.records)
    }

    /// Whether an event of this class is among the records that have not been taken.
    pub fn has_event(&self, class: &str) -> bool {
        self.records.iter().any(|record| record.event(class).is_some())
    }

    pub fn is_alive(&mut self) -> bool {
        matches!(self.pipes.child.try_wait(), Ok(None))
    }

    /// Ends GDB, and the process group if it leads one: it may be behind a wrapper script.
    pub fn kill(&mut self) {
        if self.pipes.child.id().is_some() {
            let _ = killpg(Pid::from_raw(self.pid), Signal::SIGKILL);
        }
        let _ = self.runtime.block_on(self.pipes.child.kill());
    }

    fn receive(&mut self) -> Result<(), MiError> {
        let mut silence = Duration::ZERO;
        let line = loop {
            let pipes = &mut self.pipes;
            if let Some(line) = pipes.buffered_line() {
                break line;
            }
            match self.runtime.block_on(async { timeout(POLL, pipes.read_line()).await }) {
                Ok(Ok(Some(line))) => break line,
                Ok(Ok(None) | Err(_)) => {
                    let own_bug = self.records.iter().find_map(internal_error);
                    let died = self.runtime.block_on(pipes.obituary());
                    return Err(own_bug.map_or(died, MiError::Crashed));
                }
                Err(_) if (self.silence_limit.excused)(self.pid) => silence = Duration::ZERO,
                Err(_) if silence >= self.silence_limit.limit => {
                    return Err(MiError::Silent(silence));
                }
                Err(_) => silence += POLL,
            }
        };
        tracing::debug!(target: "mi", "<- {}", String::from_utf8_lossy(&line).trim_end());
        match parse_line(&line) {
            Record::Result { token: Some(token), class, fields } => {
                self.replies.push((token, class, fields));
            }
            Record::Prompt => {}
            other => self.records.push_back(other),
        }
        Ok(())
    }
}

/// The line with which GDB gives up on itself.
fn internal_error(record: &Record) -> Option<String> {
    let Record::Stream { text, .. } = record else { return None };
    String::from_utf8_lossy(text)
        .lines()
        .find(|line| line.contains(": internal-error: "))
        .map(str::to_owned)
}

impl Pipes {
    /// A line that has already been read, unless there is something to write first.
    fn buffered_line(&mut self) -> Option<Vec<u8>> {
        let length =
            memchr::memchr(b'\n', self.stdout.buffer()).filter(|_| self.unsent.is_empty())? + 1;
        self.line.extend_from_slice(&self.stdout.buffer()[..length]);
        self.stdout.consume(length);
        Some(std::mem::take(&mut self.line))
    }

    /// Writes what is queued and reads a line. It can be cancelled at any point without loss.
    async fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut chunk = [0; 512];
        loop {
            let stderr = async {
                match &mut self.stderr {
                    Some(stderr) => stderr.read(&mut chunk).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                written = self.stdin.write(&self.unsent), if !self.unsent.is_empty() => {
                    self.unsent.drain(..written?);
                }
                read = self.stdout.read_until(b'\n', &mut self.line) => {
                    return Ok((read? > 0).then(|| std::mem::take(&mut self.line)));
                }
                read = stderr => match read {
                    Ok(length @ 1..) => self.keep_stderr(&chunk[..length]),
                    _ => self.stderr = None,
                },
            }
        }
    }

    fn keep_stderr(&mut self, bytes: &[u8]) {
        self.stderr_tail.extend_from_slice(bytes);
        self.stderr_tail.drain(..self.stderr_tail.len().saturating_sub(STDERR_TAIL));
    }

    async fn obituary(&mut self) -> MiError {
        let status = match timeout(Duration::from_secs(1), self.child.wait()).await {
            Ok(Ok(status)) => status.to_string(),
            _ => "it closed its output".to_owned(),
        };
        if let Some(mut stderr) = self.stderr.take() {
            let mut rest = Vec::new();
            let _ = timeout(POLL, stderr.read_to_end(&mut rest)).await;
            self.keep_stderr(&rest);
        }
        let last_words = match String::from_utf8_lossy(&self.stderr_tail).trim() {
            "" => String::new(),
            words => format!(": {words}"),
        };
        MiError::Died { status, last_words }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.kill();
    }
}
