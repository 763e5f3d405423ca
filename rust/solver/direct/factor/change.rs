//! Updates and downdates.
//!
//! A change is appended to the factor as a `product`, for one substitution along its paths in the tree. Whenever
//! that would be slow, inaccurate or in doubt, the factor is computed again from its `entries` instead. So only a
//! factorisation ever refuses a matrix, and errors do not pile up.

use std::sync::Arc;

use super::build::Reuse;
use super::compressed::Compressed;
use super::entries::Terms;
use super::kept::{Changes, Factor, Term, Touched};
use super::options::NullVectors;
use super::product::RankOne;
use crate::error::require;
use crate::number::MAX_COLUMNS;
use crate::runtime::memory::{collect, reserve, zeros};
use crate::runtime::{Team, Threads};
use crate::sparse::Sparse;
use crate::{Error, Result};

/// The most products, and the most entries in all of them, as a share of those of L. An entry of theirs takes
/// a few times as long in a solve.
const MOST_PRODUCTS: usize = 512;
const MOST_ENTRIES: f64 = 0.25;
/// The backward error that the products may have in any row, in units of rounding of the whole of x. It is an
/// estimate. A solve corrects what is left beside small entries.
const MOST_ERROR: f64 = 1024.0;

const SHRINKS: &str = "C is not orthogonal to the nullspace, which would shrink. Make a new factor";

/// Each of some complex `vectors` c, followed by ic. Those are the columns of the real form of `ccᴴ`.
fn with_turned(team: &Team, vectors: &Sparse<f64>) -> Result<Sparse<'static, f64>> {
    Sparse::of_rows(team, (2 * vectors.rows(), vectors.width), vectors.grain(), |k, out| {
        let mut entries = vectors.row(k / 2).peekable();
        while let Some((place, value)) = entries.next() {
            if k % 2 == 0 {
                out.push(place, value);
            } else if place % 2 == 1 {
                out.push(place - 1, -value);
            } else {
                if let Some((_, imaginary)) = entries.next_if(|next| next.0 == place + 1) {
                    out.push(place, -imaginary);
                }
                out.push(place + 1, value);
            }
        }
    })
}

impl Factor {
    /// Becomes the factor of `A + CCᴴ`, given the columns of C. If that fails, the old factor stays.
    pub fn update(&mut self, team: &Team, c: &Compressed) -> Result<()> {
        self.change(team, c, 1.0)
    }

    /// Becomes the factor of `A − CCᴴ`, given the columns of C. If that fails, the old factor stays.
    pub fn downdate(&mut self, team: &Team, c: &Compressed) -> Result<()> {
        self.change(team, c, -1.0).map_err(|error| match error {
            Error::NotPositiveDefinite(cause) => {
                Error::NotPositiveDefinite(format!("after this downdate, {cause}"))
            }
            other => other,
        })
    }

    fn change(&mut self, team: &Team, c: &Compressed, sign: f64) -> Result<()> {
        let vectors = c.vectors(team, "C", self.order(), self.parts)?;
        let largest = if self.single { f32::MAX.into() } else { f64::MAX };
        require!(
            vectors.values[..vectors.entries()].iter().all(|value| value * value <= largest),
            "C is so large that its products overflow"
        );
        if vectors.entries() == 0 {
            return Ok(());
        }
        let vectors = if self.parts == 2 { with_turned(team, &vectors)? } else { vectors };
        let in_range = self.has_in_range(&vectors);
        let stated = matches!(self.options.nullspace, Some(NullVectors::Given { .. }));
        require!(in_range || !stated || sign < 0.0, "{SHRINKS}");
        if !in_range && stated {
            let cause = "A is not positive semidefinite: C reaches into its null space";
            return Err(Error::indefinite(cause, vectors.columns[0] as usize / self.parts));
        }
        if in_range
            && self.skew.is_none()
            && let Some(changes) = self.appended(team, &vectors, sign)?
        {
            self.changes = Some(Arc::new(changes));
            return Ok(());
        }
        let signs = vec![sign; vectors.rows()];
        let terms = Terms { vectors: &vectors, signs: &signs };
        let new =
            self.recomputed(team, Some(terms), self.options.ordering.clone(), Reuse::Factor(self))?;
        // The constants have been sought again, and a very weak spring could pass for rounding.
        require!(in_range || sign < 0.0 || new.has_in_range(&vectors), "{SHRINKS}");
        *self = new;
        Ok(())
    }

