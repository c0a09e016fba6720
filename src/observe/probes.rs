//! The probes of a search's runs.
//!
//! A function gets its probes when it is first entered, which a breakpoint shows. Those of the
//! functions that earlier runs have entered are there from the start.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::allocators::{allocator_entries, returns_of};
use super::code::{candidates, extent_of, functions};
use super::knowledge::Knowledge;
use super::panics::panic_entries;
use super::watched::Watched;
use crate::arch::{Budget, Logged};
use crate::core::log::{ALLOCATED, EXTRA, Site};
use crate::core::{Kind, Op};
use crate::engine::{Point, SliceView};
use crate::error::Result;
use crate::model::World;
use crate::policy::PerMemory;
use crate::probe::{Probe, loop_sites};
use crate::schedule::Place;

/// With more functions that have never run, only profiling runs watch their entries. Each costs every
/// run a little, since the tables of breakpoints are copied with the process.
const MAX_UNENTERED: usize = 3000;
/// What a run is for. Each has the probes of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// Only the places that it asks for.
    Count,
    /// Every loop can be preempted.
    Follow,
    /// Synchronisation calls and racing instructions are steps.
    Search,
    /// Every access that could be shared is logged.
    Profile,
}

#[derive(Clone, Copy)]
pub struct ProbeSite {
    pub address: u64,
    pub place: Place,
    /// Sites of several processes can have one place, and count their arrivals under this one number.
    pub counter: usize,
    /// `None` where arrivals are only counted.
    pub watched: Option<Watched>,
    /// The entry of its function, or 0.
    pub function: u64,
    pub is_step: bool,
    pub meaning: Site,
    /// For an instruction with a memory operand: what it does there, and to how many bytes.
    pub operand: Option<(Kind, u32)>,
}

impl ProbeSite {
    pub fn is_sync(&self) -> bool {
        matches!(self.watched, Some(Watched::Sync(_)))
    }
}

/// What one memory has.
#[derive(Clone, Default)]
struct ProbeTables {
    /// Of the sites, by their addresses.
    numbers: FxHashMap<u64, u32>,
    /// The functions that have their probes, and whether those cover their stack frames.
    entered: FxHashMap<u64, bool>,
    /// The entries that are watched.
    unentered: FxHashSet<u64>,
    /// Steps where no probe could be planted, which are watched instead.
    unprobed: FxHashSet<u64>,
    panic_entries: Option<[u64; 3]>,
    modules: usize,
    version: Option<u64>,
}

#[derive(Clone)]
pub struct Probes {
    pub purpose: Purpose,
    /// It leaves out the accesses that have never been shared, if they are frequent or to the stack. They are most of a long run's log.
    pub skips_private: bool,
    /// These are shared with the snapshot that the run was copied from, until the run enters new code.
    sites: Rc<Vec<ProbeSite>>,
    counters: Rc<FxHashMap<Place, usize>>,
    tables: PerMemory<Rc<ProbeTables>>,
    /// The functions that this run has been the first to enter.
    pub newly_entered: Vec<Place>,
}

impl Probes {
    pub fn new(purpose: Purpose) -> Self {
        Self {
            purpose,
            skips_private: false,
            sites: Rc::default(),
            counters: Rc::default(),
            tables: PerMemory::default(),
            newly_entered: Vec::new(),
        }
    }

    pub fn sites(&self) -> &[ProbeSite] {
        &self.sites
    }

    /// The version of the knowledge that the current process has its probes for.
    pub fn version(&mut self, world: &World) -> Option<u64> {
        self.tables(world).version
    }

    /// See [`panic_entries`].
    pub fn panic_entries(&mut self, world: &World) -> Option<[u64; 3]> {
        self.tables(world).panic_entries
    }

    pub(super) fn counter_of(&self, place: Place) -> Option<usize> {
        self.counters.get(&place).copied()
    }

    fn tables(&mut self, world: &World) -> &ProbeTables {
        self.tables.current(world)
    }

    fn tables_mut(&mut self, world: &World) -> &mut ProbeTables {
        Rc::make_mut(self.tables.current(world))
    }

    pub fn number_of(&mut self, world: &World, address: u64) -> Option<u32> {
        self.tables(world).numbers.get(&address).copied()
    }

