//! The Nyström approximation of a function, priced in products. One block of them tells how fast its
//! eigenvalues fall, and is the start of the approximation if they do.

use super::candidate::{Candidate, Context, Offer, Source};

use super::inverse::{Form, Inverse};
use crate::number::{MAX_COLUMNS, Scalar};
use crate::operator::Matrix;
use crate::preconditioner::{Nystrom, Sketch};
use crate::runtime::memory::{collect, lock};
use crate::solver::setup::pattern::Numbering;
use crate::solver::{Detail, Kind};
use crate::{Error, Result};

/// The iterations that are expected of a sketch that has the rank it wants.
const ITERATIONS: f64 = 60.0;

pub(super) struct Sketched;

fn highest_rank<T: Scalar>(cx: &Context<T>) -> usize {
    Nystrom::highest_rank(cx.size() as usize).min((cx.workload.budget / 8.0 / cx.size()) as usize)
}

/// The sketch that an inquiry has left, or else a new one.
fn begun<T: Scalar>(cx: &Context<T>) -> Result<Sketch> {
    let left = lock(&cx.workload.sketch).take();
    let a = cx.function.ok_or_else(hidden)?;
    let own = cx.matrix.diagonal(cx.team)?;
    let diagonal = collect((0..a.size()).map(|k| own[k / T::PARTS].re()))?;
    left.map_or_else(|| Sketch::new(cx.team, a, &diagonal), Ok)
}

fn hidden() -> Error {
    Error::Invalid("a sketch is made of a function".into())
}

impl<T: Scalar> Candidate<T> for Sketched {
    fn kind(&self) -> Kind {
        Kind::Nystrom
    }

    fn serves(&self, source: Source) -> bool {
        source == Source::Function
    }

    fn offer(&self, cx: &Context<T>) -> Result<Option<Offer>> {
        let seen = cx.workload.products.get();
        let most = highest_rank(cx) as f64;
        // At best, one more block follows the first.
        let setup = seen.as_deref().map_or(2.0 * MAX_COLUMNS as f64, |seen| *seen);

        let offer = Offer { reliable: seen.is_some(), ..Offer::new(setup, 1.0, ITERATIONS) };
        Ok((setup <= most).then_some(offer))
    }

    fn investigate(&self, cx: &Context<T>, _: f64, _: f64) -> Result<()> {
        let sketch = begun(cx)?;
        let products = *cx.workload.products.set(sketch.wanted());
        *lock(&cx.workload.sketch) = (products <= highest_rank(cx) as f64).then_some(sketch);
        Ok(())
    }

    fn build(&self, cx: &Context<T>, _: &Numbering, _: &Matrix<T>) -> Result<Inverse<T>> {
        let a = cx.function.ok_or_else(hidden)?;
        let nystrom = begun(cx)?.complete(cx.team, a, highest_rank(cx))?;
        let detail = Detail { rank: nystrom.rank(), ..Detail::default() };
        Ok(Inverse::of(Form::Double(Box::new(nystrom)), detail))
    }
}
