use crate::error::*;
pub fn explore(_: &super::args::ExploreArgs) -> Result<u8> {
    Err(Error::new("not built yet"))
}
pub fn shrink(_: &super::args::ShrinkArgs) -> Result<u8> {
    Err(Error::new("not built yet"))
}
