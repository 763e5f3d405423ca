//! The multifrontal factorisation (Duff and Reid; Liu).
//!
//! The *front* of a supernode is the dense matrix on its columns and their later rows. It is summed
//! from A and from its children's *updates*, its own columns are factorised, and what is left is its
//! own update. Every place that this reads or writes was fixed by the analysis.

use std::ops::{ControlFlow, Range};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::assembly::{Locator, Places};
use super::scaled::{Factorised, OTHER_PATTERN, RowSource, Scaled};
use super::tally::Tally;
use super::tree::{Piece, Tree, Update, front};
use super::work::FrontSpace;
use crate::Result;
use crate::dense::panels::{self, Float, Trapezoid};
use crate::dense::pivots::Pivots;
use crate::dense::small_front::Chunk;
use crate::dense::substitution::CHUNK;
use crate::error::require;
use crate::graph::fill::Supernode;
use crate::runtime::graph::{Access, Reads};
use crate::runtime::memory::{Spares, aligned, lock, push, zeros};
use crate::runtime::simd::prefetch;
use crate::runtime::trace::Load;
use crate::runtime::{Team, Threads, fused, vectorized};
use crate::sparse::RowSink;

/// Rows are added in runs if those are this long on average, and else one by one.
const LONG_RUN: usize = 6;

/// Entries of A that are asked for ahead of their turn. A front's rows lie all over the matrix.
const AHEAD: usize = 24;

/// The factor and the least entry of its diagonal. Each column is added to `tally`, and kept if there is
/// `room`: that of an old factor, or an empty one.
pub(super) fn factor<F: Float>(
    team: &Team,
    tree: &Tree,
    places: Option<&Places>,
    matrix: &Scaled,
    room: Option<Vec<F>>,
    mut tally: Option<&mut Tally>,
) -> Result<Factorised<(Vec<F>, f64)>> {
    let keep = room.is_some();
    let old = room.filter(|old| !old.is_empty());
    let used = old.is_some();
    let mut values = old.map_or_else(|| zeros(if keep { tree.entries + CHUNK } else { 0 }), Ok)?;
    // Factorisations that are written over an old factor hand their work space on.
    let old = used.then(|| tree.renewal.take()?.downcast().ok()).flatten();
    let mut work = old.map_or_else(|| FrontSpace::new(tree, keep).map(Box::new), Ok)?;
    let FrontSpace { squares, stacks, extra_space, schedule, tasks } = &mut *work;
    let counted = tally.is_some();
    let lookups = Spares::new();
    let done = Mutex::new(Vec::with_capacity(tree.pieces.len()));
    tree.finished.store(0, Relaxed);
    let perform = |task: usize, threads: Threads, access: Access<F>| {
        let piece = &tree.pieces[schedule.sequence[task]];
        let Access { writes: [columns, left], reads: inherited } = access;
        let mut tally = counted.then(|| Tally::new(piece.vector.len())).transpose()?;
        // Nothing has lain in the places of the first wave.
        let used = used || !keep || !piece.children.is_empty();
        let [_, even, odd] = piece.lengths();
        let lookup = lookups.take();
        let mut worker = Worker { threads, tree, places, lookup, piece, matrix, inherited, used };
        let outcome = squares.buffer(CHUNK * (tree.square + 1), |square| {
            stacks.buffer(even + odd, |stacks| {
                let (even, odd) = stacks.split_at_mut(even);
                let room = [left.as_chunks_mut().0, aligned(even), aligned(odd)];
                let outcome = worker.run(columns, aligned(square), room, &mut tally)?;
                // Earlier pieces may still need this square, and a failed pivot leaves it dirty.
                if outcome.is_err() {
                    square.fill(F::ZERO);
                }
                Ok(outcome)
            })
        })?;
        worker.lookup.into_iter().for_each(|lookup| lookups.give_back(lookup));
        tree.finished.fetch_add(piece.cost as u64, Relaxed);
        lock(&done).push((task, outcome, tally));
        Ok(if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    };
    let shared = (tree.sequential || tree.is_shared()).then_some(Load::Arithmetic);
    tasks.run(team, shared, [&mut values, extra_space], &perform)?;

    let mut done = std::mem::take(&mut *lock(&done));
    done.sort_unstable_by_key(|outcome| outcome.0);
    let mut least = f64::INFINITY;
    for (task, outcome, part) in done {
        match outcome {
            Ok(own) => least = least.min(own),
            Err(column) => return Ok(Err(tree.order[column] as usize)),
        }
        let piece = &tree.pieces[schedule.sequence[task]];
        if let (Some(whole), Some(part)) = (&mut tally, part) {
            whole.absorb(part, (0..piece.vector.len()).map(|at| piece.row(at as u32) as usize));
        }
    }
    if used {
        tree.renewal.give_back(work);
    }
    Ok(Ok((values, least)))
}

/// A child's update, with the place of each of its rows in the front.
struct Child<'a, F> {
    values: &'a [F],
    layout: Update,
    places: &'a [u32],
}

