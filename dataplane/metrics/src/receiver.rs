//! Empties an outbox into its receiver, one request at a time, since a series must arrive in order.
//!
//! Only an answer that blames the content drops a request. All else is tried again: a 401 or a 404 too, because a
//! token or a route can be mended.

use std::sync::Arc;

use http::{Request, header};
use logboom_host::{Host, Retrier};
use logboom_http::{Client, quote, read_secret, retry_after};
use logboom_model::Secret;
use logboom_model::settings::RemoteWrite;
use logboom_model::{Error, Result};

use crate::outbox::Outbox;
use crate::wire::Parcel;

const MAX_ANSWER_BYTES: usize = 1 << 20;

pub struct Receiver {
    host: Host,
    settings: RemoteWrite,
    /// Made anew after a failure, which reads its files again.
    client: Option<Client>,
}

impl Receiver {
    pub fn new(host: Host, settings: RemoteWrite) -> Self {
        Self { host, settings, client: None }
    }

    /// It never returns.
    pub async fn serve(mut self, outbox: Arc<Outbox>, mut retrier: Retrier) {
        loop {
            let parcel = outbox.oldest().await;
            match self.send(&parcel).await {
                Ok(None) => outbox.settle(&parcel, &outbox.sent),
                Ok(Some(reason)) => {
                    tracing::warn!(receiver = self.settings.name, parcel.samples, reason, "samples were refused");
                    outbox.settle(&parcel, &outbox.refused);
                }
                Err(error) => {
                    self.client = None;
                    outbox.failures.inc();
                    retrier.persist(&error.context(format!("receiver {}", self.settings.name))).await;
                    continue;
                }
            }
            retrier.reset();
        }
    }

    /// One try. It gives the reason if the parcel is refused for good.
    async fn send(&mut self, parcel: &Parcel) -> Result<Option<String>> {
        let (mut settings, query) = self.settings.client();
        let client = match &mut self.client {
            Some(client) => client,
            none => {
                for (name, file) in &self.settings.header_files {
                    settings.headers.insert(name.clone(), read_secret(file)?);
                }
                if let Some(file) = &self.settings.proxy_url_file {
                    settings.proxy_url = Some(Secret(read_secret(file)?));
                }
                none.insert(Client::new(self.host.clone(), &settings)?)
            }
        };
        let request = Request::post("/")
            .header(header::CONTENT_TYPE, "application/x-protobuf")
            .header(header::CONTENT_ENCODING, "snappy")
            .header("x-prometheus-remote-write-version", "0.1.0");
        let (body, timeout) = (parcel.body.clone(), settings.timeout.0);
        let answer = client.turn().exchange(request, query, body, timeout, MAX_ANSWER_BYTES).await?;
        match answer.status().as_u16() {
            200..300 => Ok(None),
            400 | 409 | 413 | 422 => Ok(Some(quote(&answer))),
            _ => Err(Error { retry_after: retry_after(&answer), ..Error::unavailable(quote(&answer)) }),
        }
    }
}
