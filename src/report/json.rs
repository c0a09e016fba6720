//! JSON reports. Their keys are a promise: add to them, and never rename one.

use std::io::{self, Write};
use std::path::Path;

use serde_json::{Value, json};

use super::timeline::{self, RowEnd};
use crate::engine::RunReport;
use crate::error::Result;
use crate::schedule::Source;
use crate::schedule::{
    Finding, Outcome, OutputFile, ProcessId, Provenance, Schedule, Tally, Until, Witness,
    describe_until, signal_name,
};

pub fn outcome(outcome: Outcome) -> Value {
    match outcome {
        Outcome::Exit(status) => json!({"kind": outcome.kind(), "status": status}),
        Outcome::Signal(number) => {
            json!({"kind": outcome.kind(), "signal": number, "name": signal_name(number.into())})
        }
        _ => json!({"kind": outcome.kind()}),
    }
}

/// The keys that every report but `check`'s has.
pub fn common(result: Option<Outcome>, tally: Tally) -> Value {
    json!({"outcome": result.map(outcome), "threads": tally.threads, "processes": tally.processes, "switches": tally.switches, "preemptions": tally.preemptions})
}

pub fn add_provenance(value: &mut Value, provenance: &Provenance) {
    (value["confirmed"], value["shrunk"]) = (json!(provenance.confirmed), json!(provenance.shrunk));
    value["delay"] =
        provenance.delay.as_ref().map_or(json!(0), |delay| json!(delay.nanoseconds as f64 / 1e9));
    let choices =
        provenance.needs.iter().map(|need| json!({"kind": need.kind.name(), "text": need.text}));
    let delay = provenance.delay.iter().map(|delay| json!({"kind": "delay", "text": super::phrases::delay(delay).trim_start_matches("needs ")}));
    value["needs"] = choices.chain(delay).collect();
}

/// Adds what decides a failure, and what kind of bug that is.
pub fn add_explanation(value: &mut Value, finding: Option<&Finding>) {
    let operation = |witness: &Witness| {
        let (place, known) = (witness.site.innermost(), &witness.circumstances);
        json!({
            "thread": witness.thread.0, "file": place.file, "line": place.line, "function": place.function,
            "variable": witness.variable(), "operation": witness.site.operation, "locks": known.locks, "stack": Vec::from_iter(known.stack.iter().map(ToString::to_string)),
        })
    };
    let diagnosis = finding.map(|finding| &finding.diagnosis);
    value["deciding"] = finding.iter().flat_map(|finding| &finding.pair).map(operation).collect();
    value["bug_kind"] = json!(diagnosis.map(|known| &known.kind).filter(|kind| !kind.is_empty()));
    value["data_race"] = json!(diagnosis.and_then(|known| known.is_data_race));
}

pub fn finding(kind: &str, places: &[&Source], schedule: Option<&Path>) -> Value {
    let place = |place: &&Source| json!({"file": place.file, "line": place.line, "function": place.function});
    json!({"kind": kind, "places": Vec::from_iter(places.iter().map(place)), "schedule": schedule.map(Path::to_string_lossy)})
}

pub fn run(report: &RunReport) -> Value {
    let mut value = common(Some(report.outcome), report.tally);
    value["notes"] = json!(report.notes);
    value["changed_files"] = json!(report.changed_files);
    value["message"] = json!(report.message.as_ref().map(ToString::to_string));
    let state = |thread: &crate::engine::ThreadReport| {
        let (source, blockage) = (&thread.site.source, thread.blockage.as_ref());
        json!({
            "thread": thread.thread.0, "process": thread.process.as_ref().map_or(1, |(process, _)| process.0 + 1), "function": source.function, "file": source.file, "line": source.line,
            "waits_for": blockage.map(|blockage| &blockage.what), "holder": blockage.and_then(|blockage| Some(blockage.holder?.0)),
        })
    };
    value["thread_states"] = report.threads.iter().map(state).collect();
    value
}

pub fn save(path: &Path, value: &Value) -> Result<()> {
    OutputFile::save(path, format!("{value:#}\n").as_bytes())
}

/// Written a slice at a time, so that a long schedule needs little memory.
pub fn write_schedule(schedule: &Schedule, out: &mut dyn Write) -> io::Result<()> {
    let mut value = common(Some(schedule.outcome().unwrap_or(Outcome::Stopped)), schedule.tally);
    value["complete"] = json!(schedule.ending.is_some());
    schedule.provenance().into_iter().for_each(|provenance| add_provenance(&mut value, provenance));
    if let Some(header) = &schedule.header {
        let texts = |list: &[Vec<u8>]| {
            list.iter().map(|bytes| String::from_utf8_lossy(bytes).into_owned()).collect::<Value>()
        };
        (value["scheduler"], value["seed"]) = (json!(header.scheduler), json!(header.seed));
        (value["program"], value["build_id"]) =
            (json!(header.program.file.name()), json!(header.program.file.id.to_string()));
        (value["arguments"], value["environment"]) =
            (texts(&header.program.arguments), texts(&header.environment));
    }
    value["modules"] = schedule
        .modules
        .iter()
        .map(|module| json!({"name": module.name(), "build_id": module.id.to_string()}))
        .collect();
    add_explanation(&mut value, schedule.finding.as_ref());
    value["programs"] = (0..schedule.processes.all.len())
        .map(|process| schedule.program_name(ProcessId(process)))
        .collect();
    let head = format!("{value:#}");
    write!(out, "{},\n  \"slices\": [", head.trim_end_matches(['}', '\n']))?;
    for (index, row) in timeline::rows(schedule).enumerate() {
        let slice = match (&row.ending, row.site(schedule)) {
            (&RowEnd::Recorded { end, .. }, Some(site)) => json!({
                "thread": row.thread.0, "process": schedule.processes.of(row.thread).0 + 1, "end": timeline::kind(end), "ticks": row.ticks, "calls": row.calls,
                "woken_by": row.woken_by.map(|waker| waker.0), "address": schedule.place_name(site.place),
                "function": site.source.function, "file": site.source.file, "line": site.source.line,
                "operation": site.operation, "variable": site.variable,
            }),
            (RowEnd::Written(Until::Address { address, blocks }), _) => {
                json!({"thread": row.thread.0, "address": format!("{address:#x}"), "blocks": blocks})
            }
            (RowEnd::Written(until), _) => {
                json!({"thread": row.thread.0, "until": describe_until(until)})
            }
            _ => Value::Null,
        };
        write!(out, "{}\n    {slice}", if index == 0 { "" } else { "," })?;
    }
    writeln!(out, "\n  ]\n}}")
}
