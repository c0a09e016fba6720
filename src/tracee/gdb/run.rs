//! Running one thread under GDB, and reading why it stopped.

use super::Gdb;
use crate::arch::{Call, Registers, TRAP};
use crate::error::{Error, Result};
use crate::mapping::Threadnum;
use crate::mi::{Command, Fields, Record};
use crate::schedule::{SignalInfo, ThreadId, signal_name, signal_number};
use crate::tracee::filter::is_unfiltered;
use crate::tracee::{Event, Resume, StopKind, Target};

/// Those of `$_siginfo` that cover a [`SignalInfo`].
pub(super) const SIGNAL_MEMBERS: [&str; 4] =
    ["si_signo", "si_code", "_sifields._sigpoll.si_band", "_sifields._rt.si_sigval.sival_ptr"];

impl Gdb {
    pub(super) fn run(&mut self, thread: ThreadId, how: Resume) -> Result<Event> {
        let threadnum = self.threadnum(thread)?;
        if let Resume::Deliver(number) = how {
            return self.deliver(thread, number);
        }
        let mut motion =
            (how == Resume::Continue).then(|| self.session.borrow_mut().motion.take()).flatten();
        // A stop that is passed over ends the user's step, and the prompt must hear of that.
        let stepping = motion.is_some();
        let before = self.registers(thread)?;
        loop {
            let command = match how {
                Resume::Step => Command::step_instruction(threadnum),
                _ => motion.clone().unwrap_or_else(|| Command::resume(threadnum)),
            };
            let Some((stopped, registers)) = self.until_stop(thread, command)? else {
                // A stub would be tried for ever.
                let why = self.session.borrow().aborted.clone().filter(|_| how == Resume::Stub);
                return why.map_or(Ok(Event::Interrupted), |why| Err(Error::new(why)));
            };
            // The end of a call that we have skipped, or the one that a new thread was to sleep in.
            let at_call =
                stopped.text("reason").is_some_and(|reason| reason.starts_with("syscall"));
            if at_call && !registers.in_call() && how != Resume::Return {
                self.session.borrow_mut().news.pop();
                continue;
            }
            motion = None;
            let (stop, mut event) = self.classify(thread, how, &stopped, &registers)?;
            let in_program =
                matches!(how, Resume::Continue | Resume::Step) && !is_unfiltered(registers.pc());
            let state = self.thread(thread)?;
            state.stop = stop;
            let earlier = match in_program {
                true => state.reported.replace((registers, false)),
                false => state
                    .reported
                    .as_mut()
                    .map(|(then, ran_stub)| (*then, std::mem::replace(ran_stub, true))),
            };
            // GDB steps over a breakpoint only if the thread last stopped at it.
            let hit_at_once =
                stopped.text("reason").is_some_and(|reason| reason == "breakpoint-hit")
                    && registers.same_state(&before);
            let repeated = hit_at_once
                && earlier.is_some_and(|(then, ran_stub)| ran_stub && then.same_state(&registers));
            if repeated || (hit_at_once && how == Resume::Step) {
                event = Some(Event::Interrupted);
            }
            let mut session = self.session.borrow_mut();
            let is_return = stopped.text("reason").is_some_and(|reason| reason == "syscall-return");
            for watched in session.watched.iter_mut().filter(|_| in_program && !is_return) {
                watched.before =
                    self.process.read_some(watched.bytes.start, watched.bytes.clone().count());
            }
            let prompt_must_look = in_program
                && (stepping || session.is_users_stop(&stopped) || session.reports_calls);
            if (repeated || !in_program) && session.interactive {
                session.news.pop();
            }
            drop(session);
            match event {
                Some(event) => return Ok(event),
                None if !prompt_must_look => {}
                None if stop == StopKind::Entry => {
                    // The catchpoint that has stopped it may be gone, or only for entries.
                    let call = Call::entering(&registers).number as usize;
                    let catchpoint = self.session.borrow_mut().catch(&[call])?;
                    self.run(thread, Resume::Return)?;
                    self.send(Command::break_delete(&[catchpoint]));
                    return Ok(Event::Interrupted);
                }
                None => return Ok(Event::Interrupted),
            }
        }
    }

