//! What greedy elimination takes the least of (Rothberg and Eisenstat, 1998).

/// The bits of a key that lie after the point of its logarithm. It then tells scores apart to 4%.
const FRACTION_BITS: u32 = 4;
/// It is added to each key, so that the logarithm of a weight can be taken away.
const OFFSET: u32 = 8 << FRACTION_BITS;

/// The fill that eliminating a variable would make, over a power of its weight. The fill is bounded by the
/// pairs of its neighbours, less those that its latest element has joined already.
#[derive(Clone, Copy)]
pub(super) struct Score {
    /// The power, in eighths.
    eighths: u32,
    /// The share of the joined pairs that is left out. With all of them, one element tends to grow a vertex
    /// at a time, which is slow.
    discount: f32,
}

impl Score {
    /// The best on average over meshes in two and three dimensions.
    pub const USUAL: Self = Self { eighths: 5, discount: 0.95 };
    /// Each of these is the best on some graphs. The last is the degree itself.
    pub const ALL: [Self; 4] = [
        Self::USUAL,
        Self { eighths: 7, discount: 1.0 },
        Self { eighths: 3, discount: 0.8 },
        Self { eighths: 0, discount: 0.0 },
    ];

    /// The logarithm of the score of a variable of this `weight` and `degree`, of which so much is in one
    /// `clique`. The bits of a floating-point number are near enough to a logarithm.
    #[inline(always)]
    pub fn key(self, weight: u32, degree: u32, clique: u32) -> u32 {
        const DROPPED_BITS: u32 = f32::MANTISSA_DIGITS - 1 - FRACTION_BITS;
        let logarithm = |x: f32| (x + 1.0).to_bits() - 1f32.to_bits();
        let pairs = (degree as f32).powi(2) - self.discount * (clique as f32).powi(2);
        let divisor = self.eighths * (logarithm(weight as f32) / 8);
        ((logarithm(pairs.max(0.0)) >> DROPPED_BITS) + OFFSET)
            .saturating_sub(divisor >> DROPPED_BITS)
    }
}
