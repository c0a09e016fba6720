//! Taking in a finished run: what it has shown of the program, and whether its failure counts.

use super::batches::Searching;
use std::sync::Arc;
use std::time::Duration;

use super::failure::Verdict;
use super::found::{FailedRun, Pass};
use super::limits::Limits;
use super::plan::{Role, RunPlan};
use super::runner::Runner;
use super::tree::{self, Tree};
use super::worker::Finished;
use crate::core::Pace;
use crate::core::window::{Coasting, Window};
use crate::error::Result;
use crate::schedule::Freedom;

impl Searching<'_> {
    fn runner(&self, limits: Limits) -> Result<Runner> {
        let mut judge = self.search.judge.clone();
        judge.reference = self.found.reference;
        Runner::new(&self.search.setup, judge, Limits { deadline: None, ..limits })
    }

    /// Only a failure on real threads counts. If they do not show it, the fault is ours, and the search keeps to them.
    fn on_real_threads(&self, run: Finished) -> Result<Finished> {
        let real = self.runner(run.plan.limits)?.on_real_threads(&run)?;
        let differs = !matches!(real.verdict, Verdict::Failed(_) | Verdict::Interrupted);
        let needs_tasks = differs.then(|| "it behaves differently on one".to_owned());
        Ok(Finished {
            needs_tasks,
            verdict: real.verdict,
            bug: real.bug,
            output: real.output,
            result: real.result,
            ..run
        })
    }

    /// Tells of a failure at once, and then replays it. One that does not repeat ends nothing.
    fn examine(&mut self, run: FailedRun, limits: Limits, work: u64) -> Result<()> {
        if self.found.unconfirmed.is_none() {
            self.watcher.found(run.number, &run.bug)?;
        }
        match run.bug.confirm(&self.runner(limits)?)? {
            Ok(bug) => {
                self.watcher.improved(&bug)?;
                self.found.failure = Some(FailedRun { bug, ..run });
                if self.search.wants_a_pass && self.found.progress.survivors == 0 {
                    self.try_without_preemption(work)?;
                }
            }
            Err(why) => {
                self.found.unconfirmed_runs += 1;
                self.found.unconfirmed.get_or_insert((run, why));
            }
        }
        Ok(())
    }

    /// Even the first run preempts a long loop, and so may fail where a native run passes.
    fn try_without_preemption(&mut self, failed_at: u64) -> Result<()> {
        let limits = Limits { deadline: None, ..self.search.limits(&self.found.knowledge) };
        // A long program's loops may wait for each other thousands of times.
        let is_long = tree::is_long(&self.found.knowledge);
        let pace = if is_long {
            Pace::Fixed { patience: 16, quantum: u32::MAX }
        } else {
            Pace::UNPREEMPTED
        };
        let window =
            if is_long { Window::ending(4 * failed_at + tree::FIRST_TRUNK) } else { Window::NONE };
        let plan = RunPlan {
            role: Role::Trunk,
            may_cut: is_long,
            coasting: Coasting::default(),
            max_delay: Some(Duration::ZERO),
            variation: Some(self.search.setup.variation),
            reference: self.found.reference,
            ..RunPlan::new(&self.found.knowledge, limits, pace, window)
        };
        let run = self.runner(limits)?.run_quickly(plan)?;
        let has_failed = matches!(run.verdict, Verdict::Failed(_));
        // A signal preempts a thread too, but at no racing instruction in a run without steps.
        let passes_plainly = has_failed
            && run.has_async_signals
            && self.search.run_plainly(&self.found.knowledge)?.verdict == Verdict::Passed;
        self.found.fails_unpreempted = has_failed && !passes_plainly;
        self.found.progress.survivors += u64::from(run.verdict == Verdict::Cut || passes_plainly);
        self.learn(run)
    }

    pub(super) fn learn(&mut self, mut run: Finished) -> Result<()> {
        let is_first = self.is_wanted(&run) && self.found.failure.is_none();
        if is_first {
            self.found.progress.failed_after = Some(self.began.elapsed());
            if run.plan.variation.is_some_and(|variation| variation != self.search.setup.variation)
            {
                run = self
                    .runner(run.plan.limits)?
                    .with_usual_choices(run, self.search.setup.variation)?;
            }
        }
        if is_first && run.bug.is_none() {
            let (role, verdict, work) = (run.plan.role, &run.verdict, run.found.spent.work);
            tracing::info!(?role, ?verdict, work, "run {} has failed on one task", run.plan.number);
            run = self.on_real_threads(run)?;
        }
        if run.verdict == Verdict::Interrupted {
            self.found.progress.cut_short = true;
            return Ok(());
        }
        let Finished { plan, verdict, took, asks, switches, found, .. } = &run;
        tracing::info!(role = ?plan.role, steps = found.steps, work = found.spent.work, from = plan.window.from, asks, ?took, ?verdict, switches, "run {}:", plan.number);
        if run.verdict == Verdict::Cut
            && run.found.printed > self.loud.as_ref().map_or(0, |(most, _)| *most)
        {
            self.loud = Some((run.found.printed, run.plan.clone()));
        }
        self.tree.learn(&run);
        self.varier.learn(&run.trace);
        self.aims.learn(&run.trace);
        let (is_wanted, found) = (self.is_wanted(&run), &mut self.found);
        found.progress.runs += 1;
        let size = &mut found.progress.size;
        self.profile_wanted |= run.tally.threads > size.threads && !run.plan.role.is_profile();
        (size.threads, size.processes) =
            (size.threads.max(run.tally.threads), size.processes.max(run.tally.processes));
        found.progress.count(&run.trace);

        found.progress.switches += run.own_switches;
        found.orders.add(&run.trace.ops);
        if matches!(run.verdict, Verdict::Passed | Verdict::Cut) {
            found.suspects.add(&run.trace.suspects, &run.plan);
        }
        found.has_coasted |= run.found.has_coasted;
        found.cut_loops |= run.found.has_guessed && run.plan.is_systematic();
        found.has_async_signals |= run.has_async_signals;
        found.copied_fifo = found.copied_fifo.take().or(run.copied_fifo.take());
        found.facts.append(&mut run.facts);
        found.unwatched_code.extend(run.unwatched_code.drain(..));
        if !run.trace.ops.is_empty() || run.plan.is_systematic() {
            self.planner.learn(run.plan.number, &run.trace);
        }
        let note = |why: &String| {
            format!(
                "the program runs on real threads, which is slower than on one kernel task: {why}"
            )
        };
        run.notes.extend(
            run.needs_tasks.as_ref().filter(|_| found.knowledge.needs_tasks.is_none()).map(note),
        );
        if run.has_effects {
            run.notes.push(
                "the program changes files, ports or other things that its runs share, so they are made one at a time"
                    .to_owned(),
            );
        }
        self.one_at_a_time |= run.has_effects;
        for note in run.notes.drain(..) {
            found.notes.extend(Some(note).filter(|note| !found.notes.contains(note)));
        }
        let has_passed = run.verdict == Verdict::Passed;
        let knowledge = Arc::make_mut(&mut found.knowledge);
        knowledge.has_only_cut_runs = (knowledge.has_only_cut_runs || run.verdict == Verdict::Cut)
            && knowledge.spent.is_none()
            && !has_passed;
        // A failure could not be made again from the same start.
        run.needs_tasks = run.needs_tasks.or(run.has_effects.then(String::new));
        if knowledge.needs_tasks.is_none() && run.needs_tasks.is_some() {
            (knowledge.needs_tasks, self.tree) = (run.needs_tasks.take(), Tree::default());
        }
        let has_new_code = !run.plan.role.is_profile()
            && run.found.entered.iter().any(|place| !knowledge.entered.contains(place));
        self.profile_wanted |= has_new_code || !run.found.escaping.is_subset(&knowledge.escaping);
        knowledge.absorb(&run.found, has_passed);
        if self.search.vary.has(Freedom::Signals) {
            knowledge.add_steps_in_libc(&run.in_libc);
        }
        self.longest_pass =
            self.longest_pass.max(if has_passed { run.took } else { Duration::ZERO });
        let progress = &mut found.progress;
        match &run.verdict {
            Verdict::Starved(at) => {
                (progress.starved, found.starved_at) = (progress.starved + 1, Some(at.clone()))
            }
            Verdict::TooSlow | Verdict::Interrupted => {
                progress.too_slow += 1;
                progress.overdue +=
                    u64::from(run.plan.knowledge.spent.is_some() && self.search.timeout.is_none());
            }
            Verdict::Cut => progress.cut += 1,
            Verdict::Passed | Verdict::Failed(_) => progress.judged += 1,
        }
        let has_searched =
            matches!(run.verdict, Verdict::Passed | Verdict::Failed(_) | Verdict::Cut);
        progress.searched +=
            u64::from(has_searched && !matches!(run.plan.role, Role::FirstProfile | Role::Trunk));
        if run.verdict == Verdict::Passed {
            (progress.passes, progress.survivors) = (progress.passes + 1, progress.survivors + 1);
            found.reference.get_or_insert(run.result);
            found.first_pass.get_or_insert(Pass {
                outcome: run.result.0,
                output: run.output,
                length: run.virtual_time,
            });
        } else if let Some(bug) = run.bug.filter(|_| is_wanted) {
            found.longest_failure =
                found.longest_failure.max(run.took.saturating_add(run.virtual_time));
            if found.failure.is_none() {
                self.examine(
                    FailedRun { number: run.plan.number, bug, took: run.took },
                    run.plan.limits,
                    run.found.spent.work,
                )?;
            }
        }
        Ok(())
    }
}
