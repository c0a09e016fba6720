//! Counting each thread's arrivals at the places where a schedule preempts.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::engine::{Point, SliceView, View};
use crate::error::Result;
use crate::explore::profile::{Arrival, Knowledge, Probes};
use crate::schedule::{Place, ThreadId};

pub struct Counts {
    knowledge: Arc<Knowledge>,
    probes: Probes,
    /// The places whose modules have not been loaded yet.
    unplanted: Vec<Place>,
    modules: usize,
    log: Vec<Arrival>,
    /// By thread, and then by site.
    counts: Vec<Vec<u64>>,
}

impl Counts {
    pub fn new(
        knowledge: Arc<Knowledge>,
        probes: Probes,
        places: impl Iterator<Item = Place>,
    ) -> Self {
        let unplanted = places.collect::<BTreeSet<Place>>().into_iter().collect();
        Self { knowledge, probes, unplanted, modules: 0, log: Vec::new(), counts: Vec::new() }
    }

    /// Plants what can be planted. The first time, the running thread must be at a call.
    pub fn plant(&mut self, view: &mut SliceView) -> Result<()> {
        if std::mem::replace(&mut self.modules, view.space().modules().len()) == self.modules {
            return Ok(());
        }
        let mut steps = Vec::new();
        self.unplanted.retain(|&place| {
            view.space().address_of(place).map(|address| steps.push((address, None))).is_none()
        });
        self.probes.add_steps(view, steps)
    }

    /// To be called at each point. Returns the place that the thread has stopped at, if it is one of them.
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Option<Place>> {
        let site = self.probes.review(view, &self.knowledge, point, &mut self.log)?;
        self.catch_up(view);
        self.plant(view)?;
        Ok(site.map(|site| self.probes.sites()[site as usize].place))
    }

    pub fn catch_up(&mut self, view: &mut SliceView) {
        Probes::read_log(view, &mut self.log);
        self.counts.resize(view.threads().len(), Vec::new());
        let own = &mut self.counts[view.running().index()];
        own.resize(self.probes.sites().len(), 0);
        self.log
            .drain(..)
            .filter_map(|arrival| arrival.site)
            .for_each(|site| own[site as usize] += 1);
    }

    pub fn arrivals(&self, view: &View, thread: ThreadId, place: Place) -> u64 {
        let site =
            view.space().address_of(place).and_then(|address| self.probes.number_of(address));
        site.and_then(|site| self.counts.get(thread.index())?.get(site as usize).copied())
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
