//! Sparse rows or columns, as they enter and leave a factor.

use crate::Result;
use crate::error::require;
use crate::runtime::Team;
use crate::runtime::memory::collect;
use crate::sparse::Sparse;

/// Compressed rows or columns. Those that a factor makes are each in rising order.
#[derive(Clone, Debug, Default)]
pub struct Compressed {
    /// Where each starts, and where the last ends.
    pub starts: Vec<usize>,
    /// The column or the row of each entry.
    pub indices: Vec<u32>,
    /// Its value, or its two parts.
    pub values: Vec<f64>,
}

impl Compressed {
    /// Puts each row or column in rising order. A value has so many `parts`.
    pub(super) fn sort(&mut self, parts: usize) -> Result<()> {
        for span in self.starts.windows(2).map(|ends| ends[0]..ends[1]) {
            if self.indices[span.clone()].is_sorted() {
                continue;
            }
            let values = &mut self.values[parts * span.start..parts * span.end];
            let indices = &mut self.indices[span];
            let pairs = values.chunks(parts).map(|value| [value[0], value[parts - 1]]);
            let mut entries = collect(indices.iter().copied().zip(pairs))?;
            entries.sort_unstable_by_key(|entry| entry.0);
            for ((index, value), entry) in
                indices.iter_mut().zip(values.chunks_mut(parts)).zip(entries)
            {
                *index = entry.0;
                value.copy_from_slice(&entry.1[..parts]);
            }
        }
        Ok(())
    }

    /// Refuses places that are not those of vectors of length `n`.
    pub(super) fn require_places(&self, name: &str, n: usize) -> Result<()> {
        let ends =
            self.starts.first() == Some(&0) && self.starts.last() == Some(&self.indices.len());
        require!(
            ends && self.starts.is_sorted(),
            "the starts of {name} must rise from 0 to the number of its entries"
        );
        let largest = self.indices.iter().max().map_or(0, |&i| i as usize + 1);
        require!(
            largest <= n,
            "{name} has the index {}, which is out of range for order {n}",
            largest - 1
        );
        Ok(())
    }

    /// Its vectors of length `n` as rising rows of real numbers, with the `parts` of each entry side by side.
    /// Duplicate entries are summed, and zeros are left out.
    pub(in crate::solver) fn vectors(
        &self,
        team: &Team,
        name: &str,
        n: usize,
        parts: usize,
    ) -> Result<Sparse<'static, f64>> {
        self.require_places(name, n)?;
        require!(
            self.values.len() == parts * self.indices.len(),
            "{name} must have one value for each index"
        );
        let count = self.starts.len() - 1;
        let grain = crate::runtime::grain(count, self.values.len() + count, 1 << 16);
        let rows = Sparse::build(
            team,
            (count, n * parts),
            grain,
            || Ok(Vec::new()),
            |row, k, out| {
                let place = |at: usize| self.indices[at / parts] as usize * parts + at % parts;
                row.clear();
                row.extend(
                    (parts * self.starts[k]..parts * self.starts[k + 1])
                        .map(|at| (place(at), self.values[at])),
                );
                row.sort_by_key(|entry: &(usize, f64)| entry.0);
                for equal in row.chunk_by(|a, b| a.0 == b.0) {
                    let sum: f64 = equal.iter().map(|entry| entry.1).sum();
                    if sum != 0.0 {
                        out.push(equal[0].0, sum);
                    }
                }
            },
        )?;
        require!(
            rows.values[..rows.entries()].iter().all(|value| value.is_finite()),
            "{name} holds NaN or infinity"
        );
        Ok(rows)
    }
}
