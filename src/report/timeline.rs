//! A schedule as people think of it: one row for each time that a thread has the processor.

use crate::schedule::{End, Outcome, Schedule, Site, ThreadId, Turn, Until, describe_until};

/// Consecutive slices of one thread are one row. Row `n` ends at switch `n`, counting from 1.
#[derive(Clone, Debug)]
pub struct Row {
    pub thread: ThreadId,
    pub woken_by: Option<ThreadId>,
    pub timed_out: bool,
    pub signals: Vec<i32>,
    pub ticks: u64,
    pub calls: u64,
    pub ending: RowEnd,
}

#[derive(Clone, Debug)]
pub enum RowEnd {
    Recorded { end: End, site: u32 },
    Written(Until),
}

pub fn rows(schedule: &Schedule) -> impl Iterator<Item = Row> + use<> {
    let mut turns = schedule.turns().peekable();
    std::iter::from_fn(move || {
        let first = turns.next()?;
        let mut row = Row {
            thread: first.thread(),
            woken_by: None,
            timed_out: false,
            signals: Vec::new(),
            ticks: 0,
            calls: 0,
            ending: RowEnd::Written(Until::Step),
        };
        let mut slice = match first {
            Turn::Slice(slice) => slice,
            Turn::Directive(directive) => {
                return Some(Row { ending: RowEnd::Written(directive.until), ..row });
            }
        };
        (row.woken_by, row.timed_out) = (slice.woken_by, slice.timed_out);
        loop {
            row.signals.extend(
                slice.signal.map(|info| info.number).filter(|number| !row.signals.contains(number)),
            );
            (row.ticks, row.calls) = (
                row.ticks.saturating_add(slice.span.ticks),
                row.calls.saturating_add(slice.span.calls),
            );
            match turns
                .next_if(|turn| matches!(turn, Turn::Slice(next) if next.thread == row.thread))
            {
                Some(Turn::Slice(next)) => slice = next,
                _ => {
                    return Some(Row {
                        ending: RowEnd::Recorded { end: slice.end, site: slice.site },
                        ..row
                    });
                }
            }
        }
    })
}

/// One word for how a slice ends.
pub fn kind(end: End) -> &'static str {
    match end {
        End::Blocked => "blocked",
        End::Spinning => "spinning",
        End::Exited => "exited",
        End::Finished => "finished",
        _ => "preempted",
    }
}

/// `` the write of `counter` ``, `` pthread_mutex_lock(`lock`) ``, or nothing.
pub fn operation(site: &Site) -> Option<String> {
    Some(match (site.operation.as_str(), site.variable.as_str()) {
        ("" | crate::schedule::AFTER_CREATE, _) => return None,
        ("_start", _) => "exit".to_owned(),
        ("read" | "write" | "update", "") if site.place == site.frame => {
            format!("a memory {}", site.operation)
        }
        ("atomic", "") => "an atomic operation".to_owned(),
        ("atomic", variable) => format!("the atomic operation on `{variable}`"),
        (access @ ("read" | "write" | "update"), variable) if !variable.is_empty() => {
            format!("the {access} of `{variable}`")
        }
        (function, "") => function.to_owned(),
        (function, variable) => format!("{function}({variable})"),
    })
}

/// Follows "thread 2".
pub fn what_happened(end: End, site: &Site) -> String {
    let with = |verb: &str, link: &str| {
        operation(site).map_or_else(|| verb.to_owned(), |what| format!("{verb} {link} {what}"))
    };
    match end {
        End::Blocked => with("blocks", "in"),
        End::Spinning if site.variable.is_empty() => "spins".to_owned(),
        End::Spinning => format!("spins on `{}`", site.variable),
        End::Exited => "exits".to_owned(),
        End::Finished => "ends the program".to_owned(),
        End::Split { .. } if site.variable.is_empty() => {
            "is preempted between the load and the store of one instruction".to_owned()
        }
        End::Split { .. } => {
            format!("is preempted between the load and the store of `{}`", site.variable)
        }
        _ if site.operation == crate::schedule::AFTER_CREATE => {
            "is preempted after pthread_create".to_owned()
        }
        End::BeforeCall => with("is preempted", "before"),
        // In the program's own module, these words are no system calls.
        End::Reached { .. }
            if site.place.module == site.frame.module
                && ["read", "write", "update", "atomic"].contains(&site.operation.as_str()) =>
        {
            let access = operation(&Site { place: site.frame, ..site.clone() });
            format!("is preempted before {}", access.unwrap_or_default())
        }
        _ if site.place == site.frame
            || crate::mapping::SYNC_FUNCTIONS.iter().any(|(name, _)| *name == site.operation)
                && site.operation != "pthread_create" =>
        {
            with("is preempted", "before")
        }
        _ => with("is preempted", "in"),
    }
}

impl Row {
    pub fn site<'a>(&self, schedule: &'a Schedule) -> Option<&'a Site> {
        match self.ending {
            RowEnd::Recorded { site, .. } => schedule.sites.get(site as usize),
            RowEnd::Written(_) => None,
        }
    }

    /// Follows "thread 2".
    pub fn sentence(&self, schedule: &Schedule) -> String {
        match &self.ending {
            RowEnd::Recorded { end, site } => {
                let site = &schedule.sites[*site as usize];
                let process = schedule.processes.of(self.thread);
                let record = &schedule.processes.all[process.0];
                match record
                    .outcome
                    .filter(|_| *end == End::Exited && record.ended_by == Some(self.thread))
                {
                    Some(outcome @ Outcome::Signal(_)) => {
                        return format!("is killed by {outcome} at {}", site.source);
                    }
                    Some(outcome) => return format!("ends process {process} with {outcome}"),
                    None => {}
                }
                // A thread ends in the library that started it, which says nothing.
                match *end == End::Exited && site.source.function.starts_with("libc.so") {
                    true => what_happened(*end, site),
                    false => format!("{} at {}", what_happened(*end, site), site.whereabouts()),
                }
            }
            RowEnd::Written(Until::Step) => "takes a step".to_owned(),
            RowEnd::Written(Until::Address { address, blocks }) => {
                format!("runs to resumption address {address:#x}, block count {blocks}")
            }
            RowEnd::Written(until) => format!("runs {}", describe_until(until)),
        }
    }
}
