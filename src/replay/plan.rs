//! Deciding how to start the program for a schedule, and refusing one that is not its own.
//!
//! A schedule may come from anyone. The file that runs is always the one that the user has named,
//! and a variable that could load other code is set only if the user repeats it.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Surroundings;
use crate::engine::Setup;
use crate::error::{Error, Result};
use crate::files::FilePlan;
use crate::machine::{InputSource, RunOptions};
use crate::mapping::Image;
use crate::schedule::{Header, Invocation, Module, Offset, Schedule, Turn, Until};
use crate::tracee::{self, Launch};

/// The program as the user has named it.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    pub program: PathBuf,
    /// Arguments that the user has given in place of the recorded ones.
    pub arguments: Option<Vec<Vec<u8>>>,
    /// The variables given with `--env`.
    pub environment: Vec<Vec<u8>>,
    /// Where it starts, if that is not our own working folder.
    pub folder: Option<PathBuf>,
}

/// How a program's file relates to a schedule.
pub enum Match<'a> {
    Same { invocation: &'a Invocation, execs: u32 },
    Other { found: crate::schedule::BuildId },
}

/// Whether a variable can make a program, its libraries or a shell load or run something.
pub fn loads_code(assignment: &[u8]) -> bool {
    let text = String::from_utf8_lossy(assignment);
    let Some((name, value)) = text.split_once('=') else { return false };
    let starts = [
        "LD_",
        "BASH_",
        "PYTHON",
        "PERL",
        "RUBY",
        "NODE_",
        "LUA_",
        "GIT_",
        "JAVA_",
        "_JAVA",
        "JDK_",
        "GTK_",
        "GIO_",
        "QT_",
        "OPENSSL_",
        "KRB5",
        "MALLOC_TRACE",
    ];
    let ends = [
        "PATH",
        "PRELOAD",
        "PAGER",
        "EDITOR",
        "_LIBRARIES",
        "_PLUGINS",
        "_MODULES",
        "_COMMAND",
        "RC",
    ];
    let whole = [
        "ENV",
        "SHELL",
        "SHELLOPTS",
        "PS4",
        "IFS",
        "HOME",
        "ZDOTDIR",
        "VISUAL",
        "BROWSER",
        "CC",
        "CXX",
        "RUSTC",
        "CARGO",
        "XDG_CONFIG_HOME",
        "LESSOPEN",
    ];
    starts.iter().any(|start| name.starts_with(start))
        || ends.iter().any(|end| {
            name.ends_with(end)
                && (*end != "RC" || value.contains('/'))
                && (*end != "PATH" || is_search_path(name))
        })
        || whole.contains(&name)
        || (name.ends_with("SAN_OPTIONS")
            && (value.contains("symbolizer") || value.contains("include")))
}

fn is_search_path(name: &str) -> bool {
    !name.contains('_')
        || ["GCONV", "LIBRARY", "PLUGIN", "MODULE", "DRIVERS", "SYMBOLIZER", "EXEC"]
            .iter()
            .any(|part| name.contains(part))
}

impl Subject {
    /// Like a shell, but a file here comes before one in PATH, as it does for GDB.
    pub fn file(&self) -> Result<PathBuf> {
        let here = Path::new(".").join(&self.program);
        tracee::find_program(if here.is_file() && self.program.components().count() == 1 {
            &here
        } else {
            &self.program
        })
    }

