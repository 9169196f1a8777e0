//! What waits for one receiver, oldest first. It is only in memory, and when it is full, the oldest is dropped.

use std::collections::VecDeque;

use logboom_host::Signal;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::wire::Parcel;

/// Compressed, so about a million samples.
const MAX_BYTES: i64 = 16 << 20;

type Named = [(&'static str, String); 1];

/// The metrics of all outboxes.
#[derive(Default)]
pub struct Meters {
    samples: Family<[(&'static str, String); 2], Counter>,
    failures: Family<Named, Counter>,
    queued_bytes: Family<Named, Gauge>,
}

impl Meters {
    pub fn register(registry: &mut Registry) -> Self {
        let (meters, registry) = (Self::default(), registry.sub_registry_with_prefix("logboom_remote_write"));
        registry.register("samples", "Samples that were sent, refused or dropped", meters.samples.clone());
        registry.register("failures", "Requests that failed, and are tried again", meters.failures.clone());
        registry.register("queued_bytes", "What waits for the receiver", meters.queued_bytes.clone());
        meters
    }

    /// An empty outbox for the receiver `name`.
    pub fn outbox(&self, name: &str) -> Outbox {
        let named = [("receiver", name.to_owned())];
        let samples =
            |outcome: &str| self.samples.get_or_create_owned(&[named[0].clone(), ("outcome", outcome.into())]);
        Outbox {
            parcels: Mutex::default(),
            filled: Signal::default(),
            sent: samples("sent"),
            refused: samples("refused"),
            dropped: samples("dropped"),
            failures: self.failures.get_or_create_owned(&named),
            bytes: self.queued_bytes.get_or_create_owned(&named),
        }
    }
}

pub struct Outbox {
    parcels: Mutex<VecDeque<Parcel>>,
    filled: Signal,
    /// Changed only while `parcels` is locked.
    bytes: Gauge,
    dropped: Counter,
    pub sent: Counter,
    pub refused: Counter,
    pub failures: Counter,
}

impl Outbox {
    pub fn put(&self, new: &[Parcel]) {
        let mut parcels = self.parcels.lock();
        parcels.extend(new.iter().cloned());
        self.bytes.inc_by(new.iter().map(size).sum());
        while let Some(oldest) = parcels.pop_front_if(|_| self.bytes.get() > MAX_BYTES) {
            self.bytes.dec_by(size(&oldest));
            self.dropped.inc_by(oldest.samples);
        }
        drop(parcels);
        self.filled.raise();
    }

    /// Waits for a parcel. It stays until it is [settled](Self::settle), so a sender may be replaced at any time.
    pub async fn oldest(&self) -> Parcel {
        self.filled.find(|| self.parcels.lock().front().cloned()).await
    }

    /// Takes `parcel` out, unless it has been dropped meanwhile, and counts its samples in `outcome`.
    pub fn settle(&self, parcel: &Parcel, outcome: &Counter) {
        let mut parcels = self.parcels.lock();
        if parcels.pop_front_if(|oldest| oldest == parcel).is_some() {
            self.bytes.dec_by(size(parcel));
            outcome.inc_by(parcel.samples);
        }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        for parcel in self.parcels.get_mut() {
            self.bytes.dec_by(size(parcel));
            self.dropped.inc_by(parcel.samples);
        }
    }
}

fn size(parcel: &Parcel) -> i64 {
    (size_of::<Parcel>() + parcel.body.len()) as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_outbox_drops_its_oldest_and_counts_every_sample_once() {
        let outbox = Meters::default().outbox("a");
        let [first, second, third] = [1, 2, 4].map(|samples| Parcel { body: vec![0; 6 << 20].into(), samples });
        outbox.put(&[first.clone(), second.clone()]);
        assert!(outbox.oldest().await == first);
        outbox.put(&[third]);
        outbox.settle(&first, &outbox.sent);
        assert!(outbox.oldest().await == second);
        outbox.settle(&second, &outbox.sent);

        let (sent, dropped, bytes) = (outbox.sent.clone(), outbox.dropped.clone(), outbox.bytes.clone());
        assert_eq!((sent.get(), dropped.get()), (2, 1));
        drop(outbox);
        assert_eq!((dropped.get(), bytes.get()), (5, 0));
    }
}
