//! The shape of a factor: its supernodes, and the rows of each.

use std::ops::Range;

use super::elimination::{Elimination, Pivot};
use crate::graph::NONE;
use crate::graph::nodes::Groups;
use crate::graph::weighted::Graph;
use crate::runtime::memory::{collect, filled, push, reserve, zeros};
use crate::runtime::{Poll, Team, poll_at};
use crate::{Error, Result};

/// Two supernodes are merged if the zeros that this stores cost less than it saves. It saves a
/// front, which takes this many nanoseconds.
const FRONT_COST: f32 = 150.0;
/// It saves passing on each entry of the update.
const PASSING_COST: f32 = 0.6;
/// It costs the storing of each zero, and the reading of it in a few solves.
const ZERO_COST: f32 = 8.0;
/// It costs the arithmetic on each zero, for each row of the front.
const ZERO_ROW_COST: f32 = 0.04;
/// They are also merged while zeros are no more than this share of their entries.
const FEW_ZEROS: f32 = 0.02;
/// Subtrees with fewer vertices than this are not worth a task.
const LEAST_TASK: usize = 400;

/// Consecutive columns that are stored as one dense block.
#[derive(Clone)]
pub(crate) struct Supernode {
    pub columns: Range<u32>,
    /// Where its later rows are listed.
    pub rows: Range<usize>,
    pub parent: u32,
}

/// The shape of a factor, by unknowns. Each subtree is consecutive, with its root last.
pub(crate) struct FactorShape {
    /// The caller's number of each unknown.
    pub order: Vec<u32>,
    pub supernodes: Vec<Supernode>,
    pub rows: Vec<u32>,
}

pub(crate) fn broken() -> Error {
    Error::Invalid("the elimination tree does not fit the pattern".into())
}

/// A pivot with those that have been merged into it.
#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Merged {
    width: u32,
    vertices: u32,
    stored_zeros: f32,
    /// One more than its latest child, and than its parent's child before it. Zero stands for none.
    child: u32,
    sibling: u32,
    /// Whether it has itself been merged into its parent.
    absorbed: bool,
    /// The supernodes in its subtree, and the vertices.
    supernodes_beneath: u32,
    vertices_beneath: u32,
}

/// Merges pivots into their parents where that pays. One more stands at the end, above all roots.
fn amalgamate(pivots: &[Pivot]) -> Result<Vec<Merged>> {
    let mut merged = zeros::<Merged>(pivots.len() + 1)?;
    let mut start = 0;
    for (p, pivot) in pivots.iter().enumerate() {
        let vertices = pivot.end - std::mem::replace(&mut start, pivot.end);
        let mut own = Merged { width: pivot.width, vertices, ..merged[p] };
        own.supernodes_beneath += 1;
        own.vertices_beneath += vertices;
        // The latest child has the most rows as a rule, and so the fewest zeros to add.
        let mut next = own.child;
        while let Some(c) = (next as usize).checked_sub(1) {
            let child = &mut merged[c];
            let passed = pivots[c].below as f32;
            let height = own.width + pivot.below;
            let added = child.width as f32 * (height - pivots[c].below) as f32;
            let height = height as f32;
            let all = added + child.stored_zeros + own.stored_zeros;
            let width = (child.width + own.width) as f32;
            let cheap = all * (ZERO_COST + ZERO_ROW_COST * height)
                <= FRONT_COST + PASSING_COST * passed * passed / 2.0;
            let few = all <= FEW_ZEROS * width * (height + child.width as f32 - width / 2.0);
            child.absorbed = (added == 0.0) | cheap | few;
            let taken = u32::from(child.absorbed);
            own.width += taken * child.width;
            own.vertices += taken * child.vertices;
            own.supernodes_beneath -= taken;
            own.stored_zeros = if child.absorbed { all } else { own.stored_zeros };
            next = child.sibling;
        }
        let parent = &mut merged[pivots.len().min(pivot.parent as usize)];
        own.sibling = std::mem::replace(&mut parent.child, p as u32 + 1);
        parent.supernodes_beneath += own.supernodes_beneath;
        parent.vertices_beneath += own.vertices_beneath;
        merged[p] = own;
    }
    Ok(merged)
}

/// Where a supernode and its subtree lie.
#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Extent {
    /// The first supernode of the subtree.
    first: u32,
    /// The places in the order at which the subtree's vertices start, and at which all end.
    start: u32,
    end: u32,
    width: u32,
    below: u32,
    parent: u32,
}