    pub fn compare<'a>(&self, header: &'a Header) -> Result<Match<'a>> {
        let found = tracee::identify(&self.file()?)?;
        Ok(match &header.wrapper {
            Some(wrapper) if wrapper.invocation.file.id == found => {
                Match::Same { invocation: &wrapper.invocation, execs: wrapper.execs.min(1000) }
            }
            _ if header.program.file.id == found || header.program.file.id.0.is_empty() => {
                Match::Same { invocation: &header.program, execs: 0 }
            }
            _ => Match::Other { found },
        })
    }

    /// The part of a schedule that is this program's, if a script has run others before it.
    pub fn own_part(&self, schedule: Schedule) -> Result<Schedule> {
        let (Some(header), Some(last)) = (&schedule.header, schedule.last_program()) else {
            return Ok(schedule);
        };
        let has_its_name =
            self.program.file_name().is_some_and(|name| name.as_bytes() == last.name().as_bytes());
        if !matches!(self.compare(header)?, Match::Other { found } if found == last.id || has_its_name)
        {
            return Ok(schedule);
        }
        schedule.since_last_exec().ok_or_else(|| {
            let first = header
                .wrapper
                .as_ref()
                .map_or(&header.program, |wrapper| &wrapper.invocation)
                .file
                .name();
            Error::new(format!(
                "{} ran beside other processes that {first} had started",
                last.name()
            ))
            .help(format!("give {first} as PROG"))
        })
    }

    /// How to start it with the arguments and environment of `invocation` and `header`.
    pub fn launch(&self, recorded: Option<(&Invocation, &Header)>) -> Result<Launch> {
        let mut arguments =
            recorded.map(|(invocation, _)| invocation.arguments.clone()).unwrap_or_default();
        if arguments.is_empty() {
            arguments.push(self.program.as_os_str().as_bytes().to_vec());
        }
        if let Some(given) = &self.arguments {
            arguments.splice(1.., given.iter().cloned());
        }
        let (mut environment, file) = (Vec::new(), self.file()?);
        let surroundings = recorded.and_then(|(_, header)| Surroundings::of(&file, header));
        for assignment in recorded.iter().flat_map(|(_, header)| &header.environment) {
            let text = String::from_utf8_lossy(assignment);
            let (name, value) = text.split_once('=').unwrap_or((&text, ""));
            if self.environment.iter().any(|given| given.starts_with(format!("{name}=").as_bytes()))
            {
                continue;
            }
            let already = std::env::var_os(name)
                .is_some_and(|ours| assignment.get(name.len() + 1..) == Some(ours.as_bytes()));
            if let Some(own) =
                surroundings.as_ref().filter(|_| !already).and_then(|around| around.own_value(name))
            {
                environment.push([name.as_bytes(), &own].join(&b'='));
                continue;
            } else if loads_code(assignment) && !already {
                return Err(Error::new(format!(
                    "the schedule sets {name}, which can make a program load or run other code"
                ))
                .detail("value", value)
                .help(format!(
                    "if you trust it, add --env {}",
                    crate::report::shell_word(assignment)
                )));
            }
            environment.push(assignment.clone());
        }
        environment.extend(self.environment.iter().cloned());
        let start = recorded.map(|(_, header)| header.start.clone()).filter(|start| start.pid > 0);
        let folder = self.folder.clone().or_else(|| surroundings?.folder());
        Ok(Launch {
            file: if folder.is_some() { std::path::absolute(&file).unwrap_or(file) } else { file },
            arguments,
            environment,
            folder,
            errors: None,
            recorded: start,
        })
    }

    /// Refuses a schedule that was made from another build.
    pub fn check_identity(&self, schedule: &Schedule) -> Result<()> {
        let Some(header) = &schedule.header else { return Ok(()) };
        match self.compare(header)? {
            Match::Same { .. } => Ok(()),
            Match::Other { found } if schedule.modules.iter().any(|module| module.id == found) => {
                Ok(())
            }
            Match::Other { found } => Err(self.another_program(header, &found.to_string())),
        }
    }

    /// How to run the program under this schedule, which must be its own.
    pub fn setup(&self, schedule: &Schedule) -> Result<Setup> {
        let (mut recorded, mut wrapper_execs) = (None, 0);
        if let Some(header) = &schedule.header {
            match self.compare(header)? {
                Match::Same { invocation, execs } => {
                    (recorded, wrapper_execs) = (Some((invocation, header)), execs)
                }
                Match::Other { found } => {
                    return Err(self.another_program(header, &found.to_string()));
                }
            }
        }
        let launch = self.launch(recorded)?;
        check_foreign(schedule, &launch.file)?;
        let seconds =
            |turn: Turn| if let Turn::Slice(slice) = turn { u64::from(slice.seconds) } else { 0 };
        let scheduler = match &schedule.header {
            Some(header) if !schedule.has_directives => header.scheduler.clone(),
            _ => if schedule.is_step_list { "steps" } else { "script" }.to_owned(),
        };
        Ok(Setup {
            environment: launch.environment.clone(),
            launch,
            execs: wrapper_execs,
            scheduler,
            seed: schedule.header.as_ref().and_then(|header| header.seed),
            options: RunOptions {
                recorded_seconds: schedule.turns().map(seconds).sum(),
                ..RunOptions::default()
            },
            supply: InputSource::default(),
            variation: schedule.provenance().map(|known| known.variation).unwrap_or_default(),
            expected: schedule.modules.clone(),
            files: FilePlan::hiding(Arc::clone(&schedule.created)),
            exact: schedule.turns().any(|turn| matches!(turn, Turn::Slice(_))),
            ..Setup::default()
        })
    }

    /// How to run a build that the schedule was not made from, with the same arguments and variables.
    pub fn setup_for_another_build(&self, schedule: &Schedule) -> Result<Setup> {
        let is_script = Image::open(&self.file()?).is_err();
        let recorded = schedule.header.as_ref().map(|header| {
            let is_wrapper = |wrapper: &&crate::schedule::Wrapper| {
                is_script
                    || tracee::identify(&self.program)
                        .is_ok_and(|id| id == wrapper.invocation.file.id)
            };
            (
                header
                    .wrapper
                    .as_ref()
                    .filter(is_wrapper)
                    .map_or(&header.program, |wrapper| &wrapper.invocation),
                header,
            )
        });
        let launch = self.launch(recorded)?;
        Ok(Setup {
            environment: launch.environment.clone(),
            launch,
            scheduler: "check".to_owned(),
            files: FilePlan::hiding(Arc::clone(&schedule.created)),
            ..Setup::default()
        })
    }

    fn another_program(&self, header: &Header, found: &str) -> Error {
        let (program, recorded) = (self.program.display(), &header.program.file);
        let same_name = self
            .program
            .file_name()
            .is_some_and(|name| name.as_bytes() == recorded.name().as_bytes());
        let why = if same_name {
            "it was rebuilt"
        } else {
            "it is a different program, or it was rebuilt"
        };
        Error::new(format!("{program} is not the build that was recorded: {why}"))
            .detail("recorded", format!("{}, build id {}", recorded.name(), recorded.id))
            .detail("found", format!("build id {found}"))
            .help("add --carry-over to follow the schedule by its source lines, or record again")
    }
}

