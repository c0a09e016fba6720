//! Everything about a run except its policy, and the header that says so in its schedule.

use crate::calls::call_filter;
use crate::error::Result;
use crate::files::FilePlan;
use crate::machine::{InputSource, RunOptions, module_entry};
use crate::mapping::SyscallMap;
use crate::model::TimeMode;
use crate::peers::PeerPlan;
use crate::schedule::{
    Feature, Header, Invocation, Module, Refusal, Start, Variation, Version, Wrapper,
};
use crate::tracee::{self, Launch, Started};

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
    pub files: FilePlan,
    pub peers: PeerPlan,
    /// The user wants child processes outside the schedule.
    pub live_children: bool,
    /// For a run in virtual time that is not exact.
    pub variation: Variation,
}

/// What the user lets every run use for real.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Live {
    /// Use and change the real files [default: private ones, which are dropped, except in a recording and its plain replay]
    #[arg(long = "live-files")]
    pub files: bool,
    /// Let every run talk to peers outside the program [default: they hear it once]
    #[arg(long = "live-network")]
    pub network: bool,
}

impl Setup {
    /// For the runs of a search.
    #[must_use]
    pub fn isolated(self, live: Live) -> Self {
        let files = self.files.private_if(!live.files && !self.live_children);
        Self { files, peers: PeerPlan::once_unless(live.network), ..self }
    }

    /// For the runs of a debugger.
    #[must_use]
    pub fn repeatable(self, live: Live) -> Self {
        Self { peers: PeerPlan::relayed_unless(live.network), ..self.isolated(live) }
    }

    pub(super) fn followed(&self) -> Option<&Start> {
        self.launch.recorded.as_ref().filter(|_| self.exact)
    }

    pub(super) fn version(&self) -> Version {
        if self.exact {
            self.followed().map_or(Version::V1, |start| start.version)
        } else {
            Version::LATEST
        }
    }

    /// A run that is made from a recording does as that did.
    pub(super) fn has_live_children(&self) -> bool {
        self.live_children || self.launch.recorded.as_ref().is_some_and(|start| start.live_children)
    }

    pub(super) fn local_refusals(&self) -> &'static [Refusal] {
        tracee::refusals(call_filter(Version::LATEST), &self.launch.file)
    }

    pub(super) fn refusals(&self) -> &[Refusal] {
        let recorded = self.followed().filter(|start| start.version.has(Feature::Refusals));
        recorded.map_or_else(|| self.local_refusals(), |start| &start.refused)
    }
}

pub(super) fn header(setup: &Setup, started: &Started, execs: u32) -> Result<Header> {
    let (image, bias) = started.modules[0];
    let launched = module_entry(&setup.launch.file, tracee::identify(&setup.launch.file)?, 0);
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
            file: module_entry(&image.path, image.id.clone(), bias),
            arguments: started.arguments.clone(),
        },
        wrapper,
        environment: setup.environment.iter().chain(from_wrapper).cloned().collect(),
        start: started.start.clone(),
    })
}
