//! Drawing the choices of each run that are not its order of threads.
//!
//! A choice that is settled at the start needs a new snapshot, with its probes. So runs come in *spells* that share those
//! choices, and every other spell has the usual ones.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::found::Found;
use super::trace::Trace;
use crate::core::choice::{Draw, Random};
use crate::core::time::SECOND;
use crate::core::{Buffering, Kind, Op, ThreadId};
use crate::schedule::{Freedom, Freedoms, Variation};

const CPUS: [u64; 8] = [1, 2, 3, 4, 8, 8, 16, 32];
/// A spell has this many runs, and one more for so many probes. One with the usual choices has some times as many, so that
/// planting the probes takes about a third of a search.
const LEAST_SPELL: u64 = 4;
const PROBES_PER_RUN: u64 = 100;
const USUAL_SPELL: u64 = 5;
/// One run in so many has each of the choices that come later.
const NOW_AND_THEN: u64 = 4;
/// A load counts as passing a store if it is within so many steps after it.
const REACH: usize = 4;
const MAX_STORES: usize = 256;

/// New choices for the start of a run that lasts about this long, on top of `usual`.
pub fn at_start(
    usual: Variation,
    kinds: Freedoms,
    length: Duration,
    random: &mut Random,
) -> Variation {
    let draw = |kind: Freedom, random: &mut Random| match kind {
        Freedom::Cpus => random.pick(&CPUS).unwrap_or(1),
        // A second ends during the run, and mostly early in it.
        Freedom::Clock if random.one_in(2) => {
            SECOND - 1 - random.below((length.as_nanos() as u64).min(SECOND - 1))
        }
        Freedom::Clock => SECOND - random.any_size(SECOND / 2 - 1),
        _ => 1 + random.below(u32::MAX.into()),
    };
    let varied = Freedom::AT_START.into_iter().filter(|&kind| kinds.has(kind));
    varied.fold(usual, |variation, kind| variation.with(kind, draw(kind, random)))
}

pub struct Varier {
    usual: Variation,
    kinds: Freedoms,
    seed: u64,
    /// The spells so far, the runs that are left of the last, and its choices.
    spells: u64,
    left: u64,
    start: Variation,
    /// The places of stores that a load may pass to some effect, with how often a run comes there.
    stores: BTreeMap<u64, u64>,
}

impl Varier {
    pub fn new(usual: Variation, kinds: Freedoms, seed: u64) -> Self {
        Self {
            usual,
            kinds,
            seed,
            spells: 0,
            left: LEAST_SPELL,
            start: usual,
            stores: BTreeMap::new(),
        }
    }

    /// For a run that others are copied from: only choices that cost no stop, and need no other snapshot.
    pub fn for_trunk(&self, random: &mut Random) -> Variation {
        self.with_new_bytes(self.usual, random)
    }

    fn with_new_bytes(&self, mut variation: Variation, random: &mut Random) -> Variation {
        if self.kinds.has(Freedom::Random) {
            variation[Freedom::Random] =
                variation.at_start()[Freedom::Random] | random.word() << 32;
        }
        variation
    }

    pub fn next(&mut self, found: &Found, random: &mut Random) -> (Variation, Buffering) {
        if self.left == 0 {
            let (is_concurrent, length) = (
                found.has_concurrency(),
                found.first_pass.as_ref().map_or(Duration::MAX, |pass| pass.length),
            );
            self.spells += 1;
            let is_usual = is_concurrent && self.spells.is_multiple_of(2);
            self.left = if is_concurrent {
                (LEAST_SPELL + found.knowledge.sites / PROBES_PER_RUN)
                    * if is_usual { USUAL_SPELL } else { 1 }
            } else {
                1
            };
            self.start = match is_usual {
                true => self.usual,
                false => at_start(
                    self.usual,
                    self.kinds,
                    length.min(Duration::from_secs(1)),
                    &mut Random::new(!self.seed, self.spells),
                ),
            };
        }
        self.left -= 1;
        let mut variation = self.with_new_bytes(self.start, random);
        for kind in [Freedom::Wakeups, Freedom::Transfers] {
            if self.kinds.has(kind) && random.one_in(NOW_AND_THEN) {
                let thread =
                    ThreadId::from_index(random.below(found.progress.size.threads.into()) as usize);
                let most = random.any_size(16);
                variation[kind] = Variation::occasion(thread, 1 + random.below(most) as u32);
            }
        }
        let store = self
            .stores
            .iter()
            .nth(random.below(self.stores.len() as u64) as usize)
            .filter(|_| random.one_in(NOW_AND_THEN));
        (
            variation,
            store.map_or(Buffering::default(), |(&place, &count)| {
                Buffering::at(place, random.any_size(count))
            }),
        )
    }

    /// Looks for a store and then a load of another address, where another thread loads the first and stores the second.
    pub fn learn(&mut self, trace: &Trace) {
        if !self.kinds.has(Freedom::Memory) {
            return;
        }
        // Up to two threads that write each object, and that read it.
        let mut users = FxHashMap::<(u64, bool), [ThreadId; 2]>::default();
        for (thread, op) in trace.ops.iter().filter(|(_, op)| op.contends()) {
            for writes in [true, false]
                .into_iter()
                .filter(|&writes| if writes { op.writes() } else { op.kind != Kind::Write })
            {
                let known = users.entry((op.object, writes)).or_insert([*thread; 2]);
                known[1] = if known[0] == *thread { known[1] } else { *thread };
            }
        }
        let has_rival = |thread: ThreadId, op: &Op, writes: bool| {
            users.get(&(op.object, writes)).is_some_and(|known| *known != [thread; 2])
        };
        let (mut unfenced, mut counts) =
            (FxHashMap::<ThreadId, Vec<Op>>::default(), FxHashMap::<u64, u64>::default());
        for &(thread, op) in &trace.ops {
            let stores = unfenced.entry(thread).or_default();
            match op.kind {
                Kind::Write if has_rival(thread, &op, false) && stores.len() < REACH => {
                    stores.push(op)
                }
                Kind::Read | Kind::Load if has_rival(thread, &op, true) => {
                    stores
                        .extract_if(.., |store| store.object != op.object)
                        .for_each(|store| *counts.entry(store.place).or_default() += 1);
                }
                Kind::Write | Kind::Read | Kind::Load | Kind::Resume => {}
                _ => stores.clear(),
            }
        }
        self.stores.extend(counts);
        while self.stores.len() > MAX_STORES {
            self.stores.pop_last();
        }
    }
}
