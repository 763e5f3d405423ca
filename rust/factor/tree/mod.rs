//! The supernodes of a factor, cut into pieces that threads can take.
//!
//! A *piece* is a few neighbouring subtrees, or above them one supernode or a chain of small ones. It
//! works on a short vector of its own: its columns, then its *boundary*, the later rows that they reach.
//! A *wave* is the pieces of one height in their tree, which lie together in memory. The cut depends on the matrix alone.

mod cut;
mod directory;
mod update;

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::Result;
use crate::dense::small_front::SmallFront;
use crate::dense::substitution::CHUNK;
use crate::graph::NONE;
use crate::graph::fill::{FactorShape, Supernode, broken};
use crate::graph::ordering::numbers;
use crate::runtime::Team;
use crate::runtime::graph::{Region, TaskGraph, TaskList};
use crate::runtime::memory::{Found, Spares, collect, filled, reserve, zeros};
pub(super) use cut::{LARGEST_PIECE, LEAST_SHARED, front};
use cut::{LEAST_PIECE, cost, cut, work};
pub(super) use directory::Directory;
pub(super) use update::{Link, Update};

/// Where memory is short, so many pieces are finished together, and at most one in so many of all.
const NEIGHBOURS: usize = 12;
const FEW: usize = 8;

pub(super) struct Piece {
    pub supernodes: Range<usize>,
    pub columns: Range<usize>,
    pub boundary: Vec<u32>,
    /// The piece above it, and the place of each row of the boundary in that one's vector.
    pub parent: Option<(usize, Vec<u32>)>,
    pub children: Vec<usize>,
    /// Its numbers in the factor, which holds one wave after another.
    pub values: Range<usize>,
    /// Where its vector lies among those of all pieces.
    pub vector: Range<usize>,
    pub cost: f64,
    /// The chunks that its updates need: those that it leaves, and two stacks for the others.
    pub room: [usize; 3],
}

impl Piece {
    /// Its room in numbers, with a chunk to spare in each part.
    pub fn lengths(&self) -> [usize; 3] {
        self.room.map(|chunks| CHUNK * (chunks + 1))
    }

    /// The numbers in its two stacks.
    pub fn stacks(&self) -> usize {
        self.lengths()[1..].iter().sum()
    }

    /// The row at a place in its vector.
    #[inline(always)]
    pub fn row(&self, place: u32) -> u32 {
        let later = (place as usize).checked_sub(self.columns.len());
        later.map_or(self.columns.start as u32 + place, |at| self.boundary[at])
    }

    /// The place of a row in its vector.
    #[inline(always)]
    pub fn place(&self, row: u32) -> Option<usize> {
        if (row as usize) < self.columns.end {
            return (row as usize).checked_sub(self.columns.start);
        }
        self.boundary.binary_search(&row).ok().map(|at| self.columns.len() + at)
    }
}

pub(super) struct Tree {
    /// The caller's number of each unknown, and the reverse.
    pub order: Vec<u32>,
    pub number: Vec<u32>,
    /// For each of the caller's unknowns, its place among the vectors of all pieces.
    pub place: Vec<usize>,
    pub supernodes: Vec<Supernode>,
    /// The later rows of each supernode, as places in the vector of its piece.
    pub rows: Vec<u32>,
    /// The same rows, as places in the front of the supernode's parent.
    pub above: Vec<u32>,
    pub links: Vec<Link>,
    /// The chunks of the largest small front, and the rows of the tallest front of all.
    pub square: usize,
    pub tallest: usize,
    pub pieces: Vec<Piece>,
    pub waves: Vec<Vec<usize>>,
    /// The forward substitution of each piece, and then the backward ones in the reverse order.
    pub substitution: TaskGraph,
    /// The piece of each of the forward ones.
    pub sequence: Vec<usize>,
    /// Whether it is one piece, to save work space.
    pub sequential: bool,
    pub entries: usize,
    pub work: f64,
    /// The cost of the pieces that the latest factorisation has finished. It is only for display.
    pub finished: AtomicU64,
    pub longest_row: usize,
    /// For the vectors of a solve, and for the rows of a front. Every factor of this shape shares them.
    pub spare: [Spares<Vec<f64>>; 2],
    /// Such vectors that are all zeros.
    pub zeros: Spares<Vec<f64>>,
    directory: Found<Directory>,
    /// The work space of factorisations that are written over an old factor, in its precision.
    pub renewal: Spares<Box<dyn Any + Send>>,
}

