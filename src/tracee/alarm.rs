//! Stops a running thread at a given time, so that no wait on a target is unbounded.
//!
//! It sends SIGSTOP, which cannot be blocked and which both targets report and drop.
//!
//! GDB can take longer to resume a thread than the alarm allows, on a busy machine or with many
//! symbols to read. A signal sent meanwhile would stop the thread before its first instruction, again
//! and again for ever. So under GDB the alarm waits until the thread has had its turn.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::error::{Context, Result};
use crate::mapping::Tid;
use crate::sys;

/// How soon Ctrl-C is noticed, and how soon an alarm that was not answered rings again.
const PATROL: Duration = Duration::from_millis(20);

/// How soon a thread that has not been resumed yet is looked at again.
const RECHECK: Duration = Duration::from_millis(5);

struct AlarmState {
    waits_for_resumption: bool,
    /// How often the thread had been switched out when it was last found in a stop.
    switches: Option<u64>,
    /// Process, thread and time.
    set: Option<(i32, Tid, Instant)>,
    next_look: Instant,
    closed: bool,
}

type Shared = (Mutex<AlarmState>, Condvar);

pub struct Alarm {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

fn lock(shared: &Shared) -> MutexGuard<'_, AlarmState> {
    shared.0.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Alarm {
    pub fn new() -> Result<Self> {
        let state = AlarmState {
            waits_for_resumption: false,
            switches: None,
            set: None,
            next_look: Instant::now(),
            closed: false,
        };
        let shared = Arc::new((Mutex::new(state), Condvar::new()));
        let watched = Arc::clone(&shared);
        let thread = std::thread::Builder::new()
            .name("alarm".into())
            .spawn(move || watch(&watched))
            .context("cannot start a thread")?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// From now on, threads are resumed by GDB.
    pub fn wait_for_resumption(&self) {
        lock(&self.shared).waits_for_resumption = true;
    }

    pub fn set(&self, pid: i32, tid: Tid, at: Instant) {
        let mut state = lock(&self.shared);
        (state.set, state.switches) = (Some((pid, tid, at)), None);
        if at < state.next_look {
            state.next_look = at;
            drop(state);
            self.shared.1.notify_one();
        }
    }

    pub fn clear(&self) {
        lock(&self.shared).set = None;
    }
}

/// Whether the thread is running, or has run since `switches` was noted, as it does between the hits
/// of a conditional breakpoint. One stop is not enough: that may be the last alarm's, on its way to us, and a signal
/// now would stop the thread in the same place again.
fn has_run(pid: i32, tid: Tid, switches: &mut Option<u64>) -> bool {
    let status =
        std::fs::read_to_string(format!("/proc/{pid}/task/{tid}/status")).unwrap_or_default();
    let count = super::procfs::field(&status, "voluntary_ctxt_switches:", 10);
    let has_run = !status.contains("\nState:\tt") || count > *switches.get_or_insert(count) + 1;
    switches.take_if(|_| has_run);
    has_run
}

fn watch(shared: &Shared) {
    let _trap = sys::time_stamps::Trap::take();
    let mut state = lock(shared);
    while !state.closed {
        let now = Instant::now();
        let mut next_look = if now < state.next_look { state.next_look } else { now + PATROL };
        if let AlarmState { set: Some((pid, tid, at)), waits_for_resumption, switches, .. } =
            &mut *state
        {
            if *at <= now && *waits_for_resumption && !has_run(*pid, *tid, switches) {
                *at = now + RECHECK;
            }
            if *at <= now || sys::requests::pending().is_some() {
                sys::signal_thread(*pid, tid.0, libc::SIGSTOP);
                *at = now + PATROL;
            }
            next_look = (*at).min(now + PATROL);
        }
        state.next_look = next_look;
        state =
            shared.1.wait_timeout(state, next_look - now).unwrap_or_else(PoisonError::into_inner).0;
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        lock(&self.shared).closed = true;
        self.shared.1.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
