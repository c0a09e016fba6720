//! What recording costs.

use crate::measure::*;
use crate::support::*;

pub fn programs(dir: &Dir) {
    let mut dice = Seeded(1);
    let line = |_| format!("{:x} {} entry\n", dice.below(1 << 30), dice.below(100_000));
    dir.write("large", String::from_iter((0..1_000_000).map(line)));
    once(dir, "head -c 5000000 large > small");
    once(dir, "cat large large large > huge");
    dir.write(
        "query.sql",
        "pragma temp_store = memory;\ncreate table lines(text);\n.import large lines\nselect count(distinct text) from lines;\n",
    );
    for command in [
        "pigz -p 4 -c large",
        "xz -T4 -2 --block-size=1M -c small",
        "zstd -T4 -9 -c huge",
        "lz4 -9 -c huge",
        "sqlite3 :memory: '.read query.sql'",
        "sort --parallel=4 large",
    ] {
        let name = command.split(' ').next().unwrap_or_default();
        let [one, all, recorded, replayed, valgrind] = side_by_side(
            dir,
            [
                &format!("{ONE_CPU} {command} > out"),
                &format!("{command} > out"),
                &format!("prep-gdb record -- {command} > out"),
                &format!("prep-gdb replay {name} so.bin --engine ptrace > out"),
                &format!("valgrind -q --tool=none {command} > out"),
            ],
        );
        ratio(&format!("{name}: record / native on one CPU"), recorded, one, Some(1.25));
        ratio(&format!("{name}: record / native on all CPUs"), recorded, all, None);
        ratio(&format!("{name}: Valgrind / native on one CPU"), valgrind, one, None);
        ratio(&format!("{name}: ptrace replay / record"), replayed, recorded, Some(1.2));
    }
}

pub fn loops(dir: &Dir) {
    let (plain, clocked) = (build("speed/loops.c", "-O2"), build("speed/loops.c", "clock -O2"));
    for (work, most) in [("locks 10000000", Some(2.0)), ("clocks 1000000", None)] {
        let [native, recorded] = side_by_side(
            dir,
            [&format!("{plain} {work}"), &format!("prep-gdb record -- {plain} {work}")],
        );
        ratio(&format!("{work}: record / native"), recorded, native, most);
    }
    let by_clang = ["clang -O2", "clock clang -O2"].map(|how| build("speed/loops.c", how));
    for (compiler, [plain, clocked]) in [("GCC", [plain, clocked]), ("Clang", by_clang)] {
        for work in ["quicksort 3000000", "matrix 500"] {
            let [without, with] =
                side_by_side(dir, [&format!("{plain} {work}"), &format!("{clocked} {work}")]);
            ratio(&format!("{work}: {compiler} with the clock / plain"), with, without, None);
        }
    }
}

pub fn switch_rate(dir: &Dir) {
    let program = build("core/witness.c", "clock -O2");
    let [native, recorded] = [ONE_CPU, "prep-gdb record --"].map(|runner| {
        dir.shell(&format!("{runner} {program} 0 2000")).expect(0).out.len() as f64 / 2.0
    });
    ratio("switches a second: recorded / native on one CPU", recorded, native, None);
    figure("difference, in per cent", (recorded / native - 1.0).abs() * 100.0, Some(25.0));
}

pub fn crowds(dir: &Dir) {
    let program = build("speed/crowd.c", "");
    let record =
        |size: &str| format!("prep-gdb record -o {} -- {program} {size}", size.replace(' ', "-"));
    let [tenth, whole] = side_by_side(dir, [&record("processes 20"), &record("processes 200")]);
    ratio("200 children: record / a tenth of them", whole, tenth, Some(12.0));
    let [tenth, whole] = ["threads 100", "threads 1000"].map(|size| {
        once(dir, &record(size));
        format!("prep-gdb replay {program} {}", size.replace(' ', "-"))
    });
    let [tenth, whole] = side_by_side(dir, [&tenth, &whole]);
    figure("1,000 threads: seconds of replay under GDB", whole, Some(5.0));
    ratio("1,000 threads: replay under GDB / a tenth of them", whole, tenth, Some(12.0));
}

pub fn scale(dir: &Dir) {
    let program = build("core/ping_pong.c", "-O2");
    for (what, sizes) in [
        ("a million switches", ["100000 2", "1000000 2"]),
        ("1,000 threads", ["2000 100", "20000 1000"]),
    ] {
        let [tenth, whole] = sizes.map(|size| {
            [
                format!("record --report run.json -- {program} {size}"),
                format!("replay {program} so.bin --engine ptrace"),
                "show so.bin".to_owned(),
            ]
            .map(|line| with_memory(dir, &format!("prep-gdb {line}")))
        });
        for (index, command) in ["record", "replay", "show"].into_iter().enumerate() {
            figure(&format!("{what}: {command}, MB"), whole[index].1, Some(100.0));
            ratio(
                &format!("{what}: {command} / a tenth of that"),
                whole[index].0,
                tenth[index].0,
                None,
            );
        }
        let size = dir.bytes("so.bin").len() as f64;
        figure(&format!("{what}: bytes a switch"), size / switches(dir, "run.json"), Some(16.0));
    }
}
