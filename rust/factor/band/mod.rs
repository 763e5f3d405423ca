//! The factor of a narrow band, column by column, with no indices.
//!
//! Each column waits for the one before, so a long band is eliminated from both ends at once. One chain of
//! columns runs back from the last *line* of the band, and another runs on from the first. They meet in a
//! *middle* of as many lines as the band is wide, which ends the second chain.

mod chain;

use super::scaled::{Factorised, OTHER_PATTERN, RowSource, Scaled};
use super::solve::Triangles;
use super::tally::Tally;
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::graph::ordering::numbers;
use crate::runtime::Team;
use crate::runtime::memory::{Spares, zeros};
use crate::sparse::Sparse;
use chain::HELD;

/// Columns between two looks at Ctrl-C.
const AT_ONCE: usize = 1 << 15;
/// With fewer numbers than this, a substitution is over before a second thread has started.
const TWO_ENDED: usize = 1 << 15;

pub(super) struct Band {
    /// The diagonals below the main one.
    pub width: usize,
    pub size: usize,
    /// The columns of the chain that runs back. They come first in the factor.
    pub backwards: usize,
    /// The caller's number of each line and the reverse, unless the order is the caller's.
    order: Option<[Vec<u32>; 2]>,
    spare: Spares<Vec<f64>>,
}

impl Band {
    /// `None` if the band is wider than `widest` in this order.
    pub fn new(
        team: &Team,
        a: &Sparse<f64>,
        order: Option<Vec<u32>>,
        widest: usize,
    ) -> Result<Option<Self>> {
        let band = Self::of(a.rows(), 0, 0, order)?;
        let order = &band.order;
        let new = |i: u32| order.as_ref().map_or(i, |order| order[1][i as usize]);
        let reach = |i: usize| {
            a.pattern(i).iter().map(|&j| new(j).abs_diff(new(i as u32))).max().unwrap_or(0) as usize
        };
        if crate::graph::nodes::sample(a.rows()).any(|i| reach(i) > widest) {
            return Ok(None);
        }
        let widths = team.map(a.rows(), a.grain(), |rows| {
            // Seeing that a row lies within the width so far is quicker than measuring it.
            let starts = &a.starts[rows.start..=rows.end];
            let columns = &*a.columns;
            let mut most = 0;
            for (i, ends) in rows.zip(starts.windows(2)) {
                let row = &columns[ends[0] as usize..ends[1] as usize];
                let low = (i as u32).wrapping_sub(most as u32);
                let width = 2 * most as u32;
                if order.is_some() || row.iter().any(|j| j.wrapping_sub(low) > width) {
                    most = most.max(reach(i));
                }
            }
            Ok(most)
        })?;
        let width = widths.into_iter().max().unwrap_or(0);
        Ok((width <= widest).then_some(Self { width, ..band }))
    }

    pub fn of(
        size: usize,
        width: usize,
        backwards: usize,
        order: Option<Vec<u32>>,
    ) -> Result<Self> {
        let both = order.map(|order| numbers(&order, size).map(|number| [order, number]));
        Ok(Self { width, size, backwards, order: both.transpose()?, spare: Spares::new() })
    }

    /// The same band, to be eliminated from both ends if it is long.
    pub fn two_ended(self) -> Self {
        let long = self.size * self.stride() >= TWO_ENDED;
        Self { backwards: if long { (self.size - self.width) / 2 } else { 0 }, ..self }
    }

    /// Empty for the caller's own.
    #[cfg(feature = "python")]
    pub fn order(&self) -> &[u32] {
        self.order.as_ref().map_or(&[], |order| &order[0])
    }

    /// Whether every entry of `a` lies within it.
    pub fn holds(&self, a: &Sparse<f64>) -> bool {
        let inside = |i: usize| {
            a.pattern(i)
                .iter()
                .all(|&j| self.line_of(j as usize).abs_diff(self.line_of(i)) <= self.width)
        };
        (0..a.rows()).all(inside)
    }

    /// The numbers in a column.
    pub fn stride(&self) -> usize {
        chain::stride(self.width)
    }

