//! A thread as it stands before one operation, and what its stack says of that.

use std::ops::Range;

use super::gates::Gate;
use super::history::Event;
use crate::core::Kind;
use crate::engine::View;
use crate::error::Result;
use crate::mapping::{
    Author, Frame, MemoryQuery, Named, shows_plain_use, shows_use, without_arguments,
};
use crate::observe::Arrival;
use crate::observe::Watched;
use crate::observe::value_of;
use crate::schedule::{Circumstances, ThreadId, Witness};
use crate::schedule::{Site, Source};

/// Pieces of the names of the functions that make up locks and waits, in C++ and in Rust.
const LOCKING: [&str; 9] = [
    "Mutex",
    "RwLock",
    "Condvar",
    "futex",
    "poison",
    "Parker",
    "parking_lot",
    "mutex",
    "call_once",
];
const MAX_FRAMES: usize = 12;

/// An arrival, and what to find out about it.
#[derive(Clone)]
pub struct Query {
    pub at: Arrival,
    /// The memory that it acts on, or 0, and how much of that.
    pub object: u64,
    pub size: u64,
    pub block: Option<Range<u64>>,
    pub is_lock: bool,
    /// Locks that its thread has tried to take.
    pub locks: Vec<u64>,
}

impl Query {
    pub fn plain(at: Arrival) -> Self {
        Self { at, object: 0, size: 0, block: None, is_lock: false, locks: Vec::new() }
    }

    pub fn of_event(Event { at, op, block, gates, .. }: &Event) -> Self {
        let (block, locks) = (
            block.as_ref().map(|block| block.objects.clone()),
            gates.all.iter().map(|gate| gate.object).collect(),
        );
        Self { at: *at, object: op.object, size: op.size, block, is_lock: false, locks }
    }

    pub fn of_gate(gate: &Gate) -> Self {
        Self { object: gate.object, size: 1, is_lock: true, ..Self::plain(gate.at) }
    }
}

pub struct Observation {
    pub site: Site,
    stack: Vec<Frame>,
    /// The same for threads that are at the same place in the user's code.
    pub context: u64,
    /// What it finds in memory, up to a word.
    pub value: Option<u64>,
    pub name: Named,
    /// See [`AddressSpace::plain_line`](crate::mapping::AddressSpace::plain_line).
    plain_line: Option<String>,
    /// The function that it is about to call, if that keeps its state to itself, as `getenv` does.
    stateful: String,
    /// Those of the query's locks that are mutexes which it holds.
    pub held: Vec<u64>,
}

impl Observation {
    pub fn of(view: &mut View, query: &Query, wants_name: bool) -> Result<Self> {
        let thread = query.at.thread;
        let address = |object: u64| view.address_of(thread, object);
        let block = query
            .block
            .as_ref()
            .map(|block| address(block.start)..address(block.start) + (block.end - block.start));
        let held = query
            .locks
            .iter()
            .copied()
            .filter(|&lock| view.mutex_holder(thread, address(lock)) == Some(thread))
            .collect();
        let mut address = address(query.object);
        // The history is of another run, which may have had other addresses.
        if view.options().is_randomised && address != 0 {
            let pc = view.pc(thread)?;
            let op = Watched::at(view.space_of(thread), pc)
                .map(|watched| watched.op(view, thread))
                .transpose()?
                .flatten();
            address = op.map_or(0, |op| view.address_of(thread, op.object));
        }
        let name = if wants_name && address != 0 {
            view.name_of(
                thread,
                MemoryQuery { address, size: query.size, block, is_lock: query.is_lock },
            )?
        } else {
            None
        };
        let pc = view.pc(thread)?;
        let space = view.space_of(thread);
        let call = space
            .instruction(pc)
            .filter(|call| matches!(Watched::of(space, call), Some(Watched::Stateful(_))));
        Ok(Self {
            stateful: call.and_then(|call| space.target_name(&call)).unwrap_or_default(),
            plain_line: wants_name.then(|| view.space_of(thread).plain_line(pc)).flatten(),
            site: view.described_site(thread)?,
            stack: view.stack(thread)?,
            context: view.context(thread)?.0,
            value: value_of(view, thread, view.object(address), query.size),
            name: name.unwrap_or_default(),
            held,
        })
    }

    /// With nothing said of its locks or its round.
    pub fn witness(&self, thread: ThreadId, kind: Kind) -> Witness {
        let operation = match self.as_written(kind) {
            _ if !self.stateful.is_empty() => &self.stateful,
            Kind::Load | Kind::Read => "read",
            Kind::Write => "write",
            Kind::Free => "free",
            Kind::Return => "return",
            _ => &self.site.operation,
        };
        let circumstances = Circumstances {
            name: self.name.text.clone(),
            stack: self.frames(),
            ..Circumstances::default()
        };
        Witness {
            thread,
            site: Site { operation: operation.to_owned(), ..self.site.clone() },
            holder: None,
            circumstances,
        }
    }

