//! Parts of the graph with short borders, found without any rank seeing the whole of it.
//!
//! Cells grow from scattered seeds, one coupling a round, until they meet. The small graph of the cells
//! is then known to all ranks, and is bisected again and again. The unknowns of a node have the same
//! neighbours, so they are reached together and stay together.

use std::collections::BTreeMap;
use std::ops::Range;

use super::ranks::Ranks;
use super::spread::{Spread, of_entries};
use crate::Result;
use crate::number::noise;
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, push, zeros};
use crate::sparse::Sparse;

/// The cells for each part, so that the parts balance.
const CELLS: usize = 32;
/// There are more where they would exceed this size, up to the next number.
const CELL_ROWS: usize = 2000;
const MOST_CELLS: usize = 50_000;
/// Means over neighbours, which straighten a cut as steps towards Fiedler's vector.
const SMOOTHINGS: usize = 30;

/// For each row its part, out of so many, and a key that puts it near its neighbours there.
pub(super) fn partition(
    team: &Team,
    ranks: &dyn Ranks,
    a: &Spread,
    parts: usize,
) -> Result<Vec<(usize, f64)>> {
    let n = a.block.rows();
    let order = a.firsts[a.firsts.len() - 1];
    let count = (CELLS * parts).max(MOST_CELLS.min(order / CELL_ROWS)).min(order);
    let grown = grow(ranks, a, count)?;
    let cell = a.extended(ranks, collect(grown.iter().map(|own| own.0 as f64))?)?;
    let mut sizes = zeros(count + 1)?;
    let mut edges = BTreeMap::new();
    for (i, &(own, _)) in grown.iter().enumerate().filter(|own| own.1.0 < count) {
        sizes[own] += 1.0;
        for other in a.row(i).map(|(j, _)| cell(j) as usize).filter(|&c| c != own && c < count) {
            *edges.entry((own, other)).or_insert(0.0) += 1.0;
        }
    }
    ranks.add(&mut sizes)?;
    let edges = collect(edges.into_iter().map(|((i, j), weight)| [i as f64, j as f64, weight]))?;
    let edges = ranks.gather(edges.into_flattened())?;
    let mut edges =
        collect(edges.as_chunks().0.iter().map(|&[i, j, w]| (i as usize, j as usize, w)))?;
    edges.sort_by_key(|edge| edge.0);
    let graph = of_entries(team, (count, count), &edges)?;
    let mut homes = filled(count, (0, 0))?;
    bisect(&graph, &sizes, &mut collect(0..count)?, 0..parts, &mut homes)?;
    // Components without a seed are small. They stay where they are if they can, after all cells.
    push(&mut homes, (ranks.rank() % parts, count))?;
    collect(
        (0..n)
            .map(|i| (homes[grown[i].0], grown[i].1))
            .map(|((part, place), round)| (part, ((place as u64) << 32 | round) as f64)),
    )
}

/// The cell of each unknown, and the round in which it was reached. One that never is has cell `count`.
fn grow(ranks: &dyn Ranks, a: &Spread, count: usize) -> Result<Vec<(usize, u64)>> {
    let n = a.block.rows();
    let size = a.firsts.len() - 1;
    let seed = |c: usize| (c as f64 + noise(c).abs()) / count as f64 * a.firsts[size] as f64;
    let seeds = (0..count).map(|c| ((seed(c) as usize).wrapping_sub(a.firsts[ranks.rank()]), c));
    let mut grown = filled(n, (count, 0))?;
    let mut front = collect(seeds)?;
    front.retain(|seed| seed.0 < n);
    let mut round = 0;
    while ranks.any(!front.is_empty())? {
        let mut offers = vec![Vec::new(); size];
        for (i, cell) in front.drain(..) {
            for (rank, j) in a.row(i).map(|(j, _)| a.home(ranks, j)) {
                push(&mut offers[rank], [j as f64, cell as f64])?;
            }
        }
        round += 1;
        for offers in ranks.send(offers.into_iter().map(Vec::into_flattened).collect())? {
            for [i, cell] in
                offers.as_chunks().0.iter().map(|offer: &[f64; 2]| offer.map(|k| k as usize))
            {
                if grown[i].1 == 0 {
                    push(&mut front, (i, cell))?;
                }
                if [0, round].contains(&grown[i].1) {
                    grown[i] = (grown[i].0.min(cell), round);
                }
            }
        }
        front.iter_mut().for_each(|(i, cell)| *cell = grown[*i].0);
    }
    Ok(grown)
}

