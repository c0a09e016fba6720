//! Choosing the places at which probes count the rounds of loops.
//!
//! Every branch backwards is a candidate. But compilers also branch back to a shared epilogue, and from the
//! rare arm of an `if` into the midst of a loop. A probe there would cost time and stop no loop that the others do not.

use std::collections::BTreeSet;
use std::ops::Range;

use super::stretch::{Stretch, stretches_around};
use super::survey::CodeSurvey;
use crate::arch::{Flow, Instruction};
use crate::mapping::{AddressSpace, Loaded};
use crate::schedule::Offset;

/// A site is kept if this many instructions do not show it to be needless. Among so many, its cost is small.
const MAX_SEARCH: usize = 400;

/// Places in some code, of which each round of any loop passes one. Each is the first from a loop's head
/// on that has room for a jump, or else its branch back. Loops that tick get none, if `ticks_count`.
pub fn loop_sites(
    space: &AddressSpace,
    module: &Loaded,
    code: Range<Offset>,
    ticks_count: bool,
) -> Vec<u64> {
    let survey = CodeSurvey::of(module.image);
    let places = survey.loops_in(code).iter().map(|found| [found.head, found.branch]);
    let mut loops = places
        .map(|places| places.map(|offset| module.address(offset)))
        .filter(|&[head, _]| {
            !(ticks_count && module.image.has_clock && space.ticks_before_repeating(head))
        })
        .peekable();
    let mut sites = Vec::new();
    while let Some(first) = loops.next() {
        let (function, stretches) = stretches_around(module, first[0]);
        let others = std::iter::from_fn(|| loops.next_if(|[head, _]| function.contains(head)));
        let paths = Paths::of(module, survey, function.clone());
        let site_for = |[head, branch]: [u64; 2]| {
            paths.straight_on(head).chain([branch]).find(|&place| has_room(&stretches, place))
        };
        let candidates = std::iter::once(first).chain(others).filter_map(site_for).collect();
        sites.extend(paths.without_needless(candidates));
    }
    sites
}

fn has_room(stretches: &[Stretch], address: u64) -> bool {
    let index = stretches.partition_point(|stretch| stretch.addresses().end <= address);
    stretches.get(index).is_some_and(|stretch| stretch.has_room_at(address))
}

/// The ways through one function. Its instructions go by their indices.
struct Paths {
    instructions: Vec<Instruction>,
    /// Where control may come back to from any call, as it does with an exception.
    pads: Vec<usize>,
}

impl Paths {
    fn of(module: &Loaded, survey: &CodeSurvey, function: Range<u64>) -> Self {
        let offset = |address: u64| Offset::of(address, module.bias);
        let code = offset(function.start)..offset(function.end);
        let instructions = Vec::from_iter(module.image.instructions(code, module.bias));
        let is_pad = |&index: &usize| survey.is_pointed_at(offset(instructions[index].address()));
        Self { pads: (1..instructions.len()).filter(is_pad).collect(), instructions }
    }

    fn index_of(&self, address: u64) -> Option<usize> {
        self.instructions.binary_search_by_key(&address, Instruction::address).ok()
    }

    /// The instructions that must run after the one at `start`, itself first, up to the next branch.
    fn straight_on(&self, start: u64) -> impl Iterator<Item = u64> {
        let rest = self.index_of(start).map_or(&[][..], |index| &self.instructions[index..]);
        let ends = |next: &Instruction| next.flow() != Flow::Next && !next.is_call();
        rest.split_inclusive(ends).take(1).flatten().map(Instruction::address)
    }

    /// Takes out each site that no loop depends on. The last go first, so that a loop keeps the one at its top.
    fn without_needless(&self, mut sites: BTreeSet<u64>) -> BTreeSet<u64> {
        let indices = Vec::from_iter(sites.iter().filter_map(|&site| self.index_of(site)));
        let mut marks = vec![Mark::Unseen; self.instructions.len()];
        indices.iter().for_each(|&index| marks[index] = Mark::Site);
        for index in indices.into_iter().rev() {
            if !self.may_come_back(index, &mut marks) {
                marks[index] = Mark::Unseen;
                sites.remove(&self.instructions[index].address());
            }
        }
        sites
    }

