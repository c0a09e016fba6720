//! `make bench`: each figure beside its baseline, from one run. Arguments choose sections.

mod choices;
mod explaining;
mod measure;
mod recording;
mod replaying;
mod reversing;
mod sanitizers;
mod searching;
mod sized;
mod stress;
mod suites;
#[path = "../../tests/support/mod.rs"]
mod support;

type Section = (&'static str, fn(&support::Dir));

const SECTIONS: [Section; 22] = [
    ("programs", recording::programs),
    ("loops", recording::loops),
    ("switch-rate", recording::switch_rate),
    ("scale", recording::scale),
    ("crowds", recording::crowds),
    ("slices", replaying::slices),
    ("switches", replaying::switches_between_threads),
    ("goto", replaying::goto),
    ("backwards", reversing::backwards),
    ("suites", suites::sequential),
    ("runs", searching::runs),
    ("files", searching::files),
    ("sized", sized::costs),
    ("small", sized::small),
    ("growth", sized::growth),
    ("deep-bugs", sized::deep_bugs),
    ("hand-overs", stress::switches),
    ("stress", stress::bugs),
    ("flaky", choices::flaky),
    ("sanitizers", sanitizers::unchecked),
    ("explanations", explaining::accuracy),
    ("strategies", searching::strategies),
];

fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names = SECTIONS.map(|section| section.0);
    assert!(chosen.iter().all(|name| names.contains(&name.as_str())), "the sections are {names:?}");
    for (name, run) in SECTIONS {
        if chosen.is_empty() || chosen.iter().any(|wanted| wanted == name) {
            println!("\n{name}");
            run(&support::Dir::new());
        }
    }
}
