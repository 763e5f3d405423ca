//! The matrix that a factor stands for. It is kept so that the factor can be computed again after changes.
//!
//! Changes are summed in doubled precision, so one that is added and taken off again leaves no trace, however
//! large it is.

use std::sync::Arc;

use super::row_sums::RowSums;
use crate::Result;
use crate::dense::vector;
use crate::number::Scalar;
use crate::operator::{Matrix, Owned};
use crate::runtime::Team;
use crate::runtime::machine::require_memory;
use crate::runtime::memory::collect;
use crate::sparse::Sparse;

/// The starts of the rows of a sparse matrix, and its columns.
pub(super) type Pattern = [Vec<u32>; 2];

/// The bytes for each entry that changes add, while it is summed and then stored.
const BYTES_PER_ENTRY: f64 = 64.0;

#[derive(Default)]
pub(super) struct Entries {
    /// `None` if it is dense.
    pub pattern: Option<Arc<Pattern>>,
    /// Row by row, with interleaved parts. Empty for a dense matrix that its factor gives back.
    pub values: Vec<f64>,
    /// What their rounding has left over, unless they are as the caller gave them.
    pub remainders: Vec<f64>,
    /// That of a dense matrix.
    pub diagonal: Vec<f64>,
}

/// Terms `sign · ccᵀ` of the real form. A complex c has two: those of c and of ic.
pub(super) struct Terms<'a> {
    pub vectors: &'a Sparse<'a, f64>,
    pub signs: &'a [f64],
}

impl Entries {
    /// Those of `a`, which is stored by rows. If it has the `earlier` pattern, that is shared. The values of a
    /// dense one are copied only if they are `needed`.
    pub fn of<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        earlier: Option<&Arc<Pattern>>,
        needed: bool,
    ) -> Result<Self> {
        let widened = |values: &[T]| {
            let parts = crate::number::as_parts(values);
            team.tabulate(parts.len(), 8 * vector::GRAIN, |k| parts[k].re())
        };
        if !a.is_sparse() {
            let diagonal = collect(a.diagonal(team)?.into_iter().map(Scalar::re))?;
            let rows = needed.then(|| Owned::edited(team, a, |_, _, value| value)).transpose()?;
            let values = rows.map_or(Ok(Vec::new()), |rows| widened(rows.matrix().values()))?;
            return Ok(Self { values, diagonal, ..Self::default() });
        }
        let rows = a.sparse(team)?;
        let places = [&*rows.starts, &rows.columns[..rows.entries()]];
        let pattern = match earlier.filter(|old| old[0] == places[0] && old[1] == places[1]) {
            Some(old) => old.clone(),
            None => {
                Arc::new([collect(places[0].iter().copied())?, collect(places[1].iter().copied())?])
            }
        };
        Ok(Self {
            pattern: Some(pattern),
            values: widened(&rows.values[..rows.entries()])?,
            ..Self::default()
        })
    }

    /// The matrix of order `n`, rounded to a number type.
    pub fn rounded<T: Scalar>(&self, n: usize) -> Result<Owned<T>> {
        let values =
            collect(self.values.chunks(T::PARTS).map(|own| T::new(own[0], own[T::PARTS - 1])))?;
        let Some([starts, columns]) = self.pattern.as_deref() else {
            return Ok(Owned::Dense(n, values));
        };
        let copy = |places: &[u32]| collect(places.iter().copied());
        Ok(Owned::Sparse(Sparse::owned(n, copy(starts)?, copy(columns)?, values)))
    }

    pub fn on_diagonal(&self, i: usize, parts: usize) -> f64 {
        let Some([starts, columns]) = self.pattern.as_deref() else { return self.diagonal[i] };
        let first = starts[i] as usize;
        let found = columns[first..starts[i + 1] as usize].binary_search(&(i as u32));
        found.map_or(0.0, |at| self.values[parts * (first + at)])
    }

    /// Row `p` of the real form of a sparse matrix.
    pub fn real_row(&self, p: usize, parts: usize) -> impl Iterator<Item = (usize, f64)> {
        self.pattern.iter().flat_map(move |pattern| {
            let [starts, columns] = &**pattern;
            (parts * starts[p / parts] as usize..parts * starts[p / parts + 1] as usize).map(
                move |at| {
                    let (own, other) = (p % parts, at % parts);
                    let value = self.values[at - other + (own ^ other)];
                    (
                        parts * columns[at / parts] as usize + other,
                        if own < other { -value } else { value },
                    )
                },
            )
        })
    }

    /// The sum with `βI` and the `terms`. Its own values are taken to have a relative error of `accuracy`.
    /// An entry that the terms cancel is no longer stored.
    pub fn plus(
        &self,
        team: &Team,
        parts: usize,
        beta: f64,
        terms: Terms,
        accuracy: f64,
    ) -> Result<Self> {
        let Terms { vectors, signs } = terms;
        let n = vectors.width / parts;
        let cliques =
            (0..vectors.rows()).map(|k| (vectors.pattern(k).len() as f64).powi(2) / parts as f64);
        let most = cliques.clone().fold(0.0, f64::max) + self.values.len() as f64;
        require_memory(BYTES_PER_ENTRY * most, "the changed matrix", "")?;
        let by_unknown = vectors.transpose(team)?;
        let scratch = || RowSums::new(n, parts);
        let grain = crate::runtime::grain(
            n,
            cliques.sum::<f64>() as usize + self.values.len() + n,
            1 << 16,
        );
        let isa = team.isa();
        // The first row of the real form of an entry is its conjugate.
        let conjugated = |part: usize, value: f64| if part == 0 { value } else { 0.0 - value };
        let rows = Sparse::build(team, (n, parts * n), grain, scratch, |row, i, out| {
            let (first, length) = match self.pattern.as_deref() {
                Some([starts, _]) => (starts[i] as usize, (starts[i + 1] - starts[i]) as usize),
                None => (i * n, n),
            };
            for at in parts * first..parts * (first + length) {
                let j = self
                    .pattern
                    .as_ref()
                    .map_or(at / parts - first, |pattern| pattern[1][at / parts] as usize);
                let given = [self.values[at], self.remainders.get(at).map_or(0.0, |&low| low)];
                row.start(
                    parts * j + at % parts,
                    given.map(|value| conjugated(at % parts, value)),
                    accuracy,
                );
            }
            if beta != 0.0 {
                row.add(isa, beta, &[(parts * i) as u32], &[1.0]);
            }
            for (k, own) in by_unknown.row(parts * i) {
                row.add(
                    isa,
                    signs[k] * own,
                    vectors.pattern(k),
                    &vectors.values[vectors.span(k..k + 1)],
                );
            }
            row.drain(|j, entry, cancelled| {
                for part in (0..parts).filter(|_| !cancelled || self.pattern.is_none()) {
                    out.push(j, entry[part].map(|value| conjugated(part, value)));
                }
            });
        })?;
        let sums = &rows.values[..rows.entries()];
        let pattern = self.pattern.as_ref().map(|_| {
            let starts = collect(rows.starts.iter().map(|&start| start / parts as u32))?;
            let columns = collect(rows.columns[..sums.len()].iter().step_by(parts).copied())?;
            Ok::<_, crate::Error>(Arc::new([starts, columns]))
        });
        Ok(Self {
            pattern: pattern.transpose()?,
            values: collect(sums.iter().map(|sum: &[f64; 2]| sum[0]))?,
            remainders: collect(sums.iter().map(|sum| sum[1]))?,
            diagonal: Vec::new(),
        })
    }
}
