//! Sharing one destination's deliveries among several gateways.

/// A share of a destination's deliveries, which has a lease of its own. All events with one subject
/// are in the same partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Partition {
    index: u32,
    count: u32,
}

impl Partition {
    pub const WHOLE: Self = Self { index: 0, count: 1 };
    /// Each partition has a connection to its destination on every gateway, so there should be few.
    pub const MAX_COUNT: u32 = 32;

    pub fn all(count: u32) -> impl Iterator<Item = Self> {
        let count = count.clamp(1, Self::MAX_COUNT);
        (0..count).map(move |index| Self { index, count })
    }

    pub fn index(self) -> u32 {
        self.index
    }

    pub fn count(self) -> u32 {
        self.count
    }

    /// This partition's part of `total`. The parts of all partitions add up to it.
    pub fn share_of(self, total: usize) -> usize {
        (total + (self.count - 1 - self.index) as usize) / self.count as usize
    }
}
