//! What descriptors, forks, signals and libraries have done to a failing run. One replay shows it, by the rules here.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::observation::{Observation, Query};
use crate::arch::Call;
use crate::calls::call_name;
use crate::core::Kind;
use crate::engine::{Choice, Decision, Point, Policy, SliceView, ThreadReport, View};
use crate::error::Result;
use crate::explore::{Bug, Failure, Runner};
use crate::mapping::{Frame, Loaded};
use crate::model::Restart;
use crate::observe::{Arrival, is_watched};
use crate::replay::Follow;
use crate::schedule::{
    Diagnosis, Finding, Place, ProcessId, Slice, Source, ThreadId, Turn, Witness, signal_name,
};

/// The calls that use the descriptor in their first argument, and stop a thread.
const USERS: [i64; 12] = [
    libc::SYS_read,
    libc::SYS_write,
    libc::SYS_readv,
    libc::SYS_writev,
    libc::SYS_pread64,
    libc::SYS_pwrite64,
    libc::SYS_sendto,
    libc::SYS_recvfrom,
    libc::SYS_sendmsg,
    libc::SYS_recvmsg,
    libc::SYS_accept,
    libc::SYS_accept4,
];

struct CallWatcher {
    follow: Follow,
    /// The entry of `close`, once it is loaded.
    close: Option<u64>,
    /// For each descriptor, its last two closes, the later first.
    closes: FxHashMap<(ProcessId, i32), Vec<Witness>>,
    /// The call that has made each process.
    forks: FxHashMap<ProcessId, Witness>,
    /// The latest.
    finding: Option<Finding>,
    /// For each thread: what a signal has done to its last wait.
    interrupted: FxHashMap<ThreadId, String>,
    /// The threads that are preempted inside a library, and the first time that another has come into the same function.
    inside: BTreeMap<ThreadId, LibraryCall>,
    meeting: Option<String>,
}

fn witness(view: &mut View, thread: ThreadId, operation: &str) -> Result<Witness> {
    let query = Query::plain(Arrival { thread, place: Place::default(), nth: 0 });
    let mut witness = Observation::of(view, &query, false)?.witness(thread, Kind::Call);
    // The word "write" alone stands for an access to memory.
    (witness.site.operation, witness.site.variable) = (format!("{operation}()"), String::new());
    Ok(witness)
}

fn finding(pair: Vec<Witness>, kind: &str, summary: String) -> Finding {
    Finding {
        pair,
        diagnosis: Diagnosis { kind: kind.to_owned(), summary, ..Diagnosis::default() },
        ..Finding::default()
    }
}

impl CallWatcher {
    /// A call's descriptor is not open, and another thread is the last to have closed it.
    fn closed_descriptor(&self, view: &mut SliceView, call: &Call) -> Result<Option<Finding>> {
        let (thread, descriptor) = (view.running(), call.int(0));
        let closes =
            self.closes.get(&(view.current_process(), descriptor)).map_or(&[][..], Vec::as_slice);
        let Some(close) = closes.first().filter(|close| close.thread != thread) else {
            return Ok(None);
        };
        let again = closes.get(1).filter(|earlier| earlier.thread == close.thread).map(|earlier| {
            format!(" It has closed that number before, at {}, and the number has been given out again since.", earlier.site.source)
        });
        let (name, closer) = (call_name(call.number), close.thread);
        let summary = format!(
            "Thread {closer} closes descriptor {descriptor}, so thread {thread}'s {name} fails with EBADF.{}",
            again.unwrap_or_default()
        );
        Ok(Some(finding(
            vec![close.clone(), witness(view, thread, name)?],
            "closed-descriptor",
            summary,
        )))
    }

    /// An `exec` has failed with ETXTBSY, and another child has that file open for writing.
    fn inherited_descriptor(&self, view: &mut SliceView, call: &Call) -> Option<Finding> {
        let path = String::from_utf8_lossy(&view.string(call[0])).into_owned();
        let (own, name) = (view.current_process(), std::path::Path::new(&path).file_name()?);
        let (holder, fork) =
            self.forks.iter().find(|&(&other, _)| other != own && view.writes_to(other, name))?;
        let summary = format!(
            "Thread {} forks while {path} is open for writing. Its child, process {holder}, still has it open at the exec, which fails with ETXTBSY.",
            fork.thread
        );
        Some(finding(
            [fork].into_iter().chain(self.forks.get(&own)).cloned().collect(),
            "inherited-descriptor",
            summary,
        ))
    }
}

impl Policy for CallWatcher {
    fn choose(&mut self, view: &mut View) -> Result<Choice> {
        let choice = self.follow.choose(view)?;
        if let Choice::Replay(slice) = &choice
            && let Some(wait) = view.thread(slice.thread).wait()
        {
            let (thread, call) =
                (slice.thread, wait.call.filter(|_| wait.restart == Restart::Never && !wait.ready));
            self.interrupted.remove(&thread);
            if let Some((signal, (call, _))) = slice.signal.zip(call) {
                let (signal, name, at) =
                    (signal_name(signal.number), call_name(call.number), view.site(thread)?.source);
                self.interrupted.insert(thread, format!("{signal} interrupts thread {thread}'s {name} at {at}, which then fails with EINTR."));
            }
        }
        Ok(choice)
    }