/// The children of `s` from the `first` supernode on, given the `links` from that one on.
#[inline(always)]
fn children_within(links: &[Link], first: usize, s: usize) -> impl Iterator<Item = usize> {
    let some = move |c: u32| (c != NONE && c as usize >= first).then_some(c as usize);
    std::iter::successors(some(links[s - first].child), move |&c| some(links[c - first].sibling))
}

/// The links without their rooms.
fn link(supernodes: &[Supernode]) -> Result<Vec<Link>> {
    let alone = Link { child: NONE, sibling: NONE, room: 0, at: 0, piece: 0 };
    let mut links = filled(supernodes.len(), alone)?;
    for (s, supernode) in supernodes.iter().enumerate() {
        match links.get_mut(supernode.parent as usize) {
            Some(parent) if supernode.parent as usize > s => {
                links[s].sibling = std::mem::replace(&mut parent.child, s as u32)
            }
            None if supernode.rows.is_empty() => {}
            _ => return Err(broken()),
        }
    }
    Ok(links)
}

/// One piece's own part of the arrays of a [`Tree`].
struct Wiring<'a> {
    supernodes: Range<usize>,
    cost: f64,
    links: &'a mut [Link],
    rows: &'a mut [u32],
    above: &'a mut [u32],
}

impl Wiring<'_> {
    /// Fills them in. Returns the piece, and the entries that it has in each row of its vector. `latest`
    /// holds, for each unknown, one more than the latest supernode that had it as a row, and which row.
    ///
    /// Proofs rely on each update reaching its rows, whatever found the shape, so that is checked here.
    fn connect(self, shape: &FactorShape, latest: &mut [[u32; 2]]) -> Result<(Piece, Vec<u32>)> {
        let own = self.supernodes;
        let members = &shape.supernodes[own.clone()];
        let columns = members[0].columns.start..members[members.len() - 1].columns.end;
        let offset = members[0].rows.start;
        let later = |supernode: &Supernode| &shape.rows[supernode.rows.clone()];
        let local =
            |supernode: &Supernode| supernode.rows.start - offset..supernode.rows.end - offset;
        let mut boundary = Vec::new();
        for root in members.iter().filter(|s| s.parent as usize >= own.end) {
            reserve(&mut boundary, root.rows.len())?;
            boundary.extend(later(root));
        }
        boundary.sort_unstable();
        boundary.dedup();

        for (&row, place) in boundary.iter().zip(columns.len() as u32..) {
            latest[row as usize] = [0, place];
        }
        let mut lengths = zeros::<u32>(columns.len() + boundary.len())?;
        for supernode in members {
            let width = supernode.columns.len() as u32;
            supernode.columns.clone().for_each(|j| lengths[(j - columns.start) as usize] += width);
            for (place, &row) in self.rows[local(supernode)].iter_mut().zip(later(supernode)) {
                let outer = latest[row as usize][1];
                *place = if row < columns.end { row.wrapping_sub(columns.start) } else { outer };
                *lengths.get_mut(*place as usize).ok_or_else(broken)? += width;
            }
        }

        let mut fits = true;
        let mut find_in = |parent: usize, children: &mut dyn Iterator<Item = usize>| {
            let front = &shape.supernodes[parent];
            for (row, k) in front.columns.clone().chain(later(front).iter().copied()).zip(0..) {
                latest[row as usize] = [parent as u32 + 1, k];
            }
            for child in children.map(|c| &shape.supernodes[c]) {
                for (above, &row) in self.above[local(child)].iter_mut().zip(later(child)) {
                    let [seen, k] = latest[row as usize];
                    fits &= seen == parent as u32 + 1;
                    *above = k;
                }
            }
        };
        for s in own.clone().filter(|&s| own.contains(&(self.links[s - own.start].child as usize)))
        {
            find_in(s, &mut children_within(self.links, own.start, s));
        }
        // All its roots have one parent.
        let parent = members[members.len() - 1].parent;
        if parent != NONE {
            let mut roots = own.clone().filter(|&s| shape.supernodes[s].parent as usize >= own.end);
            find_in(parent as usize, &mut roots);
        }
        let piece = Piece {
            columns: columns.start as usize..columns.end as usize,
            boundary,
            parent: None,
            children: Vec::new(),
            values: 0..members.iter().map(|s| front(s).len()).sum(),
            vector: 0..0,
            cost: self.cost,
            room: stack(members, self.links, own.start),
            supernodes: own,
        };
        fits.then_some((piece, lengths)).ok_or_else(broken)
    }
}

