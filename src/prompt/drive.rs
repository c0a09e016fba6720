//! Running the program until there is something to tell the user.

use std::rc::Rc;
use std::time::Instant;

use super::goal::{Goal, Halt};
use super::{Debugger, Done, refuse, say};
use crate::arch::{SYSTEM_CALL, TRAP, abi};
use crate::engine::Advance;
use crate::machine::Debuggee;
use crate::machine::Signalled;
use crate::mapping::Runtime;
use crate::mi::{Command, Fields, Record, StreamKind};
use crate::report::console;
use crate::schedule::{Outcome, ThreadId};
use crate::sys::requests;

impl Debugger<'_> {
    /// Puts the run under GDB, if it is not there yet.
    pub(super) fn attach(&mut self) -> Done {
        if self.engine.debugger().is_none() && !self.engine.live().is_empty() {
            self.engine.hand_over(Rc::clone(&self.session), self.replay.debuggee)?;
        }
        self.relay_news()?;
        self.restore_breakpoints()
    }

    /// Prints what GDB has printed for the user, and returns the stops that there have been.
    pub(super) fn relay_news(&mut self) -> Done<Vec<Fields>> {
        self.gdb().keep_news();
        let news = std::mem::take(&mut self.gdb().news);
        let (mut stops, mut printed) = (Vec::new(), false);
        for record in news {
            match &record {
                // A `dprintf` prints just after its hit is counted. All else is GDB's account of a stop.
                Record::Stream { kind: StreamKind::Console, text } if printed => {
                    console::print(&String::from_utf8_lossy(text))?
                }
                Record::Stream { .. } => {}
                _ => {
                    printed = record.event("breakpoint-modified").is_some_and(|fields| {
                        fields
                            .nested("bkpt")
                            .and_then(|breakpoint| breakpoint.text("type"))
                            .is_some_and(|kind| kind == "dprintf")
                    })
                }
            }
            printed &= !matches!(&record, Record::Stream { .. });
            stops.extend(record.event("stopped").cloned());
        }
        Ok(stops)
    }

    /// The signal that has just come, if the user wants to be stopped for it.
    fn next_signal(&mut self, alert: bool) -> Done<Option<Signalled>> {
        let signal = self.engine.take_signal_news(self.policy.next_signal());
        let Some(signal) =
            signal.filter(|signal| alert && self.engine.threadnum(signal.thread).is_some())
        else {
            return Ok(None);
        };
        let is_news = self.branches.timeline().reported.replace(signal) != Some(signal);
        let handling =
            self.gdb().handling_of(signal.info.number).map(|own| (own.stops, own.prints));
        if is_news && handling == Some((false, true)) {
            say(self.signal_line(signal))?;
        }
        Ok((is_news && handling.is_some_and(|(stops, _)| stops)).then_some(signal))
    }

    /// Where `continue` goes.
    pub(super) fn usual_goal(&self) -> Goal<'static> {
        if self.stops_at_switches { Goal::Switch(self.policy.switch + 1) } else { Goal::End }
    }

    /// With `alert`, any panic or sanitizer's report stops it short of the goal.
    pub(super) fn drive(&mut self, goal: &mut Goal, alert: bool) -> Done<Halt> {
        self.engine.set_timeout(
            self.replay.timeout.and_then(|timeout| Instant::now().checked_add(timeout)),
        );
        (self.is_on_timeline, self.about_to_handle) = (false, None);
        let mut stops = Vec::new();
        let halt = loop {
            self.engine.bury()?;
            let under_gdb = self.engine.debugger().is_some();
            if under_gdb && matches!(goal, Goal::Debuggee) {
                break Halt::Interrupted;
            }
            if self.policy.notice_switch(&mut self.engine)?
                && matches!(goal, Goal::Switch(wanted) if self.policy.switch >= *wanted)
            {
                break Halt::Switch;
            }
            if let Some(hit) = self.catch_call(&[])? {
                break hit;
            }
            if let Some(signal) = self.next_signal(alert)? {
                break Halt::Signal(signal);
            }
            if let Goal::Step(stepping) = goal
                && self.guide(stepping, &stops)?
            {
                break Halt::Arrived(stepping.thread);
            }
            if requests::pending() == Some(libc::SIGINT) {
                break Halt::Interrupted;
            }
            let (thread, incidents) = (self.engine.current(), self.policy.incidents.seen.len());
            let program = under_gdb.then(|| self.debugged_space().program().image);
            let progress = self.engine.step(&mut self.policy)?;
            let now = self.debugged_space().program().image;
            if alert && program.is_some_and(|before| !std::ptr::eq(before, now)) {
                let path = now.path.canonicalize().unwrap_or_else(|_| now.path.clone());
                let process = self.replay.debuggee.process;
                say(format!("process {process} is executing new program: {}", path.display()))?;
            }
            if under_gdb {
                self.gdb().motion = None;
                stops = self.relay_news()?;
                let aborted = self.gdb().aborted.take();
                if let Some(why) = aborted {
                    self.prepare_for_prompt()?;
                    return refuse(why);
                }
            }
            if !under_gdb && self.engine.debugger().is_some() {
                self.attach()?;
            }
            let is_debuggee = |thread: ThreadId| {
                self.engine.thread(thread).process == self.replay.debuggee.process
            };
            if let Some((thread, outcome)) = self.engine.dying()
                && is_debuggee(thread)
                && outcome != Outcome::Exit(0)
                && (alert || matches!(goal, Goal::End))
            {
                break Halt::Dying(thread, outcome);
            }
            if let Some(hit) = stops.iter().find(|stop| self.gdb().is_users_stop(stop)) {
                break Halt::Hit(hit.clone());
            }
            if let Some(thread) = thread.or(self.engine.current())
                && let Some(change) = self.change_by_call(thread)?
            {
                break change;
            }
            if let Some(hit) = self.catch_call(&stops)? {
                break hit;
            }
            if let Some(incident) = self.policy.incidents.seen.get(incidents).filter(|_| alert) {
                break Halt::Incident(*incident);
            }
            if let Advance::Ended(_) = progress
                && !self.go_past_the_end()?
            {
                if let Some(follow) = &mut self.policy.follow {
                    follow.judge(&mut self.engine);
                }
                break Halt::Ended(self.engine.outcome().unwrap_or(Outcome::Stopped));
            }
            let hit_ours =
                |number: u32| stops.iter().any(|stop| stop.number("bkptno") == Some(number.into()));
            if let (Goal::Breakpoint(number), Some(thread)) = (&goal, thread)
                && hit_ours(*number)
            {
                break Halt::Arrived(thread);
            }
        };
        self.engine.set_timeout(None);
        Ok(halt)
    }

    /// Runs the program for the user, and says where it has stopped.
    pub(super) fn proceed(&mut self, goal: &mut Goal) -> Done<Halt> {
        if let Some(outcome) = self.engine.outcome() {
            return match self.told_of_end {
                true => refuse(format!(
                    "The run has ended with {outcome}. `back`, `goto` or `run` goes back into it."
                )),
                false => Ok(Halt::Ended(outcome)),
            };
        }
        let mut traps = self.trap_calls_for_watchpoints()?;
        let users = self.users_traps()?;
        traps.extend(self.watch_calls(&users)?);
        traps.extend(self.begin_catching(users, goal)?);
        let halt = self.drive(goal, true);
        self.gdb().watched.clear();
        self.gdb().reports_calls = false;
        self.end_catching()?;
        self.delete_hidden(&traps)?;
        halt
    }

    pub(super) fn delete_hidden(&self, numbers: &[u32]) -> Done {
        // GDB has deleted those of a thread that has exited, and says so only in a warning.
        if !numbers.is_empty() {
            self.gdb().keep_news();
            let _ = self.gdb().mi.attempt(Command::break_delete(numbers))?;
            self.gdb().mi.take_records();
        }
        Ok(())
    }

    /// GDB catches neither a system call nor the deadline's trap while it single-steps, so these get
    /// breakpoints of their own.
    pub(super) fn plant_hidden_at(
        &self,
        addresses: impl IntoIterator<Item = u64>,
    ) -> Done<Vec<u32>> {
        addresses
            .into_iter()
            .map(|address| Ok(self.gdb().plant_hidden(Command::break_at(address, None, None))?))
            .collect()
    }

    fn trap_calls_for_watchpoints(&mut self) -> Done<Vec<u32>> {
        if !self.has_software_watchpoint()? {
            return Ok(Vec::new());
        }
        let in_module = |module: &crate::mapping::Loaded| {
            let offsets = [module.image.transitions(), module.image.tick_traps()].concat();
            offsets.into_iter().map(|offset| module.address(offset)).collect::<Vec<_>>()
        };
        let in_page = memchr::memmem::find_iter(crate::arch::runtime::page(), &SYSTEM_CALL)
            .map(|offset| abi::PAGE + offset as u64);
        let in_page = in_page.filter(|&address| address >= abi::UNFILTERED_END);
        // The engine's own calls end at these traps.
        let stubs = &crate::arch::runtime::page()[..(abi::CLOCK_GETTIME - abi::PAGE) as usize];
        let traps = memchr::memchr_iter(TRAP, stubs).map(|offset| abi::PAGE + offset as u64);
        let in_page = in_page.chain(traps);
        self.plant_hidden_at(
            self.debugged_space()
                .modules()
                .iter()
                .flat_map(in_module)
                .chain(in_page)
                .collect::<Vec<_>>(),
        )
    }

    /// Prepares for the prompt: takes the running thread out of our runtime, and lets GDB see every
    /// thread as it really is.
    pub(super) fn prepare_for_prompt(&mut self) -> Done {
        while let Some(mut slice) = self.engine.slice().filter(|slice| slice.outcome().is_none()) {
            let thread = slice.running();
            let pc = slice.pc(thread)?;
            match slice.space().runtime_at(pc) {
                Some(Runtime::AfterTick) => slice.leave_runtime()?,
                Some(Runtime::BeforeTick) => {
                    slice.single_step();
                    self.engine.step(&mut self.policy)?;
                }
                None => break,
            }
        }
        if !self.engine.was_killed() && !self.engine.live().is_empty() {
            self.engine.yield_to_user()?;
        }
        self.relay_news()?;
        self.restore_last_number()?;
        for note in self.engine.take_notes() {
            if !self.notes.contains(&note) {
                say(format!("note: {note}"))?;
                self.notes.push(note);
            }
        }
        Ok(())
    }

    /// For a forked child, which has no `main` of its own, that is where its `fork` returns.
    pub(super) fn run_to_main(&mut self) -> Done {
        let Debuggee { process, execs } = self.replay.debuggee;
        if self.engine.debugger().is_none() {
            let halt = self.drive(&mut Goal::Debuggee, false)?;
            if self.engine.debugger().is_none() {
                return self.announce(halt);
            }
            self.introduce_debuggee()?;
            if execs == 0 {
                return self.announce(Halt::Arrived(self.engine.process(process).main));
            }
        }
        let program = self.debugged_space().program().clone();
        let functions = program.image.symbols().functions();
        // Rust's `main` is a shim that calls the crate's own.
        let is_rust = functions.iter().any(|symbol| symbol.raw_name.contains("lang_start"));
        let mut own = functions
            .iter()
            .filter(|symbol| is_rust && symbol.raw_name.contains("4main"))
            .map(|symbol| symbol.name());
        let name = own
            .find(|name| name.matches("::").count() == 1 && name.ends_with("::main"))
            .unwrap_or_else(|| "main".to_owned());
        let planted = self.gdb().plant_hidden(Command::break_at_function(&name));
        let entry = Command::break_at(program.address(program.image.entry()), None, None);
        let number = planted.or_else(|_| self.gdb().plant_hidden(entry))?;
        let halt = self.drive(&mut Goal::Breakpoint(number), false)?;
        self.delete_hidden(&[number])?;
        self.announce(halt)
    }
}
