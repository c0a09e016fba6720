//! Choosing the one process of a schedule that GDB holds.

use crate::error::{Error, Result};
use crate::machine::Debuggee;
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

/// `wanted` is a process's number, or the name of its last program. GDB gets it once that has begun.
pub fn choose_debuggee(schedule: &Schedule, wanted: Option<&str>) -> Result<Debuggee> {
    let all = || (0..schedule.processes.all.len()).map(ProcessId);
    let process = match wanted {
        None => failing(schedule),
        Some(wanted) => {
            let by_number = all().find(|process| process.to_string() == wanted);
            let by_name = || {
                [failing(schedule)]
                    .into_iter()
                    .chain(all())
                    .find(|&process| schedule.program_name(process) == wanted)
            };
            by_number.or_else(by_name).ok_or_else(|| {
                let known: Vec<String> = all()
                    .take(20)
                    .map(|process| format!("{process} ({})", schedule.program_name(process)))
                    .collect();
                Error::new(format!("the schedule has no process `{wanted}`"))
                    .help(format!("it has {}", known.join(", ")))
            })?
        }
    };
    Ok(Debuggee { process, execs: schedule.processes.all[process.0].execs })
}
