//! From the deciding events to words: their places and locks, the kind of bug, and whether it is a data race.
//! Whatever is not certain is left unsaid.

use rustc_hash::FxHashMap;

use super::deciding::{Deciding, EarlyRead, Order};
use super::gates::Gate;
use super::history::{Event, History};
use super::observation::{Observation, Query};
use super::visit::visit;
use super::wake_ups::missed_signals;
use crate::core::Kind;
use crate::error::Result;
use crate::explore::{Bug, Failure, Runner};
use crate::observe::Arrival;
use crate::report::run::deadlock_cycle;
use crate::schedule::{Circumstances, Diagnosis, Finding, ThreadId, Witness};

/// What tests have shown.
#[derive(Default)]
pub struct TestedOrders {
    pub deciding: Option<Deciding>,
    pub premature: Option<EarlyRead>,
}

/// A kind of bug, and what makes it one.
type BugKind = Option<(&'static str, String)>;

struct HeldLock {
    object: u64,
    is_shared: bool,
    words: String,
}

struct Diagnoser<'a> {
    bug: &'a Bug,
    history: &'a History,
    deciding: Option<&'a Deciding>,
    premature: Option<&'a EarlyRead>,
    observations: FxHashMap<Arrival, Observation>,
}

impl Diagnoser<'_> {
    fn place(&self, at: Arrival) -> Option<String> {
        Some(self.observations.get(&at)?.site.whereabouts())
    }

    fn name(&self, event: &Event) -> Option<&str> {
        Some(self.observations.get(&event.at)?.name.text.as_str()).filter(|name| !name.is_empty())
    }

    /// The first name that any of these events has for its memory.
    fn memory(&self, events: &[&Event]) -> String {
        events
            .iter()
            .find_map(|event| self.name(event))
            .map_or_else(|| "the same memory".to_owned(), |name| format!("`{name}`"))
    }

    /// Every operation calls a lock the same. In Rust, a name behind a smart pointer can be that of its guard.
    fn lock_name(&self, lock: u64) -> &str {
        let events = self
            .deciding
            .iter()
            .flat_map(|deciding| deciding.events())
            .map(|index| &self.history.events[index]);
        let gates = events.flat_map(|event| &event.gates.all).filter(|gate| gate.object == lock);
        let names = gates
            .filter_map(|gate| Some(self.observations.get(&gate.at)?.name.text.as_str()))
            .filter(|name| !name.is_empty());
        names.min_by_key(|name| name.starts_with('*')).unwrap_or_default()
    }

    /// The locks that a thread is certain to hold at an event, and whether those are all.
    fn locks(&self, event: &Event) -> (Vec<HeldLock>, bool) {
        let (mut held, mut is_all) = (Vec::<HeldLock>::new(), !event.gates.is_partial);
        let is_owned = |gate: &Gate| {
            self.observations
                .get(&event.at)
                .is_some_and(|observation| observation.held.contains(&gate.object))
        };
        for gate in &event.gates.all {
            let observation = self.observations.get(&gate.at);
            // Rust's test harness holds a mutex of its own for as long as a test runs.
            if gate.function.is_none() && observation.is_some_and(Observation::is_outside_user_code)
            {
                continue;
            }
            let is_shared = match gate.function {
                Some(name) if name.contains("mutex_") || name.starts_with("mtx_") => {
                    is_owned(gate).then_some(false)
                }
                Some(name) => ["spin_lock", "_rdlock", "_wrlock"]
                    .iter()
                    .any(|end| name.ends_with(end))
                    .then(|| name.ends_with("rdlock")),
                None => observation.and_then(Observation::takes_lock),
            };
            match observation.zip(is_shared) {
                Some(_) if held.iter().any(|lock| lock.object == gate.object) => {}
                Some((observation, is_shared)) => {
                    let name = match self.lock_name(gate.object) {
                        "" => format!("the lock taken at {}", observation.site.source),
                        name => format!("`{name}`"),
                    };
                    held.push(HeldLock {
                        object: gate.object,
                        is_shared,
                        words: name + if is_shared { " for reading" } else { "" },
                    });
                }
                // A try that has failed is no lock, and an atomic operation of the user's may be one.
                None if is_shared.is_none()
                    && gate.function.is_some_and(|name| name.contains("mutex_try")) => {}
                None => {
                    is_all &= gate.function.is_none()
                        && observation.is_some_and(Observation::is_bookkeeping)
                }
            }
        }
        (held, is_all)
    }

    fn witness(&self, event: &Event, fellows: &[&Event]) -> Option<Witness> {
        let witness = self.observations.get(&event.at)?.witness(event.thread(), event.op.kind);
        let (locks, is_all) = self.locks(event);
        let same = fellows
            .iter()
            .copied()
            .filter(|other| other.op.object == event.op.object && other.op.kind != Kind::Free);
        let circumstances = Circumstances {
            switch: event.switch,
            round: event.round,
            name: [event]
                .into_iter()
                .chain(same)
                .find_map(|event| self.name(event))
                .unwrap_or_default()
                .to_owned(),
            locks: (is_all || !locks.is_empty())
                .then(|| locks.into_iter().map(|lock| lock.words).collect()),
            ..witness.circumstances
        };
        Some(Witness { circumstances, ..witness })
    }

    fn pair(&self, order: Order) -> [&Event; 2] {
        [order.first, order.second].map(|index| &self.history.events[index])
    }

    fn ordering(&self, order: Order) -> Option<(bool, String)> {
        let pair = self.pair(order);
        let [Some(first), Some(second)] = pair.map(|event| {
            Some((self.observations.get(&event.at)?, event.op.kind)).filter(|_| !event.is_sync())
        }) else {
            return None;
        };
        let [own, other] = pair.map(|event| self.locks(event).0);
        let excludes = |lock: &&HeldLock| {
            other
                .iter()
                .any(|also| also.object == lock.object && !(also.is_shared && lock.is_shared))
        };
        if let Some(lock) = own.iter().find(excludes) {
            Some((
                false,
                format!(
                    "It is not a data race: both threads hold {}.",
                    lock.words.trim_end_matches(" for reading")
                ),
            ))
        } else if [first, second].iter().all(|(observation, kind)| observation.is_atomic(*kind)) {
            Some((false, "It is not a data race: both operations are atomic.".to_owned()))
        } else {
            let is_plain =
                [first, second].iter().any(|(observation, kind)| observation.is_plain_store(*kind));
            (order.is_simultaneous && is_plain).then(|| {
                (true, "It is a data race: nothing orders the two threads' accesses.".to_owned())
            })
        }
    }

    /// One order is enough to make it a data race, and it takes both to make it none.
    fn data_race(&self) -> Option<(bool, String)> {
        let Deciding { order, before } = self.deciding?;
        let verdicts =
            Vec::from_iter([order].into_iter().chain(before).map(|&order| self.ordering(order)));
        let racing = verdicts.iter().flatten().find(|(is_race, _)| *is_race);
        racing.cloned().or_else(|| {
            verdicts.iter().all(|verdict| *verdict == verdicts[0]).then(|| verdicts[0].clone())?
        })
    }

    fn use_after_free(&self) -> BugKind {
        let [free, later] = self.pair(self.deciding?.order);
        let block = free.block.as_ref().filter(|_| free.op.kind == Kind::Free)?;
        let (kind, words) = if later.op.kind == Kind::Free {
            ("double-free", "double free")
        } else {
            ("use-after-free", "use after free")
        };
        let allocated = self.place(block.allocated).map(|place| {
            format!(" was allocated by thread {} at {place}, and", block.allocated.thread)
        });
        Some((
            kind,
            format!(
                "This is a {words}: the memory{} is freed by thread {} at {}.",
                allocated.unwrap_or_default(),
                free.thread(),
                self.place(free.at)?
            ),
        ))
    }

    /// A counter or a flag needs no initialising, so zeroed memory counts only if it is to hold a pointer and the run crashes.
    fn lacks_a_value(&self, read: &Event) -> bool {
        let crashes = matches!(self.bug.failure, Failure::Signal(number, _) if i32::from(number) == libc::SIGSEGV);
        let is_null = read.op.size == 8
            && self
                .observations
                .get(&read.at)
                .is_some_and(|observation| observation.value == Some(0));
        read.block
            .as_ref()
            .is_some_and(|block| !block.is_zeroed && block.allocated.thread != read.thread())
            || (crashes && is_null)
    }

    fn too_early(&self) -> BugKind {
        let overtaken = self.deciding.and_then(|Deciding { order, .. }| {
            let [read, write] = self.pair(*order);
            let is_first_write = [read.op.kind, write.op.kind] == [Kind::Read, Kind::Write]
                && self.history.is_unwritten(order.first);
            (is_first_write && self.lacks_a_value(read)).then_some((read, write, true))
        });
        let awaited = self.premature.map(|EarlyRead { read, write, is_unwritten }| {
            (read, write, *is_unwritten && self.lacks_a_value(read))
        });
        let (read, write, is_uninitialised) = overtaken.or(awaited)?;
        let (kind, words) = if is_uninitialised {
            ("use-before-initialisation", "a use before initialisation")
        } else {
            ("order-violation", "an order violation")
        };
        let (memory, verb) = (
            self.memory(&[read, write]),
            if overtaken.is_some() { "then writes" } else { "was about to write" },
        );
        let (reads, writes) = (self.place(read.at)?, self.place(write.at)?);
        Some((
            kind,
            format!(
                "This is {words}: thread {} reads {memory} at {reads}, which thread {} {verb} at {writes}.",
                read.thread(),
                write.thread()
            ),
        ))
    }

    fn lost_wake_up(&self) -> BugKind {
        let missed = missed_signals(self.bug, self.history).into_iter().find(|missed| {
            self.deciding.is_some_and(|deciding| missed.is_lost(self.history, deciding.order))
        })?;
        let (waiter, signal) = (missed.waiter, &self.history.events[missed.signal]);
        let condition = self
            .name(signal)
            .map_or_else(|| "the condition variable".to_owned(), |name| format!("`{name}`"));
        Some((
            "lost-wake-up",
            format!(
                "This is a lost wake-up: thread {} signals {condition} at {} before thread {waiter} waits for it.",
                signal.thread(),
                self.place(signal.at)?
            ),
        ))
    }

    fn stolen_wake_up(&self) -> BugKind {
        let all = missed_signals(self.bug, self.history).into_iter();
        let (missed, write) =
            { all }.find_map(|missed| Some((missed, missed.thief(self.history)?)))?;
        let [signal, write] = [missed.signal, write].map(|index| &self.history.events[index]);
        Some((
            "stolen-wake-up",
            format!(
                "This is a stolen wake-up: after thread {}'s signal at {}, thread {} writes {} at {}. Thread {} sees only that, and waits.",
                signal.thread(),
                self.place(signal.at)?,
                write.thread(),
                self.memory(&[write]),
                self.place(write.at)?,
                missed.waiter
            ),
        ))
    }

    fn atomicity(&self) -> BugKind {
        let Deciding { order, before } = self.deciding?;
        let ([earlier, between], [first, later]) = (self.pair((*before)?), self.pair(*order));
        let (thread, memory) = (later.thread(), self.memory(&[later, earlier]));
        let since = self
            .history
            .neighbours(order.second, false)
            .into_iter()
            .map(|index| &self.history.events[index])
            .filter(|event| event.number > earlier.number);
        let (own, writes): (Vec<&Event>, Vec<&Event>) = since
            .filter(|event| event.thread() == thread || event.op.writes())
            .partition(|event| event.thread() == thread);
        let values = [earlier, later].map(|event| {
            self.observations.get(&event.at).and_then(|observation| observation.value)
        });
        let is_unseen = !earlier.op.writes() && own.is_empty();
        Some(match self.observations.get(&later.at)?.as_written(later.op.kind) {
            Kind::Write if is_unseen && between.op.writes() => (
                "lost-update",
                format!(
                    "This is a lost update: thread {thread} overwrites what thread {} has written to {memory}, and has never read that.",
                    between.thread()
                ),
            ),
            Kind::Atomic
                if is_unseen
                    && writes.len() > 1
                    && values[0].is_some()
                    && values[0] == values[1]
                    && self.has_changed(&writes, values[0]) =>
            {
                (
                    "aba",
                    format!(
                        "This is an ABA problem: {memory} changes and changes back while thread {thread} is not looking."
                    ),
                )
            }
            _ => (
                "atomicity-violation",
                format!(
                    "This is an atomicity violation: thread {} comes between two of thread {thread}'s uses of {memory}.",
                    first.thread()
                ),
            ),
        })
    }

    /// Whether one of these writes has found another value.
    fn has_changed(&self, writes: &[&Event], value: Option<u64>) -> bool {
        writes
            .iter()
            .filter_map(|write| self.observations.get(&write.at))
            .any(|observation| observation.value != value)
    }
}