/// A foreign recording has no build id, so its addresses are all that can be checked.
fn check_foreign(schedule: &Schedule, file: &Path) -> Result<()> {
    for turn in schedule.turns().take_while(|_| schedule.has_directives) {
        let Turn::Directive(crate::schedule::Directive {
            until: Until::Address { address, .. },
            ..
        }) = turn
        else {
            continue;
        };
        let why = match Image::open(file) {
            Ok(image) if image.code(Offset(address)).is_none() => {
                format!(
                    "its address {address:#x} is not in the program's code; it was made from another program, or on a 32-bit machine"
                )
            }
            Ok(image) if image.has_clock => continue,
            _ => "it counts basic blocks, and the program was not built with `prep-gdb cc`"
                .to_owned(),
        };
        return Err(Error::new(format!("the recording does not fit {}: {why}", file.display())));
    }
    Ok(())
}

/// The file of each of a schedule's modules, where one with the right build id can be found.
pub fn find_images(
    schedule: &Schedule,
    program: Option<&Path>,
    schedule_path: &Path,
) -> Vec<Option<&'static Image>> {
    let find = |module: &Module| {
        let recorded = Path::new(std::ffi::OsStr::from_bytes(&module.path));
        let beside = |file: &Path| Some(file.parent()?.join(recorded.file_name()?));
        let candidates = [
            program.map(Path::to_owned),
            Some(recorded.to_owned()),
            program.and_then(beside),
            beside(schedule_path),
        ];
        let regular = candidates.into_iter().flatten().filter(|path| path.is_file());
        regular.filter_map(|path| Image::open(&path).ok()).find(|image| image.id == module.id)
    };
    schedule.modules.iter().map(find).collect()
}
