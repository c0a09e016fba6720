//! Counting each thread's arrivals at the places where a schedule preempts.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::arch::SYSTEM_CALL_LENGTH;
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::explore::profile::{Arrival, Knowledge, Probes};
use crate::policy::PerMemory;
use crate::schedule::{Place, ThreadId};

pub struct Counts {
    knowledge: Arc<Knowledge>,
    probes: Probes,
    places: FxHashMap<Place, usize>,
    /// How many modules have had their probes.
    modules: PerMemory<usize>,
    log: Vec<Arrival>,
    /// For each site, the index of its place. Each program that is run has sites of its own.
    indices: Vec<Option<usize>>,
    /// By thread, and then by that index.
    counts: Vec<Vec<u64>>,
}

impl Counts {
    pub fn new(
        knowledge: Arc<Knowledge>,
        probes: Probes,
        places: impl Iterator<Item = Place>,
    ) -> Self {
        let places = places.collect::<BTreeSet<Place>>().into_iter().zip(0..).collect();
        let (modules, log, indices, counts) = Default::default();
        Self { knowledge, probes, places, modules, log, indices, counts }
    }

    /// Plants what can be planted, which in a new program begins at its first call. Returns the place
    /// of that call, if it is one of them.
    pub fn plant(&mut self, view: &mut SliceView) -> Result<Option<Place>> {
        let (known, modules) = (self.modules.current(view), view.space().modules().len());
        if (*known == 0 && !view.is_in_call()) || std::mem::replace(known, modules) == modules {
            return Ok(None);
        }
        let call = view
            .thread(view.running())
            .entering()
            .map(|(_, registers)| registers.pc() - SYSTEM_CALL_LENGTH);
        let missed = call.filter(|&call| self.probes.number_of(view, call).is_none());
        let mut steps: Vec<_> = self
            .places
            .keys()
            .filter_map(|&place| Some((view.space().address_of(place)?, None)))
            .collect();
        steps.sort_unstable_by_key(|(address, _)| *address);
        self.probes.add_steps(view, steps)?;
        let site = missed.and_then(|call| self.probes.number_of(view, call));
        self.log.extend(site.map(|_| Arrival { site, values: [0; 3] }));
        self.catch_up(view);
        Ok(site.map(|site| self.probes.sites()[site as usize].place))
    }

    /// To be called at each point. Returns the place that the thread has stopped at, if it is one of them.
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Option<Place>> {
        let site = self.probes.review(view, &self.knowledge, point, &mut self.log)?;
        self.catch_up(view);
        Ok(self.plant(view)?.or(site.map(|site| self.probes.sites()[site as usize].place)))
    }

    pub fn catch_up(&mut self, view: &mut SliceView) {
        Probes::read_log(view, &mut self.log);
        let new = &self.probes.sites()[self.indices.len()..];
        self.indices.extend(new.iter().map(|site| self.places.get(&site.place).copied()));
        self.counts.resize(view.threads().len(), Vec::new());
        let own = &mut self.counts[view.running().index()];
        own.resize(self.places.len(), 0);
        self.log
            .drain(..)
            .filter_map(|arrival| self.indices[arrival.site? as usize])
            .for_each(|index| own[index] += 1);
    }

    pub fn arrivals(&self, thread: ThreadId, place: Place) -> u64 {
        self.places
            .get(&place)
            .and_then(|&index| self.counts.get(thread.index())?.get(index).copied())
            .unwrap_or(0)
    }

    /// Whether the arrival at which the running thread stands has been counted.
    pub fn includes_present(view: &SliceView, address: u64) -> bool {
        let thread = view.thread(view.running());
        if view.has_step_probe(address) {
            thread.probed_at == Some(address)
        } else {
            thread.told_of_watch
        }
    }
}
