//! The probes of one process, their windows, and the way between original and moved addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use super::stretch::{Stretch, stretches_around};
use crate::arch::Dead;
use crate::arch::abi::MAX_RECORDS;
use crate::arch::{
    Assembler, Budget, CELL_SIZE, CELLS, Instruction, JUMP_LENGTH, Logged, SHORT_JUMP_LENGTH,
    SHORT_REACH, TRAP, jump, short_jump,
};
use crate::mapping::Loaded;
use crate::schedule::Offset;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub budget: Budget,
    /// What each arrival logs, with the tag for it. At most [`MAX_RECORDS`].
    pub records: Vec<(u32, Logged)>,
    /// Each arrival is reported, whatever is left of the budget.
    pub is_eager: bool,
}

impl Probe {
    pub const COUNTER: Self = Self::new(Budget::Work, Vec::new());

    pub const CALL: Self = Self::new(Budget::Call, Vec::new());

    pub const fn new(budget: Budget, records: Vec<(u32, Logged)>) -> Self {
        Self { budget, records, is_eager: false }
    }

    /// One that does what both do. Results are logged first, since they belong to an earlier call.
    fn merge(&mut self, other: &Self) {
        (self.budget, self.is_eager) =
            (self.budget.max(other.budget), self.is_eager || other.is_eager);
        for record in &other.records {
            if !self.records.contains(record) && self.records.len() < MAX_RECORDS {
                self.records.push(*record);
            }
        }
        self.records.sort_by_key(|(_, value)| *value != Logged::Result);
    }
}

/// An instruction in a trampoline.
#[derive(Clone, Copy, Debug)]
pub struct Moved {
    pub original: u64,
    /// Where its probe begins. Without one, that is the copy.
    pub probe: u64,
    pub copy: u64,
}

impl Moved {
    pub fn has_probe(&self) -> bool {
        self.probe != self.copy
    }
}

#[derive(Clone)]
struct Window {
    /// In order. The last stands for the jump back, to the instruction after the window.
    moved: Rc<[Moved]>,
    /// What leads to the trampoline: a jump or, where none fits, a short one to a jump in another window, or a trap.
    entry: Edit,
    relay: Option<Edit>,
}

impl Window {
    fn edits(&self) -> impl Iterator<Item = Edit> + use<> {
        [self.entry].into_iter().chain(self.relay)
    }

    fn end(&self) -> u64 {
        self.moved[self.moved.len() - 1].original
    }
}

/// To a trampoline.
#[derive(Clone, Copy)]
enum Way {
    Jump,
    /// By a jump at this address.
    Relay(u64),
    Trap,
}

/// A change to the program's code.
#[derive(Clone, Copy)]
pub struct Edit {
    pub address: u64,
    length: usize,
    bytes: [[u8; JUMP_LENGTH as usize]; 2],
}

impl Edit {
    /// What is there before it, and after.
    pub fn bytes(&self) -> [&[u8]; 2] {
        self.bytes.each_ref().map(|bytes| &bytes[..self.length])
    }

    #[must_use]
    pub fn undone(self) -> Self {
        Self { bytes: [self.bytes[1], self.bytes[0]], ..self }
    }
}

/// New windows, and what must be written for them.
#[derive(Default)]
pub struct Patch {
    windows: Vec<Window>,
    /// The addresses of the windows that they replace.
    replaced: Vec<u64>,
    pub trampolines: Vec<u8>,
}

impl Patch {
    pub fn edits(&self) -> impl Iterator<Item = Edit> {
        self.windows.iter().flat_map(Window::edits)
    }

    /// Every instruction that moves.
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        self.windows
            .iter()
            .flat_map(|window| &window.moved[..window.moved.len() - 1])
            .map(|moved| moved.original)
    }
}

#[derive(Clone, Default)]
pub struct Patcher {
    /// With the addresses of their cells.
    probes: BTreeMap<u64, (Probe, u64)>,

    /// The system calls that are offered to the scheduler inside the program, by the window that ends before each.
    calls: BTreeSet<u64>,
    /// The stretches that are too short for a jump, by their addresses, and the code that moves to make room for their relays.
    lent: BTreeMap<u64, Range<u64>>,
    cells_used: u64,
    windows: BTreeMap<u64, Window>,
    /// From each trampoline to its window.
    trampolines: BTreeMap<u64, u64>,
    /// The unused part of each mapping for trampolines.
    pub arenas: Vec<Range<u64>>,
    /// Some probe logs, so that budgets must be small enough for the log.
    pub logs: bool,
}

