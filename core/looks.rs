//! When the engine must look at a run. Only it can skip time, end a run, prove that a loop changes nothing, and
//! find what has happened in the kernel. Its looks come by the run's own clock, ever more seldom while they find nothing.

use super::{Pace, Scheduler};

/// The rounds without any change after which loops that seem to wait for a sleep are put to the proof.
const SUSPICION: u64 = 128;
/// A proof takes five rounds of each loop, and is given up after this many stops for each thread.
const STOPS_PER_PROOF: u32 = 64;
const MOST_PROVED: usize = 16;

#[derive(Clone, Copy)]
pub(super) struct Looks {
    /// The work at which the next is due, and at which the run is to be cut short.
    pub next: u64,
    pub end: u64,
    /// The stops that are left for a proof. Meanwhile every probe is one.
    pub proofs: u32,
    /// When the next proof is worth trying: after so many idle rounds, or at this much work.
    suspicion: u64,
    proof_due: u64,
}

impl Looks {
    pub const START: Self =
        Self { next: 0, end: u64::MAX, proofs: 0, suspicion: SUSPICION, proof_due: 0 };
}

impl Scheduler {
    /// Whether the next decision is the engine's, if it comes within this much time.
    #[inline]
    pub fn is_look_due(&self, within: u64) -> bool {
        let (looks, liveness) = (&self.run.looks, &self.run.liveness);
        liveness.spent.work + within >= looks.next.min(looks.end)
            || self.run.now.saturating_add(within) >= self.run.next_timer
            || (looks.proofs > 0 || liveness.has_waited_long(within > 0))
    }

    /// Whether it has had its window, and the time after that.
    pub fn is_cut(&self) -> bool {
        self.run.liveness.spent.work >= self.run.looks.end
    }

    /// Lets it go on to its own end after all, in the quickest way.
    pub fn go_to_end(&mut self) {
        self.run.coasting.gap = 0;
        (self.run.window.is_last, self.run.looks.end) = (false, u64::MAX);
    }

    pub fn is_proving(&self) -> bool {
        self.run.looks.proofs > 0
    }

    fn begin_proof(&mut self) {
        self.run.looks.proofs = STOPS_PER_PROOF * self.ready.len().clamp(1, MOST_PROVED) as u32;
    }

    /// Begins a proof early, if all threads seem to wait for time to pass.
    #[inline]
    pub(super) fn suspect_spins(&mut self) {
        let has_deadline = || {
            self.sleepers.iter().any(|&thread| !self.is_harness(thread))
                || self.run.next_timer != u64::MAX
        };
        if self.run.liveness.idle_rounds >= self.run.looks.suspicion
            && (has_deadline() && !self.is_proving())
            && self.ready.iter().all(|&thread| self.threads.get(thread).account.seems_to_wait())
        {
            self.begin_proof();
        }
    }

    /// Takes in a stop of a proof: whether the program was as it had been there before, if that is known.
    pub fn weigh_proof(&mut self, is_same: Option<bool>) {
        let (work, looks) = (self.run.liveness.spent.work, &mut self.run.looks);
        match is_same {
            _ if looks.proofs == 0 => {}
            Some(true) => self.begin_proof(),
            None if looks.proofs > 1 => looks.proofs -= 1,
            _ => {
                (looks.proofs, looks.suspicion) = (0, looks.suspicion.saturating_mul(4));
                looks.proof_due = 4 * work;
            }
        }
    }

    /// The engine has looked. `all_loop` is as [`Rules::all_loop`](super::liveness::Rules::all_loop) has it.
    pub fn looked(&mut self, has_skipped: bool, all_loop: bool) {
        let (work, looks) = (self.run.liveness.spent.work, &mut self.run.looks);
        if has_skipped {
            if core::mem::take(&mut looks.proofs) > 0 {
                (looks.suspicion, looks.proof_due) = (SUSPICION, work);
            }
            self.run.liveness.idle_rounds = 0;
        }
        looks.next = work + ((work - self.run.liveness.skipped_at) / 8).max(Pace::QUANTUM.0.into());
        if all_loop && !has_skipped && looks.proofs == 0 && work >= looks.proof_due {
            self.begin_proof();
        }
    }
}