    /// The lines that both chains reach.
    fn middle(&self) -> usize {
        if self.backwards > 0 { self.width } else { 0 }
    }

    /// The most entries in a row of the factor.
    pub fn longest_row(&self) -> usize {
        self.width + self.middle() + 1
    }

    #[inline(always)]
    fn line_of(&self, unknown: usize) -> usize {
        self.order.as_ref().map_or(unknown, |order| order[1][unknown] as usize)
    }

    #[inline(always)]
    fn unknown_on(&self, line: usize) -> usize {
        self.order.as_ref().map_or(line, |order| order[0][line] as usize)
    }

    /// The line of the entry that lies so far `below` the diagonal in column `j` of the factor.
    #[inline(always)]
    fn line(&self, j: usize, below: usize) -> usize {
        if j < self.backwards { self.size - 1 - j - below } else { j - self.backwards + below }
    }

    /// The column of the factor for a line.
    #[inline(always)]
    fn column(&self, line: usize) -> usize {
        if line < self.size - self.backwards { line + self.backwards } else { self.size - 1 - line }
    }

    /// The caller's number of column `j`.
    #[inline(always)]
    pub fn old(&self, j: usize) -> usize {
        self.unknown_on(self.line(j, 0))
    }

    /// The reverse.
    pub fn new_number(&self, unknown: usize) -> usize {
        self.column(self.line_of(unknown))
    }

    /// The rows of the entries below the diagonal in column `j`.
    pub fn rows(&self, j: usize) -> impl Iterator<Item = usize> {
        (1..=self.width.min(self.size - 1 - j)).map(move |below| self.column(self.line(j, below)))
    }

    /// Visits each column of the Cholesky factor: its number, its diagonal and the rest.
    ///
    /// For `LDLᵀ` the factor is `L√D`, in exact arithmetic. Each term of its product with its transpose
    /// was formed with three roundings, and what is handed out here has three more.
    pub fn visit_columns(&self, l: &[f64], mut visit: impl FnMut(usize, f64, &[f64])) {
        for (j, column) in l.chunks_exact(self.stride()).enumerate() {
            if self.width > HELD {
                visit(j, 1.0 / column[0], &column[1..]);
            } else {
                let root = (1.0 / column[0]).sqrt();
                let below: [f64; HELD] =
                    std::array::from_fn(|k| column.get(k + 1).map_or(0.0, |l| l * root));
                visit(j, root, &below[..self.width]);
            }
        }
    }

    /// The least entry on the diagonal of the Cholesky factor.
    pub fn least_root(&self, l: &[f64]) -> f64 {
        let inverses = l.iter().step_by(self.stride());
        let most = inverses.fold(0.0, |most, &inverse| if inverse > most { inverse } else { most });
        if self.width > HELD { most.recip() } else { most.recip().sqrt() }
    }

    pub fn add_to(&self, tally: &mut Tally, l: &[f64]) {
        self.visit_columns(l, |j, diagonal, below| {
            tally.add_column(j, diagonal, below, self.rows(j))
        });
    }

