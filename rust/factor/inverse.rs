//! The entries of the inverse on the pattern of the factor, by Takahashi's recurrence.
//!
//! It goes down the tree. A supernode takes the inverse on its later rows from its parent's front, and
//! completes its own: with `U = L₂₁L₁₁⁻¹`, `Z₂₁ = −Z₂₂U` and `Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − UᵀZ₂₁`.

use std::ops::Range;
use std::sync::Arc;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::tree::{Directory, LARGEST_PIECE, LEAST_SHARED, Piece, Tree, front};
use crate::Result;
use crate::dense::panels::{Float, PANEL, Trapezoid, strips, subtract};
use crate::dense::substitution::CHUNK;
use crate::runtime::memory::{Spares, push, zeros};
use crate::runtime::{Team, Threads, fused};

/// Columns that are completed together, by products.
const BLOCK: usize = 64;
/// Up to so many columns, or so many rows, are completed one by one.
const FEW_COLUMNS: usize = 2;
const FEW_ROWS: usize = 32;

/// The inverse on the rows of a front, as a whole square. Each column starts on a chunk.
struct Front {
    supernode: usize,
    values: Vec<f64>,
    stride: usize,
}

/// If `whole`, the inverse in the layout of the factor `l`. Otherwise its diagonal.
pub(super) fn entries<F: Float>(
    team: &Team,
    tree: &Tree,
    l: &[F],
    whole: bool,
) -> Result<Vec<f64>> {
    let own = |p: usize| if whole { &tree.pieces[p].values } else { &tree.pieces[p].columns };
    let mut order = Vec::from_iter(0..tree.pieces.len());
    order.sort_by_key(|&p| own(p).start);
    let mut out = zeros(order.last().map_or(0, |&p| own(p).end))?;
    let mut rest = &mut out[..];
    let mut parts = Vec::from_iter(order.iter().map(|_| None));
    order.into_iter().for_each(|p| parts[p] = rest.split_off_mut(..own(p).len()));
    let roots = (0..tree.pieces.len()).filter(|&p| tree.pieces[p].parent.is_none());
    let mut ready = Vec::from_iter(roots.map(|p| (p, None)));
    let spares = Spares::new();
    while !ready.is_empty() {
        // A front is held until its children are done, so few that have any are begun at once.
        let (mut batch, mut inner): (Vec<_>, Vec<_>) =
            ready.into_iter().partition(|item| tree.pieces[item.0].children.is_empty());
        batch.extend(inner.drain(inner.len().saturating_sub(team.threads())..));
        batch.sort_by(|a, b| tree.pieces[b.0].cost.total_cmp(&tree.pieces[a.0].cost));
        let items = batch.into_iter().map(|(p, above)| (p, (above, parts[p].take())));
        let done = run_pieces(tree, team, tree.is_shared(), items, |threads, p, (above, out)| {
            let (above, piece): (Option<Arc<Front>>, _) = (above, &tree.pieces[p]);
            let out = Wanted { out: out.unwrap_or_default(), whole };
            spares.with(
                || Ok(Vec::new()),
                |spare| {
                    descend(
                        threads,
                        tree,
                        piece,
                        &l[piece.values.clone()],
                        above.as_deref(),
                        out,
                        spare,
                    )
                },
            )
        })?;
        ready = inner;
        for (p, fronts) in done {
            let fronts = Vec::from_iter(fronts.into_iter().map(Arc::new));
            ready.extend(tree.pieces[p].children.iter().map(|&child| {
                let parent = tree.supernodes[tree.pieces[child].supernodes.end - 1].parent as usize;
                (child, fronts.iter().find(|front| front.supernode == parent).cloned())
            }));
        }
        team.checkpoint()?;
    }
    Ok(out)
}

/// Runs `task` for the pieces of one batch. Each of `items` has a piece's number first. A single
/// front that is too large a share of the batch gets the whole team, and the others one thread each.
/// Unless they are `shared`, the caller's thread takes them all.
fn run_pieces<I: Send, U: Send>(
    tree: &Tree,
    team: &Team,
    shared: bool,
    items: impl Iterator<Item = (usize, I)>,
    task: impl Fn(Threads, usize, I) -> Result<U> + Sync,
) -> Result<Vec<(usize, U)>> {
    let (isa, mut out) = (team.isa(), Vec::new());
    if !shared {
        return items.map(|(p, item)| Ok((p, task(Threads::alone(isa), p, item)?))).collect();
    }
    let mut items = Vec::from_iter(items);
    let mut total: f64 = items.iter().map(|item| tree.pieces[item.0].cost).sum();
    let large = |item: &mut (usize, I)| {
        let Piece { supernodes, cost, .. } = &tree.pieces[item.0];
        let large = supernodes.len() == 1
            && *cost > (0.6 * total / team.threads() as f64).clamp(LEAST_SHARED, LARGEST_PIECE);
        total -= if large { *cost } else { 0.0 };
        large
    };
    for (p, item) in items.extract_if(.., large).collect::<Vec<_>>() {
        out.push((p, task(Threads::of(team), p, item)?));
    }
    out.extend(team.each_in_turn(items.into_iter(), |(p, item), _| {
        Ok((p, task(Threads::alone(isa), p, item)?))
    })?);
    Ok(out)
}

