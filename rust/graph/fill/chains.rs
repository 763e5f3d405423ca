//! The vertices that have one or two neighbours, which any good order eliminates first.
//!
//! Networks are largely made of them. Eliminating one only joins its neighbours by an edge, so that needs
//! no quotient graph (Ost, Schulz and Strash).

use super::elimination::{Elimination, Pivot};
use crate::Result;
use crate::graph::NONE;
use crate::graph::weighted::Graph;
use crate::runtime::Team;
use crate::runtime::memory::{collect, filled, reserve, zeros};
use crate::sparse::Sparse;

/// With a smaller share of such vertices, copying the rest of the graph costs more than it saves.
const WORTHWHILE: f64 = 0.15;

/// The neighbours of a vertex, as far as is needed to name the last two. One may count several times.
#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Neighbours {
    count: u32,
    sum: u32,
    squares: u64,
}

impl Neighbours {
    #[inline(always)]
    fn add(&mut self, v: u32) {
        self.count += 1;
        self.sum = self.sum.wrapping_add(v);
        self.squares = self.squares.wrapping_add(u64::from(v).pow(2));
    }

    #[inline(always)]
    fn remove(&mut self, v: u32) {
        self.count -= 1;
        self.sum = self.sum.wrapping_sub(v);
        self.squares = self.squares.wrapping_sub(u64::from(v).pow(2));
    }

    /// The two, from `(a − b)² = 2(a² + b²) − (a + b)²`.
    #[inline(always)]
    fn pair(&self) -> [u32; 2] {
        let square = 2 * self.squares - u64::from(self.sum).pow(2);
        let gap = ((square as i64 as f64).sqrt() + 0.5) as u32;
        [(self.sum - gap) / 2, (self.sum + gap) / 2]
    }
}

/// A graph with its trees and chains eliminated.
pub(super) struct Reduced {
    /// Those vertices, each with the neighbours that it had in the end. `NONE` stands for a missing one.
    eliminated: Vec<(u32, [u32; 2])>,
    pub core: Graph,
    /// The vertex of the whole that each of the core stands for.
    names: Vec<u32>,
}

impl Reduced {
    /// `None` if there is too little to eliminate.
    pub fn new(team: &Team, graph: &Graph) -> Result<Option<Self>> {
        let n = graph.len();
        let few = (0..n).filter(|&v| graph.span(v).len() <= 2).count();
        if few as f64 <= WORTHWHILE * n as f64 {
            return Ok(None);
        }
        let mut neighbours = team.tabulate(n, graph.grain(), |v| {
            let mut own = Neighbours { count: 0, sum: 0, squares: 0 };
            graph.around(v).iter().for_each(|&u| own.add(u));
            own
        })?;
        let mut eliminated = Vec::new();
        reserve(&mut eliminated, n)?;
        // Trees go first, since they fill nothing.
        for most in [1, 2] {
            let mut waiting = zeros::<u32>(n + 2)?;
            let mut tail = 0;
            for v in 0..n {
                waiting[tail] = v as u32;
                tail += usize::from(neighbours[v].count <= most);
            }
            let mut head = 0;
            while head < tail {
                team.checkpoint_at(head)?;
                let v = waiting[head];
                head += 1;
                let own = neighbours[v as usize];
                neighbours[v as usize].count = NONE;
                let [a, b] = match own.count {
                    0 => [NONE; 2],
                    1 => [own.sum, NONE],
                    _ => own.pair(),
                };
                eliminated.push((v, [a, if a == b { NONE } else { b }]));
                if b != NONE && a != b {
                    for (end, other) in [(a, b), (b, a)] {
                        neighbours[end as usize].remove(v);
                        neighbours[end as usize].add(other);
                    }
                } else if a != NONE {
                    let end = &mut neighbours[a as usize];
                    let before = end.count;
                    (0..own.count).for_each(|_| end.remove(v));
                    waiting[tail] = a;
                    tail += usize::from((before > most) & (end.count <= most));
                }
            }
        }
        let mut names = Vec::new();
        reserve(&mut names, n - eliminated.len())?;
        names.extend((0..n as u32).filter(|&v| neighbours[v as usize].count != NONE));
        let core = core(team, graph, &names, &eliminated)?;
        Ok(Some(Self { eliminated, core, names }))
    }

    /// The elimination of the whole `graph` that goes on as that of the `core` does.
    pub fn complete(&self, graph: &Graph, core: Elimination) -> Result<Elimination> {
        let core = core.renamed(&self.names);
        let first = self.eliminated.len();
        let mut pivot_of = zeros::<u32>(graph.len())?;
        self.eliminated.iter().zip(0..).for_each(|(own, k)| pivot_of[own.0 as usize] = k);
        for k in 0..core.pivots.len() {
            core.vertices(k).iter().for_each(|&v| pivot_of[v as usize] = (first + k) as u32);
        }
        let mut whole = Elimination::default();
        reserve(&mut whole.order, graph.len())?;
        reserve(&mut whole.pivots, first + core.pivots.len())?;
        whole.order.extend(self.eliminated.iter().map(|own| own.0));
        whole.pivots.extend(self.eliminated.iter().zip(1..).map(|(&(v, ends), end)| {
            let weights = ends.map(|u| *graph.weights.get(u as usize).unwrap_or(&0));
            let pivots = ends.map(|u| *pivot_of.get(u as usize).unwrap_or(&NONE));
            let width = graph.weights[v as usize];
            Pivot { end, width, below: weights[0] + weights[1], parent: pivots[0].min(pivots[1]) }
        }));
        whole.append(&core)?;
        Ok(whole)
    }
}

/// The graph on the vertices with these `names`, with an edge for each chain that was `eliminated`.
fn core(
    team: &Team,
    graph: &Graph,
    names: &[u32],
    eliminated: &[(u32, [u32; 2])],
) -> Result<Graph> {
    let count = names.len();
    let mut number = filled(graph.len(), NONE)?;
    names.iter().zip(0..).for_each(|(&v, new)| number[v as usize] = new);
    // The far end of each chain, in a linked list for each of its ends.
    let mut latest = filled(count, NONE)?;
    let mut chains = Vec::new();
    reserve(&mut chains, 2 * eliminated.len())?;
    for (_, ends) in eliminated {
        let [a, b] = ends.map(|v| *number.get(v as usize).unwrap_or(&NONE));
        if a.max(b) != NONE {
            for (end, other) in [(a, b), (b, a)] {
                let before = std::mem::replace(&mut latest[end as usize], chains.len() as u32);
                chains.push((other, before));
            }
        }
    }
    let unseen = || filled(count + 1, NONE);
    let rows = Sparse::<()>::build(team, (count, count), graph.grain(), unseen, |seen, v, out| {
        let mut is_new =
            |u: u32| std::mem::replace(&mut seen[count.min(u as usize)], v as u32) != v as u32;
        is_new(NONE);
        let around = graph.around(names[v] as usize).iter().map(|&u| number[u as usize]);
        out.extend(around.map(|u| (is_new(u), u as usize, ())));
        let mut next = latest[v];
        while let Some(&(other, before)) = chains.get(next as usize) {
            out.extend(std::iter::once((is_new(other), other as usize, ())));
            next = before;
        }
    })?;
    let weights = collect(names.iter().map(|&v| graph.weights[v as usize]))?;
    Ok(Graph { starts: rows.starts.into_owned(), adjacent: rows.columns.into_owned(), weights })
}
