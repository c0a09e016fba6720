//! Preempting a stock binary in the midst of a loop.
//!
//! Only a loop's probe counts its rounds, so only that place has a position. To preempt at another
//! instruction, the slice is cut at the probe. The same thread then begins a new slice, in which hits
//! count from the start, and runs on to that instruction.

use crate::arch::{Access, Budget, Logged};
use crate::engine::{Decision, Point, SliceView};
use crate::error::Result;
use crate::mapping::Loaded;
use crate::policy::PerMemory;
use crate::probe::{Probe, loop_sites};

/// The thread may take another way than the one to the chosen instruction. It gets this many ticks
/// or rounds, and is then preempted where it is.
const DETOUR: u64 = 32;

/// Sends the running thread on to the instruction at which it is to be preempted.
pub fn land_at(view: &mut SliceView, address: u64) -> Result<Decision> {
    view.allow_ticks(DETOUR);
    view.allow_work(DETOUR);
    view.head_for(address).map(|()| Decision::Go)
}

/// Keeps a probe in each loop of the program's own code that does not tick.
#[derive(Default)]
pub struct LoopProbes {
    /// How many modules have their probes.
    modules: PerMemory<usize>,
}

impl LoopProbes {
    /// To be called at each point. Probes are planted at a call, since their counts must begin with an
    /// epoch, and so first when the loader has done its work.
    pub fn keep_up(&mut self, view: &mut SliceView, point: Point) -> Result<()> {
        view.drain_log().for_each(drop);
        let (Point::BeforeCall(_), space) = (point, view.space()) else { return Ok(()) };
        let known = std::mem::replace(self.modules.current(view), space.modules().len());
        if space.modules().len() == known {
            return Ok(());
        }
        let new = space.modules().iter().skip(known).filter(|module| module.is_own());
        let sites = new.flat_map(|module| loop_sites(space, module, module.image.extent(), true));
        let mut probes: Vec<_> = sites.map(|address| (address, Probe::COUNTER)).collect();
        if std::env::var_os("PREP_GDB_PROBE_ALL").is_some() {
            let new = space
                .modules()
                .iter()
                .skip(known)
                .filter(|module| !module.is_loader() && !module.is_preload());
            new.for_each(|module| add_every_probe(module, &mut probes));
        }
        view.plant_probes(probes, false)
    }
}

/// To test the patcher: a probe that logs at each access to memory and each call.
fn add_every_probe(module: &Loaded, probes: &mut Vec<(u64, Probe)>) {
    let functions = module.image.functions();
    for instruction in functions.flat_map(|code| module.image.instructions(code, module.bias)) {
        let logged = match Access::explicit(&instruction) {
            _ if instruction.is_call() => Logged::Argument(0),
            Some(access) if !access.is_thread_local() => Logged::Operand,
            _ => continue,
        };
        probes.push((instruction.address(), Probe::new(Budget::Work, vec![(0, logged)])));
    }
}
