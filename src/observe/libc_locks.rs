//! Where a signal could find libc holding a lock of its own. A handler that then calls the same function waits for ever.

use std::collections::BTreeSet;

use super::code::extent_of;
use crate::arch::{Access, AccessKind, Flow};
use crate::mapping::AddressSpace;
use crate::schedule::Place;

/// The functions that handlers are most often seen to call, and must not.
const UNSAFE: [&str; 12] = [
    "malloc",
    "calloc",
    "realloc",
    "free",
    "localtime",
    "localtime_r",
    "gmtime_r",
    "mktime",
    "tzset",
    "random",
    "syslog",
    "setenv",
];
/// Their locks are within this many calls of them.
const DEPTH: usize = 3;

/// The atomic instructions of those functions, half of which give a lock up.
pub fn libc_locks(space: &AddressSpace) -> Vec<Place> {
    let is_libc = |&address: &u64| {
        space.locate(address).is_some_and(|(module, _)| module.image.name().starts_with("libc."))
    };
    let mut level =
        Vec::from_iter(UNSAFE.iter().filter_map(|name| space.function_named(name)).filter(is_libc));
    let (mut seen, mut places) = (BTreeSet::new(), Vec::new());
    for _ in 0..DEPTH {
        let functions =
            std::mem::take(&mut level).into_iter().filter_map(|entry| extent_of(space, entry));
        for (module, code) in functions.filter(|(_, code)| seen.insert(code.start)) {
            for instruction in module.image.instructions(code, module.bias) {
                if let Flow::Call(next) | Flow::Jump(next) = instruction.flow() {
                    level.extend(
                        Some(next).filter(|&next| {
                            is_libc(&next) && space.sync_function_at(next).is_none()
                        }),
                    );
                } else if Access::explicit(&instruction)
                    .is_some_and(|access| access.kind == AccessKind::Atomic)
                {
                    places.push(space.place(instruction.address()));
                }
            }
        }
    }
    places
}
