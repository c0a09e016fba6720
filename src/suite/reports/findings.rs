//! A suite's findings. One line of source is one finding, however many tests reach it.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::explain::{SilentBug, finding_on_one_screen};
use crate::mapping::source_line;
use crate::replay::find_images;
use crate::report::{count, json, phrases};
use crate::schedule::{Schedule, Witness};
use crate::suite::settings::Known;
use crate::suite::{Races, SuiteOptions, Test, TestResult};

pub struct ToldFinding {
    pub bug: SilentBug,
    pub headline: String,
    pub account: String,
    pub saved: Option<PathBuf>,
    /// The settings can list it by any of these, one for each line, and whether they do.
    pub entries: Vec<Known>,
    pub is_known: bool,
}

impl ToldFinding {
    pub(super) fn json(&self) -> Value {
        let mut value = json::finding(self.bug.kind(), &self.bug.places(), self.saved.as_deref());
        value["known"] = self.is_known.into();
        value
    }
}

/// For each test, the findings that it is the first to have, saved. Those on the lines of a failure are left to that.
pub fn tell_findings(
    tests: &[Test],
    results: &[TestResult],
    options: &SuiteOptions,
    command: impl Fn(&Test, &Schedule, &Path) -> String,
) -> Vec<Vec<ToldFinding>> {
    let failing =
        Vec::from_iter(results.iter().flat_map(TestResult::failures).flat_map(TestResult::lines));
    let mut told = Vec::<&SilentBug>::new();
    let mut of_test = |index: usize| {
        let (test, mut own) = (&tests[index], Vec::new());
        for (nth, bug) in (1..).zip(&results[index].findings) {
            let is_failure =
                bug.places().iter().any(|place| failing.contains(&(&place.file, place.line)));
            if is_failure || told.iter().any(|earlier| earlier.is_same(bug)) {
                continue;
            }
            told.push(bug);
            let path = options.races.latest_path(test, nth).with_extension("finding.bin");
            let images = find_images(&bug.schedule, Some(&test.launch.file), &path);
            let entry = |witness: &Witness| {
                let place = witness.site.innermost();
                let code = phrases::telling_line(&witness.site, &images)
                    .and_then(|(file, line)| source_line(&file, line));
                let (file, code) = (
                    Path::new(&place.file).file_name().unwrap_or_default(),
                    code.unwrap_or_else(|| place.function.clone()),
                );
                Known {
                    is_finding: true,
                    subject: bug.kind().to_owned(),
                    cause: format!("{}: {}", file.display(), code.trim()),
                }
            };
            let entries = Vec::from_iter(bug.finding.pair.iter().map(entry));
            let reaching = results
                .iter()
                .filter(|other| other.findings.iter().any(|found| found.is_same(bug)))
                .count() as u64;
            let more = (reaching > 1).then(|| format!(" and {}", count(reaching - 1, "more test")));
            let saved = Races::save(&bug.schedule, &path).map(|()| path);
            let opening = saved.as_ref().map_or_else(
                |error| format!("It was not saved: {error}\n"),
                |path| {
                    format!(
                        "Saved {}. To open it in GDB:\n  {}\n",
                        path.display(),
                        command(test, &bug.schedule, path)
                    )
                },
            );
            own.push(ToldFinding {
                headline: format!(
                    "{}, in {}{}",
                    phrases::finding(bug.kind(), &bug.places()),
                    test.title(),
                    more.unwrap_or_default()
                ),
                account: finding_on_one_screen(bug, &images) + &opening,
                is_known: entries.iter().any(|entry| options.settings.known.contains(entry)),
                bug: bug.clone(),
                saved: saved.ok(),
                entries,
            });
        }
        own
    };
    (0..tests.len()).map(&mut of_test).collect()
}
