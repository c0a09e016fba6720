//! Cutting a function into the stretches within which a window can lie.

use std::ops::Range;

use super::survey::CodeSurvey;
use crate::arch::{Flow, Instruction, JUMP_LENGTH, MAX_INSTRUCTION_LENGTH};
use crate::mapping::Loaded;
use crate::schedule::Offset;

/// Instructions that can all move, and that control enters only at the first.
pub struct Stretch {
    pub instructions: Vec<Instruction>,
    /// Bytes of padding after the last, which nothing runs.
    padding: u64,
}

fn falls_through(instruction: &Instruction) -> bool {
    matches!(instruction.flow(), Flow::Next | Flow::Branch(_))
}

impl Stretch {
    pub fn addresses(&self) -> Range<u64> {
        self.instructions[0].address()..self.instructions[self.instructions.len() - 1].end()
    }

    /// The fewest instructions that include those from `first` to `last` and have room for a jump.
    pub fn window(&self, mut first: usize, mut last: usize) -> Option<&[Instruction]> {
        let all = &self.instructions;
        let room = |first: usize, last: usize| {
            all[last].end() - all[first].address()
                + if last + 1 == all.len() { self.padding } else { 0 }
        };
        while room(first, last) < JUMP_LENGTH {
            // A call that has no probe of its own stays in place.
            match all.get(last + 1).filter(|next| !next.is_call()) {
                Some(_) => last += 1,
                None => first = first.checked_sub(1)?,
            }
        }
        Some(&all[first..=last])
    }

    /// From each instruction on, the fewest that have this many bytes, lie within `code` and are no calls.
    pub fn runs_within(&self, code: Range<u64>, length: u64) -> impl Iterator<Item = Range<u64>> {
        let (all, Range { start: from, end: to }) = (&self.instructions, code);
        (0..all.len()).filter(move |&first| (from..to).contains(&all[first].address())).filter_map(
            move |first| {
                let (start, rest) =
                    (all[first].address(), all[first..].iter().take_while(|next| !next.is_call()));
                rest.map(|last| start..last.end())
                    .find(|run| run.end - start >= length)
                    .filter(|run| run.end <= to)
            },
        )
    }

    pub fn index_of(&self, address: u64) -> Option<usize> {
        self.instructions.binary_search_by_key(&address, Instruction::address).ok()
    }

    pub fn has_room_at(&self, address: u64) -> bool {
        self.index_of(address).is_some_and(|index| self.window(index, index).is_some())
    }
}

/// The stretches of the function around an address, in order, and the addresses that they were cut
/// from. Where no function is known, that is the one instruction.
pub fn stretches_around(module: &Loaded, address: u64) -> (Range<u64>, Vec<Stretch>) {
    let (image, offset) = (module.image, Offset::of(address, module.bias));
    let Some(function) = image.function_around(offset).filter(|_| !module.is_preload()) else {
        let alone = image
            .code(offset)
            .and_then(|code| Instruction::decode(code, address))
            .filter(Instruction::can_move);
        let stretch = alone.map(|alone| Stretch { instructions: vec![alone], padding: 0 });
        return (address..address + 1, Vec::from_iter(stretch));
    };
    let survey = CodeSurvey::of(image);
    let (is_opaque, offset_of) =
        (survey.is_opaque(function.start), |address: u64| Offset::of(address, module.bias));
    let (mut stretches, mut is_open): (Vec<Stretch>, _) = (Vec::new(), false);
    for instruction in image.instructions(function.clone(), module.bias) {
        let bytes = offset_of(instruction.address())..offset_of(instruction.end());
        let can_move = instruction.can_move() && !survey.is_split(bytes.clone());
        match stretches
            .last_mut()
            .filter(|_| is_open && !is_opaque && !survey.is_entry(bytes.start))
        {
            _ if !can_move => {}
            Some(stretch) => stretch.instructions.push(instruction),
            None => stretches.push(Stretch { instructions: vec![instruction], padding: 0 }),
        }
        is_open = can_move && falls_through(&instruction);
        if let Some(stretch) = stretches
            .last_mut()
            .filter(|_| can_move && !is_open && !instruction.is_call() && !is_opaque)
        {
            // The longest padding that a jump needs, and the longest instruction that could end it.
            let after = image.instructions(
                bytes.end..bytes.end + JUMP_LENGTH + MAX_INSTRUCTION_LENGTH as u64,
                module.bias,
            );
            let unused = after.take_while(|next| {
                next.is_padding() && !survey.is_entry(offset_of(next.address()))
            });
            stretch.padding = unused.last().map_or(0, |last| last.end() - instruction.end());
        }
    }
    // Padding that is lent to the stretch before it must not be given a window of its own.
    stretches.retain(|stretch| {
        !stretch.instructions.iter().all(Instruction::is_padding)
            || survey.is_entry(offset_of(stretch.addresses().start))
    });
    (module.address(function.start)..module.address(function.end), stretches)
}