impl Patcher {
    pub fn is_empty(&self) -> bool {
        self.windows.is_empty()
    }

    /// The instruction at an original address, if it has moved.
    pub fn moved(&self, address: u64) -> Option<Moved> {
        let (_, window) = self
            .windows
            .range(..=address)
            .next_back()
            .filter(|(_, window)| address < window.end())?;
        window.moved.iter().copied().find(|moved| moved.original == address)
    }

    /// The instruction whose probe or copy has this address.
    pub fn at(&self, pc: u64) -> Option<Moved> {
        let moved = &self.windows.get(self.trampolines.range(..=pc).next_back()?.1)?.moved;
        moved
            .iter()
            .copied()
            .rfind(|moved| moved.probe <= pc)
            .filter(|_| pc <= moved[moved.len() - 1].copy)
    }

    pub fn has_probe_in(&self, code: Range<u64>) -> bool {
        self.probes.range(code).next().is_some()
    }

    pub fn offers_call(&self, address: u64) -> bool {
        self.calls.contains(&address)
    }

    pub fn begins_window(&self, address: u64) -> bool {
        self.windows.contains_key(&address)
    }

    /// Where a thread goes on that has run the trap at this address, if that stands in for a jump.
    pub fn behind_trap(&self, address: u64) -> Option<u64> {
        self.windows
            .get(&address)
            .filter(|window| window.entry.length == 1)
            .map(|window| window.moved[0].probe)
    }

    /// The same for a thread that has stopped at a relay.
    pub fn behind_relay(&self, pc: u64) -> Option<u64> {
        let mut near = self
            .windows
            .range(pc.saturating_sub(2 * SHORT_REACH)..pc.saturating_add(2 * SHORT_REACH));
        near.find(|(_, window)| window.relay.is_some_and(|relay| relay.address == pc))
            .map(|(_, window)| window.moved[0].probe)
    }

    /// The probe at an address and its cell, if it is in place.
    pub fn probe(&self, address: u64) -> Option<(&Probe, u64)> {
        let (probe, cell) = self.probes.get(&address)?;
        self.moved(address).filter(Moved::has_probe).map(|_| (probe, *cell))
    }

    /// What leads to each trampoline.
    pub fn edits(&self) -> impl Iterator<Item = Edit> {
        self.windows.values().flat_map(Window::edits)
    }

    /// For a thread that has jumped to `pc`, where nothing is: the edits that undo our jumps in a copy of the code, and where
    /// to go on. `holds` says whether memory has these bytes at an address.
    pub fn in_copy(&self, pc: u64, holds: impl Fn(u64, &[u8]) -> bool) -> Option<(Vec<Edit>, u64)> {
        let shifted = |edit: Edit, by: u64| {
            let address = edit.address.wrapping_add(by);
            holds(address, edit.bytes()[1]).then_some(Edit { address, ..edit }.undone())
        };
        let (entry, by) = self.windows.values().find_map(|window| {
            let by = pc.wrapping_sub(window.moved[0].probe);
            shifted(window.edits().last()?, by).map(|_| (window.entry.address, by))
        })?;
        Some((self.edits().filter_map(|edit| shifted(edit, by)).collect(), entry.wrapping_add(by)))
    }

    /// Works out the windows for more probes in one module, with trampolines from `assembler`.
    /// `probes` are in order. With `may_trap`, one that has no room for a jump gets a trap.
    pub fn plan(
        &mut self,
        module: &Loaded,
        probes: &[(u64, Probe)],
        may_trap: bool,
        mut assembler: Assembler,
    ) -> Patch {
        let changed: Vec<u64> = probes
            .iter()
            .filter(|(address, probe)| self.want(*address, probe))
            .map(|probe| probe.0)
            .collect();
        let (mut patch, mut rest) = (Patch::default(), &changed[..]);
        while let Some(&first) = rest.first() {
            let (function, stretches) = stretches_around(module, first);
            let (own, later) =
                rest.split_at(rest.partition_point(|address| function.contains(address)).max(1));
            let is_changed = |stretch: &&Stretch| {
                let addresses = stretch.addresses();
                own.get(own.partition_point(|&address| address < addresses.start)).is_some_and(
                    |&address| {
                        address < addresses.end
                            || (address == addresses.end && self.offers_call(address))
                    },
                )
            };
            let (roomy, short): (Vec<&Stretch>, Vec<&Stretch>) = stretches
                .iter()
                .filter(is_changed)
                .partition(|stretch| stretch.has_room_at(stretch.addresses().start));
            let mut lenders: Vec<&Stretch> = short
                .iter()
                .filter_map(|short| may_trap.then(|| self.borrow_room(short, &stretches))?)
                .chain(roomy)
                .collect();
            lenders.sort_by_key(|stretch| stretch.addresses().start);
            lenders.dedup_by_key(|stretch| stretch.addresses().start);
            for stretch in lenders.into_iter().chain(short) {
                self.plan_stretch(module, stretch, may_trap, &mut assembler, &mut patch);
            }
            rest = later;
        }
        patch.trampolines = assembler.code;
        patch
    }

