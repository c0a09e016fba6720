//! One offline page for a suite. It has no script, and links the timeline of each failure in a folder beside it.

use std::fmt::Write;
use std::path::Path;

use quick_xml::escape::escape;

use super::{JudgedTest, by_cause, tally, with_verdict};
use crate::error::{Context, Result};
use crate::replay::find_images;
use crate::report::{html, printable};
use crate::schedule::OutputFile;
use crate::suite::result::TestVerdict;

const PAGE: &str = include_str!("page.html");

fn text(raw: &str) -> String {
    escape(printable(raw)).into_owned()
}

/// Saves the timeline of a test's failure as the nth in its folder, and returns the link to it.
fn timeline(judged: &JudgedTest, page: &Path, nth: usize) -> Result<String> {
    let Some((bug, schedule)) = &judged.result.saved else { return Ok(String::new()) };
    let mut name = page.file_stem().unwrap_or_default().to_owned();
    name.push("-timelines");
    let folder = page.with_file_name(&name);
    std::fs::create_dir_all(&folder)
        .with_context(|| format!("cannot write {}", folder.display()))?;
    let images = find_images(&bug.schedule, Some(&judged.test.launch.file), schedule);
    html::save(
        &bug.schedule,
        &images,
        Some(&String::from_utf8_lossy(&bug.output)),
        &folder.join(format!("{nth}.html")),
    )?;
    let encode = |&byte: &u8| {
        if byte.is_ascii_alphanumeric() || b"-_.".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    Ok(format!(
        " <a href=\"{}/{nth}.html\">timeline</a>",
        name.as_encoded_bytes().iter().map(encode).collect::<String>()
    ))
}

pub fn save_page(all: &[JudgedTest], path: &Path) -> Result<()> {
    let alone = [
        TestVerdict::AlwaysFails,
        TestVerdict::Unjudged,
        TestVerdict::Timing,
        TestVerdict::Fragile,
    ]
    .into_iter()
    .flat_map(|verdict| with_verdict(all, verdict));
    let (mut body, mut nth) =
        (format!("<p>{}</p>\n", tally(all.iter().map(|judged| judged.result.verdict))), 0);
    for group in by_cause(all).into_iter().chain(alone.map(|judged| vec![judged])) {
        let verdict = group[0].result.verdict.word();
        let _ = writeln!(
            body,
            "<section class=\"{verdict}\">{}",
            if group.len() > 1 { "<p>The same lines decide these tests.</p>" } else { "" }
        );
        for (index, judged) in group.iter().enumerate() {
            nth += 1;
            let (title, link, account) =
                (text(&judged.test.title()), timeline(judged, path, nth)?, text(&judged.account()));
            let open = if index == 0 && verdict == "fails" { " open" } else { "" };
            let _ = writeln!(
                body,
                "<details{open}><summary><b>{verdict}</b> {title}{link}<br><small>{}</small></summary><pre>{account}</pre></details>",
                text(&judged.result.reason)
            );
        }
        body += "</section>\n";
    }
    for finding in all.iter().flat_map(|judged| &judged.findings) {
        let (label, headline, account) = (
            if finding.is_known { "known finding" } else { "finding" },
            text(&finding.headline),
            text(&finding.account),
        );
        let _ = writeln!(
            body,
            "<section class=\"timing\"><details><summary><b>{label}</b> {headline}</summary><pre>{account}</pre></details></section>"
        );
    }
    body += "<table>\n<tr><th>Verdict<th>Test<th>Runs<th>Seconds<th>\n";
    for JudgedTest { test, result, .. } in all {
        let (verdict, title, reason) =
            (result.verdict.word(), text(&test.title()), text(&result.reason));
        let _ = writeln!(
            body,
            "<tr class=\"{verdict}\"><td><b>{verdict}</b><td>{title}<td>{}<td>{:.2}<td>{reason}",
            result.runs,
            result.took.as_secs_f64()
        );
    }
    OutputFile::save(path, format!("{PAGE}{body}</table>\n").as_bytes())
}
