//! How and where the update of a supernode is stored.

use super::cut::front;
use crate::dense::panels::Trapezoid;
use crate::dense::small_front::SmallFront;
use crate::dense::substitution::CHUNK;
use crate::graph::NONE;
use crate::graph::fill::Supernode;

/// A leaf's update is thin if it has at most so many columns, and at least so many later rows.
const THIN_WIDTH: usize = 8;
const THIN_ROWS: usize = 24;

/// A supernode's place among the others, and where its update is kept.
#[derive(Clone)]
pub(in crate::factor) struct Link {
    /// Its last child, and its parent's child before it.
    pub(super) child: u32,
    pub(super) sibling: u32,
    /// Which room of its piece holds its update, and from which chunk. The two stacks take the
    /// generations in turn, so that an update is written on one while its children lie on the other.
    pub room: u8,
    pub at: usize,
    /// Its piece, among the children of the piece above.
    pub piece: u32,
}

/// How an update is stored: as a lower triangle on the later rows of its supernode, unless it is thin.
#[derive(Clone, Copy)]
pub(in crate::factor) enum Update {
    Small(SmallFront),
    Large(Trapezoid),
    /// That of a narrow leaf is `−LLᵀ`, and only those rows of L are passed on, and then its signs. A supernode can have
    /// thousands of such children.
    Thin {
        rows: usize,
        width: usize,
    },
}

impl Update {
    #[inline(always)]
    pub fn of(supernode: &Supernode, link: &Link) -> Self {
        let (rows, width) = (supernode.rows.len(), supernode.columns.len());
        if link.child == NONE && width <= THIN_WIDTH && rows >= THIN_ROWS {
            return Self::Thin { rows, width };
        }
        let triangle = Trapezoid { height: rows, width: rows };
        SmallFront::new(front(supernode)).map_or(Self::Large(triangle), Self::Small)
    }

    pub(super) fn chunks(self) -> usize {
        match self {
            Self::Small(front) => front.update_len(),
            Self::Large(triangle) => triangle.len().div_ceil(CHUNK),
            Self::Thin { rows, width } => (rows * width + CHUNK).div_ceil(CHUNK),
        }
    }

    /// Where column `j` starts, at its diagonal.
    #[inline(always)]
    pub fn column(self, j: usize) -> usize {
        match self {
            Self::Small(front) => front.update_column(j),
            Self::Large(triangle) => triangle.column(j).start,
            Self::Thin { .. } => j,
        }
    }
}
