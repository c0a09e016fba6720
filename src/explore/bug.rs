//! A failure with its schedule, and the replay that confirms it.

use std::rc::Rc;

use super::failure::{Failure, Verdict};
use super::lab::{Lab, Ran};
use crate::engine::{Engine, Policy, RunReport};
use crate::error::{Error, Result};
use crate::replay::Follow;
use crate::schedule::{Finding, Provenance, Schedule, Tally, Witness};

#[derive(Clone)]
pub struct Bug {
    pub schedule: Schedule,
    pub failure: Failure,
    /// The schedule has it too, unless that is of format 1.
    pub provenance: Provenance,
    pub report: RunReport,
    pub output: Vec<u8>,
    /// Before shrinking.
    pub found_with: Tally,
}

impl Bug {
    /// From a run that has just ended in this failure.
    pub(super) fn of_run(
        lab: &Lab,
        engine: &mut Engine,
        ran: &Ran,
        failure: &Failure,
        provenance: Provenance,
        pair: Vec<Witness>,
    ) -> Result<Self> {
        let criteria = lab.judge.criteria.clone();
        let finding =
            Finding { criteria, pair, waits: Vec::new(), provenance: Some(provenance.clone()) };
        let schedule = ran.schedule(engine)?.with_finding(finding).map_err(Error::new)?;
        Ok(Self {
            found_with: schedule.tally,
            schedule,
            failure: failure.clone(),
            provenance,
            report: engine.summary(),
            output: lab.output(),
        })
    }

    /// Replays the schedule under a policy that follows it. The inner error says why that did not
    /// end in the same failure.
    pub(super) fn replay<P: Policy>(
        &self,
        lab: &Lab,
        policy: &mut P,
        follow: fn(&mut P) -> &mut Follow,
    ) -> Result<Result<(Engine, Ran), String>> {
        let mut engine = lab.for_replay(&self.schedule)?;
        let ran = lab.finish_replay(&mut engine, policy)?;
        let follow = follow(policy);
        follow.judge(&mut engine);
        Ok(match (&follow.failure, &ran.verdict) {
            (Some(divergence), _) => Err(divergence.to_string()),
            (_, Verdict::Failed(failure)) if *failure == self.failure => Ok((engine, ran)),
            (_, Verdict::Failed(other)) => Err(format!("it ended in {other}")),
            (_, Verdict::Passed) => Err("it passed".to_owned()),
            (_, Verdict::Interrupted) => Err("it was interrupted".to_owned()),
            (_, Verdict::Starved(_) | Verdict::TooSlow) => Err("it did not end in time".to_owned()),
        })
    }

    /// The same bug, if a replay fails in the same way, and otherwise why not.
    pub(super) fn confirm(&self, lab: &Lab) -> Result<Result<Self, String>> {
        let mut follow = Follow::new(Rc::new(self.schedule.clone()));
        Ok(match self.replay(lab, &mut follow, |follow| follow)? {
            Ok((mut engine, ran)) => {
                let provenance = Provenance { confirmed: true, ..self.provenance.clone() };
                let bug =
                    Self::of_run(lab, &mut engine, &ran, &self.failure, provenance, Vec::new())?;
                Ok(Self { found_with: self.found_with, ..bug })
            }
            Err(why) => {
                tracing::info!("the failure did not repeat: {why}");
                Err(why)
            }
        })
    }
}
