//! Entries of the inverse, and the variances of combinations of unknowns.
//!
//! Takahashi's recurrence gives the inverse wherever the factor has a place. Other entries come from a factor that
//! is made to have their places too, or from substitutions, whichever has the lower price. While they are being
//! found, NaN stands for those that are still open.

use std::sync::Arc;

use super::build::Reuse;
use super::compressed::Compressed;
use super::kept::Factor;
use super::projector::Correction;
use super::solve::finite;
use super::substituted::{Cover, Place, SUBSTITUTIONS, places};
use crate::dense::vector;
use crate::error::require;
use crate::factor::{Analysis, Cholesky, Ordering, Triangles};
use crate::graph::fill::Cost;
use crate::graph::nodes;
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::{collect, filled, push};
use crate::solver::select::rates;
use crate::sparse::Sparse;
use crate::{Error, Result};

const OVERFLOWS: &str = "the inverse overflows. Scale the rows and columns of A nearer to 1";

/// The recurrence costs so many factorisations, and with a new ordering and factor so many.
const RECURRENCE: f64 = 2.0;
const REFACTORISED: f64 = 4.0;
/// The price of finding one entry in the factor.
const LOOKUP: f64 = 15.0;
/// A variance that is under this share of the moduli of its terms has lost too many digits in their sum.
const CANCELLED: f64 = 1e-5;

impl Factor {
    /// The diagonal of the inverse, which is real.
    pub fn inv_diagonal(&self, team: &Team) -> Result<Vec<f64>> {
        let factor = self.explicit(team)?;
        require_room(&factor.cholesky, 1.0)?;
        let diagonal = factor.cholesky.inverse_diagonal(team)?;
        let correction = factor.correction(team)?;
        let variance = |i: usize| {
            non_negative(diagonal[i] - correction.as_ref().map_or(0.0, |own| own.entry(i, i)))
        };
        finite(collect((0..diagonal.len()).step_by(self.parts).map(variance))?, OVERFLOWS)
    }

    /// The diagonal of `BA⁻¹Bᴴ`, given the rows of B.
    pub fn inv_diagonal_of(&self, team: &Team, b: &Compressed) -> Result<Vec<f64>> {
        let mut rows = b.vectors(team, "B", self.order(), self.parts)?;
        if self.parts == 2 {
            let entries = rows.values.to_mut().iter_mut().zip(rows.columns.iter());
            entries.filter(|entry| entry.1 % 2 == 1).for_each(|(value, _)| *value = -*value);
        }
        let factor = self.explicit(team)?;
        let mut variances = factor.variances_by_recurrence(team, &rows)?;
        factor.variances_by_substitution(team, &rows, &mut variances)?;
        if let Some(correction) = factor.correction(team)? {
            for (k, variance) in variances.iter_mut().enumerate() {
                *variance = non_negative(*variance - correction.form(rows.row(k)));
            }
        }
        finite(variances, OVERFLOWS)
    }

    /// The rows of the inverse on the pattern of A. That of a dense A is every entry.
    pub fn inv_selected(&self, team: &Team) -> Result<Compressed> {
        let factor = self.explicit(team)?;
        let n = self.order();
        require_room(&factor.cholesky, if factor.entries.pattern.is_some() { 2.0 } else { 5.0 })?;
        let (starts, indices) = match factor.entries.pattern.as_deref() {
            Some([starts, columns]) => {
                (collect(starts.iter().map(|&at| at as usize))?, collect(columns.iter().copied())?)
            }
            None => (
                collect((0..n + 1).map(|i| i * n))?,
                collect((0..n * n).map(|at| (at % n) as u32))?,
            ),
        };
        let mut out = Compressed { starts, indices, values: Vec::new() };
        out.values = factor.selected(team, &out, Some(factor.cholesky.clone()))?;
        Ok(out)
    }

    /// The entries of the inverse at the places of any `pattern` of rows, whose own values are not read.
    pub fn inv_selected_at(&self, team: &Team, pattern: &Compressed) -> Result<Vec<f64>> {
        let n = self.order();
        pattern.require_places("pattern", n)?;
        require!(pattern.starts.len() == n + 1, "pattern must have {n} rows");
        let factor = self.explicit(team)?;
        let parts = self.parts;
        let has_place = factor.cholesky.places()?;
        let mut missing = Vec::new();
        for place in
            places(pattern).filter(|&[i, j]| !has_place(parts * i as usize, parts * j as usize))
        {
            push(&mut missing, place)?;
        }
        let for_all = Cover::of(&factor, places(pattern))?.price;
        let for_missing = Cover::of(&factor, missing.iter().copied())?.price;
        factor.selected(team, pattern, factor.for_recurrence(team, missing, for_all, for_missing)?)
    }