/// The supernodes in postorder.
struct Layout {
    extents: Vec<Extent>,
    /// The vertices in that order.
    vertices: Vec<u32>,
    /// The supernode of each vertex.
    home: Vec<u32>,
}

/// The room that a supernode has left while it is filled from its end.
#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Room {
    /// For its own vertices.
    own: u32,
    /// For the subtrees of its children.
    supernodes: u32,
    vertices: u32,
}

impl Layout {
    fn new(elimination: &Elimination) -> Result<Self> {
        let pivots = &elimination.pivots;
        let merged = amalgamate(pivots)?;
        let n = elimination.order.len();
        let count = merged[pivots.len()].supernodes_beneath;
        let mut extents = zeros::<Extent>(count as usize)?;
        let mut vertices = zeros(n)?;
        let mut home = zeros(n)?;
        let mut rooms = zeros::<Room>(count as usize + 1)?;
        let mut supernode_of = filled(pivots.len() + 1, count)?;
        rooms[count as usize] = Room { own: 0, supernodes: count, vertices: n as u32 };
        for (p, pivot) in pivots.iter().enumerate().rev() {
            let own = &merged[p];
            let above = supernode_of[pivots.len().min(pivot.parent as usize)];
            let mut s = above;
            if !own.absorbed {
                let room = &mut rooms[above as usize];
                s = room.supernodes - 1;
                let end = room.vertices;
                room.supernodes -= own.supernodes_beneath;
                room.vertices -= own.vertices_beneath;
                extents[s as usize] = Extent {
                    first: room.supernodes,
                    start: room.vertices,
                    end,
                    width: own.width,
                    below: pivot.below,
                    parent: if above == count { NONE } else { above },
                };
                rooms[s as usize] = Room { own: end, supernodes: s, vertices: end - own.vertices };
            }
            supernode_of[p] = s;
            let at = &mut rooms[s as usize].own;
            for &v in elimination.vertices(p).iter().rev() {
                *at -= 1;
                vertices[*at as usize] = v;
                home[v as usize] = s;
            }
        }
        Ok(Self { extents, vertices, home })
    }

    fn own_vertices(&self, s: usize) -> &[u32] {
        let start = s.checked_sub(1).map_or(0, |before| self.extents[before].end);
        &self.vertices[start as usize..self.extents[s].end as usize]
    }

    fn vertices_beneath(&self, s: usize) -> usize {
        (self.extents[s].end - self.extents[s].start) as usize
    }

    /// Runs of whole subtrees that together have at most so many vertices, from the last to the first.
    fn forests(&self, most: usize) -> Vec<Range<usize>> {
        let mut forests: Vec<Range<usize>> = Vec::new();
        let mut next = self.extents.len();
        while let Some(s) = next.checked_sub(1) {
            let Extent { first, start, .. } = self.extents[s];
            if self.vertices_beneath(s) > most {
                next = s;
                continue;
            }
            next = first as usize;
            let has_room = |last: &Range<usize>| {
                last.start == s + 1 && (self.extents[last.end - 1].end - start) as usize <= most
            };
            match forests.last_mut().filter(|last| has_room(last)) {
                Some(last) => last.start = next,
                None => forests.push(next..s + 1),
            }
        }
        forests
    }
}

/// A supernode while its rows are listed.
struct Path {
    /// The last vertex that reached it.
    last: u32,
    parent: u32,
    /// The place of its next row.
    at: usize,
}

/// Consecutive whole subtrees, with their lists of rows.
struct Forest<'a> {
    supernodes: Range<usize>,
    paths: &'a mut [Path],
    rows: &'a mut [u32],
}

