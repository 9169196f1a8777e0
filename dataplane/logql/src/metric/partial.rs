//! What some of the entries add up to for one range aggregation: a cell for each series and bucket that has any.

use foldhash::fast::RandomState;
use indexmap::map::Entry;
use indexmap::{IndexMap, IndexSet};
use logboom_model::codec::{DecodeError, Put, Reader, Wire, ensure};
use logboom_model::{Code, Error, Labels, Metadata, Result};

use super::cell::{Cell, Sample};
use super::{Budget, RangeFunction};

/// An entry's hash and its slot in the table.
const INDEX_BYTES: usize = 2 * size_of::<usize>();

/// A cell's place: the index of a series, and the id of a bucket.
pub(super) type Place = (u32, u32);

/// The share of a range aggregation that one thread or node has computed.
#[derive(Debug, Clone, Default)]
pub struct Partial {
    /// Each is its labels by name, in the stored form of [`Metadata`].
    series: IndexSet<Box<[u8]>, RandomState>,
    /// All of one kind.
    cells: IndexMap<Place, Cell, RandomState>,
    bytes: usize,
}

impl Partial {
    /// Adds another share of the same range aggregation on the same grid.
    pub fn merge(&mut self, other: Self, budget: Budget) -> Result<()> {
        if self.cells.is_empty() {
            *self = other;
            return self.check(budget);
        }
        other.cells.values().take(1).try_for_each(|cell| self.check_kind(cell))?;
        let indices: Vec<u32> = other.series.iter().map(|key| self.series_index(key)).collect();
        for ((series, bucket), cell) in other.cells {
            self.insert((indices[series as usize], bucket), cell);
            self.check(budget)?;
        }
        Ok(())
    }

    /// Roughly the memory that it takes.
    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn check(&self, budget: Budget) -> Result<()> {
        budget.check(self.series.len(), self.bytes)
    }

    pub(super) fn check_kind(&self, expected: &Cell) -> Result<()> {
        if self.cells.first().is_some_and(|(_, cell)| !cell.same_kind(expected)) {
            return Err(Error::new(Code::Damaged, "a partial result belongs to another query"));
        }
        Ok(())
    }

    pub(super) fn series_index(&mut self, key: &[u8]) -> u32 {
        self.series.get_index_of(key).unwrap_or_else(|| {
            self.bytes += key.len() + size_of::<Box<[u8]>>() + INDEX_BYTES;
            self.series.insert_full(key.into()).0
        }) as u32
    }

    fn insert(&mut self, place: Place, cell: Cell) -> usize {
        self.bytes += size_of_val(cell.samples());
        let entry = self.cells.entry(place);
        let index = entry.index();
        match entry {
            Entry::Occupied(mut known) => known.get_mut().merge(&cell),
            Entry::Vacant(vacant) => {
                self.bytes += size_of::<(Place, Cell)>() + INDEX_BYTES;
                vacant.insert(cell);
            }
        }
        index
    }

    /// Adds a sample and gives the index of its cell. If that is `guess` or the next, no lookup is needed.
    #[inline]
    pub(super) fn add(&mut self, place: Place, guess: usize, function: RangeFunction, sample: Sample) -> usize {
        let guessed =
            [guess, guess + 1].into_iter().find(|at| self.cells.get_index(*at).is_some_and(|it| *it.0 == place));
        let Some(index) = guessed.or_else(|| self.cells.get_index_of(&place)) else {
            return self.insert(place, Cell::new(function, sample));
        };
        let cell = &mut self.cells[index];
        cell.add(sample);
        self.bytes += if cell.samples().is_empty() { 0 } else { size_of::<Sample>() };
        index
    }

    /// Each series with its cells, ordered by bucket.
    pub(super) fn into_series(self) -> impl Iterator<Item = (Labels, Vec<(u32, Cell)>)> {
        let mut cells = vec![Vec::new(); self.series.len()];
        for ((series, bucket), cell) in self.cells {
            cells[series as usize].push((bucket, cell));
        }
        self.series.into_iter().zip(cells).map(|(key, mut cells)| {
            cells.sort_unstable_by_key(|(bucket, _)| *bucket);
            (Metadata(&key).iter().collect(), cells)
        })
    }
}

impl Wire for Partial {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_len(self.series.len());
        self.series.iter().for_each(|key| out.put_prefixed(key));
        out.put_len(self.cells.len());
        for (&(series, bucket), cell) in &self.cells {
            out.put_varint(series.into());
            out.put_varint(bucket.into());
            cell.put(out);
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut partial = Self::default();
        for index in 0..input.count()? {
            ensure(partial.series_index(input.prefixed()?) as usize == index, "a series appears twice")?;
        }
        for _ in 0..input.count()? {
            let (series, bucket, cell) = (input.varint32()?, input.varint32()?, Cell::read(input)?);
            ensure((series as usize) < partial.series.len(), "a bucket belongs to no series")?;
            ensure(partial.check_kind(&cell).is_ok(), "buckets are of different kinds")?;
            partial.insert((series, bucket), cell);
        }
        Ok(partial)
    }
}