/// Where one piece writes its entries of the inverse: the `whole` of them, or only the diagonal.
struct Wanted<'a> {
    out: &'a mut [f64],
    whole: bool,
}

/// Completes one piece, given the front `above` it. Returns those of its own that other pieces need.
fn descend<F: Float>(
    threads: Threads,
    tree: &Tree,
    piece: &Piece,
    mut l: &[F],
    above: Option<&Front>,
    wanted: Wanted,
    spare: &mut Vec<Vec<f64>>,
) -> Result<Vec<Front>> {
    let Wanted { mut out, whole } = wanted;
    // The fronts whose children are not all done, each above the next.
    let mut waiting = Vec::<Front>::new();
    let mut scratch = spare.pop().unwrap_or_default();
    for s in piece.supernodes.clone().rev() {
        let supernode = &tree.supernodes[s];
        let shape = front(&tree.supernodes[s]);
        let stride = shape.height.max(1).next_multiple_of(CHUNK);
        let mut own = Front { supernode: s, values: spare.pop().unwrap_or_default(), stride };
        let z = at_least(&mut own.values, stride * shape.height)?;
        let inside = piece.supernodes.contains(&(supernode.parent as usize));
        if let Some(parent) = if inside { waiting.last() } else { above } {
            gather(threads, parent, &tree.above[supernode.rows.clone()], shape.width, z, stride)?;
        }
        if inside && tree.is_first_child(s) {
            spare.extend(waiting.pop().map(|front| front.values));
        }
        let factor = l.split_off(l.len() - shape.len()..).unwrap_or_default();
        complete(threads, shape, factor, z, stride, &mut scratch)?;

        let length = if whole { shape.len() } else { shape.width };
        let kept = out.split_off_mut(out.len() - length..).unwrap_or_default();
        for (j, column) in z.chunks(stride).enumerate().take(shape.width) {
            match whole {
                true => kept[shape.column(j)].copy_from_slice(&column[j..shape.height]),
                false => kept[j] = column[j],
            }
        }
        match tree.children(s).next() {
            Some(_) => push(&mut waiting, own)?,
            None => spare.push(own.values),
        }
    }
    spare.push(scratch);
    Ok(waiting)
}

/// So many numbers, with arbitrary values.
fn at_least(buffer: &mut Vec<f64>, length: usize) -> Result<&mut [f64]> {
    if buffer.len() < length {
        drop(std::mem::take(buffer));
        *buffer = zeros(length)?;
    }
    Ok(&mut buffer[..length])
}

/// Copies the rows and columns at these `places` of the parent to those of `z` from `first` on.
fn gather(
    threads: Threads,
    parent: &Front,
    places: &[u32],
    first: usize,
    z: &mut [f64],
    stride: usize,
) -> Result<()> {
    let tasks = z[first * stride..].chunks_mut(BLOCK * stride).zip(places.chunks(BLOCK));
    threads.each(tasks, |(columns, own)| {
        for (to, &place) in columns.chunks_exact_mut(stride).zip(own) {
            let from = &parent.values[place as usize * parent.stride..][..parent.stride];
            to[first..].iter_mut().zip(places).for_each(|(to, &i)| *to = from[i as usize]);
        }
        Ok(())
    })
}

/// Fills the first rows and columns of `z`, given the rest.
fn complete<F: Float>(
    threads: Threads,
    shape: Trapezoid,
    l: &[F],
    z: &mut [f64],
    stride: usize,
    scratch: &mut Vec<f64>,
) -> Result<()> {
    if shape.width <= FEW_COLUMNS || shape.height <= FEW_ROWS {
        one_by_one(threads, shape, l, z, stride);
        return Ok(());
    }
    for first in (0..shape.width).step_by(BLOCK).rev() {
        let columns = first..shape.width.min(first + BLOCK);
        let z =
            MatMut::from_column_major_slice_with_stride_mut(z, shape.height, shape.height, stride);
        let rest = shape.height - first;
        let room = at_least(scratch, columns.len() * (2 * rest + columns.len()))?;
        block(threads, shape, l, columns, z.submatrix_mut(first, first, rest, rest), room)?;
    }
    Ok(())
}

