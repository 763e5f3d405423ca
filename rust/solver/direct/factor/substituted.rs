//! Entries of the inverse by substitution: from whole columns, or as products of two vectors `L⁻¹eᵢ`.

use super::compressed::Compressed;
use super::kept::Factor;
use super::solve::Equation;
use crate::Result;
use crate::number::MAX_COLUMNS;
use crate::runtime::memory::{collect, push, zeros};
use crate::runtime::{Team, Threads};
use crate::solver::select::rates;
use crate::sparse::Sparse;

/// Two unknowns.
pub(super) type Place = [u32; 2];

/// The price of both substitutions for one of many columns, for each entry of the factor.
pub(super) const SUBSTITUTIONS: f64 =
    rates::SUBSTITUTION / MAX_COLUMNS as f64 + rates::SUBSTITUTION_PER_COLUMN;

pub(super) fn places(pattern: &Compressed) -> impl Iterator<Item = Place> + Clone {
    let rows = (0..).zip(pattern.starts.windows(2));
    rows.flat_map(|(i, ends)| pattern.indices[ends[0]..ends[1]].iter().map(move |&j| [i, j]))
}

/// Few columns that hold each of some places, or else its mirror image.
pub(super) struct Cover {
    /// How many of the places each unknown is in.
    counts: Vec<u32>,
    /// Those that are solved for. The places of the others are so few that products cost less.
    whole_columns: Vec<u32>,
    pub price: f64,
}

impl Cover {
    pub fn of(factor: &Factor, places: impl Iterator<Item = Place> + Clone) -> Result<Self> {
        let n = factor.order();
        let mut cover = Self { counts: zeros(n)?, whole_columns: Vec::new(), price: 0.0 };
        places.clone().flatten().for_each(|i| cover.counts[i as usize] += 1);
        let path_entries = factor.cholesky.path_entries()?;
        let mut on_paths = zeros::<f64>(n)?;
        for place in places {
            // Unrelated vectors share the top of their paths and little else, so both halves of a solve are counted.
            let both = place.map(|i| path_entries(&[i * factor.parts as u32]));
            on_paths[cover.column_first(place)[0] as usize] += both[0] + both[1];
        }
        let whole = factor.cholesky.column_entries();
        for (j, &entries) in (0..).zip(&on_paths) {
            cover.price += SUBSTITUTIONS * entries.min(whole);
            if entries >= whole {
                push(&mut cover.whole_columns, j)?;
            }
        }
        Ok(cover)
    }

    fn column_first(&self, [i, j]: Place) -> Place {
        if (self.counts[i as usize], i) > (self.counts[j as usize], j) { [i, j] } else { [j, i] }
    }
}

impl Factor {
    /// Fills in the `values` that are open, with the entry of the lower triangle for each place of the `pattern`.
    pub(super) fn entries_by_substitution(
        &self,
        team: &Team,
        pattern: &Compressed,
        values: &mut [f64],
    ) -> Result<()> {
        let mut open = Vec::new();
        for (at, (place, entry)) in places(pattern).zip(values.chunks(self.parts)).enumerate() {
            if entry.iter().any(|value| value.is_nan()) {
                push(&mut open, (place, at))?;
            }
        }
        if open.is_empty() {
            return Ok(());
        }
        let cover = Cover::of(self, open.iter().map(|entry| entry.0))?;
        open.iter_mut().for_each(|entry| entry.0 = cover.column_first(entry.0));
        let by_products =
            |entry: &(Place, usize)| cover.whole_columns.binary_search(&entry.0[0]).is_err();
        open.sort_by_cached_key(|entry| (by_products(entry), entry.0));
        let (in_columns, others) = open.split_at(open.partition_point(|entry| !by_products(entry)));
        self.entries_from_columns(team, &cover.whole_columns, in_columns, values)?;
        self.entries_from_products(team, others, values)
    }

    /// Each of the `open` ones is a place, with its column first, and its number among the `values`. They come in the
    /// order of the `columns`.
    fn entries_from_columns(
        &self,
        team: &Team,
        columns: &[u32],
        open: &[(Place, usize)],
        values: &mut [f64],
    ) -> Result<()> {
        let parts = self.parts;
        let definite = Self { projector: None, skew: None, ..self.clone() };
        let mut open = open.iter().peekable();
        for columns in columns.chunks(MAX_COLUMNS) {
            let starts = Vec::from_iter(0..=columns.len());
            let ones = [1.0, 0.0][..parts].repeat(columns.len());
            let units = Compressed { starts, indices: columns.to_vec(), values: ones };
            let inverse = definite.solve_sparse(team, &units, Equation::Whole)?;
            for (&j, column) in columns.iter().zip(inverse.chunks(self.real_order())) {
                while let Some(&([_, i], at)) = open.next_if(|entry| entry.0[0] == j) {
                    let entry = &mut values[parts * at..][..parts];
                    entry.copy_from_slice(&column[parts * i as usize..][..parts]);
                    entry[1..]
                        .iter_mut()
                        .filter(|_| i < j)
                        .for_each(|imaginary| *imaginary = -*imaginary);
                }
            }
        }
        Ok(())
    }

    fn entries_from_products(
        &self,
        team: &Team,
        open: &[(Place, usize)],
        values: &mut [f64],
    ) -> Result<()> {
        let parts = self.parts;
        let isa = team.isa();
        let found = team.each(open.chunks(MAX_COLUMNS / (parts + 1)), |group| {
            // For each place, the unit vector of its column and then that of each part of its row.
            let unknowns = group.iter().flat_map(|&([i, j], _)| {
                let row = parts as u32 * i.max(j);
                [parts as u32 * i.min(j)].into_iter().chain(row..row + parts as u32)
            });
            let unknowns = Vec::from_iter(unknowns);
            let count = unknowns.len();
            let units = Sparse::owned(
                self.real_order(),
                Vec::from_iter(0..=count as u32),
                unknowns,
                vec![1.0; count],
            );
            let found = self.cholesky.forward_on_paths(
                Threads::alone(isa),
                &units,
                &Vec::from_iter(0..count),
            )?;
            let rows = (0..count).filter(|k| k % (parts + 1) > 0);
            Ok(Vec::from_iter(rows.map(|k| found.product(k, k - k % (parts + 1)))))
        })?;
        let places = open.iter().flat_map(|&(_, at)| parts * at..parts * (at + 1));
        places.zip(found.into_iter().flatten()).for_each(|(at, value)| values[at] = value);
        Ok(())
    }

    /// Fills in the `variances` that are open, as `‖L⁻¹v‖²`.
    pub(super) fn variances_by_substitution(
        &self,
        team: &Team,
        vectors: &Sparse<f64>,
        variances: &mut [f64],
    ) -> Result<()> {
        let mut open = collect(0..variances.len())?;
        open.retain(|&k| variances[k].is_nan());
        // Vectors that start near each other in the tree share most of their paths.
        open.sort_by_cached_key(|&k| {
            vectors.pattern(k).iter().map(|&i| self.cholesky.column(i as usize)).min()
        });
        let isa = team.isa();
        let found = team.each(open.chunks(MAX_COLUMNS), |which| {
            let found = self.cholesky.forward_on_paths(Threads::alone(isa), vectors, which)?;
            Ok(Vec::from_iter((0..which.len()).map(|k| found.product(k, k))))
        })?;
        open.into_iter()
            .zip(found.into_iter().flatten())
            .for_each(|(k, variance)| variances[k] = variance);
        Ok(())
    }
}
