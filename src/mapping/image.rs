//! An ELF file: its identity and layout at once, and its symbols, frames and lines on demand.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, OnceLock, PoisonError};

use object::read::elf::{ElfFile64, ProgramHeader};
use object::{LittleEndian, Object, ObjectSection, elf};
use xxhash_rust::xxh3::xxh3_128;

use super::dwarf::DebugInfo;
use super::symbols::Symbols;
use super::unwind::{FrameTable, landing_pads};
use crate::arch::abi;
use crate::schedule::{BuildId, Offset};

pub(super) type Elf = ElfFile64<'static, LittleEndian>;

#[derive(Clone, Debug)]
pub struct ElfSegment {
    pub addresses: Range<Offset>,
    pub file: Range<u64>,
    pub executable: bool,
    pub writable: bool,
}

pub struct Image {
    pub path: PathBuf,
    pub id: BuildId,
    pub segments: Vec<ElfSegment>,
    pub interpreter: Option<&'static [u8]>,
    /// It was linked by `prep-gdb cc` or its like.
    pub has_clock: bool,
    read_only_after_relocation: Range<Offset>,
    data: &'static [u8],
    pub(super) elf: Elf,
    symbols: OnceLock<Symbols>,
    has_sanitizer: OnceLock<bool>,
    frames: OnceLock<FrameTable>,
    debug_info: OnceLock<Option<DebugInfo>>,
    random_instructions: OnceLock<Vec<Offset>>,
    processor_questions: OnceLock<Vec<Offset>>,
    /// Whether the code at an offset is the user's.
    pub(super) users_code: Mutex<rustc_hash::FxHashMap<Offset, bool>>,
}

/// Device, inode, size and time of change.
type FileKey = (u64, u64, u64, i64, i64);

/// Images live as long as the process, so that every run of a search shares what was parsed.
static IMAGES: LazyLock<Mutex<HashMap<FileKey, &'static Image>>> = LazyLock::new(Mutex::default);

