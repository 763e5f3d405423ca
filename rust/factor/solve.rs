//! The two triangular solves along the tree: up its waves, and down again.

use std::ops::Range;

use super::tree::{Piece, Tree, front};
use crate::Result;
use crate::dense::narrow::{Narrow, by_width};
use crate::dense::panels::{Float, PANEL, Threads, Trapezoid};
use crate::dense::substitution::{self, CHUNK, Panel};
use crate::dense::vector;
use crate::graph::fill::Supernode;
use crate::runtime::memory::aligned;
use crate::runtime::{Team, fused};

/// Other threads are woken for a factor with this many entries, times the right-hand sides.
const SHARED: usize = 200_000;

/// `S(LLᵀ)⁻¹S`, or its right half `L⁻¹S`, or its left half `SL⁻ᵀ`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Triangles {
    Both,
    Forward,
    Backward,
}

/// The numbers `l` of a factor in the layout of its `tree`, and the `scale` of each unknown.
#[derive(Clone, Copy)]
struct TreeFactor<'a, F> {
    tree: &'a Tree,
    l: &'a [F],
    scale: &'a [f64],
}

/// Applies the `sweeps` to each column of r. They all share one pass over the factor in each direction.
pub(super) fn solve<F: Float>(
    team: &Team,
    tree: &Tree,
    l: &[F],
    scale: &[f64],
    sweeps: Triangles,
    r: &[f64],
    z: &mut [f64],
) -> Result<()> {
    let length = 1 + tree.pieces.iter().map(|piece| piece.vector.len()).sum::<usize>();
    let vectors = &tree.spare[0];
    macro_rules! interleaved {
        ($W:literal) => {
            vectors.buffer($W * length, |x| {
                interleaved::<F, $W>(team, TreeFactor { tree, l, scale }, aligned(x), sweeps, r, z)
            })
        };
    }
    match r.len() / tree.order.len().max(1) {
        0 => Ok(()),
        1 => interleaved!(1),
        2..=4 => interleaved!(4),
        5..=8 => interleaved!(8),
        _ => interleaved!(16),
    }
}

/// `x` holds the vectors of all pieces, wave after wave.
fn interleaved<F: Float, const W: usize>(
    team: &Team,
    factor: TreeFactor<F>,
    x: &mut [[f64; W]],
    sweeps: Triangles,
    r: &[f64],
    z: &mut [f64],
) -> Result<()> {
    let TreeFactor { tree, scale, .. } = factor;
    let rows = &tree.spare[1];
    let (up, down) = (sweeps != Triangles::Backward, sweeps != Triangles::Forward);
    let shared = W.min(4) * tree.entries >= SHARED;
    let sweep = |threads: Threads, piece, x: &mut [[f64; W]], forward| {
        rows.buffer(tree.tallest + 2 * CHUNK, |spare| {
            sweep(threads, factor, piece, x, aligned(spare), forward)
        })
    };
    let n = scale.len();
    let pieces = &tree.pieces;
    let span =
        |wave: &[usize]| pieces[wave[0]].vector.start..pieces[wave[wave.len() - 1]].vector.end;
    for wave in &tree.waves {
        let (done, mut rest) = x.split_at_mut(span(wave).start);
        let items = wave
            .iter()
            .map(|&p| (p, rest.split_off_mut(..pieces[p].vector.len()).unwrap_or_default()));
        tree.run(team, shared, items, |threads, p, x| {
            let piece = &pieces[p];
            for (x, &old) in x.iter_mut().zip(&tree.order[piece.columns.clone()]) {
                let scale = if up { scale[old as usize] } else { 1.0 };
                *x =
                    std::array::from_fn(|w| r.get(w * n + old as usize).map_or(0.0, |r| r * scale));
            }
            if !up {
                return Ok(());
            }
            x[piece.columns.len()..].fill([0.0; W]);
            for child in piece.children.iter().map(|&c| &pieces[c]) {
                let passed = &done[child.vector.clone()][child.columns.len()..];
                for (passed, &place) in
                    passed.iter().zip(child.parent.iter().flat_map(|parent| &parent.1))
                {
                    (0..W).for_each(|w| x[place as usize][w] += passed[w]);
                }
            }
            sweep(threads, piece, x, true)
        })?;
    }
    for wave in tree.waves.iter().rev().filter(|_| down) {
        let (below, done) = x.split_at_mut(span(wave).end);
        let mut rest = &mut below[span(wave).start..];
        let offset = span(wave).end;
        let items = wave
            .iter()
            .map(|&p| (p, rest.split_off_mut(..pieces[p].vector.len()).unwrap_or_default()));
        tree.run(team, shared, items, |threads, p, x| {
            let piece = &pieces[p];
            if let Some((parent, places)) = &piece.parent {
                let above = &done[pieces[*parent].vector.start - offset..];
                x[piece.columns.len()..]
                    .iter_mut()
                    .zip(places)
                    .for_each(|(x, &place)| *x = above[place as usize]);
            }
            sweep(threads, piece, x, false)
        })?;
    }
    team.pass((n, z.len() / n), vector::grain(n) / W, [z], |rows, w, [z]| {
        z.iter_mut()
            .zip(rows)
            .for_each(|(z, i)| *z = x[tree.place[i]][w] * if down { scale[i] } else { 1.0 });
        []
    });
    Ok(())
}

