//! The program's code: modules as they are loaded, and the stacks that run through them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{Machine, RunState};
use crate::arch::{FrameRegisters, Instruction, MAX_INSTRUCTION_LENGTH, Registers};
use crate::error::{Error, Result};
use crate::mapping::{Author, Image, portable_path};
use crate::model::Owners;
use crate::schedule::{BuildId, Entry, Module, ThreadId};
use crate::tracee::Breakpoint;

/// Deep enough to get from a system call to the user's code, even in unoptimised C++.
const MAX_FRAMES: usize = 64;
/// How much of a stack is read at a time: a few frames, since a read costs more than its bytes do.
const STACK_WINDOW: usize = 1024;

/// A file as a schedule names it.
pub fn module_entry(path: &Path, id: BuildId, bias: u64) -> Module {
    Module { path: portable_path(path).as_os_str().as_bytes().to_vec(), id, bias }
}

impl Machine {
    /// Adds a module to the current process.
    pub fn load_module(&mut self, image: &'static Image, bias: u64) -> Result<()> {
        if self.world.threads().len() > 1 {
            self.state.numbering.take_reserved();
        }
        let (index, unwritten) =
            self.state.numbering.admit(module_entry(&image.path, image.id.clone(), bias));
        self.news.extend(unwritten.iter().cloned().map(Entry::Module));
        let module = self.world.memory_mut().space.load(image, bias, index);
        // Whatever was at these addresses has been unloaded.
        if self.patcher().has_probe_in(module.extent.clone()) {
            self.patcher_mut().remove(module.extent.clone());
        }
        let RunState { recorded_modules, syscall_map, .. } = &mut self.state;
        let stem = |name: &str| name.split(".so").next().unwrap_or_default().to_owned();
        let recorded = recorded_modules.iter().find(|recorded| recorded.id == image.id);
        let namesake = recorded_modules
            .iter()
            .skip(1)
            .find(|recorded| stem(&recorded.name()) == stem(&image.name()));
        if let (None, Some(namesake), false) =
            (recorded, namesake, module.is_preload() || module.is_program())
        {
            return Err(Error::new(format!(
                "{} is not the library that was recorded: it was rebuilt or updated",
                image.path.display()
            ))
            .detail("recorded", format!("build id {}", namesake.id))
            .detail("found", format!("build id {}", image.id))
            .help("add --carry-over to follow the schedule by its source lines, or record again"));
        }
        syscall_map.admit(&recorded.map_or_else(|| image.name(), Module::name), &module)?;
        if !module.is_loader() && !image.name().starts_with("libc.") {
            let names_processor = module.is_own().then(|| image.processor_questions());
            for &offset in
                image.random_instructions().iter().chain(names_processor.unwrap_or_default())
            {
                self.plant(Breakpoint::at(module.address(offset)), Owners::EMULATED)?;
            }
        }
        Ok(())
    }

    /// From its file or, for generated code, from memory.
    pub fn instruction_at(&self, pc: u64) -> Option<Instruction> {
        let in_memory =
            || Instruction::decode(&self.procfs().read_some(pc, MAX_INSTRUCTION_LENGTH), pc);
        self.world.space().instruction(pc).or_else(in_memory)
    }

    /// The frames of a thread's stack, from where `registers` stand outwards.
    pub fn unwind(
        &self,
        thread: ThreadId,
        registers: &Registers,
    ) -> impl Iterator<Item = FrameRegisters> + use<'_> {
        self.world
            .space_of(thread)
            .unwind(registers.frame(), self.stack_reader(thread))
            .take(MAX_FRAMES)
    }

    /// Reads words that lie close together.
    pub fn stack_reader(&self, thread: ThreadId) -> impl FnMut(u64) -> Option<u64> + use<'_> {
        let mut window = (0, Vec::new());
        move |address: u64| {
            if address < window.0 || address - window.0 + 8 > window.1.len() as u64 {
                let start = address.saturating_sub(8);
                window = (start, self.procfs_of(thread).read_some(start, STACK_WINDOW));
            }
            Some(u64::from_le_bytes(*window.1.get((address - window.0) as usize..)?.first_chunk()?))
        }
    }

    pub fn backtrace(&mut self, thread: ThreadId) -> Result<Vec<FrameRegisters>> {
        let registers = self.registers(thread)?;
        Ok(self.unwind(thread, &registers).collect())
    }

    /// The names of the functions between `registers` and the user's code, innermost first. They come
    /// from the call sites too, which still know a function that has left by a tail call.
    pub fn callees(&self, thread: ThreadId, registers: &Registers) -> Vec<String> {
        let (mut names, space) = (Vec::new(), self.world.space_of(thread));
        for frame in self.unwind(thread, registers) {
            names.extend(frame.called.then(|| space.callee_name(frame.pc)).flatten());
            for inner in space.frames_at(frame.inside()) {
                if inner.author <= Author::Presumed {
                    return names;
                }
                names.push(inner.function);
            }
        }
        names
    }

    /// Empty where it has no symbol.
    pub fn start_function_name(&self, thread: ThreadId) -> String {
        let symbol = self.world.thread(thread).start.and_then(|start| {
            let (module, offset) = self.world.space_of(thread).locate(start)?;
            module.image.symbols().function_at(offset)
        });
        let is_main = thread == self.world.process_of(thread).main;
        symbol.map_or_else(|| if is_main { "main" } else { "" }.to_owned(), |symbol| symbol.name())
    }
}
