//! The members' certificate, and how far they use it.
//!
//! Both change in steps, of which any two neighbours understand each other, and a step is taken only when every member
//! reports the last. A rotation trusts the next authority, then shows its certificate, then forgets the old one.

use std::collections::BTreeSet;

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use logboom_model::access::TlsReport;
use logboom_model::settings::access::TlsMode;

use crate::manifests::Cluster;
use crate::manifests::keys::{CERTIFICATE, Files, KEY, TRUSTED};
use crate::manifests::names::Seat;
use crate::observed::Observed;
use crate::pki::{self, Identity};

/// A year beyond the longest `rotateAfter`, so that members outlast an operator that is away.
pub const LIFETIME: SignedDuration = SignedDuration::from_hours(2 * 366 * 24);
/// A certificate ends at the start of its last day.
const MARGIN: SignedDuration = SignedDuration::from_hours(24);

const AUTHORITY: &str = "authority.crt";
/// When the certificate was made, and at which `rotation` of the spec.
const ISSUED_AT: &str = "issued-at";
const ROTATION: &str = "rotation";

/// The files of the certificate in use. Those of its successor have [`NEXT`] before their names.
const OWN: [&str; 5] = [AUTHORITY, CERTIFICATE, KEY, ISSUED_AT, ROTATION];
const NEXT: &str = "next-";

/// What members are to have.
pub(super) struct Authority {
    pub files: Files,
    pub mode: TlsMode,
    /// The step that this pass takes, for an event.
    pub step: Option<&'static str>,
    /// Members that have yet to take up the last one.
    pub behind: Vec<String>,
}

impl Authority {
    pub fn next(cluster: &Cluster, observed: &Observed, seats: &BTreeSet<Seat>) -> Self {
        let spec = &cluster.spec.tls.members;
        let (keys, now) = (&observed.keys, observed.spare.now);
        let wanted = if spec.enabled { TlsMode::Require } else { TlsMode::Accept };
        let mode = observed.tls_mode.unwrap_or(wanted);

        let digest = TlsReport::digest_of(keys.get(TRUSTED), keys.get(CERTIFICATE));
        let published = TlsReport { mode: Some(mode), digest: Some(digest) };
        let behind = seats.iter().filter(|seat| observed.tls.get(seat) != Some(&published));
        let behind: Vec<_> = behind.map(|seat| seat.member(&cluster.name)).collect();

        let fresh = issue(&observed.spare.identity, now, spec.rotation);
        let Some(own) = usable(keys, "", now) else {
            let step = (!keys.0.is_empty()).then_some("Replacing a certificate that is spoilt or has expired");
            return Self { files: assemble(&fresh, None, fresh.get(AUTHORITY)), mode, step, behind };
        };
        let (next, trusted) = (usable(keys, NEXT, now), keys.get(TRUSTED));
        let is_due = own.get(ROTATION) != spec.rotation.to_string()
            || age(&own, now).is_some_and(|age| age.unsigned_abs() >= spec.rotate_after.0);
        let both = |next: &Files| [own.get(AUTHORITY), next.get(AUTHORITY)].concat();
        let unchanged = assemble(&own, next.as_ref(), trusted);

        let (files, mode, step) = match &next {
            Some(next) if trusted != both(next) => (assemble(&own, Some(next), &both(next)), mode, None),
            None if !trusted.contains(own.get(AUTHORITY)) => (assemble(&own, None, own.get(AUTHORITY)), mode, None),
            _ if !behind.is_empty() => (unchanged, mode, None),
            Some(next) => (assemble(next, None, trusted), mode, Some("Members change to the new certificate")),
            None if trusted != own.get(AUTHORITY) => {
                (assemble(&own, None, own.get(AUTHORITY)), mode, Some("Members stop trusting the old authority"))
            }
            None if mode != wanted => {
                let (mode, step) = towards(mode, wanted);
                (unchanged, mode, Some(step))
            }
            None if is_due => {
                (assemble(&own, Some(&fresh), &both(&fresh)), mode, Some("Members begin to trust a new authority"))
            }
            None => (unchanged, mode, None),
        };
        Self { files, mode, step, behind }
    }

    /// Whether agents must soon trust an authority that they may not know yet.
    pub fn is_rotating(&self) -> bool {
        self.files.get(TRUSTED) != self.files.get(AUTHORITY)
    }
}

fn towards(mode: TlsMode, wanted: TlsMode) -> (TlsMode, &'static str) {
    match (mode, wanted) {
        (TlsMode::Accept, _) => (TlsMode::Use, "Members begin to call each other with mutual TLS"),
        (TlsMode::Require, _) => (TlsMode::Use, "Members begin to accept calls without TLS"),
        (TlsMode::Use, TlsMode::Require) => (wanted, "Members begin to require mutual TLS"),
        (TlsMode::Use, _) => (wanted, "Members stop calling each other with TLS"),
    }
}

