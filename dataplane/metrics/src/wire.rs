//! The requests of Prometheus remote write 1.0: protobuf, compressed as one snappy block.

use bytes::Bytes;
use logboom_model::{Labels, Timestamp};
use prost::Message;

/// As Prometheus sends them. Receivers bound a request's size.
const MAX_SAMPLES_PER_REQUEST: usize = 2000;

/// The label that holds a metric's name.
pub const NAME: &str = "__name__";

/// The one NaN that says that a series has ended.
pub const STALE: f64 = f64::from_bits(0x7ff0_0000_0000_0002);

#[derive(Clone, PartialEq, Message)]
struct WriteRequest {
    #[prost(message, repeated, tag = "1")]
    timeseries: Vec<TimeSeries>,
    #[prost(message, repeated, tag = "3")]
    metadata: Vec<Family>,
}

#[derive(Clone, PartialEq, Message)]
struct TimeSeries {
    #[prost(message, repeated, tag = "1")]
    labels: Vec<Label>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
}

#[derive(Clone, PartialEq, Message)]
struct Label {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Clone, PartialEq, Message)]
struct Sample {
    #[prost(double, tag = "1")]
    value: f64,
    #[prost(int64, tag = "2")]
    millis: i64,
}

/// What kind of metric a name stands for.
#[derive(Clone, PartialEq, Message)]
pub struct Family {
    #[prost(enumeration = "Kind", tag = "1")]
    pub kind: i32,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "4")]
    pub help: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, prost::Enumeration)]
pub enum Kind {
    Unknown = 0,
    Counter = 1,
    Gauge = 2,
    Histogram = 3,
}

/// One request's body.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parcel {
    pub body: Bytes,
    pub samples: u64,
}

/// The requests that carry the values of one moment. A receiver refuses a request whole, so moments are never mixed.
pub fn pack(time: Timestamp, values: &[(Labels, f64)], mut metadata: Vec<Family>) -> Vec<Parcel> {
    let series = |(labels, value): &(Labels, f64)| {
        let labels = labels.iter().filter(|(_, value)| !value.is_empty());
        TimeSeries {
            labels: labels.map(|(name, value)| Label { name: name.into(), value: value.into() }).collect(),
            samples: vec![Sample { value: *value, millis: time.0.div_euclid(1_000_000) }],
        }
    };
    let parcel = |values: &[(Labels, f64)]| {
        let request =
            WriteRequest { timeseries: values.iter().map(series).collect(), metadata: std::mem::take(&mut metadata) };
        let body = snap::raw::Encoder::new().compress_vec(&request.encode_to_vec());
        Parcel { body: body.expect("a query's result is far below 4 GiB").into(), samples: values.len() as u64 }
    };
    values.chunks(MAX_SAMPLES_PER_REQUEST).map(parcel).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_series_make_several_requests_without_empty_labels() {
        let values = vec![(Labels::from_iter([("b", "1"), ("empty", ""), (NAME, "a")]), STALE); 2001];
        let parcels = pack(Timestamp(1_500_000), &values, vec![Family::default()]);
        assert_eq!(parcels.iter().map(|parcel| parcel.samples).collect::<Vec<_>>(), [2000, 1]);
        let last = WriteRequest::decode(&*snap::raw::Decoder::new().decompress_vec(&parcels[1].body).unwrap()).unwrap();
        let TimeSeries { labels, samples } = &last.timeseries[0];
        assert_eq!(labels.iter().map(|label| &*label.name).collect::<Vec<_>>(), [NAME, "b"]);
        assert_eq!((samples[0].value.to_bits(), samples[0].millis, last.metadata.len()), (STALE.to_bits(), 1, 0));
    }
}
