//! Tokens, namespaces and web pages, on every route.

mod accounts;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;

use logboom_harness::{Cluster, Member, Rows, success, wait_for};
use logboom_server::{Need, route_needs};
use reqwest::{Method, RequestBuilder};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::http::{an_hour_ago, answer, ask, lines_of, loki_json, plain, refused, text};
use crate::program::{fails, logboom, serve, soon};

/// Each is a name, and the rest of its entry.
const TOKENS: [(&str, &str); 9] = [
    ("root", "scopes: [read, write, admin], tenants: ['*']"),
    ("reader", "scopes: [read], tenants: ['*']"),
    ("writer", "scopes: [write], tenants: ['*']"),
    ("no-reader", "scopes: [write, admin], tenants: ['*']"),
    ("no-writer", "scopes: [read, admin], tenants: ['*']"),
    ("no-admin", "scopes: [read, write], tenants: ['*']"),
    ("blue", "scopes: [read, write, admin], tenants: [blue]"),
    ("shop", "scopes: [read, write, admin], tenants: ['*'], namespaces: [shop]"),
    ("bank", "scopes: [write], namespaces: [bank]"),
];

/// All that is served without a token, apart from the UI's own files.
const OPEN: [&str; 4] = ["/", "/healthz", "/metrics", "/ready"];

const SECRET_PREFIX: &str = "not-to-be-shown-";

pub fn secret(name: &str) -> String {
    format!("{SECRET_PREFIX}{name}")
}

fn write_tokens(file: &Path, tokens: &[(&str, &str)]) {
    let entries = tokens.iter().map(|(name, rest)| format!("- {{name: {name}, token: {}, {rest}}}\n", secret(name)));
    std::fs::write(file, format!("tokens:\n{}", entries.collect::<String>())).unwrap();
}

/// `logboom serve` with [`TOKENS`], and `more` keys of `auth`.
pub async fn guarded(more: &str) -> (Cluster, Arc<Member>, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    write_tokens(file.path(), &TOKENS);
    let (cluster, node) = serve(&format!("auth: {{tokensFile: {:?}, {more}}}", file.path())).await;
    (cluster, node, file)
}

/// Each route's path, with something for its parameters, and all that its methods need.
fn routes() -> BTreeMap<String, Vec<Need>> {
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for (pattern, need) in route_needs() {
        let segments = pattern.split('/').map(|segment| if segment.starts_with('{') { "x" } else { segment });
        routes.entry(segments.collect::<Vec<_>>().join("/")).or_default().push(need);
    }
    routes
}

/// What each method that `path` takes is answered with.
async fn statuses(node: &Member, path: &str, dress: impl Fn(RequestBuilder) -> RequestBuilder) -> Vec<u16> {
    let (client, mut statuses) = (logboom_harness::client().unwrap(), Vec::new());
    for method in [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE] {
        let response = soon(dress(client.request(method, node.url(path))).send()).await.unwrap();
        assert!(!response.headers().contains_key("access-control-allow-origin"), "{path}");
        statuses.push(response.status().as_u16());
    }
    statuses.retain(|status| *status != 405);
    statuses.dedup();
    statuses
}

#[tokio::test]
async fn every_route_refuses_no_token_a_wrong_scope_and_another_tenants_token() {
    let (_cluster, node, _tokens) = guarded("").await;
    let unfit = |need: &Need| match need {
        Need::Open | Need::Known => &[][..],
        Need::Read => &["writer", "no-reader", "blue"],
        Need::Write => &["reader", "no-writer", "blue"],
        Need::Observe => &["writer", "blue", "shop"],
        Need::Manage | Need::Admin => &["reader", "writer", "no-admin", "blue", "shop"],
    };
    for (path, needs) in routes() {
        let is_open = OPEN.contains(&&*path) || path.split('/').nth(1) == Some("ui") && !path.starts_with("/ui/api/");
        let anonymous = statuses(&node, &path, |request| request).await;
        if is_open {
            assert!(needs == [Need::Open] && !anonymous.contains(&401), "{path}: {anonymous:?}");
            continue;
        }
        assert_eq!(anonymous, [401], "{path} without a token");
        assert_eq!(statuses(&node, &path, |it| it.bearer_auth(secret("nobody"))).await, [401], "{path}");
        assert!(needs != [Need::Known] || path.ends_with("/whoami") || path.starts_with("/ui/api/"), "{path} is lax");
        for token in unfit(&needs[0]).iter().filter(|token| needs.iter().all(|need| unfit(need).contains(token))) {
            let dress = |request: RequestBuilder| request.bearer_auth(secret(token)).header("x-scope-orgid", "green");
            assert_eq!(statuses(&node, &path, dress).await, [403], "{path} with the token {token}");
        }
        // A parameter that no command takes keeps them from acting.
        let served = statuses(&node, &format!("{path}?node="), |it| it.bearer_auth(secret("root"))).await;
        assert!(!served.contains(&401) && !served.contains(&403), "{path}: {served:?}");
    }
    assert!(!node.log().contains(SECRET_PREFIX));
}

