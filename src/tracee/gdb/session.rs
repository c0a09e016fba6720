//! A GDB that is set up for replay. It can outlive a run, and so keeps the user's breakpoints and
//! settings when the program is started again.

use std::cell::{Cell, RefCell};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use crate::arch::abi;
use crate::arch::{Registers, runtime};
use crate::error::{Error, Result};
use crate::mi::{Command, Connection, Fields, MiError, Record, SilenceLimit, StreamKind};
use crate::sys::{self, spawn};
use crate::tracee::filter::{Comparison, Filter, Operator, When};
use crate::tracee::procfs::activity;

/// How long GDB may be silent while it uses no processor time and the program is stopped.
const SILENCE: Duration = Duration::from_secs(10);

/// GDB prints a catchpoint's whole list of calls at each hit, which takes 7 ms if that is all of them.
const CALLS_PER_CATCHPOINT: usize = 10;

impl From<MiError> for Error {
    fn from(error: MiError) -> Self {
        match Self::new(error.to_string()) {
            crash if matches!(error, MiError::Crashed(_)) => {
                crash.help("name a newer GDB with --gdb; a replay without a prompt reads no debug information, and may also get past it")
            }
            other => other,
        }
    }
}

/// What GDB is doing, which decides whether its silence means that it has hung.
#[derive(Default)]
pub struct Activity {
    /// The `stat` file of the thread that GDB has been told to run.
    pub(super) running: RefCell<Option<String>>,
    /// GDB is running a command of the user's, which may take any time and which Ctrl-C interrupts.
    pub users_command: Cell<bool>,
}

pub struct Session {
    pub mi: Connection,
    pub gdb_activity: Rc<Activity>,
    pub interactive: bool,
    /// It gives the youngest of the threads that it attaches to the lowest number after main's.
    pub numbers_backwards: bool,
    /// What to send in place of the next plain `continue`: a step that the user asked for.
    pub motion: Option<Command>,
    /// Why GDB would not run the program, such as a watchpoint of the user's that it cannot insert.
    pub aborted: Option<String>,
    /// The records from running the program that are not the engine's business.
    pub news: Vec<Record>,
    /// The numbers of all the breakpoints that were ever the engine's or the prompt's.
    pub hidden: rustc_hash::FxHashSet<u32>,
    /// The present values of the settings that some commands of ours set aside.
    pub(super) in_force: rustc_hash::FxHashMap<&'static str, String>,
    pub watched: Vec<WatchedMemory>,
    /// The prompt is to hear of each call that stops the program.
    pub reports_calls: bool,
    /// Those whose symbols GDB has read for the last run.
    pub(super) libraries: Vec<String>,
    /// The program of the last process that it has attached to.
    pub(super) program: Option<PathBuf>,
    pub(super) handling: Vec<super::handling::Handling>,
}

/// The memory of a user's watchpoint.
pub struct WatchedMemory {
    pub number: u32,
    pub bytes: std::ops::Range<u64>,
    /// As the program's own code last left it.
    pub before: Vec<u8>,
}

pub type SharedSession = Rc<RefCell<Session>>;