/// Makes one operation of a read and the write that follows it on the same line.
fn is_one_update(write: &mut Witness, read: &mut Witness) -> bool {
    let is_one = (read.thread, read.site.innermost(), &read.site.source)
        == (write.thread, write.site.innermost(), &write.site.source)
        && [&read.site.operation, &write.site.operation] == ["read", "write"];
    if is_one {
        "update".clone_into(&mut read.site.operation);
    }
    is_one
}

/// What needs no deciding order.
fn plain_kind(bug: &Bug) -> BugKind {
    let cycle = deadlock_cycle(&bug.report.threads);
    let waits_for_lock = |thread: &ThreadId| {
        let blockage = bug
            .report
            .threads
            .iter()
            .find(|report| report.thread == *thread)
            .and_then(|report| report.blockage.as_ref());
        blockage.is_some_and(|blockage| {
            blockage.what.contains("mutex") || blockage.what.contains("rwlock")
        })
    };
    let is_cycle =
        bug.failure == Failure::Deadlock && cycle.len() > 1 && cycle.iter().all(waits_for_lock);
    is_cycle.then(|| {
        (
            "lock-order-cycle",
            "This is a lock-order cycle: each thread of it holds the lock that another waits for."
                .to_owned(),
        )
    })
}

fn queries(
    bug: &Bug,
    history: &History,
    events: &[&Event],
    TestedOrders { deciding, premature }: &TestedOrders,
) -> Vec<Query> {
    let rivals = deciding.iter().flat_map(|deciding| history.rivals(deciding.order.second));
    let last_write = rivals.map(|index| &history.events[index]).rfind(|event| event.op.writes());
    let others = missed_signals(bug, history)
        .into_iter()
        .flat_map(|missed| [missed.signal].into_iter().chain(missed.thief(history)))
        .map(|index| &history.events[index])
        .chain(premature.iter().map(|premature| &premature.read));
    let all = events.iter().copied().chain(others).chain(last_write).map(Query::of_event);
    let gates = events.iter().flat_map(|event| &event.gates.all).map(Query::of_gate);
    let allocations =
        events.iter().filter_map(|event| Some(Query::plain(event.block.as_ref()?.allocated)));
    all.chain(gates).chain(allocations).collect()
}

