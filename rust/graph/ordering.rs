//! New numberings of the unknowns, for the cache and for parallel sweeps.

use super::breadth_first::search;
use crate::Result;
use crate::error::require;
use crate::number::Scalar;
use crate::runtime::Team;
use crate::runtime::memory::{collect, reserve, zeros};

use crate::runtime::simd::prefetch;
use crate::sparse::Sparse;

/// A numbering, with the places where sweeps may be cut into parallel segments.
#[derive(Default)]
pub struct Ordering {
    /// The old number of each unknown.
    pub order: Vec<u32>,
    /// New numbers at which a colour or a block starts, and the end.
    pub cuts: Vec<usize>,
}

/// Breadth first, as in Cuthill–McKee, so that neighbours get nearby numbers.
pub fn breadth_first<T: Scalar>(team: &Team, a: &Sparse<T>) -> Result<Ordering> {
    let n = a.rows();
    let order = search(n, |i| a.pattern(i), 0..n, n, &|| team.checkpoint())?;
    Ok(Ordering { order: order.unwrap_or_default(), cuts: Vec::new() })
}

/// Colour by colour, with no two neighbours of one colour. `a` must have a symmetric pattern.
pub fn colors<T: Scalar>(team: &Team, a: &Sparse<T>) -> Result<Ordering> {
    let n = a.rows();
    let mut color = zeros::<u32>(n)?;
    let mut taken_for = vec![usize::MAX];
    for i in 0..n {
        team.checkpoint_at(i)?;
        for &j in a.pattern(i).iter().filter(|&&j| (j as usize) < i) {
            taken_for[color[j as usize] as usize] = i;
        }
        let free = taken_for.iter().position(|&row| row != i).unwrap_or(taken_for.len());
        taken_for.resize(taken_for.len().max(free + 1), usize::MAX);
        color[i] = free as u32;
    }
    by_class(&color, taken_for.len())
}

/// A few blocks in their own order, then the rows that separate them. The blocks can be swept at
/// once, and an incomplete factorisation keeps nearly the quality that it has in natural order.
pub fn domains<T: Scalar>(team: &Team, a: &Sparse<T>) -> Result<Ordering> {
    /// Entries in the smallest block worth a task.
    const MIN_ENTRIES: usize = 100_000;
    /// At most one row in this many may separate, since each weakens the factorisation.
    const SEPARATOR_SHARE: usize = 8;
    let n = a.rows();
    let first = a.per_row(team, |i| a.pattern(i).iter().fold(i as u32, |low, &j| low.min(j)))?;
    let separates = |i: usize, size: usize| (first[i] as usize) < i - i % size;
    let fits = |&blocks: &usize| {
        a.entries() >= blocks * MIN_ENTRIES
            && (0..n).filter(|&i| separates(i, n.div_ceil(blocks))).count() <= n / SEPARATOR_SHARE
    };
    let blocks = (1..=8).rev().map(|power| 1 << power).find(fits).unwrap_or(1);
    let size = n.div_ceil(blocks);
    let class =
        a.per_row(team, |i| (i / size + blocks * usize::from(separates(i, size))) as u32)?;
    by_class(&class, 2 * blocks)
}

fn by_class(class: &[u32], classes: usize) -> Result<Ordering> {
    let mut cuts = zeros::<usize>(classes + 1)?;
    class.iter().for_each(|&c| cuts[c as usize + 1] += 1);
    (0..classes).for_each(|c| cuts[c + 1] += cuts[c]);
    let mut next = collect(cuts.iter().copied())?;
    let mut order = zeros(class.len())?;
    for (i, &c) in class.iter().enumerate() {
        order[next[c as usize]] = i as u32;
        next[c as usize] += 1;
    }
    Ok(Ordering { order, cuts })
}

/// The new number of each of `n` unknowns.
pub(crate) fn numbers(order: &[u32], n: usize) -> Result<Vec<u32>> {
    let mut number = collect((0..n).map(|_| u32::MAX))?;
    for (new, &old) in order.iter().enumerate() {
        require!(number.get(old as usize) == Some(&u32::MAX), "the order is not a permutation");
        number[old as usize] = new as u32;
    }
    require!(order.len() == n, "the order is not a permutation");
    Ok(number)
}

/// `a`, which must have no duplicate entries, in the new numbering and with sorted columns.
pub fn permute<T: Scalar>(team: &Team, a: &Sparse<T>, order: &[u32]) -> Result<Sparse<'static, T>> {
    const AHEAD: usize = 8;
    let n = a.rows();
    let number = numbers(order, n)?;
    let longest = team.map(n, a.grain(), |rows| Ok(rows.map(|i| a.pattern(i).len()).max()))?;
    let longest = longest.into_iter().flatten().max().unwrap_or(0);
    let scratch = || {
        let mut row = Vec::new();
        reserve(&mut row, longest).map(|()| row)
    };
    Sparse::build(team, (n, n), a.grain(), scratch, |row: &mut Vec<(u32, T)>, i, out| {
        if let Some(&later) = order.get(i + 2 * AHEAD) {
            prefetch(&a.starts[later as usize]);
            let soon = a.starts[order[i + AHEAD] as usize] as usize;
            for line in 0..2 {
                prefetch(a.columns.as_ptr().wrapping_add(soon + 12 * line));
                prefetch(a.values.as_ptr().wrapping_add(soon + 8 * line));
            }
        }
        row.clear();
        row.extend(a.row(order[i] as usize).map(|(j, value)| (number[j], value)));
        if row.len() > 32 {
            row.sort_unstable_by_key(|entry| entry.0);
            return out.extend(row.iter().map(|&(j, value)| (true, j as usize, value)));
        }
        // Counting the smaller columns sorts a short row without a mispredicted branch.
        let mut keys = [i32::MAX; 32];
        let mut sorted = [0u8; 32];
        keys.iter_mut().zip(&*row).for_each(|(key, entry)| *key = entry.0 as i32);
        let keys = &keys[..row.len().next_multiple_of(8)];
        for k in 0..row.len() {
            let rank: u32 = keys.iter().map(|&key| u32::from(key < keys[k])).sum();
            sorted[rank as usize] = k as u8;
        }
        let entries = sorted[..row.len()].iter().map(|&k| row[k as usize]);
        out.extend(entries.map(|(j, value)| (true, j as usize, value)));
    })
}
