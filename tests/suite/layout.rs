//! The boundaries that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

use crate::support::project;

/// Each module uses only those after it.
const LAYERS: [&str; 31] = [
    "bin", "cli", "suite", "serve", "prompt", "debug", "check", "explain", "shrink", "explore",
    "observe", "record", "replay", "policy", "report", "engine", "calls", "machine", "model",
    "files", "peers", "probe", "tracee", "clock", "mapping", "schedule", "mi", "arch", "sys",
    "error", "core",
];

/// Every source file, by its path under `src`, without comments and tests.
fn sources() -> BTreeMap<String, String> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![project("src")]);
    let comment = Regex::new("//.*").unwrap();
    while let Some(folder) = folders.pop() {
        for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|end| end == "rs") && !path.ends_with("tests.rs")
            {
                let text = std::fs::read_to_string(&path).unwrap();
                let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
                let name = path.strip_prefix(project("src")).unwrap().with_extension("");
                found
                    .insert(name.display().to_string(), comment.replace_all(code, "").into_owned());
            }
        }
    }
    found
}

fn matches(pattern: &str, code: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(code).map(|found| found[1].to_owned()).collect()
}

#[test]
fn imports_point_one_way() {
    let layer = |name: &str| LAYERS.iter().position(|layer| name.split('/').next() == Some(layer));
    let mut upwards = Vec::new();
    for (file, code) in
        sources().iter().filter(|(file, _)| !["lib", "main"].contains(&file.as_str()))
    {
        let own = layer(file).unwrap_or_else(|| panic!("{file} is in no layer"));
        let used =
            matches(r"crate::(\w+)", code).into_iter().filter(|used| layer(used) < Some(own));
        upwards.extend(used.map(|used| format!("{file} uses {used}")));
    }
    assert_eq!(upwards, [""; 0]);
}

#[test]
fn no_files_of_a_command_import_each_other_in_a_circle() {
    let sources = sources();
    let mut uses: BTreeMap<&String, BTreeSet<String>> = BTreeMap::new();
    for (file, code) in sources.iter().filter(|(file, _)| {
        ["cli/", "explain/", "explore/", "observe/", "shrink/", "prompt/"]
            .iter()
            .any(|start| file.starts_with(start))
    }) {
        let folder =
            Path::new(file.trim_end_matches("/mod")).parent().unwrap().display().to_string();
        let listed = matches(r"super::\{([^}]*)\}", code).join(",");
        let siblings = matches(r"super::(\w+)", code).into_iter().chain(matches(r"(\w+)", &listed));
        let others =
            matches(r"crate::(\w+::\w+)", code).into_iter().map(|path| path.replace("::", "/"));
        // What a folder's `mod.rs` hands on comes from its files, so it counts as using them all.
        let own = matches(r"pub use self::(\w+)", code)
            .into_iter()
            .map(|name| file.replace("/mod", &format!("/{name}")));
        let paths = siblings.map(|name| format!("{folder}/{name}")).chain(others).chain(own);
        uses.insert(
            file,
            paths
                .flat_map(|path| [format!("{path}/mod"), path])
                .filter(|path| path != file)
                .collect(),
        );
    }
    // Whatever uses none of the rest is in no circle.
    while let Some(&leaf) =
        uses.keys().find(|file| !uses[*file].iter().any(|used| uses.contains_key(used)))
    {
        uses.remove(leaf);
    }
    assert_eq!(Vec::from_iter(uses.into_keys()), [""; 0]);
}

#[test]
fn only_arch_names_registers_and_opcodes() {
    for (file, code) in sources().iter().filter(|(file, _)| !file.starts_with("arch/")) {
        let pattern =
            r"(iced_x86|X86_64::|\bReg::|0x0f, 0x05|\b0xcc\b|\b[re](?:ax|di|si|sp|bp|ip)\b)";
        // This is also short for GDB's `reverse-stepi`.
        let code = code.replace("&[\"rsi\"]", "");
        assert_eq!(matches(pattern, &code), [""; 0], "{file}");
    }
}
