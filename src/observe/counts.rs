//! Counting each thread's arrivals at the places where a schedule preempts.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::knowledge::Knowledge;
use super::probes::Probes;
use super::step::Arrival;
use super::stream::Stream;
use crate::arch::SYSTEM_CALL_LENGTH;
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::policy::PerMemory;
use crate::schedule::{End, Place};

pub struct Counts {
    pub stream: Stream,
    places: BTreeSet<Place>,
    /// How many modules have had their probes.
    modules: PerMemory<usize>,
    /// Arrivals of interest, and what each has acted on once it has come.
    pub noted: Vec<(Arrival, Option<u64>)>,
}

impl Counts {
    pub fn new(
        knowledge: Arc<Knowledge>,
        probes: Probes,
        places: impl Iterator<Item = Place>,
        noted: &[Arrival],
    ) -> Self {
        Self {
            stream: Stream::new(probes, knowledge),
            places: places.chain(noted.iter().map(|arrival| arrival.place)).collect(),
            modules: PerMemory::default(),
            noted: noted.iter().map(|&arrival| (arrival, None)).collect(),
        }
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
        let call = view.thread(view.running()).entering();
        let call = call.map(|(_, registers)| registers.pc() - SYSTEM_CALL_LENGTH);
        let missed = call.filter(|&call| self.stream.probes.number_of(view, call).is_none());
        let is_noted = |place: Place| self.noted.iter().any(|(arrival, _)| arrival.place == place);
        self.stream.add_steps(view, self.places.iter().copied(), is_noted)?;
        let site = missed.and_then(|call| self.stream.probes.number_of(view, call));
        Ok(site.map(|site| self.stream.add_missed(view, site)))
    }

    /// To be called at each point. Returns the place that the thread has stopped at, if it is one of them.
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Option<Place>> {
        let site = self.stream.review(view, point)?;
        self.note(view);
        Ok(self.plant(view)?.or(site.map(|site| self.stream.sites()[site as usize].place)))
    }

    pub fn closed(&mut self, view: &mut SliceView, end: End, address: u64) {
        self.stream.closed(view, end, address);
        self.note(view);
    }

    fn note(&mut self, view: &SliceView) {
        for (Arrival { thread, place, nth }, value) in &mut self.noted {
            let has_come = *thread == view.running() && self.stream.count(*thread, *place) >= *nth;
            if has_come && value.is_none() {
                let is_there = |site: u32| self.stream.sites()[site as usize].place == *place;
                let mut own = self.stream.arrivals().iter();
                let found = own.find(|step| step.nth == *nth && step.site.is_some_and(is_there));
                *value = found.map(|step| step.values[0]);
            }
        }
    }
}
