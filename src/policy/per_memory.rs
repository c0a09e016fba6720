//! What a policy knows about each address space, such as where it has put watches and probes.

use crate::model::World;

/// A fork copies watches and probes, and so copies this. An `exec` starts from nothing.
#[derive(Clone, Default)]
pub struct PerMemory<T>(Vec<T>);

impl<T: Clone + Default> PerMemory<T> {
    /// That of the current process. To be called at each point, so that a copy is made before its
    /// original changes.
    pub fn current(&mut self, world: &World) -> &mut T {
        for memory in world.memories().iter().skip(self.0.len()) {
            self.0.push(
                memory.copied_from.map_or_else(T::default, |original| self.0[original.0].clone()),
            );
        }
        &mut self.0[world.current_memory().0]
    }

    /// The same for reading.
    pub fn get(&self, world: &World) -> Option<&T> {
        self.0.get(world.current_memory().0)
    }

    pub fn into_values(self) -> impl Iterator<Item = T> {
        self.0.into_iter()
    }
}
