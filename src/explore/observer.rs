//! Watching the operations on shared memory in a run that another policy steers.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::knowledge::Knowledge;
use super::op::{Kind, Op, Watched};
use crate::engine::{Choice, Engine, Point, Policy, SiteKey, Verdict};
use crate::error::Result;
use crate::schedule::{End, Place, Site, Slice, ThreadId};

/// An address is observed for this many arrivals of a thread.
const MAX_ARRIVALS: u64 = 1500;

#[derive(Clone)]
pub struct Event {
    pub thread: ThreadId,
    pub op: Op,
    /// How many times the thread has done this at this place, this one included.
    pub nth: u64,
    pub site: Rc<Site>,
    /// The thread was preempted just before it.
    delayed: bool,
}

/// Sites, worked out once each.
#[derive(Default)]
pub struct Sites(FxHashMap<SiteKey, Rc<Site>>);

impl Sites {
    pub fn of(&mut self, engine: &mut Engine, thread: ThreadId) -> Result<Rc<Site>> {
        let pc = engine.pc(thread)?;
        let key = engine.site_key(thread, pc)?;
        if let Some(site) = self.0.get(&key) {
            return Ok(Rc::clone(site));
        }
        Ok(Rc::clone(self.0.entry(key).or_insert(Rc::new(engine.site(thread)?))))
    }
}

pub struct Observer<'a, P> {
    pub inner: P,
    shared: &'a BTreeSet<Place>,
    watched: FxHashMap<u64, Watched>,
    modules: usize,
    sites: Sites,
    counts: FxHashMap<(ThreadId, u64), u64>,
    /// By thread, line, operation and variable: what a rebuild does not change.
    occurrences: FxHashMap<(ThreadId, Site), u64>,
    /// What each preempted thread will do first.
    pending: FxHashMap<ThreadId, Vec<Event>>,
    /// The occurrence of the operation that the running thread stands before.
    occurrence: Option<u64>,
    /// An arrival that has been seen before its watch was reported.
    seen: Option<(ThreadId, u64)>,
    pub events: Vec<Event>,
}

impl<'a, P: Policy> Observer<'a, P> {
    pub fn new(inner: P, shared: &'a BTreeSet<Place>) -> Self {
        let (watched, sites, counts, occurrences, pending, events) = Default::default();
        Self {
            inner,
            shared,
            watched,
            modules: 0,
            sites,
            counts,
            occurrences,
            pending,
            occurrence: None,
            seen: None,

            events,
        }
    }

    /// Counts the running thread's arrival at its present site.
    fn count_occurrence(&mut self, engine: &mut Engine, thread: ThreadId) -> Result<Rc<Site>> {
        let site = self.sites.of(engine, thread)?;
        let meaning =
            Site { place: Place::default(), frame: Place::default(), ..Site::clone(&site) };
        self.occurrence = Some(
            *self.occurrences.entry((thread, meaning)).and_modify(|count| *count += 1).or_insert(1),
        );
        Ok(site)
    }

    fn see(&mut self, engine: &mut Engine, thread: ThreadId, address: u64) -> Result<()> {
        let Some(op) = self
            .watched
            .get(&address)
            .map(|watched| watched.op(engine, thread))
            .transpose()?
            .flatten()
        else {
            return Ok(());
        };
        let nth =
            *self.counts.entry((thread, op.place)).and_modify(|count| *count += 1).or_insert(1);
        let site = self.count_occurrence(engine, thread)?;
        let halves = [Some(op), (op.kind == Kind::Load).then(|| op.store())];
        self.pending.insert(
            thread,
            halves
                .into_iter()
                .flatten()
                .map(|op| Event { thread, op, nth, site: Rc::clone(&site), delayed: false })
                .collect(),
        );
        if nth >= MAX_ARRIVALS { engine.unobserve(address) } else { Ok(()) }
    }
}

