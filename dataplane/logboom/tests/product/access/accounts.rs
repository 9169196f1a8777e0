//! The tokens of ServiceAccounts, against a stand-in for the Kubernetes API server.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use logboom_harness::{Cluster, Member, success, wait_for};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::net::TcpListener;

use super::guarded;
use crate::http::{answer, ask, lines_of, plain, refused};

const SIGNATURE: &str = "signed-by-the-api-server";

/// The token of "NAMESPACE.ACCOUNT.AUDIENCE", which ends at this second since 1970.
fn token_until(whose: &str, end: i64) -> String {
    let (account, audience) = whose.rsplit_once('.').unwrap();
    let claims =
        json!({"sub": format!("system:serviceaccount:{}", account.replace('.', ":")), "aud": [audience], "exp": end});
    format!("e30.{}.{SIGNATURE}", BASE64_URL_SAFE_NO_PAD.encode(claims.to_string()))
}

fn token(whose: &str) -> String {
    token_until(whose, i64::MAX)
}

/// Its own audience is `api`. It does not look at a token's end.
#[derive(Default)]
struct ApiServer {
    /// Who may get `pods/log` where: "ACCOUNT NAMESPACE", or "ACCOUNT " for everywhere.
    grants: Mutex<Vec<&'static str>>,
    away: AtomicBool,
    calls: AtomicUsize,
}

impl ApiServer {
    fn review_token(spec: &Value) -> Value {
        let [_, payload, signature] = spec["token"].as_str().unwrap().split('.').collect::<Vec<_>>()[..] else {
            panic!("the API server was shown a token that cannot be its own");
        };
        let claims: Value = serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap()).unwrap();
        match signature == SIGNATURE && claims["aud"][0] == spec["audiences"][0].as_str().unwrap_or("api") {
            true => json!({"authenticated": true, "audiences": claims["aud"], "user": {"username": claims["sub"]}}),
            false => json!({"error": "it is forged, or for another audience"}),
        }
    }

    fn review_access(&self, spec: &Value) -> Value {
        let (wanted, account) =
            (&spec["resourceAttributes"], spec["user"].as_str().unwrap().rsplit(':').next().unwrap());
        assert_eq!([&wanted["verb"], &wanted["resource"], &wanted["subresource"]], ["get", "pods", "log"]);
        let grant = format!("{account} {}", wanted["namespace"].as_str().unwrap_or_default());
        json!({"allowed": self.grants.lock().unwrap().contains(&&*grant)})
    }

    async fn respond(State(this): State<Arc<Self>>, uri: Uri, body: String) -> (StatusCode, String) {
        this.calls.fetch_add(1, Ordering::Relaxed);
        let mut object: Value = serde_json::from_str(&body).unwrap_or_default();
        match uri.path().rsplit('/').next().unwrap() {
            _ if this.away.load(Ordering::Relaxed) => return (StatusCode::INTERNAL_SERVER_ERROR, "away".into()),
            "tokenreviews" => object["status"] = Self::review_token(&object["spec"]),
            "subjectaccessreviews" => object["status"] = this.review_access(&object["spec"]),
            _ => {
                object =
                    json!({"metadata": {}, "items": (["bank", "shop"].map(|name| json!({"metadata": {"name": name}})))})
            }
        }
        (StatusCode::OK, object.to_string())
    }
}

struct Stage {
    api: Arc<ApiServer>,
    node: Arc<Member>,
    _kept: (Cluster, [NamedTempFile; 2]),
}

/// `more` is further keys of `serviceAccounts`.
async fn stage(more: &str, grants: &[&'static str]) -> Stage {
    let api = Arc::new(ApiServer { grants: grants.to_vec().into(), ..ApiServer::default() });
    let (listener, kubeconfig) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), NamedTempFile::new().unwrap());
    let config = json!({
        "current-context": "a",
        "contexts": [{"name": "a", "context": {"cluster": "a", "user": "a"}}],
        "clusters": [{"name": "a", "cluster": {"server": format!("http://{}", listener.local_addr().unwrap())}}],
        "users": [{"name": "a", "user": {}}],
    });
    std::fs::write(&kubeconfig, config.to_string()).unwrap();
    tokio::spawn(
        axum::serve(listener, Router::new().fallback(ApiServer::respond).with_state(api.clone())).into_future(),
    );
    let (cluster, node, tokens) =
        guarded(&format!("serviceAccounts: {{kubeconfig: {:?}, {more}}}", kubeconfig.path())).await;
    Stage { api, node, _kept: (cluster, [tokens, kubeconfig]) }
}