    /// The inverse on a `pattern`, as far as possible by the recurrence on a `cholesky` factor.
    fn selected(
        &self,
        team: &Team,
        pattern: &Compressed,
        cholesky: Option<Arc<Cholesky>>,
    ) -> Result<Vec<f64>> {
        let parts = self.parts;
        let mut values = filled(parts * pattern.indices.len(), f64::NAN)?;
        if let Some(cholesky) = cholesky {
            cholesky.with_inverse(team, |z| {
                self.for_each_entry(team, pattern, &mut values, &|out, i, j| *out = z(i, j))
            })?;
        }
        self.entries_by_substitution(team, pattern, &mut values)?;
        if let Some(correction) = self.correction(team)? {
            self.for_each_entry(team, pattern, &mut values, &|out, i, j| {
                *out -= correction.entry(i, j)
            })?;
        }
        // The lower triangle has stood for both, so that the result is exactly Hermitian.
        for (entry, [i, j]) in
            values.chunks_exact_mut(2).zip(places(pattern)).take_while(|_| parts == 2)
        {
            entry[1] = if i == j {
                0.0
            } else if i > j {
                entry[1]
            } else {
                -entry[1]
            };
        }
        finite(values, OVERFLOWS)
    }

    /// Visits each part of each of the `values`, with its row and column in the lower triangle of the real form.
    fn for_each_entry(
        &self,
        team: &Team,
        pattern: &Compressed,
        values: &mut [f64],
        visit: &(dyn Fn(&mut f64, usize, usize) + Sync),
    ) -> Result<()> {
        let Compressed { starts, indices, .. } = pattern;
        let parts = self.parts;
        team.each(values.chunks_mut(parts * vector::GRAIN).enumerate(), |(task, out)| {
            let first = task * vector::GRAIN;
            let mut i = starts.partition_point(|&start| start <= first) - 1;
            for (at, out) in (first..).zip(out.chunks_mut(parts)) {
                i += starts[i + 1..].iter().take_while(|&&end| end <= at).count();
                let j = indices[at] as usize;
                out.iter_mut()
                    .zip(parts * i.max(j)..)
                    .for_each(|(out, row)| visit(out, row, parts * i.min(j)));
            }
            Ok(())
        })
        .map(drop)
    }

    /// `vᵀA⁻¹v` for those of the `vectors` for which the recurrence is the cheaper way, and accurate.
    fn variances_by_recurrence(&self, team: &Team, vectors: &Sparse<f64>) -> Result<Vec<f64>> {
        let parts = self.parts as u32;
        let path_entries = self.cholesky.path_entries()?;
        let price = |k: usize| SUBSTITUTIONS / 2.0 * path_entries(vectors.pattern(k));
        let is_short = |k: usize| {
            LOOKUP * (vectors.pattern(k).len() as f64).powi(2) / 2.0
                <= price(k).max(rates::OVERHEAD)
        };
        let has_place = self.cholesky.places()?;
        let mut missing = Vec::new();
        let mut for_all = 0.0;
        let mut for_missing = 0.0;
        for k in (0..vectors.rows()).filter(|&k| is_short(k)) {
            let before = missing.len();
            let unknowns = vectors.pattern(k);
            for (at, &i) in unknowns.iter().enumerate() {
                for &j in unknowns[..at].iter().filter(|&&j| !has_place(i as usize, j as usize)) {
                    push(&mut missing, [i / parts, j / parts])?;
                }
            }
            for_all += price(k);
            for_missing += if missing.len() > before { price(k) } else { 0.0 };
            team.checkpoint_at(k)?;
        }
        let Some(cholesky) = self.for_recurrence(team, missing, for_all, for_missing)? else {
            return filled(vectors.rows(), f64::NAN);
        };
        cholesky.with_inverse(team, |z| {
            team.tabulate(vectors.rows(), vectors.grain() / 16 + 1, |k| {
                let mut sum = 0.0;
                let mut moduli = 0.0;
                for (at, (i, a)) in vectors.row(k).enumerate().take_while(|_| is_short(k)) {
                    for (j, b) in vectors.row(k).take(at + 1) {
                        let term = if i == j { 1.0 } else { 2.0 } * a * z(i, j) * b;
                        sum += term;
                        moduli += term.abs();
                    }
                }
                if is_short(k) && sum >= CANCELLED * moduli { sum } else { f64::NAN }
            })
        })
    }

