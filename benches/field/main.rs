//! `make field`: prep-gdb on other projects' test suites, one test at a time. Arguments choose suites.

mod races;
mod suites;
#[path = "../../tests/support/mod.rs"]
mod support;
mod whole;

use std::collections::BTreeMap;
use std::path::PathBuf;

use suites::{Framework, Test};
use support::{Dir, Ran, finish, prep_gdb, setting};

const SUITES: [(&str, Framework); 6] = [
    ("googletest", Framework::GoogleTest),
    ("doctest", Framework::Doctest),
    ("leveldb", Framework::Leveldb),
    ("libuv", Framework::Libuv),
    ("crossbeam-channel", Framework::Libtest),
    ("parking_lot", Framework::Libtest),
];
const COLUMNS: [&str; 9] =
    ["tried", "probed", "recorded", "ptrace", "gdb", "passes", "timing", "fails", "unjudged"];
/// For one native run, recording or replay, in seconds.
const TIMEOUT: &str = "20";
/// A failure that needs a longer delay than this only shows that the test trusts a sleep.
const TIMING: f64 = 0.1;

#[derive(Default)]
struct Row {
    counts: BTreeMap<&'static str, usize>,
    /// Of the tests with threads that passed.
    runs_a_second: Vec<f64>,
    remarks: Vec<String>,
}

impl Row {
    fn count(&mut self, column: &'static str) {
        *self.counts.entry(column).or_default() += 1;
    }

    fn remark(&mut self, test: &Test, what: &str, ran: &Ran) {
        let is_telling = |line: &&str| {
            ["error:", "prep-gdb: run", "prep-gdb: time", "prep-gdb: thread", "  but", "It needs"]
                .iter()
                .any(|start| line.starts_with(start))
        };
        let said: Vec<&str> = ran.err.lines().filter(is_telling).map(str::trim).take(2).collect();
        self.remarks.push(format!(
            "{}: {what} gave {}: {}",
            test.name,
            ran.status,
            said.join("; ")
        ));
    }

    fn try_test(&mut self, test: &Test) {
        let (dir, command) = (Dir::new(), Vec::from_iter(test.command.iter().map(String::as_str)));
        let run = |words: &[&str]| finish(dir.tool(prep_gdb(), words), b"");
        let native = finish(dir.tool("timeout", &[&[TIMEOUT], &command[..]].concat()), b"");
        let status = native.status.to_string();
        self.count("tried");
        let record = [&["record", "--timeout", TIMEOUT, "--"], &command[..]].concat();
        let mut with_every_probe = dir.tool(prep_gdb(), &record);
        with_every_probe.env("PREP_GDB_PROBE_ALL", "1");
        match finish(with_every_probe, b"") {
            probed if probed.status == native.status => self.count("probed"),
            probed => self.remark(test, "record with every probe", &probed),
        }
        let recorded = run(&record);
        if recorded.status != native.status {
            self.remark(test, "record", &recorded);
        } else {
            self.count("recorded");
            for engine in ["ptrace", "gdb"] {
                let replayed = run(&[
                    "replay",
                    command[0],
                    "so.bin",
                    "--engine",
                    engine,
                    "--timeout",
                    TIMEOUT,
                ]);
                match (replayed.status, &replayed.bytes) == (recorded.status, &recorded.bytes) {
                    true => self.count(engine),
                    false => self.remark(test, engine, &replayed),
                }
            }
        }
        let time = setting("PREP_GDB_FIELD_SECONDS", 3).to_string();
        let search = [
            "explore",
            "--time",
            &time,
            "--shrink-time",
            &time,
            "--expect-exit",
            &status,
            "--report",
            "report.json",
            "--",
        ];
        let searched = run(&[&search, &command[..]].concat());
        let report = if dir.path("report.json").exists() {
            dir.json("report.json")
        } else {
            Default::default()
        };
        let number = |key: &str| report[key].as_f64().unwrap_or(0.0);
        self.count(match searched.status {
            0 => "passes",
            1 if number("delay") > TIMING => "timing",
            1 => "fails",
            _ => "unjudged",
        });
        if searched.status != 0 {
            self.remark(test, "explore", &searched);
        } else if number("threads") > 1.0 {
            self.runs_a_second.push(number("runs") / number("seconds"));
        }
    }

    fn line(&mut self, suite: &str, total: usize) -> String {
        self.runs_a_second.sort_by(f64::total_cmp);
        let median = self.runs_a_second.get(self.runs_a_second.len() / 2);
        let cells: String = COLUMNS
            .iter()
            .map(|column| format!("{:>10}", self.counts.get(column).unwrap_or(&0)))
            .collect();
        format!(
            "{suite:<18}{total:>6}{cells}{:>10}",
            median.map_or("-".to_owned(), |rate| format!("{rate:.1}"))
        )
    }
}

fn main() {
    let folder =
        PathBuf::from(std::env::var_os("PREP_GDB_FIELD").expect("run this with `make field`"));
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let is_chosen = |name: &str| chosen.is_empty() || chosen.iter().any(|wanted| wanted == name);
    let heads: String = COLUMNS.iter().map(|column| format!("{column:>10}")).collect();
    println!("{:<18}{:>6}{heads}{:>10}", "suite", "tests", "runs/s");
    let mut remarks = Vec::new();
    for (suite, framework) in SUITES.into_iter().filter(|(name, _)| is_chosen(name)) {
        let (tests, mut row) = (framework.tests(&folder.join(suite).join("bin")), Row::default());
        // Evenly spaced, so that nobody chooses the sample.
        let tried = (setting("PREP_GDB_FIELD_TESTS", 20) as usize).min(tests.len());
        (0..tried).for_each(|index| row.try_test(&tests[index * tests.len() / tried]));
        println!("{}", row.line(suite, tests.len()));
        remarks.extend(row.remarks);
    }
    println!("\n{}", remarks.join("\n"));
    if is_chosen("races") {
        races::compare_with_fixes(&folder.join("races/bin"));
    }
    whole::test_all(&folder, is_chosen);
}
