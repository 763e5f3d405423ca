//! Who shares the loops of a dense kernel.

use std::sync::Mutex;

use super::memory::lock;
use super::{Isa, Team, poll_at};
use crate::Result;

/// One turn of a loop, given its number.
pub(super) type LoopBody<'a> = &'a (dyn Fn(usize) -> Result<()> + Sync);

/// Threads that can take the turns of a loop. Those are started in their order.
pub(super) trait Sharing {
    fn share(&self, turns: usize, body: LoopBody) -> Result<()>;

    fn checkpoint(&self) -> Result<()>;
}

impl Sharing for Team<'_> {
    fn share(&self, turns: usize, body: LoopBody) -> Result<()> {
        self.each_in_turn(0..turns, |turn, _| body(turn)).map(drop)
    }

    fn checkpoint(&self) -> Result<()> {
        Team::checkpoint(self)
    }
}

/// A whole team, or those of its threads that have no task of their own, or no one.
#[derive(Clone, Copy)]
pub(crate) struct Threads<'a> {
    pub isa: Isa,
    others: Option<&'a dyn Sharing>,
}

impl<'a> Threads<'a> {
    pub fn alone(isa: Isa) -> Self {
        Self { isa, others: None }
    }

    pub fn of(team: &'a Team<'a>) -> Self {
        Self::with(team.isa(), team)
    }

    pub(super) fn with(isa: Isa, others: &'a dyn Sharing) -> Self {
        Self { isa, others: Some(others) }
    }

    pub fn each<I: Send>(
        &self,
        items: impl Iterator<Item = I>,
        task: impl Fn(I) -> Result<()> + Sync,
    ) -> Result<()> {
        let mut items = items.peekable();
        let Some(first) = items.next() else { return Ok(()) };
        let Some(others) = self.others.filter(|_| items.peek().is_some()) else {
            return std::iter::once(first).chain(items).try_for_each(task);
        };
        let slots =
            Vec::from_iter(std::iter::once(first).chain(items).map(|item| Mutex::new(Some(item))));
        others.share(slots.len(), &|turn| lock(&slots[turn]).take().map_or(Ok(()), &task))
    }

    /// As [`Team::checkpoint_at`], unless it is alone.
    #[inline(always)]
    pub fn checkpoint_at(&self, i: usize) -> Result<()> {
        poll_at(&|| self.others.map_or(Ok(()), Sharing::checkpoint), i)
    }
}
