//! `reverse-continue`, `reverse-step` and their kin. The timeline does the moving, with the user's
//! breakpoints and watchpoints as GDB lists them.

use super::breakpoints::UsersTrap;
use super::catching::caught_by;
use super::goal::Halt;
use super::watching::watchpoint_hit;
use super::{Debugger, Done, refuse, say};
use crate::debug::{BackStep, Stop, StopCause, Traps};
use crate::mi::Command;
use crate::schedule::ThreadId;

impl UsersTrap {
    pub(super) fn addresses(&self) -> impl Iterator<Item = u64> {
        self.row.rows("locations").chain([&self.row]).filter_map(|place| place.number("addr"))
    }
}

impl Debugger<'_> {
    /// Brings the timeline to where this run stands.
    pub(super) fn find_on_timeline(&mut self) -> Done {
        if std::mem::take(&mut self.is_on_timeline) {
            return Ok(());
        }
        let running = self.engine.current().map(|thread| {
            self.engine
                .registers(thread)
                .map(|registers| (thread, self.engine.thread(thread).clock, registers))
        });
        let (slices, inside) = (self.policy.slices_closed, running.transpose()?);
        self.update_timeline(None)?;
        if !self.branches.timeline().can_go_backwards() {
            return refuse(
                "Turns that were written by hand cannot be run backwards. `save FILE` at their end, and replay that.",
            );
        }
        if self.branches.timeline().find(slices, inside)? { Ok(()) } else { refuse("Quit") }
    }

    /// Whether a trap's thread and condition let it stop the program here.
    pub(super) fn applies(&self, trap: &UsersTrap, by: ThreadId) -> bool {
        let is_true = |condition: &str| {
            self.value_of(condition)
                .map_or(true, |value| !["0", "false", "0x0"].contains(&value.as_str()))
        };
        trap.row.number("thread").is_none_or(|thread| thread == u64::from(self.threadnum(by)))
            && trap.row.text("cond").is_none_or(|condition| is_true(&condition))
    }

    /// Counts a hit that [applies](Self::applies), as GDB would going forwards. Returns whether it stops the program.
    pub(super) fn counts_hit(&self, trap: &UsersTrap) -> Done<bool> {
        let number = trap.number();
        let ignored = trap.row.number("ignore").unwrap_or(0);
        if ignored > 0 {
            self.ask(Command::break_after(number, ignored - 1))?;
        } else if trap.row.text("disp").is_some_and(|afterwards| afterwards == "del") {
            self.ask(Command::break_delete(&[number]))?;
        }
        Ok(ignored == 0)
    }

    /// One movement. Returns what to say of its stop, or `None` if that is one which the user does not want.
    fn move_back(&mut self, step: Option<BackStep>) -> Done<Option<(Stop, String)>> {
        let (all, thread) =
            (self.users_traps()?, step.map(|_| self.selected_thread()).transpose()?);
        let watching: Vec<(&UsersTrap, &str)> =
            all.iter().filter_map(|trap| Some((trap, trap.watched.as_deref()?))).collect();
        let watchpoints = watching
            .iter()
            .map(|&(trap, expression)| self.watchpoint_of(trap, expression))
            .collect::<Done<_>>()?;
        let traps = Traps {
            breakpoints: all.iter().flat_map(UsersTrap::addresses).collect(),
            watchpoints,
            signals: self.gdb().stopping_signals(),
            calls: caught_by(&all),
        };
        let before: Vec<String> = watching
            .iter()
            .map(|(_, expression)| self.value_of(expression).unwrap_or_default())
            .collect();
        self.find_on_timeline()?;
        let moved = match step.zip(thread) {
            Some((step, thread)) => self.branches.timeline().step_back(thread, step, &traps),
            None => self.branches.timeline().go_backwards(&traps),
        };
        let stop = moved.or_else(|error| refuse(error.to_string()))?;
        self.change_runs(false)?;
        self.prepare_for_prompt()?;
        self.ask(Command::thread_select(self.threadnum(stop.thread)))?;
        let pc = self.engine.pc(stop.thread)?;
        // Changing runs may have given them new numbers.
        let present = self.users_traps()?;
        let stops = |trap: &UsersTrap| {
            let same = present.iter().find(|other| other.shown == trap.shown).unwrap_or(trap);
            if self.applies(trap, stop.thread) { self.counts_hit(same) } else { Ok(false) }
        };
        let head = match stop.cause {
            StopCause::Breakpoint => {
                let mut hit = None;
                for trap in all.iter().filter(|trap| trap.addresses().any(|address| address == pc))
                {
                    hit = hit.or(stops(trap)?.then_some(trap));
                }
                hit.map(|trap| format!("\nThread {} hit Breakpoint {}, ", stop.thread, trap.shown))
            }
            StopCause::Watchpoint(index) => {
                let ((trap, expression), old) = (watching[index], &before[index]);
                let new = self.value_of(expression).unwrap_or_default();
                // The processor cannot tell a read from a write that changes nothing.
                let is_wanted = match trap.row.text("type").unwrap_or_default().as_ref() {
                    "read watchpoint" => new == *old,
                    kind => new != *old || kind == "acc watchpoint",
                };
                let counts = is_wanted && stops(trap)?;
                counts.then(|| watchpoint_hit(stop.thread, trap, old, &new))
            }
            StopCause::Signal(signal) => {
                self.stop_in_place(signal.thread)?;
                self.prepare_for_prompt()?;
                self.show_signal(signal)?;
                Some(self.signal_line(signal))
            }
            StopCause::Call(caught) => {
                let entered = (!caught.has_returned).then_some((stop.thread, (pc, caught.number)));
                self.catching.entered.extend(entered);
                self.hit_by_call(&present, stop.thread, caught)?.map(|(_, head)| head)
            }
            StopCause::Start => Some("\nNo more reverse-execution history.\n".to_owned()),
            _ => Some(String::new()),
        };
        Ok(head.map(|head| (stop, head)))
    }

    /// `None` continues.
    pub(super) fn reverse_command(&mut self, step: Option<BackStep>, argument: &str) -> Done {
        let is_pending = |trap: &UsersTrap| trap.row.text("pending").is_some();
        for UsersTrap { shown, .. } in self.users_traps()?.into_iter().filter(is_pending) {
            say(format!("warning: breakpoint {shown} is pending, so going backwards passes it"))?;
        }
        for left in (0..self.count(argument)?).rev() {
            let (stop, head) = loop {
                if let Some(stopped) = self.move_back(step)? {
                    break stopped;
                }
            };
            if stop.cause == StopCause::Interrupted {
                return say("\nInterrupted.")
                    .map_err(Into::into)
                    .and_then(|()| self.announce(Halt::Arrived(stop.thread)));
            }
            // As forwards, a count passes the hits before the last in silence.
            let is_hit = matches!(
                stop.cause,
                StopCause::Breakpoint | StopCause::Watchpoint(_) | StopCause::Call(_)
            );
            if step.is_none() && is_hit && left > 0 {
                continue;
            }
            crate::report::console::print(&crate::report::printable(&head))?;
            self.ask(Command::select_frame(0))?;
            self.show_frame(false, false)?;
            self.show_displays()?;
            if stop.cause != StopCause::Arrived {
                break;
            }
        }
        Ok(())
    }
}
