//! How often an explanation names the lines that the programs mark as racing.

use crate::measure::setting;
use crate::support::{Dir, SIZED, build, names_racing_lines, project};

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

pub fn accuracy(dir: &Dir) {
    let (seeds, mut right, mut all) = (setting("PREP_GDB_BENCH_SEEDS", 5), 0, 0);
    for (source, arguments) in programs() {
        for (level, seed) in
            ["-O0", "-O2"].into_iter().flat_map(|level| (0..seeds).map(move |seed| (level, seed)))
        {
            let program = build(&source, level);
            let (_, report) =
                dir.explore(&format!("--seed {seed} --time 120 -- {program} {arguments}"), 1);
            let is_right = names_racing_lines(&source, &report);
            if !is_right {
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
            (right, all) = (right + u32::from(is_right), all + 1);
        }
    }
    println!(
        "  {right} of {all} name only racing lines: {:.1}% (target 95%)",
        f64::from(100 * right) / f64::from(all)
    );
}