fn issue(identity: &Identity, now: Timestamp, rotation: u32) -> Files {
    let Identity { authority, certificate, key } = identity.clone();
    let texts = [authority, certificate, key, now.to_string(), rotation.to_string()];
    Files(OWN.map(String::from).into_iter().zip(texts).collect())
}

fn age(certificate: &Files, now: Timestamp) -> Option<SignedDuration> {
    Some(now.duration_since(certificate.get(ISSUED_AT).parse().ok()?).max(SignedDuration::ZERO))
}

/// The certificate whose files begin with `prefix`, if members could work with it.
fn usable(keys: &Files, prefix: &str, now: Timestamp) -> Option<Files> {
    let files = Files(OWN.map(|name| (name.to_owned(), keys.get(&format!("{prefix}{name}")).to_owned())).into());
    let loads =
        pki::serving(files.get(CERTIFICATE), files.get(KEY)).is_ok() && pki::trusting(files.get(AUTHORITY)).is_ok();
    (loads && age(&files, now)? < LIFETIME - MARGIN).then_some(files)
}

fn assemble(own: &Files, next: Option<&Files>, trusted: &str) -> Files {
    let mut files = own.clone();
    files.0.extend(next.iter().flat_map(|next| &next.0).map(|(name, text)| (format!("{NEXT}{name}"), text.clone())));
    files.set(TRUSTED, trusted);
    files
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observed::Spare;
    use crate::plan::fixture::{Edit, cluster, seat, settled};

    /// Takes steps until none is left, and tells them. Each waits for its slowest member.
    fn steps(spec: &str, observed: &mut Observed) -> Vec<&'static str> {
        let (cluster, seats, mut steps) = (cluster(spec), observed.pods.keys().copied().collect(), Vec::new());
        loop {
            observed.spare = Spare::generate(observed.spare.now).unwrap();
            let Authority { files, mode, step, .. } = Authority::next(&cluster, observed, &seats);
            let Some(step) = step else { return steps };
            steps.push(step);

            let before = std::mem::replace(&mut observed.keys, files);
            let signer = |files: &Files| files.get(AUTHORITY).to_owned();
            assert!(before.get(TRUSTED).contains(&signer(&observed.keys)), "{step}");
            assert!(observed.keys.get(TRUSTED).contains(&signer(&before)), "{step}");
            assert!((mode as u8).abs_diff(observed.tls_mode.replace(mode).unwrap() as u8) <= 1, "{step}");

            let slowest = observed.tls[&seat("store-1")].clone();
            observed.take_up_keys();
            observed.tls.insert(seat("store-1"), slowest);
            let waiting = Authority::next(&cluster, observed, &seats);
            assert_eq!((&waiting.files, waiting.mode, waiting.step), (&observed.keys, mode, None));
            assert_eq!(waiting.behind, ["demo-store-1"]);
            observed.take_up_keys();
        }
    }

    #[test]
    fn an_authority_is_replaced_in_three_steps_when_it_is_old_or_on_request() {
        for (spec, days_later, want) in [("{}", 89, 0), ("{}", 90, 3), ("tls: {members: {rotation: 1}}", 0, 3)] {
            let mut observed = settled(&cluster("{}"));
            let old = observed.keys.get(AUTHORITY).to_owned();
            observed.spare.now += SignedDuration::from_hours(24 * days_later);
            assert_eq!(steps(spec, &mut observed).len(), want, "{spec} {days_later}");
            assert_eq!(observed.keys.get(TRUSTED).contains(&old), want == 0);
            assert!(!observed.keys.0.keys().any(|name| name.starts_with(NEXT)));
        }
    }

    #[test]
    fn mutual_tls_is_turned_on_and_off_in_two_steps() {
        let off = "tls: {members: {enabled: false}}";
        let mut observed = settled(&cluster(off));
        for (spec, want) in [("{}", TlsMode::Require), (off, TlsMode::Accept)] {
            assert_eq!((steps(spec, &mut observed).len(), observed.tls_mode), (2, Some(want)));
        }
    }

    #[test]
    fn what_members_cannot_work_with_is_replaced_without_waiting_for_them() {
        let cases: [Edit; 4] = [
            |it| it.keys = Files::default(),
            |it| it.keys.set(KEY, Spare::generate(it.spare.now).unwrap().identity.key),
            |it| it.keys.set(TRUSTED, "?"),
            |it| it.spare.now += LIFETIME,
        ];
        for spoil in cases {
            let mut observed = settled(&cluster("{}"));
            spoil(&mut observed);
            observed.tls.clear();
            let files = Authority::next(&cluster("{}"), &observed, &observed.pods.keys().copied().collect()).files;
            assert!(usable(&files, "", observed.spare.now).is_some() && files.get(TRUSTED) == files.get(AUTHORITY));
        }
    }
}
