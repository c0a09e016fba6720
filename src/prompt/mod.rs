use crate::{engine::RunReport, error::*, replay::Replay};
pub enum Opening {
    Controlled,
    Hold,
    Debug,
}
pub fn run(_: &Replay, _: Opening, _: &[String]) -> Result<(RunReport, bool)> {
    Err(Error::new("not built yet"))
}
