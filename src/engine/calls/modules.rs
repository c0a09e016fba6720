//! Mapping files, which is how the engine learns of each library that is loaded.

use std::path::Path;

use super::{Action, Clocked, Handled, Request, handled};
use crate::arch::abi;
use crate::engine::Engine;
use crate::engine::facts::Fact;
use crate::engine::watch::EMULATED;
use crate::error::{Error, Result};
use crate::mapping::Image;
use crate::schedule::Entry;
use crate::tracee::{Breakpoint, When};

const EXECUTABLE: When = When::Has(2, libc::PROT_EXEC as u32);

pub(super) const CALLS: &[Handled] = &[
    handled(libc::SYS_mmap, "mmap", map)
        .when(When::Any(&[When::Not(4, u32::MAX), EXECUTABLE]))
        .clocked(Clocked::Never),
    handled(libc::SYS_mprotect, "mprotect", protect).when(EXECUTABLE).clocked(Clocked::Never),
    handled(libc::SYS_pkey_mprotect, "pkey_mprotect", protect)
        .when(EXECUTABLE)
        .clocked(Clocked::Never),
];

/// Stacks are executable if any module asks for that, and hold no code to speak of.
fn protect(engine: &mut Engine, request: &Request) -> Result<Action> {
    let by_system =
        engine.space.locate(request.registers.pc()).is_some_and(|(module, _)| module.is_loader());
    let is_stack =
        || engine.callees(&request.registers).iter().any(|name| name.contains("pthread_create"));
    if engine.space.code(request[0]).is_none() && !by_system && !is_stack() {
        engine.learn(Fact::GeneratesCode);
    }
    Ok(Action::Pass)
}

impl Engine {
    pub(in crate::engine) fn load_module(
        &mut self,
        image: &'static Image,
        bias: u64,
    ) -> Result<()> {
        let (module, is_new) = self.space.load(image, bias);
        let stem = |name: &str| name.split(".so").next().unwrap_or_default().to_owned();
        let recorded = self.expected.iter().find(|recorded| recorded.id == image.id);
        let namesake = self
            .expected
            .iter()
            .skip(1)
            .find(|recorded| stem(&recorded.name()) == stem(&image.name()));
        if let (None, Some(namesake), false) =
            (recorded, namesake, module.is_preload() || module.index == 0)
        {
            return Err(Error::new(format!(
                "{} is not the library that was recorded: it was rebuilt or updated",
                image.path.display()
            ))
            .detail("recorded", format!("build id {}", namesake.id))
            .detail("found", format!("build id {}", image.id))
            .help("add --carry-over to follow the schedule by its source lines, or record again"));
        }
        self.map
            .admit(&recorded.map_or_else(|| image.name(), |recorded| recorded.name()), &module)?;
        if is_new && self.journal.is_kept() {
            self.journal.write(&Entry::Module(crate::engine::launch::module(
                &image.path,
                image.id.clone(),
                bias,
            )))?;
        }
        if !module.is_loader() && !image.name().starts_with("libc.") {
            for &offset in image.random_instructions() {
                self.plant(Breakpoint::at(module.address(offset)), EMULATED)?;
            }
        }
        Ok(())
    }
}

fn map(engine: &mut Engine, request: &Request) -> Result<Action> {
    let (protection, flags, file, offset) =
        (request.int(2), request.int(3), request.int(4), request[5]);
    let in_loader =
        engine.space.locate(request.registers.pc()).is_some_and(|(module, _)| module.is_loader());
    engine.model.files.shares_memory |=
        file != -1 && flags & libc::MAP_SHARED != 0 && protection & libc::PROT_WRITE != 0;
    let executable = protection & libc::PROT_EXEC != 0;
    let is_elf = || Image::open(Path::new(&engine.target.procfs().descriptor(file))).is_ok();
    if executable && !in_loader && flags & libc::MAP_STACK == 0 && !is_elf() {
        engine.learn(Fact::GeneratesCode);
    }
    if flags & libc::MAP_ANONYMOUS != 0 || !(executable || (in_loader && request[0] == 0)) {
        return Ok(Action::Pass);
    }
    let mut path = engine.target.procfs().descriptor_name(file);
    let mut call = request.call;
    let is_preload = path.to_string_lossy().starts_with(&format!("/memfd:{}", abi::PRELOAD_NAME));
    if is_preload {
        path = abi::PRELOAD_NAME.into();
    }
    if request[0] == 0 && (is_preload || path.ends_with("ld.so.cache")) {
        call =
            call.with(0, if is_preload { abi::PRELOAD_ADDRESS } else { abi::LOADER_CACHE_ADDRESS });
    }
    let address = engine.call(&call)?;
    if executable
        && address >= 0
        && let Ok(image) =
            Image::open_as(Path::new(&engine.target.procfs().descriptor(file)), &path)
        && let Some(segment) =
            image.segments.iter().find(|s| s.executable && s.file.start & !0xfff == offset)
    {
        engine
            .load_module(image, (address as u64).wrapping_sub(segment.addresses.start & !0xfff))?;
    }
    Ok(Action::Return(address))
}
