//! From a command to an engine whose program stands at its first instruction.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use super::calls::{self, Files, Ids, RunOptions};
use super::evidence::Evidence;
use super::inputs::InputSource;
use super::journal::Journal;
use super::limit::Stopwatch;
use super::thread::Thread;
use super::time::TimeMode;
use super::{Advance, Choice, Decision, Engine, Model, Point, Policy};
use crate::error::{Error, Result};
use crate::mapping::{AddressSpace, SyscallMap, portable_path};
use crate::schedule::{
    Entry, Header, Invocation, Module, Refusal, Start, ThreadId, Version, Wrapper,
};
use crate::tracee::ptrace::Ptrace;
use crate::tracee::{self, Alarm, Launch, Started, Target};

/// The pid of a run in virtual time that has no recording. It is above every real one.
pub const VIRTUAL_PID: i32 = 5_000_000;

/// Everything about a run except its policy.
#[derive(Clone, Default)]
pub struct Setup {
    pub launch: Launch,
    /// How many `exec` calls of wrappers to go through before the schedule begins.
    pub execs: u32,
    /// The `--env` values, for the header.
    pub environment: Vec<Vec<u8>>,
    pub scheduler: String,
    pub seed: Option<u64>,
    pub time: TimeMode,
    pub options: RunOptions,
    pub supply: InputSource,
    /// For many runs of a recording whose standard input was a file: that file.
    pub stdin_file: Option<std::path::PathBuf>,
    pub map: SyscallMap,
    /// The modules that the recording had. A different one of the same name is refused.
    pub expected: Vec<Module>,
    /// The run follows a recording's slices, and so must count and check its calls as that did.
    pub exact: bool,
}

impl Setup {
    fn followed(&self) -> Option<&Start> {
        self.launch.recorded.as_ref().filter(|_| self.exact)
    }

    fn version(&self) -> Version {
        if self.exact {
            self.followed().map_or(Version::V1, |start| start.version)
        } else {
            Version::LATEST
        }
    }

    fn local_refusals(&self) -> &'static [Refusal] {
        tracee::refusals(calls::filter(Version::LATEST), &self.launch.file)
    }

    /// Format 1 does not list them, and so only replays under a sandbox like its own.
    fn refusals(&self) -> &[Refusal] {
        let recorded = self.followed().filter(|start| start.version > Version::V1);
        recorded.map_or_else(|| self.local_refusals(), |start| &start.refused)
    }
}

/// A process at the first instruction of a program.
pub struct Launched {
    target: Box<dyn Target>,
    alarm: Rc<Alarm>,
    execs: u32,
    notes: Vec<String>,
}

/// Runs a wrapper, which has one thread.
struct Alone;

impl Policy for Alone {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice> {
        engine.refresh(true)?;
        Ok(engine.runnable().next().map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, _: &mut Engine, _: Point) -> Result<Decision> {
        Ok(Decision::Go)
    }
}

impl Launched {
    /// `streams` replace standard input, and standard output and error.
    pub fn launch(
        setup: &Setup,
        streams: (Option<OwnedFd>, Option<OwnedFd>),
        alarm: Rc<Alarm>,
    ) -> Result<Self> {
        // Our filter would miss the calls that are refused here and were not in the recording.
        let may_filter = !setup.options.for_gdb && setup.refusals() == setup.local_refusals();
        let target =
            Ptrace::launch(&setup.launch, streams, calls::filter(setup.version()), may_filter)?;
        let mut launched = Self { target: Box::new(target), alarm, execs: 0, notes: Vec::new() };
        while launched.execs < setup.execs {
            let options = RunOptions { follows_exec: true, muted: 0, ..setup.options };
            let live = Setup {
                time: TimeMode::Real,
                options,
                launch: Launch { recorded: None, ..setup.launch.clone() },
                ..Setup::default()
            };
            let mut engine = launched.start(&live, Journal::default())?;
            if let Advance::Ended(outcome) = engine.run(&mut Alone)? {
                let file = setup.launch.file.display();
                return Err(Error::new(format!(
                    "{file} ended with {outcome} before it ran the recorded program"
                )));
            }
            launched = engine.into_launched();
        }
        Ok(launched)
    }

