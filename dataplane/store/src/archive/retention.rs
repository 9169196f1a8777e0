//! Keeps a new cluster from deleting an old one's lines because it was given a shorter retention by mistake.
//!
//! The bucket records the retention that it is kept by, and each store remembers the record that it last agreed with.
//! Only a store that agreed with the present record may shorten it. Any other removes nothing by age, and says why.

use std::collections::BTreeMap;

use logboom_cluster::Cluster;
use logboom_model::codec::{DecodeError, Put, Reader, Wire};
use logboom_model::settings::{Overrides, TenantRetention};
use logboom_model::{Code, Error, Result, Settings, Timestamp, yaml};

use super::names;
use crate::Store;
use crate::envelope::Envelope;

/// The record that this store last agreed with.
const FILE: &str = "retention";

const ENVELOPE: Envelope = Envelope { magic: b"LBRETAIN", version: 1, what: "the record of retention" };

/// Stands for the tenants that have no settings of their own.
const OTHERS: &str = "";

/// Retention by age, for each tenant.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Record(BTreeMap<String, TenantRetention>);

impl Record {
    pub fn of(Settings { retention, tenants, .. }: &Settings) -> Self {
        let own = tenants.iter().filter(|(_, overrides)| overrides.retention.is_some());
        let own = own.map(|(name, overrides)| (name.clone(), retention.with(overrides)));
        Self(own.chain([(OTHERS.into(), retention.with(&Overrides::default()))]).collect())
    }

    /// A tenant of which this may delete lines that `old` keeps, with the retention that `old` gives it.
    fn shortens<'a>(&'a self, old: &'a Self) -> Option<(&'a str, &'a TenantRetention)> {
        self.0.keys().chain(old.0.keys()).find_map(|tenant| {
            let [new, old] = [self, old].map(|record| record.0.get(tenant).or(record.0.get(OTHERS)));
            let (new, old) = new.zip(old)?;
            let keeps_all = new.period.is_none() && new.streams.iter().flatten().next().is_none();
            let lasts_as_long = new.period.is_none_or(|new| old.period.is_some_and(|old| new >= old));
            (!(keeps_all || (lasts_as_long && new.streams == old.streams))).then_some((&**tenant, old))
        })
    }
}

impl Wire for Record {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_prefixed(yaml::render(&self.0).expect("settings are plain data").as_bytes());
    }

    fn read(input: &mut Reader<'_>) -> Result<Self, DecodeError> {
        yaml::parse(input.text()?).map(Self).map_err(|_| DecodeError::Malformed("it is no retention"))
    }
}

/// Refuses the file of a later release. It is otherwise only compared, and so would let this one replace that record.
pub(super) async fn check_version(cluster: &Cluster) -> Result<()> {
    let disk = cluster.disk().clone();
    match cluster.host().io(move || disk.read(FILE)).await?.map(|bytes| ENVELOPE.open::<Record>(&bytes)) {
        Some(Err(later @ DecodeError::Version { .. })) => Err(later.into()),
        _ => Ok(()),
    }
}

impl Store {
    /// Whether this store may remove from the bucket what is past its retention.
    pub(crate) fn applies_retention(&self) -> bool {
        self.archive_writes() && self.archive.state.lock().retained_url == self.cluster.settings().object_storage.url
    }

    /// The moment by which the bucket's retention is reckoned. Unlike a store's own copy, an object is the only one.
    pub(super) fn bucket_now(&self) -> Timestamp {
        if self.applies_retention() { self.agreed_now() } else { Timestamp::MIN }
    }

    /// Records this store's retention in the bucket, or fails if it may not.
    pub(super) async fn agree_on_retention(&self, settings: &Settings) -> Result<()> {
        let (remote, own) = (&self.archive.remote, Record::of(settings));
        let recorded = match remote.size(names::RETENTION.into()).await {
            Err(error) if error.code == Code::NotFound => None,
            size => Some(remote.fetch(names::RETENTION.into(), size?).await?),
        };
        let (disk, sealed) = (self.cluster.disk().clone(), ENVELOPE.seal(&own));
        let agreed = self.host().io(move || disk.read(FILE)).await?;
        if let Some(recorded) = recorded.as_deref().filter(|recorded| agreed.as_deref() != Some(recorded)) {
            let old: Record = ENVELOPE.open(recorded).map_err(|error| Error::from(error).context(names::RETENTION))?;
            if let Some((tenant, old)) = own.shortens(&old) {
                self.archive.state.lock().retained_url = None;
                return Err(shortened(tenant, old));
            }
        }
        if recorded.as_deref() != Some(&sealed) {
            remote.write_small(names::RETENTION.into(), sealed.clone()).await?;
        }
        if agreed.as_ref() != Some(&sealed) {
            let disk = self.cluster.disk().clone();
            self.host().io(move || disk.replace(FILE, &sealed)).await?;
        }
        self.archive.state.lock().retained_url.clone_from(&settings.object_storage.url);
        Ok(())
    }
}

fn shortened(tenant: &str, old: &TenantRetention) -> Error {
    let whose = if tenant == OTHERS { "lines".into() } else { format!("the lines of tenant {tenant}") };
    let period = old.period.map_or("ever".into(), |period| period.to_string());
    Error::invalid(format!(
        "the bucket has kept {whose} for {period}, with {} rules for streams, and this cluster may not keep them as \
         long; nothing is removed by age until its retention is the same or longer, or the object `{}` is removed",
        old.streams.iter().flatten().count(),
        names::RETENTION
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_might_delete_more_is_shorter() {
        const RULE: &str = r#"retention: {streams: [{selector: '{a="b"}', period: 1d}]}"#;
        let (month, year) = ("retention: {period: 30d}", "retention: {period: 1y}");
        let audited = format!("{month}\ntenants: {{audit: {{{year}}}}}");
        for (old, new, want) in [
            (year, year, None),
            (month, year, None),
            (RULE, "", None),
            (&audited, year, None),
            (year, month, Some(OTHERS)),
            ("", year, Some(OTHERS)),
            ("", RULE, Some(OTHERS)),
            (&audited, month, Some("audit")),
        ] {
            let [old, new] = [old, new].map(|text| Record::of(&Settings::parse(text).unwrap()));
            assert_eq!(new.shortens(&old).map(|(tenant, _)| tenant), want, "{old:?} {new:?}");
            assert_eq!(Record::from_wire(&old.to_wire()), Ok(old));
        }
    }
}