    /// Whether a way may lead from a site back to itself that passes none of the others.
    fn may_come_back(&self, site: usize, marks: &mut [Mark]) -> bool {
        let (mut pending, mut pads) = (vec![site], &self.pads[..]);
        for _ in 0..MAX_SEARCH {
            let Some(at) = pending.pop() else { return false };
            let (instruction, mut caught) = (&self.instructions[at], &[][..]);
            let next = Some(at + 1).filter(|&next| next < marks.len());
            let onward = match instruction.flow() {
                Flow::Next => [None, next],
                Flow::Call(_) | Flow::IndirectCall => {
                    caught = std::mem::take(&mut pads);
                    [None, next]
                }
                flow @ (Flow::Branch(target) | Flow::Jump(target)) => match self.index_of(target) {
                    // It may go to the function's cold part, which comes back anywhere.
                    None => return true,
                    index => [index, next.filter(|_| flow == Flow::Branch(target))],
                },
                Flow::Unknown if instruction.is_indirect_jump() => return true,
                Flow::Unknown => [None, None],
            };
            for index in onward.into_iter().flatten().chain(caught.iter().copied()) {
                if index == site {
                    return true;
                }
                if ![Mark::Site, Mark::SeenFrom(site)].contains(&marks[index]) {
                    marks[index] = Mark::SeenFrom(site);
                    pending.push(index);
                }
            }
        }
        true
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    Unseen,
    Site,
    SeenFrom(usize),
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needed(code: &[&[u8]], pads: &[usize], sites: &[u64]) -> Vec<u64> {
        let instructions = Instruction::decode_all(&code.concat(), 0).collect();
        let paths = Paths { instructions, pads: pads.to_vec() };
        Vec::from_iter(paths.without_needless(sites.iter().copied().collect()))
    }

    /// Each takes two bytes, so that the nth instruction is at 2n.
    const WORK: &[u8] = &[0xff, 0xc0];
    const CALL: &[u8] = &[0xff, 0xd0];
    const JUMP_ANYWHERE: &[u8] = &[0xff, 0xe0];
    const RETURN: &[u8] = &[0xf3, 0xc3];

    fn branch(from: u8, to: u8) -> [u8; 2] {
        [0x75, to.wrapping_sub(from + 2)]
    }

    fn jump(from: u8, to: u8) -> [u8; 2] {
        [0xeb, branch(from, to)[1]]
    }

    #[test]
    fn a_site_may_lie_behind_a_call_but_not_behind_a_branch() {
        let code = [WORK, CALL, WORK, &branch(6, 0), RETURN].concat();
        let paths =
            Paths { instructions: Instruction::decode_all(&code, 0).collect(), pads: vec![] };
        assert_eq!(Vec::from_iter(paths.straight_on(2)), [2, 4, 6]);
        assert_eq!(paths.straight_on(3).count(), 0);
    }

    #[test]
    fn a_branch_back_to_the_epilogue_is_no_loop() {
        assert_eq!(needed(&[&branch(0, 6), WORK, RETURN, CALL, &jump(8, 2)], &[], &[2]), [0; 0]);
    }

    #[test]
    fn a_loop_with_a_rare_arm_has_one_site() {
        let code = [WORK, &branch(2, 10), WORK, &branch(6, 0), RETURN, WORK, &jump(12, 4)];
        assert_eq!(needed(&code, &[], &[0, 4]), [0]);
        assert_eq!(needed(&code, &[], &[4]), [4]);
    }

    #[test]
    fn an_outer_loop_keeps_its_site_if_it_can_go_past_the_inner_one() {
        let nested = |first| needed(&[first, WORK, &branch(4, 2), &jump(6, 0)], &[], &[0, 2]);
        let past = branch(0, 6);
        assert_eq!((nested(WORK), nested(&past)), (vec![2], vec![0, 2]));
    }

    #[test]
    fn ways_that_the_code_does_not_show_keep_a_site() {
        let retry = [CALL, RETURN, WORK, &jump(6, 0)];
        assert_eq!((needed(&retry, &[2], &[0]), needed(&retry, &[], &[0])), (vec![0], vec![]));
        assert_eq!(needed(&[WORK, JUMP_ANYWHERE, &jump(4, 0)], &[], &[0]), [0]);
        assert_eq!(needed(&[WORK, &jump(2, 100), &jump(4, 0)], &[], &[0]), [0]);
    }
}
