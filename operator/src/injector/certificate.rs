//! The webhook's certificate: self-signed, shared by all operators through a Secret, and renewed long before it ends.
//!
//! The chart makes the Secret empty, so the operator needs rights to that one alone. Two operators that both renew it
//! are told apart by its resource version.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::tz::TimeZone;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams, PostParams};
use kube::{Api, Client};
use logboom_model::{Error, Result};
use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::json;
use tokio_rustls::TlsAcceptor;

use crate::controller::failure;
use crate::manifests::names::OPERATOR;

const SECRET: &str = "logboom-operator-webhook";
const CERTIFICATE: &str = "tls.crt";
const KEY: &str = "tls.key";
/// The certificate and the one before it, which other operators may serve for a little longer.
const TRUSTED: &str = "ca.crt";
const RENEW_AT: &str = "renew-at";

const LIFETIME: SignedDuration = SignedDuration::from_hours(365 * 24);
const RENEW_AFTER: SignedDuration = SignedDuration::from_hours(240 * 24);

type Files = BTreeMap<String, ByteString>;

/// The certificate to serve, once the API server trusts it. It is made or renewed if need be.
pub(super) async fn current(client: &Client) -> Result<TlsAcceptor> {
    let secrets = Api::<Secret>::default_namespaced(client.clone());
    let mut secret = secrets.get(SECRET).await.map_err(|error| failure(format_args!("read Secret {SECRET}"), error))?;
    let (mut files, now) = (secret.data.take().unwrap_or_default(), Timestamp::now());
    if is_due(&files, now) {
        files = issue(&files, &format!("{OPERATOR}.{}.svc", client.default_namespace()), now)?;
        secret.data = Some(files.clone());
        let as_operator = PostParams { field_manager: Some(OPERATOR.into()), ..PostParams::default() };
        let written = secrets.replace(SECRET, &as_operator, &secret).await;
        written.map_err(|error| failure(format_args!("write Secret {SECRET}"), error))?;
        tracing::info!("made a certificate for the webhook");
    }
    have_trusted(client, file(&files, TRUSTED)).await?;
    acceptor(&files)
}

fn file<'a>(files: &'a Files, name: &str) -> &'a [u8] {
    files.get(name).map_or(&[], |file| &file.0)
}

fn is_due(files: &Files, now: Timestamp) -> bool {
    let renew_at = String::from_utf8_lossy(file(files, RENEW_AT)).parse::<Timestamp>();
    !renew_at.is_ok_and(|renew_at| now < renew_at) || file(files, TRUSTED).is_empty() || acceptor(files).is_err()
}

fn issue(previous: &Files, host: &str, now: Timestamp) -> Result<Files> {
    let broken = |error: rcgen::Error| Error::unavailable(format!("cannot make a certificate: {error}"));
    let key = KeyPair::generate().map_err(broken)?;
    let mut parameters = CertificateParams::new([host.to_owned()]).map_err(broken)?;
    let end = (now + LIFETIME).to_zoned(TimeZone::UTC);
    parameters.not_after = date_time_ymd(end.year().into(), end.month().unsigned_abs(), end.day().unsigned_abs());
    let certificate = parameters.self_signed(&key).map_err(broken)?.pem().into_bytes();
    let files = [
        (TRUSTED, [&certificate, file(previous, CERTIFICATE)].concat()),
        (CERTIFICATE, certificate),
        (KEY, key.serialize_pem().into_bytes()),
        (RENEW_AT, (now + RENEW_AFTER).to_string().into_bytes()),
    ];
    Ok(files.map(|(name, bytes)| (name.to_owned(), ByteString(bytes))).into())
}

#[expect(deprecated, reason = "ring is the one provider that is built in, since it needs only a C compiler")]
fn acceptor(files: &Files) -> Result<TlsAcceptor> {
    let load = || -> anyhow::Result<ServerConfig> {
        let certificate = CertificateDer::from_pem_slice(file(files, CERTIFICATE))?;
        let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let builder = builder.with_safe_default_protocol_versions()?.with_no_client_auth();
        Ok(builder.with_single_cert(vec![certificate], PrivateKeyDer::from_pem_slice(file(files, KEY))?)?)
    };
    load().map(|config| Arc::new(config).into()).map_err(|error| Error::invalid(format!("Secret {SECRET}: {error}")))
}

async fn have_trusted(client: &Client, certificates: &[u8]) -> Result<()> {
    let kind = GroupVersionKind::gvk("admissionregistration.k8s.io", "v1", "MutatingWebhookConfiguration");
    let api = Api::<DynamicObject>::all_with(client.clone(), &ApiResource::from_gvk(&kind));
    let live = api.get(OPERATOR).await.map_err(|error| failure("read the webhook's configuration", error))?;
    let (webhook, bundle) = (&live.data["webhooks"][0], BASE64_STANDARD.encode(certificates));
    if webhook["clientConfig"]["caBundle"] == *bundle {
        return Ok(());
    }
    let patch = json!({"webhooks": [{"name": webhook["name"], "clientConfig": {"caBundle": bundle}}]});
    let as_operator = PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() };
    let patched = api.patch(OPERATOR, &as_operator, &Patch::Strategic(patch)).await;
    patched.map(drop).map_err(|error| failure("write the webhook's configuration", error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_is_renewed_when_it_is_old_or_spoilt_and_the_last_stays_trusted() {
        let now = Timestamp::now();
        assert!(is_due(&Files::new(), now));
        let first = issue(&Files::new(), "a.b.svc", now).unwrap();
        assert!(!is_due(&first, now + SignedDuration::from_hours(24)) && is_due(&first, now + RENEW_AFTER));

        let mut second = issue(&first, "a.b.svc", now + RENEW_AFTER).unwrap();
        assert_eq!(file(&second, TRUSTED), [file(&second, CERTIFICATE), file(&first, CERTIFICATE)].concat());
        second.insert(KEY.into(), first[KEY].clone());
        assert!(is_due(&second, now));
    }
}
