//! How often an explanation names the lines that the programs mark as racing.

use crate::support::{Dir, SIZED, build, is_racing_line, names_racing_lines, project, setting};

/// Each program with its arguments.
fn programs() -> Vec<(String, String)> {
    let files = std::fs::read_dir(project("testprogs/bugs")).expect("the folder of bugs").flatten();
    let names = files.map(|file| file.file_name().to_string_lossy().into_owned());
    let mut all = Vec::from_iter(
        names
            .filter(|name| !name.ends_with(".h"))
            .map(|name| (format!("bugs/{name}"), String::new())),
    );
    all.sort();
    all.extend(SIZED.map(|(source, mode)| (source.to_owned(), format!("{mode} careless"))));
    all
}

/// A run can fail before the write that would have saved it. The two lines are then in a sentence, and not in the list.
fn names_awaited_write(source: &str, report: &str) -> bool {
    let sentence = regex::Regex::new(r" at (\S+):(\d+) .* was about to write at (\S+):(\d+) ");
    sentence.expect("a pattern").captures(report).is_some_and(|found| {
        [1, 3].into_iter().all(|file| {
            is_racing_line(source, &found[file], found[file + 1].parse().expect("a line"))
        })
    })
}

pub fn accuracy(dir: &Dir) {
    let (seeds, mut listed, mut told, mut all) = (setting("PREP_GDB_BENCH_SEEDS", 5), 0, 0, 0);
    for (source, arguments) in programs() {
        for (level, seed) in
            ["-O0", "-O2"].into_iter().flat_map(|level| (0..seeds).map(move |seed| (level, seed)))
        {
            let program = build(&source, level);
            let (ran, report) =
                dir.explore(&format!("--seed {seed} --time 120 -- {program} {arguments}"), 1);
            let is_right = names_racing_lines(&source, &report);
            let is_told = report["deciding"][0].is_null() && names_awaited_write(&source, &ran.err);
            if !is_right && !is_told {
                let lines = report["deciding"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .map(|operation| &operation["line"]);
                println!(
                    "  {source} {arguments} {level}, seed {seed}: lines {:?}",
                    Vec::from_iter(lines.map(ToString::to_string))
                );
            }
            (listed, told, all) =
                (listed + u32::from(is_right), told + u32::from(is_told), all + 1);
        }
    }
    println!(
        "  Of {all}, {listed} list only racing lines, and {told} name them in a sentence: {:.1}% (target 95%)",
        f64::from(100 * (listed + told)) / f64::from(all)
    );
}