    /// It is written over an `old` one, unless that is empty.
    pub fn factor(
        &self,
        team: &Team,
        matrix: &Scaled,
        old: Vec<f64>,
    ) -> Result<Factorised<Vec<f64>>> {
        let RowSource::Sparse(a) = &matrix.rows else {
            unreachable!("only a sparse matrix is a band")
        };
        let stride = self.stride();
        let grain = a.grain().max(self.size / 64);
        let used = !old.is_empty();
        let mut l = if used { old } else { zeros(self.size * stride)? };
        team.each(l.chunks_mut(grain * stride).enumerate(), |(task, columns)| {
            if used {
                columns.fill(0.0);
            }
            let columns = (task * grain..).zip(columns.chunks_exact_mut(stride));
            let fits = match &self.order {
                None => self.fill(a, matrix, columns, |line| line, |k| k),
                Some([order, number]) => self.fill(
                    a,
                    matrix,
                    columns,
                    |line| order[line] as usize,
                    |k| number[k] as usize,
                ),
            };
            require!(fits, "{OTHER_PATTERN}");
            Ok(())
        })?;

        let isa = team.isa();
        let meeting = self.size - self.backwards - self.middle();
        let (back, on) = l.split_at_mut(self.backwards * stride);
        let chains = [(&mut *back, 0, self.backwards), (&mut *on, self.backwards, meeting)];
        let failed = team.each_polling(
            chains.into_iter().filter(|own| own.2 > 0),
            |(l, first, count), poll| {
                for start in (0..count).step_by(AT_ONCE) {
                    poll()?;
                    if let Some(j) =
                        chain::factor(isa, self.width, l, start..count.min(start + AT_ONCE))
                    {
                        return Ok(Some(first + j));
                    }
                }
                Ok(None)
            },
        )?;
        let failed = failed.into_iter().flatten().next().or_else(|| {
            self.update_middle(back, &mut on[meeting * stride..]);
            let middle = meeting..meeting + self.middle();
            chain::factor(isa, self.width, on, middle).map(|j| self.backwards + j)
        });
        Ok(failed.map_or(Ok(l), |j| Err(self.old(j))))
    }

    /// Copies the entries into their columns. False if one lies outside the band.
    fn fill<'a>(
        &self,
        a: &Sparse<f64>,
        matrix @ &Scaled { scale, .. }: &Scaled,
        columns: impl Iterator<Item = (usize, &'a mut [f64])>,
        unknown_on: impl Fn(usize) -> usize,
        line_of: impl Fn(usize) -> usize,
    ) -> bool {
        let indices = &*a.columns;
        let values = &*a.values;
        let turn = self.size - self.backwards;
        for (j, column) in columns {
            let line = self.line(j, 0);
            let old = unknown_on(line);
            let span = a.span(old..old + 1);
            for (&k, &value) in indices[span.clone()].iter().zip(&values[span]) {
                let other = line_of(k as usize);
                let below = match line < turn {
                    true => other.checked_sub(line).filter(|_| other < turn),
                    false => line.checked_sub(other),
                };
                match below {
                    Some(below) if below > self.width => return false,
                    Some(below) => column[below] += value * scale[old] * scale[k as usize],
                    None => {}
                }
            }
            column[0] -= matrix.less(old);
        }
        true
    }

    /// Takes from the columns of the `middle` what the last ones of the chain that runs `back` owe them.
    fn update_middle(&self, back: &[f64], middle: &mut [f64]) {
        let width = self.width;
        for (column, after) in back.chunks_exact(self.stride()).rev().zip(0..width) {
            let pivot = if width > HELD { 1.0 } else { 1.0 / column[0] };
            // The entry so far below the diagonal is on the line `width + after − below` of the middle.
            for far in after + 1..=width {
                let own = &mut middle[(width + after - far) * self.stride()..];
                (after + 1..=far)
                    .for_each(|near| own[far - near] -= column[far] * pivot * column[near]);
            }
        }
    }

