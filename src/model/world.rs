//! The processes, threads, futexes and time of a run, and who can run.

use rustc_hash::{FxHashMap, FxHashSet};

use super::futex::Futexes;
use super::ids::Ids;
use super::memory::Memory;
use super::network::Network;
use super::process::{Life, Process};
use super::system_v::{IpcKind, IpcObject};
use super::thread::{Awaited, CallState, State, Thread, Wait};
use super::time::{Deadline, FileTimes, Time};
use super::timers::Timers;
use crate::core::time::Base;
use crate::schedule::{ProcessId, Slice, Tally, ThreadId};

#[derive(Clone)]
pub struct World {
    pub(super) processes: Vec<Process>,
    pub(super) live_processes: Vec<ProcessId>,
    pub(super) memories: Vec<Memory>,
    /// The inodes of shared memory differ from run to run, so they are numbered in the order in which they appear.
    pub(super) shared_inodes: FxHashMap<u64, u64>,
    threads: Vec<Thread>,
    /// The threads that have not exited, in order.
    live: Vec<ThreadId>,
    /// The same, less some that only a futex wake can release. Leaving those out keeps the cost of a
    /// switch from growing with the number of threads that only wait.
    pollable: Vec<ThreadId>,
    /// Counts changes to threads; the count at each thread's last; and that at the last which concerned them all.
    changes: u64,
    changed_at: Vec<u64>,
    all_changed_at: u64,
    pub futexes: Futexes,
    pub time: Time,
    pub ids: Ids,
    pub network: Network,
    /// A call may have made a descriptor ready, so those that threads wait for are worth polling.
    pub may_be_ready: bool,
    /// The thread whose slice is in progress.
    running: Option<ThreadId>,
    /// The process of the thread that runs, or that ran last.
    pub(super) current_process: ProcessId,
    /// How busy time stood when that slice began.
    began_at: u64,
    /// Some thread has had a real-time priority.
    pub has_priorities: bool,
    /// How many handlers have run for signals that no thread has sent or caused, such as a timer's.
    pub interruptions: u64,
    /// Some thread may have changed its user.
    pub has_other_users: bool,
    /// By the ids that the program sees.
    pub ipc_objects: FxHashMap<(IpcKind, i32), IpcObject>,
    /// In virtual time: the times of files by their inodes, and the seconds of those that the program has given to files.
    pub file_times: FxHashMap<u64, FileTimes>,
    pub chosen_times: FxHashSet<u64>,
    tally: Tally,
}

impl World {
    /// One process, with its main thread ready to run.
    pub fn new(process: Process, memory: Memory, ids: Ids, time: Time) -> Self {
        let main = Thread { seen_tid: process.pid, ..Thread::default() };
        Self {
            processes: vec![process],
            live_processes: vec![ProcessId::FIRST],
            memories: vec![Memory { planted_in: Some(ProcessId::FIRST), ..memory }],
            shared_inodes: FxHashMap::default(),
            network: Network::default(),
            may_be_ready: false,
            threads: vec![main],
            live: vec![ThreadId::MAIN],
            pollable: vec![ThreadId::MAIN],
            changes: 1,
            changed_at: vec![1],
            all_changed_at: 0,
            futexes: Futexes::with(&[]),
            time,
            ids,
            running: None,
            current_process: ProcessId::FIRST,
            tally: Tally::default(),
            began_at: 0,
            has_priorities: false,
            has_other_users: false,
            interruptions: 0,
            ipc_objects: FxHashMap::default(),
            file_times: FxHashMap::default(),
            chosen_times: FxHashSet::default(),
        }
    }

    /// Every thread that there has been, in order of creation.
    pub fn threads(&self) -> &[Thread] {
        &self.threads
    }

    pub fn thread(&self, thread: ThreadId) -> &Thread {
        &self.threads[thread.index()]
    }

    pub fn thread_mut(&mut self, thread: ThreadId) -> &mut Thread {
        if let Err(index) = self.pollable.binary_search(&thread)
            && self.live.binary_search(&thread).is_ok()
        {
            self.pollable.insert(index, thread);
        }
        self.changes += 1;
        self.changed_at[thread.index()] = self.changes;
        &mut self.threads[thread.index()]
    }

    /// Something has changed that concerns every thread.
    pub fn change_all(&mut self) {
        self.changes += 1;
        self.all_changed_at = self.changes;
    }

    /// The live threads that may have changed since this count of changes, which is brought up to date.
    pub fn changed_since(&self, count: &mut u64) -> Vec<ThreadId> {
        let since = std::mem::replace(count, self.changes);
        let has_changed =
            |thread: &ThreadId| self.changed_at[thread.index()].max(self.all_changed_at) > since;
        self.live.iter().copied().filter(has_changed).collect()
    }

