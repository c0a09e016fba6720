//! What a thread waits for, and who has it, in the user's terms.

use crate::arch::{MUTEX_OWNER, RWLOCK_FUTEXES, RWLOCK_WRITER};
use crate::calls::call_name;
use crate::engine::view::View;
use crate::model::{Awaited, Wait};
use crate::schedule::{ProcessId, ThreadId};

/// What a thread waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blockage {
    /// Follows "waits for", as in "mutex `queue.lock`".
    pub what: String,
    pub holder: Option<ThreadId>,
    pub has_deadline: bool,
}

impl std::fmt::Display for Blockage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.holder {
            Some(holder) if !self.what.starts_with("thread ") => {
                write!(f, "{}, held by thread {holder}", self.what)
            }
            _ => f.write_str(&self.what),
        }
    }
}

/// The kinds of thing that a futex can be part of, by a piece of a function's name.
const KINDS: [(&str, &str); 19] = [
    ("join", "thread"),
    ("barrier", "barrier"),
    ("Barrier", "barrier"),
    ("latch", "latch"),
    ("mpmc", "channel"),
    ("future", "future"),
    ("cond", "condition variable"),
    ("cnd_", "condition variable"),
    ("Condvar", "condition variable"),
    ("rwlock", "rwlock"),
    ("RwLock", "rwlock"),
    ("sem_", "semaphore"),
    ("semaphore", "semaphore"),
    ("once", "once-only initialisation"),
    ("guard_acquire", "once-only initialisation"),
    ("mutex", "mutex"),
    ("mtx_", "mutex"),
    ("Mutex", "mutex"),
    ("atomic_wait", "atomic"),
];

impl View {
    pub fn blockage(&self, thread: ThreadId) -> Option<Blockage> {
        if self.is_stopped(thread) {
            return Some(Blockage {
                what: "SIGCONT, since its process is stopped".into(),
                holder: None,
                has_deadline: false,
            });
        }
        let wait = self.thread(thread).wait().filter(|wait| !wait.ready)?;
        let call = wait.call.map_or("", |(call, _)| call_name(call.number));
        let mut holder = None;
        let mut what = match &wait.what {
            Awaited::Futex { address, .. } | Awaited::Lock { address, .. } => {
                let what;
                (what, holder) = self.describe_futex(thread, wait, *address);
                what
            }
            Awaited::Sleep if wait.deadline.is_some() => {
                return Some(Blockage {
                    what: "the end of a sleep".into(),
                    holder,
                    has_deadline: true,
                });
            }
            Awaited::Sleep | Awaited::Signals(_) => "a signal".to_owned(),
            Awaited::Files(files) if files.is_empty() => format!("the end of {call}"),
            Awaited::Files(files) => {
                let name = self.machine.procfs_of(thread).descriptor_name(files[0].0);
                let name = name.to_string_lossy();
                let kind = name
                    .trim_start_matches("anon_inode:")
                    .split(':')
                    .next()
                    .unwrap_or_default()
                    .trim_matches(['[', ']']);
                let others = if files.len() > 1 {
                    format!(" and {} more", files.len() - 1)
                } else {
                    String::new()
                };
                format!("descriptor {} ({kind}){others}, in {call}", files[0].0)
            }
            Awaited::Child => {
                let own = self.thread(thread).process;
                let children: Vec<ProcessId> = self
                    .process_ids()
                    .filter(|&child| self.machine.parent_of(child) == Some(own))
                    .collect();
                match children[..] {
                    [child] => format!("its child, process {child}, to end"),
                    _ => "a child process to end".to_owned(),
                }
            }
            Awaited::Vfork(child) => format!("its child, process {child}, to call exec or to end"),
            Awaited::Retry => format!("{call} to finish"),
            Awaited::Memory(reads) => {
                match reads.iter().find_map(|read| self.space_of(thread).variable_name(read.0)) {
                    Some(name) => format!("`{name}` to change, in a spin loop"),
                    None => "memory to change, in a spin loop".to_owned(),
                }
            }
        };
        if wait.deadline.is_some() {
            what += ", or a time-out";
        }
        Some(Blockage { what, holder, has_deadline: wait.deadline.is_some() })
    }

    fn describe_futex(
        &self,
        thread: ThreadId,
        wait: &Wait,
        address: u64,
    ) -> (String, Option<ThreadId>) {
        if let Some(&joined) = self.live().iter().find(|&&other| {
            self.thread(other).clear_tid == address
                && self.thread(other).process == self.thread(thread).process
        }) {
            return (format!("thread {joined} to exit (join)"), Some(joined));
        }
        let names = wait
            .call
            .map(|(_, registers)| self.machine.callees(thread, &registers))
            .unwrap_or_default();
        let kind_of = |name: &String| {
            KINDS.iter().find(|(piece, _)| name.contains(piece)).map(|(_, kind)| *kind)
        };
        let mut kind = names.iter().rev().find_map(kind_of).unwrap_or("futex");
        let process = self.machine.procfs_of(thread);
        let owner =
            |at: u64| self.thread_with_tid((process.int(at)? & libc::FUTEX_TID_MASK) as i32);
        // glibc's lock word reads 2 when it is contended; so does the mutex that a condition wait takes back.
        let plain_lock = wait
            .call
            .is_some_and(|(call, _)| call.int(1) & 0x7f == libc::FUTEX_WAIT || call[2] == 2);
        let holder = match kind {
            _ if matches!(wait.what, Awaited::Lock { .. }) => owner(address),
            "rwlock" => {
                RWLOCK_FUTEXES.iter().find_map(|offset| owner(address - offset + RWLOCK_WRITER))
            }
            "mutex" | "futex" => owner(address + MUTEX_OWNER),
            "condition variable" if plain_lock => {
                owner(address + MUTEX_OWNER).inspect(|_| kind = "mutex")
            }
            _ => None,
        };
        let what = match self.space_of(thread).variable_name(address) {
            Some(name) => format!("{kind} `{name}`"),
            None => format!("the {kind} at {address:#x}"),
        };
        // A fork copies a lock as it is, without the thread that holds it.
        let is_elsewhere = |holder: &ThreadId| {
            self.process_of(*holder).memory != self.process_of(thread).memory
                && self.memory_of(thread).backing(address).is_none()
        };
        match holder.filter(is_elsewhere).zip(self.process_of(thread).forked_by) {
            Some((holder, forker)) => {
                let forker = if forker == ThreadId::MAIN {
                    "main".to_owned()
                } else {
                    format!("thread {forker}")
                };
                let name = what
                    .split_once(' ')
                    .filter(|(_, name)| name.starts_with('`'))
                    .map_or("it", |(_, name)| name);
                (
                    format!(
                        "{what}: {forker} forked while thread {holder} held {name}, and the child waits for it"
                    ),
                    None,
                )
            }
            None => (what, holder),
        }
    }
}
