//! One pass over a module's code, to find where control can enter it and where its loops are.
//!
//! A window must have no entry after its first byte. An entry too many only costs some room, so
//! whatever might be one counts as one.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{LazyLock, Mutex, PoisonError};

use rustc_hash::FxHashSet;

use crate::arch::Flow;
use crate::mapping::Image;
use crate::schedule::Offset;

/// A set of offsets in a module's code.
struct Marks {
    start: Offset,
    bits: Vec<u64>,
}

impl Marks {
    fn new(code: &Range<Offset>) -> Self {
        Self { start: code.start, bits: vec![0; (code.end - code.start).div_ceil(64) as usize] }
    }

    fn bit(&self, offset: Offset) -> Option<(usize, u64)> {
        let index = offset.0.checked_sub(self.start.0)?;
        (index / 64 < self.bits.len() as u64).then_some(((index / 64) as usize, 1 << (index % 64)))
    }

    /// False if the offset is not in the code.
    fn insert(&mut self, offset: Offset) -> bool {
        self.bit(offset).map(|(word, bit)| self.bits[word] |= bit).is_some()
    }

    fn contains(&self, offset: Offset) -> bool {
        self.bit(offset).is_some_and(|(word, bit)| self.bits[word] & bit != 0)
    }
}

/// What may be a loop: a branch backwards within a function.
#[derive(Clone, Copy)]
pub struct Loop {
    pub head: Offset,
    pub branch: Offset,
}

pub struct CodeSurvey {
    /// Where direct branches go.
    targets: Marks,
    /// Landing pads, cases of jump tables, and whatever a constant or a variable points at.
    pointed_at: Marks,
    /// The functions that jump to addresses which they compute from a label, and so may enter anywhere.
    opaque: FxHashSet<Offset>,
    /// In order of their heads, one for each head.
    loops: Vec<Loop>,
}

impl CodeSurvey {
    /// Made once for each image.
    pub fn of(image: &'static Image) -> &'static Self {
        static MADE: LazyLock<Mutex<HashMap<usize, &'static CodeSurvey>>> =
            LazyLock::new(Mutex::default);
        let mut made = MADE.lock().unwrap_or_else(PoisonError::into_inner);
        made.entry(std::ptr::from_ref(image) as usize)
            .or_insert_with(|| Box::leak(Box::new(Self::make(image))))
    }

    fn make(image: &Image) -> Self {
        let code = image.code_extent();
        let (targets, pointed_at) = (Marks::new(&code), Marks::new(&code));
        let mut survey =
            Self { targets, pointed_at, opaque: FxHashSet::default(), loops: Vec::new() };
        let mut taken = Vec::new();
        image.functions().for_each(|function| survey.scan(image, function, &mut taken));
        survey.loops.sort_by_key(|found| (found.head, std::cmp::Reverse(found.branch)));
        survey.loops.dedup_by_key(|found| found.head);
        taken.sort_unstable();
        taken.dedup();
        survey.mark_tables(image, &taken);
        // This finds tables of absolute addresses, and also the relocations that fill such tables in.
        for data in image.file_segments() {
            for word in data.as_chunks().0 {
                survey.pointed_at.insert(Offset(u64::from_le_bytes(*word)));
            }
        }
        for pad in image.landing_pads() {
            survey.pointed_at.insert(pad);
        }
        survey
    }

    fn scan(&mut self, image: &Image, function: Range<Offset>, taken: &mut Vec<Offset>) {
        let (mut takes_label, mut jumps) = (false, false);
        self.targets.insert(function.start);
        for instruction in image.instructions(function.clone(), 0) {
            let here = Offset::of(instruction.address(), 0);
            if let Flow::Branch(target) | Flow::Jump(target) | Flow::Call(target) =
                instruction.flow()
            {
                let head = Offset::of(target, 0);
                self.targets.insert(head);
                if (function.start..=here).contains(&head) && !instruction.is_call() {
                    self.loops.push(Loop { head, branch: here });
                }
            } else if let Some(offset) =
                instruction.taken_address().map(|address| Offset::of(address, 0))
            {
                self.pointed_at.insert(offset);
                if instruction.fixed_operand().is_some() {
                    takes_label |= offset > function.start && offset < function.end;
                    taken.push(offset);
                }
            }
            jumps |= instruction.is_indirect_jump() && instruction.fixed_operand().is_none();
        }
        if takes_label && jumps {
            self.opaque.insert(function.start);
        }
    }

    /// Any address that the code takes may be a table of distances from itself, up to the next such.
    fn mark_tables(&mut self, image: &Image, taken: &[Offset]) {
        for (index, &table) in taken.iter().enumerate() {
            let data = image.data_at(table).unwrap_or_default();
            let length = taken.get(index + 1).map_or(usize::MAX, |&next| (next - table) as usize);
            for entry in data[..length.min(data.len())].as_chunks().0 {
                if !self
                    .pointed_at
                    .insert(Offset(table.0.wrapping_add_signed(i32::from_le_bytes(*entry).into())))
                {
                    break;
                }
            }
        }
    }

    pub fn is_entry(&self, offset: Offset) -> bool {
        self.targets.contains(offset) || self.is_pointed_at(offset)
    }

    /// Whether control may come there in another way than by a direct branch.
    pub fn is_pointed_at(&self, offset: Offset) -> bool {
        self.pointed_at.contains(offset)
    }

    /// Whether a branch goes into the midst of these bytes, as one does that skips a prefix.
    pub fn is_split(&self, bytes: Range<Offset>) -> bool {
        (1..bytes.end - bytes.start).any(|into| self.targets.contains(bytes.start + into))
    }

    pub fn is_opaque(&self, function: Offset) -> bool {
        self.opaque.contains(&function)
    }

    pub fn loops_in(&self, code: Range<Offset>) -> &[Loop] {
        let before = |offset: Offset| self.loops.partition_point(|found| found.head < offset);
        &self.loops[before(code.start)..before(code.end)]
    }
}
