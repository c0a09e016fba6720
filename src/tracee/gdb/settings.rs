//! GDB's settings. At a prompt they are the user's, and nothing that we send may depend on them.
//!
//! Our numbers are in hex, which every radix reads alike, and our expressions name their language.
//! What replay cannot do without is set again after each change. The rest is set aside for one command.

use super::session::Session;
use crate::error::{Error, Result};
use crate::mi::{Command, Fields, Token};

/// These cannot change once there is a process. They are set after the user's start-up files.
const FIXED: [&str; 2] = ["non-stop off", "mi-async off"];

const REQUIRED: [&str; 6] = [
    "pagination off",
    "confirm off",
    "width 0",
    "follow-fork-mode parent",
    "detach-on-fork on",
    "print thread-events off",
];

/// These are GDB's defaults, so an unattended one needs none of them.
const RESTORED: [&str; 8] = [
    "may-insert-breakpoints on",
    "may-write-registers on",
    "may-write-memory on",
    "may-interrupt on",
    "logging redirect off",
    "trace-commands off",
    "exec-direction forward",
    "schedule-multiple off",
];

/// With nobody looking, GDB needs no symbols, and the less it prints the sooner it goes on.
const UNATTENDED: [&str; 8] = [
    "print raw-values on",
    "language c",
    "libthread-db-search-path /dev/null",
    "auto-solib-add off",
    "print frame-arguments none",
    "breakpoint always-inserted on",
    "displaced-stepping off",
    "auto-load off",
];

/// A setting, and the value that a command of ours needs.
pub type Setting = (&'static str, &'static str);

/// Without these, frames and breakpoints are listed without their addresses, or not all of them.
pub const FULL_LISTS: [Setting; 2] = [("print address", "on"), ("backtrace limit", "unlimited")];
/// GDB 13 can crash at a stop if it may not look at the frame's caller.
pub const FOR_RUNNING: [Setting; 1] = [FULL_LISTS[1]];
/// In automatic mode, GDB reads a condition in the language of the code that it is set on, whatever
/// `--language` says.
pub const IN_C: [Setting; 1] = [("language", "c")];

impl Session {
    pub(super) fn set_up(&mut self) -> Result<()> {
        let optional = if self.interactive { &RESTORED } else { &UNATTENDED };
        for setting in FIXED.iter().chain(&REQUIRED).chain(optional) {
            if let (Err(why), false) =
                (self.mi.attempt(Command::set(setting))?, optional.contains(setting))
            {
                return Err(Error::new(format!("GDB refused `set {setting}`: {why}")));
            }
        }
        // A crash of GDB's would leave its core in the user's folder.
        let _ = self.mi.attempt(Command::console("maintenance set internal-error corefile no"))?;
        if self.interactive {
            self.note_handling()?;
        }
        self.note_users_settings()
    }

    fn note_users_settings(&mut self) -> Result<()> {
        for (name, _) in FULL_LISTS.into_iter().chain(IN_C).filter(|_| self.interactive) {
            let shown = self.mi.attempt(Command::show(name))?.unwrap_or_default();
            let value = shown.text("value").unwrap_or_default();
            let value = value.split([' ', ';']).next().unwrap_or_default();
            let in_hex = value.parse::<u64>().ok().map(|number| format!("{number:#x}"));
            self.in_force.insert(name, in_hex.unwrap_or_else(|| value.to_owned()));
        }
        Ok(())
    }

    /// What a running replay depends on, and the user's commands can change.
    pub fn enforce_settings(&mut self) -> Result<()> {
        self.keep_news();
        for setting in REQUIRED.iter().chain(&RESTORED).filter(|_| self.interactive) {
            let _ = self.mi.attempt(Command::set(setting))?;
        }
        self.mi.take_records();
        self.quietly(&[
            "set scheduler-locking on",
            "handle all stop print pass",
            "handle SIGINT stop print pass",
        ])?;
        self.note_users_settings()
    }

    /// Queues the changes that give these settings these values, and returns the ones that undo them.
    pub(super) fn change<'a>(
        &mut self,
        settings: impl IntoIterator<Item = (&'static str, &'a str)>,
        sent: &mut Vec<Token>,
    ) -> Vec<(&'static str, String)> {
        let change = |(name, value): (&'static str, &str)| {
            let known =
                self.in_force.get_mut(name).filter(|known| !known.is_empty() && *known != value)?;
            sent.push(self.mi.send(Command::set_to(name, value)));
            Some((name, std::mem::replace(known, value.to_owned())))
        };
        settings.into_iter().filter_map(change).collect()
    }

    pub(super) fn undo(&mut self, changes: &[(&'static str, String)], sent: &mut Vec<Token>) {
        self.change(changes.iter().map(|(name, value)| (*name, value.as_str())), sent);
    }

    /// Runs a command under these settings, and then puts them back. GDB may refuse it.
    pub fn attempt_with(
        &mut self,
        settings: &[Setting],
        command: Command,
    ) -> Result<Result<Fields, String>> {
        let mut sent = Vec::new();
        let changes = self.change(settings.iter().copied(), &mut sent);
        let reply = self.mi.send(command);
        self.undo(&changes, &mut sent);
        sent.into_iter().try_for_each(|token| self.mi.reply(token).map(drop))?;
        Ok(self.mi.verdict(reply)?)
    }
}
