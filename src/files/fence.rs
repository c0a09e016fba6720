//! A second line of defence for the real files: Landlock forbids a private run to write outside the scratch
//! folder, whatever path we give the kernel. See landlock(7). It does not cover modes, owners and times.

use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use landlock::{
    ABI, AccessFs, CompatLevel, Compatible, Ruleset, RulesetAttr, RulesetCreatedAttr,
    path_beneath_rules,
};

use super::lookup::KERNELS_FOLDERS;

fn entries(folder: &str) -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The files that we have been given to write to, such as a redirected standard output. The program
/// may open them again as /dev/stdout.
fn inherited_outputs() -> impl Iterator<Item = PathBuf> {
    entries("/proc/self/fd")
        .filter(|link| super::lookup::is_open_for_writing(link) && link.is_file())
}

/// `None` before Linux 5.19, whose Landlock forbids every move between two folders, and where it is turned off.
pub fn ruleset(scratch: &Path) -> Option<OwnedFd> {
    let writes = AccessFs::from_write(ABI::V3);
    let is_device = |path: &PathBuf| {
        path.symlink_metadata().is_ok_and(|meta| meta.file_type().is_char_device())
    };
    let below_dev = entries("/dev").filter(|path| !path.is_symlink() && !path.ends_with("shm"));
    let devices = below_dev.filter(|path| path.is_dir() || is_device(path));
    let open = devices.chain(inherited_outputs());
    let mut ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessFs::Refer)
        .and_then(|ruleset| {
            ruleset.set_compatibility(CompatLevel::BestEffort).handle_access(writes)
        })
        .and_then(Ruleset::create)
        .and_then(|ruleset| {
            ruleset.add_rules(path_beneath_rules(
                KERNELS_FOLDERS.map(Path::new).into_iter().chain([scratch]),
                writes,
            ))
        })
        .ok()?;
    // The kernel takes no rule for a file in memory, and restricts none.
    for rule in path_beneath_rules(open, AccessFs::WriteFile | AccessFs::Truncate).flatten() {
        let _ = (&mut ruleset).add_rule(rule);
    }
    ruleset.into()
}