    /// The threads that have not exited.
    pub fn live(&self) -> &[ThreadId] {
        &self.live
    }

    pub fn live_in(&self, process: ProcessId) -> impl Iterator<Item = ThreadId> {
        self.live.iter().copied().filter(move |&thread| self.thread(thread).process == process)
    }

    /// The latest thread that the program has known by this tid.
    pub fn thread_with_tid(&self, seen_tid: i32) -> Option<ThreadId> {
        self.threads
            .iter()
            .rposition(|thread| thread.seen_tid == seen_tid)
            .map(ThreadId::from_index)
    }

    /// The number that the next thread will get.
    pub fn next_thread(&self) -> ThreadId {
        ThreadId::from_index(self.threads.len())
    }

    pub fn add_thread(&mut self, thread: Thread) -> ThreadId {
        let id = self.next_thread();
        self.threads.push(thread);
        self.changes += 1;
        self.changed_at.push(self.changes);
        self.live.push(id);
        self.pollable.push(id);
        id
    }

    pub fn end_thread(&mut self, thread: ThreadId) {
        self.thread_mut(thread).state = State::Exited;
        if let Ok(index) = self.live.binary_search(&thread) {
            self.live.remove(index);
        }
        self.process_of_mut(thread).signals.forget(thread);
    }

    /// The process has left the schedule, so nothing more is known about its threads.
    pub fn abandon(&mut self, process: ProcessId) {
        for list in [&mut self.live, &mut self.pollable] {
            list.retain(|thread| self.threads[thread.index()].process != process);
        }
    }

    /// The thread whose slice is in progress.
    pub fn current(&self) -> Option<ThreadId> {
        self.running
    }

    pub fn begin_slice(&mut self, thread: ThreadId) {
        (self.running, self.current_process) = (Some(thread), self.thread(thread).process);
        self.began_at = self.time.busy();
    }

    /// How busy time stood when the running thread's turn began.
    pub fn began_at(&self) -> u64 {
        self.began_at
    }

    /// The scheduler inside the program has gone on to this thread, at that time.
    pub fn take_over(&mut self, thread: ThreadId, began_at: u64) {
        (self.running, self.began_at) = (Some(thread), began_at);
    }

    /// In logical nanoseconds. It stands still while the thread waits.
    pub fn processor_time(&self, thread: ThreadId) -> u64 {
        let in_slice =
            if self.running == Some(thread) { self.time.busy() - self.began_at } else { 0 };
        self.thread(thread).processor_time + in_slice
    }

    pub fn processor_time_of(&self, process: ProcessId) -> u64 {
        let threads = (0..self.threads.len()).map(ThreadId::from_index);
        threads
            .filter(|&thread| self.thread(thread).process == process)
            .map(|thread| self.processor_time(thread))
            .sum()
    }

    /// Counts the running thread's slice as part of the schedule.
    pub fn count_slice(&mut self, slice: &Slice) {
        self.tally.count(slice.thread, slice.end.is_preemption());
    }

    pub fn end_slice(&mut self) {
        if let Some(thread) = self.running.take() {
            self.threads[thread.index()].call = CallState::Outside;
            self.threads[thread.index()].processor_time += self.time.busy() - self.began_at;
        }
        self.pollable.retain(|thread| !self.threads[thread.index()].is_dormant());
    }

    pub fn tally(&self) -> Tally {
        let mut tally = self.tally;
        (tally.threads, tally.processes) = (self.threads.len() as u32, self.processes.len() as u32);
        tally
    }

    /// Waits on descriptors, memory and signals count as over only once the machine has looked at them.
    pub fn can_run(&self, thread: ThreadId) -> bool {
        match self.threads.get(thread.index()).map(|thread| &thread.state) {
            Some(_) if self.is_stopped(thread) => false,
            Some(State::Ready) => true,
            Some(State::Waiting(wait)) => {
                wait.ready || wait.deadline.is_some_and(|deadline| self.time.is_due(deadline))
            }
            _ => false,
        }
    }

    pub fn runnable(&self) -> impl Iterator<Item = ThreadId> {
        self.pollable
            .iter()
            .copied()
            .filter(|&thread| self.can_run(thread) && !self.is_outranked(thread))
    }

    pub fn others_can_run(&self, thread: ThreadId) -> bool {
        self.runnable().any(|other| other != thread)
    }

    fn waits_among(&self, threads: &[ThreadId]) -> impl Iterator<Item = (ThreadId, &Wait)> {
        let waits =
            threads.iter().filter_map(|&thread| Some((thread, self.thread(thread).wait()?)));
        waits.filter(|(thread, wait)| !wait.ready && !self.is_stopped(*thread))
    }

