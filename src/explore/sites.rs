//! A cache of the descriptions of the places where threads stand.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::engine::{SiteKey, View};
use crate::error::Result;
use crate::schedule::{Site, ThreadId};

/// Sites, worked out once each.
#[derive(Clone, Default)]
pub struct Sites(FxHashMap<SiteKey, Rc<Site>>);

impl Sites {
    pub fn of(&mut self, view: &mut View, thread: ThreadId) -> Result<Rc<Site>> {
        let pc = view.pc(thread)?;
        let key = view.site_key(thread, pc)?;
        if let Some(site) = self.0.get(&key) {
            return Ok(Rc::clone(site));
        }
        Ok(Rc::clone(self.0.entry(key).or_insert(Rc::new(view.site(thread)?))))
    }
}
