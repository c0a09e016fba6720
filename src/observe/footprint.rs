//! What a test touches that the other tests in its process could touch too: statics, variables of the environment, files and ports.
//!
//! Too much costs only a search, so an instruction that takes the address of a static counts as changing it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;

use crate::arch::{Access, Call};
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::mapping::{AddressSpace, Author};
use crate::schedule::{BuildId, Offset};

/// How the symbols of the frameworks begin.
pub const FRAMEWORKS: [&str; 7] = [
    "testing::",
    "Catch::",
    "doctest::",
    "test::",
    "boost::unit_test::",
    "boost::timer::",
    "g_test_",
];
/// The functions that take the name of a variable, and whether each changes it.
const ENVIRONMENT: [(&str, bool); 4] =
    [("getenv", false), ("setenv", true), ("unsetenv", true), ("putenv", true)];
const FOLDER: &str = "the working folder";
const MOST_THINGS: usize = 1 << 10;

/// Each thing in words, and whether the test may change it.
pub type Footprint = BTreeMap<String, bool>;
/// By the offsets of the instructions.
type Statics = FxHashMap<Offset, (String, bool)>;

/// The instructions of the user's that name a static of the program. Finding them takes a look at all its code, so that is done once.
fn statics_of(space: &AddressSpace) -> Arc<Statics> {
    static KNOWN: Mutex<Vec<(BuildId, Arc<Statics>)>> = Mutex::new(Vec::new());
    let (program, mut known) =
        (space.program(), KNOWN.lock().unwrap_or_else(PoisonError::into_inner));
    if let Some((_, statics)) = known.iter().find(|(id, _)| *id == program.image.id) {
        return Arc::clone(statics);
    }
    let is_foreign = |name: &str| {
        FRAMEWORKS.iter().any(|start| name.starts_with(start))
            || Author::of_symbol(name) == Author::Library
    };
    let (symbols, mut statics) = (program.image.symbols(), Statics::default());
    for instruction in
        program.image.functions().flat_map(|code| program.image.instructions(code, 0))
    {
        let (at, operand) = (
            Offset(instruction.address()),
            instruction.fixed_operand().or(instruction.taken_address()),
        );
        let variable = operand
            .map(Offset)
            .filter(|&operand| program.image.is_variable(operand))
            .and_then(|operand| symbols.variable_at(operand));
        let is_own = |name: &String| {
            !is_foreign(name) && !name.starts_with("std") && !name.contains(" for ")
        };
        if let Some(name) = variable.map(|variable| variable.name()).filter(is_own)
            && symbols.function_at(at).is_some_and(|function| {
                !FRAMEWORKS.iter().any(|start| function.name().starts_with(start))
            })
            && space.is_users_code(program.address(at))
        {
            let changes = Access::explicit(&instruction)
                .is_none_or(|access| access.kind.writes() || access.size() == 8);
            statics.insert(at, (format!("the static `{name}`"), changes));
        }
    }
    known.push((program.image.id.clone(), Arc::new(statics)));
    Arc::clone(&known[known.len() - 1].1)
}

#[derive(Default)]
pub struct Tracker {
    pub footprint: Footprint,
    /// What comes before `main` is the same for every test.
    main: Option<u64>,
    statics: Arc<Statics>,
    environment: Vec<(u64, bool)>,
}

impl Tracker {
    fn add(&mut self, thing: String, changes: bool) {
        if self.footprint.len() < MOST_THINGS {
            *self.footprint.entry(thing).or_default() |= changes;
        }
    }

    fn begin(&mut self, view: &mut SliceView) -> Result<()> {
        let space = view.space();
        self.statics = statics_of(space);
        self.environment = Vec::from_iter(
            ENVIRONMENT
                .iter()
                .filter_map(|&(name, changes)| Some((space.function_named(name)?, changes))),
        );
        let statics = self.statics.keys().map(|&at| space.program().address(at));
        let mut all =
            Vec::from_iter(statics.chain(self.environment.iter().map(|(entry, _)| *entry)));
        all.sort_unstable();
        view.observe_all(&all)
    }

    fn note_call(&mut self, view: &SliceView, call: &Call) {
        let writes = |flags: i32| flags & (libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC) != 0;
        let (path, changes) = match call.number {
            libc::SYS_open => (call[0], writes(call.int(1))),
            libc::SYS_openat => (call[1], writes(call.int(2))),
            libc::SYS_creat
            | libc::SYS_unlink
            | libc::SYS_mkdir
            | libc::SYS_rmdir
            | libc::SYS_rename => (call[0], true),
            libc::SYS_unlinkat | libc::SYS_mkdirat | libc::SYS_renameat | libc::SYS_renameat2 => {
                (call[1], true)
            }
            libc::SYS_stat | libc::SYS_access => (call[0], false),
            libc::SYS_statx | libc::SYS_newfstatat => (call[1], false),
            libc::SYS_chdir | libc::SYS_fchdir => return self.add(FOLDER.to_owned(), true),
            libc::SYS_bind => {
                let [family, _, high, low] = view.int(call[1]).unwrap_or(0).to_le_bytes();
                if [libc::AF_INET, libc::AF_INET6].contains(&family.into()) && [high, low] != [0; 2]
                {
                    self.add(format!("port {}", u16::from_be_bytes([high, low])), true);
                }
                return;
            }
            _ => return,
        };
        let path = String::from_utf8_lossy(&view.string(path)).into_owned();
        if !path.is_empty()
            && !["/dev/", "/proc/", "/sys/"].iter().any(|folder| path.starts_with(folder))
        {
            if !path.starts_with('/') {
                self.add(FOLDER.to_owned(), false);
            }
            self.add(format!("the file {}", path.trim_start_matches("./")), changes);
        }
    }

    /// To be called at each point of a run, from its start.
    pub fn review(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        let (thread, program) = (view.running(), view.space().program());
        match point {
            _ if program.index != 0 => {}
            Point::BeforeCall(_) if self.main.is_none() => {
                let main = program
                    .image
                    .symbols()
                    .function_named("main")
                    .map(|main| program.address(main.offset));
                self.main = main.or(Some(0));
                main.map_or(Ok(()), |main| view.observe(main))?;
            }
            Point::Watch(address) if Some(address) == self.main => {
                view.unobserve(address)?;
                self.begin(view)?;
            }
            Point::Watch(address) => {
                if let Some(&(_, changes)) =
                    self.environment.iter().find(|(entry, _)| *entry == address)
                {
                    let name = view.registers(thread)?.arguments()[0];
                    let name =
                        String::from_utf8_lossy(crate::schedule::variable_name(&view.string(name)))
                            .into_owned();
                    self.add(format!("the variable {name}"), changes);
                } else if let Some((thing, changes)) =
                    self.statics.get(&Offset::of(address, program.bias)).cloned()
                {
                    self.add(thing, changes);
                    view.unobserve(address)?;
                }
            }
            Point::BeforeCall(call) if !self.environment.is_empty() => self.note_call(view, &call),
            _ => {}
        }
        Ok(())
    }
}
