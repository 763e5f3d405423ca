//! Rows that move to other ranks.

use super::ranks::Ranks;
use super::route::End;
use super::spread::Spread;
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, push, zeros};
use crate::sparse::Sparse;

/// Sends each row to its `place`: a rank, and a key by which rows are put in order there. Returns the
/// route that they took, and the matrix there.
pub(super) fn moved(
    team: &Team,
    ranks: &dyn Ranks,
    a: &Spread,
    place: &dyn Fn(usize) -> (usize, f64),
) -> Result<([End; 2], Spread<'static>)> {
    let here = End::new(a.block.rows(), a.firsts.len() - 1, |i| place(i).0)?;
    let there = arrivals(ranks.send(here.parcels(|i| place(i).1)?)?)?;
    let n = there.0;
    let first = ranks.firsts(there.0)?[ranks.rank()];
    let number = a.extended(ranks, there.hand_over(ranks, &here, |i| (first + i) as f64)?)?;

    // A row travels as its length, and then a column and a value for each entry.
    let mut parcels = vec![Vec::new(); here.1.len()];
    for (parcel, own) in parcels.iter_mut().zip(&here.1) {
        for i in own.iter().map(|&i| i as usize) {
            push(parcel, [a.row(i).count() as f64, 0.0])?;
            a.row(i).try_for_each(|(j, value)| push(parcel, [number(j), value]))?;
        }
    }
    let mut parcels = ranks.send(parcels.into_iter().map(Vec::into_flattened).collect())?;
    let local = |j: f64| (j as usize).wrapping_sub(first);
    let mut rows = filled::<&[[f64; 2]]>(n, &[])?;
    let mut far = Vec::new();
    for (parcel, own) in parcels.iter_mut().zip(&there.1) {
        let mut rest = parcel.as_chunks_mut::<2>().0;
        for i in own.iter().map(|&i| i as usize) {
            let row = &mut rest.split_off_mut(..=rest[0][0] as usize).unwrap_or_default()[1..];
            row.sort_unstable_by_key(|entry| entry[0] as usize);
            for &[j, value] in row.iter().filter(|&&[j, value]| local(j) >= n && value != 0.0) {
                push(&mut far, (i, j as usize, value))?;
            }
            rows[i] = row;
        }
    }
    let block = Sparse::of_rows(team, (n, n), 1 << 10, |i, out| {
        out.extend(rows[i].iter().map(|&[j, value]| (local(j) < n, local(j), value)));
    })?;
    drop(parcels);
    Ok(([here, there], Spread::new(team, ranks, block, far)?))
}

/// The end at which entries arrive from each rank, to stand in the order of their `keys`.
fn arrivals(keys: Vec<Vec<f64>>) -> Result<End> {
    let (mut order, mut lists) = (Vec::new(), Vec::new());
    for (rank, own) in keys.iter().enumerate() {
        lists.push(zeros(own.len())?);
        (0..own.len()).try_for_each(|k| push(&mut order, (own[k] as u64, rank, k)))?;
    }
    order.sort_unstable();
    order.iter().zip(0..).for_each(|(&(_, rank, k), new)| lists[rank][k] = new);
    Ok(End(order.len(), lists))
}

/// Numbers the distinct `names` from zero, and returns the number of each.
pub(super) fn labelled(names: &[f64]) -> Result<Vec<u32>> {
    let mut distinct = collect(names.iter().copied())?;
    distinct.sort_unstable_by(f64::total_cmp);
    distinct.dedup();
    collect(names.iter().map(|name| distinct.partition_point(|other| other < name) as u32))
}

/// What `make` builds of the whole matrix on the first rank, as a function of the rows here.
#[cfg(feature = "cholesky")]
pub(crate) fn gathered<M: crate::operator::Operator<f64> + Send + Sync + 'static>(
    team: &Team,
    ranks: &dyn Ranks,
    a: &Spread,
    make: impl FnOnce(&Sparse<f64>) -> Result<M>,
) -> Result<super::route::Apply> {
    let (route, Spread { block, .. }) = moved(team, ranks, a, &|_| (0, 0.0))?;
    let made = (block.rows() > 0).then(|| make(&block)).transpose()?;
    let apply: super::route::Apply = Box::new(move |team, ranks, r, _| {
        let mut z = zeros(r.len())?;
        let outcome = made.iter().try_for_each(|made| made.apply(team, r, &mut z).map(drop));
        ranks.or_nan(outcome.map(|()| z), r.len())
    });
    Ok(super::route::around(route, apply))
}