    fn review(&mut self, view: &mut SliceView, point: Point) -> Result<Decision> {
        let thread = view.running();
        match point {
            Point::BeforeCall(call) if self.close.is_none() && view.begins_concurrency(&call) => {
                self.close = view.space().function_named("close");
                self.close.map_or(Ok(()), |close| view.observe(close))?;
            }
            Point::Watch(address) if Some(address) == self.close => {
                let descriptor = view.registers(thread)?.arguments()[0] as i32;
                let closes = self.closes.entry((view.current_process(), descriptor)).or_default();
                closes.truncate(1);
                closes.insert(0, witness(view, thread, "close")?);
            }
            Point::Watch(address) if self.meeting.is_none() => {
                let here = (view.current_process(), address);
                let met = self
                    .inside
                    .iter()
                    .find(|(other, call)| **other != thread && (call.process, call.entry) == here);
                if let Some((other, LibraryCall { function, from, .. })) = met {
                    let own = view.site(thread)?.source;
                    self.meeting = Some(format!(
                        "Threads {other} and {thread} are inside {function} at once, from {from} and {own}."
                    ));
                }
            }
            Point::BeforeCall(call)
                if USERS.contains(&call.number) && !view.is_open(thread, call.int(0)) =>
            {
                self.finding = self.closed_descriptor(view, &call)?.or(self.finding.take());
            }
            Point::AfterCall(call)
                if call.number == libc::SYS_execve
                    && view.registers(thread)?.result() == -i64::from(libc::ETXTBSY) =>
            {
                self.finding = self.inherited_descriptor(view, &call).or(self.finding.take());
            }
            _ => {}
        }
        self.follow.review(view, point)
    }

    fn closed(&mut self, view: &mut SliceView, slice: &mut Slice, address: u64) -> Result<()> {
        let (thread, newest) = (slice.thread, ProcessId(view.processes().len() - 1));
        if view.process(newest).forked_by == Some(thread)
            && !self.forks.contains_key(&newest)
            && !view.thread(thread).has_exited()
        {
            self.forks.insert(newest, witness(view, thread, "fork")?);
        }
        self.inside.remove(&thread);
        if self.meeting.is_none()
            && slice.end.is_preemption()
            && let Some(call) = LibraryCall::of(view, thread)
        {
            view.observe(call.entry)?;
            self.inside.insert(thread, call);
        }
        self.follow.closed(view, slice, address)
    }
}

/// A thread waits for a lock that it holds itself, in the handler of a signal.
fn handler_deadlock(bug: &Bug, view: &mut View) -> Result<Option<Finding>> {
    for ThreadReport { thread, blockage, .. } in
        bug.report.threads.iter().filter(|_| bug.failure == Failure::Deadlock)
    {
        let signal = |turn: Turn| {
            if let Turn::Slice(slice) = turn {
                slice.signal.filter(|_| slice.thread == *thread)
            } else {
                None
            }
        };
        if let Some(lock) = blockage.as_ref().filter(|blockage| blockage.holder == Some(*thread))
            && let Some(signal) = bug.schedule.turns().filter_map(signal).last()
            && view.live().contains(thread)
            && view.backtrace(*thread)?.iter().skip(1).any(|frame| !frame.called)
        {
            let (signal, lock) = (signal_name(signal.number), &lock.what);
            let summary = format!(
                "The handler of {signal} runs while thread {thread} holds {lock}, and waits for that itself."
            );
            return Ok(Some(finding(Vec::new(), "handler-deadlock", summary)));
        }
    }
    Ok(None)
}

fn is_library(module: &Loaded) -> bool {
    !module.is_own() && is_watched(module) == Some(true)
}

/// A function of a system library that a thread is in, as its own code has called it.
struct LibraryCall {
    process: ProcessId,
    entry: u64,
    function: String,
    from: Source,
}

impl LibraryCall {
    fn of(view: &mut View, thread: ThreadId) -> Option<Self> {
        view.space().modules().iter().any(is_library).then_some(())?;
        let (stack, space) = (view.stack(thread).ok()?, view.space());
        let caller = Frame::most_telling(&stack)?;
        let Frame { address, function, .. } = stack[caller.checked_sub(1)?].clone();
        let entry = space
            .function_entry(address)
            .filter(|_| space.locate(address).is_some_and(|(module, _)| is_library(module)))?;
        Some(Self {
            process: view.current_process(),
            entry,
            function,
            from: stack[caller].source(),
        })
    }
}

#[derive(Default)]
pub struct Calls {
    /// One that no order of accesses could give, and a sentence that adds to any finding.
    pub finding: Option<Finding>,
    pub remark: Option<String>,
    /// A thread other than a harness's has read the clock.
    pub reads_clock: bool,
}

pub fn explain_calls(runner: &Runner, bug: &Bug, has_harness: bool) -> Result<Calls> {
    let (closes, forks, finding, interrupted, inside, meeting) = Default::default();
    let follow = Follow::new(Rc::new(bug.schedule.clone()));
    let mut watcher =
        CallWatcher { follow, close: None, closes, forks, finding, interrupted, inside, meeting };
    let Ok(mut engine) = bug.replay(runner, &mut watcher, |watcher| &mut watcher.follow)? else {
        return Ok(Calls::default());
    };
    let interrupted = bug.report.last.and_then(|last| watcher.interrupted.remove(&last));
    Ok(Calls {
        finding: handler_deadlock(bug, &mut engine)?.or(watcher.finding),
        remark: interrupted.or(watcher.meeting),
        reads_clock: engine
            .threads()
            .iter()
            .skip(has_harness.into())
            .any(|thread| thread.readings != [None; 2]),
    })
}
