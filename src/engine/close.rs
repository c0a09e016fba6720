//! Ending a slice and writing it down, and the entries that end a schedule.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::journal::Journal;
use super::policy::Policy;
use super::position::SliceEnd;
use super::slice_view::SliceView;
use super::{Engine, Phase};
use crate::arch::abi;
use crate::error::Result;
use crate::machine::EndReason;
use crate::model::Owners;
use crate::schedule::{
    Clock, End, Ending, Entry, Finding, Header, Outcome, Schedule, Site, Slice, ThreadId, Turn,
};

/// A slice's check takes three bytes in the file. The whole run's check has all 64 bits.
const SLICE_CHECK: u32 = 0xff_ffff;

/// The child processes whose crashes are reported. The first are the likeliest causes.
const MAX_CRASHES: usize = 2;

impl SliceView<'_> {
    /// The slice so far, were it to end like this, and the address of its site.
    fn so_far(&mut self, journal: &mut Journal, end: End) -> Result<(Slice, u64)> {
        let thread = self.running();
        let mut address = match self.thread(thread).pending_call() {
            Some((_, registers)) => registers.pc(),
            None => self.pc(thread)?,
        };
        let mut clock = self.clock();
        // The page's code takes one way when it records and another when it replays.
        if matches!(end, End::Reached { .. }) && (abi::PAGE..abi::UNFILTERED_END).contains(&address)
        {
            (clock, address) = self.slice.anchor;
        }
        let site = self.site_number(journal, address, end)?;
        Ok((self.until(clock, end, site), address))
    }

    fn until(&mut self, clock: Clock, end: End, site: u32) -> Slice {
        let (batch, slice) = (self.executor().context().batch_so_far(), &self.slice);
        Slice {
            thread: slice.thread,
            woken_by: slice.woken_by,
            timed_out: slice.timed_out,
            signal: slice.signal,
            inputs: slice.tape.inputs.iter().cloned().chain(batch).collect(),
            span: clock - slice.start,
            end,
            site,
            check: Some(slice.tape.check as u32 & SLICE_CHECK),
            occurrence: None,
            seconds: 0,
        }
    }

    /// The number of the site at which the slice ends. A new one is written down.
    fn site_number(&mut self, journal: &mut Journal, address: u64, end: End) -> Result<u32> {
        if !journal.is_kept() {
            return Ok(0);
        }
        let thread = self.running();
        let label =
            if end == End::Exited && !matches!(self.slice.ends_process, Some(Outcome::Signal(_))) {
                Some("exit")
            } else {
                self.slice.label
            };
        let is_replaying = self.view.machine.state.replaying;
        // A recording has told its sites apart already, which saves unwinding the stack.
        let key =
            match self.slice.recorded.as_ref().filter(|slice| slice.end == end && is_replaying) {
                Some(recorded) => ([address, recorded.site.into(), u64::MAX, 0], None),
                None => (self.site_key(thread, address)?, label),
            };
        journal.site_number(key, || {
            let mut site =
                Site { place: self.space().place(address), ..self.site_for(thread, key.0)? };
            if let Some(label) = label {
                (site.operation, site.variable) = (label.to_owned(), String::new());
            }
            Ok(site)
        })
    }

    /// Whether the thread has done nothing at all.
    fn is_empty(&self, slice: &Slice, address: u64) -> bool {
        let stood_still = match slice.end {
            End::Reached { hits: 1 } => address == self.slice.anchor.1,
            End::BeforeCall => !self.view.machine.watches().moved,
            end => end == End::Blocked,
        };
        stood_still
            && slice.span == Clock::default()
            && !self.slice.tape.progressed
            && slice.signal.is_none()
    }

    fn write_down(
        &mut self,
        journal: &mut Journal,
        policy: &mut dyn Policy,
        mut slice: Slice,
        address: u64,
    ) -> Result<()> {
        policy.closed(self, &mut slice, address)?;
        let machine = &mut self.view.machine;
        machine.state.check =
            xxh3_64_with_seed(&self.slice.tape.check.to_le_bytes(), machine.state.check);
        machine.world.count_slice(&slice);
        journal.write_slice(slice, machine.roughly_now())
    }
}

impl Engine {
    fn slice_and_journal(&mut self) -> Option<(SliceView<'_>, &mut Journal)> {
        let Phase::Inside(slice) = &mut self.phase else { return None };
        Some((SliceView { view: &mut self.view, slice }, &mut self.journal))
    }

    pub(super) fn write_news(&mut self) -> Result<()> {
        self.view.machine.news.drain(..).try_for_each(|entry| self.journal.write(&entry))
    }

    fn leave_slice(&mut self, continuing: Option<ThreadId>) {
        self.phase = Phase::Between { continuing };
        self.view.machine.world.end_slice();
    }

