//! Carrying out a debugger's resumption, and choosing the stop to answer it with.

use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason as Reply;
use gdbstub::target::ext::base::reverse_exec::ReplayLogPosition;

use super::server::Overdue;
use super::server::{Resumption, Server};
use super::signals;
use super::wire::hex;
use crate::debug::{Caught, Traps};
use crate::debug::{StepRange, Stop, StopCause};
use crate::error::Result;
use crate::report;
use crate::schedule::{Clock, SignalInfo};
use crate::schedule::{Outcome, ThreadId};
use gdbstub::target::ext::catch_syscalls::CatchSyscallPosition;

pub(super) fn tid_of(thread: ThreadId) -> Tid {
    Tid::MIN.saturating_add(thread.index())
}

pub(super) fn thread_of(tid: Tid) -> ThreadId {
    ThreadId(u32::try_from(tid.get()).unwrap_or(u32::MAX))
}

impl Server<'_> {
    /// GDB steps a thread off a breakpoint alone, with that breakpoint lifted, and breaks down if another
    /// thread stops meanwhile. This is the thread of such a step, if the schedule has others run first.
    fn early_stepper(&mut self) -> Result<Option<ThreadId>> {
        let Resumption::Forwards(Some(StepRange { thread, is_alone: true, .. })) = self.resumption
        else {
            return Ok(None);
        };
        let timeline = self.branches.timeline();
        if self.is_lldb || timeline.diverted_thread()?.is_some() {
            return Ok(None);
        }
        let (here, run) = (timeline.return_here()?, timeline.run()?);
        let is_held = run.has_thread(thread) && run.engine.thread(thread).wait().is_none();
        Ok((is_held && (here.thread != thread || here.mark.is_none())).then_some(thread))
    }

    /// The same going backwards: that thread, and the breakpoint, which the other threads can still hit.
    fn reverse_stepper(&mut self) -> Option<(ThreadId, u64)> {
        let (lifted, thread) = (self.lifted.take()?, self.to_resume?);
        let is_there = matches!(self.resumption, Resumption::StepBackwards)
            && self.registers(thread).is_ok_and(|file| file.general.pc() == lifted);
        is_there.then_some((thread, lifted))
    }

    fn place_of(&mut self, thread: ThreadId) -> Result<(ThreadId, Clock, Vec<u8>)> {
        let engine = &mut self.run()?.engine;
        let registers = engine.registers(thread)?;
        Ok((
            thread,
            engine.thread(thread).clock,
            [&registers.pc().to_le_bytes()[..], &registers.state_bytes()].concat(),
        ))
    }

    /// Passes a breakpoint that has been reported already.
    fn go_forwards(&mut self, traps: &Traps, stride: Option<StepRange>) -> Result<Stop> {
        loop {
            let stop = self.branches.timeline().go_forwards(traps, stride.clone())?;
            // GDB does not stop at the return from a call that it steps out of.
            let has_returned = matches!(stop.cause, StopCause::Call(call) if call.has_returned);
            if has_returned && stride.is_some() && self.entering == Some(stop.thread) {
                return Ok(Stop { cause: StopCause::Arrived, ..stop });
            }
            if stop.cause != StopCause::Breakpoint || self.overdue.is_empty() {
                return Ok(stop);
            }
            let place = self.place_of(stop.thread)?;
            let own = Vec::from_iter(
                self.overdue.extract_if(.., |overdue| overdue.place.0 == stop.thread),
            );
            if !own.last().is_some_and(|overdue| overdue.is_forgotten && overdue.place == place) {
                return Ok(stop);
            }
        }
    }

    /// Has the next answer say that the process runs another program than the debugger knows of, if it does.
    fn introduce_program(&mut self, thread: ThreadId) -> Result<bool> {
        let execs = self.run()?.execs().or(self.execs_met);
        let is_new = std::mem::replace(&mut self.execs_met, execs) != execs && !self.is_lldb;
        if let Some(program) = self.program().filter(|_| is_new) {
            let program = program.canonicalize().unwrap_or(program);
            let path = hex(program.as_os_str().as_encoded_bytes());
            self.exec_reply = Some(format!("T05exec:{path};thread:p1.{:x};", tid_of(thread)));
            // The debugger forgets all other threads, and sets its breakpoints anew.
            (self.keeps_numbers, self.modules_met) = (false, 0);
            self.breakpoints.clear();
            self.watchpoints.clear();
        }
        Ok(is_new)
    }

    fn move_as_asked(&mut self, said: &mut String) -> Result<Stop> {
        let (mut traps, thread) = (self.traps(), self.to_resume.unwrap_or(self.selected));
        if let Some((stepper, lifted)) = self.reverse_stepper() {
            traps.breakpoints.insert(lifted);
            let stop = self.branches.timeline().step_backwards_in_frame(stepper, &traps)?;
            // GDB must hear that its step is over before it hears of another thread.
            let over = Reply::SignalWithThread { tid: tid_of(stepper), signal: Signal::SIGTRAP };
            self.replies.extend((stop.thread != stepper).then_some(over));
            return Ok(stop);
        }
        self.overdue.retain(|_| matches!(self.resumption, Resumption::Forwards(_)));
        let timeline = self.branches.timeline();
        match (
            std::mem::replace(&mut self.resumption, Resumption::Forwards(None)),
            timeline.diverted_thread()?,
        ) {
            (Resumption::Forwards(stride), Some(diverted)) => {
                let stop = timeline.go_aside(diverted, &traps, stride)?;
                if !matches!(stop.cause, StopCause::End(_)) {
                    return Ok(stop);
                }
                *said += "The thread has ended, or would wait for another, in a copy of the run where only it runs. The replay is back where it was.\n";
                Ok(Stop { cause: StopCause::Paused, ..stop })
            }
            (Resumption::Forwards(stride), None) => {
                // GDB must hear of every signal during a step, or that would end in the handler.
                traps.signals = if stride.is_some() { u64::MAX } else { traps.signals };
                self.go_forwards(&traps, stride)
            }
            (Resumption::Backwards, _) => timeline.go_backwards(&traps),
            (Resumption::StepBackwards, _) => timeline.step_backwards_in_frame(thread, &traps),
        }
    }

    /// How the run has ended, and what has made its replay doubtful.
    pub(super) fn news(&mut self, cause: StopCause) -> Result<String> {
        let run = self.run()?;
        let mut text: String =
            run.engine.take_notes().iter().map(|note| format!("note: {note}\n")).collect();
        let StopCause::End(outcome) = cause else { return Ok(text) };
        let failure = run.policy.inner.follow.as_ref().and_then(|follow| follow.failure.as_ref());
        text += &match (failure, outcome) {
            (Some(failure), _) => format!("error: {failure}"),
            (None, Outcome::Stopped) => {
                "The schedule ends here, before the program does. `switch T` lets it go on."
                    .to_owned()
            }
            (None, Outcome::Deadlock | Outcome::Timeout | Outcome::Misuse(_)) => {
                report::run::ending(&run.engine.summary()).unwrap_or_default()
            }
            (None, _) => format!("The program is about to end with {outcome}."),
        };
        self.has_diverged |= outcome == Outcome::Diverged;
        Ok(text.trim_end().to_owned() + "\n")
    }

    fn reply_for(&mut self, Stop { cause, thread }: Stop) -> Reply<u64> {
        let (tid, earlier) = (tid_of(thread), self.last_signal.take());
        self.entering =
            matches!(cause, StopCause::Call(Caught { has_returned: false, .. })).then_some(thread);
        let signal = |signal: Signal| Reply::SignalWithThread { tid, signal };
        let known = self.branches.present().present_run().and_then(|run| run.engine.fatal_signal());
        let fatal = |number: u8| SignalInfo { number: number.into(), ..known.unwrap_or_default() };
        match cause {
            StopCause::Arrived => signal(Signal::SIGTRAP),
            StopCause::Breakpoint => Reply::SwBreak(tid),
            StopCause::Watchpoint(index) => Reply::Watch {
                tid,
                kind: self.watchpoints[index].1,
                addr: self.watchpoints[index].0.bytes.start,
            },
            StopCause::Interrupted => signal(Signal::SIGINT),
            StopCause::Exec | StopCause::Paused => signal(Signal::SIGZERO),
            StopCause::Call(Caught { number, has_returned }) => {
                let position = if has_returned {
                    CatchSyscallPosition::Return
                } else {
                    CatchSyscallPosition::Entry
                };
                Reply::CatchSyscall { tid: Some(tid), number, position }
            }
            StopCause::Signal(signalled) => {
                signal(signals::for_gdb(self.last_signal.insert(signalled.info).number))
            }
            StopCause::Killed(number) => {
                signal(signals::for_gdb(self.last_signal.insert(fatal(number)).number))
            }
            // A fault is first reported as what it is. From then on it is the end, like any other.
            StopCause::End(Outcome::Signal(number)) if earlier != Some(fatal(number)) => {
                signal(signals::for_gdb(self.last_signal.insert(fatal(number)).number))
            }
            StopCause::End(_) => {
                self.last_signal = earlier;
                if self.is_lldb {
                    signal(Signal::SIGSTOP)
                } else {
                    Reply::ReplayLog { tid: Some(tid), pos: ReplayLogPosition::End }
                }
            }
            StopCause::Start => Reply::ReplayLog { tid: Some(tid), pos: ReplayLogPosition::Begin },
        }
    }

    /// Returns the answer, and what the user is to read before it.
    pub(super) fn resume_as_asked(&mut self) -> Result<(Reply<u64>, String)> {
        let mut said = String::new();
        let only_reports = self.unreported.is_some_and(|(_, only_reports)| only_reports);
        if self.replies.is_empty() && !only_reports && self.introduce_program(self.selected)? {
            return Ok((Reply::DoneStep, said));
        }
        if self.replies.is_empty()
            && !only_reports
            && let Some(thread) = self.early_stepper()?
        {
            let place = self.place_of(thread)?;
            self.overdue.push(Overdue { place, is_forgotten: false });
            // After a signal that it passes in silence, GDB lets all threads run until this one is back, and steps then.
            return Ok((
                Reply::SignalWithThread { tid: tid_of(thread), signal: Signal::SIGPRIO },
                said,
            ));
        }
        if self.replies.is_empty() {
            let stop = match self.unreported.take().filter(|_| only_reports) {
                Some((stop, _)) => Stop { cause: StopCause::Paused, ..stop },
                None => self.move_as_asked(&mut said)?,
            };
            let reply = self.reply_for(stop);
            let is_fault = matches!(stop.cause, StopCause::End(Outcome::Signal(_)))
                && matches!(reply, Reply::SignalWithThread { .. });
            said += &self.news(if is_fault { StopCause::Arrived } else { stop.cause })?;
            if self.introduce_program(stop.thread)? {
                self.selected = stop.thread;
                self.replies.extend((stop.cause != StopCause::Exec).then_some(reply));
                return Ok((Reply::DoneStep, said));
            }
            // A change of libraries is the one stop that GDB takes in silence, whichever thread it is in.
            let unmet = (self.threads_met..stop.thread.index())
                .filter(|_| self.keeps_numbers)
                .map(ThreadId::from_index);
            let step_ends = self.replies.len();
            self.replies.extend(unmet.map(|thread| Reply::Library(tid_of(thread))));
            let modules = self.module_count();
            if std::mem::replace(&mut self.modules_met, modules) != modules
                && self.replies.len() == step_ends
                && !self.is_lldb
            {
                self.replies.push_back(Reply::Library(tid_of(stop.thread)));
            }
            self.replies.push_back(reply);
            (self.selected, self.threads_met) =
                (stop.thread, self.threads_met.max(stop.thread.index() + 1));
        }
        Ok((self.replies.pop_front().unwrap_or(Reply::DoneStep), said))
    }
}
