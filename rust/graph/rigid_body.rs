//! The rigid-body motions of a solid, from the positions of its nodes.

use super::directions::Directions;
use super::nodes::sample;
use crate::Result;
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::sparse::Sparse;

/// A position in two or three dimensions.
type Position = [f64; 3];

/// The planes of rotation. A plane body has only the first.
const PLANES: [[usize; 2]; 3] = [[0, 1], [0, 2], [1, 2]];
/// The ways to give each axis one of the directions. For a plane body the first two are all.
const PERMUTATIONS: [[usize; 3]; 6] =
    [[0, 1, 2], [1, 0, 2], [0, 2, 1], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

/// The translations and rotations, one after another. `points` has a row of `directions.count` numbers for
/// each unknown or for each node, in the caller's order, and `old` is the caller's number of an unknown.
pub(crate) fn motions(
    team: &Team,
    a: &Sparse<f64>,
    directions: &Directions,
    points: &[f64],
    old: &dyn Fn(usize) -> usize,
) -> Result<Option<Vec<f64>>> {
    let (n, dimension) = (a.rows(), directions.count);
    let Some(rows) = rows_of_points(directions, points.len() / dimension, old)? else {
        return Ok(None);
    };
    let positions = centred(points, dimension, &rows)?;
    let planes = &PLANES[..dimension * (dimension - 1) / 2];
    let direction_of = directions_of_axes(team, a, directions, &positions, planes)?;
    let mut modes = zeros(n * (dimension + planes.len()))?;
    for i in 0..n {
        let own = directions.label[i] as usize;
        modes[own * n + i] = 1.0;
        for (mode, &[u, v]) in (dimension..).zip(planes) {
            if own == direction_of[u] {
                modes[mode * n + i] = -positions[i][v];
            } else if own == direction_of[v] {
                modes[mode * n + i] = positions[i][u];
            }
        }
    }
    Ok(Some(modes))
}

/// Which of so many `points` each unknown lies at. Nodes are counted in the order of their first unknowns.
/// `None` if their numbering is irregular, and the pattern has not told them all apart.
fn rows_of_points(
    directions: &Directions,
    points: usize,
    old: &dyn Fn(usize) -> usize,
) -> Result<Option<Vec<usize>>> {
    let nodes = &directions.nodes;
    let n = nodes.label.len();
    if points == n {
        return collect((0..n).map(old)).map(Some);
    }
    let numbers = |node: usize| nodes.members(node).iter().map(|&i| old(i as usize));
    let interleaved = |number: usize| number / directions.count;
    let by_component = |number: usize| number % points;
    for row_of in [&interleaved as &dyn Fn(usize) -> usize, &by_component] {
        let at_one_point =
            |&node: &usize| numbers(node).map(row_of).min() == numbers(node).map(row_of).max();
        let tested = sample(nodes.len());
        if 2 * tested.clone().filter(at_one_point).count() > tested.len() {
            return collect((0..n).map(|i| row_of(old(i)))).map(Some);
        }
    }
    if points != nodes.len() {
        return Ok(None);
    }
    let mut firsts = collect((0..points).map(|node| (numbers(node).min(), node)))?;
    firsts.sort_unstable();
    let mut row = zeros(points)?;
    firsts.iter().enumerate().for_each(|(k, &(_, node))| row[node] = k);
    collect(nodes.label.iter().map(|&node| row[node as usize])).map(Some)
}

/// The position of each unknown, in a box around the origin whose longest side is 2.
fn centred(points: &[f64], dimension: usize, rows: &[usize]) -> Result<Vec<Position>> {
    let mut centre = [0.0; 3];
    let mut radius = f64::MIN_POSITIVE;
    for axis in 0..dimension {
        let halves = points[axis..].iter().step_by(dimension).map(|x| x / 2.0);
        let low = halves.clone().fold(f64::INFINITY, f64::min);
        let high = halves.fold(f64::NEG_INFINITY, f64::max);
        centre[axis] = low + high;
        radius = radius.max(high - low);
    }
    collect(rows.iter().map(|&row| {
        let mut position = [0.0; 3];
        for axis in 0..dimension {
            position[axis] = (points[row * dimension + axis] - centre[axis]) / radius;
        }
        position
    }))
}

/// Which direction of the unknowns lies along each axis. A true rotation leaves no force. With the wrong
/// directions it is a shear, which leaves one on every free surface.
fn directions_of_axes(
    team: &Team,
    a: &Sparse<f64>,
    directions: &Directions,
    positions: &[Position],
    planes: &[[usize; 2]],
) -> Result<[usize; 3]> {
    let candidates = &PERMUTATIONS[..2 * planes.len()];
    let parts = team.map(a.rows(), a.grain(), |rows| {
        let mut forces = [0.0; PERMUTATIONS.len()];
        for i in rows {
            // The force on this unknown, if each direction moves by its distance from it along each axis.
            let mut moments = [[0.0; 3]; 3];
            let mut diagonal = 0.0;
            for (j, value) in a.row(i) {
                diagonal = if i == j { value } else { diagonal };
                let moment = &mut moments[directions.label[j] as usize];
                (0..3).for_each(|axis| {
                    moment[axis] += value * (positions[j][axis] - positions[i][axis])
                });
            }
            for (force, direction_of) in forces.iter_mut().zip(candidates) {
                for &[u, v] in planes {
                    *force += (moments[direction_of[v]][u] - moments[direction_of[u]][v]).abs()
                        / diagonal;
                }
            }
        }
        Ok(forces)
    })?;
    let force = |k: usize| parts.iter().map(|forces| forces[k]).sum::<f64>();
    let least = (0..candidates.len()).min_by(|&k, &l| force(k).total_cmp(&force(l)));
    Ok(candidates[least.unwrap_or(0)])
}
