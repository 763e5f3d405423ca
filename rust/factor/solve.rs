//! The two triangular solves along the tree: up its waves, and down again.

use super::tree::{Piece, Tree, front};
use crate::Result;
use crate::kernel::memory::{Spares, zeros};
use crate::kernel::panels::{Float, Hands};
use crate::kernel::{Team, substitution, vector};

/// Right-hand sides that share a pass over the factor: two registers of AVX2.
const ABREAST: usize = 8;
/// Fewer than this are quicker one at a time.
const FEW: usize = 3;

/// `z ← S(LLᵀ)⁻¹Sr` for each column.
pub(super) fn solve<F: Float>(
    team: &Team,
    tree: &Tree,
    factor: (&[F], &[f64]),
    spare: &Spares<Vec<f64>>,
    r: &[f64],
    z: &mut [f64],
) -> Result<()> {
    let (n, length) = (
        tree.order.len().max(1),
        tree.pieces.iter().map(|piece| piece.vector.len()).sum::<usize>(),
    );
    for (r, z) in r.chunks(ABREAST * n).zip(z.chunks_mut(ABREAST * n)) {
        if r.len() >= FEW * n {
            spare.buffer(ABREAST * length, |x| {
                abreast::<F, ABREAST>(team, tree, factor, x.as_chunks_mut().0, r, z)
            })?;
            continue;
        }
        for (r, z) in r.chunks(n).zip(z.chunks_mut(n)) {
            spare.buffer(length, |x| {
                abreast::<F, 1>(team, tree, factor, x.as_chunks_mut().0, r, z)
            })?;
        }
    }
    Ok(())
}

/// `x` holds the vectors of all pieces, wave after wave.
fn abreast<F: Float, const W: usize>(
    team: &Team,
    tree: &Tree,
    (l, scale): (&[F], &[f64]),
    x: &mut [[f64; W]],
    r: &[f64],
    z: &mut [f64],
) -> Result<()> {
    let (n, pieces) = (scale.len(), &tree.pieces);
    let span =
        |wave: &[usize]| pieces[wave[0]].vector.start..pieces[wave[wave.len() - 1]].vector.end;
    for wave in &tree.waves {
        let (done, mut rest) = x.split_at_mut(span(wave).start);
        let items = wave
            .iter()
            .map(|&p| (p, rest.split_off_mut(..pieces[p].vector.len()).unwrap_or_default()));
        tree.run(team, items, |hands, p, x| {
            let piece = &pieces[p];
            for (x, &old) in x.iter_mut().zip(&tree.order[piece.columns.clone()]) {
                *x = std::array::from_fn(|w| {
                    r.get(w * n + old as usize).map_or(0.0, |r| r * scale[old as usize])
                });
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
            sweep(hands, (tree, piece), l, x, true)
        })?;
    }
    for wave in tree.waves.iter().rev() {
        let (below, done) = x.split_at_mut(span(wave).end);
        let (mut rest, offset) = (&mut below[span(wave).start..], span(wave).end);
        let items = wave
            .iter()
            .map(|&p| (p, rest.split_off_mut(..pieces[p].vector.len()).unwrap_or_default()));
        tree.run(team, items, |hands, p, x| {
            let piece = &pieces[p];
            if let Some((parent, places)) = &piece.parent {
                let above = &done[pieces[*parent].vector.start - offset..];
                x[piece.columns.len()..]
                    .iter_mut()
                    .zip(places)
                    .for_each(|(x, &place)| *x = above[place as usize]);
            }
            sweep(hands, (tree, piece), l, x, false)
        })?;
    }
    team.pass((n, z.len() / n), vector::GRAIN / W, [z], |rows, w, [z]| {
        z.iter_mut().zip(rows).for_each(|(z, i)| *z = x[tree.place[i]][w] * scale[i]);
        []
    });
    Ok(())
}

/// Substitutes with the supernodes of one piece, in its vector `x`.
fn sweep<F: Float, const W: usize>(
    hands: Hands,
    (tree, piece): (&Tree, &Piece),
    l: &[F],
    x: &mut [[f64; W]],
    forward: bool,
) -> Result<()> {
    let (supernodes, mut l) =
        (&tree.supernodes[piece.supernodes.clone()], &l[piece.values.clone()]);
    let substitute = if forward { substitution::forward } else { substitution::backward };
    if let [only] = supernodes {
        return substitute(hands, front(only), l, x);
    }
    let mut gathered =
        zeros::<f64>(W * supernodes.iter().map(|s| front(s).height).max().unwrap_or(0))?;
    for turn in 0..supernodes.len() {
        let supernode = &supernodes[if forward { turn } else { supernodes.len() - 1 - turn }];
        let (shape, later) = (front(supernode), &tree.rows[supernode.rows.clone()]);
        let block =
            if forward { l.split_off(..shape.len()) } else { l.split_off(l.len() - shape.len()..) };
        let first = supernode.columns.start as usize - piece.columns.start;
        let (own, gathered) =
            (first..first + shape.width, &mut gathered.as_chunks_mut::<W>().0[..shape.height]);
        gathered[..shape.width].copy_from_slice(&x[own.clone()]);
        gathered[shape.width..]
            .iter_mut()
            .zip(later)
            .for_each(|(to, &place)| *to = x[place as usize]);
        substitute(hands, shape, block.unwrap_or_default(), gathered)?;
        x[own].copy_from_slice(&gathered[..shape.width]);
        if forward {
            gathered[shape.width..]
                .iter()
                .zip(later)
                .for_each(|(&from, &place)| x[place as usize] = from);
        }
    }
    Ok(())
}