impl Session {
    pub fn start(gdb: Option<&Path>, interactive: bool) -> Result<Self> {
        let path = gdb.map_or_else(|| PathBuf::from("gdb"), Path::to_owned);
        let mut command = std::process::Command::new(&path);
        command.args(["--interpreter=mi3", "--quiet"]);
        if !interactive {
            command.args(["--nx", "--readnever"]);
        }
        // Only a user's commands make GDB write the vector registers.
        if interactive && runtime::needs_gdb_preload() {
            let mut libraries = std::env::var_os("LD_PRELOAD").unwrap_or_default();
            libraries.push(format!(" {}", runtime::gdb_preload_path()?));
            command.env("LD_PRELOAD", libraries);
        }
        // debuginfod can stall GDB for minutes. A start-up file can still set its URLs and enable it.
        command.env_remove("DEBUGINFOD_URLS");
        // With this set, a GDB that has Python in it writes its output one byte at a time.
        command.env_remove("PYTHONUNBUFFERED");
        // In a group of its own, it does not get the terminal's Ctrl-C.
        command.process_group(0);
        spawn::die_with_parent(&mut command);
        spawn::with_time_stamps(&mut command);
        let gdb_activity = Rc::new(Activity::default());
        let mi = Connection::spawn(command, silence_limit(Rc::clone(&gdb_activity))).map_err(
            |error| {
                Error::new(format!("cannot start GDB ({}): {error}", path.display())).help(
                "install it (`apt-get install gdb`), name it with --gdb, or use --engine ptrace",
            )
            },
        )?;
        let (news, hidden, in_force, libraries) = Default::default();
        let mut session = Self {
            mi,
            gdb_activity,
            interactive,
            numbers_backwards: false,
            motion: None,
            aborted: None,
            news,
            hidden,
            in_force,
            libraries,
            handling: Vec::new(),
            watched: Vec::new(),
            reports_calls: false,
            program: None,
        };
        session.set_up().map_err(|error| error.detail("gdb", path.display().to_string()))?;
        session.numbers_backwards = interactive && session.major_version()? >= 15;
        Ok(session)
    }

    fn major_version(&mut self) -> Result<u64> {
        let reply = self.mi.attempt(Command::evaluate_c("$_gdb_major"))?;
        Ok(reply.ok().and_then(|reply| reply.number("value")).unwrap_or(0))
    }

    /// Once it has loaded libthread_db, GDB passes glibc's two signals on without a stop.
    pub(super) fn reclaim_thread_signals(&mut self) -> Result<()> {
        if !self.interactive {
            return Ok(());
        }
        self.quietly(&["handle SIG32 SIG33 stop print pass"])
    }

    pub(super) fn quietly(&mut self, lines: &[&str]) -> Result<()> {
        self.keep_news();
        for line in lines {
            self.execute(Command::console(line))?;
        }
        self.mi.take_records();
        Ok(())
    }

    /// The most frequent calls have catchpoints of their own, whose hits cost least. A condition
    /// saves the round trip at a stop that the engine would pass over.
    pub(super) fn catch_calls(&mut self, filter: &Filter) -> Result<Vec<u32>> {
        let (mut catchpoints, mut rest) = (Vec::new(), Vec::new());
        let is_entry = format!("${}==-{:#x}", Registers::result_name(), libc::ENOSYS);
        let is_programs = format!("(long)$pc>>0xc!={:#x}", abi::PAGE >> 12);
        for (call, when) in filter.calls() {
            let wanted = match call as i64 {
                libc::SYS_futex | libc::SYS_getpid => None,
                // Allocators make thousands of these, of which few matter.
                libc::SYS_mmap | libc::SYS_mprotect | libc::SYS_madvise => Some(condition(when)),
                // A new thread sleeps in the stub that has made it.
                libc::SYS_pause => Some(format!("{is_entry}&&{is_programs}")),
                // Each thread makes these, and the last two again in a stub.
                libc::SYS_rt_sigprocmask if !self.interactive => Some(is_entry.clone()),
                libc::SYS_clone3 | libc::SYS_exit if !self.interactive => {
                    Some(format!("!({is_entry})||{is_programs}"))
                }
                _ => {
                    rest.push(call);
                    continue;
                }
            };
            let number = self.catch(&[call])?;
            if let Some(wanted) = wanted {
                self.execute(Command::break_condition(number, &wanted))?;
                self.mi.take_records();
            }
            catchpoints.push(number);
        }
        for calls in rest.chunks(CALLS_PER_CATCHPOINT) {
            catchpoints.push(self.catch(calls)?);
        }
        Ok(catchpoints)
    }

    /// With no calls, it catches all.
    pub fn catch(&mut self, calls: &[usize]) -> Result<u32> {
        self.keep_news();
        let numbers: Vec<String> = calls.iter().map(usize::to_string).collect();
        self.execute(Command::console(format!("catch syscall {}", numbers.join(" "))))?;
        let records = self.mi.take_records();
        let created = records.iter().rev().find_map(|record| record.event("breakpoint-created"));
        self.hide(created.unwrap_or(&Fields::default()))
    }

