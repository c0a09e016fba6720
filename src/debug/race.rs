//! Going to the first of the operations that decide a failure.

use super::run::{Moment, Run};
use super::timeline::{Stop, StopCause, Timeline};
use crate::arch::abi;
use crate::error::{Error, Result};
use crate::schedule::{Circumstances, End, Witness};

/// Recognises the arrivals of a thread at one operation.
struct ArrivalFinder<'w> {
    witness: &'w Witness,
    /// The thread is on its way through an interposer. `None` until it has been looked at.
    is_entering: Option<bool>,
}

impl ArrivalFinder<'_> {
    /// Where the interposer of the operation begins, and the real function that it jumps to.
    fn interposer(&self, run: &Run) -> Option<(u64, u64)> {
        let Witness { thread, site, .. } = self.witness;
        let space = run.engine.space_of(*thread);
        space.preload().filter(|preload| Some(preload.index) == site.place.module)?;
        let entry = space.interposer(&site.operation)?;
        let slot = space.instruction(entry + abi::TICK.len() as u64)?.fixed_operand()?;
        Some((entry, run.engine.procfs_of(*thread).word(slot)?))
    }

    /// The moment, if the run stands before the operation, or between its load and its store.
    fn look(&mut self, run: &mut Run) -> Result<Option<Moment>> {
        let &Witness { thread, ref site, .. } = self.witness;
        let is_split = run.engine.current().is_none()
            && matches!(run.policy.inner.last, Some((last, End::Split { .. })) if last == thread);
        if !run.has_thread(thread) || (!is_split && run.engine.current() != Some(thread)) {
            return Ok(None);
        }
        let pc = run.engine.pc(thread)?;
        let Some((entry, real)) = self.interposer(run) else {
            let address = run.engine.space_of(thread).address_of(site.place);
            address.into_iter().for_each(|address| run.add_breakpoint(address));
            return if address == Some(pc) { run.moment() } else { Ok(None) };
        };
        // A debugger never sees an interposer. libc's own calls of the real function pass none, and do not count.
        run.add_breakpoint(entry);
        run.add_breakpoint(real);
        let is_entering = self.is_entering.get_or_insert(pc == real);
        *is_entering |= pc == entry;
        let moment = if *is_entering && pc == real { run.moment()? } else { None };
        *is_entering &= moment.is_none();
        Ok(moment)
    }
}

impl Timeline<'_> {
    /// A schedule of format 1 does not say which time round its operation matters. Then it is the last.
    pub(super) fn go_to_race(&mut self) -> Result<Stop> {
        let first =
            self.schedule.finding.as_ref().and_then(|finding| finding.pair.first().cloned());
        let first =
            first.ok_or_else(|| Error::new("This schedule names no deciding operations."))?;
        let (origin, Circumstances { switch, round, .. }) = (self.here, &first.circumstances);
        if *switch == 0 { self.go_to_start() } else { self.go_to_switch(*switch) }?;
        let mut finder = ArrivalFinder { witness: &first, is_entering: None };
        let (mut last, mut rounds) = (None, 0);
        while self.run()?.end().is_none() {
            let moment = finder.look(self.run()?)?;
            if moment.is_some() && moment != last {
                (last, rounds) = (moment, rounds + 1);
            }
            if *round > 0 && (rounds == *round || self.run()?.policy.inner.switch > *switch) {
                break;
            } else if self.is_interrupted() {
                return self.stop(StopCause::Interrupted, None);
            }
            self.advance(u64::MAX, false)?;
        }
        let Some(last) = last else {
            self.here = origin;
            self.return_here()?;
            return Err(Error::new(
                "The first deciding operation is not in the debugged process, or not in this run.",
            ));
        };
        self.seek(last)?;
        self.stop(StopCause::Arrived, Some(first.thread))
    }
}
