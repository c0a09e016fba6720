//! The numbers of a run's modules, which all its processes share.

use crate::schedule::Module;

/// Modules are numbered as they are loaded. Once there are several threads, that order depends on the
/// schedule, so from then on the numbers of an earlier run are used.
#[derive(Clone, Default)]
pub struct Numbering {
    pub modules: Vec<Module>,
    /// How many of them are in the schedule that is being written.
    written: usize,
    /// The modules of the earlier run.
    pub reserved: Vec<Module>,
}

impl Numbering {
    pub fn reserving(reserved: Vec<Module>) -> Self {
        Self { reserved, ..Self::default() }
    }

    pub fn take_reserved(&mut self) {
        let mut reserved = std::mem::take(&mut self.reserved);
        // Our own library has another build id in each release.
        reserved.retain(|module| {
            !self.modules.iter().any(|known| known.id == module.id)
                && module.path != crate::arch::abi::PRELOAD_NAME.as_bytes()
        });
        self.modules.extend(reserved);
    }

    /// Returns its number, and the modules that must now be written down.
    pub fn admit(&mut self, module: Module) -> (u32, &[Module]) {
        let index = self
            .modules
            .iter()
            .position(|known| known.id == module.id)
            .unwrap_or(self.modules.len());
        self.modules.extend((index == self.modules.len()).then_some(module));
        let first = self.written;
        self.written = first.max(index + 1);
        (index as u32, &self.modules[first..self.written])
    }
}
