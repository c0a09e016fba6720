//! The syscall map: from each resumption address to the transition address before it.
//!
//! A supplied entry is checked against the code as soon as its module is loaded, and from then on
//! is what the engine uses. Every other pair is derived by decoding.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;

use super::image::Image;
use super::space::{AddressSpace, Loaded};
use crate::arch::SYSTEM_CALL_LENGTH;
use crate::error::{Error, Result};
use crate::schedule::plain::{self, Mistake, Span};
use crate::schedule::{End, Offset, Schedule, Turn};

#[derive(Clone, Debug, PartialEq, Eq)]
struct Address {
    module: Option<String>,
    value: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Supplied {
    resumption: Address,
    transition: Address,
    line: usize,
}

#[derive(Clone, Debug, Default)]
pub struct SyscallMap {
    path: PathBuf,
    supplied: Vec<Supplied>,
    /// Loaded addresses, and the line that supplied them.
    checked: FxHashMap<u64, (u64, usize)>,
}

impl Address {
    fn offset_in(&self, name: &str, image: &Image, bias: u64) -> Option<Offset> {
        match &self.module {
            Some(module) => (module == name).then_some(Offset(self.value)),
            None => Some(Offset::of(self.value, bias)).filter(|at| image.extent().contains(at)),
        }
    }
}

impl SyscallMap {
    pub fn load(path: &Path) -> Result<Self> {
        let text = plain::decode_text(plain::read_file(path)?);
        let supplied = parse(&text).map_err(|mistake| mistake.locate(path, &text))?;
        Ok(Self { path: path.to_owned(), supplied, checked: FxHashMap::default() })
    }

    fn refuse(&self, entry: &Supplied, why: String) -> Error {
        Error::new(format!("{}:{}: {why}", self.path.display(), entry.line))
            .detail("at", format!("line {} of the syscall map", entry.line))
            .help("`prep-gdb map PROG SCHEDULE` prints a correct map; without one, it is derived")
    }

    /// Checks the entries that lie in this module, and returns them as offsets with their lines.
    fn check(&self, name: &str, image: &Image, bias: u64) -> Result<Vec<(Offset, Offset, usize)>> {
        let mut pairs = Vec::new();
        for entry in &self.supplied {
            let Some(resumption) = entry.resumption.offset_in(name, image, bias) else { continue };
            let given = entry.transition.offset_in(name, image, bias);
            let why = match image.transition_before(resumption) {
                Some(transition) if given == Some(transition) => {
                    pairs.push((resumption, transition, entry.line));
                    continue;
                }
                Some(transition) => format!("that is {name}+{transition:#x}"),
                None => "no system call ends there".to_owned(),
            };
            let ends = format!("the instruction that ends at {name}+{resumption:#x}");
            return Err(self.refuse(entry, format!("the transition address is not {ends}: {why}")));
        }
        Ok(pairs)
    }

    /// Before the run: every entry must be right for a module of the recording. `images` has the
    /// file of each module, where it was found.
    pub fn check_against(&self, schedule: &Schedule, images: &[Option<&Image>]) -> Result<()> {
        let mut placed = rustc_hash::FxHashSet::default();
        for (module, image) in schedule.modules.iter().zip(images) {
            let Some(image) = image else { continue };
            placed.extend(self.check(&module.name(), image, module.bias)?.into_iter().map(|p| p.2));
        }
        let missing: Vec<String> = (schedule.modules.iter().zip(images))
            .filter(|(_, image)| image.is_none())
            .map(|(module, _)| module.name())
            .filter(|name| name != crate::arch::abi::PRELOAD_NAME)
            .collect();
        let misplaced = |entry: &&Supplied| match &entry.resumption.module {
            _ if placed.contains(&entry.line) || schedule.modules.is_empty() => false,
            Some(name) => !missing.contains(name),
            None => missing.is_empty(),
        };
        match self.supplied.iter().find(misplaced) {
            Some(entry) => {
                Err(self.refuse(entry, "the address is in no module of the program".into()))
            }
            None => Ok(()),
        }
    }

    /// Takes up the entries for a module that has just been loaded under this name.
    pub fn admit(&mut self, name: &str, module: &Loaded) -> Result<()> {
        for (resumption, transition, line) in self.check(name, module.image, module.bias)? {
            self.checked.insert(module.address(resumption), (module.address(transition), line));
        }
        Ok(())
    }

    /// Where a thread waits whose call would go on at `resumption`.
    pub fn transition(&self, space: &AddressSpace, resumption: u64) -> u64 {
        if let Some(&(transition, line)) = self.checked.get(&resumption) {
            tracing::debug!(
                "transition address {transition:#x}, from {}:{line}",
                self.path.display()
            );
            return transition;
        }
        let derived = space.locate(resumption).and_then(|(module, offset)| {
            Some(module.address(module.image.transition_before(offset)?))
        });
        // Code that no file holds: the kernel restarts calls by the same two bytes.
        derived.unwrap_or(resumption.wrapping_sub(SYSTEM_CALL_LENGTH))
    }

