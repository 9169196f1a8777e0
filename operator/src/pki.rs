//! Keys, certificates and tokens: making them, and loading them for TLS.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use k8s_openapi::jiff::Timestamp;
use k8s_openapi::jiff::tz::TimeZone;
use logboom_model::{Error, Result};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
    KeyUsagePurpose, date_time_ymd,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

/// A certificate and its key, with the authority that signed it, all in PEM. The authority's key is thrown away, so it
/// can sign nothing else.
#[derive(Clone, Default)]
pub struct Identity {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

impl Identity {
    /// For both ends of connections to `host`, until the day of `end` begins.
    pub fn generate(host: &str, end: Timestamp) -> Result<Self> {
        let end = end.to_zoned(TimeZone::UTC);
        let end = date_time_ymd(end.year().into(), end.month().unsigned_abs(), end.day().unsigned_abs());
        // Two authorities that are trusted together have different names, so a certificate says which is its own.
        let name = format!("Logboom authority {:.8}", random_token()?);
        let generate = || {
            let mut authority = CertificateParams::default();
            (authority.is_ca, authority.not_after) = (IsCa::Ca(BasicConstraints::Constrained(0)), end);
            authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            authority.distinguished_name.push(DnType::CommonName, name);
            let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;

            let (mut own, key) = (CertificateParams::new([host.to_owned()])?, KeyPair::generate()?);
            own.not_after = end;
            own.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            own.distinguished_name.push(DnType::CommonName, "Logboom");
            let certificate = own.signed_by(&key, &authority)?.pem();
            Ok(Self { authority: authority.pem(), certificate, key: key.serialize_pem() })
        };
        generate().map_err(|error: rcgen::Error| Error::unavailable(format!("cannot make a certificate: {error}")))
    }
}

/// 192 random bits, as text that needs no quoting.
pub fn random_token() -> Result<String> {
    let mut bytes = [0; 24];
    provider().secure_random.fill(&mut bytes).map_err(|_| Error::unavailable("the machine gives no random numbers"))?;
    Ok(BASE64_URL_SAFE_NO_PAD.encode(bytes).replace('-', "_"))
}

/// Fails unless `key` is that of the first certificate of `chain`. No error quotes either.
pub fn serving(chain: &str, key: &str) -> anyhow::Result<ServerConfig> {
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| anyhow!("expected a private key in PEM"))?;
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_no_client_auth().with_single_cert(certificates(chain)?, key)?)
}

pub fn trusting(authorities: &str) -> anyhow::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    certificates(authorities)?.into_iter().try_for_each(|authority| roots.add(authority))?;
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

fn certificates(pem: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).context("expected a certificate in PEM")
}

#[expect(deprecated, reason = "ring is the one provider that is built in, since it needs only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
