//! What the Kubernetes API server says of a token: whose it is, and where that ServiceAccount may read pods' logs.
//!
//! An answer is used for `reviewInterval`. While the API server is away the last one stays, for a bounded time and
//! never past the token's own end, so that callers who were known go on working.

use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec};
use k8s_openapi::api::core::v1::Namespace;
use kube::config::Kubeconfig;
use kube::{Api, Client, Config};
use logboom_model::settings::access::ServiceAccounts;
use logboom_model::{Error, Namespaces, Result, Timestamp};
use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;

use super::gate::{Digest, digest};

/// Tokens, and readers, whose answers are kept. Beyond it, the least used are asked about again.
const MAX_REMEMBERED: usize = 32_768;

/// Reviews of unknown tokens that are under way, and access reviews for one reader.
const MAX_CALLS: usize = 16;

/// For all the calls behind one answer.
const REVIEW_TIMEOUT: Duration = Duration::from_secs(10);

/// How long an answer outlasts the API server, and how soon that is tried again.
const MAX_STALENESS: Duration = Duration::from_secs(3600);
const RETRY_PAUSE: Duration = Duration::from_secs(30);

/// Far above any ServiceAccount's token.
const MAX_TOKEN_BYTES: usize = 16 << 10;

const ACCOUNT_PREFIX: &str = "system:serviceaccount:";

/// A ServiceAccount, as the API server knows it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Account {
    pub user: String,
    pub namespace: String,
    uid: Option<String>,
    groups: Option<Vec<String>>,
}

/// What a JSON Web Token says of itself. It is believed only where that refuses the token.
#[derive(Deserialize)]
struct Claims {
    sub: String,
    /// One audience, or a list.
    #[serde(default)]
    aud: Value,
    /// In seconds since 1970.
    exp: Option<i64>,
}

impl Claims {
    fn of(token: &str) -> Option<Self> {
        let payload = token.split('.').nth(1).filter(|_| token.len() <= MAX_TOKEN_BYTES)?;
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
    }

    fn could_hold(&self, now: Timestamp) -> bool {
        self.sub.starts_with(ACCOUNT_PREFIX) && self.exp.is_none_or(|end| now.0 < end.saturating_mul(1_000_000_000))
    }

    fn names(&self, audience: &str) -> bool {
        self.aud == audience || self.aud.as_array().is_some_and(|list| list.iter().any(|named| named == audience))
    }
}

/// One process's line to the API server.
pub struct Reviews {
    /// With the file that it was made from.
    client: Mutex<Option<(Option<PathBuf>, Client)>>,
    first_reviews: Semaphore,
    /// By audience and token.
    accounts: Answers<(String, Digest), Option<Account>>,
    readable: Answers<Account, Namespaces>,
}

impl Default for Reviews {
    fn default() -> Self {
        let first_reviews = Semaphore::new(MAX_CALLS);
        Self { client: Mutex::default(), first_reviews, accounts: Answers::new(), readable: Answers::new() }
    }
}

impl Reviews {
    /// The ServiceAccount whose valid token this is, if any.
    pub async fn identify(&self, settings: &ServiceAccounts, token: &str, now: Timestamp) -> Result<Option<Account>> {
        // Anything else may be a mistyped secret of ours, which the API server need not see.
        let Some(claims) = Claims::of(token).filter(|claims| claims.could_hold(now)) else { return Ok(None) };
        let audience = Some(&settings.audience).filter(|ours| claims.names(ours));
        let asking = |last: Option<Option<Account>>| async move {
            // Anybody can fill the queue with made-up tokens, so one that was valid does not wait in it.
            let _turn = if last.flatten().is_some() { None } else { Some(self.first_reviews.acquire().await) };
            review_token(&self.client(settings).await?, token, audience).await
        };
        self.accounts.get((settings.audience.clone(), digest(token)), settings.review_interval.0, asking).await
    }

    /// The namespaces in which `account` may get `pods/log`.
    pub async fn readable(&self, settings: &ServiceAccounts, account: &Account) -> Result<Namespaces> {
        let asking = |_| async {
            let client = self.client(settings).await?;
            if may_read_logs(client.clone(), account.clone(), None).await?.0 {
                return Ok(Namespaces::default());
            }
            let all = Api::<Namespace>::all(client.clone()).list_metadata(&Default::default()).await;
            let names: Vec<_> = all.map_err(unanswered)?.into_iter().filter_map(|item| item.metadata.name).collect();
            let reviews = stream::iter(names).map(|name| may_read_logs(client.clone(), account.clone(), Some(name)));
            let verdicts: Vec<_> = reviews.buffer_unordered(MAX_CALLS).try_collect().await?;
            Ok(Namespaces::only(verdicts.into_iter().filter_map(|(allowed, name)| name.filter(|_| allowed))))
        };
        self.readable.get(account.clone(), settings.review_interval.0, asking).await
    }

