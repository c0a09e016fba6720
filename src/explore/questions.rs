//! What a test asks the machine that could have another answer. Its framework's own questions do not count.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::arch::Call;
use crate::calls::{HARDWARE_RANDOM, counts_processors};
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::observe::{FRAMEWORKS, Tracker};
use crate::schedule::{Freedom, Freedoms, ThreadId};

/// How the symbols of the languages' libraries begin.
const LIBRARIES: [&str; 6] = ["std::", "<std::", "core::", "<core::", "alloc::", "<alloc::"];
/// Each question costs a look at the stack, so a framework is heard for only so long.
const MOST_HEARD: u32 = 256;

#[derive(Default)]
pub struct Questions {
    open: Freedoms,
    asked: Vec<Freedom>,
    has_harness: bool,
    heard: u32,
    /// It is shown each point too.
    pub tracker: Option<Tracker>,
}

fn kind_of(view: &SliceView, call: &Call) -> Option<Freedom> {
    match call.number {
        // That is how `malloc` gets a key for itself.
        libc::SYS_getrandom if (call[1], call.int(2) as u32) == (8, libc::GRND_NONBLOCK) => None,
        libc::SYS_getrandom | HARDWARE_RANDOM => Some(Freedom::Random),
        // Each of Rust's threads asks for its own mask by its id, to find its stack.
        libc::SYS_sched_getaffinity
            if call.int(0) == 0
                || view.thread_with_tid(call.int(0)) != view.current()
                || call[1] > 32 =>
        {
            Some(Freedom::Cpus)
        }
        libc::SYS_time | libc::SYS_gettimeofday => Some(Freedom::Clock),
        libc::SYS_clock_gettime
            if [libc::CLOCK_REALTIME, libc::CLOCK_REALTIME_COARSE].contains(&call.int(0)) =>
        {
            Some(Freedom::Clock)
        }
        libc::SYS_open | libc::SYS_openat => {
            let name = view.string(call[usize::from(call.number == libc::SYS_openat)]);
            let path = Path::new(OsStr::from_bytes(&name));
            let is_random = path == "/dev/urandom" || path == "/dev/random";
            is_random
                .then_some(Freedom::Random)
                .or(counts_processors(path).then_some(Freedom::Cpus))
        }
        _ => None,
    }
}

impl Questions {
    pub fn of(open: Freedoms, has_harness: bool) -> Self {
        Self { open, has_harness, ..Self::default() }
    }

    /// With addresses, which cost nothing more once there are several runs.
    pub fn asked(&self) -> Freedoms {
        self.open.retain(|kind| {
            self.asked.contains(&kind) || (kind == Freedom::Addresses && !self.asked.is_empty())
        })
    }

    pub fn hear(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        self.tracker.as_mut().map_or(Ok(()), |tracker| tracker.review(view, point))?;
        let (Point::BeforeCall(call)
        | Point::AfterCall(call @ Call { number: HARDWARE_RANDOM, .. })) = point
        else {
            return Ok(());
        };
        let thread = view.running();
        let is_test = self.heard < MOST_HEARD && !(self.has_harness && thread == ThreadId::MAIN);
        let Some(kind) = kind_of(view, &call)
            .filter(|kind| is_test && self.open.has(*kind) && !self.asked.contains(kind))
        else {
            return Ok(());
        };
        self.heard += 1;
        let (frames, space) = (view.backtrace(thread)?, view.space());
        let own = frames
            .iter()
            .map(|frame| frame.inside())
            .filter(|&pc| space.locate(pc).is_some_and(|(module, _)| module.is_own()));
        let mut names =
            own.map(|pc| space.function_at(pc).map(|symbol| symbol.name()).unwrap_or_default());
        let begins =
            |name: &str, starts: &[&str]| starts.iter().any(|start| name.starts_with(start));
        let asker = names.find(|name| !begins(name, &LIBRARIES));
        self.asked.extend(asker.filter(|name| !begins(name, &FRAMEWORKS)).map(|_| kind));
        Ok(())
    }
}
