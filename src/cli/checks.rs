use crate::{error::*, replay::Subject, schedule::Schedule};
pub fn check(_: &super::args::CheckArgs) -> Result<u8> {
    Err(Error::new("not built yet"))
}
pub fn carry_over(_: &Subject, _: Schedule, _: Option<std::time::Duration>) -> Result<Schedule> {
    Err(Error::new("not built yet"))
}
