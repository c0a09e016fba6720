//! Watchpoints whose memory a system call changes. The processor does not see those writes, so GDB misses them.

use super::breakpoints::UsersTrap;
use super::goal::Halt;
use super::{Debugger, Done};
use crate::arch::Watchpoint;
use crate::mi::Command;
use crate::schedule::ThreadId;
use crate::tracee::gdb::WatchedMemory;

/// What to say of a watchpoint's hit.
pub(super) fn watchpoint_hit(thread: ThreadId, trap: &UsersTrap, old: &str, new: &str) -> String {
    let values = match new == old {
        true => format!("Value = {new}"),
        false => format!("Old value = {old}\nNew value = {new}"),
    };
    let what = trap.row.text("what").unwrap_or_default();
    format!("\nThread {thread} hit watchpoint {}: {what}\n\n{values}\n", trap.shown)
}

impl Debugger<'_> {
    pub(super) fn value_of(&self, expression: &str) -> Done<String> {
        Ok(self.ask(Command::evaluate(expression))?.text("value").unwrap_or_default().into_owned())
    }

    pub(super) fn watchpoint_of(&self, trap: &UsersTrap, expression: &str) -> Done<Watchpoint> {
        let number = |expression: String| {
            self.ask(Command::evaluate_c(&expression))
                .map(|reply| reply.number("value").unwrap_or(0))
        };
        let (start, size) = (
            number(format!("(unsigned long) &{expression}"))?,
            number(format!("sizeof ({expression})"))?,
        );
        let sees_reads = trap
            .row
            .text("type")
            .is_some_and(|kind| kind.starts_with("read") || kind.starts_with("acc"));
        Ok(Watchpoint { bytes: start..start.saturating_add(size), sees_reads })
    }

    /// While the user watches memory, every call stops the program. Returns the catchpoint for that.
    pub(super) fn watch_calls(&mut self, traps: &[UsersTrap]) -> Done<Option<u32>> {
        // GDB steps for a software watchpoint, and then sees every change itself.
        let in_hardware = |trap: &&UsersTrap| {
            trap.row
                .text("type")
                .is_some_and(|kind| kind == "hw watchpoint" || kind == "acc watchpoint")
        };
        let mut live = self.engine.live().iter().copied();
        let Some(host) = live.find(|&thread| self.engine.threadnum(thread).is_some()) else {
            return Ok(None);
        };
        let watched = traps.iter().filter(in_hardware).filter_map(|trap| {
            let bytes = self.watchpoint_of(trap, trap.watched.as_deref()?).ok()?.bytes;
            let before = self.engine.procfs_of(host).read_some(bytes.start, bytes.clone().count());
            Some(WatchedMemory { number: trap.shown, bytes, before })
        });
        let watched = Vec::from_iter(watched);
        let catchpoint = (!watched.is_empty()).then(|| self.gdb().catch(&[])).transpose()?;
        self.gdb().reports_calls = catchpoint.is_some();
        self.gdb().watched = watched;
        Ok(catchpoint)
    }

    /// A hit, if watched memory has changed since the program's own code last ran.
    pub(super) fn change_by_call(&mut self, thread: ThreadId) -> Done<Option<Halt>> {
        if self.engine.threadnum(thread).is_none() {
            return Ok(None);
        }
        let changed = self.gdb().watched.iter_mut().find_map(|watched| {
            let now =
                self.engine.procfs_of(thread).read_some(watched.bytes.start, watched.before.len());
            let is_new = now.len() == watched.before.len() && now != watched.before;
            is_new.then(|| {
                (
                    watched.number,
                    watched.bytes.start,
                    std::mem::replace(&mut watched.before, now.clone()),
                    now,
                )
            })
        });
        let Some((shown, start, before, now)) = changed else { return Ok(None) };
        let Some(trap) = self.users_traps()?.into_iter().find(|trap| trap.shown == shown) else {
            return Ok(None);
        };
        self.prepare_for_prompt()?;
        self.ask(Command::thread_select(self.threadnum(thread)))?;
        // GDB prints only what it finds in memory. It also reads a watchpoint's value as that is enabled.
        let value = |bytes: &[u8]| {
            self.engine.procfs_of(thread).write(start, bytes);
            self.value_of(trap.watched.as_deref().unwrap_or_default()).unwrap_or_default()
        };
        let (old, new) = (value(&before), value(&now));
        let number = trap.number();
        self.ask(Command::break_enable(number, false))?;
        self.unsilence(&[number])?;
        let counts = self.applies(&trap, thread) && self.counts_hit(&trap)?;
        Ok(counts.then(|| Halt::Noticed(shown, watchpoint_hit(thread, &trap, &old, &new))))
    }
}
