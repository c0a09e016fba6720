//! From a command to an engine whose program stands at its first instruction.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::rc::Rc;

use super::journal::Journal;
use super::policy::{Choice, Decision, Point, Policy};
use super::setup::{Setup, VIRTUAL_PID, header};
use super::slice_view::SliceView;
use super::view::View;
use super::{Advance, Engine, Phase};
use crate::calls::{call_filter, inherited_descriptors};
use crate::core::choice::{Draw, Random};
use crate::error::{Error, Result};
use crate::files::Files;
use crate::machine::{Choices, Evidence, InputCursor, Machine, Numbering, RunOptions, RunState};
use crate::model::{Descriptors, Ids, Memory, Process, Time, TimeMode, World};
use crate::schedule::{Entry, Feature, Freedom, Start, ThreadId, Variation, Version};
use crate::tracee::ptrace::Ptrace;
use crate::tracee::{self, Alarm, Launch, Started, Target};

/// A process at the first instruction of a program.
pub struct Launched {
    target: Box<dyn Target>,
    alarm: Rc<Alarm>,
    execs: u32,
    /// As the wrappers have left them.
    files: Files,
}

/// Runs a wrapper, which has one thread.
struct SingleThread;

impl Policy for SingleThread {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        view.refresh(true)?;
        Ok(view.runnable().next().map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, _: &mut SliceView, _: Point) -> Result<Decision> {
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
        // A child inherits it, and could then not outlive us.
        let frees_children = setup.has_live_children() && !setup.options.isolated;
        let may_filter =
            !setup.options.for_gdb && !frees_children && setup.refusals() == setup.local_refusals();
        // Private files need every call on a path to stop, whatever the format counts.
        let calls = if setup.files.is_private() { Version::LATEST } else { setup.version() };
        let files = Files::new(&setup.files, setup.launch.working_folder())?;
        let pid = setup.launch.spawn(streams, setup.files.fence())?;
        let target = Ptrace::of_new(pid, &setup.launch, call_filter(calls), may_filter)?;
        let mut launched = Self { target: Box::new(target), alarm, execs: 0, files };
        while launched.execs < setup.execs {
            let options = RunOptions {
                follows_exec: true,
                keeps_own_programs: false,
                muted: 0,
                ..setup.options
            };
            let live = Setup {
                time: TimeMode::Real,
                live_children: true,
                options,
                peers: setup.peers.clone(),
                launch: Launch { recorded: None, ..setup.launch.clone() },
                ..Setup::default()
            };
            let mut engine = launched.start(&live, Journal::default())?;
            if let Advance::Ended(outcome) = engine.run(&mut SingleThread)? {
                let file = setup.launch.file.display();
                return Err(Error::new(format!(
                    "{file} ended with {outcome} before it ran the recorded program"
                )));
            }
            launched = engine.into_launched();
        }
        Ok(launched)
    }

    /// Sets up the program's stack and the engine's page, and decides what the program is to see of the
    /// values that differ from run to run.
    fn prepare(&mut self, setup: &Setup) -> Result<Started> {
        let invented =
            |observed: Start| Start { pid: VIRTUAL_PID, parent: VIRTUAL_PID - 1, ..observed };
        let varied = |mut start: Start| {
            let seed = setup.variation.at_start().random_seed();
            if seed != 0 || start.pid == VIRTUAL_PID {
                let mut random = Random::new(seed.into(), 0);
                start.random.fill_with(|| if seed == 0 { 0x5a } else { random.word() as u8 });
            }
            Start { addresses: setup.variation[Freedom::Addresses], ..start }
        };
        let choose = |observed: Start| match &setup.launch.recorded {
            Some(recorded) if setup.exact => recorded.clone(),
            Some(recorded) => varied(Start { variables: observed.variables, ..recorded.clone() }),
            None if setup.time == TimeMode::Virtual => varied(invented(observed)),
            None => observed,
        };
        let mut started =
            tracee::prepare(self.target.as_mut(), &setup.launch.environment, choose, |argument| {
                self.files.as_seen(OsString::from_vec(argument).into()).into_os_string().into_vec()
            })?;
        if !setup.exact {
            (started.start.version, started.start.refused) =
                (Version::LATEST, setup.refusals().to_vec());
            started.start.live_children = setup.has_live_children();
        }
        Ok(started)
    }