impl Image {
    pub fn open(path: &Path) -> io::Result<&'static Self> {
        Self::open_as(path, path)
    }

    /// Opens `file`, which may be a link under /proc, as the image at `path`.
    pub fn open_as(file: &Path, path: &Path) -> io::Result<&'static Self> {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(file)?;
        let meta = file.metadata()?;
        let key = (meta.dev(), meta.ino(), meta.size(), meta.ctime(), meta.ctime_nsec());
        let mut images = IMAGES.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(image) = images.get(&key) {
            return Ok(image);
        }
        let mut magic = [0; 4];
        if !meta.is_file()
            || io::Read::read_exact(&mut &file, &mut magic).is_err()
            || magic != elf::ELFMAG
        {
            return Err(io::Error::other("it is not an ELF file"));
        }
        let image =
            Self::parse(crate::sys::map_for_ever(&file)?, path).map_err(io::Error::other)?;
        let image = Box::leak(Box::new(image));
        images.insert(key, image);
        Ok(image)
    }

    fn parse(data: &'static [u8], path: &Path) -> object::Result<Self> {
        let elf = Elf::parse(data)?;
        let (mut segments, mut interpreter, mut has_clock) = (Vec::new(), None, false);
        let mut relro = Range::default();
        for header in elf.elf_program_headers() {
            let endian = LittleEndian;
            let span = |start: u64, size: u64| start..start.saturating_add(size);
            let start = Offset(header.p_vaddr(endian));
            let in_memory = || start..start + header.p_memsz(endian);
            if header.p_type(endian) == elf::PT_GNU_RELRO {
                relro = in_memory();
            }
            if header.p_type(endian) == elf::PT_LOAD {
                segments.push(ElfSegment {
                    addresses: in_memory(),
                    file: span(header.p_offset(endian), header.p_filesz(endian)),
                    executable: header.p_flags(endian).contains(elf::PF_X),
                    writable: header.p_flags(endian).contains(elf::PF_W),
                });
            }
            // A separate debug file has this header without its contents.
            interpreter = interpreter.or(header.interpreter(endian, data).ok().flatten());
            if let Ok(Some(mut notes)) = header.notes(endian, data) {
                while let Ok(Some(note)) = notes.next() {
                    has_clock |= note.name() == abi::NOTE_OWNER;
                }
            }
        }
        let id = match elf.build_id() {
            Ok(Some(id)) if !id.is_empty() => BuildId(id.to_vec()),
            _ => Self::content_id(data),
        };
        Ok(Self {
            path: path.to_owned(),
            id,
            segments,
            interpreter,
            has_clock,
            read_only_after_relocation: relro,
            data,
            elf,
            symbols: OnceLock::new(),
            has_sanitizer: OnceLock::new(),
            frames: OnceLock::new(),
            debug_info: OnceLock::new(),
            random_instructions: OnceLock::new(),
            processor_questions: OnceLock::new(),
            users_code: Mutex::default(),
        })
    }

    /// The identity of a file that has no build id, such as a script.
    pub fn content_id(contents: &[u8]) -> BuildId {
        BuildId(xxh3_128(contents).to_be_bytes().to_vec())
    }

    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn entry(&self) -> Offset {
        Offset(self.elf.entry())
    }

    pub fn extent(&self) -> Range<Offset> {
        let ranges = || self.segments.iter().map(|segment| &segment.addresses);
        ranges().map(|r| r.start).min().unwrap_or_default()
            ..ranges().map(|r| r.end).max().unwrap_or_default()
    }

    /// The file's code from `offset` to the end of its segment.
    pub fn code(&self, offset: Offset) -> Option<&'static [u8]> {
        let mut executable = self.segments.iter().filter(|segment| segment.executable);
        let segment = executable.find(|segment| segment.addresses.contains(&offset))?;
        let start = segment.file.start.checked_add(offset - segment.addresses.start)?;
        self.data.get(start as usize..segment.file.end as usize)
    }

    /// From the first byte of its code to the last.
    pub fn code_extent(&self) -> Range<Offset> {
        let code = || {
            self.segments
                .iter()
                .filter(|segment| segment.executable)
                .map(|segment| &segment.addresses)
        };
        code().map(|r| r.start).min().unwrap_or_default()
            ..code().map(|r| r.end).max().unwrap_or_default()
    }

    /// What the file has from `offset` to the end of its segment.
    pub fn data_at(&self, offset: Offset) -> Option<&'static [u8]> {
        let segment = self.segments.iter().find(|segment| segment.addresses.contains(&offset))?;
        let start = segment.file.start.checked_add(offset - segment.addresses.start)?;
        self.data.get(start as usize..segment.file.end as usize)
    }

    /// What the file has for each segment, from its first aligned word.
    pub fn file_segments(&self) -> impl Iterator<Item = &'static [u8]> {
        self.segments.iter().filter_map(|segment| {
            self.data_at(Offset(segment.addresses.start.0.next_multiple_of(8)))
        })
    }

    /// Where exceptions and cancellations enter its functions.
    pub fn landing_pads(&self) -> Vec<Offset> {
        let of_table =
            |&(function, table): &(Offset, Offset)| landing_pads(function, self.data_at(table)?);
        self.frames().exception_tables.iter().filter_map(of_table).flatten().collect()
    }

    /// Whether the program can write here, once it has been relocated.
    pub fn is_variable(&self, offset: Offset) -> bool {
        !self.read_only_after_relocation.contains(&offset)
            && self
                .segments
                .iter()
                .any(|segment| segment.writable && segment.addresses.contains(&offset))
    }

    /// Every place in the code where these bytes stand, at an instruction or not.
    pub fn find_in_code(&self, bytes: &[u8]) -> Vec<Offset> {
        let starts = self.segments.iter().filter(|s| s.executable).map(|s| s.addresses.start);
        let search = |start: Offset| {
            let code = self.code(start).unwrap_or_default();
            memchr::memmem::find_iter(code, bytes).map(move |index| start + index as u64)
        };
        starts.flat_map(search).collect()
    }

    pub(super) fn section(&self, name: &str) -> Option<(u64, &'static [u8])> {
        let section = self.elf.section_by_name(name)?;
        Some((section.address(), section.data().ok()?))
    }

    /// The first dynamic name that starts with `prefix`: a needed library, or a symbol.
    pub fn dynamic_name(&self, prefix: &str) -> Option<&'static [u8]> {
        let (_, strings) = self.section(".dynstr")?;
        let start = memchr::memmem::find(strings, format!("\0{prefix}").as_bytes())? + 1;
        strings[start..].split(|&byte| byte == 0).next()
    }

    /// It was built with AddressSanitizer or LeakSanitizer.
    pub fn checks_leaks(&self) -> bool {
        let names = ["__asan_init", "__lsan_", "libasan.", "liblsan."];
        names.iter().any(|name| self.dynamic_name(name).is_some())
    }

    pub fn has_sanitizer(&self) -> bool {
        *self.has_sanitizer.get_or_init(|| {
            ["__asan_", "__tsan_", "__ubsan_", "__msan_"]
                .iter()
                .any(|name| self.dynamic_name(name).is_some())
                && !self.is_system_library()
        })
    }

    pub fn symbols(&self) -> &Symbols {
        self.symbols.get_or_init(|| {
            // The names in a stack must not depend on whether the system's debug files are installed.
            let is_stripped = self.elf.symbol_table().is_none() && !self.is_system_library();
            let unstripped = is_stripped.then(|| self.debug_file()).flatten();
            Symbols::read(&self.elf, &unstripped.unwrap_or(self).elf)
        })
    }

    /// Whether it is installed system-wide, or is the runtime of a language.
    pub fn is_system_library(&self) -> bool {
        let (name, installed) = (self.name(), ["/lib", "/lib64", "/usr/lib", "/usr/lib64"]);
        let runtimes = ["libc.so", "libstd-", "libstdc++.", "libgcc_s."];
        name.contains(".so") && installed.iter().any(|folder| self.path.starts_with(folder))
            || runtimes.iter().any(|start| name.starts_with(start))
    }

    /// The symbols and debug information that were split off, from the places where GDB looks.
    pub(super) fn debug_file(&self) -> Option<&'static Self> {
        const GLOBAL: &str = "/usr/lib/debug";
        let id = self.id.to_string();
        let (first, rest) = id.split_at_checked(2)?;
        let mut candidates =
            vec![PathBuf::from(format!("{GLOBAL}/.build-id/{first}/{rest}.debug"))];
        let (link, real) = (self.elf.gnu_debuglink().ok().flatten(), self.path.canonicalize());
        let folders = [self.path.parent(), real.as_deref().ok().and_then(Path::parent)];
        for ((name, _), folder) in folders.into_iter().filter_map(|folder| link.zip(folder)) {
            let global = Path::new(GLOBAL).join(folder.strip_prefix("/").unwrap_or(folder));
            let places = [folder.to_owned(), folder.join(".debug"), global];
            candidates.extend(places.map(|place| place.join(OsStr::from_bytes(name))));
        }
        // Without a build id, the link's checksum says whose it is.
        let belongs = |found: &&Self| {
            !std::ptr::eq(*found, self)
                && (found.id == self.id
                    || link.is_some_and(|(_, checksum)| crc32fast::hash(found.data) == checksum))
        };
        candidates.iter().filter_map(|path| Self::open(path).ok()).find(belongs)
    }

    /// The contents of the segments that hold its constants and variables.
    pub fn data_segments(&self) -> impl Iterator<Item = &'static [u8]> {
        let constants = self.section(".rodata").map(|(_, data)| data);
        let others =
            self.segments.iter().filter(move |segment| segment.writable || constants.is_none());
        let range = |segment: &ElfSegment| segment.file.start as usize..segment.file.end as usize;
        constants.into_iter().chain(others.filter_map(move |segment| self.data.get(range(segment))))
    }

    pub fn has_thread_locals(&self) -> bool {
        self.elf.elf_program_headers().iter().any(|header| {
            header.p_type(LittleEndian) == elf::PT_TLS && header.p_memsz(LittleEndian) > 0
        })
    }

    /// Where its dynamic section is.
    pub fn dynamic_section(&self) -> Option<Offset> {
        let header = self
            .elf
            .elf_program_headers()
            .iter()
            .find(|header| header.p_type(LittleEndian) == elf::PT_DYNAMIC)?;
        Some(Offset(header.p_vaddr(LittleEndian)))
    }

    /// It was made by Go's linker.
    pub fn is_go(&self) -> bool {
        [".go.buildinfo", ".note.go.buildid"].iter().any(|name| self.section(name).is_some())
    }

    pub(super) fn frames(&self) -> &FrameTable {
        self.frames.get_or_init(|| FrameTable::read(self))
    }

    pub fn debug_info(&self) -> Option<&DebugInfo> {
        self.debug_info.get_or_init(|| DebugInfo::read(self)).as_ref()
    }

    /// Where its `rdrand` and `rdseed` instructions are.
    pub fn random_instructions(&self) -> &[Offset] {
        self.random_instructions.get_or_init(|| super::code::random_instructions(self))
    }

    /// Every `cpuid` and `rdpid`.
    pub fn processor_questions(&self) -> &[Offset] {
        self.processor_questions.get_or_init(|| super::code::processor_questions(self))
    }

    /// The extent of each function that has call frame information.
    pub fn functions(&self) -> impl Iterator<Item = Range<Offset>> {
        self.frames().functions()
    }

    pub fn function_around(&self, offset: Offset) -> Option<Range<Offset>> {
        self.frames().function_around(offset)
    }
}
