//! `y ← y − Ax` for a sparse A, summed in doubled precision, and `|A||x| + |y|` in the same pass.

use std::array::from_fn;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::csr::with_indices;
use super::{Csr, Indices};
use crate::Result;
use crate::dense::vector;
use crate::number::Scalar;
use crate::number::doubled::Sums;
use crate::runtime::memory::collect;
use crate::runtime::{Team, gathering, vectorized};

/// Sums that are taken side by side, in one register of AVX2: those of several columns, of several
/// short rows, or of the parts of a long row.
const AT_ONCE: usize = 4;
/// A row is long from this many entries, and then has a register to itself.
const LONG_ROW: usize = 3 * AT_ONCE;

impl<T: Scalar> Csr<'_, T> {
    /// `magnitudes` is a block like y, or else empty.
    pub(super) fn residual(
        &self,
        team: &Team,
        x: &[T],
        y: &mut [T],
        magnitudes: &mut [T],
    ) -> Result<()> {
        let n = self.order.max(1);
        let at_once = if self.transposed { n } else { AT_ONCE * n };
        let mut magnitudes = magnitudes.chunks_mut(at_once);
        for (x, y) in x.chunks(at_once).zip(y.chunks_mut(at_once)) {
            let magnitudes = magnitudes.next().unwrap_or_default();
            if self.transposed {
                self.scatter(team, x, y, magnitudes)?;
            } else if x.len() == n {
                self.by_rows::<1>(team, x.as_chunks().0, y, magnitudes)?;
            } else {
                // A lane that has no column of its own is zero, and writes nothing.
                let row = |i: usize| from_fn(|w| x.get(w * n + i).map_or(T::ZERO, |&x| x));
                let rows = team.tabulate(n, vector::GRAIN, row)?;
                self.by_rows::<AT_ONCE>(team, &rows, y, magnitudes)?;
            }
        }
        Ok(())
    }

    /// For `W` columns side by side, which share each entry and each branch.
    fn by_rows<const W: usize>(
        &self,
        team: &Team,
        x: &[[T; W]],
        y: &mut [T],
        magnitudes: &mut [T],
    ) -> Result<()> {
        let isa = team.isa();
        let damaged = AtomicBool::new(false);
        let grain = self.grain().next_multiple_of(AT_ONCE);
        let mut parts = [y, magnitudes].map(|block| {
            let mut columns = block.chunks_mut(x.len());
            from_fn::<_, W, _>(|_| columns.next().unwrap_or_default().chunks_mut(grain))
        });
        let task = |(first, [mut y, mut magnitudes]): (usize, [[&mut [T]; W]; 2])| {
            let whole = with_indices!(self.indices, |starts, columns| gathering!(isa, || {
                let starts = &starts[first..=first + y[0].len()];
                let mut next = 0;
                while let Some(ends) = starts[next..].first_chunk::<2>() {
                    let i = next;
                    if W == 1
                        && i % AT_ONCE == 0
                        && let Some(ends) = starts[i..].first_chunk()
                        && let Some(own) = y[0][i..].first_chunk_mut()
                        && let Some(sums) = several(ends, columns, self.values, x.as_flattened())
                    {
                        let own: &mut [T; AT_ONCE] = own;
                        let wanted = magnitudes[0].get_mut(i..).unwrap_or_default();
                        if let Some(wanted) = wanted.first_chunk_mut() {
                            *wanted = sums.magnitude_of_each(*own);
                        }
                        *own = sums.taken_from_each(*own);
                        next += AT_ONCE;
                        continue;
                    }
                    next += 1;
                    let span = ends[0] as usize..ends[1] as usize;
                    let columns = columns.get(span.clone())?;
                    let a = self.values.get(span)?;
                    let mut sums = Sums::<W>::ZERO;
                    let mut own = [T::ZERO; W];
                    for (&j, &a) in columns.iter().zip(a) {
                        let x = x.get(j as usize)?;
                        for w in 0..W {
                            sums.add(w, a, x[w]);
                        }
                    }
                    for w in 0..W {
                        own[w] = y[w].get(i).map_or(T::ZERO, |&y| y);
                    }
                    let found = [sums.taken_from_each(own), sums.magnitude_of_each(own)];
                    let [own, sizes] = if W > 1 { std::hint::black_box(found) } else { found };
                    for (y, own) in y.iter_mut().zip(own).filter(|(y, _)| i < y.len()) {
                        y[i] = own;
                    }
                    for (out, size) in magnitudes.iter_mut().zip(sizes) {
                        out.get_mut(i).into_iter().for_each(|out| *out = size);
                    }
                }
                Some(())
            }));
            damaged.fetch_or(whole.is_none(), Relaxed);
            Ok(())
        };
        let next = |first| {
            let blocks = parts
                .each_mut()
                .map(|columns| columns.each_mut().map(|column| column.next().unwrap_or_default()));
            (first, blocks)
        };
        team.each((0..x.len()).step_by(grain).map(next), task)?;
        if damaged.into_inner() { Err(self.damage()) } else { Ok(()) }
    }

    /// For one column, and compressed columns.
    fn scatter(&self, team: &Team, x: &[T], y: &mut [T], magnitudes: &mut [T]) -> Result<()> {
        let mut sums = collect((0..x.len()).map(|_| Sums::<1>::ZERO))?;
        for (j, &x) in x.iter().enumerate() {
            let whole = vectorized!(team.isa(), || {
                self.visit(
                    j,
                    #[inline(always)]
                    |i, a| sums[i].add(0, a, x),
                )
            });
            if !whole {
                return Err(self.damage());
            }
        }
        for ((magnitude, &y), sum) in magnitudes.iter_mut().zip(&*y).zip(&sums) {
            *magnitude = sum.magnitude(y, 0..1);
        }
        y.iter_mut().zip(sums).for_each(|(y, sum)| *y = sum.taken_from(*y, 0..1));
        Ok(())
    }
}

