//! Phrases about threads, accesses, delays and saved failures, which several reports share.

use std::path::PathBuf;
use std::time::Duration;

use super::{count, seconds, timeline};
use crate::mapping::{AddressSpace, Frame, Image};
use crate::schedule::Source;
use crate::schedule::{
    Delay, Diagnosis, Freedom, ProcessId, Provenance, Schedule, Site, Tally, ThreadId, Witness,
};

/// The source file of a site, from the debug information of its module.
fn source_file(site: &Site, images: &[Option<&'static Image>]) -> Option<PathBuf> {
    let mut space = AddressSpace::default();
    space.load((*images.get(site.frame.module? as usize)?)?, 0, 0);
    let frames = space.frames_at(site.frame.offset.loaded(0));
    let frame = frames
        .iter()
        .find(|frame| frame.line == site.source.line)
        .or(frames.get(Frame::most_telling(&frames)?))?;
    Some(frame.file.clone()).filter(|_| frame.line > 0)
}

/// The file and the line that show a site best: its dependency's, if that can be found.
pub fn telling_line(site: &Site, images: &[Option<&'static Image>]) -> Option<(PathBuf, u32)> {
    let in_dependency = || {
        let image = (*images.get(site.place.module? as usize)?)?;
        let mut found = None;
        image.debug_info()?.for_each_range(image.code_extent(), |range| {
            if found.is_none() && range.file.ends_with(&site.within.file) {
                found = Some((range.file.into(), site.within.line));
            }
        });
        found
    };
    (site.within.line > 0)
        .then(in_dependency)
        .flatten()
        .or_else(|| Some((source_file(site, images)?, site.source.line)))
}

/// `3 threads`, or `3 threads in 2 processes`.
pub fn threads_and_processes(tally: Tally) -> String {
    let processes =
        (tally.processes > 1).then(|| format!(" in {}", count(tally.processes, "process")));
    count(tally.threads, "thread") + &processes.unwrap_or_default()
}

/// What follows the counts in the line that announces a saved schedule.
pub fn secrets(input_bytes: u64) -> String {
    match input_bytes {
        0 => String::new(),
        bytes => format!(
            "; it holds the program's arguments and {} of its standard input, so only you can read it",
            count(bytes, "byte")
        ),
    }
}

/// `process 2, server`
pub fn process_name(process: ProcessId, program: &str) -> String {
    format!("process {process}, {program}")
}

/// `thread 3 (worker)`, or in a run with children `thread 3 (worker; process 2, server)`.
pub fn thread_name(schedule: &Schedule, thread: ThreadId) -> String {
    let function = thread
        .index()
        .checked_sub(1)
        .map_or(Some("main"), |index| Some(&schedule.births.get(index)?.function));
    let wrappers = ["std::", "execute_native", "san_thread_start"];
    let function = function
        .filter(|name| !name.is_empty() && !wrappers.iter().any(|wrapper| name.contains(wrapper)));
    let process = (schedule.tally.processes > 1).then(|| schedule.processes.of(thread));
    let process = process.map(|process| process_name(process, &schedule.program_name(process)));
    match function.into_iter().chain(process.as_deref()).collect::<Vec<_>>().join("; ") {
        nothing if nothing.is_empty() => format!("thread {thread}"),
        about => format!("thread {thread} ({about})"),
    }
}

/// Follows "thread 2".
pub fn access(witness: &Witness) -> String {
    let variable = match witness.variable() {
        "" => "the same memory".to_owned(),
        name => format!("`{name}`"),
    };
    match witness.site.operation.as_str() {
        "read" => format!("reads {variable}"),
        "write" => format!("writes {variable}"),
        "update" => format!("updates {variable}"),
        "atomic" => format!("atomically updates {variable}"),
        "return" => "returns".to_owned(),
        "panic" => "panics".to_owned(),
        "free" if witness.variable().is_empty() => "frees the memory".to_owned(),
        "free" => format!("frees {variable}"),
        _ => {
            let site = Site { variable: witness.variable().to_owned(), ..witness.site.clone() };
            format!("calls {}", timeline::operation(&site).unwrap_or_default())
        }
    }
}

/// `thread 2 reads `total` at bank.c:9 (deposit), holding no lock`
pub fn deciding_operation(witness: &Witness) -> String {
    let locks = witness.circumstances.locks.as_ref().map(|locks| match locks.is_empty() {
        true => ", holding no lock".to_owned(),
        false => format!(", holding {}", locks.join(" and ")),
    });
    format!(
        "thread {} {} at {}{}",
        witness.thread,
        access(witness),
        witness.site.whereabouts(),
        locks.unwrap_or_default()
    )
}

/// The callers that a reader needs, since a place may be a mere wrapper: up to the first function that another of
/// the operations is in too, at another line.
pub fn callers<'a>(witness: &'a Witness, all: &[&Witness]) -> &'a [Source] {
    const MOST: usize = 3;
    let (stack, own) = (&witness.circumstances.stack, &witness.site.source);
    let first = stack.iter().position(|frame| (&frame.file, frame.line) == (&own.file, own.line));
    let outer = &stack[first.unwrap_or(stack.len())..];
    // Rust's harness calls each test from a closure of its own.
    let is_root = |pair: &[Source]| {
        pair[1].line == 0
            || pair[1].function.strip_suffix("::{{closure}}") == Some(&pair[0].function)
    };
    let outer = &outer[..outer.windows(2).position(is_root).map_or(outer.len(), |last| last + 1)];
    let parts = |frame: &Source| {
        let mut others = all.iter().flat_map(|other| &other.circumstances.stack);
        others.any(|other| {
            other.function == frame.function && other.line != frame.line && !stack.contains(other)
        })
    };
    let last = outer.iter().position(parts).unwrap_or(MOST).min(2 * MOST);
    outer.get(1..outer.len().min(last + 1)).unwrap_or_default()
}

