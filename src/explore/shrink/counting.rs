//! Counting each thread's arrivals at the places where a schedule preempts.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::arch::SYSTEM_CALL_LENGTH;
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::explore::profile::{Arrival, Knowledge, Probes};
use crate::explore::watched::Watched;
use crate::policy::PerMemory;
use crate::schedule::{Place, ThreadId};

/// A thread's nth arrival at a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Occasion {
    pub thread: ThreadId,
    pub place: Place,
    pub nth: u64,
}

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
    /// Arrivals of interest, and what each has acted on once it has come.
    pub noted: Vec<(Occasion, Option<u64>)>,
}

impl Counts {
    pub fn new(
        knowledge: Arc<Knowledge>,
        probes: Probes,
        places: impl Iterator<Item = Place>,
        noted: &[Occasion],
    ) -> Self {
        let places = places.chain(noted.iter().map(|occasion| occasion.place));
        let noted = noted.iter().map(|&occasion| (occasion, None)).collect();
        let places = places.collect::<BTreeSet<Place>>().into_iter().zip(0..).collect();
        let (modules, log, indices, counts) = Default::default();
        Self { knowledge, probes, places, modules, log, indices, counts, noted }
    }

    /// Plants what can be planted, which in a new program begins at its first call. Returns the place
    /// of that call, if it is one of them.
    pub fn plant(&mut self, view: &mut SliceView) -> Result<Option<Place>> {
        if *self.modules.current(view) == 0 && !view.is_in_call() {
            Ok(None)
        } else {
            self.plant_now(view)
        }
    }

    /// The same, for a program that has not made a call or run any code of its own.
    pub fn plant_now(&mut self, view: &mut SliceView) -> Result<Option<Place>> {
        let (known, modules) = (self.modules.current(view), view.space().modules().len());
        if std::mem::replace(known, modules) == modules {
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
            .filter_map(|&place| {
                let address = view.space().address_of(place)?;
                let is_noted = self.noted.iter().any(|(occasion, _)| occasion.place == place);
                Some((address, is_noted.then(|| Watched::at(view.space(), address)).flatten()))
            })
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
        for Arrival { site, values } in self.log.drain(..) {
            let Some((site, index)) =
                site.and_then(|site| Some((site as usize, self.indices[site as usize]?)))
            else {
                continue;
            };
            own[index] += 1;
            let now = Occasion {
                thread: view.running(),
                place: self.probes.sites()[site].place,
                nth: own[index],
            };
            for (_, value) in self.noted.iter_mut().filter(|(occasion, _)| *occasion == now) {
                *value = Some(values[0]);
            }
        }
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