    /// Each chain of each column of `r` on a thread of its own.
    pub fn solve(
        &self,
        team: &Team,
        l: &[f64],
        scale: &[f64],
        sweeps: Triangles,
        r: &[f64],
        z: &mut [f64],
    ) -> Result<()> {
        let n = self.size;
        let count = r.len().checked_div(n).unwrap_or(0);
        // The chain that runs back has a copy of the middle after its own lines.
        let length = (n + self.middle()).max(1);
        let turn = self.backwards + self.middle();
        self.spare.buffer(count * length, |x| {
            let isa = team.isa();
            let width = self.width;
            let (back, rest) = l.split_at(self.backwards * self.stride());
            let (on, middle) = rest.split_at(rest.len() - self.middle() * self.stride());
            let on_each_chain = |x: &mut [f64], work: ChainTask| {
                let chains = x.chunks_mut(length).enumerate().flat_map(|(c, x)| {
                    let (one, other) = x.split_at_mut(turn);
                    [(c, 0, back, one), (c, self.backwards, on, other)]
                });
                team.each(chains.filter(|own| !own.2.is_empty()), |(c, first, l, x)| {
                    work(&r[c * n..][..n], first, l, x);
                    Ok(())
                })
            };
            on_each_chain(x, &|r, first, own, x| {
                let columns = if first < self.backwards { first..self.backwards } else { first..n };
                let (x_own, copy) = x.split_at_mut(columns.len());
                copy.fill(0.0);
                if sweeps == Triangles::Backward {
                    let given = |j: usize| r[self.old(j)] * self.half_scale(l, j);
                    return x_own.iter_mut().zip(columns).for_each(|(x, j)| *x = given(j));
                }
                let scaled = |old: usize| r[old] * scale[old];
                x_own.iter_mut().zip(columns).for_each(|(x, j)| *x = scaled(self.old(j)));
                chain::forward(isa, width, own, x);
            })?;
            for x in x.chunks_mut(length) {
                let (copy, rest) = x[self.backwards..].split_at_mut(self.middle());
                let own = rest.rchunks_mut(self.middle().max(1)).next().unwrap_or_default();
                if sweeps != Triangles::Backward {
                    own.iter_mut().zip(copy.iter().rev()).for_each(|(x, owed)| *x += owed);
                    chain::forward(isa, width, middle, own);
                }
                if sweeps != Triangles::Forward {
                    chain::backward(isa, width, middle, own);
                    copy.iter_mut().rev().zip(own).for_each(|(copy, x)| *copy = *x);
                }
            }
            if sweeps != Triangles::Forward {
                on_each_chain(x, &|_, _, own, x| chain::backward(isa, width, own, x))?;
            }
            team.pass((n, count), vector::grain(n), [z], |unknowns, c, [z]| {
                let x = &x[c * length..][..length];
                for (z, i) in z.iter_mut().zip(unknowns) {
                    let j = self.column(self.line_of(i));
                    let found = x[if j < self.backwards { j } else { j + self.middle() }];
                    *z = if sweeps == Triangles::Forward {
                        found / self.half_scale(l, j)
                    } else {
                        found * scale[i]
                    };
                }
                []
            });
            Ok(())
        })
    }

    /// Between its two substitutions, `LDLᵀ` leaves this multiple in row `j` of what the Cholesky factor would.
    fn half_scale(&self, l: &[f64], j: usize) -> f64 {
        if self.width > HELD { 1.0 } else { l[j * self.stride()].sqrt() }
    }

    /// The band of the inverse, in the order of the lines and then in that of the chain that runs back, with both
    /// halves of each column.
    pub fn inverse(&self, team: &Team, l: &[f64]) -> Result<Vec<f64>> {
        let width = self.width;
        let both = 2 * width + 1;
        let mut z = zeros::<f64>((self.size + self.middle()) * both)?;
        let (z_on, z_back) = z.split_at_mut((self.size - self.backwards) * both);
        let (back, on) = l.split_at(self.backwards * self.stride());
        let invert = |l: &[f64], z: &mut [f64]| {
            let count = l.len() / self.stride();
            (0..count).step_by(AT_ONCE).rev().try_for_each(|first| {
                chain::invert(team.isa(), width, l, first..count.min(first + AT_ONCE), z);
                team.checkpoint()
            })
        };
        invert(on, z_on)?;
        let copy = z_back[self.backwards * both..].iter_mut();
        copy.zip(z_on.iter().rev()).for_each(|(copy, z)| *copy = *z);
        invert(back, z_back)?;
        Ok(z)
    }

    /// The place in that of the caller's entry `(i, j)`.
    pub fn place(&self, i: usize, j: usize) -> Option<usize> {
        let turn = self.size - self.backwards;
        let lines = [i, j].map(|old| self.line_of(old));
        let [i, j] = match lines[0].max(lines[1]) < turn {
            true => lines,
            false => lines.map(|line| turn + self.size - 1 - line),
        };
        (i.abs_diff(j) <= self.width).then(|| j * (2 * self.width + 1) + self.width + i - j)
    }
}

/// Work on one chain, given a column of r, the chain's first column, its part of the factor and its part of x.
type ChainTask<'a> = &'a (dyn Fn(&[f64], usize, &[f64], &mut [f64]) + Sync);
