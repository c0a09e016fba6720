//! Choosing the one process of a schedule that GDB holds.

use std::path::Path;

use crate::error::{Error, Result};
use crate::machine::Debuggee;
use crate::mapping::Image;
use crate::schedule::Module;
use crate::schedule::{Outcome, ProcessId, Schedule};

/// The process in which the schedule's failure lies, or else the first.
fn failing(schedule: &Schedule) -> ProcessId {
    let tree = &schedule.processes;
    let last_waiter = schedule.finding.as_ref().and_then(|finding| finding.waits.last());
    match schedule.outcome() {
        Some(Outcome::Deadlock) => last_waiter.map(|witness| tree.of(witness.thread)),
        Some(Outcome::Exit(0)) if schedule.finding.is_none() => None,
        Some(Outcome::Exit(_)) => tree.failed_child(),
        _ => None,
    }
    .unwrap_or(ProcessId::FIRST)
}

/// The modules of a process's programs, in their order.
fn programs(schedule: &Schedule, process: ProcessId) -> Vec<Option<&Module>> {
    let record = &schedule.processes.all[process.0];
    record
        .earlier
        .iter()
        .chain([&record.program])
        .map(|&index| schedule.modules.get(index as usize))
        .collect()
}

/// `wanted` is a process's number, `2.1` for its first program, or the name of a program. GDB gets it once that has begun.
/// `file` is what the first process begins with.
pub fn choose_debuggee(schedule: &Schedule, file: &Path, wanted: Option<&str>) -> Result<Debuggee> {
    // A child or a script has mostly run only to begin its last program.
    let usual = |process: ProcessId| {
        let execs = schedule.processes.all[process.0].earlier.len() as u32;
        let is_own = || Image::open(file).is_ok_and(|image| image.debug_info().is_some());
        let from_start = process == ProcessId::FIRST && execs > 0 && is_own();
        Debuggee { process, execs: if from_start { 0 } else { execs } }
    };
    let Some(wanted) = wanted else { return Ok(usual(failing(schedule))) };
    let all = || (0..schedule.processes.all.len()).map(ProcessId);
    let likeliest = || [failing(schedule)].into_iter().chain(all());
    let by_number = all().find(|process| process.to_string() == wanted).map(usual);
    let last_by_name = || {
        let process = likeliest().find(|&process| schedule.program_name(process) == wanted)?;
        Some(Debuggee { process, execs: schedule.processes.all[process.0].earlier.len() as u32 })
    };
    let any = |process: ProcessId| {
        let is_it = |(nth, module): (u32, Option<&Module>)| {
            format!("{process}.{nth}") == wanted
                || module.is_some_and(|module| module.name() == wanted)
        };
        Some(Debuggee {
            process,
            execs: (1..).zip(programs(schedule, process)).position(is_it)? as u32,
        })
    };
    by_number.or_else(last_by_name).or_else(|| likeliest().find_map(any)).ok_or_else(|| {
        let known =
            all().take(20).map(|process| format!("{process} ({})", schedule.program_name(process)));
        Error::new(format!("the schedule has no process `{wanted}`"))
            .help(format!("it has {}", Vec::from_iter(known).join(", ")))
    })
}
