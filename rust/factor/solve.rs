//! The two triangular solves along the tree: up to its roots, and down again.

use std::ops::{ControlFlow, Range};

use super::tree::{Piece, Tree, front};
use crate::Result;
use crate::dense::narrow::{Narrow, by_width};
use crate::dense::panels::{Float, PANEL, Trapezoid};
use crate::dense::substitution::{self, CHUNK, Panel};
use crate::dense::vector;
use crate::graph::fill::Supernode;
use crate::runtime::graph::Access;
use crate::runtime::memory::aligned;
use crate::runtime::trace::Load;
use crate::runtime::{Team, Threads, fused};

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
pub(super) struct TreeFactor<'a, F> {
    pub tree: &'a Tree,
    pub l: &'a [F],
    pub scale: &'a [f64],
    /// Those of its pivots, unless all are positive.
    pub signs: &'a [f64],
}

/// Consecutive supernodes of one piece, and where their numbers lie.
pub(super) struct Stretch<'a> {
    pub piece: &'a Piece,
    pub supernodes: Range<usize>,
    pub values: Range<usize>,
}

/// Applies the `sweeps` to each column of r. They all share one pass over the factor in each direction.
pub(super) fn solve<F: Float>(
    team: &Team,
    factor: TreeFactor<F>,
    sweeps: Triangles,
    r: &[f64],
    z: &mut [f64],
) -> Result<()> {
    let tree = factor.tree;
    let length = 1 + tree.pieces.iter().map(|piece| piece.vector.len()).sum::<usize>();
    let vectors = &tree.spare[0];
    macro_rules! interleaved {
        ($W:literal) => {
            vectors.buffer($W * length, |x| {
                interleaved::<F, $W>(team, factor, aligned(x), sweeps, r, z)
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

    let (up, down) = (sweeps != Triangles::Backward, sweeps != Triangles::Forward);
    let shared = W.min(4) * tree.entries >= SHARED;
    let sweep = |threads: Threads, piece: &Piece, x: &mut [[f64; W]], forward| {
        let whole =
            Stretch { piece, supernodes: piece.supernodes.clone(), values: piece.values.clone() };
        sweep(threads, factor, &whole, x, forward)
    };
    let n = scale.len();
    let pieces = &tree.pieces;
    let work = |task: usize, threads: Threads, access: Access<[f64; W]>| {
        let Access { writes: [x, _], reads } = access;
        let forward = task < pieces.len();
        let piece =
            &pieces[tree.sequence[if forward { task } else { 2 * pieces.len() - 1 - task }]];
        let (own, boundary) = x.split_at_mut(piece.columns.len());
        if forward {
            for (x, &old) in own.iter_mut().zip(&tree.order[piece.columns.clone()]) {
                let scale = if up { scale[old as usize] } else { 1.0 };
                *x =
                    std::array::from_fn(|w| r.get(w * n + old as usize).map_or(0.0, |r| r * scale));
            }
        }
        if forward && up {
            boundary.fill([0.0; W]);
            for (k, child) in piece.children.iter().map(|&c| &pieces[c]).enumerate() {
                let places = child.parent.iter().flat_map(|parent| &parent.1);
                for (passed, &place) in reads.get(k)[child.columns.len()..].iter().zip(places) {
                    (0..W).for_each(|w| x[place as usize][w] += passed[w]);
                }
            }
            sweep(threads, piece, x, true)?;
        } else if !forward && down {
            for (x, sign) in
                own.iter_mut().zip(factor.signs.get(piece.columns.clone()).unwrap_or_default())
            {
                *x = x.map(|x| sign * x);
            }
            if let Some((_, places)) = &piece.parent {
                let above = reads.get(0);
                boundary.iter_mut().zip(places).for_each(|(x, &place)| *x = above[place as usize]);
            }
            sweep(threads, piece, x, false)?;
        }
        Ok(ControlFlow::Continue(()))
    };
    tree.substitution.run(team, shared.then_some(Load::Memory), [x, &mut []], &work)?;
    team.pass((n, z.len() / n), vector::grain(n) / W, [z], |rows, w, [z]| {
        z.iter_mut()
            .zip(rows)
            .for_each(|(z, i)| *z = x[tree.place[i]][w] * if down { scale[i] } else { 1.0 });
        []
    });
    Ok(())
}

/// Substitutes with a `stretch`, in the vector `x` of its piece.
pub(super) fn sweep<F: Float, const W: usize>(
    threads: Threads,
    factor: TreeFactor<F>,
    stretch: &Stretch,
    x: &mut [[f64; W]],
    forward: bool,
) -> Result<()> {
    let piece = stretch.piece;
    let supernodes = &factor.tree.supernodes[piece.supernodes.clone()];
    let l = &factor.l[piece.values.start..];
    let shape = front(&supernodes[0]);
    let alone = |x: &mut [[f64; W]], square| {
        factor.tree.spare[1].buffer(factor.tree.tallest + 2 * CHUNK, |spare| {
            serial(threads, factor, stretch, square, x, aligned(spare), forward);
            Ok(())
        })
    };
    if supernodes.len() > 1 || !substitution::is_tall(shape) {
        return alone(x, None);
    }
    let panels = shape.spans().count();
    for turn in 0..panels {
        let columns = shape.spans().nth(if forward { turn } else { panels - 1 - turn });
        let columns = columns.unwrap_or_default();
        for square in [forward, !forward] {
            match square {
                true => alone(x, Some(columns.clone()))?,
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
    stretch: &Stretch,
    square: Option<Range<usize>>,
    x: &mut [[f64; W]],
    spare: &mut [[f64; CHUNK]],
    forward: bool,
) {
    let tree = factor.tree;
    let piece = stretch.piece;
    let l = &factor.l[stretch.values.start..];
    let supernodes = &tree.supernodes[stretch.supernodes.clone()];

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
            let mut end = stretch.values.len();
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