    fn deliver(&mut self, thread: ThreadId, number: i32) -> Result<Event> {
        let threadnum = self.threadnum(thread)?;
        // GDB passes SIGTRAP on only when told to, and would then do so with its own traps too.
        let is_trap = number == libc::SIGTRAP;
        if is_trap {
            self.send(Command::console("handle SIGTRAP pass"));
        }
        self.send(
            Command::console(format!("queue-signal {}", signal_name(number))).in_thread(threadnum),
        );
        self.thread(thread)?.holds_signal = false;
        let event = self.run(thread, Resume::Step)?;
        if is_trap {
            self.send(Command::console("handle SIGTRAP nopass"));
        }
        if event == Event::Done {
            self.thread(thread)?.stop = StopKind::Kernel;
        }
        Ok(event)
    }

    pub(super) fn drop_held_signal(&mut self, thread: ThreadId) -> Result<()> {
        if std::mem::take(&mut self.thread(thread)?.holds_signal) {
            self.send(Command::console("queue-signal 0").in_thread(self.threadnum(thread)?));
        }
        Ok(())
    }

    /// Queues a command that runs the thread, after all that must come before it.
    fn start(&mut self, thread: ThreadId, command: Command) -> Result<()> {
        self.arm()?;
        self.write_registers(thread)?;
        self.drop_held_signal(thread)?;
        self.thread(thread)?.registers = None;
        self.send(command);
        self.selected = Some(thread);
        let stat =
            self.names.tid(thread).map(|tid| self.process.path(format_args!("task/{tid}/stat")));
        self.session.borrow().gdb_activity.running.replace(stat);
        Ok(())
    }

    /// No stop means that GDB has given up before the thread ran.
    fn until_stop(
        &mut self,
        thread: ThreadId,
        command: Command,
    ) -> Result<Option<(Fields, Registers)>> {
        self.start(thread, command)?;
        // GDB reads no command while the program runs, so this one is answered after the stop.
        let registers = self.ask_registers(thread)?;
        let reply = self.session.borrow_mut().mi.reply(registers);
        let has_stopped = self.session.borrow().mi.has_event("stopped");
        if !has_stopped {
            let refused = self.check_replies();
            reply?;
            let mut session = self.session.borrow_mut();
            if !session.interactive {
                return refused.and(Err(Error::new(format!("GDB could not run thread {thread}"))));
            }
            session.note_abort(refused.err());
            return Ok(None);
        }
        let stopped = self.await_stop()?;
        if stopped.text("reason").is_some_and(|reason| reason.starts_with("exited")) {
            self.reap(true);
            return Err(Error::new("the program has ended"));
        }
        let stopped_thread = stopped.number("thread-id").map(|number| number as u32);
        // A user who catches every call also catches the one that a new thread sleeps in.
        if self.newest.is_some_and(|newest| stopped_thread == Some(newest.0)) {
            self.session.borrow_mut().news.pop();
            return self.until_stop(thread, Command::resume(self.threadnum(thread)?));
        }
        if stopped_thread != Some(self.threadnum(thread)?) {
            return Err(Error::new(format!(
                "GDB ran another thread than {thread}, although scheduler-locking is on"
            )));
        }
        let registers = self.store_registers(thread, &reply?)?;
        Ok(Some((stopped, registers)))
    }

    fn await_stop(&mut self) -> Result<Fields> {
        self.check_replies()?;
        let mut session = self.session.borrow_mut();
        loop {
            let record = session.mi.next_record()?;
            if let Some(created) = record.event("thread-created") {
                self.newest = created.number("id").map(|number| Threadnum(number as u32));
            }
            let stopped = record.event("stopped").cloned();
            if session.interactive {
                session.news.push(record);
            }
            if let Some(stopped) = stopped {
                session.gdb_activity.running.take();
                return Ok(stopped);
            }
        }
    }

