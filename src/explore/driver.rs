//! The policy of a search. It puts each point of a stopped run to the core, and carries out what that decides.
//!
//! On real threads it gets every decision. Where threads share a task, the scheduler inside the program takes nearly
//! all of them in just the same way, and this gets the rest.

use std::sync::Arc;

use super::guide::Guide;
use super::host::{Stopped, kind_of};
use super::marks::rarest;
use super::pacer::{Core, Pacer};
use super::plan::{Role, RunPlan};
use super::sites::Sites;
use super::suspects::Suspect;
use super::trace::Trace;
use super::trials::TrialMode;
use crate::arch::Call;
use crate::arch::exchange::{Permit, number};
use crate::core::log::{BEGUN, CREATED, Entry, INTERRUPTED, LEFT, WOKE};
use crate::core::meetings::Meeting;
use crate::core::{self, Host, Kind, Leaving, Scheduler};
use crate::engine::{Choice, Decision, Point, Policy, SliceView, View};
use crate::error::Result;
use crate::machine::Arrivals;
use crate::observe::{Discoveries, Knowledge, Probes, Profile, Stream};
use crate::observe::{Panics, ProbeSite};
use crate::schedule::Place;
use crate::schedule::{Birth, End, Outcome, Slice, ThreadId};
use rustc_hash::FxHashMap;

/// Of the steps that a run ends with while one thread is alone, so many count towards its length.
const LONE_TAIL: u64 = 256;
/// A run that profiles only the start of a program ends after this much work, however few accesses it has logged.
const FIRST_STRETCH: u64 = 1 << 26;

/// All that a copy of a run takes over from its driver.
#[derive(Clone)]
pub struct Steering {
    pub pacer: Pacer,
    stream: Stream,
    pub panics: Panics,
    knowledge: Arc<Knowledge>,
    /// The arrivals of the running slice that the core has had.
    passed: Arrivals,
    /// A slice can end as it begins, by a fatal signal or in a call that blocks again.
    has_begun: bool,
    /// How many threads, and how many interruptions, there have been.
    born: usize,
    interruptions: u64,
    /// What the program had printed when its window opened.
    printed_before: u64,
    has_spun: bool,
    /// The last slice has ended in a way that may have let another thread's call finish unseen.
    may_have_closed: bool,
}

impl Steering {
    /// For a run that stands where its threads are about to begin.
    pub fn new(view: &View, plan: &RunPlan, probes: Probes, mode: TrialMode) -> Result<Self> {
        let core =
            Core::of(view, |memory| Scheduler::place(memory, plan.coasting, plan.limits.budget))?;
        let (mut pacer, knowledge) =
            (Pacer::new(core, &plan.knowledge, mode), Arc::clone(&plan.knowledge));
        pacer.catch_up(view);
        let (passed, has_begun, has_spun, may_have_closed) = Default::default();
        let (stream, printed_before) =
            (Stream::new(probes, Arc::clone(&knowledge)), view.output_bytes());
        let (born, interruptions) = (view.threads().len(), view.interruptions);
        Ok(Self {
            pacer,
            stream,
            panics: Panics::default(),
            knowledge,
            passed,
            has_begun,
            born,
            interruptions,
            printed_before,
            has_spun,
            may_have_closed,
        })
    }

    /// The same for a copy of the run that this one steers.
    pub fn for_copy(&self, view: &View) -> Result<Self> {
        let mut copy = self.clone();
        copy.pacer.core = Core::of(view, |memory| self.pacer.core.copy_to(memory))?;
        Ok(copy)
    }
}

pub struct Driver<'a> {
    pub steering: Steering,
    guide: Option<(&'a mut dyn Guide, Sites)>,
    profile: Option<Profile>,
    role: Role,
    is_systematic: bool,
    /// Whether it may end before the program does, whether it has, and what the program had printed since its window opened by then.
    may_cut: bool,
    pub is_cut: bool,
    printed: u64,
    /// The run's work at which the scheduler inside the program is to hand back.
    pub pause: u64,
    /// It ends as its running thread comes to this step.
    pub last_step: Option<u64>,
    /// The sites that that scheduler knows.
    sites_known: usize,
    entries: Vec<Entry>,
    trace: Trace,
    has_guessed: bool,
}

