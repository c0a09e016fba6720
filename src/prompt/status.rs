//! Telling the user where the run stands.

use super::goal::{Goal, Halt};

use super::{Debugger, Done, say};
use crate::debug::{Incident, status};
use crate::machine::Signalled;
use crate::mapping::Author;
use crate::mi::{Command, Fields};
use crate::replay::{AtEnd, standings};
use crate::report;
use crate::schedule::signal_name;
use crate::schedule::{End, Outcome, ThreadId};

/// How deep the user's frame is looked for. Unoptimised Rust can be a hundred calls into a library.
const MAX_FRAMES: u32 = 256;

impl Debugger<'_> {
    /// Prints the selected frame as GDB does at a stop.
    pub(super) fn show_frame(&self, line_only: bool, with_address: bool) -> Done {
        let printed = self.capture("frame")?;
        let (head, line) = printed.split_once('\n').unwrap_or((&printed, ""));
        let head = head.split_once(' ').map_or(head, |(_, rest)| rest.trim_start());
        let address = head
            .split_once(" in ")
            .map(|(address, _)| address)
            .filter(|address| with_address && address.starts_with("0x"));
        match address {
            _ if line.is_empty() || !line_only => say(format!("{head}\n{line}"))?,
            Some(address) => say(format!("{address}\t{line}"))?,
            None => say(line)?,
        }
        Ok(())
    }

    pub(super) fn show_displays(&self) -> Done {
        let shown = self.gdb().capture("display")?.unwrap_or_else(|why| why);
        if !shown.is_empty() {
            say(shown)?;
        }
        Ok(())
    }

    /// Selects a thread, and its innermost frame in the user's own code.
    pub(super) fn select_own_frame(&mut self, thread: ThreadId) -> Done {
        let Some(number) = self.engine.threadnum(thread) else { return Ok(()) };
        self.ask(Command::thread_select(number))?;
        let frames = self.ask(Command::frames(MAX_FRAMES))?;
        let author = |frame: &Fields| {
            let module =
                frame.number("addr").and_then(|address| self.debugged_space().locate(address));
            match (module.is_some_and(|(module, _)| module.is_own()), frame.text("fullname")) {
                (false, _) => Author::Library,
                (true, Some(file)) => Author::of_file(&file),
                (true, None) => Author::of_symbol(&frame.text("func").unwrap_or_default()),
            }
        };
        let best = frames.rows("stack").min_by_key(|frame| author(frame));
        let level = best.and_then(|frame| frame.number("level"));
        self.ask(Command::select_frame(level.unwrap_or(0))).map(drop)
    }

    pub(super) fn show_thread(&mut self, thread: Option<ThreadId>) -> Done {
        let live = self.engine.live();
        if let Some(thread) =
            thread.filter(|thread| live.contains(thread)).or(live.first().copied())
        {
            if self.engine.threadnum(thread).is_none() {
                return self.show_foreign_thread(thread);
            }
            self.select_own_frame(thread)?;
            self.show_frame(false, false)?;
        }
        Ok(())
    }

    pub(super) fn signal_line(&self, Signalled { thread, info, .. }: Signalled) -> String {
        let gdb = self.gdb();
        let description = gdb.handling_of(info.number).map_or("", |own| &own.description);
        format!("\nThread {thread} received signal {}, {description}.\n", signal_name(info.number))
    }

    pub(super) fn show_signal(
        &mut self,
        Signalled { thread, info, is_handled, .. }: Signalled,
    ) -> Done {
        self.about_to_handle = is_handled.then_some(thread);
        Ok(self.engine.debugger().map_or(Ok(()), |gdb| gdb.show_signal(thread, info))?)
    }

    pub(super) fn continue_to(&mut self, mut goal: Goal) -> Done {
        let halt = self.proceed(&mut goal)?;
        self.announce(halt)
    }

    pub(super) fn announce(&mut self, halt: Halt) -> Done {
        self.prepare_for_prompt()?;
        match halt {
            Halt::Switch => self.announce_switch()?,
            Halt::Hit(stop) => return self.announce_hit(&stop),
            Halt::Noticed(number, head) => return self.announce_trap(number, &head),
            Halt::Arrived(thread) => self.show_thread(Some(thread))?,
            Halt::Incident(Incident { thread, what }) => {
                say(format!("\nThread {thread} {what} at {}.", self.engine.site(thread)?.source))?;
                self.show_thread(Some(thread))?;
            }
            Halt::Signal(signal) => {
                say(self.signal_line(signal))?;
                self.show_signal(signal)?;
                self.ask(Command::thread_select(self.threadnum(signal.thread)))?;
                self.show_frame(false, false)?;
                self.show_displays()?;
            }
            Halt::Dying(thread, outcome) => {
                let report = self.engine.report(thread)?;
                say(format!(
                    "\nThread {thread}{} ends its process with {outcome} at {}.",
                    report::run::process_of(&report),
                    report.site.source
                ))?;
                self.show_thread(Some(thread))?;
            }
            Halt::Interrupted => {
                let thread = self
                    .engine
                    .current()
                    .or(self.policy.chosen())
                    .or(self.engine.tally().last_thread());
                if crate::sys::requests::pending().is_some() {
                    say(format!(
                        "\nInterrupted{}.",
                        thread.map(|thread| format!(" in thread {thread}")).unwrap_or_default()
                    ))?;
                }
                self.show_thread(thread)?;
            }
            Halt::Ended(outcome) => return self.announce_end(outcome),
        }
        self.show_displays()
    }

    /// `thread 2 at queue.c:58 (pop)`, and the text of that line.
    fn whereabouts(&mut self, thread: ThreadId) -> Done<(String, Option<String>)> {
        let (site, stack) = (self.engine.site(thread)?, self.engine.stack(thread)?);
        let space = self.engine.space_of(thread);
        let frames =
            space.address_of(site.frame).map(|address| space.frames_at(address)).unwrap_or(stack);
        let text =
            report::run::line_text(&frames).map(|text| format!("{}\t{text}", site.source.line));
        Ok((format!("{} at {}", self.thread_label(thread), site.source), text))
    }

    pub(super) fn announce_switch(&mut self) -> Done {
        let total = self.total_switches();
        say(status::switch_line(&mut self.engine, &self.policy, total)?)?;
        self.announce_next()
    }

    pub(super) fn announce_next(&mut self) -> Done {
        let Some(next) = self.policy.chosen().or(self.engine.current()) else { return Ok(()) };
        let (place, text) = self.whereabouts(next)?;
        let others: Vec<String> = self
            .engine
            .runnable()
            .filter(|&other| other != next)
            .map(|other| other.to_string())
            .collect();
        let choice = self.policy.follow.is_none() && !others.is_empty();
        let choice = if choice {
            format!("; `switch` can choose {} instead", others.join(", "))
        } else {
            String::new()
        };
        say(format!("Next: {place}{choice}\n{}", text.unwrap_or_default()))?;
        self.select_own_frame(next)?;
        // This also tells `list` where to begin.
        self.engine.threadnum(next).map_or(Ok(()), |_| self.capture("frame").map(drop))
    }

    fn announce_hit(&mut self, stop: &Fields) -> Done {
        let threadnum = stop.number("thread-id").unwrap_or(1);
        self.ask(Command::thread_select(threadnum as u32))?;
        let thread = self.thread_of(threadnum).unwrap_or(ThreadId::MAIN);
        let watchpoint = ["wpt", "hw-rwpt", "hw-awpt"].iter().find_map(|key| stop.nested(key));
        let gdb_number = watchpoint
            .and_then(|watchpoint| watchpoint.number("number"))
            .or(stop.number("wpnum"))
            .or(stop.number("bkptno"));
        let number = self.breakpoints.shown(gdb_number.unwrap_or(0) as u32);
        let value = |key: &str, label: &str| {
            Some(format!("{label} = {}\n", stop.nested("value")?.text(key)?))
        };
        let head = match (watchpoint, stop.text("reason").as_deref()) {
            (Some(watchpoint), _) => {
                let values =
                    [value("old", "Old value"), value("new", "New value"), value("value", "Value")];
                format!(
                    "Thread {thread} hit watchpoint {number}: {}\n\n{}",
                    watchpoint.text("exp").unwrap_or_default(),
                    String::from_iter(values.into_iter().flatten())
                )
            }
            (_, Some("watchpoint-scope")) => format!(
                "Watchpoint {number} deleted because the program has left the block in\nwhich its expression is valid.\n"
            ),
            (_, Some("breakpoint-hit"))
                if stop.text("disp").is_some_and(|disposition| disposition == "del") =>
            {
                format!("Thread {thread} hit Temporary breakpoint {number}, ")
            }
            (_, Some("breakpoint-hit")) => format!("Thread {thread} hit Breakpoint {number}, "),
            (_, reason) => {
                format!(
                    "Thread {thread} hit Catchpoint {number} ({}), ",
                    reason.unwrap_or_default()
                )
            }
        };
        self.announce_trap(number, &format!("\n{head}"))
    }

    fn announce_trap(&mut self, number: u32, head: &str) -> Done {
        self.script.queued = self.breakpoints.commands(number);
        if let Some(lines) = self
            .script
            .queued
            .as_mut()
            .filter(|lines| lines.first().is_some_and(|first| first.trim() == "silent"))
        {
            lines.remove(0);
            return Ok(());
        }
        crate::report::console::print(&report::printable(head))?;
        self.show_frame(false, false)?;
        self.show_displays()
    }

    fn announce_end(&mut self, outcome: Outcome) -> Done {
        if let Some(follow) = self
            .policy
            .follow
            .as_mut()
            .filter(|follow| follow.exhausted || follow.failure.is_some())
        {
            let message = follow.failure.take();
            let is_live = !self.engine.live().is_empty()
                && self.policy.last.is_none_or(|(_, end)| end != End::Finished);

            self.diverged |= message.is_some();
            match message {
                Some(message) => say(format!("error: {message}"))?,

                None => say(standings(&mut self.engine, follow)?.to_string())?,
            }
            if self.replay.at_end == Some(AtEnd::Terminate) && !self.diverged {
                return Err(super::Fault::Quit);
            }
            self.told_of_end = !is_live;
            if !is_live {
                return Ok(());
            }
            self.engine.reopen();
            self.branch_off()?;

            say(
                "From here you choose: `switch T` runs a thread, and `continue` lets them all run. Threads have GDB's numbers.",
            )?;
            return self.show_thread(self.engine.tally().last_thread());
        }
        self.told_of_end = true;
        let summary = self.engine.summary();
        report::run::crashes(&summary).try_for_each(say)?;
        let Some(text) = report::run::last_moment(&summary, usize::MAX) else {
            say(format!("[The program has ended with {outcome}]"))?;
            // A sanitizer ends the program from inside the access that it objects to.
            let last = summary.last.filter(|&last| {
                outcome != Outcome::Exit(0)
                    && self.engine.live().contains(&last)
                    && self.engine.threadnum(last).is_some()
            });
            let Some(last) = last.filter(|_| !self.engine.was_killed()) else { return Ok(()) };
            let is_in_own_code =
                self.engine.stack(last)?.iter().any(|frame| frame.author == Author::User);
            return if is_in_own_code { self.show_thread(Some(last)) } else { Ok(()) };
        };
        say(text)?;
        if !self.engine.was_killed() {
            let cycle = report::run::deadlock_cycle(&summary.threads);
            self.show_thread(
                summary
                    .last
                    .filter(|last| cycle.is_empty() || cycle.contains(last))
                    .or(cycle.first().copied()),
            )?;
            self.show_displays()?;
        }
        Ok(())
    }

    /// `goto end`: the run is over, but the user has not seen that yet.
    pub(super) fn announce_just_before_end(&mut self, outcome: Outcome) -> Done {
        self.prepare_for_prompt()?;
        say(format!("At the end, after switch {}: just before {outcome}.", self.policy.switch))?;
        self.show_thread(self.engine.tally().last_thread())?;
        self.show_displays()
    }

    pub(super) fn info_schedule(&mut self) -> Done {
        self.refresh_waits()?;
        let (total, is_on_schedule) = (self.total_switches(), self.is_on_the_schedule());
        Ok(say(status::info_schedule(&mut self.engine, &self.policy, total, is_on_schedule)?)?)
    }

    /// Finds out which threads can run, without changing the run or what the user has selected.
    pub(super) fn refresh_waits(&mut self) -> Done {
        if self.engine.outcome().is_some()
            || !self.engine.live().iter().any(|&thread| self.engine.thread(thread).wait().is_some())
        {
            return Ok(());
        }
        let Ok(thread) = self.selected_thread() else { return Ok(self.engine.look_at_waits()?) };
        let level = self
            .ask(Command::selected_frame())?
            .nested("frame")
            .and_then(|frame| frame.number("level"));
        self.engine.look_at_waits()?;
        self.prepare_for_prompt()?;
        self.ask(Command::thread_select(self.threadnum(thread)))?;
        self.ask(Command::select_frame(level.unwrap_or(0))).map(drop)
    }
}