    /// No event means that the stop is of no interest and the thread is to go on.
    fn classify(
        &mut self,
        thread: ThreadId,
        how: Resume,
        stopped: &Fields,
        registers: &Registers,
    ) -> Result<(StopKind, Option<Event>)> {
        let moved = match how {
            Resume::Step => Some(Event::Done),
            Resume::Continue => Some(Event::Breakpoint),
            _ => None,
        };
        Ok(match stopped.text("reason").unwrap_or_default().as_ref() {
            "syscall-entry" => {
                let needed =
                    self.filter.stops(&Call::entering(registers)) && !is_unfiltered(registers.pc());
                (StopKind::Entry, (needed && how == Resume::Continue).then_some(Event::Call))
            }
            "syscall-return" if how == Resume::Return => (StopKind::Kernel, Some(Event::Done)),
            // An ordinary stub has done its work, and need not go on to its trap.
            "syscall-return" if how == Resume::Stub && !registers.will_restart() => {
                (StopKind::Kernel, Some(Event::Trap))
            }
            "syscall-return" | "fork" | "vfork" => (StopKind::Kernel, None),
            "signal-received" => {
                let number = signal_number(&stopped.text("signal-name").unwrap_or_default());
                self.thread(thread)?.holds_signal = number != Some(libc::SIGTRAP);
                (StopKind::Signal, Some(self.signal_event(thread, number, registers)?))
            }
            _ => (StopKind::Signal, moved),
        })
    }

    fn signal_event(
        &mut self,
        thread: ThreadId,
        number: Option<i32>,
        registers: &Registers,
    ) -> Result<Event> {
        let mut behind = [0];
        self.process.read_into(registers.pc().wrapping_sub(1), &mut behind);
        Ok(match number {
            Some(libc::SIGSTOP) => Event::Interrupted,
            Some(libc::SIGCONT) if std::mem::take(&mut self.expects_continue) => Event::Interrupted,
            Some(libc::SIGTRAP) if behind == [TRAP] => Event::Trap,
            _ => Event::Signal(self.signal_info(thread)?),
        })
    }

    fn signal_info(&mut self, thread: ThreadId) -> Result<SignalInfo> {
        let threadnum = self.threadnum(thread)?;
        let mut session = self.session.borrow_mut();
        let tokens = SIGNAL_MEMBERS.map(|member| {
            session.mi.send(
                Command::evaluate_c(&format!("(long)$_siginfo.{member}")).in_thread(threadnum),
            )
        });
        let mut values = [0; 4];
        for (value, token) in values.iter_mut().zip(tokens) {
            *value = session.mi.reply(token)?.number("value").unwrap_or(0);
        }
        Ok(SignalInfo {
            number: values[0] as i32,
            code: values[1] as i32,
            fields: [values[2], values[3]],
        })
    }

    pub(super) fn let_exit(&mut self, thread: ThreadId) -> Result<()> {
        let threadnum = self.threadnum(thread)?;
        let news = self.session.borrow().news.len();
        // GDB 13 gives no reason when the only running thread exits. Later versions give one, and no thread.
        loop {
            self.start(thread, Command::resume(threadnum))?;
            let stopped = self.await_stop()?;
            match stopped.text("reason").as_deref() {
                Some("signal-received") => self.thread(thread)?.holds_signal = true,
                Some("syscall-entry" | "syscall-return") => {}
                _ => break,
            }
        }
        let mut session = self.session.borrow_mut();
        let said = session.news.split_off(news);
        session
            .news
            .extend(said.into_iter().filter(|record| !matches!(record, Record::Stream { .. })));
        self.names.remove(thread);
        self.threads.remove(&thread);
        Ok(())
    }
}
