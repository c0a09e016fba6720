//! Watching the operations on shared memory in a run that another policy steers.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::calls::is_visible_call;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::explore::op::{Kind, Op};
use crate::explore::profile::Knowledge;
use crate::explore::shrink::Preemption;
use crate::explore::sites::Sites;
use crate::explore::watched::Watched;
use crate::policy::PerMemory;
use crate::schedule::{End, Place, Site, Slice, ThreadId};

/// An address is observed for this many arrivals of a thread. Each is a stop, so a hot loop would
/// take minutes.
pub const MAX_ARRIVALS: u64 = 1500;

#[derive(Clone)]
pub struct Observation {
    pub thread: ThreadId,
    pub op: Op,
    /// How many times the thread has done this at this place, this one included.
    pub nth: u64,
    pub site: Rc<Site>,
    /// The thread was preempted just before it.
    pub delayed: bool,
    /// How to preempt the thread just before it, and in which of the run's turns it came.
    pub stop: Preemption,
    pub turn: usize,
    /// How many threads there had been by then.
    pub threads: usize,
}

/// Observing begins after so many more preemptions, and ends with so many events.
#[derive(Clone, Copy)]
pub struct ObservedPart {
    pub preemptions: u64,
    pub events: usize,
}

pub struct Observer<'a, P> {
    pub inner: P,
    /// The number of the turn that it is in.
    pub turn: fn(&P) -> usize,
    /// By thread and place.
    arrivals: FxHashMap<(ThreadId, Place), u64>,
    shared: &'a BTreeSet<Place>,
    /// What is observed, and for how many modules.
    watched: PerMemory<(FxHashMap<u64, Watched>, usize)>,
    sites: Sites,
    counts: FxHashMap<(ThreadId, u64), u64>,
    /// By thread, line, operation and variable: what a rebuild does not change.
    occurrences: FxHashMap<(ThreadId, Site), u64>,
    /// What each preempted thread will do first.
    pending: FxHashMap<ThreadId, Vec<Observation>>,
    /// The occurrence of the operation that the running thread stands before.
    occurrence: Option<u64>,
    /// An arrival that has been seen before its watch was reported.
    seen: Option<(ThreadId, u64)>,
    pub events: Vec<Observation>,
    /// Set in a long run, of which only a part can be observed.
    pub window: Option<ObservedPart>,
}

impl<'a, P: Policy> Observer<'a, P> {
    pub fn new(inner: P, shared: &'a BTreeSet<Place>) -> Self {
        let (watched, sites, counts, occurrences, pending, events) = Default::default();
        Self {
            inner,
            turn: |_| 0,
            arrivals: FxHashMap::default(),
            shared,
            watched,
            sites,
            counts,
            occurrences,
            pending,
            occurrence: None,
            seen: None,
            events,
            window: None,
        }
    }

    pub fn has_begun(&self) -> bool {
        self.window.is_none_or(|window| window.preemptions == 0)
    }