    /// Whether the current process is to have probes from here on. The helpers that a test runs get none
    /// unless they can race.
    fn is_probed(&mut self, view: &SliceView, point: Point) -> bool {
        self.tables(view).modules > 0
            || match point {
                Point::BeforeCall(_) => view.may_race() || view.space().program().index == 0,
                Point::AfterCall(_) => view.may_race(),
                _ => false,
            }
    }

    /// Plants what new knowledge or a new module calls for. The running thread must be at a call,
    /// unless the module alone is new.
    pub fn update(&mut self, view: &mut SliceView, knowledge: &Knowledge) -> Result<()> {
        let (modules, version) = (view.space().modules().len(), Some(knowledge.version));
        let (purpose, tables) = (self.purpose, self.tables(view));
        if (tables.modules, tables.version) == (modules, version) || purpose == Purpose::Count {
            return Ok(());
        }
        let tables = self.tables_mut(view);
        let known = std::mem::replace(&mut tables.modules, modules);
        tables.version = version;
        let thread = view.running();
        let frames = if known == 0 { view.backtrace(thread)? } else { Vec::new() };
        let space = view.space();
        let is_new = |entry: &u64| {
            space.modules().iter().skip(known).any(|module| module.extent.contains(entry))
        };
        let mut entries: Vec<u64> =
            if modules > known { functions(space).filter(is_new).collect() } else { Vec::new() };
        entries.sort_unstable();
        if known == 0 {
            tables.panic_entries = panic_entries(space);
        }
        let on_stack = frames.iter().filter_map(|frame| space.function_entry(frame.inside()));
        let on_stack = on_stack.filter(|entry| entries.binary_search(entry).is_ok());
        let entered = knowledge
            .entered
            .iter()
            .chain(&knowledge.escaping)
            .filter_map(|&place| space.address_of(place));
        let entered: Vec<u64> = entered.chain(on_stack).collect();
        if purpose == Purpose::Profile || entries.len() <= MAX_UNENTERED + entered.len() {
            view.observe_all(&entries)?;
            tables.unentered.extend(entries);
        }
        self.enter(view, knowledge, &entered)?;
        if self.purpose == Purpose::Follow {
            return Ok(());
        }
        if purpose == Purpose::Profile && modules > known {
            let entries = allocator_entries(view.space());
            let sized =
                entries.iter().filter(|(_, watched)| matches!(watched, Watched::Allocate([_, ..])));
            let result =
                |at: u64| (at, Probe::new(Budget::Work, vec![(ALLOCATED, Logged::Result)]));
            let mut probes = Vec::from_iter(
                returns_of(view.space(), sized.map(|(entry, _)| *entry)).into_iter().map(result),
            );
            for (entry, watched) in entries {
                probes.push((entry, self.probe_for(view, entry, Some(watched), Budget::Work)));
            }
            view.plant_probes(probes, true)?;
        }
        let space = view.space();
        let points = [&knowledge.racing, &knowledge.rare, &knowledge.in_libc]
            .into_iter()
            .flat_map(|places| Knowledge::watched(places, space));
        let steps = Watched::standard(space).into_iter().chain(points);
        let steps = steps.map(|(address, watched)| (address, Some(watched))).collect();
        self.add_steps(view, steps)?;
        let mut eager = Vec::new();
        for (address, _) in Knowledge::watched(&knowledge.rare, view.space()) {
            let number = self.number_of(view, address).filter(|_| view.has_step_probe(address));
            if let Some(site) =
                number.map(|number| &mut Rc::make_mut(&mut self.sites)[number as usize])
            {
                site.meaning.is_rare = !knowledge.frequent.contains(&site.place);
                let probe = Probe { is_eager: true, ..Probe::new(Budget::Steps, Vec::new()) };
                eager.extend(site.meaning.is_rare.then_some((address, probe)));
            }
        }
        view.plant_probes(eager, true)
    }

    /// Makes steps of these instructions, if they are none yet.
    pub(super) fn add_steps(
        &mut self,
        view: &mut SliceView,
        mut steps: Vec<(u64, Option<Watched>)>,
    ) -> Result<()> {
        steps.retain(|(address, _)| {
            self.number_of(view, *address)
                .is_none_or(|number| !self.sites()[number as usize].is_step)
        });
        let mut probes = Vec::new();
        for &(address, watched) in &steps {
            let probe = self.probe_for(view, address, watched, Budget::Steps);
            // A process exits once, which is not worth a survey of libc.
            probes.extend((!matches!(watched, Some(Watched::Exit))).then_some((address, probe)));
        }
        view.plant_probes(probes, true)?;
        for (address, _) in steps {
            if !view.has_step_probe(address) {
                self.tables_mut(view).unprobed.insert(address);
                view.observe(address)?;
            }
        }
        Ok(())
    }