impl<P: Policy> Policy for Observer<'_, P> {
    fn choose(&mut self, engine: &mut Engine) -> Result<Choice> {
        self.inner.choose(engine)
    }

    fn review(&mut self, engine: &mut Engine, point: Point) -> Result<Verdict> {
        let Some(thread) = engine.current() else { return Ok(Verdict::Go) };
        if engine.threads().len() > 1
            && std::mem::replace(&mut self.modules, engine.space.modules().len()) != self.modules
        {
            self.watched = Watched::standard(&engine.space)
                .into_iter()
                .chain(Knowledge::watched(self.shared, &engine.space))
                .collect();
            self.watched.keys().try_for_each(|&address| engine.observe(address))?;
        }
        let pc = engine.pc(thread)?;
        // A slice can end on an address before the watch there has been reported.
        let unreported = point != Point::Begun
            && self.watched.contains_key(&pc)
            && !engine.is_in_call()
            && !engine.has_told_of_watch(thread);
        let at_sync =
            engine.space.sync_function_at(pc).is_some() && engine.space.runtime_at(pc).is_none();
        // Between an interposer and its function, the operation has not begun.
        if point != Point::Begun && !at_sync {
            self.events.append(self.pending.entry(thread).or_default());
        }
        match point {
            Point::Watch(address)
                if self.watched.contains_key(&address) && self.seen != Some((thread, address)) =>
            {
                self.see(engine, thread, address)?
            }
            _ if unreported => {
                self.see(engine, thread, pc)?;
                self.seen = Some((thread, pc));
            }
            Point::BeforeCall(call) if crate::engine::is_visible_call(call.number) => {
                drop(self.count_occurrence(engine, thread)?)
            }
            Point::AfterCall(call)
                if engine.creates_thread(&call) || call.number == libc::SYS_sched_yield =>
            {
                drop(self.count_occurrence(engine, thread)?)
            }
            Point::Begun => {}
            _ if at_sync => {}
            _ => self.occurrence = None,
        }
        if let Point::Watch(_) = point {
            self.seen = self.seen.filter(|seen| seen.0 != thread);
        }
        let verdict = self.inner.review(engine, point)?;
        let pending = self.pending.entry(thread).or_default();
        match verdict {
            Verdict::Go if engine.space.runtime_at(pc).is_none() => self.events.append(pending),
            Verdict::Split if pending.len() == 2 => self.events.push(pending.remove(0)),
            _ => {}
        }
        Ok(verdict)
    }

    fn closed(&mut self, engine: &mut Engine, slice: &mut Slice, address: u64) -> Result<()> {
        self.inner.closed(engine, slice, address)?;
        if slice.end.is_preemption() {
            slice.occurrence = self.occurrence.or(slice.occurrence);
            self.pending
                .entry(slice.thread)
                .or_default()
                .iter_mut()
                .for_each(|event| event.delayed = true);
        } else if slice.end != End::Spinning {
            self.events.append(self.pending.entry(slice.thread).or_default());
        }
        Ok(())
    }
}

/// The two conflicting operations that come in one order in the run that passes and in the other in
/// the run that fails, as they come in the latter. One that the failure has prevented comes last.
pub fn deciding_pair(failing: &[Event], passing: &[Event]) -> Option<[Event; 2]> {
    let identity = |event: &Event| (event.thread, event.op.place, event.nth);
    let positions: FxHashMap<_, usize> =
        failing.iter().enumerate().map(|(index, event)| (identity(event), index)).collect();
    let mut by_word: FxHashMap<u64, Vec<&Event>> = FxHashMap::default();
    let mut flipped = Vec::new();
    for later in passing.iter().filter(|event| event.op.size > 0) {
        let words = later.op.object >> 3..=(later.op.object + later.op.size - 1) >> 3;
        if let Some(&now_first) = positions.get(&identity(later)) {
            let earlier = words
                .clone()
                .filter_map(|word| by_word.get(&word))
                .flat_map(|events| events.iter().rev().take(200));
            for &earlier in earlier.filter(|earlier| {
                earlier.thread != later.thread && earlier.op.conflicts_with(&later.op)
            }) {
                let now_second = positions.get(&identity(earlier)).copied().unwrap_or(usize::MAX);
                flipped.extend(
                    (now_first < now_second).then_some((now_first, now_second, later, earlier)),
                );
            }
        }
        words.for_each(|word| by_word.entry(word).or_default().push(later));
    }
    // An access in the user's own code says more than a lock, or than a library's bookkeeping.
    let dullness = |event: &Event| {
        4 * u8::from(!event.op.is_access())
            + u8::from(
                event.site.place != event.site.frame
                    && event.op.kind != Kind::Free
                    && event.site.variable.is_empty(),
            )
    };
    let culprit = failing.last().map(|event| event.thread);
    let rank = |&(first, second, a, b): &(usize, usize, &Event, &Event)| {
        (
            dullness(a) + dullness(b),
            !failing.get(second).is_some_and(|event| event.delayed),
            Some(a.thread) != culprit && Some(b.thread) != culprit,
            first,
            second,
        )
    };
    flipped.into_iter().min_by_key(rank).map(|(.., first, second)| [first.clone(), second.clone()])
}

/// Where the runs have no such pair, because the failing one does what the other never did: the last
/// operation of the failing run that conflicts with an earlier one of another thread.
pub fn last_conflict(failing: &[Event]) -> Option<[Event; 2]> {
    let recent = &failing[failing.len().saturating_sub(6 * MAX_ARRIVALS as usize)..];
    let with_earlier = |(index, second): (usize, &Event)| {
        let conflicts = |first: &&Event| {
            first.thread != second.thread
                && first.op.conflicts_with(&second.op)
                && first.op.is_access() == second.op.is_access()
        };
        Some([recent[..index].iter().rfind(conflicts)?.clone(), second.clone()])
    };
    let mut pairs = recent.iter().enumerate().rev().filter_map(with_earlier);
    pairs.clone().find(|pair| pair[1].op.is_access()).or_else(|| pairs.next())
}