    pub fn is_full(&self) -> bool {
        self.window.is_some_and(|window| self.events.len() >= window.events)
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

    /// The thread has done the first `count` of the operations that it stood before.
    fn happen(&mut self, view: &View, thread: ThreadId, count: usize) {
        let (pending, turn) = (self.pending.entry(thread).or_default(), (self.turn)(&self.inner));
        let done = pending.drain(..count.min(pending.len()));
        self.events.extend(done.map(|event| Observation {
            turn,
            threads: view.threads().len(),
            ..event
        }));
    }

    fn watched_at(&self, view: &View, address: u64) -> Option<Watched> {
        self.watched.get(view)?.0.get(&address).copied()
    }

    /// Counts the running thread's arrival at its present site.
    fn count_occurrence(&mut self, view: &mut View, thread: ThreadId) -> Result<Rc<Site>> {
        let site = self.sites.of(view, thread)?;
        let meaning =
            Site { place: Place::default(), frame: Place::default(), ..Site::clone(&site) };
        self.occurrence = Some(
            *self.occurrences.entry((thread, meaning)).and_modify(|count| *count += 1).or_insert(1),
        );
        Ok(site)
    }

    fn see(&mut self, view: &mut View, thread: ThreadId, address: u64) -> Result<()> {
        let place = view.space().place(address);
        let arrival =
            *self.arrivals.entry((thread, place)).and_modify(|count| *count += 1).or_insert(1);
        let Some(op) = self
            .watched_at(view, address)
            .map(|watched| watched.op(view, thread))
            .transpose()?
            .flatten()
        else {
            return Ok(());
        };
        let nth =
            *self.counts.entry((thread, op.place)).and_modify(|count| *count += 1).or_insert(1);
        let site = self.count_occurrence(view, thread)?;
        let halves = [Some((op, false)), (op.kind == Kind::Load).then(|| (op.store(), true))];
        let observed = |(op, split): (Op, bool)| Observation {
            thread,
            op,
            nth,
            site: Rc::clone(&site),
            delayed: false,
            stop: Preemption { place, nth: arrival, split },
            turn: 0,
            threads: 0,
        };
        self.pending.insert(thread, halves.into_iter().flatten().map(observed).collect());
        if nth >= MAX_ARRIVALS && self.window.is_none() { view.unobserve(address) } else { Ok(()) }
    }
}

impl<P: Policy> Policy for Observer<'_, P> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.inner.choose(view)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        if !self.has_begun() {
            return self.inner.review(view, point);
        }
        self.watch_new_modules(view)?;
        let thread = view.running();
        let pc = view.pc(thread)?;
        // A slice can end on an address before the watch there has been reported.
        let unreported = point != Point::Begun
            && self.watched_at(view, pc).is_some()
            && !view.is_in_call()
            && !view.thread(thread).told_of_watch;
        let at_sync =
            view.space().sync_function_at(pc).is_some() && view.space().runtime_at(pc).is_none();
        // Between an interposer and its function, the operation has not begun.
        if point != Point::Begun && !at_sync {
            self.happen(view, thread, 2);
        }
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
            Point::BeforeCall(call) if is_visible_call(call.number) => {
                drop(self.count_occurrence(view, thread)?)
            }
            Point::AfterCall(call)
                if view.creates_thread(&call) || call.number == libc::SYS_sched_yield =>
            {
                drop(self.count_occurrence(view, thread)?)
            }
            Point::Begun => {}
            _ if at_sync => {}
            _ => self.occurrence = None,
        }
        if let Point::Watch(_) = point {
            self.seen = self.seen.filter(|seen| seen.0 != thread);
        }
        let decision = self.inner.review(view, point)?;
        match decision {
            Decision::Go if view.space().runtime_at(pc).is_none() => self.happen(view, thread, 2),
            Decision::Split
                if self.pending.get(&thread).is_some_and(|halves| halves.len() == 2) =>
            {
                self.happen(view, thread, 1)
            }
            _ => {}
        }
        Ok(decision)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        if !slice.end.is_preemption() && slice.end != End::Spinning {
            self.happen(view, slice.thread, 2);
        }
        self.inner.closed(view, slice, address)?;
        if let Some(window) = self.window.as_mut().filter(|window| window.preemptions > 0) {
            window.preemptions -= u64::from(slice.end.is_preemption());
            if window.preemptions > 0 {
                return Ok(());
            }
            self.watch_new_modules(view)?;
            if slice.end != End::BeforeCall {
                self.see(view, slice.thread, address)?;
            }
            if matches!(slice.end, End::Split { .. }) {
                self.pending
                    .entry(slice.thread)
                    .or_default()
                    .retain(|half| half.op.kind != Kind::Load);
            }
        }
        if slice.end.is_preemption() {
            slice.occurrence = self.occurrence.or(slice.occurrence);
            self.pending
                .entry(slice.thread)
                .or_default()
                .iter_mut()
                .for_each(|event| event.delayed = true);
        }
        Ok(())
    }
}