    fn has_in_range(&self, vectors: &Sparse<f64>) -> bool {
        let Some(projector) = &self.projector else { return true };
        let epsilon = match self.options.nullspace {
            Some(NullVectors::Given { epsilon, .. }) => epsilon.max(self.epsilon()),
            _ => self.epsilon(),
        };
        (0..vectors.rows()).all(|k| projector.is_in_range(vectors.row(k), epsilon))
    }

    /// Its changes with these `vectors` too, unless it is better computed again.
    fn appended(&self, team: &Team, vectors: &Sparse<f64>, sign: f64) -> Result<Option<Changes>> {
        let parts = self.parts;
        let count = vectors.rows();
        if self.products().len() + count > MOST_PRODUCTS {
            return Ok(None);
        }
        let mut changes = match &self.changes {
            Some(changes) => Changes { explicit: Arc::default(), ..Changes::clone(changes) },
            None => Changes {
                column_squares: self.cholesky.column_squares(team)?.into(),
                ..Changes::default()
            },
        };
        let mut entries: usize = changes.products.iter().map(|product| product.entries()).sum();
        // The rounding in a determinant of a downdate grows with the condition number.
        let doubtful =
            if sign < 0.0 { (self.epsilon() / self.cholesky.least_pivot()).sqrt() } else { 0.0 };
        let mut w = zeros::<f64>(self.real_order())?;
        for which in Vec::from_iter(0..count).chunks(MAX_COLUMNS) {
            let found = self.cholesky.forward_on_paths(Threads::of(team), vectors, which)?;
            reserve(&mut changes.reached, found.columns.len())?;
            changes.reached.extend(&found.columns);
            changes.reached.sort();
            changes.reached.dedup();
            for (place, &k) in which.iter().enumerate() {
                // Rounding in L is magnified by `‖|L||w|‖`, where `Lw = c` may have cancelled.
                let mut magnified = 1.0;
                for (column, value) in found.vector(place) {
                    w[self.cholesky.unknown(column)] = value;
                    magnified += changes.column_squares[column as usize] * value * value;
                }
                changes.products.iter().for_each(|product| product.forward(&mut w));
                let unknowns = changes.reached.iter().map(|&column| self.cholesky.unknown(column));
                let product =
                    RankOne::new(sign, unknowns.map(|i| (i as u32, std::mem::take(&mut w[i]))))?;
                entries += product.entries();
                let sound = product.determinant > doubtful && product.determinant.is_finite();
                if !sound || entries as f64 > MOST_ENTRIES * self.cholesky.analysis().entries as f64
                {
                    return Ok(None);
                }
                changes.products.push(Arc::new(product));
                changes.terms.push(Arc::new(Term { sign, vector: collect(vectors.row(k))? }));
                if k % parts == 0 && !self.stays_accurate(&mut changes, sign, magnified) {
                    return Ok(None);
                }
            }
            team.checkpoint()?;
        }
        Ok(Some(changes))
    }

    /// Counts the errors of the last term, whose squares are so many times `magnified`.
    fn stays_accurate(&self, changes: &mut Changes, sign: f64, magnified: f64) -> bool {
        let vector = changes.terms.last().map_or(&[][..], |term| &term.vector);
        vector.iter().all(|&(place, value)| {
            let i = place / self.parts;
            let row = changes.touched.entry(i).or_insert_with(|| {
                let before = self.entries.on_diagonal(i, self.parts) + self.options.beta;
                Touched { before, now: before, errors: 0.0 }
            });
            row.now += sign * value * value;
            row.errors += magnified * value * value;
            // L has the rounding of the row as it was, which counts for more if that has shrunk.
            let shrunk = (row.before / row.now).max(1.0);
            // A solve with a sparse A corrects what is left beside entries that have grown.
            let size =
                if self.entries.pattern.is_some() { row.now } else { row.now.min(row.before) };
            let largest = if self.single { f32::MAX.into() } else { f64::MAX };
            (0.0..largest).contains(&row.now)
                && shrunk * row.errors / size <= MOST_ERROR * MOST_ERROR
        })
    }
}