impl<F: Float> Child<'_, F> {
    /// For each row, the end of its run of consecutive places. Empty if the runs are short.
    fn runs(&self) -> Result<Vec<u32>> {
        let order = self.places.len();
        let places = self.places;
        if let Update::Thin { .. } = self.layout {
            return Ok(Vec::new());
        }
        let count = 1 + places.windows(2).filter(|pair| pair[0] + 1 != pair[1]).count();
        let mut ends = zeros(if order >= LONG_RUN * count { order } else { 0 })?;
        let mut end = order;
        for i in (0..ends.len()).rev() {
            end = if i + 1 < order && places[i] + 1 != places[i + 1] { i + 1 } else { end };
            ends[i] = end as u32;
        }
        Ok(ends)
    }

    /// Adds to a panel that holds `columns` of the front, each from row `columns.start` down.
    #[inline(always)]
    fn add_to(&self, columns: Range<usize>, stride: usize, ends: &[u32], panel: &mut [F]) {
        let order = self.places.len();
        let top = columns.start;
        let first = if top == 0 { 0 } else { self.places.partition_point(|&p| (p as usize) < top) };
        for j in (first..order).take_while(|&j| (self.places[j] as usize) < columns.end) {
            let to = &mut panel[(self.places[j] as usize - top) * stride..][..stride];
            if let Update::Thin { rows, width } = self.layout {
                for (places, i) in self.places[j..].chunks(CHUNK).zip((j..).step_by(CHUNK)) {
                    let mut sums = [F::ZERO; CHUNK];
                    for (k, &sign) in self.values[rows * width..][..width].iter().enumerate() {
                        let l = &self.values[k * rows..];
                        let own = &l[i..i + CHUNK];
                        let factor = sign * l[j];
                        (0..CHUNK).for_each(|lane| sums[lane] += own[lane] * factor);
                    }
                    places
                        .iter()
                        .zip(sums)
                        .for_each(|(&place, sum)| to[place as usize - top] -= sum);
                }
                continue;
            }
            let from = &self.values[self.layout.column(j)..][..order - j];
            if ends.is_empty() {
                for (&value, &place) in from.iter().zip(&self.places[j..]) {
                    to[place as usize - top] += value;
                }
                continue;
            }
            let mut i = j;
            while i < order {
                let end = ends[i] as usize;
                let to = &mut to[self.places[i] as usize - top..][..end - i];
                to.iter_mut().zip(&from[i - j..end - j]).for_each(|(to, &value)| *to += value);
                i = end;
            }
        }
    }
}

struct Worker<'a, F> {
    threads: Threads<'a>,
    tree: &'a Tree,
    /// Given if they are kept. Otherwise those of a sparse matrix are looked up.
    places: Option<&'a Places<'a>>,
    lookup: Option<(Locator, RowSink<[u32; 2]>)>,
    piece: &'a Piece,
    matrix: &'a Scaled<'a>,
    /// What the pieces below it have left.
    inherited: Reads<'a, F>,
    /// Whether its block may hold something other than zeros.
    used: bool,
}

