//! Converting schedules, and reading them as people save them.

use crate::support::*;

#[test]
fn every_format_comes_back_byte_for_byte_and_replays() {
    for source in ["behaviour/clocks.c", "behaviour/signal_restart.c", "behaviour/deadlock_order.c"]
    {
        let (dir, program) = (Dir::new(), build(source, "clock"));
        let recorded = dir.run(&format!("record --seed 1 --env A=<&> -- {program}"));
        for format in ["text", "xml"] {
            dir.run(&format!("convert so.bin --to {format} -o converted")).expect(0);
            dir.run("convert converted --to bin -o back.bin").expect(0);
            assert!(dir.bytes("back.bin") == dir.bytes("so.bin"), "{source} as {format}");
            dir.run(&format!("replay {program} converted --engine ptrace")).same_as(&recorded);
        }
    }
}

#[test]
fn a_schedule_of_each_released_version_opens_whole() {
    let dir = Dir::new();
    let fixture = |name: &str| project("tests/fixtures").join(name).display().to_string();
    for (version, source) in [
        ("1", "core/bank.c"),
        ("2", "core/bank.c"),
        ("2-666f338", "core/bank.c"),
        ("2-processes", "core/tree.c"),
        ("3", "choices/memory.c"),
    ] {
        let [bin, txt, xml] =
            ["bin", "txt", "xml"].map(|end| fixture(&format!("version-{version}.{end}")));
        let text = std::fs::read_to_string(&txt).unwrap();
        for file in [&bin, &txt, &xml] {
            assert_eq!(
                dir.run(&format!("convert {file} --to text")).expect(0).never_says("warning").out,
                text
            );
        }
        dir.shell(&format!("cp {} .", build(source, ""))).expect(0);
        let name = source.rsplit('/').next().unwrap().trim_end_matches(".c");
        dir.run(&format!("check {name} {bin}")).expect(1).says(&["... fails"]);
    }
}

fn foreign(events: &[(&str, u32, [u32; 4])]) -> String {
    use base64::Engine;
    let entity = |&(name, tag, words): &(&str, u32, [u32; 4])| {
        let data =
            base64::prelude::BASE64_STANDARD.encode(words.map(u32::to_le_bytes).as_flattened());
        format!(
            "<ENTITY tag=\"{tag}\"><EVENT name=\"PTHREAD_{name}\"><EXTRA_DATA format=\"base64\">\n{data}\n</EXTRA_DATA></EVENT></ENTITY>\n"
        )
    };
    format!(
        "<?xml version = \"1.0\" encoding=\"iso-8859-1\"?>\n<!DOCTYPE COMPOSITE_STREAM SYSTEM>\n<COMPOSITE_STREAM>\n{}</COMPOSITE_STREAM>\n",
        String::from_iter(events.iter().map(entity))
    )
}

#[test]
fn foreign_xml_is_shown_and_replayed_only_where_it_fits() {
    let dir = Dir::new();
    dir.write(
        "old.xml",
        foreign(&[
            ("SWITCH_FROM", 2540, [0x400b_804c, 0, 0, 3]),
            ("SWITCH_TO", 7, [0; 4]),
            ("SWITCH_FROM", 2541, [0x4011_4718, 0, 0, 205]),
        ]),
    );
    dir.run("show old.xml").expect(0).says(&[
        "thread 1 runs to resumption address 0x400b804c, block count 3",
        "thread 2 runs to resumption address 0x40114718, block count 205",
    ]);
    let program = build("core/add.c", "clock -no-pie");
    assert_eq!(
        dir.run(&format!("replay {program} old.xml"))
            .expect(125)
            .says(&["does not fit", "0x400b804c"])
            .out,
        ""
    );

    let created = [
        ("THREAD_CREATE", 50, [70, 0, 0, 0]),
        ("THREAD_CREATE", 70, [60, 0, 0, 0]),
        ("SWITCH_FROM", 60, [1; 4]),
        ("SWITCH_FROM", 50, [1; 4]),
    ];
    dir.write("created.xml", foreign(&created));
    assert_eq!(
        [
            &dir.show("created.xml")["slices"][0]["thread"],
            &dir.show("created.xml")["slices"][1]["thread"]
        ],
        [3, 1]
    );

    // Main stops just before it adds 3, and the other thread just before it adds 5.
    let (three, five) = (marked("core/add.c", "three"), marked("core/add.c", "five"));
    dir.write("turns.txt", format!("thread 1 until {three}; thread 2 until {five}"));
    dir.run(&format!("replay {program} turns.txt -o ran.bin")).expect(0);
    let exported = dir.run("convert ran.bin --to xml").expect(0).out;
    dir.write(
        "stripped.xml",
        exported
            .lines()
            .filter(|line| !line.starts_with("prep_gdb="))
            .collect::<Vec<_>>()
            .join("\n"),
    );
    dir.run(&format!("replay {program} stripped.xml"))
        .expect(0)
        .says(&[&format!("thread 1: can run at {three}"), &format!("thread 2: can run at {five}")]);
}

#[test]
fn mistakes_have_a_file_a_line_and_a_column() {
    let dir = Dir::new();
    for (contents, place, why) in [
        ("0,0,\n1,x,2", "list:2:3", "thread number"),
        ("0,,1", "list:1:4", "missing"),
        ("0,-1", "list:1:3", "thread number"),
        ("0012", "list:1:1", "commas"),
        ("[0,1", "list:1:1", "never closed"),
        ("", "list:1:1", "empty"),
        (&"[".repeat(100_000), "list:1:65", "limit"),
        ("thread 1 until it blocks\nthread 0 to its end", "list:2:8", "main is 1"),
        ("thread 1 until a.c:0", "list:1:16", "FILE:LINE"),
        ("thread 1 untill a.c:3", "list:1:10", "`until`"),
        ("<COMPOSITE_STREAM>\n<ENTITY></EVENT>", "list:2:", "well formed"),
        (&format!("<COMPOSITE_STREAM>{}", "<a>".repeat(100_000)), "list:1:", "limit"),
        (
            "<!DOCTYPE x [<!ENTITY e SYSTEM \"secret\">]><COMPOSITE_STREAM>&e;</COMPOSITE_STREAM>",
            "list:1:",
            "entity",
        ),
    ] {
        dir.write("list", contents);
        dir.run("show list").expect(125).says(&[place, why]);
    }
    dir.shell("truncate -s 3G huge; prep-gdb show huge").expect(125).says(&["limit"]);
    dir.run("show /dev/zero").expect(125);
    dir.run("show .").expect(125).says(&["directory"]);
}

#[test]
fn swapped_arguments_are_recognised() {
    let (dir, program) = (Dir::new(), build("core/add.c", ""));
    dir.write("steps.txt", "0,1");
    for command in ["replay", "map", "check", "shrink -o out"] {
        dir.run(&format!("{command} steps.txt {program}")).expect(125).says(&["swapped"]);
    }
}

#[test]
fn a_long_schedule_is_summarised_and_small() {
    let (dir, program) = (Dir::new(), build("core/ping_pong.c", ""));
    dir.run(&format!("record --seed 1 -- {program} 20000 4")).expect(0);
    assert!(
        dir.run("show so.bin")
            .expect(0)
            .says(&["more; --all", "commonest", "sem_wait"])
            .out
            .lines()
            .count()
            < 100
    );
    assert!(
        dir.bytes("so.bin").len() as u64 <= 16 * dir.show("so.bin")["switches"].as_u64().unwrap()
    );
}