    pub fn start(mut self, setup: &Setup, mut journal: Journal) -> Result<Engine> {
        let mut started = self.prepare(setup)?;
        let (procfs, is_replay) = (self.target.procfs(), setup.launch.recorded.is_some());
        let (descriptors, changed_stdin) =
            inherited_descriptors(procfs, &mut started.start, is_replay);
        let mut world = first_world(&started, descriptors, procfs.pid, setup.time);
        let choices = if setup.exact { Variation::default() } else { setup.variation.at_start() };
        world.time.begin_at(choices[Freedom::Clock]);
        world.ids.distrusts_unknown =
            setup.exact && setup.version().has(Feature::Processes) && !started.start.live_children;
        let mut machine = Machine::new(
            world,
            vec![self.target],
            first_state(setup, &started),
            setup.options,
            self.alarm,
            self.files,
        );
        machine.state.choices.variation = choices;
        changed_stdin.into_iter().for_each(|name| machine.note_changed_file(name));
        machine.options.is_randomised = started.randomised;
        if started.randomised {
            machine.note("address randomisation cannot be turned off here, so addresses will differ between runs (in Docker, use --security-opt seccomp=unconfined)");
        }
        if journal.is_kept() {
            journal.write(&Entry::Header(Box::new(header(setup, &started, self.execs)?)))?;
        }
        started
            .modules
            .into_iter()
            .try_for_each(|(image, bias)| machine.load_module(image, bias))?;
        machine.news.drain(..).try_for_each(|entry| journal.write(&entry))?;
        let view = View::new(machine, Rc::default());
        Ok(Engine { view, phase: Phase::Between { continuing: None }, journal, execs: self.execs })
    }
}

fn first_world(
    started: &Started,
    descriptors: Descriptors,
    real_pid: i32,
    mode: TimeMode,
) -> World {
    let (Started { start, has_clock_slot, preload_slot, .. }, mut ids) = (started, Ids::default());
    ids.disguise(std::process::id() as i32, start.parent);
    ids.disguise(real_pid, start.pid);
    let memory = Memory {
        has_clock_slot: *has_clock_slot,
        preload_slot: *preload_slot,
        gap: started.gap,
        ..Memory::default()
    };
    let process = Process { descriptors, ..Process::new(start.pid, start.parent, ThreadId::MAIN) };
    World::new(process, memory, ids, Time::new(mode))
}

fn first_state(setup: &Setup, started: &Started) -> RunState {
    let inherited =
        started.environment.iter().filter(|entry| !setup.launch.environment.contains(entry));
    RunState {
        version: setup.version(),
        start: Rc::new(started.start.clone()),
        given_variables: Rc::new(setup.launch.environment.clone()),
        numbering: Numbering::reserving(setup.expected.clone()),
        refused: setup.refusals().to_vec(),
        syscall_map: setup.map.clone(),
        recorded_modules: Rc::new(setup.expected.clone()),
        replaying: false,
        inputs: InputCursor::new(setup.supply.clone()),
        choices: Choices::default(),
        written: 0,
        evidence: Evidence::new(started.start.variables.clone(), inherited.cloned().collect()),
        facts: BTreeSet::new(),
        check: 0,
        failed_spin_checks: 0,
        lingering: Vec::new(),
        generation: 1,
        peers: setup.peers.clone(),
        heard_by: None,
        sharing: None,
        exported: 0,
    }
}

impl Engine {
    /// After [`Advance::Replaced`]. The wrapper's notes are dropped: that a script has children is no news.
    pub fn into_launched(self) -> Launched {
        let (alarm, execs) = (Rc::clone(&self.view.machine.alarm), self.execs + 1);
        let (target, files) = self.view.machine.into_parts();
        Launched { target, alarm, execs, files }
    }
}
