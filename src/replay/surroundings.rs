//! How a build system has set a test up, as far as that can be had without trusting its schedule.
//!
//! The user has named the program, so the libraries in its build folder and the folders of its project are theirs too. The
//! project may have moved since, as from CI to a desk.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::mapping::Image;
use crate::schedule::Header;
use crate::tracee::find_program;

/// What Cargo, CMake and Meson put into a build folder.
const MARKS: [&str; 3] = ["CACHEDIR.TAG", "CMakeCache.txt", "meson-info"];

pub struct Surroundings<'a> {
    header: &'a Header,
    program: PathBuf,
    build: PathBuf,
    /// The folder around the build folder: now, and as recorded.
    project: [PathBuf; 2],
}

impl<'a> Surroundings<'a> {
    /// `None` for a program that is in no build folder.
    pub fn of(program: &Path, header: &'a Header) -> Option<Self> {
        let program = program.canonicalize().ok()?;
        let (depth, build) = program
            .ancestors()
            .enumerate()
            .find(|(_, folder)| MARKS.iter().any(|mark| folder.join(mark).exists()))?;
        let names = [&header.program.file.path].into_iter().chain(header.program.arguments.first());
        let mut paths = names.map(|name| Path::new(OsStr::from_bytes(name)));
        let recorded =
            paths.find(|path| path.is_absolute()).and_then(|path| path.ancestors().nth(depth + 1));
        let project = [build.parent()?, recorded.or(build.parent())?].map(Path::to_owned);
        Some(Self { header, build: build.to_owned(), project, program })
    }

    fn moved(&self, path: &Path) -> Option<PathBuf> {
        let [now, then] = &self.project;
        path.strip_prefix(then)
            .map_or(path.to_owned(), |within| now.join(within))
            .canonicalize()
            .ok()
    }

    fn variable(&self, name: &str) -> Option<&Path> {
        let value =
            |assignment: &'a Vec<u8>| assignment.strip_prefix(name.as_bytes())?.strip_prefix(b"=");
        self.header
            .environment
            .iter()
            .rev()
            .find_map(value)
            .map(|value| Path::new(OsStr::from_bytes(value)))
    }

    /// Where the test has started.
    pub fn folder(&self) -> Option<PathBuf> {
        let here = std::env::current_dir().ok()?;
        let folder = self.moved(self.variable("CARGO_MANIFEST_DIR").or(self.variable("PWD"))?)?;
        (folder.is_dir() && [&self.project[0], &here].iter().any(|own| folder.starts_with(own)))
            .then_some(folder)
    }

    /// A value of the user's own in the place of one that could load or run other code.
    pub fn own_value(&self, name: &str) -> Option<Vec<u8>> {
        let (recorded, is_cargo) =
            (self.variable(name)?, self.variable("CARGO_MANIFEST_DIR").is_some());
        if name == "CARGO" && is_cargo {
            return Some(
                find_program(Path::new("cargo"))
                    .unwrap_or("cargo".into())
                    .as_os_str()
                    .as_bytes()
                    .to_vec(),
            );
        }
        (name == "LD_LIBRARY_PATH").then_some(())?;
        let ours =
            Vec::from_iter(std::env::split_paths(&std::env::var_os(name).unwrap_or_default()));
        // Cargo adds the toolchain's libraries, which few tests load.
        let may_drop = is_cargo
            && Image::open(&self.program)
                .is_ok_and(|image| image.dynamic_name("libstd-").is_none());
        let own = |folder: PathBuf| {
            let kept = self
                .moved(&folder)
                .filter(|moved| moved.starts_with(&self.build))
                .or(ours.contains(&folder).then_some(folder));
            if may_drop { Some(kept) } else { kept.map(Some) }
        };
        let folders: Vec<Option<PathBuf>> =
            std::env::split_paths(recorded).map(own).collect::<Option<_>>()?;
        let folders = folders.into_iter().flatten().filter(|folder| !folder.as_os_str().is_empty());
        Some(std::env::join_paths(folders).ok()?.as_bytes().to_vec())
    }
}
