//! The client's side of HTTP: failures that quote the server, and NDJSON answers read row by row.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use reqwest::{Client, RequestBuilder, Response};
use serde::Deserialize;

/// A client that goes through no proxy. It has no timeout, because streams stay open.
pub fn client() -> Result<Client> {
    // When another crate of the build gives reqwest TLS, it needs a provider. Only the first call installs one.
    #[expect(deprecated, reason = "it is the provider that the product uses")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    Ok(Client::builder().no_proxy().build()?)
}

/// Sends a request. An answer other than 2xx is an error that quotes its status and body.
pub async fn success(request: RequestBuilder) -> Result<Response> {
    let response = request.send().await?;
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let place = format!("{}{}", response.url().authority(), response.url().path());
    bail!("{place} answered {status}: {}", response.text().await.unwrap_or_default().trim_end())
}

/// One row of `/api/v1/query` or `/api/v1/stream`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub struct Row {
    /// The line's stream.
    pub labels: BTreeMap<String, String>,
    /// Absent in heartbeats and notices.
    pub line: Option<String>,
    /// Where to continue after this row.
    pub cursor: Option<String>,
    error: Option<serde_json::Value>,
}

/// An NDJSON answer. Nothing is read from the connection until a row is asked for.
#[derive(Debug)]
pub struct Rows {
    response: Response,
    buffer: Vec<u8>,
    consumed: usize,
}

impl Rows {
    /// Sends a request, and waits for the head of a 2xx answer.
    pub async fn open(request: RequestBuilder) -> Result<Self> {
        Ok(Self { response: success(request).await?, buffer: Vec::new(), consumed: 0 })
    }

    /// The next row, or none at the end. An answer that breaks off is an error. Cancelling loses nothing.
    pub async fn next(&mut self) -> Result<Option<Row>> {
        loop {
            let rest = &self.buffer[self.consumed..];
            if let Some(length) = rest.iter().position(|&byte| byte == b'\n') {
                self.consumed += length + 1;
                return parse_row(&rest[..length]).map(Some);
            }
            self.buffer.drain(..std::mem::take(&mut self.consumed));
            let Some(chunk) = self.response.chunk().await? else {
                ensure!(self.buffer.is_empty(), "the answer ends in the middle of a row");
                return Ok(None);
            };
            self.buffer.extend_from_slice(&chunk);
        }
    }

    /// The lines of all remaining rows.
    pub async fn lines(mut self) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        while let Some(row) = self.next().await? {
            lines.extend(row.line);
        }
        Ok(lines)
    }
}

fn parse_row(text: &[u8]) -> Result<Row> {
    let row: Row = serde_json::from_slice(text).with_context(|| format!("not a row: {}", text.escape_ascii()))?;
    match &row.error {
        Some(error) => bail!("the answer broke off: {error}"),
        None => Ok(row),
    }
}
