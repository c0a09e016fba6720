//! What a replay notices about the world that is not as it was in the recording.
//!
//! Files, variables and the results of calls on paths may differ without harm, so a difference only
//! serves to explain a divergence.

use super::Machine;
use crate::mapping::{AddressSpace, Loaded};
use crate::schedule::{VariableDigest, variable_name};

/// The latest ones are the likeliest causes.
const MAX_RESULTS: usize = 5;

#[derive(Clone, Default)]
pub struct Evidence {
    /// The files that differ from the recording's.
    files: Vec<String>,
    /// The calls whose results did.
    results: Vec<String>,
    recorded_variables: Vec<VariableDigest>,
    /// `NAME=value`, for those that the recording's were compared with.
    variables: Vec<Vec<u8>>,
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

impl Machine {
    pub fn note_changed_file(&mut self, name: String) {
        if !self.state.evidence.files.contains(&name) {
            self.warn(&format!("{name} has changed since it was recorded"));
            self.state.evidence.files.push(name);
        }
    }

    pub fn note_changed_result(&mut self, what: String) {
        let results = &mut self.state.evidence.results;
        results.retain(|known| *known != what);
        results.drain(..results.len().saturating_sub(MAX_RESULTS - 1));
        results.push(what);
    }

    pub fn warn(&self, text: &str) {
        self.options.warn.inspect(|warn| warn(text));
    }
}

impl Evidence {
    /// The files that the program read and that are not as they were in the recording.
    pub fn changed_files(&self) -> &[String] {
        &self.files
    }

    /// The latest calls on paths whose results were not the recorded ones, in words.
    pub fn changed_results(&self) -> &[String] {
        &self.results
    }

    /// The variables that differ from the recording's, and whether the program's own code names each.
    /// One that is no longer set is listed only if its name stands in some module.
    pub fn changed_variables(&self, space: &AddressSpace) -> Vec<(String, VariableChange, bool)> {
        let Evidence { recorded_variables: recorded, variables, .. } = self;
        let spelt = |digest: &VariableDigest, own: bool| {
            let wanted = |module: &&Loaded| module.is_own() == own;
            let modules = space.modules().iter().filter(wanted);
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
