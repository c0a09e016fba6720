//! Keeping GDB from reading the libraries' debug information again for each run.
//!
//! GDB drops all shared libraries when it attaches, and libc's alone take 0.3 s to read. But it shares what
//! it has read of a file among its inferiors, so an empty one holds the files for that moment.

use super::session::Session;
use crate::error::Result;
use crate::mi::{Command, Fields};

/// GDB splits this argument like a shell. A library with another name is just read again.
fn is_plain(path: &str) -> bool {
    path.starts_with('/') && path.chars().all(|c| c.is_ascii_alphanumeric() || "/._+-".contains(c))
}

impl Session {
    /// To be called before the process is killed.
    pub(super) fn note_libraries(&mut self) -> Result<()> {
        let reply = self.mi.attempt(Command::libraries())?.unwrap_or_default();
        let read =
            reply.rows("shared-libraries").filter(|row| row.number("symbols-loaded") == Some(1));
        let paths = read.filter_map(|row| row.text("host-name")).filter(|path| is_plain(path));
        self.libraries = paths.map(String::from).collect();
        Ok(())
    }

    /// Returns the number of the inferior that holds them.
    fn hold_libraries(&mut self) -> Result<Option<u32>> {
        let libraries = std::mem::take(&mut self.libraries);
        if libraries.is_empty() {
            return Ok(None);
        }
        let added = self.mi.attempt(Command::add_inferior())?.unwrap_or_default();
        let holder = added.text("inferior").and_then(|id| id.strip_prefix('i')?.parse().ok());
        if let Some(holder) = holder {
            for path in libraries {
                let add = Command::console(format!("add-symbol-file {path}"));
                let _ = self.mi.attempt(add.in_inferior(holder))?;
            }
            self.execute(Command::console("inferior 1"))?;
        }
        Ok(holder)
    }

    /// Attaches, and waits for the stop. GDB may refuse.
    pub(super) fn attach(&mut self, pid: i32) -> Result<Result<Fields, String>> {
        // If GDB finds out about another program by itself, it leaves the breakpoints where they were.
        let program = std::fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default();
        if self.program.replace(program.clone()).is_some_and(|earlier| earlier != program) {
            let _ = self.mi.attempt(Command::program(program.as_os_str().as_encoded_bytes()))?;
        }
        let holder = self.hold_libraries()?;
        let reply = self.mi.attempt(Command::attach(pid))?;
        while reply.is_ok() && self.mi.next_record()?.event("stopped").is_none() {}
        if let Some(holder) = holder {
            self.execute(Command::remove_inferior(holder))?;
        }
        Ok(reply)
    }
}
