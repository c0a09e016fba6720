//! The modules of a running program, and where they are.

use std::ops::Range;

use super::image::Image;
use super::symbols::Symbol;
use super::types::Named;
use crate::schedule::{Offset, Place};

/// What a module is to the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Program,
    /// A library that is not installed system-wide.
    Own,
    System,
    Loader,
    /// Our preloaded library.
    Preload,
}

#[derive(Clone)]
pub struct Loaded {
    pub image: &'static Image,
    pub bias: u64,
    /// Its number in the schedule being written.
    pub index: u32,
    pub extent: Range<u64>,
    role: Role,
}

impl Loaded {
    pub fn address(&self, offset: Offset) -> u64 {
        offset.loaded(self.bias)
    }

    pub fn is_own(&self) -> bool {
        matches!(self.role, Role::Program | Role::Own)
    }

    pub fn is_program(&self) -> bool {
        self.role == Role::Program
    }

    pub fn is_loader(&self) -> bool {
        self.role == Role::Loader
    }

    pub fn is_preload(&self) -> bool {
        self.role == Role::Preload
    }
}

#[derive(Clone, Default)]
pub struct AddressSpace {
    modules: Vec<Loaded>,
}

impl AddressSpace {
    /// Adds a module, in place of any that it overlaps. The first is the program. `index` is its
    /// number in the schedule.
    pub fn load(&mut self, image: &'static Image, bias: u64, index: u32) -> Loaded {
        let name = image.name();

        let role = if self.modules.is_empty() {
            Role::Program
        } else if name == crate::arch::abi::PRELOAD_NAME {
            Role::Preload
        } else if name.starts_with("ld-") {
            Role::Loader
        } else if image.is_system_library() {
            Role::System
        } else {
            Role::Own
        };

        let extent = image.extent();
        let extent = extent.start.loaded(bias)..extent.end.loaded(bias);
        self.modules.retain(|old| old.extent.end <= extent.start || extent.end <= old.extent.start);
        let loaded = Loaded { image, bias, index, extent, role };
        self.modules.push(loaded.clone());
        loaded
    }

    pub fn modules(&self) -> &[Loaded] {
        &self.modules
    }

    pub fn program(&self) -> &Loaded {
        &self.modules[0]
    }

    /// The module that holds an address, and the offset in it.
    pub fn locate(&self, address: u64) -> Option<(&Loaded, Offset)> {
        let module = self.modules.iter().find(|module| module.extent.contains(&address))?;
        Some((module, Offset::of(address, module.bias)))
    }

    pub fn place(&self, address: u64) -> Place {
        match self.locate(address) {
            Some((module, offset)) => Place { module: Some(module.index), offset },
            None => Place { module: None, offset: Offset::of(address, 0) },
        }
    }

    pub fn address_of(&self, place: Place) -> Option<u64> {
        let Some(index) = place.module else { return Some(place.offset.loaded(0)) };
        Some(self.modules.iter().find(|module| module.index == index)?.address(place.offset))
    }

    /// `module+0xoffset`, or the address itself.
    pub fn place_name(&self, address: u64) -> String {
        match self.locate(address) {
            Some((module, offset)) => format!("{}+{offset:#x}", module.image.name()),
            None => format!("{address:#x}"),
        }
    }

    /// The function that an address lies in, if it has a symbol.
    pub fn function_at(&self, address: u64) -> Option<Symbol> {
        let (module, offset) = self.locate(address)?;
        module.image.symbols().function_at(offset)
    }

    /// The code of the function that an address lies in, with or without a symbol.
    pub fn function_around(&self, address: u64) -> Option<Range<u64>> {
        let (module, offset) = self.locate(address)?;
        let code = module.image.function_around(offset)?;
        Some(module.address(code.start)..module.address(code.end))
    }

    /// Where that begins.
    pub fn function_entry(&self, address: u64) -> Option<u64> {
        self.function_around(address).map(|code| code.start)
    }

    /// The address of a function, searched for as the loader would, but never in our own library.
    pub fn function_named(&self, name: &str) -> Option<u64> {
        let mut modules = self.modules.iter().filter(|m| !m.is_preload() && !m.is_loader());
        modules.find_map(|m| Some(m.address(m.image.symbols().function_named(name)?.offset)))
    }

    pub fn variable_named(&self, name: &str) -> Option<u64> {
        self.modules().iter().find_map(|module| {
            Some(module.address(module.image.symbols().variable_named(name)?.offset))
        })
    }

    pub fn preload(&self) -> Option<&Loaded> {
        self.modules.iter().find(|module| module.is_preload())
    }

    /// Where our library's interposer of an operation begins. The name finds it in any build.
    pub fn interposer(&self, operation: &str) -> Option<u64> {
        let preload = self.preload()?;
        Some(preload.address(preload.image.symbols().function_named(operation)?.offset))
    }

    /// `counter`, `queue.lock` or `table+8`, for an address in a variable with static storage.
    pub fn variable_name(&self, address: u64) -> Option<String> {
        self.static_variable(address).map(|named| named.text)
    }

    pub fn static_variable(&self, address: u64) -> Option<Named> {
        let (module, offset) = self.locate(address)?;
        let symbol = module.image.symbols().variable_at(offset)?;
        let within = offset - symbol.offset;
        let debug_info = module.is_own().then(|| module.image.debug_info()).flatten();
        let path = debug_info.and_then(|info| info.member_path(symbol.offset.0, within));
        // Without a type, an offset into something the size of one lock would only be noise.
        let offset = (within > 0 && symbol.size > 56).then(|| format!("+{within}"));
        let path = path.unwrap_or(Named { text: offset.unwrap_or_default(), ..Named::default() });
        Some(Named { text: symbol.name() + &path.text, ..path })
    }
}
