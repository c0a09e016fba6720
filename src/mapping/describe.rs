//! From stacks to words: which frame is the user's, and what its line says.

use std::collections::HashMap;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use super::dwarf::SourceLine;
use super::space::AddressSpace;
use crate::schedule::Source;

/// Whose code a frame is in. The user's own sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Author {
    User,
    /// In the user's module, without line information.
    Presumed,
    Dependency,
    Library,
}

/// One frame of a stack. An inlined call is a frame too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// An address inside the instruction.
    pub address: u64,
    /// Never empty: without a symbol, it is the module and offset.
    pub function: String,
    pub file: PathBuf,
    pub line: u32,
    pub author: Author,
}

impl Frame {
    pub fn is_library(&self) -> bool {
        self.author == Author::Library
    }

    /// The frame that best tells the user where a thread is: the innermost of the best author.
    pub fn most_telling(stack: &[Self]) -> Option<usize> {
        (0..stack.len()).min_by_key(|&index| stack[index].author)
    }

    pub fn source(&self) -> Source {
        Source {
            function: without_arguments(&self.function),
            file: portable_path(&self.file).to_string_lossy().into_owned(),
            line: self.line,
            fingerprint: source_line(&self.file, self.line)
                .map_or(0, |text| line_fingerprint(&text)),
        }
    }
}

/// `Queue<int>::pop` as `Queue::pop`, and Rust's `<Queue<T> as Drop>::drop` as `Queue::drop`.
pub fn without_arguments(name: &str) -> String {
    let (mut plain, mut depth, mut before) = (String::new(), 0_u32, ' ');
    let name = name.strip_prefix('<').unwrap_or(name);
    for (index, character) in name.char_indices() {
        // An operator's sign may be an angle bracket.
        if depth == 0
            && plain.ends_with("operator")
            && !character.is_alphanumeric()
            && !"_:".contains(character)
        {
            return plain + &name[index..];
        }
        match character {
            '<' => depth += 1,
            '>' if before != '-' && depth == 0 => {
                plain.truncate(plain.find(" as ").unwrap_or(plain.len()))
            }
            '>' if before != '-' => depth -= 1,
            _ if depth == 0 => plain.push(character),
            _ => {}
        }
        before = character;
    }
    // The name of a function template comes with its return type.
    let before_brackets = &plain[..plain.find(['(', '{']).unwrap_or(plain.len())];
    let start =
        before_brackets.rfind(' ').filter(|_| name.ends_with('>')).map_or(0, |space| space + 1);
    plain[start..].replace("::::", "::").trim_end_matches(':').to_owned()
}

impl Author {
    pub fn of_file(file: &str) -> Self {
        let toolchain = ["/usr/include/", "/usr/lib/", "/rustc/", "/rust/deps/", "library/"];
        let anywhere = [
            "/include/c++/",
            "/lib/gcc/",
            "/lib/clang/",
            "/rustlib/",
            "/libsanitizer/",
            "/compiler-rt/",
            "/sysdeps/",
        ];
        if toolchain.iter().any(|start| file.starts_with(start))
            || anywhere.iter().any(|part| file.contains(part))
        {
            Self::Library
        } else if file.contains("/registry/src/") || file.contains("/git/checkouts/") {
            Self::Dependency
        } else {
            Self::User
        }
    }

    /// For code without lines: what a static libc or a language's library has put in the module.
    pub fn of_symbol(name: &str) -> Self {
        let prefixes = [
            "_",
            "pthread_",
            "sem_",
            "futex_",
            "do_futex",
            "std::",
            "core::",
            "alloc::",
            "<std::",
            "<core::",
            "<alloc::",
            "void std::",
            "clock_",
            "start_thread",
            "clone",
        ];
        let names = [
            "syscall",
            "read",
            "write",
            "abort",
            "raise",
            "gsignal",
            "exit",
            "sleep",
            "usleep",
            "nanosleep",
            "poll",
            "select",
            "printf",
            "puts",
            "fflush",
            "sched_yield",
            "create_thread",
            "new_do_write",
            "free",
            "malloc",
        ];
        let library = prefixes.iter().any(|start| name.starts_with(start)) || names.contains(&name);
        if library { Self::Library } else { Self::Presumed }
    }
}

