//! Choosing the steps of a long run at which the strategy is asked.
//!
//! Asking takes a stop, and passing a step takes nanoseconds. So each site gets a share of the run's
//! stops, spread at random over all its arrivals: one that is reached twice stops both times, and one
//! that is reached a million times can stop at any of them. In a short run every step is a stop,
//! for as long as there are two threads.

use rustc_hash::FxHashSet;

use crate::core::choice::{Draw, Random};
use crate::engine::SliceView;
use crate::observe::{Discoveries, Knowledge, ProbeSite, RARE, Stream};
use crate::policy::PerMemory;
use crate::schedule::Place;

/// A long run has this many stops, times a power of two up to 8. Few make it quick, and many make it
/// try more at once, so each run draws its own.
const LEAST_STOPS: u64 = 24;
/// A site may stop this often before anything is known about it, and in a short run.
const USUAL_SHARE: u64 = 48;
/// A site gets this many shares if holding a thread up there could give an order that has not been seen.
const WANTED_SHARES: u64 = 4;
/// A bug often needs a switch just after a rare event, or two switches close together. So a stop at a
/// rare site, and one in so many others, is followed by stops at as many of the next steps.
const BURST: u64 = 4;

/// Just after a rare event, the running thread is held up at one stop in so many, whatever the strategy. No strategy
/// would pick the one stop that matters from among hundreds often enough.
const STOPS_PER_HOLD: u64 = 4;

/// The only thread that is left has nobody to switch to. It stops just often enough to be seen if it loops.
const STEPS_ALONE: u64 = 32;

pub struct Sampler {
    rng: Random,
    /// `None` in a short run.
    share: Option<u64>,
    wanted: FxHashSet<Place>,
    /// By site: the arrivals that were stops, or could not have been switches.
    covered: Vec<u64>,
    /// Every step is a stop so far, which takes no countdowns.
    stops_everywhere: bool,
    is_alone: bool,
    /// The same for now, because the strategy wants it.
    pub insists: bool,
    /// The sites before this one have their countdowns.
    armed: PerMemory<usize>,
    /// The steps of the burst that are still to come, and whether a rare event began it.
    burst: u64,
    follows_rare: bool,
}

/// The largest share with which these sites stop no more than `stops` times in all.
fn fair_share(visits: impl Iterator<Item = u64>, mut stops: u64) -> u64 {
    let mut visits: Vec<u64> = visits.collect();
    visits.sort_unstable();
    for (index, &count) in visits.iter().enumerate() {
        let share = stops / (visits.len() - index) as u64;
        if count > share {
            return share.max(1);
        }
        stops -= count;
    }
    visits.last().copied().unwrap_or(1)
}

impl Sampler {
    pub fn new(mut rng: Random, knowledge: &Knowledge) -> Self {
        let is_long = knowledge.has_long_runs();
        let share = is_long
            .then(|| fair_share(knowledge.visits.values().copied(), LEAST_STOPS << rng.below(4)));
        let wanted = if is_long { knowledge.orders.wanted() } else { FxHashSet::default() };
        Self {
            rng,
            share,
            wanted,
            covered: Vec::new(),
            stops_everywhere: !is_long,
            is_alone: false,
            insists: false,
            armed: PerMemory::default(),
            burst: 0,
            follows_rare: false,
        }
    }

    /// The arrivals up to a site's next stop.
    fn gap(&mut self, knowledge: &Knowledge, place: Place, so_far: u64) -> u64 {
        let expected = knowledge.visits.get(&place).copied().unwrap_or(0);
        let share = match self.share {
            Some(_) if so_far < RARE && knowledge.rare.contains(&place) => return 1,
            Some(share) => share * if self.wanted.contains(&place) { WANTED_SHARES } else { 1 },
            None => USUAL_SHARE.max(2 * expected),
        };
        let gap = match expected.max(so_far) {
            arrivals if arrivals <= share => 1,
            arrivals => 1 + self.rng.below(2 * arrivals / share),
        };
        let aim = knowledge.aims.range((place, so_far + 1)..(place, so_far + gap)).next();
        aim.map_or(gap, |(_, nth)| nth - so_far)
    }

