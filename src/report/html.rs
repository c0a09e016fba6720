//! The timeline: one page that needs nothing else.
//!
//! The schedule goes in as JSON in which nothing can end its `script` element, and the page's code puts
//! it on screen as text only. The content security policy allows no request at all.

use std::io::{self, Write};
use std::path::Path;

use serde_json::{Value, json};

use super::timeline::{self, RowEnd};
use super::{phrases, printable, run, show};
use crate::error::Result;
use crate::mapping::{Image, source_line};
use crate::schedule::{End, OutputFile, Schedule, Site, ThreadId, Witness};

const PAGE: &str = include_str!("page/timeline.html");
const STYLE: &str = include_str!("page/timeline.css");
const SCRIPT: &str = include_str!("page/timeline.js");
/// Lines of source on each side of a switch.
const CONTEXT: u32 = 5;
/// The end of the program's output that the page shows: about a screen.
const OUTPUT_LINES: usize = 40;

fn site(site: &Site, images: &[Option<&'static Image>]) -> Value {
    let (file, line) = phrases::telling_line(site, images).unzip();
    let line = line.unwrap_or(0);
    let lines =
        (line.saturating_sub(CONTEXT).max(1)..=line.saturating_add(CONTEXT)).filter_map(|number| {
            let text: String = source_line(file.as_ref()?, number)?.chars().take(300).collect();
            Some(json!([number, printable(&text)]))
        });
    json!({"place": printable(&site.whereabouts()), "line": line, "source": lines.collect::<Vec<_>>()})
}

/// The threads of the failure, each with what it does there and the last row in which it runs.
fn failure(schedule: &Schedule, images: &[Option<&'static Image>]) -> Value {
    let Some(finding) = &schedule.finding else {
        return json!({"pair": [], "diagnosis": [], "waits": []});
    };
    let of = |thread: ThreadId| finding.waits.iter().find(|witness| witness.thread == thread);
    let cycle =
        run::cycle(|thread| of(thread)?.holder, finding.waits.iter().map(|witness| witness.thread));
    let describe = |witness: &Witness, text: String| json!({"thread": witness.thread.0, "text": printable(&text), "site": site(&witness.site, images)});
    let waits = |witness: &Witness| {
        let holder = witness
            .holder
            .map(|holder| format!(", waiting for thread {holder}"))
            .unwrap_or_default();
        let what = timeline::what_happened(End::Blocked, &witness.site);
        describe(
            witness,
            format!("thread {} {what}{holder} at {}", witness.thread, witness.site.source),
        )
    };
    let stuck: Vec<&Witness> = if cycle.is_empty() {
        finding.waits.iter().take(20).collect()
    } else {
        cycle.iter().filter_map(|&thread| of(thread)).collect()
    };
    let deciding = |(lead, witness): (&str, &Witness)| {
        let (mut value, known) = (
            describe(witness, format!("{lead} {}", phrases::deciding_operation(witness))),
            &witness.circumstances,
        );
        value["stack"] =
            known.stack.iter().map(|frame| printable(&frame.to_string()).into_owned()).collect();
        value["slice"] = json!((known.round > 0).then_some(known.switch));
        value
    };
    json!({
        "pair": phrases::in_order(&finding.pair).map(deciding).collect::<Vec<_>>(),
        "diagnosis": phrases::diagnosis(&finding.diagnosis).map(|sentence| printable(sentence)).collect::<Vec<_>>(),
        "waits": stuck.into_iter().map(waits).collect::<Vec<_>>(),
        "cycle": !cycle.is_empty(),
    })
}

fn data(schedule: &Schedule, images: &[Option<&'static Image>], output: Option<&str>) -> Value {
    // Rows that end alike share one description.
    let (mut endings, mut numbers, mut rows) =
        (Vec::new(), std::collections::HashMap::new(), String::new());
    for row in timeline::rows(schedule) {
        let (kind, key) = match row.ending {
            RowEnd::Recorded { end, site } => {
                (timeline::kind(end), format!("{site} {:?}", std::mem::discriminant(&end)))
            }
            RowEnd::Written(_) => ("written", row.sentence(schedule)),
        };
        let ending = *numbers.entry(key).or_insert_with(|| {
            let place = row.site(schedule).map(|place| site(place, images));
            endings.push(
                json!({"kind": kind, "text": printable(&row.sentence(schedule)), "site": place}),
            );
            endings.len() - 1
        });
        let (waker, signal) =
            (row.woken_by.map_or(0, |waker| waker.0), row.signals.first().copied().unwrap_or(0));
        rows += &format!("{},{ending},{waker},{},{signal},", row.thread, u8::from(row.timed_out));
    }
    let names = (1..=schedule.tally.threads.min(100_000))
        .map(|thread| printable(&phrases::thread_name(schedule, ThreadId(thread))).into_owned());
    let last_lines = |output: &str| {
        let lines: Vec<&str> = output.lines().collect();
        printable(&lines[lines.len().saturating_sub(OUTPUT_LINES)..].join("\n")).into_owned()
    };
    json!({
        "title": printable(&show::command_line(schedule).unwrap_or_else(|| "schedule".to_owned())),
        "counts": show::counts(schedule.tally),
        "outcome": schedule.outcome().map(|outcome| outcome.to_string()),
        "failed": schedule.finding.is_some() || schedule.outcome().is_some_and(|outcome| outcome.exit_status() != 0),
        "threads": names.collect::<Vec<_>>(),
        "endings": endings,
        "rows": rows.trim_end_matches(','),
        "failure": failure(schedule, images),
        "output": output.map(last_lines),
    })
}

fn write(data: &Value, out: &mut dyn Write) -> io::Result<()> {
    let json =
        data.to_string().replace('<', "\\u003c").replace('>', "\\u003e").replace('&', "\\u0026");
    let page = PAGE.replace("/*style*/", STYLE).replace("/*script*/", SCRIPT);
    let (before, after) = page.split_once("/*data*/").unwrap_or((&page, ""));
    write!(out, "{before}{json}{after}")
}

/// `output` is the program's, where it is known: a schedule does not keep it.
pub fn save(
    schedule: &Schedule,
    images: &[Option<&'static Image>],
    output: Option<&str>,
    path: &Path,
) -> Result<()> {
    OutputFile::save_with(path, |out| write(&data(schedule, images, output), out))
}
