//! The part of a schedule that a wrapper's last program has run.
//!
//! A script that starts helpers before its `exec` is part of the schedule. A user who names the program
//! and not the script gets the run from that `exec` on, since nothing else may be started.

use super::finding::Witness;
use super::model::{Birth, Entry, Header, Invocation, Place, Site, Slice, ThreadId, Turn};
use super::outcome::Ending;
use super::processes::{ProcessChange, ProcessId};
use super::stored::Schedule;

impl Schedule {
    /// The module that the first process has ended with, if it did not begin with that.
    pub(crate) fn last_program(&self) -> Option<&super::Module> {
        let first = &self.processes.all[ProcessId::FIRST.0];
        self.modules.get(first.program as usize).filter(|_| !first.earlier.is_empty())
    }

    /// The run from the first process's last `exec` on. `None` if a thread from before that runs after it.
    pub(crate) fn since_last_exec(&self) -> Option<Self> {
        let (header, first) = (self.header.clone()?, &self.processes.all[ProcessId::FIRST.0]);
        let mut entries =
            self.entries().filter(|entry| !matches!(entry, Entry::Module(_) | Entry::Site(_)));
        let (mut born, mut execs, mut created) = (1, 0, Vec::new());
        let (survivor, arguments) = entries.by_ref().find_map(|entry| {
            match entry {
                Entry::Birth(_) => born += 1,
                Entry::Created(_) => created.push(entry),
                Entry::Process(thread, ProcessChange::Executed { arguments, .. })
                    if self.processes.of(thread) == ProcessId::FIRST =>
                {
                    execs += 1;
                    return (execs == first.earlier.len()).then_some((thread, arguments));
                }
                _ => {}
            }
            None
        })?;
        // The slice that made the call ends with it.
        entries.by_ref().find(|entry| matches!(entry, Entry::Turn(_)))?;

        // The program must be module 0, so it changes places with the wrapper.
        let module = |index: u32| {
            if index == first.program {
                0
            } else if index == 0 {
                first.program
            } else {
                index
            }
        };
        let place = |place: Place| Place { module: place.module.map(module), ..place };
        let site = |site: &Site| Site {
            place: place(site.place),
            frame: place(site.frame),
            ..site.clone()
        };
        let thread = |old: ThreadId| {
            if old == survivor {
                Some(ThreadId::MAIN)
            } else {
                (old.0 > born).then(|| ThreadId(old.0 - born + 1))
            }
        };
        let witnesses = |all: &[Witness]| {
            let moved = |old: &Witness| {
                Some(Witness {
                    circumstances: Default::default(),
                    thread: thread(old.thread)?,
                    site: site(&old.site),
                    holder: old.holder.and_then(thread),
                })
            };
            all.iter().filter_map(moved).collect()
        };
        let renumber = |entry: Entry| {
            Some(match entry {
                Entry::Birth(birth) => {
                    Entry::Birth(Birth { parent: thread(birth.parent)?, ..birth })
                }
                Entry::Turn(Turn::Slice(slice)) => Entry::Turn(Turn::Slice(Slice {
                    thread: thread(slice.thread)?,
                    woken_by: slice.woken_by.and_then(thread),
                    ..slice
                })),
                Entry::Turn(Turn::Directive(_)) => return None,
                Entry::Process(old, ProcessChange::Executed { module: index, arguments }) => {
                    Entry::Process(
                        thread(old)?,
                        ProcessChange::Executed { module: module(index), arguments },
                    )
                }
                Entry::Process(old, change) => Entry::Process(thread(old)?, change),
                Entry::Finding(mut finding) => {
                    // Its sentences have the old numbers.
                    finding.diagnosis = Default::default();
                    (finding.pair, finding.waits) =
                        (witnesses(&finding.pair), witnesses(&finding.waits));
                    let delays = finding
                        .provenance
                        .iter_mut()
                        .filter_map(|provenance| provenance.delay.as_mut());
                    delays.for_each(|delay| {
                        delay.thread = thread(delay.thread).unwrap_or(ThreadId::MAIN)
                    });
                    Entry::Finding(finding)
                }
                Entry::Ending(ending) => Entry::Ending(Ending { check: None, ..ending }),
                other => other,
            })
        };
        let rest: Vec<Entry> = entries.map(renumber).collect::<Option<_>>()?;
        let program = Invocation { file: self.last_program()?.clone(), arguments };
        let header = Header { program, wrapper: None, ..header };
        let modules = (0..self.modules.len() as u32)
            .map(|index| Entry::Module(self.modules[module(index) as usize].clone()));
        let sites = self.sites.iter().map(|old| Entry::Site(site(old)));
        Self::from_entries(
            [Entry::Header(header.into())]
                .into_iter()
                .chain(modules)
                .chain(sites)
                .chain(created)
                .chain(rest),
        )
        .ok()
    }
}
