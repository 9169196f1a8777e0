//! The settings of the bucket, and of deletion on request.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::settings;
use crate::{ByteSize, Error, Period, Result};

settings! {
    /// A bucket that keeps the stores' settled segments. See [Object storage](../object-storage.md).
    ObjectStorage {
        /// `s3://BUCKET/PREFIX`, `gs://BUCKET/PREFIX`, `az://CONTAINER/PREFIX` or `file:///FOLDER`. Without it, no
        /// bucket is used.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(length(max = 1024))]
        url: Option<String> = None,
        /// The `http://` or `https://` address of the service, if it is not the cloud's own.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(length(max = 1024))]
        endpoint: Option<String> = None,
        /// The region of an S3 bucket.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(length(max = 64))]
        region: Option<String> = None,
        /// A folder of files that stand for environment variables, such as `AWS_SECRET_ACCESS_KEY`: a mounted Secret.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(length(max = 1024))]
        credentials_dir: Option<String> = None,
        /// How long a line waits at most to be shipped. Large segments go at once.
        ship_after: Period = Period::secs(3600),
        /// Shipped lines older than this leave the stores' disks. They leave sooner when a disk fills.
        local_retention: Period = Period::secs(7 * 24 * 3600),
        /// The memory in which each store keeps what it has read from the bucket.
        cache_size: ByteSize = ByteSize::mib(64),
        /// How long one request that reads from the bucket may take. One that writes gets six times as long.
        timeout: Period = Period::secs(10),
        /// Serve what the bucket has, and never change it: for a cluster that shares another's bucket.
        read_only: bool = false,
    }
}

settings! {
    /// Deletion on request. See [Deleting lines](../deletion.md).
    Deletion {
        /// How long a request can be cancelled. Its lines are hidden at once, and erased after this.
        cancel_period: Period = Period::secs(600),
    }
}

impl ObjectStorage {
    /// The scheme of `url`, and what follows it.
    pub fn location(&self) -> Option<(&str, &str)> {
        self.url.as_deref()?.split_once("://")
    }

    pub(super) fn validate(&self) -> Result<()> {
        let scheme = self.location().map(|(scheme, _)| scheme);
        let is_bucket = self.location().is_some_and(|location| match location {
            ("file", folder) => folder.starts_with('/'),
            ("s3" | "gs" | "az", place) => !place.is_empty() && !place.starts_with('/') && !place.contains(['@', '?']),
            _ => false,
        });
        let is_web = |address: &String| matches!(address.split_once("://"), Some(("http" | "https", host)) if !host.is_empty() && !host.contains('@'));
        let needs_cloud = self.endpoint.is_some() || self.credentials_dir.is_some();
        let rules = [
            (
                self.url.is_none() || is_bucket,
                "url must be s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///FOLDER",
            ),
            (self.endpoint.iter().all(is_web), "endpoint must be an http:// or https:// address, with no password"),
            (
                !needs_cloud || matches!(scheme, Some("s3" | "gs" | "az")),
                "url must be an s3://, gs:// or az:// one, to use an endpoint or credentials",
            ),
            (self.region.is_none() || scheme == Some("s3"), "region is only for an s3:// url"),
            (!self.timeout.0.is_zero(), "timeout must be above 0"),
        ];
        let broken = rules.iter().find(|(holds, _)| !holds);
        broken.map_or(Ok(()), |(_, rule)| Err(Error::invalid(format!("objectStorage.{rule}"))))
    }
}

#[cfg(test)]
mod tests {
    use crate::Settings;

    #[test]
    fn a_bucket_that_cannot_work_is_refused_by_its_key() {
        for (text, want) in [
            ("url: 's3://logs/a/b', endpoint: 'http://127.0.0.1:1', region: eu", None),
            ("url: 'file:///var/logs', localRetention: 0s, shipAfter: 0s", None),
            ("url: logs", Some("url must be s3://")),
            ("url: 's3://'", Some("url must be s3://")),
            ("url: 's3://key:secret@logs'", Some("url must be s3://")),
            ("url: 'file://logs'", Some("url must be s3://")),
            ("url: 's3://logs', endpoint: 'minio:9000'", Some("endpoint must be")),
            ("endpoint: 'http://127.0.0.1:1'", Some("url must be an s3://")),
            ("url: 'gs://logs', region: eu", Some("region is only")),
        ] {
            match (Settings::parse(&format!("objectStorage: {{{text}}}")), want) {
                (Err(error), Some(want)) => assert!(error.message.contains(want), "{text}: {error}"),
                (parsed, want) => assert_eq!(parsed.is_ok(), want.is_none(), "{text}"),
            }
        }
    }
}