    /// Gives the sites that are new their countdowns. They are taken in order of place, so that the
    /// draws do not depend on the order in which their probes were planted.
    pub fn arm(&mut self, view: &mut SliceView, knowledge: &Knowledge, sites: &[ProbeSite]) {
        self.covered.resize(sites.len(), 0);
        if self.stops_everywhere {
            return;
        }
        let known = std::mem::replace(self.armed.current(view), sites.len());
        let mut new: Vec<&ProbeSite> = sites[known..].iter().filter(|site| site.is_step).collect();
        new.sort_unstable_by_key(|site| site.place);
        let gaps: Vec<(u64, u64)> =
            new.iter().map(|site| (site.address, self.gap(knowledge, site.place, 0))).collect();
        view.set_countdowns(&gaps);
    }

    /// Takes in the running thread's latest arrivals.
    pub fn add(&mut self, stream: &Stream) {
        for site in stream.arrivals().iter().filter(|_| self.is_alone).filter_map(|step| step.site)
        {
            self.covered[site as usize] += 1;
        }
    }

    /// The running thread has stopped at a step.
    pub fn stopped(
        &mut self,
        view: &mut SliceView,
        knowledge: &Knowledge,
        stream: &Stream,
        number: u32,
    ) {
        let (sites, nth) = (stream.sites(), stream.total(number));
        let site = &sites[number as usize];
        self.covered[number as usize] += u64::from(!self.is_alone);
        let gap = self.gap(knowledge, site.place, nth);
        self.stops_everywhere &= gap == 1;
        if !self.stops_everywhere {
            self.arm(view, knowledge, sites);
            view.set_countdowns(&[(site.address, gap)]);
        }
        let is_rare = (nth <= RARE && knowledge.rare.contains(&site.place))
            || knowledge.aims.contains(&(site.place, nth));
        (self.burst, self.follows_rare) = match self.burst {
            _ if self.share.is_none() => (0, false),
            _ if is_rare => (BURST, true),
            0 if self.rng.one_in(4 * BURST) => (BURST, false),
            left => (left.saturating_sub(1), self.follows_rare),
        };
    }

    /// Whether another thread is to go next, if any can.
    pub fn holds_up(&mut self) -> bool {
        !self.insists && self.burst > 0 && self.follows_rare && self.rng.one_in(STOPS_PER_HOLD)
    }

    pub fn is_short(&self) -> bool {
        self.share.is_none()
    }

    /// At which step from here the running thread stops, whatever its site.
    pub fn steps_to_next_stop(&mut self, is_alone: bool) -> Option<u64> {
        self.is_alone = is_alone;
        let steps = if is_alone { STEPS_ALONE } else { 1 };
        self.stops_anywhere().then_some(steps)
    }

    /// Whether the next stop does not depend on the sites' countdowns.
    pub fn stops_anywhere(&self) -> bool {
        self.stops_everywhere || self.insists || self.burst > 0
    }

    pub fn report(&self, stream: &Stream, found: &mut Discoveries) {
        let counted =
            stream.sites().iter().zip(&self.covered).zip((0..).map(|site| stream.total(site)));
        for ((site, &stops), arrivals) in
            counted.filter(|((site, _), count)| site.is_step && *count > 0)
        {
            found.visits.push((site.place, arrivals));
            found.sampled.extend((stops < arrivals).then_some(site.place));
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn rare_sites_keep_all_their_stops_and_hot_ones_share_the_rest() {
        let share = |visits: &[u64], stops| super::fair_share(visits.iter().copied(), stops);
        assert_eq!(share(&[2, 1_000_000, 8, 70_000], 100), 45);
        assert_eq!((share(&[3, 5], 100), share(&[9; 200], 100)), (5, 1));
    }
}