    /// Sets code aside for the relay of a stretch. Returns the stretch that this lies in.
    fn borrow_room<'a>(&mut self, short: &Stretch, all: &'a [Stretch]) -> Option<&'a Stretch> {
        let own = short.addresses();
        let near = own.start.saturating_sub(SHORT_REACH)..own.start + SHORT_REACH;
        if !self.lent.contains_key(&own.start) && own.end - own.start >= SHORT_JUMP_LENGTH {
            let others = self
                .lent
                .range(near.start.saturating_sub(2 * SHORT_REACH)..near.end + 2 * SHORT_REACH);
            let is_free = |code: &Range<u64>| {
                others.clone().all(|(_, other)| other.end <= code.start || code.end <= other.start)
            };
            let mut rooms =
                all.iter().flat_map(|stretch| stretch.runs_within(near.clone(), 2 * JUMP_LENGTH));
            self.lent.insert(own.start, rooms.find(is_free)?);
        }
        let lent = self.lent.get(&own.start)?;
        all.iter().find(|stretch| stretch.addresses().contains(&lent.start))
    }

    /// Returns whether that changes anything.
    fn want(&mut self, address: u64, probe: &Probe) -> bool {
        if *probe == Probe::CALL {
            return self.calls.insert(address);
        }
        self.logs |= !probe.records.is_empty();

        if let Some((known, _)) = self.probes.get_mut(&address) {
            let before = known.clone();
            known.merge(probe);
            return *known != before;
        }
        let cell = CELLS.start + self.cells_used * CELL_SIZE;
        let has_cell = cell + CELL_SIZE <= CELLS.end;
        if has_cell {
            self.cells_used += 1;
            self.probes.insert(address, (probe.clone(), cell));
        }
        has_cell
    }

    fn plan_stretch(
        &self,
        module: &Loaded,
        stretch: &Stretch,
        may_trap: bool,
        assembler: &mut Assembler,
        patch: &mut Patch,
    ) {
        let sites = self
            .probes
            .range(stretch.addresses())
            .filter_map(|(&address, _)| stretch.index_of(address));
        let before_call =
            self.offers_call(stretch.addresses().end).then(|| stretch.instructions.len() - 1);
        let Range { start, end } = stretch.addresses();
        let lent = self
            .lent
            .range(start.saturating_sub(SHORT_REACH)..end + SHORT_REACH)
            .map(|(_, code)| code);
        let lent = lent.filter(|code| (start..end).contains(&code.start)).flat_map(|code| {
            [code.start, code.end - 1].map(|at| {
                stretch.instructions.partition_point(|instruction| instruction.end() <= at)
            })
        });
        let sites: Vec<usize> = sites.chain(before_call).chain(lent).collect();
        let Some((&first, &last)) = sites.iter().min().zip(sites.iter().max()) else { return };
        let has_moved = |code: &&Range<u64>| {
            patch
                .windows
                .iter()
                .any(|window| window.entry.address <= code.start && code.end <= window.end())
        };
        let (instructions, way) =
            match (stretch.window(first, last), self.lent.get(&start).filter(has_moved)) {
                (Some(window), _) => (window, Way::Jump),
                (None, Some(code)) => {
                    (&stretch.instructions[..], Way::Relay(code.end - JUMP_LENGTH))
                }
                (None, None) if may_trap => (&stretch.instructions[first..=last], Way::Trap),
                (None, None) => return,
            };
        let length = assembler.code.len();
        match self.assemble(module, instructions, way, assembler) {
            Some(window) => {
                patch
                    .replaced
                    .extend(self.windows.range(stretch.addresses()).map(|(&start, _)| start));
                patch.windows.push(window);
            }
            None => assembler.code.truncate(length),
        }
    }

    fn assemble(
        &self,
        module: &Loaded,
        instructions: &[Instruction],
        way: Way,
        assembler: &mut Assembler,
    ) -> Option<Window> {
        let (start, end) = (instructions.first()?.address(), instructions.last()?.end());
        let code = module.image.code(Offset::of(start, module.bias))?;
        let mut moved = Vec::with_capacity(instructions.len() + 1);
        for instruction in instructions {
            let (original, probe) = (instruction.address(), assembler.here());
            match self.probes.get(&original) {
                Some((probe, cell)) if *probe == Probe::COUNTER => {
                    let onward =
                        Instruction::decode_all(&code[(original - start) as usize..], original);
                    assembler.counter(instruction, *cell, Dead::before(onward))?;
                }
                Some((Probe { budget, records, is_eager }, cell)) => {
                    assembler.probe(instruction, *cell, (*budget, *is_eager), records)?
                }
                None => {}
            }
            moved.push(Moved { original, probe, copy: assembler.here() });
            assembler.copy(
                instruction,
                &code[(original - start) as usize..(instruction.end() - start) as usize],
            )?;
        }
        let probe = assembler.here();
        if self.offers_call(end) {
            assembler.offer_call(end);
        }
        moved.push(Moved { original: end, probe, copy: assembler.here() });
        assembler.jump(end);
        let edit = |address: u64, new: &[u8]| {
            let (mut bytes, length) = ([[0; _]; 2], new.len());
            bytes[0][..length].copy_from_slice(
                module.image.code(Offset::of(address, module.bias))?.get(..length)?,
            );
            bytes[1][..length].copy_from_slice(new);
            Some(Edit { address, length, bytes })
        };
        let jump_from = |address: u64| edit(address, &jump(address, moved[0].probe));
        let (entry, relay) = match way {
            Way::Jump => (jump_from(start)?, None),
            Way::Relay(relay) => (edit(start, &short_jump(start, relay))?, Some(jump_from(relay)?)),
            Way::Trap => (edit(start, &[TRAP])?, None),
        };
        Some(Window { moved: moved.into(), entry, relay })
    }

    /// The instructions of the windows that a patch replaces.
    pub fn replaced_addresses(&self, patch: &Patch) -> impl Iterator<Item = u64> {
        let windows = patch.replaced.iter().filter_map(|start| self.windows.get(start));
        windows
            .flat_map(|window| &window.moved[..window.moved.len() - 1])
            .map(|moved| moved.original)
    }

    /// Forgets the windows that a patch replaces, and returns what takes them out of the code.
    pub fn remove_replaced(&mut self, patch: &Patch) -> Vec<Edit> {
        patch.replaced.iter().filter_map(|&start| self.remove_window(start)).flatten().collect()
    }

    fn remove_window(&mut self, start: u64) -> Option<impl Iterator<Item = Edit> + use<>> {
        let window = self.windows.remove(&start)?;
        self.trampolines.remove(&window.moved[0].probe);
        Some(window.edits().map(Edit::undone))
    }

    /// Takes up a patch's windows, except those at the addresses `refused`.
    pub fn adopt(&mut self, patch: Patch, refused: &[u64]) {
        for window in
            patch.windows.into_iter().filter(|window| !refused.contains(&window.entry.address))
        {
            self.trampolines.insert(window.moved[0].probe, window.entry.address);
            self.windows.insert(window.entry.address, window);
        }
    }

    /// Forgets the probes and windows in some code, and returns what takes them out of it.
    pub fn remove(&mut self, code: Range<u64>) -> Vec<Edit> {
        let probes: Vec<u64> =
            self.probes.range(code.clone()).map(|(&address, _)| address).collect();
        for address in &probes {
            self.probes.remove(address);
        }
        self.calls.retain(|address| !code.contains(address));
        if self.probes.is_empty() {
            self.cells_used = 0;
        }
        self.remove_windows(code)
    }

    fn remove_windows(&mut self, code: Range<u64>) -> Vec<Edit> {
        let mut starts = Vec::new();
        self.lent.retain(|&start, lent| {
            let goes = code.contains(&start) || code.contains(&lent.start);
            starts.extend(goes.then_some(start));
            !goes
        });
        starts.extend(self.windows.range(code).map(|(&start, _)| start));
        starts.into_iter().filter_map(|start| self.remove_window(start)).flatten().collect()
    }

    /// The code of the window that an instruction has moved with.
    pub fn window_of(&self, address: u64) -> Option<Range<u64>> {
        let (&start, window) = self.windows.range(..=address).next_back()?;
        Some(start..window.end()).filter(|code| code.contains(&address))
    }
}
