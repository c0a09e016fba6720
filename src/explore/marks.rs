//! Choosing among the places that a long run comes to seldom.

use std::collections::{BTreeMap, BTreeSet};

use crate::core::window::Mark;
use crate::mapping::AddressSpace;
use crate::observe::ProbeSite;

/// So many of a trunk's arrivals at rare places get runs of their own.
const MARKS: usize = 32;
/// A window opens up to this much work before its rare place.
pub const LEAD: u64 = 1 << 15;

/// Some of these, the most telling first: those in the user's own code, each site's first before any second one, and
/// those of the rarest sites. Their sites get numbers that are the same in every run.
pub fn rarest(marks: &[Mark], sites: &[ProbeSite], space: &AddressSpace) -> Vec<Mark> {
    let mut by_site = BTreeMap::<u32, Vec<Mark>>::new();
    marks.iter().for_each(|&mark| by_site.entry(mark.site).or_default().push(mark));
    let rank = |(site, all): (u32, Vec<Mark>)| {
        let ProbeSite { address, place, .. } = sites[site as usize];
        let (is_foreign, site) = (!space.is_users_code(address), place.offset.0 as u32);
        (0..all.len())
            .map(move |nth| (nth > 0, is_foreign, nth, all.len(), Mark { site, ..all[nth] }))
    };
    // The runs of the first rounds cover those that come there.
    let ranked = by_site.into_iter().flat_map(rank).filter(|(.., mark)| mark.work > 4 * LEAD);
    BTreeSet::from_iter(ranked).into_iter().map(|(.., mark)| mark).take(MARKS).collect()
}