    async fn client(&self, settings: &ServiceAccounts) -> Result<Client> {
        let mut made = self.client.lock().await;
        if let Some((_, client)) = made.as_ref().filter(|(file, _)| *file == settings.kubeconfig) {
            return Ok(client.clone());
        }
        let config = match &settings.kubeconfig {
            None => Config::incluster().map_err(unanswered)?,
            Some(file) => {
                // The parser's error could quote the file's credentials.
                let unfit = |_| unanswered(format_args!("{} is not a kubeconfig that can be read", file.display()));
                let file = Kubeconfig::read_from(file).map_err(unfit)?;
                Config::from_custom_kubeconfig(file, &Default::default()).await.map_err(unanswered)?
            }
        };
        Ok(made.insert((settings.kubeconfig.clone(), config.try_into().map_err(unanswered)?)).1.clone())
    }
}

/// Without an audience, the token must be for the API server itself.
async fn review_token(client: &Client, token: &str, audience: Option<&String>) -> Result<Option<Account>> {
    let spec = TokenReviewSpec { token: Some(token.into()), audiences: audience.map(|name| vec![name.clone()]) };
    let review = TokenReview { spec, ..TokenReview::default() };
    let review = Api::all(client.clone()).create(&Default::default(), &review).await.map_err(unanswered)?;
    let status = review.status.unwrap_or_default();
    let meant = audience.is_none_or(|ours| status.audiences.iter().flatten().any(|theirs| theirs == ours));
    Ok(status.user.filter(|_| status.authenticated == Some(true) && meant).and_then(|info| {
        let user = info.username?;
        let namespace = user.strip_prefix(ACCOUNT_PREFIX)?.split_once(':')?.0.into();
        Some(Account { user, namespace, uid: info.uid, groups: info.groups })
    }))
}

/// Whether it may in `namespace`, which comes back with the verdict, or else in all.
async fn may_read_logs(client: Client, account: Account, namespace: Option<String>) -> Result<(bool, Option<String>)> {
    let logs = ResourceAttributes {
        verb: Some("get".into()),
        resource: Some("pods".into()),
        subresource: Some("log".into()),
        namespace: namespace.clone(),
        ..ResourceAttributes::default()
    };
    let Account { user, uid, groups, .. } = account;
    let spec = SubjectAccessReviewSpec {
        user: Some(user),
        uid,
        groups,
        resource_attributes: Some(logs),
        ..Default::default()
    };
    let review = SubjectAccessReview { spec, ..SubjectAccessReview::default() };
    let review = Api::all(client).create(&Default::default(), &review).await.map_err(unanswered)?;
    Ok((review.status.is_some_and(|status| status.allowed), namespace))
}

fn unanswered(error: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("cannot ask the Kubernetes API server about a token: {error}"))
}

/// Answers by question. Callers with the same question wait for one asking.
struct Answers<K, V>(Cache<K, Arc<Mutex<Option<Answer<V>>>>>);

struct Answer<V> {
    value: V,
    given: Instant,
    failed: Option<Instant>,
}

impl<K: Eq + Hash + Clone, V: Clone> Answers<K, V> {
    fn new() -> Self {
        Self(Cache::new(MAX_REMEMBERED))
    }

    /// `ask` is told the last answer.
    async fn get<F>(&self, question: K, fresh_for: Duration, ask: impl FnOnce(Option<V>) -> F) -> Result<V>
    where
        F: Future<Output = Result<V>>,
    {
        let Ok(slot) = self.0.get_or_insert_with(&question, || Ok::<_, std::convert::Infallible>(Arc::default()));
        let deadline = Instant::now() + REVIEW_TIMEOUT;
        let mut slot = slot.lock().await;
        slot.take_if(|last| last.given.elapsed() > fresh_for.max(MAX_STALENESS));
        if let Some(last) = &*slot
            && (last.given.elapsed() < fresh_for || last.failed.is_some_and(|at| at.elapsed() < RETRY_PAUSE))
        {
            return Ok(last.value.clone());
        }
        let asking = ask(slot.as_ref().map(|last| last.value.clone()));
        let asked =
            tokio::time::timeout_at(deadline, asking).await.unwrap_or_else(|_| Err(unanswered("it took too long")));
        match (asked, &mut *slot) {
            (Ok(value), _) => Ok(slot.insert(Answer { value, given: Instant::now(), failed: None }).value.clone()),
            (Err(error), Some(last)) => {
                tracing::warn!(%error, "going on with the last answer");
                last.failed = Some(Instant::now());
                Ok(last.value.clone())
            }
            (Err(error), None) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_renewed_and_outlasts_the_api_server_for_a_while() {
        let answers = Answers::new();
        for (seconds_later, said, want) in [
            (0, None, None),
            (0, Some(1), Some(1)),
            (59, Some(2), Some(1)),
            (2, Some(3), Some(3)),
            (61, None, Some(3)),
            (29, Some(4), Some(3)),
            (2, Some(5), Some(5)),
            (3500, None, Some(5)),
            (101, None, None),
        ] {
            tokio::time::advance(Duration::from_secs(seconds_later)).await;
            let asking = |_| async move { said.ok_or_else(|| unanswered("it is away")) };
            assert_eq!(answers.get("whose", Duration::from_secs(60), asking).await.ok(), want, "{said:?}");
        }
    }
}
