//! What a thread's own line of source would call a piece of memory.

use crate::engine::view::View;
use crate::error::Result;
use crate::mapping::{MemoryQuery, NameQuery, Named, source_line};
use crate::schedule::ProcessId;
use crate::schedule::ThreadId;

impl View {
    /// A static variable, or an expression in the innermost frame that is not the standard library's.
    pub fn name_of(&mut self, thread: ThreadId, sought: MemoryQuery) -> Result<Option<Named>> {
        let (registers, frames) = (self.registers(thread)?, self.backtrace(thread)?);
        let space = self.space_of(thread);
        let address = sought.address;
        let is_entering = space.sync_function_at(registers.pc()).is_some();
        let by_locals = || {
            let (depth, inlined, own) = frames.iter().enumerate().find_map(|(depth, frame)| {
                let mut inside = space.frames_at(frame.inside()).into_iter().enumerate();
                inside
                    .find(|(_, frame)| !frame.is_library() && frame.line > 0)
                    .map(|(inlined, own)| (depth, inlined, own))
            })?;
            let (module, offset) = space.locate(own.address)?;
            let register = |number: u16| {
                let is_intact = depth == 0 || (depth == 1 && is_entering);
                frames[depth]
                    .by_dwarf_number(number)
                    .or_else(|| registers.by_dwarf_number(number, depth > 0).filter(|_| is_intact))
            };
            module.image.debug_info()?.name_of(&NameQuery {
                sought,
                offset,
                inlined,
                bias: module.bias,
                frame_address: frames.get(depth + 1).map(|caller| caller.sp),
                register: &register,
                word: &|address| self.word_of(thread, address),
                line: &source_line(&own.file, own.line).unwrap_or_default(),
            })
        };
        Ok(space.static_variable(address).or_else(by_locals))
    }
}

impl View {
    pub fn is_open(&self, thread: ThreadId, descriptor: i32) -> bool {
        self.machine.procfs_of(thread).descriptor_metadata(descriptor).is_some()
    }

    /// Whether a process has a file of this name open for writing.
    pub fn writes_to(&self, process: ProcessId, name: &std::ffi::OsStr) -> bool {
        self.live_in(process).take(1).map(|thread| self.machine.procfs_of(thread)).any(|procfs| {
            procfs.descriptors().into_iter().any(|file| {
                procfs.descriptor_name(file).file_name() == Some(name)
                    && procfs.descriptor_flags(file) & libc::O_ACCMODE != libc::O_RDONLY
            })
        })
    }

    /// What the kernel calls a thread. It has that from its creator, unless the program has given it another.
    pub fn given_name(&self, thread: ThreadId) -> String {
        let path = self
            .machine
            .procfs_of(thread)
            .path(format_args!("task/{}/comm", self.machine.tid(thread)));
        String::from_utf8_lossy(std::fs::read(path).unwrap_or_default().trim_ascii_end())
            .into_owned()
    }
}