/// A finding with the deciding operations, if there are any, and the diagnosis.
pub fn diagnose(
    runner: &Runner,
    bug: &Bug,
    history: Option<&History>,
    found: &TestedOrders,
) -> Result<Finding> {
    let (deciding, premature) = (found.deciding.as_ref(), found.premature.as_ref());
    let (mut pair, mut kind, mut ordering) = (Vec::new(), plain_kind(bug), None);
    if let Some(history) = history {
        let events = Vec::from_iter(
            deciding
                .iter()
                .flat_map(|deciding| deciding.events())
                .map(|index| &history.events[index]),
        );
        let mut observations =
            visit(runner, &bug.schedule, None, queries(bug, history, &events, found), true)?;
        if let Some(EarlyRead { write, .. }) = premature {
            observations.extend(visit(
                runner,
                &bug.schedule,
                Some(write.thread()),
                vec![Query::of_event(write)],
                true,
            )?);
        }
        let diagnoser = Diagnoser { bug, history, deciding, premature, observations };
        if let Some(mut witnesses) =
            events.iter().map(|event| diagnoser.witness(event, &events)).collect::<Option<Vec<_>>>()
        {
            witnesses.dedup_by(is_one_update);
            let kinds = [
                Diagnoser::use_after_free,
                Diagnoser::lost_wake_up,
                Diagnoser::atomicity,
                Diagnoser::stolen_wake_up,
                Diagnoser::too_early,
            ];
            kind = kind.or_else(|| kinds.iter().find_map(|kind| kind(&diagnoser)));
            (pair, ordering) = (witnesses, diagnoser.data_race());
        }
    }
    let (kind, summary) = kind
        .or(bug.provenance.delay.as_ref().map(|_| ("delay", String::new())))
        .unwrap_or_default();
    let (is_data_race, ordering) = ordering.unzip();
    let diagnosis = Diagnosis {
        kind: kind.to_owned(),
        summary,
        is_data_race,
        ordering: ordering.unwrap_or_default(),
    };
    Ok(Finding { pair, diagnosis, ..Finding::default() })
}