impl Forest<'_> {
    /// Lists the rows of the supernodes that have more than `done` vertices beneath them. A row belongs
    /// to each supernode on the paths from its entries up to its own, so each list rises.
    fn list_rows(
        self,
        graph: &Graph,
        layout: &Layout,
        supernodes: &[Supernode],
        done: usize,
        poll: Poll,
    ) -> Result<()> {
        let first = self.supernodes.start;
        let offset = supernodes[first].rows.start;
        let home = &layout.home[..];
        let mut lower = Vec::new();
        for s in self.supernodes.filter(|&s| layout.vertices_beneath(s) > done) {
            poll_at(poll, s)?;
            let mut row = supernodes[s].columns.start;
            let is_leaf = layout.extents[s].first as usize == s;
            for &v in if is_leaf { &[] } else { layout.own_vertices(s) } {
                let weight = graph.weights[v as usize];
                let around = graph.around(v as usize);
                if lower.len() <= around.len() {
                    lower = zeros(2 * around.len() + 1)?;
                }
                let mut count = 0;
                self.paths[s - first].last = v;
                for &u in around {
                    let own = (s as u32).min(home[u as usize]) as usize;
                    let path = self.paths.get_mut(own.wrapping_sub(first)).ok_or_else(broken)?;
                    lower[count] = own - first;
                    count += usize::from(std::mem::replace(&mut path.last, v) != v);
                }
                let mut k = 0;
                while k < count {
                    let path = &mut self.paths[lower[k]];
                    let at = path.at - offset;
                    path.at += weight as usize;
                    match self.rows.get_mut(at..at + weight as usize).ok_or_else(broken)? {
                        [only] => *only = row,
                        places => places.iter_mut().zip(row..).for_each(|(at, row)| *at = row),
                    }
                    let parent = (path.parent as usize).wrapping_sub(first);
                    let path = self.paths.get_mut(parent).ok_or_else(broken)?;
                    lower[k] = parent;
                    k += usize::from(std::mem::replace(&mut path.last, v) == v);
                }
                row += weight;
            }
        }
        Ok(())
    }
}

impl FactorShape {
    /// Gives so many last `columns` of the last supernode one of their own.
    pub fn split_root(&mut self, columns: usize) -> Result<()> {
        let count = self.supernodes.len() as u32;
        let root = self
            .supernodes
            .last_mut()
            .filter(|root| root.columns.len() >= columns)
            .ok_or_else(broken)?;
        let own = root.columns.end - columns as u32..root.columns.end;
        if own == root.columns {
            return Ok(());
        }
        let end = self.rows.len() + columns;
        *root = Supernode {
            columns: root.columns.start..own.start,
            rows: self.rows.len()..end,
            parent: count,
        };
        reserve(&mut self.rows, columns)?;
        self.rows.extend(own.clone());
        push(&mut self.supernodes, Supernode { columns: own, rows: end..end, parent: NONE })
    }

    /// That which an `elimination` of all vertices gives. Each vertex stands for one of the `groups`.
    pub fn new(
        team: &Team,
        graph: &Graph,
        groups: &Groups,
        elimination: &Elimination,
    ) -> Result<Self> {
        let layout = Layout::new(elimination)?;
        let mut column = 0;
        let mut length = 0;
        let supernodes = collect(layout.extents.iter().map(|own| {
            column += own.width;
            length += own.below as usize;
            let rows = length - own.below as usize..length;
            Supernode { columns: column - own.width..column, rows, parent: own.parent }
        }))?;
        let mut paths = collect(supernodes.iter().map(|own| Path {
            last: NONE,
            parent: own.parent,
            at: own.rows.start,
        }))?;
        let mut rows = zeros::<u32>(length)?;

        // Ever larger subtrees are listed at once. The lists do not depend on how they are shared out.
        let n = graph.len();
        let mut most =
            if team.threads() > 1 { (n / (4 * team.threads())).max(LEAST_TASK) } else { n };
        let mut done = 0;
        while done < n {
            let mut paths = &mut paths[..];
            let mut rows = &mut rows[..];
            let forests = layout.forests(most).into_iter().map(|own| Forest {
                paths: paths.split_off_mut(own.start..).unwrap_or_default(),
                rows: rows.split_off_mut(supernodes[own.start].rows.start..).unwrap_or_default(),
                supernodes: own,
            });
            team.each_polling(forests, |forest, poll| {
                forest.list_rows(graph, &layout, &supernodes, done, poll)
            })?;
            done = most;
            most *= 4;
        }
        if paths.iter().zip(&supernodes).any(|(path, own)| path.at != own.rows.end) {
            return Err(broken());
        }

        let mut order = Vec::new();
        reserve(&mut order, column as usize)?;
        for &v in &layout.vertices {
            match groups.members(v as usize) {
                &[only] => order.push(only),
                members => order.extend(members),
            }
        }
        Ok(Self { order, supernodes, rows })
    }
}
