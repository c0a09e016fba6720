//! Keeping the user informed, and the best failure so far on disk, while `explore` or `shrink` works.

use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::suggestions::debug_command;
use crate::error::Result;
use crate::explain::bug_on_one_screen;
use crate::explain::{SilentBug, finding_on_one_screen};
use crate::explore::{Bug, Progress, Size, Watcher, summary};
use crate::replay::find_images;
use crate::report::{self, console, count, seconds};
use crate::schedule::Format;

/// How often progress is shown: on a terminal, and in a log.
const REDRAW: Duration = Duration::from_millis(100);
const LOG: Duration = Duration::from_secs(2);

pub struct Findings<'a> {
    /// As the user has named it, and where that is.
    program: &'a Path,
    file: &'a Path,
    output: &'a Path,
    live_files: bool,
    bar: ProgressBar,
    shown: Instant,
}

impl<'a> Findings<'a> {
    pub fn new(program: &'a Path, file: &'a Path, output: &'a Path, live_files: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {wide_msg}");
        let bar = ProgressBar::new_spinner()
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
        Self { program, file, output, live_files, bar, shown: Instant::now() }
    }

    fn is_due(&mut self, every: Duration) -> bool {
        let is_due = self.shown.elapsed() >= every;
        if is_due {
            self.shown = Instant::now();
        }
        is_due
    }

    /// Prints without disturbing the line of progress.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }

    fn say(&self, text: String) {
        self.suspend(|| console::say(text));
    }

    /// Takes the line of progress away.
    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }

    pub fn begin_shrinking(&mut self, time: Duration) {
        self.say(format!(
            "shrinking, for up to {} (--shrink-time); an interrupt keeps the best so far",
            seconds(time)
        ));
        self.shown = Instant::now();
    }

    /// Saves a finding beside the output, and tells of it. Returns it as JSON.
    pub fn present_silent(&self, bug: &SilentBug, nth: u32) -> Result<serde_json::Value> {
        let mut name = self.output.file_stem().unwrap_or_default().to_owned();
        name.push(format!("-finding-{nth}.bin"));
        let path = if self.output.exists() && !self.output.is_file() {
            name.into()
        } else {
            self.output.with_file_name(name)
        };
        bug.schedule.save(&path, Format::Bin)?;
        console::say(format!(
            "finding: {}\n{}Saved {}. To open it in GDB:\n  {}",
            report::phrases::finding(bug.kind(), &bug.places()),
            finding_on_one_screen(bug, &find_images(&bug.schedule, Some(self.file), &path)),
            path.display(),
            debug_command(self.program, &path, bug.schedule.header.as_ref(), self.live_files)
        ));
        Ok(report::json::finding(bug.kind(), &bug.places(), Some(&path)))
    }

    /// Saves a bug, and explains it.
    pub fn present(&self, bug: &Bug, headline: &str, html: Option<&Path>) -> Result<()> {
        self.clear();
        bug.schedule.save(self.output, Format::Bin)?;
        let images = find_images(&bug.schedule, Some(self.file), self.output);
        if let Some(path) = html {
            report::html::save(
                &bug.schedule,
                &images,
                Some(&String::from_utf8_lossy(&bug.output)),
                path,
            )?;
        }
        console::say(format!(
            "{headline}\n{}Saved {} ({}{}). To open it in GDB:\n  {}",
            bug_on_one_screen(bug, &images),
            self.output.display(),
            summary::standing_of(bug),
            report::phrases::secrets(bug.schedule.input_bytes),
            debug_command(self.program, self.output, bug.schedule.header.as_ref(), self.live_files)
        ));
        Ok(())
    }
}

impl Drop for Findings<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}

impl Watcher for Findings<'_> {
    fn searching(&mut self, progress: &Progress) {
        if self.is_due(REDRAW) {
            self.bar.set_message(summary::pace(progress));
        }
    }

    fn found(&mut self, run: u64, bug: &Bug) -> Result<()> {
        self.improved(bug)?;
        self.say(format!(
            "found {} in run {run}, and saved it as {}",
            bug.failure,
            self.output.display()
        ));
        Ok(())
    }

    fn improved(&mut self, bug: &Bug) -> Result<()> {
        bug.schedule.save(self.output, Format::Bin)
    }

    fn shrinking(&mut self, tried: usize, size: Size) {
        let on_terminal = std::io::stderr().is_terminal();
        if self.is_due(if on_terminal { REDRAW } else { LOG }) {
            let line = format!(
                "shrinking: {} tried; down to {} and {}",
                count(tried as u64, "edit"),
                count(size.preemptions, "preemption"),
                count(size.switches, "switch")
            );
            if on_terminal { self.bar.set_message(line) } else { self.say(line) }
        }
    }
}