    pub fn start(mut self, setup: &Setup, journal: Journal) -> Result<Engine> {
        let invented = |observed: Start| Start {
            pid: VIRTUAL_PID,
            parent: VIRTUAL_PID - 1,
            random: [0x5a; 16],
            ..observed
        };
        let choose = |observed: Start| match &setup.launch.recorded {
            Some(recorded) if setup.exact => recorded.clone(),
            Some(recorded) => Start { variables: observed.variables, ..recorded.clone() },
            None if setup.time == TimeMode::Virtual => invented(observed),
            None => observed,
        };
        let mut started = tracee::prepare(self.target.as_mut(), &setup.launch, choose)?;
        if !setup.exact {
            (started.start.version, started.start.refused) =
                (Version::LATEST, setup.refusals().to_vec());
        }
        let inherited =
            started.environment.iter().filter(|entry| !setup.launch.environment.contains(entry));
        let evidence = Evidence::new(started.start.variables.clone(), inherited.cloned().collect());
        let (files, changed_stdin) = Files::inherited(
            self.target.procfs(),
            &mut started.start,
            setup.launch.recorded.is_some(),
        );
        let mut model = Model {
            threads: vec![Thread { seen_tid: started.start.pid, ..Thread::default() }],
            live: vec![ThreadId::MAIN],
            pollable: vec![ThreadId::MAIN],
            ids: Ids::new(&started.start, self.target.procfs().pid),
            files,
            evidence,
            version: setup.version(),
            refused: setup.refusals().to_vec(),
            has_clock_slot: started.has_clock_slot,
            preload_slot: started.preload_slot,
            ..Model::default()
        };
        (model.time.mode, model.inputs.supply) = (setup.time, setup.supply.clone());
        let mut engine = Engine {
            target: self.target,
            space: AddressSpace::default(),
            journal,
            options: setup.options,
            notes: self.notes,
            time_limit: None,
            deadline: None,
            model,
            map: setup.map.clone(),
            expected: Rc::new(setup.expected.clone()),
            alarm: self.alarm,
            outcome: None,
            end_reason: None,
            began: Instant::now(),
            stopwatch: Stopwatch::default(),
            execs: self.execs,
        };
        changed_stdin.into_iter().for_each(|name| engine.note_changed_file(name));
        if started.randomised {
            engine.note("address randomisation cannot be turned off here, so addresses will differ between runs (in Docker, use --security-opt seccomp=unconfined)");
        }
        if engine.journal.is_kept() {
            engine.journal.write(&Entry::Header(Box::new(header(setup, &started, self.execs)?)))?;
        }
        for (image, bias) in started.modules {
            engine.load_module(image, bias)?;
        }
        Ok(engine)
    }
}

pub(super) fn module(path: &Path, id: crate::schedule::BuildId, bias: u64) -> Module {
    Module { path: portable_path(path).as_os_str().as_bytes().to_vec(), id, bias }
}

fn header(setup: &Setup, started: &Started, execs: u32) -> Result<Header> {
    let (image, bias) = started.modules[0];
    let launched = module(&setup.launch.file, tracee::identify(&setup.launch.file)?, 0);
    let wrapper = (execs > 0 || launched.id != image.id).then(|| Wrapper {
        invocation: Invocation { file: launched, arguments: setup.launch.arguments.clone() },
        execs,
    });
    // What `env NAME=value` has set is in the arguments already, and the program needs it without `env`.
    let from_wrapper = setup
        .launch
        .arguments
        .iter()
        .filter(|argument| execs > 0 && started.environment.contains(argument));
    Ok(Header {
        scheduler: setup.scheduler.clone(),
        seed: setup.seed,
        program: Invocation {
            file: module(&image.path, image.id.clone(), bias),
            arguments: started.arguments.clone(),
        },
        wrapper,
        environment: setup.environment.iter().chain(from_wrapper).cloned().collect(),
        start: started.start.clone(),
    })
}

impl Engine {
    /// How many wrappers came before this program.
    pub fn execs(&self) -> u32 {
        self.execs
    }

    /// After [`Advance::Replaced`].
    pub fn into_launched(self) -> Launched {
        let mut notes = self.notes;
        // A script's children are not news.
        notes.clear();
        Launched { target: self.target, alarm: self.alarm, execs: self.execs + 1, notes }
    }

    /// Whether a copy of the process would share nothing with it that a run could change.
    pub fn can_duplicate(&self) -> bool {
        let process = self.target.procfs();
        let own_files = process.descriptors().into_iter().any(|file| {
            process.descriptor_metadata(file).is_none_or(|meta| !self.model.files.is_stream(&meta))
        });
        let shares = process.mappings().iter().any(|mapping| mapping.shared && mapping.writable);
        let files = &self.model.files;
        self.threads().len() == 1
            && self.outcome.is_none()
            && !own_files
            && !shares
            && !files.has_forked
            && !self.has_effects()
            && self.model.time.timers.is_empty()
            && process.signals(self.tid(ThreadId::MAIN)).pending & !(1 << (libc::SIGSTOP - 1)) == 0
    }

    /// An engine for a copy of the process. It has a journal if this one's is in memory.
    pub fn duplicate(&mut self) -> Result<Self> {
        self.complete_passing_call()?;
        let ptrace =
            self.target.copying().ok_or_else(|| Error::new("only ptrace can copy a process"))?;
        let target = ptrace.duplicate()?;
        let mut model = self.model.clone();
        model.ids.moved_to(target.procfs().pid);
        Ok(Self {
            target,
            space: self.space.clone(),
            journal: self.journal.duplicate(),
            options: self.options,
            notes: Vec::new(),
            time_limit: None,
            deadline: None,
            model,
            map: self.map.clone(),
            expected: Rc::clone(&self.expected),
            alarm: Rc::clone(&self.alarm),
            outcome: None,
            end_reason: None,
            began: Instant::now(),
            stopwatch: Stopwatch::default(),
            execs: self.execs,
        })
    }
}