impl Stage {
    fn push(&self, token: &str, namespace: &'static str) -> reqwest::RequestBuilder {
        plain(&self.node, "a", namespace).query(&[("label", format!("namespace={namespace}"))]).bearer_auth(token)
    }

    fn read(&self, token: &str) -> reqwest::RequestBuilder {
        ask(&self.node, "/api/v1/query", r#"{job="a"}"#).bearer_auth(token)
    }
}

#[tokio::test]
async fn an_account_writes_to_its_own_namespace_and_reads_where_it_may_read_pods_logs() {
    let it = stage("writeNamespaces: [shop, bank]", &["clerk bank", "auditor "]).await;
    success(it.push(&token("shop.app.logboom"), "shop")).await.unwrap();
    success(it.push(&token("bank.app.logboom"), "bank")).await.unwrap();
    refused(it.push(&token("shop.app.logboom"), "bank"), 403, "only with the label namespace=shop").await;
    refused(it.push(&token("shop.auditor.api"), "bank"), 403, "namespace=shop").await;
    refused(it.push(&token("guest.app.logboom"), "guest"), 403, "lacks the scope write").await;
    refused(it.push(&token("shop.app.logboom"), "shop").header("x-scope-orgid", "blue"), 403, "not for tenant blue")
        .await;
    let (forged, ended) = (token("shop.app.api").replace(SIGNATURE, "forged"), token_until("shop.app.api", 1));
    for token in [&*token("shop.app.another"), &forged, &ended, "a.b.c", "a-mistyped-token-of-ours"] {
        refused(it.push(token, "shop"), 401, "not valid").await;
    }

    assert_eq!(lines_of(it.read(&token("shop.clerk.api"))).await, ["bank"]);
    assert_eq!(lines_of(it.read(&token("shop.auditor.api"))).await, ["shop", "bank"]);
    refused(it.read(&token("shop.app.logboom")), 403, "may read no namespace").await;
    refused(it.node.get("/admin/v1/status").bearer_auth(token("shop.auditor.api")), 403, "not for all tenants").await;

    let calls = it.api.calls.load(Ordering::Relaxed);
    assert_eq!(
        answer(it.node.get("/api/v1/whoami").bearer_auth(token("shop.clerk.api"))).await["namespaces"],
        json!(["bank"])
    );
    assert_eq!(it.api.calls.load(Ordering::Relaxed), calls, "answers are remembered");
}

#[tokio::test]
async fn a_right_that_is_taken_away_ends_and_known_accounts_outlast_the_api_server() {
    let it = stage("reviewInterval: 1ms", &["clerk bank", "teller bank"]).await;
    for token in [&token("bank.clerk.api"), &token("bank.teller.api")] {
        success(it.read(token)).await.unwrap();
    }
    it.api.grants.lock().unwrap().pop();
    let ended = || async {
        anyhow::ensure!(it.read(&token("bank.teller.api")).send().await?.status() == 403);
        Ok(())
    };
    wait_for("the right to end", ended).await.unwrap();

    it.api.away.store(true, Ordering::Relaxed);
    success(it.push(&token("bank.clerk.api"), "bank")).await.unwrap();
    assert_eq!(lines_of(it.read(&token("bank.clerk.api"))).await, ["bank"]);
    refused(it.read(&token("bank.teller.api")), 403, "may read no namespace").await;
    refused(it.read(&token("bank.newcomer.api")), 503, "cannot ask the Kubernetes API server").await;
    assert!(!it.node.log().contains(SIGNATURE));
}
