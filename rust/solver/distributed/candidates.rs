//! The preconditioners that ranks build together: multigrid in stages, and the factor of all of A on one
//! rank. No rank sees enough of A to order it, so the price of the factor is rough.

use super::Spread;
use crate::Result;
use crate::number::Scalar;
use crate::operator::Matrix;
use crate::solver::select::candidate::{Candidate, Context, Offer, Source};
use crate::solver::select::inverse::{Form, Inverse};
use crate::solver::select::{multigrid, rates};
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};

/// The bytes for each entry of A while it is gathered.
const GATHERING: f64 = 48.0;

/// Threads share the work on more entries than about this.
const UNSHARED: f64 = 100_000.0;
/// The factor of a cube of n unknowns takes up to about so many times n² operations.
const CUBE: f64 = 100.0;

pub(crate) struct Together(pub Kind);

impl<T: Scalar> Candidate<T> for Together {
    fn kind(&self) -> Kind {
        self.0
    }

    fn serves(&self, source: Source) -> bool {
        source == Source::Ranks
    }

    fn is_iterative(&self) -> bool {
        self.0 == Kind::Multigrid
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let multigrid = multigrid::offer(cx);
        if self.0 == Kind::Multigrid {
            return Ok(Some(multigrid));
        }
        // What threads would not share is not for ranks to share. Beyond that, all would wait for one, at a
        // price that no ordering can test. So the worst is expected, and is asked of a single solve.
        let feared = cx.pass(rates::ORDERING) + rates::OPERATION * CUBE * cx.size().powi(2);
        let setup = if cx.entries() <= UNSHARED { 0.0 } else { feared * cx.solves };
        Ok((GATHERING * cx.entries() <= cx.workload.budget)
            .then(|| Offer::new(setup, multigrid.iteration, 1.0)))
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, _: &Matrix<T>) -> Result<Inverse<T>> {
        let rows = cx.forms.grounded.rows(cx.ranks, cx.lent);
        let mut built = Inverse::none();
        let outcome = Spread::of(cx.team, &rows).and_then(|a| {
            #[cfg(feature = "cholesky")]
            if self.0 == Kind::Cholesky {
                return factor(cx, &a);
            }
            let pairs = cx.ranks.any(rows.block.values().iter().any(|value| value.im() != 0.0))?;
            let apply = super::multigrid(cx.team, cx.ranks, a, pairs)?;
            Ok(Inverse::of(Form::Joint(apply), Detail::default()))
        });
        cx.ranks.agree(outcome.map(|own| built = own)).map(|()| built)
    }
}

#[cfg(feature = "cholesky")]
fn factor<T: Scalar>(cx: &Context<T>, a: &Spread) -> Result<Inverse<T>> {
    use crate::Error;
    use crate::graph::fill::Cost;
    use crate::runtime::machine::available_memory;
    use crate::solver::select::held;
    use crate::solver::setup::pattern::Pattern;

    let entries = cx.workload.budget.min(available_memory()) / 8.0;
    let mut pivoting = (0.0, false);
    let apply = super::gathered(cx.team, cx.ranks, a, |whole| {
        let whole = &Matrix::from(whole);
        let found = Pattern::default().analyse(cx.team, whole, &Cost { entries, ..Cost::ANY })?;
        let found = found.ok().filter(|found| found.peak() as f64 <= entries);
        let found = found.ok_or(Error::TooLarge("the factor exceeds factor_budget".into()))?;
        held::factorise(
            cx.team,
            whole,
            &found,
            cx.prepared.handling.epsilon,
            Default::default(),
            None,
        )
        .inspect(|factor| pivoting = held::pivoting(factor))
    })?;
    let [shift, suspect] = cx.ranks.total([pivoting.0, pivoting.1.into()])?;
    let plain = Inverse::of(Form::Joint(apply), Detail { shift, ..Detail::default() });
    Ok(Inverse { complete: true, suspect: suspect > 0.0, ..plain })
}