impl<F: Float> Worker<'_, F> {
    /// Factorises the piece into `block`, with the `room` that it asks for. `square` is all zeros, and
    /// is left so. Returns the least entry of the diagonal, or the column that failed.
    fn run(
        &mut self,
        mut block: &mut [F],
        square: &mut [Chunk<F>],
        [left, even, odd]: [&mut [Chunk<F>]; 3],
        tally: &mut Option<Tally>,
    ) -> Result<Factorised<f64>> {
        let tree = self.tree;
        let isa = self.threads.isa;
        let pivots = self.matrix.pivots();
        let mut least = f64::INFINITY;
        for s in self.piece.supernodes.clone() {
            self.threads.checkpoint_at(s)?;
            let (supernode, link) = (&tree.supernodes[s], &tree.links[s]);
            let shape = front(supernode);
            let columns = block.split_off_mut(..shape.len()).unwrap_or_default();
            let (out, below) = match link.room {
                0 => (&mut left[link.at..], &*even),
                1 => (&mut even[link.at..], &*odd),
                _ => (&mut odd[link.at..], &*even),
            };
            self.look_up(s)?;
            let children = tree.children(s).map(|c| {
                let (child, link) = (&tree.supernodes[c], &tree.links[c]);
                let room = match link.room {
                    0 => self.inherited.get(link.piece as usize),
                    _ => below.as_flattened(),
                };
                let values = &room[CHUNK * link.at..];
                let layout = Update::of(child, link);
                Child { values, layout, places: &tree.above[child.rows.clone()] }
            });
            let failed =
                match Update::of(supernode, link) {
                    _ if self.matrix.kept > 0 && s + 1 == tree.supernodes.len() => {
                        self.large(s, children, columns, None)?;
                        break;
                    }
                    Update::Small(small) => {
                        let stride = small.stride();
                        let flat = square.as_flattened_mut();
                        self.assemble(s, flat, |j| j * stride + j);
                        read(self.matrix, supernode, 0..shape.width, flat, |j| j * stride + j)?;
                        children.for_each(|child| child.add_to(0..shape.height, stride, &[], flat));
                        // Each arm is compiled for its own kind of pivot, and a factor with signs is in double precision.
                        match pivots {
                            Pivots::Signed if size_of::<F>() == 8 => fused!(isa, |fma| small
                                .factor(Pivots::Signed, fma, square, columns, out)),
                            _ => fused!(isa, |fma| small.factor(
                                Pivots::Positive,
                                fma,
                                square,
                                columns,
                                out
                            )),
                        }
                    }
                    Update::Large(_) => {
                        self.large(s, children, columns, Some(out.as_flattened_mut()))?
                    }
                    Update::Thin { rows, width } => {
                        if self.used {
                            columns.fill(F::ZERO);
                        }
                        self.assemble(s, columns, |j| shape.column(j).start);
                        let failed = panels::factor(Threads::alone(isa), pivots, shape, columns)?;
                        let passed = out.as_flattened_mut().chunks_exact_mut(rows);
                        for (out, column) in passed.zip(columns.chunks_exact(shape.height)) {
                            out.copy_from_slice(&column[width..]);
                        }
                        for (j, sign) in
                            out.as_flattened_mut()[rows * width..][..width].iter_mut().enumerate()
                        {
                            *sign = pivots.signed(F::of(1.0), columns[shape.column(j).start]);
                        }
                        failed
                    }
                };
            if let Some(failed) = failed {
                return Ok(Err(supernode.columns.start as usize + failed));
            }
            for root in (0..shape.width).map(|j| columns[shape.column(j).start].re()) {
                least = if root < least { root } else { least };
            }
            if let Some(tally) = tally {
                let first = supernode.columns.start as usize - self.piece.columns.start;
                tally.add_front(isa, shape, columns, first, &tree.rows[supernode.rows.clone()])?;
            }
        }
        Ok(Ok(least))
    }

    /// Finds the places of the entries of a sparse A in supernode `s`, unless they are kept.
    #[inline(always)]
    fn look_up(&mut self, s: usize) -> Result<()> {
        let (RowSource::Sparse(a), None) = (&self.matrix.rows, self.places) else { return Ok(()) };
        let (locator, found) = match &mut self.lookup {
            Some(lookup) => lookup,
            none => none.insert((Locator::new(self.tree)?, RowSink::new())),
        };
        let mut fits = true;
        found.fill(s..s + 1, |s, out| fits = locator.locate(self.tree, self.piece, a, s, out))?;
        require!(fits, "{OTHER_PATTERN}");
        Ok(())
    }

    /// Puts the entries of a sparse A into a front of zeros. Each column starts at its `diagonal`.
    #[inline(always)]
    fn assemble(&self, s: usize, front: &mut [F], diagonal: impl Fn(usize) -> usize) {
        let Scaled { rows, scale, shift, beta, signed, .. } = self.matrix;
        let columns = &self.tree.supernodes[s].columns;
        let looked_up = self.lookup.as_ref().map(|lookup| lookup.1.view(0));
        let places = self.places.map(|kept| (kept, s)).or(looked_up.as_ref().map(|own| (own, 0)));
        let (RowSource::Sparse(a), Some((places, s))) = (rows, places) else { return };
        let order = &self.tree.order[columns.start as usize..columns.end as usize];
        let others = &*a.columns;
        let values = &*a.values;
        let scale = *scale;
        let coming = &places.values[places.starts[s] as usize..];
        for (k, (row, [at, j])) in places.row(s).enumerate() {
            if let Some(&[soon, _]) = coming.get(k + AHEAD) {
                prefetch(others.as_ptr().wrapping_add(soon as usize));
                prefetch(values.as_ptr().wrapping_add(soon as usize));
            }
            let (at, j) = (at as usize, j as usize);
            let value = values[at] * scale[order[j] as usize] * scale[others[at] as usize];
            front[diagonal(j) + row - j] += F::of(value);
        }
        for (j, &old) in order
            .iter()
            .enumerate()
            .take_while(|_| *shift != 0.0 || *beta != 0.0 || signed.is_some())
        {
            front[diagonal(j)] -= F::of(self.matrix.less(old as usize));
        }
    }

    /// Factorises a large front in its place in the factor, and writes its update to `out`. Without that
    /// it only sums the front.
    fn large<'c>(
        &self,
        s: usize,
        children: impl Iterator<Item = Child<'c, F>>,
        columns: &mut [F],
        out: Option<&mut [F]>,
    ) -> Result<Option<usize>> {
        let threads = self.threads;
        let isa = self.threads.isa;
        let matrix = self.matrix;
        let shape = front(&self.tree.supernodes[s]);
        let mut all = Vec::new();
        for child in children {
            push(&mut all, (child.runs()?, child))?;
        }
        let add_children = |columns: Range<usize>, panel: &mut [F]| {
            let stride = panel.len() / columns.len();
            vectorized!(isa, || for (ends, child) in &all {
                child.add_to(columns.clone(), stride, ends, panel);
            })
        };
        threads.each(shape.panels_mut(columns, 0).filter(|_| self.used), |(_, panel)| {
            panel.fill(F::ZERO);
            Ok(())
        })?;
        self.assemble(s, columns, |j| shape.column(j).start);
        threads.each(shape.panels_mut(columns, 0), |(own, panel)| {
            let first = own.start;
            let stride = shape.height - own.start;
            read(matrix, &self.tree.supernodes[s], own.clone(), panel, |j| {
                (j - first) * (stride + 1)
            })?;
            add_children(own, panel);
            Ok(())
        })?;
        let Some(out) = out else { return Ok(None) };
        if let Some(failed) = panels::factor(threads, matrix.pivots(), shape, columns)? {
            return Ok(Some(failed));
        }
        let order = shape.height - shape.width;
        panels::update(threads, matrix.pivots(), shape, columns, out)?;
        threads.each(
            Trapezoid { height: order, width: order }.panels_mut(out, 0),
            |(own, panel)| {
                add_children(shape.width + own.start..shape.width + own.end, panel);
                Ok(())
            },
        )?;
        Ok(None)
    }
}

/// Puts some `columns` of the front of a `supernode` in their places, if A is dense.
fn read<F: Float>(
    matrix: &Scaled,
    supernode: &Supernode,
    columns: Range<usize>,
    front: &mut [F],
    diagonal: impl Fn(usize) -> usize,
) -> Result<()> {
    let Scaled { rows: RowSource::Dense(read), scale, .. } = matrix else { return Ok(()) };
    let mut row = zeros(scale.len())?;
    for own in columns {
        let j = supernode.columns.start as usize + own;
        read(j, &mut row[j..]);
        let column = &mut front[diagonal(own)..];
        let entries = row[j..].iter().zip(&scale[j..]);
        column.iter_mut().zip(entries).for_each(|(l, (a, s))| *l = F::of(a * scale[j] * s));
        column[0] -= F::of(matrix.less(j));
    }
    Ok(())
}
