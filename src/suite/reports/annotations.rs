//! GitHub Actions' workflow commands, which mark the racing lines in a pull request.

use std::path::{Path, PathBuf};

use super::JudgedTest;
use crate::report::{phrases, printable};
use crate::schedule::{Source, Witness};
use crate::suite::result::TestVerdict;

fn message(text: &str) -> String {
    printable(text).replace('%', "%25").replace('\n', "%0A")
}

fn property(text: &str) -> String {
    message(text).replace(':', "%3A").replace(',', "%2C")
}

/// A place as GitHub wants it, from the root of the repository.
fn location(source: &Source) -> String {
    let (file, root) =
        (Path::new(&source.file), std::env::var_os("GITHUB_WORKSPACE").map(PathBuf::from));
    let whole = file.canonicalize().ok();
    let relative = whole
        .as_ref()
        .zip(root)
        .and_then(|(whole, root)| whole.strip_prefix(root.canonicalize().ok()?).ok());
    format!("file={},line={},", property(&relative.unwrap_or(file).to_string_lossy()), source.line)
}

pub fn annotations(all: &[JudgedTest]) -> String {
    let mut text = String::new();
    for finding in
        all.iter().flat_map(|judged| &judged.findings).filter(|finding| !finding.is_known)
    {
        let (title, what) = (property(finding.bug.kind()), message(&finding.headline));
        text.extend(
            finding
                .bug
                .places()
                .into_iter()
                .map(|place| format!("::warning {}title={title}::{what}\n", location(place))),
        );
    }
    for (test, result) in
        all.iter().flat_map(|judged| judged.result.failures().map(|failure| (judged.test, failure)))
    {
        let level = match result.verdict {
            _ if result.is_known => continue,
            TestVerdict::Fails | TestVerdict::AlwaysFails => "error",
            TestVerdict::Timing | TestVerdict::Fragile => "warning",
            _ => continue,
        };
        let title = property(&format!("{}: {}", test.title(), result.verdict.word()));
        let of_witness = |witness: &Witness| {
            let what = format!(
                "Thread {} {} here. {}",
                witness.thread,
                phrases::access(witness),
                result.reason
            );
            (witness.site.source.line > 0).then(|| (location(&witness.site.source), what))
        };
        let mut marks: Vec<(String, String)> =
            result.culprits().into_iter().filter_map(of_witness).collect();
        marks.extend(marks.is_empty().then(|| (String::new(), result.reason.clone())));
        text.extend(marks.iter().map(|(location, what)| {
            format!("::{level} {location}title={title}::{}\n", message(what))
        }));
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_cannot_end_a_property_or_begin_a_command() {
        assert_eq!(super::property("a::b,c\n::error 5%"), "a%3A%3Ab%2Cc%0A%3A%3Aerror 5%25");
    }
}
