//! Breakpoints that count their hits.
//!
//! An epoch lasts from one move of the running thread's clock, or from the start of its slice, to
//! the next. A position's `hits` counts arrivals within an epoch, so a watch can name a position only
//! if it was there when the epoch began.

use rustc_hash::FxHashMap;

use crate::tracee::Breakpoint;

bitflags::bitflags! {
    /// Who wants a breakpoint. Several can want the same one.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Owners: u8 {
        const POLICY = 1;
        /// A policy that only looks on, wrapped around another.
        const OBSERVER = 1 << 1;
        /// The check for a spin, which waits for the thread to come round.
        const SPIN_CHECK = 1 << 2;
        /// An instruction that is emulated.
        const EMULATED = 1 << 3;
        /// Where a condition wait that was woken for no reason returns.
        const RETURN = 1 << 4;
        /// A policy, until the slice ends.
        const SLICE = 1 << 5;
        /// The owner of the run, which is a debugger.
        const DEBUGGER = 1 << 6;
    }
}

impl Owners {
    /// Whether the policy is told when a thread comes to the breakpoint.
    pub fn is_reported(self) -> bool {
        self.intersects(Self::POLICY | Self::OBSERVER | Self::SLICE | Self::DEBUGGER)
    }
}

#[derive(Clone, Copy)]
pub struct Watch {
    breakpoint: Breakpoint,
    owners: Owners,
    /// The first epoch that it has seen all of.
    since: u64,
}

#[derive(Clone, Default)]
pub struct Watches {
    planted: FxHashMap<u64, Watch>,
    epoch: u64,
    /// The thread has run an instruction in this epoch.
    pub moved: bool,
    /// It has only taken single steps, so every arrival has been seen.
    pub stepped: bool,
    hits: FxHashMap<u64, u64>,
}

impl Watches {
    /// `pc` is where the epoch begins, if the thread still stands there.
    pub fn begin_epoch(&mut self, pc: Option<u64>) {
        self.epoch += 1;
        (self.moved, self.stepped) = (pc.is_none(), pc.is_some());
        self.hits.clear();
        self.hits.extend(pc.map(|pc| (pc, 1)));
    }

    /// Those that a forked child has too: the ones that are not about a moment of one thread.
    pub fn inherited(&self) -> Self {
        let lasting = Owners::POLICY | Owners::OBSERVER | Owners::EMULATED;
        let kept = self.planted.iter().filter(|(_, watch)| {
            watch.owners.intersects(lasting) && watch.breakpoint.thread.is_none()
        });
        let planted = kept.map(|(&address, watch)| {
            (address, Watch { owners: watch.owners & lasting, since: 0, ..*watch })
        });
        Self { planted: planted.collect(), ..Self::default() }
    }

    pub fn owners(&self, address: u64) -> Owners {
        self.planted.get(&address).map_or(Owners::empty(), |watch| watch.owners)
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

    /// The arrivals at an address in this epoch.
    pub fn hits(&self, address: u64) -> u64 {
        self.hits.get(&address).copied().unwrap_or(0)
    }

    /// Counts arrivals that a probe has seen in the place of the watch.
    pub fn add_hits(&mut self, address: u64, arrivals: u64) {
        *self.hits.entry(address).or_insert(0) += arrivals;
    }

    /// Takes a watch away for a while, in which something else counts its arrivals.
    pub fn set_aside(&mut self, address: u64) -> Option<Watch> {
        self.planted.remove(&address)
    }

    pub fn take_back(&mut self, watch: Watch) -> Breakpoint {
        self.planted.insert(watch.breakpoint.address, watch);
        watch.breakpoint
    }

    /// True if the breakpoint is new.
    pub fn add(&mut self, breakpoint: Breakpoint, owner: Owners) -> bool {
        let since = self.epoch + u64::from(self.moved);
        let watch = self.planted.entry(breakpoint.address).or_insert(Watch {
            breakpoint,
            owners: Owners::empty(),
            since,
        });
        let new = watch.owners.is_empty();
        watch.owners |= owner;
        new
    }

    /// True if the breakpoint has gone.
    pub fn remove(&mut self, address: u64, owner: Owners) -> bool {
        let Some(watch) = self.planted.get_mut(&address) else { return false };
        watch.owners &= !owner;
        watch.owners.is_empty() && self.planted.remove(&address).is_some()
    }
}
