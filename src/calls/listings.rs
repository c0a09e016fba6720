//! Listing a folder. The entries are an input, since their order and their inodes vary by themselves.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use syscalls::Sysno;

use super::context::CallContext;
use super::table::{Handled, handled};
use super::{Action, Request};
use crate::arch::Call;
use crate::error::Result;
use crate::files::{Listed, is_kernels, listing_fingerprint, read_folder};
use crate::mapping::portable_path;
use crate::schedule::{Answer, Version};

pub(super) const CALLS: &[Handled] = &[
    handled(Sysno::getdents64, list).since(Version::V2),
    handled(Sysno::getdents, list_as_it_is).since(Version::V2),
];

/// The offset of the name in a `struct linux_dirent64`.
const NAME: usize = 19;

fn list(cx: &mut CallContext, request: &Request) -> Result<Action> {
    let (file, process) = (request.int(0), cx.procfs());
    let (folder, position) = (
        cx.machine.files.as_seen(process.descriptor_name(file)),
        process.descriptor_position(file),
    );
    let recorded = cx.answer(|answer| match answer {
        Answer::File(recorded) => Some(*recorded),
        _ => None,
    });
    if recorded.is_some()
        || (position == 0 && cx.tape.is_kept && !cx.is_replaying() && !is_kernels(&folder))
    {
        let found = listing_fingerprint(&cx.machine.files.list(&folder).unwrap_or_default());
        if recorded.is_some_and(|recorded| recorded != found) {
            cx.machine.note_changed_file(format!(
                "the listing of {}",
                portable_path(&folder).join(".").display()
            ));
        }
        cx.log(Answer::File(recorded.unwrap_or(found)));
    }
    if let Some(result) = cx.feed(&[(request[1], request[2])]) {
        return Ok(Action::Return(result));
    }
    let result = list_live(cx, request)?;
    Ok(Action::Return(cx.keep(result, &[(request[1], result.max(0) as u64)])))
}

pub(super) fn list_live(cx: &mut CallContext, request: &Request) -> Result<i64> {
    let folder = cx.machine.files.as_seen(cx.procfs().descriptor_name(request.int(0)));
    match entries_as_seen(cx, &folder) {
        Some(entries) => {
            serve(cx, request, &folder, entries, cx.procfs().descriptor_position(request.int(0)))
        }
        None => cx.call(request),
    }
}

/// libc does not use this older call. It shows nothing of a run's private files.
fn list_as_it_is(cx: &mut CallContext, request: &Request) -> Result<Action> {
    cx.input(&[(request[1], u64::from(request[2] as u32))], |cx| cx.call(request))
        .map(Action::Return)
}

/// `None` where the kernel's own listing is right.
fn entries_as_seen(cx: &CallContext, folder: &Path) -> Option<Vec<Listed>> {
    if !is_kernels(folder) {
        let files = &cx.machine.files;
        return (files.is_private || files.redirects()).then(|| files.list(folder).ok())?;
    }
    let has_ids =
        folder == Path::new("/proc") || (folder.starts_with("/proc") && folder.ends_with("task"));
    let mut entries = has_ids.then(|| read_folder(folder).ok())??;
    for entry in &mut entries {
        let real = entry.name.to_str().and_then(|name| name.parse().ok());
        real.into_iter().for_each(|real| entry.name = cx.ids().seen(real).to_string().into());
    }
    Some(entries)
}

fn type_code(entry: &Listed) -> u8 {
    match entry.kind {
        kind if kind.is_dir() => libc::DT_DIR,
        kind if kind.is_file() => libc::DT_REG,
        kind if kind.is_symlink() => libc::DT_LNK,
        kind if kind.is_fifo() => libc::DT_FIFO,
        kind if kind.is_socket() => libc::DT_SOCK,
        kind if kind.is_char_device() => libc::DT_CHR,
        _ => libc::DT_BLK,
    }
}

/// As in ext4, a position is a hash of a name. It then stays valid while entries come and go, and the
/// kernel can keep it for us.
fn serve(
    cx: &mut CallContext,
    call: &Call,
    folder: &Path,
    entries: Vec<Listed>,
    position: u64,
) -> Result<i64> {
    let rank = |name: &[u8]| 2 + xxhash_rust::xxh3::xxh3_64(name) % (i32::MAX as u64 - 3);
    let inode_of = |path: &Path| cx.machine.files.inode_of(path).unwrap_or(1);
    let dots = [
        (0, &b"."[..], inode_of(folder), libc::DT_DIR),
        (1, b"..", inode_of(folder.parent().unwrap_or(folder)), libc::DT_DIR),
    ];
    let named = entries.iter().map(|entry| {
        (rank(entry.name.as_bytes()), entry.name.as_bytes(), entry.inode, type_code(entry))
    });
    let mut left: Vec<_> =
        dots.into_iter().chain(named).filter(|entry| entry.0 >= position).collect();
    left.sort_unstable();
    let (mut bytes, mut next) = (Vec::new(), position);
    for alike in left.chunk_by(|a, b| a.0 == b.0) {
        let record = |&(rank, name, inode, kind): &(u64, &[u8], u64, u8)| {
            let length = (NAME + name.len() + 1).next_multiple_of(8);
            let mut record = [
                &inode.to_le_bytes()[..],
                &(rank + 1).to_le_bytes(),
                &(length as u16).to_le_bytes(),
                &[kind],
                name,
            ]
            .concat();
            record.resize(length, 0);
            record
        };
        let records: Vec<u8> = alike.iter().flat_map(record).collect();
        if bytes.len() + records.len() > call[2] as u32 as usize {
            break;
        }
        bytes.extend(records);
        next = alike[0].0 + 1;
    }
    if bytes.is_empty() && !left.is_empty() {
        return Ok(-i64::from(libc::EINVAL));
    }
    cx.call(&Call::new(libc::SYS_lseek, &[call[0], next, libc::SEEK_SET as u64]))?;
    Ok(cx.procfs().write(call[1], &bytes).map_or(-i64::from(libc::EFAULT), |()| bytes.len() as i64))
}
