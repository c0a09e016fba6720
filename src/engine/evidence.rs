//! What a replay notices about the world that is not as it was in the recording.
//!
//! Output and paths are *attested*: each call's has a digest in the schedule, so the first that
//! differs can be named. Files, variables and the results of calls on paths may differ without harm,
//! so they are only kept, to explain a divergence.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{EndReason, Engine};
use crate::mapping::Loaded;
use crate::schedule::{Answer, Outcome, VariableDigest, Version, variable_name};

/// Two bytes in the file. The slice's own check catches the one difference in 16,384 that it misses.
const SHORT_DIGEST: u32 = 0x3fff;
/// The latest ones are the likeliest causes.
const MAX_RESULTS: usize = 5;

#[derive(Clone, Default)]
pub(super) struct Evidence {
    /// The files that differ from the recording's.
    files: Vec<String>,
    /// The calls whose results did.
    results: Vec<String>,
    recorded_variables: Vec<VariableDigest>,
    /// `NAME=value`, for those that the recording's were compared with.
    variables: Vec<Vec<u8>>,
    /// The user has been told that bytes on a socket differ.
    told_of_socket: bool,
}

impl Evidence {
    pub fn new(recorded_variables: Vec<VariableDigest>, variables: Vec<Vec<u8>>) -> Self {
        Self { recorded_variables, variables, ..Self::default() }
    }
}

/// How a variable differs from the recording's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum VariableChange {
    Value,
    Unset,
    Set,
}

impl Engine {
    /// The files that the program read and that are not as they were in the recording.
    pub fn changed_files(&self) -> &[String] {
        &self.model.evidence.files
    }

    /// The latest calls on paths whose results were not the recorded ones, in words.
    pub fn changed_results(&self) -> &[String] {
        &self.model.evidence.results
    }

    pub(super) fn note_changed_file(&mut self, name: String) {
        if !self.changed_files().contains(&name) {
            self.warn(&format!("{name} has changed since it was recorded"));
            self.model.evidence.files.push(name);
        }
    }

    pub(super) fn note_changed_result(&mut self, what: String) {
        let results = &mut self.model.evidence.results;
        results.retain(|known| *known != what);
        results.drain(..results.len().saturating_sub(MAX_RESULTS - 1));
        results.push(what);
    }

    fn warn(&self, text: &str) {
        self.options.warn.inspect(|warn| warn(text));
    }

    /// Writes a digest down, and returns whether the recording has another for this call.
    fn digest_differs(&mut self, digest: u32) -> bool {
        if self.version() == Version::V1 {
            return false;
        }
        let recorded = self.answer(|answer| match answer {
            Answer::Digest(recorded) => Some(*recorded),
            _ => None,
        });
        self.log(Answer::Digest(digest));
        recorded.is_some_and(|recorded| recorded != digest)
    }

    /// `hash` stands for what the call was given, which must be in the slice's check too. If that is
    /// not as recorded, the run ends, and `describe` says what it is now. Returns whether it goes on.
    pub(super) fn attest(
        &mut self,
        number: i64,
        hash: u64,
        describe: impl FnOnce(&Self) -> String,
    ) -> bool {
        let digest = xxh3_64_with_seed(&number.to_le_bytes(), hash) as u32;
        let differs = self.digest_differs(digest & SHORT_DIGEST);
        if differs {
            self.give_up(Outcome::Diverged, EndReason::OtherCall(describe(self)));
        }
        !differs
    }

    /// The same for bytes sent over the network, which are not in the slice's check: they may hold a
    /// port that the kernel picked. If the program knows such a port, a difference is only a warning.
    pub(super) fn attest_sent(&mut self, hash: u64, describe: impl FnOnce(&Self) -> String) {
        if !self.digest_differs(hash as u32) {
            return;
        }
        let what = describe(self);
        if !self.facts().contains(&super::Fact::KnowsPort) {
            self.give_up(Outcome::Diverged, EndReason::OtherCall(what));
        } else if !std::mem::replace(&mut self.model.evidence.told_of_socket, true) {
            self.warn(&format!(
                "this replay is not exact: the program {what}, which is not what it sent in the recording. The kernel has picked another port, which may be why"
            ));
            self.note_changed_result(format!("the program {what}, unlike in the recording"));
        }
    }

    /// The variables that differ from the recording's, and whether the program's own code names each.
    /// One that is no longer set is listed only if its name stands in some module.
    pub fn changed_variables(&self) -> Vec<(String, VariableChange, bool)> {
        let Evidence { recorded_variables: recorded, variables, .. } = &self.model.evidence;
        let spelt = |digest: &VariableDigest, own: bool| {
            let wanted = |module: &&Loaded| module.is_own() == own;
            let modules = self.space.modules().iter().filter(wanted);
            modules
                .flat_map(|module| module.image.data_segments())
                .find_map(|data| digest.find_name(data))
        };
        let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
        let mut changed = Vec::new();
        for assignment in variables.iter().filter(|_| !recorded.is_empty()) {
            let name = variable_name(assignment);
            let Some(digest) = VariableDigest::of(assignment) else { continue };
            let change = match recorded.iter().find(|old| old.has_name(name)) {
                Some(old) if *old == digest => continue,
                Some(_) => VariableChange::Value,
                None => VariableChange::Set,
            };
            changed.push((text(name), change, spelt(&digest, true).is_some()));
        }
        let is_unset =
            |old: &&VariableDigest| !variables.iter().any(|new| old.has_name(variable_name(new)));
        for old in recorded.iter().filter(is_unset) {
            let found = [true, false].into_iter().find_map(|own| Some((spelt(old, own)?, own)));
            changed.extend(found.map(|(name, own)| (text(name), VariableChange::Unset, own)));
        }
        changed
    }
}