/// Rows above the diagonal, and beyond the last, are worked on too, and never used.
fn one_by_one<F: Float>(threads: Threads, shape: Trapezoid, l: &[F], z: &mut [f64], stride: usize) {
    fused!(threads.isa, |fma| for j in (0..shape.width).rev() {
        let (own, later) = z[j * stride..].split_at_mut(stride);
        let (l, scale) = (&l[shape.column(j)][1..], 1.0 / l[shape.column(j).start].re());
        for (c, own) in own.as_chunks_mut::<CHUNK>().0.iter_mut().enumerate().skip((j + 1) / CHUNK)
        {
            let mut sums = [0.0; CHUNK];
            for (column, l) in later.chunks_exact(stride).zip(l) {
                sums = fma.less_each(sums, column.as_chunks::<CHUNK>().0[c], [l.re(); CHUNK]);
            }
            *own = sums.map(|sum| sum * scale);
        }
        let mut diagonal = scale;
        for ((column, &value), l) in later.chunks_exact_mut(stride).zip(&own[j + 1..]).zip(l) {
            (column[j], diagonal) = (value, fma.less(diagonal, value, l.re()));
        }
        own[j] = diagonal * scale;
    })
}

/// Fills the rows and columns of `z` that are these `columns` of the front, which come first.
fn block<F: Float>(
    threads: Threads,
    shape: Trapezoid,
    l: &[F],
    columns: Range<usize>,
    z: MatMut<f64>,
    room: &mut [f64],
) -> Result<()> {
    let width = columns.len();
    let height = z.nrows();
    let (own, room) = room.split_at_mut(width * height);
    for (k, (to, j)) in own.chunks_exact_mut(height).zip(columns).enumerate() {
        to[k..].iter_mut().zip(&l[shape.column(j)]).for_each(|(to, l)| *to = l.re());
    }
    // N is −L₁₁⁻¹.
    let (n, u) = room.split_at_mut(width * width);
    n.fill(0.0);
    fused!(threads.isa, |fma| for (j, x) in n.chunks_exact_mut(width).enumerate() {
        x[j] = -1.0;
        for k in j..width {
            let l = &own[k * height..][k..width];
            let solved = x[k] / own[k * height + k];
            x[k..].iter_mut().zip(l).for_each(|(x, &l)| *x = fma.less(*x, l, solved));
            x[k] = solved;
        }
    });
    let nt = MatRef::from_column_major_slice(n, width, width).transpose();
    let below = MatRef::from_column_major_slice(own, height, width).subrows(width, height - width);
    let u = &mut u[..width * (height - width)];
    let mut u = MatMut::from_column_major_slice_mut(u, height - width, width);
    threads.each(strips(u.rb_mut(), PANEL), |(first, strip)| {
        let rows = below.subrows(first, strip.nrows());
        subtract(strip, rows, nt, false, true)
    })?;

    let (mut z11, z12, mut z21, z22) = z.split_at_mut(width, width);
    let ut = u.rb().transpose();
    let z22 = z22.rb();
    let pairs = strips(z21.rb_mut(), PANEL / 2).zip(strips(z12.transpose_mut(), PANEL / 2));
    threads.each(pairs, |((first, mut strip), (_, mut mirror))| {
        let rows = z22.subrows(first, strip.nrows());
        subtract(strip.rb_mut(), rows, ut, false, true)?;
        mirror.copy_from(strip.rb());
        Ok(())
    })?;
    subtract(z11.rb_mut(), nt, nt, false, true)?;
    z11.rb_mut().col_iter_mut().for_each(|column| column.iter_mut().for_each(|z| *z = -*z));
    subtract(z11.rb_mut(), ut, z21.rb().transpose(), false, false)?;
    for j in 0..width {
        (j + 1..width).for_each(|i| z11[(j, i)] = z11[(i, j)]);
    }
    Ok(())
}

/// Finds entries in the layout of a factor.
pub(super) struct EntryFinder<'a> {
    tree: &'a Tree,
    directory: Arc<Directory>,
}

impl<'a> EntryFinder<'a> {
    pub fn new(tree: &'a Tree) -> Result<Self> {
        Ok(Self { tree, directory: tree.directory()? })
    }

    /// The place of the caller's entry `(i, j)` or of its partner, if the factor has one.
    #[inline]
    pub fn place(&self, i: usize, j: usize) -> Option<usize> {
        let tree = self.tree;
        let [i, j] = [i, j].map(|old| self.tree.number[old]);
        let row = i.max(j);
        let column = i.min(j);
        let s = self.directory.homes[column as usize] as usize;
        let supernode = &tree.supernodes[s];
        let listing = self.directory.listings[s];
        let (first, end) = (supernode.columns.start, supernode.columns.end);
        let mut below = (row.min(end) - column) as usize;
        if row >= end {
            let place = tree.pieces[listing.piece].place(row)? as u32;
            below += tree.rows[supernode.rows.clone()].binary_search(&place).ok()?;
        }
        Some(listing.start + front(supernode).column((column - first) as usize).start + below)
    }
}