/// Substitutes with the supernodes of one piece, in its vector `x`.
fn sweep<F: Float, const W: usize>(
    threads: Threads,
    factor: TreeFactor<F>,
    piece: &Piece,
    x: &mut [[f64; W]],
    spare: &mut [[f64; CHUNK]],
    forward: bool,
) -> Result<()> {
    let supernodes = &factor.tree.supernodes[piece.supernodes.clone()];
    let l = &factor.l[piece.values.start..];
    let shape = front(&supernodes[0]);
    let mut alone =
        |x: &mut [[f64; W]], square| serial(threads, factor, piece, square, x, spare, forward);
    if supernodes.len() > 1 || !substitution::is_tall(shape) {
        alone(x, None);
        return Ok(());
    }
    let panels = shape.spans().count();
    for turn in 0..panels {
        let columns = shape.spans().nth(if forward { turn } else { panels - 1 - turn });
        let columns = columns.unwrap_or_default();
        for square in [forward, !forward] {
            match square {
                true => alone(x, Some(columns.clone())),
                false => substitution::shared(threads, shape, l, &columns, x, forward)?,
            }
        }
    }
    Ok(())
}

/// On one thread. With a `square`, only with those rows and columns of the piece's one supernode.
fn serial<F: Float, const W: usize>(
    threads: Threads,
    factor: TreeFactor<F>,
    piece: &Piece,
    square: Option<Range<usize>>,
    x: &mut [[f64; W]],
    spare: &mut [[f64; CHUNK]],
    forward: bool,
) {
    let tree = factor.tree;
    let l = &factor.l[piece.values.start..];
    let supernodes = &tree.supernodes[piece.supernodes.clone()];

    let parts = |supernode: &Supernode| match &square {
        Some(square) => {
            (Trapezoid { width: square.end, ..front(supernode) }, square.start, &[][..])
        }
        None => (front(supernode), 0, &tree.rows[supernode.rows.clone()]),
    };
    // The columns of a square are longer than its rows say.
    let whole = |shape: Trapezoid| if square.is_none() { shape.width } else { 0 };
    if forward {
        fused!(threads.isa, gathering if W <= 4, |fma| {
            let mut l = l;
            for supernode in supernodes {
                let (shape, from, later) = parts(supernode);
                let first = supernode.columns.start as usize - piece.columns.start;
                by_width!(
                    (whole(shape), W),
                    N => Narrow::<F, N>::new(l, first, later, fma).forward(x),
                    for columns in shape.spans().skip(from / PANEL) {
                        Panel::new(shape, l, &columns, first, later, fma).forward(x, spare);
                    }
                );
                l = &l[shape.len()..];
            }
        })
    } else {
        fused!(threads.isa, gathering if W <= 4, |fma| {
            let mut end = piece.values.len();
            for supernode in supernodes.iter().rev() {
                let (shape, from, later) = parts(supernode);
                let first = supernode.columns.start as usize - piece.columns.start;
                end -= front(supernode).len();
                by_width!(
                    (whole(shape), W),
                    N => Narrow::<F, N>::new(&l[end..], first, later, fma).backward(x),
                    for columns in shape.spans().skip(from / PANEL).rev() {
                        Panel::new(shape, &l[end..], &columns, first, later, fma).backward(x, spare);
                    }
                );
            }
        })
    }
}