/// Gives each of the `cells` its home: one of the `parts`, and a place in it. They come with the first part.
fn bisect(
    graph: &Sparse<f64>,
    sizes: &[f64],
    cells: &mut [usize],
    parts: Range<usize>,
    homes: &mut [(usize, usize)],
) -> Result<()> {
    line_up(cells, graph.rows(), |c| graph.row(c).filter(|edge| homes[edge.0].0 == parts.start))?;
    cells.iter().enumerate().for_each(|(place, &c)| homes[c].1 = place);
    if parts.len() == 1 {
        return Ok(());
    }
    let half = parts.len() / 2;
    let whole = cells.iter().map(|&c| sizes[c]).sum::<f64>();
    let mut left = whole * half as f64 / parts.len() as f64;
    let fitting = cells.iter().take_while(|&&c| {
        left -= sizes[c];
        left + sizes[c] / 2.0 > 0.0
    });
    let (one, other) = cells.split_at_mut(fitting.count());
    let middle = parts.start + half;
    other.iter().for_each(|&c| homes[c].0 = middle);
    bisect(graph, sizes, one, parts.start..middle, homes)?;
    bisect(graph, sizes, other, middle..parts.end, homes)
}

/// Orders some of `n` vertices from one end of each component to the other.
fn line_up<I: Iterator<Item = (usize, f64)>>(
    vertices: &mut [usize],
    n: usize,
    edges: impl Fn(usize) -> I,
) -> Result<()> {
    // Each search starts where the one before has ended. The last two give a vertex its place.
    let (mut roots, mut place) = (zeros::<usize>(n)?, zeros::<f64>(n)?);
    for sign in [0.0, -1.0, 1.0] {
        let mut seen = zeros::<bool>(n)?;
        let mut reached = Vec::new();
        let mut head = 0;
        for &root in vertices.iter().rev() {
            if !std::mem::replace(&mut seen[root], true) {
                push(&mut reached, (root, 0.0))?;
            }
            while let Some(&(v, depth)) = reached.get(head) {
                (roots[v], place[v], head) = (root, place[v] + sign * depth, head + 1);
                for (u, _) in edges(v).filter(|edge| !std::mem::replace(&mut seen[edge.0], true)) {
                    push(&mut reached, (u, depth + 1.0))?;
                }
            }
        }
        vertices.iter_mut().zip(reached).for_each(|(v, reached)| *v = reached.0);
    }
    for _ in 0..SMOOTHINGS {
        let means = collect(vertices.iter().map(|&v| {
            let (sum, weight) =
                edges(v).fold((0.0, 0.0), |(s, t), (u, w)| (s + w * place[u], t + w));
            sum / f64::max(weight, 1.0)
        }))?;
        vertices.iter().zip(means).for_each(|(&v, mean)| place[v] = (place[v] + mean) / 2.0);
    }
    vertices.sort_by(|&u, &v| roots[u].cmp(&roots[v]).then(place[u].total_cmp(&place[v])));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The homes of the cells of some strips, which are `long` and three wide, numbered in no order.
    fn homes(strips: usize, long: usize, parts: usize) -> Vec<(usize, usize)> {
        let n = 3 * long * strips;
        let mut edges = Vec::new();
        let number = |v: usize| (7 * v + 3) % n;
        for (v, step) in (0..n).flat_map(|v| [(v, 1), (v, 3)]) {
            if if step == 1 { v % 3 < 2 } else { v / 3 % long + 1 < long } {
                edges.extend(
                    [(v, v + step), (v + step, v)].map(|(u, v)| (number(u), number(v), 1.0)),
                );
            }
        }
        edges.sort_by_key(|edge| edge.0);
        let graph = of_entries(&Team::new(1), (n, n), &edges).unwrap();
        let mut homes = vec![(0, 0); n];
        bisect(&graph, &vec![1.0; n], &mut Vec::from_iter(0..n), 0..parts, &mut homes).unwrap();
        (0..n).map(|v| homes[number(v)]).collect()
    }

    #[test]
    fn strips_are_cut_straight_across_into_equal_parts() {
        for (strips, parts) in [(1, 2), (1, 3), (1, 5), (2, 4)] {
            let homes = homes(strips, 30, parts);
            let runs = Vec::from_iter(homes.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len));
            assert_eq!(runs, vec![90 * strips / parts; parts]);
        }
    }
}
