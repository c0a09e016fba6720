//! `catch syscall`. The engine makes, skips and repeats the program's calls, so GDB's own stops at them would be
//! too many and too few. The user's catchpoints are therefore off while the program runs, and hit from here.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use syscalls::Sysno;

use super::breakpoints::{UsersTrap, number_of};
use super::goal::{Goal, Halt, StepKind};
use super::{Debugger, Done};
use crate::arch::{Call, SYSTEM_CALL_LENGTH, abi};
use crate::debug::Caught;
use crate::mi::{Command, Fields};
use crate::schedule::ThreadId;

#[derive(Default)]
pub(super) struct Catching {
    /// The user's catchpoints, while they are off.
    traps: Vec<UsersTrap>,
    /// The call that each thread is known to have entered: its transition address, and its number.
    pub entered: FxHashMap<ThreadId, (u64, u64)>,
    /// A thread that steps out of its call. GDB does not stop at that return.
    stepping: Option<ThreadId>,
}

impl UsersTrap {
    /// The numbers of the calls that it catches, if it is such a catchpoint. None stand for all.
    fn calls(&self) -> Option<BTreeSet<u64>> {
        self.row.text("catch-type").filter(|kind| kind == "syscall")?;
        let number =
            |word: &str| word.parse().or(word.parse().map(|name: Sysno| name.id() as u64)).ok();
        Some(self.row.text("what")?.split(", ").filter_map(number).collect())
    }

    fn catches(&self, number: u64) -> bool {
        self.calls().is_some_and(|calls| calls.is_empty() || calls.contains(&number))
    }
}

/// The same for all of these together.
pub(super) fn caught_by(traps: &[UsersTrap]) -> Option<BTreeSet<u64>> {
    traps.iter().filter_map(UsersTrap::calls).reduce(|some, more| {
        if some.is_empty() || more.is_empty() { BTreeSet::new() } else { &some | &more }
    })
}

impl Debugger<'_> {
    /// Puts a hidden catchpoint in the place of the user's, and returns it.
    pub(super) fn begin_catching(
        &mut self,
        mut traps: Vec<UsersTrap>,
        goal: &Goal,
    ) -> Done<Option<u32>> {
        let Some(calls) = caught_by(&traps) else {
            self.catching.entered.clear();
            return Ok(None);
        };
        traps.retain(|trap| trap.calls().is_some());
        for trap in &traps {
            self.ask(Command::break_enable(trap.number(), false))?;
        }
        self.catching.traps = traps;
        for thread in self.engine.live().to_vec() {
            let own = self.engine.thread(thread);
            let entering =
                own.entering().map(|(call, after)| (after.pc() - SYSTEM_CALL_LENGTH, call));
            let call = match entering {
                None if own.wait().is_some() => {
                    let registers = self.engine.registers(thread)?;
                    let is_at_call = self.engine.space_of(thread).is_system_call(registers.pc());
                    is_at_call.then(|| (registers.pc(), Call::about_to(&registers)))
                }
                entering => entering,
            };
            self.catching.entered.extend(call.map(|(at, call)| (thread, (at, call.number as u64))));
        }
        self.catching.stepping = match goal {
            Goal::Step(step)
                if !matches!(step.kind, StepKind::Finish | StepKind::Location { .. }) =>
            {
                Some(step.thread).filter(|thread| self.catching.entered.contains_key(thread))
            }
            _ => None,
        };
        let mut gdb = self.gdb();
        gdb.reports_calls = true;
        Ok(Some(gdb.catch(&Vec::from_iter(calls.into_iter().map(|number| number as usize)))?))
    }

    pub(super) fn end_catching(&mut self) -> Done {
        let traps = std::mem::take(&mut self.catching.traps);
        self.unsilence(&Vec::from_iter(traps.iter().map(UsersTrap::number)))
    }

    /// The hit that the running thread has come to, with these stops of GDB's or without any.
    pub(super) fn catch_call(&mut self, stops: &[Fields]) -> Done<Option<Halt>> {
        let is_caught = |thread: &ThreadId| {
            !self.catching.traps.is_empty() && self.engine.threadnum(*thread).is_some()
        };
        let Some(thread) = self.engine.current().filter(is_caught) else { return Ok(None) };
        let is_entry =
            |stop: &&Fields| stop.text("reason").is_some_and(|why| why == "syscall-entry");
        let entry = stops.iter().rfind(is_entry).and_then(|stop| {
            let after = stop.nested("frame")?.number("addr")?;
            // Natively, the vDSO answers those.
            (!(abi::PAGE..abi::DATA).contains(&after)).then_some(())?;
            Some((after - SYSTEM_CALL_LENGTH, stop.number("syscall-number")?))
        });
        let own = self.engine.thread(thread);
        let is_in_call = own.entering().is_some() || own.wait().is_some();
        let caught = match (entry, self.catching.entered.get(&thread).copied()) {
            (Some(call @ (_, number)), known) if known != Some(call) => {
                self.catching.entered.insert(thread, call);
                Caught { number, has_returned: false }
            }
            (_, Some((at, number))) if !is_in_call && self.engine.pc(thread)? != at => {
                self.engine.complete_passing_call()?;
                self.catching.entered.remove(&thread);
                if self.catching.stepping.take_if(|stepping| *stepping == thread).is_some() {
                    return Ok(None);
                }
                Caught { number, has_returned: true }
            }
            _ => return Ok(None),
        };
        // The engine's own catchpoints stop at many more calls.
        if !self.catching.traps.iter().any(|trap| trap.catches(caught.number)) {
            return Ok(None);
        }
        self.prepare_for_prompt()?;
        self.ask(Command::thread_select(self.threadnum(thread)))?;
        let listed = self.list_breakpoints()?;
        for trap in &mut self.catching.traps {
            if let Some(row) = listed.iter().find(|row| number_of(row) == trap.number()) {
                trap.row = row.clone();
            }
        }
        let hit = self.hit_by_call(&self.catching.traps, thread, caught)?;
        Ok(hit.map(|(shown, head)| Halt::Noticed(shown, head)))
    }

    /// Counts the hits of these catchpoints. Returns the first that stops the program, and what to say of it.
    pub(super) fn hit_by_call(
        &self,
        traps: &[UsersTrap],
        thread: ThreadId,
        Caught { number, has_returned }: Caught,
    ) -> Done<Option<(u32, String)>> {
        let mut hit = None;
        for trap in traps {
            let stops =
                trap.catches(number) && self.applies(trap, thread) && self.counts_hit(trap)?;
            hit = hit.or(stops.then_some(trap.shown));
        }
        let name = Sysno::new(number as usize).map_or(number.to_string(), |name| name.to_string());
        let side = if has_returned { "returned from" } else { "call to" };
        Ok(hit.map(|shown| {
            (shown, format!("\nThread {thread} hit Catchpoint {shown} ({side} syscall {name}), "))
        }))
    }
}
