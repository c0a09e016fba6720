use crate::{error::*, mapping::Image, schedule::Schedule};
pub fn save(
    _: &Schedule,
    _: &[Option<&'static Image>],
    _: Option<&str>,
    _: &std::path::Path,
) -> Result<()> {
    Err(Error::new("not built yet"))
}