    /// The factor on which to run the recurrence, if any. Its own lacks the `missing` places. The prices are those
    /// of substitutions for all that is wanted, and for what needs those places.
    fn for_recurrence(
        &self,
        team: &Team,
        missing: Vec<Place>,
        for_all: f64,
        for_missing: f64,
    ) -> Result<Option<Arc<Cholesky>>> {
        let own = self.cholesky.analysis();
        let factorisation = rates::OPERATION * own.work + rates::FACTOR_ENTRY * own.entries as f64;
        let with_own = RECURRENCE * factorisation + for_missing;
        let allowed = with_own.min(for_all) / REFACTORISED;
        if allowed > factorisation {
            let entries = allowed / rates::FACTOR_ENTRY;
            let most = Cost { work: allowed / rates::OPERATION, entries, ..Cost::ANY };
            match self.with_places(team, missing, &most) {
                Ok(None) | Err(Error::TooLarge(_) | Error::OutOfMemory(_)) => {}
                found => return found,
            }
        }
        let affordable = with_own < for_all && require_room(&self.cholesky, 2.0).is_ok();
        Ok(affordable.then(|| self.cholesky.clone()))
    }

    /// Another factor of the same matrix that also has these `places`, unless it costs more than `most`.
    fn with_places(
        &self,
        team: &Team,
        mut places: Vec<Place>,
        most: &Cost,
    ) -> Result<Option<Arc<Cholesky>>> {
        let Some([starts, columns]) = self.entries.pattern.as_deref() else { return Ok(None) };
        let parts = self.parts;
        let size = self.real_order();
        for at in 0..places.len() {
            let [i, j] = places[at];
            push(&mut places, [j, i])?;
        }
        places.sort_unstable();
        let grain = crate::runtime::grain(
            size,
            parts * parts * (columns.len() + places.len()) + size,
            1 << 16,
        );
        let padded = Sparse::build(
            team,
            (size, size),
            grain,
            || Ok(Vec::new()),
            |row, p, out| {
                let i = p / parts;
                let added =
                    places[places.partition_point(|place| (place[0] as usize) < i)..].iter();
                row.clear();
                row.extend(&columns[starts[i] as usize..starts[i + 1] as usize]);
                row.extend(
                    added
                        .take_while(|place| place[0] as usize == i)
                        .map(|place| place[1])
                        .chain([i as u32]),
                );
                row.sort_unstable();
                row.dedup();
                for &j in &*row {
                    (0..parts).for_each(|part| out.push(parts * j as usize + part, 1.0));
                }
            },
        )?;
        let nodes = |a: &Sparse<f64>| nodes::find(team, a);
        let Ok(analysis) =
            Analysis::within::<f64>(team, &(&padded).into(), &nodes, &Ordering::Quick, most)?
        else {
            return Ok(None);
        };
        let factor = self.recomputed(team, None, Ordering::Quick, Reuse::Analysis(&analysis))?;
        require_room(&factor.cholesky, 2.0).map(|()| Some(factor.cholesky))
    }

    /// What turns the inverse of the matrix with springs into the pseudo-inverse, if there is a null space.
    fn correction(&self, team: &Team) -> Result<Option<Correction<'_>>> {
        let Some(projector) = &self.projector else { return Ok(None) };
        projector.correction(self.substitute(team, Triangles::Both, &projector.vectors)?).map(Some)
    }
}

/// Rounding can take a variance of zero below it.
fn non_negative(variance: f64) -> f64 {
    if variance < 0.0 && variance.is_finite() { 0.0 } else { variance }
}

/// Refuses an inverse that needs so many `times` the numbers of a factor, if they do not fit.
fn require_room(cholesky: &Cholesky, times: f64) -> Result<()> {
    require_memory(8.0 * times * cholesky.analysis().entries as f64, "the inverse", "")
}
