//! Telling whether a thread that keeps ticking or yielding gets anywhere.
//!
//! The engine finds spins where the clock stands still. This is for the others, and its answer
//! depends only on the program's state, so a policy that uses it stays deterministic.

use crate::engine::SliceView;
use crate::error::Result;

/// The states at this many points in a row are compared, so a spin is found if one round of it has
/// fewer.
const LOOK: usize = 24;

#[derive(Default)]
pub struct SpinWatch {
    states: Vec<u64>,
    /// Registers, stack and variables have repeated, so the heap is now compared too.
    deep: bool,
}

impl SpinWatch {
    /// Whether the running thread has been in exactly this state since the look began.
    pub fn repeats(&mut self, view: &mut SliceView) -> Result<bool> {
        let state = if self.deep { view.deep_fingerprint()? } else { view.state_fingerprint()? };
        // Two ticks can follow each other with nothing changed but the place.
        let state = state ^ view.current().map_or(Ok(0), |thread| view.pc(thread))?;
        let repeats = self.states.contains(&state);
        if repeats && self.deep {
            return Ok(true);
        }
        self.states.push(state);
        if repeats || self.states.len() == LOOK {
            (self.states, self.deep) = (Vec::new(), repeats);
        }
        Ok(false)
    }

    /// How many ticks to allow until the next call: one during a look, else `between`.
    pub fn ticks(&self, between: u64) -> u64 {
        if self.states.is_empty() && !self.deep { between } else { 1 }
    }
}
