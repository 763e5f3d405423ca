//! What a factor costs.

/// The most that is of any interest, or the least that an ordering has shown.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub entries: f64,
    pub work: f64,
    /// The entries of one dense front, which must be held even if the factor is not kept.
    pub front: f64,
    /// The ordering's own work, in visits of an edge.
    pub effort: f64,
}

impl Cost {
    pub const ANY: Self = {
        let any = f64::INFINITY;
        Self { entries: any, work: any, front: any, effort: any }
    };

    pub fn exceeds(&self, most: &Self) -> bool {
        (self.entries > most.entries)
            | (self.work > most.work)
            | (self.front > most.front)
            | (self.effort > most.effort)
    }

    /// What two parts of one ordering show together. The cliques that they leave may be one and the same.
    pub(super) fn beside(&self, other: &Self) -> Self {
        Self {
            entries: self.entries.max(other.entries),
            work: self.work.max(other.work),
            front: self.front.max(other.front),
            effort: self.effort + other.effort,
        }
    }
}