deref_to!(Driver<'_> => steering: Steering);

impl<'a> Driver<'a> {
    /// `is_new` says that the run has made no decision yet.
    pub fn new(
        mut steering: Steering,
        plan: &RunPlan,
        guide: Option<&'a mut dyn Guide>,
        is_new: bool,
    ) -> Self {
        let (pacer, course) = (&mut steering.pacer, &plan.course);
        pacer.bound_delay(plan.max_delay);
        pacer.core.run.buffering = plan.buffering;
        pacer.core.aim(plan.window, (plan.random, &course.strategy, &course.given));
        pacer.core.follow(&plan.script.switches, plan.script.naming, plan.script.records);
        if is_new {
            pacer.core.set_pace(plan.pace);
        }
        let (is_cut, printed, sites_known, entries, trace, has_guessed) = Default::default();
        Self {
            steering,
            guide: guide.map(|guide| (guide, Sites::default())),
            profile: (plan.role.is_profile() && !plan.script.is_used())
                .then(|| Profile::new(ThreadId::MAIN)),
            role: plan.role,
            is_systematic: plan.is_systematic(),
            may_cut: plan.may_cut,
            pause: u64::MAX,
            last_step: None,
            is_cut,
            printed,
            sites_known,
            entries,
            trace,
            has_guessed,
        }
    }

    /// Must come before the engine's first step under it.
    pub fn begin(&mut self, view: &mut SliceView, is_new: bool) -> Result<()> {
        if is_new {
            let entries = self.stream.probes.panic_entries(view);
            self.panics = Panics::watch(view, entries)?;
            (self.passed, self.has_begun) = (view.arrivals(), true);
            let thread = view.running();
            self.with_core(view, None, |core, host| core.begin(host, thread))?;
        }
        self.grant(view);
        Ok(())
    }

    /// What the run did, and what it has shown. `is_plain` remembers which accesses may be part of a data race.
    pub fn finish(
        mut self,
        view: &mut View,
        is_plain: &mut FxHashMap<Place, bool>,
    ) -> Result<(Trace, Discoveries)> {
        let Steering { pacer, stream, has_spun, panics, .. } = &mut self.steering;
        let core = &pacer.core;
        pacer.trials.settle(view, core.spent());
        let mut found = Discoveries {
            has_spun: *has_spun,
            has_guessed: self.has_guessed,
            spent: core.spent(),
            steps: core.run.steps.min(core.run.contested + LONE_TAIL),
            has_coasted: core.has_coasted() || view.retired_probes().next().is_some(),
            printed: self.printed,
            waits: std::mem::take(&mut pacer.trials.found),
            ..Discoveries::default()
        };
        found.waits.expired = core.run.expired;
        if let Some(mut profile) = self.profile {
            profile.flush(view, stream)?;
            profile.report(view, stream.sites(), &mut found);
        }
        found.entered = std::mem::take(&mut stream.probes.newly_entered);
        let race = |&Meeting { parties, step }: &Meeting| {
            let [first, second] = parties.map(|(thread, site)| {
                let ProbeSite { address, place, operand, .. } = stream.sites()[site as usize];
                let is_plain = *is_plain.entry(place).or_insert_with(|| {
                    operand.is_some() && view.space().plain_line(address).is_some()
                });
                is_plain.then_some((thread, place))
            });
            Some(Suspect::Race { parties: [first?, second?], step })
        };
        let panic =
            panics.uncollected().filter(|_| !self.is_cut).map(|panic| Suspect::Panic(panic.into()));
        let trace = Trace {
            suspects: core.meetings.iter().filter_map(race).chain(panic).collect(),
            ops: core.trace.to_vec(),
            choices: core.log().to_vec(),
            switches: core.taken.to_vec(),
            marks: if self.role == Role::Trunk {
                rarest(&core.marks, stream.sites(), view.space())
            } else {
                Vec::new()
            },
            ..self.trace
        };
        Ok((trace, found))
    }

    fn with_core<T>(
        &mut self,
        view: &mut View,
        running: Option<(ThreadId, crate::arch::Registers, bool)>,
        act: impl FnOnce(&mut Scheduler, &mut Stopped) -> T,
    ) -> Result<T> {
        let Steering { pacer, stream, .. } = &mut self.steering;
        let guide = self.guide.as_mut().map(|(guide, sites)| (&mut **guide, sites));
        let options = self.is_systematic.then_some(&mut self.trace.options);
        let mut host =
            Stopped { view, sites: stream.sites(), running, guide, options, result: Ok(()) };
        let answer = act(&mut pacer.core, &mut host);
        host.result.map(|()| answer)
    }

    /// Hands on what the running thread has counted and logged since the last point. `stop` is a step that has no probe.
    fn take_log(&mut self, view: &mut SliceView, stop: Option<Entry>) -> Result<()> {
        let (passed, mut entries) = (view.take_passed(), std::mem::take(&mut self.entries));
        entries.clear();
        entries.extend(view.drain_log());
        entries.extend(stop);
        let (now, before) = (view.arrivals(), std::mem::replace(&mut self.passed, view.arrivals()));
        let arrivals =
            (now.work - before.work, now.steps - before.steps + u64::from(stop.is_some()));
        self.pacer.catch_up(view);
        if !view.has_left() && (arrivals != (0, 0) || entries.len() > passed) {
            self.with_core(view, None, |core, host| {
                core.passed(host, arrivals, &entries[passed..])
            })?;
        }
        self.profile_entries(view, &entries)?;
        self.entries = entries;
        Ok(())
    }

    fn profile_entries(&mut self, view: &mut View, entries: &[Entry]) -> Result<()> {
        self.profile
            .as_mut()
            .map_or(Ok(()), |profile| profile.read(view, &mut self.steering.stream, entries))
    }

    /// Tells the profile and the guide whom the running thread's last call has made or woken.
    fn note_others(&mut self, view: &mut SliceView) -> Result<()> {
        let (parent, mut marks) = (view.running(), Vec::new());
        for child in (std::mem::replace(&mut self.born, view.threads().len())..self.born)
            .map(ThreadId::from_index)
        {
            marks.push(Entry::mark(CREATED, child.0.into()));
            if let Some((guide, _)) = &mut self.guide {
                guide.born(&Birth { parent, function: view.start_function_name(child) });
            }
        }
        if self.profile.is_some() {
            let is_woken = |&thread: &ThreadId| {
                view.thread(thread).wait().is_some_and(|wait| wait.woken_by == Some(parent))
            };
            marks.extend(
                view.runnable().filter(is_woken).map(|thread| Entry::mark(WOKE, thread.0.into())),
            );
        }
        self.profile_entries(view, &marks)
    }

    /// Whether a long run has had what it is for.
    fn is_over(&mut self, view: &View) -> bool {
        let (core, profile) = (&mut self.steering.pacer.core, self.profile.as_ref());
        let has_profile = profile.is_some_and(|profile| {
            profile.is_past_first_stretch() || core.spent().work > FIRST_STRETCH
        });
        if core.is_cut() {
            self.printed = view.output_bytes() - self.steering.printed_before;
            if !self.may_cut || view.has_effects() {
                core.go_to_end();
            }
        }
        core.is_cut()
            || (has_profile
                && self.may_cut
                && self.role != Role::WholeProfile
                && !view.has_effects())
    }

    /// Finds the threads that can run. If the core `looks` for the engine, applies the rules that only that can.
    fn survey(&mut self, view: &mut View, looks: bool) -> Result<()> {
        view.refresh(looks || std::mem::take(&mut self.may_have_closed))?;
        let applies_rules = looks || self.is_systematic;
        self.pacer.find_able(view, applies_rules);
        self.pacer.note_idling(view);
        if applies_rules || self.pacer.core.is_look_due(0) && view.current().is_none() {
            let has_skipped = self.pacer.apply_rules(view)?;
            let (rules, able) = self.pacer.core.rules_for_able();
            let all_loop = rules.all_loop(able) && !rules.reads_clock(able);
            self.steering.pacer.core.looked(has_skipped, all_loop && !self.is_systematic);
            if !self.pacer.core.is_proving() && !self.is_systematic {
                self.pacer.repeats.clear();
            }
            if view.outcome().is_none() && self.is_over(view) {
                self.is_cut = true;
                view.conclude(Outcome::Stopped);
            }
        }
        Ok(())
    }

    /// Notes what the core has picked.
    fn note_pick(&mut self, view: &mut View, picked: ThreadId) -> Result<()> {
        let Steering { pacer, .. } = &mut self.steering;
        pacer.core.run.next = Some(picked);
        // A run that keeps no schedule has no use for the places of its delays.
        if view.sharing().is_none() {
            pacer.delays.note(view, picked, &pacer.core.at_work)
        } else {
            Ok(())
        }
    }

    fn obey(&mut self, view: &mut View, decision: core::Decision) -> Result<Decision> {
        match decision {
            core::Decision::Go => Ok(Decision::Go),
            core::Decision::Switch(next) => self.note_pick(view, next).map(|()| Decision::Switch),
            core::Decision::Buffer(next, loads) => {
                self.note_pick(view, next).map(|()| Decision::Buffer(loads))
            }
            core::Decision::Split(next) => self.note_pick(view, next).map(|()| Decision::Split),
        }
    }

    fn reach(&mut self, view: &mut SliceView, point: core::Point) -> Result<Decision> {
        let (thread, looks) = (view.running(), self.pacer.core.is_look_due(0));
        let running =
            Some((thread, view.registers(thread)?, view.is_in_call() || view.has_position()?));
        let teaches_place = view.sharing().is_some() && self.pacer.core.may_need_place(point);
        let reach = |core: &mut Scheduler, host: &mut Stopped| {
            // The scheduler inside the program may have stopped only because it cannot work this out yet.
            teaches_place.then(|| host.place());
            core.reach(host, point)
        };
        if !self.with_core(view, running, reach)? {
            return Ok(Decision::Go);
        }
        if self.last_step == Some(self.pacer.core.run.steps) {
            view.conclude(Outcome::Stopped);
            return Ok(Decision::Go);
        }
        let (is_proving, (op, value)) = (self.pacer.core.is_proving(), self.pacer.core.standing());
        let is_same = if is_proving || self.is_systematic {
            self.pacer.compare(view, &op, value)?
        } else {
            None
        };
        self.pacer.core.weigh_proof(is_same);
        // With nobody left to switch to, lifting the breakpoint saves a single step over it.
        if op.kind == Kind::Exit && point == core::Point::Step && view.live().len() == 1 {
            let pc = view.pc(thread)?;
            view.unobserve(pc)?;
        }
        let rules = self.steering.pacer.rules();
        self.has_guessed |= self.is_systematic
            && is_same != Some(true)
            && rules.is_due(thread)
            && !rules.gives_way(thread)
            && view.others_can_run(thread);
        if looks {
            self.pacer.watch_lone_loop(view);
        }
        self.pacer.core.weigh(is_same == Some(true));
        self.survey(view, looks)?;

        let decision = self.with_core(view, running, |core, host| core.decide(host))?;
        self.obey(view, decision)
    }

    /// Sets how far the running thread goes before the next point.
    fn grant(&mut self, view: &mut SliceView) {
        let (work, steps) = self.pacer.core.allowance();
        view.allow_work(work);
        view.allow_steps(Some(steps));
        if self.has_spun || self.knowledge.spins {
            view.look_for_spins();
        } else {
            view.look_for_unlikely_spins();
        }
        if let Some(sharing) =
            view.sharing().filter(|_| self.sites_known != self.stream.sites().len())
        {
            let (sites, known) =
                (self.steering.stream.sites(), &mut sharing.exchange.borrow_mut().sites);
            known.truncate(self.sites_known);
            sites[known.len()..].iter().for_each(|site| known.push_or_drop(site.meaning));
            self.sites_known = sites.len();
        }
        let until = if self.is_systematic { 0 } else { self.pause };
        view.let_inside(Permit {
            until,
            may_idle: true,
            keeps_log: self.profile.is_some(),
            wakes_spuriously: None,
        });
    }

    fn decide(&mut self, view: &mut SliceView, point: Point, is_step: bool) -> Result<Decision> {
        let thread = view.running();
        let point = match point {
            Point::Begun => {
                let is_interrupted = std::mem::replace(&mut self.interruptions, view.interruptions)
                    != view.interruptions;
                let marks = [Entry::mark(BEGUN, thread.0.into()), Entry::mark(INTERRUPTED, 0)];
                self.profile_entries(view, &marks[..1 + usize::from(is_interrupted)])?;
                let decision = self.with_core(view, None, |core, host| core.begin(host, thread))?;
                return self.obey(view, decision);
            }
            Point::BeforeCall(call) => core::Point::BeforeCall(kind_of(view, &call)),
            Point::AfterCall(call) => {
                // Inside the program, nothing is looked at after the calls that are answered there.
                let kind = kind_of(view, &call);
                if !number::ALL.contains(&(call.number as u64)) {
                    view.refresh(false)?;
                    self.pacer.catch_up(view);
                }
                self.pacer.count_reading(kind);
                self.note_others(view)?;
                core::Point::AfterCall(kind, call.number as u64)
            }
            Point::OutOfWork => core::Point::Work,
            _ if is_step => core::Point::Step,
            _ => return Ok(Decision::Go),
        };
        self.reach(view, point)
    }
}

impl Policy for Driver<'_> {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        self.has_begun = false;
        if self.pacer.core.run.next.is_none() {
            self.survey(view, self.pacer.core.is_look_due(0))?;
            if let Some(picked) = self.with_core(view, None, |core, host| core.pick(host, false))? {
                self.note_pick(view, picked)?;
            }
        }
        Ok(self.pacer.core.run.next.take().map_or(Choice::Idle, Choice::Run))
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        tracing::trace!(
            steps = self.pacer.core.run.steps,
            now = view.now(),
            "thread {}: {point:x?}",
            view.running()
        );
        let Steering { stream, knowledge, .. } = &mut self.steering;
        let site = stream.probes.review(view, knowledge, point)?;
        let mut stop = None;
        match point {
            Point::Begun => (self.passed, self.has_begun) = (view.arrivals(), true),
            Point::Watch(_) => {
                stop = site.map(|site| self.stream.entry_at(view, site)).transpose()?
            }
            _ => {}
        }
        self.take_log(view, stop)?;
        self.panics.review(view, point)?;
        self.pacer.watch_processor(view)?;
        if self.pacer.core.is_early() {
            self.printed_before = view.output_bytes();
        }
        if let (
            Point::BeforeCall(Call {
                number: libc::SYS_exit_group | libc::SYS_execve | libc::SYS_execveat,
                ..
            }),
            Some(profile),
        ) = (point, &mut self.profile)
        {
            profile.flush(view, &mut self.steering.stream)?;
        }
        self.stream.end_if_misused(view, point);
        if view.outcome().is_some() {
            return Ok(Decision::Go);
        }
        let decision = self.decide(view, point, site.is_some())?;
        self.grant(view);
        Ok(decision)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        if view.was_killed() {
            return Ok(());
        }
        if !view.has_left() && !self.has_begun {
            self.passed = Arrivals::default();
            self.with_core(view, None, |core, host| core.begin(host, slice.thread))?;
        }
        self.take_log(view, None)?;
        self.has_begun = false;
        self.pacer.note_end(view, slice);
        if !view.has_left() {
            self.note_others(view)?;
            let is_split = matches!(slice.end, End::Split { .. });
            let value = if slice.end.is_preemption() { address } else { 0 };
            self.profile_entries(view, &[Entry { value, tag: LEFT, held: is_split.into() }])?;
        }
        if !view.has_left() && !slice.end.is_preemption() {
            let why = if slice.end == End::Spinning { Leaving::Spinning } else { Leaving::Blocked };
            self.has_spun |= why == Leaving::Spinning;
            let call = view.thread(slice.thread).pending_call();
            self.may_have_closed =
                call.is_none_or(|(call, _)| !number::ALL.contains(&(call.number as u64)));
            self.with_core(view, None, |core, host| core.leave(host, why))?;
        }
        match &mut self.profile {
            Some(profile) if view.processes().len() > 1 => {
                profile.flush(view, &mut self.steering.stream)
            }
            _ => Ok(()),
        }
    }
}
