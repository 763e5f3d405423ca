//! The preconditioner: which coarsening, in which precision, and what is kept for new values.

use std::sync::Arc;

use super::border::Border;
use super::hierarchy::{Coarsening, Finest, Hierarchy, LevelChoices};
use super::nodal::{self, Nodes};
use super::{scalar, smooth};
use crate::Result;
use crate::error::require;
use crate::graph::vertices;
use crate::number::{PerColumn, Real};
use crate::operator::Operator;
use crate::preconditioner::blocked::order_for;
use crate::preconditioner::positive_diagonal;
use crate::runtime::Team;
use crate::sparse::Sparse;

/// What is kept besides the cycle.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keep {
    Nothing,
    Choices,
}

/// What the coarsening chose, which serves other values as well.
#[derive(Default)]
pub(crate) struct Choices {
    pub(super) nodes: Option<Nodes>,
    /// As in [`Finest`].
    smooth: Option<Vec<f64>>,
    pub record: LevelChoices,
}

/// A matrix, and what is known of it before any level is made.
pub(super) struct AmgInput<'a> {
    finest: Finest<'a>,
    nodes: Option<&'a Nodes>,
    diagonal: Vec<f64>,
    hierarchical: bool,
    smooth: Option<Vec<f64>>,
}

impl<'a> AmgInput<'a> {
    /// `border` and `uncancelled` are as in [`Finest`].
    pub fn new(
        team: &'a Team<'a>,
        a: &'a Sparse<'a, f64>,
        Choices { nodes, smooth, record }: &'a Choices,
        border: &'a Border,
        uncancelled: Option<&'a [f64]>,
    ) -> Result<Self> {
        let diagonal = positive_diagonal(team, a)?;
        let nodes = nodes.as_ref();
        let earlier = record.choices.as_deref().unwrap_or_default();
        // Interpolations hold for the smooth vector that they were made for. Aggregates hold for any.
        let bound = nodes.is_none() && !earlier.is_empty();
        let alone = border.rows.is_empty() && uncancelled.is_none();
        let hierarchical = nodes.is_none() && !bound && alone && vertices::is_hierarchical(a);
        let found = match bound || hierarchical || nodes.is_some_and(|nodes| nodes.modes.is_some())
        {
            true => None,
            false => smooth::find(team, a, &diagonal, nodes.map(|n| &n.directions), border)?,
        };
        let smooth = smooth.as_deref().filter(|_| bound);
        let finest = Finest { team, a, border, uncancelled, smooth, earlier };
        Ok(Self { finest, nodes, diagonal, hierarchical, smooth: found })
    }

    /// The levels, and the coarsening where it has stopped.
    pub fn levels<H: Real>(
        &self,
        record: &mut LevelChoices,
    ) -> Result<(Hierarchy<H>, Box<dyn Coarsening<H> + '_>)> {
        let finest =
            Finest { smooth: self.finest.smooth.or(self.smooth.as_deref()), ..self.finest };
        let (mut coarsening, basis) = match self.nodes.map(|n| (order_for(Some(&n.directions)), n))
        {
            None => scalar::start(finest, &self.diagonal, self.hierarchical)?,
            Some((1, nodes)) => nodal::start::<H, 1, 1>(finest, nodes)?,
            Some((2, nodes)) => nodal::start::<H, 2, 2>(finest, nodes)?,
            Some((_, nodes)) => nodal::start::<H, 3, 4>(finest, nodes)?,
        };
        let open = !finest.border.rows.is_empty();
        Ok((Hierarchy::new(&mut *coarsening, basis, open, record)?, coarsening))
    }
}

/// One cycle, for a symmetric positive semi-definite matrix.
pub(crate) struct Amg {
    cycle: Box<dyn Operator<f64> + Send + Sync>,
    pub choices: Option<Arc<Choices>>,
    /// The rows and entries of each level.
    pub sizes: Vec<(usize, usize)>,
}

impl Amg {
    pub fn new(team: &Team, a: &Sparse<f64>, nodes: Option<Nodes>, keep: Keep) -> Result<Self> {
        let n = a.rows();
        let modes = nodes.as_ref().and_then(|nodes| nodes.modes.as_ref());
        let fits = |modes: &Vec<f64>| n > 0 && !modes.is_empty() && modes.len().is_multiple_of(n);
        require!(modes.is_none_or(fits), "near_nullspace must have {n} rows");
        let given = Choices { nodes, ..Choices::default() };
        let (built, made) = Self::build(team, a, &given, keep)?;
        let choices =
            (keep == Keep::Choices).then(|| Arc::new(Choices { nodes: given.nodes, ..made }));
        Ok(Self { choices, ..built })
    }

    /// That of a similar matrix, with the `choices` that were made for another of its order.
    pub fn refreshed(team: &Team, a: &Sparse<f64>, choices: &Arc<Choices>) -> Result<Self> {
        Ok(Self {
            choices: Some(choices.clone()),
            ..Self::build(team, a, choices, Keep::Nothing)?.0
        })
    }

    /// In single precision, unless the hierarchy proves too soft for that.
    fn build(team: &Team, a: &Sparse<f64>, given: &Choices, keep: Keep) -> Result<(Self, Choices)> {
        let border = Border::default();
        let problem = AmgInput::new(team, a, given, &border, None)?;
        let (built, record) = match Self::in_precision::<f32>(&problem, keep)? {
            Some(single) => single,
            None => Self::in_precision::<f64>(&problem, keep)?.expect("doubles always serve"),
        };
        Ok((built, Choices { nodes: None, smooth: problem.smooth, record }))
    }

    fn in_precision<H: Real>(
        problem: &AmgInput,
        keep: Keep,
    ) -> Result<Option<(Self, LevelChoices)>> {
        let mut record = LevelChoices { choices: (keep == Keep::Choices).then(Vec::new) };
        let single = size_of::<H>() == 4;
        let Hierarchy { cycle, mut sizes, fits_single } = problem.levels::<H>(&mut record)?.0;
        sizes[0] = (problem.finest.a.rows(), problem.finest.a.entries());
        let built = Self { cycle: Box::new(cycle), choices: None, sizes };
        Ok((fits_single || !single).then_some((built, record)))
    }
}

impl Operator<f64> for Amg {
    fn size(&self) -> usize {
        self.cycle.size()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        self.cycle.apply(team, r, z)
    }
}
