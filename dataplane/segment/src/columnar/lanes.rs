//! The numbers of one column, unpacked, and the way to each row's.

use logboom_model::codec::{DecodeError, Reader, ensure};

use super::MAX_LINE_BYTES;
use super::pattern::{LANES, Plans, fill};
use crate::numbers;
use crate::packing::Unpacker;

/// One for each lane.
type Counts = [u32; LANES];

#[derive(Default)]
pub(super) struct Numbers {
    lanes: [Vec<u64>; LANES],
    plans: Plans,
    /// How many numbers each pattern takes, and last, those of a row that lacks the column.
    taken: Vec<Counts>,
    most_taken: Counts,
    /// Every row has one number in each lane that has any, so a row's place is its own number.
    is_aligned: bool,
    /// Otherwise: the row that was last sought, and where its numbers start.
    row: usize,
    places: Counts,
}

impl Numbers {
    pub fn load<'a>(
        &mut self,
        stored: &[u8],
        patterns: impl Iterator<Item = &'a [u8]>,
        rows: usize,
        unpacker: &mut Unpacker,
    ) -> Result<(), DecodeError> {
        self.lanes.iter_mut().for_each(Vec::clear);
        let (mut input, mut total) = (Reader::new(stored), 0);
        while !input.rest().is_empty() {
            let (lane, count) = (usize::from(input.byte()?), input.varint32()? as usize);
            total += count;
            ensure(lane < LANES && total <= MAX_LINE_BYTES, "a column has too many numbers")?;
            numbers::read(&mut input, count, unpacker, &mut self.lanes[lane])?;
        }

        self.plans.clear();
        self.taken.clear();
        for (id, pattern) in patterns.enumerate() {
            self.plans.push(pattern);
            let mut taken = Counts::default();
            self.plans.get(id).iter().for_each(|span| taken[usize::from(span.lane)] += u32::from(span.ends_number()));
            self.taken.push(taken);
        }
        self.most_taken =
            self.taken.iter().fold(Counts::default(), |most, it| std::array::from_fn(|at| most[at].max(it[at])));
        self.taken.push(Counts::default());
        self.is_aligned =
            self.lanes.iter().zip(self.most_taken).all(|(lane, most)| most <= 1 && lane.len() == rows * most as usize);
        (self.row, self.places) = Default::default();
        Ok(())
    }

    pub fn memory_bytes(&self) -> usize {
        let numbers: usize = self.lanes.iter().map(Vec::capacity).sum();
        numbers * size_of::<u64>() + self.taken.capacity() * size_of::<Counts>()
    }

    pub fn most_in_a_row(&self, lane: usize) -> u32 {
        self.most_taken[lane]
    }

    /// Rows are asked for nearly in order, so the way from the last is short. `ids` are their patterns.
    #[inline]
    fn seek(&mut self, ids: &[u64], row: usize) -> Counts {
        if self.is_aligned {
            return [row as u32; LANES];
        }
        let add = |sum: Counts, id: &u64| std::array::from_fn(|at| sum[at].wrapping_add(self.taken[*id as usize][at]));
        if row >= self.row {
            self.places = ids[self.row..row].iter().fold(self.places, add);
        } else {
            let passed = ids[row..self.row].iter().fold(Counts::default(), add);
            self.places = std::array::from_fn(|at| self.places[at].wrapping_sub(passed[at]));
        }
        self.row = row;
        self.places
    }

    /// A lane that has any numbers, if it has one for each row.
    pub fn by_row(&self, lane: usize) -> Option<&[u64]> {
        self.is_aligned.then(|| &self.lanes[lane][..])
    }

    /// The first number that `row` has in `lane`, or 0.
    #[inline]
    pub fn first_in(&mut self, lane: usize, ids: &[u64], row: usize) -> u64 {
        if self.taken[ids[row] as usize][lane] == 0 {
            return 0;
        }
        let place = self.seek(ids, row)[lane] as usize;
        self.lanes[lane].get(place).copied().unwrap_or_default()
    }

    /// Appends the fragment of `row`, whose pattern is the first `length` bytes of `pattern`.
    #[inline]
    pub fn fill(&mut self, ids: &[u64], row: usize, pattern: &[u8], length: usize, out: &mut Vec<u8>) {
        let id = ids[row] as usize;
        let mut places = if self.plans.get(id).is_empty() { Counts::default() } else { self.seek(ids, row) };
        let next_in = |lane: usize| {
            places[lane] = places[lane].wrapping_add(1);
            self.lanes[lane].get((places[lane] as usize).wrapping_sub(1)).copied().unwrap_or_default()
        };
        fill(pattern, length, self.plans.get(id), next_in, out);
    }
}