/// The products with x of the rows with these `ends`. Rows run on into the next, whose entries count as
/// zero. `None` if that leaves the arrays, or a column is out of range.
#[inline(always)]
fn several<T: Scalar, I: Copy + Into<i64>>(
    ends: &[I; AT_ONCE + 1],
    columns: &[I],
    values: &[T],
    x: &[T],
) -> Option<Sums<AT_ONCE>> {
    let mut lengths = [0; AT_ONCE];
    let mut longest = 0;
    for w in 0..AT_ONCE {
        lengths[w] = ends[w + 1].into().wrapping_sub(ends[w].into());
        longest = longest.max(lengths[w] as usize);
    }
    let row = |w: usize, length: usize| {
        let start = ends[w].into() as usize;
        Some((columns.get(start..)?.get(..length)?, values.get(start..)?.get(..length)?))
    };
    if longest >= LONG_ROW {
        let mut parts = [Sums::ZERO; AT_ONCE];
        for w in 0..AT_ONCE {
            let length = usize::try_from(lengths[w]).ok()?;
            let (columns, values) = row(w, length.max(1).next_multiple_of(AT_ONCE))?;
            parts[w] = long_row(columns, values, length, x)?;
        }
        return Some(Sums::joined::<T>(std::hint::black_box(&parts)));
    }
    let mut rows = [(&columns[..0], &values[..0]); AT_ONCE];
    for w in 0..AT_ONCE {
        rows[w] = row(w, longest)?;
    }
    let mut sums = Sums::ZERO;
    for k in 0..longest {
        let (mut a, mut gathered) = ([T::ZERO; AT_ONCE], [T::ZERO; AT_ONCE]);
        for w in 0..AT_ONCE {
            (a[w], gathered[w]) = (rows[w].1[k], *x.get(rows[w].0[k].into() as usize)?);
        }
        for w in 0..AT_ONCE {
            let beyond = k as i64 - lengths[w];
            sums.add(w, masked(a[w], beyond), masked(gathered[w], beyond));
        }
    }
    Some(sums)
}

/// The products with x of the first `length` entries, in several sums.
#[inline(always)]
fn long_row<T: Scalar, I: Copy + Into<i64>>(
    columns: &[I],
    a: &[T],
    length: usize,
    x: &[T],
) -> Option<Sums<AT_ONCE>> {
    let mut sums = Sums::ZERO;
    let mut gathered = [T::ZERO; AT_ONCE];
    let a = a.as_chunks::<AT_ONCE>().0;
    let (last, columns) = columns.as_chunks::<AT_ONCE>().0.split_last()?;
    for (columns, a) in columns.iter().zip(a) {
        for k in 0..AT_ONCE {
            gathered[k] = *x.get(columns[k].into() as usize)?;
        }
        for k in 0..AT_ONCE {
            sums.add(k, a[k], gathered[k]);
        }
    }
    for k in 0..AT_ONCE {
        gathered[k] = *x.get(last[k].into() as usize)?;
    }
    let a = a.last()?;
    for k in 0..AT_ONCE {
        let beyond = (AT_ONCE * columns.len() + k) as i64 - length as i64;
        sums.add(k, masked(a[k], beyond), masked(gathered[k], beyond));
    }
    Some(sums)
}

/// The `value` if `beyond` is negative, and otherwise zero, without a branch.
#[inline(always)]
fn masked<T: Scalar>(value: T, beyond: i64) -> T {
    let part = |part: f64| f64::from_bits(part.to_bits() & (beyond >> 63) as u64);
    T::new(part(value.re()), part(value.im()))
}
