//! The webhook's certificate: from an authority of its own, shared by all operators through a Secret, and renewed long before it ends.
//!
//! The chart makes the Secret empty, so the operator needs rights to that one alone. Two operators that both renew it
//! are told apart by its resource version.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PostParams};
use kube::{Api, Client};
use logboom_model::{Error, Result};
use serde_json::json;
use tokio_rustls::TlsAcceptor;

use crate::controller::{as_operator, failure};
use crate::manifests::keys::{CERTIFICATE, Files, KEY, TRUSTED};
use crate::manifests::names::OPERATOR;
use crate::pki::{self, Identity};

const SECRET: &str = "logboom-operator-webhook";
const AUTHORITY: &str = "authority.crt";
const RENEW_AT: &str = "renew-at";

const LIFETIME: SignedDuration = SignedDuration::from_hours(365 * 24);
const RENEW_AFTER: SignedDuration = SignedDuration::from_hours(240 * 24);

/// The certificate to serve, once the API server trusts it. It is made or renewed if need be.
pub(super) async fn current(client: &Client) -> Result<TlsAcceptor> {
    let secrets = Api::<Secret>::default_namespaced(client.clone());
    let mut secret = secrets.get(SECRET).await.map_err(|error| failure(format_args!("read Secret {SECRET}"), error))?;
    let (mut files, now) = (Files::from(&secret), Timestamp::now());
    if is_due(&files, now) {
        files = issue(&files, &format!("{OPERATOR}.{}.svc", client.default_namespace()), now)?;
        secret.data = Some(files.0.clone().into_iter().map(|(name, text)| (name, ByteString(text.into()))).collect());
        let parameters = PostParams { field_manager: Some(OPERATOR.into()), ..PostParams::default() };
        let written = secrets.replace(SECRET, &parameters, &secret).await;
        written.map_err(|error| failure(format_args!("write Secret {SECRET}"), error))?;
        tracing::info!("made a certificate for the webhook");
    }
    have_trusted(client, files.get(TRUSTED)).await?;
    acceptor(&files)
}

fn is_due(files: &Files, now: Timestamp) -> bool {
    let is_young = files.get(RENEW_AT).parse().is_ok_and(|renew_at: Timestamp| now < renew_at);
    !is_young || files.get(TRUSTED).is_empty() || acceptor(files).is_err()
}

fn issue(previous: &Files, host: &str, now: Timestamp) -> Result<Files> {
    let Identity { authority, certificate, key } = Identity::generate(host, now + LIFETIME)?;
    let files = [
        // Other operators may serve the last certificate for a little longer.
        (TRUSTED, [&authority, previous.get(AUTHORITY)].concat()),
        (AUTHORITY, authority),
        (CERTIFICATE, certificate),
        (KEY, key),
        (RENEW_AT, (now + RENEW_AFTER).to_string()),
    ];
    Ok(Files(files.map(|(name, text)| (name.to_owned(), text)).into()))
}

fn acceptor(files: &Files) -> Result<TlsAcceptor> {
    let config = pki::serving(files.get(CERTIFICATE), files.get(KEY));
    config.map(|config| Arc::new(config).into()).map_err(|error| Error::invalid(format!("Secret {SECRET}: {error}")))
}

async fn have_trusted(client: &Client, certificates: &str) -> Result<()> {
    let kind = GroupVersionKind::gvk("admissionregistration.k8s.io", "v1", "MutatingWebhookConfiguration");
    let api = Api::<DynamicObject>::all_with(client.clone(), &ApiResource::from_gvk(&kind));
    let live = api.get(OPERATOR).await.map_err(|error| failure("read the webhook's configuration", error))?;
    let (webhook, bundle) = (&live.data["webhooks"][0], BASE64_STANDARD.encode(certificates));
    if webhook["clientConfig"]["caBundle"] == *bundle {
        return Ok(());
    }
    let patch = json!({"webhooks": [{"name": webhook["name"], "clientConfig": {"caBundle": bundle}}]});
    let patched = api.patch(OPERATOR, &as_operator(), &Patch::Strategic(patch)).await;
    patched.map(drop).map_err(|error| failure("write the webhook's configuration", error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_is_renewed_when_it_is_old_or_spoilt_and_the_last_stays_trusted() {
        let now = Timestamp::now();
        assert!(is_due(&Files::default(), now));
        let first = issue(&Files::default(), "a.b.svc", now).unwrap();
        assert!(!is_due(&first, now + SignedDuration::from_hours(24)) && is_due(&first, now + RENEW_AFTER));

        let mut second = issue(&first, "a.b.svc", now + RENEW_AFTER).unwrap();
        assert_eq!(second.get(TRUSTED), [second.get(AUTHORITY), first.get(AUTHORITY)].concat());
        second.set(KEY, first.get(KEY));
        assert!(is_due(&second, now));
    }
}