#[tokio::test]
async fn no_route_serves_a_page_of_another_site_even_without_tokens() {
    let (_cluster, node) = serve("").await;
    for (path, needs) in routes() {
        let rebound = |it: RequestBuilder| it.header("host", "page.test").header("origin", "http://page.test");
        assert_eq!(statuses(&node, &path, |it| it.header("origin", "http://page.test")).await, [403], "{path}");
        assert_eq!(statuses(&node, &path, rebound).await, [403], "{path}");
        if needs != [Need::Open] {
            assert_eq!(statuses(&node, &path, |it| it.header("sec-fetch-site", "cross-site")).await, [403], "{path}");
        }
    }
    refused(node.get("/loki/api/v1/labels").header("host", "page.test:3100"), 403, "auth.allowedHosts").await;
    success(plain(&node, "a", "a shipper may use any name").header("host", "logs.test")).await.unwrap();
}

#[tokio::test]
async fn a_token_is_a_bearers_or_a_password_and_implies_its_only_tenant() {
    let (_cluster, node, _tokens) = guarded("").await;
    success(plain(&node, "a", "blue's").basic_auth("anybody", Some(secret("blue")))).await.unwrap();
    let read = |token| ask(&node, "/api/v1/query", r#"{job="a"}"#).bearer_auth(secret(token));
    assert_eq!(lines_of(read("blue")).await, ["blue's"]);
    assert_eq!(lines_of(read("reader").header("x-scope-orgid", "blue")).await, ["blue's"]);
    assert_eq!(lines_of(read("reader")).await, [""; 0]);
    refused(read("blue").header("x-scope-orgid", "default"), 403, r#"token "blue" is not for tenant default"#).await;
    refused(node.get("/api/v1/whoami").header("authorization", "Basic ?"), 401, "header Authorization").await;
    assert_eq!(
        answer(node.get("/api/v1/whoami").header("x-logboom-token", secret("bank")).bearer_auth("a proxy's")).await,
        json!({"name": "bank", "scopes": ["write"], "tenants": ["default"], "namespaces": ["bank"]})
    );
}

#[tokio::test]
async fn only_a_port_forward_needs_no_token() {
    let (_cluster, node, _tokens) = guarded("trustPortForward: true").await;
    let status = || node.get("/admin/v1/status");
    success(status()).await.unwrap();
    success(status().header("host", "localhost:8080").header("origin", "http://localhost:8080")).await.unwrap();
    refused(status().header("host", "page.test"), 401, "a token is needed").await;
    refused(status().header("x-forwarded-for", "192.0.2.1"), 401, "a token is needed").await;
    refused(status().header("origin", "http://localhost:1"), 403, "another site").await;
    refused(status().bearer_auth(secret("writer")), 403, "lacks the scope").await;

    let mesh = reqwest::Client::builder().no_proxy().local_address(IpAddr::from(Ipv4Addr::new(127, 0, 0, 6)));
    refused(mesh.build().unwrap().get(node.url("/admin/v1/status")), 401, "a token is needed").await;
}

#[tokio::test]
async fn a_confined_token_touches_only_its_namespaces() {
    let (_cluster, node, _tokens) = guarded("").await;
    let time = an_hour_ago();
    let push = |token, labels, line| loki_json(&node, labels, json!([[time, line]])).bearer_auth(secret(token));
    let query = r#"{job=~".+"}"#;
    let read = |path: &str, query| ask(&node, path, query).query(&[("since", "2h")]).bearer_auth(secret("shop"));
    let mut stream = Rows::open(read("/api/v1/stream", query)).await.unwrap();

    refused(push("bank", json!({"job": "a", "namespace": "shop"}), "x"), 403, "only with the label namespace=bank")
        .await;
    refused(push("bank", json!({"job": "a"}), "x"), 403, "namespace=bank").await;
    refused(push("bank", json!({}), "x"), 403, "namespace=bank").await;
    // The same key, which the first must not take from the second.
    let (bank, shop) =
        (json!({"job": "hidden", "namespace": "bank", "hidden": "a"}), json!({"job": "a", "namespace": "shop"}));
    success(push("bank", bank, "namespace=shop hidden").header("idempotency-key", "1")).await.unwrap();
    success(push("root", json!({"job": "hidden"}), "hidden")).await.unwrap();
    success(push("shop", shop, "shown").header("idempotency-key", "1")).await.unwrap();

    let mut first = None;
    while first.is_none() {
        first = soon(stream.next()).await.unwrap().unwrap().line;
    }
    assert_eq!(first.unwrap(), "shown");
    for _before_and_after_a_flush in 0..2 {
        assert_eq!(lines_of(read("/api/v1/query", query)).await, ["shown"]);
        assert_eq!(lines_of(read("/api/v1/query", r#"{namespace="bank"} | logfmt"#)).await, [""; 0]);
        for (path, query, want) in [
            ("/loki/api/v1/query_range", query, "shown"),
            ("/loki/api/v1/query", r#"count_over_time({job="a"}[2h]) or count_over_time({job=~".+"}[2h])"#, "shop"),
            ("/loki/api/v1/labels", "", "namespace"),
            ("/loki/api/v1/label/job/values", "", r#"["a"]"#),
            ("/loki/api/v1/series", "", "shop"),
            ("/store/query", "", "shown"),
        ] {
            let got = text(read(path, query)).await;
            assert!(got.contains(want) && !got.contains("hidden"), "{path}: {got}");
        }
        success(node.post("/admin/v1/flush").bearer_auth(secret("root"))).await.unwrap();
    }
    // Routes that are added later are held to it too.
    for (path, _) in routes().iter().filter(|(path, needs)| needs.contains(&Need::Read) && !path.ends_with("stream")) {
        let got = soon(read(path, query).send()).await.unwrap().text().await.unwrap();
        assert!(!got.contains("hidden") && !got.contains("bank"), "{path}: {got}");
    }
}

#[tokio::test]
async fn tokens_are_replaced_without_a_restart_and_a_bad_file_changes_nothing() {
    let (_cluster, node, file) = guarded("").await;
    let whoami = |token| node.get("/api/v1/whoami").bearer_auth(secret(token));
    success(whoami("root")).await.unwrap();
    write_tokens(file.path(), &[("new", "scopes: [read]")]);
    wait_for("the new token", || success(whoami("new"))).await.unwrap();
    refused(whoami("root"), 401, "not valid").await;

    std::fs::write(file.path(), format!("tokens: [{}]", secret("misplaced"))).unwrap();
    let complaint = || async {
        success(whoami("new")).await.unwrap();
        anyhow::ensure!(node.log().contains("(line 1)"));
        Ok(())
    };
    wait_for("a complaint", complaint).await.unwrap();
    assert!(!node.log().contains(SECRET_PREFIX), "{}", node.log());

    let config = NamedTempFile::new().unwrap();
    std::fs::write(&config, format!("auth: {{tokensFile: {:?}}}", file.path())).unwrap();
    let [config, data] = [config.path(), node.data_dir()].map(|path| path.to_str().unwrap());
    fails(logboom(&["serve", "--listen=127.0.0.1:0", "--config", config, "--data-dir", data]), "auth.tokensFile").await;
}

#[tokio::test]
async fn no_answer_and_no_log_shows_a_secret() {
    let (cluster, node, tokens) = guarded("").await;
    let (url, password, token) = (node.url("/nowhere"), secret("password"), secret("remote"));
    let receivers = json!([
        {"name": "first", "url": url, "basicAuth": {"username": "a", "password": password}},
        {"name": "second", "url": url, "bearerToken": token, "ownMetrics": true, "interval": "1s"},
    ]);
    let settings = json!({"auth": {"tokensFile": tokens.path()}, "metrics": {"remoteWrite": receivers}});
    std::fs::write(cluster.folder().join("settings.yaml"), settings.to_string()).unwrap();
    let failed_write = || async {
        anyhow::ensure!(node.log().contains("404"));
        Ok(())
    };
    wait_for("a remote write to fail", failed_write).await.unwrap();

    let mut shown = node.log();
    for path in routes().keys().filter(|path| !path.ends_with("stream")) {
        shown += &soon(node.get(path).bearer_auth(secret("root")).send()).await.unwrap().text().await.unwrap();
    }
    assert!(shown.contains("<redacted>"), "no route dumps the settings");
    assert!(!shown.contains(SECRET_PREFIX), "{shown}");
}

#[tokio::test]
async fn no_tenant_name_leads_out_of_the_data_folder() {
    let (cluster, node) = serve("").await;
    let listing = || std::fs::read_dir(cluster.folder()).unwrap().count();
    let (before, longest) = (listing(), "x".repeat(150));
    for tenant in [".", "..", "../../out", "/out", "a/b", r"..\out", "%2e%2e", "a b", &"x".repeat(151)] {
        refused(plain(&node, "a", "x").header("x-scope-orgid", tenant), 400, "X-Scope-OrgID").await;
    }
    let odd = ["...", ".hidden", "*", "-rf", "a'(b)!", "Case", "case", &longest];
    for tenant in odd {
        success(plain(&node, "a", tenant.to_owned()).header("x-scope-orgid", tenant)).await.unwrap();
    }
    node.admin("flush").await.unwrap();
    node.restart().await.unwrap();
    for tenant in odd {
        assert_eq!(
            lines_of(ask(&node, "/api/v1/query", r#"{job="a"}"#).header("x-scope-orgid", tenant)).await,
            [tenant]
        );
    }
    assert_eq!(listing(), before);
}