/// `a data race at bank.c:9 (deposit)`
pub fn finding(kind: &str, places: &[&Source]) -> String {
    let what = if kind == "data-race" { "a data race" } else { "a panic that nobody collects," };
    format!("{what} at {}", Vec::from_iter(places.iter().map(ToString::to_string)).join(" and "))
}

/// Each deciding operation with the word that leads it in.
pub fn in_order(operations: &[Witness]) -> impl Iterator<Item = (&'static str, &Witness)> {
    let lead = |index: usize| match index {
        0 => "first",
        _ if index + 1 == operations.len() => "before",
        _ => "then",
    };
    operations.iter().enumerate().map(move |(index, witness)| (lead(index), witness))
}

/// The sentences of a diagnosis.
pub fn diagnosis(Diagnosis { summary, ordering, .. }: &Diagnosis) -> impl Iterator<Item = &String> {
    [summary, ordering].into_iter().filter(|sentence| !sentence.is_empty())
}

/// `needs thread 2 to be held up for 1.0 s at queue.c:40 (pop)`
pub fn delay(delay: &Delay) -> String {
    let length = seconds(Duration::from_nanos(delay.nanoseconds));
    // The place is a library's only if none of the program's own code is on the stack.
    let source = &delay.source;
    let is_outside = source.file.starts_with("/rustc/") || source.function.starts_with("libc.so");
    let place = if is_outside { "as it starts or ends".to_owned() } else { format!("at {source}") };
    format!("needs thread {} to be held up for {length} {place}", delay.thread)
}

/// `needs 8 processors`, if a failure needs any choice besides its order of threads.
pub fn needs(provenance: &Provenance, tally: Tally) -> Option<String> {
    let texts = Vec::from_iter(provenance.needs.iter().map(|need| need.text.as_str()));
    let is_unordered = tally.preemptions == 0
        && provenance.needs.iter().all(|need| Freedom::AT_START.contains(&need.kind));
    let rest = if is_unordered { "; no thread has to be preempted" } else { "" };
    (!texts.is_empty()).then(|| format!("needs {}{rest}", texts.join(", and ")))
}

/// What a saved failure is: how far it was shrunk, and whether it has been replayed.
pub fn standing(provenance: &Provenance) -> String {
    let confirmed =
        if provenance.confirmed { "confirmed by replay" } else { "not confirmed by replay" };
    format!("{}; {confirmed}", if provenance.shrunk { "shrunk" } else { "not fully shrunk" })
}