    /// The map of the calls at which a schedule's slices end.
    pub fn derive(schedule: &Schedule, images: &[Option<&Image>]) -> String {
        let mut at_call = vec![false; schedule.sites.len()];
        for turn in schedule.turns() {
            if let Turn::Slice(slice) = turn {
                at_call[slice.site as usize] |=
                    !matches!(slice.end, End::Split { .. } | End::Spinning);
            }
        }
        let mut pairs = std::collections::BTreeMap::new();
        for (site, _) in schedule.sites.iter().zip(at_call).filter(|(_, at_call)| *at_call) {
            let image = site.place.module.and_then(|index| images[index as usize]);
            if let Some(transition) =
                image.and_then(|image| image.transition_before(site.place.offset))
            {
                pairs.entry((site.place.module, site.place.offset)).or_insert((transition, site));
            }
        }
        let mut text = "# resumption address, transition address\n".to_owned();
        for ((module, _), (offset, site)) in pairs {
            let name = |offset: Offset| {
                let module = &schedule.modules[module.unwrap_or(0) as usize];
                let plain = |c: char| c.is_ascii_alphanumeric() || "._-+".contains(c);
                match module.name() {
                    name if name.chars().all(plain) => format!("{name}+{offset:#x}"),
                    _ => format!("{:#x}", offset.loaded(module.bias)),
                }
            };
            let operation = site.operation.escape_debug();
            let _ = writeln!(text, "{}  {}   # {operation}", name(site.place.offset), name(offset));
        }
        text
    }
}

fn parse(text: &str) -> Result<Vec<Supplied>, Mistake> {
    let mut entries = Vec::new();
    let mut half: Option<(Span, Address, usize)> = None;
    let mut title = None;
    for (index, line) in plain::lines(text).enumerate() {
        let words = words(line.uncommented());
        let looks_numeric = |word: &Span| {
            word.text.contains("+0") || word.text.starts_with(|c: char| c.is_ascii_digit())
        };
        let is_first = entries.is_empty() && half.is_none() && title.is_none();
        let is_prose = words.first().is_some_and(|w| !looks_numeric(w) && address(*w).is_err());
        if is_first && is_prose && !words.iter().any(|word| word.text.contains("0x")) {
            title = Some(words[0]);
            continue;
        }
        if let (Some((word, ..)), 2..) = (&half, words.len()) {
            return Err(word.mistake(format!("{} has no transition address", word.quoted())));
        }
        for word in words {
            match (half.take(), address(word)?) {
                (None, resumption) => half = Some((word, resumption, index + 1)),
                (Some((_, resumption, line)), transition) => {
                    entries.push(Supplied { resumption, transition, line });
                }
            }
        }
    }
    match (half, title) {
        (Some((word, ..)), _) => {
            Err(word.mistake(format!("{} has no transition address", word.quoted())))
        }
        (_, Some(word)) if entries.is_empty() => Err(not_an_address(word)),
        _ => Ok(entries),
    }
}

/// Splits at any separator. Spaces around a `+` do not separate.
fn words(line: Span<'_>) -> Vec<Span<'_>> {
    let separates = |c: char| c.is_whitespace() || ",;[](){}\"'|=→".contains(c);
    let mut words: Vec<Span> = Vec::new();
    for piece in line.text.split("->").flat_map(|part| part.split(separates)) {
        let piece = line.part(piece);
        match words.last_mut() {
            _ if piece.text.is_empty() => {}
            Some(last) if last.text.ends_with('+') || piece.text.starts_with('+') => {
                last.text = &line.text[last.at - line.at..piece.at - line.at + piece.text.len()];
            }
            _ => words.push(piece),
        }
    }
    words
}

fn not_an_address(word: Span) -> Mistake {
    word.mistake(format!("expected a hex address or MODULE+OFFSET, but found {}", word.quoted()))
}

fn address(word: Span) -> Result<Address, Mistake> {
    let (module, digits) = match word.text.rsplit_once('+') {
        Some((module, digits)) => {
            (module.trim().rsplit('/').next().map(str::to_owned), digits.trim())
        }
        None => (None, word.text),
    };
    let digits = digits.strip_prefix("0x").or(digits.strip_prefix("0X")).unwrap_or(digits);
    let value = u64::from_str_radix(digits, 16).map_err(|_| not_an_address(word))?;
    Ok(Address { module, value })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(text: &str) -> Vec<(Address, Address)> {
        parse(text).unwrap().into_iter().map(|entry| (entry.resumption, entry.transition)).collect()
    }

    #[test]
    fn reads_a_map_as_people_write_it() {
        let clean = pairs("libstdc++.so.6+0x85b36 libstdc++.so.6+0x85b34\n0xabc2 0xabc0\n");
        assert_eq!(clean[0].0, Address { module: Some("libstdc++.so.6".into()), value: 0x85b36 });
        assert_eq!(clean[1].1, Address { module: None, value: 0xabc0 });
        for variant in [
            "Syscall map\n\nlibstdc++.so.6+85B36 -> libstdc++.so.6+0X85b34 # futex\nABC2,abc0;\n",
            "[(libstdc++.so.6 + 0x85b36,\tlibstdc++.so.6+0x85b34), (0xabc2->0xabc0)]",
            "libstdc++.so.6+0x85b36\nlibstdc++.so.6+0x85b34\n0xabc2\n0xabc0",
        ] {
            assert_eq!(pairs(variant), clean, "{variant}");
        }
    }

    #[test]
    fn points_at_what_is_wrong() {
        assert_eq!(parse("0x12 0x10\n0x22 zz\n").unwrap_err().at, 15);
        assert_eq!(parse("0x12\n0x22 0x20\n").unwrap_err().at, 0);
        assert_eq!(parse("only words\n").unwrap_err().at, 0);
    }

    #[test]
    fn fuzzed_maps_are_read_or_refused() {
        let sample = b"Title\nlibc.so.6+0x85b36 -> libc.so.6 + 85B34 # futex\n[(0xabc2, abc0)];\n";
        crate::testing::fuzz(&[sample.to_vec()], 12, |bytes| {
            let text = plain::decode_text(bytes.to_vec());
            assert!(parse(&text).err().is_none_or(|mistake| text.is_char_boundary(mistake.at)));
        });
    }
}