    pub(super) fn close(&mut self, policy: &mut dyn Policy, ending: SliceEnd) -> Result<()> {
        let Some((mut open, journal)) = self.slice_and_journal() else { return Ok(()) };
        let (thread, end) = (open.running(), ending.end);
        open.executor().context().close_batch();
        open.executor().cancel_spin_check()?;
        if matches!(end, End::Reached { .. }) {
            open.executor().withhold_as_recorded();
        }
        open.slice.goal.map_or(Ok(()), |goal| open.view.machine.lift(goal, Owners::SLICE))?;
        let (slice, address) = open.so_far(journal, end)?;
        let (is_empty, entering) = (open.is_empty(&slice, address), open.thread(thread).entering());
        if let Some((call, registers)) = entering {
            open.view.machine.park(thread, &call, &registers)?;
        }
        if !is_empty || open.view.machine.state.replaying {
            open.write_down(journal, policy, slice, address)?;
        }
        if end == End::Exited && journal.is_kept() && open.options().isolated {
            let name = open.given_name(thread);
            open.view.names.insert(thread, name);
        }
        let ends_process = open.slice.ends_process;
        if let Some(outcome) = ends_process
            .filter(|outcome| outcome.is_crash() && open.view.crashes.len() < MAX_CRASHES)
        {
            let report = open.report(thread)?;
            open.view.crashes.push((outcome, report));
        }
        self.leave_slice(ending.goes_on.then_some(thread));
        if let Some(outcome) = ends_process {
            let machine = &mut self.view.machine;
            machine.dying = Some((thread, outcome));
            // At the prompt, the user gets to look at it first.
            return if machine.options.survives_interrupt { Ok(()) } else { machine.bury() };
        }
        match (end, entering) {
            (End::Exited, Some((call, _))) => self.view.machine.retire(thread, &call),
            (End::Finished, Some((call, _))) if self.outcome().is_none() => {
                self.view.machine.run_out(thread, &call)
            }
            _ => Ok(()),
        }
    }

    /// Ends the slice where the thread stands, at the user's wish.
    pub fn switch_now(&mut self, policy: &mut dyn Policy) -> Result<()> {
        let Some(mut slice) = self.slice() else {
            self.phase = Phase::Between { continuing: None };
            return Ok(());
        };
        let end = slice.executor().end_exactly_here()?;
        self.close(policy, end.into())
    }

    /// Something else has ended the process. The slice is kept as far as its last call.
    pub(super) fn note_death(&mut self, policy: &mut dyn Policy, outcome: Outcome) -> Result<()> {
        self.view.machine.give_up(outcome, EndReason::Killed);
        self.write_news()?;
        let Some((mut open, journal)) = self.slice_and_journal() else { return Ok(()) };
        // Its stack can no longer be read, so the site has only its place.
        let (clock, address) = open.slice.anchor;
        let site =
            journal.add_site(Site { place: open.space().place(address), ..Site::default() })?;
        let slice = Slice { check: None, ..open.until(clock, End::Reached { hits: 1 }, site) };
        open.write_down(journal, policy, slice, address)?;
        self.leave_slice(None);
        Ok(())
    }

    /// Writes the outcome, and with it why the run counts as a failure. Returns the schedule's header.
    pub fn close_journal(&mut self, finding: Option<Finding>) -> Result<Option<Header>> {
        for entry in self.last_entries(finding)? {
            self.journal.write(&entry)?;
        }
        self.journal.close()?;
        Ok(self.journal.header.take())
    }

    fn last_entries(&mut self, mut finding: Option<Finding>) -> Result<Vec<Entry>> {
        let outcome = self.outcome().unwrap_or(Outcome::Stopped);
        if outcome == Outcome::Deadlock && self.journal.is_kept() {
            finding.get_or_insert_default().waits = self.witnesses()?;
        }
        let is_whole = self.current().is_none() && outcome != Outcome::Signal(libc::SIGKILL as u8);
        let ending = Ending { outcome, check: is_whole.then_some(self.check()) };
        let finding = finding.map(|finding| Entry::Finding(Box::new(finding)));
        Ok(finding.into_iter().chain([Entry::Ending(ending)]).collect())
    }

    /// The run so far, from a journal that is in memory. The run can go on afterwards.
    pub fn history(&mut self, finding: Option<Finding>) -> Result<Schedule> {
        let mut last = Vec::new();
        if let Some((mut open, journal)) = self.slice_and_journal() {
            let end = open.executor().end_exactly_here()?;
            last.push(Entry::Turn(Turn::Slice(open.so_far(journal, end)?.0)));
        }
        last.extend(self.last_entries(finding)?);
        self.journal.schedule_with(&last)
    }
}