impl AddressSpace {
    pub fn is_users_code(&self, address: u64) -> bool {
        let Some((module, offset)) = self.locate(address).filter(|(module, _)| module.is_own())
        else {
            return false;
        };
        *module
            .image
            .users_code
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(offset)
            .or_insert_with(|| {
                let enough = if module.image.debug_info().is_some() {
                    Author::User
                } else {
                    Author::Presumed
                };
                self.frames_at(address).iter().any(|frame| frame.author <= enough)
            })
    }

    /// The frames at one address, innermost first.
    pub fn frames_at(&self, address: u64) -> Vec<Frame> {
        let located = self.locate(address);
        let symbol =
            located.and_then(|(module, offset)| module.image.symbols().function_at(offset));
        let own = located.filter(|(module, _)| module.is_own());
        let debug_info =
            own.and_then(|(module, offset)| Some((module.image.debug_info()?, offset)));
        let mut lines = debug_info.map(|(info, offset)| info.lines_at(offset)).unwrap_or_default();
        if lines.is_empty() {
            lines.push(SourceLine::default());
        }
        let frame = |SourceLine { mut function, file, line }: SourceLine| {
            if function.is_empty() {
                function = symbol.map_or_else(|| self.place_name(address), |symbol| symbol.name());
            }
            let author = match (own, file.to_str()) {
                (None, _) => Author::Library,
                (_, Some("")) => Author::of_symbol(&function),
                _ => Author::of_file(&file.to_string_lossy()),
            };
            Frame { address, function, file, line, author }
        };
        lines.into_iter().map(frame).collect()
    }
}

/// A path that says nothing about this machine's user or checkout: as it is for what is installed,
/// relative to the working directory if it is under it, and otherwise just the name.
pub fn portable_path(path: &Path) -> PathBuf {
    static HERE: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_dir().unwrap_or_default());
    let installed = ["/usr", "/lib", "/lib64", "/bin", "/sbin", "/rustc"];
    if path.is_relative() || installed.iter().any(|folder| path.starts_with(folder)) {
        return path.components().filter(|part| *part != std::path::Component::CurDir).collect();
    }
    // Below these come a folder for the registry, and then one for the crate.
    if let Some((_, rest)) =
        path.to_str().and_then(|path| path.split_once("/registry/src/")?.1.split_once('/'))
    {
        return rest.into();
    }
    match path.strip_prefix(&*HERE) {
        Ok(relative) if HERE.parent().is_some() => relative.components().collect(),
        _ => path.file_name().unwrap_or_default().into(),
    }
}

/// The text of a line of a source file, if the file is there.
pub fn source_line(file: &Path, line: u32) -> Option<String> {
    type SourceCache = HashMap<PathBuf, Option<Arc<Vec<String>>>>;
    static FILES: LazyLock<Mutex<SourceCache>> = LazyLock::new(Mutex::default);
    let read = || {
        let mut opened =
            std::fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open(file).ok()?;
        opened.metadata().ok().filter(|meta| meta.is_file() && meta.len() < 16 << 20)?;
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut opened, &mut bytes).ok()?;
        Some(Arc::new(String::from_utf8_lossy(&bytes).lines().map(str::to_owned).collect()))
    };
    let mut files = FILES.lock().unwrap_or_else(PoisonError::into_inner);
    let lines = files.entry(file.to_owned()).or_insert_with(read).as_ref()?;
    lines.get((line as usize).checked_sub(1)?).cloned()
}

/// Stays the same when a line is moved, indented or commented on. Never 0.
pub fn line_fingerprint(text: &str) -> u32 {
    let code = text.split("//").next().and_then(|code| code.split("/*").next()).unwrap_or_default();
    let squeezed: String = code.split_whitespace().collect();
    (xxh3_64(squeezed.as_bytes()) as u32).max(1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_lose_their_template_arguments() {
        let names = [
            "Queue<std::pair<int, int> >::pop",
            "<a::Queue<T> as core::ops::Drop>::drop",
            "run::<fn() -> u8>",
            "Id<int>::operator<",
            "unsigned int (anonymous namespace)::sum<int>",
        ];
        assert_eq!(
            names.map(super::without_arguments),
            ["Queue::pop", "a::Queue::drop", "run", "Id::operator<", "(anonymous namespace)::sum"]
        );
    }
}
