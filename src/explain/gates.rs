//! The locks that a thread holds, and the atomic operations that may be locks of its own make.

use std::rc::Rc;

use crate::core::Kind;
use crate::core::SyncKind;
use crate::observe::Arrival;

/// A thread's atomic operations are remembered for this many objects.
const MAX_ATOMICS: usize = 8;

/// A thread's last operation on something that is a lock, or could be one.
#[derive(Clone, Copy)]
pub struct Gate {
    pub at: Arrival,
    pub turn: usize,
    pub object: u64,
    /// The pthread function that has taken it. Without one, it is an atomic operation.
    pub function: Option<&'static str>,
}

#[derive(Clone, Default)]
pub struct Gates {
    /// Oldest first.
    pub all: Vec<Gate>,
    /// Some atomic operations have been dropped.
    pub is_partial: bool,
}

impl Gates {
    fn without(&mut self, object: u64, is_pthread: bool) {
        let index = self
            .all
            .iter()
            .rposition(|gate| gate.object == object && gate.function.is_some() == is_pthread);
        index.into_iter().for_each(|index| _ = self.all.remove(index));
    }

    pub fn update(own: &mut Rc<Self>, kind: Kind, gate: Gate) {
        match kind {
            Kind::Sync(SyncKind::Lock | SyncKind::Acquire)
                if gate.function.is_some_and(|name| name.ends_with("lock")) =>
            {
                // A loop of tries that fail must not fill the list.
                let gates = Rc::make_mut(own);
                gates.all.retain(|old| {
                    old.object != gate.object
                        || old.function.is_none_or(|name| !name.contains("try"))
                });
                gates.all.push(gate);
            }
            Kind::Sync(SyncKind::Unlock) => Rc::make_mut(own).without(gate.object, true),
            // That is how a spin lock is released.
            Kind::Write if own.all.iter().any(|old| old.object == gate.object) => {
                Rc::make_mut(own).without(gate.object, false)
            }
            Kind::Atomic => {
                let gates = Rc::make_mut(own);
                gates.without(gate.object, false);
                gates.all.push(gate);
                let mut atomics = gates.all.iter().filter(|gate| gate.function.is_none());
                if let Some(oldest) =
                    atomics.next().filter(|_| atomics.count() >= MAX_ATOMICS).copied()
                {
                    gates.without(oldest.object, false);
                    gates.is_partial = true;
                }
            }
            _ => {}
        }
    }
}