    fn probe_for(
        &mut self,
        world: &World,
        address: u64,
        watched: Option<Watched>,
        budget: Budget,
    ) -> Probe {
        let (space, sites) = (world.space(), Rc::make_mut(&mut self.sites));
        let numbers = &mut Rc::make_mut(self.tables.current(world)).numbers;
        let number = *numbers.entry(address).or_insert_with(|| {
            let (place, next) = (space.place(address), self.counters.len());
            sites.push(ProbeSite {
                address,
                place,
                counter: *Rc::make_mut(&mut self.counters).entry(place).or_insert(next),
                watched,
                function: space.function_entry(address).unwrap_or(0),
                is_step: false,
                meaning: watched.unwrap_or(Watched::Landmark).site(),
                operand: match watched {
                    Some(Watched::Memory(access)) => {
                        Some((Op::of_access(&access, 0).kind, access.size() as u32))
                    }
                    _ => None,
                },
            });
            sites.len() as u32 - 1
        });
        sites[number as usize].is_step |= budget == Budget::Steps;
        if matches!(watched, Some(Watched::Landmark)) && budget == Budget::Work {
            return Probe::new(budget, vec![(number, Logged::Total)]);
        }
        let values = watched.map_or(&[Logged::Argument(0)][..], Watched::values);
        let extras = values[1..].iter().map(|&value| (EXTRA, value));
        Probe::new(budget, extras.chain([(number, values[0])]).collect())
    }

    fn enter(
        &mut self,
        view: &mut SliceView,
        knowledge: &Knowledge,
        functions: &[u64],
    ) -> Result<()> {
        let (mut probes, mut steps, mut entries) = (Vec::new(), Vec::new(), Vec::new());
        for &entry in functions {
            let space = view.space();
            let escapes = knowledge.escaping.contains(&space.place(entry));
            let Some((module, code)) = extent_of(space, entry)
                .filter(|_| self.tables(view).entered.get(&entry) != Some(&escapes))
            else {
                continue;
            };
            let tables = self.tables_mut(view);
            tables.entered.insert(entry, escapes);
            entries.extend(
                tables.unentered.take(&entry).filter(|entry| !tables.unprobed.contains(entry)),
            );
            probes.extend(
                loop_sites(space, module, code, self.purpose == Purpose::Follow)
                    .into_iter()
                    .map(|address| (address, Probe::COUNTER)),
            );
            let purpose = self.purpose;
            for (address, watched) in candidates(space, entry, &knowledge.escaping)
                .into_iter()
                .filter(|_| purpose != Purpose::Follow)
            {
                match watched {
                    Watched::Descriptors => steps.push((address, Some(watched))),
                    _ if self.purpose != Purpose::Profile => continue,
                    Watched::Memory(access)
                        if self.skips_private
                            && knowledge.is_private(
                                view.space().place(address),
                                access.is_on_stack(false),
                            ) =>
                    {
                        continue;
                    }
                    _ => probes.push((
                        address,
                        self.probe_for(view, address, Some(watched), Budget::Work),
                    )),
                }
            }
        }
        entries.sort_unstable();
        view.unobserve_all(&entries)?;
        view.plant_probes(probes, self.purpose == Purpose::Profile)?;
        self.add_steps(view, steps)
    }

    /// To be called at each point of a run. Returns the site of the step that the thread has stopped for, if it has.
    pub fn review(
        &mut self,
        view: &mut SliceView,
        knowledge: &Knowledge,
        point: Point,
    ) -> Result<Option<u32>> {
        if self.is_probed(view, point) {
            self.update(view, knowledge)?;
        }
        Ok(match point {
            Point::Step(address) => self.number_of(view, address),
            Point::Watch(address) => {
                if self.tables(view).unentered.contains(&address) {
                    self.newly_entered.push(view.space().place(address));
                    self.enter(view, knowledge, &[address])?;
                }
                let is_unprobed = self.tables(view).unprobed.contains(&address);
                self.number_of(view, address).filter(|_| is_unprobed)
            }
            _ => None,
        })
    }
}