    pub(super) fn hide(&mut self, created: &Fields) -> Result<u32> {
        let number = created.nested("bkpt").and_then(|breakpoint| breakpoint.number("number"));
        let number = number.ok_or_else(|| Error::new("GDB did not number a breakpoint"))? as u32;
        if self.interactive {
            self.hidden.insert(number);
        }
        Ok(number)
    }

    /// Keeps what GDB has logged, and its refusal if it gave one, for the prompt to print.
    pub(super) fn note_abort(&mut self, refusal: Option<Error>) {
        self.gdb_activity.running.take();
        let why = refusal.map_or("Command aborted.".to_owned(), |why| why.to_string());
        self.aborted = Some(self.take_stream(StreamKind::Log) + &why);
    }

    /// Takes all the records, and returns the text of those of one stream.
    fn take_stream(&mut self, wanted: StreamKind) -> String {
        let mut bytes = Vec::new();
        for record in self.mi.take_records() {
            match record {
                Record::Stream { kind, text } if kind == wanted => bytes.extend(text),
                _ => {}
            }
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Whether a breakpoint, catchpoint or watchpoint of the user's has caused this stop.
    pub fn is_users_stop(&self, stopped: &Fields) -> bool {
        let watched = stopped
            .all("reason")
            .filter_map(|reason| reason.text())
            .any(|reason| reason.contains("watchpoint"));
        self.interactive
            && (watched
                || stopped
                    .number("bkptno")
                    .is_some_and(|number| !self.hidden.contains(&(number as u32))))
    }

    pub fn execute(&mut self, command: Command) -> Result<Fields> {
        Ok(self.mi.execute(command)?)
    }

    /// Runs a console command and returns what it printed, or GDB's reason for refusing it.
    pub fn capture(&mut self, line: &str) -> Result<Result<String, String>> {
        self.keep_news();
        let reply = self.mi.attempt(Command::console(line))?;
        let printed = self.take_stream(StreamKind::Console);
        Ok(reply.map(|_| printed))
    }

    /// Moves the records that have piled up to where the prompt finds them.
    pub fn keep_news(&mut self) {
        let records = self.mi.take_records();
        if self.interactive {
            self.news.extend(records);
        }
    }

    /// Plants a breakpoint that the user is not to see.
    pub fn plant_hidden(&mut self, command: Command) -> Result<u32> {
        let reply = self.execute(command)?;
        self.hide(&reply)
    }
}

/// A filter's test of a call's arguments, as a catchpoint's condition in C.
fn condition(when: When) -> String {
    let test = |comparison: &Comparison| {
        let register = Registers::argument_name(comparison.argument);
        let operator = match comparison.operator {
            Operator::Equal => "==",
            Operator::Above => ">",
            Operator::SharesBits => "&",
        };
        let negation = if comparison.stops_if { "" } else { "!" };
        format!("{negation}((unsigned)${register}{operator}{:#x})", comparison.operand)
    };
    when.comparisons().iter().map(test).collect::<Vec<_>>().join("||")
}

fn silence_limit(gdb_activity: Rc<Activity>) -> SilenceLimit {
    let mut used = Duration::ZERO;
    let excused = move |pid: i32| {
        if gdb_activity.users_command.get() {
            match sys::requests::pending() {
                Some(libc::SIGINT) if sys::requests::clear_interrupt() => {
                    sys::signal_thread(pid, pid, libc::SIGINT)
                }
                Some(_) => return false,
                None => {}
            }
            return true;
        }
        let running = gdb_activity.running.borrow().as_deref().and_then(activity);
        let now = activity(&format!("/proc/{pid}/stat")).map_or(used, |(_, time)| time);
        running.is_some_and(|(state, _)| "RSD".contains(state))
            || std::mem::replace(&mut used, now) != now
    };
    SilenceLimit { limit: SILENCE, excused: Box::new(excused) }
}
