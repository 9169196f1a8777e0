//! Turns the settings into a client of S3, Google Cloud Storage, Azure Blob Storage or a folder.
//!
//! Options come from the environment, then from `credentialsDir`, then from the settings; the last one wins.

use std::fs;
use std::path::PathBuf;
use std::str::FromStr;

use logboom_model::settings::ObjectStorage;
use logboom_model::{Error, Result};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};

use crate::client::describe;

/// Rides out a throttled or dropped request. Anything longer is for the caller to report.
const RETRIES: usize = 2;

/// The folder that stands for a bucket, if the settings name one.
pub(crate) fn folder(settings: &ObjectStorage) -> Option<PathBuf> {
    settings.location().filter(|(scheme, _)| *scheme == "file").map(|(_, folder)| folder.into())
}

pub(crate) fn open(settings: &ObjectStorage) -> Result<Box<dyn ObjectStore>> {
    if let Some(folder) = folder(settings) {
        let missing = |_| Error::unavailable(format!("there is no folder {}", folder.display()));
        let objects = LocalFileSystem::new_with_prefix(&folder).map_err(missing)?;
        return Ok(Box::new(objects.with_fsync(true)));
    }
    let (scheme, place) = settings.location().ok_or_else(|| Error::unavailable("objectStorage.url is not set"))?;
    let (name, prefix) = place.split_once('/').unwrap_or((place, ""));
    let prefix = Path::parse(prefix).map_err(|error| Error::invalid(format!("objectStorage.url: {error}")))?;
    // The HTTP client takes the process's provider. It fails only if there is one already.
    #[expect(deprecated, reason = "ring is the one provider that is built in")]
    let _ = rustls::crypto::ring::default_provider().install_default();

    let mut options = credentials(settings)?;
    if let Some(endpoint) = &settings.endpoint {
        let key = if scheme == "gs" { "base_url" } else { "endpoint" };
        options.push((key.into(), endpoint.trim_end_matches('/').into()));
        options.push(("allow_http".into(), endpoint.starts_with("http:").to_string()));
    }
    options.extend(settings.region.clone().map(|region| ("region".into(), region)));
    // The caller's own deadline, which is shorter, gives the better message.
    options.push(("timeout".into(), "1day".into()));
    let retry = RetryConfig { max_retries: RETRIES, retry_timeout: settings.timeout.0, ..RetryConfig::default() };
    let objects: object_store::Result<Box<dyn ObjectStore>> = match scheme {
        "s3" => {
            let builder = configure(AmazonS3Builder::from_env(), AmazonS3Builder::with_config, options);
            // Not every compatible service has the call that removes many objects at once.
            builder.with_disable_bulk_delete(true).with_bucket_name(name).with_retry(retry).build().map(boxed)
        }
        "gs" => {
            let builder =
                configure(GoogleCloudStorageBuilder::from_env(), GoogleCloudStorageBuilder::with_config, options);
            builder.with_bucket_name(name).with_retry(retry).build().map(boxed)
        }
        _ => {
            let builder = configure(MicrosoftAzureBuilder::from_env(), MicrosoftAzureBuilder::with_config, options);
            builder.with_container_name(name).with_retry(retry).build().map(boxed)
        }
    };
    Ok(boxed(PrefixStore::new(objects.map_err(describe)?, prefix)))
}

fn boxed(objects: impl ObjectStore) -> Box<dyn ObjectStore> {
    Box::new(objects)
}

/// Applies the options that this service knows. A Secret may hold others.
fn configure<B, K: FromStr>(builder: B, set: impl Fn(B, K, String) -> B, options: Vec<(String, String)>) -> B {
    let known = options.into_iter().filter_map(|(key, value)| Some((key.parse().ok()?, value)));
    known.fold(builder, |builder, (key, value)| set(builder, key, value))
}

/// The files of `credentialsDir`. It is an error if there are none, so that the machine's own identity never stands
/// in for credentials that failed to arrive.
fn credentials(settings: &ObjectStorage) -> Result<Vec<(String, String)>> {
    let Some(folder) = &settings.credentials_dir else { return Ok(Vec::new()) };
    let problem = |what: String| Error::unavailable(format!("objectStorage.credentialsDir {folder}: {what}"));
    let mut options = Vec::new();
    for entry in fs::read_dir(folder).map_err(|error| problem(error.to_string()))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_ascii_lowercase();
        if ["aws_", "azure_", "google_"].iter().any(|prefix| name.starts_with(prefix)) {
            let value = fs::read_to_string(entry.path()).map_err(|error| problem(format!("{name}: {error}")))?;
            options.push((name, value.trim().into()));
        }
    }
    if options.is_empty() {
        return Err(problem("no file is named AWS_*, AZURE_* or GOOGLE_*".into()));
    }
    options.sort();
    Ok(options)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOGLE_KEY: &str = r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;

    #[test]
    fn each_service_is_built_from_its_files_and_says_what_it_lacks() {
        let aws = [("AWS_ACCESS_KEY_ID", "id\n"), ("AWS_SECRET_ACCESS_KEY", "key"), ("notes", "")];
        let azure = [("AZURE_STORAGE_ACCOUNT_NAME", "account"), ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")];
        for (url, files, want) in [
            ("s3://logs/a/b", &aws[..], Ok("AmazonS3")),
            ("s3://logs", &aws[..1], Err("Missing SecretAccessKey")),
            ("s3://logs", &aws[2..], Err("no file is named AWS_*")),
            ("s3://logs/a//b", &aws, Err("objectStorage.url")),
            ("gs://logs", &[("GOOGLE_SERVICE_ACCOUNT_KEY", GOOGLE_KEY)], Ok("GoogleCloudStorage")),
            ("gs://logs", &[("GOOGLE_SERVICE_ACCOUNT_KEY", "{")], Err("Unable to decode service account")),
            ("az://logs/a", &azure, Ok("MicrosoftAzure")),
            ("az://logs", &azure[1..], Err("Account must be specified")),
        ] {
            let folder = tempfile::tempdir().unwrap();
            files.iter().for_each(|(name, value)| fs::write(folder.path().join(name), value).unwrap());
            let settings = ObjectStorage {
                url: Some(url.into()),
                endpoint: Some("http://127.0.0.1:1".into()),
                credentials_dir: Some(folder.path().display().to_string()),
                ..ObjectStorage::default()
            };
            match (open(&settings).map(|objects| format!("{objects:?}")), want) {
                (Ok(built), Ok(want)) => assert!(built.contains(want) && built.contains("127.0.0.1"), "{url}"),
                (Err(error), Err(want)) => assert!(error.message.contains(want), "{url}: {error}"),
                (built, want) => panic!("{url}: {:?} in place of {want:?}", built.map(drop)),
            }
        }
    }
}
