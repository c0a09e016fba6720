//! Explaining a use of dead memory. The history shows it, so no order has to be tested.

use std::sync::Arc;

use super::history_writer::bad_use_of;
use super::observation::Query;
use super::visit::visit_until;
use crate::core::Kind;
use crate::error::Result;
use crate::explore::{Bug, Failure, Runner};
use crate::observe::{BadUse, Knowledge};
use crate::schedule::{Diagnosis, Finding, Misuse, Outcome};

/// The finding for the first use of dead memory in a run, if it has one. A search sees such a use only at its next stop. So
/// where that is the failure, this also ends the schedule right before it.
pub fn explain_misuse(
    runner: &Runner,
    knowledge: &Arc<Knowledge>,
    bug: &mut Bug,
) -> Result<Option<Finding>> {
    let Some((BadUse { misuse, end, at, address }, allocated)) =
        bad_use_of(runner, knowledge, bug)?
    else {
        return Ok(None);
    };
    let access = Query { object: address, size: 1, ..Query::plain(at) };
    let queries =
        [access, Query::plain(end)].into_iter().chain(allocated.map(Query::plain)).collect();
    let (seen, mut engine) =
        visit_until(runner, &bug.schedule, None, queries, true, Some(at.thread))?;
    let (Some(ending), Some(using)) = (seen.get(&end), seen.get(&at)) else { return Ok(None) };
    let (outcome, place) = (Outcome::Misuse(misuse), ending.site.whereabouts());
    let (kinds, death) = match misuse {
        Misuse::UseAfterReturn => (
            [Kind::Return, Kind::Resume],
            format!("the memory is in a frame that thread {} has left at {place}", end.thread),
        ),
        _ => {
            let birth = allocated.and_then(|at| {
                Some(format!(
                    " was allocated by thread {} at {}, and",
                    at.thread,
                    seen.get(&at)?.site.whereabouts()
                ))
            });
            (
                [Kind::Free, if misuse == Misuse::DoubleFree { Kind::Free } else { Kind::Resume }],
                format!(
                    "the memory{} is freed by thread {} at {place}",
                    birth.unwrap_or_default(),
                    end.thread
                ),
            )
        }
    };
    let (kind, summary) = (outcome.kind().to_owned(), format!("This is {outcome}: {death}."));
    let finding = Finding {
        pair: vec![ending.witness(end.thread, kinds[0]), using.witness(at.thread, kinds[1])],
        diagnosis: Diagnosis { kind, summary, ..Diagnosis::default() },
        ..Finding::default()
    };
    if bug.failure == Failure::Misuse(misuse) {
        engine.conclude(outcome);
        let exact = Bug::of_run(runner, &mut engine, &bug.failure, bug.provenance.clone())?;
        drop(engine);
        if let Ok(exact) = exact.confirm(runner)? {
            *bug = Bug { found_with: bug.found_with, ..exact };
        }
    }
    Ok(Some(finding))
}
