//! Counting, at each preemption, how often its thread has come to that operation. `check` finds it by that in another build.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::calls::is_visible_call;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::sites::Sites;
use crate::observe::Knowledge;
use crate::observe::Watched;
use crate::policy::PerMemory;
use crate::replay::Follow;
use crate::schedule::{Place, Site, Slice, ThreadId};

/// An address is observed for this many arrivals of a thread. Each is a stop, so a hot loop would
/// take minutes.
const MAX_ARRIVALS: u64 = 1500;

pub struct Occurrences<'a> {
    pub follow: Follow,
    shared: &'a BTreeSet<Place>,
    /// What is observed, and for how many modules.
    watched: PerMemory<(FxHashMap<u64, Watched>, usize)>,
    sites: Sites,
    /// By thread and context.
    arrivals: FxHashMap<(ThreadId, u64), u64>,
    /// By thread, line, operation and variable: what a rebuild does not change.
    counts: FxHashMap<(ThreadId, Site), u64>,
    /// The occurrence of the operation that the running thread stands before.
    present: Option<u64>,
    /// An arrival that has been seen before its watch was reported.
    seen: Option<(ThreadId, u64)>,
}

impl<'a> Occurrences<'a> {
    pub fn new(follow: Follow, shared: &'a BTreeSet<Place>) -> Self {
        let (watched, sites, arrivals, counts) = Default::default();
        Self { follow, shared, watched, sites, arrivals, counts, present: None, seen: None }
    }

    fn watch_new_modules(&mut self, view: &mut View) -> Result<()> {
        let ((watched, known), modules) =
            (self.watched.current(view), view.space().modules().len());
        if view.threads().len() > 1 && std::mem::replace(known, modules) != modules {
            *watched = Watched::standard(view.space())
                .into_iter()
                .chain(Knowledge::watched(self.shared, view.space()))
                .collect();
            watched.keys().try_for_each(|&address| view.observe(address))?;
        }
        Ok(())
    }

    fn watched_at(&self, view: &View, address: u64) -> Option<Watched> {
        self.watched.get(view)?.0.get(&address).copied()
    }

    /// Counts the running thread's arrival at its present site.
    fn count(&mut self, view: &mut View, thread: ThreadId) -> Result<()> {
        let site = self.sites.of(view, thread)?;
        let meaning =
            Site { place: Place::default(), frame: Place::default(), ..Site::clone(&site) };
        self.present = Some(
            *self.counts.entry((thread, meaning)).and_modify(|count| *count += 1).or_insert(1),
        );
        Ok(())
    }

    fn see(&mut self, view: &mut View, thread: ThreadId, address: u64) -> Result<()> {
        let op =
            self.watched_at(view, address).map(|watched| watched.op(view, thread)).transpose()?;
        let Some(op) = op.flatten() else { return Ok(()) };
        self.count(view, thread)?;
        let nth =
            *self.arrivals.entry((thread, op.place)).and_modify(|count| *count += 1).or_insert(1);
        if nth >= MAX_ARRIVALS { view.unobserve(address) } else { Ok(()) }
    }
}

impl Policy for Occurrences<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.follow.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        self.watch_new_modules(view)?;
        let thread = view.running();
        let pc = view.pc(thread)?;
        // A slice can end on an address before the watch there has been reported.
        let unreported = point != Point::Begun
            && self.watched_at(view, pc).is_some()
            && !view.is_in_call()
            && !view.thread(thread).told_of_watch;
        match point {
            Point::Watch(address)
                if self.watched_at(view, address).is_some()
                    && self.seen != Some((thread, address)) =>
            {
                self.see(view, thread, address)?
            }
            _ if unreported => {
                self.see(view, thread, pc)?;
                self.seen = Some((thread, pc));
            }
            Point::BeforeCall(call) if is_visible_call(call.number) => self.count(view, thread)?,
            Point::AfterCall(call)
                if view.creates_thread(&call) || call.number == libc::SYS_sched_yield =>
            {
                self.count(view, thread)?
            }
            Point::Begun => {}
            // Between an interposer and its function, the operation has not begun.
            _ if view.space().sync_function_at(pc).is_some()
                && view.space().runtime_at(pc).is_none() => {}
            _ => self.present = None,
        }
        if let Point::Watch(_) = point {
            self.seen = self.seen.filter(|seen| seen.0 != thread);
        }
        self.follow.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        self.follow.closed(view, slice, address)?;
        if slice.end.is_preemption() {
            slice.occurrence = self.present.or(slice.occurrence);
        }
        Ok(())
    }
}