/// Gives the updates of one piece their places, and returns its room. Its `members` and their `links` start
/// at the `first` supernode.
fn stack(members: &[Supernode], links: &mut [Link], first: usize) -> [usize; 3] {
    for (k, member) in members.iter().enumerate().rev() {
        links[k].room = links.get(member.parent as usize - first).map_or(0, |up| 1 + up.room % 2);
    }
    let mut tops = [0; 3];
    let mut most = [0; 3];
    for (k, member) in members.iter().enumerate() {
        let room = usize::from(links[k].room);
        links[k].at = tops[room];
        tops[room] += Update::of(member, &links[k]).chunks();
        most[room] = most[room].max(tops[room]);
        for child in children_within(links, first, first + k).map(|c| &links[c - first]) {
            tops[usize::from(child.room)] = child.at;
        }
    }
    most
}

/// Each piece takes from the vectors of its children on the way up, and from its parent's on the way down.
fn substitution(pieces: &[Piece], sequence: &[usize]) -> TaskGraph {
    let vector = |p: usize| Region { block: 0, range: pieces[p].vector.clone() };
    let cost = |p: usize| pieces[p].values.len() as f64;
    let mut tasks = TaskList::default();
    for &p in sequence {
        tasks.push(
            [vector(p), Region::default()],
            pieces[p].children.iter().map(|&c| vector(c)),
            cost(p),
        );
    }
    for &p in sequence.iter().rev() {
        tasks.push(
            [vector(p), Region::default()],
            pieces[p].parent.iter().map(|parent| vector(parent.0)),
            cost(p),
        );
    }
    tasks.into_graph(pieces.len() > 1)
}

