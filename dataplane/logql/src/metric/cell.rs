//! What is remembered of one series in one bucket. Cells merge in any order.

use logboom_model::Timestamp;
use logboom_model::codec::{DecodeError, Put, Reader, Wire, ensure};

use super::RangeFunction;

#[derive(Debug, Clone, Copy)]
pub(super) struct Sample {
    pub time: Timestamp,
    pub value: f64,
}

impl Sample {
    /// By time, and ties by value, so that the order of arrival cannot show.
    pub(super) fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.time.cmp(&other.time).then(self.value.total_cmp(&other.value))
    }
}

/// Enough for a mean and a variance, without the cancellation that a sum of squares suffers.
#[derive(Debug, Clone, Copy)]
pub(super) struct Moments {
    count: f64,
    sum: f64,
    squared_deviations: f64,
}

impl Moments {
    pub(super) fn of(value: f64) -> Self {
        Self { count: 1.0, sum: value, squared_deviations: if value.is_finite() { 0.0 } else { f64::NAN } }
    }

    pub(super) fn merge(self, other: Self) -> Self {
        let count = self.count + other.count;
        let between = (self.mean() - other.mean()).powi(2) * self.count * other.count / count;
        let squared_deviations = self.squared_deviations + other.squared_deviations + between;
        Self { count, sum: self.sum + other.sum, squared_deviations }
    }

    pub(super) fn mean(self) -> f64 {
        self.sum / self.count
    }

    pub(super) fn variance(self) -> f64 {
        self.squared_deviations / self.count
    }
}

#[derive(Debug, Clone)]
pub(super) enum Cell {
    Sum(f64),
    Min(f64),
    Max(f64),
    Moments(Moments),
    First(Sample),
    Last(Sample),
    /// In any order, and at least one.
    Samples(Vec<Sample>),
}

impl Cell {
    #[inline]
    pub(super) fn new(function: RangeFunction, sample: Sample) -> Self {
        use RangeFunction as F;
        match function {
            F::Count | F::Rate | F::Bytes | F::BytesRate | F::Sum | F::Absent => Self::Sum(sample.value),
            F::Min => Self::Min(sample.value),
            F::Max => Self::Max(sample.value),
            F::Avg | F::Stdvar | F::Stddev => Self::Moments(Moments::of(sample.value)),
            F::First => Self::First(sample),
            F::Last => Self::Last(sample),
            F::Quantile | F::RateCounter => Self::Samples(vec![sample]),
        }
    }

    #[inline]
    pub(super) fn add(&mut self, sample: Sample) {
        match self {
            Self::Sum(sum) => *sum += sample.value,
            Self::Min(min) => *min = min.min(sample.value),
            Self::Max(max) => *max = max.max(sample.value),
            Self::Moments(moments) => *moments = moments.merge(Moments::of(sample.value)),
            Self::First(first) => *first = std::cmp::min_by(*first, sample, Sample::order),
            Self::Last(last) => *last = std::cmp::max_by(*last, sample, Sample::order),
            Self::Samples(samples) => samples.push(sample),
        }
    }

    pub(super) fn same_kind(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    /// Takes in a cell of the same kind.
    pub(super) fn merge(&mut self, other: &Self) {
        match *other {
            Self::Sum(value) | Self::Min(value) | Self::Max(value) => self.add(Sample { time: Timestamp(0), value }),
            Self::First(sample) | Self::Last(sample) => self.add(sample),
            Self::Samples(ref samples) => samples.iter().for_each(|sample| self.add(*sample)),
            Self::Moments(more) => {
                if let Self::Moments(moments) = self {
                    *moments = moments.merge(more);
                }
            }
        }
    }

    /// The samples, of a kind that keeps them all.
    #[inline]
    pub(super) fn samples(&self) -> &[Sample] {
        if let Self::Samples(samples) = self { samples } else { &[] }
    }
}

fn put_float(out: &mut Vec<u8>, value: f64) {
    // The low bytes of a count are zero, so with its bytes swapped it makes a short varint.
    out.put_varint(value.to_bits().swap_bytes());
}

fn read_float(input: &mut Reader<'_>) -> Result<f64, DecodeError> {
    Ok(f64::from_bits(input.varint()?.swap_bytes()))
}

impl Wire for Sample {
    fn put(&self, out: &mut Vec<u8>) {
        self.time.put(out);
        put_float(out, self.value);
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { time: Timestamp::read(input)?, value: read_float(input)? })
    }
}

impl Wire for Cell {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(match self {
            Self::Sum(_) => 0,
            Self::Min(_) => 1,
            Self::Max(_) => 2,
            Self::Moments(_) => 3,
            Self::First(_) => 4,
            Self::Last(_) => 5,
            Self::Samples(_) => 6,
        });
        match self {
            Self::Sum(value) | Self::Min(value) | Self::Max(value) => put_float(out, *value),
            Self::Moments(it) => [it.count, it.sum, it.squared_deviations].into_iter().for_each(|x| put_float(out, x)),
            Self::First(sample) | Self::Last(sample) => sample.put(out),
            Self::Samples(samples) => samples.put(out),
        }
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(match input.byte()? {
            0 => Self::Sum(read_float(input)?),
            1 => Self::Min(read_float(input)?),
            2 => Self::Max(read_float(input)?),
            3 => {
                let (count, sum) = (read_float(input)?, read_float(input)?);
                Self::Moments(Moments { count, sum, squared_deviations: read_float(input)? })
            }
            4 => Self::First(Sample::read(input)?),
            5 => Self::Last(Sample::read(input)?),
            6 => {
                let samples = Vec::read(input)?;
                ensure(!samples.is_empty(), "a bucket has no samples")?;
                Self::Samples(samples)
            }
            _ => return Err(DecodeError::Malformed("a bucket is of an unknown kind")),
        })
    }
}
