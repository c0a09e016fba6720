//! The folder of saved failures. A test's first is `NAME.bin`, and its later ones `NAME-2.bin` and so on.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::test::Test;
use crate::error::{Context, Error, Result};
use crate::files::note_own_file;
use crate::schedule::{Format, Schedule};

/// Leaves room for the rest of a file's name, of which Linux allows 255 bytes.
const LONGEST_NAME: usize = 160;

pub struct Races {
    folder: PathBuf,
    /// The numbers of the files that were there at the start, by their paths without number and ending.
    saved: BTreeMap<PathBuf, Vec<u32>>,
}

/// A name that any file system and any shell takes. Two tests never get the same, and it has no hyphen
/// before a number.
fn file_name(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '.';
    let dotted = if name.contains('.') { name.to_owned() } else { name.replace("::", ".") };
    let plain: String =
        dotted.chars().take(LONGEST_NAME).map(|c| if is_plain(c) { c } else { '_' }).collect();
    match plain == dotted && !plain.is_empty() && !plain.starts_with('.') {
        true => plain,
        false => format!(
            "{}@{:08x}",
            plain.trim_start_matches('.'),
            xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as u32
        ),
    }
}

fn latest_folder(races: &Path) -> PathBuf {
    let mut name = races.file_name().unwrap_or("races".as_ref()).to_owned();
    name.push("-latest");
    if races.file_name().is_some() { races.with_file_name(name) } else { races.join(name) }
}

impl Races {
    pub fn open(folder: &Path) -> Result<Self> {
        if folder.exists() && !folder.is_dir() {
            return Err(Error::new(format!(
                "cannot keep races in {}: it is not a folder",
                folder.display()
            )));
        }
        note_own_file(folder);
        note_own_file(&latest_folder(folder));
        let entries = |folder: &Path| {
            std::fs::read_dir(folder)
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.path())
                .collect::<Vec<_>>()
        };
        let mut saved: BTreeMap<PathBuf, Vec<u32>> = BTreeMap::new();
        for path in entries(folder)
            .into_iter()
            .flat_map(|path| if path.is_dir() { entries(&path) } else { vec![path] })
        {
            let Some(stem) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".bin"))
            else {
                continue;
            };
            let numbered =
                stem.rsplit_once('-').and_then(|(stem, number)| Some((stem, number.parse().ok()?)));
            let (stem, number) = numbered.unwrap_or((stem, 1));
            saved.entry(path.with_file_name(stem)).or_default().push(number);
        }
        saved.values_mut().for_each(|numbers| numbers.sort_unstable());
        Ok(Self { folder: folder.to_owned(), saved })
    }

    fn stem(&self, test: &Test) -> PathBuf {
        let binary = test.is_one_of_many.then(|| test.binary.replace("::", "."));
        self.folder.join(binary.unwrap_or_default()).join(file_name(&test.name))
    }

    fn path(&self, test: &Test, number: u32) -> PathBuf {
        let mut path = self.stem(test).into_os_string();
        path.push(if number == 1 { ".bin".to_owned() } else { format!("-{number}.bin") });
        path.into()
    }

    fn numbers(&self, test: &Test) -> &[u32] {
        self.saved.get(&self.stem(test)).map_or(&[], Vec::as_slice)
    }

    /// The newest first.
    pub fn of(&self, test: &Test) -> Vec<PathBuf> {
        self.numbers(test).iter().rev().map(|&number| self.path(test, number)).collect()
    }

    /// Where a new failure of a test goes. The earlier ones stay, and go on guarding their fixes.
    pub fn next_path(&self, test: &Test) -> PathBuf {
        let first = self.numbers(test).last().map_or(1, |last| last.saturating_add(1));
        (first..u32::MAX)
            .map(|number| self.path(test, number))
            .find(|path| !path.exists())
            .unwrap_or_else(|| self.path(test, first))
    }

    /// Where a failure goes that is no new race: a saved one in another build, or one that needs no race. That
    /// folder is beside the races, and each run writes over what the last has left there.
    pub fn latest_path(&self, test: &Test, number: u32) -> PathBuf {
        let own = self.path(test, number);
        latest_folder(&self.folder).join(own.strip_prefix(&self.folder).unwrap_or(&own))
    }

    /// The saved failures that belong to none of these tests.
    pub fn orphans(&self, tests: &[Test]) -> Vec<PathBuf> {
        let mut saved = self.saved.clone();
        tests.iter().for_each(|test| drop(saved.remove(&self.stem(test))));
        saved.into_keys().collect()
    }

    pub fn save(schedule: &Schedule, path: &Path) -> Result<()> {
        let folder = path.parent().unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot write {}", folder.display()))?;
        schedule.save(path, Format::Bin)
    }
}

#[cfg(test)]
mod tests {
    use super::file_name;

    #[test]
    fn plain_names_stay_and_others_are_told_apart() {
        assert_eq!(
            [file_name("queue::drains"), file_name("Queue.Drains")],
            ["queue.drains", "Queue.Drains"]
        );
        let odd = ["a b", "a/b", "a_b", "../a", "", "a-2", &"x".repeat(400)].map(file_name);
        assert_eq!(std::collections::BTreeSet::from_iter(&odd).len(), odd.len());
        assert!(
            odd.iter().all(|name| name.len() < 200
                && !name.starts_with('.')
                && !name.contains(['/', ' ', '-'])),
            "{odd:?}"
        );
    }
}
