//! Breakpoints that count their hits.
//!
//! An epoch lasts from one move of the running thread's clock, or from the start of its slice, to
//! the next. A position's `hits` counts arrivals within an epoch, so a watch can name a position only
//! if it was there when the epoch began.

use rustc_hash::FxHashMap;

use super::Engine;
use crate::error::Result;
use crate::tracee::Breakpoint;

/// Who wants a breakpoint. Several can want the same one.
const POLICY: u8 = 1;
pub(super) const SPIN_CHECK: u8 = 2;
/// An instruction that is emulated.
pub(super) const EMULATED: u8 = 4;
/// Where a condition wait that was woken for no reason returns.
pub(super) const RETURN: u8 = 8;
/// A policy that only looks on, wrapped around another.
const OBSERVER: u8 = 16;
pub(super) const REPORTED: u8 = POLICY | OBSERVER;

#[derive(Clone, Copy)]
struct Watch {
    owners: u8,
    /// The first epoch that it has seen all of.
    since: u64,
}

#[derive(Clone, Default)]
pub(super) struct Watches {
    planted: FxHashMap<u64, Watch>,
    epoch: u64,
    /// The thread has run an instruction in this epoch.
    pub moved: bool,
    /// It has only taken single steps, so every arrival has been seen.
    pub stepped: bool,
    hits: FxHashMap<u64, u64>,
}

impl Watches {
    pub fn owners(&self, address: u64) -> u8 {
        self.planted.get(&address).map_or(0, |watch| watch.owners)
    }

    pub fn addresses(&self) -> Vec<u64> {
        let mut addresses: Vec<u64> = self.planted.keys().copied().collect();
        addresses.sort_unstable();
        addresses
    }

    /// Counts an arrival. Returns the hits in this epoch, if they have all been seen.
    pub fn arrive(&mut self, address: u64) -> Option<u64> {
        let complete = self.stepped || self.planted.get(&address)?.since <= self.epoch;
        let hits = self.hits.entry(address).or_insert(0);
        *hits += 1;
        complete.then_some(*hits)
    }

    /// True if the breakpoint is new.
    fn add(&mut self, address: u64, owner: u8) -> bool {
        let since = self.epoch + u64::from(self.moved);
        let watch = self.planted.entry(address).or_insert(Watch { owners: 0, since });
        let new = watch.owners == 0;
        watch.owners |= owner;
        new
    }

    /// True if the breakpoint has gone.
    fn remove(&mut self, address: u64, owner: u8) -> bool {
        let Some(watch) = self.planted.get_mut(&address) else { return false };
        watch.owners &= !owner;
        watch.owners == 0 && self.planted.remove(&address).is_some()
    }
}

impl Engine {
    /// `pc` is where the epoch begins, if the thread still stands there.
    pub(super) fn begin_epoch(&mut self, pc: Option<u64>) {
        let watches = &mut self.model.watches;
        watches.epoch += 1;
        (watches.moved, watches.stepped) = (pc.is_none(), pc.is_some());
        watches.hits.clear();
        watches.hits.extend(pc.map(|pc| (pc, 1)));
        self.running_mut().hits = pc.map(|_| 1);
    }

    pub(super) fn plant(&mut self, breakpoint: Breakpoint, owner: u8) -> Result<()> {
        if self.model.watches.add(breakpoint.address, owner) {
            self.target.plant(breakpoint)
        } else {
            Ok(())
        }
    }

    pub(super) fn lift(&mut self, address: u64, owner: u8) -> Result<()> {
        if self.model.watches.remove(address, owner) { self.target.lift(address) } else { Ok(()) }
    }

    /// Reports [`super::Point::Watch`] whenever a thread comes to this address.
    pub fn watch(&mut self, address: u64) -> Result<()> {
        self.plant(Breakpoint::at(address), POLICY)
    }

    /// A watch for the running thread, at the present reading of its clock: a replay breakpoint.
    pub fn watch_position(&mut self, address: u64) -> Result<()> {
        let thread = self.running().thread;
        let state = self.thread(thread);
        let clock = state.armed.map(|(pointer, _)| (pointer, state.clock.ticks));
        self.plant(Breakpoint { address, thread: Some(thread), clock }, POLICY)
    }

    pub fn unwatch(&mut self, address: u64) -> Result<()> {
        self.lift(address, POLICY)
    }

    /// A watch that [`Self::unwatch`] does not take away.
    pub fn observe(&mut self, address: u64) -> Result<()> {
        self.plant(Breakpoint::at(address), OBSERVER)
    }

    pub fn unobserve(&mut self, address: u64) -> Result<()> {
        self.lift(address, OBSERVER)
    }

    /// Whether a watch at the address where the thread stands has been reported for this arrival.
    pub fn has_told_of_watch(&self, thread: crate::schedule::ThreadId) -> bool {
        self.thread(thread).told_of_watch
    }

    /// Like [`Self::watch`] for each of many sorted addresses.
    pub fn watch_all(&mut self, sorted: &[u64]) -> Result<()> {
        let watches = &mut self.model.watches;
        let new: Vec<u64> =
            sorted.iter().copied().filter(|&address| watches.add(address, POLICY)).collect();
        self.target.plant_all(&new)
    }

    /// Like [`Self::watch_all`], for code that is known not to have run in this epoch.
    pub fn watch_unvisited(&mut self, sorted: &[u64]) -> Result<()> {
        let moved = std::mem::take(&mut self.model.watches.moved);
        let planted = self.watch_all(sorted);
        self.model.watches.moved = moved;
        planted
    }

    /// Takes away every watch of the policy's.
    pub fn unwatch_everything(&mut self) -> Result<()> {
        self.unwatch_all(&self.model.watches.addresses())
    }

    pub fn unwatch_all(&mut self, sorted: &[u64]) -> Result<()> {
        let watches = &mut self.model.watches;
        let gone: Vec<u64> =
            sorted.iter().copied().filter(|&address| watches.remove(address, POLICY)).collect();
        self.target.lift_all(&gone)
    }
}