    /// The functions that the user's code has called to get here, innermost first.
    fn callees(&self) -> impl Iterator<Item = String> {
        let inner = self.stack.iter().take_while(|frame| frame.author > Author::Presumed);
        inner.map(|frame| without_arguments(&frame.function))
    }

    /// Innermost first, without the standard library's.
    pub fn frames(&self) -> Vec<Source> {
        let own = self.stack.iter().filter(|frame| !frame.is_library()).take(MAX_FRAMES);
        own.map(|frame| Source { fingerprint: 0, ..frame.source() }).collect()
    }

    /// Whether an atomic operation is a library's count of references, or its release of a lock.
    pub fn is_bookkeeping(&self) -> bool {
        let pieces = ["Arc", "shared_ptr", "_Sp_counted", "unlock", "std::thread"];
        self.callees().any(|name| pieces.iter().any(|piece| name.contains(piece)))
    }

    /// An access says more than the lock around it, and a lock more than what a dependency does by itself, as an async runtime's timer.
    /// Least says what the standard library does when a thread starts or ends.
    pub fn dullness(&self, kind: Kind) -> u8 {
        let is_locking = matches!(kind, Kind::Sync(_))
            || self.callees().any(|name| LOCKING.iter().any(|piece| name.contains(piece)));
        let has_users_frame = self.stack.iter().any(|frame| frame.author <= Author::Presumed);
        if has_users_frame { is_locking.into() } else { 2 + u8::from(self.is_outside_user_code()) }
    }

    /// Rust's test harness runs inside a `main` that has the crate's name. It only reports what the tests have done.
    pub fn is_harness(&self) -> bool {
        self.callees().any(|name| name.starts_with("test::test_main"))
    }

    /// Whether the standard library or a test harness does this on its own, and not in a call of the user's.
    pub fn is_outside_user_code(&self) -> bool {
        self.stack.iter().all(Frame::is_library)
    }

    /// For an atomic operation that takes a lock of a library's: whether others may hold that too.
    pub fn takes_lock(&self) -> Option<bool> {
        let names: Vec<String> = self
            .callees()
            .filter(|name| name.contains("Mutex") || name.contains("RwLock"))
            .collect();
        let methods = Vec::from_iter(names.iter().filter_map(|name| name.rsplit("::").next()));
        let has = |starts: &[&str]| {
            methods.iter().any(|method| starts.iter().any(|start| method.starts_with(start)))
        };
        let gives_up = has(&["try_", "drop", "unlock", "read_unlock", "write_unlock", "wake"]);
        (!gives_up && has(&["lock", "read", "write"])).then(|| has(&["read", "lock_shared"]))
    }

    /// Whether the code on its line leaves no doubt that the access is plain. Rust has no way to hide another kind.
    pub fn is_shown_plain(&self) -> bool {
        let is_rust = self
            .stack
            .first()
            .is_some_and(|frame| frame.file.extension().is_some_and(|end| end == "rs"));
        self.plain_line
            .as_ref()
            .is_some_and(|line| is_rust || shows_plain_use(line, &self.name.text))
    }

    /// Whether it is shown to be plain, but for a call or a macro that has it as an argument.
    pub fn may_be_plain(&self) -> bool {
        self.is_shown_plain()
            || self.plain_line.as_ref().is_some_and(|line| shows_use(line, &self.name.text))
    }

    /// The processor loads and stores atomic variables like any others, so only the source can tell.
    pub fn is_atomic(&self, kind: Kind) -> bool {
        let mut library = self.stack.iter().take_while(|frame| frame.is_library());
        kind == Kind::Atomic
            || self.name.is_atomic
            || library.any(|frame| frame.function.contains("atomic"))
    }

    /// A sequentially consistent store is an exchange whose result is dropped.
    pub fn as_written(&self, kind: Kind) -> Kind {
        let stores = |name: String| name.contains("atomic") && name.ends_with("store");
        if kind == Kind::Atomic && self.callees().any(stores) { Kind::Write } else { kind }
    }

    /// Whether it is certain to be a store that is not atomic.
    pub fn is_plain_store(&self, kind: Kind) -> bool {
        let is_inside_library =
            self.stack.first().is_some_and(|frame| frame.is_library() && frame.line > 0);

        match kind {
            Kind::Free => true,
            Kind::Write => {
                !self.is_atomic(kind)
                    && (is_inside_library
                        || self.site.operation.is_empty()
                        || self.is_shown_plain())
            }
            _ => false,
        }
    }
}
