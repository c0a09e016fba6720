//! What earlier searches have learned of each test. It only says where to look and which seeds are used up, so no verdict
//! rests on it, and a file that cannot be read counts as missing.
//!
//! A place is kept as a function and an offset in it. It still applies in any build whose function of that name has the same instructions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::test::Test;
use crate::files::note_own_file;
use crate::mapping::Image;
use crate::observe::Knowledge;
use crate::schedule::{Offset, OutputFile, Place};

/// Another layout of [`Memory`] needs another number.
const LAYOUT: u64 = 1;
const MAX_ORDERS: usize = 1 << 12;

/// Hashes of a function's name and of its instructions, and an offset from its start.
type Spot = (u64, u64, u64);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Memory {
    build: Vec<u8>,
    /// On any build. Each has had another seed.
    pub searches: u64,
    /// On this build: the runs, and hashes of the orders that they have shown.
    pub runs: u64,
    orders: BTreeSet<u64>,
    /// As [`sets`] has them.
    spots: [Vec<Spot>; 4],
}

fn sets(knowledge: &mut Knowledge) -> [&mut BTreeSet<Place>; 4] {
    [&mut knowledge.racing, &mut knowledge.shared, &mut knowledge.escaping, &mut knowledge.entered]
}

/// A hash of a function's instructions without their operands, which change with every link.
fn shape(image: &Image, start: Offset) -> Option<u64> {
    let mut hash = Xxh3::new();
    image
        .instructions(image.function_around(start)?, 0)
        .for_each(|instruction| hash.update(&instruction.form()));
    Some(hash.digest())
}

pub struct Cache {
    folder: PathBuf,
    is_fresh: bool,
    /// What this command has learned, and the functions of each program by the hashes of their names.
    learned: Mutex<BTreeMap<PathBuf, Memory>>,
    functions: Mutex<BTreeMap<PathBuf, Arc<FxHashMap<u64, Offset>>>>,
}

impl Cache {
    pub fn new(folder: &Path, is_fresh: bool) -> Self {
        note_own_file(folder);
        Self {
            folder: folder.to_owned(),
            is_fresh,
            learned: Mutex::default(),
            functions: Mutex::default(),
        }
    }

    fn path(&self, test: &Test) -> PathBuf {
        let key = [
            &[test.binary.clone().into_bytes(), test.name.clone().into_bytes()],
            &test.launch.arguments[1..],
        ]
        .concat();
        self.folder.join(format!("{:016x}", xxh3_64(&key.join(&0))))
    }

    fn read(path: &Path) -> Option<Memory> {
        path.metadata().ok().filter(|meta| meta.is_file() && meta.len() < 1 << 26)?;
        let bytes = std::fs::read(path).ok()?;
        let (check, rest) = bytes.split_first_chunk()?;
        (u64::from_le_bytes(*check) == xxh3_64(rest) ^ LAYOUT)
            .then(|| postcard::from_bytes(rest).ok())?
    }

    /// Also adds what still applies to `knowledge`, and says whether code that the test runs is new.
    pub fn recall(&self, test: &Test, knowledge: &mut Knowledge) -> (Memory, bool) {
        let (path, image) = (self.path(test), Image::open(&test.launch.file).ok());
        let learned =
            self.learned.lock().unwrap_or_else(PoisonError::into_inner).get(&path).cloned();
        let mut memory =
            learned.or_else(|| (!self.is_fresh).then(|| Self::read(&path))?).unwrap_or_default();
        let build = crate::tracee::identify(&test.launch.file).map(|id| id.0).unwrap_or_default();
        if memory.build != build {
            (memory.build, memory.runs, memory.orders) = (build, 0, BTreeSet::new());
        }
        let Some(image) = image.filter(|_| memory.searches > 0) else { return (memory, true) };
        let index = || {
            Arc::new(
                image
                    .symbols()
                    .functions()
                    .iter()
                    .map(|symbol| (xxh3_64(symbol.raw_name.as_bytes()), symbol.offset))
                    .collect(),
            )
        };
        let functions = Arc::clone(
            self.functions
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .entry(test.launch.file.clone())
                .or_insert_with(index),
        );
        let mut has_changed = false;
        for (places, spots) in sets(knowledge).into_iter().zip(&memory.spots) {
            for &(name, own_shape, within) in spots {
                let start = functions
                    .get(&name)
                    .copied()
                    .filter(|&start| shape(image, start) == Some(own_shape));
                has_changed |= start.is_none();
                places.extend(start.map(|start| Place { module: Some(0), offset: start + within }));
            }
        }
        (memory, has_changed)
    }

    /// Returns how many of these orders are new. A folder that cannot be written only makes the next search begin anew.
    pub fn keep(
        &self,
        test: &Test,
        memory: &mut Memory,
        knowledge: &Knowledge,
        orders: impl Iterator<Item = u64>,
    ) -> usize {
        let known = memory.orders.len();
        memory.orders.extend(orders.take(MAX_ORDERS.saturating_sub(known)));
        let image = Image::open(&test.launch.file)
            .ok()
            .filter(|image| knowledge.modules.first().is_some_and(|first| first.id == image.id));
        let spot = |place: &Place| {
            let symbol =
                image?.symbols().function_at(place.offset).filter(|_| place.module == Some(0))?;
            Some((
                xxh3_64(symbol.raw_name.as_bytes()),
                shape(image?, symbol.offset)?,
                place.offset - symbol.offset,
            ))
        };
        memory.spots =
            sets(&mut knowledge.clone()).map(|places| places.iter().filter_map(spot).collect());
        let (path, bytes) = (self.path(test), postcard::to_allocvec(&*memory).unwrap_or_default());
        if !self.folder.exists() && std::fs::create_dir_all(&self.folder).is_ok() {
            let _ = std::fs::write(self.folder.join(".gitignore"), "*\n");
        }
        let _ = OutputFile::save(
            &path,
            &[&(xxh3_64(&bytes) ^ LAYOUT).to_le_bytes(), &bytes[..]].concat(),
        );
        self.learned.lock().unwrap_or_else(PoisonError::into_inner).insert(path, memory.clone());
        memory.orders.len() - known
    }
}
