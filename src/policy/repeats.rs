//! Telling whether a thread that keeps stopping at one place gets anywhere.
//!
//! The answer depends only on the program's state, so a policy that uses it stays deterministic.

use rustc_hash::FxHashMap;

use crate::engine::SliceView;
use crate::error::Result;

/// The places that are kept. A loop that waits has far fewer.
const MAX_PLACES: usize = 1024;

/// A thread's stops at one place and object, since it found this value there.
#[derive(Clone, Copy, Default)]
struct Stops {
    value: u64,
    times: u32,
    /// A fingerprint from the last of them.
    state: Option<u64>,
    /// Registers, stack and variables have repeated, so that fingerprint covers the heap too.
    deep: bool,
    /// And that has repeated as well.
    spins: bool,
}

/// One thread's stops.
#[derive(Clone, Default)]
pub struct Repeats(FxHashMap<(u64, u64), Stops>);

impl Repeats {
    /// Counts a stop of the running thread, at a place and an object that holds `value`. If it `compares`,
    /// says whether the whole program is as it was at the last such stop, once that is known.
    pub fn compare(
        &mut self,
        view: &mut SliceView,
        at: (u64, u64),
        value: u64,
        compares: bool,
    ) -> Result<Option<bool>> {
        if self.0.len() > MAX_PLACES {
            self.0.clear();
        }
        let stops = self.0.entry(at).or_default();
        if stops.value != value {
            *stops = Stops { value, ..Stops::default() };
        }
        stops.times += 1;
        // The state is compared after 2 and 3 rounds, 4 and 5, 8 and 9, and so on.
        let looks = stops.state.is_some() || (stops.times > 1 && stops.times.is_power_of_two());
        let fingerprint =
            || if stops.deep { view.deep_fingerprint() } else { view.state_fingerprint() };
        let state = (looks && compares).then(fingerprint).transpose()?;
        let looks_same = state.is_some() && state == stops.state;
        let is_same = looks_same && stops.deep;
        let differs = state.is_some() && stops.state.is_some() && !looks_same;
        (stops.state, stops.deep) = match stops.state {
            _ if looks_same && !stops.deep => (Some(view.deep_fingerprint()?), true),
            Some(_) if !looks_same => (None, false),
            _ => (state, stops.deep),
        };
        // Another thread has changed something, which says nothing against this one.
        if std::mem::replace(&mut stops.spins, is_same) && !is_same {
            stops.times = 1;
        }
        Ok((is_same || differs).then_some(is_same))
    }
}
