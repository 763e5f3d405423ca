//! How the numbers of a factor are laid out.

use super::accumulation::accumulating;
use super::band::Band;
use super::tree::{Piece, Tree};
use super::work::Schedule;
use crate::Result;
use crate::graph::fill::FactorShape;
use crate::runtime::Team;

/// The work space may be so many times the factor, or else so many numbers, before threads give up
/// working on several subtrees at once.
const WORK_SPACE: usize = 3;
const NEGLIGIBLE_NUMBERS: usize = 1 << 18;

#[allow(clippy::large_enum_variant, reason = "there is one of these, behind a pointer")]
pub(super) enum FactorLayout {
    Band(Band),
    Tree(Tree),
}

impl FactorLayout {
    /// The tree of this shape, or a sequential one if the work space would dwarf the factor.
    pub fn of(team: &Team, shape: FactorShape) -> Result<Self> {
        let tree = Tree::new(team, shape, false)?;
        let stacks: usize = tree.pieces.iter().map(Piece::stacks).sum();
        if Schedule::new(&tree, true).extra_space + stacks
            <= WORK_SPACE * tree.entries + NEGLIGIBLE_NUMBERS
        {
            return Ok(Self::Tree(tree));
        }
        Tree::new(team, accumulating(&tree.shape()?)?, true).map(Self::Tree)
    }

    /// The operations of a factorisation.
    pub fn work(&self) -> f64 {
        match self {
            Self::Band(band) => band.size as f64 * (band.width as f64 + 1.0).powi(2),
            Self::Tree(tree) => tree.work,
        }
    }
}

/// The numbers that a factorisation needs beside a factor that it is to `keep`, or else in all. Each
/// further thread adds the stacks of one piece. Negligible stacks are not counted.
pub(super) fn work_space(tree: &Tree, keep: bool) -> usize {
    let stacks = tree.pieces.iter().map(Piece::stacks).max().unwrap_or(0);
    Schedule::new(tree, keep).extra_space + stacks.saturating_sub(NEGLIGIBLE_NUMBERS)
}