impl Tree {
    /// A `sequential` tree is one piece, whose large fronts are shared among the threads.
    pub fn new(team: &Team, shape: FactorShape, sequential: bool) -> Result<Self> {
        let n = shape.order.len();
        let supernodes = &shape.supernodes;
        let mut links = link(supernodes)?;
        let mut rows = zeros(shape.rows.len())?;
        let mut above = zeros(shape.rows.len())?;
        let whole = || Ok(vec![(0..supernodes.len(), supernodes.iter().map(cost).sum())]);
        let cuts = if sequential { whole() } else { cut(supernodes) }?;
        let mut unwired = Wiring {
            supernodes: 0..0,
            cost: 0.0,
            links: &mut links,
            rows: &mut rows,
            above: &mut above,
        };
        let wirings = cuts.into_iter().map(|(own, cost)| {
            let length = supernodes[own.end - 1].rows.end - supernodes[own.start].rows.start;
            Wiring {
                links: unwired.links.split_off_mut(..own.len()).unwrap_or_default(),
                rows: unwired.rows.split_off_mut(..length).unwrap_or_default(),
                above: unwired.above.split_off_mut(..length).unwrap_or_default(),
                supernodes: own,
                cost,
            }
        });
        let marks = Spares::new();
        let wired = team.each(wirings, |wiring| {
            marks.with(|| zeros(n), |latest| wiring.connect(&shape, latest))
        })?;
        let mut lengths = zeros::<u32>(n)?;
        for (piece, own) in &wired {
            let (inner, outer) = own.split_at(piece.columns.len());
            lengths[piece.columns.clone()].iter_mut().zip(inner).for_each(|(all, own)| *all += own);
            piece.boundary.iter().zip(outer).for_each(|(&row, own)| lengths[row as usize] += own);
        }
        let mut pieces = Vec::from_iter(wired.into_iter().map(|wired| wired.0));
        let FactorShape { order, supernodes, .. } = shape;
        let mut entries = 0;

        let (mut heights, mut waves) = (vec![0; pieces.len()], Vec::<Vec<usize>>::new());
        for p in 0..pieces.len() {
            let above = supernodes[pieces[p].supernodes.end - 1].parent as usize;
            let parent = pieces.partition_point(|piece| piece.supernodes.end <= above);
            if parent < pieces.len() {
                let mut places = collect(pieces[p].boundary.iter().copied())?;
                for row in &mut places {
                    *row = pieces[parent].place(*row).ok_or_else(broken)? as u32;
                }
                pieces[p].parent = Some((parent, places));
                let turn = pieces[parent].children.len() as u32;
                links[pieces[p].supernodes.clone()].iter_mut().for_each(|link| link.piece = turn);
                pieces[parent].children.push(p);
                heights[parent] = heights[parent].max(heights[p] + 1);
            }
            waves.resize(waves.len().max(heights[p] + 1), Vec::new());
            waves[heights[p]].push(p);
        }
        let (mut end, mut place) = (0, zeros(n)?);
        for wave in &mut waves {
            wave.sort_by(|&a, &b| pieces[b].cost.total_cmp(&pieces[a].cost));
            for &p in &*wave {
                let piece = &mut pieces[p];
                piece.vector = end..end + piece.columns.len() + piece.boundary.len();
                piece.columns.clone().zip(end..).for_each(|(j, at)| place[order[j] as usize] = at);
                piece.values = entries..entries + piece.values.len();
                (end, entries) = (piece.vector.end, piece.values.end);
            }
        }
        let (work, longest_row) =
            (supernodes.iter().map(work).sum(), lengths.into_iter().max().unwrap_or(0) as usize);
        let sequence = waves.concat();
        let shapes = || supernodes.iter().map(front);
        Ok(Self {
            substitution: substitution(&pieces, &sequence),
            sequence,
            number: numbers(&order, n)?,
            order,
            place,
            square: shapes().filter_map(SmallFront::new).map(SmallFront::room).max().unwrap_or(0),
            tallest: shapes().map(|shape| shape.height).max().unwrap_or(0),
            supernodes,
            rows,
            above,
            links,
            pieces,
            waves,
            sequential,
            entries,
            work,
            finished: AtomicU64::new(0),
            longest_row,
            spare: [Spares::new(), Spares::new()],
            zeros: Spares::new(),
            directory: Found::default(),
            renewal: Spares::new(),
        })
    }

    #[inline(always)]
    pub fn children(&self, s: usize) -> impl Iterator<Item = usize> {
        children_within(&self.links, 0, s)
    }

    pub fn directory(&self) -> Result<Arc<Directory>> {
        let pieces = self.pieces.iter().map(|piece| (piece.supernodes.clone(), piece.values.start));
        self.directory.or(|| Directory::new(&self.supernodes, pieces))
    }

    /// The shape that it was made from.
    pub fn shape(&self) -> Result<FactorShape> {
        let mut rows = zeros(self.rows.len())?;
        for piece in &self.pieces {
            for at in self.supernodes[piece.supernodes.clone()].iter().flat_map(|s| s.rows.clone())
            {
                rows[at] = piece.row(self.rows[at]);
            }
        }
        let order = collect(self.order.iter().copied())?;
        Ok(FactorShape { order, supernodes: collect(self.supernodes.iter().cloned())?, rows })
    }

    /// Whether no child of its parent comes before it.
    pub fn is_first_child(&self, s: usize) -> bool {
        self.links[s].sibling == NONE
    }

    /// Whether the factorisation is long enough to repay waking other threads.
    pub fn is_shared(&self) -> bool {
        self.pieces.iter().map(|piece| piece.cost).sum::<f64>() > LEAST_PIECE
    }

    /// Waves that finish a few neighbouring pieces before they go on, so that few updates wait.
    pub fn frugal_waves(&self) -> Vec<Vec<usize>> {
        let together = (self.pieces.len() / FEW).clamp(1, NEIGHBOURS);
        let own = |(height, wave): (usize, &Vec<usize>)| {
            Vec::from_iter(wave.iter().map(|&p| ((p / together, height), p)))
        };
        let mut all = Vec::from_iter(self.waves.iter().enumerate().flat_map(own));
        all.sort_by_key(|piece| piece.0);
        all.chunk_by(|a, b| a.0 == b.0).map(|wave| wave.iter().map(|it| it.1).collect()).collect()
    }
}
