//! Bugs without their assertions: what a search reports, beside a loop of each sanitizer's build for as long.

use std::time::Instant;

use crate::support::*;

const SECONDS: f64 = 2.0;

/// Whether it reports within the time. A run that hangs or only crashes tells nothing.
fn reports(dir: &Dir, source: &str, sanitizer: &str) -> bool {
    let program = build(source, &format!("-O0 -DUNCHECKED -fsanitize={sanitizer}"));
    let script = format!(
        "ASAN_OPTIONS=detect_leaks=0 timeout -s KILL {SECONDS} setarch -R {program} careless"
    );
    let began = Instant::now();
    let rounds = std::iter::repeat_with(|| dir.shell(&script).err.contains("SUMMARY:"));
    rounds
        .enumerate()
        .take_while(|(round, _)| *round == 0 || began.elapsed().as_secs_f64() < SECONDS)
        .any(|(_, has_reported)| has_reported)
}

pub fn unchecked(dir: &Dir) {
    println!("  program                          prep-gdb         TSan   ASan");
    let sources = ["bugs", "stress"].into_iter().flat_map(programs_in);
    for source in sources.filter(|source| !source.ends_with(".rs")) {
        let program = build(&source, "-O0 -DUNCHECKED");
        dir.run(&format!(
            "explore --time {SECONDS} --jobs 1 --no-shrink --report run.json -- {program} careless"
        ));
        let report = dir.json("run.json");
        let own = report["outcome"]["kind"].as_str().or(report["findings"][0]["kind"].as_str());
        let [thread, address] = ["thread", "address"].map(|kind| reports(dir, &source, kind));
        println!("  {source:<33}{:<17}{thread:<7}{address}", own.unwrap_or("-"));
    }
}
