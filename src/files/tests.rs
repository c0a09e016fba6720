use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Intent;
use super::view::{FilePlan, Files};
use crate::policy::SeededRng;

/// Carries an operation out on `names` in `top`, as the engine does for a call.
fn through<T>(
    files: &mut Files,
    top: &Path,
    names: &[(&str, bool, Intent)],
    act: impl FnOnce(&[PathBuf]) -> io::Result<T>,
) -> io::Result<T> {
    let mut prepared = Vec::new();
    for &(name, follows, intent) in names {
        let found = files.find(top.to_owned(), name.as_bytes(), follows, intent)?;
        prepared.push(files.redirect(found, intent, false)?);
    }
    let paths = prepared
        .iter()
        .zip(names)
        .map(|(ready, (name, ..))| ready.path.clone().unwrap_or(top.join(name)));
    let result = act(&Vec::from_iter(paths));
    prepared.into_iter().for_each(|ready| files.settle(ready, result.is_ok()));
    result
}

fn append(files: &mut Files, top: &Path, name: &str, text: &str) -> io::Result<()> {
    let intent = Intent::Write { creates: true, truncates: false, appends: true };
    through(files, top, &[(name, true, intent)], |at| {
        fs::File::options().create(true).append(true).open(&at[0])?.write_all(text.as_bytes())
    })
}

fn read(files: &mut Files, top: &Path, name: &str) -> io::Result<String> {
    through(files, top, &[(name, true, Intent::Look)], |at| fs::read_to_string(&at[0]))
}

/// One operation at random, and what it has given.
fn operate(files: &mut Files, top: &Path, rng: &mut SeededRng) -> Option<String> {
    let names = [
        "a",
        "b",
        "old",
        "old/a",
        "old/deep",
        "old/deep/b",
        "a/b",
        "b/../a",
        "link",
        "link/a",
        "file",
        "twin",
    ];
    let [first, second] = [(); 2].map(|()| rng.pick(&names).unwrap());
    let text = rng.below(1000).to_string();
    let overwrite = Intent::Write { creates: true, truncates: true, appends: false };
    let done = match rng.below(10) {
        8 => through(
            files,
            top,
            &[(first, false, Intent::Link), (second, false, Intent::Create)],
            |at| fs::hard_link(&at[0], &at[1]),
        ),
        0 => through(files, top, &[(first, true, overwrite)], |at| fs::write(&at[0], text)),
        1 => append(files, top, first, &text),
        2 => through(files, top, &[(first, false, Intent::Create)], |at| fs::create_dir(&at[0])),
        3 => through(files, top, &[(first, false, Intent::Remove)], |at| fs::remove_file(&at[0])),
        4 => through(files, top, &[(first, false, Intent::Remove)], |at| fs::remove_dir(&at[0])),
        5 => through(
            files,
            top,
            &[(first, false, Intent::Rename), (second, false, Intent::Replace)],
            |at| fs::rename(&at[0], &at[1]),
        ),
        6 => through(files, top, &[(first, false, Intent::Create)], |at| {
            std::os::unix::fs::symlink("a", &at[0])
        }),
        7 => {
            let mut names =
                Vec::from_iter(files.list(top).unwrap().into_iter().map(|entry| entry.name));
            names.sort();
            return Some(format!("{names:?}"));
        }
        _ => return read(files, top, first).ok(),
    };
    done.ok().map(|()| String::new())
}

fn contents(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let what = match fs::read_link(&path) {
                Ok(target) => format!("-> {}", target.display()),
                Err(_) if path.is_dir() => "folder".to_owned(),
                Err(_) => format!(
                    "{} links to {}",
                    path.metadata().unwrap().nlink(),
                    fs::read_to_string(&path).unwrap()
                ),
            };
            found.insert(path.strip_prefix(top).unwrap().to_owned(), what.clone());
            folders.extend((what == "folder").then_some(path));
        }
    }
    found
}

fn furnished() -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path().canonicalize().unwrap();
    fs::create_dir_all(top.join("old/deep")).unwrap();
    for name in ["file", "old/a", "old/deep/b"] {
        fs::write(top.join(name), name).unwrap();
    }
    std::os::unix::fs::symlink("old", top.join("link")).unwrap();
    fs::hard_link(top.join("file"), top.join("twin")).unwrap();
    (folder, top)
}

fn private() -> Files {
    Files::new(&FilePlan::new(true, Default::default()), PathBuf::new())
}

#[test]
fn a_private_run_sees_what_a_live_one_does_and_its_commit_leaves_the_same() {
    for seed in 0..600 {
        let [(_first, live_top), (_second, private_top)] = [furnished(), furnished()];
        let (mut live, mut private, before) = (Files::default(), private(), contents(&private_top));
        let mut rngs = [(); 2].map(|()| SeededRng::new(seed, 0));
        for step in 0..25 {
            let expected = operate(&mut live, &live_top, &mut rngs[0]);
            assert_eq!(
                operate(&mut private, &private_top, &mut rngs[1]),
                expected,
                "seed {seed}, step {step}"
            );
        }
        assert_eq!(contents(&private_top), before, "seed {seed}");
        assert_eq!(private.changes.commit(), [""; 0], "seed {seed}");
        assert_eq!(contents(&private_top), contents(&live_top), "seed {seed}");
    }
}

#[test]
fn a_commit_keeps_what_others_have_written() {
    let ((_folder, top), mut files) = (furnished(), private());
    append(&mut files, &top, "file", " and ours").unwrap();
    through(
        &mut files,
        &top,
        &[("old", false, Intent::Rename), ("new", false, Intent::Replace)],
        |at| fs::rename(&at[0], &at[1]),
    )
    .unwrap();
    for name in ["file", "old/theirs"] {
        fs::write(top.join(name), "theirs").unwrap();
    }
    let problems = files.changes.commit();
    assert!(
        problems.len() == 1 && problems[0].contains("file is not as the run left it"),
        "{problems:?}"
    );
    for (name, text) in [("file", "theirs"), ("old/theirs", "theirs"), ("new/a", "old/a")] {
        assert_eq!(fs::read_to_string(top.join(name)).unwrap(), text);
    }
}

#[test]
fn a_replay_does_not_see_what_its_recording_has_left() {
    let (_folder, top) = furnished();
    let run = |files: &mut Files| {
        through(files, &top, &[("made", false, Intent::Create)], |at| fs::create_dir(&at[0]))
            .unwrap();
        append(files, &top, "made/inner", "once").unwrap();
        append(files, &top, "log", "line ").unwrap();
        [read(files, &top, "made/inner").unwrap(), read(files, &top, "log").unwrap()]
    };
    let mut recording = Files::default();
    assert_eq!(run(&mut recording), ["once", "line "]);
    let plan = FilePlan::new(
        false,
        recording.created.iter().copied().collect::<rustc_hash::FxHashSet<_>>().into(),
    );
    assert_eq!(run(&mut Files::new(&plan, PathBuf::new())), ["once", "line "]);
    assert_eq!(
        ["made/inner", "log"].map(|name| fs::read_to_string(top.join(name)).unwrap()),
        ["once", "line line "]
    );
}
