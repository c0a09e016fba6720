//! Source lines from DWARF.

use std::borrow::Cow;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use gimli::{EndianSlice, LittleEndian};
use object::{Object, ObjectSection};

use super::image::Image;
use super::locals::{NameQuery, Scope};
use super::symbols::demangle;
use super::types::{Named, Types};
use super::variables::Variables;
use crate::schedule::Offset;

pub(super) type Reader = EndianSlice<'static, LittleEndian>;

/// A function and a line in it. One address has several where calls were inlined.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SourceLine {
    pub function: String,
    pub file: PathBuf,
    pub line: u32,
}

/// A run of instructions that belongs to one line.
pub struct LineRange<'a> {
    pub offsets: Range<Offset>,
    pub file: &'a str,
    pub line: u32,
}

pub struct DebugInfo {
    dwarf: Arc<gimli::Dwarf<Reader>>,
    context: Mutex<addr2line::Context<Reader>>,
    variables: OnceLock<Variables>,
}

impl DebugInfo {
    pub(super) fn read(image: &Image) -> Option<Self> {
        let elf = match image.section(".debug_info") {
            Some(_) => &image.elf,
            None => &image.debug_file()?.elf,
        };
        let load = |id: gimli::SectionId| {
            let data = elf.section_by_name(id.name()).and_then(|s| s.uncompressed_data().ok());
            let data: &'static [u8] = match data.unwrap_or_default() {
                Cow::Borrowed(data) => data,
                Cow::Owned(data) => data.leak(),
            };
            Ok::<_, gimli::Error>(Reader::new(data, LittleEndian))
        };
        let dwarf = Arc::new(gimli::Dwarf::load(load).ok()?);
        let context = Mutex::new(addr2line::Context::from_arc_dwarf(dwarf.clone()).ok()?);
        Some(Self { dwarf, context, variables: OnceLock::new() })
    }

    fn context(&self) -> MutexGuard<'_, addr2line::Context<Reader>> {
        self.context.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Innermost first.
    pub fn lines_at(&self, offset: Offset) -> Vec<SourceLine> {
        let context = self.context();
        let Ok(mut frames) = context.find_frames(offset.0).skip_all_loads() else {
            return Vec::new();
        };
        let mut lines = Vec::new();
        while let Ok(Some(frame)) = frames.next() {
            let name = frame.function.as_ref().and_then(|name| name.raw_name().ok());
            let location = frame.location.as_ref();
            lines.push(SourceLine {
                function: name.map(|name| demangle(&name)).unwrap_or_default(),
                file: location.and_then(|at| at.file).unwrap_or_default().into(),
                line: location.and_then(|at| at.line).unwrap_or(0),
            });
        }
        lines
    }

    pub fn for_each_range(&self, offsets: Range<Offset>, mut visit: impl FnMut(LineRange)) {
        let context = self.context();
        let ranges =
            context.find_location_range(offsets.start.0, offsets.end.0).into_iter().flatten();
        for (start, size, location) in ranges {
            if let (Some(file), Some(line)) = (location.file, location.line) {
                visit(LineRange { offsets: Offset(start)..Offset(start) + size, file, line });
            }
        }
    }

    /// `.lock` or `[2].balance`: the way from the variable at `start` to the byte `within` it.
    pub fn member_path(&self, start: u64, within: u64) -> Option<Named> {
        self.variables().path(&self.dwarf, start, within)
    }

    fn variables(&self) -> &Variables {
        self.variables.get_or_init(|| Variables::index(&self.dwarf))
    }

    /// An expression for memory that is no static variable.
    pub fn name_of(&self, query: &NameQuery) -> Option<Named> {
        let context = self.context();
        let unit = context.find_dwarf_and_unit(query.offset.0).skip_all_loads()?;
        let scope = Scope { types: Types::of(unit)?, query };
        (scope.name_by_locals(true))
            .or_else(|| self.variables().name_of(&self.dwarf, query))
            .or_else(|| scope.name_by_locals(false))
    }
}
