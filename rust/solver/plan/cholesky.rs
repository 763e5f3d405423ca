//! The complete factor.

use std::sync::Arc;

use super::{Built, Candidate, Inverse, Offer, Site};
use crate::kernel::Scalar;
use crate::kernel::machine::{fits, require_memory};
use crate::preconditioner::{Analysis, Cholesky};
use crate::solver::{Detail, Kind};
use crate::{Error, Result};

/// Shifts of the scaled diagonal that let a matrix which is singular to rounding be factorised. The
/// last is for single precision alone.
const SHIFTS: [f64; 4] = [0.0, 1e-14, 1e-11, 1e-6];

pub(super) struct Exact;

fn analysis<T: Scalar>(site: &Site<T>) -> Result<Arc<Analysis>> {
    site.cache.analysis.or(|| Analysis::new(site.team, &site.matrix))
}

impl<T: Scalar> Candidate<T> for Exact {
    fn kind(&self) -> Kind {
        Kind::Cholesky
    }

    fn offer(&self, site: &Site<T>) -> Result<Option<Offer>> {
        let (n, sparse) = (site.size(), site.matrix.is_sparse());
        if sparse && !site.is_indexable() {
            return Ok(None);
        }
        let known = site.cache.analysis.get();
        let (work, entries) = match &known {
            Some(analysis) => (analysis.work, analysis.entries as f64),
            None if sparse => {
                (site.survey.envelope_work.min(100.0 * site.entries()), 2.0 * site.entries())
            }
            None => (n * n * n / 3.0, n * n),
        };
        let (setup, solve) = match sparse {
            true => (80.0 * site.entries() + 0.04 * work + 15.0 * entries, 2.0 * entries),
            false => (0.02 * work + entries, site.share() * entries),
        };
        let offer = Offer {
            setup,
            step: solve + site.step(),
            steps: 1.0,
            firm: known.is_some() || !sparse,
        };
        Ok((8.0 * entries <= site.terms.budget && fits(8.0 * entries)).then_some(offer))
    }

    fn investigate(&self, site: &Site<T>) -> Result<()> {
        analysis(site).map(drop)
    }

    fn build(&self, site: &Site<T>) -> Result<Built<T>> {
        let analysis = analysis(site)?;
        let bytes = 8.0 * analysis.entries as f64;
        require_memory(bytes, "the Cholesky factor", "Try preconditioner='auto'")?;
        let mut row = 0;
        for &shift in &SHIFTS[..if site.prepared.terms.epsilon > 1e-10 { 4 } else { 3 }] {
            match Cholesky::attempt(
                site.team,
                &site.matrix,
                &analysis,
                -shift,
                std::env::var("SINGLE").is_ok(),
            )? {
                Ok(factor) => {
                    let built = Built::new(Kind::Cholesky, None, Inverse::Double(Box::new(factor)));
                    return Ok(Built { detail: Detail { shift, ..Detail::default() }, ..built });
                }
                Err(failed) => row = failed / T::PARTS,
            }
        }
        Err(Error::NotPositiveDefinite(format!(
            "A is not positive definite: its Cholesky factorisation meets a negative pivot in row {row}"
        )))
    }
}
