//! Checking what the program writes, whichever call it uses.

use std::fs::{File, Metadata};
use std::os::unix::fs::{FileExt, FileTypeExt};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::CallContext;
use super::inputs::Buffer;
use super::table::call_name;
use crate::schedule::Feature;

/// The most that is hashed at a time, which bounds our memory. Stored checks depend on it.
const PIECE: u64 = 1 << 20;
/// How much of an output a divergence quotes: what fits on its line.
const QUOTED: usize = 40;

/// Bytes that a call writes.
#[derive(Default)]
pub(super) struct Payload {
    /// A hash of the bytes, fed one piece at a time.
    hash: u64,
    length: u64,
    start: Vec<u8>,
    /// The last piece, which is often all of it.
    pub last: Vec<u8>,
}

impl Payload {
    fn add(&mut self, piece: Vec<u8>) {
        self.hash = xxh3_64_with_seed(&piece, self.hash);
        if self.length == 0 {
            self.start = piece[..piece.len().min(QUOTED)].to_vec();
        }
        (self.length, self.last) = (self.length + piece.len() as u64, piece);
    }

    pub fn is_in_one_piece(&self) -> bool {
        self.last.len() as u64 == self.length
    }

    fn describe(&self, cx: &CallContext, call: i64, sink: Option<i32>) -> String {
        let name = |file: i32| cx.machine.files.as_seen(cx.procfs().descriptor_name(file));
        let to = match sink {
            None => String::new(),
            Some(1) => " to standard output".to_owned(),
            Some(2) => " to standard error".to_owned(),
            Some(file) if name(file).is_absolute() => format!(" to `{}`", name(file).display()),
            Some(file) => format!(" to descriptor {file}"),
        };
        let more = if self.length > QUOTED as u64 { "..." } else { "" };
        let (length, name, start) = (self.length, call_name(call), self.start.escape_ascii());
        format!("wrote {length} bytes{to} with {name}: \"{start}\"{more}")
    }
}

fn read_payload(cx: &mut CallContext, buffers: &[Buffer], mixes: bool) -> Payload {
    let mut payload = Payload::default();
    for &(address, size) in buffers {
        for offset in (0..size).step_by(PIECE as usize) {
            let length = PIECE.min(size - offset) as usize;
            payload.add(cx.procfs().read_some(address.wrapping_add(offset), length));
            if mixes && !cx.has(Feature::Digests) {
                cx.mix(&payload.last);
            }
            if payload.last.is_empty() {
                break;
            }
        }
    }
    payload
}

fn attest_payload(cx: &mut CallContext, call: i64, sink: Option<i32>, payload: &Payload) {
    if cx.has(Feature::Digests) {
        cx.mix(&payload.hash.to_le_bytes());
        cx.attest(call, payload.hash, |cx| payload.describe(cx, call, sink));
    }
}

/// For output that is in the program's memory, to a descriptor or a message queue.
pub(super) fn check_output(
    cx: &mut CallContext,
    call: i64,
    sink: Option<i32>,
    buffers: &[Buffer],
) -> Payload {
    let payload = read_payload(cx, buffers, true);
    attest_payload(cx, call, sink, &payload);
    payload
}

/// For bytes that have gone into a socket or a message queue.
pub(super) fn check_message(
    cx: &mut CallContext,
    call: i64,
    sink: Option<i32>,
    buffers: &[Buffer],
) {
    if cx.has(Feature::AllOutputChecked) {
        let payload = read_payload(cx, buffers, false);
        attest_payload(cx, call, sink, &payload);
    }
}

/// For `length` bytes that the kernel has just moved between two descriptors. They are read from
/// whichever is a file; `offsets` point at the positions that the call has advanced, or are 0.
pub(super) fn check_copy(
    cx: &mut CallContext,
    call: i64,
    ends: [i32; 2],
    offsets: [u64; 2],
    length: u64,
) {
    let process = cx.procfs();
    let is_file = |meta: Metadata| meta.is_file() || meta.file_type().is_block_device();
    let open = |index: usize| {
        process.descriptor_metadata(ends[index]).is_some_and(is_file).then_some(())?;
        let end = match offsets[index] {
            0 => process.descriptor_position(ends[index]),
            pointer => process.word(pointer)?,
        };
        Some((File::open(process.descriptor(ends[index])).ok()?, end.checked_sub(length)?))
    };
    let wanted = cx.has(Feature::AllOutputChecked) && length > 0;
    let Some((file, start)) = (0..2).filter(|_| wanted).find_map(open) else { return };
    let mut payload = Payload::default();
    for offset in (0..length).step_by(PIECE as usize) {
        let mut piece = vec![0; PIECE.min(length - offset) as usize];
        let read = file.read_at(&mut piece, start + offset).unwrap_or(0);
        piece.truncate(read);
        payload.add(piece);
    }
    attest_payload(cx, call, Some(ends[1]), &payload);
}