    /// The waits that nothing has ended yet, in the processes that are not stopped.
    pub fn waits(&self) -> impl Iterator<Item = (ThreadId, &Wait)> {
        self.waits_among(&self.live)
    }

    /// At least those of them that time, memory or a descriptor can end.
    pub fn polled_waits(&self) -> impl Iterator<Item = (ThreadId, &Wait)> {
        self.waits_among(&self.pollable)
    }

    /// Ends a thread's wait. The thread that runs, or that ran last, counts as its waker.
    pub fn make_ready(&mut self, thread: ThreadId) {
        let waker = self.running.or(self.tally.last_thread()).filter(|&waker| waker != thread);
        if let Some(wait) = self.thread_mut(thread).wait_mut() {
            wait.ready = true;
            wait.woken_by = waker.filter(|_| wait.what != Awaited::Retry);
        }
    }

    /// Lets every call that can only be tried again have another try.
    pub fn retry_soon(&mut self) {
        let retrying = self.polled_waits().filter(|(_, wait)| wait.what == Awaited::Retry);
        for thread in retrying.map(|(thread, _)| thread).collect::<Vec<_>>() {
            self.make_ready(thread);
        }
    }

    /// Whether real time must pass for something outside the schedule to answer.
    pub fn has_outside_peers(&self) -> bool {
        self.live_processes().any(|process| process.children > 0)
            || (self.network.connects && !self.network.listens)
    }

    /// Whether a thread waits for a process outside the schedule, which takes real time.
    pub fn awaits_peers(&self) -> bool {
        let is_inside = |wait: &Wait| wait.what == Awaited::Sleep || wait.what.needs_wake();
        self.has_outside_peers() && !self.waits().all(|(_, wait)| is_inside(wait))
    }

    /// Logical time, in nanoseconds.
    pub fn now(&self) -> u64 {
        self.time.now()
    }

    /// The thread has seen this reading. Virtual time goes on from it when a replay is left.
    pub fn note_reading(&mut self, thread: ThreadId, base: Base, reading: i128) {
        let offset = self.time.set_reading(base, reading);
        self.thread_mut(thread).readings[base as usize] = Some(offset);
    }

    /// In virtual time. What waits until that clock has some reading ends that much sooner or later.
    pub fn set_wall_clock(&mut self, reading: i128) {
        let change = (reading - self.time.reading(Some(Base::Wall))) as i64;
        self.time.set_reading(Base::Wall, reading);
        self.change_all();
        let waits =
            self.threads.iter_mut().filter_map(|thread| thread.wait_mut()?.deadline.as_mut());
        let timers = self.processes.iter_mut().flat_map(|process| process.timers.deadlines_mut());
        for deadline in waits.chain(timers).filter(|deadline| deadline.is_on_wall) {
            deadline.at = deadline.at.saturating_add_signed(-change);
        }
    }

    /// The deadline of a thread's wait until a clock has this reading.
    pub fn deadline_at(&self, thread: ThreadId, base: Base, reading: i128) -> Deadline {
        self.time.at(base, reading, self.thread(thread).readings[base as usize])
    }

    /// A process's timers, with the time that they run on.
    pub fn timers_mut(&mut self, process: ProcessId) -> (&mut Timers, &Time) {
        (&mut self.processes[process.0].timers, &self.time)
    }

    fn timer_deadlines(&self) -> impl Iterator<Item = Deadline> {
        self.live_processes()
            .filter(|process| process.life == Life::Running)
            .flat_map(|process| process.timers.deadlines(&self.time))
    }

    /// The earliest deadline of a wait or a timer.
    pub fn next_deadline(&self) -> Option<Deadline> {
        let waits = self.polled_waits().filter_map(|(_, wait)| wait.deadline);
        self.time.earliest(waits.chain(self.timer_deadlines()))
    }

    /// The threads whose time is not up yet, in order of number.
    pub fn sleepers(&self) -> impl Iterator<Item = (ThreadId, &Wait, Deadline)> {
        let asleep = self.polled_waits().filter(|&(thread, _)| !self.can_run(thread));
        asleep.filter_map(|(thread, wait)| Some((thread, wait, wait.deadline?)))
    }

    /// The thread whose wait has the earliest deadline, unless a timer has.
    pub fn first_sleeper(&self) -> Option<(ThreadId, &Wait)> {
        let next = self.next_deadline()?;
        self.polled_waits().find(|(_, wait)| wait.deadline == Some(next))
    }

    /// When the next timer is due, in logical time.
    pub fn next_timer(&self) -> Option<u64> {
        self.timer_deadlines().map(|deadline| deadline.at).min()
    }
}
