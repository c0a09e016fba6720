//! Phrases about threads, accesses, delays and saved failures, which several reports share.

use std::path::PathBuf;
use std::time::Duration;

use super::{seconds, timeline};
use crate::mapping::{AddressSpace, Frame, Image};
use crate::schedule::{Delay, Provenance, Schedule, Site, ThreadId, Witness};

/// The source file of a site, from the debug information of its module.
pub fn source_file(site: &Site, images: &[Option<&'static Image>]) -> Option<PathBuf> {
    let mut space = AddressSpace::default();
    space.load((*images.get(site.frame.module? as usize)?)?, 0);
    let frames = space.frames_at(site.frame.offset.loaded(0));
    let frame = frames
        .iter()
        .find(|frame| frame.line == site.source.line)
        .or(frames.get(Frame::most_telling(&frames)?))?;
    Some(frame.file.clone()).filter(|_| frame.line > 0)
}

pub fn thread_name(schedule: &Schedule, thread: ThreadId) -> String {
    let function = thread
        .index()
        .checked_sub(1)
        .map_or(Some("main"), |index| Some(&schedule.births.get(index)?.function));
    match function.filter(|name| {
        let wrappers = ["std::", "execute_native", "san_thread_start"];
        !name.is_empty() && !wrappers.iter().any(|wrapper| name.contains(wrapper))
    }) {
        Some(function) => format!("thread {thread} ({function})"),
        None => format!("thread {thread}"),
    }
}

/// Follows "thread 2".
pub fn access(witness: &Witness) -> String {
    let variable = match witness.site.variable.as_str() {
        "" => "the same memory".to_owned(),
        name => format!("`{name}`"),
    };
    match witness.site.operation.as_str() {
        "read" => format!("reads {variable}"),
        "write" => format!("writes {variable}"),
        "update" => format!("updates {variable}"),
        "atomic" => format!("atomically updates {variable}"),
        "free" => "frees the memory".to_owned(),
        _ => format!("calls {}", timeline::operation(&witness.site).unwrap_or_default()),
    }
}

/// `needs thread 2 to be held up for 1.0 s at queue.c:40 (pop)`
pub fn delay(delay: &Delay) -> String {
    let length = seconds(Duration::from_nanos(delay.nanoseconds));
    format!("needs thread {} to be held up for {length} at {}", delay.thread, delay.source)
}

/// What a saved failure is: how far it was shrunk, and whether it has been replayed.
pub fn standing(provenance: &Provenance) -> String {
    let confirmed =
        if provenance.confirmed { "confirmed by replay" } else { "not confirmed by replay" };
    format!("{}; {confirmed}", if provenance.shrunk { "shrunk" } else { "not fully shrunk" })
}
