//! A factor as plain arrays, for another process with the same build. This is no format to store.

use std::sync::Arc;

use bytemuck::cast_slice;

use super::entries::Entries;
use super::kept::Factor;
use super::options::{FactorOptions, NullVectors};
use super::projector::Projector;
use crate::factor::saved::{DAMAGED, numbers};
use crate::factor::{Cholesky, Ordering};
use crate::operator::{Csr, Indices, Matrix};
use crate::runtime::Team;
use crate::solver::direct::skew::SkewPart;
use crate::{Error, Result};

impl Factor {
    /// The same factor in the form that can be saved.
    pub(crate) fn to_be_saved(&self, team: &Team) -> Result<Self> {
        let mut explicit = self.explicit(team)?;
        explicit.options.ordering = self.options.ordering.clone();
        Ok(explicit)
    }

    /// Lends `work` each of the arrays that [`Self::load`] takes. One that it lacks is empty.
    pub(crate) fn save<U>(&self, work: impl Fn(&[u8]) -> U) -> Result<Vec<U>> {
        let FactorOptions { beta, budget, ordering, nullspace } = &self.options;
        let (ordering, permutation) = match ordering {
            Ordering::Quick => (0.0, &[][..]),
            Ordering::Best => (1.0, &[][..]),
            Ordering::Natural => (2.0, &[][..]),
            Ordering::Given(order) => (3.0, &order[..]),
        };
        let (null_facts, null_vectors) = match nullspace {
            None => (vec![], &[][..]),
            Some(NullVectors::Constants) => (vec![0.0], &[][..]),
            Some(NullVectors::Given { vectors, epsilon }) => (vec![1.0, *epsilon], &vectors[..]),
        };
        let Entries { pattern, values, remainders, diagonal } = &*self.entries;
        let projector = self.projector.as_deref();
        let skew = self.skew.as_deref();
        let facts = [
            self.parts as f64,
            f64::from(self.single),
            *beta,
            *budget,
            ordering,
            projector.map_or(0.0, |projector| projector.components as f64),
            projector.map_or(0.0, |projector| projector.springs),
            skew.map_or(0.0, |skew| skew.refinements as f64),
        ];
        let own: [&[u8]; 14] = [
            cast_slice(&facts),
            cast_slice(permutation),
            cast_slice(&null_facts),
            cast_slice(null_vectors),
            pattern.as_ref().map_or(&[], |pattern| cast_slice(&pattern[0])),
            pattern.as_ref().map_or(&[], |pattern| cast_slice(&pattern[1])),
            cast_slice(values),
            cast_slice(remainders),
            cast_slice(diagonal),
            projector.map_or(&[], |projector| cast_slice(&projector.labels)),
            projector.map_or(&[], |projector| cast_slice(&projector.vectors)),
            skew.map_or(&[], |skew| cast_slice(&skew.rows.starts)),
            skew.map_or(&[], |skew| cast_slice(&skew.rows.columns)),
            skew.map_or(&[], |skew| cast_slice(&skew.rows.values)),
        ];
        self.cholesky.save(|first| first.into_iter().chain(own).map(work).collect())
    }

    pub(crate) fn load(arrays: &[&[u8]]) -> Result<Self> {
        let damaged = || Error::Invalid(DAMAGED.into());
        let (first, own) = arrays.split_first_chunk().ok_or_else(damaged)?;
        let &[
            facts,
            permutation,
            null_facts,
            null_vectors,
            starts,
            columns,
            values,
            remainders,
            diagonal,
            labels,
            basis,
            skew_starts,
            skew_columns,
            skew_values,
        ] = own
        else {
            return Err(damaged());
        };
        let [parts, single, beta, budget, ordering, components, springs, refinements] =
            numbers::<f64>(facts)?[..]
        else {
            return Err(damaged());
        };
        let ordering = match ordering as usize {
            0 => Ordering::Quick,
            1 => Ordering::Best,
            2 => Ordering::Natural,
            _ => Ordering::Given(numbers(permutation)?.into()),
        };
        let nullspace = match numbers::<f64>(null_facts)?[..] {
            [] => None,
            [_, epsilon] => {
                Some(NullVectors::Given { vectors: numbers(null_vectors)?.into(), epsilon })
            }
            _ => Some(NullVectors::Constants),
        };
        let pattern = Arc::new([numbers(starts)?, numbers(columns)?]);
        let entries = Entries {
            pattern: (!starts.is_empty()).then_some(pattern),
            values: numbers(values)?,
            remainders: numbers(remainders)?,
            diagonal: numbers(diagonal)?,
        };
        let projector = Projector {
            labels: numbers(labels)?,
            components: components as usize,
            vectors: numbers(basis)?,
            springs,
        };
        let skew = (!skew_starts.is_empty()).then(|| {
            let starts = numbers::<i32>(skew_starts)?;
            let columns = numbers::<i32>(skew_columns)?;
            let values = numbers::<f64>(skew_values)?;
            let rows = Csr::new(Indices::Narrow(&starts, &columns), &values)?;
            let rows = Matrix::from(rows).sparse(&Team::new(1))?.into_owned();
            Ok::<_, Error>(Arc::new(SkewPart { rows, refinements: refinements as usize }))
        });
        Ok(Self {
            cholesky: Arc::new(Cholesky::load(*first)?),
            entries: Arc::new(entries),
            changes: None,
            projector: (!labels.is_empty()).then(|| Arc::new(projector)),
            skew: skew.transpose()?,
            parts: parts as usize,
            single: single != 0.0,
            options: FactorOptions { beta, budget, ordering, nullspace },
        })
    }
}
